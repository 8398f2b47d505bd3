"""Compare functions by their values at saved points, allowing for another machine's rounding."""

import enum
import time
from collections.abc import Callable

import numpy as np

from jaxde._types import Json
from jaxde.evaluation.cache import Evaluation
from jaxde.evaluation.evaluator import SamplePoint
from jaxde.evaluation.objective import PythonObjective
from jaxde.objective import agreement
from jaxde.spec.problem import ProblemSpec

_ROUNDINGS = 64  # by which another machine's value may differ
_SAFETY = 16  # times the change that rounding x makes
_NEIGHBOURS = 4  # of each point, at which that change is measured
_SHARE_OF_THE_TIME = 0.1  # after which one point that agrees is enough


class Match(enum.Enum):
    """Says whether two things are the same. Sometimes that cannot be told."""

    SAME = enum.auto()
    DIFFERENT = enum.auto()
    UNKNOWN = enum.auto()

    @classmethod
    def of(cls, is_same: object) -> "Match":
        """Return SAME or DIFFERENT, for a question that could be answered."""
        return cls.SAME if is_same else cls.DIFFERENT

    @classmethod
    def of_all(cls, *matches: "Match") -> "Match":
        """Return the match of a whole, given those of its parts."""
        if cls.DIFFERENT in matches:
            return cls.DIFFERENT
        return cls.UNKNOWN if cls.UNKNOWN in matches else cls.SAME


def to_json(sample_points: list[SamplePoint]) -> list[Json]:
    """Return sample points as a fingerprint holds them, under the key "witnesses"."""
    return [
        {name: np.asarray(value).tolist() for name, value in point._asdict().items()}
        for point in sample_points
    ]


def saved_in(fingerprint: Json) -> list[SamplePoint]:
    """Return the sample points that a fingerprint holds."""
    sample_points = []
    for one in fingerprint.get("witnesses", []):
        key_data = None if one["key_data"] is None else np.array(one["key_data"], np.uint32)
        sample_points.append(SamplePoint(np.array(one["x"]), np.array(one["measured"]), key_data))
    return sample_points


def _eps_of(values: np.ndarray) -> float:
    """Return float32's epsilon if these numbers seem to be of that type, and else float64's."""
    with np.errstate(over="ignore"):
        fits = np.array_equal(values.astype(np.float32), values, equal_nan=True)
    return float(np.finfo(np.float32 if fits else np.float64).eps)


def compare_saved(old: Json, new: Json, first_column: int = 0) -> Match:
    """Compare two fingerprints' values, wherever both functions were evaluated.

    Column 0 is the function's value, and the others are the constraints'.
    """
    match = Match.UNKNOWN
    for one in saved_in(old):
        for other in saved_in(new):
            is_same_key = np.array_equal(one.key_data, other.key_data)
            if not (is_same_key and np.array_equal(one.x, other.x)):
                continue
            before = one.measured[first_column:]
            now = other.measured[first_column:]
            allowance = _ROUNDINGS * max(_eps_of(before), _eps_of(now)) * abs(before)
            if before.shape != now.shape or not agreement.near(before, now, allowance).all():
                return Match.DIFFERENT
            match = Match.SAME
    return match


def spread_over(problem: ProblemSpec, count: int) -> np.ndarray:
    """Return fixed points that are spread over the box in which a search starts."""
    low, high = problem.start_bounds.T
    return agreement.spread_points(low, high, count)


def relative_tolerance(dtype: np.dtype) -> float:
    """Return the share by which two compilations of a well-conditioned function may differ."""
    return 1e-11 if dtype == np.float64 else 1e-5


def rounding_error(
    values_at: Callable[[np.ndarray], np.ndarray],
    points: np.ndarray,
    problem: ProblemSpec,
    dtype: np.dtype,
) -> np.ndarray:
    """Estimate, for each point, how much a steep function magnifies rounding.

    The points are moved by a few roundings of the box's own size, as rounding a shift or a
    rotation would move them.
    """
    steps = 4 * np.finfo(dtype).eps * abs(problem.start_bounds).max(axis=1)
    if problem.integrality is not None:
        steps = np.where(problem.integrality, 0, steps)
    values = values_at(points)
    changes = [
        values_at(np.clip(points + step, *problem.bounds.T)) - values
        for step in agreement.spread_points(-steps, steps, _NEIGHBOURS)
    ]
    return _ROUNDINGS * agreement.finite_sizes(changes).max(axis=0)


def _evaluate_at(function: PythonObjective, sample_points: list[SamplePoint]) -> list[Evaluation]:
    """Call the function at these points: side by side, if there are workers."""
    points = np.array([point.x for point in sample_points])
    key_data = None
    if sample_points[0].key_data is not None:
        key_data = np.array([point.key_data for point in sample_points])
    return function.calls_apart(points, key_data, tolerant=function.problem.on_error == "nan")


def _compare_at(
    function: PythonObjective, point: SamplePoint, again: Evaluation, usual_size: float
) -> Match:
    saved = point.measured

    def measured_at(x: np.ndarray) -> np.ndarray:
        (call,) = _evaluate_at(function, [point._replace(x=x.astype(point.x.dtype))])
        if call.error:
            return np.resize(call.measured, len(saved))
        return call.measured[: len(saved)]

    now = again.measured[: len(saved)]
    if now.shape != saved.shape:
        return Match.DIFFERENT
    eps = max(float(np.finfo(point.x.dtype).eps), function.eps)
    allowance = _ROUNDINGS * eps * (abs(saved) + usual_size)
    if agreement.near(saved, now, allowance).all():
        return Match.SAME

    # Only now are more calls worth their cost. The function may be noisy...
    if not agreement.near(now, measured_at(point.x), allowance).all():
        return Match.UNKNOWN
    # ...or so steep that another machine's rounding explains the difference.
    problem = function.problem
    movable = True if problem.integrality is None else ~problem.integrality
    beside = agreement.cloud_around(point.x, eps, movable, count=2)[1:]
    moved = [measured_at(np.clip(x, *problem.bounds.T)) - now for x in beside]
    allowance = allowance + _SAFETY * agreement.finite_sizes(moved).max(axis=0)
    return Match.of(agreement.near(saved, now, allowance).all())


def evaluate_again(
    function: PythonObjective, sample_points: list[SamplePoint], usual_size: float = 0.0
) -> Match:
    """Check that a function still gives its saved values, to within rounding of `usual_size`."""
    at_once = max(len(sample_points), 1) if function.workers else 1
    match = Match.UNKNOWN
    began = time.monotonic()
    enough_at = began + _SHARE_OF_THE_TIME * (function.deadline - began)
    for first in range(0, len(sample_points), at_once):
        if match is Match.SAME and time.monotonic() >= enough_at:
            break
        some = sample_points[first : first + at_once]
        for point, call in zip(some, _evaluate_at(function, some), strict=True):
            if call.error is not None:  # it fails now and then, which tells nothing
                continue
            match = _compare_at(function, point, call, usual_size)
            if match is not Match.SAME:
                return match
    return match
