"""Test and rank the settings of a `Study`, or of a table like its `runs`."""

import math
from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from jaxde._checks import check_flag, check_number, match_name
from jaxde._warnings import AccuracyWarning, warn
from jaxde.study.contenders import (
    Block,
    Comparison,
    caveats,
    listed,
    split_rows,
    warn_of_left_out,
)
from jaxde.study.measures import Entry, Measure, Runs, standings
from jaxde.study.model import Model, Names, group_numbers
from jaxde.study.rank_tests import RankSum as RankSum  # where earlier pickles look for it
from jaxde.study.rank_tests import holm_adjust, least_p_of_rank_sum, rank_sum_of, signed_rank_of
from jaxde.study.roles import Baseline
from jaxde.study.ties import THRESHOLD

_USUAL_ALPHA = 0.05


class Friedman(NamedTuple):
    """Holds the result of `friedman`."""

    ranks: pd.DataFrame
    statistic: float
    p_value: float


def warn_of_too_few(what: str, tests: str, alpha: float) -> None:
    """Say that no outcome of these tests could have been significant."""
    warn(
        f"there are too few {what} for {tests} to be significant at {alpha:g}, whatever the "
        f"results. So finding no difference says nothing: add {what}.",
        UserWarning,
    )


class _Test(NamedTuple):
    """Holds a row of a table of tests, with what its mark needs."""

    row: dict[str, object]
    is_better: bool
    least_p: float  # that so many runs or problems can give
    data: Hashable  # equal for the same test on the same runs, as an axis without effect makes


def _data_of(grouped: Comparison, blocks: Sequence[Block], name: Hashable) -> Hashable:
    seeds = grouped.runs["seed"].to_numpy()
    found = []
    for block in blocks:
        pair = block.entries[name], block.entries[grouped.baseline]
        runs = [frozenset(zip(seeds[one.rows], one.values, strict=True)) for one in pair]
        found.append((*grouped.problem_of(block).values(), name, *runs))
    return frozenset(found)


def _marked(tests: list[_Test], unit: str, alpha: float, holm: bool) -> pd.DataFrame:
    """Tabulate tests with their marks, after Holm's correction if that is asked for."""
    alpha = check_number("alpha", alpha, 0, 1)
    table = pd.DataFrame([test.row for test in tests])
    least = np.array([test.least_p for test in tests])
    if check_flag("holm", holm):
        numbers = pd.factorize(pd.Series([test.data for test in tests]))[0]
        distinct = np.unique(numbers, return_index=True)[1]
        table["p_value"] = holm_adjust(table["p_value"].iloc[distinct])[numbers]
        least = holm_adjust(least[distinct])[numbers]
    significant = table["p_value"] < alpha
    hopeless = np.count_nonzero((least >= alpha) & ~significant)
    if hopeless:
        warn_of_too_few(unit, f"{hopeless} of {len(tests)} tests", alpha)
    signs = ["+" if test.is_better else "-" for test in tests]
    table.insert(table.columns.get_loc("p_value") + 1, "mark", np.where(significant, signs, "="))
    return table


def _warn_of_unreliable_marks(
    table: pd.DataFrame, pairs: list[tuple[Entry, Entry]], alpha: float
) -> None:
    """Warn of marks that rest on a single row, or on digits that the table may have rounded off."""
    if any((len(own.rows) == 1) != (len(other.rows) == 1) for own, other in pairs):
        warn(
            "a contender has one row for a problem, of which a rank-sum test says little. For "
            "published means, use stats.signed_rank or stats.friedman.",
            AccuracyWarning,
        )
    doubtful = [
        row
        for row, pair in enumerate(pairs)
        if table["mark"][row] != "="
        and rank_sum_of(*map(Entry.widest_intervals, pair)).p_value >= alpha
    ]
    if doubtful:
        first = table.iloc[doubtful[0], : table.columns.get_loc("median")].to_dict()
        warn(
            f"the mark of {first} rests on less than half of the last digit that one side shows "
            f"({len(doubtful)} in all). Give the table a column digits: the significant digits "
            "that were printed, or 17 for exact numbers.",
            AccuracyWarning,
        )


def rivals_in(grouped: Comparison, block: Block) -> list[Hashable]:
    """Return the contenders that are tested against the baseline in a block."""
    if grouped.baseline not in block.entries:
        return []
    return [name for name in block.entries if name != grouped.baseline]


def tests_against(grouped: Comparison, alpha: float, holm: bool) -> pd.DataFrame:
    """Return `compare`'s table: a row for each block and each of its rivals."""
    grouped.check_rivals()
    without = [block.labels for block in grouped.blocks if grouped.baseline not in block.entries]
    warn_of_left_out("nothing is tested on a problem where the baseline has no runs", without)

    measure = grouped.measure
    tests = []
    pairs = []
    for block in grouped.blocks:
        for name in rivals_in(grouped, block):
            entry = block.entries[name]
            reference = block.entries[grouped.baseline]
            result = rank_sum_of(entry.intervals, reference.intervals)
            row: dict[str, object] = {**grouped.labels_for(block, entry, reference)}
            row |= grouped.labels_of(name)
            row |= grouped.caveats_of(block, entry, reference)
            row["median"] = measure.median(entry)
            row["baseline_median"] = measure.median(reference)
            least_p = least_p_of_rank_sum(len(entry.rows), len(reference.rows))
            data = _data_of(grouped, [block], name)
            tests.append(_Test(row | result._asdict(), result.effect > 0.5, least_p, data))
            pairs.append((entry, reference))

    table = _marked(tests, "runs", alpha, holm)
    table["mark"] = table.pop("mark")
    if measure.has_no_result.any():
        table["failed"] = [measure.has_no_result[own.rows].sum() for own, _ in pairs]
        table["baseline_failed"] = [measure.has_no_result[other.rows].sum() for _, other in pairs]
    if measure.may_be_printed:
        _warn_of_unreliable_marks(table, pairs, alpha)
    table.attrs = {"by": grouped.by, "apart": grouped.apart}  # for `totals`
    return table


def labels_named(by: Names, baseline: Baseline) -> list[str]:
    """Return the columns that the arguments show to be labels."""
    return listed(by) + (list(baseline) if isinstance(baseline, Mapping) else [])


def compare(
    study: Runs,
    baseline: Baseline,
    by: Names = None,
    *,
    on: str = "error",
    higher_is_better: bool | None = None,
    alpha: float = 0.05,
    holm: bool = False,
    threshold: float = THRESHOLD,
    target: float | None = None,
) -> pd.DataFrame:
    """Test each value of `by` against `baseline`, on each problem and for each other setting.

    The mark is + where `rank_sum` finds the runs significantly better, - where worse, and
    otherwise = (Polakova 2016, Tables 2 and 3). Infeasible and NaN runs rank last. A contender
    that lacks an axis stands against each of its values. A warning says if there are too few runs.

    A table of runs needs the columns `seed` and `error`, and labels such as `problem` and
    `algorithm`, in any order. Another column, such as `dim`, is a label if it tells runs with one
    seed apart, or splits every setting evenly. One such as `seconds` is ignored. If that is
    unclear, an error or a warning names the column. `nfev`, `success` and `feasible` mean what
    they do in `Study.runs`. `digits` gives the significant digits that the errors were printed
    with, or 17 for exact numbers.

    Args:
        study: A study, or a table with a row for each run.
        baseline: The value of `by` that the others are tested against. For several names, a tuple
            or a dict of values, or an algorithm's label.
        by: The axis, field or trait to compare, or a list of them. Default: the algorithm, or else
            all that the settings differ in.
        on: The column to compare. "nfev" is the evaluations to the target, with failed runs last.
        higher_is_better: Default: True for `aocc`, `success` and `feasible`, and else False.
        alpha: The level of significance.
        holm: Whether to apply Holm's correction over all rows. Rows with the same runs count once.
        threshold: Values up to this count as 0, and values that differ by less are ties. So are
            those that differ by rounding, or by less than the digits that a table has.
        target: Errors up to this are ties. Default: the study's own.

    Returns:
        A row for each setting but the baseline, with its axes, `median`, `baseline_median`,
            `rank_sum`'s `p_value` and `effect`, and `mark`. If any run is infeasible or NaN,
            `failed` and `baseline_failed` count those.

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
    measure = Measure.of(study, labels_named(by, baseline), on, threshold, target, higher_is_better)
    table = tests_against(Comparison.over(measure, by, baseline), alpha, holm)
    return table.drop_duplicates(ignore_index=True)  # two that lack an axis meet at all its values


def _roles(comparison: pd.DataFrame) -> tuple[list[str], list[str], list[str]]:
    """Return the columns of `compare`'s table that name problems, other settings and contenders."""
    if "mark" not in comparison or "median" not in comparison:
        raise ValueError("totals needs the table that stats.compare returns.")
    before_the_figures = comparison.columns[: comparison.columns.get_loc("median")]
    labels = [name for name in before_the_figures if name not in ("instance", "unbounded")]
    by = [name for name in comparison.attrs.get("by", []) if name in comparison]
    apart = comparison.attrs.get("apart", [])
    if not by:  # as after the table was saved and read
        by = labels[-1:]
        apart = Model.of_table(comparison, labels[:-1]).setting_axes
    problems = [name for name in before_the_figures if name not in (*apart, *by, "unbounded")]
    return problems, [name for name in apart if name in labels], by


def totals(comparison: pd.DataFrame, by: Names = None) -> pd.DataFrame:
    """Count each contender's marks in a table from `compare` (Polakova 2016, Table 1).

    The marks are counted over the problems that all contenders share.

    Returns:
        A row for each value of `by` (default: what was compared) and each other setting, with the
            columns `+`, `=` and `-`.
    """
    problems, apart, contenders = _roles(comparison)
    names = [match_name("axis", name, problems + apart + contenders) for name in listed(by)]
    names = names or contenders

    own = pd.Series(group_numbers(comparison[contenders]))
    in_all = own.groupby(group_numbers(comparison[apart])).transform("nunique")
    here = own.groupby(group_numbers(comparison[problems + apart])).transform("nunique")
    is_shared = (here == in_all).to_numpy()
    if not is_shared.any():
        raise ValueError(f"no problem has marks of every value of {', '.join(contenders)}.")
    left_out = comparison.loc[~is_shared, problems + apart].to_dict("records")
    warn_of_left_out("only the problems that all contenders share are pooled", left_out)

    shared = comparison[is_shared]
    rows = []
    for labels, places in split_rows(shared[[one for one in apart if one not in names] + names]):
        part = shared.iloc[places]
        counts = {mark: int((part["mark"] == mark).sum()) for mark in "+=-"}
        rows.append(labels | counts | caveats(part, ["instance"]))
    return pd.DataFrame(rows)


def signed_rank(
    study: Runs,
    baseline: Baseline,
    by: Names = None,
    *,
    on: str = "error",
    higher_is_better: bool | None = None,
    alpha: float = 0.05,
    holm: bool = False,
    threshold: float = THRESHOLD,
    target: float | None = None,
) -> pd.DataFrame:
    """Run Wilcoxon's (1945) two-sided signed-rank test against `baseline`, over all problems.

        R_plus = the sum of the ranks of |d| where d > 0,   d = the baseline's mean - one's own

    and R_minus likewise where d < 0. Problems whose means tie are left out. Up to 200 problems, p
    is exact. A difference in the share of infeasible and NaN runs outranks any in the mean, which
    is as in `friedman`.

    Only the problems that all contenders share are used. The rest is as in `compare`.

    Returns:
        A row for each contender but the baseline, and each other setting: the numbers of problems
            on which it is `better`, `level` and `worse`, and `R_plus`, `R_minus`, `p_value` and
            `mark`.
    """
    measure = Measure.of(study, labels_named(by, baseline), on, threshold, target, higher_is_better)
    parts = Comparison.over(measure, by, baseline).parts()
    if all(len(part.blocks) < 2 for part in parts):
        raise ValueError("the signed-rank test needs several problems: for one, use stats.compare.")
    tests = []
    for part in parts:
        reference = [block.entries[part.baseline] for block in part.blocks]
        for name in rivals_in(part, part.blocks[0]):
            result = signed_rank_of([block.entries[name] for block in part.blocks], reference)
            row = part.row_of(name, result)
            if part.is_unbounded(part.baseline):
                row["unbounded"] = True
            is_better = result["R_plus"] > result["R_minus"]
            least_p = 2.0 ** (1 - len(part.blocks))
            tests.append(_Test(row, is_better, least_p, _data_of(part, part.blocks, name)))
    return _marked(tests, "problems", alpha, holm)


def ranks_by_mean(part: Comparison) -> np.ndarray:
    """Rank one of `Comparison.parts` by failures and means: a row a block, and a column a name."""
    rows = [[block.entries[name] for name in part.names] for block in part.blocks]
    return np.array([standings(entries).ranks() for entries in rows])


def mean_ranks(part: Comparison) -> np.ndarray:
    """Return the mean rank of each contender of one of `Comparison.parts`."""
    return ranks_by_mean(part).mean(axis=0)


def _friedman_of(part: Comparison) -> Friedman:
    ranks = ranks_by_mean(part)
    k = len(part.names)
    centred = ranks - (k + 1) / 2
    scatter = np.sum(centred**2)
    statistic = 0.0
    if scatter:
        statistic = (k - 1) * np.sum(centred.sum(axis=0) ** 2) / scatter
    pairs = zip(part.names, ranks.mean(axis=0), strict=True)
    table = pd.DataFrame([part.row_of(name, {"mean_rank": rank}) for name, rank in pairs])
    table = table.sort_values("mean_rank", kind="stable", ignore_index=True)
    return Friedman(table, float(statistic), float(stats.chi2.sf(statistic, k - 1)))


def _least_p_of_friedman(part: Comparison) -> float:
    """Return the p-value if all problems agree: the exact one, or chi-square's if that is more."""
    problems = len(part.blocks)
    k = len(part.names)
    exact = math.exp((1 - problems) * math.lgamma(k + 1))
    return max(exact, float(stats.chi2.sf(problems * (k - 1), k - 1)))


def friedman(
    study: Runs,
    by: Names = None,
    *,
    on: str = "error",
    higher_is_better: bool | None = None,
    threshold: float = THRESHOLD,
    target: float | None = None,
) -> Friedman:
    """Rank the values of `by` on each problem by their means, and test the ranks (Friedman 1937).

        Q = (k - 1) N^2 sum_j (mean rank_j - (k + 1)/2)^2 / sum_ij (rank_ij - (k + 1)/2)^2

    for k contenders on N problems. This form allows for ties, and for k = 2, as SciPy's does not.
    Fewer infeasible and NaN runs rank first, and then the mean of the other runs decides. With
    `on="nfev"` the means are expected running times, and with `on="aocc"` they are of all runs.

    Only the problems that all contenders share are used. The rest is as in `compare`.

    Returns:
        A named tuple of `ranks`, `statistic` (Q) and `p_value`. `ranks` has a row for each
            contender, best first, with its `mean_rank`. If other settings vary too, each has its
            own rows, with its own `statistic` and `p_value`. The tuple's are then for a difference
            under any of them (Simes 1986).

    Examples:
        >>> import jaxde, pandas as pd
        >>> labels = {"problem": sorted("fghijk" * 2), "algorithm": list("AB" * 6), "seed": 0}
        >>> jaxde.stats.friedman(pd.DataFrame(labels | {"error": [2, 1, 5, 3, 4, 6] * 2})).ranks
          algorithm  mean_rank
        0         B   1.333333
        1         A   1.666667
    """
    parts = Comparison.of(study, by, on, threshold, target, higher_is_better).parts()
    if any(_least_p_of_friedman(part) >= _USUAL_ALPHA for part in parts):
        warn_of_too_few("problems", "Friedman's test", _USUAL_ALPHA)
    results = [_friedman_of(part) for part in parts]
    if len(results) == 1:
        return results[0]
    tables = [one.ranks.assign(statistic=one.statistic, p_value=one.p_value) for one in results]
    results.sort(key=lambda one: one.p_value)
    adjusted = [one.p_value * (len(results) / place) for place, one in enumerate(results, start=1)]
    deciding = results[np.argmin(adjusted)]
    return Friedman(pd.concat(tables, ignore_index=True), deciding.statistic, min(adjusted))


def nemenyi_difference(contenders: int, problems: int, alpha: float = 0.05) -> float:
    """Return the least significant gap in mean rank, q sqrt(k (k + 1) / (6 N)) (Demsar 2006)."""
    level = 1 - check_number("alpha", alpha, 0, 1)
    q = stats.studentized_range.ppf(level, contenders, np.inf) / np.sqrt(2)
    return float(q * np.sqrt(contenders * (contenders + 1) / (6 * problems)))
