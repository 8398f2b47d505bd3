"""Whether a traced function gives the values of direct calls, allowing for rounding."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxde._precision import current_float
from jaxde.objective.compiled import CompiledObjective
from jaxde.objective.direct import as_keys

Measure = Callable[[np.ndarray, Any], np.ndarray]

_CLOUD = 8  # points around one in doubt
_SAFETY = 16  # times the rounding that was seen
_COARSEST = 0.01  # a larger share of a value is no longer rounding


def spread_points(low: np.ndarray, high: np.ndarray, count: int) -> np.ndarray:
    """Fixed points that are spread over a box."""
    steps = np.outer(np.arange(1, count + 1), np.arange(1, len(low) + 1))
    return low + (steps * 0.6180339887498949 % 1) * (high - low)


@jax.jit
def _measure(objective: CompiledObjective, x: jax.Array, words: Any) -> jax.Array:
    return objective.measure(x, None if words is None else as_keys(words))


def measure(objective: CompiledObjective, x: np.ndarray, words: Any = None) -> np.ndarray:
    """The traced value at one point, followed by the constraints' rows."""
    with np.errstate(over="ignore"):
        return np.array(_measure(objective, x.astype(current_float()), words), float)


def _near(direct: np.ndarray, traced: np.ndarray, allowance: Any) -> np.ndarray:
    close = np.isfinite(direct - traced) & (abs(direct - traced) <= allowance)
    return close | (direct == traced) | (np.isnan(direct) & np.isnan(traced))


def _cloud(x: np.ndarray, eps: float, movable: np.ndarray) -> np.ndarray:
    """x, and points that differ from it by about a rounding."""
    signs = 2 * spread_points(np.zeros(len(x)), np.ones(len(x)), _CLOUD // 2) - 1
    return x + np.concatenate([0 * signs[:1], signs, -signs]) * 4 * eps * x * movable


def agrees(
    x: np.ndarray,
    direct: np.ndarray,
    traced: np.ndarray,
    *,
    eps: float,
    floor: np.ndarray,
    movable: np.ndarray,
    again: Callable[[np.ndarray], np.ndarray],
    coarser: Callable[[np.ndarray], np.ndarray | None],
    scale: np.ndarray,
) -> np.ndarray:
    """Which of the direct results at x the traced ones match.

    Most match at once. For the others the rounding is measured: as the change that rounding x
    makes (`again`), and then as the change that the caller's lower precision makes (`coarser`).
    """
    with np.errstate(all="ignore"):
        allowance = 64 * eps * abs(traced) + floor
        if (matched := _near(direct, traced, allowance)).all():
            return matched
        cloud = _cloud(x, eps, movable)
        fine = np.array([again(point) for point in cloud])
        moved = np.nan_to_num(abs(fine - traced), nan=0, posinf=0).max(axis=0)
        allowance = allowance + _SAFETY * moved
        matched = np.asarray(_near(direct, fine, allowance).any(axis=0))
        if matched.all() or (rough := coarser(cloud)) is None:
            return matched
        lost = np.nan_to_num(abs(rough - fine), nan=0, posinf=0).max(axis=0)
        lost = np.minimum(_SAFETY * lost, _COARSEST * np.maximum(abs(traced), scale))
        overflowed = ~np.isfinite(direct) & ~np.isfinite(rough).all(axis=0) & np.isfinite(traced)
        return matched | overflowed | _near(direct, traced, allowance + lost)
