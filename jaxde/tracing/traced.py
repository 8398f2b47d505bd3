"""Trace a function to a jaxpr that owns its constants, hash it, and see that it can be batched."""

import dataclasses
import functools
import math
from collections.abc import Callable, Hashable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde import _jax_internals as internals
from jaxde._jax_internals import Literal, Var, equations
from jaxde._loops import varying
from jaxde._precision import is_traced
from jaxde._types import Equation, Jaxpr, Numbers, PyTree
from jaxde.tracing import hashing, products, vectorising
from jaxde.tracing.rewriting import rewritten

_MAX_NUMBERS = 64  # a Python loop can write thousands, each of which a call would have to pass
_TAKE_INTEGERS_AS_FLOATS = ("_where", "clip")
_UNKNOWN_COST = 100_000  # of a loop or a callback, in numbers computed
_TERMS_FOR_A_NUMBER = 8  # of a matrix product, that take as long as one other number


def _may_vary(equation: Equation, position: int) -> bool:
    """Return True if an input is a number that may vary at no cost. An index or a count may not."""
    atom = equation.invars[position]
    name = equation.primitive.name
    if not isinstance(atom, Literal) or np.ndim(atom.val):
        return False
    if (name, position) == ("pow", 1) and atom.val in vectorising.CHEAP_POWERS:
        return False

    dtype = equation.invars[position].aval.dtype
    converts = name == "convert_element_type"
    converts |= internals.jitted_name(equation) in _TAKE_INTEGERS_AS_FLOATS
    if converts and jnp.issubdtype(dtype, np.integer):
        dtype = equation.outvars[0].aval.dtype
    return bool(jnp.issubdtype(dtype, np.floating))


def _lift(jaxpr: Jaxpr) -> tuple[Jaxpr, list[np.ndarray]]:
    """Return the jaxpr with its numbers as further, last inputs, and the values for those.

    A new number then needs no new compilation. Only the top level is rewritten: a number in a
    loop's body or in a jitted function stays code.
    """
    variables = []
    numbers = []
    lifted = []
    for equation in jaxpr.eqns:
        inputs = list(equation.invars)
        for position, atom in enumerate(equation.invars):
            if _may_vary(equation, position):
                inputs[position] = Var(atom.aval)
                variables.append(inputs[position])
                numbers.append(np.array(atom.val, atom.aval.dtype))
        lifted.append(equation.replace(invars=inputs))
    if not 0 < len(numbers) <= _MAX_NUMBERS:
        return jaxpr, []
    return jaxpr.replace(eqns=lifted, invars=[*jaxpr.invars, *variables]), numbers


class TraceTooLong(Exception):
    """Says that a function unrolls into more operations than were allowed."""


class _AbandonTrace(BaseException):
    """Leaves a trace, past any `except Exception` of the user's."""


def is_callback(equation: Equation) -> bool:
    """Return True if the equation calls back into Python."""
    return "callback" in equation.primitive.name


def is_open_ended(equation: Equation) -> bool:
    """Return True if the equation may hang or raise at a point that it was not meant for."""
    return equation.primitive.name == "while" or is_callback(equation)


def is_all_jax(jaxpr: Jaxpr) -> bool:
    """Return True if every primitive is JAX's. Another library's may change under its name."""
    return all(internals.is_jax_primitive(equation.primitive) for equation in equations(jaxpr))


def _copy_constant(constant: Numbers) -> Numbers:
    if isinstance(constant, jax.Ref):
        raise TypeError("it closes over a jax.new_ref, whose value can change")
    if not isinstance(constant, jax.Array):
        return np.array(constant)
    if not is_traced(constant) and len(constant.devices()) > 1:
        return jax.device_get(constant)
    return constant  # JAX's own arrays cannot change


def _copy_literal(atom: Var | Literal) -> Var | Literal:
    if isinstance(atom, Literal) and np.ndim(atom.val):
        return Literal(_copy_constant(atom.val), atom.aval)
    return atom


def _copy_constants(closed: Jaxpr) -> Jaxpr:
    """Return a jaxpr with copies of its constants in place of JAX's views."""

    def with_copied_literals(equation: Equation) -> Equation:
        return equation.replace(invars=[_copy_literal(atom) for atom in equation.invars])

    return rewritten(closed, with_copied_literals, _copy_constant)


def _numbers_computed(equation: Equation) -> int:
    outputs = sum(math.prod(getattr(output.aval, "shape", ())) for output in equation.outvars)
    return outputs + _UNKNOWN_COST if is_open_ended(equation) else outputs


def _total(jaxpr: Jaxpr, count: Callable[[Equation], int]) -> int:
    """Add up a count over the equations, each as often as it runs."""
    total = 0
    for equation in jaxpr.eqns:
        inside = sum(_total(inner, count) for inner in internals.inner_jaxprs(equation))
        total += count(equation) + inside * internals.scan_length(equation)
    return total


class SavedIdentity(NamedTuple):
    """Identifies a function as it was before its literals were lifted. Saved files hold this."""

    digest: str | None
    data: int  # how many arrays it had


@dataclasses.dataclass
class Findings:
    """Caches the facts about a jaxpr that each cost a further trace; None until that is made."""

    is_differentiable: bool | None = None
    needs_mapping: bool | None = None


@functools.lru_cache(maxsize=256)
def _findings_for(digest: str) -> Findings:
    return Findings()


@dataclasses.dataclass(frozen=True)
class Code:
    """Holds a jaxpr. Its identity is a hash of its content or, failing that, a unique object."""

    identity: Hashable
    jaxpr: Jaxpr = dataclasses.field(compare=False)
    written: SavedIdentity | None = dataclasses.field(default=None, compare=False)

    @functools.cached_property
    def is_lasting(self) -> bool:
        """Return True if the identity holds in other processes too."""
        return is_all_jax(self.jaxpr)

    @property
    def digest(self) -> str | None:
        """Return the hash, if there is one."""
        return self.identity if isinstance(self.identity, str) else None

    @functools.cached_property
    def findings(self) -> Findings:
        """Return the cached facts, which equal jaxprs share if all their primitives are JAX's."""
        if self.digest is None or not self.is_lasting:
            return Findings()
        return _findings_for(self.digest)

    @functools.cached_property
    def equations(self) -> list[Equation]:
        """List the jaxpr's equations, at any depth."""
        return list(equations(self.jaxpr))

    @functools.cached_property
    def work(self) -> int:
        """Count the numbers that the jaxpr computes."""
        return _total(self.jaxpr, _numbers_computed)

    @functools.cached_property
    def cost(self) -> int:
        """Return the work, with the terms of matrix products besides."""
        return self.work + _total(self.jaxpr, products.terms) // _TERMS_FOR_A_NUMBER

    @functools.cached_property
    def random_widths(self) -> list[int]:
        """List the bits in each random draw. Another width is another random stream."""
        widths = map(internals.random_bit_width, self.equations)
        return [width for width in widths if width is not None]

    @functools.cached_property
    def eps(self) -> float:
        """Return the machine epsilon of the jaxpr's coarsest floats."""
        outputs = (output for equation in self.equations for output in equation.outvars)
        dtypes = {getattr(output.aval, "dtype", bool) for output in outputs}
        floats = [dtype for dtype in dtypes if jax.dtypes.issubdtype(dtype, np.inexact)]
        return max((float(jnp.finfo(dtype).eps) for dtype in floats), default=0.0)

    @functools.cached_property
    def with_fast_loops(self) -> Jaxpr:
        """Return the jaxpr with the vectorised loops that pay for a whole population."""
        return vectorising.vectorise(self.jaxpr)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Traced:
    """Runs a traced function with one result. Its arrays are data, and not part of its code."""

    code: Code = dataclasses.field(metadata={"static": True})
    data: tuple[Numbers, ...]  # the jaxpr's constants, and then its last inputs

    @property
    def work(self) -> int:
        """Count the numbers that the function computes."""
        return self.code.work

    @property
    def cost(self) -> int:
        """Return the work, with the terms of matrix products besides."""
        return self.code.cost

    @property
    def length(self) -> int:
        """Count the function's operations."""
        return len(self.code.equations)

    @property
    def written(self) -> SavedIdentity:
        """Return the identity by which saved files know the function."""
        return self.code.written or SavedIdentity(self.code.digest, len(self.data))

    def __call__(self, *inputs: Numbers, fast_loops: bool = False) -> Array:
        jaxpr = self.code.with_fast_loops if fast_loops else self.code.jaxpr
        constants = self.data[: len(jaxpr.constvars)]
        last_inputs = self.data[len(jaxpr.constvars) :]
        (result,) = internals.eval_jaxpr(jaxpr, constants, *varying(inputs), *last_inputs)
        return result

    def gradient(self, x: PyTree, *others: PyTree) -> Jaxpr | None:
        """Return the jaxpr of the gradient in x, or None where JAX cannot take it."""

        def total(x: Array, traced: Traced, *others: Array) -> Array:
            return traced(x, *others).sum()

        try:
            return jax.make_jaxpr(jax.grad(total))(x, self, *others)
        except (ValueError, TypeError, NotImplementedError):
            return None


def _make_jaxpr(function: Callable[..., Array], inputs: list[PyTree], limit: int | None) -> Jaxpr:
    """Trace a function, and give up as soon as it has more equations than the limit."""

    def check_length(length: int) -> None:
        if limit is not None and length > limit:
            raise _AbandonTrace

    # A new function each time, or JAX would answer with an old trace.
    def counted(x: Array, *others: Array) -> Array:
        internals.count_equations(x, check_length)
        return function(x, *others)

    try:
        closed = jax.make_jaxpr(counted)(*inputs)
        check_length(len(closed.eqns))  # in case JAX has not reported, or a bare `except` has hit
    except _AbandonTrace:
        raise TraceTooLong(f"it unrolls into more than {limit:,} operations") from None
    return closed


def trace(
    function: Callable[..., Array],
    inputs: tuple[PyTree, ...],
    data: list[Numbers],
    max_operations: int | None = None,
) -> Traced:
    """Trace `function(*inputs, *data)`, whose first input is an array.

    Its matrix products get full precision, unless the user has chosen one.

    Raises:
        TraceTooLong: If it has more than `max_operations`. A jitted call or a `scan` counts as one.
    """
    closed = _copy_constants(_make_jaxpr(function, [*inputs, *data], max_operations))
    # In newer releases a jaxpr keeps its constants, which would then be taken for its code.
    jaxpr = internals.ClosedJaxpr(closed.jaxpr, [None] * len(closed.consts)).jaxpr
    unhashed = Traced(Code(object(), jaxpr), (*closed.consts, *data))
    digest = hashing.jaxpr_hash(jaxpr, lambda: unhashed.gradient(*inputs))
    # After the hash, by which saved files know the function as it was written.
    return Traced(Code(digest or object(), products.at_full_precision(jaxpr)), unhashed.data)


def lift_and_hash(traced: Traced, inputs: int) -> Traced:
    """Make a user's Python numbers into data, and know the function by its lowered text."""
    jaxpr, numbers = _lift(traced.code.jaxpr)
    digest = hashing.lowered_hash(jaxpr, varying=inputs, differentiated=True)
    if digest is None:  # it shares no executable anyway
        return Traced(Code(object(), traced.code.jaxpr, traced.written), traced.data)
    return Traced(Code(digest, jaxpr, traced.written), (*traced.data, *numbers))


def same_trace(one: Traced, other: Traced) -> bool:
    """Return True unless two traces are seen to differ, in their code or their constants."""
    if one.code.digest is not None and one.code != other.code:
        return False
    for mine, theirs in zip(one.data, other.data, strict=False):
        if isinstance(mine, np.ndarray) and not np.array_equal(mine, theirs, equal_nan=True):
            return False
    return True


# Whether a traced function means the same when `vmap` applies it to many points


def _is_guard(equation: Equation) -> bool:
    """Return True for a `cond` that may be keeping a loop or a callback from bad points."""
    if equation.primitive.name != "cond":
        return False
    inside = (one for branch in internals.inner_jaxprs(equation) for one in equations(branch))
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
    return getattr(internals.callback_function(callback), "__module__", "") == "equinox._errors"


def has_wide_callback(traced: Traced) -> bool:
    """Return True if a callback returns 64-bit numbers, which needs float64 in every thread."""
    wide = (np.float64, np.int64, np.uint64, np.complex128)
    for equation in traced.code.equations:
        if is_callback(equation) and not _only_raises(equation):
            dtypes = [getattr(output.aval, "dtype", None) for output in equation.outvars]
            if any(dtype is not None and dtype in wide for dtype in dtypes):
                return True
    return False
