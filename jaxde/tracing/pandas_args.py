"""Let Series and DataFrames pass for JAX arrays, and keep their labels and methods."""

import operator
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

_OPERATORS = "add sub mul truediv floordiv mod pow matmul lt le gt ge".split()


def _as_array(table: pd.Series | pd.DataFrame) -> jax.Array:
    return jnp.asarray(np.array(table))


class _Column(pd.Series):
    __jax_array__ = _as_array
    _constructor = property(lambda _: _Column)
    _constructor_expanddim = property(lambda _: _Table)


class _Table(pd.DataFrame):
    __jax_array__ = _as_array
    _constructor = property(lambda _: _Table)
    _constructor_sliced = property(lambda _: _Column)


def _deferring(name: str, inherited: Callable[..., object]) -> Callable[..., object]:
    """Make an operator that leaves JAX's arrays to JAX. pandas would try to convert them."""

    def method(self: pd.Series | pd.DataFrame, other: object) -> object:
        if isinstance(other, jax.Array):
            return getattr(operator, name)(_as_array(self), other)
        return inherited(self, other)

    return method


for _kind in (_Column, _Table):
    for _name in _OPERATORS:
        setattr(_kind, f"__{_name}__", _deferring(_name, getattr(_kind, f"__{_name}__")))


def for_jax(value: object) -> object:
    """Wrap a Series or a DataFrame for `jax.numpy`, and return anything else as it is."""
    if isinstance(value, pd.Series):
        return _Column(value)
    if isinstance(value, pd.DataFrame):
        return _Table(value)
    return value
