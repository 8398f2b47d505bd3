"""The forms in which a function can be handed its further arguments."""

import sys
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxde import _trees
from jaxde._precision import is_traced
from jaxde._types import Given, Numbers

Arguments = tuple[Given, ...]

_MOST_FLOATS = 64  # a long list of numbers would make as many inputs of the program


def _is_array(leaf: Given) -> bool:
    if type(leaf) is np.ndarray:  # subclasses, such as masked arrays, mean more than their numbers
        return leaf.dtype.kind in "fiubc"
    return isinstance(leaf, jax.Array)


def _is_opaque(node: Given) -> bool:
    return not (isinstance(node, tuple) or type(node) in (list, dict))


def _unencumbered(leaf: Numbers) -> Numbers:
    """The same numbers, on no particular devices, and as an object that JAX has not seen."""
    if type(leaf) is np.ndarray:
        return leaf.view()
    if isinstance(leaf, jax.Array) and not is_traced(leaf) and len(leaf.devices()) > 1:
        return jax.device_get(leaf)
    return leaf


class Split:
    """Arguments, parted into the data that a program can take as inputs, and the rest.

    The rest stays what it is: Python's integers, text, pandas objects, a dict's order.

    Attributes:
        data: The arrays and floats.
    """

    def __init__(self, args: Arguments) -> None:
        self._leaves, self._structure = _trees.flatten(args, _is_opaque)
        numbered = list(enumerate(self._leaves))
        self._places = [place for place, leaf in numbered if _is_array(leaf)]
        floats = [place for place, leaf in numbered if isinstance(leaf, float | np.floating)]
        if len(floats) <= _MOST_FLOATS:
            self._places += floats
        self.data = [_unencumbered(self._leaves[place]) for place in self._places]

    def with_data(self, data: Sequence[Numbers]) -> Arguments:
        """The arguments, with other data in its place."""
        leaves = list(self._leaves)
        for place, one in zip(self._places, data, strict=True):
            leaves[place] = one
        return self._structure.unflatten(leaves)


def as_given(args: Arguments) -> Arguments:
    """The same arguments, with nothing that JAX could remember of the user's arrays."""
    split = Split(args)
    return split.with_data(split.data)


def with_jax_columns(args: Arguments) -> Arguments:
    """The arguments, with pandas objects that `jax.numpy` accepts."""
    if "pandas" not in sys.modules:
        return args
    from jaxde.tracing.pandas_args import for_jax  # pandas is slow to import

    leaves, structure = _trees.flatten(args, _is_opaque)
    return structure.unflatten(map(for_jax, leaves))


def as_jax_arrays(args: Arguments) -> Arguments:
    """The arguments, for a function that works on JAX's arrays only."""
    split = Split(with_jax_columns(args))
    return split.with_data([jnp.asarray(one) for one in split.data])
