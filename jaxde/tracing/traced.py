"""A traced function that owns its constants, and knows which other functions it is equal to."""

import dataclasses
import functools
import itertools
import math
import sys
from collections.abc import Callable, Hashable, Iterator
from typing import NamedTuple

import jax
import jax.extend.core as core
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde._loops import varying
from jaxde._precision import is_traced
from jaxde._types import Equation, Jaxpr, Numbers, PyTree
from jaxde.tracing import hashing, literals, sines

_UNKNOWN_COST = 100_000  # of a loop or a callback, in numbers computed


def equations(jaxpr: Jaxpr) -> Iterator[Equation]:
    """Every equation, at any depth."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in core.jaxprs_in_params(equation.params):
            yield from equations(inner)


def is_callback(equation: Equation) -> bool:
    """Whether it calls back into Python."""
    return "callback" in equation.primitive.name


def is_open_ended(equation: Equation) -> bool:
    """Whether it may not end, or may raise, at a point that it was not meant for."""
    return equation.primitive.name == "while" or is_callback(equation)


@functools.cache
def _is_jaxs_own(primitive: core.Primitive) -> bool:
    public = [jax.lax, jax.lax.linalg, core.primitives]
    inner = (module for name, module in list(sys.modules.items()) if name.startswith("jax._src."))
    modules = itertools.chain(public, inner)
    return any(one is primitive for module in modules for one in list(vars(module).values()))


def is_all_jax(jaxpr: Jaxpr) -> bool:
    """Whether JAX's version says what each operation does. Another's may change under its name."""
    return all(_is_jaxs_own(equation.primitive) for equation in equations(jaxpr))


def _own_copy(constant: Numbers) -> Numbers:
    if isinstance(constant, jax.Ref):
        raise TypeError("it closes over a jax.new_ref, whose value can change")
    if not isinstance(constant, jax.Array):
        return np.array(constant)
    if not is_traced(constant) and len(constant.devices()) > 1:
        return jax.device_get(constant)
    return constant  # JAX's own arrays cannot change


def _owned_input(atom: core.Var | core.Literal) -> core.Var | core.Literal:
    if isinstance(atom, core.Literal) and np.ndim(atom.val):
        return core.Literal(_own_copy(atom.val), atom.aval)
    return atom


def _owned(value: Jaxpr) -> Jaxpr:
    """A jaxpr, or a parameter, with copies of its constants in place of JAX's view of them."""
    if type(value) is tuple:
        return tuple(map(_owned, value))
    if not isinstance(value, core.Jaxpr | core.ClosedJaxpr):
        return value

    jaxpr: Jaxpr = getattr(value, "jaxpr", value)
    changed = []
    for equation in jaxpr.eqns:
        inputs = [_owned_input(atom) for atom in equation.invars]
        parameters = {name: _owned(parameter) for name, parameter in equation.params.items()}
        changed.append(equation.replace(invars=inputs, params=parameters))
    jaxpr = jaxpr.replace(eqns=changed)
    if isinstance(value, core.ClosedJaxpr):
        return core.ClosedJaxpr(jaxpr, [_own_copy(constant) for constant in value.consts])
    return jaxpr


def _numbers_computed(jaxpr: Jaxpr) -> int:
    total = 0
    for equation in jaxpr.eqns:
        total += sum(math.prod(getattr(output.aval, "shape", ())) for output in equation.outvars)
        inside = sum(map(_numbers_computed, core.jaxprs_in_params(equation.params)))
        if equation.primitive.name == "scan":
            inside *= equation.params["length"]
        total += inside
        if is_open_ended(equation):
            total += _UNKNOWN_COST
    return total


class Written(NamedTuple):
    """A function before its numbers became data. Files know it in that form."""

    digest: str | None
    data: int  # how many arrays it had


@dataclasses.dataclass
class Findings:
    """What it takes a further trace to learn about some code; None until that is made."""

    is_differentiable: bool | None = None
    needs_mapping: bool | None = None


@functools.lru_cache(maxsize=256)
def _findings_on(digest: str) -> Findings:
    return Findings()


@dataclasses.dataclass(frozen=True)
class Code:
    """A jaxpr. Its identity is a hash of its whole content or, failing that, a unique object."""

    identity: Hashable
    jaxpr: Jaxpr = dataclasses.field(compare=False)
    written: Written | None = dataclasses.field(default=None, compare=False)

    @functools.cached_property
    def is_lasting(self) -> bool:
        """Whether its identity holds in other processes too."""
        return is_all_jax(self.jaxpr)

    @property
    def digest(self) -> str | None:
        """The hash, if there is one."""
        return self.identity if isinstance(self.identity, str) else None

    @functools.cached_property
    def findings(self) -> Findings:
        """They are shared with all equal code, unless it has operations whose rules may differ."""
        if self.digest is None or not self.is_lasting:
            return Findings()
        return _findings_on(self.digest)

    @functools.cached_property
    def equations(self) -> list[Equation]:
        """Its operations, at any depth."""
        return list(equations(self.jaxpr))

    @functools.cached_property
    def work(self) -> int:
        """How many numbers it computes."""
        return _numbers_computed(self.jaxpr)

    @functools.cached_property
    def random_widths(self) -> list[int]:
        """The bits in each of its random draws. Another width is another random stream."""
        return [one.params["bit_width"] for one in self.equations if "bit_width" in one.params]

    @functools.cached_property
    def eps(self) -> float:
        """The rounding of its coarsest floats."""
        outputs = (output for equation in self.equations for output in equation.outvars)
        dtypes = {getattr(output.aval, "dtype", bool) for output in outputs}
        floats = [dtype for dtype in dtypes if jax.dtypes.issubdtype(dtype, np.inexact)]
        return max((float(jnp.finfo(dtype).eps) for dtype in floats), default=0.0)

    @functools.cached_property
    def with_fast_sines(self) -> Jaxpr:
        """The same jaxpr, for a whole population."""
        return sines.vectorise(self.jaxpr)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Traced:
    """A function with one result. Its arrays are data, so new ones do not compile again."""

    code: Code = dataclasses.field(metadata={"static": True})
    data: tuple[Numbers, ...]  # the jaxpr's constants, and then its last inputs

    @property
    def work(self) -> int:
        """How many numbers it computes."""
        return self.code.work

    @property
    def length(self) -> int:
        """How many operations it has."""
        return len(self.code.equations)

    @property
    def written(self) -> Written:
        """What files know it by."""
        return self.code.written or Written(self.code.digest, len(self.data))

    def __call__(self, *inputs: Numbers, fast_sines: bool = False) -> Array:
        jaxpr = self.code.with_fast_sines if fast_sines else self.code.jaxpr
        constants = self.data[: len(jaxpr.constvars)]
        last_inputs = self.data[len(jaxpr.constvars) :]
        (result,) = jax.core.eval_jaxpr(jaxpr, constants, *varying(inputs), *last_inputs)
        return result

    def gradient(self, x: PyTree, *others: PyTree) -> Jaxpr | None:
        """The jaxpr of the gradient in x, or None where JAX cannot take it."""

        def total(x: Array, traced: Traced, *others: Array) -> Array:
            return traced(x, *others).sum()

        try:
            return jax.make_jaxpr(jax.grad(total))(x, self, *others)
        except (ValueError, TypeError, NotImplementedError):
            return None


def trace(
    function: Callable[..., Array], inputs: tuple[PyTree, ...], data: list[Numbers]
) -> Traced:
    """`function(*inputs, *data)`. It must be a new function, or JAX answers with an old trace."""
    closed = _owned(jax.make_jaxpr(function)(*inputs, *data))
    # In newer releases a jaxpr keeps its constants, which would then be taken for its code.
    jaxpr = core.ClosedJaxpr(closed.jaxpr, [None] * len(closed.consts)).jaxpr
    return _identified(jaxpr, (*closed.consts, *data), inputs)


def _identified(jaxpr: Jaxpr, data: tuple[Numbers, ...], inputs: tuple[PyTree, ...]) -> Traced:
    traced = Traced(Code(object(), jaxpr), data)
    spellings = [hashing.spell_jaxpr(jaxpr)]
    if any(one.primitive.name in hashing.CUSTOM_DERIVATIVES for one in traced.code.equations):
        spellings.append(hashing.spell(traced.gradient(*inputs)))
    digest = hashing.digest(*spellings)
    if digest is None:
        return traced
    return Traced(Code(digest, jaxpr), traced.data)


def for_any_numbers(traced: Traced, inputs: tuple[PyTree, ...]) -> Traced:
    """The same function with its Python numbers as data."""
    if traced.code.digest is None:  # it shares no program anyway
        return traced
    jaxpr, numbers = literals.lift(traced.code.jaxpr)
    if not numbers:
        return traced
    general = _identified(jaxpr, (*traced.data, *numbers), inputs)
    return Traced(dataclasses.replace(general.code, written=traced.written), general.data)


def same_trace(one: Traced, other: Traced) -> bool:
    """Whether nothing shows two traces to differ, in their code or their constants."""
    if one.code.digest is not None and one.code != other.code:
        return False
    for mine, theirs in zip(one.data, other.data, strict=False):
        if isinstance(mine, np.ndarray) and not np.array_equal(mine, theirs, equal_nan=True):
            return False
    return True
