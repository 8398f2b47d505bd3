"""Make choices inside a compiled run."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxde import _loops

Tree = TypeVar("Tree")


def _either(condition: Array, a: Array, b: Array) -> Array:
    if a is b and isinstance(a, Array) and not jnp.ndim(condition):
        return a  # states have most arrays in common, and each selection takes time to compile
    return jnp.where(condition, a, b)


def choose(condition: Array, if_true: Tree, if_false: Tree) -> Tree:
    """Apply `jnp.where` to whole pytrees.

    As there, a mask lines up with each array's last axis. To choose rows, use `mask[:, None]`.

    Returns:
        A pytree of the structure that both have.

    Examples:
        >>> choose(jnp.array([True, False]), {"F": jnp.ones(2)}, {"F": jnp.zeros(2)})["F"].tolist()
        [1.0, 0.0]
    """
    return jax.tree.map(functools.partial(_either, condition), if_true, if_false)


def rarely(condition: Array, change: Callable[[Tree], Tree], state: Tree) -> Tree:
    """Apply `change` if the condition holds, at no cost in a generation where it holds for no run.

    In a batch, `lax.cond` would compute the change every time. This is a loop of one iteration or
    none.

    Returns:
        `change(state)` or `state`.
    """
    return _loops.while_loop(
        lambda carry: carry[0],
        lambda carry: (carry[0] & False, change(carry[1])),
        (condition, state),
    )[1]
