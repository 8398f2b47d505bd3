"""Test which calls are handed to SciPy, and that those give SciPy's own results."""

import inspect
import subprocess
import sys
import textwrap
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from scipy import stats
from scipy.optimize import LinearConstraint

import jaxde
from jaxde.scipy import differential_evolution

BOX = [(-2, 2)] * 3
LARGE_BOX = [(-2, 2)] * 10
BOTH = (differential_evolution, scipy.optimize.differential_evolution)
# A search that may be long enough to compile, but that ends after one generation.
BRIEF = {"rng": 0, "polish": False, "callback": lambda intermediate_result: True}


def valley(x):
    return 5 + (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum(axis=0)


def assert_same(ours, theirs):
    np.testing.assert_equal(dict(ours), dict(theirs))


def is_scipys(func, bounds, **options):
    ours, theirs = (search(func, bounds, **options) for search in BOTH)
    return np.array_equal(ours.population, theirs.population)


def test_the_signature_is_scipys():
    ours, theirs = (
        [(one.name, one.kind, one.default) for one in inspect.signature(call).parameters.values()]
        for call in BOTH
    )
    # SciPy 1.15 takes `seed`, but does not show it.
    last = [(name, inspect.Parameter.KEYWORD_ONLY, None) for name in ("seed", "compile")]
    assert ours == [one for one in theirs if one not in last] + last


UP_TO_RNG = ((), "best1bin", 5, 4, 0.01, (0.5, 1), 0.7)
SEEDINGS = {
    "rng": lambda search, seed: search(valley, BOX, *UP_TO_RNG, rng=seed),
    "seed": lambda search, seed: search(valley, BOX, *UP_TO_RNG, seed=seed),
    "position": lambda search, seed: search(valley, BOX, *UP_TO_RNG, seed),
}


@pytest.mark.parametrize("way", SEEDINGS)
@pytest.mark.parametrize("make", [int, np.random.default_rng, np.random.RandomState])
def test_every_way_of_seeding_gives_scipys_result_and_leaves_its_state(way, make):
    def outcome(search):
        seed = make(3)
        try:
            result = dict(SEEDINGS[way](search, seed))
        except TypeError as error:  # an old NumPy takes no RandomState for `rng`
            result = str(error)
        return result, None if make is int else seed.random()

    np.testing.assert_equal(*map(outcome, BOTH))


@pytest.mark.filterwarnings("ignore::jaxde.FallbackWarning")
@pytest.mark.parametrize("xp", [np, jnp])
@pytest.mark.parametrize("draw", [np.random.normal, stats.norm.rvs])
def test_a_function_may_draw_from_the_global_state_that_the_search_draws_from(xp, draw):
    def noisy(x):
        return xp.sum(x**2) + draw()

    def outcome(search):
        np.random.seed(4)
        result = search(noisy, LARGE_BOX, polish=False, callback=BRIEF["callback"])
        return dict(result), np.random.random()

    np.testing.assert_equal(*map(outcome, BOTH))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"vectorized": True, "updating": "deferred"},
        {"workers": map, "updating": "deferred"},
        {"constraints": LinearConstraint([[1] * 10], -np.inf, 5)},
        {"strategy": lambda i, population, rng: population[i] * rng.random()},
        {"integrality": [2] + [0] * 9},
        {"integrality": []},
        {"mutation": (0.9, 0.3), "recombination": 1.5, "init": "sobol", "x0": [0] * 10},
    ],
)
def test_a_function_with_an_effect_gets_exactly_scipys_calls(options):
    def outcome(search):
        points = []
        result = search(
            lambda x: points.append(x.copy()) or valley(x), LARGE_BOX, **options, **BRIEF
        )
        return dict(result), points

    np.testing.assert_equal(*map(outcome, BOTH))


@pytest.mark.parametrize("error", [StopIteration, ValueError, ZeroDivisionError])
@pytest.mark.parametrize("at_call", [1, 60])
def test_a_function_that_raises_meets_what_it_meets_in_scipy(error, at_call):
    def outcome(search):
        calls = []

        def budgeted(x):
            calls.append(1)
            if len(calls) >= at_call:
                raise error
            return valley(x)

        try:
            return dict(search(budgeted, BOX, rng=0, polish=False)), len(calls)
        except Exception as raised:
            return repr(raised), len(calls)

    np.testing.assert_equal(*map(outcome, BOTH))


@pytest.mark.parametrize(
    "options",
    [
        {"bounds": [(0, np.inf)]},
        {"strategy": "worst1bin"},
        {"mutation": 2},
        {"init": np.zeros((3, 3))},
        {"x0": [9, 9, 9]},
        {"rng": 1, "seed": 1},
        {"seed": "one"},
        {"maxiter": 2.5},
        {"updating": "never"},
        {"tol": "small"},
        {"popsize": 1, "strategy": "rand2bin"},
        {"bounds": [(0.2, 0.8)], "integrality": True},
        {"func": lambda x: x},
        {"func": None},
        {"max_evals": 10},
    ],
)
def test_bad_arguments_raise_scipys_error(options):
    errors = []
    for search in BOTH:
        with pytest.raises((TypeError, ValueError, RuntimeError, AttributeError)) as caught:
            search(**{"func": valley, "bounds": BOX} | options)
        errors.append(repr(caught.value))
    assert errors[0] == errors[1]


def test_scipys_warnings_come_once():
    with pytest.warns(UserWarning, match="the 'vectorized' keyword has overridden") as caught:
        differential_evolution(valley, BOX, vectorized=True, maxiter=1)
    assert len(caught) == 1


def test_a_polisher_gets_the_users_own_function():
    def polisher(func, x, **options):
        given.append(func)
        return scipy.optimize.minimize(func, x, **options)

    given = []
    assert_same(*(search(valley, BOX, rng=0, maxiter=2, polish=polisher) for search in BOTH))
    calls_a_polisher = np.lib.NumpyVersion(scipy.__version__) >= "1.17.0"
    assert given == ([valley, valley] if calls_a_polisher else [])


def long_loop(x):
    total = 0.0
    for _ in range(600):
        total = 0.5 * total + x[0]
    return total


DATA = np.linspace(0, 1, 100_000)


@pytest.mark.parametrize(
    ("func", "bounds", "options"),
    [
        pytest.param(valley, BOX, {}, id="few variables"),
        pytest.param(valley, LARGE_BOX, {"maxiter": 20}, id="few generations"),
        pytest.param(valley, LARGE_BOX[:8], {}, id="one variable too few"),
        pytest.param(valley, LARGE_BOX, {"updating": "deferred"}, id="cheap trials"),
        pytest.param(long_loop, LARGE_BOX, {}, id="a long loop"),
        pytest.param(lambda x: sum(DATA[:2000] * x[0]), LARGE_BOX, {}, id="a loop in Python's sum"),
        pytest.param(lambda x: ((DATA - x[0]) ** 2).sum(), LARGE_BOX, {}, id="large arrays"),
        pytest.param(lambda x: np.cos(x).sum(), LARGE_BOX, {}, id="NumPy's functions"),
        pytest.param(jax.jit(valley), BOX, {}, id="jitted, with few variables"),
    ],
)
def test_what_would_be_slower_or_cannot_be_traced_is_handed_over_in_silence(func, bounds, options):
    with warnings.catch_warnings(action="error"):
        assert is_scipys(func, bounds, **options, **BRIEF)


def test_a_long_search_of_plain_arithmetic_is_compiled_unless_that_is_forbidden():
    assert not is_scipys(valley, LARGE_BOX, **BRIEF)
    theirs = scipy.optimize.differential_evolution(valley, LARGE_BOX, **BRIEF)
    assert_same(differential_evolution(valley, LARGE_BOX, compile=False, **BRIEF), theirs)


def test_a_jax_function_that_is_slow_to_call_is_compiled_even_for_a_small_search():
    def decay(x):
        final, _ = jax.lax.scan(lambda y, _: (y * x[0], None), 1.0, length=5)
        return (final - 0.5) ** 2

    result = differential_evolution(decay, [(0, 1)], rng=0)
    assert result.x[0] ** 5 == pytest.approx(0.5, abs=1e-12)  # beyond the float32 of direct calls


def test_a_function_that_needs_jaxs_arrays_works_whether_or_not_it_is_compiled():
    def shifted(x):
        return (x.at[0].add(1) ** 2).sum() + 1

    def noting(x):
        points.append(x)
        return shifted(x)

    points = []
    assert differential_evolution(shifted, [(-2, 2)], rng=0).x == pytest.approx([-1], abs=1e-6)
    with pytest.warns(jaxde.FallbackWarning, match="points.append") as caught:
        result = differential_evolution(noting, [(-2, 2)], rng=0)
    assert caught[0].filename == __file__
    assert len(points) >= result.nfev
    assert result.x == pytest.approx([-1], abs=0.05)


def test_a_jax_function_that_cannot_be_traced_is_handed_over_with_a_warning():
    def branching(x):
        return jnp.sum(x**2) if x[0] > 0 else jnp.sum(abs(x))

    with pytest.warns(jaxde.FallbackWarning, match="cannot trace.*compile=False"):
        assert is_scipys(branching, BOX, **BRIEF)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"constraints": LinearConstraint([[1, 1, 1]], 0, 1)}, "constraints"),
        ({"workers": map}, "workers"),
        ({"strategy": lambda i, population, rng: population[i]}, "strategy"),
        ({"updating": "never"}, "updating"),
        ({"func": lambda x: float(x[0])}, "cannot trace"),
    ],
)
def test_compile_true_is_refused_with_the_cause(options, cause):
    with pytest.raises((TypeError, ValueError), match=f"compile=True cannot be obeyed.*{cause}"):
        differential_evolution(**{"func": valley, "bounds": BOX} | options, compile=True)


@pytest.mark.parametrize("option", ["auto", 1, 0])
def test_compile_is_true_false_or_none(option):
    with pytest.raises(ValueError, match="compile must be True, False or None"):
        differential_evolution(valley, BOX, compile=option)


@pytest.mark.skipif(sys.platform != "linux", reason="it forks")
def test_handing_over_starts_no_backend_and_a_forked_child_hands_over():
    program = """
        import multiprocessing
        import jax, numpy as np, scipy.optimize
        from jaxde.scipy import differential_evolution

        def fit(search, func=lambda x: (x**2).sum(), **options):
            try:
                stop = lambda intermediate_result: True
                return search(func, [(-1, 1)] * 10, rng=0, callback=stop, **options).nfev
            except ValueError as error:
                return str(error)

        data = np.ones(100_000)
        fit(differential_evolution, lambda x: np.cos(x).sum(), polish=False)
        fit(differential_evolution, lambda x: (data * x[0]).sum(), polish=False)
        fit(differential_evolution, maxiter=3)
        jax.config.update("jax_num_cpu_devices", 3)  # an error, once the backend has started
        assert jax.device_count() == 3

        def child():
            assert fit(differential_evolution) == fit(scipy.optimize.differential_evolution)
            assert "forked" in fit(differential_evolution, compile=True)

        process = multiprocessing.get_context("fork").Process(target=child, daemon=True)
        process.start()
        process.join(60)
        assert process.exitcode == 0
    """
    subprocess.run([sys.executable, "-c", textwrap.dedent(program)], check=True, timeout=120)


def test_lmfit_gets_the_same_parameters(monkeypatch):
    lmfit = pytest.importorskip("lmfit")
    t = np.linspace(0, 5, 50)
    y = 3 * np.exp(-0.4 * t) + np.random.default_rng(0).normal(0, 0.05, 50)

    def misfit(given):
        return given["height"] * np.exp(-given["decay"] * t) - y

    def fit():
        given = lmfit.create_params(
            height={"value": 1, "min": 0, "max": 10}, decay={"value": 1, "min": 0, "max": 2}
        )
        return lmfit.minimize(misfit, given, "differential_evolution", seed=1)

    theirs = fit()
    monkeypatch.setattr(lmfit.minimizer, "differential_evolution", differential_evolution)
    ours = fit()
    assert ours.nfev == theirs.nfev
    assert ours.params.valuesdict() == theirs.params.valuesdict()
