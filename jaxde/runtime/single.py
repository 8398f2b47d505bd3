"""One run, and then its polishing."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxde._checks import MAX_COUNT
from jaxde.core import loop, polish
from jaxde.core.step import Outcome
from jaxde.core.stopping import Status
from jaxde.core.task import Task
from jaxde.objective.compiled import CompiledObjective, HostObjective
from jaxde.runtime import placement
from jaxde.runtime.drivers import Driver, HostDriver, on_host

_POLISH_STEPS = 200  # the most that the search sets aside; polishing may also use what it leaves


def _search_task(task: Task, step_cost: int) -> Task:
    """The task less the evaluations kept for polishing."""
    budget = int(task.limits.max_evals)
    kept = min(budget // 10, _POLISH_STEPS * step_cost, budget - task.algorithm.pop_size)
    return task._replace(limits=task.limits._replace(max_evals=np.int32(budget - kept)))


def _stages(task: Task) -> tuple[int, ...]:
    return placement.stages(
        task.algorithm, task.objective, len(task.space.lower), int(task.limits.max_evals)
    )


def _step_cost(task: Task, polishing: bool) -> int:
    if not polishing:
        return 0
    return 1 if task.objective and polish.is_differentiable(task) else len(task.space.lower) + 1


def run_traced(task: Task, objective: Any, polishing: bool) -> tuple[Outcome, Any]:
    """The outcome and the record, as one pure computation."""
    task = task._replace(objective=objective)
    cost = _step_cost(task, polishing)
    final = loop.complete(_search_task(task, cost), _stages(task))
    outcome, record = final.outcome, final.record
    if polishing:
        outcome = polish.descend(task, polish.begin(outcome), MAX_COUNT, cost == 1).outcome
    return outcome, record


def _stop(outcome: Outcome, reason: Status) -> Outcome:
    all_nan = np.isnan(outcome.values.fun)
    return outcome._replace(status=np.int32(Status.ALL_NAN if all_nan else reason))


def run(
    task: Task,
    objective: CompiledObjective | HostObjective,
    polishing: bool,
    interruption: Callable[[Outcome], Status],
    every_generation: bool,
) -> tuple[Outcome, Any]:
    """The outcome and the record, asking `interruption` between segments whether to stop."""
    hardware, n = placement.Hardware.choose(devices=1), len(task.space.lower)
    placement.check_fits(task.algorithm, objective, n, 0, hardware.memory)
    if isinstance(objective, HostObjective):
        driver: Driver = HostDriver(objective, task.algorithm.pop_size, hardware.devices[0])
    else:
        task = task._replace(objective=objective)
        driver = Driver(_stages(task), hardware.devices, segment_seconds=0.05)
    cost = _step_cost(task, polishing)
    search = driver.place_task(_search_task(task, cost))
    state = driver.start(search)
    outcome = on_host(state.outcome)
    reason = Status.RUNNING if every_generation else interruption(outcome)
    while not (reason or outcome.status):
        state = driver.segment(search, state, 1 if every_generation else None)
        outcome = on_host(state.outcome)
        reason = interruption(outcome)
    record = on_host(state.record)
    if reason:
        return outcome if outcome.status else _stop(outcome, reason), record

    descent = polish.begin(outcome) if polishing else None
    while descent is not None:
        if isinstance(objective, HostObjective):
            descent = polish.step_on_host(task, descent, objective)
        else:
            descent = driver.call(polish.descend, task, descent, np.int32(20), static=(cost == 1,))
        spent, outcome = outcome.nfev, on_host(descent.outcome)
        if outcome.nfev == spent or interruption(outcome):
            break
    return outcome, record
