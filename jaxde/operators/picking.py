"""Distinct random members, in constant time."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxde.operators import draws


def step_over(draw: Array, taken: Sequence[ArrayLike]) -> Array:
    """The draw-th whole number, counting from 0, that is not among the distinct `taken`."""
    ascending: list[Array] = []
    for index in taken:
        carried = jnp.asarray(index, np.int32)
        for place, held in enumerate(ascending):
            ascending[place], carried = jnp.minimum(held, carried), jnp.maximum(held, carried)
        ascending.append(carried)
    for held in ascending:
        draw = draw + (draw >= held).astype(np.int32)
    return draw


def other_than(key: Array, stream: str, size: Array | int, taken: Sequence[ArrayLike]) -> Array:
    """A uniform index below `size` that is none of `taken`."""
    return step_over(draws.below(key, stream, size - len(taken)), taken)


def donors(
    key: Array, size: Array | int, count: int, exclude: ArrayLike | None = None
) -> list[Array]:
    """`count` distinct uniform indices below `size`, none equal to `exclude` (the target).

    These are r1, r2, ... of Zaharie 2009, eq. 1. Each is drawn from a range one shorter than the
    last and steps over those already taken, so there is no rejection loop.
    """
    excluded = [] if exclude is None else [exclude]
    if isinstance(size, int) and size < count + len(excluded):
        raise ValueError(
            f"pop_size = {size} is too small for a mutation with {count} donors: "
            f"use at least {count + len(excluded)}."
        )
    chosen: list[Array] = []
    for number in range(count):
        chosen.append(other_than(key, f"donor {number}", size, [*excluded, *chosen]))
    return chosen
