"""What a call of `minimize` asks for, and the result that answers it."""

import dataclasses

import numpy as np

from jaxde import _gradient_option
from jaxde._precision import current_float
from jaxde._types import Given, Json
from jaxde.core import gradients, probing
from jaxde.core.identity import identified
from jaxde.core.recording import Recorder
from jaxde.core.state import Run
from jaxde.core.stopping import Stops
from jaxde.core.task import Task, bind, make_task
from jaxde.evaluation.table import Known
from jaxde.files.fingerprint import known_fingerprint
from jaxde.objective.protocol import Objective
from jaxde.parts import Algorithm
from jaxde.problems.problem import Problem
from jaxde.result import Result, make_result
from jaxde.runtime.single_saving import FirstCall


@dataclasses.dataclass(frozen=True)
class Request:
    """What is to be found, apart from how it is run."""

    problem: Problem
    name: str  # that the result shows
    algorithm: Algorithm
    key: Given
    stops: Stops
    x0: Given
    recorder: Recorder | None
    polish: bool
    jac: Given
    known: Known | None
    workers: int | None  # that the default algorithm plans for

    def decided(self, objective: Objective) -> "Request":
        """With an algorithm that uses gradients, if it can and this form of fun has any."""
        point = np.zeros(self.problem.dim, current_float())
        available = callable(self.jac)
        if self.jac is None and self.algorithm._with_gradients(True)._takes_gradients:
            available = gradients.is_differentiable(objective, point)
        algorithm = _gradient_option.decided(self.algorithm, self.problem, available)
        return dataclasses.replace(self, algorithm=algorithm)

    @property
    def bound(self) -> Algorithm:
        """The algorithm with its defaults filled in."""
        return bind(self.algorithm, self.problem, self.stops)

    def task(self) -> Task:
        """A checked task at the present precision."""
        stops = self.stops.with_usual_tol()
        algorithm = self.bound
        task = make_task(self.problem, algorithm, self.key, stops, self.x0, self.recorder)
        if self.recorder and self.recorder.own:
            self.recorder.check_own([probing.outline(algorithm, task.dim)])
        return identified(task)

    def first_call(self, task: Task, saved: Json | None) -> FirstCall:
        """What a checkpoint is for: this call, or the one with a smaller budget that began it."""
        first = self
        is_raised = saved is not None and task.budget > (saved["budget"] or saved["max_evals"])
        if saved is not None and saved["budget"] is None and task.reserve:
            is_raised = False  # an older format does not say what a noisy run kept back
        if saved is not None and is_raised:
            if self.recorder:
                raise ValueError(
                    "a record is spread over the budget, so with record= a checkpoint's max_evals "
                    "cannot be raised. Start a new run, with known= if you have the evaluations."
                )
            stops = dataclasses.replace(self.stops, max_evals=saved["max_evals"])
            first = dataclasses.replace(self, stops=stops)
            task = first.task()

        options: Json = {"polish": bool(self.polish)}
        if self.known is not None:
            options["known"] = known_fingerprint(self.known)
        max_evals = first.stops.given_budget(self.problem.dim)
        plan = {"max_evals": max_evals, "budget": task.budget, "workers": self.workers}
        return FirstCall(first.bound, task, options, plan)

    def result(self, task: Task, run: Run, skipped: int = 0) -> Result:
        """As in SciPy, points at which the function was `skipped` are not counted."""
        problem = self.problem
        if skipped:
            run = run._replace(outcome=run.outcome._replace(nfev=run.outcome.nfev - skipped))
        history = None
        if task.recorder and run.record is not None:
            history = task.recorder.history(run.record, problem.f_opt or 0.0)
        return make_result(task, run, problem._layout, problem.bias, history, self.name)
