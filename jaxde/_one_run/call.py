"""A call of `minimize` that has the host: its callback, clock, bar and checkpoint."""

import contextlib
import dataclasses
import functools
import time
from collections.abc import Callable

import numpy as np

from jaxde import _gradient_option
from jaxde._one_run.request import Request
from jaxde._precision import current_float
from jaxde._types import Given, PathLike
from jaxde.core.state import Run
from jaxde.core.stopping import Status
from jaxde.core.task import Task
from jaxde.evaluation import failures
from jaxde.evaluation.table import Listing
from jaxde.files.folder import first_call_of
from jaxde.files.manifest import SavedProblem
from jaxde.machine.hardware import Hardware
from jaxde.objective.checking import CheckedFunction
from jaxde.objective.protocol import Objective
from jaxde.result import Result
from jaxde.runtime import single
from jaxde.runtime.progress import Bar, progress_bar
from jaxde.runtime.single_saving import RunSaver
from jaxde.spec.accuracy import warn_if_below_optimum, warn_if_unresolved


class _FunctionChanged(Exception):
    """The callback has changed what the function computes, and its program does not know."""


@dataclasses.dataclass
class Call:
    """A call outside any transformation, which has the host between its segments."""

    request: Request
    function: CheckedFunction
    hardware: Hardware
    task: Task
    callback: Callable[[Result], Given] | None
    deadline: float
    checkpoint: PathLike | None
    progress: bool | None
    _carry_on_from: Run | None = None

    def _result(self, run: Run, has_ended: bool = True) -> Result:
        python = self.function.python
        cache = python.cache
        if cache is None:
            return self.request.result(self.task, run)
        problem = python.problem
        listing = Listing(
            cache=cache,
            first=None if has_ended else int(run.outcome.nfev),
            layout=problem._layout,
            n=problem.dim,
            bias=problem.bias,
            band=python.band,
            constraint_sizes=python.constraint_sizes,
        )
        return self.request.result(self.task, run, cache.skipped)._with(listing)

    def _explain(self, error: BaseException, search: single.Search) -> None:
        """Let an error carry the result so far."""
        so_far = search.interrupted()
        best = None if so_far is None else self._result(so_far)
        failures.attach(error, result=best)
        point = failures.attached(error, "x")
        if point is not None:
            failures.add_note(error, f"the function was called with x = {point}.")
        if best is not None:
            failures.add_note(error, f"the best so far is {best.fun} at {best.x}.")

    def _callback_stops(self, callback: Callable[[Result], Given], run: Run) -> bool:
        so_far = self._result(run, has_ended=False)
        try:
            with self.function.caller.applied():
                return bool(callback(so_far))
        except StopIteration:
            return True

    def _between_segments(self, objective: Objective, bar: Bar | None, run: Run) -> Status:
        outcome = run.outcome
        if bar is not None:
            bar.set_postfix_str(f"best {outcome.values.fun:.6g}", refresh=False)
            bar.update(int(outcome.nfev) - bar.n)
        if self.callback is not None:
            if self._callback_stops(self.callback, run):
                return Status.CALLBACK
            # A direct call can cost more than a generation, so look after 1, 2, 4, 8... of them.
            looks = outcome.running and int(outcome.nit).bit_count() == 1
            if looks and not self.function.is_unchanged(objective):
                raise _FunctionChanged
        if time.monotonic() >= self.deadline:
            return Status.MAX_TIME
        return Status.RUNNING

    def _run(
        self, request: Request, objective: Objective, stack: contextlib.ExitStack
    ) -> Run | None:
        saver = None
        if self.checkpoint is not None:
            first_call = request.first_call(self.task, first_call_of(self.checkpoint))
            problem = SavedProblem(self.function, objective, {})
            saver = RunSaver(stack, self.checkpoint, problem, first_call)
        bar = progress_bar(self.progress, int(self.task.limits.max_evals), 0, "evaluations")
        if bar is not None:
            stack.callback(bar.close)

        search = single.Search(
            self.task,
            objective,
            self.hardware,
            request.polish,
            saver,
            self._carry_on_from,
            request.known,
            request.jac,
        )
        self.function.python.deadline = self.deadline
        between_segments = functools.partial(self._between_segments, objective, bar)
        try:
            run = search.run(between_segments, every_generation=self.callback is not None)
            if np.isnan(run.outcome.values.fun):
                self.function.python.failures.raise_if_all()
            return run
        except _FunctionChanged:
            self._carry_on_from = search.latest
            return None
        except (Exception, KeyboardInterrupt, SystemExit) as error:
            self.function.python.close()  # at once, since the result may take a moment
            if isinstance(error, KeyboardInterrupt) or not objective.is_compiled:
                self._explain(error, search)
            raise

    def search(self, objectives: list[Objective]) -> Result | None:
        """The result, or None if a direct call has contradicted this form of the function."""
        (objective,) = objectives
        problem = self.request.problem
        request = self.request.decided(objective)
        has_gradients = self.task.algorithm._takes_gradients
        is_other = request.algorithm._takes_gradients != has_gradients
        if is_other or self.task.space.lower.dtype != current_float():
            self.task = request.task()
            self._carry_on_from = None
        warn_if_unresolved(problem)
        with contextlib.ExitStack() as stack:
            run = self._run(request, objective, stack)
        if run is None:
            return None

        values = run.outcome.values
        if not self.function.confirms(objective, run.outcome.x, float(values.fun), self.checkpoint):
            return None
        if values.feasible:
            warn_if_below_optimum(problem, values.fun, self.task.limits.least_error)
        _gradient_option.warn_if_rejected(request.jac, self.task.algorithm, run.search)
        self.function.python.failures.sum_up(problem.name)
        return self._result(run)
