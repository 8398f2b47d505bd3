"""Define DEwSAcc, whose members each work on a changing subset of the components."""

import math
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxde import parts
from jaxde.operators import REPAIRS, Population, best_1, binomial, draws, either_or, select
from jaxde.parts import Context, State, Trials

_PUBLISHED_DIMENSIONS = (100, 500, 1000)
_PUBLISHED_TAU_ROOT_N = (0.2, 0.2 * math.sqrt(2), 0.4 * math.sqrt(2))


def _ranges(n: int) -> dict[str, tuple[float, float]]:
    """Return the range of each parameter that a member adapts."""
    return {
        "F": (0, 1),
        "CR": (1 / n, 1),
        "active_share": (1 / n, 1),
        "lifetime": (1, 100),
    }


def _mutant(key: Array, population: Population, i: Array, F: Array) -> Array:
    from_best = draws.chance(key, "strategy", 0.1)
    from_random = either_or(key, population, i, F, rate=0.5 / 0.9)
    return jnp.where(from_best, best_1(key, population, i, F), from_random)


@parts.algorithm
class DEwSAcc(parts.Algorithm):
    """Runs DE with self-adaptation and cooperative co-evolution (Zamuda et al. 2008).

        v = x_r1 + F (x_r2 - x_r3)                       with probability 0.5
        v = x_r1 + (F + 1) (x_r2 + x_r3 - 2 x_r1) / 2    with probability 0.4
        v = x_best + F (x_r1 - x_r2)                     with probability 0.1

    A trial takes v_j where j is in its member's active set and binomial crossover picks it. Each
    component is active with probability d, and a set lasts G generations. For a trial, each of F,
    CR, d and G is multiplied by exp(tau Normal(0, 1)), and the member keeps them if the trial wins.
    F lies in [0, 1], CR and d in [1/n, 1], and G in [1, 100].

    Args:
        pop_size: Default n, and at least 20.
        tau: The learning rate. By default tau sqrt(n) is 0.2 up to n = 100, 0.2 sqrt(2) at 500 and
            0.4 sqrt(2) from 1000, and linear between.
        first_F, first_CR, first_active_share: Where F, CR and d start, which the paper does not
            say. By default each member draws its own uniformly, as it does G.

    Notes:
        The mutations' probabilities follow the paper's formula; its prose swaps the last two. The
        rest is jaxde's choice: the parameters are clipped to their ranges, the repair is jDE's, and
        an active set is redrawn when its age reaches the trial's G, whether or not the trial wins.
        A trial that takes no component is still evaluated.
    """

    tau: float = parts.number(None, 0, 1)
    first_F: float | None = parts.number(None, 0, 1)
    first_CR: float | None = parts.number(None, 0, 1)
    first_active_share: float | None = parts.number(None, 0, 1)
    repair: str = parts.choice("clip", REPAIRS)

    def default_size(self, n: int, max_evals: int) -> int:
        return max(n, 20)

    def for_problem(self, n: int, max_evals: int) -> Self:
        for name in ("first_CR", "first_active_share"):
            value = getattr(self, name)
            if isinstance(value, float) and value < 1 / n:
                raise ValueError(f"{name} must be at least 1/n = {1 / n:.4g}, not {value}.")
        sized = super().for_problem(n, max_evals)
        if self.tau is not None:
            return sized
        tau = np.interp(n, _PUBLISHED_DIMENSIONS, _PUBLISHED_TAU_ROOT_N) / math.sqrt(n)
        return sized._replace(tau=float(tau))

    def init(self, keys: Array, population: Population) -> State:
        n = population.x.shape[1]
        given = {"F": self.first_F, "CR": self.first_CR, "active_share": self.first_active_share}

        def first_traits(key: Array) -> dict[str, Array]:
            traits = {
                name: low + draws.unit(key, f"first {name}") * (high - low)
                for name, (low, high) in _ranges(n).items()
            }
            for name, value in given.items():
                if value is not None:
                    traits[name] = jnp.asarray(value, population.x.dtype)
            active = draws.chance(key, "first active", traits["active_share"], (n,))
            return traits | {"active": active, "age": jnp.zeros((), population.x.dtype)}

        return State(population, jax.vmap(first_traits)(keys))

    def ask(self, keys: Array, state: State, context: Context) -> Trials:
        n = len(context.lower)

        def make(key: Array, i: Array, target: Array, own: dict[str, Array]) -> Trials:
            controls = {
                name: jnp.clip(own[name] * jnp.exp(draws.normal(key, name, 0, self.tau)), low, high)
                for name, (low, high) in _ranges(n).items()
            }
            expired = own["age"] >= controls["lifetime"]
            redrawn = draws.chance(key, "active", controls["active_share"], (n,))
            active = jnp.where(expired, redrawn, own["active"])
            controls["active"] = active
            controls["age"] = jnp.where(expired, 0, own["age"]) + 1

            def cross(key: Array, target: Array, mutant: Array, CR: ArrayLike) -> Array:
                return jnp.where(active, binomial(key, target, mutant, CR), target)

            mutant = _mutant(key, state.population, i, controls["F"])
            return parts.breed(key, target, mutant, cross, self.repair, context, **controls)

        return parts.for_each_member(make, keys, state.population.x, state.traits)

    def tell(
        self, keys: Array, state: State, trials: Trials, fitness: Array, context: Context
    ) -> tuple[State, Array]:
        population, accepted = select(state.population, trials.x, fitness)
        parameters = {name: state.traits[name] for name in _ranges(len(context.lower))}
        traits = parts.inherit(parameters, trials, accepted)
        # A set ages and is replaced whether or not its trials win, so that a useless one ends.
        traits["active"] = trials.controls["active"] > 0
        traits["age"] = trials.controls["age"]
        return State(population, traits), accepted
