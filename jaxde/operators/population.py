"""A population, its ranking, and selection."""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxde._types import PyTree
from jaxde.operators.values import HasValues


def take(rows: Array, index: ArrayLike) -> Array:
    """`rows[index]` for an index known to be in range, without the cost of checking it."""
    return jnp.asarray(rows).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


class _PopulationFields(NamedTuple):
    x: Array
    fitness: Array
    size: Array | None = None


class Population(_PopulationFields, HasValues):
    """Points `x` of shape (m, n) and their `fitness` of shape (m,); lower is better.

    In a run, a member's fitness is its value, with NaN turned into infinity. A shrinking
    population keeps its shape: only the first `size` rows are live, and the rest rank last.
    In an algorithm's `init`, the population also has `values` and `violations`, as `Trials` have.
    """

    def _replace(self, **changes: PyTree) -> Self:
        replaced = super()._replace(**changes)
        if replaced.x is not self.x:  # the rows may be in another order
            return replaced
        return replaced._attach(self._source)

    @property
    def members(self) -> Array | int:
        """How many rows are live."""
        return len(self.x) if self.size is None else self.size

    @property
    def live(self) -> Array:
        """Which rows are live."""
        return jnp.arange(len(self.x), dtype=np.int32) < self.members

    @property
    def best(self) -> Array:
        """The best point."""
        return take(self.x, best_index(self.fitness))

    @property
    def variance(self) -> Array:
        """Each component's variance over the live members, divided by their number."""
        return jnp.var(self.x, axis=0, where=None if self.size is None else self.live[:, None])


def best_index(fitness: Array) -> Array:
    """The first index of the lowest fitness; NaN ranks worst."""
    return lax.argmin(jnp.where(jnp.isnan(fitness), jnp.inf, fitness), 0, np.int32)


def ranking(fitness: Array) -> Array:
    """The indices from best to worst, with ties in their present order and NaN last."""
    fitness = jnp.where(jnp.isnan(fitness), jnp.inf, fitness)
    if fitness.dtype != np.float64:
        return _by_stable_sort(fitness)
    # A TPU cannot read a float64's bits.
    return lax.platform_dependent(fitness, cpu=_by_packed_keys, default=_by_stable_sort)


def _by_stable_sort(fitness: Array) -> Array:
    return lax.sort((fitness, jnp.arange(len(fitness), dtype=np.int32)), num_keys=1)[1]


def _by_packed_keys(fitness: Array) -> Array:
    index = jnp.arange(len(fitness), dtype=np.int32)
    # Sorting one array of integers is 5 times faster than argsort, so the index rides in the low
    # bits of the key. The key is the distance from the best in units of the last place, as a
    # float: exact near the best, and far from it good to 52 bits less the index's.
    raw = lax.bitcast_convert_type(fitness, np.int64)
    ordered = jnp.where(raw < 0, np.iinfo(np.int64).min - raw, raw)
    distance = (ordered - ordered.min()).astype(np.uint64).astype(np.float64)
    spare = (1 << (len(fitness) - 1).bit_length()) - 1
    key = (lax.bitcast_convert_type(distance, np.int64) & ~spare) | index.astype(np.int64)
    return (lax.sort(key, is_stable=False) & spare).astype(np.int32)


def select(
    population: Population, trials: Array, fitness: Array, ties: bool = False
) -> tuple[Population, Array]:
    """Replace x_i by its trial z_i if f(z_i) < f(x_i) (Zaharie 2009, Algorithm 1).

    With `ties`, an equal trial wins too (Montgomery and Chen 2010). A NaN never wins.
    Returns the next population and which trials were accepted.
    """
    held = jnp.where(jnp.isnan(population.fitness), jnp.inf, population.fitness)
    accepted = fitness <= held if ties else fitness < held
    return population._replace(
        x=jnp.where(accepted[:, None], trials, population.x),
        fitness=jnp.where(accepted, fitness, population.fitness),
    ), accepted
