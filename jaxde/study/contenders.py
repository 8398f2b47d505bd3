"""Group the runs of a study or a table by problem and contender, for the statistics."""

import dataclasses
import functools
import itertools
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxde._warnings import AccuracyWarning, warn
from jaxde.study import roles
from jaxde.study.fields import NOT_APPLICABLE
from jaxde.study.measures import Entry, Measure, Runs
from jaxde.study.model import Model, Names, group_numbers
from jaxde.study.roles import Baseline, as_words, filled

Labels = dict[str, Hashable]

_MOST_NAMED = 5  # in one sentence


def axes_of(model: Model) -> list[str]:
    """Return the columns that name a run's problem and its setting, in the table's order."""
    return [name for name in model.runs if name in (*model.problem_axes, *model.setting_axes)]


def caveats(part: pd.DataFrame, axes: Iterable[str]) -> Labels:
    """Return the `instance` and `unbounded` cells, which every table must show for these runs."""
    found: Labels = {}
    if "instance" in part and "instance" not in axes:
        found["instance"] = part["instance"].iloc[0]
    if "unbounded" in part:
        found["unbounded"] = bool(part["unbounded"].any())
    return found


def listed(names: Names) -> list[str]:
    """Return no name, one or several as a list."""
    if names is None:
        return []
    return list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]


def places_of(numbers: np.ndarray) -> list[np.ndarray]:
    """Return, for each number from 0, the places at which it stands."""
    return np.split(np.argsort(numbers, kind="stable"), np.cumsum(np.bincount(numbers))[:-1])


def split_rows(table: pd.DataFrame) -> list[tuple[Labels, np.ndarray]]:
    """Return each distinct row as labels, with the places at which it stands."""
    table = filled(table)
    groups = places_of(group_numbers(table))
    labels = table.iloc[[rows[0] for rows in groups]].astype(object).to_dict("records") or [{}]
    return list(zip(labels, groups, strict=True))


def warn_of_left_out(reason: str, left_out: Sequence[Mapping[str, Hashable]]) -> None:
    """Say what a table leaves out and why, if anything."""
    named = list(dict.fromkeys(map(as_words, left_out)))
    if len(named) > _MOST_NAMED:
        named[_MOST_NAMED:] = [f"and {len(named) - _MOST_NAMED} more"]
    if named:
        warn(f"{reason}. Left out: {'; '.join(named)}.", AccuracyWarning)


class _Part(NamedTuple):
    """Holds the runs that meet under one value of the settings that are shown apart."""

    labels: Labels
    rows: np.ndarray


def _merged(a: _Part, b: _Part, contenders: np.ndarray) -> _Part | None:
    """Join two parts if each only lacks what the other differs in, and they share no contender."""
    known = {name: value for name, value in b.labels.items() if value != NOT_APPLICABLE}
    if any(a.labels[name] not in (value, NOT_APPLICABLE) for name, value in known.items()):
        return None
    if not set(contenders[a.rows]).isdisjoint(contenders[b.rows]):
        return None
    return _Part(a.labels | known, np.sort(np.concatenate([a.rows, b.rows])))


def _parts(apart: pd.DataFrame, contenders: np.ndarray) -> list[_Part]:
    """Split the runs by these columns. A contender that lacks one meets all of its values."""
    by_pattern: dict[tuple[bool, ...], list[_Part]] = {}
    for labels, rows in split_rows(apart):
        pattern = tuple(value == NOT_APPLICABLE for value in labels.values())
        by_pattern.setdefault(pattern, []).append(_Part(labels, rows))

    parts: list[_Part] = []
    for pattern in sorted(by_pattern):
        both = parts + by_pattern[pattern]
        pairs = itertools.product(range(len(parts)), range(len(parts), len(both)))
        tried = ((pair, _merged(both[pair[0]], both[pair[1]], contenders)) for pair in pairs)
        merged = {pair: part for pair, part in tried if part is not None}
        used = {place for pair in merged for place in pair}
        parts = [*merged.values(), *(one for place, one in enumerate(both) if place not in used)]
    return parts


class Block(NamedTuple):
    """Holds the contenders' entries for one problem, at one value of the settings shown apart."""

    labels: Labels
    entries: dict[Hashable, Entry]


def _blocks(
    measure: Measure, contenders: pd.DataFrame, problems: pd.DataFrame, apart: pd.DataFrame
) -> list[Block]:
    """Return the blocks, in the order of the runs."""
    model = measure.model
    names = []
    precisions = []
    for labels, rows in split_rows(contenders):
        values = tuple(labels.values())
        names.append(values if len(values) > 1 else values[0])
        precisions.append(measure.precision(rows))
    infos = [measure.problem_info(rows) for rows in places_of(model.problem_ids)]
    problem_labels = [labels for labels, _ in split_rows(problems)]
    contender_of = group_numbers(contenders)
    problem_of = group_numbers(problems)
    order = list(dict.fromkeys([*axes_of(model), *problems, *apart]))

    blocks: dict[tuple[int, int], Block] = {}
    for place, part in enumerate(_parts(apart, contender_of)):
        cells = problem_of[part.rows] * len(names) + contender_of[part.rows]
        for places in places_of(pd.factorize(cells)[0]):
            rows = part.rows[places]
            key = (place, problem_of[rows[0]])
            if key not in blocks:
                labels = problem_labels[key[1]] | part.labels
                blocks[key] = Block({name: labels[name] for name in order if name in labels}, {})
            own = contender_of[rows[0]]
            info = infos[model.problem_ids[rows[0]]]
            blocks[key].entries[names[own]] = measure.entry(rows, precisions[own], info)
    return sorted(blocks.values(), key=lambda block: next(iter(block.entries.values())).rows[0])


@dataclasses.dataclass(frozen=True)
class Comparison:
    """Holds the entries of all contenders, the values of `by`, on all problems.

    Attributes:
        apart: The other axes of the settings. Their values are never pooled.
        lacks: For each run, which of those it has no value on.
        baseline: The contender that was named as such, or None.
        labels: For one of `parts`, what its blocks have in common.
    """

    measure: Measure
    by: list[str]
    apart: list[str]
    blocks: list[Block]
    lacks: np.ndarray
    baseline: Hashable = None
    labels: Labels = dataclasses.field(default_factory=dict)

    @classmethod
    def of(
        cls,
        study: Runs,
        by: Names,
        on: str,
        threshold: float,
        target: float | None,
        higher_is_better: bool | None = None,
    ) -> "Comparison":
        """Check the arguments that all tests share, and group the runs into entries."""
        by = listed(by)
        return cls.over(Measure.of(study, by, on, threshold, target, higher_is_better), by)

    @classmethod
    def over(cls, measure: Measure, by: Names, *baseline: Baseline) -> "Comparison":
        """Group a measure's runs, for a test against the baseline if one is given."""
        model = measure.model
        by = model.resolve(by)
        if not by and baseline and isinstance(baseline[0], Mapping):
            by = model.resolve(list(baseline[0]))
        by = by or roles.default_names(model)
        rows = np.zeros(len(model.runs), bool)
        if baseline:
            by, rows = roles.baseline_rows(model, by, *baseline)

        by, others = roles.setting_names(model, by)
        apart = filled(model.columns(others))
        if rows.any():
            apart = roles.with_free_baseline(apart, rows)
        problems = filled(model.columns(roles.block_names(model, by)))
        blocks = _blocks(measure, filled(model.columns(by)), problems, apart)
        lacks = apart.isin([NOT_APPLICABLE]).to_numpy()
        own = (name for one in blocks for name, entry in one.entries.items() if rows[entry.rows[0]])
        return cls(measure, by, list(apart), blocks, lacks, next(own, None))

    @property
    def runs(self) -> pd.DataFrame:
        """Return all runs of the study."""
        return self.measure.model.runs

    @functools.cached_property
    def names(self) -> list[Hashable]:
        """Return the contenders in their order of appearance: values, or tuples of several."""
        return list(dict.fromkeys(name for block in self.blocks for name in block.entries))

    def labels_of(self, name: Hashable) -> Labels:
        """Return a contender's value of each name in `by`."""
        values = name if isinstance(name, tuple) and len(self.by) > 1 else (name,)
        return dict(zip(self.by, values, strict=True))

    def problem_of(self, block: Block) -> Labels:
        """Return the labels of a block that name its problem."""
        return {name: value for name, value in block.labels.items() if name not in self.apart}

    def labels_for(self, block: Block, *entries: Entry) -> Labels:
        """Return a block's labels, without a value on the axes that all these entries lack."""
        lacks = self.lacks[[entry.rows[0] for entry in entries]].T
        lacked = [name for name, flags in zip(self.apart, lacks, strict=True) if flags.all()]
        return block.labels | dict.fromkeys(lacked, NOT_APPLICABLE)

    def caveats_of(self, block: Block, *entries: Entry) -> Labels:
        """Return the cells that a row about these entries must show."""
        if "instance" not in self.runs and "unbounded" not in self.runs:
            return {}
        rows = np.concatenate([entry.rows for entry in entries])
        return caveats(self.runs.iloc[rows], [*block.labels, *self.by])

    def split(self, per: Sequence[str] = ()) -> list["Comparison"]:
        """Split by the settings shown apart, and by these traits."""
        firsts = [next(iter(block.entries.values())).rows[0] for block in self.blocks]
        traits = self.measure.model.columns(per).iloc[firsts].to_dict("records")
        groups: dict[tuple[tuple[str, Hashable], ...], list[Block]] = {}
        for block, own in zip(self.blocks, traits or [{}] * len(firsts), strict=True):
            labels = own | {name: block.labels[name] for name in self.apart}
            groups.setdefault(tuple(labels.items()), []).append(block)
        return [
            dataclasses.replace(self, blocks=blocks, labels=dict(labels))
            for labels, blocks in groups.items()
        ]

    def on_shared_problems(self, parts: list["Comparison"]) -> list["Comparison"]:
        """Cut each part to the problems that all its contenders share, and say what that drops."""
        cut = []
        left_out = []
        for part in parts:
            shared = [one for one in part.blocks if len(one.entries) == len(part.names)]
            left_out += [one.labels for one in part.blocks if len(one.entries) < len(part.names)]
            if shared:
                cut.append(dataclasses.replace(part, blocks=shared))
        if cut:
            warn_of_left_out("only the problems that all contenders share are pooled", left_out)
        return cut

    def parts(self) -> list["Comparison"]:
        """Return a comparison for each value of the settings shown apart, on shared problems."""
        self.check_rivals()
        parts = self.split()
        contests = [part for part in parts if part.has_contest]
        shared = self.on_shared_problems(contests)
        if not shared:
            raise ValueError(f"no problem has runs of every value of {', '.join(self.by)}.")
        alone = [part.labels for part in parts if not part.has_contest]
        warn_of_left_out("some settings have nothing to be compared with", alone)
        return shared

    @property
    def has_contest(self) -> bool:
        """Return True if there are several contenders, and the baseline is among them."""
        return len(self.names) > 1 and self.baseline in (None, *self.names)

    def check_rivals(self) -> None:
        """Raise unless two contenders meet somewhere, and one is the baseline if there is one."""
        by = ", ".join(self.by)
        if len(self.names) < 2:
            raise ValueError(
                f"a comparison needs two or more values of {by}, so with {self.names} there is "
                "nothing to compare."
            )
        met = [block.entries for block in self.blocks if len(block.entries) > 1]
        if not any(self.baseline in (None, *entries) for entries in met):
            others = list(self.blocks[0].labels)
            advice = f" Compare whole settings, with by={self.by + self.apart}." * bool(self.apart)
            raise ValueError(
                f"the values of {by} never meet: their runs always differ in {others} too.{advice}"
            )

    def rows_of(self, name: Hashable) -> np.ndarray:
        """Return the places of a contender's runs in all blocks."""
        own = [block.entries[name].rows for block in self.blocks if name in block.entries]
        return np.concatenate(own)

    def is_unbounded(self, name: Hashable) -> bool:
        """Return True if any of a contender's runs was free to leave the bounds."""
        if "unbounded" not in self.runs:
            return False
        return bool(self.runs["unbounded"].iloc[self.rows_of(name)].any())

    def row_of(self, name: Hashable, figures: Mapping[str, object]) -> dict[str, object]:
        """Return a contender's row for a table that pools this part's problems."""
        row = {**self.labels, **self.labels_of(name), **figures}
        if "unbounded" in self.runs:
            row["unbounded"] = self.is_unbounded(name)
        return row

    @functools.cached_property
    def _print_alike(self) -> bool:
        return len({as_words(self.labels_of(name)) for name in self.names}) < len(self.names)

    def shown(self, name: Hashable) -> Hashable:
        """Return a contender's name for a legend or a header, marked if it is unbounded."""
        labels = self.labels_of(name)
        if self._print_alike:
            labels = {axis: str(value) for axis, value in labels.items()}
        text = as_words(labels) if len(self.by) > 1 else labels[self.by[0]]
        return f"{text} (unbounded)" if self.is_unbounded(name) else text
