"""Express SciPy's strategies, and its unit cube, in jaxde's terms."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde import parts
from jaxde._types import Namespace, Numbers
from jaxde.objective.compiled import CompiledObjective
from jaxde.operators import CROSSOVERS, donors, draws, take
from jaxde.parts import Context, Population, State, Trials
from jaxde.tracing import traced as tracing


class _Mutation(NamedTuple):
    donors: int
    mutant: Callable[[Array, Array, Array, list[Array]], Array]  # from F, target, best and donors


_MUTATIONS = {
    "best1": _Mutation(2, lambda F, x, best, r: best + F * (r[0] - r[1])),
    "rand1": _Mutation(3, lambda F, x, best, r: r[0] + F * (r[1] - r[2])),
    "best2": _Mutation(4, lambda F, x, best, r: best + F * (r[0] + r[1] - r[2] - r[3])),
    "rand2": _Mutation(5, lambda F, x, best, r: r[0] + F * (r[1] + r[2] - r[3] - r[4])),
    "currenttobest1": _Mutation(2, lambda F, x, best, r: x + F * (best - x + r[0] - r[1])),
    "randtobest1": _Mutation(3, lambda F, x, best, r: r[0] + F * (best - r[0] + r[1] - r[2])),
}
_STRATEGIES = [mutation + crossover for mutation in _MUTATIONS for crossover in ("bin", "exp")]


class Choices(NamedTuple):
    """Holds a generation's random draws, with a row for each member."""

    F: Array
    donors: Array
    taken: Array  # the components that come from the mutant
    spare: Array  # uniform numbers, for components that leave the cube


def has_converged(energies: Numbers, tol: Numbers, atol: Numbers, xp: Namespace) -> Numbers:
    """Apply SciPy's test: std(energies) <= atol + tol |mean(energies)|, with all of them finite."""
    finite = abs(energies) < xp.finfo(energies.dtype).max
    values = xp.where(finite, energies, 0)
    return finite.all() & (values.std() <= atol + tol * abs(values.mean()))


@parts.algorithm
class Strategy(parts.Algorithm):
    """Runs SciPy's algorithm in the unit cube. F is drawn once a generation, and ties win."""

    strategy: str = parts.choice("best1bin", _STRATEGIES)
    F_low: float = parts.number(0.5)
    F_high: float = parts.number(1.0)
    CR: float = parts.number(0.7, 0, 1)
    tol: float = parts.number(0.01, -np.inf)
    atol: float = parts.number(0.0, -np.inf)
    is_immediate: bool = parts.flag(True)

    @property
    def _mutation(self) -> _Mutation:
        return _MUTATIONS[self.strategy[:-3]]

    def check_size(self) -> None:
        if self.pop_size <= self._mutation.donors:
            raise ValueError(f"{self.strategy} needs more than {self.pop_size} members.")

    @property
    def ties(self) -> bool:
        return True

    @property
    def immediate(self) -> bool:
        return self.is_immediate

    def _choices(self, keys: Array, n: int) -> Choices:
        """Draw all of a generation's numbers at once, so that each sequential trial does little."""
        F = self.F_low + draws.unit(keys[0], "F") * (self.F_high - self.F_low)
        cross = CROSSOVERS[self.strategy[-3:]]
        no = jnp.zeros(n, bool)

        def row(key: Array, i: Array) -> Choices:
            return Choices(
                F=F,
                donors=jnp.stack(donors(key, len(keys), self._mutation.donors, i)),
                taken=cross(key, no, ~no, self.CR),
                spare=draws.unit(key, "resample", (n,)),
            )

        return jax.vmap(row)(keys, jnp.arange(len(keys), dtype=np.int32))

    def init(self, keys: Array, population: Population) -> State[Choices]:
        return State(population, memory=self._choices(keys, population.x.shape[1]))

    def trial(self, key: Array, i: Array, state: State[Choices], context: Context) -> Trials:
        x = state.population.x
        own = Choices(*(take(rows, i) for rows in state.memory))
        target = take(x, i)
        picked = [take(x, donor) for donor in own.donors]
        mutant = self._mutation.mutant(own.F, target, state.population.best, picked)
        trial = jnp.where(own.taken, mutant, target)
        inside = (trial >= 0) & (trial <= 1)
        return Trials(jnp.where(inside, trial, own.spare), mutated=jnp.zeros_like(own.F))

    def tell(
        self, keys: Array, state: State[Choices], trials: Trials, fitness: Array, context: Context
    ) -> tuple[State[Choices], Array]:
        state, accepted = super().tell(keys, state, trials, fitness, context)
        return self.init(keys, state.population), accepted

    def converged(self, state: State, collapsed: Array, context: Context) -> Array:
        has_settled = has_converged(state.population.fitness, self.tol, self.atol, jnp)
        return (context.generation > 0) & has_settled


class UnitCube(NamedTuple):
    """Maps the unit cube, in which SciPy keeps its population, to the bounds and to integers.

    The cube decides when a search for a minimum of 0 ends. Its values never agree to a relative
    tolerance until the members are one point, which the cube's floats bring about at 1e-16 of the
    range. Around x = 0 the function's own floats would go on down to 1e-308.
    """

    centre: Numbers
    width: Numbers
    least: Numbers
    greatest: Numbers
    integer: Numbers | None  # a flag for each variable, or None if none is set

    @classmethod
    def of(cls, box: np.ndarray, integer: np.ndarray) -> "UnitCube":
        """Build the map from a (low, high) row and an integrality flag for each variable."""
        low, high = box.T
        return cls(
            centre=0.5 * (low + high),
            width=high - low,
            least=np.where(integer, np.ceil(low), low),
            greatest=np.where(integer, np.floor(high), high),
            integer=integer if integer.any() else None,
        )

    def points(self, unit: Numbers, xp: Namespace = np) -> Numbers:
        """Return the function's point for a point of the cube, or for each row."""
        # The minimum changes nothing, but keeps XLA from fusing the product into the sum. So the
        # program and NumPy round alike, and the point that is reported is the one that was tried.
        x = self.centre + xp.minimum((unit - 0.5) * self.width, self.width)
        if self.integer is not None:
            x = xp.where(self.integer, xp.round(x), x)
        return xp.clip(x, self.least, self.greatest)

    def unit_points(self, x: np.ndarray) -> np.ndarray:
        """Return the points of the cube that `points` maps to x."""
        width = np.where(self.width > 0, self.width, np.inf)
        return np.clip((x - self.centre) / width + 0.5, 0, 1)

    def around(self, objective: CompiledObjective) -> CompiledObjective:
        """Return the objective on the cube. The bounds are data, so new ones do not recompile."""
        data, structure = jax.tree.flatten((self, objective.value))

        def value(unit: Array, *given: Array) -> Array:
            cube, traced = jax.tree.unflatten(structure, given)
            return traced(cube.points(unit, jnp))

        point = jax.ShapeDtypeStruct(self.centre.shape, np.float64)
        return dataclasses.replace(objective, value=tracing.trace(value, (point,), data))
