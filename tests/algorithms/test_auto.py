"""The default solves what it is meant for, and ends when independent searches agree."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from jaxde import problems

pytestmark = pytest.mark.optimised


def test_a_sphere_needs_few_evaluations_though_the_budget_is_large():
    result = jaxde.minimize(problems.sphere(10, shift=True), target=1e-8)
    assert result.success
    assert result.nfev <= 5000


def test_it_solves_narrow_valleys_and_many_basins_in_one_batch():
    named = [problems.elliptic(5, shift=True, rotate=True), problems.rastrigin(5, shift=True)]
    runs = jaxde.sweep(named, jaxde.Auto(), seeds=8, target=1e-8).runs
    assert runs["success"].all()
    assert runs["nfev"][:8].max() < 1000


def test_a_descent_that_overshoots_a_bound_comes_back():
    # About 96% succeed, and the processor's rounding decides which. So this counts many seeds: a
    # true share of three quarters would pass once in a hundred times.
    runs = jaxde.sweep(problems.bbob(10, 20, 6), jaxde.Auto(), None, 64, 5000, 1e-6).runs
    assert runs["success"].sum() >= 56


def pointed(x, kind):
    """Evaluate a cone at 1, or a cusp at 1.3. One program serves both."""
    return jnp.stack([abs(x - 1).sum(), (abs(x - 1.3) ** 0.5).sum()])[kind]


CONE, CUSP = np.arange(2)


def on_pointed(kind, **options):
    return jaxde.minimize(pointed, [(-5, 5)] * 2, args=(np.asarray(kind),), **options)


def test_it_ends_once_two_populations_agree():
    agreed, spent = on_pointed(CONE), on_pointed(CONE, tol=0)
    assert agreed.success
    assert agreed.nfev < spent.nfev == 20_000
    np.testing.assert_allclose(agreed.x, 1, atol=1e-7)


def test_without_a_tol_it_refines_to_the_last_digit():
    result = on_pointed(CUSP, tol=0)
    np.testing.assert_allclose(result.x, 1.3, rtol=1e-14)


def uneven(x, kind):
    """Evaluate a bowl, a convex ridge on which populations stall, or four minima of 0."""
    bowl = ((x - 1) ** 2).sum()
    ridge = 100 * abs(x[1:] - x[:-1]).sum() + (x[0] - 3) ** 2
    wells = ((x[:2] ** 2 - 4) ** 2).sum() + (x[2:] ** 2).sum()
    return jnp.stack([bowl, ridge, wells])[kind]


BOWL, RIDGE, WELLS = np.arange(3)


def on_uneven(kind, seed):
    return jaxde.minimize(uneven, [(-5, 5)] * 4, args=(np.asarray(kind),), seed=seed)


def test_with_no_budget_an_easy_problem_ends_soon():
    for seed in range(5):
        result = on_uneven(BOWL, seed)
        assert result.success
        assert result.nfev < 8000  # of 40,000
        np.testing.assert_allclose(result.x, 1, atol=1e-7)


def test_equally_good_minima_are_a_success():
    results = [on_uneven(WELLS, seed) for seed in range(5)]
    assert all(result.success and result.fun < 1e-12 for result in results)


def test_the_last_population_holds_the_answer():
    for kind in (BOWL, RIDGE, WELLS):
        result = on_uneven(kind, 0)
        best = result.population_energies.argmin()
        assert result.population_energies[best] == result.fun


@pytest.mark.slow
def test_the_end_of_the_budget_is_no_evidence_of_success():
    for seed in range(40):
        result = jaxde.minimize(uneven, [(-5, 5)] * 4, None, (np.asarray(RIDGE),), 1000, seed=seed)
        assert not result.success or result.fun < 0.01
        assert ("is spent" in result.message) == (not result.success and result.nfev == 1000)


def test_variables_with_equal_bounds_cost_nothing():
    def valley(x):
        return (100 * (x[31:] - x[30:-1] ** 2) ** 2 + (1 - x[30:-1]) ** 2).sum()

    box = [(7, 7)] * 30 + [(-5, 5)] * 3
    results = [
        jaxde.minimize(valley, box, max_evals=600, seed=seed, jac=False) for seed in range(10)
    ]
    assert sum(result.fun < 1e-6 for result in results) >= 8
    assert all((result.population[:, :30] == 7).all() for result in results)


@pytest.mark.slow
def test_a_run_that_starts_from_a_result_searches_anew():
    problem = problems.rastrigin(5, shift=True)
    trapped = problem.x_opt + 0.995 + 1e-9 * np.random.default_rng(0).normal(size=(4, 5))
    result = jaxde.minimize(problem, algorithm=jaxde.Auto(start=trapped), max_evals=20_000)
    assert result.fun < 1e-8


@pytest.mark.slow
def test_by_values_alone_it_solves_hundreds_of_variables():
    named = [
        problems.rastrigin(200, shift=True),
        problems.ackley(200, shift=True),
        problems.sphere(200, shift=True, rotate=True),
    ]
    runs = jaxde.sweep(named, jaxde.Auto(), None, 1, 400_000, 1e-6).runs
    assert runs["success"].all()


@pytest.mark.slow
def test_ten_thousand_variables_need_no_square_of_them_in_memory():
    problem = problems.sphere(10_000, shift=True)
    # It takes six gradients of 10,000 differences each, beside their line searches.
    options = {"max_evals": 61_000, "target": 1e-3, "jac": False}
    assert jaxde.minimize(problem, max_memory="200MB", **options).success


@pytest.mark.slow
@pytest.mark.parametrize("jac", [None, False])
def test_with_many_variables_descents_that_agree_end_the_run_soon(jac):
    def bowl_or_wells(x, power):
        return ((x**power - 1) ** 2).sum()

    for power in np.array([1.0, 2.0]):
        box, args = [(-5, 5)] * 25, (np.asarray(power),)
        result = jaxde.minimize(bowl_or_wells, box, args=args, jac=jac)
        assert result.success
        assert result.fun < 1e-12
        assert result.nfev < 25_000  # of 250,000
