"""Convert a function's `args` for tracing, and for functions that need JAX's arrays."""

import sys
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxde import _trees
from jaxde._precision import is_traced
from jaxde._types import Given, Numbers

Arguments = tuple[Given, ...]

_MAX_FLOATS = 64  # a long list of numbers would make as many inputs of the program


def _is_array(leaf: object) -> bool:
    if type(leaf) is np.ndarray:  # subclasses, such as masked arrays, mean more than their numbers
        return leaf.dtype.kind in "fiubc"
    return isinstance(leaf, jax.Array)


def _is_opaque(node: object) -> bool:
    return not (isinstance(node, tuple) or type(node) in (list, dict))


def _fresh_view(leaf: Numbers) -> Numbers:
    """Return the same numbers, on at most one device, as an object that JAX has not seen."""
    if type(leaf) is np.ndarray:
        return leaf.view()
    if isinstance(leaf, jax.Array) and not is_traced(leaf) and len(leaf.devices()) > 1:
        return jax.device_get(leaf)
    return leaf


class Split:
    """Parts arguments into the data that compiled code can take as inputs, and the rest.

    The rest stays what it is: Python's integers, text, pandas objects, a dict's order.

    Attributes:
        data: The arrays and floats.
    """

    def __init__(self, args: Arguments) -> None:
        self._leaves, self._structure = _trees.flatten(args, _is_opaque)
        numbered = list(enumerate(self._leaves))
        self._positions = [position for position, leaf in numbered if _is_array(leaf)]
        floats = [position for position, leaf in numbered if isinstance(leaf, float | np.floating)]
        if len(floats) <= _MAX_FLOATS:
            self._positions += floats
        self.data = [_fresh_view(self._leaves[position]) for position in self._positions]

    def with_data(self, data: Sequence[Numbers]) -> Arguments:
        """Return the arguments, with other arrays and floats in position of their own."""
        leaves = list(self._leaves)
        for position, one in zip(self._positions, data, strict=True):
            leaves[position] = one
        return self._structure.unflatten(leaves)


def as_given(args: Arguments) -> Arguments:
    """Return the same arguments, with nothing that JAX could remember of the user's arrays."""
    split = Split(args)
    return split.with_data(split.data)


def with_jax_columns(args: Arguments) -> Arguments:
    """Return the arguments, with pandas objects that `jax.numpy` accepts."""
    if "pandas" not in sys.modules:
        return args
    from jaxde.tracing.pandas_args import for_jax  # pandas is slow to import

    leaves, structure = _trees.flatten(args, _is_opaque)
    return structure.unflatten(map(for_jax, leaves))


def as_jax_arrays(args: Arguments) -> Arguments:
    """Convert the arguments for a function that works on JAX's arrays only."""
    split = Split(with_jax_columns(args))
    return split.with_data([jnp.asarray(one) for one in split.data])
