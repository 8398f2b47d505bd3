"""Define the search's coordinates, and convert them to and from the function's variables."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxde._precision import current_float, is_traced, namespace_for
from jaxde._types import Namespace, Numbers, PyTree
from jaxde.spec.problem import ProblemSpec

# The scores that encode a given item of a Choice. Both are clear of the bounds.
_CHOSEN = 0.75
_NOT_CHOSEN = 0.25


class Space(NamedTuple):
    """Holds the bounds in the search's own coordinates.

    An integer variable owns half a unit either side of its values, and a variable on a log scale
    is searched as its logarithm. A `Choice` among more than two has a score in [0, 1] for each
    item: the first in its own column, and the others after all the function's variables.
    """

    lower: Numbers
    upper: Numbers
    start_lower: Numbers
    start_upper: Numbers
    x0: Numbers = None
    integer: Numbers = None  # a flag for each variable, or None if none is set; and so is `log`
    log: Numbers = None
    ends: Numbers = None  # the least and the greatest value that such variables may take
    scores: Numbers = None  # for each such choice the columns of its scores, padded with the first

    @property
    def widths(self) -> Numbers:
        """Return the width of each variable's start range, which is finite and is its scale."""
        return self.start_upper - self.start_lower

    def _map_flagged(
        self, x: Numbers, flags: Numbers, change: Callable[[Numbers], Numbers], xp: Namespace
    ) -> Numbers:
        chosen = xp.broadcast_to(flags, x.shape)
        least, greatest = (xp.broadcast_to(end, x.shape) for end in self.ends)
        changed = change(xp.where(chosen, x, 0))  # the others might overflow
        return xp.where(chosen, xp.clip(changed, least, greatest) + 0.0, x)  # -0.0 + 0.0 is 0.0

    def _with_indices(self, x: Numbers, xp: Namespace) -> Numbers:
        """Replace each `Choice`'s scores by the index of the highest."""
        columns = xp.arange(len(self.integer))
        indices = xp.argmax(x[..., self.scores], axis=-1).astype(x.dtype)
        is_own = self.scores[:, :1] == columns[None]
        spread = xp.where(is_own, indices[..., None], 0).sum(axis=-2)
        return xp.where(is_own.any(axis=0), spread, x[..., : len(columns)])

    def _with_scores(self, x: Numbers, xp: Namespace) -> Numbers:
        """Replace each `Choice`'s index by scores; the inverse of `_with_indices`."""
        columns = xp.arange(len(self.lower))
        indices = xp.round(x[..., self.scores[:, 0]]).astype(np.int32)
        winners = xp.asarray(self.scores)[xp.arange(len(self.scores)), indices]
        wins = (winners[..., None] == columns).any(axis=-2)
        is_score = (columns >= len(self.integer)) | (self.scores[:, :1] == columns[None]).any(
            axis=0
        )
        scores = xp.where(wins, _CHOSEN, _NOT_CHOSEN).astype(x.dtype)
        return xp.where(is_score, scores, self.widened(x, xp))

    def widened(self, per_variable: Numbers, xp: Namespace = jnp) -> Numbers:
        """Pad a number for each variable with a 0 for each extra column of scores."""
        if self.scores is None:
            return per_variable
        further = len(self.lower) - per_variable.shape[-1]
        return xp.pad(per_variable, [(0, 0)] * (per_variable.ndim - 1) + [(0, further)])

    def decode(self, x: Numbers, xp: Namespace = jnp) -> Numbers:
        """Convert a point of the search, or each row, to the function's variables."""
        if self.scores is not None:
            x = self._with_indices(x, xp)
        if self.log is not None:
            x = self._map_flagged(x, self.log, xp.exp, xp)
        if self.integer is not None:
            x = self._map_flagged(x, self.integer, xp.round, xp)
        return x

    def encode(self, x: Numbers, xp: Namespace = jnp) -> Numbers:
        """Convert the function's variables to a point of the search; the inverse of `decode`."""
        x = _logarithms(x, self.log, xp)
        if self.scores is not None:
            x = self._with_scores(x, xp)
        return x

    def decode_derivative(self, x: Numbers, xp: Namespace = jnp) -> Numbers:
        """Return the derivative of `decode` in each coordinate; 0 for an integer."""
        points = self.decode(x, xp)
        rate = xp.ones_like(points)
        if self.log is not None:
            rate = xp.where(xp.broadcast_to(self.log, points.shape), points, rate)
        if self.integer is not None:
            rate = rate * xp.broadcast_to(~self.integer, points.shape)
        return self.widened(rate, xp)


def _logarithms(x: Numbers, flags: Numbers | None, xp: Namespace) -> Numbers:
    if flags is None:
        return x
    chosen = xp.broadcast_to(flags, x.shape)
    return xp.where(chosen, xp.log(xp.where(chosen, x, 1)), x)


def _round_inward(name: str, box: Numbers) -> tuple[Numbers, Numbers]:
    """Round a box's ends to the present precision, towards its inside."""
    with np.errstate(over="ignore", invalid="ignore"):
        low, high = box.astype(current_float()).T
        if is_traced(box):
            return low, high
        exact_low, exact_high = box.T
        overflows = np.isfinite(exact_high - exact_low) & ~np.isfinite(high - low)
    if overflows.any():
        raise ValueError(f"{name} are too wide for {low.dtype}: use dtype='float64'.")

    with np.errstate(under="ignore"):  # next to 0
        inner_low = np.where(low < exact_low, np.nextafter(low, np.inf), low)
        inner_high = np.where(high > exact_high, np.nextafter(high, -np.inf), high)
    fits = inner_low <= inner_high  # a narrow range may hold no number of this precision
    return np.where(fits, inner_low, low), np.where(fits, inner_high, high)


def _around_integers(box: Numbers, integer: Numbers, margin: float, xp: Namespace) -> Numbers:
    """Put each integer variable's ends a margin beyond its first and last whole value."""
    if integer is None:
        return box
    first = xp.ceil(box[:, 0])
    last = xp.floor(box[:, 1])
    empty = integer & (first > last)
    if xp is np and empty.any():
        raise ValueError(
            f"bounds[{empty.argmax()}] holds no integer: widen it, or fix integrality."
        )
    return xp.where(integer[:, None], xp.stack([first - margin, last + margin], axis=1), box)


def check_inside(name: str, points: Numbers | str | None, box: Numbers) -> None:
    """Refuse given points that lie outside the bounds."""
    if points is None or isinstance(points, str) or is_traced((points, box)):
        return
    inside = np.atleast_2d((points >= box[:, 0]) & (points <= box[:, 1])).all(axis=0)
    if not inside.all():
        raise ValueError(f"{name} must lie inside the bounds; variable {inside.argmin()} does not.")


def _check_positive(box: np.ndarray, log: np.ndarray) -> None:
    wrong = log & (box[:, 0] <= 0)
    if wrong.any():
        raise ValueError(
            f"log_scale needs positive bounds, but bounds[{wrong.argmax()}] starts at "
            f"{box[wrong.argmax(), 0]:g}: raise that end, or give a flag for each variable."
        )


def _with_score_columns(space: Space, sizes: dict[int, int]) -> Space:
    """Give each `Choice` a column of scores for each item. `sizes` counts the items, by column."""
    width = len(space.lower)
    rows = []
    for column, size in sizes.items():
        padding = [column] * (max(sizes.values()) - size)
        rows.append([column, *range(width, width + size - 1), *padding])
        width += size - 1
    scores = np.array(rows, np.int32)

    def with_end(ends: np.ndarray, end: float) -> np.ndarray:
        widened = np.resize(ends, width)
        widened[scores] = end
        return widened

    scored = space._replace(
        lower=with_end(space.lower, 0),
        upper=with_end(space.upper, 1),
        start_lower=with_end(space.start_lower, 0),
        start_upper=with_end(space.start_upper, 1),
        scores=scores,
    )
    if space.x0 is None:
        return scored
    return scored._replace(x0=scored._with_scores(space.x0, np))


def make_space(problem: ProblemSpec, x0: PyTree = None) -> Space:
    """Build a problem's space at the present precision. `x0` has the structure of the bounds."""
    integer = problem.integrality
    log = problem.log_scale
    xp = namespace_for((problem.bounds, problem.start_bounds))
    if log is not None and xp is np:
        _check_positive(problem.bounds, log)

    if x0 is not None:
        x0 = problem._layout.flatten("x0", x0, problem.dim)
        check_inside("x0", x0, problem.bounds)
        x0 = _logarithms(x0 + 0.0, log, namespace_for(x0)).astype(current_float())

    ends = None
    if integer is not None or log is not None:
        ends = _round_inward("bounds", _around_integers(problem.bounds, integer, 0.0, xp))

    def searched(name: str, box: Numbers) -> tuple[Numbers, Numbers]:
        widened = _around_integers(box, integer, 0.5, xp)
        return _round_inward(name, _logarithms(widened.T, log, xp).T)

    lower, upper = searched("bounds", problem.bounds)
    start_lower, start_upper = searched("start_bounds", problem.start_bounds)
    space = Space(lower, upper, start_lower, start_upper, x0, integer, log, ends)
    if problem._scored_choices:
        return _with_score_columns(space, problem._scored_choices)
    return space
