"""Define `minimize`: read its arguments, and choose its algorithm."""

import dataclasses
import time
from collections.abc import Callable, Iterable
from concurrent.futures import Executor

import jax
import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from jaxde._interrupts import interruptible
from jaxde._loops import with_automatic_axes
from jaxde._precision import under_transformation
from jaxde._types import Constraints, Devices, Given, KnownPoints, PathLike, PyTree, Seed
from jaxde._warnings import FallbackWarning, warn
from jaxde.algorithms import Auto
from jaxde.algorithms.auto.pooled import Pooled
from jaxde.core.task import check_algorithm
from jaxde.evaluation import failures
from jaxde.evaluation.table import parse_known
from jaxde.files.checkpoint import algorithm_for, first_call_of
from jaxde.machine.forks import refuse_if_jax_is_lost
from jaxde.parts import Algorithm
from jaxde.problems.problem import Problem
from jaxde.request import Request, is_set, with_workers_known
from jaxde.result import Result
from jaxde.runtime.minimization import Minimization, uses_gradients
from jaxde.runtime.unused_settings import warn_of_unused_settings
from jaxde.spec.layout import broadcast_bounds


def _problem(fun: Given, bounds: Given, args: Given, request: Request) -> Problem:
    """Build the problem that the arguments describe, or change the given one as they say."""
    given = dict(request.problem_options)
    if is_set(args):
        given["args"] = args
    elif args != ():  # None, or an empty list, is one argument
        given["args"] = (args,)
    if "start_bounds" in given:
        given["start_bounds"] = broadcast_bounds(given["start_bounds"], request.x0)

    if not isinstance(fun, Problem):
        if bounds is None:
            raise ValueError("bounds are needed: a (low, high) pair for each variable.")
        return Problem(fun, broadcast_bounds(bounds, request.x0), f_opt=None, **given)
    if bounds is not None:
        given["bounds"] = fun._layout.box("bounds", broadcast_bounds(bounds, request.x0))
        if len(given["bounds"]) != fun.dim:
            raise ValueError(
                f"bounds has {len(given['bounds'])} pairs, but the problem has {fun.dim} variables."
            )
        if np.array_equal(fun.start_bounds, fun.bounds):  # then they follow the new bounds
            given.setdefault("start_bounds", None)
    return dataclasses.replace(fun, **given)


def _planned_workers(workers: int | None, checkpoint: PathLike | None) -> int | None:
    """Return the workers to plan for. A run that resumes keeps the plan that it began with."""
    first_call = first_call_of(checkpoint)
    if first_call is None:
        return workers
    planned = first_call["workers"]
    if (workers or 1) > (planned or 1):
        warn(
            f"the run in {checkpoint} was planned for {planned or 1} at a time, and keeps that "
            f"plan, so some of the {workers} workers will be idle. To use them all, start a new "
            "run with known=result.evaluations.",
            FallbackWarning,
        )
    return planned


def _algorithm(
    given: Algorithm | None, problem: Problem, checkpoint: PathLike | None
) -> tuple[Algorithm, int | None]:
    """Choose the algorithm. Returns it with the workers that the default has planned for."""
    algorithm = given
    planned = None
    if given is None or (type(given) is Auto and given == Auto()):
        planned = _planned_workers(problem.workers, checkpoint)
        if planned is not None and planned > 1:
            algorithm = Pooled(workers=planned, descend=not problem.noisy)
    if algorithm is None:
        algorithm = Auto(descend=False) if problem.noisy else Auto()
    return algorithm_for(checkpoint, check_algorithm(algorithm)), planned


def _check_own_gradient(problem: Problem, algorithm: Algorithm, polish: bool) -> None:
    """Refuse a function as `jac` that could not be honoured."""
    if problem._layout.choices:
        raise ValueError("a point with a Choice has no gradient: leave jac out.")
    if not polish and (problem.workers or 1) > 1:
        raise ValueError(
            "jac is called at one point at a time: leave out either it or the workers."
        )
    if not polish and not uses_gradients(algorithm, problem):
        raise ValueError(
            "nothing would call jac. Gradients serve polish=True, and the default algorithm's "
            "descents on a problem without constraints or noise: leave jac out, or use either."
        )
    if problem.host is False:
        raise ValueError(
            "jac is called from Python, and so is fun: leave out host=False. To give a compiled "
            "function a gradient of your own, use jax.custom_jvp."
        )


def _check_together(request: Request, problem: Problem, algorithm: Algorithm) -> None:
    """Refuse options that contradict each other."""
    if request.polish and problem.noisy:
        raise ValueError("a gradient would follow the noise: with noisy=True, leave polish out.")
    if request.seed is None and request.checkpoint is not None:
        raise ValueError("a checkpoint belongs to one seed: give a number as seed.")
    if request.jac is False and algorithm._takes_gradients:
        raise ValueError("jac=False contradicts the algorithm's jac=True: leave one out.")
    if callable(request.jac):
        _check_own_gradient(problem, algorithm, request.polish)


@interruptible
def minimize(
    fun: Callable[..., Given] | Problem,
    bounds: ArrayLike | PyTree = None,
    algorithm: Algorithm | None = None,
    args: object = (),
    max_evals: int | None = None,
    target: float | None = None,
    seed: Seed = 0,
    *,
    x0: ArrayLike | PyTree = None,
    start_bounds: ArrayLike | PyTree = None,
    integrality: ArrayLike | PyTree = None,
    log_scale: ArrayLike | PyTree = None,
    constraints: Constraints = (),
    equality_tol: float | None = None,
    noisy: bool | None = None,
    jac: Callable[..., Given] | bool | None = None,
    polish: bool = False,
    tol: float | None = None,
    max_generations: int | None = None,
    patience: int | None = None,
    max_time: float | None = None,
    callback: Callable[[Result], Given] | None = None,
    host: bool | None = None,
    vectorized: bool | None = None,
    map: Callable[..., Given] | None = None,
    workers: int | None = None,
    executor: Executor | None = None,
    timeout: float | None = None,
    on_error: str | None = None,
    retries: int | None = None,
    known: KnownPoints | None = None,
    record: bool | str | Iterable[str] = False,
    record_points: int = 101,
    dtype: DTypeLike | None = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
    max_memory: int | str | None = None,
    devices: Devices | None = None,
) -> Result:
    """Find the least value of `fun(x, *args)` inside the bounds. It works under `jit` and `vmap`.

    After Ctrl-C, the `KeyboardInterrupt` has the best point so far as its `result`. So has an error
    of a function that is called from Python, whose `x` is the point at which it was raised.

    Args:
        fun: Maps a point to a scalar; or a `Problem`, which brings its own bounds and optimum.
        bounds: (low, high) pairs, an (n, 2) array, `scipy.optimize.Bounds`, or a dict or other
            pytree of (low, high), whose structure x then has. With `x0`, one range will do.
            An `Integer` or a `Choice` may stand for a pair.
        algorithm: Default: `Auto()`, or with workers a form of it that keeps them all busy.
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
        jac: The gradient, for descents and polishing. None takes JAX's, if `fun` is compiled.
            False uses only values. A function `jac(x, *args)` implies `host`.
        polish: Refine the answer with L-BFGS. Up to a tenth of the budget is kept for it.
        tol: A population has converged when it lies within tol * min(start range, max(|x|, 1)) on
            every axis, or its values tie; 0 is off. A variable close to 0 must also be known to
            three digits. Default 1e-8 (1e-5 in float32), or 0 with a target.
        max_generations: A limit on the generations after the first population.
        patience: Stop when so many evaluations in a row have brought no better value.
        max_time: A limit in seconds, compilation included. It is checked between generations, and
            before each call from Python.
        callback: Gets the result so far after each generation. It stops the run by returning
            True or raising StopIteration.
        host: True calls `fun` from Python, and False insists on compiling it. By default it is
            compiled if that is known to be safe.
        vectorized: `fun` maps a population of shape (m, n) to m values.
        map: Evaluates a population as `map(function, points)`, as a pool's does.
        workers: How many calls run at once: in a pool of processes, unless `executor` or `map` is
            given. -1 means one for each core. This and the next five imply `host=True`.
        executor: A `concurrent.futures.Executor` or a Dask client that makes the calls.
        timeout: The seconds that one call may take.
        on_error: "raise" (the default), or "nan" to count a call that fails as NaN and go on.
        retries: How often a failed call is tried again before `on_error` applies. A point costs
            one evaluation of the budget, however many tries it takes.
        known: Earlier points to start from: `result.evaluations`, (points, values), or points.
            One that is about to be the answer is evaluated once, which counts.
        record: True, or the names of quantities to keep in `result.history`.
        record_points: How many points of the run are kept.
        dtype: "float64" or "float32". By default float64, except on a TPU, if `fun` allows it.
        checkpoint: A folder in which the run is saved, and from which the same call carries on,
            also with a larger `max_evals`.
        progress: Whether to show a bar. Default: for long work, on a terminal or in a notebook.
        max_memory: Bytes, or a size such as "2GB". Default: most of what is free.
        devices: The device to use. Default: JAX's, or the CPU for work that is too small for it.

    Returns:
        A `Result`, with the best point `x`, its value `fun`, `success` and a `message`.

    Examples:
        >>> result = minimize(lambda x: ((x - 1) ** 2).sum(), [(-5, 5)] * 3)
        >>> result.success, result.x.round(6).tolist()
        (True, [1.0, 1.0, 1.0])
    """
    arguments = dict(locals())
    if under_transformation() and jax.sharding.get_abstract_mesh().explicit_axes:
        return with_automatic_axes(minimize, arguments)
    refuse_if_jax_is_lost()
    began = time.monotonic()
    request = Request.of(arguments)

    problem = with_workers_known(_problem(fun, bounds, args, request))
    if known is not None:
        problem._require_python("known")
        request = dataclasses.replace(request, known=parse_known(known, problem))
    algorithm, planned_workers = _algorithm(algorithm, problem, checkpoint)
    _check_together(request, problem, algorithm)
    warn_of_unused_settings([algorithm])
    if callable(jac):
        problem = dataclasses.replace(problem, host=True)

    name = problem.name if isinstance(fun, Problem) else ""
    minimization = Minimization(problem, algorithm, request, name, planned_workers)
    if under_transformation():
        return minimization.run_traced()
    try:
        return minimization.run(began)
    except KeyboardInterrupt as error:
        if not hasattr(error, "result"):  # the search had not begun
            failures.attach(error, result=None)
        raise
