"""Change the equations of a jaxpr, at any depth."""

from collections.abc import Callable

from jaxde import _jax_internals as internals
from jaxde._types import Equation, Jaxpr, Numbers


def rewritten(
    value: Jaxpr,
    change: Callable[[Equation], Equation],
    change_constant: Callable[[Numbers], Numbers] = lambda constant: constant,
) -> Jaxpr:
    """Return a jaxpr, or an equation's parameter, with each equation and constant changed."""
    if type(value) is tuple:
        return tuple(rewritten(one, change, change_constant) for one in value)
    if not internals.is_jaxpr(value):
        return value

    jaxpr: Jaxpr = getattr(value, "jaxpr", value)
    changed = []
    for equation in jaxpr.eqns:
        parameters = internals.parameters(equation).items()
        inside = {name: rewritten(one, change, change_constant) for name, one in parameters}
        changed.append(change(internals.with_parameters(equation, inside)))
    jaxpr = jaxpr.replace(eqns=changed)
    if isinstance(value, internals.ClosedJaxpr):
        return internals.ClosedJaxpr(jaxpr, [change_constant(one) for one in value.consts])
    return jaxpr
