"""What a checkpoint folder was written for, and how another request differs from that."""

import dataclasses
import json
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from jaxde._precision import current_float
from jaxde._types import Given, Json
from jaxde.core.milestones import Milestones
from jaxde.core.recording import Recorder
from jaxde.evaluation.evaluator import SamplePoint
from jaxde.files import description, fingerprint, recognition
from jaxde.files.recognition import Match
from jaxde.objective.agreement import finite_sizes
from jaxde.objective.checking import CheckedFunction
from jaxde.objective.compiled import CompiledObjective
from jaxde.objective.protocol import Objective
from jaxde.parts import Algorithm

# These entries of a problem are for `_compare_functions`. The others must simply be equal.
_OF_THE_FUNCTION = ("function", "program", "witnesses", "bytecode", "captured")
_NOT_FOR_READING = ("bounds", "x0", "seed", "record_at", "start", "known")
_CALLED = {"options": "constraints, variables or noise differ"}
_CALLED |= dict.fromkeys(("data", "plain_data"), "data differs")
_RETRIES = 3  # saved points at which a function is tried


class SavedProblem(NamedTuple):
    """A problem of a request, with whatever else is its own, such as its budget."""

    function: CheckedFunction
    objective: Objective
    extras: Json


@dataclasses.dataclass(frozen=True)
class Request:
    """All that decides the runs in a folder. Problems and algorithms go by their labels."""

    run: Json  # the stops, and whatever else all runs share
    recorder: Recorder | None
    axes: tuple[str, ...]
    problems: Mapping[str, SavedProblem]
    algorithms: Mapping[str, Algorithm]
    first_call: Json | None = None  # of `minimize`, whose later calls may have a larger budget

    @property
    def is_one_run(self) -> bool:
        """Whether it is that of `minimize`."""
        return self.first_call is not None

    @property
    def defaults(self) -> description.Defaults:
        """What a file means that lacks one of the algorithms' settings."""
        return description.defaults_of(self.algorithms.values())


def _recorded(recorder: Recorder | None) -> Given:
    if recorder is None:
        return None
    if isinstance(recorder, Milestones):  # its counts stand with each problem
        return "at counts"
    return [*recorder.quantities, recorder.points]


def saved_recorder(manifest: Json, wanted: Recorder | None) -> Recorder | None:
    """`record=True` carries on with the quantities that it stood for when the folder was begun."""
    if wanted is None or not wanted.everything or not manifest.get("records_everything"):
        return wanted
    *quantities, _ = manifest["run"]["record"]
    return dataclasses.replace(wanted, quantities=tuple(quantities))


def make_manifest(request: Request, portable: bool = False) -> Json:
    """The request as JSON values. If `portable`, they are the same in every process of a job."""
    problems = {}
    for label, (function, objective, extras) in request.problems.items():
        known = fingerprint.problem_fingerprint(function, objective) | extras
        if portable:
            known.pop("witnesses", None)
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
    """A manifest that covers both requests."""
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
        if name in _CALLED:
            yield _CALLED[name]
        elif name in _NOT_FOR_READING or isinstance(before, dict) or isinstance(now, dict):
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
    """How a request differs from a manifest. Grid axes, seeds and further names are free.

    Attributes:
        differences: What stops the request from carrying on.
        unchecked: The problems whose functions could not be recognised either way.
    """

    def __init__(
        self, old: Json, new: Json, request: Request, answers: Callable[[str], list[SamplePoint]]
    ) -> None:
        """`answers` gives some of the best points that the folder holds for a problem."""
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
        shared = [label for label in before if label in now]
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
        names = [name for name in now if name in before and name not in _OF_THE_FUNCTION]
        is_trusted = self._request.problems[label].function.trusted
        if self._request.is_one_run and not is_trusted:  # a repaired function may have a new name
            names.remove("name")
        changes = list(_changes(before, now, names))
        if changes or self.differences:  # then the function need not be called
            return changes
        match = self._compare_functions(label)
        if match is Match.UNKNOWN:
            self.unchecked.append(now["name"])
        return ["function differs, in what it computes"] if match is Match.DIFFERENT else []

    def _compare_functions(self, label: str) -> Match:
        before = self._old["problem"][label]
        now = self._new["problem"][label]
        by_program = recognition.compare_programs(before, now)
        if by_program is not Match.UNKNOWN:
            return by_program

        function = self._request.problems[label].function
        sample_points = fingerprint.restore_witnesses(before.get("witnesses", []))
        samples = before["function"] if isinstance(before.get("function"), list) else []
        if samples and "function" in now:  # compiled both times
            tolerance = 1e-11 if current_float() == np.float64 else 1e-5
            if not np.allclose(samples, now["function"], tolerance, 0, equal_nan=True):
                return Match.DIFFERENT
            return (
                recognition.retry(function.python, sample_points) if sample_points else Match.SAME
            )
        if function.trusted:
            return Match.SAME

        answers = self._answers(label)
        if not answers:
            return Match.SAME  # no run is saved that could be another function's
        if function.problem.noisy:  # its best point was a lucky draw, and a state has not its key
            answers = [] if sample_points else [one for one in answers if one.key_data is not None]
        if self._request.is_one_run:  # it may have been repaired where it had no value
            sample_points = [one for one in sample_points if not np.isnan(one.measured[0])]
        # Early points are spread out, and an answer lies where the function matters most.
        distinct = {one.x.tobytes(): one for one in [*sample_points[: _RETRIES - 1], *answers]}
        tried = list(distinct.values())[:_RETRIES]
        sizes = finite_sizes(
            samples or [sample_point.measured[0] for sample_point in sample_points] or [0]
        )
        return recognition.retry(function.python, tried, float(sizes.min()))
