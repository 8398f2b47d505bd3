"""Joining studies, without mixing unlike problems or counting a run twice."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxde.study.description import function_difference

Parts = tuple[pd.DataFrame, np.ndarray, dict[str, Any], dict[str, np.ndarray]]

_SHARED = ("target", "max_generations", "min_variance", "dtype")
_OF_A_PROBLEM = ("name", "dim", "f_opt", "bias", "bounds", "start_bounds")
_NOT_APPLICABLE = "n/a"


def _unlike(one: Mapping[str, Any], other: Mapping[str, Any]) -> str | None:
    """What differs between two problems. A study of format 1 knows no identity."""
    first, second = one.get("identity", {}), other.get("identity", {})
    differing = [name for name in _OF_A_PROBLEM if one[name] != other[name]]
    differing += [k for k in ("data", "options") if first and second and first[k] != second[k]]
    return differing[0] if differing else function_difference(first, second)


def _class_label(description: Mapping[str, Any]) -> str:
    inner = description.get("algorithm")
    return description["class"] + (f":{_class_label(inner)}" if inner else "")


def _label(axis: str, setting: Mapping[str, Any], problem: Mapping[str, Any]) -> Any:
    """A setting's label on an axis that its own study may not have had."""
    if axis in setting["labels"]:
        return setting["labels"][axis]
    if axis in ("problem", "algorithm"):
        return problem["name"] if axis == "problem" else _class_label(setting["algorithm"])
    value = (setting["algorithm"].get("algorithm", {}) | setting["algorithm"]).get(axis)
    if isinstance(value, list) and np.ndim(value) == 1:
        return str(tuple(value))
    return value if isinstance(value, str | int | float) else _NOT_APPLICABLE


def _axes(infos: Sequence[Mapping[str, Any]]) -> list[str]:
    given = list(dict.fromkeys(axis for info in infos for axis in info["axes"]))
    names = {
        "problem": {problem["name"] for info in infos for problem in info["problems"]},
        "algorithm": {_class_label(s["algorithm"]) for info in infos for s in info["settings"]},
    }
    leading = [axis for axis, found in names.items() if axis in given or len(found) > 1]
    return leading + [axis for axis in given if axis not in leading]


def _padded(arrays: Sequence[np.ndarray], fill: float) -> np.ndarray:
    width = max(array.shape[1] for array in arrays)
    return np.concatenate(
        [np.pad(a, ((0, 0), (0, width - a.shape[1])), constant_values=fill) for a in arrays]
    )


class _Catalogue:
    """The problems and settings of the joined study."""

    def __init__(self, axes: list[str]) -> None:
        self.axes = axes
        self.problems: dict[Any, dict[str, Any]] = {}
        self.settings: dict[tuple[Any, ...], dict[str, Any]] = {}
        self._runs: set[tuple[Any, ...]] = set()
        self._pending: set[tuple[Any, ...]] = set()

    def _problem(self, label: Any, problem: dict[str, Any]) -> int:
        known = self.problems.setdefault(label, problem | {"label": label})
        if cause := _unlike(known, problem):
            raise ValueError(
                f"the studies have unlike problems under the name {label or problem['name']!r}: "
                f"they differ in {cause}. Give them different names in a dict."
            )
        if known["max_evals"] != problem["max_evals"]:
            raise ValueError(
                f"the studies gave {problem['name']!r} different budgets, {known['max_evals']} and "
                f"{problem['max_evals']}, so their runs cannot be compared."
            )
        return list(self.problems).index(label)

    def add(self, setting: dict[str, Any], problem: dict[str, Any], seeds: Any) -> dict[str, Any]:
        """Take in a setting's runs, and return its labels."""
        labels = {axis: _label(axis, setting, problem) for axis in self.axes}
        place = self._problem(labels.get("problem", ""), problem)
        new: dict[str, Any] = setting | {"labels": labels, "problem": place}
        known = self.settings.setdefault(tuple(labels.values()), new)
        if differing := [k for k, v in known["algorithm"].items() if new["algorithm"].get(k) != v]:
            raise ValueError(
                f"the studies have different algorithms under the same labels, {labels}: they "
                f"differ in {differing[0]}. Name them apart in a dict, or put that in the grid."
            )
        first = next(k for k, one in enumerate(self.problems.values()) if not _unlike(one, problem))
        runs = {(first, json.dumps(setting["algorithm"], sort_keys=True), seed) for seed in seeds}
        if twice := runs & self._runs:
            raise ValueError(
                f"the run of {_class_label(setting['algorithm'])} on {problem['name']!r} with seed "
                f"{min(twice)[2]} would count twice: select it from one study only."
            )
        self._pending |= runs
        return labels

    def next_study(self) -> None:
        """Within one study, runs that look alike were told apart by whoever made it."""
        self._runs |= self._pending


def _relabelled(part: Parts, catalogue: _Catalogue, with_instance: bool) -> pd.DataFrame:
    runs, _, info, _ = part
    own = {tuple(s["labels"][axis] for axis in info["axes"]): s for s in info["settings"]}
    keys = list(zip(*(runs[a] for a in info["axes"]), strict=True)) or [()] * len(runs)
    seeds: dict[Any, list[int]] = {}
    for key, seed in zip(keys, runs["seed"], strict=True):
        seeds.setdefault(key, []).append(seed)
    catalogue.next_study()
    labels, names = {}, {}
    for key, listed in seeds.items():
        problem = {"max_evals": info["max_evals"]} | info["problems"][own[key]["problem"]]
        if problem["max_evals"] is None and info["max_generations"] is None:
            problem["max_evals"] = 10_000 * problem["dim"]
        labels[key], names[key] = catalogue.add(own[key], problem, listed), problem["name"]
    table = pd.DataFrame(
        [labels[key] for key in keys], columns=catalogue.axes, index=range(len(keys))
    )
    table = table.join(runs.drop(columns=info["axes"]).reset_index(drop=True))
    return table.assign(instance=[names[key] for key in keys]) if with_instance else table


def join(parts: Sequence[Parts]) -> Parts:
    """The runs, points, info and records of several studies, as those of one."""
    tables, points, infos, records = zip(*parts, strict=True)
    for name in _SHARED:
        if len(found := list(dict.fromkeys(info[name] for info in infos))) > 1:
            raise ValueError(
                f"the studies differ in {name}, {found}, so their runs cannot be compared."
            )
    catalogue, seeded = _Catalogue(_axes(infos)), any("instance" in table for table in tables)
    runs = pd.concat([_relabelled(part, catalogue, seeded) for part in parts], ignore_index=True)
    if "feasible" in runs:
        runs = runs.fillna({"feasible": True, "maxcv": 0.0}).astype({"feasible": bool})
    record = {}
    for name in dict.fromkeys(name for one in records for name in one):
        fill = 0 if name in ("nfev", "nit") else np.nan
        absent = (np.full((len(table), 1), fill) for table in tables)
        record[name] = _padded(
            [one.get(name, none) for one, none in zip(records, absent, strict=True)], fill
        )
    budgets = {problem["max_evals"] for problem in catalogue.problems.values()}
    algorithms = {entry["repr"]: entry for info in infos for entry in info["algorithms"]}
    info = infos[0] | {
        "axes": catalogue.axes,
        "seeds": sorted(set(runs["seed"].tolist())),
        "max_evals": budgets.pop() if len(budgets) == 1 else "by dimension",
        "problems": list(catalogue.problems.values()),
        "algorithms": list(algorithms.values()),
        "settings": list(catalogue.settings.values()),
        "joined": [{name: one[name] for name in ("device", "versions")} for one in infos],
    }
    return runs, _padded(points, np.nan), info, record
