"""Say what a study's names mean: a run has a problem with traits, and a setting with fields."""

import dataclasses
import functools
import re
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import NamedTuple, Self, TypeAlias, cast

import numpy as np
import pandas as pd

from jaxde._checks import check_flag, match_name
from jaxde._types import Json
from jaxde.files.description import NOT_APPLICABLE
from jaxde.study import fields
from jaxde.study.fields import LEADING_AXES
from jaxde.study.tables import format_cell

Names: TypeAlias = str | Iterable[str] | None

_HIGHER_IS_BETTER = {
    **dict.fromkeys(["aocc", "success", "successes", "feasible", "feasible_share"], True),
    **dict.fromkeys(["error", "fun", "nfev", "nit", "ert", "maxcv"], False),
    **dict.fromkeys(["failed", "premature", "slow"], False),
}
# The columns of another program's table that describe a problem, whatever their letter case.
_PROBLEM_COLUMNS = """
    problem function func fn fid suite dim dims dimension dimensions d n instance iid shift rotate
""".split()
_MOST_NAMED = 5  # problems in a sentence


def higher_is_better(column: str, given: bool | None = None) -> bool | None:
    """Return whether more is better in a column of the runs or the summary; None if unknown."""
    if given is not None:
        return check_flag("higher_is_better", given)
    return _HIGHER_IS_BETTER.get(re.sub(r"_(mean|median|best|worst)$", "", column))


def is_infeasible(runs: pd.DataFrame) -> np.ndarray:
    """Return which runs ended without a point that meets the constraints."""
    if "feasible" not in runs:
        return np.zeros(len(runs), bool)
    return ~runs["feasible"].fillna(True).to_numpy(bool)


def has_no_result(runs: pd.DataFrame) -> np.ndarray:
    """Return which runs are infeasible, or failed to find a finite value."""
    return is_infeasible(runs) | ~(runs["error"].to_numpy(float) < np.inf)


def group_numbers(table: pd.DataFrame) -> np.ndarray:
    """Number a table's distinct rows in their order of appearance, and return each row's number."""
    if table.columns.empty:
        return np.zeros(len(table), int)
    return table.groupby(list(table.columns), sort=False, dropna=False).ngroup().to_numpy()


def _count(table: pd.DataFrame) -> int:
    return int(group_numbers(table).max(initial=-1)) + 1


def _table_of(rows: Sequence[Mapping[str, Hashable]]) -> pd.DataFrame:
    """Return a table with a last row for what `info` lacks, in which whole numbers stay whole."""
    names = dict.fromkeys(name for row in rows for name in row)
    columns = {name: [row.get(name, NOT_APPLICABLE) for row in [*rows, {}]] for name in names}
    return pd.DataFrame({name: fields.unified(one) for name, one in columns.items()}, dtype=object)


class Shared(NamedTuple):
    """Holds which runs are on problems that all contenders have."""

    kept: np.ndarray  # a flag for each run
    note: str  # says which problems are left out; empty if none is


@dataclasses.dataclass(frozen=True, eq=False)
class _Lookup:
    """Holds a table of traits or fields, made when needed, and the row that each run has in it."""

    make: Callable[[], pd.DataFrame]
    places: pd.Series

    @functools.cached_property
    def table(self) -> pd.DataFrame:
        return self.make()

    def column(self, name: str, index: pd.Index) -> pd.Series:
        values = self.table[name].to_numpy()[self.places.loc[index].to_numpy()]
        return pd.Series(values, index, name=name).infer_objects()


@dataclasses.dataclass(frozen=True, eq=False)
class Model:
    """Resolves the names of axes, traits and fields, for a study or another program's table.

    Attributes:
        runs: A row for each run.
        problem_axes: The columns that together name a run's problem. Only these make blocks.
        setting_axes: The columns that together name its setting.
    """

    runs: pd.DataFrame
    problem_axes: list[str]
    setting_axes: list[str]
    _traits: _Lookup
    _fields: _Lookup
    _info: Json | None = None

    @classmethod
    def of_study(
        cls, runs: pd.DataFrame, info: Json, entries: pd.Series, problems: pd.Series
    ) -> Self:
        """Model a study, given each run's places in `info["settings"]` and `info["problems"]`."""

        def of_settings() -> pd.DataFrame:
            return _table_of(fields.used_cells(info["settings"], fields.all_defaults(info)))

        def of_problems() -> pd.DataFrame:
            return _table_of([fields.traits_of(one) for one in info["problems"]])

        return cls(
            runs,
            [axis for axis in info["axes"] if axis == "problem"],
            [axis for axis in info["axes"] if axis != "problem"],
            _Lookup(of_problems, problems),
            _Lookup(of_settings, entries),
            info,
        )

    @classmethod
    def of_table(cls, runs: pd.DataFrame, axes: Sequence[str], others: Sequence[str] = ()) -> Self:
        """Model a table of runs. Of the `others`, those that the axes fix are traits or fields.

        An axis is the problem's if its name says so, or if such axes fix it. Where no name says so,
        all axes are the problem's but `algorithm` and the fields of jaxde's algorithms.
        """

        def is_fixed(name: str, by: list[str]) -> bool:
            return _count(runs[list(dict.fromkeys([*by, name]))]) == _count(runs[by])

        known = fields.known_fields() | {"algorithm"}
        named = [axis for axis in axes if str(axis).lower() in _PROBLEM_COLUMNS]
        if named:
            problem_axes = [axis for axis in axes if axis != "algorithm" and is_fixed(axis, named)]
        else:
            problem_axes = [axis for axis in axes if axis not in known]
        setting_axes = [axis for axis in axes if axis not in problem_axes]
        traits = [name for name in others if is_fixed(name, problem_axes)]
        own = [name for name in others if name not in traits and is_fixed(name, list(axes))]
        places = pd.Series(range(len(runs)), runs.index)
        lookups = _Lookup(lambda: runs[traits], places), _Lookup(lambda: runs[own], places)
        return cls(runs, problem_axes, setting_axes, *lookups)

    def of_rows(self, rows: np.ndarray) -> Self:
        """Return the model of the runs that have a true flag in `rows`."""
        return dataclasses.replace(self, runs=self.runs[rows])

    @property
    def problem_names(self) -> list[str]:
        """Return the problem's axes and traits."""
        traits = [name for name in self._traits.table if name not in self.setting_axes]
        return list(dict.fromkeys([*self.problem_axes, *traits]))

    @property
    def setting_names(self) -> list[str]:
        """Return the setting's axes and fields. A trait hides a field of the same name."""
        own = [name for name in self._fields.table if name not in self._traits.table]
        return list(dict.fromkeys([*self.setting_axes, *own]))

    def resolve(self, names: Names, what: str = "axis") -> list[str]:
        """Return the standard spelling of one name or several, or raise with the choices."""
        if names is None:
            return []
        is_several = isinstance(names, Iterable) and not isinstance(names, str)
        found = list(names) if is_several else [cast(str, names)]
        if not all(name in (*self.problem_axes, *self.setting_axes) for name in found):
            known = [*self.problem_names, *self.setting_names]
            found = [name if name in known else match_name(what, name, known) for name in found]
        if len(set(found)) < len(found):
            raise ValueError(f"{found} names one {what} twice: give each once.")
        return found

    def _column(self, name: str) -> pd.Series:
        if name in (*self.problem_axes, *self.setting_axes):
            return self.runs[name]
        lookup = self._traits if name in self._traits.table else self._fields
        return lookup.column(name, self.runs.index)

    def columns(self, names: Names) -> pd.DataFrame:
        """Return each run's values of these axes, traits or fields, with the index of `runs`."""
        found = {name: self._column(name) for name in self.resolve(names)}
        return pd.DataFrame(found, self.runs.index)

    @functools.cached_property
    def problem_ids(self) -> np.ndarray:
        """Return the number of each run's problem, in order of appearance."""
        return group_numbers(self.runs[self.problem_axes])

    @functools.cached_property
    def setting_ids(self) -> np.ndarray:
        """Return the number of each run's setting, in order of appearance."""
        return group_numbers(self.runs[self.setting_axes])

    def labels(self, names: Names = None) -> pd.Series:
        """Return a short text for each run's values of these names. Default: for its setting."""
        table = self.columns(self.setting_axes if names is None else names)
        numbers = group_numbers(table)
        rows = table.iloc[np.unique(numbers, return_index=True)[1]].to_dict("records") or [{}]
        texts = [_label(row) for row in rows]
        if len(set(texts)) < len(texts):  # rounding has made two alike
            texts = [_label(row, exact=True) for row in rows]
        return pd.Series(np.array(texts, object)[numbers], self.runs.index, name="setting")

    def varied(self) -> list[str]:
        """List what the settings differ in: the grid's axes, and the fields behind `algorithm`."""
        axes = [axis for axis in self.setting_axes if self.runs[axis].nunique(dropna=False) > 1]
        if "algorithm" not in axes or self._info is None:
            return axes
        defaults = fields.all_defaults(self._info)
        places = self._fields.places.loc[self.runs.index].unique()
        entries = [self._info["settings"][place] for place in places if place >= 0]
        given = {name for one in entries for name in fields.given_fields(one, defaults, True)}
        names = [name for name in self.setting_names if name in given and name not in axes]
        names = [name for name in names if self._column(name).nunique() > 1]
        names = [axis for axis in axes if axis != "algorithm"] + names
        if self._column("class").nunique() > 1 or self._splits("algorithm", names):
            return axes  # the fields are not common to all, or do not tell them apart
        return names

    def _splits(self, name: str, names: list[str]) -> bool:
        """Return True if runs that agree in the names can differ in `name`."""
        return _count(self.columns([*names, name])) > _count(self.columns(names))

    def unchosen(self, names: Names) -> list[str]:
        """List the setting's axes or fields that still vary among runs that agree in these names.

        Runs that agree in the names and in these have one setting.
        """
        chosen = [name for name in self.resolve(names) if name in self.setting_names]
        has_field = any(name not in self.setting_axes for name in chosen)
        candidates = self.varied() if has_field else self.setting_axes
        return [name for name in candidates if name not in chosen and self._splits(name, chosen)]

    def matching(self, name: str, *values: object) -> np.ndarray:
        """Return which runs have one of these values of an axis, a trait or a field.

        An algorithm is also known by its class and any fields that only it has, as `DE(F=0.5)`,
        a suite's function by its number, and a number to within rounding.
        """
        (name,) = self.resolve(name)
        column = self._column(name)
        wanted = [str(one) if one is None or isinstance(one, tuple) else one for one in values]
        found = column.isin(wanted).to_numpy()
        present = column.unique().tolist()
        missing = set(wanted).difference(present)
        if missing:
            near = {fields.rounded(one) for one in missing}
            equals = [one for one in present if fields.rounded(one) in near]
            found = found | column.isin(equals).to_numpy()
        for value in missing:
            if name == "function":
                found = found | column.astype(str).str.endswith(f"-f{value}").to_numpy(bool)
            if name == "algorithm" and self._info is not None:
                described = self._described_by(str(value))
                if column[described].nunique() > 1:
                    some = ", ".join(map(repr, column[described].unique()[:_MOST_NAMED]))
                    raise ValueError(f"{value!r} fits several algorithms, as {some}: name one.")
                found = found | described
        return found

    def _described_by(self, label: str) -> np.ndarray:
        kind, _, inside = label.removesuffix(")").partition("(")
        found = self._column("class").to_numpy() == kind
        for pair in re.split(r", (?=[\w.]+=)", inside) if inside else []:
            name, _, text = pair.partition("=")
            if name not in self._fields.table:
                return np.zeros(len(found), bool)
            column = self._fields.column(name, self.runs.index)
            found &= column.astype(str).isin([text, f"{text}.0"]).to_numpy() | (
                text == "None" and self._left_out(name)
            )
        return found

    def _left_out(self, name: str) -> np.ndarray:
        assert self._info is not None
        flags = [one["given"].get(name, "") is None for one in self._info["settings"]]
        return np.array([*flags, False])[self._fields.places.loc[self.runs.index].to_numpy()]

    def shared_problems(self, contenders: Names = None) -> Shared:
        """Find the problems on which every contender ran. By default, each setting is one."""
        own = self.setting_ids if contenders is None else group_numbers(self.columns(contenders))
        met = pd.Series(own).groupby(self.problem_ids).nunique()
        is_shared = (met == len(np.unique(own))).to_numpy()
        kept = is_shared[self.problem_ids]
        if kept.all():
            return Shared(kept, "")
        left_out = self.labels(self.problem_axes)[~kept].unique().tolist()
        named = "; ".join(left_out[:_MOST_NAMED])
        if len(left_out) > _MOST_NAMED:
            named += f"; and {len(left_out) - _MOST_NAMED} more"
        return Shared(
            kept,
            f"Only the {is_shared.sum()} of {len(is_shared)} problems that all contenders share "
            f"are used. Left out: {named}.",
        )


def _label(values: Mapping[str, Hashable], exact: bool = False) -> str:
    parts = []
    for name, value in values.items():
        text = str(value) if exact else format_cell(value)
        if value != NOT_APPLICABLE:
            parts.append(text if name in LEADING_AXES else f"{name} = {text}")
    return ", ".join(parts)
