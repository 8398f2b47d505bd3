"""Where the search goes, and how its points become the function's."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxde._precision import current_float, is_traced
from jaxde.problems.problem import Problem


class Space(NamedTuple):
    """Bounds in the search's own coordinates.

    An integer variable owns half a unit either side of its values, and a variable on a log scale
    is searched as its logarithm.
    """

    lower: Any
    upper: Any
    start_lower: Any
    start_upper: Any
    x0: Any = None
    integer: Any = None
    log: Any = None
    ends: Any = None  # the least and the greatest value that such variables may take

    def decode(self, x: Any, xp: Any = jnp) -> Any:
        """The function's point for a point of the search, or for each row."""
        for chosen, change in ((self.log, xp.exp), (self.integer, xp.round)):
            if chosen is not None:
                chosen, low, high = (xp.broadcast_to(a, x.shape) for a in (chosen, *self.ends))
                x = xp.where(chosen, xp.clip(change(xp.where(chosen, x, 0)), low, high) + 0.0, x)
        return x

    def encode(self, x: Any, xp: Any = jnp) -> Any:
        """The inverse of `decode`."""
        if self.log is None:
            return x
        chosen = xp.broadcast_to(self.log, x.shape)
        return xp.where(chosen, xp.log(xp.where(chosen, x, 1)), x)

    def stretch(self, x: Any, xp: Any = jnp) -> Any:
        """How fast each of the function's variables moves with the search's; 0 for an integer."""
        rate = xp.ones_like(x)
        if self.log is not None:
            rate = xp.where(xp.broadcast_to(self.log, x.shape), self.decode(x, xp), rate)
        return rate if self.integer is None else rate * xp.broadcast_to(~self.integer, x.shape)


def _inward(name: str, box: Any) -> tuple[Any, Any]:
    """The ends at the present precision, rounded so as to stay inside the given ones."""
    with np.errstate(over="ignore", invalid="ignore"):
        low, high = box.astype(current_float()).T
        if is_traced(box):
            return low, high
        if (np.isfinite(box[:, 1] - box[:, 0]) & ~np.isfinite(high - low)).any():
            raise ValueError(f"{name} are too wide for {low.dtype}: use dtype='float64'.")
    inner_low = np.where(low < box[:, 0], np.nextafter(low, np.inf), low)
    inner_high = np.where(high > box[:, 1], np.nextafter(high, -np.inf), high)
    fits = inner_low <= inner_high
    return np.where(fits, inner_low, low), np.where(fits, inner_high, high)


def _widen(box: Any, integer: Any, margin: float, xp: Any) -> Any:
    if integer is None:
        return box
    first, last = xp.ceil(box[:, 0]), xp.floor(box[:, 1])
    if xp is np and (empty := integer & (first > last)).any():
        raise ValueError(
            f"bounds[{empty.argmax()}] holds no integer: widen it, or fix integrality."
        )
    return xp.where(integer[:, None], xp.stack([first - margin, last + margin], axis=1), box)


def check_inside(name: str, points: Any, box: Any) -> None:
    """Refuse given points that lie outside the bounds."""
    if points is not None and not isinstance(points, str) and not is_traced((points, box)):
        outside = ~np.atleast_2d((points >= box[:, 0]) & (points <= box[:, 1])).all(axis=0)
        if outside.any():
            raise ValueError(
                f"{name} must lie inside the bounds; variable {outside.argmax()} does not."
            )


def make_space(problem: Problem, x0: Any = None) -> Space:
    """A problem's space at the present precision. `x0` has the structure of the bounds."""
    box, start, integer, log = (
        problem.bounds, problem.start_bounds, problem.integrality, problem.log_scale,
    )  # fmt: skip
    xp: Any = jnp if is_traced((box, start)) else np
    if log is not None and xp is np and (wrong := log & (box[:, 0] <= 0)).any():
        raise ValueError(
            f"log_scale needs positive bounds, but bounds[{wrong.argmax()}] starts at "
            f"{box[wrong.argmax(), 0]:g}: raise that end, or give a flag for each variable."
        )
    scale = Space(None, None, None, None, log=log)
    if x0 is not None:
        x0 = problem._layout.flatten("x0", x0, problem.dim)
        check_inside("x0", x0, box)
        x0 = scale.encode(x0 + 0.0, jnp if is_traced(x0) else np).astype(current_float())
    ends = None
    if integer is not None or log is not None:
        ends = _inward("bounds", _widen(box, integer, 0.0, xp))
    box, start = (scale.encode(_widen(one, integer, 0.5, xp).T, xp).T for one in (box, start))
    return Space(*_inward("bounds", box), *_inward("start_bounds", start), x0, integer, log, ends)
