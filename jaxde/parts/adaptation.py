"""Adapt F and a rate, which is CR or p_m, by the rules of jDE, JADE, SHADE and CoBiDE.

The classes of those names and `DE`'s `adapt_F` and `adapt_CR` all use these functions.
"""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxde.operators import draws
from jaxde.parts.control import History, lehmer_mean, ratio, success_weights

_COBIDE_SCALE = 0.1


def draw_as_jde(
    key: Array,
    F: Array,
    rate: Array,
    tau_F: ArrayLike = 0.1,
    tau_rate: ArrayLike = 0.1,
    *,
    least_rate: float = 0,
) -> tuple[Array, Array]:
    """Redraw a member's F and its rate, each with its probability tau (Brest et al. 2006).

        F = Uniform(0.1, 1),   rate = Uniform(least_rate, 1)

    Returns:
        The trial's F and rate.
    """
    new_F = 0.1 + 0.9 * draws.unit(key, "F")
    new_rate = draws.unit(key, "CR")
    if least_rate:
        new_rate = least_rate + (1 - least_rate) * new_rate
    F = jnp.where(draws.chance(key, "renew F", tau_F), new_F, F)
    rate = jnp.where(draws.chance(key, "renew CR", tau_rate), new_rate, rate)
    return F, rate


def draw_as_cobide(key: Array, F: Array, rate: Array, has_won: Array) -> tuple[Array, Array]:
    """Keep a pair that has just won, or else draw from two Cauchy laws each (Wang et al. 2014).

    F lies around 0.65 or 1, in (0, 1], and the rate around 0.1 or 0.95, clipped to [0, 1].

    Returns:
        The trial's F and rate.
    """

    def centre(stream: str, low: float, high: float) -> Array:
        return jnp.where(draws.chance(key, stream, 0.5), low, high).astype(F.dtype)

    new_F = draws.positive_cauchy(key, "F", centre("mode of F", 0.65, 1.0), _COBIDE_SCALE)
    new_rate = centre("mode of CR", 0.1, 0.95) + _COBIDE_SCALE * draws.cauchy(key, "CR")
    F = jnp.where(has_won, F, jnp.minimum(new_F, 1))
    rate = jnp.where(has_won, rate, jnp.clip(new_rate, 0, 1))
    return F, rate


def learn_as_jade(
    means: History, F: Array, rate: Array, before: Array, after: Array, c: ArrayLike = 0.1
) -> History:
    """Move one slot's means towards those of the successful trials (Zhang and Sanderson 2009).

        mu_F = (1 - c) mu_F + c Lehmer(F),   mu_rate = (1 - c) mu_rate + c mean(rate)

    Returns:
        The new means; or the old, if no trial's fitness `after` is below its target's `before`.
    """
    won = (after < before).astype(before.dtype)
    old_F, old_rate = means.oldest
    new_F = lehmer_mean(F, won, old_F)
    new_rate = ratio(jnp.sum(won * rate), won.sum(), old_rate)
    moved = (old_F + c * (new_F - old_F), old_rate + c * (new_rate - old_rate))
    return means.write(*moved, won.sum() > 0)


def learn_as_shade(ring: History, F: Array, rate: Array, before: Array, after: Array) -> History:
    """Write the successful trials' means in the oldest slot (Tanabe and Fukunaga 2013).

        M_F = Lehmer(F; w),   M_rate = sum(w rate),   w in proportion to before - after

    Returns:
        The new ring; or the old, if no trial has succeeded.
    """
    weights = success_weights(before, after, after < before)
    new_F = lehmer_mean(F, weights, 0.5)
    return ring.write(new_F, jnp.sum(weights * rate), weights.sum() > 0)
