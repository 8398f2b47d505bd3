"""Check that a traced function means the same when `vmap` applies it to many points."""

import jax
import numpy as np

from jaxde._jax_internals import callback_function, inner_jaxprs
from jaxde._types import Equation, Jaxpr, PyTree
from jaxde.tracing.traced import Traced, equations, is_callback, is_open_ended


def _is_guard(equation: Equation) -> bool:
    """Return True for a `cond` that may be keeping a loop or a callback from bad points."""
    if equation.primitive.name != "cond":
        return False
    inside = (one for branch in inner_jaxprs(equation) for one in equations(branch))
    return any(is_open_ended(one) or one.primitive.name == "debug_print" for one in inside)


def _count_guards(jaxpr: Jaxpr) -> int:
    return sum(map(_is_guard, equations(jaxpr)))


def _is_spoiled_by_vmap(traced: Traced, inputs: tuple[PyTree, ...]) -> bool:
    def for_a_batch(*inputs: jax.Array) -> jax.Array:
        return jax.vmap(traced)(*(one[None] for one in inputs))

    try:
        batched = jax.make_jaxpr(for_a_batch)(*inputs)
    except Exception:  # each operation refuses in its own way
        return True
    return _count_guards(batched.jaxpr) < _count_guards(traced.code.jaxpr)


def needs_mapping(traced: Traced, inputs: tuple[PyTree, ...]) -> bool:
    """Return True if the function must be given one point at a time.

    Some operations have no rule for a batch. And where a `cond` depends on the point, `vmap` takes
    the guard away, and runs both branches at every point.
    """
    findings = traced.code.findings
    if findings.needs_mapping is None:
        findings.needs_mapping = _is_spoiled_by_vmap(traced, inputs)
    return findings.needs_mapping


def has_io_callback(traced: Traced) -> bool:
    """Return True for a declared effect, which a batch would also have at its padding."""
    return any(one.primitive.name == "io_callback" for one in traced.code.equations)


def _only_raises(callback: Equation) -> bool:
    """Return True for a callback by which Equinox reports errors. Its results are never used."""
    return getattr(callback_function(callback), "__module__", "") == "equinox._errors"


def has_wide_callback(traced: Traced) -> bool:
    """Return True if a callback returns 64-bit numbers, which needs float64 in every thread."""
    wide = (np.float64, np.int64, np.uint64, np.complex128)
    for equation in traced.code.equations:
        if is_callback(equation) and not _only_raises(equation):
            dtypes = [getattr(output.aval, "dtype", None) for output in equation.outvars]
            if any(dtype is not None and dtype in wide for dtype in dtypes):
                return True
    return False
