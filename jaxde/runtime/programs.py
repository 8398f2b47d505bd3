"""Compiled programs: built once, shared by threads, and tuned for the CPU."""

import functools
import re
import threading
from collections.abc import Callable
from typing import Any

import jax

from jaxde._precision import current_float
from jaxde.runtime.hardware import cores

# XLA's 512-bit float64 arctan is wrong (jaxlib 0.10.2). So a program gets wide vectors only if it
# keeps to exact operations, and to those functions that the tests check at that width.
WIDE_FUNCTIONS = """
    cosine erf_inv exponential exponential_minus_one log log_plus_one power sine sqrt tan tanh
""".split()
_EXACT_OPERATIONS = """
    abs add and bitcast_convert broadcast_in_dim case ceil clamp compare concatenate constant
    convert divide dot_general dynamic_slice dynamic_update_slice floor fma gather iota is_finite
    maximum minimum multiply negate not optimization_barrier or pad reduce reduce_precision
    reduce_window remainder reshape return reverse round_nearest_even scatter select shift_left
    shift_right_arithmetic shift_right_logical sign slice sort square subtract transpose while xor
""".split()

_LONG_FLOAT32_SUM = re.compile(r"stablehlo\.reduce.*tensor<(\d+x)*\d{5,}(x\d+)*xf32>")

_cache_lock = threading.Lock()


def cpu_options(module: str, alone: bool) -> dict[str, Any]:
    """XLA's options for a lowered program. Together they make a generation three times faster.

    The objective fuses into one vectorised pass, instead of being handed to a library or cut into
    a tree of partial sums. Unless the program is `alone`, each core has its own runs, and
    splitting a loop between cores would only add waiting.

    XLA's older code generator compiles a third sooner, and its code is up to a tenth slower. All
    programs use it, because the two round differently, which can send a seed down another path.
    """
    passes = ["cse_barrier_expander"]  # it would undo `stored` before kernels are formed
    passes += ["cpu-parallel-task-assigner"] * (not alone)
    if not _LONG_FLOAT32_SUM.search(module):  # without the tree, it would lose three digits
        passes.append("tree_reduction_rewriter")
    options: dict[str, Any] = {
        "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
        "xla_disable_hlo_passes": ",".join(passes),
        "xla_cpu_use_fusion_emitters": False,
        "xla_cpu_parallel_codegen_split_count": min(2 * cores(), 32),  # each part has a set-up cost
    }
    operations = set(re.findall(r"\b(?:stablehlo|chlo)\.(\w+)\b(?! =)", module))
    if operations <= {*WIDE_FUNCTIONS, *_EXACT_OPERATIONS}:
        options["xla_cpu_prefer_vector_width"] = 512
    return options


def _compile(lowered: Any, cpu: bool, alone: bool) -> Any:
    options = cpu_options(lowered.as_text(), alone) if cpu else {}
    while options:
        try:
            return lowered.compile(options)
        except jax.errors.JaxRuntimeError as error:
            # Another release of XLA may not know an option. It names the first such.
            known = {name: value for name, value in options.items() if name not in str(error)}
            options = known if len(known) < len(options) else {}
    return lowered.compile()


class Program:
    """One function for one set of shapes, compiled by whichever thread first needs it."""

    def __init__(self, function: Callable[..., Any], cpu: bool, alone: bool, donated: Any) -> None:
        self._function, self._cpu, self._alone = (
            jax.jit(function, donate_argnums=donated),
            cpu,
            alone,
        )
        self.bytes = 0  # XLA's count of its buffers on one device, once it is compiled
        self._lock = threading.RLock()
        self._lowered: Any = None
        self._compiled: Any = None

    @property
    def ready(self) -> bool:
        """Whether it has been compiled."""
        return self._compiled is not None

    def shapes(self, *arguments: Any) -> Any:
        """The shapes of the results. JAX keeps the trace, so lowering does not repeat it."""
        return self._function.eval_shape(*arguments)

    def lower(self, *arguments: Any) -> bool:
        """Do the part of compiling that needs Python. Returns False if another thread has begun."""
        if not self._lock.acquire(blocking=False):
            return False
        try:
            if first := not self.ready and self._lowered is None:
                self._lowered = self._function.lower(*arguments)
            return first
        finally:
            self._lock.release()

    def prepare(self, *arguments: Any) -> Any:
        """The compiled program. After `lower`, it needs no arguments."""
        if not self.ready:
            with self._lock:
                if not self.ready:
                    self.lower(*arguments)
                    compiled = _compile(self._lowered, self._cpu, self._alone)
                    if used := compiled.memory_analysis():
                        self.bytes = used.argument_size_in_bytes + used.temp_size_in_bytes
                        self.bytes += used.output_size_in_bytes - used.alias_size_in_bytes
                    self._compiled, self._lowered = compiled, None
        return self._compiled


@functools.lru_cache(maxsize=256)  # enough for a whole suite in stages; one takes 1 to 10 MB
def _cached(
    build: Callable[..., Any], recipe: Any, signature: Any, cpu: bool, alone: bool, donated: Any
) -> Program:
    return Program(build(*recipe), cpu, alone, donated)


def program(
    build: Callable[..., Callable[..., Any]],
    recipe: tuple[Any, ...],
    arguments: tuple[Any, ...],
    devices: tuple[Any, ...],
    alone: bool,
    donated: tuple[int, ...] = (),
) -> Program:
    """The program `build(*recipe)` for such arguments. `alone` lets it use every core."""
    leaves, structure = jax.tree.flatten(arguments)
    signature = (
        structure,
        tuple((one.shape, one.dtype) for one in map(jax.typeof, leaves)),
        devices,
        current_float(),
    )
    with _cache_lock:
        return _cached(build, recipe, signature, devices[0].platform == "cpu", alone, donated)
