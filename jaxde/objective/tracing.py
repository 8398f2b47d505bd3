"""A traced function that owns its constants, and knows which other functions it is equal to."""

import dataclasses
import functools
import hashlib
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxprs_in_params

from jaxde._loops import varying
from jaxde._precision import is_traced
from jaxde.objective import sines

_SPELLED_OUT = (type, jax.sharding.Mesh, jax.sharding.AbstractMesh)  # callable, but no functions
_UNKNOWN_COST = 100_000
# Their functions say how to differentiate, and `trace` looks at the derivative itself.
_CUSTOM_DERIVATIVES = ("custom_jvp_call", "custom_vjp_call")


def equations(jaxpr: Any) -> Iterator[Any]:
    """Every equation, at any depth."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from equations(inner)


def _own_copy(constant: Any) -> Any:
    if isinstance(constant, jax.Ref):
        raise TypeError("it closes over a jax.new_ref, whose value can change")
    if isinstance(constant, jax.Array):
        spread = not is_traced(constant) and len(constant.devices()) > 1
        return jax.device_get(constant) if spread else constant
    return np.array(constant)


def _owned(value: Any) -> Any:
    """A jaxpr, or a parameter, with copies of its constants in place of JAX's view of them."""
    if type(value) is tuple:
        return tuple(map(_owned, value))
    if not isinstance(value, Jaxpr | ClosedJaxpr):
        return value
    jaxpr: Any = getattr(value, "jaxpr", value)
    changed = []
    for equation in jaxpr.eqns:
        inputs = [
            Literal(_own_copy(one.val), one.aval)
            if isinstance(one, Literal) and np.ndim(one.val)
            else one
            for one in equation.invars
        ]
        params = {name: _owned(param) for name, param in equation.params.items()}
        changed.append(equation.replace(invars=inputs, params=params))
    jaxpr = jaxpr.replace(eqns=changed)
    if isinstance(value, ClosedJaxpr):
        return ClosedJaxpr(jaxpr, [_own_copy(constant) for constant in value.consts])
    return jaxpr


class _Unprovable(Exception):
    """A program holds something whose equality cannot be told, such as a Python callback."""


def _spell(value: Any) -> Iterator[bytes]:
    """Bytes that are equal only for equal parameters."""
    if isinstance(value, Jaxpr | ClosedJaxpr):
        yield from _spell(tuple(getattr(value, "consts", ())))
        yield from _spell_jaxpr(getattr(value, "jaxpr", value))
    elif type(value).__name__ == "PRNGImpl":  # a tuple of functions, which its name stands for
        yield value.name.encode()
    elif type(value).__module__.startswith("jax._src.numpy") and hasattr(value, "params"):
        yield from _spell((type(value), sorted(value.params.items())))  # one of jax.numpy's own
    elif isinstance(value, tuple | list):
        yield b"(%d" % len(value)
        for item in value:
            yield from _spell(item)
    elif isinstance(value, np.ndarray | jax.Array):
        if is_traced(value):
            raise _Unprovable
        if jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
            value = jax.random.key_data(value)
        yield repr((value.shape, value.dtype)).encode() + np.asarray(value).tobytes()
    elif " at 0x" in (text := repr(value)) or (
        callable(value) and not isinstance(value, _SPELLED_OUT)
    ):
        raise _Unprovable
    else:
        yield text.encode()


def _spell_jaxpr(jaxpr: Any) -> Iterator[bytes]:
    numbers: dict[Any, int] = {}

    def atoms(listed: Any) -> Iterator[bytes]:
        for one in listed:
            if isinstance(one, Literal):
                yield from _spell(np.asarray(one.val))
            else:
                yield b"v%d" % numbers.setdefault(one, len(numbers))
            yield str(one.aval).encode()

    yield from atoms([*jaxpr.constvars, *jaxpr.invars])
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        yield name.encode()
        yield from atoms([*equation.invars, *equation.outvars])
        for key, param in sorted(equation.params.items()):
            skipped = name in _CUSTOM_DERIVATIVES and not isinstance(
                param, Jaxpr | ClosedJaxpr | int
            )
            if not skipped and (name, key) != ("jit", "name"):
                yield from _spell((key, param))
    yield from atoms(jaxpr.outvars)


def _identity(*spelled: Iterator[bytes]) -> str | None:
    digest = hashlib.sha256()
    try:
        for piece in (piece for pieces in spelled for piece in pieces):
            digest.update(piece + b"\0")
    except _Unprovable:
        return None
    return digest.hexdigest()


def _elements(jaxpr: Any) -> int:
    total = 0
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        inner = sum(map(_elements, jaxprs_in_params(equation.params)))
        total += sum(math.prod(getattr(var.aval, "shape", ())) for var in equation.outvars)
        total += inner * (equation.params["length"] if name == "scan" else 1)
        total += _UNKNOWN_COST * (name == "while" or "callback" in name)
    return total


@dataclasses.dataclass(frozen=True)
class Code:
    """A jaxpr. Its identity is a hash of its whole content or, failing that, a unique object."""

    identity: Any
    jaxpr: Any = dataclasses.field(compare=False)

    @functools.cached_property
    def work(self) -> int:
        """How many numbers it computes."""
        return _elements(self.jaxpr)

    @functools.cached_property
    def primitives(self) -> set[str]:
        """The names of its operations."""
        return {equation.primitive.name for equation in equations(self.jaxpr)}

    @functools.cached_property
    def random_widths(self) -> list[int]:
        """The bits in each of its random draws. Another width is another random stream."""
        return [e.params["bit_width"] for e in equations(self.jaxpr) if "bit_width" in e.params]

    @functools.cached_property
    def eps(self) -> float:
        """The rounding of its coarsest floats."""
        types = {getattr(v.aval, "dtype", bool) for e in equations(self.jaxpr) for v in e.outvars}
        floats = (one for one in types if jax.dtypes.issubdtype(one, np.inexact))
        return max((float(jax.numpy.finfo(one).eps) for one in floats), default=0.0)

    @functools.cached_property
    def with_fast_sines(self) -> Any:
        """The same jaxpr, for a whole population."""
        return sines.vectorise(self.jaxpr)


@functools.partial(jax.tree_util.register_dataclass, data_fields=["data"], meta_fields=["code"])
@dataclasses.dataclass(frozen=True)
class Traced:
    """A function with one result. Its arrays are data, so new ones do not compile again."""

    code: Code
    data: tuple[Any, ...]

    @property
    def work(self) -> int:
        """How many numbers it computes."""
        return self.code.work

    def __call__(self, *inputs: Any, fast_sines: bool = False) -> Any:
        jaxpr = self.code.with_fast_sines if fast_sines else self.code.jaxpr
        count = len(jaxpr.constvars)
        inputs = (*varying(inputs), *self.data[count:])
        return jax.core.eval_jaxpr(jaxpr, self.data[:count], *inputs)[0]

    def gradient(self, x: Any, *others: Any) -> Any:
        """The jaxpr of the gradient in x, or None where JAX cannot take it."""
        try:
            return jax.make_jaxpr(jax.grad(lambda x, f, *rest: f(x, *rest).sum()))(x, self, *others)
        except (ValueError, TypeError, NotImplementedError):
            return None


def trace(function: Callable[..., Any], inputs: tuple[Any, ...], data: list[Any]) -> Traced:
    """`function(*inputs, *data)`, traced anew, so that a changed global is seen."""
    closed = _owned(jax.make_jaxpr(function)(*inputs, *data))
    jaxpr = ClosedJaxpr(closed.jaxpr, [None] * len(closed.consts)).jaxpr
    traced = Traced(Code(object(), jaxpr), (*closed.consts, *data))
    spelled = [_spell_jaxpr(jaxpr)]
    if traced.code.primitives.intersection(_CUSTOM_DERIVATIVES):
        spelled.append(_spell(traced.gradient(*inputs)))
    identity = _identity(*spelled)
    return traced if identity is None else Traced(Code(identity, jaxpr), traced.data)


def same_trace(one: Traced, other: Traced) -> bool:
    """Whether nothing shows two traces to differ, in their code or their constants."""
    if isinstance(one.code.identity, str) and one.code != other.code:
        return False
    pairs = zip(one.data, other.data, strict=False)
    return all(np.array_equal(a, b, equal_nan=True) for a, b in pairs if isinstance(a, np.ndarray))
