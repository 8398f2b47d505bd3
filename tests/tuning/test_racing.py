"""Test the race and the validation on made-up responses, which compile nothing."""

import collections
import itertools

import numpy as np
import pytest
from scipy import stats

import jaxde
from jaxde import DE, Choice
from jaxde.tuning import race, validation
from jaxde.tuning.blocks import Seeds, blocks, largest_block
from jaxde.tuning.criterion import Criterion
from jaxde.tuning.runner import Runner
from jaxde.tuning.sampling import Sampler
from jaxde.tuning.space import read_space

SPACE = {"F": (0.1, 1), "CR": (0, 1), "repair": ["clip", "reflect", "midpoint"]}
AOCC = Criterion.of("aocc", None, True)


class Response:
    """Stands in for the sweeps. A run's aocc is `mean(problem, algorithm)` plus noise."""

    def __init__(self, mean, noise=0.02, seed=0):
        self.mean = mean
        self.noise = noise
        self.rng = np.random.default_rng(seed)
        self.made = []

    def run(self, problems, algorithms, seeds):
        self.made += itertools.product(problems, algorithms, seeds)
        means = [[[self.mean(label, one)] for one in algorithms.values()] for label in problems]
        aocc = self.rng.normal(means, self.noise, (len(problems), len(algorithms), len(seeds)))
        return {"aocc": aocc, "error": 1 - aocc}


def some_problems(count, functions=None):
    return {
        label: jaxde.Problem(sum, [(0, 1)], name=f"f{label % (functions or count)}")
        for label in range(count)
    }


def bowl(problem, one):
    CR = 0.9 if one.CR is None else one.CR
    return 0.8 - (one.F - 0.8) ** 2 / 2 - (CR - 0.2) ** 2 / 2 - 0.1 * (one.repair != "reflect")


def winner_of(response, runs, space=SPACE, problems=7, seed=0, criterion=AOCC):
    rng = np.random.default_rng(seed)
    sampler = Sampler(DE(), read_space(DE(), space, None), lambda one: one, rng)
    pairs = race.pairs_per_block(runs, sampler.space.size)
    dealt = blocks(some_problems(problems), pairs, Seeds(rng), rng)
    racing = race.Racing(sampler, Runner(response, criterion, None), dealt, rng)
    return sampler.settings[racing.winner(runs)]


def test_the_drop_rule_on_ranks_is_conovers():
    ranks = np.array([[1, 2, 3], [1, 2, 3], [1, 2, 3], [2, 1, 3], [2, 1, 3], [1, 3, 2]], float)
    # The rank sums are 8, 11 and 17. By Conover's formula the least difference is
    # t(0.975, 10) sqrt(2 (6 * 84 - 474) / 10) = 5.46.
    assert race.worse_than_the_best(ranks).tolist() == [False, False, True]


def test_the_drop_rule_for_two_settings_is_the_paired_t_test():
    rng = np.random.default_rng(0)
    tables = rng.normal([0, 0.8], 1, (200, 8, 2))
    dropped = [race.worse_than_the_best(table).any() for table in tables]
    assert dropped == (stats.ttest_rel(*tables.T).pvalue < 0.05).tolist()
    assert 20 < sum(dropped) < 180


def test_equal_settings_are_seldom_dropped():
    tables = np.random.default_rng(0).normal(size=(1000, 5, 30))
    assert 30 <= sum(race.worse_than_the_best(table).any() for table in tables) <= 70
    assert not race.worse_than_the_best(np.ones((5, 3))).any()


@pytest.mark.parametrize("on", ["aocc", "error"])
def test_the_race_finds_the_top_of_a_bowl(on):
    for seed in range(3):
        response = Response(bowl, seed=seed)
        best = winner_of(response, 2000, seed=seed, criterion=Criterion.of(on, None, True))
        assert bowl(0, best) > 0.79  # which 2% of the space reaches
        assert len(response.made) > 1700


@pytest.mark.parametrize("problems", [1, 3, 9, 50])
def test_no_budget_is_passed_and_no_run_is_repeated(problems):
    least = race.LEAST_BLOCKS * largest_block(problems, race.pairs_per_block(0))
    for seed, runs in enumerate([least, least + 1, 2 * least + 3, 333, 1001]):
        for mean in (bowl, lambda *_: 0.5):
            response = Response(mean, seed=seed)
            winner_of(response, runs, problems=problems, seed=seed)
            assert runs / 4 < len(set(response.made)) == len(response.made) <= runs

            response = Response(mean, seed=seed)
            winner_of(response, runs, {"F": Choice([0.1, 0.9][: 1 + seed % 2])}, problems, seed)
            assert 0 < len(set(response.made)) == len(response.made) <= runs


def test_a_small_space_is_raced_whole_and_ends_early():
    response = Response(bowl)
    space = {"F": Choice([0.2, 0.5, 0.8]), "repair": ["resample", "reflect"]}
    assert winner_of(response, 5000, space) == DE(F=0.8, repair="reflect")
    assert len({setting for _, setting, _ in response.made}) == 6  # the start is one of them
    assert 6 * 50 <= len(response.made) < 500  # none is judged on a mere five pairs


def test_the_start_wins_a_tie():
    assert winner_of(Response(lambda *_: 0.5, noise=0), 500) == DE()


def test_the_highest_mean_wins_and_not_the_most_frequent_winner():
    def mean(problem, one):
        if one.repair == "clip":
            return 0.9 if problem < 2 else 0.29
        return 0.3

    assert winner_of(Response(mean, noise=0.001), 2000, {"repair": "clip"}).repair == "clip"


def test_blocks_use_problems_evenly_and_spread_each_function():
    rng = np.random.default_rng(0)
    dealt = list(itertools.islice(blocks(some_problems(40, 10), 5, Seeds(rng), rng), 16))
    labels = [label for block in dealt for label in block.problems]
    assert set(collections.Counter(labels).values()) == {2}
    assert labels[:40] != labels[40:]
    assert sorted(label % 10 for label in labels[:10]) == list(range(10))
    assert len({seed for block in dealt for seed in block.seeds}) == 16


@pytest.mark.parametrize("on", ["aocc", "error", "fun", "nfev", "success"])
def test_failed_and_infeasible_runs_rank_last(on):
    columns = {
        "error": [1e-4, 5.0, 500.0, np.inf, np.inf, np.nan],
        "fun": [1e-4, 5.0, 500.0, -7.0, -9.0, np.nan],
        "violation": [0, 0, 0, 1e-20, 2.0, 0],
        "aocc": [0.5, 0, 0, 0, 0, 0],
        "nfev": [900, 1000, 20, 10, 10, 10],
        "success": [True, False, False, False, False, False],
    }
    criterion = Criterion.of(on, 1e-3, True)
    outcomes = criterion.outcomes({name: np.array([row]) for name, row in columns.items()})
    assert (np.diff(criterion.losses(outcomes)) > 0).all()


def test_errors_at_the_target_or_within_rounding_tie():
    criterion = Criterion.of("error", 1e-3, True)
    outcomes = criterion.outcomes({"error": np.array([[1e-4, 1e-6, 3.0, 3.0 + 1e-14]])})
    assert criterion.losses(outcomes).tolist() == [[1.5, 1.5, 3.5, 3.5]]


def validated(response, sizes):
    rng = np.random.default_rng(0)
    seeds = Seeds(rng)
    runner = Runner(response, AOCC, None)
    rivals = {0: DE(), 1: DE(F=0.7)}
    trials = [
        validation.run_trial(name, PROBLEMS, validation.Size(*size), rivals, runner, seeds, rng)
        for name, size in zip(("training", "held-out"), sizes, strict=False)
    ]
    return validation.validation_table(trials, AOCC, is_same=False)


PROBLEMS = some_problems(16)


def test_where_no_setting_matters_a_gain_is_seldom_claimed():
    response = Response(lambda *_: 0.5)
    verdicts = [set(validated(response, [(2, 10), (16, 1)])["verdict"]) for _ in range(200)]
    assert 1 <= sum("better" in found for found in verdicts) <= 10


def test_a_gain_is_found_with_holms_correction_and_seeds_of_its_own_for_each_problem():
    response = Response(lambda _, one: one.F)
    table = validated(response, [(2, 5), (8, 3)])
    assert table["p_value"].tolist() == [2 * 2 / 2**10, 2 / 2**8]
    assert table["verdict"].tolist() == ["better", "better"]
    assert table["wins"].tolist() == [10, 8]
    assert np.allclose(table[["start", "best"]], [0.5, 0.7], atol=0.02)
    assert len({seed for *_, seed in response.made}) == 2 * 5 + 8 * 3


def test_many_seeds_do_not_stand_in_for_held_out_problems():
    def mean(problem, one):
        gain = 0.1 if problem < 10 else -0.1
        return 0.5 + gain * (one.F == 0.7) * (1 + problem / 100)

    table = validated(Response(mean, noise=0.001), [(16, 100), (16, 100)])
    assert table["tested_over"].tolist() == ["runs", "problems"]
    assert table[["wins", "losses"]].to_numpy().tolist() == [[1000, 600], [10, 6]]
    assert table["verdict"][1] == "no clear difference"


def test_a_loss_and_too_few_runs_are_said_plainly():
    table = validated(Response(lambda _, one: 1 - one.F), [(2, 10), (1, 4)])
    assert table["verdict"].tolist() == ["worse", "too few differ to tell"]
    assert validation.conclusion(table).startswith("Tuning did not help: the winner is worse")
