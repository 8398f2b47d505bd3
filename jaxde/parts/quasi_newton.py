"""Run L-BFGS inside bounds, an evaluation at a time, for the default and for polishing."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde._loops import stored
from jaxde.operators.population import take
from jaxde.parts.control import ratio
from jaxde.parts.descent import weighted_sum
from jaxde.parts.state import choose

_PAIRS = 20  # of steps and changes of gradient that are remembered
_MOST_TRIES = 8  # in one line search
_FIRST_STRIDE = 0.1  # of the widths


class Box(NamedTuple):
    """Holds the bounds, and each variable's scale, which unlike them is finite."""

    lower: Array
    upper: Array
    widths: Array

    def clip(self, x: Array) -> Array:
        """Return the nearest point inside, for a point or for each row."""
        return jnp.clip(
            x, jnp.broadcast_to(self.lower, x.shape), jnp.broadcast_to(self.upper, x.shape)
        )

    def pins(self, x: Array, gradient: Array) -> Array:
        """Flag the variables that a step downhill would push through their bounds."""
        return ((x <= self.lower) & (gradient > 0)) | ((x >= self.upper) & (gradient < 0))


def _times(matrix: Array, vector: Array) -> Array:
    return (matrix * vector[None]).sum(axis=1)


class Curvature(NamedTuple):
    """Holds an inverse Hessian H, as the latest steps s and changes of gradient y (Nocedal 1980).

    Each pair is scaled so that s.y = 1. With R_ij = s_i.y_j for i no later than j, the two loops of
    L-BFGS are a = R^-1 S g, r = scale (g - Y^T a) and H g = r + S^T R^-T (a - Y r) (Byrd, Nocedal
    and Schnabel 1994). R^-1 is kept, since a new pair only adds a column to it.
    """

    steps: Array
    changes: Array
    inverse: Array  # R^-1, with zeros for the pairs that are not in use
    scale: Array  # of H where the pairs say nothing; 0 before the first pair
    slot: Array  # for the next pair

    @classmethod
    def empty(cls, x: Array) -> "Curvature":
        """Make room for the pairs of points such as x."""
        rows = jnp.zeros((_PAIRS, len(x)), x.dtype)
        inverse = jnp.zeros((_PAIRS, _PAIRS), x.dtype)
        return cls(rows, rows, inverse, jnp.zeros((), x.dtype), jnp.zeros((), np.int32))

    def forgotten(self) -> "Curvature":
        """Drop every pair, and keep the arrays."""
        return self._replace(inverse=jnp.zeros_like(self.inverse), scale=jnp.zeros_like(self.scale))

    def learned(self, step: Array, change: Array, wanted: Array) -> tuple["Curvature", Array]:
        """Add a pair if it is `wanted` and sound, and say whether it was added."""
        product = (step * change).sum()
        root = jnp.sqrt(product)
        step = step / root
        change = change / root
        squares = (change * change).sum()
        # This is false for a NaN, and for a pair that is at right angles to within rounding.
        sound = squares * (step * step).sum() < float(jnp.finfo(step.dtype).eps) ** -1.5
        used = stored(wanted & sound & (squares > 0))

        is_new = jnp.arange(_PAIRS, dtype=np.int32) == self.slot
        kept = jnp.where(is_new[:, None] | is_new[None], 0, self.inverse)
        column = jnp.where(is_new, 1, -_times(kept, _times(self.steps, change)))

        def written(rows: Array, row: Array) -> Array:
            return rows.at[self.slot].set(jnp.where(used, row, take(rows, self.slot)))

        return Curvature(
            steps=written(self.steps, step),
            changes=written(self.changes, change),
            inverse=jnp.where(used, jnp.where(is_new[None], column[:, None], kept), self.inverse),
            scale=jnp.where(used, 1 / squares, self.scale),
            slot=jnp.where(used, (self.slot + 1) % _PAIRS, self.slot),
        ), used

    def times(self, gradient: Array) -> Array:
        """Multiply the gradient by H."""
        first = _times(self.inverse, _times(self.steps, gradient))
        rest = self.scale * (gradient - weighted_sum(first, self.changes))
        second = weighted_sum(first - _times(self.changes, rest), self.inverse)
        return rest + weighted_sum(second, self.steps)


class QuasiNewton(NamedTuple):
    """Holds a descent between evaluations. It measures in widths, so no unit matters."""

    x: Array
    value: Array
    gradient: Array  # 0 for a variable that is pinned
    step: Array  # that led to x
    direction: Array  # 0 until the first gradient is known
    length: Array  # the next one to try along the direction
    tries: Array
    over: Array
    curvature: Curvature

    @classmethod
    def begin(cls, x: Array, value: Array, curvature: Curvature | None = None) -> "QuasiNewton":
        """Start a descent at x. It can reuse the arrays of an earlier curvature."""
        zeros = jnp.zeros_like(x)
        return cls(
            x=x,
            value=value,
            gradient=zeros,
            step=zeros,
            direction=zeros,
            length=jnp.zeros((), x.dtype),
            tries=jnp.zeros((), np.int32),
            over=jnp.asarray(False),
            curvature=Curvature.empty(x) if curvature is None else curvature.forgotten(),
        )

    @property
    def started(self) -> Array:
        """Return True once the descent has had a gradient."""
        return self.length > 0

    def point(self, box: Box) -> Array:
        """Return the next point to evaluate."""
        return box.clip(self.x + self.length * self.direction)

    def moved(self, x: Array, value: Array) -> "QuasiNewton":
        """Move to a better point, whose gradient is still to come."""
        return self._replace(x=x, value=value, step=x - self.x)

    def turned(self, gradient: Array, pinned: Array, box: Box, learns: Array) -> "QuasiNewton":
        """Take in the gradient at x, and choose a new direction."""
        widths = box.widths
        pinned |= ~jnp.isfinite(gradient) | (widths == 0)
        gradient = jnp.where(pinned, 0, gradient)
        change = jnp.where(pinned, 0, gradient - self.gradient) * widths
        curvature, curved = self.curvature.learned(ratio(self.step, widths, 0), change, learns)

        slope = gradient * widths
        newton = stored(jnp.where(pinned, 0, curvature.times(slope)))
        unit = ratio(slope, abs(slope).max(), 0)  # its square cannot overflow
        steepest = _FIRST_STRIDE * ratio(unit, jnp.sqrt((unit * unit).sum()), 0)
        usable = ((newton * unit).sum() > 0) & jnp.isfinite(newton.sum())
        direction = stored(-widths * jnp.where(usable, newton, steepest))

        # Where the function curves downward, the last step was too short.
        length = jnp.where(curved | ~self.started, 1, 4 * self.length)
        reach = ratio(abs(direction), jnp.maximum(widths, abs(self.x)), 0).max()
        length = jnp.minimum(length, ratio(jnp.ones_like(reach), reach, 1))
        return self._replace(
            gradient=gradient,
            direction=direction,
            length=length,
            tries=jnp.zeros_like(self.tries),
            curvature=curvature,
        )

    @property
    def _promised_fall(self) -> Array:
        return -self.length * (self.gradient * self.direction).sum()

    def _shortened(self, value: Array) -> "QuasiNewton":
        """Backtrack from a point that was no better, to the lowest point of a parabola."""
        fall = self._promised_fall
        factor = ratio(fall / 2, value - self.value + fall, 0)
        least = jnp.where(self.tries == 0, 0.1, 0.02)
        factor = jnp.where(factor > least, jnp.minimum(factor, 0.5), least)
        return self._replace(length=self.length * factor, tries=self.tries + 1)

    def _is_hopeless(self, box: Box) -> Array:
        eps = float(jnp.finfo(self.x.dtype).eps)
        resolution = eps * jnp.maximum(abs(self.x), eps**0.5 * box.widths)
        moves = (abs(self.point(box) - self.x) > resolution).any()
        shows = self._promised_fall > eps * abs(self.value) / 4
        return ~(moves & shows) | (self.tries >= _MOST_TRIES)

    def told(
        self, x: Array, value: Array, gradient: Array, pinned: Array, box: Box
    ) -> "QuasiNewton":
        """Update the descent with the value and the gradient at its point, or at one near that."""
        # The first point only brings its gradient.
        better = stored((value < self.value) | ~self.started)
        turned = self.moved(x, value).turned(gradient, pinned, box, better & self.started)
        stayed = self._shortened(value)._replace(curvature=turned.curvature)
        after = choose(better, turned, stayed)
        return after._replace(over=after._is_hopeless(box))
