"""`minimize`: one run on a user's own function."""

import contextlib
import dataclasses
import functools
import time
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np

from jaxde._checks import check_flag, check_number
from jaxde._interrupts import interruptible
from jaxde._loops import with_automatic_axes
from jaxde._precision import current_float, under_transformation, wants_x64
from jaxde.algorithms import Auto
from jaxde.core.recording import Recorder
from jaxde.core.step import Run
from jaxde.core.stopping import Status
from jaxde.core.task import Task, bind, make_task, seed_key
from jaxde.objective.caller import Settings
from jaxde.objective.choice import Candidate, Objective, choose
from jaxde.objective.doubts import warn_if_below_optimum, warn_if_unresolved
from jaxde.objective.host import HostObjective
from jaxde.parts import Algorithm
from jaxde.problems.bounds import for_each_variable
from jaxde.problems.problem import Problem
from jaxde.result import Result, make_result
from jaxde.runtime import single
from jaxde.runtime.hardware import Hardware
from jaxde.runtime.progress import progress_bar
from jaxde.runtime.saving import open_for_one_run
from jaxde.study.storage import PathLike


def _is_unset(value: Any) -> bool:
    return value is None or (isinstance(value, tuple | list) and not value)


def _problem(fun: Any, bounds: Any, x0: Any, **options: Any) -> Problem:
    """The problem that the arguments describe, or the given one with those that were set."""
    given = {name: value for name, value in options.items() if not _is_unset(value)}
    if "start_bounds" in given:
        given["start_bounds"] = for_each_variable(given["start_bounds"], x0)
    if not isinstance(fun, Problem):
        if bounds is None:
            raise ValueError("bounds are needed: a (low, high) pair for each variable.")
        return Problem(fun, for_each_variable(bounds, x0), f_opt=None, **given)
    if bounds is not None:
        given["bounds"] = fun._layout.box("bounds", for_each_variable(bounds, x0))
        if len(given["bounds"]) != fun.dim:
            raise ValueError(
                f"bounds has {len(given['bounds'])} pairs, but the problem has {fun.dim} variables."
            )
        if np.array_equal(fun.start_bounds, fun.bounds):
            given.setdefault("start_bounds", None)
    return dataclasses.replace(fun, **given)


def _check_traceable(dtype: Any, **needs_python: Any) -> None:
    for name, value in needs_python.items():
        if value is not None and value is not False:
            raise ValueError(
                f"{name} needs Python between generations: leave it out under jit or vmap."
            )
    if dtype is not None and wants_x64(dtype) != (current_float() == np.float64):
        raise ValueError(
            "under jit or vmap the precision is the caller's: set it with jax.enable_x64."
        )


@dataclasses.dataclass
class _Watch:
    """What happens on the host between segments: the bar, the callback and the clock."""

    callback: Callable[[Result], Any] | None
    caller: Settings
    deadline: float
    bar: Any
    result: Callable[[Run], Result]

    def __call__(self, run: Run) -> Status:
        if self.bar is not None:
            self.bar.set_postfix_str(f"best {run.outcome.values.fun:.6g}", refresh=False)
            self.bar.update(int(run.outcome.nfev) - self.bar.n)
        if self.callback is not None:
            so_far = self.result(run)
            try:
                with self.caller.applied():
                    if self.callback(so_far):
                        return Status.CALLBACK
            except StopIteration:
                return Status.CALLBACK
        return Status.MAX_TIME if time.monotonic() >= self.deadline else Status.RUNNING


def _result(task: Task, problem: Problem, name: str, objective: Objective, run: Run) -> Result:
    if isinstance(objective, HostObjective) and objective.skipped:  # as in SciPy, only calls count
        run = run._replace(outcome=run.outcome._replace(nfev=run.outcome.nfev - objective.skipped))
    history = task.recorder and task.recorder.history(run.record, problem.f_opt or 0.0)
    return make_result(task, run, problem._layout, problem.bias, history=history, problem=name)


@interruptible
def minimize(
    fun: Callable[..., Any] | Problem,
    bounds: Any = None,
    algorithm: Algorithm | None = None,
    args: Any = (),
    max_evals: int | None = None,
    target: float | None = None,
    seed: Any = 0,
    *,
    x0: Any = None,
    start_bounds: Any = None,
    integrality: Any = None,
    log_scale: Any = None,
    constraints: Any = (),
    equality_tol: float | None = None,
    noisy: bool | None = None,
    polish: bool = False,
    tol: float | None = None,
    max_generations: int | None = None,
    max_time: float | None = None,
    callback: Callable[[Result], Any] | None = None,
    host: bool | None = None,
    vectorized: bool | None = None,
    map: Callable[..., Any] | None = None,
    record: bool | str | Iterable[str] = False,
    record_points: int = 101,
    dtype: Any = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
    max_memory: int | str | None = None,
    devices: Any = None,
) -> Result:
    """Find the least value of `fun(x, *args)` inside the bounds. It works under `jit` and `vmap`.

    After Ctrl-C, the `KeyboardInterrupt` has the best point so far as its `result`.

    Args:
        fun: Maps a point to a scalar; or a `Problem`, which brings its own bounds and optimum.
        bounds: (low, high) pairs, an (n, 2) array, `scipy.optimize.Bounds`, or a dict or other
            pytree of (low, high), whose structure x then has. With `x0`, one range will do.
        algorithm: Default: `Auto()`.
        args: Further arguments of `fun`. New arrays of the same shape do not compile again.
        max_evals: The budget, polishing included. Default 10,000 n.
        target: Stop when the value (for a `Problem`, the error) is at most this.
        seed: A whole number, a JAX key, a NumPy `Generator`, or None for a fresh seed.
        x0: A point to include in the first population.
        start_bounds: Where the first population lies. Default: the bounds.
        integrality: True for each variable that must be a whole number.
        log_scale: True, or True for each variable, to search its logarithm.
        constraints: SciPy's `LinearConstraint`, `NonlinearConstraint` or dicts, one or a list.
        equality_tol: How far a row with lb = ub may be missed and still count. Default 1e-6.
        noisy: `fun(x, key, *args)` gets a fresh JAX key for each evaluation.
        polish: Refine the answer with L-BFGS. Up to a tenth of the budget is kept for it.
        tol: A population has converged when it lies within tol * min(start range, max(|x|, 1)) on
            every axis, or its values tie; 0 is off. Default 1e-8 (1e-5 in float32), or 0 with
            a target.
        max_generations: A limit on the generations after the first population.
        max_time: A limit in seconds, compilation included; checked between generations.
        callback: Gets the result so far after each generation. It stops the run by returning
            True or raising StopIteration.
        host: True calls `fun` from Python, and False insists on compiling it. By default it is
            compiled if that gives the same values.
        vectorized: `fun` maps a population of shape (m, n) to m values.
        map: Evaluates a population as `map(function, points)`, as a pool's does.
        record: True, or the names of quantities to keep in `result.history`.
        record_points: How many points of the run are kept.
        dtype: "float64" or "float32". By default float64, except on a TPU, if `fun` allows it.
        checkpoint: A folder in which the run is saved, and from which the same call carries on.
        progress: Whether to show a bar. Default: for long work, on a terminal or in a notebook.
        max_memory: Bytes, or a size such as "2GB". Default: most of what is free.
        devices: The device to use. Default: JAX's.

    >>> result = minimize(lambda x: ((x - 1) ** 2).sum(), [(-5, 5)] * 3)
    >>> result.success, result.x.round(6).tolist()
    (True, [1.0, 1.0, 1.0])
    """
    if under_transformation() and jax.sharding.get_abstract_mesh().explicit_axes:
        return with_automatic_axes(minimize, dict(locals()))
    began, caller = time.monotonic(), Settings.current()
    deadline = np.inf if max_time is None else began + check_number("max_time", max_time, 0)
    about = {"args": (args,) if _is_unset(args) and args != () else args, "noisy": noisy}
    about |= {"start_bounds": start_bounds, "integrality": integrality, "log_scale": log_scale}
    about |= {"constraints": constraints, "equality_tol": equality_tol}
    problem = _problem(fun, bounds, x0, **about, host=host, vectorized=vectorized, map=map)
    name = problem.name if isinstance(fun, Problem) else ""
    if callback is not None and not callable(callback):
        raise ValueError(f"callback must be a function of the result so far, not {callback!r}.")
    if check_flag("polish", polish) and problem.noisy:
        raise ValueError("a gradient would follow the noise: with noisy=True, leave polish out.")
    if seed is None and checkpoint is not None:
        raise ValueError("a checkpoint belongs to one seed: give a number as seed.")
    bound = bind(
        (Auto(descend=False) if problem.noisy else Auto()) if algorithm is None else algorithm,
        problem,
        max_evals,
    )
    key, recorder = seed_key(seed), Recorder.parse(record, record_points)
    stops = {"max_evals": max_evals, "max_generations": max_generations, "target": target}

    def checked_task() -> Task:
        usual = None if target is not None else 1e-8 if current_float() == np.float64 else 1e-5
        return make_task(
            problem, bound, key, x0, recorder, **stops, tol=usual if tol is None else tol
        )

    candidate = Candidate(problem, caller)
    if under_transformation():
        options = {"callback": callback, "max_time": max_time, "checkpoint": checkpoint}
        options |= {"progress": progress, "max_memory": max_memory, "devices": devices}
        _check_traceable(dtype, host=problem.host, **options)
        task, traced = checked_task(), candidate.in_place()
        warn_if_unresolved(problem)
        return _result(task, problem, name, traced, single.run_traced(task, traced, polish))

    hardware = Hardware.choose(1 if devices is None else devices, max_memory)
    if len(hardware.devices) > 1:
        raise ValueError("one run uses one device: give devices=1, or that device.")
    with Settings(wants_x64(dtype)).applied():
        task = checked_task()  # before the function is called at all
    while True:
        choice = choose([candidate], dtype)
        (objective,) = choice.objectives
        with choice.settings.applied(), contextlib.ExitStack() as stack:
            if task.space.lower.dtype != current_float():
                task = checked_task()
            warn_if_unresolved(problem)
            folder = None
            if checkpoint is not None:
                folder = stack.enter_context(
                    open_for_one_run(checkpoint, problem, objective, task, bound, polish)
                )
            bar = progress_bar(progress, int(task.limits.max_evals), 0, "evaluations")
            if bar is not None:
                stack.callback(bar.close)
            result = functools.partial(_result, task, problem, name, objective)
            search = single.Search(task, objective, hardware, polish, folder)
            try:
                run = search.run(
                    _Watch(callback, caller, deadline, bar, result), callback is not None
                )
            except KeyboardInterrupt as interrupt:
                if so_far := search.interrupted():
                    interrupt.result = best = result(so_far)  # type: ignore[attr-defined]
                    interrupt.add_note(f"jaxde: the best so far is {best.fun} at {best.x}.")
                raise
            outcome = run.outcome
            if candidate.confirms(objective, outcome.x, float(outcome.values.fun), checkpoint):
                feasible = not outcome.values.violation
                warn_if_below_optimum(
                    problem, outcome.values.fun if feasible else np.nan, task.limits.least_error
                )
                return result(run)
