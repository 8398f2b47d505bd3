"""Project points onto their constraints by Newton's method (Takahama and Sakai 2006).

DE alone cannot follow an equality: the feasible set is too thin for a trial to land in. These
functions take a row a point, in the search's coordinates, and work in NumPy and in JAX.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxde._types import Namespace, Numbers
from jaxde.spec.constraints import ConstraintBounds
from jaxde.spec.space import Space

NEWTON_STEPS = 10
_MOST_SPARE_ROWS = 64  # beyond the variables, for which a system is solved as it stands


def difference_points(space: Space, x: Numbers, xp: Namespace) -> Numbers:
    """Move each component by a finite-difference step, inside the bounds. Integers stay."""
    scale = xp.maximum(abs(x), 1e-3 * space.widths[None])
    movable = space.decode_derivative(x, xp) != 0
    step = float(np.finfo(x.dtype).eps) ** 0.5 * scale * movable
    fits_above = x + step <= space.upper[None]
    return xp.where(fits_above, x + step, xp.maximum(x - step, space.lower[None]))


def jacobian_by_differences(
    values_at: Callable[[Numbers], Numbers],
    space: Space,
    x: Numbers,
    values: Numbers,
    xp: Namespace,
) -> Numbers:
    """Return finite-difference Jacobians, of shape (points, k, n), given the `values` at x."""
    count, n = x.shape
    moved = difference_points(space, x, xp)
    # For each point n neighbours, of which the jth differs from it in component j.
    neighbours = xp.where(xp.eye(n, dtype=bool)[None], moved[:, None], x[:, None])
    changes = values_at(neighbours.reshape(-1, n)).reshape(count, n, -1) - values[:, None]
    steps = xp.where(moved == x, np.inf, moved - x)  # what cannot move gets a slope of 0
    return xp.swapaxes(changes / steps[..., None], 1, 2)


def broyden_update(
    space: Space, jacobian: np.ndarray, step: np.ndarray, change: np.ndarray
) -> np.ndarray:
    """Update the Jacobians by the least change that explains a step (Broyden 1965)."""
    step = step[:, None]
    residual = change - (jacobian * step).sum(axis=2)
    # Nearness is measured in widths, so that no variable's unit matters.
    weights = step / (space.widths + 1e-300) ** 2
    weights = np.nan_to_num(weights, nan=0, posinf=0, neginf=0)
    return jacobian + residual[..., None] * weights / (weights * step).sum(axis=2)[..., None]


class LeastChange(NamedTuple):
    """Holds a minimum-norm step and its Lagrange multipliers."""

    step: Numbers
    multipliers: Numbers


def _row_weights(rows: Numbers, wanted: Numbers, xp: Namespace) -> Numbers:
    """Solve (rows @ rows.T) @ weights = wanted, for each point."""
    transposed = xp.swapaxes(rows, 1, 2)
    if xp is np:
        gram = rows @ transposed
    else:
        gram = xp.matmul(rows, transposed, precision="highest")
    # A little on the diagonal keeps it solvable where rows are zero or depend on each other.
    eps = float(np.finfo(rows.dtype).eps)
    gram = gram + 64 * eps * xp.eye(wanted.shape[1], dtype=gram.dtype)[None]
    return xp.linalg.solve(gram, wanted)


def least_change(jacobian: Numbers, wanted: Numbers, xp: Namespace) -> LeastChange:
    """Solve jacobian @ s = wanted for the shortest step s. Zero rows are ignored."""
    lengths = xp.sqrt((jacobian**2).sum(axis=2))
    scale = xp.where(lengths > 0, 1 / xp.where(lengths > 0, lengths, 1), 0)
    unit = jacobian * scale[..., None]
    scaled_wanted = (wanted * scale)[..., None]
    _, rows, n = jacobian.shape
    if rows <= n + _MOST_SPARE_ROWS:
        weights = _row_weights(unit, scaled_wanted, xp)
    else:  # at most n rows are independent, so the cost need not be cubic in their number
        basis, square = xp.linalg.qr(unit)
        in_basis = _row_weights(square, (basis * scaled_wanted).sum(axis=1)[..., None], xp)
        weights = (basis * xp.swapaxes(in_basis, 1, 2)).sum(axis=2, keepdims=True)
    return LeastChange((weights * unit).sum(axis=1), weights[..., 0] * scale)


def newton_step(
    limits: ConstraintBounds,
    space: Space,
    x: Numbers,
    values: Numbers,
    jacobian: Numbers,
    xp: Namespace,
) -> Numbers:
    """Move each point one Newton step towards the nearest feasible point."""
    lower = space.lower[None]
    upper = space.upper[None]
    widths = space.widths[None]
    jacobian = xp.where(xp.isfinite(jacobian), jacobian, 0)

    # Aim a little inside, or rounding would leave half of the points just outside.
    low = limits.lower - limits.slack
    high = limits.upper + limits.slack
    size_of_terms = abs(values) + (abs(jacobian) * abs(x)[:, None]).sum(axis=2)
    margin = xp.minimum(16 * float(np.finfo(x.dtype).eps) * size_of_terms, (high - low) / 2)
    wanted = xp.clip(values, low + margin, high - margin) - values

    # An equality that is met must stay so. An inequality that is met is inactive.
    active = xp.isfinite(wanted) & ((wanted != 0) | (limits.lower == limits.upper))
    scaled = jacobian * widths[:, None] * active[..., None]
    wanted = xp.where(active, wanted, 0)

    # Solve again without the variables that the step would push through their bounds.
    step = least_change(scaled, wanted, xp).step
    pinned = ((x <= lower) & (step < 0)) | ((x >= upper) & (step > 0))
    step = least_change(scaled * ~pinned[:, None], wanted, xp).step * widths
    return xp.clip(x + xp.where(xp.isfinite(step), step, 0), lower, upper)
