"""Keep bytes under keys in a private folder of bounded size. A missing entry is no error."""

import contextlib
import hashlib
import os
import stat
import tempfile
import time
from pathlib import Path

SWITCH = "JAXDE_CACHE"
MOST_BYTES = 500 * 10**6

_ON = ("", "1", "on", "true", "yes")
_OFF = ("0", "off", "false", "no")
_SUFFIX = ".program"
_UNFINISHED = ".partial"
_ABANDONED_SECONDS = 3600  # after which an unfinished file is taken for a dead process's


class Unusable(Exception):
    """Says why the folder is not used."""


def _location() -> Path:
    home = Path(os.environ.get("XDG_CACHE_HOME", ""))
    try:
        if not home.is_absolute():  # the XDG specification has such a path ignored
            home = Path.home() / ".cache"
        return home / "jaxde" / "programs"
    except RuntimeError:
        raise Unusable("this user has no home folder, and XDG_CACHE_HOME is not set") from None


def _is_private(status: os.stat_result) -> bool:
    """Return True if only this user can write the file. Loading a program runs it."""
    if not hasattr(os, "getuid"):  # on Windows a user's folder is private as it is
        return True
    others_may_write = status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    return status.st_uid == os.getuid() and not others_may_write


def folder() -> Path:
    """Return the cache's folder, which is made if need be, or raise `Unusable`."""
    switch = os.environ.get(SWITCH, "")
    if switch.strip().lower() in _OFF:
        raise Unusable(f"{SWITCH} is {switch}")
    if switch.strip().lower() not in _ON:
        raise ValueError(
            f"{SWITCH} must be on or off, not {switch!r}. To move the cache, set XDG_CACHE_HOME."
        )
    path = _location()
    try:
        if not path.is_dir():
            path.parent.mkdir(0o700, parents=True, exist_ok=True)
            path.mkdir(0o700, exist_ok=True)
        if not _is_private(path.stat()):
            raise Unusable(f"other users can write to {path}")
    except OSError as error:
        raise Unusable(f"{path} cannot be made: {error.strerror}") from None
    return path


def _checksum(key: str, content: bytes) -> bytes:
    """Hash the key with the content, so that a file under another's name counts as damaged."""
    return hashlib.sha256(key.encode() + content).digest()


def read(key: str) -> bytes | None:
    """Return what was written under this key, if it is whole."""
    try:
        path = folder() / (key + _SUFFIX)
        if not path.is_file():
            return None
        with path.open("rb") as file:
            if not _is_private(os.fstat(file.fileno())):
                return None
            checksum = file.read(hashlib.sha256().digest_size)
            content = file.read()
    except (Unusable, OSError):
        return None
    if checksum != _checksum(key, content):
        return None  # it is compiled again, and replaced
    with contextlib.suppress(OSError):
        os.utime(path)  # so that it is among the last to be dropped
    return content


def entries(path: Path) -> list[tuple[Path, os.stat_result]]:
    """List the folder's files, the least recently used first."""
    found = []
    for file in [*path.glob("*" + _SUFFIX), *path.glob("*" + _UNFINISHED)]:
        with contextlib.suppress(OSError):  # another process has dropped it
            found.append((file, file.stat()))
    return sorted(found, key=lambda entry: entry[1].st_mtime)


def _make_room(path: Path, wanted: int) -> None:
    found = entries(path)
    surplus = wanted + sum(status.st_size for _, status in found) - MOST_BYTES
    for file, status in found:
        is_old = time.time() - status.st_mtime > _ABANDONED_SECONDS
        if surplus > 0 or (is_old and file.suffix == _UNFINISHED):
            file.unlink(missing_ok=True)
            surplus -= status.st_size


def write(key: str, content: bytes) -> None:
    """Keep content under a key, if there is room. A reader sees all of it or none."""
    if len(content) > MOST_BYTES // 4:
        return
    with contextlib.suppress(Unusable, OSError):
        path = folder()
        sealed = _checksum(key, content) + content
        _make_room(path, len(sealed))
        descriptor, name = tempfile.mkstemp(_UNFINISHED, dir=path)  # only its owner can read it
        try:
            with os.fdopen(descriptor, "wb") as file:
                file.write(sealed)
            Path(name).replace(path / (key + _SUFFIX))
        finally:
            Path(name).unlink(missing_ok=True)
