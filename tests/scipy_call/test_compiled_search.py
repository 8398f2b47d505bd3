"""Test that the compiled search behaves as SciPy's does. Most tests share one program."""

import functools
import operator

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax.scipy.stats import nbinom
from scipy import stats

import jaxde
from jaxde.scipy import differential_evolution

compiled = functools.partial(differential_evolution, compile=True)
BOX = [(-5, 5)] * 2


def bowl(x, centre=0.0, floor=0.0):
    return ((x - centre) ** 2).sum(axis=0) + floor


def valley(x):
    return 5 + (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


@pytest.mark.parametrize(
    ("strategy", "updating"), [("best1bin", "immediate"), ("randtobest1exp", "deferred")]
)
def test_values_and_counts_have_scipys_distribution(strategy, updating):
    options = {"strategy": strategy, "updating": updating, "popsize": 4, "polish": False}
    ours, theirs = (
        [search(valley, [(-2, 2)] * 3, rng=seed, **options) for seed in range(50)]
        for search in (compiled, scipy.optimize.differential_evolution)
    )
    assert ours[0].keys() == theirs[0].keys()
    for name in ("fun", "nfev"):
        samples = ([result[name] for result in results] for results in (ours, theirs))
        assert stats.mannwhitneyu(*samples).pvalue > 0.001


@pytest.mark.parametrize("ends", [(-5, 5), (-3, 7), (0, 7)])
def test_a_minimum_of_zero_ends_the_search_when_it_ends_scipys(ends):
    theirs = scipy.optimize.differential_evolution(bowl, [ends] * 2, (0.0, 0.0), rng=0)
    for seed in range(5):
        ours = compiled(bowl, [ends] * 2, (0.0, 0.0), rng=seed)
        assert ours.success
        assert ours.fun == theirs.fun == 0
        assert ours.nit == pytest.approx(theirs.nit, rel=0.25)


@pytest.mark.parametrize("name", ["rng", "seed"])
@pytest.mark.parametrize("make", [int, np.random.default_rng])
def test_a_seed_repeats_its_run(name, make):
    one, same, other = (
        compiled(bowl, BOX, (1.0, 1.0), polish=False, **{name: make(seed)}).fun
        for seed in (1, 1, 2)
    )
    assert one == same != other


def test_numpys_old_seeds_repeat_their_run():
    def both(seed):
        np.random.seed(seed)
        search = functools.partial(compiled, bowl, BOX, (1.0, 1.0), polish=False)
        return np.array([search().fun, search(seed=np.random.RandomState(seed)).fun])

    assert (both(1) == both(1)).all()
    assert (both(1) != both(2)).all()


def test_the_first_population_is_scipys():
    options = {"rng": 3, "maxiter": 0, "polish": False, "x0": [1, 2]}
    ours = compiled(bowl, BOX, (1.0, 1.0), **options)
    theirs = scipy.optimize.differential_evolution(bowl, BOX, (1.0, 1.0), **options)
    assert (ours.nit, ours.nfev, ours.message) == (theirs.nit, theirs.nfev, theirs.message)
    assert ours.x == pytest.approx(theirs.x)
    assert ours.population.shape == theirs.population.shape


@pytest.mark.optimised
def test_the_callback_sees_each_generation_once_and_can_stop_the_search(capsys):
    class Log(list):  # it is false while it is empty
        def __call__(self, intermediate_result):
            self.append(intermediate_result)
            if len(self) == 6:
                raise StopIteration

    seen = Log()
    search = functools.partial(compiled, bowl, BOX, (1.0, 0.0), rng=0, polish=False)
    stopped = search(callback=seen, disp=True)
    limited = search(maxiter=6)

    assert [now.nit for now in seen] == [1, 2, 3, 4, 5, 6]
    assert len(capsys.readouterr().out.splitlines()) == 6
    for now in seen:
        assert now.nfev == 30 * (now.nit + 1)
        assert now.fun == now.population_energies[0] == now.population_energies.min()
        assert now.population_energies == pytest.approx(bowl(now.population.T, 1.0), rel=1e-14)
    assert stopped.message == "callback function requested stop early"
    assert limited.message == "Maximum number of iterations has been exceeded."
    assert stopped.success is limited.success is False
    np.testing.assert_equal(stopped.population, limited.population)
    np.testing.assert_equal(stopped.population, seen[-1].population)
    assert stopped.fun == bowl(stopped.x, 1.0)


@pytest.mark.parametrize("at_generation", [1, 3])
def test_a_callback_may_change_what_the_function_reads(at_generation):
    centre = np.zeros(2)
    seen = []

    def move(intermediate_result):
        seen.append(intermediate_result.nit)
        if len(seen) == at_generation:
            centre[:] = 0.5

    with pytest.warns(jaxde.FallbackWarning, match=f"After generation {at_generation} "):
        result = compiled(bowl, BOX, (centre, 1.0), callback=move, tol=1e-8, rng=0)
    assert seen == list(range(1, result.nit + 1))
    assert result.success
    assert result.x == pytest.approx([0.5, 0.5], abs=1e-3)
    assert result.fun == bowl(result.x, centre, 1.0)


def test_a_change_in_the_last_generation_shows_in_the_result():
    centre = np.zeros(2)

    def move_and_stop(x, convergence):
        centre[:] = 3
        return True

    result = compiled(bowl, BOX, (centre, 1.0), callback=move_and_stop, polish=False, rng=0)
    assert (result.nit, result.success) == (1, False)
    assert result.fun == bowl(result.x, centre, 1.0)


def test_a_value_that_a_direct_call_contradicts_is_no_success():
    def two_faced(x, centre=0.0, floor=1.0):
        if isinstance(x, np.ndarray) and abs(x).max() < 0.1:
            return 7.0
        return bowl(x, centre, floor)

    with pytest.warns(jaxde.AccuracyWarning, match="a direct call gives 7"):
        result = compiled(two_faced, BOX, (0.0, 1.0), tol=1e-6, rng=0)
    assert not result.success
    assert result.fun == two_faced(result.x)
    assert result.nfev == 30 * (result.nit + 1)


@pytest.mark.parametrize("as_array", [operator.pos, jnp.asarray])
def test_a_change_near_the_minimum_is_not_taken_for_rounding(as_array):
    penalty = [0.0]

    def fun(x):
        return as_array(1e6 * bowl(x) + 1 + penalty[0] * (abs(x).max() < 0.003))

    def switch_on(intermediate_result):
        penalty[0] = 100.0

    with pytest.warns(jaxde.FallbackWarning, match="no longer gives"):
        result = compiled(fun, BOX, callback=switch_on, rng=1, polish=False)
    assert 10 <= result.fun < 11


def test_numpys_errors_are_raised_for_the_function_and_not_for_jaxde():
    def fails_at_the_edge(x):
        return bowl(x) + (x[0] + 4.9) ** 0.5

    with np.errstate(all="raise"):
        assert compiled(bowl, BOX, (0.0, 0.0), rng=1, polish=False).success
        with pytest.raises(FloatingPointError):
            differential_evolution(fails_at_the_edge, BOX * 6, rng=1)


def test_a_polisher_gets_the_users_own_function():
    def polisher(func, x, bounds, constraints):
        assert func is bowl
        return scipy.optimize.minimize(func, x, args=(1.0, 1.0), bounds=bounds, jac="cs")

    result = compiled(bowl, BOX, (1.0, 1.0), polish=polisher, maxiter=1, rng=0)
    assert result.x == pytest.approx([1, 1], abs=1e-8)


@pytest.mark.optimised
def test_a_vectorized_function_counts_its_calls_and_makes_the_same_search():
    options = {"updating": "deferred", "polish": False, "rng": 1}
    one_by_one = compiled(bowl, BOX, (1.0, 1.0), **options)
    together = compiled(bowl, BOX, (1.0, 1.0), vectorized=True, **options)
    assert together.x == pytest.approx(one_by_one.x)
    assert together.nfev == together.nit + 1 == one_by_one.nit + 1


@pytest.mark.parametrize("bad", [np.inf, np.nan])
def test_a_value_that_is_not_finite_never_wins(bad):
    def half(x, bad):
        return jnp.where(x[0] < 0.5, bad, 1 + x[1])

    result = compiled(half, [(0, 1)] * 2, (bad,), rng=0)
    assert result.success
    assert result.x[0] >= 0.5
    assert result.fun == pytest.approx(1)


def test_integers_stay_whole_and_inside_their_bounds_and_are_not_polished():
    bounds = [(0.2, 3.8), (2, 2), (-5, 5)]

    def check(intermediate_result):
        assert set(intermediate_result.population[:, 0]) <= {1, 2, 3}
        assert set(intermediate_result.population[:, 1]) == {2}

    for centre, nearest in ((-1.5, 1), (2.4, 2), (4.5, 3)):
        result = compiled(bowl, bounds, (centre, 0.0), integrality=[2, 1, 0], callback=check, rng=0)
        assert result.population.shape == (45, 3)
        assert result.x[:2].tolist() == [nearest, 2]
        assert result.x[2] == pytest.approx(centre, abs=5e-6)  # L-BFGS-B ends at a slope of 1e-5


@pytest.mark.slow
def test_an_integer_parameter_of_a_distribution_is_found_as_often_as_by_scipy():
    draws = stats.nbinom.rvs(5, 0.5, size=10_000, random_state=np.random.default_rng(0))
    outcomes, counts = np.unique(draws, return_counts=True)

    def misfit(x, logpmf):
        return -(counts * logpmf(outcomes, x[0], x[1])).sum()

    def hits(search, logpmf):
        options = {"integrality": [True, False], "tol": 1e-4, "popsize": 10}
        results = [
            search(misfit, [(1, 18), (0.01, 0.95)], (logpmf,), rng=seed, **options)
            for seed in range(10)
        ]
        return sum(one.x[0] == 5 and abs(one.x[1] - 0.5) < 0.0125 for one in results)

    theirs = hits(scipy.optimize.differential_evolution, stats.nbinom.logpmf)
    assert hits(compiled, nbinom.logpmf) >= max(theirs - 2, 7)
