"""Choices inside a compiled run."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxde import _loops

Tree = TypeVar("Tree")


def choose(condition: Array, if_true: Tree, if_false: Tree) -> Tree:
    """`jnp.where` on whole pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def rarely(condition: Array, change: Callable[[Tree], Tree], state: Tree) -> Tree:
    """`change(state)` if the condition holds, at no cost in a generation where it holds for no run.

    In a batch, `lax.cond` would compute the change every time. This is a loop of one turn or none.
    """
    return _loops.while_loop(
        lambda carry: carry[0],
        lambda carry: (carry[0] & False, change(carry[1])),
        (condition, state),
    )[1]
