"""A vectorised float64 `sin` and `cos`, put in place of the CPU's in a traced objective.

XLA calls the C library for each element, which costs five times as much as the rest of a
generation. These are as accurate: within one unit in the last place.
"""

import functools
import math
from collections.abc import Callable, Iterator
from fractions import Fraction
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr

from jaxde._loops import stored
from jaxde.operators.series import polynomial

_HALF_PI = Fraction("1.57079632679489661923132169163975144209858469968755291048747")
_LARGEST = 2.0**20  # up to here, a count of quarter turns times a 33-bit number is exact
_SINE = [(-1) ** k / math.factorial(2 * k + 1) for k in range(1, 9)]
_COSINE = [(-1) ** k / math.factorial(2 * k) for k in range(2, 10)]

# Each replacement takes a tenth of a second to compile, so only the largest few are made.
_MOST_REPLACEMENTS, _FEWEST_ELEMENTS = 4, 8
_LONG_ROW = 64  # shorter rows compile sooner and run faster as one flat loop


@functools.cache
def _pieces_of_half_pi() -> list[float]:
    """Three pieces of 33 bits, and what is left."""
    pieces: list[Fraction] = []
    for bits in (32, 65, 98):
        pieces.append(Fraction(math.floor((_HALF_PI - sum(pieces)) * 2**bits), 2**bits))
    return [float(piece) for piece in (*pieces, _HALF_PI - sum(pieces))]


def _reduce(x: Array) -> tuple[Array, Array, Array]:
    """x = k pi/2 + r + tail, with |r| <= pi/4 and the tail below r's last place.

    Cody and Waite 1980, keeping what each subtraction rounds away.
    """
    first, second, third, rest = _pieces_of_half_pi()
    k = lax.round(x * (2 / math.pi), lax.RoundingMethod.TO_NEAREST_EVEN)
    r, tail = x - k * first, k * -rest
    for piece in (second, third):
        before, r = r, r - k * piece
        tail += (before - r) - k * piece
    return k.astype(np.int32), r, tail


def _moderate(x: Array, cosine: bool) -> Array:
    k, r, tail = _reduce(x)
    square = r * r
    half = square / 2
    head = 1 - half
    sin = r + (r * square * polynomial(_SINE, square) + tail * head)
    lost = (1 - head) - half
    cos = head + (lost + (square * square * polynomial(_COSINE, square) - r * tail))
    quarter = k + int(cosine)
    value = jnp.where(quarter & 1 == 0, sin, cos)
    value = jnp.where(quarter & 2 == 0, value, -value)
    return value if cosine else jnp.where(x == 0, x, value)  # keeps the sign of a zero


def _vectorised(library: Callable[[Array], Array], cosine: bool) -> Callable[[Array], Array]:
    def mended(x: Array, values: Array) -> Array:
        return jnp.where(abs(x) > _LARGEST, library(x), values)

    def on_cpu(x: Array) -> Array:
        angles = stored(x.ravel() if x.shape[-1] < _LONG_ROW else x)
        large, values = jnp.any(abs(angles) > _LARGEST), _moderate(angles, cosine)
        return lax.cond(large, mended, lambda _, values: values, angles, values).reshape(x.shape)

    function = jax.custom_batching.custom_vmap(
        lambda x: lax.platform_dependent(x, cpu=on_cpu, default=library)
    )
    # The whole batch takes one branch. A plain vmap would compute both.
    function.def_vmap(lambda _, batched, x: (function(x), batched[0]))
    return function


sin, cos = _vectorised(jnp.sin, cosine=False), _vectorised(jnp.cos, cosine=True)
_REPLACEMENTS = {"sin": sin, "cos": cos}


def _bodies(equation: Any) -> dict[str, Any]:
    if equation.primitive.name not in ("jit", "scan", "while"):
        return {}
    return {k: v for k, v in equation.params.items() if isinstance(v, ClosedJaxpr)}


def _size(equation: Any) -> int:
    """How many float64 sines or cosines the equation itself takes."""
    if equation.primitive.name not in _REPLACEMENTS:
        return 0
    angles = equation.invars[0].aval
    return angles.size if angles.dtype == np.float64 else 0


def _sizes(jaxpr: Any) -> Iterator[int]:
    for equation in jaxpr.eqns:
        yield _size(equation)
        for body in _bodies(equation).values():
            yield from _sizes(body.jaxpr)


def _rewrite(jaxpr: Any, chosen: Iterator[bool]) -> Any:
    equations = []
    for equation in jaxpr.eqns:
        if next(chosen):
            angles = equation.invars[0].aval
            function = jax.jit(_REPLACEMENTS[equation.primitive.name])
            (call,) = jax.make_jaxpr(function)(
                jax.ShapeDtypeStruct(angles.shape, angles.dtype)
            ).eqns
            equations.append(equation.replace(primitive=call.primitive, params=call.params))
        else:
            bodies = {
                name: ClosedJaxpr(_rewrite(body.jaxpr, chosen), body.consts)
                for name, body in _bodies(equation).items()
            }
            equations.append(equation.replace(params=equation.params | bodies))
    return jaxpr.replace(eqns=equations)


def vectorise(jaxpr: Any) -> Any:
    """The same program with its largest float64 sines and cosines replaced."""
    sizes = list(_sizes(jaxpr))
    large = [place for place, size in enumerate(sizes) if size >= _FEWEST_ELEMENTS]
    largest = sorted(large, key=lambda place: -sizes[place])[:_MOST_REPLACEMENTS]
    return _rewrite(jaxpr, (place in largest for place in range(len(sizes)))) if large else jaxpr
