"""Define jDE and SDE, whose members carry their own parameters."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde import parts
from jaxde.operators import CROSSOVERS, REPAIRS, Population, donors, draws, rand_1, select, take
from jaxde.parts import Context, State, Trials


def _halve(state: State, due: Array) -> State:
    """Halve the population if due: keep the better of members i and i + size / 2."""
    x, fitness, _ = state.population
    size = jnp.asarray(state.population.members)
    own = jnp.arange(len(x), dtype=np.int32)
    rival = jnp.minimum(own + size // 2, len(x) - 1)
    winner = jnp.where(due & (take(fitness, rival) < fitness), rival, own)
    x, fitness, traits = jax.tree.map(lambda rows: take(rows, winner), (x, fitness, state.traits))
    return State(parts.resize(Population(x, fitness), jnp.where(due, size // 2, size)), traits)


@parts.algorithm
class JDE(parts.Algorithm):
    """Runs jDE: each member's F and CR are now and then redrawn, and kept if they win.

        F_i = Uniform(0.1, 1) with probability tau_F,   CR_i = Uniform(0, 1) with tau_CR

    Brest, Greiner, Boskovic, Mernik and Zumer 2006. Members start with F = 0.5 and CR = 0.9.

    Args:
        pop_size: Default 100, rounded up so that it can be halved.
        tau_F, tau_CR: The probabilities of a new draw.
        halvings: How often the population is halved, each size getting an equal share of the
            budget (Brest and Maucec 2008).
    """

    tau_F: float = parts.number(0.1, 0, 1)
    tau_CR: float = parts.number(0.1, 0, 1)
    halvings: int = parts.count(0, 0)
    crossover: str = parts.choice("bin", CROSSOVERS)
    repair: str = parts.choice("clip", REPAIRS)

    def default_size(self, n: int, max_evals: int) -> int:
        return max(-(-100 >> self.halvings), 4) << self.halvings

    def check_size(self) -> None:
        super().check_size()
        last = self.pop_size >> self.halvings
        if last < 4 or last << self.halvings != self.pop_size:
            raise ValueError(
                f"pop_size = {self.pop_size} cannot be halved {self.halvings} times: use a "
                f"multiple of {2**self.halvings} from {4 * 2**self.halvings} up."
            )

    def capacities(self) -> tuple[int, ...]:
        return tuple(self.pop_size >> done for done in range(self.halvings + 1))

    def init(self, keys: Array, population: Population) -> State:
        if self.halvings:
            population = population._replace(size=jnp.asarray(self.pop_size, np.int32))
        ones = jnp.ones_like(population.fitness)
        return State(population, {"F": 0.5 * ones, "CR": 0.9 * ones})

    def ask(self, keys: Array, state: State, context: Context) -> Trials:
        def make(key: Array, i: Array, target: Array, own: dict[str, Array]) -> Trials:
            F, CR = parts.draw_as_jde(key, own["F"], own["CR"], self.tau_F, self.tau_CR)
            mutant = rand_1(key, state.population, i, F)
            return parts.breed(
                key, target, mutant, self.crossover, self.repair, context, F=F, CR=CR
            )

        return parts.for_each_member(make, keys, state.population.x, state.traits)

    def tell(
        self, keys: Array, state: State, trials: Trials, fitness: Array, context: Context
    ) -> tuple[State, Array]:
        population, accepted = select(state.population, trials.x, fitness)
        state = State(population, parts.inherit(state.traits, trials, accepted))
        if self.halvings:
            phase = (context.progress * (self.halvings + 1)).astype(np.int32)
            planned = self.pop_size >> jnp.minimum(phase, self.halvings)
            state = _halve(state, planned < population.members)
        return state, accepted


@parts.algorithm
class SDE(parts.Algorithm):
    """Runs self-adaptive DE, whose F evolves by rand/1 (Salman, Engelbrecht and Omran 2007).

        F_i = F_r4 + Normal(0, 0.5) (F_r5 - F_r6),   CR ~ Normal(0.5, 0.15) for each trial

    F starts as Normal(0.5, 0.15). An F outside [0, 1) keeps the fractional part of its size, and
    a member keeps the F that made it.

    Args:
        pop_size: Default 50.
    """

    crossover: str = parts.choice("bin", CROSSOVERS)
    repair: str = parts.choice("resample", REPAIRS)

    def default_size(self, n: int, max_evals: int) -> int:
        return 50

    def init(self, keys: Array, population: Population) -> State:
        F = jax.vmap(lambda key: draws.normal(key, "F", 0.5, 0.15))(keys)
        return State(population, {"F": abs(F) % 1})

    def ask(self, keys: Array, state: State, context: Context) -> Trials:
        def make(key: Array, i: Array, target: Array) -> Trials:
            chosen = donors(draws.subkey(key, "donors of F"), self.pop_size, 3)
            a, b, c = (take(state.traits["F"], r) for r in chosen)
            F = abs(a + draws.normal(key, "F", 0.0, 0.5) * (b - c)) % 1
            CR = jnp.clip(draws.normal(key, "CR", 0.5, 0.15), 0, 1)
            mutant = rand_1(key, state.population, i, F)
            return parts.breed(
                key, target, mutant, self.crossover, self.repair, context, F=F, CR=CR
            )

        return parts.for_each_member(make, keys, state.population.x)

    def tell(
        self, keys: Array, state: State, trials: Trials, fitness: Array, context: Context
    ) -> tuple[State, Array]:
        population, accepted = select(state.population, trials.x, fitness)
        return State(population, parts.inherit(state.traits, trials, accepted)), accepted
