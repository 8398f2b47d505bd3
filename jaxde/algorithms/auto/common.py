"""Define what the default's searches share: points, regions, budgets and free variables."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxde._types import Numbers, PyTree
from jaxde.operators import take
from jaxde.parts import Context, PBest, Population, State, Trials, choose
from jaxde.parts.pbest import Memory
from jaxde.parts.quasi_newton import Box

# Up to so many variables, populations are cheap, and the DE searches the axes well enough.
FEW_VARIABLES = 20
MANY_VARIABLES = 100  # beyond which changing few components begins to pay
LATE = 0.7  # a share of the budget, after which a new population would have little time


def share_for(context: Context, per_variable: int, least: ArrayLike, most: float) -> Array:
    """Return `per_variable` evaluations for each variable, as a share of the budget."""
    budget = context.max_evals.astype(context.lower.dtype)
    return jnp.clip(per_variable * len(context.lower) / budget, least, most)


def given_tol(context: Context) -> Array:
    """Return the caller's tolerance, or 0 if the run is not to end by converging."""
    return jnp.asarray(0 if context.tol is None else context.tol, context.lower.dtype)


def may_end_early(context: Context) -> bool:
    """Return True if the run is small and has a `tol`, so that it tries to converge soon."""
    return context.tol is not None and len(context.lower) <= FEW_VARIABLES


class Point(NamedTuple):
    """Holds a point and its fitness."""

    x: Array
    fitness: Array

    @classmethod
    def among(cls, x: Array, fitness: Array, index: Array | int) -> "Point":
        """Return row `index` of these points."""
        index = jnp.asarray(index, np.int32)
        return cls(take(x, index), take(fitness, index))

    def or_better(self, other: "Point") -> "Point":
        """Return the other point if it is better, and otherwise this one."""
        return choose(other.fitness < self.fitness, other, self)

    def placeholder(self) -> "Point":
        """Return a placeholder of the same shape, on which any point improves."""
        return self._replace(fitness=jnp.full_like(self.fitness, jnp.inf))


def leader_of(population: Population) -> Point:
    """Return the best member of a sorted population."""
    return Point(population.x[0], population.fitness[0])


class Region(NamedTuple):
    """Holds the range in which populations are drawn. Unlike the bounds, it is finite."""

    low: Array
    high: Array

    @classmethod
    def around(cls, x: Array) -> "Region":
        """Estimate the range from which these points were drawn."""
        # Without a mask, jax 0.10 unrolls all the rows, which takes 0.4 s to compile.
        finite = jnp.isfinite(x)
        low = x.min(axis=0, where=finite, initial=jnp.inf)
        high = x.max(axis=0, where=finite, initial=-jnp.inf)
        margin = (high - low) / len(x)
        return cls(low - margin, high + margin)

    @property
    def widths(self) -> Array:
        """Return the width of each variable's range."""
        return self.high - self.low

    def box(self, context: Context) -> Box:
        """Return the bounds, with this region's widths."""
        return Box(context.lower, context.upper, self.widths)


def scale_at(x: Array, widths: Array) -> Array:
    """Return the scale against which a distance from x is measured, as in `parts.collapsed`."""
    return jnp.minimum(widths, jnp.maximum(abs(x), 1))


def is_value(fitness: Array) -> Array:
    """Return True where a fitness, or a fall in fitness, includes no constraint violation."""
    return fitness < float(jnp.finfo(fitness.dtype).max) ** 0.3


def eps_of(x: Array) -> float:
    """Return the machine epsilon of x's type."""
    return float(jnp.finfo(x.dtype).eps)


def split(state: State) -> tuple[State, PyTree]:
    """Split a state into the DE's own state and the schedule."""
    return state._replace(memory=state.memory[0]), state.memory[1]


def join(de: State, schedule: PyTree) -> State:
    """Join the DE's state and the schedule into one state."""
    return de._replace(memory=(de.memory, schedule))


def memory_after_restart(de: PBest, memory: Memory, restarting: Array) -> Memory:
    """Return the DE's memory; if `restarting`, with its first control and an empty archive."""
    return memory._replace(
        control=choose(restarting, de.first_control(), memory.control),
        archive=memory.archive.cut(jnp.where(restarting, 0, len(memory.archive.x))),
    )


def check_indices(name: str, value: Iterable[int]) -> tuple[int, ...]:
    """Return the indices of some variables, as a setting holds them."""
    return tuple(int(index) for index in value)


class FreeVariables(NamedTuple):
    """Hides the variables whose bounds are equal from a search, so that they cost nothing."""

    fixed: tuple[int, ...] | None

    @classmethod
    def within(cls, lower: np.ndarray, upper: np.ndarray) -> "FreeVariables":
        """Hide the variables that these bounds fix, unless that would leave none."""
        fixed = np.flatnonzero(lower == upper)
        if 0 < len(fixed) < len(lower):
            return cls(tuple(fixed.tolist()))
        return cls(None)

    def among(self, n: int) -> int:
        """Return how many of n variables are free."""
        return n - len(self.fixed or ())

    def _axes(self, x: Numbers) -> np.ndarray:
        return np.delete(np.arange(x.shape[-1], dtype=np.int32), self.fixed or ())

    def of(self, x: Numbers) -> Numbers:
        """Return the free components of a point, or of each row."""
        if not self.fixed:
            return x
        return x[..., self._axes(x)]

    def whole(self, free: Array, like: Array) -> Array:
        """Return points with all variables, of which the fixed ones are taken from `like`."""
        if not self.fixed:
            return free
        return like.at[..., self._axes(like)].set(free)

    def context(self, context: Context) -> Context:
        """Return the context with the bounds of the free variables."""
        return context._replace(lower=self.of(context.lower), upper=self.of(context.upper))

    def _free_state(self, state: State) -> State:
        return state._replace(population=state.population._replace(x=self.of(state.population.x)))

    def _whole_state(self, state: State, like: Array) -> State:
        x = self.whole(state.population.x, like)
        return state._replace(population=state.population._replace(x=x))

    def init(self, init: Callable[..., State], keys: Array, population: Population) -> State:
        """Call a search's `init` on the free variables."""
        state = init(keys, population._replace(x=self.of(population.x)))
        return self._whole_state(state, population.x)

    def ask(
        self, ask: Callable[..., Trials], keys: Array, state: State, context: Context
    ) -> Trials:
        """Call a search's `ask` on the free variables."""
        trials = ask(keys, self._free_state(state), self.context(context))
        members = state.population.x
        return trials._replace(
            x=self.whole(trials.x, members), targets=self.whole(trials.targets, members)
        )

    def tell(
        self,
        tell: Callable[..., tuple[State, Array]],
        keys: Array,
        state: State,
        trials: Trials,
        fitness: Array,
        context: Context,
    ) -> tuple[State, Array]:
        """Call a search's `tell` on the free variables."""
        trials = trials._replace(x=self.of(trials.x))
        after, accepted = tell(
            keys, self._free_state(state), trials, fitness, self.context(context)
        )
        return self._whole_state(after, state.population.x), accepted
