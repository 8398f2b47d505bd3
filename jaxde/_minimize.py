"""`minimize`: one run on a user's own function."""

import contextlib
import dataclasses
import time
from collections.abc import Callable, Iterable, Iterator

import jax
import numpy as np

from jaxde import _gradient_option
from jaxde._checks import check_flag, check_number
from jaxde._interrupts import interruptible
from jaxde._loops import with_automatic_axes
from jaxde._one_run.call import Call
from jaxde._one_run.request import Request
from jaxde._precision import in_float64, under_transformation, wants_x64
from jaxde._types import Given, PathLike
from jaxde._warnings import FallbackWarning, warn
from jaxde.algorithms import Auto
from jaxde.algorithms.pooled import Pooled
from jaxde.core.recording import Recorder
from jaxde.core.stopping import Stops
from jaxde.core.task import check_algorithm, seed_key
from jaxde.evaluation import failures
from jaxde.evaluation.executors import size_of
from jaxde.evaluation.table import parse_known
from jaxde.files.folder import algorithm_for, first_call_of, recorder_for
from jaxde.machine.forks import refuse_if_jax_is_lost
from jaxde.machine.hardware import Hardware
from jaxde.machine.jax_config import JaxConfig
from jaxde.objective.checking import CheckedFunction
from jaxde.objective.choice import until_confirmed
from jaxde.parts import Algorithm
from jaxde.problems.problem import Problem
from jaxde.result import Result
from jaxde.runtime import single
from jaxde.spec.accuracy import warn_if_unresolved
from jaxde.spec.bounds import for_each_variable


def _is_unset(value: Given) -> bool:
    return value is None or (isinstance(value, tuple | list) and not value)


def _problem(fun: Given, bounds: Given, x0: Given, args: Given, **options: Given) -> Problem:
    """The problem that the arguments describe, or the given one with those that were set."""
    given = {name: value for name, value in options.items() if not _is_unset(value)}
    if not _is_unset(args):
        given["args"] = args
    elif args != ():  # None, or an empty list, is one argument
        given["args"] = (args,)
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
        if np.array_equal(fun.start_bounds, fun.bounds):  # then they follow the new bounds
            given.setdefault("start_bounds", None)
    return dataclasses.replace(fun, **given)


def _check_traceable(dtype: Given, **needs_python: Given) -> None:
    for name, value in needs_python.items():
        if value is not None and value is not False:
            raise ValueError(
                f"{name} needs Python between generations: leave it out under jit or vmap."
            )
    if dtype is not None and wants_x64(dtype) != in_float64():
        raise ValueError(
            "under jit or vmap the precision is the caller's: set it with jax.enable_x64."
        )


def _planned_workers(workers: int | None, checkpoint: PathLike | None) -> int | None:
    """A run that resumes keeps the plan that it began with."""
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


@contextlib.contextmanager
def _result_on_ctrl_c() -> Iterator[None]:
    """Before the search has begun, the result so far is None."""
    try:
        yield
    except KeyboardInterrupt as error:
        if not hasattr(error, "result"):
            failures.attach(error, result=None)
        raise


@interruptible
def minimize(
    fun: Callable[..., Given] | Problem,
    bounds: Given = None,
    algorithm: Algorithm | None = None,
    args: Given = (),
    max_evals: int | None = None,
    target: float | None = None,
    seed: Given = 0,
    *,
    x0: Given = None,
    start_bounds: Given = None,
    integrality: Given = None,
    log_scale: Given = None,
    constraints: Given = (),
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
    executor: Given = None,
    timeout: float | None = None,
    on_error: str | None = None,
    known: Given = None,
    record: bool | str | Iterable[str] = False,
    record_points: int = 101,
    dtype: Given = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
    max_memory: int | str | None = None,
    devices: Given = None,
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
            every axis, or its values tie; 0 is off. Default 1e-8 (1e-5 in float32), or 0 with
            a target.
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
            given. -1 means one for each core. This and the next four imply `host=True`.
        executor: A `concurrent.futures.Executor` or a Dask client that makes the calls.
        timeout: The seconds that one call may take.
        on_error: "raise" (the default), or "nan" to count a call that fails as NaN and go on.
        known: Earlier points to start from: `result.evaluations`, (points, values), or points.
        record: True, or the names of quantities to keep in `result.history`.
        record_points: How many points of the run are kept.
        dtype: "float64" or "float32". By default float64, except on a TPU, if `fun` allows it.
        checkpoint: A folder in which the run is saved, and from which the same call carries on,
            also with a larger `max_evals`.
        progress: Whether to show a bar. Default: for long work, on a terminal or in a notebook.
        max_memory: Bytes, or a size such as "2GB". Default: most of what is free.
        devices: The device to use. Default: JAX's.

    >>> result = minimize(lambda x: ((x - 1) ** 2).sum(), [(-5, 5)] * 3)
    >>> result.success, result.x.round(6).tolist()
    (True, [1.0, 1.0, 1.0])
    """
    if under_transformation() and jax.sharding.get_abstract_mesh().explicit_axes:
        return with_automatic_axes(minimize, dict(locals()))
    refuse_if_jax_is_lost()
    deadline = np.inf
    if max_time is not None:
        deadline = time.monotonic() + check_number("max_time", max_time, 0)

    problem = _problem(
        fun,
        bounds,
        x0,
        args,
        start_bounds=start_bounds,
        integrality=integrality,
        log_scale=log_scale,
        constraints=constraints,
        equality_tol=equality_tol,
        noisy=noisy,
        host=host,
        vectorized=vectorized,
        map=map,
        workers=workers,
        executor=executor,
        timeout=timeout,
        on_error=on_error,
    )
    if known is not None:
        problem = dataclasses.replace(problem)  # the user's own stays as it is
        problem._require_python("known")
    if problem.executor is not None and problem.workers is None:
        problem = dataclasses.replace(problem, workers=size_of(problem.executor))
    if callback is not None and not callable(callback):
        raise ValueError(f"callback must be a function of the result so far, not {callback!r}.")
    if check_flag("polish", polish) and problem.noisy:
        raise ValueError("a gradient would follow the noise: with noisy=True, leave polish out.")
    if seed is None and checkpoint is not None:
        raise ValueError("a checkpoint belongs to one seed: give a number as seed.")
    planned = None
    if algorithm is None or (type(algorithm) is Auto and algorithm == Auto()):
        planned = _planned_workers(problem.workers, checkpoint)
        if planned is not None and planned > 1:
            algorithm = Pooled(workers=planned, descend=not problem.noisy)
    if algorithm is None:
        algorithm = Auto(descend=False) if problem.noisy else Auto()
    algorithm = algorithm_for(checkpoint, check_algorithm(algorithm))
    problem = _gradient_option.checked(jac, problem, algorithm, polish)

    stops = Stops(
        max_evals=max_evals,
        max_generations=max_generations,
        target=target,
        tol=tol,
        patience=patience,
    )
    request = Request(
        problem=problem,
        name=problem.name if isinstance(fun, Problem) else "",
        algorithm=algorithm,
        key=seed_key(seed),
        stops=stops,
        x0=x0,
        recorder=recorder_for(checkpoint, Recorder.parse(record, record_points)),
        polish=polish,
        jac=jac,
        known=None if known is None else parse_known(known, problem),
        workers=planned,
    )
    caller = JaxConfig.current()

    if under_transformation():
        _check_traceable(
            dtype,
            **{option: getattr(problem, option) for option in ("workers", "executor", "timeout")},
            known=known,
            jac=jac,
            host=problem.host,
            callback=callback,
            max_time=max_time,
            checkpoint=checkpoint,
            progress=progress,
            max_memory=max_memory,
            devices=devices,
        )
        request.task()  # so that bad input is refused before the function is called at all
        objective = CheckedFunction(problem, caller).in_place()
        task = request.decided(objective).task()
        warn_if_unresolved(problem)
        return request.result(task, single.run_traced(task, objective, polish, jac))

    with _result_on_ctrl_c():
        hardware = Hardware.choose(1 if devices is None else devices, max_memory)
        if len(hardware.devices) > 1:
            raise ValueError("one run uses one device: give devices=1, or that device.")
        (device,) = hardware.devices
        x64 = wants_x64(dtype, device)
        function = CheckedFunction(problem, caller, device)
        with JaxConfig(x64).applied():
            task = request.task()  # so that bad input is refused before the function is called
        call = Call(request, function, hardware, task, callback, deadline, checkpoint, progress)
        with contextlib.closing(function.python):
            return until_confirmed(
                call.search, [function], x64, precision_is_fixed=dtype is not None
            )
