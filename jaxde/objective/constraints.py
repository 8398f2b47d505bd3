"""SciPy's forms of a constraint, as rows with limits."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxde._checks import match_name
from jaxde._precision import is_traced
from jaxde.objective.values import WrongAnswer, real_numbers
from jaxde.problems.problem import Problem


class Constraint(NamedTuple):
    """lower <= fun(x, *args) <= upper or, without `fun`, lower <= matrix @ x <= upper."""

    name: str
    lower: Any
    upper: Any
    fun: Callable[..., Any] | None = None
    args: tuple[Any, ...] = ()
    matrix: Any = None
    keep_feasible: Any = False

    @property
    def is_equality(self) -> bool:
        """Whether any of its rows has lb = ub."""
        if is_traced((self.lower, self.upper)):
            return self.lower is self.upper
        return bool(np.any(self.lower == self.upper))

    def rows(self, answer: Any) -> Any:
        """What `fun` returned, as a vector."""
        rows = real_numbers(answer)
        if rows is None or rows.dtype == bool:
            raise WrongAnswer(
                f"{self.name} must return real numbers to hold between its lb and ub, not "
                f"{getattr(answer, 'dtype', answer)!r}: write `a <= b` as `a - b`, with ub = 0."
            )
        if any(np.size(end) not in (1, rows.size) for end in (self.lower, self.upper)):
            raise WrongAnswer(f"{self.name} gives {rows.size} values, unlike its lb and ub.")
        return rows.ravel()


def _from_dict(name: str, given: Mapping[str, Any]) -> Constraint:
    for key in given:
        match_name(f"key of {name}", key, ("type", "fun", "args", "jac"))
    if "type" not in given or not callable(given.get("fun")):
        raise ValueError(f"{name} needs a 'type', which is 'eq' or 'ineq', and a function 'fun'.")
    upper = {"eq": 0.0, "ineq": np.inf}[
        match_name(f"type of {name}", given["type"], ("eq", "ineq"))
    ]
    args = given.get("args", ())
    args = tuple(args) if isinstance(args, list | tuple) else (args,)
    return Constraint(name, np.array(0.0), np.array(upper), given["fun"], args)


def _parse(name: str, given: Any, n: int) -> Constraint:
    if isinstance(given, Mapping):
        return _from_dict(name, given)
    if not (hasattr(given, "lb") and hasattr(given, "ub")):
        raise ValueError(
            f"{name} must be a scipy.optimize.LinearConstraint or NonlinearConstraint, or a dict "
            f"with 'type' and 'fun', not {given!r}."
        )
    lower, upper = (end if is_traced(end) else np.array(end, float) for end in (given.lb, given.ub))
    if not is_traced((lower, upper)) and not np.all(lower <= upper):
        raise ValueError(f"{name} has lb above ub, or NaN: give lb <= ub.")
    keep = np.asarray(getattr(given, "keep_feasible", False), bool)
    if hasattr(given, "fun"):
        return Constraint(name, lower, upper, given.fun, keep_feasible=keep)
    matrix = getattr(given, "A", None)
    if matrix is None:  # a Bounds
        matrix = np.eye(n)
    matrix = np.array(matrix.toarray() if hasattr(matrix, "toarray") else matrix, float)
    if matrix.shape[1] != n:
        raise ValueError(f"{name} has {matrix.shape[1]} columns, but there are {n} variables.")
    return Constraint(name, lower, upper, matrix=matrix, keep_feasible=keep)


def parse(problem: Problem) -> list[Constraint]:
    """A problem's constraints in one form."""
    listed = enumerate(problem.constraints)
    return [_parse(f"constraints[{k}]", given, problem.dim) for k, given in listed]


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=["lower", "upper", "slack", "kept"],
    meta_fields=["has_equalities"],
)
@dataclasses.dataclass(frozen=True)
class Band:
    """The limits of all rows. Its methods take rows of shape (points, k), in NumPy or JAX."""

    lower: Any
    upper: Any
    slack: Any  # by how much a row may miss: only equalities have any
    kept: Any  # the rows outside which the function is not called, or None
    has_equalities: bool

    @classmethod
    def of(
        cls, each: Sequence[Constraint], sizes: Sequence[int], tolerance: float, dtype: Any
    ) -> "Band":
        """The band for constraints that have these numbers of rows."""
        xp: Any = jnp if is_traced([(one.lower, one.upper) for one in each]) else np

        def joined(name: str, xp: Any) -> Any:
            parts = (xp.ravel(getattr(one, name)) for one in each)
            return xp.concatenate(list(map(xp.broadcast_to, parts, sizes)))[None]

        lower, upper, kept = joined("lower", xp), joined("upper", xp), joined("keep_feasible", np)
        limits = (lower, upper, xp.where(lower == upper, tolerance, 0))
        lower, upper, slack = (one.astype(dtype) for one in limits)
        return cls(
            lower, upper, slack, kept if kept.any() else None, any(one.is_equality for one in each)
        )

    def _misses(self, rows: Any, xp: Any) -> tuple[Any, Any]:
        below, above = rows < self.lower, rows > self.upper
        nearest = xp.where(below, self.lower, xp.where(above, self.upper, 0))
        miss = xp.where(xp.isnan(rows), np.inf, abs(xp.where(below | above, rows, 0) - nearest))
        return miss, xp.maximum(miss - self.slack, 0)

    def violations(self, rows: Any, xp: Any) -> tuple[Any, Any]:
        """Each point's total violation beyond the slack, and its largest miss."""
        miss, beyond = self._misses(rows, xp)
        return beyond.sum(axis=1), miss.max(axis=1, initial=0)

    def allows(self, rows: Any, xp: Any) -> Any:
        """Whether the function may be called at each point."""
        if self.kept is None:
            return xp.ones(len(rows), bool)
        return ~((self._misses(rows, xp)[1] > 0) & self.kept).any(axis=1)
