"""Fewer kernels in a loop's body, for accelerators, where a small kernel costs as a large one."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Jaxpr, Literal


def _size(variables: Any) -> int:
    return max((math.prod(getattr(one.aval, "shape", ())) for one in variables), default=1)


def hoisted(body: Callable[[Any], Any], carry: Any) -> Callable[[Any], Any]:
    """`body`, with whatever does not depend on its argument computed here and now.

    A step that spreads a small array over a large one stays: it costs nothing once it is fused.
    """
    closed, shapes = jax.make_jaxpr(body, return_shape=True)(carry)
    jaxpr = closed.jaxpr
    fixed, outside, inside = set(jaxpr.constvars), [], []
    for equation in jaxpr.eqns:
        inputs = [one for one in equation.invars if not isinstance(one, Literal)]
        spreads = _size(equation.outvars) > _size(inputs)
        if fixed.issuperset(inputs) and not (spreads or equation.effects):
            fixed.update(equation.outvars)
            outside.append(equation)
        else:
            inside.append(equation)
    used = [*(one for equation in inside for one in equation.invars), *jaxpr.outvars]
    kept = list(dict.fromkeys(one for one in used if not isinstance(one, Literal) and one in fixed))
    info = jaxpr.debug_info.with_unknown_names()
    before = Jaxpr([], jaxpr.constvars, kept, outside, debug_info=info)
    rest = Jaxpr([], [*kept, *jaxpr.invars], jaxpr.outvars, inside, jaxpr.effects, info)
    constants = jax.core.eval_jaxpr(before, [], *closed.consts)

    def shorter(carry: Any) -> Any:
        results = jax.core.eval_jaxpr(rest, [], *constants, *jax.tree.leaves(carry))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return shorter


class Packing:
    """A state with its scalars and vectors in one array, which a single kernel then writes.

    A float64 holds any of them exactly. In 32 bits they are kept as their bits. The arrays
    `apart` are left out: a kernel that exists anyway updates them in place.
    """

    def __init__(self, state: Any, batch_axes: int, apart: Any) -> None:
        leaves, self._structure = jax.tree.flatten(state)
        self._kinds, self._axes = [jax.typeof(leaf) for leaf in leaves], batch_axes
        self._wide = any(kind.dtype == np.float64 for kind in self._kinds)
        fitting = ("float32", "int32", "uint32", *["float64", "bool"] * self._wide)
        self._small = [
            kind.ndim <= batch_axes + 1
            and str(kind.dtype) in fitting
            and not any(leaf is one for one in apart)
            for leaf, kind in zip(leaves, self._kinds, strict=True)
        ]

    def _as(self, array: Array, dtype: Any) -> Array:
        return array.astype(dtype) if self._wide else lax.bitcast_convert_type(array, dtype)

    def pack(self, state: Any) -> tuple[Array, list[Array]]:
        """The small arrays joined, and the others."""
        leaves = list(zip(jax.tree.leaves(state), self._small, strict=True))
        joined = [
            self._as(leaf, np.float64 if self._wide else np.uint32).reshape(
                *leaf.shape[: self._axes], -1
            )
            for leaf, small in leaves
            if small
        ]
        return jnp.concatenate(joined, axis=-1), [leaf for leaf, small in leaves if not small]

    def unpack(self, packed: tuple[Array, list[Array]]) -> Any:
        """The state again."""
        joined, large, start, leaves = packed[0], iter(packed[1]), 0, []
        for kind, small in zip(self._kinds, self._small, strict=True):
            if small:
                stop = start + math.prod(kind.shape[self._axes :])
                leaves.append(self._as(joined[..., start:stop].reshape(kind.shape), kind.dtype))
                start = stop
            else:
                leaves.append(next(large))
        return jax.tree.unflatten(self._structure, leaves)
