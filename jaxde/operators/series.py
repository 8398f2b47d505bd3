"""Compute running sums and polynomials in forms that XLA compiles well on every platform."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_WORD = 32  # bits
_MOST_PACKED = 4096  # flags; the work grows with the square of their number


def _by_window(values: Array) -> Array:
    size = len(values)
    zero = values.dtype.type(0)
    return lax.reduce_window(values, zero, lax.add, (size,), (1,), [(size - 1, 0)])


def _count_by_words(flags: Array) -> Array:
    """Pack the flags into words, and count their bits: two kernels, where a sum takes nine."""
    words = -(-len(flags) // _WORD)
    places = np.arange(_WORD, dtype=np.uint32)
    rows = jnp.pad(flags, (0, words * _WORD - len(flags))).reshape(words, _WORD)
    packed = jnp.sum(rows.astype(np.uint32) << places[None], axis=1, dtype=np.uint32)
    in_earlier_words = jnp.where(
        np.tri(words, k=-1, dtype=bool), lax.population_count(packed)[None], 0
    )
    up_to_here = packed[:, None] << (_WORD - 1 - places)[None]
    before = in_earlier_words.sum(axis=1, dtype=np.uint32)
    counts = before[:, None] + lax.population_count(up_to_here)
    return counts.ravel()[: len(flags)].astype(np.int32)


def _count_by_window(flags: Array) -> Array:
    return _by_window(flags.astype(np.int32))


def running_sum(values: Array) -> Array:
    """Sum a vector cumulatively. For accelerators, jax 0.12 makes `jnp.cumsum` a 64-bit loop.

    Returns:
        The partial sums. Flags are counted in 32 bits.
    """
    if values.dtype != bool:
        return _by_window(values)
    if len(values) > _MOST_PACKED:
        return _count_by_window(values)
    return lax.platform_dependent(values, cpu=_count_by_words, default=_count_by_window)


def running_least(values: Array) -> Array:
    """Return `lax.cummin` of a vector of floats, without a 64-bit loop."""
    size = len(values)
    most = values.dtype.type(jnp.inf)
    return lax.reduce_window(values, most, lax.min, (size,), (1,), [(size - 1, 0)])


def polynomial(coefficients: Sequence[float], t: Array) -> Array:
    """Evaluate sum c_k t^k by Horner's rule. `jnp.polyval` is a loop, which would not fuse."""
    total = jnp.asarray(coefficients[-1], t.dtype)
    for coefficient in reversed(coefficients[:-1]):
        total = total * t + coefficient
    return total
