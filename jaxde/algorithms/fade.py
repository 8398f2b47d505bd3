"""Define FADE, whose F and CR come from two fuzzy controllers."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxde import parts
from jaxde.operators import REPAIRS, Population, rand_1, select
from jaxde.parts import Context, State, Trials

_CENTROID_POINTS = 200
_SATURATED = 50.0  # s(t) is 1 from here on, and an infinite t would make it NaN


class _Sets(NamedTuple):
    """Holds a variable's Gaussian sets: small, medium and big."""

    centres: tuple[float, float, float]
    deviation: float

    def memberships(self, value: Array) -> list[Array]:
        return [jnp.exp(-0.5 * ((value - centre) / self.deviation) ** 2) for centre in self.centres]


class _Controller(NamedTuple):
    """Applies Mamdani's inference, from two inputs to an output in [0, `highest`]."""

    movement: _Sets
    gain: _Sets
    output: _Sets
    highest: float

    def infer(self, movement: Array, gain: Array) -> Array:
        midpoints = (np.arange(_CENTROID_POINTS) + 0.5) * self.highest / _CENTROID_POINTS
        points = jnp.asarray(midpoints, movement.dtype)
        outputs = self.output.memberships(points)
        joined = jnp.zeros_like(points)
        for movement_label, movement_degree in enumerate(self.movement.memberships(movement)):
            for gain_label, gain_degree in enumerate(self.gain.memberships(gain)):
                strength = jnp.minimum(movement_degree, gain_degree)
                concluded = outputs[max(movement_label, gain_label)]
                joined = jnp.maximum(joined, jnp.minimum(strength, concluded))
        centroid = jnp.sum(points * joined) / jnp.sum(joined)
        # As in `History.write`, so that a sum's rounding rarely changes a seed's path.
        return lax.reduce_precision(centroid, 8, 23)


_F_CONTROLLER = _Controller(
    movement=_Sets((0.05, 0.5, 0.9), 0.25),
    gain=_Sets((0.01, 0.5, 0.9), 0.35),
    output=_Sets((0.3, 0.6, 0.9), 0.5),
    highest=2,
)
_CR_CONTROLLER = _Controller(
    movement=_Sets((0.1, 0.8, 1.5), 0.5),
    gain=_Sets((0.1, 0.8, 1.5), 0.5),
    output=_Sets((0.4, 0.7, 1.0), 0.35),
    highest=1,
)


def _squashed(changes: Array) -> Array:
    """Return s(t), with t the root of the mean over members of their squared change."""
    t = jnp.minimum(jnp.sqrt(jnp.sum(changes**2) / len(changes)), _SATURATED)
    return 1 - (1 + t) * jnp.exp(-t)


class Memory(NamedTuple):
    """Holds the parameters of the whole population."""

    F: Array
    CR: Array


@parts.algorithm
class FADE(parts.Algorithm):
    """Runs fuzzy adaptive DE/rand/1/bin (Liu and Lampinen 2005), from a second-hand definition.

        PC = sqrt(mean |x_i - x_i before|^2),   FC = sqrt(mean (f_i - f_i before)^2)
        s(t) = 1 - (1 + t) exp(-t)

    After each generation one controller sets F from s(PC) and s(FC), and another sets CR from twice
    those. Every variable has a small, a medium and a big Gaussian set. Each of nine rules concludes
    the larger of its inputs' labels, and the output is the centroid: over [0, 2] for F, and over
    [0, 1] for CR. The sets are wide, so F stays in about [0.62, 0.92], and CR in [0.45, 0.69].
    PC and FC have the units of x and of f, so rescaling a problem changes the run.

    Args:
        pop_size: Default 10 n, kept between 20 and 100.
        first_F, first_CR: The values for the first generation.

    Notes:
        The size, the repair, strict selection and the first F and CR of 0.9 are jaxde's choices. A
        centroid is taken over 200 points.
    """

    first_F: float = parts.number(0.9, 0, 2)
    first_CR: float = parts.number(0.9, 0, 1)
    repair: str = parts.choice("resample", REPAIRS)

    def default_size(self, n: int, max_evals: int) -> int:
        return min(max(10 * n, 20), 100)

    def init(self, keys: Array, population: Population) -> State:
        dtype = population.x.dtype
        memory = Memory(F=jnp.asarray(self.first_F, dtype), CR=jnp.asarray(self.first_CR, dtype))
        return State(population, memory=memory)

    def ask(self, keys: Array, state: State[Memory], context: Context) -> Trials:
        F, CR = state.memory

        def make(key: Array, i: Array, target: Array) -> Trials:
            mutant = rand_1(key, state.population, i, F)
            return parts.breed(key, target, mutant, "bin", self.repair, context, F=F, CR=CR)

        return parts.for_each_member(make, keys, state.population.x)

    def tell(
        self, keys: Array, state: State[Memory], trials: Trials, fitness: Array, context: Context
    ) -> tuple[State, Array]:
        old = state.population
        population, accepted = select(old, trials.x, fitness)
        movement = _squashed(population.x - old.x)
        gain = _squashed(jnp.where(accepted, old.fitness - fitness, 0))
        memory = Memory(
            F=_F_CONTROLLER.infer(movement, gain), CR=_CR_CONTROLLER.infer(2 * movement, 2 * gain)
        )
        return State(population, memory=memory), accepted
