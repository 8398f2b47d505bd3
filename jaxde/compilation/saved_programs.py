"""A compiled program as bytes, and back, with no tracing or lowering."""

import copyreg
import functools
import io
import logging
import pickle
import re
import sys
from typing import NamedTuple

import jax
import numpy as np
from jax.experimental import serialize_executable
from jax.stages import Compiled
from jax.tree_util import PyTreeDef

from jaxde._types import Device, PyTree
from jaxde.compilation import disk_cache
from jaxde.compilation.disk_cache import Unusable
from jaxde.compilation.program_keys import Speller

_CUSTOM_CALL = re.compile(r"custom_call @([\w.]+)")
_MARKS = re.compile(r"Sharding|SPMD.*|xla\.sdy\..*")  # notes for the compiler, and no calls
_PLAIN_MODULES = ("builtins", "collections", "jax", "jaxde", "jaxlib")

_log = logging.getLogger("jaxde")


class _StructureWriter(pickle.Pickler):
    """A user's class is written as its place in the key, where the next process has its own."""

    def __init__(self, file: io.BytesIO, classes: list[type]) -> None:
        super().__init__(file)
        self._classes = classes

    def persistent_id(self, obj: object) -> int | None:
        if not isinstance(obj, type) or obj.__module__.partition(".")[0] in _PLAIN_MODULES:
            return None
        return self._classes.index(obj)


class _StructureReader(pickle.Unpickler):
    def __init__(self, content: bytes, classes: list[type]) -> None:
        super().__init__(io.BytesIO(content))
        self._classes = classes

    def persistent_load(self, pid: int) -> type:
        return self._classes[pid]


@functools.cache
def _load_lapack() -> None:
    """JAX does this as it lowers a call of LAPACK. Without it, a loaded program would crash."""
    jax.jit(jax.numpy.linalg.cholesky).trace(np.eye(2)).lower(lowering_platforms=("cpu",))


@functools.cache
def _pickle_the_default_layout_by_name() -> None:
    """Have a loaded program use JAX's own default layout, and not a copy of it.

    jax 0.12 compares layouts by identity, and a loop refuses a state whose layout is a copy.
    The registration holds for the whole process.
    """
    layout = getattr(jax.typeof(np.float32(0)), "layout", None)
    home = sys.modules[type(layout).__module__]
    if layout is not None and getattr(home, repr(layout), None) is layout:
        copyreg.pickle(type(layout), repr)


class Saved(NamedTuple):
    """A program as it was read. Loading it takes no Python, so another thread can do that."""

    executable: bytes
    arguments: PyTreeDef
    shapes: PyTree  # of its results
    devices: tuple[Device, ...]

    def load(self) -> Compiled | None:
        """The program, unless XLA refuses it."""
        try:
            return serialize_executable.deserialize_and_load(
                self.executable,
                self.arguments,
                jax.tree.structure(self.shapes),
                backend=self.devices[0].client,
                execution_devices=self.devices,
            )
        except Exception as error:  # each layer below refuses in its own way
            _log.info("a saved program is compiled again, since it does not load: %s", error)
            return None


class Slot:
    """The place of one program on disk."""

    def __init__(self, key: object, devices: tuple[Device, ...]) -> None:
        """Raises `Unusable` if the program cannot be kept."""
        disk_cache.folder()
        speller = Speller()
        self._name = speller.digest(key, devices)
        self._classes = speller.classes
        self._devices = devices

    def read(self, arguments: tuple[PyTree, ...]) -> Saved | None:
        """The program, if it is there."""
        content = disk_cache.read(self._name)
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
        return Saved(executable, jax.tree.structure((arguments, {})), shapes, self._devices)

    def _content(self, compiled: Compiled, module: str) -> bytes:
        # XLA cannot write out a program that it has itself read from JAX's cache.
        if jax.config.values["jax_compilation_cache_dir"]:
            raise Unusable("JAX's own cache is on")
        called = {name for name in _CUSTOM_CALL.findall(module) if not _MARKS.fullmatch(name)}
        if not all(name.startswith(("lapack_", "cu_threefry")) for name in called):
            raise Unusable(f"it calls {sorted(called)}, which a new process may not have loaded")

        _pickle_the_default_layout_by_name()
        results: PyTreeDef
        executable, _, results = serialize_executable.serialize(compiled)
        structure = io.BytesIO()
        _StructureWriter(structure, self._classes).dump(results)
        calls_lapack = any(name.startswith("lapack_") for name in called)
        kinds = [(one.shape, one.dtype) for one in jax.tree.leaves(compiled.out_info)]
        return pickle.dumps((executable, structure.getvalue(), kinds, calls_lapack))

    def save(self, compiled: Compiled, module: str) -> None:
        """Keep a program, given the text that it was compiled from."""
        try:
            content = self._content(compiled, module)
        except Exception as error:
            _log.info("a program is not kept on disk: %s", error)
            return
        disk_cache.write(self._name, content)


def slot_for(key: object, devices: tuple[Device, ...]) -> Slot | None:
    """A program's place on disk, if it can have one."""
    try:
        return Slot(key, devices)
    except Unusable as reason:
        _log.info("a program is not kept on disk: %s", reason)
        return None
