"""Compare a function's values from two ways of computing them, allowing for rounding."""

import dataclasses
from collections.abc import Callable

import numpy as np

from jaxde._types import Numbers

_GOLDEN_RATIO = 0.6180339887498949
_CLOUD = 8  # points around one in doubt
_SAFETY = 16  # times the rounding that was seen
_COARSEST = 0.01  # a larger share of a value is no longer rounding


def spread_points(low: np.ndarray, high: np.ndarray, count: int) -> np.ndarray:
    """Return fixed points that are spread over a box."""
    steps = np.outer(np.arange(1, count + 1), np.arange(1, len(low) + 1))
    return low + (steps * _GOLDEN_RATIO % 1) * (high - low)


def near(one: np.ndarray, other: np.ndarray, allowance: Numbers) -> np.ndarray:
    """Mark the values that differ by at most the allowance, equal infinities, and pairs of NaN."""
    with np.errstate(all="ignore"):
        gap = abs(one - other)
    close = np.isfinite(gap) & (gap <= allowance)
    return close | (one == other) | (np.isnan(one) & np.isnan(other))


def finite_sizes(values: Numbers) -> np.ndarray:
    """Return the absolute values, with 0 for those that are not finite."""
    return np.nan_to_num(np.abs(values), nan=0, posinf=0)


def cloud_around(x: np.ndarray, eps: float, movable: Numbers, count: int = _CLOUD) -> np.ndarray:
    """Return x, and pairs of points either side that differ from x by about a rounding."""
    signs = 2 * spread_points(np.zeros(len(x)), np.ones(len(x)), count // 2) - 1
    directions = np.concatenate([np.zeros((1, len(x))), signs, -signs])
    return x + directions * 4 * eps * x * movable


@dataclasses.dataclass(frozen=True)
class Rounding:
    """Holds what is known of a traced function's rounding, and how to measure more.

    Attributes:
        eps: That of the coarsest floats in the trace or in a direct call.
        floor: For each result, an error that is small beside its usual size.
        scale: For each result, the least size that it has been seen to have.
        movable: Which variables are not integers.
        traced_at: The traced results at each of some points.
        coarser_at: The same in the caller's lower precision; None if theirs is not lower.
    """

    eps: float
    floor: np.ndarray
    scale: np.ndarray
    movable: np.ndarray
    traced_at: Callable[[np.ndarray], np.ndarray]
    coarser_at: Callable[[np.ndarray], np.ndarray | None]

    def coarsest(self, results: np.ndarray) -> np.ndarray:
        """Return the largest error of these results that can pass for rounding."""
        return _COARSEST * np.maximum(abs(results), self.scale)

    def matches(self, x: np.ndarray, direct: np.ndarray, traced: np.ndarray) -> np.ndarray:
        """Mark the direct results at x that the traced results match."""
        with np.errstate(all="ignore"):
            # Most match at once.
            allowance = 64 * self.eps * abs(traced) + self.floor
            matched = near(direct, traced, allowance)
            if matched.all():
                return matched

            # The function may be so steep that rounding x explains the difference.
            cloud = cloud_around(x, self.eps, self.movable)
            fine = self.traced_at(cloud)
            allowance = allowance + _SAFETY * finite_sizes(fine - traced).max(axis=0)
            matched = np.asarray(near(direct, fine, allowance).any(axis=0))
            if matched.all():
                return matched

            # Or the direct call, which computes in the caller's precision, has lost digits.
            rough = self.coarser_at(cloud)
            if rough is None:
                return matched
            lost = _SAFETY * finite_sizes(rough - fine).max(axis=0)
            lost = np.minimum(lost, self.coarsest(traced))
            overflows = ~np.isfinite(direct) & ~np.isfinite(rough).all(axis=0)
            overflowed = overflows & np.isfinite(traced)
            return matched | overflowed | near(direct, traced, allowance + lost)
