"""Making a traced function's Python numbers into inputs, so that others share its program."""

import jax
import jax.extend.core as core
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxde._types import Equation, Given, Jaxpr

Atom = core.Var | core.Literal

_MOST_NUMBERS = 64  # a Python loop can write thousands, each of which a call would have to pass
_CHEAP_POWERS = (-1, -0.5, 0, 0.5, 1, 2, 3)  # XLA computes these without a logarithm
_TAKE_INTEGERS_AS_FLOATS = ("_where", "clip")
_FOR_EACH_INPUT = ("in_shardings", "in_layouts", "donated_invars")  # of a `jit`


def _dtype(atom: Given) -> np.dtype:
    return atom.aval.dtype


def _is_wanted(atom: Atom, equation: Equation, place: int) -> bool:
    """Whether an input is a number that may vary at no cost. An index or a count may not."""
    if not isinstance(atom, core.Literal) or np.ndim(atom.val):
        return False
    if (equation.primitive.name, place) == ("pow", 1) and atom.val in _CHEAP_POWERS:
        return False
    if jnp.issubdtype(_dtype(atom), np.floating):
        return True
    is_converted = equation.primitive.name == "convert_element_type"
    is_converted |= equation.params.get("name") in _TAKE_INTEGERS_AS_FLOATS
    if not is_converted or not jnp.issubdtype(_dtype(atom), np.integer):
        return False
    return bool(jnp.issubdtype(_dtype(equation.outvars[0]), np.floating))


def _is_jaxs_own(inner: Jaxpr) -> bool:
    return "/jax/_src/" in inner.jaxpr.debug_info.func_src_info.replace("\\", "/")


def _with_more_constants(inputs: Given, count: int) -> Given:
    """A scan's `ft_in` of jax 0.12, which has no public constructor; None if that has changed."""
    try:
        constants, carried, scanned = inputs.elts
        example = jax.make_jaxpr(lambda x: lax.scan(lambda c, _: (c + x, None), x, length=1))(1.0)
        (one,) = example.eqns[-1].params["ft_in"].elts[0].elts
        return type(inputs)(type(constants)(*[one] * count, *constants.elts), carried, scanned)
    except (AttributeError, KeyError, TypeError, ValueError):
        return None


class _Lifting:
    """The numbers of one jaxpr, each with the variable that takes its place."""

    def __init__(self) -> None:
        self.variables: list[core.Var] = []
        self.numbers: list[core.Literal] = []

    def _variable_for(self, number: core.Literal) -> core.Var:
        self.variables.append(core.Var(number.aval))
        self.numbers.append(number)
        return self.variables[-1]

    def _inner(self, closed: Jaxpr) -> tuple[Jaxpr, list[core.Var]]:
        """A body with its numbers as its first inputs, and the variables to pass for those."""
        if _is_jaxs_own(closed):
            return closed, []
        own = _Lifting()
        jaxpr = closed.jaxpr
        equations = [own.equation(one) for one in jaxpr.eqns]
        if not own.numbers:
            return closed, []
        jaxpr = jaxpr.replace(eqns=equations, invars=[*own.variables, *jaxpr.invars])
        return core.ClosedJaxpr(jaxpr, closed.consts), list(map(self._variable_for, own.numbers))

    def _with_bodies(self, equation: Equation) -> Equation:
        name = equation.primitive.name
        parameters = dict(equation.params)
        inputs = list(equation.invars)
        if name == "jit" and inputs and "Unspecified" in repr(parameters["in_shardings"][0]):
            parameters["jaxpr"], added = self._inner(parameters["jaxpr"])
            for key, plain in zip(_FOR_EACH_INPUT, (None, None, False), strict=True):
                like = parameters[key][0] if key == "in_shardings" else plain
                parameters[key] = (like,) * len(added) + parameters[key]
        elif name == "scan" and "num_consts" in parameters:
            parameters["jaxpr"], added = self._inner(parameters["jaxpr"])
            parameters["num_consts"] += len(added)
        elif name == "scan" and _with_more_constants(parameters.get("ft_in"), 0) is not None:
            parameters["jaxpr"], added = self._inner(parameters["jaxpr"])
            parameters["ft_in"] = _with_more_constants(parameters["ft_in"], len(added))
        elif name == "while":
            parameters["body_jaxpr"], of_body = self._inner(parameters["body_jaxpr"])
            parameters["cond_jaxpr"], added = self._inner(parameters["cond_jaxpr"])
            inputs[parameters["cond_nconsts"] : parameters["cond_nconsts"]] = of_body
            parameters["body_nconsts"] += len(of_body)
            parameters["cond_nconsts"] += len(added)
        else:
            return equation
        return equation.replace(invars=[*added, *inputs], params=parameters)

    def equation(self, equation: Equation) -> Equation:
        """The equation with variables in place of its numbers."""
        inputs = [
            self._variable_for(atom) if _is_wanted(atom, equation, place) else atom
            for place, atom in enumerate(equation.invars)
        ]
        return self._with_bodies(equation.replace(invars=inputs))


def lifted(jaxpr: Jaxpr) -> tuple[Jaxpr, list[np.ndarray]]:
    """The jaxpr with further, last inputs, and the numbers with which it computes the same."""
    lifting = _Lifting()
    equations = [lifting.equation(one) for one in jaxpr.eqns]
    if not 0 < len(lifting.numbers) <= _MOST_NUMBERS:
        return jaxpr, []
    numbers = [np.array(number.val, _dtype(number)) for number in lifting.numbers]
    return jaxpr.replace(eqns=equations, invars=[*jaxpr.invars, *lifting.variables]), numbers
