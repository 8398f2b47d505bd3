"""The dense descent with gradients in place of its differences, for a few variables.

It adds little to the program of a run by values, and so to the wait for a first call.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.algorithms.auto.descents import Dense, fold_of
from jaxde.algorithms.auto.points import Point, eps_of
from jaxde.parts import choose, stored
from jaxde.parts.quasi_newton import Box

MOST_GUIDED = 10  # variables; with more, descents with gradients hop between minima
_MISFIT = 0.01  # the share of a gradient's length that its test may leave unexplained


def _mixture(like: Array) -> np.ndarray:
    """A unit vector with no simple ratios, so that errors in its components do not cancel."""
    weights = 2 + np.sin(np.arange(1, len(like) + 1))
    return (weights / np.linalg.norm(weights)).astype(like.dtype)


class Guided(NamedTuple):
    """One difference tests each gradient. After a failure, the descent goes on by values."""

    dense: Dense
    testing: Array  # whether it holds a gradient that awaits its test
    doubts: Array
    credit: Array  # tests passed less tests failed, in all descents

    @classmethod
    def of(cls, dense: Dense) -> "Guided":
        """Before its first gradient."""
        return cls(dense, jnp.asarray(False), jnp.asarray(False), jnp.zeros((), np.int32))

    def begun(self, start: Point, box: Box, stride: Array | float) -> "Guided":
        """A new descent from this point."""
        return Guided.of(self.dense.begun(start, box, stride))._replace(credit=self.credit)

    @property
    def over(self) -> Array:
        """Whether it has ended."""
        return self.dense.over

    @property
    def wanted(self) -> Array:
        """How many points it could use at once."""
        return jnp.where(self.testing, 1, self.dense.wanted)

    @property
    def wants_gradient(self) -> Array:
        """Whether it has come to a new point, and still believes in gradients."""
        return (self.dense.free.known == 0) & ~self.testing & ~self.doubts

    def end(self, box: Box) -> Point:
        """Where it stands."""
        return self.dense.end(box)

    def told_gradient(self, gradient: Array, box: Box) -> "Guided":
        """With the gradient where it stands."""
        free = self.dense.free
        unfolded = gradient * fold_of(box)._slope(free.x)
        in_basis = (free.basis * unfolded[None]).sum(axis=1)
        dense = Dense(free._replace(gradient=in_basis))
        return self._replace(dense=dense, testing=jnp.asarray(True))

    def ask(self, rows: int, box: Box) -> Array:
        """Points to evaluate."""
        free = self.dense.free
        beside = free.x + free.spacing * (_mixture(free.x)[:, None] * free.basis).sum(axis=0)
        return jax.vmap(fold_of(box).inside)(jnp.where(self.testing, beside[None], free.ask(rows)))

    def _explains(self, value: Array) -> Array:
        free = self.dense.free
        found = (value - free.value) / free.spacing
        expected = (_mixture(free.x) * free.gradient).sum()
        # In the basis the curvature is about 1, so a difference is wrong by about its spacing.
        own_error = 2 * free.spacing + 4 * eps_of(value) * abs(free.value) / free.spacing
        allowed = _MISFIT * jnp.sqrt((free.gradient**2).sum()) + own_error
        return (abs(found - expected) <= allowed) & jnp.isfinite(allowed)

    def tell(self, values: Array, count: Array, box: Box) -> "Guided":
        """The descent after the values of the first `count` points."""
        free = self.dense.free
        passes = stored(self.testing & self._explains(values[0]))
        measures = free.known < len(free.x)
        # After a test, all of the gradient is known, or none of it.
        tested = free._replace(known=jnp.where(passes, len(free.x), free.known))
        measured = tested._told_differences(values, jnp.where(self.testing, 0, count), False)
        told = choose(measures, measured, free._told_line(values[0], False))
        fails = self.testing & ~passes
        credit = self.credit + passes - fails
        return Guided(Dense(told), jnp.asarray(False), self.doubts | fails, credit)
