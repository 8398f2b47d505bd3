"""Test and rank the settings of a `Study`, or of a table like its `runs`."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import stats

from jaxde._checks import check_flag, check_number, match_name
from jaxde._warnings import AccuracyWarning, warn
from jaxde.study.contenders import (
    Comparison,
    Entry,
    Runs,
    caveats,
    concatenate,
    labelled_runs,
    successes,
    widest_intervals,
)
from jaxde.study.results import Study, group_rows
from jaxde.study.ties import THRESHOLD, Intervals, Precision, TieRule, is_negligible, worst_for_nan

_EXACT_TEST_LIMIT = 200  # problems


class RankSum(NamedTuple):
    """Holds the result of `rank_sum`."""

    p_value: float
    effect: float


class Friedman(NamedTuple):
    """Holds the result of `friedman`."""

    ranks: pd.DataFrame
    statistic: float
    p_value: float


def _rank_sum(first: Intervals, second: Intervals) -> RankSum:
    m = len(first.low)
    n = len(second.low)
    ranks = concatenate([first, second]).ranks()
    centred = ranks - (m + n + 1) / 2
    excess = centred[:m].sum()
    effect = float(0.5 - excess / (m * n))
    if not centred.any():
        return RankSum(1.0, 0.5)
    if np.array_equal(np.sort(ranks), np.arange(1, m + n + 1)):  # SciPy is exact for a few runs
        return RankSum(float(stats.mannwhitneyu(ranks[:m], ranks[m:]).pvalue), effect)
    variance = m * n * np.sum(centred**2) / ((m + n) * (m + n - 1))
    z = (abs(excess) - 0.5) / np.sqrt(variance)
    return RankSum(float(min(2 * stats.norm.sf(z), 1)), effect)


def rank_sum(a: ArrayLike, b: ArrayLike, *, threshold: float = THRESHOLD) -> RankSum:
    """Run Wilcoxon's (1945) two-sided rank-sum test. Lower is better, and NaN is worst.

        z = (|sum of a's r| - 1/2) / sqrt(m n sum(r^2) / ((m + n) (m + n - 1)))

    for ranks r less their mean. Without ties, a few values get the exact p. Ties are as in
    `compare`.

    Returns:
        A named tuple of `p_value` and `effect`. The effect is Vargha and Delaney's A: the chance
            that a value of `a` beats one of `b`, with ties counting half.

    Examples:
        >>> import jaxde
        >>> p_value, effect = jaxde.stats.rank_sum([1, 2, 3, 4], [5, 6, 7, 8])
        >>> round(p_value, 4), effect
        (0.0286, 1.0)
    """
    threshold = check_number("threshold", threshold, 0)
    samples = [worst_for_nan(sample) for sample in (a, b)]
    if not all(sample.ndim == 1 and sample.size for sample in samples):
        raise ValueError("each sample must be a list of at least one value.")
    intervals = [
        TieRule(threshold, Precision.shown_by(one, threshold)).intervals(one) for one in samples
    ]
    return _rank_sum(*intervals)


def holm_adjust(p_values: ArrayLike) -> np.ndarray:
    """Adjust k p-values for multiple tests by Holm's (1979) method.

    In ascending order, the ith from 0 becomes the running maximum of (k - i) p, capped at 1.

    Returns:
        The adjusted p-values, in the given order.

    Examples:
        >>> import jaxde
        >>> jaxde.stats.holm_adjust([0.04, 0.01, 0.9])
        array([0.08, 0.03, 0.9 ])
    """
    p = np.asarray(p_values, dtype=float)
    order = np.argsort(p)
    adjusted = np.empty_like(p)
    adjusted[order] = np.maximum.accumulate(p[order] * np.arange(len(p), 0, -1))
    return np.minimum(adjusted, 1)


def _marked(table: pd.DataFrame, is_better: pd.Series, alpha: float, holm: bool) -> pd.DataFrame:
    """Add the column `mark` to a table of tests, after Holm's correction if that is asked for."""
    if check_flag("holm", holm):
        table = table.assign(p_value=holm_adjust(table["p_value"]))
    significant = table["p_value"] < check_number("alpha", alpha, 0, 1)
    return table.assign(mark=np.where(significant, np.where(is_better, "+", "-"), "="))


def _warn_of_unreliable_marks(
    table: pd.DataFrame, pairs: list[tuple[Entry, Entry]], alpha: float
) -> None:
    """Warn of marks that rest on a single row, or on digits that the table may have rounded off."""
    if any((len(own.runs) == 1) != (len(other.runs) == 1) for own, other in pairs):
        warn(
            "a contender has one row for a problem, of which a rank-sum test says little. For "
            "published means, use stats.signed_rank or stats.friedman.",
            AccuracyWarning,
        )
    doubtful = [
        row
        for row, pair in enumerate(pairs)
        if table["mark"][row] != "=" and _rank_sum(*map(widest_intervals, pair)).p_value >= alpha
    ]
    if doubtful:
        first = table.iloc[doubtful[0], : table.columns.get_loc("median")].to_dict()
        warn(
            f"the mark of {first} rests on less than half of the last digit that one side shows "
            f"({len(doubtful)} in all). Give the table a column digits: the significant digits "
            "that were printed, or 17 for exact numbers.",
            AccuracyWarning,
        )


def tests_against(
    grouped: Comparison, baseline: Hashable, alpha: float, holm: bool
) -> pd.DataFrame:
    """Return `compare`'s table: a row for each block and each contender but the baseline."""
    grouped.check_baseline(baseline)
    rows = []
    pairs = []
    for labels, entries in grouped.blocks:
        reference = entries[baseline]
        for name, entry in entries.items():
            if entry is reference:
                continue
            row = labels | {grouped.by: name}
            row |= caveats(pd.concat([entry.runs, reference.runs]), grouped.axes)
            row["median"] = np.median(entry.values)
            row["baseline_median"] = np.median(reference.values)
            rows.append(row | _rank_sum(entry.intervals, reference.intervals)._asdict())
            pairs.append((entry, reference))
    table = pd.DataFrame(rows)
    table = _marked(table, table["effect"] > 0.5, alpha, holm)
    if grouped.may_be_printed:
        _warn_of_unreliable_marks(table, pairs, alpha)
    return table


def compare(
    study: Runs,
    baseline: Hashable,
    by: str | None = None,
    *,
    on: str = "error",
    alpha: float = 0.05,
    holm: bool = False,
    threshold: float = THRESHOLD,
    target: float | None = None,
) -> pd.DataFrame:
    """Test each value of the axis `by` against `baseline`, for each value of the other axes.

    The mark is + where `rank_sum` finds the errors significantly lower, - where higher, and
    otherwise = (Polakova 2016, Tables 2 and 3).

    A table of runs needs the columns `seed` and `error`, and labels such as `problem` and
    `algorithm`, in any order. Another column, such as `dim`, is a label if it tells runs with one
    seed apart, or splits every setting evenly. One such as `seconds` is ignored. If that is
    unclear, an error or a warning names the column. `nfev`, `success` and `feasible` mean what
    they do in `Study.runs`. `digits` gives the significant digits that the errors were printed
    with, or 17 for exact numbers.

    Args:
        study: A study, or a table with a row for each run.
        baseline: The value of `by` that the others are tested against.
        by: The axis to compare. Default: the algorithm, or the only axis.
        on: "error", or "nfev" for the evaluations to the target, with failed runs last.
        alpha: The level of significance.
        holm: Whether to apply Holm's correction over all rows of the table.
        threshold: Errors up to this count as 0, and errors that differ by less are ties. So are
            those that differ by rounding, or by less than the digits that a table has.
        target: Errors up to this are ties. Default: the study's own.

    Returns:
        A row for each setting but the baseline, with its axes, `median`, `baseline_median`,
            `rank_sum`'s `p_value` and `effect`, and `mark`.

    Examples:
        >>> import jaxde
        >>> sphere = jaxde.problems.sphere(2)
        >>> study = jaxde.sweep(sphere, jaxde.DE(10), {"F": [0.7, 2.0]}, seeds=5, max_evals=600)
        >>> marks = jaxde.stats.compare(study, baseline=2.0)
        >>> marks[["F", "effect", "mark"]]
             F  effect mark
        0  0.7     1.0    +
        >>> jaxde.stats.totals(marks)
             F  +  =  -
        0  0.7  1  0  0
    """
    return tests_against(Comparison.of(study, by, on, threshold, target), baseline, alpha, holm)


def totals(comparison: pd.DataFrame, by: str | None = None) -> pd.DataFrame:
    """Count each contender's marks in a table from `compare` (Polakova 2016, Table 1).

    Returns:
        A row for each value of `by` (default: the compared axis), with the columns `+`, `=`, `-`.
    """
    if "mark" not in comparison or "median" not in comparison:
        raise ValueError("totals needs the table that stats.compare returns.")
    before_the_figures = comparison.columns[: comparison.columns.get_loc("median")]
    labels = [name for name in before_the_figures if name not in ("instance", "unbounded")]
    rows = []
    for own, part in group_rows(comparison, [match_name("axis", by or labels[-1], labels)]):
        counts = {mark: int((part["mark"] == mark).sum()) for mark in "+=-"}
        rows.append(own | counts | caveats(part, ["instance"]))
    return pd.DataFrame(rows)


def _p_of_signed_ranks(ranks: np.ndarray, smaller_sum: float) -> float:
    """Return the two-sided chance of so small a rank sum, if each rank's sign is random."""
    if len(ranks) > _EXACT_TEST_LIMIT:
        z = (smaller_sum - ranks.sum() / 2) / np.sqrt(np.sum(ranks**2) / 4)
        return float(2 * stats.norm.cdf(z))
    chances = np.ones(1)  # of each sum, in halves
    for halves in np.rint(2 * ranks).astype(int):
        chances = (np.pad(chances, (0, halves)) + np.pad(chances, (halves, 0))) / 2
    return float(min(2 * chances[: round(2 * smaller_sum) + 1].sum(), 1))


def _signed_rank(own: Intervals, reference: Intervals) -> dict[str, float]:
    better = own.high < reference.low
    worse = reference.high < own.low
    differs = better | worse
    lower = Intervals(
        *(np.where(better, a, b)[differs] for a, b in zip(own, reference, strict=True))
    )
    upper = Intervals(
        *(np.where(better, b, a)[differs] for a, b in zip(own, reference, strict=True))
    )
    ranks = Intervals(upper.low - lower.high, upper.high - lower.low).ranks()

    R_plus = float(ranks[better[differs]].sum())
    R_minus = float(ranks[worse[differs]].sum())
    return {
        "better": int(better.sum()),
        "level": int((~differs).sum()),
        "worse": int(worse.sum()),
        "R_plus": R_plus,
        "R_minus": R_minus,
        "p_value": _p_of_signed_ranks(ranks, min(R_plus, R_minus)),
    }


def signed_rank(
    study: Runs,
    baseline: Hashable,
    by: str | None = None,
    *,
    on: str = "error",
    alpha: float = 0.05,
    holm: bool = False,
    threshold: float = THRESHOLD,
    target: float | None = None,
) -> pd.DataFrame:
    """Run Wilcoxon's (1945) two-sided signed-rank test against `baseline`, over all problems.

        R_plus = the sum of the ranks of |d| where d > 0,   d = the baseline's mean - one's own

    and R_minus likewise where d < 0. Problems whose means tie are left out. Up to 200 problems, p
    is exact. With `on="nfev"` the means are expected running times. The rest is as in `compare`.

    Returns:
        A row for each contender but the baseline: the numbers of problems on which it is `better`,
            `level` and `worse`, and `R_plus`, `R_minus`, `p_value` and `mark`.
    """
    grouped = Comparison.of(study, by, on, threshold, target)
    grouped.check_baseline(baseline)
    grouped.check_complete()
    if len(grouped.blocks) < 2:
        raise ValueError("the signed-rank test needs several problems: for one, use stats.compare.")
    means = {
        name: concatenate([block.entries[name].mean for block in grouped.blocks])
        for name in grouped.names
    }
    reference = means.pop(baseline)
    table = pd.DataFrame(
        {grouped.by: name} | _signed_rank(own, reference) for name, own in means.items()
    )
    table = grouped.with_caveats(_marked(table, table["R_plus"] > table["R_minus"], alpha, holm))
    if grouped.is_unbounded(baseline):
        table["unbounded"] = True
    return table


def ranks_by_mean(grouped: Comparison) -> np.ndarray:
    """Rank the contenders by their means: a row a block, and a column a name."""
    grouped.check_complete()
    names = grouped.names
    means = [concatenate([block.entries[name].mean for name in names]) for block in grouped.blocks]
    return np.array([intervals.ranks() for intervals in means])


def friedman_of(grouped: Comparison) -> Friedman:
    """Run `friedman` on runs that are already grouped."""
    ranks = ranks_by_mean(grouped)
    problems, k = ranks.shape
    centred = ranks - (k + 1) / 2
    scatter = np.sum(centred**2)
    statistic = 0.0
    if scatter:
        statistic = (k - 1) * np.sum(centred.sum(axis=0) ** 2) / scatter
    table = pd.DataFrame({grouped.by: grouped.names, "mean_rank": ranks.sum(axis=0) / problems})
    table = grouped.with_caveats(table).sort_values("mean_rank", kind="stable", ignore_index=True)
    return Friedman(table, float(statistic), float(stats.chi2.sf(statistic, k - 1)))


def friedman(
    study: Runs,
    by: str | None = None,
    *,
    on: str = "error",
    threshold: float = THRESHOLD,
    target: float | None = None,
) -> Friedman:
    """Rank the values of `by` on each problem by mean error, and test the ranks (Friedman 1937).

        Q = (k - 1) N^2 sum_j (mean rank_j - (k + 1)/2)^2 / sum_ij (rank_ij - (k + 1)/2)^2

    for k contenders on N problems. This form allows for ties, and for k = 2, as SciPy's does not.
    With `on="nfev"` the means are expected running times. The rest is as in `compare`.

    Returns:
        A named tuple of `ranks`, `statistic` (Q) and `p_value`. `ranks` has a row for each
            contender, best first, with its `mean_rank`.

    Examples:
        >>> import jaxde, pandas as pd
        >>> labels = {"problem": list("ffgghh"), "algorithm": list("ABABAB"), "seed": 0}
        >>> jaxde.stats.friedman(pd.DataFrame(labels | {"error": [2, 1, 5, 3, 4, 6]})).ranks
          algorithm  mean_rank
        0         B   1.333333
        1         A   1.666667
    """
    return friedman_of(Comparison.of(study, by, on, threshold, target))


def nemenyi_difference(contenders: int, problems: int, alpha: float = 0.05) -> float:
    """Return the least significant gap in mean rank, q sqrt(k (k + 1) / (6 N)) (Demsar 2006)."""
    level = 1 - check_number("alpha", alpha, 0, 1)
    q = stats.studentized_range.ppf(level, contenders, np.inf) / np.sqrt(2)
    return float(q * np.sqrt(contenders * (contenders + 1) / (6 * problems)))


def success_rates(study: Runs, confidence: float = 0.95) -> pd.DataFrame:
    """Estimate each setting's success rate, with Clopper and Pearson's (1934) exact interval.

    Returns:
        A row for each setting, with its axes, `runs`, `successes`, `rate`, and the interval's ends
            `low` and `high`.
    """
    runs, axes = labelled_runs(study)
    rows = []
    for labels, part in group_rows(runs, axes):
        test = stats.binomtest(int(successes(part).sum()), len(part))
        low, high = test.proportion_ci(check_number("confidence", confidence, 0, 1))
        rates = {"runs": test.n, "successes": test.k, "rate": test.statistic}
        rows.append(labels | caveats(part, axes) | rates | {"low": low, "high": high})
    return pd.DataFrame(rows)


def rpd(
    study: Study, reference: float | None = None, *, threshold: float = THRESHOLD
) -> pd.DataFrame:
    """Compute each setting's relative percentage deviation, 100 |f - f*| / |f*|.

    Montgomery and Chen 2010, section III. f* is `reference`, or else the problem's optimum with
    its bias.

    Returns:
        A row for each setting, with its axes, and `rpd_mean` and `rpd_std` over its runs.
    """
    runs, axes = labelled_runs(study)
    best = study._per_run("f_opt") if reference is None else np.full(len(runs), reference)
    if not np.all(abs(best) > 0):
        raise ValueError("RPD divides by the optimum, which is 0 or unknown: give reference=.")
    errors = runs["error"].to_numpy()
    if reference is not None:
        errors = np.where(errors == np.inf, np.inf, runs["fun"] - reference)
    errors = np.where(is_negligible(errors, check_number("threshold", threshold, 0)), 0, errors)

    rows = []
    for labels, part in group_rows(runs.assign(rpd=100 * abs(errors / best)), axes):
        figures = {"rpd_mean": part["rpd"].mean(), "rpd_std": part["rpd"].std()}
        rows.append(labels | caveats(part, axes) | figures)
    return pd.DataFrame(rows)
