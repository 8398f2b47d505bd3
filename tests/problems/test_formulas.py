"""Hold the suites' long formulas to their definitions, as a search computes them."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from mpmath import mpf

import jaxde
from jaxde import problems
from jaxde.files import fingerprint
from jaxde.problems import functions
from jaxde.problems.suites import coco
from jaxde.tracing import vectorising

PRECISIONS = [np.float32, np.float64]


def in_a_search(formula, rows):
    closed = jax.make_jaxpr(formula)(rows[0])
    fast = jax.extend.core.ClosedJaxpr(vectorising.vectorise(closed.jaxpr), closed.consts)
    assert "custom_vmap" in str(fast)
    return np.asarray(jax.jit(jax.vmap(jax.extend.core.jaxpr_as_fun(fast)))(rows)[0])


def units_of_error(values, exact, z):
    with mpmath.workdps(40):
        right = np.array([float(exact(mpf(float(one)))) for one in z])
    return abs(values - right) / np.spacing(abs(right).astype(z.dtype))


def sample(dtype, least, most):
    random = np.random.default_rng(0)
    return (random.choice([-1, 1], 500) * 10 ** random.uniform(least, most, 500)).astype(dtype)


def oscillated(z):
    first, second = ("10", "7.9") if z > 0 else ("5.5", "3.1")
    logarithm = mpmath.log(abs(z))
    waves = mpmath.sin(mpf(first) * logarithm) + mpmath.sin(mpf(second) * logarithm)
    return z * mpmath.exp(mpf("0.049") * waves)


def skewed(z):
    return z ** (1 + mpmath.sqrt(z) / 2) if z > 0 else z


def last_skewed(z):
    return coco._skewed(jnp.stack([z, z]), 0.5)[1]


@pytest.mark.parametrize("dtype", PRECISIONS)
def test_transformations_are_within_a_few_units_in_the_last_place(x64, dtype):
    # A logarithm's own rounding grows with its size, and the definitions pass that on.
    z = sample(dtype, -12, 1.5)
    growth = 1 + abs(np.log(abs(z)))
    errors = units_of_error(in_a_search(coco._oscillated, z), oscillated, z)
    assert (errors <= 4 * growth).all()
    errors = units_of_error(in_a_search(last_skewed, z), skewed, z)
    assert (errors <= 4 * (1 + np.sqrt(abs(z)) * growth / 2)).all()


@pytest.mark.parametrize("dtype", PRECISIONS)
def test_each_of_katsuuras_teeth_is_exact(x64, dtype):
    z = sample(dtype, -12, 1.5)
    teeth = sum(abs(2.0**k * z - np.round(2.0**k * z)) / 2.0**k for k in range(1, 33))
    np.testing.assert_array_equal(in_a_search(functions._teeth, z), teeth)


@pytest.mark.parametrize("dtype", PRECISIONS)
def test_transformations_of_special_values(x64, dtype):
    subnormal = np.finfo(dtype).smallest_subnormal
    z = np.array([0, subnormal, 1, -1, np.nan, np.inf, -np.inf, 1e30], dtype)
    values = in_a_search(last_skewed, z)
    expected = [0, 0, 1, -1, np.nan, np.inf, -np.inf, np.inf]
    np.testing.assert_allclose(values, expected, rtol=0, atol=float(subnormal))
    values = in_a_search(coco._oscillated, z)
    np.testing.assert_allclose(values[:5], expected[:5], rtol=0, atol=float(subnormal))
    assert not np.isfinite(values[5:7]).any()
    assert 0.9e30 < values[7] < 1.11e30


@pytest.mark.parametrize("function", [3, 14, 16, 17, 22, 23])
def test_gradients_agree_with_differences(x64, function):
    problem = problems.bbob(function, 3)
    x = problem.x_opt + np.array([0.3, -0.7, 0.45])
    gradient = jax.jit(jax.grad(problem))(x)
    # The finest of f16's waves and f23's teeth are shorter than a usual step.
    step = {16: 1e-9, 23: 1e-12}.get(function, 1e-6)
    values = jax.jit(jax.vmap(lambda x: problem.fun(x, *problem.args)))
    ahead, behind = x + step * np.eye(3), x - step * np.eye(3)
    differences = (values(ahead) - values(behind)) / np.diag(ahead - behind)
    tolerance = {16: 1e-4, 23: 1e-2}.get(function, 1e-6)
    assert np.linalg.norm(gradient - differences) < tolerance * np.linalg.norm(differences)


def test_derivatives_are_finite_where_a_coordinate_is_optimal(x64):
    problem = problems.bbob(3, 3)
    x = problem.x_opt + np.array([0, -1, 0])
    for derivative in (jax.grad, jax.jacfwd):
        slopes = jax.jit(derivative(problem))(x)
        assert slopes[0] == slopes[2] == 0 != slopes[1]
        assert np.isfinite(slopes[1])


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize(("dtype", "tolerance"), [("float32", 1e-3), ("float64", 1e-10)])
def test_a_search_finds_the_values_of_direct_calls(dtype, tolerance):
    suite = problems.suite("bbob", dim=3, functions=[3, 6, 14, 16, 17, 22, 23])
    study = jaxde.sweep(suite, jaxde.DE(5), seeds=3, max_evals=10, dtype=dtype)
    for label, problem in suite.items():
        found = study.select(problem=label)
        errors = problem(found.x) - problem.f_opt
        np.testing.assert_allclose(found.runs["error"], errors, rtol=tolerance)


@pytest.mark.slow
def test_a_function_around_a_formula_of_another_release_is_known_by_its_values(
    tmp_path, monkeypatch
):
    ackley = problems.ackley(2)

    def sweep(fun):
        problem = jaxde.Problem(fun, ackley.bounds, name="mine")
        return jaxde.sweep(problem, jaxde.DE(4), seeds=1, max_evals=8, checkpoint=tmp_path)

    with monkeypatch.context() as patched:
        patched.setattr(fingerprint, "_toolchain", lambda: "an earlier release")
        first = sweep(lambda x: functions.ackley(x) + 1)
    with pytest.raises(ValueError, match="function differs"):
        sweep(lambda x: functions.ackley(x) + 2)
    np.testing.assert_array_equal(sweep(lambda x: 1 + functions.ackley(x)).x, first.x)
