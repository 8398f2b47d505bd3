"""The forms in which a function can be handed its further arguments."""

import sys
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxde import _trees
from jaxde.objective.caller import fresh

_MOST_FLOATS = 64  # a long list of numbers would make as many inputs of the program


def _is_array(leaf: Any) -> bool:
    """Subclasses, such as masked arrays, mean more than their numbers."""
    plain = type(leaf) is np.ndarray and leaf.dtype.kind in "fiubc"
    return plain or isinstance(leaf, jax.Array)


def _is_opaque(node: Any) -> bool:
    return not (isinstance(node, tuple) or type(node) in (list, dict))


def _unsharded(leaf: Any) -> Any:
    spread = isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer)
    return jax.device_get(leaf) if spread and len(leaf.devices()) > 1 else fresh(leaf)


def split(args: tuple[Any, ...]) -> tuple[list[Any], Callable[[Sequence[Any]], tuple[Any, ...]]]:
    """The arrays and floats among the arguments, and a function that puts others in their place.

    Everything else stays what it is: Python's integers, text, pandas objects, a dict's order.
    """
    leaves, structure = _trees.flatten(args, _is_opaque)
    floats = [place for place, leaf in enumerate(leaves) if isinstance(leaf, float | np.floating)]
    places = [place for place, leaf in enumerate(leaves) if _is_array(leaf)]
    places += floats if len(floats) <= _MOST_FLOATS else []

    def rebuild(data: Sequence[Any]) -> tuple[Any, ...]:
        given = dict(zip(places, data, strict=True))
        return structure.unflatten(given.get(place, leaf) for place, leaf in enumerate(leaves))

    return [_unsharded(leaves[place]) for place in places], rebuild


def as_given(args: tuple[Any, ...]) -> tuple[Any, ...]:
    """The same arguments, with nothing that JAX could remember of the user's arrays."""
    data, rebuild = split(args)
    return rebuild(data)


def with_jax_columns(args: tuple[Any, ...]) -> tuple[Any, ...]:
    """The arguments, with pandas objects that `jax.numpy` accepts."""
    if "pandas" not in sys.modules:
        return args
    from jaxde.objective.columns import for_jax  # pandas is slow to import

    leaves, structure = _trees.flatten(args, _is_opaque)
    return structure.unflatten(map(for_jax, leaves))


def as_jax_arrays(args: tuple[Any, ...]) -> tuple[Any, ...]:
    """The arguments, for a function that works on JAX's arrays only."""
    data, rebuild = split(with_jax_columns(args))
    return rebuild([jnp.asarray(one) for one in data])
