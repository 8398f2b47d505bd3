"""The answer of one run, with SciPy's field names."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxde import _trees
from jaxde._precision import is_traced
from jaxde.core.step import Run
from jaxde.core.stopping import Status
from jaxde.core.task import Task
from jaxde.objective.values import energies
from jaxde.problems.layout import Layout

_MESSAGES = {
    Status.RUNNING: "The run has not ended.",
    Status.TARGET: "The target was reached.",
    Status.CONVERGED: "The population converged.",
    Status.MAX_EVALS: "The budget of evaluations is spent; a larger max_evals may do better.",
    Status.MAX_GENERATIONS: "The limit on generations was reached; raise max_generations to go on.",
    Status.MAX_TIME: "The time ran out; raise max_time to go on.",
    Status.CALLBACK: "The callback asked to stop.",
    Status.ALL_NAN: "The objective was NaN at every feasible point tried: check it and the bounds.",
    Status.FLAT: (
        "The function looks flat: no value was below the one that the whole first population had. "
        "Narrow the bounds, give an x0, or state a fixed penalty as a constraint."
    ),
    Status.STALLED: (
        "The population collapsed onto a constraint, but the function still falls along it. "
        "Pass polish=True, or a larger max_evals."
    ),
    Status.INTERRUPTED: "The run was interrupted; x is the best point so far.",
}


def _message(status: int, success: bool, feasible: bool) -> str:
    if not feasible and status != Status.ALL_NAN:
        ending = (
            "" if status in (Status.CONVERGED, Status.FLAT) else f" {_MESSAGES[Status(status)]}"
        )
        return (
            f"No point tried meets the constraints: see maxcv, and check that they agree.{ending}"
        )
    if status == Status.CONVERGED and not success:
        return (
            "The population converged short of the target, or of any finite value. "
            "Try another seed, a larger pop_size, or tol=0."
        )
    return _MESSAGES[Status(status)]


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Result(Mapping[str, Any]):
    """The best point found. Like SciPy's, it can also be read as a dict.

    It is a pytree, so it can leave `jit` and `vmap`.

    Attributes:
        x: The point, in the structure of the bounds.
        fun: Its value.
        nfev: The evaluations.
        nit: The generations after the first population.
        success: Whether x is feasible and the run reached its target or, given none, converged.
        status: A `Status`; under a transformation, its number.
        maxcv: The largest violation of a constraint at x.
        feasible: Whether x meets the constraints.
        history: With `record=`, an array for each recorded quantity.
        problem: The problem's name.
        population: The last population, a row a member and a column a variable. Under a
            transformation, the rows that a shrinking population has dropped are NaN.
        population_energies: Its values; infinite for a member that is infeasible or NaN.
    """

    x: Any
    fun: Any
    nfev: Any
    nit: Any
    success: Any
    status: Any
    maxcv: Any
    feasible: Any
    history: Any = None
    problem: str = ""
    population: Any = None
    population_energies: Any = None

    @property
    def message(self) -> Any:
        """Why the run ended; for a batch of results, an array of such texts."""
        parts = (np.asarray(part) for part in (self.status, self.success, self.feasible))
        return np.vectorize(_message, otypes=[object])(*parts)[()]

    def __iter__(self) -> Iterator[str]:
        return iter(vars(self) if is_traced(self.status) else ("message", *vars(self)))

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def __getitem__(self, name: str) -> Any:
        if name != "message" and name not in vars(self):
            raise KeyError(name)
        return getattr(self, name)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Result):
            return NotImplemented
        (mine, shape), (theirs, other_shape) = jax.tree.flatten(self), jax.tree.flatten(other)
        return shape == other_shape and all(map(np.array_equal, mine, theirs))  # type: ignore[operator]

    def __repr__(self) -> str:
        names = ["message", "success", "fun", "x", "nfev", "nit", "maxcv", "problem"]
        shown = names[1:] if is_traced(self) else names
        return "\n".join(
            f"{name:>8}: {self[name]}" for name in shown if name != "problem" or self.problem
        )


_ARRAYS = [field.name for field in dataclasses.fields(Result) if field.name != "problem"]


def _flatten(result: Result) -> tuple[list[Any], Any]:
    # JAX would sort the keys of x, and so lose their written order.
    leaves, structure = _trees.flatten(result.x)
    children = [leaves, *(getattr(result, name) for name in _ARRAYS[1:])]
    keys = map(jax.tree_util.GetAttrKey, _ARRAYS)
    return list(zip(keys, children, strict=True)), (structure, result.problem)


def _unflatten(fixed: Any, children: Any) -> Result:
    (structure, problem), (leaves, *rest) = fixed, children
    named = dict(zip(_ARRAYS[1:], rest, strict=True))
    return Result(x=structure.unflatten(leaves), problem=problem, **named)


jax.tree_util.register_pytree_with_keys(Result, _flatten, _unflatten)


def make_result(task: Task, run: Run, layout: Layout, bias: float = 0.0, **extras: Any) -> Result:
    """A result in JAX's arrays if the run is traced, and otherwise in plain values."""
    traced = is_traced((run, task.space))
    xp: Any = jnp if traced else np
    read = (run.outcome, run.search.population, task.space, task.limits.target)
    outcome, population, space, target = read if traced else jax.tree.map(np.asarray, read)
    (fun, violation, maxcv), status = outcome.values, outcome.status
    feasible = xp.asarray(True) if violation is None else violation == 0
    wanted = xp.where(target > -np.inf, Status.TARGET.value, Status.CONVERGED.value)
    fields = {
        "fun": fun,
        "nfev": outcome.nfev,
        "nit": outcome.nit,
        "success": feasible & (status == wanted) & (fun < np.inf),
        "status": status,
        "maxcv": xp.zeros_like(fun) if maxcv is None else maxcv,
        "feasible": feasible,
    }
    if np.ndim(fun):  # a batch of `pure` states: each variable's flags serve all its members
        space = jax.tree.map(lambda rows: rows[..., None, :], space)
    members = xp.array(space.decode(population.x, xp))
    values = energies(population.fitness, violation is not None, xp) + bias
    if not traced and np.ndim(fun) == 0:
        fields = {name: value.item() for name, value in fields.items()}
        fields["status"] = Status(fields["status"])
        members, values = members[: population.size], values[: population.size]
    elif population.size is not None:
        live = (
            xp.arange(values.shape[-1]).reshape(*[1] * np.ndim(fun), -1)
            < population.size[..., None]
        )
        members, values = xp.where(live[..., None], members, np.nan), xp.where(live, values, np.nan)
    fields |= {"fun": fields["fun"] + bias, "population": members, "population_energies": values}
    return Result(x=layout.unflatten(xp.array(outcome.x)), **fields, **extras)
