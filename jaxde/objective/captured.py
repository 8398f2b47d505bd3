"""What a function can reach besides x: its arguments, closure, globals and attributes."""

import dis
import functools
import hashlib
import inspect
import sys
import sysconfig
import types
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

_LIBRARIES = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})
_MOST_ITEMS, _DEEPEST = 200, 10
_SCALARS = (bool, int, float, complex, str, bytes, np.generic)


def _codes(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _codes(constant)


@functools.lru_cache(maxsize=256)
def _names(code: types.CodeType) -> tuple[tuple[str, ...], frozenset[str]]:
    """The globals and attributes that the code names, and the variables that it assigns to."""
    stores = ("STORE_ATTR", "STORE_GLOBAL", "STORE_DEREF")
    written = {
        step.argval
        for one in _codes(code)
        for step in dis.get_instructions(one)
        if step.opname in stores and step.argval not in one.co_cellvars
    }
    named = {name for one in _codes(code) for name in one.co_names}
    return tuple(sorted(named)), frozenset(written)


def _is_library(thing: Any) -> bool:
    module = thing if inspect.ismodule(thing) else sys.modules.get(thing.__module__ or "")
    name, file = getattr(module, "__name__", ""), getattr(module, "__file__", None) or ""
    own = name.partition(".")[0] == "jaxde"
    return own or file.startswith(_LIBRARIES) or name in sys.builtin_module_names


def _of_function(function: Any) -> dict[str, Any]:
    parts = {"defaults": function.__defaults__, "keywords": function.__kwdefaults__}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        try:
            parts[name] = cell.cell_contents
        except ValueError:  # not assigned yet
            continue
    if _is_library(function):  # it may wrap a user's function, but its globals are not theirs
        return parts
    named, written = _names(function.__code__)
    parts |= {name: function.__globals__[name] for name in named if name in function.__globals__}
    for name, holder in list(parts.items()):
        if inspect.ismodule(holder) and not _is_library(holder):
            parts |= {f"{name}.{key}": vars(holder)[key] for key in named if key in vars(holder)}
    return {name: value for name, value in parts.items() if name not in written}


def _of_object(thing: Any) -> dict[str, Any]:
    kinds = thing.__mro__ if inspect.isclass(thing) else type(thing).__mro__
    members = {
        name: getattr(value, "fget", getattr(value, "__func__", value))
        for kind in reversed(kinds)
        if not _is_library(kind)
        for name, value in vars(kind).items()
        if name == "__call__" or not name.startswith("_" * 2)
    }
    methods = {name: value for name, value in members.items() if inspect.isfunction(value)}
    written = {name for method in methods.values() for name in _names(method.__code__)[1]}
    if not inspect.isclass(thing) and (members or not _is_library(type(thing)) or callable(thing)):
        members |= getattr(thing, "__dict__", {})
    elif isinstance(thing, types.SimpleNamespace):
        members |= vars(thing)
    return {name: value for name, value in members.items() if name not in written}


def _parts(thing: Any) -> dict[Any, Any]:
    if isinstance(thing, dict):
        return {k if isinstance(k, _SCALARS) else n: v for n, (k, v) in enumerate(thing.items())}
    if isinstance(thing, list | tuple):
        return dict(enumerate(thing))
    if isinstance(thing, functools.partial):
        return {"func": thing.func, "args": thing.args, "keywords": thing.keywords}
    if inspect.ismethod(thing):
        return {"self": thing.__self__, "func": thing.__func__}
    if inspect.isfunction(thing):
        return _of_function(thing)
    if inspect.ismodule(thing):
        return {}
    if hasattr(type(thing), "clear_cache"):  # a jitted function
        return {"wrapped": getattr(thing, "__wrapped__", None)}
    return _of_object(thing)


def _is_leaf(thing: Any) -> bool:
    long = isinstance(thing, list | tuple | dict) and len(thing) > _MOST_ITEMS
    return long or thing is None or isinstance(thing, _SCALARS) or hasattr(type(thing), "__array__")


def reachable(*roots: Any) -> dict[str, Any]:
    """Every value and function that the roots lead to, by its path.

    What a function assigns to, such as a count of its calls, is its own scratch and is left out.
    """
    found: dict[str, Any] = {}
    seen: dict[int, Any] = {}

    def visit(path: str, thing: Any, depth: int) -> None:
        if _is_leaf(thing):
            found[path] = thing
        elif id(thing) not in seen and depth < _DEEPEST:
            seen[id(thing)] = thing
            if callable(thing):
                found[path] = thing
            for name, part in _parts(thing).items():
                visit(f"{path}[{name}]" if type(name) is int else f"{path}.{name}", part, depth + 1)

    visit("", roots, 0)
    return found


def _content(thing: Any) -> bytes:
    if inspect.isfunction(thing) and not _is_library(thing):
        try:
            return inspect.getsource(thing).encode()
        except OSError:
            codes = list(_codes(thing.__code__))
            numbers = [c for code in codes for c in code.co_consts if isinstance(c, _SCALARS)]
            return repr([numbers, [(code.co_code, code.co_names) for code in codes]]).encode()
    if callable(thing):
        return str(getattr(thing, "__name__", type(thing).__name__)).encode()
    if isinstance(thing, jax.Array) and jax.dtypes.issubdtype(thing.dtype, jax.dtypes.prng_key):
        thing = jax.random.key_data(thing)
    if isinstance(thing, _SCALARS):
        return repr(thing).encode()
    if isinstance(thing, list | tuple | dict):
        items = thing.items() if isinstance(thing, dict) else enumerate(thing)
        return b"".join(_content(k) + _content(v) for k, v in items)
    if not hasattr(type(thing), "__array__"):  # its repr may hold an address
        return type(thing).__name__.encode()
    array = np.asarray(thing)
    labels = [list(axis) for axis in getattr(thing, "axes", ())]
    mask = np.ma.getmaskarray(thing).tobytes() if np.ma.isMaskedArray(thing) else b""
    body = _content(array.tolist()) if array.dtype == object else array.tobytes()
    return repr((array.shape, array.dtype.name, labels)).encode() + mask + body


def digest(thing: Any) -> str:
    """A short hash of one of `reachable`'s values, the same in every process."""
    return hashlib.sha256(_content(thing)).hexdigest()[:16]
