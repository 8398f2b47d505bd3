"""Comparing settings. A `study` is a `Study`, or a table like its `runs`: labels, seed, error."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import stats

from jaxde._checks import check_flag, check_number, match_name
from jaxde.study.results import Study, group_rows


class RankSum(NamedTuple):
    """`effect` is Vargha and Delaney's A: the chance that a beats b, with ties counting half."""

    p_value: float
    effect: float


class Friedman(NamedTuple):
    """Mean ranks, best first, and the test that they are all equal."""

    ranks: pd.DataFrame
    statistic: float
    p_value: float


def _worst_for_nan(values: ArrayLike) -> np.ndarray:
    array = np.asarray(values, dtype=float)
    return np.where(np.isnan(array), np.inf, array)


def labelled_runs(
    study: Study | pd.DataFrame, threshold: float = 0.0
) -> tuple[pd.DataFrame, list[str]]:
    """The runs, with NaN as the worst error and small ones as 0; and their label columns."""
    runs = study.runs if isinstance(study, Study) else study
    if "seed" not in runs or "error" not in runs:
        raise ValueError("the table needs its label columns, then the columns seed and error.")
    errors = _worst_for_nan(runs["error"])
    errors = np.where(abs(errors) < check_number("threshold", threshold, 0), 0.0, errors)
    return runs.assign(error=errors), list(runs.columns[: runs.columns.get_loc("seed")])


def compared_axis(by: str | None, axes: list[str]) -> str:
    """The axis whose values compete."""
    if by is None and "algorithm" not in axes and len(axes) != 1:
        raise ValueError(f"say which axis to compare: by= one of {axes}.")
    return match_name("axis", by or ("algorithm" if "algorithm" in axes else axes[0]), axes)


def _instance(part: pd.DataFrame) -> dict[str, str]:
    return {"instance": part["instance"].iloc[0]} if "instance" in part else {}


def rank_sum(a: ArrayLike, b: ArrayLike) -> RankSum:
    """Wilcoxon's two-sided rank-sum test, corrected for ties. Lower is better, and NaN worst."""
    first, second = _worst_for_nan(a), _worst_for_nan(b)
    if not (first.size and second.size):
        raise ValueError("each sample needs at least one value.")
    ranks = stats.rankdata(np.concatenate([first, second]))
    if np.ptp(ranks) == 0:
        return RankSum(1.0, 0.5)
    test = stats.mannwhitneyu(ranks[: first.size], ranks[first.size :])
    return RankSum(float(test.pvalue), 1 - float(test.statistic) / (first.size * second.size))


def holm_adjust(p_values: ArrayLike) -> np.ndarray:
    """Holm's (1979) adjusted p-values: the running maximum of (k - rank) p, capped at 1."""
    p = np.asarray(p_values, dtype=float)
    order, adjusted = np.argsort(p), np.empty_like(p)
    adjusted[order] = np.maximum.accumulate(p[order] * np.arange(len(p), 0, -1))
    return np.minimum(adjusted, 1)


def compare(
    study: Study | pd.DataFrame,
    baseline: Any,
    by: str | None = None,
    *,
    alpha: float = 0.05,
    holm: bool = False,
    threshold: float = 1e-8,
) -> pd.DataFrame:
    """Test each value of the axis `by` against `baseline`, for each value of the other axes.

    The mark is + where the errors are significantly lower, - where higher, and otherwise =
    (Polakova 2016, Tables 2 and 3). Errors below `threshold` count as 0. `holm` corrects over
    all rows of the table. `by` defaults to the algorithm, or to the only axis.
    """
    runs, axes = labelled_runs(study, threshold)
    by, rows = compared_axis(by, axes), []
    for labels, block in group_rows(runs, [axis for axis in axes if axis != by]):
        reference = block.loc[block[by] == baseline, "error"]
        if reference.empty:
            raise ValueError(
                f"baseline {baseline!r} is not among {by} = {block[by].unique().tolist()}."
            )
        for own, part in group_rows(block[block[by] != baseline], [by]):
            medians = {"median": part["error"].median(), "baseline_median": reference.median()}
            rows.append(
                labels
                | own
                | _instance(part)
                | medians
                | rank_sum(part["error"], reference)._asdict()
            )
    if not rows:
        raise ValueError(f"{by} has no value but the baseline, so there is nothing to compare.")
    table = pd.DataFrame(rows)
    if check_flag("holm", holm):
        table["p_value"] = holm_adjust(table["p_value"])
    significant = table["p_value"] < check_number("alpha", alpha, 0, 1)
    table["mark"] = np.where(significant, np.where(table["effect"] > 0.5, "+", "-"), "=")
    return table


def totals(comparison: pd.DataFrame, by: str | None = None) -> pd.DataFrame:
    """How many of `compare`'s marks each contender has (Polakova 2016, Table 1)."""
    labels = [
        c for c in comparison.columns[: comparison.columns.get_loc("median")] if c != "instance"
    ]
    counts = [
        own | {mark: int((part["mark"] == mark).sum()) for mark in "+=-"}
        for own, part in group_rows(comparison, [match_name("axis", by or labels[-1], labels)])
    ]
    return pd.DataFrame(counts)


def friedman(
    study: Study | pd.DataFrame, by: str | None = None, *, threshold: float = 1e-8
) -> Friedman:
    """Rank the values of `by` on each problem by mean error, and test the ranks (Friedman 1937).

        Q = (k - 1) N^2 sum_j (mean rank_j - (k + 1)/2)^2 / sum_ij (rank_ij - (k + 1)/2)^2

    for k contenders on N problems. This form allows for ties, and for k = 2, as SciPy's does not.
    """
    runs, axes = labelled_runs(study, threshold)
    by = compared_axis(by, axes)
    blocks = group_rows(runs, [axis for axis in axes if axis != by])
    means = pd.DataFrame([block.groupby(by, sort=False)["error"].mean() for _, block in blocks])
    problems, k = means.shape
    if k < 2 or means.isna().any(axis=None):
        raise ValueError(f"every problem needs runs of the same two or more values of {by}.")
    centred = stats.rankdata(means, axis=1) - (k + 1) / 2
    scatter = np.sum(centred**2)
    statistic = (
        (k - 1) * problems**2 * np.sum(centred.mean(axis=0) ** 2) / scatter if scatter else 0.0
    )
    ranks = pd.DataFrame({by: means.columns, "mean_rank": centred.mean(axis=0) + (k + 1) / 2})
    ranks = ranks.sort_values("mean_rank", kind="stable", ignore_index=True)
    return Friedman(ranks, float(statistic), float(stats.chi2.sf(statistic, k - 1)))


def nemenyi_difference(contenders: int, problems: int, alpha: float = 0.05) -> float:
    """The least significant gap between mean ranks, q sqrt(k (k + 1) / (6 N)) (Demsar 2006)."""
    q = stats.studentized_range.ppf(
        1 - check_number("alpha", alpha, 0, 1), contenders, np.inf
    ) / np.sqrt(2)
    return float(q * np.sqrt(contenders * (contenders + 1) / (6 * problems)))


def success_rates(study: Study | pd.DataFrame, confidence: float = 0.95) -> pd.DataFrame:
    """Each setting's success rate, with Clopper and Pearson's (1934) exact interval."""
    runs, axes = labelled_runs(study)
    rows = []
    for labels, part in group_rows(runs, axes):
        test = stats.binomtest(int(part["success"].sum()), len(part))
        low, high = test.proportion_ci(check_number("confidence", confidence, 0, 1))
        rates = {
            "runs": test.n,
            "successes": test.k,
            "rate": test.statistic,
            "low": low,
            "high": high,
        }
        rows.append(labels | _instance(part) | rates)
    return pd.DataFrame(rows)


def rpd(study: Study, reference: float | None = None, *, threshold: float = 1e-8) -> pd.DataFrame:
    """Relative percentage deviation, 100 |f - f*| / |f*|, for each setting.

    Montgomery and Chen 2010, section III. f* is `reference`, or else the problem's optimum with
    its bias.
    """
    runs, axes = labelled_runs(study, threshold)
    best = study._per_run("f_opt") if reference is None else np.full(len(runs), reference)
    if not np.all(abs(best) > 0):
        raise ValueError("RPD divides by the optimum, which is 0 or unknown: give reference=.")
    errors = runs["error"] if reference is None else _worst_for_nan(runs["fun"]) - reference
    parts = group_rows(runs.assign(rpd=100 * abs(errors / best)), axes)
    return pd.DataFrame(
        labels | _instance(part) | {"rpd_mean": part["rpd"].mean(), "rpd_std": part["rpd"].std()}
        for labels, part in parts
    )
