"""The scores of the CEC competitions. Each depends on who else is in the pool."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import stats

from jaxde._checks import check_number, match_name
from jaxde.study.results import Study, group_rows
from jaxde.study.statistics import compared_axis, labelled_runs


def _wins(*keys: np.ndarray) -> np.ndarray:
    """How many other runs each one beats, by the first key that differs; a tie counts a half."""
    order = np.unique(np.stack(keys, axis=1), axis=0, return_inverse=True)[1].ravel()
    return len(order) - stats.rankdata(order)


def _first_at(curves: np.ndarray, level: np.ndarray | float) -> np.ndarray:
    """The first checkpoint at which each curve is at or below the level; past the last if never."""
    return (curves > level).sum(axis=-1)


def _curves(block: pd.DataFrame) -> np.ndarray:
    if "curve" not in block:
        raise ValueError(
            "this rule needs each run's course: pass record_at= or record='best' to sweep."
        )
    return np.stack(block["curve"].tolist())


def _by_fixed_target(block: pd.DataFrame, threshold: float) -> np.ndarray:
    errors = block["error"].to_numpy()
    times = block["nfev"].to_numpy(float) if "nfev" in block else np.zeros(len(block))
    return _wins(errors > 0, np.where(errors > 0, errors, times))


def _by_mean_target(block: pd.DataFrame, threshold: float) -> np.ndarray:
    curves, errors = _curves(block), block["error"].to_numpy()
    times = _first_at(np.where(curves < threshold, 0, curves), errors.mean())
    late = times >= curves.shape[1] - 1
    return _wins(late, np.where(late, errors, times))


def _by_accuracy_and_speed(block: pd.DataFrame, threshold: float) -> np.ndarray:
    curves, errors = _curves(block), block["error"].to_numpy()
    curves = np.where(curves < threshold, 0, curves)
    levels = np.maximum(errors[:, None], errors[None])
    times = np.array(
        [_first_at(curve, row[:, None]) for curve, row in zip(curves, levels, strict=True)]
    )
    return _wins(errors) + (times < times.T).sum(axis=1) + ((times == times.T).sum(axis=1) - 1) / 2


_RULES: dict[str, Callable[[pd.DataFrame, float], np.ndarray]] = {
    "2022": _by_fixed_target,
    "2024": _by_mean_target,
    "2025": _by_mean_target,
    "2026": _by_accuracy_and_speed,
}


def _with_courses(study: Study, runs: pd.DataFrame, threshold: float) -> pd.DataFrame:
    """The runs with their errors on a common grid, and for nfev the time to the threshold."""
    if "best" not in study._record or not study._record["nfev"][runs.index].any(axis=1).all():
        return runs
    curves: dict[int, np.ndarray] = {}
    times, places = {}, pd.Series(study._per_run("problem"), runs.index)
    for _, block in group_rows(runs, [axis for axis in study.axes if axis == "problem"]):
        grid = np.unique([*study._record["nfev"][block.index].ravel(), *block["nfev"]])
        problem = study.info["problems"][int(places[block.index[0]])]
        grid = np.array(problem.get("record_at") or grid)
        grid = grid[grid > 0]
        curves |= dict(zip(block.index, study.errors_at(grid, block.index), strict=True))
    for row, spent in runs["nfev"].items():
        nfev, best = (study._record[name][row] for name in ("nfev", "best"))
        times[row] = nfev[(nfev > 0) & (best <= threshold)].min(initial=spent)
    return runs.assign(curve=pd.Series(curves), nfev=pd.Series(times))


def u_score(
    study: Study | pd.DataFrame,
    by: str | None = None,
    *,
    rule: int | str = 2022,
    threshold: float = 1e-8,
) -> pd.DataFrame:
    """Each contender's U-score, summed over the problems, and the sum of its ranks by that score.

        U = (sum of its runs' ranks among all runs, the best highest) - n (n + 1) / 2

    That is the number of pairings with others' runs that it wins, a tie counting a half (Price,
    Kumar and Suganthan 2023). The rules of the years differ in which run wins:

    - 2022: one that reached `threshold` with fewer evaluations, and otherwise the lower error.
    - 2024, 2025: the same, with the mean final error of all runs as the threshold.
    - 2026: every pair, a contender's own too, gives a point for the lower error and one for first
      reaching the higher of the two.

    The later rules need each run's course. `study` may also be a table like `study.runs`.
    """
    threshold, year = check_number("threshold", threshold, 0), match_name("rule", rule, _RULES)
    runs, axes = labelled_runs(study)
    runs = runs.assign(error=np.where(runs["error"] <= threshold, 0.0, runs["error"]))
    by = compared_axis(by, axes)
    if isinstance(study, Study):
        runs = _with_courses(study, runs, threshold)
    scores = []
    for labels, block in group_rows(runs, [axis for axis in axes if axis != by]):
        sizes = block.groupby(by, sort=False).size()
        if sizes.nunique() > 1 or len(sizes) < max(runs[by].nunique(), 2):
            raise ValueError(
                f"a U-score needs two or more values of {by}, each with equally many runs on every "
                f"problem; {labels or 'this study'} has {sizes.to_dict()}."
            )
        points = (
            pd.Series(_RULES[year](block, threshold), block.index)
            .groupby(block[by], sort=False)
            .sum()
        )
        scores.append(points - (year != "2026") * sizes * (sizes - 1) / 2)
    table = pd.DataFrame(scores)
    totals = {"score": table.sum(), "rank_sum": table.rank(axis=1, ascending=False).sum()}
    result = pd.DataFrame(totals).rename_axis(by).reset_index()
    return result.sort_values("score", ascending=False, kind="stable", ignore_index=True)


def score_of_2017(runs: pd.DataFrame, weights: pd.Series) -> pd.Series:
    """50 SE_min / SE + 50 SR_min / SR, for the weighted sums of mean errors and of their ranks."""
    means = runs.pivot_table("error", "problem", "algorithm", "mean", sort=False)
    sums = [table.mul(weights[means.index], axis=0).sum() for table in (means, means.rank(axis=1))]
    return sum(50 * (total.min() / total).fillna(1) for total in sums)
