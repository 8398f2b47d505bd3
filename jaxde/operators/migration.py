"""Migration between islands."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxde import _loops
from jaxde.operators import draws


def migrate(key: Array, size: int, probability: ArrayLike, due: ArrayLike = True) -> Array:
    """The order of `size` members after random-swap migration (Zaharie 2003, section 4).

    Each member in turn swaps places, with the given probability, with a uniformly chosen member
    of any island, its own included. Unless `due`, the order is unchanged and costs nothing.
    """
    places = jnp.arange(size, dtype=np.int32)
    moves = draws.chance(key, "migrates", probability, (size,))
    partners = jnp.where(moves, draws.below(key, "partner", size, (size,)), places)

    def swap(place: Array, order: Array) -> Array:
        partner = partners[place]
        return order.at[place].set(order[partner]).at[partner].set(order[place])

    # A loop of no turns, because a batched `cond` would run the swaps in every generation.
    turns = jnp.where(due, size, 0).astype(np.int32)
    return _loops.while_loop(
        lambda carry: carry[0] < turns,
        lambda carry: (carry[0] + 1, swap(*carry)),
        (jnp.int32(0), places),
    )[1]
