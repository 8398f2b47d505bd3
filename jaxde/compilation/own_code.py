"""Recognise jaxde's own functions and classes, and notice when a process has patched them.

A name or a `__module__` proves nothing, since `functools.wraps` copies both. So each module is
recorded when its import ends. Code in a module that was not recorded counts as the user's.
"""

import functools
import hashlib
import operator
import sys
import time
import types
from collections.abc import Hashable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

_PACKAGE = Path(__file__).parent.parent
_PLAIN_OPTIONS = (bool, int, float, str, np.float64)
_ABSENT = object()

_definition = operator.attrgetter("__code__", "__defaults__", "__kwdefaults__")
_imported_at = time.time()


class _Namespace(NamedTuple):
    """Holds the live contents of a module, a class or a table, and a copy from the import."""

    name: str
    live: Any
    as_imported: Any


class _Same:
    """Stands for an object in a key. It keeps the object alive, so its address is not reused."""

    def __init__(self, value: object) -> None:
        self._value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and self._value is other._value

    def __hash__(self) -> int:
        return id(self._value)


def _is_equal(live: object, recorded: object) -> bool:
    """Compare two containers quickly: Python skips the items that are the same object."""
    try:
        return bool(live == recorded)
    except (ValueError, TypeError):  # an array has been replaced
        return False


def _is_added_by_python(name: object, value: object) -> bool:
    """Return True for a submodule, or for a note such as `__warningregistry__`."""
    is_note = str(name).startswith("__") and not callable(value)
    return is_note or isinstance(value, types.ModuleType)


def _changes(namespace: _Namespace) -> Iterator[tuple[str, object]]:
    """Yield the name and the present value of each entry that differs from the import's."""
    name, live, before = namespace
    if _is_equal(live, before):
        return
    if not isinstance(live, Mapping):
        yield from ((name, item) for item in [_ABSENT, *live])
        return
    now = dict(live)
    for key in before | now:
        value = now.get(key, _ABSENT)
        if key not in before and _is_added_by_python(key, value):
            before[key] = value
        elif value is not before.get(key, _ABSENT) and key != "__warningregistry__":
            yield f"{name}.{key}", value


class _Record:
    """Holds jaxde's modules as they were imported."""

    def __init__(self) -> None:
        self.modules: set[str] = set()
        self.names: dict[int, str] = {}  # of our functions and classes, by their `id`
        self.namespaces: dict[int, _Namespace] = {}  # by the `id` of the module, class or table
        self.functions: list[types.FunctionType] = []
        self.definitions: list[tuple[object, ...]] = []

    def add_module(self, module: types.ModuleType) -> None:
        self.modules.add(module.__name__)
        self._add_namespace(module, module.__name__, vars(module), module)

    def _add_namespace(
        self, owner: object, name: str, members: Mapping[Any, Any], module: types.ModuleType
    ) -> None:
        self.namespaces[id(owner)] = _Namespace(name, members, dict(members))
        for key, member in list(members.items()):
            if isinstance(member, types.FunctionType) or not str(key).startswith("__"):
                self._add(f"{name}.{key}", member, module)

    def _add(self, name: str, member: Any, module: types.ModuleType) -> None:
        if id(member) in self.names or id(member) in self.namespaces:
            return
        if isinstance(member, types.FunctionType) and member.__globals__ is vars(module):
            self.names[id(member)] = name
            self.functions.append(member)
            self.definitions.append(_definition(member))
        elif isinstance(member, type) and member.__module__ == module.__name__:
            self.names[id(member)] = name
            self._add_namespace(member, name, vars(member), module)
        # A container that begins empty is a cache or a registry, and may change.
        elif type(member) is dict and member:
            self._add_namespace(member, name, member, module)
        elif type(member) in (list, set) and member:
            self.namespaces[id(member)] = _Namespace(name, member, member.copy())

    def changes(self) -> Iterator[tuple[str, object]]:
        for namespace in list(self.namespaces.values()):
            yield from _changes(namespace)
        definitions = list(map(_definition, self.functions))
        if _is_equal(definitions, self.definitions):
            return
        for function, now, before in zip(
            self.functions, definitions, self.definitions, strict=False
        ):
            if not _is_equal(now, before):
                yield from ((self.names[id(function)], part) for part in now)


_record = _Record()


def record_imports(package: str) -> None:
    """Record the modules of a package that are new. Call it on the last line of its `__init__`."""
    for name, module in list(sys.modules.items()):
        if f"{name}.".startswith(f"{package}.") and name not in _record.modules:
            _record.add_module(module)


def own_name(code: object) -> str | None:
    """Return the full name of one of jaxde's own functions or classes, or None for any other."""
    return _record.names.get(id(code))


def is_built_in(code: object) -> bool:
    """Return True for jaxde's own function or class, or a partial of one with plain options.

    A class is no longer built in once it, or one of its bases, has been patched.
    """
    if type(code) is functools.partial:
        is_plain = all(type(option) in _PLAIN_OPTIONS for option in code.keywords.values())
        return is_plain and not code.args and is_built_in(code.func)
    if own_name(code) is None:
        return False
    bases = [base for base in getattr(code, "__mro__", ()) if own_name(base)]
    return not any(list(_changes(_record.namespaces[id(base)])) for base in bases)


def patches() -> tuple[tuple[str, Hashable], ...]:
    """Return a key that is empty if jaxde is as it was imported, and differs for each patch."""
    return tuple((name, _Same(value)) for name, value in _record.changes())


class Source(NamedTuple):
    """Holds the hash of jaxde's source files."""

    digest: str
    is_loaded: bool  # whether the files are those that this process imported


@functools.cache
def source() -> Source:
    """Hash jaxde's source files."""
    hashed = hashlib.sha256()
    try:
        files = sorted(_PACKAGE.rglob("*.py"))
        for file in files:
            hashed.update(file.relative_to(_PACKAGE).as_posix().encode() + b"\0")
            hashed.update(file.read_bytes())
        # A time in the future comes from another machine's clock, and not from an edit.
        is_edited = any(_imported_at <= file.stat().st_mtime <= time.time() for file in files)
    except OSError:
        return Source("unknown", is_loaded=False)
    return Source(hashed.hexdigest(), is_loaded=bool(files) and not is_edited)
