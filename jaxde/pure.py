"""Offer pure functions, for programs that bring their own `jit`, `scan` or `export`.

They compute in the caller's precision: use `jax.enable_x64` for float64.

Examples:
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

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxde._checks import check_flag
from jaxde._precision import current_float, under_transformation
from jaxde._types import Given, Numbers, PyTree
from jaxde.algorithms import DE
from jaxde.core import checked_calls, kernel, performance, snapshots
from jaxde.core.identity import with_code_hash
from jaxde.core.inputs import first_points, trial_count
from jaxde.core.state import Proposal, Run
from jaxde.core.stopping import Stops
from jaxde.core.task import Task, bind, make_task, seed_key
from jaxde.machine.forks import refuse_if_jax_is_lost
from jaxde.machine.hardware import Hardware, default_device, is_accelerator
from jaxde.machine.jax_config import JaxConfig
from jaxde.objective.checking import CheckedFunction
from jaxde.parts import Algorithm, choose
from jaxde.problems.problem import Problem
from jaxde.request import Request
from jaxde.result import Result, make_result
from jaxde.runtime import placement
from jaxde.runtime.design import make_design
from jaxde.runtime.plan import Group, Plan
from jaxde.runtime.stacking import Stacker
from jaxde.runtime.table import Columns, columns_of
from jaxde.runtime.unused_settings import warn_of_unused_settings
from jaxde.spec.layout import Layout, broadcast_bounds
from jaxde.spec.problem import warn_if_unresolved
from jaxde.spec.values import Values, real_numbers

__all__ = ["State", "ask", "init", "sweep", "tell"]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class State:
    """Holds a run that waits for the values of `ask(state)`. It is a pytree of fixed shape."""

    _task: Task
    _run: Run
    _proposal: Proposal
    _layout: Layout = dataclasses.field(metadata={"static": True})

    @property
    def done(self) -> Array:
        """Return True once the run has ended. Further tells then leave its result as it is."""
        return ~self._run.outcome.running

    @property
    def count(self) -> Array:
        """Return how many of the asked points count. The others are padding, inside the bounds."""
        is_first = self._run.outcome.nfev == 0
        later = trial_count(self._task, self._run)
        return jnp.where(self.done, 0, jnp.where(is_first, self._task.algorithm.pop_size, later))

    @property
    def result(self) -> Result:
        """Return the best point so far, as a `Result`."""
        return make_result(self._task, self._run, self._layout)


def _padded(tree: PyTree, size: int) -> PyTree:
    """Repeat the arrays' last row until they have at least so many rows."""
    given = len(jax.tree.leaves(tree)[0])
    if given >= size:
        return tree
    rows = np.minimum(np.arange(size, dtype=np.int32), given - 1)
    return jax.tree.map(lambda column: column[rows], tree)


def _first_rows(tree: PyTree, rows: int) -> PyTree:
    return jax.tree.map(lambda column: column[:rows], tree)


def _proposed(task: Task, run: Run) -> Proposal:
    """Ask for the next trials, with no fewer rows than the first population."""
    return _padded(kernel.ask(task, run), task.algorithm.pop_size)


@functools.partial(jax.jit, static_argnames=("layout", "constrained"))
def _first_state(task: Task, layout: Layout, constrained: bool) -> State:
    """Build a state of the final shape, in which nothing has been evaluated."""
    run = snapshots.unevaluated(task)
    zero = jnp.zeros((), np.int32)
    run = run._replace(outcome=run.outcome._replace(nfev=zero, status=zero))
    trials = _proposed(task, run).trials
    keys, x = _padded(first_points(task), len(trials.x))
    proposal = Proposal(keys, trials._replace(x=x))
    if constrained:
        run = snapshots.with_violations(run)
    return State(task, run, proposal, layout)


def _told(x: Given) -> Given:
    raise TypeError("this problem's values come through tell.")


def _problem(bounds: Given, x0: Given, start_bounds: Given, **options: Given) -> Problem:
    start_bounds = broadcast_bounds(start_bounds, x0)
    bounds = broadcast_bounds(bounds, x0)
    return Problem(_told, bounds, f_opt=None, start_bounds=start_bounds, **options)


def _start(
    problem: Problem, algorithm: Algorithm, stops: Stops, seed: Given, x0: Given, constrained: bool
) -> State:
    """Build the first state, for an algorithm that `bind` returned."""
    refuse_if_jax_is_lost()
    if algorithm.immediate:
        raise ValueError("ask gives a whole generation at once: use updating='deferred'.")
    if algorithm._takes_gradients:
        raise ValueError("tell takes values, and no gradients: leave jac out.")
    task = with_code_hash(make_task(problem, algorithm, seed_key(seed), stops, x0))
    if not under_transformation():  # refuse a population that the device cannot hold
        placement.bytes_per_run(algorithm, task, Hardware.choose(devices=1).memory)
    warn_if_unresolved(problem)
    return _first_state(task, layout=problem._layout, constrained=constrained)


def init(
    algorithm: Algorithm,
    bounds: Given,
    max_evals: int | None = None,
    seed: Given = 0,
    *,
    target: float | None = None,
    tol: float | None = None,
    patience: int | None = None,
    x0: Given = None,
    start_bounds: Given = None,
    integrality: Given = None,
    log_scale: Given = None,
    constrained: bool = False,
) -> State:
    """Start a run whose first `ask` is its first population.

    The arguments are those of `minimize`, but there is no `tol` unless one is given. `constrained`
    gives the state its final form at once, as a `scan` that tells violations needs.

    Returns:
        The state, in which nothing has been evaluated yet.
    """
    problem = _problem(bounds, x0, start_bounds, integrality=integrality, log_scale=log_scale)
    stops = Stops(max_evals=max_evals, target=target, tol=tol, patience=patience)
    constrained = check_flag("constrained", constrained)
    if problem._layout.choices:
        raise ValueError("a JAX array cannot hold the items of a Choice: use jaxde.Optimizer.")
    bound = bind(algorithm, problem, stops)
    warn_of_unused_settings([bound])
    return _start(problem, bound, stops, seed, x0, constrained)


def ask(state: State) -> PyTree:
    """Return the points to evaluate next.

    Returns:
        `pop_size` rows, or more if the algorithm makes more trials. `State.count` says how many of
        them count. They have the structure of the bounds, so a dict gives a dict of columns.
    """
    return state._layout.unflatten(state._task.space.decode(state._proposal.trials.x))


def _numbers(
    name: str, given: Given, shapes: list[tuple[int | None, ...]], dtype: np.dtype
) -> Numbers:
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
    task = state._task
    run = state._run
    told = Values(values)
    if violations is not None:
        misses = jnp.where(jnp.isnan(violations), jnp.inf, jnp.maximum(violations, 0))
        misses = misses.reshape(len(values), -1)
        told = Values(values, misses.sum(axis=1), misses.max(axis=1, initial=0))
        run = snapshots.with_violations(run)

    def after_first_population() -> Run:
        first = (state._proposal.keys, state._proposal.trials.x, told)
        return kernel.init(task, *_first_rows(first, task.algorithm.pop_size))

    def after_generation() -> Run:
        rows, _ = checked_calls.asks(task.algorithm, run.search)
        proposal, unpadded = _first_rows((state._proposal, told), rows)
        return choose(state.done, run, kernel.tell(task, run, proposal, unpadded))

    after = lax.cond(run.outcome.nfev == 0, after_first_population, after_generation)
    return State(task, after, _proposed(task, after), state._layout)


def tell(state: State, values: Given, violations: Given = None) -> State:
    """Tell the run one value for each row of `ask(state)`.

    `violations` has a number for each row, or one for each of its constraints; a constraint is met
    where its number is at most 0. Once given, they must be given every time.

    Returns:
        The state after that generation.
    """
    rows = len(state._proposal.keys)
    dtype = state._proposal.trials.x.dtype
    if violations is not None:
        violations = _numbers("violations", violations, [(rows,), (rows, None)], dtype)
    elif state._run.outcome.values.violation is not None:
        raise ValueError("this run has constraints: give violations with every tell.")
    return _tell(state, _numbers("values", values, [(rows,)], dtype), violations)


def _columns_of_group(plan: Plan, group: Group, task: Task) -> Columns:
    runs = len(group.run_ids) * group.shrinking
    capacities = placement.stages(group.example, group.stacked, runs)
    columns = columns_of(kernel.solve(task, capacities, performance.BLOCK), plan.recorder)
    if plan.design.constrained:
        for name in ("violation", "maxcv"):
            columns.setdefault(name, jnp.zeros_like(columns["fun"]))
    padding = ((0, 0), (0, plan.design.widest - group.problem.dim))
    columns["x"] = jnp.pad(columns["x"], padding, constant_values=np.nan)
    columns["error"] = columns["fun"] - task.floor
    columns["fun"] = columns["fun"] + group.problem.bias
    return columns


def sweep(
    problem: Problem | Sequence[Problem] | Mapping[Given, Problem],
    algorithm: Algorithm | Sequence[Algorithm] | Mapping[Given, Algorithm] | None = None,
    grid: Mapping[str, Iterable[Given]] | None = None,
    seeds: int | Iterable[int] = 30,
    max_evals: int | Callable[[int], int] | None = None,
    target: float | None = None,
    *,
    max_generations: int | None = None,
    min_variance: float | None = None,
    patience: int | None = None,
    record: bool | str | Iterable[str] = False,
    record_points: int = 101,
) -> tuple[Callable[[dict[str, Numbers]], dict[str, Array]], dict[str, Numbers]]:
    """Build a whole sweep as one function, which `jax.jit` makes into one device call.

    The arguments are those of `jaxde.sweep`.

    Returns:
        `(function, inputs)`. `inputs` is a flat dict of the sweep's numbers. `function(inputs)`
            gives a dict of arrays with a row for each run, in the order of `study.runs`: x, fun,
            error, nfev, nit, status and mutated; violation and maxcv under constraints; and
            `record/...` for what was recorded. Call it in the precision in which it was made.

    Examples:
        >>> import jaxde
        >>> function, inputs = sweep(jaxde.problems.sphere(2), DE(10), seeds=3, max_evals=100)
        >>> jax.jit(function)(inputs)["nfev"].tolist()
        [100, 100, 100]
    """
    request = Request.of(locals())
    design = make_design(problem, DE() if algorithm is None else algorithm, grid, seeds)
    if any(one.host for one in design.problems.values()):
        raise ValueError("a problem with host=True cannot run in one device call: use jaxde.sweep.")
    plan = Plan.of(design, request)
    warn_of_unused_settings(point.algorithm for point in design.points)
    caller = JaxConfig.current()
    objectives = [CheckedFunction(one, caller).in_place() for one in design.problems.values()]
    wide = is_accelerator(default_device())
    plan.make_groups(Stacker(design.problems, objectives, wide, one_call=True))
    for one in design.problems.values():
        warn_if_unresolved(one)

    tasks = [group.task(group.run_ids, len(group.run_ids)) for group in plan.groups]
    inputs = {
        jax.tree_util.keystr(path, simple=True, separator="/"): leaf
        for path, leaf in jax.tree.leaves_with_path(tasks)
    }
    precision = current_float()
    names = list(inputs)
    structure = jax.tree.structure(tasks)
    order = np.argsort(np.concatenate([group.run_ids for group in plan.groups])).astype(np.int32)

    def function(inputs: dict[str, Numbers]) -> dict[str, Array]:
        if current_float() != precision:
            raise ValueError(
                f"this sweep was made in {precision}: call it with the same jax.enable_x64."
            )
        given = jax.tree.unflatten(structure, [jnp.asarray(inputs[name]) for name in names])
        parts = [
            _columns_of_group(plan, group, task)
            for group, task in zip(plan.groups, given, strict=True)
        ]
        return jax.tree.map(lambda *columns: jnp.concatenate(columns)[order], *parts)

    return function, inputs
