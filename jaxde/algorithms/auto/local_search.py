"""Descend to a local minimum: by BFGS for few variables, and by L-BFGS for many."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.algorithms.auto.common import Point, eps_of
from jaxde.operators import take
from jaxde.parts import Descent, Fold, choose, ratio, stored
from jaxde.parts.quasi_newton import Box, QuasiNewton

MOST_DENSE = 100  # variables; a dense descent holds n by n numbers

# A line search tries these multiples of its length at once, or as many as it has rows for.
_LENGTHS = np.array([1, 0.4, 2, 0.1, 0.7, 1.4, 4, 0.2, 0.03, 10, 0.01, 30])
_MOST_FAILURES = 3  # of line searches in a row

MOST_FOR_GRADIENT_BFGS = 10  # variables; with more, descents with gradients hop between minima
_MISFIT = 0.01  # the share of a gradient's length that its test may leave unexplained


def fold_of(box: Box) -> Fold:
    """Return the map that keeps a dense descent within the bounds."""
    return Fold(box.lower, box.upper, 0.01 * box.widths)


class DenseBFGS(NamedTuple):
    """Runs `parts.Descent`, a BFGS on values alone, within the bounds."""

    free: Descent

    def restart(self, start: Point, box: Box, stride: Array | float) -> "DenseBFGS":
        """Start a new descent, whose first step is `stride` times the usual one."""
        widths = stride * box.widths
        return DenseBFGS(Descent.begin(fold_of(box).outside(start.x), start.fitness, widths))

    @property
    def over(self) -> Array:
        """Return True if the descent has ended."""
        return self.free.over

    @property
    def wanted(self) -> Array:
        """Return how many points the descent could use at once."""
        return self.free.wanted

    def end(self, box: Box) -> Point:
        """Return the descent's present point."""
        return Point(fold_of(box).inside(self.free.x), self.free.value)

    def ask(self, rows: int, box: Box) -> Array:
        """Return the points to evaluate next."""
        return jax.vmap(fold_of(box).inside)(self.free.ask(rows))

    def tell(self, values: Array, count: Array, box: Box) -> "DenseBFGS":
        """Update the descent with the values of the first `count` points."""
        return DenseBFGS(self.free.tell(values, count, seek_quadratic=False))


class LimitedBFGS(NamedTuple):
    """Runs L-BFGS on forward differences and, once those have failed, on central ones."""

    newton: QuasiNewton
    ahead: Array  # the value beside x on each axis
    behind: Array  # and that on the other side, for central differences
    known: Array  # how many of those; with all of them, a line search goes on
    central: Array

    @classmethod
    def at(cls, newton: QuasiNewton) -> "LimitedBFGS":
        """Return the state before the first differences."""
        zeros = jnp.zeros_like(newton.x)
        newton = newton._replace(over=~jnp.isfinite(newton.value))
        return cls(newton, zeros, zeros, jnp.zeros((), np.int32), jnp.asarray(False))

    def restart(self, start: Point, box: Box, stride: Array | float) -> "LimitedBFGS":
        """Start a new descent. `stride` is not needed, since a line search tries many."""
        return LimitedBFGS.at(QuasiNewton.begin(*start, self.newton.curvature))

    @property
    def over(self) -> Array:
        """Return True if the descent has ended."""
        return self.newton.over

    @property
    def value(self) -> Array:
        """Return the value at the descent's present point."""
        return self.newton.value

    @property
    def _missing(self) -> Array:
        return len(self.ahead) * (1 + self.central.astype(np.int32)) - self.known

    @property
    def wanted(self) -> Array:
        """Return how many points the descent could use at once."""
        return jnp.where(self._missing > 0, self._missing, len(_LENGTHS))

    def end(self, box: Box) -> Point:
        """Return the descent's present point."""
        return Point(self.newton.x, self.newton.value)

    def _neighbours(self, box: Box) -> tuple[Array, Array]:
        """Return each variable moved ahead, and moved back if the differences are central."""
        x = self.newton.x
        eps = eps_of(self.ahead)
        # A wider spacing withstands rounding, and only central differences can afford it.
        share = jnp.where(self.central, 0.03 * eps ** (1 / 3), 0.3 * eps**0.5)
        spacing = share * jnp.maximum(abs(x), 0.1 * box.widths)
        spacing = jnp.where(x + spacing <= box.upper, spacing, -spacing)
        return box.clip(x + spacing), jnp.where(self.central, box.clip(x - spacing), x)

    def _lengths(self, rows: int) -> Array:
        return self.newton.length * np.resize(_LENGTHS, rows).astype(self.ahead.dtype)

    def ask(self, rows: int, box: Box) -> Array:
        """Return the points to evaluate next."""
        x = self.newton.x
        n = len(self.ahead)
        ahead, behind = stored(self._neighbours(box))
        number = (self.known + jnp.arange(rows, dtype=np.int32))[:, None]
        axis = jnp.arange(n, dtype=np.int32)[None]
        beside = jnp.where(number == axis + n, behind[None], x[None])
        beside = jnp.where(number == axis, ahead[None], beside)
        along = x[None] + self._lengths(rows)[:, None] * self.newton.direction[None]
        return jnp.where(self._missing > 0, beside, along)

    def _told_differences(self, values: Array, count: Array, box: Box) -> "LimitedBFGS":
        n = len(self.ahead)
        newton = self.newton

        def filled(old: Array, first: int) -> Array:
            row = jnp.arange(first, first + n, dtype=np.int32) - self.known
            return jnp.where(row >= 0, take(values, jnp.clip(row, 0, len(values) - 1)), old)

        new = self._replace(
            ahead=filled(self.ahead, 0), behind=filled(self.behind, n), known=self.known + count
        )
        complete = stored((self._missing > 0) & (new._missing == 0))
        ahead, behind = self._neighbours(box)
        rise = new.ahead - jnp.where(self.central, new.behind, newton.value)
        gradient = ratio(rise * jnp.sign(ahead - behind), abs(ahead - behind), 0)
        # An infeasible neighbour's fitness is no value.
        gradient = jnp.where(abs(gradient) < float(jnp.finfo(rise.dtype).max) ** 0.45, gradient, 0)
        gradient = stored(gradient)

        turned = newton.turned(gradient, box.pins(newton.x, gradient), box, complete)
        turned = turned._replace(over=~(turned.gradient != 0).any())
        waiting = newton._replace(curvature=turned.curvature)
        return new._replace(newton=choose(complete, turned, waiting))

    def _told_line(self, values: Array, box: Box) -> "LimitedBFGS":
        newton = self.newton
        best = jax.lax.argmin(values, 0, np.int32)
        length = take(self._lengths(len(values)), best)
        value = take(values, best)
        reached = newton._replace(length=length).point(box)
        there = newton._replace(length=length).moved(reached, value)
        moved = self._replace(newton=there, known=0 * self.known)
        # If the longest was best, a longer line costs far less than another gradient.
        longer = self._replace(newton=newton._replace(length=length))
        moved = choose(best == _LENGTHS.argmax(), longer, moved)

        shorter = newton._replace(length=newton.length / 300, tries=newton.tries + 1)
        failed = shorter.tries >= _MOST_FAILURES
        # The error of forward differences may be to blame, so x is measured again.
        unstarted = newton._replace(step=0 * newton.step, length=0 * newton.length)
        again = self._replace(newton=unstarted, known=0 * self.known, central=jnp.asarray(True))
        stayed = self._replace(newton=shorter._replace(over=failed))
        return choose(value < newton.value, moved, choose(failed & ~self.central, again, stayed))

    def tell(self, values: Array, count: Array, box: Box) -> "LimitedBFGS":
        """Update the descent with the first `count` values. The others must be infinite."""
        measured = self._told_differences(values, count, box)
        searched = self._told_line(values, box)
        # No more than one row of the curvature has changed, so it need not be chosen.
        newton = searched.newton._replace(curvature=measured.newton.curvature)
        return choose(self._missing > 0, measured, searched._replace(newton=newton))


def _mixture(like: Array) -> np.ndarray:
    """Return a unit vector with no simple ratios, so that a gradient's errors do not cancel."""
    weights = 2 + np.sin(np.arange(1, len(like) + 1))
    return (weights / np.linalg.norm(weights)).astype(like.dtype)


class GradientBFGS(NamedTuple):
    """Runs the dense BFGS with gradients in place of its differences, for a few variables.

    One difference tests each gradient. After a failure, the descent goes on by values. It adds
    little to the program of a run by values, and so to the wait for a first call.
    """

    dense: DenseBFGS
    testing: Array  # whether it holds a gradient that awaits its test
    doubts: Array
    credit: Array  # tests passed less tests failed, in all descents

    @classmethod
    def of(cls, dense: DenseBFGS) -> "GradientBFGS":
        """Return the state before the first gradient."""
        return cls(dense, jnp.asarray(False), jnp.asarray(False), jnp.zeros((), np.int32))

    def restart(self, start: Point, box: Box, stride: Array | float) -> "GradientBFGS":
        """Start a new descent from this point."""
        return GradientBFGS.of(self.dense.restart(start, box, stride))._replace(credit=self.credit)

    @property
    def over(self) -> Array:
        """Return True if the descent has ended."""
        return self.dense.over

    @property
    def wanted(self) -> Array:
        """Return how many points the descent could use at once."""
        return jnp.where(self.testing, 1, self.dense.wanted)

    @property
    def wants_gradient(self) -> Array:
        """Return True if the descent is at a new point, and still trusts gradients."""
        return (self.dense.free.known == 0) & ~self.testing & ~self.doubts

    def end(self, box: Box) -> Point:
        """Return the descent's present point."""
        return self.dense.end(box)

    def tell_gradient(self, gradient: Array, box: Box) -> "GradientBFGS":
        """Store the gradient at the present point, to be tested next."""
        free = self.dense.free
        unfolded = gradient * fold_of(box)._slope(free.x)
        in_basis = (free.basis * unfolded[None]).sum(axis=1)
        dense = DenseBFGS(free._replace(gradient=in_basis))
        return self._replace(dense=dense, testing=jnp.asarray(True))

    def ask(self, rows: int, box: Box) -> Array:
        """Return the points to evaluate next."""
        free = self.dense.free
        beside = free.x + free.spacing * (_mixture(free.x)[:, None] * free.basis).sum(axis=0)
        return jax.vmap(fold_of(box).inside)(jnp.where(self.testing, beside[None], free.ask(rows)))

    def _explains(self, value: Array) -> Array:
        """Return True if the gradient predicts the value at the test point."""
        free = self.dense.free
        found = (value - free.value) / free.spacing
        expected = (_mixture(free.x) * free.gradient).sum()
        # In the basis the curvature is about 1, so a difference is wrong by about its spacing.
        own_error = 2 * free.spacing + 4 * eps_of(value) * abs(free.value) / free.spacing
        allowed = _MISFIT * jnp.sqrt((free.gradient**2).sum()) + own_error
        return (abs(found - expected) <= allowed) & jnp.isfinite(allowed)

    def tell(self, values: Array, count: Array, box: Box) -> "GradientBFGS":
        """Update the descent with the values of the first `count` points."""
        free = self.dense.free
        passes = stored(self.testing & self._explains(values[0]))
        measures = free.known < len(free.x)
        # After a test, all of the gradient is known, or none of it.
        tested = free._replace(known=jnp.where(passes, len(free.x), free.known))
        measured = tested._told_differences(values, jnp.where(self.testing, 0, count), False)
        told = choose(measures, measured, free._told_line(values[0], False))
        fails = self.testing & ~passes
        credit = self.credit + passes - fails
        return GradientBFGS(DenseBFGS(told), jnp.asarray(False), self.doubts | fails, credit)
