"""Define SaDE, which learns a mutation and a centre for CR."""

import dataclasses
import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtri

from jaxde import parts
from jaxde.operators import REPAIRS, Population, current_to_best_1, draws, rand_1, select
from jaxde.parts import Context, State, Trials


def _quantile(share: Array) -> Array:
    """Return a normal quantile. In float64 that needs a bitcast, which a TPU refuses."""
    return lax.platform_dependent(
        share, default=ndtri, tpu=lambda u: ndtri(u.astype(jnp.float32)).astype(u.dtype)
    )


def _draw_F(key: Array, deviation: float) -> Array:
    """Draw from Normal(0.5, deviation) within (0, 2], by inverting the truncated law."""
    low, high = (math.erfc((0.5 - end) / deviation / math.sqrt(2)) / 2 for end in (0, 2))
    return 0.5 + deviation * _quantile(low + draws.unit(key, "F") * (high - low))


class Memory(NamedTuple):
    """Holds what has been learned, and the counts that have been gathered since."""

    rand_share: Array
    wins: Array  # of rand/1 and of current-to-best/1
    tries: Array
    CR_centre: Array
    CR_total: Array  # of the successful values
    CR_count: Array


@parts.algorithm
class SaDE(parts.Algorithm):
    """Runs self-adaptive DE (Qin and Suganthan 2005), without its local search.

    A trial uses rand/1 with probability s_1 / (s_1 + s_2), and otherwise current-to-best/1; s_k is
    a strategy's success rate in the last learning period. F ~ Normal(0.5, 0.3) within (0, 2].
    CR ~ Normal(CRm, 0.1), where CRm is the mean of the successful values.

    Args:
        pop_size: Default 50.
        learning_period: Generations between updates of the strategies' probabilities.
        CR_period: Generations between updates of CRm.
        CR_lifetime: Generations for which a member keeps its CR.
        F_deviation, CR_deviation: The 0.3 and the 0.1 above. The paper calls them variances; to
            take it at its word, pass their square roots.
    """

    learning_period: int = parts.count(50, traced=True)
    CR_period: int = parts.count(25, traced=True)
    CR_lifetime: int = parts.count(5, traced=True)
    repair: str = parts.choice("resample", REPAIRS)
    _: dataclasses.KW_ONLY
    F_deviation: float = parts.number(0.3, 0.001, 2, traced=False)
    CR_deviation: float = parts.number(0.1, 0, 1, traced=False)

    def default_size(self, n: int, max_evals: int) -> int:
        return 50

    def init(self, keys: Array, population: Population) -> State:
        zero = jnp.zeros((), population.x.dtype)
        pair = jnp.zeros(2, population.x.dtype)
        traits = {"CR": jnp.zeros_like(population.fitness)}
        return State(population, traits, Memory(zero + 0.5, pair, pair, zero + 0.5, zero, zero))

    def ask(self, keys: Array, state: State[Memory], context: Context) -> Trials:
        population, memory = state.population, state.memory

        def make(key: Array, i: Array, target: Array, own_CR: Array) -> Trials:
            F = _draw_F(key, self.F_deviation)
            new_CR = jnp.clip(draws.normal(key, "CR", memory.CR_centre, self.CR_deviation), 0, 1)
            CR = jnp.where(context.generation % self.CR_lifetime == 0, new_CR, own_CR)
            greedy = ~draws.chance(key, "strategy", memory.rand_share)
            arguments = (key, population, i, F)
            mutant = jnp.where(greedy, current_to_best_1(*arguments), rand_1(*arguments))
            controls = {"F": F, "CR": CR, "strategy": greedy}
            return parts.breed(key, target, mutant, "bin", self.repair, context, **controls)

        return parts.for_each_member(make, keys, population.x, state.traits["CR"])

    def tell(
        self, keys: Array, state: State[Memory], trials: Trials, fitness: Array, context: Context
    ) -> tuple[State, Array]:
        population, accepted = select(state.population, trials.x, fitness, ties=True)
        old = state.memory
        strategy = trials.controls["strategy"]
        CR = trials.controls["CR"]
        wins = old.wins + parts.tally(2, strategy, accepted)
        tries = old.tries + parts.tally(2, strategy, ~jnp.isnan(fitness))
        CR_total = old.CR_total + jnp.sum(CR, where=accepted)
        CR_count = old.CR_count + jnp.sum(accepted, dtype=CR.dtype)

        success = parts.ratio(wins, tries, 0)
        rand_share = parts.ratio(success[0], success.sum(), old.rand_share)
        CR_centre = parts.ratio(CR_total, CR_count, old.CR_centre)
        learns = (context.generation + 1) % self.learning_period == 0
        recentres = (context.generation + 1) % self.CR_period == 0
        memory = Memory(
            rand_share=jnp.where(learns, rand_share, old.rand_share),
            wins=jnp.where(learns, 0, wins),
            tries=jnp.where(learns, 0, tries),
            CR_centre=jnp.where(recentres, CR_centre, old.CR_centre),
            CR_total=jnp.where(recentres, 0, CR_total),
            CR_count=jnp.where(recentres, 0, CR_count),
        )
        return State(population, {"CR": CR}, memory), accepted
