"""Sum up the globals of a user's modules, so that two processes can compare them.

Like `worker.py`, this module is sent whole, and imports neither jaxde nor JAX.
"""

import contextlib
import ctypes
import hashlib
import importlib
import io
import os
import random
import re
import sys
import types
import uuid
from collections.abc import Collection
from pathlib import PurePath
from typing import NamedTuple

import cloudpickle
import numpy as np

from jaxde.evaluation.worker import Given

_DEEPEST = 4  # levels of classes, objects and dicts
_ADDRESSES = range(2**44, 2**48, 8)  # where 64-bit systems put a process's memory


class Digest(NamedTuple):
    """Describes a value."""

    hashed: bytes | None  # None if it cannot be pickled
    is_local: bool  # whether it holds something that was made for this process alone
    kind: str  # the name of its type
    members: dict[str, "Digest"]


class _Hasher:
    """Hashes what is written to it, and looks there for the names of temporary files."""

    def __init__(self, temporary: Collection[bytes]) -> None:
        self.state = hashlib.sha256()
        self.has_temporary = False
        self._temporary = temporary

    def write(self, data: Given) -> None:
        if isinstance(data, bytes):
            self.has_temporary |= any(name in data for name in self._temporary)
        self.state.update(data.raw() if hasattr(data, "raw") else data)


class _HashingPickler(cloudpickle.Pickler):
    def reducer_override(self, obj: Given) -> Given:
        if isinstance(obj, ctypes.CDLL):  # it would pickle, but with this process's addresses
            raise TypeError("a shared library cannot be sent")
        if isinstance(obj, np.memmap) and obj.filename:  # it may be far too large to read
            return str, (f"{obj.filename} {obj.offset} {obj.shape} {obj.strides} {obj.dtype}",)
        return super().reducer_override(obj)


def is_address(value: Given) -> bool:
    """Return True for a number that may point into a process's memory, as C libraries give."""
    return type(value) is int and value in _ADDRESSES


def _is_local(value: Given) -> bool:
    """Return True for an address, a generator, a stream, a UUID, or a name with the pid."""
    if isinstance(value, str | PurePath | uuid.UUID):
        pattern = rf"(?<!\d){os.getpid()}(?!\d)|[0-9a-f]{{8}}-?[0-9a-f]{{4}}-?4[0-9a-f-]{{19}}"
        return re.search(pattern, str(value)) is not None
    if type(value) is int:
        return value == os.getpid() or is_address(value)
    return isinstance(
        value, random.Random | np.random.Generator | np.random.RandomState | io.IOBase
    )


def digest_of(value: Given, temporary: Collection[bytes] = ()) -> Digest:
    """Describe a value, without its members."""
    hasher = _Hasher(temporary)
    hashed = None
    with contextlib.suppress(Exception):
        _HashingPickler(hasher, protocol=5).dump(value)
        hashed = hasher.state.digest()
    return Digest(hashed, hasher.has_temporary or _is_local(value), type(value).__name__, {})


def goes_by_name(value: Given, module: str) -> bool:
    """Return True for one of a module's functions or classes, whose pickle is only its name."""
    return isinstance(value, types.FunctionType | type) and value.__module__ == module


def members_of(value: Given) -> dict[str, Given]:
    """Return what can be set in a module, a class, a function, an object or a dict."""
    if isinstance(value, types.FunctionType):
        defaults = {"__defaults__": value.__defaults__, "__kwdefaults__": value.__kwdefaults__}
    else:
        defaults = {}
    members = dict(value if isinstance(value, dict) else getattr(value, "__dict__", {}))
    names = [name for name in members if isinstance(name, str) and not name.startswith("__")]
    return defaults | {name: members[name] for name in names}


def digests_after_import(modules: list[str]) -> dict[str, Digest]:
    """Import modules, and describe each with its members."""
    temporary: set[bytes] = set()

    def note_temporary(event: str, arguments: tuple[Given, ...]) -> None:
        if event.startswith("tempfile."):
            temporary.add(os.fsencode(PurePath(os.fsdecode(arguments[0])).name))

    def described(value: Given, module: str, depth: int) -> Digest:
        digest = digest_of(value, temporary)
        is_users = type(value).__module__ in modules
        is_mixed = isinstance(value, dict) and (digest.is_local or digest.hashed is None)
        if depth == 0 or (
            depth < _DEEPEST and (goes_by_name(value, module) or is_users or is_mixed)
        ):
            for name, member in members_of(value).items():
                digest.members[name] = described(member, module, depth + 1)
        return digest

    if modules:
        sys.addaudithook(note_temporary)
    imported = {}
    for name in modules:
        with contextlib.suppress(ImportError):  # if the function needs it, that will say so
            imported[name] = importlib.import_module(name)
    return {name: described(module, name, 0) for name, module in imported.items()}


def put(path: tuple[str, ...], value: Given) -> None:
    """Set the member that a module's name and further names lead to."""
    owner: Given = sys.modules[path[0]]
    for name in path[1:-1]:
        owner = members_of(owner)[name]
    if isinstance(owner, type | types.FunctionType):
        setattr(owner, path[-1], value)
    elif isinstance(owner, dict):
        owner[path[-1]] = value
    else:
        owner.__dict__[path[-1]] = value  # it may be frozen
