"""Replace the CPU's float64 `sin` and `cos` in a traced objective by vectorised ones.

XLA calls the C library for each element, which costs five times as much as the rest of a
generation. These are as accurate: within one unit in the last place.
"""

import functools
import math
import os
from collections.abc import Callable, Iterator
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxde._jax_internals import ClosedJaxpr, parameters, varying_axes, with_parameters
from jaxde._loops import stored
from jaxde._types import Equation, Jaxpr
from jaxde.operators.series import polynomial

_HALF_PI = Fraction("1.57079632679489661923132169163975144209858469968755291048747")
_LARGEST = 2.0**20  # up to here, a count of quarter turns times a 33-bit number is exact
_TO_LAST_BITS = 1.5 * 2**52  # adding this leaves a whole number in a float's last bits
_SINE = [(-1) ** k / math.factorial(2 * k + 1) for k in range(1, 9)]
_COSINE = [(-1) ** k / math.factorial(2 * k) for k in range(2, 10)]

# Each replacement takes a tenth of a second to compile, so only the largest few are made.
_MAX_REPLACEMENTS = 4
_MIN_ELEMENTS = 8
_LONG_ROW = 64


@functools.cache
def _pieces_of_half_pi() -> list[float]:
    """Split pi/2 into three pieces of 33 bits, and what is left."""
    pieces: list[Fraction] = []
    for bits in (32, 65, 98):
        pieces.append(Fraction(math.floor((_HALF_PI - sum(pieces)) * 2**bits), 2**bits))
    return [float(piece) for piece in (*pieces, _HALF_PI - sum(pieces))]


def _reduce(x: Array) -> tuple[Array, Array, Array]:
    """Write x as k pi/2 + r + tail, with |r| <= pi/4 and the tail below r's last place.

    Cody and Waite 1980, keeping what each subtraction rounds away.
    """
    first, second, third, rest = _pieces_of_half_pi()
    k = lax.round(x * (2 / math.pi), lax.RoundingMethod.TO_NEAREST_EVEN)
    r = x - k * first
    tail = k * -rest
    for piece in (second, third):
        before = r
        r = r - k * piece
        tail += (before - r) - k * piece
    return k, r, tail


def _sine_or_cosine(x: Array, cosine: bool) -> Array:
    """Compute the sine or cosine of angles up to `_LARGEST`."""
    k, r, tail = _reduce(x)
    square = r * r
    half = square / 2
    head = 1 - half
    sin = r + (r * square * polynomial(_SINE, square) + tail * head)
    lost = (1 - head) - half  # what rounding took from the head
    cos = head + (lost + (square * square * polynomial(_COSINE, square) - r * tail))

    # A cosine is the sine of a quarter turn more. Integers as wide as the floats need no shuffles.
    quarter = lax.bitcast_convert_type(k + (_TO_LAST_BITS + cosine), np.int64)
    unsigned = jnp.where(quarter << 63 < 0, cos, sin)
    sign = (quarter >> 1) << 63
    value = lax.bitcast_convert_type(lax.bitcast_convert_type(unsigned, np.int64) ^ sign, x.dtype)
    if cosine:
        return value
    return jnp.where(x == 0, x, value)  # keeps the sign of a zero


def _flat(x: Array) -> Array:
    """Put the angles in one row, so that SIMD registers are full but for the last."""
    if x.shape[-1] >= _LONG_ROW:  # jax 0.10 computes such rows sooner if it does not also flatten
        x = stored(x)
    return stored(x.ravel())


def _vectorised(library: Callable[[Array], Array], cosine: bool) -> Callable[[Array], Array]:
    def with_large_angles(x: Array, values: Array) -> Array:
        return jnp.where(abs(x) > _LARGEST, library(x), values)

    def unchanged(x: Array, values: Array) -> Array:
        return values

    def on_cpu(x: Array) -> Array:
        angles = _flat(x)
        any_large = jnp.any(abs(angles) > _LARGEST)
        values = _sine_or_cosine(angles, cosine)
        return lax.cond(any_large, with_large_angles, unchanged, angles, values).reshape(x.shape)

    function = jax.custom_batching.custom_vmap(
        lambda x: lax.platform_dependent(x, cpu=on_cpu, default=library)
    )
    # The whole batch takes one branch. A plain vmap would compute both.
    function.def_vmap(lambda _, batched, x: (function(x), batched[0]))
    return function


sin = _vectorised(jnp.sin, cosine=False)
cos = _vectorised(jnp.cos, cosine=True)
_REPLACEMENTS = {"sin": sin, "cos": cos}


def _bodies(equation: Equation) -> dict[str, Jaxpr]:
    """Return the inner jaxprs in which a replacement is safe, by their parameters' names."""
    if equation.primitive.name not in ("jit", "scan", "while"):
        return {}
    return {name: one for name, one in parameters(equation).items() if isinstance(one, ClosedJaxpr)}


def _size(equation: Equation) -> int:
    """Count the replaceable sines or cosines that the equation itself takes."""
    if equation.primitive.name not in _REPLACEMENTS:
        return 0
    angles = equation.invars[0].aval
    # Under the caller's shard_map a type also names its axes, which a replacement would not.
    if angles.dtype != np.float64 or varying_axes(angles):
        return 0
    return angles.size


def _sizes(jaxpr: Jaxpr) -> Iterator[int]:
    for equation in jaxpr.eqns:
        yield _size(equation)
        for body in _bodies(equation).values():
            yield from _sizes(body.jaxpr)


def _replaced(equation: Equation) -> Equation:
    angles = equation.invars[0].aval
    function = jax.jit(_REPLACEMENTS[equation.primitive.name])
    (call,) = jax.make_jaxpr(function)(jax.ShapeDtypeStruct(angles.shape, angles.dtype)).eqns
    return equation.replace(primitive=call.primitive, params=parameters(call))


def _rewrite(jaxpr: Jaxpr, chosen: Iterator[bool]) -> Jaxpr:
    """Replace the equations for which `chosen` has a true flag, in the order of `_sizes`."""
    equations = []
    for equation in jaxpr.eqns:
        if next(chosen):
            equations.append(_replaced(equation))
            continue
        bodies = {
            name: ClosedJaxpr(_rewrite(body.jaxpr, chosen), body.consts)
            for name, body in _bodies(equation).items()
        }
        equations.append(with_parameters(equation, bodies))
    return jaxpr.replace(eqns=equations)


def _order_is_kept() -> bool:
    """Return False under fast math, which may regroup the subtractions of `_reduce`."""
    flags = os.environ.get("XLA_FLAGS", "").lower().split()
    switch = "--xla_cpu_enable_fast_math"
    return not {switch, f"{switch}=true", f"{switch}=1"}.intersection(flags)


def vectorise(jaxpr: Jaxpr) -> Jaxpr:
    """Return the jaxpr with its largest float64 sines and cosines replaced."""
    sizes = list(_sizes(jaxpr))
    large = [place for place, size in enumerate(sizes) if size >= _MIN_ELEMENTS]
    if not large or not _order_is_kept():
        return jaxpr
    largest = sorted(large, key=lambda place: -sizes[place])[:_MAX_REPLACEMENTS]
    return _rewrite(jaxpr, (place in largest for place in range(len(sizes))))
