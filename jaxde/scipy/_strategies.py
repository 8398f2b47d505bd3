"""SciPy's twelve strategies, for the compiled loop and for the host alike."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde import parts
from jaxde.operators import CROSSOVERS, donors, draws, take
from jaxde.parts import Context, Population, State, Trials

# The number of donors r, and the mutant for the target x.
_MUTATIONS: dict[str, tuple[int, Callable[..., Any]]] = {
    "best1": (2, lambda F, x, best, r: best + F * (r[0] - r[1])),
    "rand1": (3, lambda F, x, best, r: r[0] + F * (r[1] - r[2])),
    "best2": (4, lambda F, x, best, r: best + F * (r[0] + r[1] - r[2] - r[3])),
    "rand2": (5, lambda F, x, best, r: r[0] + F * (r[1] + r[2] - r[3] - r[4])),
    "currenttobest1": (2, lambda F, x, best, r: x + F * (best - x + r[0] - r[1])),
    "randtobest1": (3, lambda F, x, best, r: r[0] + F * (best - r[0] + r[1] - r[2])),
}
STRATEGIES = [mutation + crossover for mutation in _MUTATIONS for crossover in ("bin", "exp")]


class Choices(NamedTuple):
    """A generation's random choices, a row a member."""

    F: Any
    donors: Any
    taken: Any  # the components that come from the mutant
    spare: Any  # uniform numbers, for components that leave the bounds


def inside(trial: Any, spare: Any, lower: Any, upper: Any, xp: Any) -> Any:
    """The trial, with any component outside the bounds drawn anew between them."""
    return xp.where(
        (trial >= lower) & (trial <= upper),
        trial,
        xp.minimum(lower + spare * (upper - lower), upper),
    )


def convergence(energies: Any, tol: Any, atol: Any, xp: Any) -> Any:
    """SciPy's test: std(energies) <= atol + tol |mean(energies)|, with all of them finite."""
    finite = abs(energies) < xp.finfo(energies.dtype).max
    values = xp.where(finite, energies, 0)
    return finite.all() & (values.std() <= atol + tol * abs(values.mean()))


@parts.algorithm
class Strategy(parts.Algorithm):
    """SciPy's algorithm. F is drawn once a generation, and an equal trial wins."""

    strategy: str = parts.choice("best1bin", STRATEGIES)
    F_low: float = parts.number(0.5)
    F_high: float = parts.number(1.0)
    CR: float = parts.number(0.7, 0, 1)
    tol: float = parts.number(0.01, -np.inf)
    atol: float = parts.number(0.0, -np.inf)
    in_turn: bool = parts.flag(True)

    def check_size(self) -> None:
        if self.pop_size <= _MUTATIONS[self.strategy[:-3]][0]:
            raise ValueError(
                f"{self.strategy} needs more than {self.pop_size} members: raise popsize."
            )

    @property
    def ties(self) -> bool:
        return True

    @property
    def immediate(self) -> bool:
        return self.in_turn

    def choices(self, keys: Array, n: int) -> Choices:
        """All of a generation's draws at once, which leaves little to do for each trial in turn."""
        F = self.F_low + draws.unit(keys[0], "F") * (self.F_high - self.F_low)
        count, cross, no = (
            _MUTATIONS[self.strategy[:-3]][0],
            CROSSOVERS[self.strategy[-3:]],
            jnp.zeros(n, bool),
        )

        def row(key: Array, i: Array) -> Choices:
            picked = jnp.stack(donors(key, len(keys), count, i))
            return Choices(
                F, picked, cross(key, no, ~no, self.CR), draws.unit(key, "resample", (n,))
            )

        return jax.vmap(row)(keys, jnp.arange(len(keys), dtype=np.int32))

    def crossed(self, F: Any, target: Any, best: Any, picked: Any, taken: Any, xp: Any) -> Any:
        """The trial before its repair. `picked` holds the donors' points."""
        return xp.where(taken, _MUTATIONS[self.strategy[:-3]][1](F, target, best, picked), target)

    def init(self, keys: Array, population: Population) -> State[Choices]:
        return State(population, memory=self.choices(keys, population.x.shape[1]))

    def trial(self, key: Array, i: Array, state: State[Choices], context: Context) -> Trials:
        x, own = state.population.x, Choices(*(take(rows, i) for rows in state.memory))
        picked = [take(x, donor) for donor in own.donors]
        made = self.crossed(own.F, take(x, i), state.population.best, picked, own.taken, jnp)
        return Trials(
            inside(made, own.spare, context.lower, context.upper, jnp),
            mutated=jnp.zeros_like(own.F),
        )

    def tell(
        self, keys: Array, state: State[Choices], trials: Trials, fitness: Array, context: Context
    ) -> tuple[State[Choices], Array]:
        state, accepted = super().tell(keys, state, trials, fitness, context)
        return self.init(keys, state.population), accepted

    def converged(self, state: State, collapsed: Array, context: Context) -> Array:
        return (context.generation > 0) & convergence(
            state.population.fitness, self.tol, self.atol, jnp
        )
