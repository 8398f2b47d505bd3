"""Define the algorithms whose fixed settings compete for trials."""

import itertools
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde import parts
from jaxde.operators import REPAIRS, Population, best_2, draws, rand_1, select, take
from jaxde.parts import Context, State, Trials

_POOLS = {"der9": (0,), "debest9": (1,), "debr18": (0, 1)}  # 0 is rand/1 and 1 is best/2


@parts.algorithm
class CompetitiveDE(parts.Algorithm):
    """Lets settings from F in {0.5, 0.8, 1} and CR in {0, 0.5, 1} compete (Tvrdik 2007).

        q_h = (n_h + prior) / sum(n + prior),   n_h the successes of setting h

    The counts are reset when a q_h falls below delta. They change once a generation.

    Args:
        pop_size: Default max(20, 2 n).
        pool: "der9" (rand/1), "debest9" (best/2) or "debr18" (both).
        prior: The paper's n_0.
        delta: Default 1 / (5 H), for H settings.
    """

    pool: str = parts.choice("debr18", _POOLS)
    prior: float = parts.number(2.0)
    delta: float | None = parts.number(None, 0, 1)
    repair: str = parts.choice("reflect", REPAIRS)

    min_size: ClassVar[int] = 5

    def default_size(self, n: int, max_evals: int) -> int:
        return max(20, 2 * n)

    def _table(self) -> np.ndarray:
        return np.array(list(itertools.product(_POOLS[self.pool], (0.5, 0.8, 1), (0, 0.5, 1))))

    def implied_settings(self) -> dict[str, float]:
        return {"delta": 1 / (5 * len(self._table()))}

    def init(self, keys: Array, population: Population) -> State:
        return State(population, memory=jnp.zeros(len(self._table()), population.x.dtype))

    def ask(self, keys: Array, state: State, context: Context) -> Trials:
        table = jnp.asarray(self._table(), context.lower.dtype)

        def make(key: Array, i: Array, target: Array) -> Trials:
            strategy = draws.category(key, "strategy", parts.shares(state.memory, self.prior))
            greedy, F, CR = take(table, strategy)
            arguments = (key, state.population, i, F)
            mutant = jnp.where(greedy > 0, best_2(*arguments), rand_1(*arguments))
            controls = {"F": F, "CR": CR, "strategy": strategy}
            return parts.breed(key, target, mutant, "bin", self.repair, context, **controls)

        return parts.for_each_member(make, keys, state.population.x)

    def tell(
        self, keys: Array, state: State, trials: Trials, fitness: Array, context: Context
    ) -> tuple[State, Array]:
        population, accepted = select(state.population, trials.x, fitness)
        delta = 1 / (5 * len(state.memory)) if self.delta is None else self.delta
        wins = parts.compete(state.memory, trials.controls["strategy"], accepted, self.prior, delta)
        return State(population, memory=wins), accepted


class Earnings(NamedTuple):
    """Holds the high regime's share of trials, and each regime's record this period, low first."""

    high_share: Array
    gains: Array
    tries: Array


@parts.algorithm
class TwoRegimeDE(parts.Algorithm):
    """Runs DE/rand/1/bin that shares its trials between a low and a high CR, by their gains.

        share of the high regime = g_high / (g_low + g_high),   g = improvement per trial

    This is jaxde's answer to section V of Montgomery and Chen 2010: counting successes would
    favour the low regime, whose moves succeed often but gain little.

    Args:
        pop_size: Default n, and at least 50.
        F: The scale factor of both regimes.
        CR_low, CR_high: Their crossover rates.
        min_share: Neither regime gets fewer trials than this share.
        period: Generations over which the improvement is summed before the shares change.
    """

    F: float = parts.number(0.5)
    CR_low: float = parts.number(0.1, 0, 1)
    CR_high: float = parts.number(0.9, 0, 1)
    min_share: float = parts.number(0.1, 0, 0.5)
    period: int = parts.count(20, traced=True)
    repair: str = parts.choice("resample", REPAIRS)

    def default_size(self, n: int, max_evals: int) -> int:
        return max(n, 50)

    def init(self, keys: Array, population: Population) -> State:
        pair = jnp.zeros(2, population.x.dtype)
        return State(population, memory=Earnings(pair[0] + 0.5, pair, pair))

    def ask(self, keys: Array, state: State[Earnings], context: Context) -> Trials:
        def make(key: Array, i: Array, target: Array) -> Trials:
            high = draws.chance(key, "strategy", state.memory.high_share)
            CR = jnp.where(high, self.CR_high, self.CR_low)
            mutant = rand_1(key, state.population, i, self.F)
            return parts.breed(
                key, target, mutant, "bin", self.repair, context, F=self.F, CR=CR, strategy=high
            )

        return parts.for_each_member(make, keys, state.population.x)

    def tell(
        self, keys: Array, state: State, trials: Trials, fitness: Array, context: Context
    ) -> tuple[State, Array]:
        population, accepted = select(state.population, trials.x, fitness, ties=True)
        old = state.memory
        regime = trials.controls["strategy"]
        gained = parts.improvement(state.population.fitness, fitness)
        gains = old.gains + parts.tally(2, regime, gained)
        gains = jnp.minimum(gains, jnp.finfo(gains.dtype).max / 8)
        tries = old.tries + parts.tally(2, regime, ~jnp.isnan(fitness))
        earned = parts.ratio(gains, tries, 0)
        share = parts.ratio(earned[1], earned.sum(), old.high_share)
        due = (context.generation + 1) % self.period == 0
        memory = Earnings(
            jnp.where(due, jnp.clip(share, self.min_share, 1 - self.min_share), old.high_share),
            jnp.where(due, 0, gains),
            jnp.where(due, 0, tries),
        )
        return State(population, memory=memory), accepted
