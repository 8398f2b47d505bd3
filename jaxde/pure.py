"""Pure functions, for programs that bring their own `jit`, `scan` or `export`.

They compute in the caller's precision: use `jax.enable_x64` for float64.

>>> import jax, jaxde
>>> def generation(state, _):
...     return tell(state, (ask(state) ** 2).sum(axis=1)), None
>>> state = init(jaxde.DE(20), [(-5, 5)] * 2, max_evals=2000)
>>> state, _ = jax.lax.scan(generation, state, length=100)
>>> bool(state.done), state.result.fun < 1e-6
(True, True)
"""

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxde._precision import current_float
from jaxde.algorithms import DE, Algorithm
from jaxde.core import loop, snapshots, step
from jaxde.core.recording import Recorder
from jaxde.core.stopping import Status
from jaxde.core.task import Task, bind, make_limits, make_space, numbers, seed_key
from jaxde.objective.values import Values
from jaxde.problems.bounds import as_box, start_box
from jaxde.problems.layout import Layout
from jaxde.problems.problem import Problem
from jaxde.result import Result, make_result
from jaxde.runtime import placement
from jaxde.runtime.columns import columns_of
from jaxde.runtime.plan import Plan
from jaxde.study.design import make_design

__all__ = ["State", "ask", "init", "sweep", "tell"]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class State:
    """A run that waits for the values of `ask(state)`. It is a pytree of fixed shape."""

    _task: Task
    _run: step.Run
    _proposal: step.Proposal

    @property
    def done(self) -> Array:
        """Whether the run has ended. Further tells then leave its result as it is."""
        return self._run.outcome.status != Status.RUNNING.value

    @property
    def count(self) -> Array:
        """How many of the asked points count. The other rows are padding, inside the bounds."""
        return jnp.where(self.done, 0, step.trial_count(self._task, self._run))

    @property
    def result(self) -> Result:
        """The best so far."""
        return make_result(self._run.outcome, self._task.limits.target, Layout(None))


@jax.jit
def _first_state(task: Task) -> State:
    run, (keys, x) = snapshots.unevaluated(task), step.first_points(task)
    zero = jnp.zeros((), np.int32)
    run = run._replace(outcome=run.outcome._replace(nfev=zero, status=zero))
    return State(task, run, step.Proposal(keys, step.propose(task, run).trials._replace(x=x)))


def init(
    algorithm: Algorithm,
    bounds: Any,
    max_evals: int | None = None,
    seed: Any = 0,
    *,
    target: float | None = None,
    tol: float | None = None,
    x0: Any = None,
    start_bounds: Any = None,
    integrality: Any = None,
) -> State:
    """A run whose first ask is its first population. The arguments are as in `minimize`, but the
    bounds are flat, and there is no `tol` unless given."""
    box = as_box("bounds", bounds)
    algorithm, n = bind(algorithm, box), len(box)
    space = make_space(box, start_box(box, start_bounds), x0, integrality)
    limits = make_limits(algorithm.pop_size, n, max_evals, target=target, tol=tol)
    return _first_state(numbers(Task(algorithm, seed_key(seed), space, limits, floor=0.0)))


def ask(state: State) -> Array:
    """The points to evaluate, always of shape (pop_size, n). See `State.count`."""
    return loop.decoded(state._task, state._proposal.trials.x)


@jax.jit
def tell(state: State, values: Array) -> State:
    """The state after one value for each row of `ask(state)`."""
    task, (keys, trials) = state._task, state._proposal
    told = Values(jnp.asarray(values, trials.x.dtype))
    if told.fun.shape != keys.shape:
        raise ValueError(f"values must have shape {keys.shape}, as asked, not {told.fun.shape}.")
    run = lax.cond(
        state._run.outcome.nfev == 0,
        lambda: step.begin(task, keys, trials.x, told),
        lambda: step.absorb(task, state._run, state._proposal, told),
    )
    return State(task, run, step.propose(task, run))


def sweep(
    problem: Problem | Mapping[Any, Problem],
    algorithm: Algorithm | Mapping[Any, Algorithm] | None = None,
    grid: Mapping[str, Iterable[Any]] | None = None,
    seeds: int | Iterable[int] = 30,
    max_evals: int | None = None,
    target: float | None = None,
    *,
    max_generations: int | None = None,
    min_variance: float | None = None,
    record: bool | str | Iterable[str] = False,
    record_points: int = 101,
) -> tuple[Callable[[dict[str, Any]], dict[str, Array]], dict[str, Any]]:
    """A whole sweep as `(function, inputs)`: `jax.jit(function)(inputs)` is one device call.

    `inputs` is a flat dict of the sweep's numbers. The function returns a dict of arrays with a
    row a run, in the order of `study.runs`: x, fun, error, nfev, nit, status, mutated, and
    `record/...` for what was recorded. Call it in the precision in which it was made.
    """
    design = make_design(problem, DE() if algorithm is None else algorithm, grid, seeds)
    if any(one.host for one in design.problems.values()):
        raise ValueError("a problem with host=True cannot run in one device call: use jaxde.sweep.")
    limits = {"max_evals": max_evals, "max_generations": max_generations, "target": target}
    plan = Plan(design, Recorder.parse(record, record_points), **limits, min_variance=min_variance)
    tasks = [group.task(group.rows, len(group.rows)) for group in plan.groups]
    structure: Any
    named, structure = jax.tree.flatten_with_path(tasks)
    inputs = {jax.tree_util.keystr(path, simple=True, separator="/"): leaf for path, leaf in named}
    names, precision = list(inputs), current_float()
    order = np.argsort(np.concatenate([group.rows for group in plan.groups])).astype(np.int32)
    widest = max(one.dim for one in design.problems.values())

    def function(inputs: dict[str, Any]) -> dict[str, Array]:
        if current_float() != precision:
            raise ValueError(
                f"this sweep was made in {precision}: call it with the same jax.enable_x64."
            )
        parts = []
        given = structure.unflatten(jnp.asarray(inputs[name]) for name in names)
        for group, task in zip(plan.groups, given, strict=True):
            n, evaluations = (
                group.problem.dim,
                len(group.rows) * int(group.stacked.limits.max_evals),
            )
            stages = placement.stages(group.example, group.objective, n, evaluations)
            part = columns_of(loop.complete(task, stages), plan.recorder)
            part["x"] = jnp.pad(part["x"], ((0, 0), (0, widest - n)), constant_values=np.nan)
            part["error"], part["fun"] = part["fun"] - task.floor, part["fun"] + group.problem.bias
            parts.append(part)
        return jax.tree.map(lambda *columns: jnp.concatenate(columns)[order], *parts)

    return function, inputs
