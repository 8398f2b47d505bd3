"""Running sums that stay in 32 bits on every platform."""

import functools

import jax.numpy as jnp
from jax import Array, lax


def running_sum(values: Array) -> Array:
    """`jnp.cumsum` of a vector. For accelerators, jax 0.12 lowers that to a 64-bit loop."""
    by_halves = functools.partial(lax.associative_scan, jnp.add)
    return lax.platform_dependent(values, cpu=jnp.cumsum, default=by_halves)
