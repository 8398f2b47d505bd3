"""Leaving out work whose result a generation will not read."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

Tree = TypeVar("Tree")


def or_zeros(condition: Array, make: Callable[[], Tree]) -> Tree:
    """`make()` if the condition holds, and otherwise zeros in its form, at no cost."""
    traced: list[Tree] = []

    def made() -> Tree:
        answer = make()
        traced.append(jax.tree.map(jax.typeof, answer))
        return answer

    def zeros() -> Tree:
        kinds = traced[0] if traced else jax.eval_shape(make)  # which would trace it twice
        return jax.tree.map(lambda kind: jnp.zeros(kind.shape, kind.dtype), kinds)

    return lax.cond(condition, made, zeros)
