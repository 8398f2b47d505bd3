"""Test what the comparisons of components and tuners rest on."""

import shutil

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxde
from experiments.benchmarks import adapt_p_m, modde_peer, tuners
from experiments.benchmarks.bbob_blocks import paired_tests
from experiments.benchmarks.tuning import white_noise

TASK = tuners.Task(dim=5, functions=2, max_evals=100, runs=1000)


class KnownScores:
    """Stands in for a series of sweeps. The best F is 0.7, and the best repair is wrap."""

    def run(self, problems, algorithms, seeds):
        row = [[0.1 * (one.repair == "wrap") - abs(one.F - 0.7)] for one in algorithms.values()]
        noise = np.random.default_rng(seeds).normal(0, 0.01, np.shape(row))
        return {"aocc": np.array([row + noise] * len(problems))}


def test_the_area_for_modde_is_worked_by_hand():
    # The best errors are 1e2, 1e-3, 1e-3, 1e-8 and, for the evaluation not made, 1e-8.
    assert modde_peer.aocc([1e5, 1e-3, 1.0, 0.0], budget=5) == pytest.approx(3 / 5)
    assert modde_peer.aocc([1e5, 1e-3, 1.0, 0.0], budget=2) == pytest.approx(1 / 4)


def test_amended_donors_differ_from_each_other_and_from_the_target():
    donors = modde_peer.distinct_donors(5, 4, np.random.RandomState(0))
    assert [sorted([i, *row]) for i, row in enumerate(donors)] == [[0, 1, 2, 3, 4]] * 5


@pytest.mark.parametrize("per", ["method", "algorithm"])
def test_paired_tests_count_functions_and_correct_for_the_rows(per):
    rows = [
        (method, rate, problem, 0, 1.0, 0.5 + (rate == "p_m") * sign * problem / 100)
        for method, sign in (("gains", 1), ("loses", -1))
        for rate in ("CR", "p_m")
        for problem in range(1, 9)
    ]
    runs = pd.DataFrame(rows, columns=[per, "rate", "problem", "seed", "error", "aocc"])
    table = paired_tests(runs, "rate", "CR", [per])
    assert table.to_numpy().tolist() == [
        ["gains", 8, 0, 4 / 2**8, "+"],
        ["loses", 0, 8, 4 / 2**8, "-"],
    ]


def test_the_arms_of_adapt_p_m_differ_in_the_rate_alone():
    arms = adapt_p_m.settings(10)
    by_CR, by_p_m = vars(arms["exp/jade/CR"]), vars(arms["exp/jade/p_m"])
    assert {name for name in by_CR if by_CR[name] != by_p_m[name]} == {"CR", "p_m"}
    high = arms["exp/jade/CR, high start"].CR
    assert jaxde.theory.mutation_probability("exp", high, 10) == pytest.approx(0.5)


def test_white_noise_forgets_the_smallest_step():
    points = np.random.default_rng(0).random((5, 2000), np.float32)
    values, beside = white_noise(points), white_noise(points + np.float32(1e-6))
    assert stats.kstest(values, "uniform").pvalue > 0.01
    assert abs(np.corrcoef(values, beside)[0, 1]) < 0.1


def test_a_rival_cannot_overspend():
    runs = tuners.Runs(TASK._replace(runs=3), KnownScores())
    assert runs.scores([{"F": 0.7}, {"F": 0.2}, {"F": 0.7}], [(1, 1)], 0).round(1).tolist() == [
        0,
        -0.5,
        0,
    ]
    with pytest.raises(ValueError, match="more than its 3 runs"):
        runs.scores([{"F": 0.7}], [(1, 1)], 0)


@pytest.mark.slow
@pytest.mark.skipif(shutil.which("Rscript") is None, reason="needs R, with the irace package")
def test_irace_finds_a_known_best_through_the_pipe():
    winner = tuners.by_irace(tuners.Runs(TASK, KnownScores()), 0)
    assert winner["repair"] == "wrap"
    assert winner["F"] == pytest.approx(0.7, abs=0.05)
