"""Read one column of a study's summary for a plot, with the runs that failed behind each value."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxde._checks import match_name
from jaxde.study import scales
from jaxde.study.model import Model, group_numbers, has_no_result
from jaxde.study.panels import word_for_good
from jaxde.study.results import Study
from jaxde.study.ties import THRESHOLD

COUNTS = ("runs", "successes", "premature", "slow", "failed")
_TIMES = ("nfev_mean", "nfev_std", "ert")


class Cells(NamedTuple):
    """Holds a value for each setting on each problem.

    Attributes:
        model: The model of each cell's first run, whose index the table has too.
        table: The summary, with the `value` and the number of `good` runs behind it.
        column: The name of the value in the summary.
        good: The word for the good runs. Evaluations count only if they reached the target, and
            anything else if the run has a feasible, finite result.
    """

    model: Model
    table: pd.DataFrame
    column: str
    good: str


def checked(study: Study) -> Study:
    """Return the study, or refuse what is none."""
    if not isinstance(study, Study):
        raise ValueError(f"this plot takes a Study, as sweep returns; not {type(study).__name__}.")
    return study


def cells_of(study: Study, column: str) -> Cells:
    """Read a column of the summary. The name of a column of the runs stands for its mean."""
    runs = checked(study).runs
    groups = group_numbers(runs[study.axes])
    is_first = ~pd.Series(groups).duplicated().to_numpy()
    summary = study.summary().set_axis(runs.index[is_first])
    if column not in summary and f"{column}_mean" in summary:
        column += "_mean"
    column = match_name("summary column", column, summary.columns)
    if summary[column].dtype.kind not in "iufb":
        raise ValueError(f"{column} does not hold numbers: choose a result, such as error_mean.")

    is_good = ~has_no_result(runs)
    word = word_for_good(runs)
    if column in _TIMES and study.info["target"] is not None:
        is_good &= runs["success"].to_numpy(bool)
        word = "solved"
    good = np.bincount(groups, is_good).astype(int)
    table = summary.assign(value=summary[column].astype(float), good=good)
    return Cells(study._model.of_rows(is_first), table, column, word)


def pooled(study: Study, cells: Cells, rows: pd.Index, groups: np.ndarray) -> pd.DataFrame:
    """Pool each group's cells over their problems.

    Counts add up. Errors and evaluations get the geometric mean, or the problem with the largest
    would decide alone. Anything else gets the mean.

    Returns:
        A row for each group: its `value`, `good`, `runs` and `problems`, and its `first` row.
    """
    table = cells.table.loc[rows].assign(first=rows)
    parts = table.groupby(groups)
    found = parts.agg(
        good=("good", "sum"),
        runs=("runs", "sum"),
        problems=("runs", "size"),
        first=("first", "first"),
    )
    values = table["value"]
    if cells.column in COUNTS:
        return found.assign(value=parts["value"].sum())
    if found["problems"].max() == 1 or not _is_geometric(cells.column):
        return found.assign(value=_means(values, groups))

    least = max(study.info["target"] or 0, THRESHOLD)
    values = values + _shifts(study, cells)[rows]
    if values.min() < -least:
        raise ValueError(
            "errors below 0 cannot be pooled over problems: give each problem its f_opt, or a "
            "panel with col='problem'."
        )
    return found.assign(value=np.exp(_means(np.log(values.clip(lower=least)), groups)))


def _shifts(study: Study, cells: Cells) -> pd.Series:
    """Return what lifts each cell's noisy problem, until its lowest error is as far above 0."""
    lowest = cells.table["error_best"].groupby(cells.model.problem_ids).transform("min")
    is_noisy = pd.Series(study._noisy, study.runs.index)[lowest.index]
    return (-2 * lowest).where(is_noisy & (lowest < 0) & (cells.column in scales.ERRORS), 0.0)


def _is_geometric(column: str) -> bool:
    return column in (*scales.ERRORS, *_TIMES)


def _means(values: pd.Series, groups: np.ndarray) -> np.ndarray:
    """Return each group's mean, which is not finite if one of its values is not."""
    return np.bincount(groups, values) / np.bincount(groups)


def pooled_title(study: Study, cells: Cells, problems: pd.Series, is_cut: bool) -> str:
    """Return the words for a value, and for how it was pooled over these numbers of problems."""
    title = scales.title_of(cells.column, study)
    if problems.max() == 1 and not is_cut:
        return title
    how = "geometric mean" if _is_geometric(cells.column) else "mean"
    if cells.column in COUNTS:
        how = "in all"
    how += f" over {problems_phrase(problems.min(), problems.max(), is_cut)}"
    if problems.max() > 1 and _shifts(study, cells).any():
        how += ",\nnoisy ones shifted above 0"
    return f"{title}\n({how})"


def problems_phrase(least: int, most: int, is_cut: bool) -> str:
    """Say how many problems are pooled, and whether they are only those that all settings share."""
    number = f"{least} to {most}" if least < most else str(most)
    return f"{number}{' shared' * int(is_cut)} problem{'s' * int(most > 1)}"
