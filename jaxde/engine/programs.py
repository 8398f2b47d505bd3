"""Compiled programs: built once, shared by threads, and tuned for the CPU."""

import functools
import threading
from collections.abc import Callable
from typing import Any

import jax

from jaxde._precision import current_float

# Together these make a generation about three times faster: the objective fuses into one
# vectorised pass, instead of being handed to a library or cut into a tree of partial sums.
_CPU_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    "xla_disable_hlo_passes": "tree_reduction_rewriter",
}
# When each core has its own runs, splitting a loop between cores only adds waiting.
_ONE_CORE_OPTIONS = {
    **_CPU_OPTIONS,
    "xla_disable_hlo_passes": "tree_reduction_rewriter,cpu-parallel-task-assigner",
}

_cache_lock = threading.Lock()


def _compile(lowered: Any, options: dict[str, Any]) -> Any:
    try:
        return lowered.compile(options)
    except jax.errors.JaxRuntimeError:
        if not options:
            raise
        return lowered.compile()  # another release of XLA may not know these options


class Program:
    """One function for one set of shapes, compiled by whichever thread first needs it."""

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        self._function, self._options = function, options
        self._lock = threading.Lock()
        self._compiled: Any = None

    def prepare(self, *arguments: Any, wait: bool = True) -> Any:
        """Compile; without `wait`, only if no other thread is doing so."""
        if self._compiled is None and self._lock.acquire(blocking=wait):
            try:
                if self._compiled is None:
                    self._compiled = _compile(
                        jax.jit(self._function).lower(*arguments), self._options
                    )
            finally:
                self._lock.release()
        return self._compiled


@functools.lru_cache(maxsize=256)
def _cached(
    build: Callable[..., Any], recipe: Any, signature: Any, cpu: bool, alone: bool
) -> Program:
    options = (_CPU_OPTIONS if alone else _ONE_CORE_OPTIONS) if cpu else {}
    return Program(build(*recipe), options)


def program(
    build: Callable[..., Callable[..., Any]],
    recipe: tuple[Any, ...],
    arguments: tuple[Any, ...],
    devices: tuple[Any, ...],
    alone: bool,
) -> Program:
    """The program `build(*recipe)` for such arguments. `alone` lets it use every core."""
    leaves, structure = jax.tree.flatten(arguments)
    signature = (structure, tuple(map(jax.typeof, leaves)), devices, current_float())
    with _cache_lock:
        return _cached(build, recipe, signature, devices[0].platform == "cpu", alone)
