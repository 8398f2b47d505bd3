"""Count a trace's matrix products, and give them full precision.

By default a recent GPU keeps 10 bits of each factor, and a TPU 7. And `vmap` turns a vector's
product, which is exact, into a matrix's. So a search would minimise a rougher function.
"""

import math
from collections.abc import Callable

import jax

from jaxde import _jax_internals as internals
from jaxde._types import Equation, Jaxpr, PyTree
from jaxde.tracing.rewriting import rewritten


def terms(equation: Equation) -> int:
    """Estimate the terms of a matrix product or a convolution. Any other equation has none."""
    if equation.primitive.name not in ("dot_general", "conv_general_dilated"):
        return 0
    # For (i, j) times (j, k), the three sizes multiply to the square of i j k.
    sizes = [math.prod(atom.aval.shape) for atom in (*equation.invars, *equation.outvars)]
    return math.isqrt(math.prod(sizes))


def _precise(equation: Equation) -> Equation:
    if internals.has_default_precision(equation):
        return internals.with_highest_precision(equation)
    return equation


def at_full_precision(jaxpr: Jaxpr) -> Jaxpr:
    """Return the jaxpr with the highest precision wherever none was chosen."""
    if not any(map(internals.has_default_precision, internals.equations(jaxpr))):
        return jaxpr
    return rewritten(jaxpr, _precise)


def with_full_precision(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Return a function of arrays that computes as `at_full_precision` has it."""

    def precise(*arguments: PyTree) -> PyTree:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        jaxpr = at_full_precision(closed.jaxpr)
        results = internals.eval_jaxpr(jaxpr, closed.consts, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return precise
