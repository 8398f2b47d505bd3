"""Read the traits of a study's problems and the fields of its settings, and label the settings.

An entry of `info["settings"]` is one setting on one problem. Its `algorithm` has the defaults
filled in for that problem, and its `given` has the fields that the user wrote otherwise.
"""

import ast
import contextlib
import json
import re
from collections.abc import Collection, Hashable, Sequence

import numpy as np
import pandas as pd

from jaxde._types import Given, Json
from jaxde.algorithms import ALGORITHMS
from jaxde.files import built_in_problems
from jaxde.files.description import (
    DEFAULT,
    NOT_APPLICABLE,
    Defaults,
    class_defaults,
    settings_key,
    short_hash,
)
from jaxde.problems.problem import built_in_traits

LEADING_AXES = ("problem", "algorithm")

_LONGEST_LABEL = 60
_DIGITS = 4  # in a label
_EQUAL_DIGITS = 12  # numbers that agree in so many are one value
_ONLY_NOISY = "580f54eb23d6522c"  # an older file's hash of the options, if they were `noisy` alone


def rounded(value: Given) -> Given:
    """Round the floats in a value, so that 0.6 and `linspace`'s 0.6000000000000001 are equal."""
    if isinstance(value, float):
        return float(f"{value:.{_EQUAL_DIGITS}g}")
    if isinstance(value, dict):
        return {name: rounded(one) for name, one in value.items()}
    if isinstance(value, list):
        return [rounded(one) for one in value]
    if isinstance(value, str) and value.startswith("("):  # the label of a range
        return re.sub(r"\d+\.\d+", lambda number: str(rounded(float(number[0]))), value)
    return value


def unified(values: Sequence[Hashable]) -> list[Hashable]:
    """Replace the values that differ only by rounding with the shortest of them."""
    shortest: dict[Hashable, Hashable] = {}
    chosen: dict[Hashable, Hashable] = {}
    for value in sorted({one for one in values if isinstance(one, float | str)}, key=_by_length):
        chosen[value] = shortest.setdefault(rounded(value), value)
    return [chosen[one] if isinstance(one, float | str) else one for one in values]


def _by_length(value: Hashable) -> tuple[int, str]:
    return len(str(value)), str(value)


def all_defaults(*infos: Json) -> Defaults:
    """Return the defaults of the built-in classes and of those that the studies used."""
    defaults = {kind.__name__: class_defaults(kind) for kind in ALGORITHMS.values()}
    for info in infos:
        for name, of_class in info.get("defaults", {}).items():
            defaults[name] = defaults.get(name, {}) | of_class
    return defaults


def known_fields() -> set[str]:
    """Return the names of the built-in algorithms' fields, by which a table's columns are known."""
    return {name for of_class in all_defaults().values() for name in of_class}


def class_name(description: Json) -> str:
    """Return the name of an algorithm's class, and of the one inside it: `Islands:DE`."""
    if isinstance(description.get("algorithm"), dict):
        return f"{description['class']}:{class_name(description['algorithm'])}"
    return description["class"]


def flat_fields(description: Json, defaults: Defaults, changed_only: bool = False) -> Json:
    """Return an algorithm's public fields, with those of the algorithm inside it."""
    own_defaults = defaults.get(description["class"], {})
    own = own_defaults | description
    fields: Json = {}
    for name, value in own.items():
        if name in ("class", "source", "captured") or name.startswith("_"):
            continue
        if isinstance(value, dict) and "class" in value:
            if name != "algorithm":  # which is a part of the class's name
                fields[name] = class_name(value)
            for inner, one in flat_fields(value, defaults, changed_only).items():
                is_plain = name == "algorithm" and inner not in own
                fields[inner if is_plain else f"{name}.{inner}"] = one
        elif isinstance(value, dict):  # a function, whose code is compared elsewhere
            fields[name] = {"function": value["function"]}
        elif not changed_only or rounded(value) != rounded(own_defaults.get(name, ...)):
            fields[name] = value
    return fields


def given_fields(entry: Json, defaults: Defaults, changed_only: bool = False) -> Json:
    """Return a setting's fields as the user gave them, which are the same on every problem."""
    return flat_fields(entry["algorithm"] | entry["given"], defaults, changed_only)


def key_of(name: str, fields: Json) -> str:
    """Return text that is equal for equal settings, from the fields that are not the default."""
    return json.dumps([name, rounded(fields)], sort_keys=True)


def key_of_runs(entry: Json, defaults: Defaults) -> str:
    """Return text that is equal for settings that make the same runs on the entry's problem.

    `"5n"` stays apart from the size that it gives there, and p_m from its CR.
    """
    rules = {name: one for name, one in entry["given"].items() if isinstance(one, str | float)}
    return settings_key(rounded(entry["algorithm"] | rules), defaults)


def cell(value: object) -> Hashable:
    """Return a field's value for a table, as the label of a grid's axis would give it."""
    if isinstance(value, dict):
        return value["function"]
    if isinstance(value, list):
        return str(tuple(value)) if np.ndim(value) == 1 else "given"
    return "None" if value is None else value


def _short(value: object) -> str:
    if isinstance(value, float):
        return str(float(f"{value:.{_DIGITS}g}"))
    if isinstance(value, list) and np.ndim(value) == 1:
        return f"({', '.join(map(_short, value))})"
    return str(cell(value))


def label_of(name: str, changed: Json, with_hash: bool = False) -> str:
    """Label a setting by its class and the fields that are not the default: `DE(F=0.7)`.

    A label that would be long ends with a hash of the fields, in place of the last ones.
    """
    shown = [f"{field}={_short(value)}" for field, value in changed.items()]
    label = f"{name}({', '.join(shown)})" if shown else name
    if len(label) <= _LONGEST_LABEL and not with_hash:
        return label
    mark = "#" + short_hash(key_of(name, changed).encode())[:8]
    while shown and len(f"{name}({', '.join([*shown, mark])})") > _LONGEST_LABEL:
        shown.pop()
    return f"{name}({', '.join([*shown, mark])})"


def _distinct(entries: Sequence[Json]) -> tuple[list[Json], list[int]]:
    """Return the entries whose fields differ, and each one's place among them."""
    firsts: dict[str, int] = {}
    distinct: list[Json] = []
    places = []
    for entry in entries:
        text = repr([entry["algorithm"], entry["given"], entry.get("implied")])
        if text not in firsts:
            firsts[text] = len(distinct)
            distinct.append(entry)
        places.append(firsts[text])
    return distinct, places


def labels_of(entries: Sequence[Json], defaults: Defaults) -> list[str]:
    """Label settings by all their fields. Those that rounding would make alike get a hash."""
    distinct, places = _distinct(entries)  # most settings are run on many problems
    described = [
        (class_name(one["algorithm"]), given_fields(one, defaults, changed_only=True))
        for one in distinct
    ]
    labels = [label_of(*one) for one in described]
    holders: dict[str, set[str]] = {}
    for label, one in zip(labels, described, strict=True):
        holders.setdefault(label, set()).add(key_of(*one))
    labels = [
        label_of(*one, with_hash=True) if len(holders[label]) > 1 else label
        for label, one in zip(labels, described, strict=True)
    ]
    return [labels[place] for place in places]


def used_cells(entries: Sequence[Json], defaults: Defaults) -> list[dict[str, Hashable]]:
    """Return each entry's fields. One that was left out shows the value that its runs had."""
    distinct, places = _distinct(entries)
    keys = []
    cells: dict[str, dict[str, Hashable]] = {}
    for entry in distinct:
        given = given_fields(entry, defaults)
        used = flat_fields(entry["algorithm"], defaults) | entry.get("implied", {})
        own: Json = {"class": class_name(entry["algorithm"])}
        own |= {name: cell(used.get(name) if one is None else one) for name, one in given.items()}
        keys.append(key_of(own["class"], given))
        known = cells.setdefault(keys[-1], own)
        if known is not own:
            known |= {name: DEFAULT for name in own if rounded(known[name]) != rounded(own[name])}
    return [cells[keys[place]] for place in places]


def _recovered_fields(entry: Json, reprs: Collection[str], defaults: Defaults) -> Json:
    """Return what an older file's `given` would hold. Its reprs leave out what was None."""
    description = entry["algorithm"]
    given: Json = {}
    for name, default in defaults.get(description["class"], {}).items():
        if default is not None or not reprs:
            continue
        written = {value for text in reprs for value in re.findall(rf"\b{name}=([^,)]*)", text)}
        label = entry["labels"].get(name, NOT_APPLICABLE)
        if label == "None" or (label == NOT_APPLICABLE and not written):
            given[name] = None
        elif description.get(name) is None and label != NOT_APPLICABLE:
            given[name] = label
        elif description.get(name) is None and len(written) == 1:  # p_m, which became a CR
            with contextlib.suppress(ValueError, SyntaxError):
                given[name] = ast.literal_eval(written.pop())
    if given.get("p_m") is not None:
        given["CR"] = None
    inner = description.get("algorithm")
    if isinstance(inner, dict):
        given["algorithm"] = inner | _recovered_fields(
            entry | {"algorithm": inner}, reprs, defaults
        )
    return given


def with_traits_and_fields(info: Json) -> Json:
    """Complete the `info` of a study from before version 4, whose labels are kept as names."""
    if all("given" in entry for entry in info["settings"]):
        return info
    problems = []
    for problem in info["problems"]:
        identity = problem.get("identity", {})
        is_built_in = built_in_problems.is_built_in(identity)
        traits = built_in_traits(problem["name"], problem["dim"]) if is_built_in else {}
        has_keys = any(one.get("key_data") is not None for one in identity.get("witnesses", []))
        noisy = has_keys or identity.get("options") == _ONLY_NOISY
        added = {"traits": traits, "noisy": noisy, "named": "problem" in info["axes"]}
        problems.append(added | problem)

    reprs: dict[Hashable, set[str]] = {}  # by the label or, if there is none, the class
    for one in info["algorithms"]:
        reprs.setdefault(one["label"] or one["repr"].partition("(")[0], set()).add(one["repr"])
    defaults = all_defaults(info)
    settings = []
    for entry in info["settings"]:
        own = reprs.get(entry["labels"].get("algorithm")) or reprs.get(entry["algorithm"]["class"])
        given = _recovered_fields(entry, own or (), defaults)
        settings.append({"given": given, "named": "algorithm" in info["axes"]} | entry)
    return info | {"problems": problems, "settings": settings}


def entries_of(runs: pd.DataFrame, info: Json) -> np.ndarray:
    """Return the index of each run in `info["settings"]`; -1 if it was renamed in `runs`."""
    axes = info["axes"]
    if not axes:
        return np.zeros(len(runs), int)
    places = {
        tuple(entry["labels"][axis] for axis in axes): place
        for place, entry in enumerate(info["settings"])
    }
    keys = zip(*(runs[axis].tolist() for axis in axes), strict=True)
    return np.array([places.get(key, -1) for key in keys], int)


def traits_of(problem: Json) -> dict[str, Hashable]:
    """Return a problem's traits. Each has a function and a dimension."""
    return {"function": problem["name"], "dim": problem["dim"]} | problem["traits"]
