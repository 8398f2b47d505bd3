"""Series and DataFrames that keep their labels and methods, and also pass for JAX arrays."""

import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd


def _as_array(table: Any) -> jax.Array:
    return jnp.asarray(np.array(table))


class _Column(pd.Series):
    __jax_array__ = _as_array
    _constructor = property(lambda _: _Column)
    _constructor_expanddim = property(lambda _: _Table)


class _Table(pd.DataFrame):
    __jax_array__ = _as_array
    _constructor = property(lambda _: _Table)
    _constructor_sliced = property(lambda _: _Column)


def _deferring(name: str, inherited: Callable[..., Any]) -> Callable[..., Any]:
    def method(self: Any, other: Any) -> Any:
        if isinstance(other, jax.Array):
            return getattr(operator, name)(_as_array(self), other)
        return inherited(self, other)

    return method


for _kind in (_Column, _Table):
    for _name in "add sub mul truediv floordiv mod pow matmul lt le gt ge".split():
        setattr(_kind, f"__{_name}__", _deferring(_name, getattr(_kind, f"__{_name}__")))


def for_jax(value: Any) -> Any:
    """A Series or DataFrame in that form, and anything else as it is."""
    if isinstance(value, pd.Series):
        return _Column(value)
    return _Table(value) if isinstance(value, pd.DataFrame) else value
