"""Wrap every use of what JAX does not promise to keep. Look here first when JAX changes.

Other modules may walk a jaxpr's equations and variables, as JAX's manual describes them. The names
in `jax.core`, `jax.extend`, `jax.experimental` and `jax._src`, the flags and the parameters of
primitives are used only here. What only saves time is looked up when it is needed, and its absence
is no error.
"""

import contextlib
import copyreg
import functools
import importlib
import sys
import threading
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeAlias

import jax
import jax.extend.core
import numpy as np
from jax.stages import Compiled
from jax.tree_util import PyTreeDef

from jaxde._types import Device, Equation, Jaxpr, Numbers

# Tracing: no search can do without these.

Tracer: TypeAlias = jax.core.Tracer
Var: TypeAlias = jax.extend.core.Var
Literal: TypeAlias = jax.extend.core.Literal
# Since jax 0.12 a jaxpr holds its own constants, and this name is only an alias.
ClosedJaxpr: Any = getattr(jax.extend.core, "ClosedJaxpr", jax.extend.core.Jaxpr)

# Beneath these, a function is traced whether or not we trace, or only ever gets numbers.
JIT_AND_CALLBACK_MODULES = ("jax._src.pjit", "jax._src.callback", "jax._src.debugging")


def _optional(module: str, name: str) -> Any:
    """Return a member of one of JAX's modules, or None if this release lacks it."""
    try:
        return getattr(importlib.import_module(module), name, None)
    except ImportError:
        return None


def eval_jaxpr(jaxpr: Jaxpr, constants: Sequence[Numbers], *inputs: Numbers) -> list[Any]:
    """Run a jaxpr, under whatever transformation is in force."""
    return jax.core.eval_jaxpr(jaxpr, constants, *inputs)


def outside_transformations() -> contextlib.AbstractContextManager[None]:
    """Return a context in which JAX computes at once, even under the caller's `jit`."""
    return jax.core.eval_context()


def under_transformation() -> bool:
    """Return True if the caller is inside its own `jit`, `vmap`, `scan` or the like."""
    here = jax.extend.core.get_opaque_trace_state()
    with outside_transformations():
        return bool(here != jax.extend.core.get_opaque_trace_state())


def varying_axes(array_type: Any) -> frozenset[str]:
    """Return the axes of a `shard_map` along which a value of this type differs between devices."""
    return frozenset(array_type.manual_axis_type.varying)


# Jaxprs and the parameters of their equations


def is_jaxpr(value: object) -> bool:
    """Return True for a jaxpr, with or without its constants."""
    return isinstance(value, jax.extend.core.Jaxpr | ClosedJaxpr)


def parameters(equation: Equation) -> dict[str, Any]:
    """Return an equation's parameters, for code that treats them all alike."""
    return equation.params


def with_parameters(equation: Equation, changed: dict[str, Any]) -> Equation:
    """Return the equation with some of its parameters replaced."""
    return equation.replace(params=equation.params | changed)


def inner_jaxprs(equation: Equation) -> Iterator[Jaxpr]:
    """Yield the bodies and branches of an equation, without their constants."""
    for parameter in equation.params.values():
        for value in parameter if isinstance(parameter, tuple) else (parameter,):
            if is_jaxpr(value):
                yield getattr(value, "jaxpr", value)


def equations(jaxpr: Jaxpr) -> Iterator[Equation]:
    """Yield every equation of a jaxpr, at any depth."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in inner_jaxprs(equation):
            yield from equations(inner)


def part_of_jaxpr(
    jaxpr: Jaxpr, inputs: Sequence[Var], outputs: Sequence[Any], kept: Sequence[Equation]
) -> Jaxpr:
    """Build a jaxpr without constants from some of another's equations."""
    has_effects = any(equation.effects for equation in kept)
    effects = jaxpr.effects if has_effects else frozenset()
    info = jaxpr.debug_info
    if hasattr(info, "with_unknown_names"):  # the names are those of the old inputs
        info = info.with_unknown_names()
    return jax.extend.core.Jaxpr([], inputs, outputs, kept, effects, info)


def scan_length(equation: Equation) -> int:
    """Return the number of steps of a `scan`, and 1 for any other equation."""
    if equation.primitive.name != "scan":
        return 1
    return equation.params.get("length", 1)


def has_default_precision(equation: Equation) -> bool:
    """Return True for a matrix product or a convolution whose precision nobody has chosen."""
    return equation.params.get("precision", "none to choose") is None


def with_highest_precision(equation: Equation) -> Equation:
    """Return a matrix product or a convolution that keeps all digits of its factors."""
    return with_parameters(equation, {"precision": (jax.lax.Precision.HIGHEST,) * 2})


def jitted_name(equation: Equation) -> str | None:
    """Return the name of the function that a `jit` equation calls."""
    return equation.params.get("name")


def random_bit_width(equation: Equation) -> int | None:
    """Return how many bits each number has that the equation draws, if it draws any."""
    return equation.params.get("bit_width")


def callback_function(equation: Equation) -> Callable[..., Any] | None:
    """Return the Python function that a `pure_callback` or an `io_callback` calls."""
    return getattr(equation.params.get("callback"), "callback_func", None)


@functools.cache
def is_jax_primitive(primitive: object) -> bool:
    """Return True if JAX itself defines the primitive, and not another library."""
    modules = [module for name, module in list(sys.modules.items()) if name.startswith("jax._src.")]
    members = (member for module in modules if module for member in list(vars(module).values()))
    return any(member is primitive for member in members)


def prng_name(parameter: Any) -> str | None:
    """Return the name of a random generator's implementation, or None for any other parameter."""
    return parameter.name if type(parameter).__name__ == "PRNGImpl" else None


def numpy_operation_parameters(parameter: Any) -> dict[str, Any] | None:
    """Return the settings of an operation that `jax.numpy` defines as an object, or else None."""
    if type(parameter).__module__.startswith("jax._src.numpy"):
        return getattr(parameter, "params", None)
    return None


# Flags, backends and processes


def flags() -> dict[str, object]:
    """Return all of JAX's flags, with the values that they have in this thread."""
    return dict(jax.config.values)


def flag(name: str, default: Any = None) -> Any:
    """Return a flag, such as "jax_enable_x64", or the default if this release lacks it."""
    return jax.config.values.get(name, default)


@contextlib.contextmanager
def flags_in_this_thread(values: dict[str, object]) -> Iterator[None]:
    """Set flags for this thread alone. One that JAX keeps only for the process is left as it is."""
    managers = _optional("jax._src.config", "config_states") or {}
    now = flags()
    with contextlib.ExitStack() as stack:
        for name, value in values.items():
            if now.get(name, value) != value:
                manager = managers.get(name, getattr(jax, name.removeprefix("jax_"), None))
                if manager is not None:
                    stack.enter_context(manager(value))
        yield


def backend_has_started() -> bool:
    """Return True if JAX has started a backend. Every public way to ask would start one."""
    return bool(getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", False))


def platform_version(device: Device) -> str:
    """Return the version of the runtime behind a device, such as CUDA's."""
    return device.client.platform_version


def gather_from_processes(array: np.ndarray) -> np.ndarray:
    """Stack the array of each process of `jax.distributed`, in every process."""
    from jax.experimental import multihost_utils  # only a job on several hosts needs it

    return multihost_utils.process_allgather(array)


def forget_converted_copy(array: np.ndarray) -> None:
    """Make jaxlib drop its converted copy of an array, by telling it that the array has died."""
    for reference in weakref.getweakrefs(array):
        callback: Any = getattr(reference, "__callback__", None)
        if type(callback).__module__ == "nanobind":
            callback(reference)


# What only saves time


def one_traceback() -> contextlib.AbstractContextManager[object]:
    """Return a context whose operations share one traceback, which XLA copies and saves sooner."""
    user_context = _optional("jax.extend.source_info_util", "user_context")
    current = _optional("jax.extend.source_info_util", "current")
    if user_context is None or current is None:
        return contextlib.nullcontext()
    return user_context(current().traceback)


class _ReportingList(list[object]):
    """Tells a listener its length after each item that is appended."""

    listener: Callable[[int], None]

    def append(self, item: object) -> None:
        super().append(item)
        self.listener(len(self))


def count_equations(tracer: Any, listener: Callable[[int], None]) -> None:
    """Have the trace of an input of `make_jaxpr` report its length after each new equation."""
    frame: Any = getattr(getattr(tracer, "_trace", None), "frame", None)
    if type(getattr(frame, "tracing_eqns", None)) is list:
        frame.tracing_eqns = _ReportingList(frame.tracing_eqns)
        frame.tracing_eqns.listener = listener


_copyreg_lock = threading.Lock()


@contextlib.contextmanager
def _default_layout_pickled_by_name() -> Iterator[None]:
    """Have a loaded executable use JAX's own default layout, and not a copy of it.

    jax 0.12 compares layouts by identity, and a loop refuses a state whose layout is a copy.
    JAX's pickler can be reached only through `copyreg`, so the entry lasts for this context alone.
    """
    layout = getattr(jax.typeof(np.float32(0)), "layout", None)
    kind = type(layout)
    home = sys.modules[kind.__module__]
    is_named = layout is not None and getattr(home, repr(layout), None) is layout
    with _copyreg_lock, contextlib.ExitStack() as stack:
        if is_named and kind not in copyreg.dispatch_table:
            copyreg.pickle(kind, repr)
            stack.callback(copyreg.dispatch_table.pop, kind)
        yield


def _serializer(name: str) -> Callable[..., Any]:
    function = _optional("jax.experimental.serialize_executable", name)
    if function is None:
        raise NotImplementedError(f"jax {jax.__version__} cannot save or load an executable")
    return function


def serialize_executable(compiled: Compiled) -> tuple[bytes, PyTreeDef]:
    """Return an executable as bytes, with the structure of its results.

    Raises:
        NotImplementedError: If this release of JAX cannot do it.
    """
    serialize = _serializer("serialize")
    with _default_layout_pickled_by_name():
        content, _, results = serialize(compiled)
    return content, results


def load_executable(
    content: bytes, arguments: PyTreeDef, results: PyTreeDef, devices: Sequence[Device]
) -> Compiled:
    """Load what `serialize_executable` gave. `arguments` is the structure of `(args, kwargs)`.

    Raises:
        NotImplementedError: If this release of JAX cannot do it.
    """
    load = _serializer("deserialize_and_load")
    return load(content, arguments, results, backend=devices[0].client, execution_devices=devices)
