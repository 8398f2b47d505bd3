"""Structured variables: a dict, or any other pytree, of bounds."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxde._precision import is_traced
from jaxde.problems.bounds import as_box


def _is_scalar(end: Any) -> bool:
    return end is None or np.isscalar(end) or getattr(end, "shape", None) == ()


def _is_range(node: Any) -> bool:
    """Whether a node is one (low, high), or an array of them."""
    if type(node) in (tuple, list):
        return len(node) == 2 and all(_is_scalar(end) or hasattr(end, "shape") for end in node)
    return hasattr(node, "shape") or hasattr(node, "lb")


def _is_flat(bounds: Any) -> bool:
    """Whether the bounds mean a plain vector, however malformed."""

    def is_row(node: Any) -> bool:
        if type(node) in (tuple, list):
            return all(map(_is_scalar, node))
        return _is_scalar(node) or getattr(node, "ndim", None) == 1

    if type(bounds) in (tuple, list):
        return all(map(is_row, bounds))
    return bounds is None or jax.tree_util.all_leaves([bounds])


class Layout:
    """How a user's structured point maps to the flat vector that DE works on.

    A leaf of a pytree of bounds is (low, high), whose ends may be arrays, or an array whose last
    axis is (low, high).
    """

    def __init__(self, bounds: Any) -> None:
        self._structure: Any = None
        self._shapes: list[tuple[int, ...]] = []
        if not _is_flat(bounds):
            leaves, self._structure = jax.tree.flatten(bounds, is_leaf=_is_range)
            self._shapes = [self._pairs(leaf).shape[:-1] for leaf in leaves]

    @staticmethod
    def _pairs(leaf: Any) -> Any:
        xp: Any = jnp if is_traced(leaf) else np
        ends = (leaf.lb, leaf.ub) if hasattr(leaf, "lb") else leaf
        if isinstance(ends, tuple | list):
            return xp.stack(xp.broadcast_arrays(*(xp.asarray(end, float) for end in ends)), -1)
        if np.shape(ends)[-1:] != (2,):
            raise ValueError(f"each entry of the bounds must be (low, high), not {leaf!r}.")
        return ends

    def _leaves(self, name: str, tree: Any) -> list[Any]:
        try:
            return self._structure.flatten_up_to(tree)
        except (TypeError, ValueError):
            raise ValueError(f"{name} must have the structure of the bounds.") from None

    def box(self, name: str, bounds: Any) -> Any:
        """Bounds of this structure as an (n, 2) array."""
        if self._structure is not None and self._shapes:
            xp: Any = jnp if is_traced(bounds) else np
            pairs = zip(self._leaves(name, bounds), self._shapes, strict=True)
            bounds = xp.concatenate(
                [xp.broadcast_to(self._pairs(p), (*shape, 2)).reshape(-1, 2) for p, shape in pairs]
            )
        return as_box(name, bounds)

    def flatten(self, name: str, point: Any, n: int) -> Any:
        """A value for each variable, as a vector. A single value stands for a whole leaf."""
        xp: Any = jnp if is_traced(point) else np
        parts: list[tuple[Any, tuple[int, ...]]] = [(point, (n,))]
        if self._structure is not None:
            parts = list(zip(self._leaves(name, point), self._shapes, strict=True))
        for part, shape in parts:
            if xp.asarray(part).shape not in ((), shape):
                raise ValueError(f"{name} must have shape {shape}, not {xp.asarray(part).shape}.")
        return xp.concatenate([xp.broadcast_to(xp.asarray(p), s).ravel() for p, s in parts])

    def unflatten(self, x: Any) -> Any:
        """The user's structure for a vector, or for each row of a matrix."""
        if self._structure is None:
            return x
        ends = np.cumsum([0, *(np.prod(shape, dtype=int) for shape in self._shapes)])
        return self._structure.unflatten(
            x[..., start:stop].reshape(x.shape[:-1] + shape)[()]
            for start, stop, shape in zip(ends[:-1], ends[1:], self._shapes, strict=True)
        )

    def adapt(self, fun: Callable[..., Any]) -> Callable[..., Any]:
        """`fun` as a function of the flat vector; a partial, so that a pool can pickle it."""
        return fun if self._structure is None else functools.partial(self._call, fun)

    def _call(self, fun: Callable[..., Any], x: Any, *args: Any) -> Any:
        return fun(self.unflatten(x), *args)
