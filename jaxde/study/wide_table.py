"""Build the table that papers print: a row a problem, and a column an algorithm."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from jaxde._checks import check_count, match_name
from jaxde.study import statistics
from jaxde.study.contenders import (
    Comparison,
    Entry,
    Runs,
    caveats,
    concatenate,
    expected_running_time,
    mean_of,
)
from jaxde.study.tables import BoldCell, NumericCell, format_cell
from jaxde.study.ties import THRESHOLD

_MOST_DIGITS = 14


def _mean_and_deviation(values: np.ndarray, digits: int) -> str:
    mean = mean_of(values)
    if len(values) < 2 or not np.isfinite(mean):
        return f"{mean:.{digits - 1}e}"
    deviation = np.std(np.sort(values), ddof=1)
    return f"{mean:.{digits - 1}e} ({deviation:.{digits - 1}e})"


def _mean(entry: Entry, on: str) -> float:
    """Return the number that is ranked: the mean error, or the expected running time."""
    if on == "error" or entry.reached.all() or not entry.reached.any():
        return mean_of(entry.values)
    return expected_running_time(entry.runs)


def _cell(entry: Entry, on: str, digits: int) -> str:
    if on == "error":
        return _mean_and_deviation(entry.values, digits)
    share = f"[{entry.reached.sum()}/{len(entry.reached)}]"
    if entry.reached.all():
        return f"{_mean_and_deviation(entry.values, digits)} {share}"
    if entry.reached.any():
        return f"{_mean(entry, on):.{digits - 1}e} {share}"
    return share


def _distinguishing_digits(means: np.ndarray, is_beaten: np.ndarray, digits: int) -> int:
    """Return the fewest digits, from `digits`, at which no beaten mean looks like a best one."""
    for more in range(digits, _MOST_DIGITS):
        printed = np.array([f"{mean:.{more - 1}e}" for mean in means])
        if not np.isin(printed[is_beaten], printed[~is_beaten]).any():
            return more
    return digits


def _label_names(grouped: Comparison) -> list[str]:
    names = list(grouped.blocks[0].labels)
    if "instance" in grouped.runs and "instance" not in grouped.axes:
        names.append("instance")
    return names or [""]  # the last rows need a column for their titles


def table(
    study: Runs,
    baseline: Hashable = None,
    by: str | None = None,
    *,
    on: str = "error",
    alpha: float = 0.05,
    holm: bool = False,
    threshold: float = THRESHOLD,
    target: float | None = None,
    digits: int = 3,
) -> pd.DataFrame:
    """Tabulate the results as papers do, with "mean (deviation) mark" in each cell.

    The marks are `compare`'s, against `baseline` or else the first algorithm. In LaTeX, Markdown
    and HTML, each mean that no other beats is bold. Numbers have so many significant `digits`, and
    more in a row whose means would otherwise look alike. Deviations are the sample's.

    With `on="nfev"` a cell says how many runs succeeded. If some failed, it gives the expected
    running time in place of mean and deviation. The other arguments are as in `compare`.

    Returns:
        A table of text, with a row for each problem and a column for each value of `by`. With
            several problems, two last rows count the marks and give `friedman`'s mean ranks.

    Examples:
        >>> import jaxde, pandas as pd
        >>> labels = {"problem": "f", "algorithm": list("AAAABBBB"), "seed": [0, 1, 2, 3] * 2}
        >>> jaxde.stats.table(pd.DataFrame(labels | {"error": [5, 6, 7, 8, 1, 2, 3, 4]}))
          problem                    A                      B
        0       f  6.50e+00 (1.29e+00)  2.50e+00 (1.29e+00) +
    """
    digits = check_count("digits", digits, 1, 17)
    on = match_name("on", on, ("error", "nfev"))
    grouped = Comparison.of(study, by, on, threshold, target)
    names = grouped.names
    is_contest = len(names) > 1
    if baseline is None:
        baseline = names[0]
    marks = []
    if is_contest or baseline not in names:
        marks = statistics.tests_against(grouped, baseline, alpha, holm)["mark"].tolist()

    label_names = _label_names(grouped)
    next_mark = iter(marks)
    counts = {name: dict.fromkeys("+=-", 0) for name in names if name != baseline}
    rows = []
    for block in grouped.blocks:
        means = concatenate([entry.mean for entry in block.entries.values()])
        is_beaten = means.beaten_by(means) > 0
        figures = np.array([_mean(entry, on) for entry in block.entries.values()])
        row_digits = _distinguishing_digits(figures, is_beaten, digits)
        cells = {}
        for (name, entry), loses in zip(block.entries.items(), is_beaten, strict=True):
            text = _cell(entry, on, row_digits)
            if name != baseline:
                mark = next(next_mark)
                counts[name][mark] += 1
                text += f" {mark}"
            is_best = is_contest and not loses and entry.mean.low[0] < np.inf
            cells[name] = BoldCell(text) if is_best else NumericCell(text)
        labels = block.labels | caveats(block.entries[baseline].runs, grouped.axes)
        titles = [labels.get(name, "") for name in label_names]
        rows.append([*titles, *(cells.get(name, "") for name in names)])

    gap = [""] * (len(label_names) - 1)
    if is_contest and len(grouped.blocks) > 1:
        tallies = [" / ".join(map(str, counts.get(name, {}).values())) for name in names]
        rows.append(["+ / = / -", *gap, *tallies])
        if all(len(block.entries) == len(names) for block in grouped.blocks):
            ranks = statistics.ranks_by_mean(grouped).mean(axis=0)
            rows.append(["mean rank", *gap, *(NumericCell(f"{rank:.2f}") for rank in ranks)])

    headers = [grouped.shown(name) for name in names]
    if grouped.by != "algorithm":
        headers = [f"{grouped.by} = {format_cell(header)}" for header in headers]
    return pd.DataFrame(rows, columns=[*label_names, *headers], dtype=object)
