"""Read and write jaxde's files: an `.npz` of plain arrays and one JSON header.

See docs/formats.md. A new stop, option or setting needs no migration: a file that lacks it means
its default.
"""

import contextlib
import json
import math
import os
import re
import time
import uuid
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np

from jaxde._checks import check_flag
from jaxde._types import Json, Numbers, PathLike
from jaxde._version import __version__

FORMAT_VERSION = 4
TEMPORARY_SUFFIX = ".jaxde-tmp"

_RESERVED_ON_WINDOWS = re.compile(r"aux|con|nul|prn|(com|lpt)\d", re.IGNORECASE)
# jaxde does not compress. Another tool may have, but a small file must not fill the memory.
_MOST_COMPRESSION = 20
_FREE_BYTES = 2**24
_RENAME_PAUSES = (0.05, 0.2, 0.5, 1.0, 2.0)  # seconds

# For a record with these names, what version 2 added, at the values that version 1 stood for. Names
# tell a subclass of DE or LSRTDE too.
_ADDED_IN_VERSION_2: dict[tuple[str, ...], Json] = {
    ("class", "p_m", "lam", "selection"): {"updating": "deferred"},
    ("class", "final_size", "rank_pressure"): {"turns": 1},
    ("dimension", "function", "data"): {"options": None},  # a problem's fingerprint
}
# The same for version 3. `Auto` has had a second form since then.
_ADDED_IN_VERSION_3: dict[tuple[str, ...], Json] = {
    ("class", "descend", "de"): {"jac": None, "form": "first", "_fixed": None, "_rounded": None},
}
# What `record=True` stood for, which those versions saved in its place.
_ALL_QUANTITIES_BEFORE_VERSION_3 = """
    best mean variance spread members acceptance attempted_move accepted_move mutated F CR exp_share
    F_first CR_first
""".split()


class NewerFormatError(ValueError):
    """Says that a file is sound, but from a later release."""


def refuse_existing(path: Path, overwrite: bool) -> None:
    """Raise `FileExistsError` if the path exists and may not be overwritten."""
    if not check_flag("overwrite", overwrite) and path.exists():
        raise FileExistsError(
            f"{path} exists: choose another name, or pass overwrite=True (--overwrite)."
        )


def file_names(labels: Iterable[object]) -> list[str]:
    """Return a distinct name for each label, which any file system accepts."""
    names: dict[str, str] = {}
    for label in map(str, labels):
        name = re.sub(r"[^\w=+-]+", "-", label).strip("-")[:80] or "unnamed"
        if name.lower() in names or _RESERVED_ON_WINDOWS.fullmatch(name):
            name += f"-{zlib.crc32(label.encode()):08x}"
        names[name.lower()] = name
    return list(names.values())


def _rename(source: Path, target: Path) -> None:
    """Rename, and try again: on Windows it fails while a virus scanner reads the target."""
    for pause in _RENAME_PAUSES:
        try:
            source.replace(target)
            return
        except PermissionError:
            time.sleep(pause)
    source.replace(target)


@contextlib.contextmanager
def atomic(path: PathLike, overwrite: bool) -> Iterator[IO[bytes]]:
    """Open a file that appears at `path` whole or not at all."""
    path = Path(path)
    refuse_existing(path, overwrite)
    temporary = path.with_name(uuid.uuid4().hex + TEMPORARY_SUFFIX)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with temporary.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        _rename(temporary, path)
    except OSError as error:
        raise OSError(error.errno, f"could not write {path}: {error.strerror or error}") from error
    finally:
        with contextlib.suppress(OSError):  # it is gone, or the first error says more
            temporary.unlink()


def write(
    path: PathLike, kind: str, header: Json, arrays: Mapping[str, Numbers], overwrite: bool
) -> None:
    """Save a header and arrays."""
    for name, array in arrays.items():
        if np.asarray(array).dtype == object:
            raise ValueError(f"{name} holds Python objects, which a file cannot.")
    stamp = {"format": f"jaxde {kind}", "version": FORMAT_VERSION, "written_by": __version__}
    text = np.frombuffer(json.dumps(stamp | header).encode(), np.uint8)
    with atomic(path, overwrite) as file:
        np.savez(file, header=text, **arrays)


def _with_additions(node: Any, additions: dict[tuple[str, ...], Json]) -> Any:
    if isinstance(node, list):
        return [_with_additions(item, additions) for item in node]
    if not isinstance(node, dict):
        return node
    record = {name: _with_additions(value, additions) for name, value in node.items()}
    for names, added in additions.items():
        if node.keys() >= set(names):
            record = added | record
    return record


def _to_version_2(header: Json) -> Json:
    options = header.get("options", {})  # of an optimizer
    if options.get("integrality") is not None:  # any number but 0 stood for True
        options["integrality"] = np.array(options["integrality"]).astype(bool).tolist()
    return _with_additions(header, _ADDED_IN_VERSION_2)


def _to_version_3(header: Json) -> Json:
    if "request" in header:  # a checkpoint's manifest
        request = header["request"]
        recorded = request["run"]["record"]
        quantities = recorded[:-1] if isinstance(recorded, list) else []
        request["records_everything"] = quantities == _ALL_QUANTITIES_BEFORE_VERSION_3
    if "info" in header:  # a study
        for problem in header["info"]["problems"]:
            problem["seeded"] = "(seeded instance" in problem["name"]
    return _with_additions(header, _ADDED_IN_VERSION_3)


class _TooLargeError(ValueError):
    """Says that a file's members are out of all proportion to the file."""


def _read_array(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> np.ndarray:
    """Read a member, unless its shape claims more than the member holds."""
    with archive.open(member) as file:
        is_first_version = np.lib.format.read_magic(file) == (1, 0)
        if is_first_version:
            shape, _, dtype = np.lib.format.read_array_header_1_0(file)
        else:
            shape, _, dtype = np.lib.format.read_array_header_2_0(file)
        # An array without elements must not claim many rows either.
        claimed = math.prod(max(size, 1) for size in shape) * max(dtype.itemsize, 1)
        if claimed > member.file_size + (_FREE_BYTES if 0 in shape else 0):
            raise ValueError(f"{member.filename} cannot hold the shape {shape}")
        file.seek(0)
        return np.lib.format.read_array(file, allow_pickle=False)


def _unpack(file: IO[bytes], only: tuple[str, ...] | None) -> tuple[Json, dict[str, np.ndarray]]:
    size = os.fstat(file.fileno()).st_size
    with zipfile.ZipFile(file) as archive:
        members = {
            member.filename.removesuffix(".npy"): member
            for member in archive.infolist()
            if member.filename.endswith(".npy")
        }
        if "header" not in members:
            return {}, {}
        unpacked = sum(member.file_size for member in members.values())
        if unpacked > _FREE_BYTES + _MOST_COMPRESSION * size:
            raise _TooLargeError(f"its {size:,} bytes would unpack to {unpacked:,}")
        header = dict(json.loads(_read_array(archive, members["header"]).tobytes()))
        # NumPy 2.0 and 2.1 stored an option of version 1 as if it were an array.
        names = [name for name in only or members if name not in ("header", "allow_pickle")]
        return header, {name: _read_array(archive, members[name]) for name in names}


def _check_counts(kind: str, header: Json, arrays: Mapping[str, np.ndarray]) -> None:
    """Refuse a count in the header for which the arrays have no room, before it sizes anything."""
    if kind == "checkpoint state" and header["runs"] != len(arrays["setting"]):
        raise IndexError("runs")
    if kind == "optimizer":
        room = max((max(array.shape, default=1) for array in arrays.values()), default=0)
        algorithm = header["algorithm"]
        for own in (algorithm, algorithm.get("algorithm") or {}):
            for name in ("pop_size", "memory_size"):
                if (own.get(name) or 0) > room:
                    raise IndexError(name)


def read(
    path: PathLike, kind: str, only: tuple[str, ...] | None = None
) -> tuple[Json, dict[str, np.ndarray]]:
    """Load a header and all or `only` some arrays, with checksums verified and no code run."""
    with Path(path).open("rb") as file:
        if file.read(2) != b"PK":
            raise ValueError(f"{path} is not a jaxde {kind}: it is empty, or no .npz file.")
        file.seek(0)
        try:
            header, arrays = _unpack(file, only)
        except _TooLargeError as error:
            raise ValueError(
                f"{path} is too large: {error}. If you compressed it yourself, store its members "
                "without compression."
            ) from None
        except Exception as error:  # zipfile, zlib and NumPy each have their own kinds
            raise ValueError(f"{path} is cut off or damaged ({error}).") from None

    found = header.get("format")
    version = header.get("version")
    if not found:
        raise ValueError(f"{path} is not a jaxde {kind}.")
    if found != f"jaxde {kind}" or not isinstance(version, int):
        raise ValueError(f"{path} is not a jaxde {kind}, but a {found}.")
    if version > FORMAT_VERSION:
        raise NewerFormatError(
            f"{path} has format version {version}, from a newer jaxde "
            f"({header.get('written_by')}); this one reads up to {FORMAT_VERSION}: upgrade jaxde."
        )
    with expecting_contents(path):
        _check_counts(kind, header, arrays)
        if version < 2:
            header = _to_version_2(header)
        if version < 3:
            header = _to_version_3(header)
    # What version 4 adds to a study is recovered by `Study`, whose pickles lack it too.
    return header, arrays  # as the present version would have written it, but for its `version`


@contextlib.contextmanager
def expecting_contents(path: PathLike) -> Iterator[None]:
    """Report a file that lacks one of its parts as damaged."""
    try:
        yield
    except (KeyError, IndexError, TypeError, AttributeError) as error:
        raise ValueError(f"{path} is damaged: a part is missing or malformed ({error}).") from None
