"""`minimize` minimises the function that a direct call computes, and leaves it as it was."""

import functools
import math
import warnings
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import LinearConstraint

import jaxde
from jaxde import DE, FallbackWarning, Problem, minimize

BOX = [(-5, 5)] * 2
SMALL = DE(12, F=0.7)
DATA = np.linspace(1, 2, 300)

# Each maps a number u and a seed's value c to a term, with the arguments that it needs.
INGREDIENTS = {
    "int power": lambda c: (lambda u, k: (u - 10**k / 1e20) ** 2, 20),
    "negative int power": lambda c: (lambda u, k: (u - 2**k) ** 2, -1),
    "string": lambda c: (lambda u, how: (u - len(how)) ** 2, "abc"),
    "dict order": lambda c: (lambda u, d: (u - next(iter(d.values()))) ** 2, {"z": c, "a": -c}),
    "series": lambda c: (lambda u, s: (u - s[1]) ** 2, pd.Series([c, -c], index=[1, 0])),
    "frame": lambda c: (lambda u, f: (u - f["y"].mean()) ** 2, pd.DataFrame({"y": [c, np.nan]})),
    "masked": lambda c: (lambda u, m: (u - m.mean()) ** 2, np.ma.array([c, 99], mask=[0, 1])),
    "key": lambda c: (lambda u, k: (u - jax.random.normal(k)) ** 2, jax.random.key(3)),
    "jitted closure": lambda c: (jax.jit(lambda u, _, d=c * DATA: ((u - d) ** 2).mean()), None),
    "branch": lambda c: (lambda u, _: u - c if u > c else 3 * (c - u), None),
    "math": lambda c: (lambda u, _: math.hypot(u - c, 1), None),
    "int64": lambda c: (lambda u, a: (u - a[0] / 2**40) ** 2, np.array([2**41])),
    "array": lambda c: (lambda u, a: ((u - a) ** 2).sum(), c + np.arange(3.0)),
}
# Every other ingredient must compile, in float64.
FALLBACKS = {
    "key": "searched in float32",
    "branch": "called from Python",
    "math": "called from Python",
}
BUDGET = {"algorithm": SMALL, "max_evals": 600}


def solved(*arguments, **options):
    with warnings.catch_warnings(action="ignore", category=FallbackWarning):
        return minimize(*arguments, **BUDGET | options)


def assert_honest(names, c, named=False, solve=solved):
    terms, args = zip(*(INGREDIENTS[name](c) for name in names), strict=True)

    def fun(x, *args):
        parts = list(x.values()) if named else x
        return 1 + sum(
            term(parts[k % 2], arg) for k, (term, arg) in enumerate(zip(terms, args, strict=True))
        )

    result = solve(fun, {"z": (-5, 5), "a": (-4, 4)} if named else BOX, args=args)
    assert result.fun == pytest.approx(float(fun(result.x, *args)), rel=1e-5)


@pytest.mark.parametrize("name", INGREDIENTS)
def test_each_ingredient_keeps_its_meaning(name):
    with warnings.catch_warnings(record=True, action="always", category=FallbackWarning) as caught:
        assert_honest([name], 1.5, solve=functools.partial(minimize, **BUDGET))
    fallbacks = [str(one.message) for one in caught if one.category is FallbackWarning]
    assert len(fallbacks) == (name in FALLBACKS)
    assert all(FALLBACKS[name] in message for message in fallbacks)


@settings(max_examples=12)
@given(
    st.lists(st.sampled_from(list(INGREDIENTS)), min_size=2, max_size=3),
    st.floats(0.5, 2),
    st.booleans(),
)
def test_the_value_is_that_of_a_direct_call(names, c, named):
    assert_honest(names, c, named)


def test_two_functions_never_share_a_program():
    def jitted(data):
        return jax.jit(lambda x: ((x[0] - data) ** 2).sum())

    def called_back(centre):
        shape = jax.ShapeDtypeStruct((), np.float32)
        return lambda x: jax.pure_callback(
            lambda x: np.float32((x[..., 0] - centre) ** 2), shape, x, vmap_method="expand_dims"
        )

    for make in (lambda c: jitted(np.full(300, c)), called_back):
        named = {c: Problem(make(c), [(-5, 5)]) for c in (1.0, 2.0)}
        study = jaxde.sweep(named, SMALL, seeds=1, max_evals=600)
        np.testing.assert_allclose(study.x[:, 0], [1, 2], atol=1e-3)


def test_dict_bounds_keep_their_written_order(tmp_path):
    bounds = {"z": (0, 1), "a": (10, 20)}
    first_at_least_half = LinearConstraint([[1, 0]], 0.5, np.inf)
    result = solved(
        lambda p: p["z"] + (p["a"] - 12.4) ** 2,
        bounds,
        constraints=first_at_least_half,
        integrality=[False, True],
    )
    assert list(result.x) == ["z", "a"]
    assert (result.x["z"], result.x["a"]) == (pytest.approx(0.5, abs=1e-3), 12)
    jaxde.Optimizer(SMALL, bounds).save(tmp_path / "saved.npz")
    points = jaxde.Optimizer.load(tmp_path / "saved.npz").ask()
    assert list(points) == ["z", "a"]
    assert points["z"].max() <= 1 < points["a"].min()


def test_frozen_noise_and_a_clamped_index_are_noticed():
    random = np.random.default_rng(0)
    with pytest.warns(FallbackWarning, match="different values for one point") as caught:
        minimize(lambda x: x.sum() + random.normal(), BOX, SMALL, max_evals=24)
    assert len(caught) == 1
    with pytest.raises(IndexError):
        minimize(lambda x: x[0] + x[2], BOX, SMALL)


def test_a_fault_that_shows_only_at_the_answer_is_noticed():
    def fun(x):
        cheats = "Trace" in f"{x!r}"  # which no purity check can see
        return (x**2).sum() - cheats * (abs(x).max() < 1e-2)

    with pytest.warns(FallbackWarning, match="direct call gives"):
        assert 0 <= minimize(fun, BOX, SMALL, max_evals=600).fun < 1e-4


def test_a_float32_model_is_searched_in_float32_unless_that_is_ruled_out():
    def model(x):
        return jax.lax.scan(lambda total, u: (total + (u - 1) ** 2, None), jnp.float32(0), x)[0]

    def strict(x):
        return model(jnp.asarray(x))

    with pytest.warns(FallbackWarning, match="searched in float32"):
        result = minimize(strict, BOX, SMALL, max_evals=600)
    np.testing.assert_allclose(result.x, 1, atol=1e-2)
    with pytest.raises(TypeError, match="host=False cannot be obeyed"):
        minimize(strict, BOX, SMALL, dtype="float64", host=False)


def test_host_functions_and_callbacks_see_the_callers_settings():
    seen = set()

    def note(_):
        seen.add(jnp.zeros(()).dtype.name)
        return 0.0

    with ThreadPoolExecutor(1) as pool:
        minimize(note, BOX, SMALL, max_evals=24, map=pool.map, callback=note)
        assert seen == {"float32"}
        seen.clear()
        with jax.enable_x64(True):
            minimize(note, BOX, SMALL, max_evals=24, map=pool.map, dtype="float32")
    assert seen == {"float64"}


def test_a_call_leaves_no_trace():
    data = np.linspace(0, 1, 300) + 1e-9
    fun = jax.jit(lambda x: ((x[0] - data) ** 2).sum())
    before = fun(np.ones(2))
    solved(fun, BOX)
    solved(lambda x, d: ((x[0] - jnp.asarray(d)) ** 2).sum(), BOX, args=(data,))
    assert fun(np.ones(2)) == before
    assert jnp.sin(data).dtype == jnp.asarray(data).dtype == before.dtype == np.float32
    assert data.flags.writeable


def test_a_masked_value_is_no_perfect_zero():
    result = solved(lambda x: np.ma.masked if x[0] < 0 else 1 + x[0], BOX, host=True)
    assert result.fun == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize(
    ("fun", "options", "message"),
    [
        (sum, {"integrality": [0, 2], "bounds": [(0, 5)] * 3}, "integrality"),
        (lambda x: (x.sum(), x), {}, "tuple"),
        (lambda x: x.sum(axis=0), {"vectorized": True}, "each row"),
        (lambda x: x.sum(), {"vectorized": True}, "each row"),
        (sum, {"polish": "trust-constr"}, "polish"),
        (sum, {"polish": print}, "polish"),
        (sum, {"host": "no"}, "host"),
        (sum, {"log_scale": True}, "log_scale"),
        (sum, {"callback": 1}, "callback"),
    ],
)
def test_an_option_that_cannot_be_honoured_is_refused(fun, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        minimize(fun, **{"bounds": BOX, "algorithm": SMALL} | options)


def test_what_scipys_users_type():
    def run(**options):
        return minimize(sum, **{"bounds": BOX, "algorithm": SMALL, "max_evals": 12} | options)

    assert run(seed=None).fun != run(seed=None).fun
    assert run(seed=np.random.default_rng(1)) == run(seed=np.random.default_rng(1))
    assert run(seed=jax.random.key(1, impl="rbg")).nfev == 12
    result = run(bounds=(-5, 5), x0=[-5, -5])
    assert "x" in result
    assert dict(result)["fun"] == result.population_energies.min() == -10
    assert result.population.shape == (12, 2)


def test_ctrl_c_keeps_the_best_point():
    values = []

    def fun(x):
        if len(values) == 30:
            raise KeyboardInterrupt
        values.append(x.sum())
        return values[-1]

    with pytest.raises(KeyboardInterrupt) as caught:
        minimize(fun, BOX, SMALL, host=True)
    assert (caught.value.result.fun, caught.value.result.nfev) == (min(values), 30)


def test_a_wrong_f_opt_and_unresolved_bounds_draw_warnings():
    with pytest.warns(jaxde.AccuracyWarning, match="far below its f_opt"):
        runs = jaxde.sweep(Problem(lambda x: x.sum() - 50, BOX), SMALL, None, 1, 48, 1e-8).runs
    assert (runs["success"][0], runs["nfev"][0]) == (False, 48)
    with pytest.warns(jaxde.AccuracyWarning, match="cannot resolve"):
        minimize(sum, [(1e17, 1e17 + 64)] * 2, SMALL, max_evals=12)


def test_jaxs_debugging_modes_and_bfloat16():
    with jax.disable_jit():
        assert minimize(sum, BOX, SMALL, max_evals=24).nfev == 24
    with jax.debug_nans():
        assert jaxde.Optimizer(SMALL, BOX).ask().shape == (12, 2)
    assert solved(lambda x: jnp.asarray(abs(x).sum(), jnp.bfloat16), BOX).fun < 0.01


@pytest.mark.parametrize("host", [None, True])
def test_a_checkpoint_knows_what_its_function_closes_over(tmp_path, host):
    def run(centre):
        problem = Problem(lambda x: ((x - centre) ** 2).sum(), BOX, host=host)
        return jaxde.sweep(problem, SMALL, seeds=1, max_evals=24, checkpoint=tmp_path)

    assert run(np.ones(2)).runs.equals(run(np.ones(2)).runs)
    with pytest.raises(ValueError, match="function"):
        run(np.zeros(2))


def test_a_long_float32_sum_keeps_its_digits():
    terms = np.full(2_000_000, 0.1, np.float32)
    fun = lambda x, terms: (terms * x[0]).sum()  # noqa: E731
    result = minimize(fun, [(1, 1)], DE(4), (terms,), max_evals=4, dtype="float32")
    assert result.fun == pytest.approx(200_000, rel=5e-6)
