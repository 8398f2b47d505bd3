"""Judge from a run's calls whether its function is noisy. No call is made for that.

Unlike values at nearly equal points are not enough, since a search gathers at the jumps and cusps
of a deterministic function. So each test also asks for something that such a function cannot show.
"""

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

_SAME_SPOT = 1e-6  # of the widths: no jump lies so close to a random point
_FEWEST_JUMPS = 2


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

    distances: np.ndarray
    ratios: np.ndarray  # to the distance of the other points around them
    changes: np.ndarray  # of the value, between the two
    changes_around: np.ndarray  # and towards those other points


def _close_pairs(axes: np.ndarray, values: np.ndarray, around: int) -> _Pairs:
    pairs = []
    count = min(len(values), _MOST_TESTED, _MOST_WORK // axes.size + 1)
    for row in np.linspace(0, len(values) - 1, count).astype(int):
        rows, distances = _neighbours(axes, row, around)
        ratio = distances[0] / distances[-_FARTHEST]
        if distances[0] < _NEAR and ratio < _CLOSER:
            changes = abs(values[rows] - values[row])
            farther = np.median(changes[-_FARTHEST:])
            pairs.append((distances[0], ratio, changes[0], farther))
    return _Pairs(*np.reshape(sorted(pairs), (-1, len(_Pairs._fields))).T)


def _is_lucky_draw(axes: np.ndarray, values: np.ndarray, around: int, slight: float) -> bool:
    """Return True if most close pairs are unlike, and the least value stands out by as much."""
    rows, _ = _neighbours(axes, int(values.argmin()), min(around, _AROUND))
    lead = np.quantile(values[rows], 0.25) - values.min()
    if lead <= slight:
        return False
    pairs = _close_pairs(axes, values, around)
    changes = pairs.changes
    if len(changes) < _FEWEST_PAIRS or lead < np.quantile(changes, 0.25):
        return False

    # However steep a slope is, the change falls with the distance, and so below a root of it.
    explained = pairs.ratios**0.6 * pairs.changes_around
    is_unlike = changes > np.maximum(explained / 2, slight)
    closest = slice(max(len(changes) // 4, _FEWEST_PAIRS))
    are_unlike = min(is_unlike.mean(), is_unlike[closest].mean()) >= _UNLIKE_SHARE

    may_be_ripples = np.median(changes[closest]) < np.median(changes) / 4
    may_be_a_cusp = np.median(changes / np.maximum(explained, slight)) < 2
    return bool(are_unlike and not (may_be_ripples or may_be_a_cusp))


def _jumps_anywhere(axes: np.ndarray, values: np.ndarray, drawn: int, slight: float) -> bool:
    """Return True if the value jumps beside several of the first points, which were random.

    That shows noise of a few levels. Elsewhere it must then be alike, as fine ripples are not.
    """
    jumps = 0
    alike = 0
    spread = np.median(abs(values[:drawn] - np.median(values[:drawn])))
    for row in values[:drawn].argsort()[:_AROUND]:  # descents start from the best
        is_beside = abs(axes - axes[:, row, None]).max(axis=0) <= _SAME_SPOT
        is_beside[row] = False
        changes = abs(values[is_beside] - values[row])
        scale = max(spread, values[row] - values.min())  # values may span many decades
        jumps += (changes > max(1e-3 * scale, slight)).any()
        alike += (changes <= 1e-6 * scale).any()
    return jumps >= _FEWEST_JUMPS and alike > 0


def seems_noisy(x: np.ndarray, values: np.ndarray, drawn: int) -> bool:
    """Return True if nearly equal points have given unlike values, as only noise explains.

    Args:
        x: The points in the order of their calls, in units of each variable's width.
        values: Their values.
        drawn: How many of the first were drawn at random.
    """
    is_finite = np.isfinite(values)
    drawn = int(is_finite[:drawn].sum())
    values = values[is_finite]
    if len(values) <= 2 * _FARTHEST:
        return False
    axes = _in_few_axes(x[is_finite])
    least = values.min()
    with np.errstate(all="ignore"):
        is_single = np.array_equal(values.astype(np.float32), values)
        rounding = 64 * np.finfo(np.float32 if is_single else float).eps * abs(least)
        slight = float(_SLIGHT * (np.quantile(values[:_AROUND], 0.1) - least) + rounding)
        if _is_lucky_draw(axes, values, min(x.shape[1] + _AROUND, len(values) - 1), slight):
            return True
        return drawn > 0 and _jumps_anywhere(axes, values, drawn, slight)
