"""`minimize`: one run on a user's own function."""

import contextlib
import dataclasses
import time
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np

from jaxde._checks import check_count, check_number
from jaxde._precision import current_float, under_transformation, wants_x64
from jaxde.algorithms import Algorithm
from jaxde.algorithms.default import default_algorithm
from jaxde.core.recording import Recorder
from jaxde.core.step import Outcome
from jaxde.core.stopping import Status
from jaxde.core.task import Task, bind, make_limits, make_space, numbers, seed_key
from jaxde.objective.compiled import make_objective
from jaxde.objective.constraints import Constraints
from jaxde.problems.layout import Layout
from jaxde.problems.problem import Problem
from jaxde.result import Result, make_result
from jaxde.runtime import single


def _problem(fun: Any, bounds: Any, start_bounds: Any, layout: Layout, **options: Any) -> Problem:
    if bounds is None and not isinstance(fun, Problem):
        raise ValueError("bounds are needed: a (low, high) pair for each variable.")
    if bounds is not None:
        options["bounds"] = layout.box("bounds", bounds)
    start = None if start_bounds is None else layout.box("start_bounds", start_bounds)
    if not isinstance(fun, Problem):
        problem = Problem(fun, start_bounds=start, **options)
        return dataclasses.replace(problem, fun=layout.adapt(fun))
    if options.get("bounds", fun.bounds).shape != fun.bounds.shape:
        raise ValueError(
            f"bounds has {len(options['bounds'])} pairs, but the problem has {fun.dim} variables."
        )
    if start is None and (bounds is None or not np.array_equal(fun.start_bounds, fun.bounds)):
        start = fun.start_bounds
    return dataclasses.replace(fun, start_bounds=start, **options)


def _precision(dtype: Any, **host_only: Any) -> contextlib.AbstractContextManager[Any]:
    if not under_transformation():
        return jax.enable_x64(wants_x64(dtype))
    for name, value in host_only.items():
        if value is not None:
            raise ValueError(
                f"{name} needs Python between generations: leave it out under jit or vmap."
            )
    if dtype is not None and wants_x64(dtype) != (current_float() == np.float64):
        raise ValueError(
            "under jit or vmap the precision is the caller's: set it with jax.enable_x64."
        )
    return contextlib.nullcontext()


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
    constraints: Any = (),
    equality_tol: float = 1e-6,
    polish: bool = False,
    tol: float | None = None,
    max_generations: int | None = None,
    max_time: float | None = None,
    callback: Callable[[Result], Any] | None = None,
    host: bool = False,
    vectorized: bool = False,
    map: Callable[..., Any] | None = None,
    record: bool | str | Iterable[str] = False,
    record_points: int = 101,
    dtype: Any = None,
) -> Result:
    """Find the least value of `fun(x, *args)` inside the bounds. It works under `jit` and `vmap`.

    Args:
        fun: Maps a point to a scalar; or a `Problem`, which brings its own bounds and optimum.
        bounds: (low, high) pairs, an (n, 2) array, `scipy.optimize.Bounds`, or a dict or other
            pytree of (low, high), whose structure x then has.
        algorithm: Default: see docs/choosing.md.
        args: Further arguments of `fun`. New data of the same shape does not compile again.
        max_evals: The budget, polishing included. Default 10,000 n.
        target: Stop when the value (for a `Problem`, the error) is at most this.
        seed: A whole number or a JAX key.
        x0: A point to include in the first population.
        start_bounds: Where the first population lies. Default: the bounds.
        integrality: True for each variable that must be a whole number.
        constraints: SciPy's `LinearConstraint` and `NonlinearConstraint`, one or a list.
        equality_tol: How far a row with lb = ub may be missed and still count as met.
        polish: Refine the answer with L-BFGS. Up to a tenth of the budget is kept for it.
        tol: Stop when the population lies within tol * min(start range, max(|x|, 1)) on every axis,
            or its values tie; 0 is off. Default 1e-8 (1e-5 in float32); 0 with a target.
        max_generations: A limit on the generations after the first population.
        max_time: A limit in seconds, compilation included; checked between generations.
        callback: Gets the result so far after each generation. It stops the run by returning
            True or raising StopIteration.
        host, vectorized, map: For functions that JAX cannot trace; see `Problem`.
        record, record_points: What to keep in `result.history`, as in `sweep`.
        dtype: "float64" (the default, except on a TPU) or "float32".

    >>> result = minimize(lambda x: ((x - 1) ** 2).sum(), [(-5, 5)] * 3)
    >>> result.success, result.x.round(6).tolist()
    (True, [1.0, 1.0, 1.0])
    """
    deadline = (
        np.inf if max_time is None else time.monotonic() + check_number("max_time", max_time, 0)
    )
    layout = Layout(bounds)
    args = args if isinstance(args, tuple) else (args,)
    how = {"args": args, "host": host, "vectorized": vectorized, "map": map}
    problem = _problem(fun, bounds, start_bounds, layout, **{k: v for k, v in how.items() if v})
    if callback is not None and not callable(callback):
        raise ValueError(f"callback must be a function of the result so far, not {callback!r}.")
    n, budget = problem.dim, None if max_evals is None else check_count("max_evals", max_evals)

    with _precision(dtype, host=problem.host or None, callback=callback, max_time=max_time):
        algorithm = bind(
            default_algorithm(n, budget) if algorithm is None else algorithm, problem.bounds
        )
        if tol is None and target is None:
            tol = 1e-8 if current_float() == np.float64 else 1e-5
        task = Task(
            algorithm=algorithm,
            key=seed_key(seed),
            space=make_space(problem.bounds, problem.start_bounds, x0, integrality, layout),
            limits=make_limits(algorithm.pop_size, n, budget, max_generations, target, tol=tol),
            floor=problem._floor,
            recorder=Recorder.parse(record, record_points),
        )
        objective = make_objective(problem, Constraints.parse(constraints, equality_tol, layout, n))

        def result(outcome: Outcome, history: Any = None) -> Result:
            extras = {
                "history": history,
                "problem": problem.name if isinstance(fun, Problem) else "",
            }
            return make_result(outcome, task.limits.target, layout, problem.bias, **extras)

        def interruption(outcome: Outcome) -> Status:
            try:
                if callback is not None and callback(result(outcome)):
                    return Status.CALLBACK
            except StopIteration:
                return Status.CALLBACK
            return Status.MAX_TIME if time.monotonic() >= deadline else Status.RUNNING

        if under_transformation():
            outcome, kept = single.run_traced(numbers(task), objective, polish)
        else:
            outcome, kept = single.run(
                numbers(task), objective, polish, interruption, callback is not None
            )
        return result(outcome, task.recorder and task.recorder.history(kept, problem.f_opt or 0.0))
