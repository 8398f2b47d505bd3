"""Knowing jaxde's own code as it runs in this process."""

import functools
import hashlib
import sys
import time
from collections.abc import Iterator, Mapping
from pathlib import Path

from jaxde.compilation.disk_cache import Unusable

Namespace = Mapping[str, object]

_PACKAGE = Path(__file__).parent.parent
_TRACED_PARTS = tuple(f"jaxde.{name}" for name in "algorithms core operators parts theory".split())

_imported_at = time.time()
_as_imported: list[tuple[Namespace, Namespace]] = []


def _namespaces() -> Iterator[Namespace]:
    """The modules whose code goes into programs, with their classes and their tables."""
    for name, module in list(sys.modules.items()):
        if not name.startswith(_TRACED_PARTS):
            continue
        yield vars(module)
        for member_name, member in vars(module).items():
            if isinstance(member, type) and member.__module__ == name:
                yield vars(member)
            elif type(member) is dict and not member_name.startswith("__"):
                yield member


def _contents(namespace: Namespace) -> Namespace:
    """All but what Python itself adds in time, such as a record of warnings."""
    return {name: one for name, one in list(namespace.items()) if not str(name).startswith("__")}


def note_as_imported() -> None:
    """Remember what the package holds, now that all of it is loaded."""
    _as_imported[:] = [(namespace, _contents(namespace)) for namespace in _namespaces()]


def _is_patched() -> bool:
    for namespace, before in _as_imported:
        now = _contents(namespace)
        if now.keys() != before.keys() or any(now[name] is not before[name] for name in now):
            return True
    return False


@functools.cache
def _hash_of_files() -> str | None:
    hashed = hashlib.sha256()
    files = sorted(_PACKAGE.rglob("*.py"))
    for file in files:
        hashed.update(file.relative_to(_PACKAGE).as_posix().encode() + b"\0" + file.read_bytes())
    # A time in the future comes from another machine's clock, and not from an edit.
    if not files or any(_imported_at <= file.stat().st_mtime <= time.time() for file in files):
        return None
    return hashed.hexdigest()


def digest() -> str:
    """A hash of the source, provided that the source is what runs."""
    if _is_patched():
        raise Unusable("this process has changed a part of jaxde")
    try:
        hashed = _hash_of_files()
    except OSError:
        hashed = None
    if hashed is None:
        raise Unusable("jaxde's source cannot be read, or has changed since it was imported")
    return hashed
