"""Whether two fingerprints are of the same code. Sometimes that cannot be told."""

import enum

import numpy as np

from jaxde._types import Json
from jaxde.evaluation.cache import Evaluation
from jaxde.evaluation.evaluator import SamplePoint
from jaxde.evaluation.objective import PythonObjective
from jaxde.files.description import sources_in
from jaxde.files.fingerprint import restore_witnesses
from jaxde.objective import agreement

_ROUNDINGS = 64  # by which another machine's value may differ
_SAFETY = 16  # times the change that rounding x makes

# What a warning says when `compare_algorithms` cannot tell.
UNTRACED = (
    "but the two cannot be compared by what they compute, as happens between releases of JAX or "
    "jaxde. So a changed global or helper would go unnoticed"
)


class Match(enum.Enum):
    """The answer."""

    SAME = enum.auto()
    DIFFERENT = enum.auto()
    UNKNOWN = enum.auto()

    @classmethod
    def of(cls, same: object) -> "Match":
        """For a question that could be answered."""
        return cls.SAME if same else cls.DIFFERENT


def _code_of(setting: Json) -> Json | None:
    """A saved setting's fingerprint of code. Before version 3 there were only hashes of source."""
    if "code" in setting:
        return setting["code"]
    if "algorithm" not in setting:
        return {"trace": None, "sources": None}
    return {"trace": None, "sources": sources_in(setting["algorithm"])}


def compare_algorithms(one: Json, other: Json) -> Match:
    """Whether two settings that are described alike also have the same code."""
    first = _code_of(one)
    second = _code_of(other)
    if first is None or second is None:  # one is known to be jaxde's own
        users = first or second
        return Match.of(users is None or not (users["trace"] or users["sources"]))

    if first["trace"] and second["trace"]:
        if first["trace"] == second["trace"]:
            return Match.SAME
        if first["toolchain"] == second["toolchain"]:
            return Match.DIFFERENT
    sources = [code["sources"] for code in (first, second)]
    if None not in sources and sources[0] != sources[1]:
        return Match.DIFFERENT
    if "code" not in one and "code" not in other and not any(sources):
        return Match.SAME  # two old files of jaxde's own algorithm
    return Match.UNKNOWN


def compare_programs(one: Json, other: Json) -> Match:
    """Equal programs with equal constants are the same function, however its source was edited."""
    first = one.get("program")
    second = other.get("program")
    if not (first and second and first["code"] and second["code"]):
        return Match.UNKNOWN
    if (first["code"], first["data"]) == (second["code"], second["data"]):
        return Match.SAME
    if first["jax"] != second["jax"]:  # another release traces the same function otherwise
        return Match.UNKNOWN
    return Match.DIFFERENT


def _rounding(values: np.ndarray) -> float:
    """That of float32, if these numbers seem to have been computed in it."""
    with np.errstate(over="ignore"):
        fits = np.array_equal(values.astype(np.float32), values, equal_nan=True)
    return float(np.finfo(np.float32 if fits else np.float64).eps)


def compare_witnesses(one: Json, other: Json) -> Match:
    """Whether two functions gave the same values, wherever both were tried."""
    match = Match.UNKNOWN
    for first in restore_witnesses(one.get("witnesses", [])):
        for second in restore_witnesses(other.get("witnesses", [])):
            if np.array_equal(first.x, second.x) and np.array_equal(
                first.key_data, second.key_data
            ):
                eps = max(_rounding(first.measured), _rounding(second.measured))
                allowance = _ROUNDINGS * eps * abs(first.measured)
                if not agreement.near(first.measured, second.measured, allowance).all():
                    return Match.DIFFERENT
                match = Match.SAME
    return match


def _calls_at(function: PythonObjective, sample_points: list[SamplePoint]) -> list[Evaluation]:
    """Calls at these points: side by side, if there are workers."""
    points = np.array([sample_point.x for sample_point in sample_points])
    key_data = None
    if sample_points[0].key_data is not None:
        key_data = np.array([sample_point.key_data for sample_point in sample_points])
    return function.calls_apart(points, key_data, tolerant=function.problem.on_error == "nan")


def _retry_at(
    function: PythonObjective, sample_point: SamplePoint, again: Evaluation, usual_size: float
) -> Match:
    saved = sample_point.measured

    def measured_at(x: np.ndarray) -> np.ndarray:
        (call,) = _calls_at(function, [sample_point._replace(x=x.astype(sample_point.x.dtype))])
        return np.resize(call.measured, len(saved)) if call.error else call.measured[: len(saved)]

    now = again.measured[: len(saved)]
    if now.shape != saved.shape:
        return Match.DIFFERENT
    eps = max(float(np.finfo(sample_point.x.dtype).eps), function.eps)
    allowance = _ROUNDINGS * eps * (abs(saved) + usual_size)
    if agreement.near(saved, now, allowance).all():
        return Match.SAME

    # Only now are more calls worth their cost. The function may be noisy...
    if not agreement.near(now, measured_at(sample_point.x), allowance).all():
        return Match.UNKNOWN
    # ...or so steep that another machine's rounding explains the difference.
    problem = function.problem
    movable = True if problem.integrality is None else ~problem.integrality
    beside = agreement.cloud_around(sample_point.x, eps, movable, count=2)[1:]
    moved = [measured_at(np.clip(x, *problem.bounds.T)) - now for x in beside]
    allowance = allowance + _SAFETY * agreement.finite_sizes(moved).max(axis=0)
    return Match.of(agreement.near(saved, now, allowance).all())


def retry(
    function: PythonObjective, sample_points: list[SamplePoint], usual_size: float = 0.0
) -> Match:
    """Whether a function still gives what it gave. An error is small beside its `usual_size`."""
    at_once = len(sample_points) if function.workers else 1
    match = Match.UNKNOWN
    for first in range(0, len(sample_points), max(at_once, 1)):
        some = sample_points[first : first + at_once]
        for sample_point, call in zip(some, _calls_at(function, some), strict=True):
            if call.error is not None:  # it fails now and then, which tells nothing
                continue
            match = _retry_at(function, sample_point, call, usual_size)
            if match is not Match.SAME:
                return match
    return match
