"""Hash traced code, so that it is known by what it computes.

`lowered_hash` identifies the user's code, as JAX's own cache does. `jaxpr_hash` is much quicker,
but sees only the operations' names and parameters. It identifies jaxde's own problems, and is all
that older files hold, so what goes into it must not change.
"""

import functools
import hashlib
import re
from collections.abc import Callable, Hashable, Iterable, Iterator

import jax
import numpy as np

from jaxde import _jax_internals
from jaxde._jax_internals import Literal, Var, equations, is_jaxpr, parameters
from jaxde._precision import is_traced
from jaxde._types import Equation, Jaxpr, Numbers, PyTree

# Their parameters hold functions that say how to differentiate. Hash the derivative instead.
_CUSTOM_DERIVATIVES = ("custom_jvp_call", "custom_vjp_call")

_PLAIN_VALUES = (bool, int, type(None))
_CALLABLE_VALUES = (type, jax.sharding.Mesh, jax.sharding.AbstractMesh)  # their repr says it all
_SYMBOL = re.compile(r'(?<!custom_call )@("[^"]*"|[\w$.]+)')
_CALLBACK = re.compile(r"custom_call @\S*callback")


class _Unhashable(Exception):
    """Says that code holds something whose equality cannot be told, such as a Python callback."""


def _hash(pieces: Iterable[bytes]) -> str | None:
    hashed = hashlib.sha256()
    try:
        for piece in pieces:
            hashed.update(piece + b"\0")
    except _Unhashable:
        return None
    return hashed.hexdigest()


# The hash of a jaxpr


def _encode_array(array: np.ndarray | jax.Array) -> bytes:
    if is_traced(array):
        raise _Unhashable
    if jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    return repr((array.shape, array.dtype)).encode() + np.asarray(array).tobytes()


@functools.lru_cache(maxsize=1024)
def _encode_type(aval: Hashable) -> bytes:
    return str(aval).encode()


def _is_function(value: object) -> bool:
    return callable(value) and not isinstance(value, _CALLABLE_VALUES)


def _encode_by_repr(value: object) -> bytes:
    text = repr(value)
    if _is_function(value) or " at 0x" in text:
        raise _Unhashable
    return text.encode()


def _encode(value: object) -> Iterator[bytes]:
    """Yield the bytes of a parameter, an array, or a jaxpr with its constants."""
    if type(value) in _PLAIN_VALUES:  # most are, and the tests below take longer than the hash
        yield repr(value).encode()
        return
    generator = _jax_internals.prng_name(value)
    settings = _jax_internals.numpy_operation_parameters(value)
    if is_jaxpr(value):
        yield from _encode(tuple(getattr(value, "consts", ())))
        yield from _encode_jaxpr(getattr(value, "jaxpr", value))
    elif generator is not None:
        yield generator.encode()
    elif settings is not None:
        yield from _encode((type(value), sorted(settings.items())))
    elif isinstance(value, tuple | list):
        yield b"(%d" % len(value)
        for item in value:
            yield from _encode(item)
    elif isinstance(value, np.ndarray | jax.Array):
        yield _encode_array(value)
    else:
        yield _encode_by_repr(value)


def _is_hashed(primitive: str, key: str, parameter: object) -> bool:
    if primitive in _CUSTOM_DERIVATIVES:
        return is_jaxpr(parameter) or isinstance(parameter, int)
    return (primitive, key) != ("jit", "name")


def _encode_jaxpr(jaxpr: Jaxpr) -> Iterator[bytes]:
    """Yield the bytes of a jaxpr without its constants."""
    numbers: dict[Var, int] = {}  # variables go by their order of appearance

    def encode_atoms(atoms: Iterable[Var | Literal]) -> Iterator[bytes]:
        for atom in atoms:
            if isinstance(atom, Literal):
                yield _encode_array(np.asarray(atom.val))
            else:
                yield b"v%d" % numbers.setdefault(atom, len(numbers))
            yield _encode_type(atom.aval)

    yield from encode_atoms([*jaxpr.constvars, *jaxpr.invars])
    for equation in jaxpr.eqns:
        primitive = equation.primitive.name
        yield primitive.encode()
        yield from encode_atoms([*equation.invars, *equation.outvars])
        for key, parameter in sorted(parameters(equation).items()):
            if _is_hashed(primitive, key, parameter):
                yield from _encode((key, parameter))
    yield from encode_atoms(jaxpr.outvars)


def value_hash(*values: object) -> str | None:
    """Return a hash of plain values, arrays and closed jaxprs, or None if one cannot be hashed."""
    return _hash(piece for value in values for piece in _encode(value))


def has_custom_derivative(equation: Equation) -> bool:
    """Return True if the equation calls a function that has its own rule for derivatives."""
    return equation.primitive.name in _CUSTOM_DERIVATIVES


def jaxpr_hash(jaxpr: Jaxpr, gradient: Callable[[], Jaxpr | None]) -> str | None:
    """Return a hash of a jaxpr without its constants, or None if it holds hidden code.

    `gradient` is called only if the jaxpr has a custom derivative.
    """

    def pieces() -> Iterator[bytes]:
        yield from _encode_jaxpr(jaxpr)
        if any(map(has_custom_derivative, equations(jaxpr))):
            yield from _encode(gradient())

    return _hash(pieces())


# The hash of the lowered text


def _without_names(module: str) -> str:
    """Hash a StableHLO module with each function's hash in place of its name.

    Names come from the user's source, and equal functions are merged only as JAX's caches allow.
    """
    head, *functions = module.rstrip().removesuffix("}").split("\n  func.func ")
    bodies = {_SYMBOL.findall(text.partition("(")[0])[0]: text.strip() for text in functions}

    @functools.cache
    def hash_of(name: str) -> str:
        def replacement(symbol: re.Match[str]) -> str:
            if symbol[1] == name:
                return "@"
            return hash_of(symbol[1]) if symbol[1] in bodies else symbol[0]

        return hashlib.sha256(_SYMBOL.sub(replacement, bodies[name]).encode()).hexdigest()

    return head + hash_of("main")


def _encode_constants(closed: Jaxpr) -> Iterator[bytes]:
    """Yield the arrays that a jaxpr closes over, which JAX may leave out of the text."""
    yield from _encode(tuple(getattr(closed, "consts", ())))
    jaxpr: Jaxpr = getattr(closed, "jaxpr", closed)
    for equation in jaxpr.eqns:
        for atom in equation.invars:
            if isinstance(atom, Literal) and np.ndim(atom.val):
                yield from _encode(atom.val if is_traced(atom.val) else np.asarray(atom.val))
        for parameter in parameters(equation).values():
            values = parameter if isinstance(parameter, tuple) else (parameter,)
            for inner in filter(is_jaxpr, values):
                yield from _encode_constants(inner)


def _encode_lowered(function: Callable[..., PyTree], inputs: PyTree) -> list[bytes]:
    """Return the text that XLA would get, for a CPU and for any accelerator."""

    def program(*arguments: PyTree) -> PyTree:
        return function(*arguments)

    traced = jax.jit(program, keep_unused=True).trace(*inputs)
    modules = [traced.lower(lowering_platforms=("cpu",)).as_text()]
    if jax.default_backend() != "cpu":
        modules.append(traced.lower().as_text())
    if any(map(_CALLBACK.search, modules)):
        raise _Unhashable
    return [*(_without_names(one).encode() for one in modules), *_encode_constants(traced.jaxpr)]


def _encode_if_possible(function: Callable[..., PyTree], inputs: PyTree) -> list[bytes]:
    try:
        return _encode_lowered(function, inputs)
    except _Unhashable:
        raise
    except Exception:  # then no search can use this form either
        return [b"none"]


def _has_own_rules(equation: Equation, differentiated: bool) -> bool:
    """Return True if an equation's text may not tell its batched form, or its gradient."""
    name = equation.primitive.name
    if name in (*_CUSTOM_DERIVATIVES, "stop_gradient"):
        return differentiated
    if name.startswith("custom_") or not _jax_internals.is_jax_primitive(equation.primitive):
        return True
    return any(map(_is_function, parameters(equation).values()))


def _abstract(variables: Iterable[Var], *batch: int) -> list[jax.ShapeDtypeStruct]:
    kinds: list[Numbers] = [variable.aval for variable in variables]
    return [
        jax.ShapeDtypeStruct((*batch, *kind.shape), kind.dtype, weak_type=kind.weak_type)
        for kind in kinds
    ]


def _encode_forms(jaxpr: Jaxpr, varying: int, differentiated: bool) -> Iterator[bytes]:
    """Yield the text of a jaxpr, and that of its other forms where they might tell more."""
    operations = list(equations(jaxpr))
    if any("callback" in equation.primitive.name for equation in operations):
        raise _Unhashable

    def evaluate(own: list[Numbers], shared: list[Numbers], constants: list[Numbers]) -> PyTree:
        return _jax_internals.eval_jaxpr(jaxpr, constants, *own, *shared)

    def total(x: Numbers, others: list[Numbers], *rest: list[Numbers]) -> Numbers:
        return evaluate([x, *others], *rest)[0].sum()

    own = _abstract(jaxpr.invars[:varying])
    rest = (_abstract(jaxpr.invars[varying:]), _abstract(jaxpr.constvars))
    try:
        yield from _encode_lowered(evaluate, (own, *rest))
    except Exception:
        raise _Unhashable from None
    if differentiated:  # a scan has a gradient, and a while loop with the same text has none
        yield b"%d" % sum(equation.primitive.name == "while" for equation in operations)
    if not any(_has_own_rules(equation, differentiated) for equation in operations):
        return

    batch = _abstract(jaxpr.invars[:varying], 2)
    yield from _encode_if_possible(jax.vmap(evaluate, (0, None, None)), (batch, *rest))
    if differentiated:
        yield from _encode_if_possible(jax.grad(total), (own[0], own[1:], *rest))


def lowered_hash(jaxpr: Jaxpr, varying: int, differentiated: bool) -> str | None:
    """Return a hash of a jaxpr's lowered text, or None if it has a callback or cannot be lowered.

    Args:
        jaxpr: Its constants count as inputs, so their values are not hashed.
        varying: How many of its first inputs a search batches.
        differentiated: Whether a search may take the gradient in its first input.
    """
    return _hash(_encode_forms(jaxpr, varying, differentiated))
