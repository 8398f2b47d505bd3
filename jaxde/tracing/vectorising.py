"""Rewrite a traced objective so that a CPU computes its costly parts in SIMD registers.

XLA calls the C library for each float64 sine, cosine and power, and does not vectorise a long
formula inside a sum. Each of these gets a loop of its own, over the elements of a whole batch.
Other platforms, gradients and direct calls keep the function as it was written.
"""

import functools
import os
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxde import _jax_internals as internals
from jaxde._loops import stored
from jaxde._types import Equation, Jaxpr
from jaxde.tracing import elementary

Elementwise = Callable[..., Array]

CHEAP_POWERS = (-1, -0.5, 0, 0.5, 1, 2, 3)  # XLA computes these without a logarithm

# Each replacement takes a tenth of a second or two to compile, so only a few are made.
_MAX_REPLACEMENTS = 4
_MIN_ELEMENTS = 8
_LONG_ROW = 64

_formulas: dict[str, Elementwise] = {}  # the replacements of marked functions, by their names


def _flat(x: Array) -> Array:
    """Put the elements in one row, so that SIMD registers are full but for the last."""
    if x.ndim and x.shape[-1] >= _LONG_ROW:  # jax 0.10 is quicker if it does not also flatten these
        x = stored(x)
    return stored(x.ravel())


def _in_one_row(on_cpu: Elementwise, elsewhere: Elementwise) -> Elementwise:
    """Make a function that gives `on_cpu` all its elements in one row, under any `vmap`."""

    def flattened(*operands: Array) -> Array:
        return stored(on_cpu(*map(_flat, operands))).reshape(operands[0].shape)

    @jax.custom_batching.custom_vmap
    def function(*operands: Array) -> Array:
        return lax.platform_dependent(*operands, cpu=flattened, default=elsewhere)

    @function.def_vmap
    def for_a_batch(size: int, batched: list[bool], *operands: Array) -> tuple[Array, bool]:
        pairs = zip(operands, batched, strict=True)
        return function(*(x if has else lax.broadcast(x, [size]) for x, has in pairs)), True

    return jax.jit(lambda *operands: function(*jnp.broadcast_arrays(*operands)))


def _for_any_angle(library: Elementwise, cosine: bool, x: Array) -> Array:
    """Compute a row of sines or cosines, and call the library only if an angle is large."""

    def with_large_angles(x: Array, values: Array) -> Array:
        return jnp.where(abs(x) > elementary.LARGEST_ANGLE, library(x), values)

    def unchanged(x: Array, values: Array) -> Array:
        return values

    any_large = jnp.any(abs(x) > elementary.LARGEST_ANGLE)
    values = elementary.sine_or_cosine(x, cosine)
    return lax.cond(any_large, with_large_angles, unchanged, x, values)


sin = _in_one_row(functools.partial(_for_any_angle, jnp.sin, False), jnp.sin)
cos = _in_one_row(functools.partial(_for_any_angle, jnp.cos, True), jnp.cos)
power = _in_one_row(elementary.power, lax.pow)
_PRIMITIVES = {"sin": sin, "cos": cos, "pow": power}


def elementwise(formula: Elementwise) -> Elementwise:
    """Mark a long formula that treats each element alone, so that a search gives it its own loop.

    Its arguments are arrays that broadcast together, and it holds no other array.
    """

    @functools.wraps(formula)
    def marked(*operands: Array) -> Array:
        return formula(*operands)

    marked.__name__ = f"{formula.__module__}.{formula.__name__}"  # which no user's function has
    _formulas[marked.__name__] = _in_one_row(formula, formula)
    return jax.jit(marked)


def has_marked_formula(jaxpr: Jaxpr) -> bool:
    """Return True if the jaxpr calls a formula that is marked `elementwise`, at any depth."""
    return any(internals.jitted_name(one) in _formulas for one in internals.equations(jaxpr))


def _bodies(equation: Equation) -> dict[str, Jaxpr]:
    """Return the inner jaxprs in which a replacement is safe, by their parameters' names."""
    if equation.primitive.name not in ("jit", "scan", "while"):
        return {}
    parameters = internals.parameters(equation).items()
    return {name: one for name, one in parameters if isinstance(one, internals.ClosedJaxpr)}


def _has_named_axes(equation: Equation) -> bool:
    """Return True under the caller's shard_map, whose axes a replacement's type would lack."""
    return any(internals.varying_axes(atom.aval) for atom in equation.invars)


def _size(equation: Equation) -> int:
    """Count the replaceable sines, cosines or powers that the equation itself takes."""
    if equation.primitive.name not in _PRIMITIVES or _has_named_axes(equation):
        return 0
    if any(atom.aval.dtype != np.float64 for atom in equation.invars):
        return 0
    last = equation.invars[-1]
    if isinstance(last, internals.Literal) and np.isin(last.val, CHEAP_POWERS).all():
        return 0
    return equation.outvars[0].aval.size


def _reachable(jaxpr: Jaxpr) -> Iterator[Equation]:
    for equation in jaxpr.eqns:
        yield equation
        for body in _bodies(equation).values():
            yield from _reachable(body.jaxpr)


def _replaced(equation: Equation, function: Elementwise) -> Equation:
    operands = [jax.ShapeDtypeStruct(atom.aval.shape, atom.aval.dtype) for atom in equation.invars]
    (call,) = jax.make_jaxpr(function)(*operands).eqns
    return equation.replace(primitive=call.primitive, params=internals.parameters(call))


def _rewrite(jaxpr: Jaxpr, chosen: Iterator[bool]) -> Jaxpr:
    """Replace marked formulas, and those equations of `_reachable` that `chosen` flags."""
    equations = []
    for equation in jaxpr.eqns:
        if next(chosen):
            equations.append(_replaced(equation, _PRIMITIVES[equation.primitive.name]))
            continue
        bodies = {
            name: internals.ClosedJaxpr(_rewrite(body.jaxpr, chosen), body.consts)
            for name, body in _bodies(equation).items()
        }
        formula = _formulas.get(internals.jitted_name(equation) or "")
        if formula and not _has_named_axes(equation):
            equations.append(_replaced(equation, formula))
        else:
            equations.append(internals.with_parameters(equation, bodies))
    return jaxpr.replace(eqns=equations)


def _order_is_kept() -> bool:
    """Return False under fast math, which may regroup the exact sums of `elementary`."""
    flags = os.environ.get("XLA_FLAGS", "").lower().split()
    switch = "--xla_cpu_enable_fast_math"
    return not {switch, f"{switch}=true", f"{switch}=1"}.intersection(flags)


def vectorise(jaxpr: Jaxpr) -> Jaxpr:
    """Return the jaxpr with its marked formulas and its largest sines and powers replaced."""
    equations = list(_reachable(jaxpr))
    large = [place for place, one in enumerate(equations) if _size(one) >= _MIN_ELEMENTS]
    if not (large or has_marked_formula(jaxpr)) or not _order_is_kept():
        return jaxpr

    def rank(place: int) -> tuple[bool, int]:
        is_power = equations[place].primitive.name == "pow"  # which gains less than a sine
        return is_power, -_size(equations[place])

    chosen = sorted(large, key=rank)[:_MAX_REPLACEMENTS]
    return _rewrite(jaxpr, (place in chosen for place in range(len(equations))))
