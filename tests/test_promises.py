"""Promises of the manual, each tested through public calls alone."""

import errno
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint, rosen

import jaxde
from jaxde import DE, Problem, problems, pure

BOX = [(-2, 2)] * 2
NOISE = 0.1  # the standard deviation of one evaluation
NOISY_BUDGET = 1000


def bowl(x):
    return ((x - 1) ** 2).sum(axis=-1)


def noisy_bowl(x, key):
    return bowl(x) + NOISE * jax.random.normal(key)


def assert_measured_anew(x, fun):
    """The answer is near the optimum, and its value is a mean of fresh draws there."""
    np.testing.assert_allclose(x, 1, atol=0.3)
    # A run's luckiest draw is about 3 deviations low, and a single draw is about 1 off.
    assert abs(fun - bowl(x)) < NOISE / 2
    assert abs(fun - bowl(x)) > 1e-6


def minimize_under_jit(fun, **options):
    def run(seed):
        return jaxde.minimize(fun, BOX, DE(10), seed=seed, **options)

    return jax.jit(run)(0)


def test_noise_refuses_polish():
    with pytest.raises(ValueError, match="noisy=True, leave polish out"):
        jaxde.minimize(noisy_bowl, BOX, noisy=True, polish=True)
    with pytest.raises(ValueError, match="noisy=True, leave polish out"):
        jaxde.minimize(Problem(noisy_bowl, BOX, noisy=True), polish=True)


def test_under_jit_a_function_that_differs_once_traced_is_refused():
    def two_faced(x):
        if isinstance(x, jax.core.Tracer):
            return bowl(x) + 1
        return bowl(x)

    with pytest.raises(ValueError, match="under jit or vmap the function must be traced"):
        minimize_under_jit(two_faced, max_evals=100)


def test_under_jit_a_function_whose_noise_would_be_frozen_is_refused():
    generator = np.random.default_rng(0)

    def shaky(x):
        return bowl(x) + generator.normal()

    with pytest.raises(ValueError, match="random numbers would be frozen"):
        minimize_under_jit(shaky, max_evals=100)


def test_under_jit_a_function_that_cannot_be_traced_is_refused():
    def branching(x):
        if x[0] > 0:
            return x[0]
        return -x[0]

    with pytest.raises(TypeError, match=r"cannot trace the function.*write it with jax\.numpy"):
        minimize_under_jit(branching, max_evals=100)


def test_a_noisy_run_under_jit_measures_its_answer_anew():
    result = minimize_under_jit(noisy_bowl, noisy=True, max_evals=NOISY_BUDGET)
    assert_measured_anew(result.x, result.fun)
    assert result.nfev == NOISY_BUDGET


@pytest.mark.optimised  # as the sweep with more seeds is, whose programs it shares
def test_each_noisy_run_of_a_sweep_measures_its_answer_anew():
    problem = Problem(noisy_bowl, BOX, noisy=True)
    study = jaxde.sweep(problem, DE(10), seeds=4, max_evals=NOISY_BUDGET)
    for x, fun in zip(study.x, study.runs["fun"], strict=True):
        assert_measured_anew(x, fun)
    assert study.runs["nfev"].tolist() == [NOISY_BUDGET] * 4

    # Each seed has noise of its own.
    noise = study.runs["fun"] - bowl(study.x)
    assert noise.round(9).nunique() == 4


class Simulation:
    """A noisy function that is called from Python. It notes its keys, and can be interrupted."""

    def __init__(self, interrupted_at=None):
        self.interrupted_at = interrupted_at
        self.keys = []

    def __call__(self, x, key):
        if len(self.keys) == self.interrupted_at:
            raise KeyboardInterrupt
        words = tuple(jax.random.key_data(key).tolist())
        self.keys.append(words)
        return bowl(x) + NOISE * np.random.default_rng(words).normal()

    def minimize(self, checkpoint):
        return jaxde.minimize(
            self, BOX, DE(10), max_evals=300, noisy=True, host=True, checkpoint=checkpoint
        )


@pytest.mark.filterwarnings("error::jaxde.CheckpointWarning")
@pytest.mark.parametrize(
    ("interrupted_at", "saved"), [(105, 100), (295, 260)], ids=["searching", "measuring"]
)
def test_a_resumed_noisy_run_equals_an_unbroken_one(tmp_path, interrupted_at, saved):
    unbroken = Simulation()
    expected = unbroken.minimize(None)
    assert len(set(unbroken.keys)) == 300

    with pytest.raises(KeyboardInterrupt):
        Simulation(interrupted_at).minimize(tmp_path)
    resumed = Simulation()
    result = resumed.minimize(tmp_path)

    np.testing.assert_array_equal(result.x, expected.x)
    assert (result.fun, result.nfev) == (expected.fun, expected.nfev)
    # It is known again by its first two evaluations. No other that was saved is made again, and
    # the rest get the keys that they would have had.
    assert resumed.keys[:2] == unbroken.keys[:2]
    assert set(resumed.keys[2:]).isdisjoint(unbroken.keys[:saved])
    assert set(resumed.keys).issuperset(unbroken.keys[interrupted_at:])


@pytest.mark.optimised
def test_a_noisy_sweep_with_more_seeds_equals_one_made_at_once(tmp_path):
    problem = Problem(noisy_bowl, BOX, noisy=True)

    def sweep(seeds, checkpoint):
        return jaxde.sweep(problem, DE(10), None, seeds, NOISY_BUDGET, checkpoint=checkpoint)

    sweep(2, tmp_path)
    resumed = sweep(4, tmp_path)
    expected = sweep(4, None)
    np.testing.assert_array_equal(resumed.x, expected.x)
    np.testing.assert_array_equal(resumed.runs["fun"], expected.runs["fun"])


@pytest.mark.parametrize("host", [False, True])
@pytest.mark.parametrize(("equality_tol", "miss"), [(None, 0), (0.25, 0.25)])
def test_an_equality_may_be_missed_by_the_chosen_tolerance(host, equality_tol, miss):
    on_axis = NonlinearConstraint(lambda x: x[0], 0, 0)
    result = jaxde.minimize(
        bowl, BOX, DE(10), max_evals=600, constraints=on_axis, equality_tol=equality_tol, host=host
    )
    # The bowl pulls the answer as far from the axis as it may go.
    assert result.x[0] == pytest.approx(miss, rel=1e-3, abs=1e-6)
    assert result.maxcv == pytest.approx(abs(result.x[0]))


def test_compiled_keep_feasible_uses_no_value_from_an_infeasible_point():
    def answer(keep_feasible):
        beyond = NonlinearConstraint(lambda x: x[0], 3, np.inf, keep_feasible=keep_feasible)
        return jaxde.minimize(bowl, BOX, DE(10), max_evals=300, constraints=beyond, host=False)

    free = answer(keep_feasible=False)
    assert free.fun == pytest.approx(bowl(free.x))

    kept = answer(keep_feasible=True)
    assert not np.isfinite(kept.fun)
    assert kept.maxcv == pytest.approx(1, abs=0.01)


def test_compiled_keep_feasible_finds_an_optimum_on_the_constraint():
    left = NonlinearConstraint(lambda x: x[0], -np.inf, 0.5, keep_feasible=True)
    result = jaxde.minimize(bowl, BOX, DE(20), max_evals=3000, constraints=left, host=False)
    np.testing.assert_allclose(result.x, [0.5, 1], atol=1e-3)
    assert result.maxcv == 0


def test_compiled_keep_feasible_refuses_a_loop_that_might_not_end_outside():
    def halvings(x):
        return jax.lax.while_loop(lambda rest: rest > 1, lambda rest: rest / 2, bowl(x))

    left = NonlinearConstraint(lambda x: x[0], -np.inf, 0.5, keep_feasible=True)
    with pytest.raises((TypeError, ValueError), match="keep_feasible cannot hold back"):
        jaxde.minimize(halvings, BOX, DE(10), max_evals=300, constraints=left, host=False)


def test_a_constrained_state_can_be_told_violations_in_a_scan():
    def generation(state, _):
        points = pure.ask(state)
        return pure.tell(state, bowl(points), points[:, 0] - 0.5), None

    first = pure.init(DE(20), BOX, max_evals=2000, constrained=True)
    last, _ = jax.lax.scan(generation, first, length=100)
    assert last.done
    np.testing.assert_allclose(last.result.x, [0.5, 1], atol=5e-3)
    assert last.result.maxcv == 0


@pytest.mark.slow
def test_a_process_pool_makes_the_run_of_plain_calls():
    mapped = []
    with ProcessPoolExecutor(2, mp_context=multiprocessing.get_context("spawn")) as pool:

        def pool_map(function, points):
            mapped.extend(points)
            return pool.map(function, points)

        # A worker can import SciPy's function, but not one of this file.
        pooled = jaxde.minimize(rosen, BOX, DE(10), max_evals=300, map=pool_map)
    plain = jaxde.minimize(rosen, BOX, DE(10), max_evals=300, host=True)

    np.testing.assert_array_equal(pooled.x, plain.x)
    assert pooled.fun == plain.fun
    assert len(mapped) == pooled.nfev == 300


@pytest.mark.skipif(os.name != "posix", reason="needs flock")
def test_without_file_locks_a_checkpoint_warns_and_still_works(tmp_path, monkeypatch):
    def no_locks(*_):
        raise OSError(errno.ENOSYS, os.strerror(errno.ENOSYS))

    monkeypatch.setattr("fcntl.flock", no_locks)
    problem = problems.sphere(2)

    def sweep(max_evals, checkpoint):
        return jaxde.sweep(problem, DE(10), seeds=2, max_evals=max_evals, checkpoint=checkpoint)

    expected = sweep(100, None)
    for _ in ("written", "read"):
        with pytest.warns(jaxde.CheckpointWarning, match="without locks"):
            study = sweep(100, tmp_path)
        np.testing.assert_array_equal(study.x, expected.x)

    # The folder holds that sweep, so it refuses another.
    with pytest.warns(jaxde.CheckpointWarning), pytest.raises(ValueError, match="max_evals"):
        sweep(200, tmp_path)


@jaxde.parts.algorithm
class RatePerComponent(jaxde.Algorithm):
    """It stays where it is, and says that it used these rates."""

    def ask(self, keys, state, context):
        x = state.population.x
        rates = jnp.array([[0.1, 0.9], [0.3, 0.7]] * (len(x) // 2))
        return jaxde.parts.Trials(x, controls={"CR": rates})


def test_cr_first_is_the_mean_rate_of_the_first_component():
    result = jaxde.minimize(
        bowl, BOX, RatePerComponent(10), max_generations=3, record=["CR", "CR_first"]
    )
    # The first population was made with no rate.
    np.testing.assert_allclose(result.history["CR_first"], [np.nan, 0.2, 0.2, 0.2], rtol=1e-6)
    np.testing.assert_allclose(result.history["CR_mean"], [np.nan, 0.5, 0.5, 0.5], rtol=1e-6)
