"""A function sees a tracer only on evidence that this is harmless."""

import cProfile
import gc
import subprocess
import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from ingredients import HARMFUL, HARMLESS, others_to_rule_out, square
from scipy.optimize import NonlinearConstraint

import jaxde
from jaxde import DE, FallbackWarning, Problem, minimize

BOX = [(-5, 5)] * 2
SMALL = DE(12, F=0.7)


def objective(terms):
    return lambda x: sum(term(x[place % 2]) for place, term in enumerate(terms))


def bowl(x):
    """Tests whose function traces to this share one executable."""
    return square(x).sum()


def assert_compiles(fun):
    """Only a compiled function can draw no warning, and these tests make a warning an error."""
    result = minimize(fun, BOX, SMALL, max_evals=12)
    assert result.fun == pytest.approx(float(fun(result.x)), rel=1e-5)


def assert_has_every_effect(fun, logs):
    with pytest.warns(FallbackWarning, match=r"called from Python.*line \d+ of ingredients.py"):
        result = minimize(fun, BOX, SMALL, max_evals=36)
    for seen in logs:
        assert len(seen) == result.nfev + 1  # and the checked call
        assert all(isinstance(entry, float) for entry in seen)


@pytest.mark.parametrize("make", HARMFUL)
def test_a_harmful_function_gets_only_numbers_and_loses_no_effect(make):
    seen = []
    assert_has_every_effect(objective([make(seen)]), [seen])


def test_all_harmless_terms_together_are_compiled():
    assert_compiles(objective(HARMLESS))


@settings(max_examples=25)
@given(
    st.lists(st.sampled_from(HARMLESS), min_size=1, max_size=3),
    st.lists(st.sampled_from(HARMFUL), max_size=2),
    st.randoms(use_true_random=False),
)
def test_a_mixture_is_compiled_just_if_it_is_harmless(harmless, harmful, random):
    logs = [[] for _ in harmful]
    terms = harmless + [make(seen) for make, seen in zip(harmful, logs, strict=True)]
    random.shuffle(terms)
    if harmful:
        assert_has_every_effect(objective(terms), logs)
    else:
        assert_compiles(objective(terms))


@pytest.mark.parametrize("name", others_to_rule_out())
def test_the_warning_says_what_ruled_compiling_out(name):
    term, reason = others_to_rule_out()[name]
    with pytest.warns(FallbackWarning, match=f"because .*line \\d+ of ingredients.py.*({reason})"):
        result = minimize(objective([term]), BOX, SMALL, max_evals=120)
    assert result.fun < 1


def test_a_constraint_is_checked_too():
    seen = []
    constraint = NonlinearConstraint(lambda x: seen.append(x[0]) or x[0], 0, 3)
    with pytest.warns(FallbackWarning, match="changes a list"):
        result = minimize(objective([square]), BOX, SMALL, max_evals=24, constraints=constraint)
    assert len(seen) > result.nfev
    assert all(isinstance(entry, float) for entry in seen)


def test_a_problem_that_the_function_calls_is_checked_too():
    seen = []
    inner = Problem(lambda x: seen.append(x[0]) or square(x[0]), BOX)
    with pytest.warns(FallbackWarning, match="changes a list"):
        minimize(lambda x: inner(x) + 1, BOX, SMALL, max_evals=12)
    assert all(isinstance(entry, float) for entry in seen)


def test_host_false_insists_but_not_on_a_swallowed_error():
    calls = []
    result = minimize(lambda x: calls.append(1) or bowl(x), BOX, SMALL, (), 600, host=False)
    assert len(calls) < 10 < result.nfev
    catches, _ = others_to_rule_out()["except"]
    with pytest.raises(TypeError, match=r"host=False cannot be obeyed.*swallowed"):
        minimize(objective([catches]), BOX, SMALL, host=False)
    with pytest.raises(TypeError, match="swallowed"):
        jax.jit(lambda: minimize(objective([catches]), BOX, SMALL).x)()


def test_a_jax_function_may_have_a_handler_that_tracing_does_not_reach():
    def guarded(x):
        try:
            return jnp.sum(square(x))
        except FloatingPointError:
            return 1e10

    assert_compiles(guarded)


def test_the_check_leaves_a_debugger_and_a_profiler_in_place():
    lines = []

    def debugger(frame, event, _):
        if frame.f_code is square.__code__:
            lines.append(event)
            return debugger
        return None

    before = sys.gettrace()
    profiler = cProfile.Profile()
    profiler.enable()
    sys.settrace(debugger)
    try:
        assert_compiles(bowl)
        assert sys.gettrace() is debugger
        gc.isenabled()
    finally:
        sys.settrace(before)
        profiler.disable()
    assert "line" in lines
    assert any("isenabled" in str(entry.code) for entry in profiler.getstats())


def test_a_collection_during_the_call_is_not_the_functions_doing():
    phases = []

    def noting(phase, _):
        phases.append(phase)

    thresholds = gc.get_threshold()
    gc.callbacks.append(noting)

    def littering(x):
        return [[] for _ in range(2000)] and bowl(x)

    gc.set_threshold(500, 10**6, 10**6)
    try:
        assert_compiles(littering)
    finally:
        gc.set_threshold(*thresholds)
        gc.callbacks.remove(noting)
    assert phases


def test_a_callback_that_changes_the_function_is_obeyed_and_sees_each_generation_once():
    centre = [0.0]
    generations = []

    def move(result):
        generations.append(result.nit)
        centre[0] = 3.0

    def fun(x):
        return (x[0] - centre[0]) ** 2 - 100 * centre[0]

    with pytest.warns(FallbackWarning, match="the callback has changed"):
        result = minimize(fun, BOX, SMALL, max_evals=360, callback=move)
    assert generations == list(range(1, result.nit + 1))
    assert result.x[0] == pytest.approx(3, abs=0.01)


def test_a_log_that_a_callback_turns_on_is_kept():
    settings = {"debug": False}
    log = []

    def fun(x):
        if settings["debug"]:
            log.append(x)
        return bowl(x)

    def turn_on(_):
        settings["debug"] = True

    with pytest.warns(FallbackWarning, match="log.append"):
        minimize(fun, BOX, SMALL, max_evals=144, callback=turn_on)
    assert len(log) >= 144 - 2 * 12


def test_a_complex_value_is_not_told_to_be_summed():
    with pytest.raises(ValueError, match="real part or its modulus"):
        minimize(lambda x: x[0] + 1j, BOX, SMALL)


def relax(u, steps):
    level = 0.0
    for _ in range(steps):
        level = level + 1e-4 * (u - level)
    return level


def relax_and_go_on(u):
    for _ in range(60):
        try:
            u = 1 + u * 0.5
        except BaseException:
            continue
    return jnp.asarray(u)


def test_a_long_trace_is_given_up_before_its_end():
    def fun(x):
        level = relax(x[0], 4000)
        assert "Trace" not in f"{level!r}"
        return level

    with pytest.warns(FallbackWarning, match="more than 10,000 operations.*lax.scan"):
        minimize(fun, BOX, SMALL, max_evals=12)


def test_a_long_loop_of_jax_calls_is_not_traced_at_all():
    with pytest.warns(FallbackWarning, match="too many to unroll"):
        minimize(lambda x: sum([jnp.ndim(x) for _ in range(20_001)]), BOX, SMALL, max_evals=12)


@pytest.fixture
def low_limit(monkeypatch):
    monkeypatch.setattr("jaxde.objective.checking._MAX_OPERATIONS", 100)


@pytest.mark.parametrize(
    "options",
    [
        {"fun": lambda x: sum(np.ones(120) * x[0])},  # at least an addition for each
        {"fun": lambda x: jax.vmap(lambda u: relax(u, 40))(x).sum()},
        {"fun": lambda x: relax_and_go_on(x[0])},
        {"fun": sum, "constraints": NonlinearConstraint(lambda x: relax(x[0], 40), -9, 9)},
    ],
)
def test_any_loop_that_unrolls_too_far_is_called_from_python(options, low_limit):
    with pytest.warns(FallbackWarning, match="more than 100 operations"):
        result = minimize(bounds=BOX, algorithm=SMALL, max_evals=12, **options)
    assert result.fun == options["fun"](result.x)


def test_there_is_no_limit_where_the_function_must_be_compiled(low_limit):
    def fun(x):
        return relax(x[0], 40)

    assert minimize(fun, BOX, SMALL, max_evals=12, host=False).evaluations is None
    assert jax.eval_shape(lambda: minimize(fun, BOX, SMALL, max_evals=12).x).shape == (2,)


LINKED_PYTHON = """
import os, sys
os.symlink(sys.base_prefix, sys.argv[1])
sys.base_prefix = sys.base_exec_prefix = sys.argv[1]
sys.modules.pop("sysconfig", None)
import jax, jaxde
total = lambda x: jax.lax.scan(lambda total, u: (total + u * u, None), 0.0, x)[0]
assert jaxde.minimize(total, [(-5, 5)] * 2, jaxde.DE(12), max_evals=12).evaluations is None
"""


@pytest.mark.slow
def test_the_standard_library_is_known_behind_a_link_as_homebrew_makes(tmp_path):
    subprocess.run([sys.executable, "-c", LINKED_PYTHON, tmp_path / "link"], check=True)


def test_a_sweep_decides_for_each_function():
    seen = []
    named = {
        "kept": Problem(objective([HARMFUL[0](seen)]), BOX),
        "pure": Problem(bowl, BOX, f_opt=None),
    }
    with warnings.catch_warnings(record=True, action="always") as caught:
        jaxde.sweep(named, SMALL, seeds=2, max_evals=24)
    assert [str(one.message).count("called from Python") for one in caught] == [1]
    assert len(seen) == 2 * 24 + 1
    assert np.isfinite(seen).all()
