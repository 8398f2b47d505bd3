"""The name of a program on disk: a hash of everything that it depends on."""

import dataclasses
import functools
import hashlib
import importlib.metadata
import os
import platform
import sys
import types
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from jaxde._types import Device
from jaxde.compilation import own_code
from jaxde.compilation.disk_cache import Unusable
from jaxde.machine.hardware import cores

_LIBRARIES = ("jax", "jaxlib", "numpy", "scipy", "optax", "chex")
_VARIABLES = ("XLA_FLAGS", "LIBTPU_INIT_ARGS")
# What /proc/cpuinfo calls a processor's model and its features, on x86, Arm, POWER and RISC-V.
_OF_A_PROCESSOR = [
    *("vendor_id", "cpu family", "model", "model name", "flags"),
    *("CPU implementer", "CPU part", "Features", "cpu", "isa"),
]


@functools.cache
def _processor() -> list[str]:
    """A cluster's machines may share a home folder, and differ in their instructions."""
    try:
        lines = Path("/proc/cpuinfo").read_text().splitlines()
    except OSError:
        return [platform.machine(), platform.processor(), platform.node()]
    own = {line for line in lines if line.partition(":")[0].strip() in _OF_A_PROCESSOR}
    return [platform.machine(), *sorted(own)] if own else [platform.node()]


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


# XLA reads its variables once, as it starts. A change between the import and then is not missed,
# because the key has them as they are at both times.
_at_import = [os.environ.get(name) for name in _VARIABLES]


def surroundings(devices: tuple[Device, ...]) -> str:
    """All that a program depends on, apart from its function and its arguments."""
    settings = sorted((name, repr(value)) for name, value in jax.config.values.items())
    kinds = [
        (one.platform, one.id, one.device_kind, one.client.platform_version) for one in devices
    ]
    variables = [os.environ.get(name) for name in _VARIABLES]
    machine = (_processor(), cores(), kinds, jax.local_device_count(devices[0].platform))
    return repr((own_code.digest(), _software(), settings, _at_import, variables, machine))


class Speller:
    """Spells a key so that equal spellings mean the same program in any process.

    Attributes:
        classes: Those that it has met, by whose places a saved structure names them.
    """

    def __init__(self) -> None:
        self.classes: list[type] = []

    def _class(self, kind: type) -> Iterator[str]:
        if kind not in self.classes:
            self.classes.append(kind)
        yield f"{kind.__module__}.{kind.__qualname__}{getattr(kind, '_fields', '')}"

    def _structure(self, structure: PyTreeDef) -> Iterator[str]:
        yield from self.spell(structure.node_data())
        yield from self.spell(structure.children())

    def _function(self, function: types.FunctionType) -> Iterator[str]:
        """Only jaxde's own are known by their names, and only if they have captured nothing."""
        if not function.__module__.startswith("jaxde.") or function.__closure__:
            raise Unusable(f"{function.__qualname__} is not known by its name")
        yield f"{function.__module__}.{function.__qualname__}:{function.__code__.co_firstlineno}"

    def _dataclass(self, value: object) -> Iterator[str]:
        if not getattr(value, "is_lasting", True):
            raise Unusable("the function or the algorithm has an operation from outside JAX")
        yield from self._class(type(value))
        fields = dataclasses.fields(value)  # type: ignore[arg-type]
        yield from self.spell([getattr(value, field.name) for field in fields if field.compare])

    def spell(self, value: object) -> Iterator[str]:
        """The pieces of a value's spelling."""
        is_plain = value is None or type(value) in (bool, int, float, str, bytes)
        is_dtype = isinstance(value, np.dtype) or hasattr(value, "_impl")  # a key's has that
        if is_plain or is_dtype or isinstance(value, np.generic):
            yield repr(value)
        elif isinstance(value, type):
            yield from self._class(value)
        elif isinstance(value, tuple | list):
            yield f"({len(value)}"
            for item in value:
                yield from self.spell(item)
        elif isinstance(value, PyTreeDef):
            yield from self._structure(value)
        elif isinstance(value, types.FunctionType):
            yield from self._function(value)
        elif isinstance(value, functools.partial):
            yield from self.spell(("partial", value.func, value.args, [*value.keywords.items()]))
        elif dataclasses.is_dataclass(value) and type(value).__module__.startswith("jaxde."):
            yield from self._dataclass(value)
        elif type(value) is object:  # it stands for a trace that has no hash
            raise Unusable("the function or the algorithm has a callback, or other hidden code")
        else:
            raise Unusable(f"another process could not recognise its {type(value).__name__}")

    def digest(self, key: object, devices: tuple[Device, ...]) -> str:
        """The hash of a key for these devices."""
        pieces = [surroundings(devices), *self.spell(key)]
        return hashlib.sha256("\0".join(pieces).encode()).hexdigest()
