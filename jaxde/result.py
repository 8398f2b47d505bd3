"""Hold the result of one run, with SciPy's field names."""

import dataclasses
import functools
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxde import _trees
from jaxde._precision import is_traced, namespace_for
from jaxde._types import Namespace, Numbers, PyTree
from jaxde.core import stopping
from jaxde.core.state import Run
from jaxde.core.stopping import Status
from jaxde.core.task import Task
from jaxde.evaluation.table import Listing
from jaxde.spec.layout import Layout
from jaxde.spec.space import Space
from jaxde.spec.values import energies

if TYPE_CHECKING:
    import pandas as pd


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Result(Mapping[str, Any]):
    """Holds the best point that a run found. Like SciPy's result, it can be read as a dict.

    Its scalars are Python's own. It is a pytree, so it can leave `jit` and `vmap`, and its scalars
    are then JAX's arrays.

    Attributes:
        x: The point, in the structure of the bounds.
        fun: The value at x.
        nfev: The number of evaluations.
        nit: The generations after the first population.
        success: Whether x is feasible and the run reached its target or, given none, converged.
            It is False if the calls show noise that was not declared.
        status: A `Status`; under a transformation, its number.
        maxcv: The largest violation of a constraint at x.
        feasible: Whether x meets the constraints.
        history: With `record=`, an array for each recorded quantity.
        problem: The problem's name.
        population: The last population, a row a member and a column a variable. If x is better
            than all members, it takes the place of the worst. Under a transformation, the rows
            that a shrinking population has dropped are NaN.
        population_energies: The members' values; infinite for a member that is infeasible or NaN.
        njev: How many of the evaluations also computed a gradient.

    Examples:
        >>> import jaxde
        >>> result = jaxde.minimize(jaxde.problems.sphere(2), None, jaxde.DE(10), target=1e-3)
        >>> result.success, result.fun <= 1e-3, result["x"].shape
        (True, True, (2,))
    """

    x: PyTree
    fun: Numbers
    nfev: Numbers
    nit: Numbers
    success: Numbers
    status: Numbers
    maxcv: Numbers
    feasible: Numbers
    history: dict[str, Numbers] | None = None
    problem: str = ""
    population: Numbers = None
    population_energies: Numbers = None
    njev: Numbers = 0
    _spent: Numbers = True  # whether nfev has reached max_evals

    # These are no fields, so that they stay out of the pytree and the dict.
    _listing = None
    _message = None  # if there is more to say than the status tells
    _is_noisy = False  # as declared, or as its calls have shown

    @functools.cached_property
    def evaluations(self) -> "pd.DataFrame | None":
        """Return the log of the function's calls.

        Returns:
            A row for each call, with its variables, `value`, `seconds` and `error`; and with
                constraints, their values and `feasible`. None if the function was compiled, or was
                evaluated by the user.
        """
        return None if self._listing is None else self._listing.table()

    def _with(
        self, listing: Listing | None, message: str | None = None, is_noisy: bool = False
    ) -> "Result":
        object.__setattr__(self, "_listing", listing)
        object.__setattr__(self, "_message", message)
        object.__setattr__(self, "_is_noisy", is_noisy)
        return self

    @property
    def message(self) -> str | np.ndarray:
        """Return why the run ended, in words; for a batch of results, an array of such texts."""
        if self._message is not None:
            return self._message
        parts = map(np.asarray, (self.status, self.success, self.feasible, self._spent))
        return np.vectorize(stopping.message, otypes=[object])(*parts)[()]

    def __iter__(self) -> Iterator[str]:
        names = [name for name in _FIELDS if not name.startswith("_")]
        return iter(names if is_traced(self.status) else ("message", *names))

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def __getitem__(self, name: str) -> Any:
        if name not in ("message", "evaluations", *_FIELDS):
            raise KeyError(name)
        return getattr(self, name)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Result):
            return NotImplemented
        mine, shape = jax.tree.flatten(self)
        theirs, other_shape = jax.tree.flatten(other)
        return shape == other_shape and all(map(np.array_equal, mine, theirs))  # type: ignore[operator]

    def __repr__(self) -> str:
        names = ["message", "success", "fun", "x", "nfev", "njev", "nit", "maxcv", "problem"]
        shown = names[1:] if is_traced(self) else names
        return "\n".join(
            f"{name:>8}: {self[name]}" for name in shown if name != "problem" or self.problem
        )


_FIELDS = [field.name for field in dataclasses.fields(Result)]
_ARRAYS = [name for name in _FIELDS if name != "problem"]


def _flatten(result: Result) -> tuple[list[Any], Any]:
    # JAX would sort the keys of x, and so lose their written order.
    leaves, structure = _trees.flatten(result.x)
    children = [leaves, *(getattr(result, name) for name in _ARRAYS[1:])]
    keys = map(jax.tree_util.GetAttrKey, _ARRAYS)
    return list(zip(keys, children, strict=True)), (structure, result.problem)


def _unflatten(fixed: Any, children: Any) -> Result:
    structure, problem = fixed
    leaves, *rest = children
    named = dict(zip(_ARRAYS[1:], rest, strict=True))
    return Result(x=structure.unflatten(leaves), problem=problem, **named)


jax.tree_util.register_pytree_with_keys(Result, _flatten, _unflatten)


def _last_population(
    run: Run, space: Space, bias: float, is_plain: bool, xp: Namespace
) -> tuple[Numbers, Numbers]:
    """Return the final members and their values. Dropped rows are NaN, or cut off if `is_plain`."""
    population = run.search.population
    values = run.outcome.values
    batch_axes = np.ndim(values.fun)
    if batch_axes:  # a batch of `pure` states: each variable's flags serve all its members
        space = jax.tree.map(lambda rows: rows[..., None, :], space)
    members = xp.array(space.decode(population.x, xp))
    fitness = population.fitness
    size = xp.full(np.shape(values.fun), fitness.shape[-1])
    if population.size is not None:
        size = population.size
    rows = xp.arange(fitness.shape[-1]).reshape(*[1] * batch_axes, -1)
    live = rows < size[..., None]

    # A local search, polishing or an earlier population may have found the answer.
    answer = xp.asarray(run.outcome.fitness)[..., None]
    worst = xp.argmax(xp.where(live, fitness, -np.inf), axis=-1, keepdims=True)
    replaced = (rows == worst) & xp.all(~live | (fitness > answer), axis=-1, keepdims=True)
    members = xp.where(replaced[..., None], run.outcome.x[..., None, :], members)
    fitness = xp.where(replaced, answer, fitness).astype(fitness.dtype)
    their_values = energies(fitness, values.violation is not None, xp) + bias

    if population.size is None:
        return members, their_values
    if is_plain:
        return members[: population.size], their_values[: population.size]
    return xp.where(live[..., None], members, np.nan), xp.where(live, their_values, np.nan)


def make_result(
    task: Task,
    run: Run,
    layout: Layout,
    bias: float = 0.0,
    history: dict[str, Numbers] | None = None,
    problem: str = "",
) -> Result:
    """Build the `Result` of a run: of JAX's arrays if it is traced, otherwise of plain values."""
    space = task.space
    target = task.limits.target
    budget = task.limits.max_evals
    xp = namespace_for((run, space))
    if xp is np:
        run = run._replace(search=run.search._replace(traits=None, memory=None), record=None)  # type: ignore[arg-type]
        run, space, target, budget = jax.tree.map(np.asarray, (run, space, target, budget))

    outcome = run.outcome
    values = outcome.values
    feasible = xp.asarray(values.feasible)
    wanted = xp.where(target > -np.inf, Status.TARGET.value, Status.CONVERGED.value)
    is_proven = (outcome.status == Status.EXHAUSTED.value) & (target == -np.inf)
    scalars = {
        "fun": values.fun,
        "nfev": outcome.nfev,
        "nit": outcome.nit,
        "success": feasible & ((outcome.status == wanted) | is_proven) & (values.fun < np.inf),
        "status": outcome.status,
        "maxcv": xp.zeros_like(values.fun) if values.maxcv is None else values.maxcv,
        "feasible": feasible,
        "njev": xp.zeros_like(outcome.nfev) if outcome.njev is None else outcome.njev,
        "_spent": outcome.nfev >= budget,
    }
    is_plain = xp is np and np.ndim(values.fun) == 0
    if is_plain:
        scalars = {name: value.item() for name, value in scalars.items()}
        scalars["status"] = Status(scalars["status"])
    scalars["fun"] = scalars["fun"] + bias  # after `item`, so that float32 does not round it

    population, population_energies = _last_population(run, space, bias, is_plain, xp)
    return Result(
        x=layout.unflatten(xp.array(outcome.x)),
        history=history,
        problem=problem,
        population=population,
        population_energies=population_energies,
        **scalars,
    )
