"""Compiled programs: built once on a machine, shared by threads, and dropped when too many."""

import collections
import threading
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import NamedTuple

import jax
from jax.extend import source_info_util
from jax.stages import Compiled, Lowered

from jaxde._precision import current_float
from jaxde._types import Device, PyTree
from jaxde.compilation.cpu_options import cpu_options
from jaxde.compilation.saved_programs import Saved, Slot, slot_for
from jaxde.machine.jax_config import lowering_settings

_MOST_PROGRAMS = 256  # enough for a whole suite in stages; one takes 1 to 10 MB
_FEWEST_PROGRAMS = 16  # kept even if the mappings are someone else's
# Linux allows a process 65,530 memory mappings by default. With jax 0.12 a program takes hundreds.
_MOST_MAPPINGS = 26_000


_unknown_options: set[str] = set()  # to this release of XLA


def _compile(lowered: Lowered, cpu: bool, alone: bool, module: str | None = None) -> Compiled:
    wanted = cpu_options(module or lowered.as_text(), alone) if cpu else {}
    while options := {name: one for name, one in wanted.items() if name not in _unknown_options}:
        try:
            return lowered.compile(options)  # type: ignore[arg-type]
        except jax.errors.JaxRuntimeError as error:
            named = {name for name in options if name in str(error)}  # it names the first such
            if not named:
                break
            _unknown_options.update(named)
    return lowered.compile()


def _bytes_needed(compiled: Compiled) -> int:
    used = compiled.memory_analysis()
    if not used:
        return 0
    new_outputs = used.output_size_in_bytes - used.alias_size_in_bytes
    return used.argument_size_in_bytes + used.temp_size_in_bytes + new_outputs


class _Lowering(NamedTuple):
    lowered: Lowered
    module: str  # its text, which is printed under Python's lock


class Program:
    """One function for one set of shapes, compiled by whichever thread first needs it.

    Attributes:
        bytes: XLA's count of its buffers on one device, once it is compiled.
    """

    def __init__(
        self,
        function: Callable[..., PyTree],
        cpu: bool,
        alone: bool,
        donated: tuple[int, ...],
        slot: Slot | None,
    ) -> None:
        # JAX keeps a function's programs as long as the function lives. This one dies with ours.
        def own(*arguments: PyTree) -> PyTree:
            # Each operation would record its own traceback, which XLA then copies and saves.
            with source_info_util.user_context(source_info_util.current().traceback):
                return function(*arguments)

        self.bytes = 0
        self._function = jax.jit(own, donate_argnums=donated)
        self._cpu = cpu
        self._alone = alone
        self._lock = threading.RLock()
        self._slot = slot
        self._has_looked = False
        self._saved: Saved | None = None
        self._shapes: PyTree = None
        self._lowered: _Lowering | None = None
        self._is_begun = False
        self._compiled: Compiled | None = None

    @property
    def ready(self) -> bool:
        """Whether it has been compiled."""
        return self._compiled is not None

    def _look_on_disk(self, arguments: tuple[PyTree, ...]) -> None:
        if self._slot is not None and not self._has_looked:
            self._has_looked = True
            self._saved = self._slot.read(arguments)
            if self._saved is not None:
                self._shapes = self._saved.shapes

    def shapes(self, *arguments: PyTree) -> PyTree:
        """The shapes of the results. JAX keeps any trace, so lowering does not repeat it."""
        if self._shapes is None:
            with self._lock:
                self._look_on_disk(arguments)
                if self._shapes is None:
                    self._shapes = self._function.eval_shape(*arguments)
        return self._shapes

    def _lowering(self, arguments: tuple[PyTree, ...]) -> _Lowering:
        lowered = self._function.lower(*arguments)
        return _Lowering(lowered, lowered.as_text())

    def lower(self, *arguments: PyTree) -> bool:
        """Do the part of compiling that needs Python. Returns False if that has been begun."""
        if not self._lock.acquire(blocking=False):
            return False
        try:
            if self._is_begun:
                return False
            self._look_on_disk(arguments)
            if self._saved is None:
                self._lowered = self._lowering(arguments)
            self._is_begun = True
            return True
        finally:
            self._lock.release()

    def _made(self, arguments: tuple[PyTree, ...]) -> Compiled:
        self.lower(*arguments)
        saved, self._saved = self._saved, None
        compiled = None if saved is None else saved.load()
        if compiled is not None:
            return compiled

        lowered, module = self._lowered or self._lowering(arguments)
        compiled = _compile(lowered, self._cpu, self._alone, module)
        self._lowered = None
        if self._slot is not None:  # now, since XLA cannot write out a sort that has run
            self._slot.save(compiled, module)
        return compiled

    def prepare(self, *arguments: PyTree) -> Compiled:
        """The compiled program. After `lower`, it needs no arguments, unless something fails."""
        if self._compiled is not None:
            return self._compiled
        with self._lock:
            if self._compiled is None:
                compiled = self._made(arguments)
                self.bytes = _bytes_needed(compiled)
                self._compiled = compiled
            return self._compiled


def _mappings() -> int:
    """How many memory mappings this process has, or 0 where the system does not say."""
    try:
        return Path("/proc/self/maps").read_bytes().count(b"\n")
    except OSError:
        return 0


class _Cache:
    """Programs by their keys, the one that was used longest ago first."""

    def __init__(self) -> None:
        self._programs: collections.OrderedDict[Hashable, Program] = collections.OrderedDict()
        self._lock = threading.RLock()

    def get(self, key: Hashable, make: Callable[[], Program]) -> Program:
        with self._lock:
            if key not in self._programs:
                self._make_room()
                self._programs[key] = make()
            self._programs.move_to_end(key)
            return self._programs[key]

    def _make_room(self) -> None:
        keep = _MOST_PROGRAMS - 1
        if len(self._programs) > _FEWEST_PROGRAMS and _mappings() > _MOST_MAPPINGS:
            keep = max(len(self._programs) * 3 // 4, _FEWEST_PROGRAMS)
        while len(self._programs) > keep:
            self._programs.popitem(last=False)


_cache = _Cache()


def program(
    name: Hashable,
    function: Callable[..., PyTree],
    arguments: tuple[PyTree, ...],
    devices: tuple[Device, ...],
    alone: bool = True,
    donated: tuple[int, ...] = (),
) -> Program:
    """The program of a function for such arguments. `alone` lets it use every core.

    `name` must be equal only for functions that compute the same.
    """
    leaves, structure = jax.tree.flatten(arguments)
    kinds = tuple((kind.shape, kind.dtype) for kind in map(jax.typeof, leaves))
    key = (name, structure, kinds, current_float(), lowering_settings(), alone, donated)

    def make() -> Program:
        on_cpu = devices[0].platform == "cpu"
        return Program(function, on_cpu, alone, donated, slot_for(key, devices))

    return _cache.get((key, devices), make)


def call(device: Device, function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """`function(*arguments)`, for arguments that are on the device, or go there by default."""
    return program(function, function, arguments, (device,)).prepare(*arguments)(*arguments)


def call_on(device: Device, function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """`function(*arguments)`, compiled for one device."""
    return call(device, function, *jax.device_put(arguments, device))
