"""Turn a sweep's `grid` into its list of labelled settings."""

import ast
import contextlib
import itertools
import math
import numbers
import sys
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple, TypeAlias

import numpy as np

from jaxde import _limits
from jaxde._checks import match_name
from jaxde._types import Given
from jaxde.algorithms import Islands
from jaxde.files.description import DEFAULT, NOT_APPLICABLE, function_name
from jaxde.parts import Algorithm

Label: TypeAlias = str | float  # a table's cell


class Value(NamedTuple):
    """Holds a value of a field, as it was given, and its label."""

    label: Label
    given: Given


class Grid(NamedTuple):
    """Holds the axes, the number of settings, and the settings, which are made one at a time."""

    axes: list[str]
    size: int
    settings: Iterable[dict[str, Value]]  # a listed setting may leave out some axes


def setting_names(algorithm: Algorithm) -> list[str]:
    """List every name that `with_settings` takes."""
    settings = algorithm._settings()
    if isinstance(algorithm, Islands):
        settings |= algorithm.algorithm._settings()
    return [name for name in settings if name != "algorithm" and not name.startswith("_")]


def with_settings(algorithm: Algorithm, changes: Mapping[str, Given]) -> Algorithm:
    """Change some of an algorithm's settings. Islands passes on those that are not its own."""
    settings = algorithm._settings()
    own = {name: value for name, value in changes.items() if name in settings}
    passed_on = {name: value for name, value in changes.items() if name not in settings}
    if passed_on:
        own["algorithm"] = with_settings(settings["algorithm"], passed_on)
    return algorithm._replace(**own)


def label_of(value: Given) -> Label:
    """Return a value as a table's cell."""
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, str | numbers.Real):
        return value  # type: ignore[return-value]
    if isinstance(value, np.ndarray):
        return "given"
    if callable(value):
        return function_name(value)
    return str(value)


def owner_of(algorithm: Algorithm, name: str) -> Algorithm:
    """Return the algorithm that has this field: the given one, or the one inside it."""
    if name in algorithm.__dataclass_fields__:
        return algorithm
    return algorithm._settings()["algorithm"]


def label_in(algorithm: Algorithm, name: str) -> Label:
    """Return the label of a field that a listed setting leaves as the algorithm has it."""
    value = getattr(owner_of(algorithm, name), name)
    return DEFAULT if value is None else label_of(value)


@contextlib.contextmanager
def naming(setting: Mapping[str, object]) -> Iterator[None]:
    """Name the setting in any error that says why it is not valid."""
    try:
        yield
    except ValueError as error:
        if not setting:
            raise
        shown = ", ".join(f"{name}={value!r}" for name, value in setting.items())
        raise ValueError(f"the setting ({shown}) is not valid: {error}") from None


def is_several(given: Given) -> bool:
    """Return True for anything that can be listed, but not for an array of no dimensions."""
    return isinstance(given, Iterable) and getattr(given, "ndim", 1) > 0


class _Axis:
    """Checks and labels the values of one field."""

    def __init__(self, key: object, algorithms: list[Algorithm]) -> None:
        kinds = {(type(one), type(getattr(one, "algorithm", None))): one for one in algorithms}
        for algorithm in kinds.values():  # each must have it
            what = f"grid key for {type(algorithm).__name__}"
            self.name = match_name(what, key, setting_names(algorithm))
        owner = owner_of(algorithms[0], self.name)
        self._check = owner.__dataclass_fields__[self.name].metadata["check"]
        self._known: dict[int, Value] = {}  # by identity, so that a function keeps its number
        self._labels: set[Label] = set()

    def value(self, given: Given, place: int) -> Value:
        """Label a value. Functions and arrays that share a label are numbered by their places."""
        standard = self._check(self.name, given)
        label = label_of(standard)
        if not (callable(standard) or isinstance(standard, np.ndarray)):
            return Value(label, given)
        if label in self._labels:
            label = f"{label} #{place}"
        self._labels.add(label)
        return Value(label, given)

    def cell(self, given: Given, place: int) -> Value:
        """Label a listed setting's value. In a table, `20` or `(0.5, 1)` may have become text."""
        if id(given) not in self._known:
            try:
                self._known[id(given)] = self.value(given, place)
            except ValueError as error:
                try:
                    return self.value(ast.literal_eval(given), place)
                except (ValueError, TypeError, SyntaxError):
                    raise error from None
        return self._known[id(given)]


def _product(grid: Mapping[str, Given], algorithms: list[Algorithm]) -> Grid:
    axes: dict[str, _Axis] = {}
    listed = []
    for key, values in grid.items():
        axis = _Axis(key, algorithms)
        name = axis.name
        if name in axes:
            raise ValueError(f"grid names {name!r} twice: give it once.")
        if isinstance(values, str | Mapping) or not is_several(values):
            raise ValueError(f"grid[{name!r}] must be a list of values, such as [{values!r}].")
        axes[name] = axis
        listed.append(_limits.SETTINGS.listed(f"grid[{name!r}]", values))
        if not listed[-1]:
            raise ValueError(f"grid[{name!r}] is empty: give it a value, or leave it out.")

    def labelled(axis: _Axis, values: list[Given]) -> Iterable[Value]:
        found: dict[Label, Value] = {}
        for place, given in enumerate(values, start=1):
            value = axis.value(given, place)
            if found.setdefault(value.label, value) is not value:
                raise ValueError(
                    f"grid[{axis.name!r}] holds {value.label!r} twice: give each value once."
                )
        return found.values()

    def settings() -> Iterator[dict[str, Value]]:
        for values in itertools.product(*map(labelled, axes.values(), listed)):
            yield dict(zip(axes, values, strict=True))

    return Grid(list(axes), math.prod(map(len, listed)), settings())


def _is_empty(cell: object) -> bool:
    if isinstance(cell, str):
        return cell.strip() in ("", DEFAULT, NOT_APPLICABLE)  # as jaxde's own tables have them
    return isinstance(cell, float | np.floating) and math.isnan(cell)


def _rows_of(table: Given, algorithm: Algorithm) -> list[dict[str, Given]]:
    """Return a DataFrame's rows, with NaN in its empty cells and any fields of its index."""
    _limits.SETTINGS.check("grid", len(table))
    known = {name.lower() for name in setting_names(algorithm)}
    levels = [
        name for name in table.index.names if str(name).lower() in known and name not in table
    ]
    table = table.reset_index(levels) if levels else table
    if table.columns.has_duplicates:
        twice = table.columns[table.columns.duplicated()][0]
        raise ValueError(f"grid names {twice!r} twice: give it once.")
    return table.astype(object).where(table.notna(), math.nan).to_dict("records")


def _listed(rows: list[Given], algorithms: list[Algorithm]) -> Grid:
    if not rows:
        raise ValueError("grid is empty: give it a setting, or leave it out.")
    axes: dict[str, _Axis] = {}
    by_key: dict[object, _Axis] = {}
    settings = []
    for place, row in enumerate(rows, start=1):
        if not isinstance(row, Mapping):
            raise ValueError(
                f"each setting in grid must be a dict such as {{'F': 0.5}}, not {row!r}."
            )
        given = {key: cell for key, cell in row.items() if not _is_empty(cell)}
        setting = {}
        with naming(given):
            for key, cell in given.items():
                if key not in by_key:
                    axis = _Axis(key, algorithms)
                    by_key[key] = axes.setdefault(axis.name, axis)
                if by_key[key].name in setting:
                    raise ValueError(f"it names {by_key[key].name!r} twice.")
                setting[by_key[key].name] = by_key[key].cell(cell, place)
        settings.append(setting)
    return Grid(list(axes), len(settings), settings)


def read_grid(grid: Given, algorithms: list[Algorithm]) -> Grid:
    """Check a dict of axes, whose product is meant, or a list or DataFrame of settings."""
    if grid is None or isinstance(grid, Mapping):
        return _product(grid or {}, algorithms)
    pandas = sys.modules.get("pandas")  # which is slow to import
    if pandas is not None and isinstance(grid, pandas.DataFrame):
        grid = _rows_of(grid, algorithms[0])
    if isinstance(grid, str) or not is_several(grid):
        raise ValueError(
            "grid must be a dict such as {'CR': [0.1, 0.9]}, or a list or DataFrame of settings; "
            f"not {grid!r}."
        )
    return _listed(_limits.SETTINGS.listed("grid", grid), algorithms)
