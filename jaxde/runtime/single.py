"""One run, and then its polishing."""

import dataclasses
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxde._checks import MAX_COUNT
from jaxde.core import loop, polish, snapshots
from jaxde.core.step import Run
from jaxde.core.stopping import Status
from jaxde.core.task import Task
from jaxde.objective.choice import Objective
from jaxde.objective.compiled import CompiledObjective
from jaxde.objective.host import HostObjective
from jaxde.objective.values import fitness
from jaxde.runtime import placement, saving
from jaxde.runtime.checkpoint import Checkpoint
from jaxde.runtime.drivers import Driver, capacity, on_host
from jaxde.runtime.hardware import Hardware
from jaxde.runtime.host_driver import HostDriver

_POLISH_STEPS = 200  # the most that the search sets aside; polishing may also use what it leaves
_TEST_STEPS = 12  # of the descent that tests whether a constrained answer is an optimum
_ONLY_ROW = np.zeros(1, int)


class _Ending(NamedTuple):
    """What follows the search: a descent of so many steps, each of this cost."""

    polishing: bool
    constrained: bool
    steps: int
    cost: int

    @classmethod
    def of(cls, task: Task, polishing: bool, constrained: bool) -> "_Ending":
        tested = constrained and task.limits.tol is not None and task.reserve is None
        steps = MAX_COUNT if polishing else _TEST_STEPS * tested
        smooth = steps and task.objective and task.objective.value.gradient(task.space.lower)
        return cls(polishing, constrained, steps, 1 if smooth else len(task.space.lower) + 1)

    def search_task(self, task: Task) -> Task:
        """The task less the evaluations kept for the descent."""
        budget = int(task.limits.max_evals)
        wanted = min(self.steps, _POLISH_STEPS) * self.cost
        kept = min(budget // 10, wanted, budget - task.algorithm.pop_size)
        return task._replace(limits=task.limits._replace(max_evals=np.int32(budget - kept)))


def run_traced(task: Task, objective: CompiledObjective, polishing: bool) -> Run:
    """The run at its end, as one pure computation."""
    task = task._replace(objective=objective)
    ending = _Ending.of(task, polishing, objective.band is not None)
    block = 1 if jax.default_backend() == "cpu" else loop.BLOCK
    run = loop.complete(ending.search_task(task), placement.stages(task.algorithm, task, 1), block)
    if not ending.steps:
        return run
    descent = polish.descend(task, polish.begin(task, run.outcome), ending.steps, ending.cost == 1)
    if ending.constrained:
        return run._replace(outcome=polish.conclude(task, run.outcome, descent, polishing))
    return run._replace(outcome=descent.outcome)


_begin, _update = jax.jit(polish.begin), jax.jit(polish.update)
_conclude = jax.jit(polish.conclude, static_argnums=3)


@jax.jit
def _next_point(task: Task, descent: polish.Descent, cost: Any) -> Any:
    return polish.goes_on(task, descent, cost), polish.candidate(task, descent)


def _step_on_host(task: Task, descent: polish.Descent, objective: HostObjective) -> polish.Descent:
    space, cost = task.space, np.int32(len(task.space.lower) + 1)
    worthwhile, x = on_host(_next_point(task, descent, cost))
    if not worthwhile:
        return descent
    if objective.each:
        x = objective.project(space, x[None])[0]
    points = polish.stencil(task, x, np)
    values = objective(space.decode(points, np))
    with np.errstate(all="ignore"):
        at: Any = polish.differences(points, values, np)
    if not objective.each:
        return _update(task, None, descent, at, cost)
    rows, jacobian = objective.linearised(space, x[None])
    if objective.band.kept is not None:  # a neighbour may have been out of reach
        at = at._replace(gradient=np.nan_to_num(at.gradient))
    band, rows, jacobian = jax.tree.map(
        lambda a: a.astype(x.dtype) if a.dtype.kind == "f" else a, (objective.band, rows, jacobian)
    )
    return _update(task, band, descent, at._replace(rows=rows, jacobian=jacobian), cost)


def _stopped(run: Run, reason: Status) -> Run:
    outcome = run.outcome
    status = Status.ALL_NAN if outcome.fitness == np.inf else reason
    return run._replace(outcome=outcome._replace(status=np.int32(status)))


class Search:
    """One run on the host's side.

    Attributes:
        latest: The run as it last stood, on the host; None before its first population.
    """

    def __init__(
        self,
        task: Task,
        objective: Objective,
        hardware: Hardware,
        polishing: bool,
        checkpoint: Checkpoint | None,
    ) -> None:
        self._objective, self._checkpoint, self._due = objective, checkpoint, 0.0
        on_device = isinstance(objective, CompiledObjective)
        self._task = task._replace(objective=objective) if on_device else task  # type: ignore[arg-type]
        placed = placement.place(task.algorithm, self._task, hardware, 1, 1, 1)
        placed = dataclasses.replace(placed, narrower=())
        if isinstance(objective, HostObjective):
            self._driver: Driver = HostDriver(objective, placed, hardware)
            constrained = bool(objective.each)
        else:
            self._driver = Driver(placed, hardware, segment_seconds=0.05)
            constrained = objective.band is not None
        self._ending = _Ending.of(self._task, polishing, constrained)
        self.latest: Any = None

    def _save(self) -> None:
        if self._checkpoint and self.latest:
            began = time.monotonic()
            arrays = {k: v[None] for k, v in snapshots.to_arrays(self.latest).items()}
            self._checkpoint.save_state(_ONLY_ROW, capacity(self.latest), arrays)
            self._due = saving.pause_after(began)

    def _saved(self, task: Task) -> Run | None:
        if self._checkpoint is None:
            return None
        paths = (path for path, rows in self._checkpoint.states() if rows[0] == 0)
        return next((saving.load_state(self._checkpoint, path, 0, task) for path in paths), None)

    def _search(self, interruption: Callable[[Run], Status], every_generation: bool) -> Status:
        driver = self._driver
        task = driver.place_task(self._ending.search_task(self._task))
        saved = self._saved(task)
        state = driver.start(task) if saved is None else driver.place(saved)
        self.latest = on_host(state)
        try:
            reason = Status.RUNNING if every_generation else interruption(self.latest)
            while not (reason or self.latest.outcome.status):
                state = driver.segment(task, state, 1 if every_generation else None)
                self.latest = on_host(state)
                if time.monotonic() >= self._due:
                    self._save()
                reason = interruption(self.latest)
        finally:
            self._save()
        if task.reserve:
            self.latest = on_host(driver.finish(task, state))
        if not self.latest.outcome.status:
            self.latest = _stopped(self.latest, reason)
        return reason

    def _descend(self, interruption: Callable[[Run], Status]) -> None:
        task, ending, found = self._task, self._ending, self.latest.outcome
        if not (ending.polishing or (ending.steps and found.status == Status.CONVERGED)):
            return
        descent, outcome = _begin(task, found), found
        stride = 1 if isinstance(self._objective, HostObjective) else min(20, ending.steps)
        for _ in range(0, ending.steps, stride):
            if isinstance(self._objective, HostObjective):
                descent = _step_on_host(task, descent, self._objective)
            else:
                arguments = (task, descent, np.int32(stride))
                descent = self._driver.call(polish.descend, *arguments, static=(ending.cost == 1,))
            spent, outcome = outcome.nfev, on_host(descent.outcome)
            if outcome.nfev == spent:
                break
            if ending.polishing:
                self.latest = self.latest._replace(outcome=outcome)
                if interruption(self.latest):
                    break
        if ending.constrained:
            outcome = on_host(_conclude(task, found, descent, ending.polishing))
            self.latest = self.latest._replace(outcome=outcome)

    def run(self, interruption: Callable[[Run], Status], every_generation: bool) -> Run:
        """The run at its end, asking `interruption` between segments whether to stop."""
        with jax.default_device(self._driver.devices[0]):
            if not self._search(interruption, every_generation):
                self._descend(interruption)
        return self.latest

    def interrupted(self) -> Run | None:
        """The best so far, with whatever the function had answered of its latest batch."""
        run = self.latest
        if isinstance(self._objective, HostObjective) and self._objective.latest:
            points, values = self._objective.latest
            ranks = np.asarray(fitness(values))
            if run is None:
                run = on_host(snapshots.unevaluated(self._task))
                run = run._replace(outcome=run.outcome._replace(nfev=np.int32(0)))
            best = jax.tree.map(lambda rows: rows[ranks.argmin()], (points, values, ranks))
            outcome = run.outcome
            if best[2] < outcome.fitness:
                outcome = outcome._replace(x=best[0], values=best[1], fitness=best[2])
            run = run._replace(
                outcome=outcome._replace(nfev=np.maximum(outcome.nfev, self._objective.calls))
            )
        if run is None or run.outcome.fitness == np.inf:
            return None
        return _stopped(run, Status.INTERRUPTED)
