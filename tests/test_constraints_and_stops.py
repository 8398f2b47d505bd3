"""Constraints, what `success` promises, and what real problems need."""

import jax
import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint

import jaxde
from jaxde import DE, Problem, Status, minimize

BOX = [(-2, 2)] * 2
SMALL = DE(20, F=0.7)
CIRCLE = NonlinearConstraint(lambda x: (x**2).sum(), 1, 1)


@pytest.mark.parametrize("host", [False, True])
def test_an_equality_is_solved_in_every_seed(host):
    for seed in range(2):
        result = minimize(
            lambda x: x.sum(), BOX, seed=seed, constraints=CIRCLE, host=host, max_evals=4000
        )
        assert result.success
        assert result.fun == pytest.approx(-np.sqrt(2), abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("host", [False, True])
def test_an_equality_is_followed_among_thousands_of_inequalities(host):
    angles = np.linspace(0, 2 * np.pi, 4000, endpoint=False)
    disc = LinearConstraint(np.stack([np.cos(angles), np.sin(angles)], axis=1), -np.inf, 1)
    diagonal = LinearConstraint([[1, -1]], 0, 0)
    options = {"constraints": [disc, diagonal], "host": host, "max_evals": 600}
    result = minimize(lambda x: x.sum(), BOX, SMALL, **options)
    assert result.maxcv <= 1e-6
    assert result.fun == pytest.approx(-np.sqrt(2), abs=1e-3)


def test_a_sweep_studies_constraints_and_integers():
    above = {"type": "ineq", "fun": lambda x, least: x.sum() - least, "args": (1.5,)}
    problem = Problem(
        lambda x: (x**2).sum(), BOX, f_opt=1.25, constraints=above, integrality=[True, False]
    )
    study = jaxde.sweep(problem, SMALL, seeds=4, max_evals=3000, target=1e-6)
    assert study.runs[["success", "feasible"]].all(axis=None)
    np.testing.assert_allclose(study.x, [[1, 0.5]] * 4, atol=1e-5)


def test_violations_lead_the_way_where_the_function_is_nan():
    disc = NonlinearConstraint(lambda x: ((x - 1) ** 2).sum(), -np.inf, 1e-4)
    fun = lambda x: jax.numpy.sqrt(1e-4 - ((x - 1) ** 2).sum()) * 0 + x[0]  # noqa: E731
    result = minimize(fun, BOX, SMALL, constraints=disc, max_evals=4000)
    assert result.feasible
    assert result.fun == pytest.approx(0.99, abs=1e-4)


def test_keep_feasible_spares_the_function():
    seen = []
    kept = LinearConstraint([[1, 1]], 1, np.inf, keep_feasible=True)
    result = minimize(
        lambda x: seen.append(x.sum()) or (x**2).sum(),
        BOX,
        SMALL,
        max_evals=1000,
        constraints=kept,
        polish=True,
        host=True,
    )
    assert min(seen) >= 1
    assert (result.nfev, result.fun) == (len(seen), pytest.approx(0.5, abs=1e-4))


def test_a_collapse_onto_a_constraint_is_no_success_until_it_is_polished():
    start = np.column_stack([np.full(8, 0.9), np.full(8, 0.1)]) + np.arange(8)[:, None] * 1e-10
    options = {"constraints": LinearConstraint([[1, 1]], 1, np.inf), "max_evals": 4000, "tol": 1e-3}
    stuck, polished = (
        minimize(lambda x: (x**2).sum(), BOX, DE(start=start), polish=polish, **options)
        for polish in (False, True)
    )
    assert (stuck.status, stuck.success) == (Status.STALLED, False)
    assert "polish=True" in stuck.message
    assert polished.success
    np.testing.assert_allclose(polished.x, 0.5, atol=1e-6)


@pytest.mark.parametrize("algorithm", [None, SMALL])
def test_a_plateau_is_no_success_and_a_tiny_parameter_is_resolved(algorithm):
    flat = minimize(lambda x, a: a * abs(x[0] / 2e-10 - 1), [(0, 1)], algorithm, (np.zeros(()),))
    assert (flat.status, flat.success) == (Status.FLAT, False)
    tiny = minimize(lambda x, a: a * abs(x[0] / 2e-10 - 1), [(0, 1)], algorithm, (np.ones(()),))
    assert tiny.success
    assert tiny.x[0] == pytest.approx(2e-10, rel=2e-3)


def test_log_scale_spreads_points_over_the_decades():
    points = jaxde.Optimizer(DE(1000), [(1e-12, 1), (1, 2)], log_scale=[True, False]).ask()
    assert np.median(np.log10(points[:, 0])) == pytest.approx(-6, abs=0.6)
    assert np.median(points[:, 1]) == pytest.approx(1.5, abs=0.05)
    fun = lambda x: (jax.numpy.log10(x[0] / 3e-9)) ** 2  # noqa: E731
    assert minimize(fun, [(1e-12, 1)], SMALL, log_scale=True).x[0] == pytest.approx(3e-9, rel=1e-5)


@pytest.mark.parametrize("host", [False, True])
def test_a_noisy_value_is_not_the_luckiest_draw(host):
    def noisy(x, key):
        return (x**2).sum() + 0.1 * jax.random.normal(key)

    result = minimize(noisy, BOX, noisy=True, max_evals=2000, host=host)
    assert result.nfev <= 2000
    assert (result.x**2).sum() < 0.05
    assert result.fun == pytest.approx((result.x**2).sum(), abs=0.05)  # the luckiest is near -0.3


def test_minimize_carries_on_from_its_checkpoint(tmp_path, capsys):
    def fun(x):
        return abs(x - 0.3).sum()

    def run(**options):
        return minimize(fun, BOX, DE(10), max_evals=400, host=True, **options)

    assert run(checkpoint=tmp_path, callback=lambda best: best.nit == 5).nit == 5
    seen = []
    assert run(checkpoint=tmp_path, callback=lambda best: seen.append(best.nit)) == run()
    assert seen[0] == 6
    with pytest.raises(ValueError, match="seed"):
        run(checkpoint=tmp_path, seed=1)
    run(progress=True)
    assert "/400 evaluations" in capsys.readouterr().err


def test_an_optimizer_is_told_violations(tmp_path):
    optimizer = jaxde.Optimizer(SMALL, BOX, 2000)
    while not optimizer.done:
        x = optimizer.ask()
        optimizer.tell((x**2).sum(axis=1), 1 - x.sum(axis=1))
    optimizer.save(tmp_path / "saved.npz")
    result = jaxde.Optimizer.load(tmp_path / "saved.npz").result
    assert (result.feasible, result.fun) == (True, pytest.approx(0.5, abs=1e-4))
