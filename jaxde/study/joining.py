"""Join studies, without mixing unlike problems or counting a run twice."""

import functools
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxde._types import Json
from jaxde._warnings import CheckpointWarning, warn
from jaxde.core.stopping import BY_DIMENSION, EVALS_PER_VARIABLE, Stops
from jaxde.evaluation.objective import PythonObjective
from jaxde.files import built_in_problems, fingerprint, sample_points
from jaxde.files.description import Defaults, settings_key, settings_of
from jaxde.files.fingerprint import CANNOT_COMPARE, Verdict, compare_algorithms
from jaxde.files.sample_points import Match
from jaxde.machine.jax_config import JaxConfig
from jaxde.problems.problem import Problem
from jaxde.spec.problem import ProblemSpec

_NOT_APPLICABLE = "n/a"
_MOST_RESULTS = 8  # of a study, at which a built-in problem is evaluated


class Parts(NamedTuple):
    """Holds the fields of a study."""

    runs: pd.DataFrame
    x: np.ndarray
    info: Json
    record: dict[str, np.ndarray]
    problems: dict[int, ProblemSpec]
    populations: np.ndarray | None


class _StudiedProblem(NamedTuple):
    """Holds what one study has of a problem."""

    info: Json
    at_hand: ProblemSpec | None  # the problem itself, if this process swept it
    points: np.ndarray  # the best points of some runs
    values: np.ndarray  # at those points, less the bias
    dtype: np.dtype


def _call_again(problem: ProblemSpec, fingerprints: list[Json]) -> Match:
    """Call the function where each study did. It may have changed since either was made."""
    function = PythonObjective(problem._called_here(), JaxConfig.current())
    try:
        matches = {
            sample_points.evaluate_again(function, sample_points.saved_in(one))
            for one in fingerprints
        }
    except Exception:  # its files or its simulator may have gone
        return Match.UNKNOWN
    if Match.UNKNOWN in matches or Match.SAME not in matches:
        return Match.UNKNOWN
    return Match.of(Match.DIFFERENT not in matches)


def _call_those_at_hand(pair: list[_StudiedProblem]) -> Match:
    fingerprints = [one.info["identity"] for one in pair]
    for one in pair:
        match = Match.UNKNOWN if one.at_hand is None else _call_again(one.at_hand, fingerprints)
        if match is not Match.UNKNOWN:
            return match
    return Match.UNKNOWN


def _compare_by_results(pair: list[_StudiedProblem]) -> Match:
    """Check that both studies' results are those of one built-in problem."""
    candidates = [one.at_hand for one in pair if one.at_hand and one.at_hand._built_in]
    info = pair[0].info
    problem = candidates[0] if candidates else built_in_problems.rebuild(info["name"], info["dim"])
    if not isinstance(problem, Problem):
        return Match.DIFFERENT  # their fingerprints differ, and nothing shows that to be rounding
    own = fingerprint.built_in_fingerprint(problem)
    matches = [
        built_in_problems.compare_with_results(
            problem, one.info["identity"], one.points, one.values, one.dtype
        )
        for one in pair
        if not built_in_problems.is_same(one.info["identity"], own)
    ]
    return Match.of_all(*matches)


def _compare_built_in(pair: list[_StudiedProblem]) -> Match:
    old, new = (one.info["identity"] for one in pair)
    match = Match.SAME if built_in_problems.is_same(old, new) else _compare_by_results(pair)
    if "witnesses" not in old or "witnesses" not in new:
        return match
    of_constraints = sample_points.compare_saved(old, new, first_column=1)
    if of_constraints is Match.UNKNOWN:
        of_constraints = _call_those_at_hand(pair)
    return Match.of_all(match, of_constraints)


def _compare_problems(one: _StudiedProblem, other: _StudiedProblem) -> Verdict:
    if one is other:
        return Verdict(Match.SAME, "")
    fingerprints = [side.info["identity"] for side in (one, other) if "identity" in side.info]
    is_built_in = any(map(built_in_problems.is_built_in, fingerprints))
    names = ["name", "dim", "f_opt", "bias", "bounds", "start_bounds"]
    if is_built_in and built_in_problems.is_same_optimum(one.info["f_opt"], other.info["f_opt"]):
        names.remove("f_opt")
    for name in names:
        if one.info[name] != other.info[name]:
            return Verdict(Match.DIFFERENT, name)
    if len(fingerprints) < 2:  # version 1 had none
        return Verdict(Match.SAME, "")

    evaluate = None
    if is_built_in:
        evaluate = functools.partial(_compare_built_in, [one, other])
    elif one.at_hand or other.at_hand:
        evaluate = functools.partial(_call_those_at_hand, [one, other])
    return fingerprint.compare(fingerprints[0], fingerprints[1], evaluate)


def _class_label(description: Json) -> str:
    if description.get("algorithm"):
        return f"{description['class']}:{_class_label(description['algorithm'])}"
    return description["class"]


def _label(axis: str, setting: Json, problem: Json, defaults: Defaults) -> Hashable:
    """Return a setting's label on an axis that its own study may not have had."""
    if axis in setting["labels"]:
        return setting["labels"][axis]
    if axis == "problem":
        return problem["name"]
    if axis == "algorithm":
        return _class_label(setting["algorithm"])
    settings = settings_of(setting["algorithm"], defaults)
    value = (settings.get("algorithm", {}) | settings).get(axis)
    if isinstance(value, list) and np.ndim(value) == 1:
        return str(tuple(value))
    return value if isinstance(value, str | int | float) else _NOT_APPLICABLE


def _axes(infos: Sequence[Json]) -> list[str]:
    given = list(dict.fromkeys(axis for info in infos for axis in info["axes"]))
    settings = [setting for info in infos for setting in info["settings"]]
    names = {
        "problem": {problem["name"] for info in infos for problem in info["problems"]},
        "algorithm": {_class_label(setting["algorithm"]) for setting in settings},
    }
    leading = [axis for axis, found in names.items() if axis in given or len(found) > 1]
    return leading + [axis for axis in given if axis not in leading]


def _padded(arrays: Sequence[np.ndarray], fill: float) -> np.ndarray:
    width = max(array.shape[1] for array in arrays)
    return np.concatenate(
        [np.pad(one, ((0, 0), (0, width - one.shape[1])), constant_values=fill) for one in arrays]
    )


class _Runs(NamedTuple):
    """Holds the seeds that one study has of a setting."""

    study: int
    setting: Json
    seeds: set[int]


class _Catalogue:
    """Collects the problems and settings of the joined study."""

    def __init__(self, axes: list[str], defaults: Defaults) -> None:
        self.axes = axes
        self.problems: dict[Hashable, _StudiedProblem] = {}
        self.settings: dict[tuple[Hashable, ...], Json] = {}
        self.doubts: list[str] = []
        self._defaults = defaults
        self._algorithms: dict[Hashable, Json] = {}
        self._runs: dict[Hashable, list[_Runs]] = {}

    def add_problem(self, label: Hashable, problem: _StudiedProblem) -> tuple[int, int]:
        """Take in a problem. Return its place, and that of the first equal problem."""
        name = problem.info["name"]
        known = self.problems.setdefault(label, problem)
        match, cause = _compare_problems(known, problem)
        if match is Match.DIFFERENT:
            raise ValueError(
                f"the studies have unlike problems under the name {label or name!r}: "
                f"they differ in {cause}. Give them different names in a dict."
            )
        if match is Match.UNKNOWN:
            self.doubts.append(
                f"the studies hold too little to tell whether {name!r} is one function"
            )
        budgets = [one.info["max_evals"] for one in (known, problem)]
        if budgets[0] != budgets[1]:
            raise ValueError(
                f"the studies gave {name!r} different budgets, {budgets[0]} and {budgets[1]}, so "
                "their runs cannot be compared."
            )
        place = list(self.problems).index(label)
        for earlier, other in enumerate(list(self.problems.values())[:place]):
            if _compare_problems(other, problem).match is not Match.DIFFERENT:
                return place, earlier
        return place, place

    def _check_algorithm(self, known: Json, setting: Json) -> None:
        first = settings_of(known["algorithm"], self._defaults)
        second = settings_of(setting["algorithm"], self._defaults)
        differing = [name for name, value in first.items() if second.get(name) != value]
        match = Match.SAME if known is setting else compare_algorithms(known, setting)
        if match is Match.DIFFERENT:
            differing.append("what they compute")
        if differing:
            raise ValueError(
                "the studies have different algorithms under the same labels, "
                f"{setting['labels']}: they differ in {differing[0]}. Name them apart in a dict, "
                "or put that in the grid."
            )
        if match is Match.UNKNOWN:
            self.doubts.append(f"the studies' {first['class']} has one source, {CANNOT_COMPARE}")

    def add_setting(self, setting: Json, dim: int) -> None:
        """Take in a setting that has the joined study's labels."""
        labels = setting["labels"]
        self._check_algorithm(self.settings.setdefault(tuple(labels.values()), setting), setting)
        # Under one name it must also be the same code on other problems, where that can be told.
        own_labels = tuple(label for axis, label in labels.items() if axis != "problem")
        key = (own_labels, dim, settings_key(setting["algorithm"], self._defaults))
        self._check_algorithm(self._algorithms.setdefault(key, setting), setting)

    def add_runs(self, runs: _Runs, problem_place: int, problem_name: str) -> None:
        """Refuse runs that another study has too. Within one, whoever made it told them apart."""
        description = runs.setting["algorithm"]
        key = (problem_place, settings_key(description, self._defaults))
        for earlier in self._runs.setdefault(key, []):
            twice = earlier.seeds & runs.seeds
            if not twice or earlier.study == runs.study:
                continue
            if compare_algorithms(earlier.setting, runs.setting) is not Match.DIFFERENT:
                raise ValueError(
                    f"the run of {_class_label(description)} on {problem_name!r} with seed "
                    f"{min(twice)} would count twice: select it from one study only."
                )
        self._runs[key].append(runs)


def _studied_problem(part: Parts, place: int, rows: list[int]) -> _StudiedProblem:
    """Return a study's problem, with its budget and the worst results among these rows."""
    info = {"max_evals": part.info["max_evals"]} | part.info["problems"][place]
    if info["max_evals"] is None and part.info["max_generations"] is None:
        info["max_evals"] = EVALS_PER_VARIABLE * info["dim"]
    values = part.runs["fun"].to_numpy(float)[rows] - info["bias"]
    worst = [one for one in np.argsort(-values) if np.isfinite(values[one])][:_MOST_RESULTS]
    points = part.x[[rows[one] for one in worst], : info["dim"]]
    dtype = np.dtype(part.info["dtype"])
    return _StudiedProblem(info, part.problems.get(place), points, values[worst], dtype)


def _relabelled(
    study: int, part: Parts, catalogue: _Catalogue, defaults: Defaults, with_instance: bool
) -> pd.DataFrame:
    """Return a study's runs under the joined study's labels."""
    axes = part.info["axes"]
    settings = {tuple(one["labels"][axis] for axis in axes): one for one in part.info["settings"]}
    keys: list[tuple[Hashable, ...]] = [()] * len(part.runs)
    if axes:
        keys = list(part.runs[axes].itertuples(index=False, name=None))
    seeds: dict[tuple[Hashable, ...], set[int]] = {}
    rows_of_problem: dict[int, list[int]] = {}
    for row, (key, seed) in enumerate(zip(keys, part.runs["seed"], strict=True)):
        seeds.setdefault(key, set()).add(seed)
        rows_of_problem.setdefault(settings[key]["problem"], []).append(row)
    studied = {
        place: _studied_problem(part, place, rows) for place, rows in rows_of_problem.items()
    }

    places: dict[int, tuple[int, int]] = {}  # each problem is compared once, which may call it
    labels = {}
    names = {}
    for key, own_seeds in seeds.items():
        setting = settings[key]
        problem = studied[setting["problem"]]
        labels[key] = {one: _label(one, setting, problem.info, defaults) for one in catalogue.axes}
        names[key] = problem.info["name"]
        if setting["problem"] not in places:
            label = labels[key].get("problem", "")
            places[setting["problem"]] = catalogue.add_problem(label, problem)
        place, first_alike = places[setting["problem"]]
        setting = setting | {"labels": labels[key], "problem": place}
        catalogue.add_setting(setting, problem.info["dim"])
        catalogue.add_runs(_Runs(study, setting, own_seeds), first_alike, names[key])

    rows = [labels[key] for key in keys]
    table = pd.DataFrame(rows, columns=catalogue.axes, index=range(len(keys)))
    table = table.join(part.runs.drop(columns=axes).reset_index(drop=True))
    if with_instance:
        table["instance"] = [names[key] for key in keys]
    return table


def _check_shared(infos: Sequence[Json]) -> None:
    """Refuse unlike stops or precisions. A stop that a study does not name was off."""
    stops = [name for name in Stops.names() if name != "max_evals"]
    for name in (*stops, "aocc", "dtype"):
        found = ", ".join(dict.fromkeys(str(info.get(name)) for info in infos))
        if any(info.get(name) != infos[0].get(name) for info in infos):
            raise ValueError(
                f"the studies differ in {name}, [{found}], so their runs cannot be compared."
            )


def _joined_records(parts: Sequence[Parts]) -> dict[str, np.ndarray]:
    record = {}
    for name in dict.fromkeys(name for part in parts for name in part.record):
        fill = 0 if name in ("nfev", "nit") else np.nan
        arrays = [part.record.get(name, np.full((len(part.runs), 1), fill)) for part in parts]
        record[name] = _padded(arrays, fill)
    return record


def _joined_populations(parts: Sequence[Parts], n: int) -> np.ndarray | None:
    kept = [part.populations for part in parts if part.populations is not None]
    if not kept:
        return None
    members = max(one.shape[1] for one in kept)
    padded = []
    for part in parts:
        padded.append(np.full((len(part.runs), members, n), np.nan, kept[0].dtype))
        if part.populations is not None:
            _, own_members, own_n = part.populations.shape
            padded[-1][:, :own_members, :own_n] = part.populations
    return np.concatenate(padded)


def join(parts: Sequence[Parts]) -> Parts:
    """Join several studies into one."""
    infos = [part.info for part in parts]
    _check_shared(infos)
    defaults: Defaults = {}
    for info in infos:
        for name, of_class in info.get("defaults", {}).items():
            defaults[name] = defaults.get(name, {}) | of_class

    catalogue = _Catalogue(_axes(infos), defaults)
    with_instance = any("instance" in part.runs for part in parts)
    tables = [
        _relabelled(study, part, catalogue, defaults, with_instance)
        for study, part in enumerate(parts)
    ]
    if catalogue.doubts:
        doubts = dict.fromkeys(catalogue.doubts)  # each once
        warn(f"{'; and '.join(doubts)}. They are joined.", CheckpointWarning)
    runs = pd.concat(tables, ignore_index=True)
    if "feasible" in runs:
        runs = runs.fillna({"feasible": True, "maxcv": 0.0}).astype({"feasible": bool})
    if "unbounded" in runs:
        runs["unbounded"] = runs["unbounded"].isin([True])

    problems = [one.info | {"label": label} for label, one in catalogue.problems.items()]
    budgets = {problem["max_evals"] for problem in problems}
    algorithms = {entry["repr"]: entry for info in infos for entry in info["algorithms"]}
    info = infos[0] | {
        "axes": catalogue.axes,
        "seeds": sorted(set(runs["seed"].tolist())),
        "max_evals": budgets.pop() if len(budgets) == 1 else BY_DIMENSION,
        "problems": problems,
        "algorithms": list(algorithms.values()),
        "defaults": defaults,
        "settings": list(catalogue.settings.values()),
        "joined": [{name: one[name] for name in ("device", "versions")} for one in infos],
    }
    at_hand = enumerate(known.at_hand for known in catalogue.problems.values())
    problems_at_hand = {place: problem for place, problem in at_hand if problem is not None}
    x = _padded([part.x for part in parts], np.nan)
    populations = _joined_populations(parts, x.shape[1])
    return Parts(runs, x, info, _joined_records(parts), problems_at_hand, populations)
