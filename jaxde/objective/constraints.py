"""SciPy's constraint objects, as violations."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxde._checks import check_number
from jaxde._precision import is_traced
from jaxde.problems.functions import rotate
from jaxde.problems.layout import Layout


class Constraint(NamedTuple):
    """lower <= fun(x) <= upper or, without `fun`, lower <= matrix @ x <= upper."""

    fun: Callable[[Any], Any] | None
    matrix: Any
    lower: Any
    upper: Any


def _parse(name: str, given: Any, layout: Layout, n: int) -> Constraint:
    if not (hasattr(given, "lb") and hasattr(given, "ub")):
        raise ValueError(
            f"{name} must be a scipy.optimize.LinearConstraint or NonlinearConstraint, "
            f"not {given!r}."
        )
    lower, upper = (
        end if is_traced(end) else np.asarray(end, float) for end in (given.lb, given.ub)
    )
    if not is_traced((lower, upper)) and not np.all(lower <= upper):
        raise ValueError(f"{name} has lb above ub, or NaN: give lb <= ub.")
    if hasattr(given, "fun"):
        return Constraint(layout.adapt(given.fun), None, lower, upper)
    matrix = getattr(given, "A", None)
    if matrix is None:  # a Bounds
        matrix = np.eye(n)
    matrix = np.asarray(matrix.toarray() if hasattr(matrix, "toarray") else matrix, float)
    if matrix.shape[1] != n:
        raise ValueError(f"{name} has {matrix.shape[1]} columns, but there are {n} variables.")
    return Constraint(None, matrix, lower, upper)


class Constraints(NamedTuple):
    """A problem's constraints, and how far one may be missed and still count as met."""

    each: tuple[Constraint, ...] = ()
    tolerance: float = 0.0

    @classmethod
    def parse(cls, given: Any, tolerance: float, layout: Layout, n: int) -> "Constraints":
        """From one of SciPy's constraints, or a sequence of them."""
        items = given if isinstance(given, list | tuple) else [] if given is None else [given]
        each = (_parse(f"constraints[{k}]", item, layout, n) for k, item in enumerate(items))
        return cls(tuple(each), check_number("equality_tol", tolerance, 0))

    def violations(self, x: Any, xp: Any) -> tuple[Any, Any]:
        """The total and the largest violation at a point. Only equalities have a tolerance."""
        total = largest = xp.zeros((), x.dtype)
        for index, (fun, matrix, lower, upper) in enumerate(self.each):
            if fun is not None:
                rows = xp.ravel(xp.asarray(fun(x + 0), dtype=x.dtype))
            else:
                rows = rotate(x, matrix.T.astype(x.dtype)) if xp is jnp else matrix @ x
            if any(np.size(end) not in (1, rows.size) for end in (lower, upper)):
                raise ValueError(
                    f"constraints[{index}] gives {rows.size} values, unlike its lb and ub."
                )
            low, high = (xp.ravel(xp.asarray(end, dtype=x.dtype)) for end in (lower, upper))
            miss = xp.where(rows < low, low - rows, xp.where(rows > high, rows - high, 0))
            miss = xp.where(xp.isnan(rows), np.inf, miss)
            total = total + xp.sum(xp.maximum(miss - xp.where(low == high, self.tolerance, 0), 0))
            largest = xp.maximum(largest, xp.max(miss, initial=0))
        return total, largest
