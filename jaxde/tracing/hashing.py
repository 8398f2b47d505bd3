"""A hash of a traced program's whole content, so that code is known by what it computes.

Saved files hold these hashes. A change to the spelling is therefore a change of format.
"""

import hashlib
from collections.abc import Iterable, Iterator

import jax
import jax.extend.core as core
import numpy as np

from jaxde._precision import is_traced
from jaxde._types import Jaxpr

# Their parameters hold functions that say how to differentiate. Spell the derivative instead.
CUSTOM_DERIVATIVES = ("custom_jvp_call", "custom_vjp_call")

_JAXPRS = (core.Jaxpr, core.ClosedJaxpr)
_SPELLED_OUT = (type, jax.sharding.Mesh, jax.sharding.AbstractMesh)  # callable, but no functions


class _Unprovable(Exception):
    """A program holds something whose equality cannot be told, such as a Python callback."""


def _spell_array(array: np.ndarray | jax.Array) -> bytes:
    if is_traced(array):
        raise _Unprovable
    if jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    return repr((array.shape, array.dtype)).encode() + np.asarray(array).tobytes()


def _spell_by_repr(value: object) -> bytes:
    text = repr(value)
    is_function = callable(value) and not isinstance(value, _SPELLED_OUT)
    if is_function or " at 0x" in text:
        raise _Unprovable
    return text.encode()


def spell(value: object) -> Iterator[bytes]:
    """Bytes that are equal only for equal parameters, arrays, or jaxprs with their constants."""
    kind = type(value)
    if isinstance(value, _JAXPRS):
        yield from spell(tuple(getattr(value, "consts", ())))
        yield from spell_jaxpr(getattr(value, "jaxpr", value))
    elif kind.__name__ == "PRNGImpl":  # a tuple of functions, which its name stands for
        yield value.name.encode()  # type: ignore[attr-defined]
    elif kind.__module__.startswith("jax._src.numpy") and hasattr(value, "params"):
        yield from spell((kind, sorted(value.params.items())))  # one of jax.numpy's own
    elif isinstance(value, tuple | list):
        yield b"(%d" % len(value)
        for item in value:
            yield from spell(item)
    elif isinstance(value, np.ndarray | jax.Array):
        yield _spell_array(value)
    else:
        yield _spell_by_repr(value)


def _matters(primitive: str, key: str, parameter: object) -> bool:
    if primitive in CUSTOM_DERIVATIVES:
        return isinstance(parameter, (*_JAXPRS, int))
    return (primitive, key) != ("jit", "name")


def spell_jaxpr(jaxpr: Jaxpr) -> Iterator[bytes]:
    """The same for a jaxpr without its constants."""
    numbers: dict[core.Var, int] = {}  # variables go by their order of appearance

    def spell_atoms(atoms: Iterable[core.Var | core.Literal]) -> Iterator[bytes]:
        for atom in atoms:
            if isinstance(atom, core.Literal):
                yield from spell(np.asarray(atom.val))
            else:
                yield b"v%d" % numbers.setdefault(atom, len(numbers))
            yield str(atom.aval).encode()

    yield from spell_atoms([*jaxpr.constvars, *jaxpr.invars])
    for equation in jaxpr.eqns:
        primitive = equation.primitive.name
        yield primitive.encode()
        yield from spell_atoms([*equation.invars, *equation.outvars])
        for key, parameter in sorted(equation.params.items()):
            if _matters(primitive, key, parameter):
                yield from spell((key, parameter))
    yield from spell_atoms(jaxpr.outvars)


def digest(*spellings: Iterator[bytes]) -> str | None:
    """The hash of these spellings, or None if one of them cannot be completed."""
    hashed = hashlib.sha256()
    try:
        for spelling in spellings:
            for piece in spelling:
                hashed.update(piece + b"\0")
    except _Unprovable:
        return None
    return hashed.hexdigest()
