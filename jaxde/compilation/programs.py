"""Compile each program once with XLA's best options, and share it between threads."""

import collections
import contextlib
import math
import re
import threading
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import NamedTuple

import jax
from jax.stages import Compiled, Lowered

from jaxde import _jax_internals
from jaxde._precision import current_float
from jaxde._types import Device, PyTree
from jaxde.compilation import own_code
from jaxde.compilation.disk_cache import DiskEntry, SavedProgram, disk_entry
from jaxde.machine.hardware import cores, default_device
from jaxde.machine.jax_config import lowering_settings

_MOST_PROGRAMS = 256  # enough for a whole suite in stages; one takes 1 to 10 MB
_FEWEST_PROGRAMS = 16  # kept even if the mappings are someone else's
# Linux allows a process 65,530 memory mappings by default. With jax 0.12 a program takes hundreds.
_MOST_MAPPINGS = 26_000

# XLA's 512-bit float64 arctan is wrong (jaxlib 0.10.2). So a program gets wide vectors only if it
# keeps to exact operations, and to those functions that the tests check at that width.
WIDE_FUNCTIONS = """
    cosine erf_inv exponential exponential_minus_one log log_plus_one power sine sqrt tan tanh
""".split()
_EXACT_OPERATIONS = """
    abs add and bitcast_convert broadcast_in_dim case ceil clamp compare concatenate constant
    convert divide dot_general dynamic_slice dynamic_update_slice floor fma gather iota is_finite
    maximum minimum multiply negate not optimization_barrier or pad popcnt reduce reduce_precision
    reduce_window remainder reshape return reverse round_nearest_even scatter select shift_left
    shift_right_arithmetic shift_right_logical sign slice sort square subtract transpose while xor
""".split()

# Those of stablehlo and chlo. A pattern that starts with plain letters is found much sooner.
_OPERATION = re.compile(r"hlo\.(?<!mhlo\.)(\w+)\b(?! =)")
_FLOAT32_REDUCTION = re.compile(
    r"stablehlo\.reduce.*dimensions = \[(?P<axes>[\d, ]+)\] : "
    r"\(tensor<(?P<shape>[\dx]+)x(?:f32|complex<f32>)>"
)
_LONG_SUM = 10_000  # terms; added one by one in float32, so many would lose three digits

_DROPPED_OPTIONS = ("xla_cpu_use_fusion_emitters",) if jax.__version_info__ >= (0, 12, 1) else ()
# Those that this release of XLA has refused. It begins empty, or filling it would count as a patch.
_unknown_options: set[str] = set()


def _has_long_float32_sum(module: str) -> bool:
    for reduction in _FLOAT32_REDUCTION.finditer(module):
        shape = [int(size) for size in reduction["shape"].split("x")]
        terms = math.prod(shape[int(axis)] for axis in reduction["axes"].split(","))
        if terms >= _LONG_SUM:
            return True
    return False


def cpu_options(module: str, alone: bool) -> dict[str, str | int | bool]:
    """Return XLA's options for a lowered program. They make a generation three times faster.

    The objective fuses into one vectorised pass, instead of being handed to a library or cut into
    a tree of partial sums. Unless the program is `alone`, each core has its own runs, and
    splitting a loop between cores would only add waiting.

    XLA's older code generator compiles a third sooner, and its code is up to a tenth slower. All
    programs use it, because the two round differently, which can send a seed down another path.
    """
    disabled_passes = ["cse_barrier_expander"]  # it would undo `stored` before kernels are formed
    if not alone:
        disabled_passes.append("cpu-parallel-task-assigner")
    options: dict[str, str | int | bool] = {
        "xla_cpu_use_fusion_emitters": False,
        "xla_cpu_parallel_codegen_split_count": min(cores(), 32),  # each part has a set-up cost
    }
    if not _has_long_float32_sum(module):  # that needs the library's or the tree's partial sums
        options["xla_cpu_experimental_ynn_fusion_type"] = "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"
        disabled_passes.append("tree_reduction_rewriter")
    options["xla_disable_hlo_passes"] = ",".join(disabled_passes)
    if set(_OPERATION.findall(module)) <= {*WIDE_FUNCTIONS, *_EXACT_OPERATIONS}:
        options["xla_cpu_prefer_vector_width"] = 512
    return options


def _compile(lowered: Lowered, cpu: bool, alone: bool, module: str | None = None) -> Compiled:
    """Compile with our options for a CPU, less those that this release of XLA lacks."""
    wanted = cpu_options(module or lowered.as_text(), alone) if cpu else {}
    wanted = {name: value for name, value in wanted.items() if name not in _DROPPED_OPTIONS}
    while wanted.keys() - _unknown_options:
        options = {name: value for name, value in wanted.items() if name not in _unknown_options}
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
    """Compiles one function for one set of shapes, in whichever thread first needs it.

    Attributes:
        bytes: XLA's count of its buffers on one device, once it is compiled.
    """

    def __init__(
        self,
        function: Callable[..., PyTree],
        device: Device,
        alone: bool,
        donated: tuple[int, ...],
        entry: DiskEntry | None,
    ) -> None:
        # JAX keeps a function's programs as long as the function lives. This one dies with ours.
        def own(*arguments: PyTree) -> PyTree:
            with _jax_internals.one_traceback():
                return function(*arguments)

        self.bytes = 0
        self._function = jax.jit(own, donate_argnums=donated)
        self._device = device
        self._alone = alone
        self._lock = threading.RLock()
        self._entry = entry
        self._has_looked = False
        self._saved: SavedProgram | None = None
        self._shapes: PyTree = None
        self._lowered: _Lowering | None = None
        self._is_begun = False
        self._compiled: Compiled | None = None

    def _on_its_device(self) -> contextlib.AbstractContextManager[object]:
        """Return a context that places the program even if none of its arguments does."""
        if self._device == default_device():  # a change would cost JAX the traces that it keeps
            return contextlib.nullcontext()
        return jax.default_device(self._device)

    def _look_on_disk(self, arguments: tuple[PyTree, ...]) -> None:
        if self._entry is not None and not self._has_looked:
            self._has_looked = True
            self._saved = self._entry.read(arguments)
            if self._saved is not None:
                self._shapes = self._saved.shapes

    def shapes(self, *arguments: PyTree) -> PyTree:
        """Return the shapes of the results. JAX keeps the trace, so lowering does not repeat it."""
        if self._shapes is None:
            with self._lock:
                self._look_on_disk(arguments)
                if self._shapes is None:
                    with self._on_its_device():
                        self._shapes = self._function.eval_shape(*arguments)
        return self._shapes

    def _lowering(self, arguments: tuple[PyTree, ...]) -> _Lowering:
        with self._on_its_device():
            lowered = self._function.lower(*arguments)
        return _Lowering(lowered, lowered.as_text())

    def lower(self, *arguments: PyTree) -> bool:
        """Do the part of compiling that needs Python. Return False if that has been begun."""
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

    def _load_or_compile(self, arguments: tuple[PyTree, ...]) -> Compiled:
        self.lower(*arguments)
        saved, self._saved = self._saved, None
        compiled = None if saved is None else saved.load()
        if compiled is not None:
            return compiled

        lowered, module = self._lowered or self._lowering(arguments)
        compiled = _compile(lowered, self._device.platform == "cpu", self._alone, module)
        self._lowered = None
        if self._entry is not None:  # now, since XLA cannot write out a sort that has run
            self._entry.save(compiled, module)
        return compiled

    def prepare(self, *arguments: PyTree) -> Compiled:
        """Return the compiled program. After `lower`, only a failure makes it need arguments."""
        if self._compiled is not None:
            return self._compiled
        with self._lock:
            if self._compiled is None:
                compiled = self._load_or_compile(arguments)
                self.bytes = _bytes_needed(compiled)
                self._compiled = compiled
            return self._compiled


def _mappings() -> int:
    """Count this process's memory mappings, or return 0 where the system does not say."""
    try:
        return Path("/proc/self/maps").read_bytes().count(b"\n")
    except OSError:
        return 0


class _Cache:
    """Holds programs by their keys, the least recently used first."""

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
    """Return the program of a function for such arguments. `alone` lets it use every core.

    `name` must be equal only for functions that compute the same. The program is kept on disk if
    the name consists of plain values and of jaxde's module-level functions, or partials of them.
    """
    leaves, structure = jax.tree.flatten(arguments)
    kinds = tuple((kind.shape, kind.dtype) for kind in map(jax.typeof, leaves))
    alone = alone or devices[0].platform != "cpu"  # only a CPU's program depends on that
    key = (name, structure, kinds, current_float(), lowering_settings(), alone, donated)

    def make() -> Program:
        return Program(function, devices[0], alone, donated, disk_entry(key, devices))

    return _cache.get((key, devices, own_code.patches()), make)


def call(device: Device, function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """Run `function(*arguments)` compiled on a device, for arguments that lie on no other."""
    return program(function, function, arguments, (device,)).prepare(*arguments)(*arguments)


def call_on(device: Device, function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """Move the arguments to a device, and run `function(*arguments)` compiled there."""
    return call(device, function, *jax.device_put(arguments, device))
