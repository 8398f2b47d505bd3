"""Take one run through the runner, with what only `minimize` has: warm starts and a polish."""

import dataclasses
from collections.abc import Callable

import jax
import numpy as np

from jaxde.core import kernel, performance
from jaxde.core.state import Outcome, Run
from jaxde.core.stopping import Status
from jaxde.core.task import AnswerOnly, Task
from jaxde.evaluation.cache import EvaluationCache
from jaxde.evaluation.evaluator import OutOfTime
from jaxde.evaluation.objective import PythonObjective
from jaxde.machine.hardware import Hardware
from jaxde.objective.compiled import CompiledObjective
from jaxde.objective.protocol import Objective
from jaxde.request import Request
from jaxde.runtime import accelerator, cached_answers, known_answers, placement, warm_start
from jaxde.runtime.checkpointing import Saver
from jaxde.runtime.launching import Launcher, to_numpy
from jaxde.runtime.polishing import FinalDescent
from jaxde.runtime.runner import Batch, Listener, Report, run_batches
from jaxde.runtime.warm_start import Saved

# Looks at the run between segments, and answers RUNNING or a reason to stop.
Monitor = Callable[[Run], Status]

_SEGMENT_SECONDS = 0.05


def run_traced(task: Task, objective: CompiledObjective, request: Request) -> Run:
    """Return the run at its end, as one pure computation under the caller's `jit`."""
    task = task.with_objective(objective)
    descent = FinalDescent.of(task, objective.constrained, request.polish, request.jac)
    block = 1 if jax.default_backend() == "cpu" else performance.BLOCK
    capacities = placement.stages(task.algorithm, task, runs=1)
    run = kernel.solve(descent.search_task(task), capacities, block)
    return run._replace(outcome=descent.traced(task, run.outcome))


class _Stop(Exception):
    """Ends the runner's loop for the reason that it holds."""


class _DeadEnd(Exception):
    """Ends the runner's loop, since the search gets nothing new. It holds the run's status."""


def _stopped(run: Run, reason: Status) -> Run:
    if run.outcome.fitness == np.inf:
        reason = Status.ALL_NAN
    return run._replace(outcome=run.outcome._replace(status=np.int32(reason)))


class SingleRun:
    """Runs a batch of one run without a batch axis, and listens to it.

    Attributes:
        task: Its task, with the objective.
        latest: The run as it last stood; None before its first population.
    """

    def __init__(
        self,
        task: Task,
        objective: Objective,
        hardware: Hardware,
        request: Request,
        monitor: Monitor,
        every_generation: bool,
    ) -> None:
        """Prepare a run. The monitor sees `every_generation`, or else about 20 states a second."""
        task = task.with_objective(objective)._replace(answer_only=AnswerOnly())
        self.latest: Run | None = None
        self.task = task
        self._known = request.known
        self._descent = FinalDescent.of(task, objective.constrained, request.polish, request.jac)
        self._monitor = monitor
        self._every_generation = every_generation
        self._has_advanced = False

        self._python = objective if isinstance(objective, PythonObjective) else None
        if self._python is not None:
            self._python.cache = EvaluationCache(self._python.problem, task.budget)
            self._python.jac = request.jac if callable(request.jac) else None

        self._default_device = hardware.devices[0]  # a Python function may itself compute there
        hardware = accelerator.for_run(hardware, task)
        placed = placement.place(task.algorithm, task, objective, hardware, placement.Workload())
        if every_generation:
            placed = dataclasses.replace(placed, block=1)
        seconds = 0 if every_generation else _SEGMENT_SECONDS
        self._launcher = Launcher(objective, placed, hardware, seconds)

    def wants_state(self, batch: Batch) -> bool:
        """Return True, since a result holds the population."""
        return True

    def receive(self, report: Report) -> None:
        """Note the run, and end the loop if the monitor or the cache gives a reason."""
        run = report.run
        if report.finished:
            assert self.latest is not None
            self.latest = self.latest._replace(outcome=run.outcome)
            return
        self.latest = to_numpy(run) if self._every_generation else run
        # A callback is called after generations, and not after the first population.
        if self._has_advanced or not self._every_generation:
            reason = self._monitor(self.latest)
            if reason != Status.RUNNING:
                raise _Stop(reason)
        self._has_advanced = True
        if self._python is None:
            return
        cache = self._python.run_cache
        cache.kept_back = int(known_answers.needs_check(self._python, run))
        if run.outcome.running and cache.kept_back and cache.room <= 0:
            raise _DeadEnd(Status.MAX_EVALS)
        if run.outcome.running and cache.is_dead_end(report.batch.max_evals):
            raise _DeadEnd(Status.NOTHING_NEW)

    def _batch(self, saved: Saved) -> Batch:
        """Make the batch that starts from whatever is saved or known."""
        task = self._descent.search_task(self.task)
        task = warm_start.prepare(task, self._python, saved, self._known)
        self.latest = saved.run

        max_evals = int(task.limits.with_spare)
        batch = Batch(warm_start.ONLY_RUN, 1, max_evals, self._launcher, lambda *_: task, saved.run)
        if saved.smaller is None:
            return batch
        first = to_numpy(batch.stepper().start())
        joined = warm_start.continued(first, saved.smaller, max_evals, self._python is None)
        return dataclasses.replace(batch, saved=joined)

    def _search(self, saved: Saved, saver: Saver | None) -> tuple[Run, Status]:
        """Return the run after its search, and why that was interrupted, if it was."""
        batch = self._batch(saved)
        listeners: list[Listener] = [self] if saver is None else [saver, self]
        try:
            run_batches([batch], listeners)
            return to_numpy(self.latest), Status.RUNNING
        except _DeadEnd as end:
            (status,) = end.args
            reason = Status.RUNNING
        except _Stop as stop:
            status = reason = stop.args[0]
        except OutOfTime:
            if self.latest is None or not self.latest.outcome.running:
                raise
            status = reason = Status.MAX_TIME

        run = to_numpy(batch.stepper().finish(self._launcher.place(self.latest)))
        if run.outcome.running:
            run = _stopped(run, status)
        return run, reason

    def _after_stale_answer(self, run: Run, reason: Status, saver: Saver | None) -> Run:
        """Do without the known values: search on, unless a limit or the caller has ended that."""
        python = self._python
        assert python is not None
        self._known = None
        self.latest = cached_answers.from_cache_alone(self.task, python, run)
        if reason != Status.RUNNING:
            return _stopped(self.latest, reason)
        if run.outcome.status == Status.MAX_GENERATIONS:
            return _stopped(self.latest, Status.MAX_GENERATIONS)
        if python.run_cache.room <= 0:
            return _stopped(self.latest, Status.MAX_EVALS)
        return self._run(warm_start.without_known(run, self.task, python), saver)

    def _run(self, saved: Saved, saver: Saver | None) -> Run:
        run, reason = self._search(saved, saver)
        self.latest = run
        if saver is not None:
            saver.save()
        if self._python is not None:
            if reason == Status.RUNNING:
                run = cached_answers.after_search(self.task, self._python, run)
            else:
                run = cached_answers.after_early_stop(self.task, self._python, run)
            self.latest = run
            checked = known_answers.checked(self.task, self._python, run)
            if checked is None:
                return self._after_stale_answer(run, reason, saver)
            run = self.latest = checked
        if reason != Status.RUNNING:
            return run

        def stops_at(outcome: Outcome) -> bool:
            self.latest = run._replace(outcome=outcome)
            return self._monitor(self.latest) != Status.RUNNING

        descent = self._descent
        is_tested = descent.steps and run.outcome.status == Status.CONVERGED
        if descent.polishing or is_tested:
            outcome = descent.run(self._launcher, self.task, run.outcome, stops_at)
            run = self.latest = run._replace(outcome=outcome)
        return run

    def run(self, saved: Saved | None = None, saver: Saver | None = None) -> Run:
        """Return the run at its end, resumed from what is saved."""
        saved = saved or Saved()
        if saver is not None:
            warm_start.connect(saver, self.task, self._python, saved)
        with jax.default_device(self._default_device):
            try:
                return self._run(saved, saver)
            except OutOfTime:
                assert self._python is not None
                run = cached_answers.with_best(self.task, self._python, to_numpy(self.latest))
                return _stopped(run, Status.MAX_TIME)

    def interrupted(self) -> Run | None:
        """Return the best so far, with whatever the function had answered of its last batch."""
        run = to_numpy(self.latest)
        if self._python is not None:
            run = cached_answers.with_best(self.task, self._python, run)
        if run is None or run.outcome.fitness == np.inf:
            return None
        return _stopped(run, Status.INTERRUPTED)
