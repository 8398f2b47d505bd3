"""Label a study's problems and settings by what they are, however its runs were split or joined.

A label that the user gave, or that an older file holds, is `named`, and stays. Any other is a
class's or a function's name while that has one meaning, and otherwise adds the fields or traits.
"""

import collections
import copy
import dataclasses
import re
from collections.abc import Hashable, Sequence

from jaxde._types import Json
from jaxde._warnings import AccuracyWarning, warn
from jaxde.files.description import DEFAULT, NOT_APPLICABLE, Defaults
from jaxde.problems.problem import own_traits
from jaxde.study import fields

_JAC = "(jac=True)"


def is_shared_label(problem: Json) -> bool:
    """Return True if a problem's label is of the kind that a list or `suite` gives."""
    stems = (problem["name"], str(fields.traits_of(problem)["function"]))
    pattern = rf"({'|'.join(map(re.escape, stems))})(\(\w+=.*\)|( i=\d+)?( n=\d+)?)"
    return not problem["named"] or bool(re.fullmatch(pattern, str(problem["label"])))


def _full_label(problem: Json) -> str:
    traits = {"n": problem["dim"], **own_traits(problem["traits"])}
    shown = (f"{name}={fields.rounded(value)}" for name, value in traits.items())
    return f"{problem['name']}({', '.join(shown)})"


def problem_labels(problems: Sequence[Json]) -> list[Hashable]:
    """Label different problems."""
    shared = [one for one in problems if is_shared_label(one)]
    namesakes = collections.Counter(one["name"] for one in shared)
    dims = collections.defaultdict(set)
    for one in shared:
        dims[re.sub(r" n=\d+$", "", str(one["label"]))].add(one["dim"])

    labels = []
    for one in problems:
        label = one["label"]
        if not one["named"]:
            is_alone = namesakes[one["name"]] == 1 and label in ("", one["name"])
            label = one["name"] if is_alone else _full_label(one)
        elif len(dims.get(label, ())) > 1 and is_shared_label(one):
            label = f"{label} n={one['dim']}"  # as a suite of several dimensions has it
        labels.append(label)
    return labels


def _grid_labels(entries: Sequence[Json], axes: Sequence[str], defaults: Defaults) -> list[Json]:
    """Label each entry on the grid's axes, which its own sweep may not have had."""
    if not axes:
        return [{} for _ in entries]
    lists_none = {axis for one in entries for axis in axes if one["labels"].get(axis) == "None"}
    labels = []
    for entry, cells in zip(entries, fields.used_cells(entries, defaults), strict=True):
        given = fields.given_fields(entry, defaults)
        own = {}
        for axis in axes:
            if axis in given and given[axis] is None:
                own[axis] = "None" if axis in lists_none else cells[axis]
            else:
                own[axis] = entry["labels"].get(axis, cells.get(axis, NOT_APPLICABLE))
        labels.append(own)
    return labels


@dataclasses.dataclass
class _Variant:
    """Holds one setting on one problem, while its algorithm's label is found."""

    entry: Json
    study: int
    stem: str  # the label of its class
    changed: Json  # its fields that are neither the default nor an axis
    grid: tuple[Hashable, ...]  # its labels on the grid's axes

    def __post_init__(self) -> None:
        self.key = fields.key_of(self.stem, self.changed)
        self.label = self.entry["labels"].get("algorithm", self.stem)
        kind = re.escape(self.stem.removesuffix(_JAC))
        self.is_shared = not self.entry["named"] or bool(
            re.fullmatch(rf"{kind}(\((\w+=|#).*\))?", str(self.label))
        )

    def full_label(self, with_hash: bool = False) -> str:
        label = fields.label_of(self.stem.removesuffix(_JAC), self.changed, with_hash)
        return label + _JAC if self.stem.endswith(_JAC) and "jac=True" not in label else label


def _merge_equals(variants: list[_Variant], defaults: Defaults) -> None:
    """Take a setting for another study's that made the same runs, as `DE()` and `DE(CR=0.9)` do."""
    at_point: dict[Hashable, dict[str, _Variant]] = {}
    points = collections.defaultdict(list)
    studies = collections.defaultdict(set)
    for one in variants:
        point = (one.entry["problem"], one.grid, fields.key_of_runs(one.entry, defaults))
        at_point.setdefault(point, {})[one.key] = one
        points[one.key].append((point, one))
        studies[one.key].add(one.study)
    reach = {key: len({point for point, _ in own}) for key, own in points.items()}

    merged = []
    for key, own in points.items():
        equals = set.intersection(*(set(at_point[point]) for point, _ in own))
        others = [other for other in equals if not studies[other] & studies[key]]
        chosen = min([key, *others], key=lambda other: (-reach[other], len(other), other))
        if chosen != key:
            merged += [(one, copy.copy(at_point[point][chosen])) for point, one in own]
    for one, equal in merged:
        one.key, one.changed = equal.key, equal.changed
        one.entry = one.entry | {"given": equal.entry["given"]}


def _adopt_names(variants: list[_Variant]) -> None:
    """Give a setting the label that an older file has for it; of several, the fullest."""
    names: dict[Hashable, set[str]] = collections.defaultdict(set)
    for one in variants:
        if one.entry["named"]:
            names[one.key, one.grid].add(one.label)
            names[one.key, None].add(one.label)
    for one in variants:
        on_any_point = names[one.key, None]
        found = names[one.key, one.grid] or (on_any_point if len(on_any_point) == 1 else ())
        if found:
            one.label = max(found, key=lambda label: (len(label), label))
            one.entry = one.entry | {"named": True}


def _spell_out(variants: list[_Variant], problems: Sequence[Json]) -> None:
    """Label the unnamed settings of one class."""
    unnamed = [one for one in variants if not one.entry["named"]]
    on_problem = collections.defaultdict(set)
    in_dimension = collections.defaultdict(set)
    for one in variants:
        on_problem[one.entry["problem"]].add(one.key)
        in_dimension[problems[one.entry["problem"]]["dim"]].add(one.key)
    is_spelled_out = any(one.label != one.stem for one in unnamed)
    if not is_spelled_out and all(len(keys) == 1 for keys in on_problem.values()):
        if unnamed and any(len(keys) > 1 for keys in in_dimension.values()):
            warn(
                f"{variants[0].stem} has other fields on some problems than on others, and counts "
                "as one algorithm. To keep them apart, name them in a dict.",
                AccuracyWarning,
            )
        return

    holders = collections.defaultdict(set)
    for one in variants:
        if not one.entry["named"]:
            one.label = one.full_label()
        holders[one.label].add(one.key)
    for one in unnamed:
        if len(holders[one.label]) > 1:
            one.label = one.full_label(with_hash=True)


def labelled_settings(
    entries: Sequence[Json],
    studies: Sequence[int],
    problems: Sequence[Json],
    axes: Sequence[str],
    defaults: Defaults,
) -> list[Json]:
    """Return the entries with labels on `algorithm` and on the grid's axes, and on no others.

    Args:
        entries: Each setting on each problem, with its place among `problems`.
        studies: The study that each entry comes from.
        problems: The different problems.
        axes: The grid's axes.
        defaults: The defaults of the algorithms' classes.
    """
    grids = _grid_labels(entries, axes, defaults)
    is_joined = len(set(studies)) > 1
    for axis in axes if is_joined else ():
        for grid, label in zip(grids, fields.unified([one[axis] for one in grids]), strict=True):
            grid[axis] = label
    variants = []
    for entry, study, grid in zip(entries, studies, grids, strict=True):
        has_gradients = "jac=True" in str(entry["labels"].get("algorithm"))
        stem = fields.class_name(entry["algorithm"]) + _JAC * has_gradients
        changed = fields.given_fields(entry, defaults, changed_only=True)
        changed = {name: value for name, value in changed.items() if name not in axes}
        variants.append(_Variant(entry, study, stem, changed, tuple(grid.values())))

    shared = [one for one in variants if one.is_shared]
    if is_joined:
        _merge_equals(shared, defaults)
        _adopt_names(shared)
    for stem in dict.fromkeys(one.stem for one in shared):
        _spell_out([one for one in shared if one.stem == stem], problems)
    return [
        one.entry | {"labels": {"algorithm": one.label} | grid}
        for one, grid in zip(variants, grids, strict=True)
    ]


def labelled_sweep(info: Json) -> Json:
    """Replace the keys of a sweep's lists by their labels, and fill in what its grid left out."""
    axes = info["axes"]
    problems = info["problems"]
    entries = info["settings"]
    if "problem" in axes and not problems[0]["named"]:
        labels = problem_labels(problems)
        problems = [one | {"label": label} for one, label in zip(problems, labels, strict=True)]

    grid_axes = [axis for axis in axes if axis not in fields.LEADING_AXES]
    has_list = "algorithm" in axes and not entries[0]["named"]
    if has_list or any(DEFAULT in one["labels"].values() for one in entries):
        studies = [0] * len(entries)
        found = labelled_settings(entries, studies, problems, grid_axes, fields.all_defaults(info))
        # Two settings may make the same runs. Then they keep what told them apart.
        if len({(one["problem"], *one["labels"].values()) for one in found}) == len(found):
            entries = found
    return info | {"problems": problems, "settings": on_axes(entries, problems, axes)}


def on_axes(entries: Sequence[Json], problems: Sequence[Json], axes: Sequence[str]) -> list[Json]:
    """Return the entries with their problems' labels, and with labels on these axes alone."""
    completed = []
    for entry in entries:
        labels = entry["labels"] | {"problem": problems[entry["problem"]]["label"]}
        completed.append(entry | {"labels": {axis: labels[axis] for axis in axes}})
    return completed
