"""The default's descents use a gradient that is right, and are not harmed by one that is wrong."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import LinearConstraint, rosen, rosen_der

import jaxde
from jaxde import problems


@jax.custom_jvp
def _with_slopes(x, factors):
    """Return x itself, with its derivatives multiplied by these factors."""
    return x


_with_slopes.defjvp(lambda point, tangents: (point[0], point[1] * tangents[0]))


def valley(x, factors):
    x = _with_slopes(x, factors)
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


def narrow_bowl(x, factors):
    z = jnp.cumsum(_with_slopes(x, factors) - 1)
    return (np.logspace(0, 3, len(x)) * z**2).sum()


def wrong_factors(n):
    """Return factors for a gradient that is zero, NaN, uphill, and blind to the first variable."""
    return [np.zeros(n), np.full(n, np.nan), -np.ones(n), np.append(0.0, np.ones(n - 1))]


def evaluations_to_target(factors, **options):
    box = [(-5, 5)] * len(factors)
    result = jaxde.minimize(narrow_bowl, box, args=(factors,), target=1e-8, **options)
    assert result.success
    return result.nfev, result.njev


def test_with_few_variables_a_right_gradient_saves_and_a_wrong_one_is_dropped():
    right, gradients = evaluations_to_target(np.ones(10))
    assert gradients > 5
    for factors in wrong_factors(10):
        wrong, gradients = evaluations_to_target(factors)
        assert right < wrong < 3 * right
        assert gradients <= 3


@pytest.mark.slow
@pytest.mark.optimised
def test_with_many_variables_a_wrong_gradient_costs_little():
    by_values, gradients = evaluations_to_target(np.ones(30), jac=False)
    assert gradients == 0
    assert evaluations_to_target(np.ones(30))[0] < by_values
    for factors in wrong_factors(30):
        assert evaluations_to_target(factors)[0] < 3 * by_values


@pytest.mark.slow
@pytest.mark.optimised
def test_it_follows_rosenbrocks_valley_through_200_variables():
    box, factors = [(-5, 5)] * 200, np.ones(200)
    result = jaxde.minimize(valley, box, args=(factors,), max_evals=100_000, target=1e-10)
    assert result.success
    assert 0 < result.njev < result.nfev


@pytest.mark.slow
@pytest.mark.optimised
def test_it_hops_to_the_best_cluster_of_13_atoms():
    first, second = np.triu_indices(13, 1)

    def energy(x):
        atoms = x.reshape(13, 3)
        attraction = ((atoms[first] - atoms[second]) ** 2).sum(axis=1) ** -3
        return 4 * (attraction**2 - attraction).sum()

    result = jaxde.minimize(energy, [(-2, 2)] * 39, max_evals=19_500)
    assert result.fun == pytest.approx(-44.326801, abs=1e-6)


def test_a_gradient_of_your_own_is_called_njev_times():
    points = []

    def jac(x):
        points.append(x)
        return rosen_der(x)

    # With a `tol` of 0 in place of none, it shares the next test's programs.
    result = jaxde.minimize(rosen, [(-2, 2)] * 3, jac=jac, max_evals=600, target=1e-12, tol=0)
    assert result.success
    assert result.njev == len(points) > 5
    assert len(result.evaluations) == result.nfev


@pytest.mark.parametrize("n", [3, pytest.param(12, marks=pytest.mark.slow)])
def test_a_wrong_gradient_of_your_own_is_reported(n):
    def run(jac):
        return jaxde.minimize(rosen, [(-2, 2)] * n, jac=jac, max_evals=200 * n)

    with pytest.warns(jaxde.FallbackWarning, match="jac does not agree"):
        run(lambda x: -rosen_der(x))
    with warnings.catch_warnings(action="error"):
        run(rosen_der)


def test_a_matrix_is_no_gradient():
    with pytest.raises(ValueError, match=r"shape \(2, 2\)"):
        jaxde.minimize(rosen, [(-2, 2)] * 4, jac=lambda x: rosen_der(x).reshape(2, 2))


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"jac": True}, "None, False or a function"),
        ({"jac": rosen_der, "algorithm": jaxde.DE()}, "nothing would call jac"),
        ({"jac": rosen_der, "constraints": LinearConstraint([[1, 1]], 0, 1)}, "nothing would call"),
        ({"jac": rosen_der, "host": False}, "leave out host=False"),
        ({"jac": False, "algorithm": jaxde.Auto(jac=True)}, "contradicts"),
        ({"algorithm": jaxde.Auto(jac=True), "host": True}, "there is no gradient"),
    ],
)
def test_a_jac_that_cannot_be_honoured_is_refused(options, complaint):
    with pytest.raises(ValueError, match=complaint):
        jaxde.minimize(rosen, [(-2, 2)] * 2, **options)


@pytest.mark.slow
def test_a_sweep_uses_gradients_only_if_asked_and_then_says_so():
    algorithms = [jaxde.Auto(), jaxde.Auto(jac=True)]
    runs = jaxde.sweep(problems.rosenbrock(8), algorithms, None, 1, 4000, 1e-8).runs
    assert ["jac=True" in label for label in runs["algorithm"]] == [False, True]
    assert runs["nfev"][1] < runs["nfev"][0]


def test_what_is_found_of_one_functions_gradient_is_not_taken_for_anothers():
    def with_rule(backward):
        identity = jax.custom_vjp(lambda x: x)
        identity.defvjp(lambda x: (x, None), backward)
        return lambda x: ((identity(x) - 1) ** 2).sum()

    def refuse(_, cotangent):
        raise NotImplementedError

    def gradients_taken(backward):
        return jaxde.minimize(with_rule(backward), [(-5, 5)] * 2, max_evals=300).njev

    assert gradients_taken(lambda _, cotangent: (cotangent,)) > 0
    assert not gradients_taken(refuse)
    assert gradients_taken(lambda _, cotangent: (cotangent,)) > 0
