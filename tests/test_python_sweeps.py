"""A sweep of a Python function evaluates many runs together, and each keeps its own result."""

import concurrent.futures
import tracemalloc

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint

import jaxde
from jaxde import DE, Problem

BOX = [(-5, 5)] * 2
SEEDS = 5


def bowl(x):
    return ((x - 1) ** 2).sum(axis=-1)


def noisy_bowl(x, key):
    return bowl(x) + 0.1 * jax.random.normal(key)


@pytest.mark.optimised
@pytest.mark.parametrize(
    ("algorithm", "options", "target"),
    [
        (DE(10), {}, 0.05),
        (DE(10), {"vectorized": True}, 0.05),
        (DE(10, updating="immediate"), {}, 0.05),
        (DE(10), {"constraints": LinearConstraint([[1, 1]], 1, 1)}, None),
        (DE(10), {"constraints": NonlinearConstraint(lambda x: x @ x, 1, 1)}, None),
        pytest.param(jaxde.VarianceDE(10), {}, 0.05, marks=pytest.mark.slow),
        pytest.param(jaxde.LSHADE(10), {}, 0.05, marks=pytest.mark.slow),
        pytest.param(DE(10), {"fun": noisy_bowl, "noisy": True}, None, marks=pytest.mark.slow),
    ],
)
def test_a_run_among_others_is_exactly_the_run_alone(algorithm, options, target):
    problem = Problem(**{"fun": bowl, "bounds": BOX, "host": True} | options)

    def sweep(seeds):
        return jaxde.sweep(problem, algorithm, None, seeds, 205, target, keep_population=True)

    together = sweep(SEEDS)
    alone = [sweep([seed]) for seed in range(SEEDS)]
    assert target is None or together.runs["nfev"].nunique() > 1  # so some ended before others
    runs = pd.concat([one.runs for one in alone], ignore_index=True)
    pd.testing.assert_frame_equal(together.runs, runs, check_exact=True, check_categorical=False)
    np.testing.assert_array_equal(together.x, np.concatenate([one.x for one in alone]))
    for among_others, one in zip(together.populations, alone, strict=True):
        np.testing.assert_array_equal(among_others, one.populations[0])


def test_a_vectorized_function_gets_the_rows_of_all_runs_and_no_others():
    sizes = []

    def counted(x):
        sizes.append(len(x))
        return bowl(x)

    problem = Problem(counted, BOX, host=True, vectorized=True)
    study = jaxde.sweep(problem, DE(10), None, SEEDS, 205, 0.05)
    assert sum(sizes) == study.runs["nfev"].sum()
    assert max(sizes) == SEEDS * 10
    assert len(sizes) <= 2 + study.runs["nit"].max()


def test_a_vectorized_function_that_needs_much_for_each_row_gets_fewer_rows():
    data = np.linspace(0, 1, 50_000)

    def misfit(x):
        return (x[:, :1] * data).sum(axis=1) ** 2  # 4 MB for the rows of one run

    problem = Problem(misfit, BOX, host=True, vectorized=True)
    jaxde.sweep(problem, DE(10), None, SEEDS, 30)  # so that no compilation is measured
    tracemalloc.start()
    try:
        jaxde.sweep(problem, DE(10), None, SEEDS, 30, max_memory="20MB")
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert 4e6 < peak < 10e6


def test_a_resumed_sweep_keeps_to_the_same_bound(tmp_path):
    sizes = []

    def hungry(x):
        sizes.append(len(x))
        if len(sizes) == 8:
            raise KeyboardInterrupt
        return bowl(x) + np.ones((len(x), 50_000)).min(axis=1)

    def sweep():
        problem = Problem(hungry, BOX, host=True, vectorized=True)
        jaxde.sweep(problem, DE(10), None, SEEDS, 40, max_memory="20MB", checkpoint=tmp_path)

    with pytest.raises(KeyboardInterrupt):
        sweep()
    sweep()
    assert max(sizes) <= 20  # of 0.4 MB each


def test_a_map_gets_the_points_of_all_runs():
    sizes = []

    def counted_map(function, points):
        sizes.append(len(points))
        return map(function, points)

    jaxde.sweep(Problem(bowl, BOX, map=counted_map), DE(10), None, SEEDS, 30)
    assert sizes == [SEEDS * 10] * 3


def test_more_runs_than_workers_keep_their_results():
    with concurrent.futures.ThreadPoolExecutor(2) as threads:
        shared = jaxde.sweep(Problem(bowl, BOX), DE(10), None, SEEDS, 50, executor=threads)
    here = jaxde.sweep(Problem(bowl, BOX, host=True), DE(10), None, SEEDS, 50)
    assert shared.runs.equals(here.runs)


@pytest.mark.parametrize("kind", [RuntimeError, StopIteration])
def test_an_error_late_in_a_sweep_carries_its_point(kind):
    points = []

    def failing(x):
        points.append(x.copy())
        x[:] = 99  # which must reach neither the search nor the error
        if len(points) == 123:
            raise kind("no mesh")
        return bowl(points[-1])

    with pytest.raises(kind, match="no mesh") as caught:
        jaxde.sweep(Problem(failing, BOX, host=True), DE(10), None, SEEDS, 205)
    np.testing.assert_array_equal(caught.value.x, points[-1])
    assert np.abs(points).max() <= 5


def test_a_wrong_answer_late_in_a_sweep_is_refused():
    calls = []

    def function(x):
        calls.append(None)
        return bowl(x) if len(calls) < 123 else None

    with pytest.raises(ValueError, match="must return a real scalar"):
        jaxde.sweep(Problem(function, BOX, host=True), DE(10), None, SEEDS, 205)


@pytest.mark.slow
def test_trials_that_are_remade_after_a_win_record_their_own_repairs():
    def history(host):
        problem = Problem(bowl, BOX, host=host)
        algorithm = DE(10, F=1.5, updating="immediate")
        return jaxde.sweep(problem, algorithm, None, 2, 100, record="repaired").history

    np.testing.assert_allclose(history(True)["repaired"], history(False)["repaired"])
