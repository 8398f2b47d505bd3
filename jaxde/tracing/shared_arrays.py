"""Tracing in one precision a function whose NumPy arrays JAX has already seen in another.

jaxlib remembers an array's converted copy, whatever the precision, for as long as any cached trace
holds that copy. A trace in float64 would get a float32 copy, and fail; and after it, so would the
user's own in float32. So jaxlib is made to forget, before and after. No program is dropped.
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
_MOST_ITEMS = 200  # a longer container holds numbers, and not arrays
_MOST_OBJECTS = 20_000
_DEEPEST = 10
_PATIENCE = 60.0  # seconds; the thread that holds the lock may be waiting for this one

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


def _held_by(thing: object) -> list[object]:
    if isinstance(thing, dict | list | tuple):
        items = dict.values(thing) if isinstance(thing, dict) else thing
        return list(items) if len(items) <= _MOST_ITEMS else []
    if isinstance(thing, functools.partial):
        return [thing.func, thing.args, thing.keywords]
    if isinstance(thing, types.MethodType):
        return [thing.__self__, thing.__func__]
    if isinstance(thing, types.FunctionType):
        return _used_by(thing)
    if isinstance(thing, property):
        return [thing.fget]
    if isinstance(thing, types.ModuleType):
        return []
    if isinstance(thing, type):
        own = [kind for kind in thing.__mro__ if not is_known_library(kind.__module__)]
        return [member for kind in own for member in vars(kind).values()]
    # A jitted function, too, has the one that it wraps among its attributes.
    return [type(thing), *getattr(thing, "__dict__", {}).values()]


def wide_arrays(*roots: object) -> list[np.ndarray]:
    """The 64-bit NumPy arrays that the roots may use. None of them is read."""
    arrays = []
    seen: dict[int, object] = {}
    level = list(roots)
    for _ in range(_DEEPEST):
        deeper: list[object] = []
        for thing in level:
            if id(thing) in seen or len(seen) > _MOST_OBJECTS:
                continue
            seen[id(thing)] = thing
            if type(thing) is np.ndarray:
                arrays.append(thing)
                continue
            with contextlib.suppress(Exception):  # a proxy may refuse to be looked at
                deeper += _held_by(thing)
        level = deeper
    return [array for array in arrays if array.dtype.name in _WIDE]


def _forget(arrays: list[np.ndarray]) -> None:
    for array in arrays:
        forget_converted_copy(array)


@contextlib.contextmanager
def undisturbed(arrays: list[np.ndarray]) -> Iterator[None]:
    """Keep our other threads from converting these arrays meanwhile."""
    locked = bool(arrays) and _lock.acquire(timeout=_PATIENCE)
    try:
        yield
    finally:
        if locked:
            _lock.release()


@contextlib.contextmanager
def converted_afresh(arrays: list[np.ndarray]) -> Iterator[None]:
    """A block in which JAX sees the arrays in its precision, and of which it remembers nothing."""
    with undisturbed(arrays):
        _forget(arrays)
        try:
            yield
        finally:
            _forget(arrays)
