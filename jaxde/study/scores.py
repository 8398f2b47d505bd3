"""Compute the scores of the CEC competitions. Each depends on who else competes."""

import dataclasses
from collections.abc import Callable

import numpy as np
import pandas as pd

from jaxde._checks import match_name
from jaxde.study.contenders import Block, Comparison
from jaxde.study.measures import Entry, Runs, concatenate, mean_of
from jaxde.study.model import Names
from jaxde.study.results import Study
from jaxde.study.statistics import ranks_by_mean
from jaxde.study.ties import THRESHOLD, Intervals, worst_for_nan


def _time_outcomes(times: np.ndarray) -> np.ndarray:
    """Return the matrix of pairwise outcomes in which the shorter time wins."""
    return Intervals(times, times).outcomes()


def _points(outcomes: np.ndarray) -> np.ndarray:
    """Count the other runs that each run beats. A tie counts a half."""
    return (len(outcomes) - 1 + outcomes.sum(axis=1)) / 2


def _errors(entries: list[Entry]) -> Intervals:
    return concatenate([entry.intervals for entry in entries])


def _curves(entries: list[Entry]) -> np.ndarray:
    """Return the lower end of each run's error interval at each checkpoint."""
    if "curve" not in entries[0].runs:
        raise ValueError(
            "this rule needs each run's course: pass record_at= or record='best' to sweep."
        )
    curves = [worst_for_nan(np.stack(entry.runs["curve"].tolist())) for entry in entries]
    return np.concatenate(
        [entry.rule.intervals(own).low for entry, own in zip(entries, curves, strict=True)]
    )


def _first_at(curves: np.ndarray, level: np.ndarray | float) -> np.ndarray:
    """Return the index of each curve's first checkpoint at or below `level`, or their count."""
    return ((curves > level) | (curves == np.inf)).sum(axis=-1)


def _by_fixed_target(entries: list[Entry]) -> np.ndarray:
    runs = pd.concat([entry.runs for entry in entries])
    reached = np.concatenate([entry.reached for entry in entries])
    spent = runs["nfev"].to_numpy(float) if "nfev" in runs else np.zeros(len(runs))
    if np.isnan(spent[reached]).any():
        raise ValueError("some runs at the target have no nfev: give it for all, or drop it.")
    both_reached = reached[:, None] & reached[None]
    return _points(np.where(both_reached, _time_outcomes(spent), _errors(entries).outcomes()))


def _by_mean_target(entries: list[Entry]) -> np.ndarray:
    errors = _errors(entries)
    curves = _curves(entries)
    times = _first_at(curves, mean_of(errors.high[errors.high < np.inf]))
    by_time = _time_outcomes(np.minimum(times, curves.shape[1] - 1))
    late = times >= curves.shape[1] - 1
    return _points(np.where(late[:, None] & late[None], errors.outcomes(), by_time))


def _by_accuracy_and_speed(entries: list[Entry]) -> np.ndarray:
    errors = _errors(entries)
    levels = np.maximum(errors.high[:, None], errors.high[None])
    curves = _curves(entries)
    times = np.array(
        [_first_at(curve, row[:, None]) for curve, row in zip(curves, levels, strict=True)]
    )
    return _points(errors.outcomes()) + _points(np.sign(times.T - times))


_RULES: dict[str, Callable[[list[Entry]], np.ndarray]] = {
    "2022": _by_fixed_target,
    "2024": _by_mean_target,
    "2025": _by_mean_target,
    "2026": _by_accuracy_and_speed,
}


def _with_curves(study: Study, block: Block) -> list[Entry]:
    """Return a block's entries with curves on a common grid, and nfev as the time to target."""
    entries = list(block.entries.values())
    rows = np.concatenate([entry.runs.index for entry in entries])
    record = study._record
    if "best" not in record or not record["nfev"][rows].any(axis=1).all():
        return entries
    recorded = np.union1d(record["nfev"][rows], study.runs.loc[rows, "nfev"])
    grid = study._problem_of(rows[0]).get("record_at") or recorded[recorded > 0]

    completed = []
    for entry in entries:
        own = entry.runs.index
        nfev = record["nfev"][own]
        best = record["best"][own]
        there = (nfev > 0) & ((best <= entry.rule.target) | (abs(best) <= entry.rule.threshold))
        times = np.where(there, nfev, entry.runs["nfev"].to_numpy()[:, None]).min(axis=1)
        runs = entry.runs.assign(curve=list(study.errors_at(grid, own)), nfev=times)
        completed.append(dataclasses.replace(entry, table=runs, rows=np.arange(len(runs))))
    return completed


def _u_scores(study: Runs, part: Comparison, year: str) -> pd.DataFrame:
    scores = []
    for block in part.blocks:
        sizes = {name: len(entry.rows) for name, entry in block.entries.items()}
        if len(set(sizes.values())) > 1:
            raise ValueError(
                f"a U-score needs equally many runs for each value of {', '.join(part.by)}, but "
                f"{block.labels or 'this study'} has {sizes}: select the seeds that all have."
            )
        entries = list(block.entries.values())
        if isinstance(study, Study):
            entries = _with_curves(study, block)
        points = _RULES[year](entries).reshape(len(entries), -1)
        n = points.shape[1]
        among_its_own = 0 if year == "2026" else n * (n - 1) / 2
        by_name = dict(zip(block.entries, points.sum(axis=1) - among_its_own, strict=True))
        scores.append([by_name[name] for name in part.names])

    table = pd.DataFrame(scores)
    rank_sums = table.rank(axis=1, ascending=False).sum()
    rows = [
        part.row_of(name, {"score": score, "rank_sum": rank_sum})
        for name, score, rank_sum in zip(part.names, table.sum(), rank_sums, strict=True)
    ]
    return pd.DataFrame(rows).sort_values("score", ascending=False, kind="stable")


def u_score(
    study: Runs,
    by: Names = None,
    *,
    rule: int | str = 2022,
    threshold: float = THRESHOLD,
    target: float | None = None,
) -> pd.DataFrame:
    """Compute each contender's U-score over all problems (Price, Kumar and Suganthan 2023).

        U = (sum of its runs' ranks among all runs, the best highest) - n (n + 1) / 2

    That is the number of pairings with others' runs that it wins, a tie counting a half. The rules
    of the years differ in which run wins:

    - 2022: the lower error or, if both reached the target or `threshold`, the fewer evaluations.
    - 2024, 2025: the first to reach the mean final error of all runs, and else the lower error.
    - 2026: every pair, a contender's own too, gives a point for the lower error and one for first
      reaching the higher of the two.

    The later rules need recorded errors. Only the problems that all contenders share are used. The
    other arguments, and ties, are as in `compare`.

    Returns:
        A row for each contender, best first, and each other setting. It has the `score` summed
            over the problems, and the `rank_sum` of its ranks by that score on each problem.
    """
    year = match_name("rule", rule, _RULES)
    parts = Comparison.of(study, by, "error", threshold, target).parts()
    return pd.concat([_u_scores(study, part, year) for part in parts], ignore_index=True)


def score_of_2017(runs: pd.DataFrame, weights: pd.Series) -> pd.Series:
    """Return each algorithm's CEC 2017 score, 50 SE_min / SE + 50 SR_min / SR.

    SE is the weighted sum of its mean errors, and SR that of its ranks.
    """
    (grouped,) = Comparison.of(runs, "algorithm", "error", THRESHOLD, None).parts()
    ranks = ranks_by_mean(grouped)
    means = [
        [mean_of(one.entries[name].values) for name in grouped.names] for one in grouped.blocks
    ]
    weight = weights[[block.labels["problem"] for block in grouped.blocks]].to_numpy()
    sums = [pd.Series(weight @ table, grouped.names) for table in (np.array(means), ranks)]
    return sum(50 * (total.min() / total).fillna(1) for total in sums)
