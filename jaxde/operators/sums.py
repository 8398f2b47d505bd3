"""Running sums that stay in 32 bits on every platform."""

from jax import Array, lax


def running_sum(values: Array) -> Array:
    """`jnp.cumsum` of a vector. For accelerators, jax 0.12 lowers that to a 64-bit loop."""
    size, zero = len(values), values.dtype.type(0)
    return lax.reduce_window(values, zero, lax.add, (size,), (1,), [(size - 1, 0)])
