"""Conversions between CR and p_m inside a compiled run."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde import theory
from jaxde.operators.population import take

_INTERVALS = 2048


def mutation_probability(crossover: str, CR: Array, n: int) -> Array:
    """Eq. 8 of Zaharie 2009 for exp, and eq. 4 for the crossovers of binomial length."""
    if crossover == "exp":
        return jnp.where(CR < 1, -jnp.expm1(n * jnp.log(CR)) / (n * (1 - CR)), 1.0)
    return CR * (1 - 1 / n) + 1 / n


@functools.cache
def _shortfall_table(n: int) -> np.ndarray:
    p_m = np.linspace(1 / n, 1, _INTERVALS + 1)
    return (1 - theory.crossover_rate("exp", p_m, n)) * n * p_m


def exponential_rate(p_m: Array, n: int) -> Array:
    """The CR that gives exponential crossover this p_m in [1/n, 1] (Polakova 2016, eq. 4).

    CR itself bends too sharply to tabulate, but 1 - CR^n = (1 - CR) n p_m is smooth in p_m.
    """
    if n == 1:
        return jnp.ones_like(p_m)
    table = jnp.asarray(_shortfall_table(n), p_m.dtype)
    place = (p_m * n - 1) * (_INTERVALS / (n - 1))
    left = jnp.clip(place.astype(np.int32), 0, _INTERVALS - 1)
    low, high = take(table, left), take(table, left + 1)
    shortfall = low + (place - left.astype(p_m.dtype)) * (high - low)
    return jnp.clip(1 - shortfall / (n * p_m), 0, 1)
