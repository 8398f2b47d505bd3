"""Define `sweep`: every combination in a grid, times every seed."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Executor
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import DTypeLike

from jaxde._interrupts import interruptible
from jaxde._precision import under_transformation, wants_x64
from jaxde._types import Devices, Given, PathLike
from jaxde._warnings import AccuracyWarning, warn
from jaxde.algorithms import DE
from jaxde.files.checkpoint import saved_algorithms
from jaxde.machine.hardware import Hardware
from jaxde.machine.jax_config import JaxConfig
from jaxde.objective.checking import CheckedFunction
from jaxde.objective.choice import until_confirmed
from jaxde.objective.protocol import Objective
from jaxde.parts import Algorithm
from jaxde.problems.problem import Problem
from jaxde.request import Request, with_workers_known
from jaxde.runtime import accelerator, info
from jaxde.runtime.design import Design, Label, make_design
from jaxde.runtime.plan import Plan, milestones_for
from jaxde.runtime.sweeping import run_plan
from jaxde.runtime.table import Columns
from jaxde.spec.problem import ProblemSpec, warn_if_below_optimum, warn_if_unresolved

if TYPE_CHECKING:
    from pandas import DataFrame

    from jaxde.study.results import Study


def _import_assemble() -> "Callable[..., Study]":
    """Import the function that makes a study. It needs pandas, which is slow to import."""
    from jaxde.study.results import assemble

    return assemble


def _warn_if_aocc_misleads(problem: ProblemSpec, best: float, low: float) -> None:
    if problem.noisy:
        warn(
            f"{problem.name!r} is noisy, so its aocc counts lucky draws: compare its errors.",
            AccuracyWarning,
        )
    elif problem.f_opt is None and best + problem.bias < -low:
        warn(
            f"{problem.name!r} has values below 0, to all of which aocc gives full marks: give its "
            "least value as f_opt.",
            AccuracyWarning,
        )


def _is_confirmed(
    plan: Plan, label: Label, function: CheckedFunction, columns: Columns, request: Request
) -> bool:
    """Return True if a direct call confirms a problem's best answer."""
    groups = [group for group in plan.groups if group.label == label]
    run_ids = np.concatenate([group.run_ids for group in groups])
    values = columns["fun"][run_ids]
    if "violation" in columns:
        values = np.where(columns["violation"][run_ids] > 0, np.inf, values)
    place = np.argsort(values)[0]  # unlike argmin, it puts NaN last
    best = run_ids[place]

    x = columns["x"][best, : function.problem.dim]
    if not function.confirms(groups[0].objective, x, columns["fun"][best], request.checkpoint):
        return False
    warn_if_below_optimum(function.problem, values[place], groups[0].stacked.limits.least_error)
    if request.aocc is not None:
        _warn_if_aocc_misleads(function.problem, values[place], request.aocc[0])
    return True


def _study(
    plan: Plan,
    request: Request,
    functions: dict[Label, CheckedFunction],
    hardware: Hardware,
    objectives: list[Objective],
) -> "Study | None":
    """Run the sweep, or return None if a compiled function turns out not to be the user's."""
    plan = plan.at_present_precision()
    plan.take_objectives(objectives, wide=hardware.wide)
    hardware = accelerator.for_sweep(hardware, plan.groups)
    plan.warn_of_small_F()
    for problem in plan.design.problems.values():
        warn_if_unresolved(problem)

    settings = info.describe_settings(plan)
    saved_as = info.describe_request(plan, request, functions)
    columns = run_plan(plan, request, saved_as, settings, hardware, meanwhile=_import_assemble)
    for function in functions.values():
        function.python.failures.raise_if_all()
        function.python.failures.sum_up(function.problem.name)
    # Each is asked, so that all wrong forms are ruled out at once.
    verdicts = [_is_confirmed(plan, *pair, columns, request) for pair in functions.items()]
    if not all(verdicts):
        return None
    assemble = _import_assemble()
    problems = [function.problem for function in functions.values()]
    return assemble(info.make_info(plan, functions, settings, hardware), columns, problems)


def _with_options(design: Design, request: Request) -> Design:
    """Give each problem the request's options, and each algorithm its form in the checkpoint."""
    problems = {}
    for label, problem in design.problems.items():
        if request.problem_options:
            problem = dataclasses.replace(problem, **request.problem_options)
        problems[label] = with_workers_known(problem)
    design = dataclasses.replace(design, problems=problems)
    return design.resumed_from(saved_algorithms(request.checkpoint))


@interruptible
def sweep(
    problem: Problem | Sequence[Problem] | Mapping[Given, Problem],
    algorithm: Algorithm | Sequence[Algorithm] | Mapping[Given, Algorithm] | None = None,
    grid: "Mapping[str, Iterable[Given]] | Iterable[Mapping[str, Given]] | DataFrame | None" = None,
    seeds: int | Iterable[int] = 30,
    max_evals: int | Callable[[int], int] | None = None,
    target: float | None = None,
    *,
    max_generations: int | None = None,
    min_variance: float | None = None,
    patience: int | None = None,
    record: bool | str | Iterable[str] = False,
    record_points: int = 101,
    record_at: Iterable[int] | Callable[[int], Iterable[int]] | None = None,
    keep_population: bool = False,
    aocc: bool | tuple[float, float] = False,
    workers: int | None = None,
    executor: Executor | None = None,
    timeout: float | None = None,
    on_error: str | None = None,
    retries: int | None = None,
    dtype: DTypeLike | None = None,
    checkpoint: PathLike | None = None,
    max_memory: int | str | None = None,
    devices: Devices | None = None,
    batching: str = "auto",
    progress: bool | None = None,
) -> "Study":
    """Run every combination of problem, algorithm and grid values with every seed.

    A run's random draws depend on its seed alone, and each run stops on its own.

    Args:
        problem: A `Problem`, a list of them, or a dict of named ones. A list or a dict adds the
            column `problem`.
        algorithm: An algorithm (default `DE()`), a list of them, or a dict of named ones. A list
            or a dict adds the column `algorithm`.
        grid: A dict of lists of values for any of the algorithm's fields, whose product is run; or
            a list of dicts or a DataFrame, with one setting in each row. Names ignore letter case.
        seeds: A count, meaning seeds from 0, or a list of seeds below 2**32.
        max_evals: Each run's budget, or a function that gives it for n variables. It includes
            the first population, and is at most 2**31 - 1. Default 10,000 n, or what
            `max_generations` needs.
        target: A run succeeds, and stops, when its error is at most this.
        max_generations: A limit on the generations after the first population.
        min_variance: A run stops as converged when its mean variance falls below this.
        patience: A run stops when so many evaluations in a row have brought no better value.
        record: True, or the names of quantities to keep in `study.history`. They may be those of
            an algorithm's `measures`, or of its trials' controls.
        record_points: How many points of a run are kept.
        record_at: In place of `record`: exact numbers of evaluations after which to keep the best
            error, or a function that gives them for n variables.
        keep_population: Whether to keep each run's last population, in `study.populations`.
        aocc: True, or the limits of the error in place of (1e-8, 1e2), for the column `aocc`: the
            area over the convergence curve (arXiv 2401.17842). It is 1 less the mean, over
            every evaluation of the budget, of the best error so far, clipped to the limits and
            scaled by its logarithm to [0, 1]. Higher is better.
        workers: As in `Problem`, for every problem. Several runs then share the workers.
        executor: As in `Problem`, for every problem.
        timeout: As in `Problem`, for every problem.
        on_error: As in `Problem`, for every problem.
        retries: As in `Problem`, for every problem.
        dtype: "float64" (the default, except on a TPU) or "float32".
        checkpoint: A folder in which work is saved, and from which the same call carries on.
        max_memory: Bytes, or a size such as "2GB", for the runs and their results.
        devices: A count or a list of local devices. Default: JAX's default device if one is set,
            and otherwise all, or the CPU for work that is too small for an accelerator.
        batching: "tiles" is a CPU's plan and "wide" an accelerator's, on any device. By
            default the device decides.
        progress: Whether to show a bar. Default: for long work, on a terminal or in a notebook.

    Returns:
        A `Study`, whose `runs` has a row for each run.

    Examples:
        >>> from jaxde import problems
        >>> study = sweep(problems.sphere(5), DE(20), {"CR": [0.1, 0.5]}, seeds=4, target=1e-8)
        >>> study.summary()["successes"].tolist()
        [4, 4]
    """
    request = Request.of(locals())
    if under_transformation():
        raise TypeError("sweep returns tables, so it cannot be traced: use jaxde.pure.sweep.")
    hardware = Hardware.choose(devices, max_memory, batching)
    design = make_design(problem, DE() if algorithm is None else algorithm, grid, seeds)
    design = _with_options(design, request)

    device = hardware.devices[0]
    x64 = wants_x64(dtype, device)
    with JaxConfig(x64).applied():  # so that bad input is refused before any function is called
        milestones = milestones_for(design, record_at)
        plan = Plan(
            design,
            request.stops,
            request.recorder,
            milestones,
            request.keep_population,
            request.aocc,
        )
    caller = JaxConfig.current()
    functions = {
        label: CheckedFunction(one, caller, device) for label, one in design.problems.items()
    }
    study = functools.partial(_study, plan, request, functions, hardware)
    with contextlib.ExitStack() as stack:
        for function in functions.values():
            stack.callback(function.python.close)
        return until_confirmed(
            study, [*functions.values()], x64, precision_is_fixed=dtype is not None
        )
