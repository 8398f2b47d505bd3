"""Convert evaluations to a table for the user, and back."""

import itertools
import math
import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxde._types import Given
from jaxde._warnings import EvaluationWarning, warn
from jaxde.evaluation.cache import MOST_BYTES, Entry, Evaluation, EvaluationCache, points_of
from jaxde.spec import cells, variables
from jaxde.spec.constraints import ConstraintBounds
from jaxde.spec.layout import Layout
from jaxde.spec.problem import ProblemSpec
from jaxde.spec.values import real_numbers

if TYPE_CHECKING:
    import pandas as pd

_OWN_COLUMNS = ("value", "seconds", "error", "feasible")
_CONSTRAINT_COLUMN = re.compile(r"constraints\[(\d+)\]\[\d+\]")


def _variable_columns(layout: Layout, n: int) -> list[str]:
    names = layout.names() or [f"x{place}" for place in range(n)]
    if any(name in _OWN_COLUMNS or name.startswith(("constraints[", "[")) for name in names):
        return [f"x.{name}".replace("x.[", "x[") for name in names]
    return names


def _constraint_columns(sizes: list[int]) -> list[str]:
    return [f"constraints[{one}][{row}]" for one, size in enumerate(sizes) for row in range(size)]


class Listing(NamedTuple):
    """Holds what `Result.evaluations` is made from, if it is ever asked for."""

    cache: EvaluationCache
    first: int | None  # how many evaluations the run had had; None if it has ended
    layout: Layout
    n: int
    bias: float
    band: ConstraintBounds | None
    constraint_sizes: list[int]

    def _variables(self, entries: list[Entry]) -> dict[str, Given]:
        import pandas as pd

        discrete = self.layout.discrete
        columns: dict[str, Given] = {}
        points = points_of(entries, self.n)
        for place, name in enumerate(_variable_columns(self.layout, self.n)):
            variable = discrete.get(place)
            column = points[:, place] if variable is None else points[:, place].astype(int)
            if isinstance(variable, variables.Choice):
                column = pd.Series(variables.items_at(variable, column), dtype=object)
            columns[name] = column
        return columns

    def _constraints(self, calls: list[Evaluation]) -> dict[str, Given]:
        if self.band is None:
            return {}
        names = _constraint_columns(self.constraint_sizes)
        table = np.full((len(calls), len(names)), np.nan)
        for row, call in enumerate(calls):
            if call.constraints is not None:
                table[row] = call.constraints
        feasible = ~self.band.is_violated(table, np)
        return {"feasible": feasible, **dict(zip(names, table.T, strict=True))}

    def table(self) -> "pd.DataFrame":
        """Build the table, with a row for each call."""
        import pandas as pd  # slow to import

        entries = self.cache.listed(self.first)
        calls = [entry.call for entry in entries]
        columns = self._variables(entries) | {
            "value": np.array([call.value for call in calls], float) + self.bias,
            "seconds": np.array([call.seconds for call in calls], float),
            "error": pd.Series([call.error for call in calls], dtype=object),
        }
        table = pd.DataFrame(columns | self._constraints(calls))
        forgotten = self.cache.forgotten
        if forgotten:
            warn(
                f"the list of evaluations is kept within {MOST_BYTES // 10**6} MB, so it lacks the "
                f"first {forgotten:,}. A checkpoint keeps them all.",
                EvaluationWarning,
            )
            table.index += forgotten
        return table


class Known(NamedTuple):
    """Holds points from before a run, each with its evaluation or None."""

    points: np.ndarray
    calls: list[Evaluation | None]
    constraint_sizes: list[int]  # empty, unless the calls have the constraints' values


def _values(given: Given, count: int) -> np.ndarray:
    """Read the known values, with NaN where there is none."""
    listed = [math.nan if value is None else value for value in given]
    values = real_numbers(listed)
    if values is None or values.size != count:
        raise ValueError(f"known must have a number for each of its {count} points.")
    return values.astype(float).ravel()


def _with_gaps(column: "pd.Series") -> "pd.Series":
    """Make gaps of the cells whose text is blank."""
    if column.dtype.kind in "fiub":
        return column
    is_blank = [isinstance(cell, str) and not cell.strip() for cell in column]
    return column.astype(object).mask(column.isna() | np.array(is_blank, bool))


def _numbers(table: "pd.DataFrame", name: str) -> np.ndarray:
    """Read a column of numbers, with NaN where it is empty."""
    try:
        return _with_gaps(table[name]).astype(float).to_numpy()
    except (TypeError, ValueError) as error:
        raise ValueError(f"known[{name!r}] must hold numbers: {error}.") from None


def _table_points(table: "pd.DataFrame", problem: ProblemSpec) -> np.ndarray:
    names = _variable_columns(problem._layout, problem.dim)
    missing = [name for name in names if name not in table.columns]
    if missing:
        raise ValueError(f"known lacks the columns {missing}; it has {list(table.columns)}.")
    choices = problem._layout.choices
    points = np.empty((len(table), problem.dim))
    for place, name in enumerate(names):
        if place in choices:
            points[:, place] = cells.indices_in(f"known[{name!r}]", choices[place], table[name])
        else:
            points[:, place] = _numbers(table, name)
    return points


def _table_constraints(table: "pd.DataFrame", problem: ProblemSpec) -> list[int]:
    """Return the sizes of the constraints whose values a table holds, if it has some for each."""
    matches = [_CONSTRAINT_COLUMN.fullmatch(str(name)) for name in table.columns]
    owners = sorted(int(match[1]) for match in matches if match)
    sizes = [len(list(rows)) for _, rows in itertools.groupby(owners)]
    is_whole = set(_constraint_columns(sizes)) <= set(table.columns)
    return sizes if is_whole and len(sizes) == len(problem.constraints) else []


def _from_table(table: "pd.DataFrame", problem: ProblemSpec) -> Known:
    read = [*_variable_columns(problem._layout, problem.dim), "value"]
    filled = [_with_gaps(table[name]).notna() for name in read if name in table.columns]
    if filled:  # a spreadsheet leaves blank rows
        table = table[np.any(filled, axis=0)]
    points = _table_points(table, problem)
    if "value" not in table.columns:
        unread = [name for name in table.columns if not str(name).startswith("Unnamed")]
        if len(unread) > problem.dim:
            raise ValueError(
                "known has more columns than variables, but none named 'value': rename the one "
                "that holds the values, or drop the others."
            )
        return Known(points, [None] * len(points), [])

    values = _numbers(table, "value") - problem.bias
    notes = table.reindex(columns=["seconds", "error"]).apply(_with_gaps)
    was_called = notes.notna().any(axis=1).to_numpy() | ~np.isnan(values)
    has_failed = notes["error"].notna().to_numpy() & np.isnan(values)
    sizes = _table_constraints(table, problem)
    constraints = np.transpose([_numbers(table, name) for name in _constraint_columns(sizes)])

    calls: list[Evaluation | None] = []
    for row, value in enumerate(values.tolist()):
        if has_failed[row]:
            calls.append(Evaluation(value, error=str(notes["error"].iloc[row])))
        elif was_called[row]:
            calls.append(Evaluation(value, constraints[row] if sizes else None))
        else:
            calls.append(None)
    return Known(points, calls, sizes)


def _is_pair(known: Given, n: int) -> bool:
    """Return True if `known` is (points, values), and not two points."""
    if type(known) not in (tuple, list) or len(known) != 2:
        return False
    points, values = known
    if isinstance(values, Mapping) or not hasattr(values, "__len__"):
        return False
    if isinstance(points, Mapping) or hasattr(points, "columns"):
        return True
    if not hasattr(points, "__len__"):
        return False
    are_rows = all(hasattr(one, "__len__") and not isinstance(one, str) for one in points)
    return are_rows or (n == 1 and len(points) > 1)


def _usable(known: Known, problem: ProblemSpec) -> Known:
    points = known.points
    if not np.isfinite(points).all():
        raise ValueError("known has a point that holds NaN or infinity.")
    if problem.integrality is not None and (points[:, problem.integrality] % 1).any():
        raise ValueError("known has a fraction where a variable must be a whole number.")

    low, high = problem.bounds.T
    wanted = ((points >= low) & (points <= high)).all(axis=1)
    if not wanted.all():
        warn(
            f"{np.sum(~wanted)} of the {len(points)} known points lie outside the bounds, and are "
            "left out.",
            EvaluationWarning,
        )
    if problem.on_error == "raise":  # the function is no longer expected to fail there
        wanted &= np.array([call is None or call.error is None for call in known.calls], bool)
    calls = list(itertools.compress(known.calls, wanted))
    return known._replace(points=points[wanted], calls=calls)


def parse_known(known: Given, problem: ProblemSpec) -> Known:
    """Read `known=`: a table of evaluations, (points, values), or points alone."""
    if hasattr(known, "evaluations") and hasattr(known, "nfev"):
        raise ValueError("known takes a result's evaluations: pass result.evaluations.")
    if hasattr(known, "columns"):
        return _usable(_from_table(known, problem), problem)

    points, given = known if _is_pair(known, problem.dim) else (known, None)
    if hasattr(points, "columns") and problem._layout.structured:
        points = _table_points(points, problem)
    else:
        points = problem._layout.flatten_rows("known", points, problem.dim)
    values = np.full(len(points), np.nan) if given is None else _values(given, len(points))
    calls = [
        None if math.isnan(value) else Evaluation(value - problem.bias) for value in values.tolist()
    ]
    return _usable(Known(points, calls, []), problem)
