"""Points with their fitness, and the range in which they are sought."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.operators import take
from jaxde.parts import Context, Population, choose
from jaxde.parts.quasi_newton import Box


class Point(NamedTuple):
    """A point and its fitness."""

    x: Array
    fitness: Array

    @classmethod
    def among(cls, x: Array, fitness: Array, index: Array | int) -> "Point":
        """One of these rows."""
        index = jnp.asarray(index, np.int32)
        return cls(take(x, index), take(fitness, index))

    def or_better(self, other: "Point") -> "Point":
        """The other point if it is better, and otherwise this one."""
        return choose(other.fitness < self.fitness, other, self)

    def nowhere(self) -> "Point":
        """A point like this, on which any other improves."""
        return self._replace(fitness=jnp.full_like(self.fitness, jnp.inf))


def leader_of(population: Population) -> Point:
    """The best member of a sorted population."""
    return Point(population.x[0], population.fitness[0])


class Region(NamedTuple):
    """Where populations are drawn. Unlike the bounds, it is finite."""

    low: Array
    high: Array

    @classmethod
    def around(cls, x: Array) -> "Region":
        """The range from which these points seem to have been drawn."""
        # Without a mask, jax 0.10 unrolls all the rows, which takes 0.4 s to compile.
        finite = jnp.isfinite(x)
        low = x.min(axis=0, where=finite, initial=jnp.inf)
        high = x.max(axis=0, where=finite, initial=-jnp.inf)
        margin = (high - low) / len(x)
        return cls(low - margin, high + margin)

    @property
    def widths(self) -> Array:
        """Each variable's range."""
        return self.high - self.low

    def box(self, context: Context) -> Box:
        """The bounds, with these widths."""
        return Box(context.lower, context.upper, self.widths)


def scale_at(x: Array, widths: Array) -> Array:
    """What a distance from x is measured against, as in `parts.collapsed`."""
    return jnp.minimum(widths, jnp.maximum(abs(x), 1))


def is_value(fitness: Array) -> Array:
    """Whether a fitness, or a fall in it, comes of values alone, and not of a violation."""
    return fitness < float(jnp.finfo(fitness.dtype).max) ** 0.3


def eps_of(x: Array) -> float:
    """The rounding of these numbers."""
    return float(jnp.finfo(x.dtype).eps)
