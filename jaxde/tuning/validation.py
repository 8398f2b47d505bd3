"""Compare the winner with the starting algorithm, on runs that had no part in choosing it."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from jaxde.parts import Algorithm
from jaxde.problems.problem import Problem
from jaxde.runtime.grid import Label
from jaxde.study.rank_tests import holm_adjust
from jaxde.tuning.blocks import Block, Seeds, shuffled
from jaxde.tuning.criterion import Criterion
from jaxde.tuning.runner import Runner

TRAINING = "training"
HELD_OUT = "held-out"

BETTER = "better"
WORSE = "worse"
UNCLEAR = "no clear difference"
TOO_FEW = "too few differ to tell"
SAME = "same algorithm"

LEAST_PROBLEMS = 8  # for a test over problems; with fewer, one exception hides any gain

_LEVEL = 0.05
_SHARE = 0.1  # of all runs
_LEAST_PAIRS = 10  # of a problem and a seed, in each row
_MOST_PAIRS = 500
_MOST_SEEDS = 100


class Size(NamedTuple):
    """Holds how many problems of a set are run, and the seeds for each."""

    problems: int
    seeds: int

    @property
    def runs(self) -> int:
        """Count the runs of both algorithms."""
        return 2 * self.problems * self.seeds


def size_for(runs: int, problems: int, rows: int) -> Size:
    """Share a tenth of the runs among the rows. More problems come before more seeds."""
    pairs = int(_SHARE * runs / (2 * rows))
    pairs = min(max(pairs, _LEAST_PAIRS), max(_MOST_PAIRS, problems))
    used = min(problems, pairs)
    return Size(used, min(max(pairs // used, math.ceil(_LEAST_PAIRS / used)), _MOST_SEEDS))


class Trial(NamedTuple):
    """Holds one row's outcomes, by problem, seed, and the start or the winner."""

    name: str
    outcomes: np.ndarray

    @property
    def is_over_problems(self) -> bool:
        """Return True if each problem counts once, so that the verdict holds for others like it."""
        return self.name == HELD_OUT and len(self.outcomes) >= LEAST_PROBLEMS


def run_trial(
    name: str,
    problems: Mapping[Label, Problem],
    size: Size,
    settings: Mapping[int, Algorithm],
    runner: Runner,
    seeds: Seeds,
    rng: np.random.Generator,
) -> Trial:
    """Run the start and the winner. No two problems share a seed, so all pairs are independent."""
    outcomes = [
        runner.run(f"validation, {name}", Block([label], seeds.take(size.seeds)), settings)
        for label in shuffled(problems, rng)[: size.problems]
    ]
    return Trial(name, np.array(outcomes)[..., [0, -1]])  # the start may be the winner


def _gains(trial: Trial, criterion: Criterion) -> np.ndarray:
    """Return the winner's gain in each pair, or on each problem. Ranks are within a problem."""
    by_problem = trial.outcomes.reshape(len(trial.outcomes), -1)
    losses = criterion.losses(by_problem).reshape(trial.outcomes.shape)
    gains = losses[..., 0] - losses[..., 1]
    return gains.mean(axis=1) if trial.is_over_problems else gains.ravel()


def _p_value(gains: np.ndarray) -> float:
    """Run Wilcoxon's two-sided signed-rank test."""
    differing = gains[gains != 0]
    return float(stats.wilcoxon(differing).pvalue) if len(differing) > 1 else 1.0


def _verdict(gains: np.ndarray, p_value: float, rows: int) -> str:
    """Name a difference only if the signed ranks and the mean agree on its direction."""
    differing = gains[gains != 0]
    if p_value > _LEVEL:
        least_p = rows * 2 * 0.5 ** len(differing)
        return TOO_FEW if len(differing) and least_p > _LEVEL else UNCLEAR
    signed_ranks = np.sum(np.sign(differing) * stats.rankdata(abs(differing)))
    if signed_ranks * gains.mean() <= 0:
        return UNCLEAR
    return BETTER if signed_ranks > 0 else WORSE


def _failed_share(outcomes: np.ndarray) -> float:
    return float(np.mean(outcomes["merit"] > 0))


def validation_table(trials: list[Trial], criterion: Criterion, is_same: bool) -> pd.DataFrame:
    """Test each trial, with Holm's correction for their number."""
    all_gains = [_gains(trial, criterion) for trial in trials]
    p_values = holm_adjust([_p_value(gains) for gains in all_gains])
    rows = []
    for trial, gains, p_value in zip(trials, all_gains, p_values, strict=True):
        problems, seeds, _ = trial.outcomes.shape
        row = {
            "set": trial.name,
            "problems": problems,
            "seeds": seeds,
            "start": criterion.score(trial.outcomes[..., 0]),
            "best": criterion.score(trial.outcomes[..., 1]),
            "start_failed": _failed_share(trial.outcomes[..., 0]),
            "best_failed": _failed_share(trial.outcomes[..., 1]),
            "tested_over": "problems" if trial.is_over_problems else "runs",
            "wins": np.count_nonzero(gains > 0),
            "losses": np.count_nonzero(gains < 0),
            "p_value": p_value,
            "verdict": SAME if is_same else _verdict(gains, p_value, len(trials)),
        }
        rows.append(row)
    return pd.DataFrame(rows)


def shown(table: pd.DataFrame) -> pd.DataFrame:
    """Leave out the shares of failed runs, if there were none."""
    failures = ["start_failed", "best_failed"]
    return table if table[failures].any(axis=None) else table.drop(columns=failures)


def conclusion(table: pd.DataFrame) -> str:
    """Say in plain words whether tuning helped, and first of all whether the winner fails."""
    failed = np.average(table["best_failed"], weights=table["problems"] * table["seeds"])
    if not failed:
        return _gain_in_words(table)
    return (
        f"The winner ends infeasible or without a finite value in {100 * failed:.3g}% of its "
        f"validation runs. {_gain_in_words(table)}"
    )


def _gain_in_words(table: pd.DataFrame) -> str:
    verdicts = dict(zip(table["set"], table["verdict"], strict=True))
    better = [name for name, verdict in verdicts.items() if verdict == BETTER]
    worse = [name for name, verdict in verdicts.items() if verdict == WORSE]
    if SAME in verdicts.values():
        return "Tuning did not help: the starting algorithm won the race."
    if worse:
        return (
            "Tuning did not help: the winner is worse than the starting algorithm on the "
            f"{' and '.join(worse)} problems."
        )
    if not better:
        return "Tuning did not help, as far as these runs show: the winner is not clearly better."
    sentence = f"The winner beats the starting algorithm on the {' and '.join(better)} problems"
    others = [name for name in verdicts if name not in better]
    if others:
        return f"{sentence}, but no gain is shown on the {others[0]} ones."
    return f"{sentence}."
