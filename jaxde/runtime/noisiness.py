"""Judge from a run's calls whether a function is noisy. No call is made for that.

Unlike values at nearly equal points are not enough, since a search gathers at the jumps and cusps
of a deterministic function. So each test also asks for something that such a function cannot show.
"""

import functools
from typing import NamedTuple

import numpy as np

_NEAR = 5e-4  # of the widths: the most by which nearly equal points differ
_CLOSER = 0.1  # and of the distance to the other points around them
_SLIGHT = 1e-6  # of the values' scale: a difference that rounding or a solver may make
_AROUND = 30  # neighbours of a point, besides those of a gradient by differences
_FARTHEST = 6  # of those, which show how much the function varies there

_FEWEST_PAIRS = 6
_UNLIKE_SHARE = 0.7
_MOST_AXES = 8
_MOST_TESTED = 600  # points
_MOST_WORK = 20_000_000  # differences of coordinates

_SAME_SPOT = 1e-6  # of the widths: no jump lies so close to a point by chance
_APART = 1e-3  # of the widths: from earlier calls, so that they have not led to a jump
_MOST_SPOTS = 40
_LEAST_JUMP = 1e-3  # of the values' scale
_STEEPEST = 1e5  # slope of any ripples, in that scale for each width
_FIRST_SPOTS = 6


def _in_few_axes(x: np.ndarray) -> np.ndarray:
    """Return a row for each of a few axes, in which distances are about as they were."""
    if x.shape[1] > _MOST_AXES:
        x = x @ np.random.default_rng(0).normal(0, _MOST_AXES**-0.5, (x.shape[1], _MOST_AXES))
    return np.ascontiguousarray(x.T)


def _neighbours(axes: np.ndarray, row: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows of a point's nearest neighbours, in order, and their distances."""
    distances = abs(axes - axes[:, row, None]).max(axis=0)
    distances[row] = np.inf
    rows = np.argpartition(distances, count)[:count]
    rows = rows[distances[rows].argsort()]
    return rows, distances[rows]


class _Pairs(NamedTuple):
    """Holds pairs of nearly equal points, the closest first."""

    ratios: np.ndarray  # of their distance, to that of the other points around them
    rows: np.ndarray  # of a point, its neighbour, and those others


class _Spot(NamedTuple):
    """Holds a point far from all earlier ones, and the first later points right beside it."""

    row: int
    beside: np.ndarray
    distances: np.ndarray


class Calls:
    """Holds the points of a run's calls, and tests any quantity that was measured there."""

    def __init__(self, x: np.ndarray, is_random: np.ndarray) -> None:
        """Take the points in order and in widths, and which of them were chosen blindly."""
        self._axes = _in_few_axes(x)
        self._around = min(x.shape[1] + _AROUND, len(x) - 1)
        self._is_random = is_random

    @functools.cached_property
    def _pairs(self) -> _Pairs:
        axes = self._axes
        found = []
        count = min(axes.shape[1], _MOST_TESTED, _MOST_WORK // axes.size + 1)
        for row in np.linspace(0, axes.shape[1] - 1, count).astype(int):
            rows, distances = _neighbours(axes, row, self._around)
            ratio = distances[0] / distances[-_FARTHEST]
            if distances[0] < _NEAR and ratio < _CLOSER:
                found.append((distances[0], ratio, row, rows[0], *rows[-_FARTHEST:]))
        table = np.reshape(sorted(found), (-1, 4 + _FARTHEST))
        return _Pairs(table[:, 1], table[:, 2:].astype(int))

    @functools.cached_property
    def _spots(self) -> list[_Spot]:
        axes = self._axes
        # Points at one spot follow each other along nearly any direction.
        order = (np.sqrt(2 + np.arange(len(axes))) @ axes).argsort()
        is_close = abs(np.diff(axes[:, order])).max(axis=0) <= _SAME_SPOT
        rows = np.union1d(order[1:][is_close], order[:-1][is_close])
        spots = []
        for _ in range(_MOST_SPOTS):
            if not len(rows):
                break
            row = rows[0]
            distances = abs(axes - axes[:, row, None]).max(axis=0)
            rows = rows[distances[rows] > _APART]
            if (distances[:row] > _APART).all():
                beside = np.flatnonzero(distances <= _SAME_SPOT)[1 : 1 + len(axes)]
                spots.append(_Spot(row, beside, distances[beside]))
        return spots

    def _jumps_anywhere(self, values: np.ndarray, usual: float, slight: float) -> bool:
        """Return True if the value jumps at several spots, of which a random point is one.

        Only the first of the other spots count, since a search comes to travel along a jump.
        """
        least = values.min()
        jumps = []
        for row, beside, distances in self._spots:
            scale = max(usual, values[row], *values[beside]) - least  # values may span decades
            allowed = scale * np.maximum(_LEAST_JUMP, _STEEPEST * distances)
            jumps.append((abs(values[beside] - values[row]) > np.maximum(allowed, slight)).any())
        at_random = self._is_random[[spot.row for spot in self._spots]][jumps].sum()
        return bool(at_random > 1 or (at_random and 2 * sum(jumps[:_FIRST_SPOTS]) >= _FIRST_SPOTS))

    def _is_lucky_draw(self, values: np.ndarray, slight: float) -> bool:
        """Return True if most close pairs are unlike, and the least value stands out by as much."""
        rows, _ = _neighbours(self._axes, int(values.argmin()), min(self._around, _AROUND))
        lead = np.quantile(values[rows], 0.25) - values.min()
        if lead <= slight:
            return False
        ratios, rows = self._pairs
        towards_each = abs(values[rows[:, 1:]] - values[rows[:, :1]])
        changes = towards_each[:, 0]
        if len(changes) < _FEWEST_PAIRS or lead < np.quantile(changes, 0.25):
            return False

        # However steep a slope is, the change falls with the distance, and so below a root of it.
        explained = ratios**0.6 * np.median(towards_each[:, 1:], axis=1)
        is_unlike = changes > np.maximum(explained / 2, slight)
        closest = slice(max(len(changes) // 4, _FEWEST_PAIRS))
        are_unlike = min(is_unlike.mean(), is_unlike[closest].mean()) >= _UNLIKE_SHARE

        may_be_ripples = np.median(changes[closest]) < np.median(changes) / 4
        may_be_a_cusp = np.median(changes / np.maximum(explained, slight)) < 2
        return bool(are_unlike and not (may_be_ripples or may_be_a_cusp))

    def seem_noisy(self, values: np.ndarray, tolerance: float | None = None) -> bool:
        """Return True if nearly equal points have given unlike values, as only noise explains.

        Args:
            values: A finite number for each point.
            tolerance: Given for a constraint, whose least value is nothing special.
        """
        if len(values) <= 2 * _FARTHEST:
            return False
        least = values.min()
        with np.errstate(all="ignore"):
            usual = float(np.quantile(values[:_AROUND], 0.1 if tolerance is None else 0.75))
            is_single = np.array_equal(values.astype(np.float32), values)
            rounding = 64 * np.finfo(np.float32 if is_single else float).eps * abs(least)
            slight = float(_SLIGHT * (usual - least) + rounding + (tolerance or 0))
            return self._jumps_anywhere(values, usual, slight) or self._is_lucky_draw(
                values, slight
            )
