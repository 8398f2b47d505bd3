"""Sums that XLA compiles well on every platform."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array, lax


def running_sum(values: Array) -> Array:
    """`jnp.cumsum` of a vector. For accelerators, jax 0.12 lowers that to a 64-bit loop."""
    size, zero = len(values), values.dtype.type(0)
    return lax.reduce_window(values, zero, lax.add, (size,), (1,), [(size - 1, 0)])


def running_least(values: Array) -> Array:
    """`lax.cummin` of a vector of floats, likewise."""
    size, most = len(values), values.dtype.type(jnp.inf)
    return lax.reduce_window(values, most, lax.min, (size,), (1,), [(size - 1, 0)])


def polynomial(coefficients: Sequence[float], t: Array) -> Array:
    """sum c_k t^k by Horner's rule. `jnp.polyval` is a loop, which would not fuse."""
    total = jnp.asarray(coefficients[-1], t.dtype)
    for coefficient in reversed(coefficients[:-1]):
        total = total * t + coefficient
    return total
