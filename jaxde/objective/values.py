"""What an evaluation gives, and the one number that algorithms rank it by."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array


class Values(NamedTuple):
    """The objective and, with constraints, the total and the largest violation."""

    fun: Any
    violation: Any = None  # beyond the tolerance, so 0 means feasible
    maxcv: Any = None


def fitness(values: Values) -> Array:
    """One number in the order of the feasibility rules (Deb 2000), with NaN last.

    Feasible points rank by value, and after them the others by violation. So that both fit one
    float, values above about the root of the largest float are compressed, and violations are
    multiplied into the range beyond; a product loses none of their digits.
    """
    info = jnp.finfo(values.fun.dtype)
    key = jnp.minimum(values.fun, info.max)
    if values.violation is not None:
        eighth = 2.0 ** (info.maxexp // 8)
        ceiling = eighth**3
        compressed = ceiling * (1 + jnp.log(jnp.maximum(key, ceiling) / ceiling))
        violation = jnp.clip(values.violation, eighth**-2, eighth**2 / 2)
        key = jnp.where(key > ceiling, compressed, key)
        key = jnp.where(values.violation > 0, violation * eighth**6, key)
    return jnp.where(jnp.isnan(values.fun), jnp.inf, key)
