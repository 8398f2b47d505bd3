"""Turn a jaxpr's Python numbers into inputs, so that a new number needs no new compilation.

Only the top level is rewritten. A number in a loop's body or in a jitted function stays code.
"""

import jax.numpy as jnp
import numpy as np

from jaxde._jax_internals import Literal, Var, jitted_name
from jaxde._types import Equation, Jaxpr

_MAX_NUMBERS = 64  # a Python loop can write thousands, each of which a call would have to pass
_CHEAP_POWERS = (-1, -0.5, 0, 0.5, 1, 2, 3)  # XLA computes these without a logarithm
_TAKE_INTEGERS_AS_FLOATS = ("_where", "clip")


def _may_vary(equation: Equation, position: int) -> bool:
    """Return True if an input is a number that may vary at no cost. An index or a count may not."""
    atom = equation.invars[position]
    name = equation.primitive.name
    if not isinstance(atom, Literal) or np.ndim(atom.val):
        return False
    if (name, position) == ("pow", 1) and atom.val in _CHEAP_POWERS:
        return False

    dtype = equation.invars[position].aval.dtype
    converts = name == "convert_element_type" or jitted_name(equation) in _TAKE_INTEGERS_AS_FLOATS
    if converts and jnp.issubdtype(dtype, np.integer):
        dtype = equation.outvars[0].aval.dtype
    return bool(jnp.issubdtype(dtype, np.floating))


def lift(jaxpr: Jaxpr) -> tuple[Jaxpr, list[np.ndarray]]:
    """Return the jaxpr with its numbers as further, last inputs, and the values for those."""
    variables = []
    numbers = []
    equations = []
    for equation in jaxpr.eqns:
        inputs = list(equation.invars)
        for position, atom in enumerate(equation.invars):
            if _may_vary(equation, position):
                inputs[position] = Var(atom.aval)
                variables.append(inputs[position])
                numbers.append(np.array(atom.val, atom.aval.dtype))
        equations.append(equation.replace(invars=inputs))
    if not 0 < len(numbers) <= _MAX_NUMBERS:
        return jaxpr, []
    return jaxpr.replace(eqns=equations, invars=[*jaxpr.invars, *variables]), numbers
