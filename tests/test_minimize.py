import functools
import math
import multiprocessing.pool
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, rosen

import jaxde
from jaxde import DE, Status, minimize

BOX = [(-5, 5)] * 3
SMALL = DE(20, F=0.7)


def bowl(x, centre=1.0):
    return ((x - centre) ** 2).sum()


def rosenbrock(x, offset=0.0, scale=1.0):
    return offset + scale * jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


@pytest.mark.parametrize("bounds", [BOX, np.array(BOX), Bounds([-5] * 3, 5)], ids=type)
def test_just_a_function_and_bounds(bounds):
    result = minimize(rosenbrock, bounds)
    assert (result.success, result.status, result["message"]) == (
        True,
        Status.CONVERGED,
        "The population converged.",
    )
    np.testing.assert_allclose(result.x, 1, atol=1e-6)
    assert result.x.dtype == np.float64
    assert not jax.config.jax_enable_x64


def test_the_default_stop_ignores_offset_and_scale():
    for offset, scale in [(0.0, 1.0), (100.0, 1.0), (0.0, 1e-9), (-3.0, 1e9)]:
        result = minimize(functools.partial(rosenbrock, offset=offset, scale=scale), BOX)
        assert result.success
        np.testing.assert_allclose(result.x, 1, atol=2e-6)


def test_generous_bounds_cost_no_accuracy():
    np.testing.assert_allclose(minimize(bowl, [(-1e9, 1e9)] * 3, args=1e-3).x, 1e-3, atol=1e-7)


def test_a_small_budget_gets_a_small_default_population():
    assert minimize(bowl, [(-5, 5)] * 30, max_evals=100).nit >= 9


@pytest.mark.parametrize("host", [False, True])
def test_a_pytree_of_bounds(host):
    bounds = {"rate": (0, 5), "w": (np.zeros((2, 2)), 9), "pair": [(0, 1), (2, 3)]}

    def cost(p):
        return bowl(p["rate"], 2) + bowl(p["w"], np.eye(2) + 1) + p["pair"][0] - p["pair"][1]

    x0 = {"rate": 2, "w": np.eye(2) + 1, "pair": [0, 3]}
    whole = {"rate": True, "w": False, "pair": [False, False]}
    result = minimize(cost, bounds, SMALL, max_evals=40, x0=x0, integrality=whole, host=host)
    assert result.fun == -3
    assert jax.tree.all(jax.tree.map(np.array_equal, result.x, x0))


def test_new_data_does_not_compile_again(compilations):
    minimize(bowl, BOX, SMALL, (np.zeros(3),))
    before = compilations()
    result = minimize(lambda x, c: bowl(x, c), [(-1, 9)] * 3, SMALL, np.arange(3.0), seed=4)
    np.testing.assert_allclose(result.x, [0, 1, 2], atol=1e-6)
    assert compilations() == before


def test_arguments_that_are_no_data():
    def cost(x, how, count):
        return bowl(x[:count]) + (how == "tilted") * x[2]

    np.testing.assert_allclose(minimize(cost, BOX, SMALL, ("tilted", 2)).x, [1, 1, -5], atol=1e-5)


@pytest.mark.slow
def test_many_fits_in_one_call_in_the_callers_precision():
    def fit(centre, seed):
        bounds = jnp.stack([centre - 2, centre + 3], axis=1)
        return minimize(bowl, bounds, args=(centre,), seed=seed, max_evals=3000, polish=True)

    centres = jnp.arange(12.0).reshape(4, 3)
    results = jax.jit(jax.vmap(fit))(centres, jnp.arange(4))
    assert results.x.dtype == jnp.float32
    np.testing.assert_allclose(results.x, centres, atol=1e-4)
    assert results.message.tolist() == ["The population converged."] * 4


@pytest.mark.slow
def test_a_closure_over_a_mapped_value(x64):
    found = jax.vmap(lambda c: minimize(lambda x: bowl(x, c), BOX, SMALL).x)(jnp.array([1.0, 2.0]))
    np.testing.assert_allclose(found, [[1] * 3, [2] * 3], atol=1e-6)
    with pytest.raises(ValueError, match="host needs Python"):
        jax.jit(lambda: minimize(bowl, BOX, host=True))()


@pytest.mark.parametrize("mode", ["points", "vectorized", "map"])
@pytest.mark.parametrize("polish", [False, True])
def test_a_host_function_is_called_exactly_nfev_times_inside_the_bounds(mode, polish):
    seen = []

    def fun(x):
        seen.extend(np.atleast_2d(x.copy()))
        values = rosen(x.T)
        x[...] = np.nan  # a function may spoil its argument
        return values

    with multiprocessing.pool.ThreadPool(2) as pool:
        how = {"points": {}, "vectorized": {"vectorized": True}, "map": {"map": pool.map}}[mode]
        result = minimize(fun, [(-2, 0.9)] * 3, max_evals=777, host=True, polish=polish, **how)
    assert len(seen) == result.nfev <= 777
    assert -2 <= np.min(seen) <= np.max(seen) <= 0.9
    assert result.fun == pytest.approx(rosen(result.x), rel=1e-12)


def test_what_goes_to_a_map_can_be_pickled():
    def through_pickle(function, points):
        return map(pickle.loads(pickle.dumps(function)), points)

    assert minimize(sum, BOX, SMALL, max_evals=40, map=through_pickle).nfev == 40
    named = {"a": (np.zeros(3), 1)}
    assert minimize(len, named, SMALL, max_evals=40, map=through_pickle).fun == 1


@pytest.mark.parametrize(
    "error", [KeyError("mine"), StopIteration("mine"), KeyboardInterrupt()], ids=repr
)
def test_a_host_functions_exception_arrives_unchanged(error):
    calls = []

    def fun(x):
        calls.append(1)
        if len(calls) % 30 == 0:
            raise error
        return 0.0

    with pytest.raises(type(error)) as from_minimize:
        minimize(fun, BOX, SMALL, host=True)
    with pytest.raises(type(error)) as from_sweep:
        jaxde.sweep(jaxde.Problem(fun, BOX, host=True), SMALL, seeds=2)
    assert from_minimize.value is from_sweep.value is error


@pytest.mark.parametrize(
    "fun",
    [
        rosen,
        lambda x: math.sin(x[0]),
        lambda x: x[0] if x[0] > 0 else 0.0,
        lambda x: x.__setitem__(0, 1) or x.sum(),
    ],
)
def test_an_untraceable_function_just_runs_unless_that_is_ruled_out(fun):
    with pytest.warns(jaxde.FallbackWarning, match="called from Python"):
        result = minimize(fun, BOX, SMALL, max_evals=60)
    assert result.fun == fun(result.x)
    with pytest.raises(TypeError, match="host=True"):
        minimize(fun, BOX, host=False)


@pytest.mark.parametrize("host", [False, True])
@pytest.mark.slow
def test_constraints_with_an_integer_variable(host):
    # x0 is whole, x0 + x1 <= 2.5 and x2^2 <= 4: the nearest point to (3.2, 3, 3) is (1, 1.5, 2).
    constraints = [
        LinearConstraint([[1, 1, 0], [0, 1, 0]], -np.inf, [2.5, 4]),
        NonlinearConstraint(lambda x: x[2] ** 2, 0, 4),
    ]
    options = {"integrality": [True, False, False], "constraints": constraints, "host": host}
    result = minimize(
        bowl, BOX, args=(np.array([3.2, 3, 3]),), max_evals=8000, polish=True, **options
    )
    np.testing.assert_allclose(result.x, [1, 1.5, 2], atol=1e-5)
    assert (result.x[0], result.maxcv, result.success) == (1, 0, True)


def test_an_equality():
    result = minimize(bowl, BOX, SMALL, constraints=LinearConstraint([[1, 1, 1]], 6, 6))
    np.testing.assert_allclose(result.x, 2, atol=1e-3)
    assert result.success
    assert 0 < result.maxcv <= 1e-6 * (1 + 1e-9)


def test_an_infeasible_result_is_no_success_even_at_the_target():
    result = minimize(
        bowl,
        BOX,
        SMALL,
        max_evals=4000,
        target=1e9,
        constraints=LinearConstraint([[1, 0, 0]], 7, 8),
    )
    assert not result.success
    assert result.maxcv == pytest.approx(2, abs=1e-6)
    assert "meets the constraints" in result.message


def test_every_integer_is_reachable_and_nothing_else_is_evaluated():
    seen = set()
    minimize(
        lambda x: seen.add(x[0]) or 0.0,
        [(-1.5, 2.5)],
        DE(50),
        max_evals=200,
        integrality=[True],
        host=True,
    )
    assert seen == {-1, 0, 1, 2}


def test_polish_refines_within_the_budget_and_the_bounds():
    rough = minimize(rosenbrock, BOX, SMALL, max_evals=1000)
    fine = minimize(rosenbrock, BOX, SMALL, max_evals=1000, polish=True)
    assert fine.fun < 1e-12 < 1e-3 < rough.fun
    assert 900 < fine.nfev <= 1000
    edge = minimize(bowl, [(-5, 0.5), (-5, 5)], SMALL, max_evals=300, polish=True)
    np.testing.assert_allclose(edge.x, [0.5, 1], atol=1e-9)


def test_polish_without_a_usable_gradient_does_no_harm():
    def looped(x):
        return jax.lax.while_loop(lambda value: value > 1e9, lambda value: value / 2, bowl(x))

    assert minimize(looped, BOX, SMALL, max_evals=600, polish=True).fun < 1e-10
    kinked = minimize(
        lambda x: jnp.sqrt(abs(x)).sum(), BOX, SMALL, max_evals=300, x0=[0] * 3, polish=True
    )
    assert kinked.fun == 0


def test_each_stop_has_its_status():
    def stopped(**options):
        result = minimize(bowl, BOX, SMALL, **{"tol": 0} | options)
        return result.status, result.success, result.nit

    def raises(result):
        raise StopIteration

    assert stopped(target=1e-3)[:2] == (Status.TARGET, True)
    assert stopped(target=-1, tol=1e-3)[:2] == (Status.CONVERGED, False)
    assert stopped(max_evals=50) == (Status.MAX_EVALS, False, 2)
    assert stopped(max_generations=3) == (Status.MAX_GENERATIONS, False, 3)
    assert stopped(max_time=0.05, max_evals=2 * 10**9)[:2] == (Status.MAX_TIME, False)
    assert stopped(callback=raises) == (Status.CALLBACK, False, 1)
    seen = []
    assert stopped(callback=lambda best: seen.append(best) or best.nit == 4)[2] == 4
    assert [best.nfev for best in seen] == [40, 60, 80, 100]
    assert seen[-1].fun == pytest.approx(bowl(seen[-1].x))


def test_nan_everywhere_fails_and_says_so():
    result = minimize(lambda x: jnp.nan * x.sum(), BOX, max_evals=500, polish=True)
    assert (result.success, result.status) == (False, Status.ALL_NAN)
    assert "NaN at every feasible point" in result.message


def test_infinity_ranks_before_nan():
    assert (
        minimize(lambda x: jnp.where(x[0] < 4, jnp.nan, jnp.inf), BOX, SMALL, max_evals=400).fun
        == np.inf
    )


def test_equal_bounds_and_one_variable():
    assert minimize(bowl, [(2, 2)]).x.tolist() == [2]
    assert minimize(lambda x: (x - 1) ** 2, [(-5, 5)]).x == pytest.approx([1], abs=1e-6)


def test_history():
    result = minimize(bowl, BOX, SMALL, max_generations=5, record="best")
    assert result.history["nfev"].tolist() == [20, 40, 60, 80, 100, 120]
    assert result.history["best"][-1] == result.fun


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": None}, "bounds are needed"),
        ({"bounds": {"a": (1, 0)}}, "reversed"),
        ({"x0": [9, 0, 0]}, "x0 must lie inside"),
        ({"x0": [0, 0]}, r"x0 must have shape \(3,\)"),
        ({"integrality": [True, False]}, "integrality"),
        ({"bounds": [(0.2, 0.8)], "integrality": [True]}, "holds no integer"),
        ({"constraints": {"type": "ineq"}}, "fun"),
        ({"constraints": LinearConstraint([[1, 1]], 0, 1)}, "2 columns"),
        ({"constraints": NonlinearConstraint(lambda x: x, [0, 0], 1)}, "gives 3 values"),
        ({"constraints": NonlinearConstraint(sum, 1, 0)}, "lb above ub"),
        ({"algorithm": "jade"}, "such as jaxde.DE"),
        ({"seed": 1.5}, "seed"),
        ({"max_evals": 3}, "below one population"),
        ({"bounds": [(0, 1e39)], "dtype": "float32"}, "too wide for float32"),
        ({"host": True, "vectorized": True}, "a real value for each row"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        minimize(**{"fun": bowl, "bounds": BOX} | options)
