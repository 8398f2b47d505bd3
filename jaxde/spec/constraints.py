"""Convert SciPy's forms of a constraint to values between limits, and measure violations."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxde import _limits
from jaxde._checks import match_name
from jaxde._precision import is_traced, namespace_for
from jaxde._types import Given, Namespace, Numbers
from jaxde.spec.problem import ProblemSpec
from jaxde.spec.values import InvalidReturnValue, real_numbers


class Constraint(NamedTuple):
    """Requires lower <= fun(x, *args) <= upper or, without `fun`, lower <= matrix @ x <= upper."""

    name: str
    lower: Numbers
    upper: Numbers
    fun: Callable[..., Given] | None = None
    args: tuple[Given, ...] = ()
    matrix: Numbers = None
    keep_feasible: Numbers = False

    @property
    def is_equality(self) -> bool:
        """Return True if any of the constraint's values has lb = ub."""
        if is_traced((self.lower, self.upper)):
            return self.lower is self.upper
        return bool(np.any(self.lower == self.upper))

    def as_vector(self, answer: Given) -> Numbers:
        """Check what `fun` returned, and flatten it to a vector."""
        values = real_numbers(answer)
        if values is None or values.dtype == bool:
            raise InvalidReturnValue(
                f"{self.name} must return real numbers to hold between its lb and ub, not "
                f"{getattr(answer, 'dtype', answer)!r}: write `a <= b` as `a - b`, with ub = 0."
            )
        if any(np.size(end) not in (1, values.size) for end in (self.lower, self.upper)):
            raise InvalidReturnValue(
                f"{self.name} gives {values.size} values, unlike its lb and ub."
            )
        return values.ravel()


def _from_dict(name: str, given: Mapping[str, Given]) -> Constraint:
    for key in given:
        match_name(f"key of {name}", key, ("type", "fun", "args", "jac"))
    if "type" not in given or not callable(given.get("fun")):
        raise ValueError(f"{name} needs a 'type', which is 'eq' or 'ineq', and a function 'fun'.")
    kind = match_name(f"type of {name}", given["type"], ("eq", "ineq"))
    upper = 0.0 if kind == "eq" else np.inf
    args = given.get("args", ())
    if not isinstance(args, list | tuple):
        args = (args,)
    return Constraint(name, np.array(0.0), np.array(upper), given["fun"], tuple(args))


def _limit(given: Given) -> Numbers:
    return given if is_traced(given) else np.array(given, float)


def _matrix(name: str, given: Given, n: int) -> np.ndarray:
    matrix = getattr(given, "A", None)
    _limits.CONSTRAINT_ENTRIES.check(name, n * n if matrix is None else math.prod(np.shape(matrix)))
    if matrix is None:  # a Bounds
        return np.eye(n)
    if hasattr(matrix, "toarray"):  # sparse
        matrix = matrix.toarray()
    matrix = np.array(matrix, float)
    if matrix.shape[1] != n:
        raise ValueError(f"{name} has {matrix.shape[1]} columns, but there are {n} variables.")
    return matrix


def _parse(name: str, given: Given, n: int) -> Constraint:
    if isinstance(given, Mapping):
        return _from_dict(name, given)
    if not (hasattr(given, "lb") and hasattr(given, "ub")):
        raise ValueError(
            f"{name} must be a scipy.optimize.LinearConstraint or NonlinearConstraint, or a dict "
            f"with 'type' and 'fun', not {given!r}."
        )
    lower = _limit(given.lb)
    upper = _limit(given.ub)
    if not is_traced((lower, upper)) and not np.all(lower <= upper):
        raise ValueError(f"{name} has lb above ub, or NaN: give lb <= ub.")
    keep = np.asarray(getattr(given, "keep_feasible", False), bool)
    if hasattr(given, "fun"):
        return Constraint(name, lower, upper, given.fun, keep_feasible=keep)
    return Constraint(name, lower, upper, matrix=_matrix(name, given, n), keep_feasible=keep)


def parse_constraints(problem: ProblemSpec) -> list[Constraint]:
    """Convert each of a problem's constraints to a `Constraint`."""
    return [
        _parse(f"constraints[{place}]", given, problem.dim)
        for place, given in enumerate(problem.constraints)
    ]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ConstraintBounds:
    """Holds the limits of all k constraint values. Its methods take values of shape (points, k)."""

    lower: Numbers
    upper: Numbers
    slack: Numbers  # by how much a value may miss: only equalities have any
    kept: Numbers  # the limits outside which the function is not called, or None
    has_equalities: bool = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(
        cls,
        constraints: Sequence[Constraint],
        sizes: Sequence[int],
        tolerance: float,
        dtype: np.dtype,
    ) -> "ConstraintBounds":
        """Concatenate the limits of these constraints, which have `sizes` values each."""

        def one_row(parts: list[Numbers], xp: Namespace) -> Numbers:
            pairs = zip(parts, sizes, strict=True)
            spread = [xp.broadcast_to(xp.ravel(part), size) for part, size in pairs]
            return xp.concatenate(spread)[None]

        xp = namespace_for([(one.lower, one.upper) for one in constraints])
        lower = one_row([one.lower for one in constraints], xp)
        upper = one_row([one.upper for one in constraints], xp)
        kept = one_row([one.keep_feasible for one in constraints], np)
        slack = xp.where(lower == upper, tolerance, 0)
        return cls(
            lower=lower.astype(dtype),
            upper=upper.astype(dtype),
            slack=slack.astype(dtype),
            kept=kept if kept.any() else None,
            has_equalities=any(one.is_equality for one in constraints),
        )

    def _misses(self, values: Numbers, xp: Namespace) -> Numbers:
        """Return how far each value lies outside its limits. NaN is infinitely far."""
        below = values < self.lower
        above = values > self.upper
        # Zeros stand in for the values that are inside, or an infinite limit would give inf - inf.
        nearest = xp.where(below, self.lower, xp.where(above, self.upper, 0))
        distance = abs(xp.where(below | above, values, 0) - nearest)
        return xp.where(xp.isnan(values), np.inf, distance)

    def violations(self, values: Numbers, xp: Namespace) -> tuple[Numbers, Numbers]:
        """Return each point's total violation beyond the slack, and its largest violation."""
        misses = self._misses(values, xp)
        beyond_slack = xp.maximum(misses - self.slack, 0)
        return beyond_slack.sum(axis=1), misses.max(axis=1, initial=0)

    def is_violated(self, values: Numbers, xp: Namespace) -> Numbers:
        """Return which points are infeasible."""
        total, _ = self.violations(values, xp)
        return total > 0

    def allows(self, values: Numbers, xp: Namespace) -> Numbers:
        """Return which points meet the `keep_feasible` constraints, and so may be evaluated."""
        if self.kept is None:
            return xp.ones(len(values), bool)
        violated = self._misses(values, xp) > self.slack
        return ~(violated & self.kept).any(axis=1)
