"""Build the table that papers print: a row a problem, and a column an algorithm."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from jaxde._checks import check_count
from jaxde.study import statistics
from jaxde.study.contenders import Block, Comparison
from jaxde.study.measures import Entry, Measure, Runs, mean_of, standings
from jaxde.study.model import Names
from jaxde.study.roles import Baseline
from jaxde.study.tables import BoldCell, NumericCell, format_cell
from jaxde.study.ties import THRESHOLD

_MOST_DIGITS = 14

_Marks = dict[int, dict[Hashable, str]]  # by the id of a block, and a contender's name


def _mean_and_deviation(values: np.ndarray, digits: int) -> str:
    mean = mean_of(values)
    if len(values) < 2 or not np.isfinite(mean):
        return f"{mean:.{digits - 1}e}"
    deviation = np.std(np.sort(values), ddof=1)
    return f"{mean:.{digits - 1}e} ({deviation:.{digits - 1}e})"


def _cell(entry: Entry, measure: Measure, digits: int) -> str:
    counted = measure.sign * entry.values[entry.values < np.inf] + 0.0
    runs = len(entry.values)
    figures = _mean_and_deviation(counted, digits) if len(counted) else ""
    if measure.on != "nfev":
        failed = f" [{round(entry.failed * runs)}/{runs} failed]" if entry.failed else ""
        return f"{figures}{failed}".lstrip()
    if 0 < len(counted) < runs:
        figures = f"{measure.mean(entry.rows):.{digits - 1}e}"
    return f"{figures} [{len(counted)}/{runs}]".lstrip()


def _distinguishing_digits(means: np.ndarray, is_beaten: np.ndarray, digits: int) -> int:
    """Return the fewest digits, from `digits`, at which no beaten mean looks like a best one."""
    for more in range(digits, _MOST_DIGITS):
        printed = np.array([f"{mean:.{more - 1}e}" for mean in means])
        if not np.isin(printed[is_beaten], printed[~is_beaten]).any():
            return more
    return digits


def _cells(block: Block, measure: Measure, marks: _Marks, digits: int) -> dict[Hashable, str]:
    """Return the cells of a block's row, in which those that no other beats are bold."""
    entries = list(block.entries.values())
    order = standings(entries)
    is_beaten = order.beaten_by(order) > 0
    # A cell with more failures is told apart by its count, and needs no digit for that.
    is_rival = np.array([entry.failed for entry in entries]) == min(one.failed for one in entries)
    means = np.array([measure.mean(entry.rows) for entry in entries])
    digits = _distinguishing_digits(means[is_rival], is_beaten[is_rival], digits)
    cells: dict[Hashable, str] = {}
    for (name, entry), loses in zip(block.entries.items(), is_beaten, strict=True):
        text = f"{_cell(entry, measure, digits)} {marks.get(id(block), {}).get(name, '')}".rstrip()
        is_best = len(entries) > 1 and not loses and entry.has_result
        cells[name] = BoldCell(text) if is_best else NumericCell(text)
    return cells


def _last_rows(part: Comparison, marks: _Marks) -> dict[str, dict[Hashable, str]]:
    """Return the counts of each contender's marks, and its mean rank, under their titles."""
    tallies = {}
    for name in statistics.rivals_in(part, part.blocks[0]):
        own = [marks[id(block)][name] for block in part.blocks]
        tallies[name] = " / ".join(str(own.count(mark)) for mark in "+=-")
    ranks = [NumericCell(f"{rank:.2f}") for rank in statistics.mean_ranks(part)]
    return {"+ / = / -": tallies, "mean rank": dict(zip(part.names, ranks, strict=True))}


def _header(grouped: Comparison, name: Hashable) -> Hashable:
    if grouped.by == ["algorithm"] or len(grouped.by) > 1:
        return grouped.shown(name)
    return f"{grouped.by[0]} = {format_cell(grouped.shown(name))}"


def table(
    study: Runs,
    baseline: Baseline = None,
    by: Names = None,
    *,
    on: str = "error",
    higher_is_better: bool | None = None,
    alpha: float = 0.05,
    holm: bool = False,
    threshold: float = THRESHOLD,
    target: float | None = None,
    digits: int = 3,
) -> pd.DataFrame:
    """Tabulate the results as papers do, with "mean (deviation) mark" in each cell.

    The marks are `compare`'s, against `baseline` or else the first algorithm. In LaTeX, Markdown
    and HTML, each mean that no other beats is bold. Numbers have so many significant `digits`, and
    more in a row whose means would otherwise look alike. Deviations are the sample's. A cell
    counts its infeasible and NaN runs, if there are any, and its figures are those of the others.
    With `on="aocc"`, which those runs have too, the figures are of all runs.

    With `on="nfev"` a cell says how many runs succeeded. If some failed, it gives the expected
    running time in place of mean and deviation. The other arguments are as in `compare`.

    Returns:
        A table of text, with a row for each problem and other setting, and a column for each value
            of `by`. With several problems, two last rows for each other setting count the marks
            and give `friedman`'s mean ranks, on the problems that all contenders share.

    Examples:
        >>> import jaxde, pandas as pd
        >>> labels = {"problem": "f", "algorithm": list("AAAABBBB"), "seed": [0, 1, 2, 3] * 2}
        >>> jaxde.stats.table(pd.DataFrame(labels | {"error": [5, 6, 7, 8, 1, 2, 3, 4]}))
          problem                    A                      B
        0       f  6.50e+00 (1.29e+00)  2.50e+00 (1.29e+00) +
    """
    digits = check_count("digits", digits, 1, 17)
    labels = statistics.labels_named(by, baseline)
    measure = Measure.of(study, labels, on, threshold, target, higher_is_better)
    if baseline is None:
        first = Comparison.over(measure, by)
        baseline = first.labels_of(first.names[0])
    grouped = Comparison.over(measure, by, baseline)

    marks: _Marks = {}
    if len(grouped.names) > 1:
        found = iter(statistics.tests_against(grouped, alpha, holm)["mark"])
        for block in grouped.blocks:
            marks[id(block)] = {name: next(found) for name in statistics.rivals_in(grouped, block)}

    rows = []
    for block in grouped.blocks:
        titles = block.labels | grouped.caveats_of(block, *block.entries.values())
        titles.pop("unbounded", None)  # the headers say so
        rows.append((titles, _cells(block, measure, marks, digits)))
    title_names = list(rows[0][0]) or [""]
    pooled = [part for part in grouped.split() if part.has_contest and len(part.blocks) > 1]
    for part in grouped.on_shared_problems(pooled):
        problem = next(iter(part.problem_of(part.blocks[0])))
        for title, cells in _last_rows(part, marks).items():
            rows.append((part.labels | {problem: title}, cells))

    return pd.DataFrame(
        [
            [titles.get(name, "") for name in title_names]
            + [cells.get(name, "") for name in grouped.names]
            for titles, cells in rows
        ],
        columns=[*title_names, *(_header(grouped, name) for name in grouped.names)],
        dtype=object,
    )
