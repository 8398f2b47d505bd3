"""Moving points onto their constraints by Newton's method (Takahama and Sakai 2006).

DE alone cannot follow an equality: the feasible set is too thin for a trial to land in. These
functions take a row a point, in the search's coordinates, and work in NumPy and in JAX.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxde.objective.constraints import Band
from jaxde.objective.space import Space

NEWTON_STEPS = 10


def differences(rows_at: Callable[[Any], Any], space: Space, x: Any, rows: Any, xp: Any) -> Any:
    """The Jacobians, of shape (points, k, n), by forward differences inside the bounds."""
    beside = beside_each(space, x, xp)
    moved = xp.where(xp.eye(x.shape[1], dtype=bool)[None], beside[:, None], x[:, None])
    changes = rows_at(moved.reshape(-1, x.shape[1])).reshape(*x.shape, -1) - rows[:, None]
    steps = xp.where(beside == x, np.inf, beside - x)
    return xp.swapaxes(changes / steps[..., None], 1, 2)


def beside_each(space: Space, x: Any, xp: Any) -> Any:
    """Each component moved by a step for differences; an integer stays."""
    lower, upper = space.lower[None], space.upper[None]
    scale = xp.maximum(abs(x), 1e-3 * (space.start_upper - space.start_lower)[None])
    reach = float(np.finfo(x.dtype).eps) ** 0.5 * scale * (space.stretch(x, xp) != 0)
    return xp.where(x + reach <= upper, x + reach, xp.maximum(x - reach, lower))


def least_change(jacobian: Any, wanted: Any, xp: Any) -> tuple[Any, Any]:
    """The shortest step s with jacobian @ s = wanted, and its multipliers. Zero rows drop out."""
    lengths = xp.sqrt((jacobian**2).sum(axis=2))
    scale = xp.where(lengths > 0, 1 / xp.where(lengths > 0, lengths, 1), 0)
    unit, eps = jacobian * scale[..., None], float(np.finfo(jacobian.dtype).eps)
    options = {} if xp is np else {"precision": "highest"}
    gram = xp.matmul(unit, xp.swapaxes(unit, 1, 2), **options)
    gram = gram + 64 * eps * xp.eye(wanted.shape[1], dtype=gram.dtype)[None]
    weights = xp.linalg.solve(gram, (wanted * scale)[..., None])
    return (weights * unit).sum(axis=1), weights[..., 0] * scale


def newton_step(band: Band, space: Space, x: Any, rows: Any, jacobian: Any, xp: Any) -> Any:
    """The points after one step towards the nearest feasible ones."""
    lower, upper = space.lower[None], space.upper[None]
    widths = (space.start_upper - space.start_lower)[None]
    jacobian = xp.where(xp.isfinite(jacobian), jacobian, 0)
    # Aim a little inside, or rounding would leave half of the points just outside.
    low, high = band.lower - band.slack, band.upper + band.slack
    terms = abs(rows) + (abs(jacobian) * abs(x)[:, None]).sum(axis=2)
    margin = xp.minimum(16 * float(np.finfo(x.dtype).eps) * terms, (high - low) / 2)
    wanted = xp.clip(rows, low + margin, high - margin) - rows
    active = xp.isfinite(wanted) & ((wanted != 0) | (band.lower == band.upper))
    scaled = jacobian * widths[:, None] * active[..., None]
    wanted = xp.where(active, wanted, 0)
    step = least_change(scaled, wanted, xp)[0]
    pinned = ((x <= lower) & (step < 0)) | ((x >= upper) & (step > 0))
    step = least_change(scaled * ~pinned[:, None], wanted, xp)[0] * widths
    return xp.clip(x + xp.where(xp.isfinite(step), step, 0), lower, upper)
