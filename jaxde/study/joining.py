"""Join studies, without mixing unlike problems or counting a run twice."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxde._types import Json
from jaxde._warnings import CheckpointWarning, warn
from jaxde.core.stopping import BY_DIMENSION, EVALS_PER_VARIABLE, Stops
from jaxde.files.description import Defaults, settings_of
from jaxde.files.fingerprint import CANNOT_COMPARE, compare_algorithms
from jaxde.files.sample_points import Match
from jaxde.spec.problem import ProblemSpec
from jaxde.study import fields, labels
from jaxde.study.same_problems import Problems, StudiedProblem

_MOST_RESULTS = 8  # of a study, at which a built-in problem is evaluated


class Parts(NamedTuple):
    """Holds the fields of a study."""

    runs: pd.DataFrame
    x: np.ndarray
    info: Json
    record: dict[str, np.ndarray]
    problems: dict[int, ProblemSpec]
    populations: np.ndarray | None


def _padded(arrays: Sequence[np.ndarray], fill: float) -> np.ndarray:
    width = max(array.shape[1] for array in arrays)
    return np.concatenate(
        [np.pad(one, ((0, 0), (0, width - one.shape[1])), constant_values=fill) for one in arrays]
    )


class _Runs(NamedTuple):
    """Holds the seeds that one study has of a setting on a problem."""

    study: int
    setting: Json
    seeds: set[int]


class _Settings:
    """Collects the settings of the joined study, and checks that each label has one meaning."""

    def __init__(self, defaults: Defaults) -> None:
        self.known: dict[tuple[Hashable, ...], Json] = {}
        self.doubts: list[str] = []
        self._defaults = defaults
        self._algorithms: dict[Hashable, Json] = {}
        self._runs: dict[Hashable, list[_Runs]] = {}

    def _check_algorithm(self, known: Json, setting: Json) -> None:
        if known is setting:
            return
        first = fields.rounded(settings_of(known["algorithm"], self._defaults))
        second = fields.rounded(settings_of(setting["algorithm"], self._defaults))
        differing = [name for name, value in first.items() if second.get(name) != value]
        match = compare_algorithms(known, setting)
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

    def add(self, runs: _Runs, problem: Json, first_alike: int) -> None:
        """Take in runs under the joined labels, and refuse those that another study has too."""
        setting = runs.setting
        own_labels = tuple(setting["labels"].values())
        self._check_algorithm(self.known.setdefault(own_labels, setting), setting)
        # Under one name it must also be the same code on other problems, where that can be told.
        of_setting = tuple(one for axis, one in setting["labels"].items() if axis != "problem")
        key = fields.key_of_runs(setting, self._defaults)
        elsewhere = self._algorithms.setdefault((of_setting, problem["dim"], key), setting)
        self._check_algorithm(elsewhere, setting)

        for alike in ((first_alike, key), own_labels):
            for earlier in self._runs.setdefault(alike, []):
                twice = earlier.seeds & runs.seeds
                # Within one study, whoever made it told them apart.
                if not twice or (earlier.study == runs.study and alike is not own_labels):
                    continue
                if compare_algorithms(earlier.setting, setting) is not Match.DIFFERENT:
                    raise ValueError(
                        f"the run of {fields.class_name(setting['algorithm'])} on "
                        f"{problem['name']!r} with seed {min(twice)} would count twice: select it "
                        "from one study only."
                    )
            self._runs[alike].append(runs)


def _studied_problem(part: Parts, place: int, rows: list[int]) -> StudiedProblem:
    """Return a study's problem, with its budget and the worst results among these rows."""
    info = {"max_evals": part.info["max_evals"]} | part.info["problems"][place]
    if info["max_evals"] is None and part.info["max_generations"] is None:
        info["max_evals"] = EVALS_PER_VARIABLE * info["dim"]
    values = part.runs["fun"].to_numpy(float)[rows] - info["bias"]
    worst = [one for one in np.argsort(-values) if np.isfinite(values[one])][:_MOST_RESULTS]
    points = part.x[[rows[one] for one in worst], : info["dim"]]
    dtype = np.dtype(part.info["dtype"])
    return StudiedProblem(info, part.problems.get(place), points, values[worst], dtype)


def _runs_of(part: Parts, study: int, problems: Problems) -> tuple[list[_Runs], np.ndarray]:
    """Return a study's runs by their settings, and each run's place in that list."""
    places = fields.entries_of(part.runs, part.info)
    if (places < 0).any():
        raise ValueError("a label has been renamed in `runs`: name it in sweep's dict instead.")
    codes, used = pd.factorize(places)
    settings = [part.info["settings"][place] for place in used]
    seeds: list[set[int]] = [set() for _ in settings]
    rows_of_problem: dict[int, list[int]] = {}
    for row, (code, seed) in enumerate(zip(codes, part.runs["seed"].tolist(), strict=True)):
        seeds[code].add(seed)
        rows_of_problem.setdefault(settings[code]["problem"], []).append(row)
    joined_place = {
        place: problems.add(_studied_problem(part, place, rows), study)
        for place, rows in rows_of_problem.items()
    }
    runs = [
        _Runs(study, setting | {"problem": joined_place[setting["problem"]]}, own)
        for setting, own in zip(settings, seeds, strict=True)
    ]
    return runs, codes


def _with_labels(
    runs: list[_Runs], problems: list[Json], infos: Sequence[Json], defaults: Defaults
) -> list[Json]:
    """Return the settings under the labels of the joined study, on its axes."""
    given = list(dict.fromkeys(axis for info in infos for axis in info["axes"]))
    axes = [axis for axis in given if axis not in fields.LEADING_AXES]
    entries = [one.setting for one in runs]
    studies = [one.study for one in runs]
    entries = labels.labelled_settings(entries, studies, problems, axes, defaults)
    if "algorithm" in given or len({one["labels"]["algorithm"] for one in entries}) > 1:
        axes.insert(0, "algorithm")
    if "problem" in given or len(problems) > 1:
        axes.insert(0, "problem")
    return labels.on_axes(entries, problems, axes)


def _joined_runs(parts: Sequence[Parts], settings: list[Json], places: np.ndarray) -> pd.DataFrame:
    """Return all runs under the joined labels, given each one's place among the settings."""
    tables = [part.runs.drop(columns=part.info["axes"]) for part in parts]
    runs = pd.concat(tables, ignore_index=True)
    if "feasible" in runs:
        runs = runs.fillna({"feasible": True, "maxcv": 0.0}).astype({"feasible": bool})
    if "unbounded" in runs:
        runs["unbounded"] = runs["unbounded"].isin([True])
    for name in runs.columns[runs.dtypes == "object"]:
        if pd.api.types.infer_dtype(runs[name]) == "boolean":  # which some studies lack
            runs[name] = runs[name].astype(float)

    own_labels = pd.DataFrame([one["labels"] for one in settings]).iloc[places]
    return own_labels.reset_index(drop=True).join(runs)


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
    defaults = fields.all_defaults(*infos)

    collected = Problems()
    all_runs: list[_Runs] = []
    of_each_part = []
    for study, part in enumerate(parts):
        own, codes = _runs_of(part, study, collected)
        of_each_part.append(codes + len(all_runs))
        all_runs += own
    places = np.concatenate(of_each_part)
    problems = collected.labelled()

    entries = _with_labels(all_runs, problems, infos, defaults)
    settings = _Settings(defaults)
    for one, entry in zip(all_runs, entries, strict=True):
        place = entry["problem"]
        settings.add(one._replace(setting=entry), problems[place], collected.first_alike[place])
    doubts = dict.fromkeys(collected.doubts + settings.doubts)  # each once
    if doubts:
        warn(f"{'; and '.join(doubts)}. They are joined.", CheckpointWarning)

    runs = _joined_runs(parts, entries, places)
    if "instance" in runs:
        runs["instance"] = np.array([problems[one["problem"]]["name"] for one in entries])[places]
    classes = {name for info in infos for name in info.get("defaults", {})}
    budgets = {problem["max_evals"] for problem in problems}
    algorithms = {entry["repr"]: entry for info in infos for entry in info["algorithms"]}
    info = infos[0] | {
        "axes": list(entries[0]["labels"]),
        "seeds": sorted(set(runs["seed"].tolist())),
        "max_evals": budgets.pop() if len(budgets) == 1 else BY_DIMENSION,
        "problems": problems,
        "algorithms": list(algorithms.values()),
        "defaults": {name: defaults[name] for name in sorted(classes)},
        "settings": list(settings.known.values()),
        "joined": [{name: one[name] for name in ("device", "versions")} for one in infos],
    }
    at_hand = enumerate(known.at_hand for known in collected.known)
    problems_at_hand = {place: problem for place, problem in at_hand if problem is not None}
    x = _padded([part.x for part in parts], np.nan)
    populations = _joined_populations(parts, x.shape[1])
    return Parts(runs, x, info, _joined_records(parts), problems_at_hand, populations)
