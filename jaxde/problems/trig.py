"""Sines that vectorise. The CPU's float64 `sin` and `cos` do not, and would dominate a run."""

import math

import jax.numpy as jnp
from jax import Array

from jaxde.operators.series import polynomial

# Taylor's series of sin(pi r) / r. For |r| <= 1/2 the first term left out is below 2e-18.
_SERIES = [(-1) ** k * math.pi ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(11)]


def sin_pi_unsigned(t: Array) -> Array:
    """sin(pi t) up to its sign, to a few units in the last place; the reduction is exact."""
    r = t - jnp.round(t)
    return polynomial(_SERIES, r * r) * r


def sin_pi(t: Array) -> Array:
    """sin(pi t)."""
    turn = t - 2 * jnp.round(t / 2)
    return jnp.where(abs(turn) > 0.5, -1, 1) * sin_pi_unsigned(turn)


def versine_2pi(t: Array) -> Array:
    """1 - cos(2 pi t), as 2 sin^2(pi t), which does not cancel near its zeros."""
    return 2 * sin_pi_unsigned(t) ** 2
