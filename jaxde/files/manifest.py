"""Record what a checkpoint folder was written for, and say how another request differs."""

import dataclasses
import functools
import json
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from jaxde._precision import current_float
from jaxde._types import Json
from jaxde.core.recording import Milestones, Recorder
from jaxde.evaluation.evaluator import SamplePoint
from jaxde.files import built_in_problems, description, fingerprint, sample_points
from jaxde.files.sample_points import Match
from jaxde.objective.agreement import finite_sizes
from jaxde.objective.checking import CheckedFunction
from jaxde.objective.compiled import CompiledObjective
from jaxde.objective.protocol import Objective
from jaxde.parts import Algorithm
from jaxde.problems.problem import Problem

_NOT_FOR_READING = ("bounds", "x0", "seed", "record_at", "start", "known")
_MESSAGES = {
    "options": "constraints, variables or noise differ",
    "data": "data differs",
    "what they compute": "function differs, in what it computes",
}
_RETRIES = 3  # saved points at which a function is tried


class SavedProblem(NamedTuple):
    """Holds a problem of a request, with whatever else is its own, such as its budget."""

    function: CheckedFunction
    objective: Objective
    extras: Json


@dataclasses.dataclass(frozen=True)
class SavedRequest:
    """Holds all that decides the runs in a folder. Problems and algorithms go by their labels."""

    run: Json  # the stops, and whatever else all runs share
    recorder: Recorder | None
    axes: tuple[str, ...]
    problems: Mapping[str, SavedProblem]
    algorithms: Mapping[str, Algorithm]
    first_call: Json | None = None  # of `minimize`, whose later calls may have a larger budget

    @property
    def is_one_run(self) -> bool:
        """Return True for a request of `minimize`."""
        return self.first_call is not None

    @property
    def defaults(self) -> description.Defaults:
        """Return the value that a file means by lacking a setting of an algorithm."""
        return description.defaults_of(self.algorithms.values())


def _recorded(recorder: Recorder | None) -> str | list[object] | None:
    if recorder is None:
        return None
    if isinstance(recorder, Milestones):  # its counts stand with each problem
        return "at counts"
    return [*recorder.quantities, recorder.points]


def saved_recorder(manifest: Json, wanted: Recorder) -> Recorder:
    """Return the recorder to resume with: `record=True` keeps the folder's first quantities."""
    if not wanted.everything or not manifest.get("records_everything"):
        return wanted
    *quantities, _ = manifest["run"]["record"]
    return dataclasses.replace(wanted, quantities=tuple(quantities))


def make_manifest(request: SavedRequest, portable: bool = False) -> Json:
    """Return the request as JSON values; if `portable`, the same on every host of a job."""
    problems = {}
    for label, (function, objective, extras) in request.problems.items():
        known = fingerprint.problem_fingerprint(function, objective) | extras
        if portable:
            known.pop("witnesses", None)
            if "built_in" in known:
                known = built_in_problems.rounded(known)
        elif isinstance(objective, CompiledObjective):
            known["function"] = fingerprint.sampled_values(function, objective)
        problems[label] = known

    recorder = request.recorder
    manifest = {
        "run": {"precision": current_float().name, **request.run, "record": _recorded(recorder)},
        "records_everything": recorder is not None and recorder.everything,
        "axes": sorted(request.axes),
        "problem": problems,
        # Their code is checked setting by setting, since a grid can hold functions too.
        "algorithm": {
            label: description.settings_of(description.describe(algorithm), {})
            for label, algorithm in request.algorithms.items()
        },
    }
    if request.first_call is not None:
        manifest["first_call"] = request.first_call
    return json.loads(json.dumps(manifest))  # tuples become lists, as in a file


def merged(old: Json, new: Json) -> Json:
    """Return a manifest that covers both requests."""
    return old | {
        "axes": sorted({*old["axes"], *new["axes"]}),
        "problem": new["problem"] | old["problem"],
        "algorithm": new["algorithm"] | old["algorithm"],
    }


def _changes(old: Json, new: Json, names: Iterable[str]) -> Iterator[str]:
    for name in names:
        before = old.get(name)
        now = new.get(name)
        if before == now:
            continue
        if name in _NOT_FOR_READING or isinstance(before, dict) or isinstance(now, dict):
            yield f"{name} differs"
        else:
            yield f"{name} was {before!r}, and is now {now!r}"


def _changes_of_run(old: Json, new: Json) -> list[str]:
    before = {"call": "sweep"} | old
    now = {"call": "sweep"} | new
    if before["call"] != now["call"]:
        return list(_changes(before, now, ["call"]))
    return list(_changes(before, now, before | now))  # a stop that one of them lacks is off


def _changes_of_settings(old: Json, new: Json, axes: set[str]) -> Iterator[str]:
    if old["class"] != new["class"]:
        yield from _changes(old, new, ["class"])
        return
    for name in new:
        if name == "algorithm":  # the one inside Islands
            yield from _changes_of_settings(old[name], new[name], axes)
        elif name not in axes:
            yield from _changes(old, new, [name])


class Comparison:
    """Finds how a request differs from a manifest. Grid axes, seeds and further names are free.

    Attributes:
        differences: What stops the request from carrying on.
        unchecked: The problems whose functions could not be recognised either way.
    """

    def __init__(
        self,
        old: Json,
        new: Json,
        request: SavedRequest,
        answers: Callable[[str], list[SamplePoint]],
    ) -> None:
        """Compare two manifests. `answers` gives some of a problem's best saved points."""
        self._old = old
        self._new = new
        self._request = request
        self._answers = answers
        self.differences = _changes_of_run(old["run"], new["run"])
        self.unchecked: list[str] = []
        if old["run"]["precision"] != new["run"]["precision"]:
            return  # every hash differs then
        for label in self._shared("algorithm"):
            self._note("algorithm", label, self._changes_of_algorithm(label))
        for label in self._shared("problem"):
            self._note("problem", label, self._changes_of_problem(label))

    def _shared(self, kind: str) -> list[str]:
        before = list(self._old[kind])
        now = list(self._new[kind])
        shared = [label for label in before if label in self._new[kind]]
        if not shared:
            self.differences.append(f"the {kind}s were named {before}, and are now {now}")
        return shared

    def _note(self, kind: str, label: str, changes: list[str]) -> None:
        subject = f"{kind} {label}:" if label else f"the {kind}'s"
        self.differences += [f"{subject} {change}" for change in changes]

    def _changes_of_algorithm(self, label: str) -> list[str]:
        saved = dict(self._old["algorithm"][label])
        saved.pop("captured", None)  # of version 2
        before = description.settings_of(saved, self._request.defaults)
        axes = {*self._old["axes"], *self._new["axes"]}
        changes = list(_changes_of_settings(before, self._new["algorithm"][label], axes))

        old_sources = description.sources_in(saved)  # only older formats have any
        if old_sources and not changes:
            described = description.describe(self._request.algorithms[label])
            if old_sources != description.sources_in(described):
                return ["source differs"]
        return changes

    def _changes_of_problem(self, label: str) -> list[str]:
        before = self._old["problem"][label]
        now = self._new["problem"][label]
        function = self._request.problems[label].function
        names = [name for name in now if name in before and name not in fingerprint.COMPARED]
        if self._request.is_one_run and not function.trusted:
            names.remove("name")  # a repaired function may have a new one
        if "built_in" in now and built_in_problems.is_same_optimum(before["f_opt"], now["f_opt"]):
            names.remove("f_opt")
        changes = list(_changes(before, now, names))

        is_refused = bool(changes or self.differences)  # then the function need not be called
        evaluate = None if is_refused else functools.partial(self._evaluate, label)
        # The function is at hand, so calls decide, and not its first values or its bytecode.
        hashes = {name: one for name, one in now.items() if name not in ("witnesses", "bytecode")}
        match, cause = fingerprint.compare(before, hashes, evaluate)
        if match is Match.UNKNOWN:
            self.unchecked.append(now["name"])
        if match is Match.DIFFERENT:
            changes.append(_MESSAGES[cause])
        return changes

    def _evaluate(self, label: str) -> Match:
        """Compare the request's function with the values that the folder holds."""
        before = self._old["problem"][label]
        now = self._new["problem"][label]
        function, objective, _ = self._request.problems[label]
        first_points = sample_points.saved_in(before)
        samples = before["function"] if isinstance(before.get("function"), list) else []
        if samples and isinstance(objective, CompiledObjective):  # compiled both times
            if not fingerprint.are_same_samples(samples, now["function"], function, objective):
                return Match.DIFFERENT
            if not first_points:
                return Match.SAME
            return sample_points.evaluate_again(function.python, first_points)

        answers = self._answers(label)
        if not answers:
            return Match.SAME  # no run is saved that could be another function's
        problem = function.problem
        if function.trusted and isinstance(problem, Problem):
            if built_in_problems.is_same(before, now):
                return Match.SAME
            points = np.array([one.x for one in answers])
            values = np.array([one.measured[0] for one in answers])
            dtype = current_float()
            return built_in_problems.compare_with_results(problem, before, points, values, dtype)

        if problem.noisy:  # its best point was a lucky draw, and a state lacks that draw's key
            answers = [] if first_points else [one for one in answers if one.key_data is not None]
        if self._request.is_one_run:  # it may have been repaired where it had no value
            first_points = [one for one in first_points if not np.isnan(one.measured[0])]
        # Early points are spread out, and an answer lies where the function matters most.
        distinct = {one.x.tobytes(): one for one in [*first_points[: _RETRIES - 1], *answers]}
        tried = list(distinct.values())[:_RETRIES]
        sizes = finite_sizes(samples or [one.measured[0] for one in first_points] or [0])
        return sample_points.evaluate_again(function.python, tried, float(sizes.min()))
