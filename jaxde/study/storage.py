"""jaxde's files: an `.npz` of plain arrays and one JSON header. See docs/formats.md."""

import contextlib
import json
import os
import re
import uuid
import zlib
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np

from jaxde._checks import check_flag
from jaxde._version import __version__

FORMAT_VERSION = 2
TEMPORARY_SUFFIX = ".jaxde-tmp"

# For a record with these names, what version 2 added, at the values that version 1 stood for. Names
# tell a subclass of DE or LSRTDE too.
_ADDED_IN_VERSION_2: dict[tuple[str, ...], dict[str, Any]] = {
    ("class", "p_m", "lam", "selection"): {"updating": "deferred"},
    ("class", "final_size", "rank_pressure"): {"turns": 1},
    ("dimension", "function", "data"): {"options": None},  # a problem's fingerprint
}

PathLike = str | os.PathLike[str]


class NewerFormatError(ValueError):
    """A file is sound, but from a later release."""


def refuse_existing(path: Path, overwrite: bool) -> None:
    """Keep existing output unless asked."""
    if not check_flag("overwrite", overwrite) and path.exists():
        raise FileExistsError(
            f"{path} exists: choose another name, or pass overwrite=True (--overwrite)."
        )


def file_names(labels: Iterable[Any]) -> list[str]:
    """For each label a name that any file system takes, and that differs from the others'."""
    names: dict[str, str] = {}
    for label in map(str, labels):
        name = re.sub(r"[^\w=+-]+", "-", label).strip("-")[:80] or "unnamed"
        if name.lower() in names:
            name += f"-{zlib.crc32(label.encode()):08x}"
        names[name.lower()] = name
    return list(names.values())


@contextlib.contextmanager
def atomic(path: PathLike, overwrite: bool) -> Iterator[IO[bytes]]:
    """A file that appears at `path` whole or not at all."""
    path = Path(path)
    refuse_existing(path, overwrite)
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(uuid.uuid4().hex + TEMPORARY_SUFFIX)
    try:
        with temporary.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
    except OSError as error:
        raise OSError(error.errno, f"could not write {path}: {error.strerror or error}") from error
    finally:
        temporary.unlink(missing_ok=True)


def write(
    path: PathLike, kind: str, header: Mapping[str, Any], arrays: Mapping[str, Any], overwrite: bool
) -> None:
    """Save a header and arrays."""
    stamped = {"format": f"jaxde {kind}", "version": FORMAT_VERSION, "written_by": __version__}
    text = np.frombuffer(json.dumps(stamped | dict(header)).encode(), np.uint8)
    if objects := [name for name, array in arrays.items() if np.asarray(array).dtype == object]:
        raise ValueError(f"{objects[0]} holds Python objects, which a file cannot.")
    with atomic(path, overwrite) as file:
        np.savez(file, header=text, **arrays)


def _from_version_1(node: Any) -> Any:
    """A header with the settings that version 2 added, at the values that they stood for."""
    if isinstance(node, list):
        return [_from_version_1(item) for item in node]
    if not isinstance(node, dict):
        return node
    migrated = {name: _from_version_1(value) for name, value in node.items()}
    for names, added in _ADDED_IN_VERSION_2.items():
        if node.keys() >= set(names):
            migrated = added | migrated
    return migrated


def read(
    path: PathLike, kind: str, only: tuple[str, ...] | None = None
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Load a header and all or `only` some arrays, with checksums verified and no code run."""
    with Path(path).open("rb") as file:
        if file.read(2) != b"PK":
            raise ValueError(f"{path} is not a jaxde {kind}: it is empty, or no .npz file.")
        file.seek(0)
        try:
            with np.load(file, allow_pickle=False) as archive:
                # NumPy 2.0 and 2.1 stored an option of version 1 as if it were an array.
                names = [name for name in only or archive if name not in ("header", "allow_pickle")]
                arrays = {name: archive[name] for name in ("header", *names) if "header" in archive}
            header = dict(json.loads(arrays.pop("header").tobytes())) if arrays else {}
        except Exception as error:  # zipfile, zlib and NumPy each have their own kinds
            raise ValueError(f"{path} is cut off or damaged ({error}).") from None
    found, version = header.get("format"), header.get("version")
    if found != f"jaxde {kind}" or not isinstance(version, int):
        raise ValueError(f"{path} is not a jaxde {kind}" + (f", but a {found}." if found else "."))
    if version > FORMAT_VERSION:
        raise NewerFormatError(
            f"{path} has format version {version}, from a newer jaxde "
            f"({header.get('written_by')}); this one reads up to {FORMAT_VERSION}: upgrade jaxde."
        )
    return _from_version_1(header) if version == 1 else header, arrays


@contextlib.contextmanager
def expecting_contents(path: PathLike) -> Iterator[None]:
    """Report a file that lacks one of its parts as damaged."""
    try:
        yield
    except (KeyError, IndexError, TypeError) as error:
        raise ValueError(f"{path} is damaged: a part is missing or malformed ({error}).") from None
