"""Decide when a run ends. Each stop is declared here, with its check, rule and message.

Saved files and joined studies follow from these declarations. So a new stop needs a field of
`Stops`, a `Status`, a line of `status`, and a keyword in the entry points that offer it.
"""

import dataclasses
import enum
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde._checks import MAX_COUNT, check_count, check_number
from jaxde._precision import in_float64, is_traced
from jaxde._types import Given, Json, Numbers
from jaxde.operators.population import Population
from jaxde.parts import collapsed
from jaxde.spec.problem import ProblemSpec
from jaxde.spec.space import Space
from jaxde.spec.values import Values

EVALS_PER_VARIABLE = 10_000
BY_DIMENSION = "by dimension"  # what a file holds for a budget that is a function of n


class Status(enum.IntEnum):
    """Says why a run ended. Tables show the name in lower case."""

    RUNNING = 0
    TARGET = 1
    CONVERGED = 2
    MAX_EVALS = 3
    MAX_GENERATIONS = 4
    MAX_TIME = 5
    CALLBACK = 6
    ALL_NAN = 7
    FLAT = 8
    STALLED = 9
    INTERRUPTED = 10
    PATIENCE = 11
    OUT_OF_BOUNDS = 12
    MISCOUNTED = 13
    EXHAUSTED = 14
    NOTHING_NEW = 15


_MESSAGES = {
    Status.RUNNING: "The run has not ended.",
    Status.TARGET: "The target was reached.",
    Status.CONVERGED: "The population converged.",
    Status.MAX_EVALS: "The budget of evaluations is spent; a larger max_evals may do better.",
    Status.MAX_GENERATIONS: "The limit on generations was reached; raise max_generations to go on.",
    Status.MAX_TIME: "The time ran out; raise max_time to go on.",
    Status.CALLBACK: "The callback asked to stop.",
    Status.ALL_NAN: (
        "The objective was NaN at every feasible point tried: check it and the bounds. If it has "
        "values in only a tiny part of them, give an x0 there."
    ),
    Status.FLAT: (
        "The function looks flat: nothing improved on a first population whose values were all "
        "equal. Narrow the bounds, give an x0, or state a fixed penalty as a constraint."
    ),
    Status.STALLED: (
        "The population collapsed onto a constraint, but the function still falls along it. "
        "Pass polish=True, or a larger max_evals."
    ),
    Status.INTERRUPTED: "The run was interrupted; x is the best point so far.",
    Status.PATIENCE: (
        "No better value came within `patience` evaluations. That does not show x to be a minimum; "
        "a larger patience searches for longer."
    ),
    Status.OUT_OF_BOUNDS: (
        "The algorithm asked for a point outside the bounds. Repair each trial with parts.breed or "
        "jnp.clip(trial, context.lower, context.upper), and keep a start function's points finite "
        "and within its limits. To leave the bounds on purpose, give it the setting repair='none'."
    ),
    Status.MISCOUNTED: (
        "The algorithm's `asks` counted evaluations that it had no rows for, or none at all. Keep "
        "its count from 1 to its rows."
    ),
    Status.EXHAUSTED: "Every point of this finite space has been tried, and x is the best of all.",
    Status.NOTHING_NEW: (
        "The search asks only for points that it has tried already. That does not show x to be the "
        "best, since there are points that it has not tried, or whose calls failed."
    ),
}

_PARTLY_SPENT = (
    "The search used its share of max_evals without converging. The rest was kept for polishing, "
    "or went to points that keep_feasible forbade. A larger max_evals may do better."
)


def message(status: int, success: bool, feasible: bool, spent: bool = True) -> str:
    """Say why a run ended, and what to try next."""
    reason = _MESSAGES[Status(status)]
    if status == Status.MAX_EVALS and not spent:
        reason = _PARTLY_SPENT
    if not feasible and status != Status.ALL_NAN:
        infeasible = "No point tried meets the constraints: see maxcv, and check that they agree."
        if status in (Status.CONVERGED, Status.FLAT, Status.EXHAUSTED):
            return infeasible
        return f"{infeasible} {reason}"
    if status == Status.EXHAUSTED and not success:
        return f"{reason} It falls short of the target, or of any finite value."
    if status == Status.CONVERGED and not success:
        return (
            "The population converged short of the target, or of any finite value. "
            "Try another seed, a larger pop_size, or tol=0."
        )
    return reason


def _count(low: int) -> Callable[[str, Given], int]:
    return lambda name, value: check_count(name, value, low)


def _number(low: float) -> Callable[[str, Given], Numbers]:
    """Return the check of a number, which unlike a count may be traced."""
    return lambda name, value: value if is_traced(value) else check_number(name, value, low)


def _stop(check: Callable[[str, Given], Numbers]) -> Any:
    """Declare a stop, which is off by default and in a file that does not name it."""
    return dataclasses.field(default=None, metadata={"check": check})


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Stops:
    """Holds a request's stops as they were given or, once `resolved`, as a run's numbers.

    A stop that is None then is not compiled at all.
    """

    max_evals: Given = _stop(_count(1))  # or a function that gives it for n variables
    max_generations: Given = _stop(_count(0))
    target: Given = _stop(_number(-math.inf))  # for the error
    least_error: Numbers = None  # a lower error shows that f_opt is wrong, and is no success
    min_variance: Given = _stop(_number(0))
    tol: Given = _stop(_number(0))
    patience: Given = _stop(_count(1))
    # Evaluations after max_evals, which a run that has converged by then leaves for a test.
    spare: Numbers = None
    most_nan: Numbers = None  # evaluations, after which a run without any value ends

    @classmethod
    def names(cls) -> list[str]:
        """List the stops that a user can give."""
        return [field.name for field in dataclasses.fields(cls) if "check" in field.metadata]

    def described(self) -> Json:
        """Return each stop as a file holds it."""
        described = {}
        for name in self.names():
            value = getattr(self, name)
            described[name] = BY_DIMENSION if callable(value) else np.asarray(value).item()
        return described

    def given_budget(self, n: int) -> int | None:
        """Return `max_evals` for n variables, if it was given."""
        if self.max_evals is None:
            return None
        budget = self.max_evals(n) if callable(self.max_evals) else self.max_evals
        return check_count("max_evals", budget)

    def with_usual_tol(self) -> "Stops":
        """Fill in `minimize`'s `tol` for the present precision, unless there is a target."""
        if self.tol is not None or self.target is not None:
            return self
        return dataclasses.replace(self, tol=1e-8 if in_float64() else 1e-5)

    def _checked(self, n: int) -> "Stops":
        checked = {"max_evals": self.given_budget(n)}
        for field in dataclasses.fields(self):
            value = checked.get(field.name, getattr(self, field.name))
            if value is not None and "check" in field.metadata:
                checked[field.name] = field.metadata["check"](field.name, value)
        return Stops(**checked)

    def _default_budget(self, problem: ProblemSpec, pop_size: int, trials: int) -> int:
        """Return what `max_generations` needs, or else 10,000 n."""
        if self.max_generations is None:
            return min(EVALS_PER_VARIABLE * problem.dim, MAX_COUNT)
        needed = pop_size + trials * self.max_generations
        if problem.noisy:
            needed += Reserve.MOST
        return min(needed, MAX_COUNT)

    def _least_error(self, problem: ProblemSpec) -> float:
        # Under a negative target, the caller reads errors as values and expects them below 0.
        negative_target = self.target is not None and not is_traced(self.target) and self.target < 0
        if problem.f_opt is None or negative_target:
            return -np.inf
        return -1e-4 - 1e-3 * abs(problem.f_opt)

    def resolved(self, problem: ProblemSpec, pop_size: int, trials: int | None = None) -> "Stops":
        """Check the stops for one run, and fill in those that every program has.

        `trials` is the most that a generation has, if that is not `pop_size`.
        """
        stops = self._checked(problem.dim)
        budget = stops.max_evals or stops._default_budget(problem, pop_size, trials or pop_size)
        if budget < pop_size:
            raise ValueError(
                f"max_evals = {budget} is below one population of {pop_size}: "
                "raise max_evals or lower pop_size."
            )
        if problem.noisy and stops.target is not None:
            raise ValueError("one lucky draw would reach a target: with noisy=True, leave it out.")
        return dataclasses.replace(
            stops,
            max_evals=budget,
            max_generations=MAX_COUNT if stops.max_generations is None else stops.max_generations,
            target=-np.inf if stops.target is None else stops.target,
            least_error=stops._least_error(problem),
        )

    @property
    def with_spare(self) -> Numbers:
        """Return the most evaluations that the search may make."""
        return self.max_evals if self.spare is None else self.max_evals + self.spare

    def giving_up_on_nan(self) -> "Stops":
        """End a run that has seen only NaN. A larger budget looks for longer, but not as much."""
        return dataclasses.replace(self, most_nan=np.int32(30 * math.sqrt(self.max_evals)))

    def keeping_back(self, evaluations: int) -> "Stops":
        """Lower the budget, to leave so many evaluations for after the search."""
        return dataclasses.replace(self, max_evals=np.int32(int(self.max_evals) - evaluations))


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Reserve:
    """Counts the evaluations that a noisy run keeps back, to choose and to measure its answer."""

    evaluations: int

    FEWEST: ClassVar[int] = 8
    MOST: ClassVar[int] = 512

    @classmethod
    def within(cls, budget: int, pop_size: int) -> "Reserve":
        """Reserve a power of two near a tenth of the budget, so that budgets share a program."""
        if budget < pop_size + cls.FEWEST:
            raise ValueError(f"noisy=True needs max_evals of at least {pop_size + cls.FEWEST}.")
        room = min(max(budget // 8, cls.FEWEST), cls.MOST, budget - pop_size)
        return cls(2 ** (room.bit_length() - 1))


class Progress(NamedTuple):
    """Holds what the rules see of a run after a generation."""

    population: Population
    values: Values  # of the best point so far, as is the next
    fitness: Array
    first_fitness: Array  # the worst finite one of the first population
    nfev: Array
    nit: Array
    floor: Numbers  # the value from which errors are measured
    space: Space
    # The algorithm's verdict, given whether it has collapsed; None where it has no say.
    is_over: Callable[[Array], Array] | None


# What the rules remember between generations. Only a stop that is on has an entry, so a state
# that was saved before that stop existed is still whole.
Memory = dict[str, Array]


def remember(stops: Stops, memory: Memory, improved: Numbers, evaluation: Array) -> Memory:
    """Update the memory after a generation whose best point was this evaluation, counted from 1."""
    if stops.patience is None:
        return {}
    return {"improved_at": jnp.where(improved, evaluation, memory.get("improved_at", 0))}


def reached_target(stops: Stops, values: Values, floor: Numbers) -> Array:
    """Return True if a point is feasible, with an error within the target and not far below 0."""
    error = values.fun - floor
    in_reach = (error <= stops.target) & (error >= stops.least_error)
    return values.feasible & (stops.target > -jnp.inf) & in_reach


def _has_varied(now: Progress) -> Array:
    """Return True if the function has shown more than one value, or has only one point to show."""
    space = now.space
    one_point = jnp.all(space.decode(space.start_lower) == space.decode(space.start_upper))
    one_point &= space.scores is None  # equal scores pick the same item, at either end
    return one_point | (now.fitness < now.first_fitness)


def _has_collapsed(stops: Stops, now: Progress, varied: Array) -> Numbers:
    if now.is_over is None:
        return False
    space = now.space
    population = now.population
    if space.integer is not None:  # members that round to one integer are one point
        population = population._replace(x=space.encode(space.decode(population.x)))
    return now.is_over(collapsed(population, space.widths, stops.tol, varied))


def status(stops: Stops, now: Progress, memory: Memory) -> Array:
    """Return the first reason to stop that holds, or `RUNNING`."""
    converged: Numbers = False
    looks_flat: Numbers = False
    if stops.min_variance is not None:
        converged |= now.population.variance.mean() < stops.min_variance
    if stops.tol is not None:
        varied = _has_varied(now)
        converged |= (stops.tol > 0) & _has_collapsed(stops, now, varied)
        looks_flat = (stops.tol > 0) & ~varied
    if stops.spare is not None:  # too little would be left to test the answer
        converged &= now.nfev <= stops.max_evals
    spent = now.nfev >= stops.with_spare

    reasons = {
        Status.TARGET: reached_target(stops, now.values, now.floor),
        Status.FLAT: looks_flat & (converged | spent) & (now.nit > 0),
        Status.CONVERGED: converged,
        Status.MAX_GENERATIONS: now.nit >= stops.max_generations,
        Status.MAX_EVALS: spent,
    }
    if stops.patience is not None:
        reasons[Status.PATIENCE] = now.nfev - memory["improved_at"] >= stops.patience
    if stops.most_nan is not None:
        reasons[Status.ALL_NAN] = (now.fitness == jnp.inf) & (now.nfev >= stops.most_nan)

    first = jnp.asarray(Status.RUNNING.value, np.int32)
    for reason, holds in reversed(reasons.items()):
        first = jnp.where(holds, np.int32(reason.value), first)
    found_nothing = (first != Status.RUNNING.value) & (now.fitness == jnp.inf)
    return jnp.where(found_nothing, Status.ALL_NAN.value, first)
