"""Implement the algorithm of Zaharie 2003, with four rules that were fitted to its tables."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxde import Algorithm, operators, parts
from jaxde.parts import Context, Population, State, Trials


class Memory(NamedTuple):
    """Holds F, p and the population's variance for each component."""

    F: Array
    p: Array
    variance: Array


@parts.algorithm
class FittedVarianceDE(Algorithm):
    """Runs `VarianceDE` changed to fit Tables 2 and 3 of Zaharie 2003. The changes have no source.

    1. p_inf is 0.1, where the text gives 0.01 as an example.
    2. One component always comes from the mutant.
    3. The donors exclude the target.
    4. F^2 = (m (c - 1) + p (2 - p)) / (2 p), which is eq. 7 without the m in its denominator.

    Rule 4 does not solve the paper's eq. 5, so this class is for reproducing the tables only.
    """

    gamma: float = parts.number(1.0)
    p_inf: float = parts.number(0.1, 0, 1)

    def init(self, keys: Array, population: Population) -> State:
        shape = population.variance.shape
        least_F = self.pop_size**-0.5
        F = least_F + operators.draws.unit(keys[0], "first F", shape) * (2 - least_F)
        p = self.p_inf + operators.draws.unit(keys[0], "first p", shape) * (1 - self.p_inf)
        return State(population, memory=Memory(F, p, population.variance))

    def trial(self, key: Array, i: Array, state: State[Memory], context: Context) -> Trials:
        memory = state.memory
        target = operators.take(state.population.x, i)
        mutant = operators.rand_1(key, state.population, i, memory.F)
        return parts.breed(key, target, mutant, "bin", "resample", context, F=memory.F, CR=memory.p)

    def _next_F(self, c: Array, p: Array) -> Array:
        """Return F by rule 4, within its limits."""
        m = self.pop_size
        return jnp.sqrt(jnp.clip((m * (c - 1) + p * (2 - p)) / (2 * p), 1 / m, 4))

    def _next_p(self, c: Array, F: Array) -> Array:
        """Return p by eq. 8, as printed."""
        m = self.pop_size
        slope = m * F**2 - 1
        p = jnp.sqrt(slope**2 + m * jnp.maximum(c - 1, 0)) - slope
        return jnp.where(c >= 1, jnp.clip(p, self.p_inf, 1), self.p_inf)

    def tell(
        self, keys: Array, state: State[Memory], trials: Trials, fitness: Array, context: Context
    ) -> tuple[State, Array]:
        population, accepted = operators.select(state.population, trials.x, fitness)
        old = state.memory
        c = self.gamma * parts.ratio(old.variance, population.variance, 1)
        adapts_F = context.generation % 2 == 0
        memory = Memory(
            F=jnp.where(adapts_F, self._next_F(c, old.p), old.F),
            p=jnp.where(adapts_F, old.p, self._next_p(c, old.F)),
            variance=population.variance,
        )
        return State(population, memory=memory), accepted
