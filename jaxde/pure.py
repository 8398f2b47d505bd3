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
import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxde._checks import check_flag
from jaxde._precision import current_float
from jaxde.algorithms import DE
from jaxde.core import loop, snapshots, step
from jaxde.core.recording import Recorder
from jaxde.core.stopping import Status
from jaxde.core.task import Task, bind, make_task, seed_key
from jaxde.objective.caller import Settings
from jaxde.objective.choice import Candidate
from jaxde.objective.doubts import warn_if_unresolved
from jaxde.objective.values import Values, real_numbers
from jaxde.parts import Algorithm, choose
from jaxde.problems.bounds import for_each_variable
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
    _layout: Layout = dataclasses.field(metadata={"static": True})

    @property
    def done(self) -> Array:
        """Whether the run has ended. Further tells then leave its result as it is."""
        return self._run.outcome.status != Status.RUNNING.value

    @property
    def count(self) -> Array:
        """How many of the asked points count. The other rows are padding, inside the bounds."""
        first, rows = self._run.outcome.nfev == 0, self._proposal.keys.shape[-1]
        later = step.trial_count(self._task, self._run)
        return jnp.where(self.done, 0, jnp.where(first, rows, later))

    @property
    def result(self) -> Result:
        """The best so far."""
        return make_result(self._task, self._run, self._layout)


def _proposed(task: Task, run: step.Run) -> step.Proposal:
    """The next trials, padded to the rows of the first population."""
    proposal = step.propose(task, run)
    rows = np.minimum(np.arange(task.algorithm.pop_size, dtype=np.int32), len(proposal.keys) - 1)
    whole = len(rows) == len(proposal.keys)
    return proposal if whole else jax.tree.map(lambda column: column[rows], proposal)


@functools.partial(jax.jit, static_argnums=(1, 2))
def _first_state(task: Task, layout: Layout, constrained: bool) -> State:
    run, (keys, x) = snapshots.unevaluated(task), step.first_points(task)
    zero = jnp.zeros((), np.int32)
    run = run._replace(outcome=run.outcome._replace(nfev=zero, status=zero))
    proposal = step.Proposal(keys, _proposed(task, run).trials._replace(x=x))
    return State(task, snapshots.constrained(run) if constrained else run, proposal, layout)


def _told(x: Any) -> Any:
    raise TypeError("this problem's values come through tell.")


def _problem(bounds: Any, x0: Any, start_bounds: Any, **options: Any) -> Problem:
    bounds, start_bounds = (for_each_variable(one, x0) for one in (bounds, start_bounds))
    return Problem(_told, bounds, f_opt=None, start_bounds=start_bounds, **options)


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
    log_scale: Any = None,
    constrained: bool = False,
) -> State:
    """A run whose first ask is its first population. The arguments are as in `minimize`, but there
    is no `tol` unless given. `constrained` gives the state its final form at once, as a `scan` that
    tells violations needs."""
    problem = _problem(bounds, x0, start_bounds, integrality=integrality, log_scale=log_scale)
    algorithm = bind(algorithm, problem, max_evals)
    if algorithm.immediate:
        raise ValueError("ask gives a whole generation at once: use updating='deferred'.")
    task = make_task(
        problem, algorithm, seed_key(seed), x0, max_evals=max_evals, target=target, tol=tol
    )
    warn_if_unresolved(problem)
    return _first_state(task, problem._layout, check_flag("constrained", constrained))


def ask(state: State) -> Any:
    """The points to evaluate, always `pop_size` rows; see `State.count`. They have the structure of
    the bounds, so a dict of bounds gives a dict of columns."""
    return state._layout.unflatten(state._task.space.decode(state._proposal.trials.x))


def _numbers(name: str, given: Any, shapes: list[tuple[Any, ...]], dtype: Any) -> Array:
    array = real_numbers(given)
    if array is None:
        raise ValueError(f"{name} must be real numbers, not {given!r}.")
    try:
        chex.assert_shape(array, shapes[min(array.ndim, len(shapes)) - 1])
    except AssertionError:
        raise ValueError(
            f"{name} must have shape {shapes[0]}, as asked, not {array.shape}."
        ) from None
    return array.astype(dtype)


@jax.jit
def _tell(state: State, values: Array, violations: Array | None) -> State:
    task, run, (keys, trials) = state._task, state._run, state._proposal
    told = Values(values)
    if violations is not None:
        missed = jnp.where(jnp.isnan(violations), jnp.inf, jnp.maximum(violations, 0))
        missed, run = missed.reshape(len(values), -1), snapshots.constrained(run)
        told = Values(values, missed.sum(axis=1), missed.max(axis=1, initial=0))
    rows = task.algorithm.asks(run.search)[0]
    unpadded = jax.tree.map(lambda column: column[:rows], (state._proposal, told))
    new = lax.cond(
        run.outcome.nfev == 0,
        lambda: step.begin(task, keys, trials.x, told),
        lambda: choose(state.done, run, step.absorb(task, run, *unpadded)),
    )
    return State(task, new, _proposed(task, new), state._layout)


def tell(state: State, values: Any, violations: Any = None) -> State:
    """The state after one value for each row of `ask(state)`.

    `violations` has a number for each row, or one for each of its constraints; a constraint is met
    where its number is at most 0. Once given, they must be given every time.
    """
    rows, dtype = len(state._proposal.keys), state._proposal.trials.x.dtype
    if violations is not None:
        violations = _numbers("violations", violations, [(rows,), (rows, None)], dtype)
    elif state._run.outcome.values.violation is not None:
        raise ValueError("this run has constraints: give violations with every tell.")
    return _tell(state, _numbers("values", values, [(rows,)], dtype), violations)


def sweep(
    problem: Problem | Sequence[Problem] | Mapping[Any, Problem],
    algorithm: Algorithm | Sequence[Algorithm] | Mapping[Any, Algorithm] | None = None,
    grid: Mapping[str, Iterable[Any]] | None = None,
    seeds: int | Iterable[int] = 30,
    max_evals: int | Callable[[int], int] | None = None,
    target: float | None = None,
    *,
    max_generations: int | None = None,
    min_variance: float | None = None,
    record: bool | str | Iterable[str] = False,
    record_points: int = 101,
) -> tuple[Callable[[dict[str, Any]], dict[str, Array]], dict[str, Any]]:
    """A whole sweep as `(function, inputs)`: `jax.jit(function)(inputs)` is one device call.

    `inputs` is a flat dict of the sweep's numbers. The function returns a dict of arrays with a
    row a run, in the order of `study.runs`: x, fun, error, nfev, nit, status, mutated,
    violation and maxcv under constraints, and `record/...` for what was recorded.
    Call it in the precision in which it was made.
    """
    design = make_design(problem, DE() if algorithm is None else algorithm, grid, seeds)
    if any(one.host for one in design.problems.values()):
        raise ValueError("a problem with host=True cannot run in one device call: use jaxde.sweep.")
    limits = {"max_evals": max_evals, "max_generations": max_generations, "target": target}
    plan = Plan(design, Recorder.parse(record, record_points), **limits, min_variance=min_variance)
    caller = Settings.current()
    plan.with_objectives(
        [Candidate(one, caller).in_place() for one in design.problems.values()], share=False
    )
    for one in design.problems.values():
        warn_if_unresolved(one)
    tasks = [group.task(group.rows, len(group.rows)) for group in plan.groups]
    structure: Any
    named, structure = jax.tree.flatten_with_path(tasks)
    inputs = {jax.tree_util.keystr(path, simple=True, separator="/"): leaf for path, leaf in named}
    names, precision = list(inputs), current_float()
    order = np.argsort(np.concatenate([group.rows for group in plan.groups])).astype(np.int32)
    widest = max(one.dim for one in design.problems.values())

    constrained = any(one.constraints for one in design.problems.values())

    def function(inputs: dict[str, Any]) -> dict[str, Array]:
        if current_float() != precision:
            raise ValueError(
                f"this sweep was made in {precision}: call it with the same jax.enable_x64."
            )
        parts = []
        given = structure.unflatten(jnp.asarray(inputs[name]) for name in names)
        for group, task in zip(plan.groups, given, strict=True):
            n, stages = (
                group.problem.dim,
                placement.stages(group.example, group.stacked, len(group.rows)),
            )
            part = columns_of(loop.complete(task, stages, loop.BLOCK), plan.recorder)
            for name in ("violation", "maxcv") if constrained else ():
                part.setdefault(name, jnp.zeros_like(part["fun"]))
            part["x"] = jnp.pad(part["x"], ((0, 0), (0, widest - n)), constant_values=np.nan)
            part["error"], part["fun"] = part["fun"] - task.floor, part["fun"] + group.problem.bias
            parts.append(part)
        return jax.tree.map(lambda *columns: jnp.concatenate(columns)[order], *parts)

    return function, inputs
