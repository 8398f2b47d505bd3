"""Define the DE that the default uses for many variables."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxde import parts
from jaxde.operators import binomial, draws, exponential, rand_1
from jaxde.operators.crossover import Crossover
from jaxde.parts import Context, History, State, Trials

_ODDS = np.array([4, 1])  # only binomial trials follow a rotated valley, and their gains come late
_LEAST_SHARE = 0.02  # of the trials, for each crossover
_LONGEST_RUN = 10  # components, on average


class CrossoverHistories(NamedTuple):
    """Holds the success history of each crossover. The binomial comes first."""

    binomial: History
    exponential: History
    gains: Array  # each one's recent share of the gain for each trial


@parts.algorithm
class Sparse(parts.PBest):
    """Runs L-SHADE in which some trials change only a few neighbouring components.

    With many variables, binomial crossover changes hundreds at any CR that SHADE would draw.
    Exponential crossover changes 1 / (1 - CR), whatever n is (Zaharie 2009). The two compete as in
    Polakova 2016, but by their gains, since small changes always succeed more often.
    """

    p: float = parts.number(0.2, 0, 1)
    archive_rate: float = parts.number(1.4, traced=False)
    final_size: int = parts.count(10)

    def last_size(self) -> int:
        return min(self.pop_size, self.final_size)

    def archive_favours_new(self) -> bool:
        return True

    def first_control(self) -> CrossoverHistories:
        ring = History.filled(10, 0.5, 0.5)
        return CrossoverHistories(ring, ring, jnp.full_like(ring.F[:2], 0.5))

    def draw(
        self, key: Array, control: CrossoverHistories, context: Context
    ) -> dict[str, ArrayLike]:
        earned = parts.shares(control.gains * _ODDS.astype(control.gains.dtype), 0)[1]
        share = jnp.clip(earned, _LEAST_SHARE, 1 - _LEAST_SHARE)
        few = draws.chance(key, "strategy", share)
        F, CR = parts.choose(few, control.exponential.draw(key), control.binomial.draw(key))
        CR = jnp.where(few, jnp.minimum(CR, 1 - 1 / _LONGEST_RUN), CR)
        return {"F": F, "CR": CR, "exp_share": few}

    def mutant(
        self,
        key: Array,
        i: Array,
        target: Array,
        controls: dict[str, ArrayLike],
        state: State,
        context: Context,
    ) -> Array:
        # A step towards the elite would blend components, where a random base hands them on whole.
        random = rand_1(key, state.population, i, controls["F"])
        greedy = super().mutant(key, i, target, controls, state, context)
        return jnp.where(controls["exp_share"], random, greedy)

    def cross(self, controls: dict[str, ArrayLike]) -> Crossover:
        def either(key: Array, target: Array, mutant: Array, CR: ArrayLike) -> Array:
            arguments = (key, target, mutant, CR)
            return jnp.where(controls["exp_share"], exponential(*arguments), binomial(*arguments))

        return either

    def learn(
        self, control: CrossoverHistories, trials: Trials, before: Array, after: Array
    ) -> CrossoverHistories:
        used = trials.controls
        few = used["exp_share"] > 0

        def learned(ring: History, own: Array) -> History:
            weights = parts.success_weights(before, after, own & (after < before))
            F, CR = (parts.lehmer_mean(used[name], weights, 0.5) for name in ("F", "CR"))
            return ring.write(F, CR, weights.sum() > 0)

        weights = parts.success_weights(before, after, after < before)
        made = parts.tally(2, few.astype(weights.dtype), ~jnp.isnan(after))
        gains = parts.ratio(parts.tally(2, few.astype(weights.dtype), weights), made, 0)
        gains = control.gains + 0.05 * (gains * made.sum() / 2 - control.gains)
        gains = jnp.where(weights.sum() > 0, gains, control.gains)
        return CrossoverHistories(
            learned(control.binomial, ~few), learned(control.exponential, few), gains
        )


Learned = CrossoverHistories  # its name in older pickles
