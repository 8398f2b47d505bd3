"""One run, and then its polishing."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxde._checks import MAX_COUNT
from jaxde._types import Given
from jaxde.compilation import programs
from jaxde.core import gradients, guard, loop, polish
from jaxde.core.state import Run
from jaxde.core.stopping import Status
from jaxde.core.task import AnswerOnly, Task
from jaxde.evaluation.cache import EvaluationCache
from jaxde.evaluation.evaluator import OutOfTime
from jaxde.evaluation.objective import PythonObjective
from jaxde.evaluation.table import Known
from jaxde.machine.hardware import Hardware
from jaxde.objective.compiled import CompiledObjective
from jaxde.objective.protocol import Objective
from jaxde.runtime import earlier_points, placement
from jaxde.runtime.drivers import Driver
from jaxde.runtime.earlier_points import SmallerRun
from jaxde.runtime.given_gradient import GivenGradient
from jaxde.runtime.keeping_driver import KeepingDriver, Repeats
from jaxde.runtime.launching import to_numpy
from jaxde.runtime.single_saving import RunSaver, Saved

# Looks at the run between segments, and answers RUNNING or a reason to stop.
Interruption = Callable[[Run], Status]

_POLISH_STEPS = 200  # the most that the search sets aside; polishing may also use what it leaves
_TEST_STEPS = 12  # of the descent that tests whether a constrained answer is an optimum
_SEGMENT_SECONDS = 0.05

_CONCLUDE = {flag: functools.partial(polish.conclude, polishing=flag) for flag in (False, True)}


class _Ending(NamedTuple):
    """What follows the search: a descent of so many steps."""

    polishing: bool
    constrained: bool
    steps: int
    automatic: bool  # whether the gradient comes with the value

    @classmethod
    def of(cls, task: Task, polishing: bool, constrained: bool, jac: Given) -> "_Ending":
        steps = 0
        if polishing:
            steps = MAX_COUNT
        elif constrained and task.limits.tol is not None and task.reserve is None:
            steps = _TEST_STEPS
        automatic = callable(jac)
        if steps and jac is None and task.objective is not None:
            automatic = gradients.is_differentiable(task.objective, task.space.lower)
        return cls(polishing, constrained, steps, automatic)

    def search_task(self, task: Task) -> Task:
        """The task less the evaluations kept for the descent."""
        budget = int(task.limits.max_evals)
        wanted = min(self.steps, _POLISH_STEPS) * polish.cost_of_a_step(task.dim, self.automatic)
        kept = min(wanted, budget // 10, budget - task.algorithm.pop_size)
        return task._replace(limits=task.limits.keeping_back(kept))


def run_traced(task: Task, objective: CompiledObjective, polishing: bool, jac: Given) -> Run:
    """The run at its end, as one pure computation."""
    task = task.with_objective(objective)
    ending = _Ending.of(task, polishing, objective.constrained, jac)
    block = 1 if jax.default_backend() == "cpu" else loop.BLOCK
    capacities = placement.stages(task.algorithm, task, runs=1)
    run = loop.complete(ending.search_task(task), capacities, block)
    if not ending.steps:
        return run
    state = polish.descend(task, polish.begin(task, run.outcome), ending.steps, ending.automatic)
    if ending.constrained:
        return run._replace(outcome=polish.conclude(task, run.outcome, state, polishing))
    return run._replace(outcome=state.outcome)


def _stopped(run: Run, reason: Status) -> Run:
    if run.outcome.fitness == np.inf:
        reason = Status.ALL_NAN
    return run._replace(outcome=run.outcome._replace(status=np.int32(reason)))


class Search:
    """One run on the host's side.

    Attributes:
        latest: The run as it last stood, its status on the host; None before its first population.
    """

    def __init__(
        self,
        task: Task,
        objective: Objective,
        hardware: Hardware,
        polishing: bool = False,
        saver: RunSaver | None = None,
        carry_on_from: Run | None = None,
        known: Known | None = None,
        jac: Given = None,
    ) -> None:
        self.latest = carry_on_from
        self._task = task.with_objective(objective)._replace(answer_only=AnswerOnly())
        self._ending = _Ending.of(self._task, polishing, objective.constrained, jac)
        self._saver = saver
        self._known = known
        self._smaller: SmallerRun | None = None
        self._python = objective if isinstance(objective, PythonObjective) else None

        placed = placement.place(self._task.algorithm, self._task, hardware, placement.Workload())
        placed = dataclasses.replace(placed, narrower=())
        self._driver = Driver(placed, hardware, _SEGMENT_SECONDS)
        if self._python is not None:
            self._python.cache = EvaluationCache(task.budget)
            self._driver = KeepingDriver(self._python, placed, hardware)
            if callable(jac):
                self._driver.with_gradient = GivenGradient(self._python, jac)

    def _save(self) -> None:
        if self._saver is not None and self.latest is not None:
            repeats = self._driver.repeats if isinstance(self._driver, KeepingDriver) else Repeats()
            self._saver.save(self.latest, self._task.budget, repeats)

    def _saved(self) -> Saved:
        if self.latest is not None or self._saver is None:
            return Saved(self.latest)
        if self._python is not None:
            self._saver.forget_if_valueless()
        return self._saver.load(self._task)

    def _fill_cache(self, python: PythonObjective, saved: Saved) -> None:
        assert python.cache is not None
        assert isinstance(self._driver, KeepingDriver)
        self._driver.repeats = saved.repeats
        count = 0
        if saved.run is not None:
            count = int(saved.run.outcome.nfev)
        elif saved.smaller is not None:
            count = saved.smaller.nfev
        python.cache.resume(self._saver.evaluations(python) if self._saver else [], count)
        if saved.smaller is not None:
            python.cache.count_the_waiting()
        if self._known is not None:
            earlier_points.take_in(python, self._known)

    def _check_room(self, task: Task, smaller: SmallerRun) -> None:
        """The first population is free only if it can be had from a ledger."""
        spent = smaller.nfev
        if self._python is not None and self._python.cache is not None:
            if not self._python.noisy:
                return
            spent = self._python.cache.count
        lacking = spent + task.algorithm.pop_size - int(task.limits.max_evals)
        if lacking > 0:
            raise ValueError(
                "a run with a larger budget begins with a new population, for which this max_evals "
                f"leaves no room: raise it by at least {lacking} more."
            )

    def _prepared(self, task: Task) -> Task:
        """Take up whatever is saved or known, and give the task that starts from it."""
        saved = self._saved()
        if self._python is not None:
            self._fill_cache(self._python, saved)
        self.latest = saved.run
        self._smaller = saved.smaller

        if saved.smaller is not None:
            self._check_room(task, saved.smaller)
        elif saved.run is None and self._known is not None:
            assert self._python is not None
            earlier_points.evaluate_the_others(self._python, self._known, task)
        else:
            return task
        members = earlier_points.first_members(task, self._python, saved.smaller)
        return task._replace(space=task.space._replace(x0=members))

    def _start(self, task: Task) -> Run:
        if self.latest is not None:
            return self._driver.place(self.latest)
        run = self._driver.start(task)
        if self._smaller is None:
            return run

        # It joins the plan for the larger budget where its evaluations put it.
        run = to_numpy(run)
        uncounted = np.int32(0 if self._python else self._smaller.nfev)
        outcome = run.outcome._replace(
            nfev=run.outcome.nfev + uncounted, nit=np.int32(self._smaller.nit)
        )
        if outcome.running and outcome.nfev >= task.limits.max_evals:
            outcome = outcome._replace(status=np.int32(Status.MAX_EVALS))
        memory = {name: count + uncounted for name, count in run.stopping.items()}
        return self._driver.place(run._replace(outcome=outcome, stopping=memory))

    def _as_seen(self, on_device: Run, whole: bool) -> Run:
        """Copying the whole state can take as long as a generation, so that is avoided."""
        if whole or self._driver.donates:
            return to_numpy(on_device)
        outcome = on_device.outcome
        return on_device._replace(outcome=outcome._replace(status=np.array(outcome.status)))

    def _search(
        self, task: Task, interruption: Interruption, every_generation: bool
    ) -> tuple[Run, Status]:
        """The run after the search, and why that was interrupted, if it was."""
        driver = self._driver
        on_device = self._start(task)
        run = self.latest = to_numpy(on_device)
        try:
            # A callback is called after generations, and not after the first population.
            reason = Status.RUNNING if every_generation else interruption(run)
            while reason == Status.RUNNING and run.outcome.running:
                dead_end = driver.dead_end(task)
                if dead_end != Status.RUNNING:
                    run = _stopped(run, dead_end)
                    break
                on_device = driver.segment(task, on_device, 1 if every_generation else None)
                run = self.latest = self._as_seen(on_device, whole=every_generation)
                if self._saver is not None and self._saver.is_due:
                    self._save()
                reason = interruption(run)
        except OutOfTime:
            reason = Status.MAX_TIME
        finally:
            self._save()

        run = to_numpy(run)
        guard.refuse_faults(task.algorithm, run.outcome.status)
        if task.reserve:
            run = to_numpy(driver.finish(task, on_device))
        if run.outcome.running:
            run = _stopped(run, reason)
        return run, reason

    def _descend(self, task: Task, run: Run, interruption: Interruption) -> Run:
        ending = self._ending
        found = run.outcome
        device = self._driver.devices[0]
        essentials = polish.essentials(task)
        state = programs.call(device, polish.begin, essentials, found)
        stride = min(self._driver.polish_stride, ending.steps)
        nfev = found.nfev
        for _ in range(0, ending.steps, stride):
            state = self._driver.descend(task, state, stride, ending.automatic)
            outcome = to_numpy(state.outcome)
            if outcome.nfev == nfev:  # it has nothing more to try
                break
            nfev = outcome.nfev
            if ending.polishing:
                run = self.latest = run._replace(outcome=outcome)
                if interruption(run) != Status.RUNNING:
                    break
        if ending.constrained:
            outcome = programs.call(device, _CONCLUDE[ending.polishing], essentials, found, state)
            run = run._replace(outcome=to_numpy(outcome))
        return run

    def _run(self, interruption: Interruption, every_generation: bool) -> Run:
        ending = self._ending
        task = self._driver.place_task(self._prepared(ending.search_task(self._task)))
        run, reason = self._search(task, interruption, every_generation)
        self.latest = run
        if reason != Status.RUNNING:
            return self._driver.stopped_early(self._task, run)

        run = self.latest = self._driver.completed(self._task, run)
        is_tested = ending.steps and run.outcome.status == Status.CONVERGED
        if ending.polishing or is_tested:
            whole_budget = task._replace(limits=self._task.limits)
            run = self.latest = self._descend(whole_budget, run, interruption)
        return run

    def run(self, interruption: Interruption, every_generation: bool) -> Run:
        """The run at its end, asking `interruption` between segments whether to stop."""
        with jax.default_device(self._driver.devices[0]):
            try:
                return self._run(interruption, every_generation)
            except OutOfTime:
                run = self._driver.with_unfinished_batch(self._task, to_numpy(self.latest))
                assert run is not None
                return _stopped(run, Status.MAX_TIME)

    def interrupted(self) -> Run | None:
        """The best so far, with whatever the function had answered of its latest batch."""
        run = self._driver.with_unfinished_batch(self._task, to_numpy(self.latest))
        if run is None or run.outcome.fitness == np.inf:
            return None
        return _stopped(run, Status.INTERRUPTED)
