"""Trace in one precision a function whose NumPy arrays JAX has already seen in another.

jaxlib remembers an array's converted copy, whatever the precision, for as long as any cached trace
holds that copy. A trace in float64 would get a float32 copy, and fail; and after it, so would the
user's own in float32. So jaxlib is made to forget, before and after. No program is dropped.

A test in tests/test_jax_internals.py fails once jaxlib is mended, and this module can go.
"""

import contextlib
import functools
import inspect
import threading
import types
from collections.abc import Iterator

import numpy as np

from jaxde._jax_internals import forget_converted_copy
from jaxde.tracing.purity.libraries import is_known_library

_WIDE = ("float64", "int64", "uint64", "complex128")
_MAX_ITEMS = 200  # a longer container holds numbers, and not arrays
_MAX_OBJECTS = 20_000
_MAX_DEPTH = 10
_LOCK_TIMEOUT = 60.0  # seconds; the thread that holds the lock may be waiting for this one

_lock = threading.RLock()


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)


def _used_by(function: types.FunctionType) -> list[object]:
    used: list[object] = [function.__defaults__, function.__kwdefaults__]
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # not assigned yet
            used.append(cell.cell_contents)
    if is_known_library(function.__globals__.get("__name__")):  # its closure may be the user's
        return used

    names = set(_names(function.__code__))
    used += [function.__globals__.get(name) for name in names]
    for module in [one for one in used if inspect.ismodule(one)]:
        if not is_known_library(module.__name__):
            used += [vars(module).get(name) for name in names]
    return used


def _held_by(value: object) -> list[object]:
    if isinstance(value, dict | list | tuple):
        items = dict.values(value) if isinstance(value, dict) else value
        return list(items) if len(items) <= _MAX_ITEMS else []
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, types.MethodType):
        return [value.__self__, value.__func__]
    if isinstance(value, types.FunctionType):
        return _used_by(value)
    if isinstance(value, property):
        return [value.fget]
    if isinstance(value, types.ModuleType):
        return []
    if isinstance(value, type):
        own = [kind for kind in value.__mro__ if not is_known_library(kind.__module__)]
        return [member for kind in own for member in vars(kind).values()]
    # A jitted function, too, has the one that it wraps among its attributes.
    return [type(value), *getattr(value, "__dict__", {}).values()]


def wide_arrays(*roots: object) -> list[np.ndarray]:
    """List the 64-bit NumPy arrays that the roots may use, without reading any."""
    arrays = []
    seen: dict[int, object] = {}
    level = list(roots)
    for _ in range(_MAX_DEPTH):
        deeper: list[object] = []
        for value in level:
            if id(value) in seen or len(seen) > _MAX_OBJECTS:
                continue
            seen[id(value)] = value
            if type(value) is np.ndarray:
                arrays.append(value)
                continue
            with contextlib.suppress(Exception):  # a proxy may refuse to be looked at
                deeper += _held_by(value)
        level = deeper
    return [array for array in arrays if array.dtype.name in _WIDE]


def _forget(arrays: list[np.ndarray]) -> None:
    for array in arrays:
        forget_converted_copy(array)


@contextlib.contextmanager
def undisturbed(arrays: list[np.ndarray]) -> Iterator[None]:
    """Keep our other threads from converting these arrays during the block."""
    locked = bool(arrays) and _lock.acquire(timeout=_LOCK_TIMEOUT)
    try:
        yield
    finally:
        if locked:
            _lock.release()


@contextlib.contextmanager
def converted_afresh(arrays: list[np.ndarray]) -> Iterator[None]:
    """Have JAX convert the arrays anew in the block, and forget the copies afterwards."""
    with undisturbed(arrays):
        _forget(arrays)
        try:
            yield
        finally:
            _forget(arrays)
