"""Keep compiled programs in a private folder of bounded size, and load them without tracing.

A file's name is a hash of the program's key and of its environment. In a key, jaxde's own code
goes by its name and the hash of jaxde's source, and the user's by the hash of its lowered text.
"""

import contextlib
import dataclasses
import functools
import hashlib
import importlib.metadata
import io
import logging
import os
import pickle
import platform
import re
import stat
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.stages import Compiled
from jax.tree_util import PyTreeDef

from jaxde import _jax_internals
from jaxde._types import Device, PyTree
from jaxde.compilation import own_code
from jaxde.machine.hardware import cores

SWITCH = "JAXDE_CACHE"
MOST_BYTES = 500 * 10**6

_ON = ("", "1", "on", "true", "yes")
_OFF = ("0", "off", "false", "no")
_SUFFIX = ".program"
_UNFINISHED = ".partial"
_ABANDONED_SECONDS = 3600  # after which an unfinished file is taken for a dead process's

_LIBRARIES = ("jax", "jaxlib", "numpy", "scipy", "optax", "chex")
_LIBRARY_PACKAGES = ("builtins", "collections", "jax", "jaxlib")  # their classes pickle by name
_VARIABLES = ("XLA_FLAGS", "LIBTPU_INIT_ARGS")
# What /proc/cpuinfo calls a processor's model and its features, on x86, Arm, POWER and RISC-V.
_PROCESSOR_FIELDS = [
    *("vendor_id", "cpu family", "model", "model name", "flags"),
    *("CPU implementer", "CPU part", "Features", "cpu", "isa"),
]
_CUSTOM_CALL = re.compile(r"custom_call @([\w.]+)")
_ANNOTATIONS = re.compile(r"Sharding|SPMD.*|xla\.sdy\..*")  # notes for the compiler, and no calls

_log = logging.getLogger("jaxde")

# XLA reads its variables once, as it starts. A change between the import and then is not missed,
# because the name covers them as they are at both times.
_variables_at_import = [os.environ.get(name) for name in _VARIABLES]


class Unusable(Exception):
    """Says why the folder is not used, or why a program cannot be kept in it."""


# The folder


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


# The name of a program


def check_source() -> None:
    """Raise `Unusable` unless jaxde's source files are what runs in this process."""
    for name, _ in own_code.patches():
        raise Unusable(f"this process has changed {name}")
    if not own_code.source().is_loaded:
        raise Unusable("jaxde's source cannot be read, or has changed since it was imported")


@functools.cache
def _processor() -> list[str]:
    """Describe the processor, since a cluster's unlike machines may share a home folder."""
    try:
        lines = Path("/proc/cpuinfo").read_text().splitlines()
    except OSError:
        return [platform.machine(), platform.processor(), platform.node()]
    fields = {line for line in lines if line.partition(":")[0].strip() in _PROCESSOR_FIELDS}
    if not fields:
        return [platform.node()]
    return [platform.machine(), *sorted(fields)]


@functools.cache
def _software() -> list[str]:
    versions = []
    for name in _LIBRARIES:
        loaded = getattr(sys.modules.get(name), "__version__", None)
        try:
            versions.append(loaded or importlib.metadata.version(name))
        except importlib.metadata.PackageNotFoundError:
            raise Unusable(f"the version of {name} is not known") from None
    return [sys.version, sys.platform, *platform.libc_ver(), *versions]


def _environment(devices: tuple[Device, ...]) -> str:
    """Describe all that a program depends on, apart from its function and its arguments."""
    flags = sorted((name, repr(value)) for name, value in _jax_internals.flags().items())
    variables = [_variables_at_import, [os.environ.get(name) for name in _VARIABLES]]
    options = [argument for argument in sys.argv if argument.startswith("--xla")]
    kinds = [
        (device.platform, device.id, device.device_kind, _jax_internals.platform_version(device))
        for device in devices
    ]
    machine: list[object] = [_processor(), kinds, jax.local_device_count(devices[0].platform)]
    if devices[0].platform == "cpu":  # an accelerator's program serves a job with any cores
        machine.append(cores())
    return repr((own_code.source().digest, _software(), flags, variables, options, machine))


def _is_plain(value: Any) -> bool:
    """Return True for a value that its repr describes in full."""
    if value is None or type(value) in (bool, int, float, str, bytes):
        return True
    if isinstance(value, np.dtype | np.generic):
        return True
    is_jax_type = type(value).__module__.startswith("jax.") and hasattr(value, "type")
    return is_jax_type and jax.dtypes.issubdtype(value, jax.dtypes.prng_key)


def _encode(value: Any, classes: list[type]) -> Iterator[str]:
    """Yield text that is equal only for keys of the same program, in any process.

    Each class in the key is added to `classes`.
    """
    if _is_plain(value):
        yield repr(value)
    elif isinstance(value, type):
        if value not in classes:
            classes.append(value)
        yield own_code.own_name(value) or f"{value!r}{getattr(value, '_fields', '')}"
    elif isinstance(value, tuple | list):
        yield f"({len(value)}"
        for item in value:
            yield from _encode(item, classes)
    elif isinstance(value, PyTreeDef):
        yield from _encode((value.node_data(), value.children()), classes)
    elif type(value) is functools.partial:
        yield from _encode(("partial", value.func, value.args, [*value.keywords.items()]), classes)
    elif dataclasses.is_dataclass(value) and own_code.own_name(type(value)):
        if not getattr(value, "is_lasting", True):
            raise Unusable("the function or the algorithm has an operation from outside JAX")
        compared = [getattr(value, one.name) for one in dataclasses.fields(value) if one.compare]
        yield from _encode((type(value), compared), classes)
    elif type(value) is object:  # it stands for code that has no hash
        raise Unusable("the function or the algorithm has a callback, or other hidden code")
    else:
        name = own_code.own_name(value)
        if name is None:
            raise Unusable(f"another process could not recognise {value!r}")
        yield name


# Saving and loading


class _StructureWriter(pickle.Pickler):
    """Writes a class of the key as its index there, since the next process has its own copy."""

    def __init__(self, file: io.BytesIO, classes: list[type]) -> None:
        super().__init__(file)
        self._classes = classes

    def persistent_id(self, obj: object) -> int | None:
        if not isinstance(obj, type) or own_code.own_name(obj):
            return None
        if obj not in self._classes and obj.__module__.partition(".")[0] in _LIBRARY_PACKAGES:
            return None
        return self._classes.index(obj)


class _StructureReader(pickle.Unpickler):
    """Reads what `_StructureWriter` wrote."""

    def __init__(self, content: bytes, classes: list[type]) -> None:
        super().__init__(io.BytesIO(content))
        self._classes = classes

    def persistent_load(self, pid: int) -> type:
        return self._classes[pid]


@functools.cache
def _load_lapack() -> None:
    """Make JAX load LAPACK, as lowering would. Without it, a loaded program would crash."""
    jax.jit(jax.numpy.linalg.cholesky).trace(np.eye(2)).lower(lowering_platforms=("cpu",))


class SavedProgram(NamedTuple):
    """Holds a program as it was read. Loading it takes no Python, so any thread can do that."""

    executable: bytes
    arguments: PyTreeDef
    shapes: PyTree  # of its results
    devices: tuple[Device, ...]

    def load(self) -> Compiled | None:
        """Return the compiled program, or None if XLA refuses it."""
        results = jax.tree.structure(self.shapes)
        try:
            return _jax_internals.load_executable(
                self.executable, self.arguments, results, self.devices
            )
        except Exception as error:  # each layer below refuses in its own way
            _log.info("a saved program is compiled again, since it does not load: %s", error)
            return None


class DiskEntry:
    """Reads and writes one program in the disk cache."""

    def __init__(self, key: object, devices: tuple[Device, ...]) -> None:
        """Name the entry, or raise `Unusable` if the program cannot be kept."""
        folder()
        check_source()
        self._classes: list[type] = []
        pieces = [_environment(devices), *_encode(key, self._classes)]
        self._name = hashlib.sha256("\0".join(pieces).encode()).hexdigest()
        self._devices = devices

    def read(self, arguments: tuple[PyTree, ...]) -> SavedProgram | None:
        """Return the saved program, if there is one."""
        content = read(self._name)
        if content is None:
            return None
        try:
            executable, structure, kinds, calls_lapack = pickle.loads(content)
            results = _StructureReader(structure, self._classes).load()
        except Exception as error:
            _log.info("a saved program is compiled again, since it cannot be read: %s", error)
            return None
        if calls_lapack:
            _load_lapack()
        shapes = results.unflatten(jax.ShapeDtypeStruct(*kind) for kind in kinds)
        return SavedProgram(executable, jax.tree.structure((arguments, {})), shapes, self._devices)

    def _content(self, compiled: Compiled, module: str) -> bytes:
        check_source()  # jaxde may have been patched since the entry was named
        # XLA cannot write out a program that it has itself read from JAX's cache.
        if _jax_internals.flag("jax_compilation_cache_dir"):
            raise Unusable("JAX's own cache is on")
        called = {name for name in _CUSTOM_CALL.findall(module) if not _ANNOTATIONS.fullmatch(name)}
        if not all(name.startswith(("lapack_", "cu_threefry")) for name in called):
            raise Unusable(f"it calls {sorted(called)}, which a new process may not have loaded")

        executable, results = _jax_internals.serialize_executable(compiled)
        structure = io.BytesIO()
        _StructureWriter(structure, self._classes).dump(results)
        calls_lapack = any(name.startswith("lapack_") for name in called)
        kinds = [(one.shape, one.dtype) for one in jax.tree.leaves(compiled.out_info)]
        return pickle.dumps((executable, structure.getvalue(), kinds, calls_lapack))

    def save(self, compiled: Compiled, module: str) -> None:
        """Save a program, given the text that it was compiled from."""
        try:
            content = self._content(compiled, module)
        except Exception as error:
            _log.info("a program is not kept on disk: %s", error)
            return
        write(self._name, content)


def disk_entry(key: object, devices: tuple[Device, ...]) -> DiskEntry | None:
    """Return a program's entry in the disk cache, or None if it cannot have one."""
    try:
        return DiskEntry(key, devices)
    except Unusable as reason:
        _log.info("a program is not kept on disk: %s", reason)
        return None
