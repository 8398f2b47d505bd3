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


def _in_place_of(
    library: Elementwise, formula: Elementwise, needs_library: Elementwise
) -> Elementwise:
    """Make a function that computes the formula, and calls the library only if an element must."""

    def corrected(values: Array, *operands: Array) -> Array:
        return jnp.where(needs_library(*operands), library(*operands), values)

    def unchanged(values: Array, *operands: Array) -> Array:
        return values

    def on_cpu(*operands: Array) -> Array:
        is_needed = jnp.any(needs_library(*operands))
        return lax.cond(is_needed, corrected, unchanged, formula(*operands), *operands)

    return _in_one_row(on_cpu, library)


def _is_large_angle(x: Array) -> Array:
    return abs(x) > elementary.LARGEST_ANGLE


def _may_meet_a_literal(x: Array, y: Array) -> Array:
    """Return True for such powers as 10^-5, which a function may compare with 1e-5."""
    return (jnp.round(x) == x) & (jnp.round(y) == y) & (abs(x) > 1)


sin = _in_place_of(jnp.sin, lambda x: elementary.sine_or_cosine(x, False), _is_large_angle)
cos = _in_place_of(jnp.cos, lambda x: elementary.sine_or_cosine(x, True), _is_large_angle)
power = _in_place_of(lax.pow, elementary.power, _may_meet_a_literal)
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
