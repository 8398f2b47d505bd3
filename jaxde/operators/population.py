"""Rank a population, pick members from it, select its survivors and migrate them."""

import contextvars
from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxde import _loops
from jaxde._types import PyTree
from jaxde.operators import draws

# Returns the values and the violations. A method that reads neither then traces nothing for them.
Source = Callable[[], tuple[Array, Array]]

# Called with a tuple that is asked for values which it lacks, before the AttributeError.
on_missing: contextvars.ContextVar[Callable[["HasValues"], None]] = contextvars.ContextVar(
    "on_missing", default=lambda points: None
)


class HasValues:
    """Adds `values` and `violations` to a named tuple of points; core/checked_calls.py sets them.

    They are no fields, since users unpack these tuples and files hold their fields.
    """

    _compute_values: Source | None = None

    def _attach(self, source: Source | None) -> Self:
        if source is not None:
            self._compute_values = source
        return self

    def _read(self, name: str) -> tuple[Array, Array]:
        if self._compute_values is not None:
            return self._compute_values()
        on_missing.get()(self)
        raise AttributeError(
            "only the population that `init` is given, and the trials that `tell` is given, have "
            f"`{name}`. To have the members' later, keep them in the state's `traits`.",
            name=name,
            obj=self,
        )

    @property
    def values(self) -> Array:
        """Return the function's value at each point, less `context.bias`."""
        return self._read("values")[0]

    @property
    def violations(self) -> Array:
        """Return the total by which each point misses the constraints."""
        return self._read("violations")[1]


def take(rows: Array, index: ArrayLike) -> Array:
    """Index `rows` without the cost of a check, for an index that is known to be in range.

    Returns:
        `rows[index]`.
    """
    return jnp.asarray(rows).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


class _PopulationFields(NamedTuple):
    x: Array
    fitness: Array
    size: Array | None = None


class Population(_PopulationFields, HasValues):
    """Holds points `x` of shape (m, n) and their `fitness` of shape (m,); lower is better.

    In a run, a member's fitness is its value, with NaN turned into infinity. A shrinking
    population keeps its shape: only the first `size` rows are live, and the rest rank last.
    In an algorithm's `init`, the population also has `values` and `violations`, as `Trials` have.
    """

    def _replace(self, **changes: PyTree) -> Self:
        replaced = super()._replace(**changes)
        if replaced.x is not self.x:  # the rows may be in another order
            return replaced
        return replaced._attach(self._compute_values)

    @property
    def members(self) -> Array | int:
        """Return how many rows are live."""
        return len(self.x) if self.size is None else self.size

    @property
    def live(self) -> Array:
        """Return a flag for each row, True if the row is live."""
        return jnp.arange(len(self.x), dtype=np.int32) < self.members

    @property
    def _best_index(self) -> Array:
        return best_index(self.fitness)

    @property
    def best(self) -> Array:
        """Return the best point."""
        return take(self.x, self._best_index)

    @property
    def variance(self) -> Array:
        """Return each component's variance over the live members, divided by their number."""
        return jnp.var(self.x, axis=0, where=None if self.size is None else self.live[:, None])


def best_index(fitness: Array) -> Array:
    """Return the first index of the lowest fitness; NaN ranks worst."""
    return lax.argmin(jnp.where(jnp.isnan(fitness), jnp.inf, fitness), 0, np.int32)


def ranking(fitness: Array) -> Array:
    """Rank by fitness, with ties in their present order and NaN last.

    Returns:
        The indices from best to worst.

    Examples:
        >>> ranking(jnp.array([3.0, jnp.nan, 1.0])).tolist()
        [2, 0, 1]
    """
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
    population: Population, trials: Array, fitness: Array, ties: bool | Array = False
) -> tuple[Population, Array]:
    """Replace x_i by its trial z_i if f(z_i) < f(x_i) (Zaharie 2009, Algorithm 1).

    With `ties`, an equal trial wins too (Montgomery and Chen 2010). A NaN never wins.

    Returns:
        The next population, and a flag for each trial that was accepted.

    Examples:
        >>> old = Population(jnp.zeros((2, 1)), fitness=jnp.array([1.0, 1.0]))
        >>> new, accepted = select(old, jnp.ones((2, 1)), jnp.array([0.5, 2.0]))
        >>> new.fitness.tolist(), accepted.tolist()
        ([0.5, 1.0], [True, False])
    """
    held = jnp.where(jnp.isnan(population.fitness), jnp.inf, population.fitness)
    if isinstance(ties, Array):
        accepted = jnp.where(ties, fitness <= held, fitness < held)
    else:
        accepted = fitness <= held if ties else fitness < held
    return population._replace(
        x=jnp.where(accepted[:, None], trials, population.x),
        fitness=jnp.where(accepted, fitness, population.fitness),
    ), accepted


def step_over(draw: Array, taken: Sequence[ArrayLike]) -> Array:
    """Map a draw onto the whole numbers that are not among the distinct `taken`.

    Returns:
        The draw-th such number, counting from 0.

    Examples:
        >>> int(step_over(jnp.int32(1), taken=[0, 2]))
        3
    """
    ascending: list[Array] = []
    for index in taken:
        carried = jnp.asarray(index, np.int32)
        for place, held in enumerate(ascending):
            ascending[place] = jnp.minimum(held, carried)
            carried = jnp.maximum(held, carried)
        ascending.append(carried)
    for held in ascending:
        draw = draw + (draw >= held).astype(np.int32)
    return draw


def other_than(key: Array, stream: str, size: Array | int, taken: Sequence[ArrayLike]) -> Array:
    """Draw a uniform index below `size` that is none of `taken`.

    Returns:
        One 32-bit integer.
    """
    return step_over(draws.below(key, stream, size - len(taken)), taken)


def donors(
    key: Array, size: Array | int, count: int, exclude: ArrayLike | None = None
) -> list[Array]:
    """Draw `count` distinct uniform indices below `size`, none equal to `exclude` (the target).

    These are r1, r2, ... of Zaharie 2009, eq. 1. Each is drawn from a range one shorter than the
    last and steps over those already taken, so there is no rejection loop.

    Returns:
        A list of `count` 32-bit integers.

    Examples:
        >>> import jax
        >>> sorted(map(int, donors(jax.random.key(0), size=4, count=3, exclude=1)))
        [0, 2, 3]
    """
    excluded = [] if exclude is None else [exclude]
    if isinstance(size, int) and size < count + len(excluded):
        raise ValueError(
            f"pop_size = {size} is too small for a mutation with {count} donors: "
            f"use at least {count + len(excluded)}."
        )
    chosen: list[Array] = []
    for number in range(count):
        chosen.append(other_than(key, f"donor {number}", size, [*excluded, *chosen]))
    return chosen


def round_half_up(value: ArrayLike) -> Array:
    """Round as C does for positive numbers; `jnp.round` sends halves to even."""
    return jnp.floor(value + 0.5).astype(np.int32)


def among_best(key: Array, population: Population, p: ArrayLike, least: int = 2) -> Array:
    """Draw one of the best max(round(p N), least) members of a population sorted best first.

    Returns:
        The member's index.
    """
    members = jnp.asarray(population.members, population.x.dtype)
    return draws.below(key, "pbest", jnp.maximum(round_half_up(p * members), least))


def migrate(key: Array, size: int, probability: ArrayLike, due: ArrayLike = True) -> Array:
    """Shuffle `size` members by random-swap migration (Zaharie 2003, section 4).

    Each member in turn swaps places, with the given probability, with a uniformly chosen member
    of any island, its own included. Unless `due`, the order is unchanged and costs nothing.

    Returns:
        For each place, the index of the member that now has it.
    """
    places = jnp.arange(size, dtype=np.int32)
    moves = draws.chance(key, "migrates", probability, (size,))
    partners = jnp.where(moves, draws.below(key, "partner", size, (size,)), places)

    def swap(place: Array, order: Array) -> Array:
        partner = partners[place]
        return order.at[place].set(order[partner]).at[partner].set(order[place])

    # A loop of no iterations, because a batched `cond` would run the swaps in every generation.
    swaps = jnp.where(due, size, 0).astype(np.int32)
    return _loops.while_loop(
        lambda carry: carry[0] < swaps,
        lambda carry: (carry[0] + 1, swap(*carry)),
        (jnp.int32(0), places),
    )[1]
