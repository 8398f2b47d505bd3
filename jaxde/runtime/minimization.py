"""Carry out a call of `minimize`: its task, callback, clock, checkpoint and result."""

import contextlib
import dataclasses
import functools
import math
import time

import numpy as np

from jaxde._precision import current_float, wants_x64
from jaxde._types import Json, PathLike
from jaxde._warnings import FallbackWarning, warn
from jaxde.core import checked_calls, gradients
from jaxde.core.identity import with_code_hash
from jaxde.core.state import Run
from jaxde.core.stopping import Status, Stops
from jaxde.core.task import Task, bind, make_task, seed_key
from jaxde.evaluation import failures
from jaxde.evaluation.objective import PythonObjective
from jaxde.evaluation.table import Listing
from jaxde.files import manifest
from jaxde.files.checkpoint import first_call_of, open_folder
from jaxde.files.description import describe
from jaxde.files.fingerprint import code_fingerprint
from jaxde.machine.hardware import Hardware
from jaxde.machine.jax_config import JaxConfig
from jaxde.objective.checking import CheckedFunction
from jaxde.objective.choice import until_confirmed
from jaxde.objective.protocol import Objective
from jaxde.parts import Algorithm
from jaxde.problems.problem import Problem
from jaxde.request import Request
from jaxde.result import Result, make_result
from jaxde.runtime import diagnosis, single, warm_start
from jaxde.runtime.checkpointing import Saver, saving
from jaxde.runtime.progress import Bar, progress_bar
from jaxde.runtime.warm_start import Saved
from jaxde.spec.problem import warn_if_below_optimum, warn_if_unresolved


class _FunctionChanged(Exception):
    """Says that the callback has changed the function, and its program does not know."""


def uses_gradients(algorithm: Algorithm, problem: Problem) -> bool:
    """Return True if the algorithm would use a gradient of this problem, if it had one."""
    is_plain = not problem.constraints and not problem.noisy
    return is_plain and algorithm._with_gradients(True)._takes_gradients


class Minimization:
    """Holds one call of `minimize`, whose arguments have been checked."""

    def __init__(
        self,
        problem: Problem,
        algorithm: Algorithm,
        request: Request,
        name: str,
        planned_workers: int | None,
    ) -> None:
        """Take the name that the result shows, and the workers that the default plans for."""
        self._problem = problem
        self._algorithm = algorithm
        self._request = request
        self._name = name
        self._planned_workers = planned_workers
        self._key = seed_key(request.seed)
        self._deadline = math.inf
        self._resumed_at = 0  # evaluations
        self._unfinished: Run | None = None  # of a form of the function that was ruled out

    # The task

    def _task(self, algorithm: Algorithm, stops: Stops) -> Task:
        """Build a checked task at the present precision."""
        request = self._request
        bound = bind(algorithm, self._problem, stops)
        stops = stops.with_usual_tol()
        task = make_task(self._problem, bound, self._key, stops, request.x0, request.recorder)
        task = task._replace(limits=task.limits.giving_up_on_nan())
        if request.recorder and request.recorder.own:
            request.recorder.check_own([checked_calls.outline(bound, task.dim)])
        return with_code_hash(task)

    def _algorithm_for(self, objective: Objective) -> Algorithm:
        """Return the algorithm with gradients, if it can use them and this objective has any."""
        algorithm = self._algorithm
        jac = self._request.jac
        available = callable(jac)
        if jac is None and algorithm._with_gradients(True)._takes_gradients:
            point = np.zeros(self._problem.dim, current_float())
            available = gradients.is_differentiable(objective, point)
        if algorithm._takes_gradients and not available:
            raise ValueError(
                f"{type(algorithm).__name__} has jac=True, or carries on from a checkpoint that "
                "has, but there is no gradient: pass a function as jac, or one that JAX can "
                "compile and differentiate as fun."
            )
        return algorithm._with_gradients(available and uses_gradients(algorithm, self._problem))

    # The result

    def _result(
        self, task: Task, run: Run, python: PythonObjective | None = None, has_ended: bool = True
    ) -> Result:
        problem = self._problem
        history = None
        if task.recorder and run.record is not None:
            history = task.recorder.history(run.record, problem.f_opt or 0.0)
        if python is None or python.cache is None:
            return make_result(task, run, problem._layout, problem.bias, history, self._name)

        listing = Listing(
            cache=python.cache,
            first=None if has_ended else int(run.outcome.nfev),
            layout=problem._layout,
            n=problem.dim,
            bias=problem.bias,
            band=python.band,
            constraint_sizes=python.constraint_sizes,
        )
        # As in SciPy, a point at which the function was skipped is not counted.
        outcome = run.outcome._replace(nfev=run.outcome.nfev - python.cache.skipped)
        run = run._replace(outcome=outcome)
        result = make_result(task, run, problem._layout, problem.bias, history, self._name)
        return result._with(listing)

    def _explain(self, error: BaseException, best: Result | None) -> None:
        """Let an error carry the result so far."""
        failures.attach(error, result=best)
        point = failures.attached(error, "x")
        if point is not None:
            failures.add_note(error, f"the function was called with x = {point}.")
        if best is not None:
            failures.add_note(error, f"the best so far is {best.fun} at {best.x}.")

    # The checkpoint

    def _first_stops(self, task: Task, first_call: Json | None) -> Stops:
        """Return the stops of the call that began the checkpoint, whose budget may be smaller."""
        stops = self._request.stops
        if first_call is None or task.budget <= (first_call["budget"] or first_call["max_evals"]):
            return stops
        if first_call["budget"] is None and task.reserve:
            return stops  # an older format does not say what a noisy run kept back
        if self._request.recorder:
            raise ValueError(
                "a record is spread over the budget, so with record= a checkpoint's max_evals "
                "cannot be raised. Start a new run, with known= if you have the evaluations."
            )
        return dataclasses.replace(stops, max_evals=first_call["max_evals"])

    def _open_checkpoint(
        self,
        stack: contextlib.ExitStack,
        path: PathLike,
        task: Task,
        algorithm: Algorithm,
        problem: manifest.SavedProblem,
    ) -> tuple[Saver, Saved]:
        """Lock the checkpoint until the stack closes, and load its latest state."""
        began_with = first_call_of(path)
        stops = self._first_stops(task, began_with)
        first = task if stops is self._request.stops else self._task(algorithm, stops)
        bound = bind(algorithm, self._problem, stops)
        given = vars(first.limits) | {"seed": first.key, "x0": first.space.x0}
        del given["spare"], given["most_nan"]  # they follow from the budget
        run = {name: np.asarray(value).tolist() for name, value in given.items()}
        run |= {"polish": False, **self._request.saved_options(), "call": "minimize"}
        first_call = {
            "max_evals": stops.given_budget(self._problem.dim),
            "budget": first.budget,
            "workers": self._planned_workers,
        }
        saved_as = manifest.SavedRequest(
            run, first.recorder, (), {"": problem}, {"": bound}, first_call
        )
        setting = {"problem": "", "code": code_fingerprint(first.code, describe(bound))}

        # The processes of a distributed job share a sweep, but each has its own `minimize`.
        opened = open_folder(path, saved_as, [setting], warm_start.ONLY_RUN, shared=False)
        saver = stack.enter_context(saving(stack.enter_context(opened), columns=None))
        saved = warm_start.load(saver, task, first.budget, not problem.objective.is_compiled)
        if saved.budget > task.budget:
            raise ValueError(
                f"the run in {path} has been given max_evals = {saved.budget}, and a budget "
                "cannot be lowered: restore that, or use another folder."
            )
        return saver, saved._replace(has_journal=bool(began_with and began_with["budget"]))

    # The search

    def _monitor(
        self, task: Task, function: CheckedFunction, objective: Objective, bar: Bar | None, run: Run
    ) -> Status:
        """Move the bar and call the callback, and return any reason to stop."""
        outcome = run.outcome
        if bar is not None:
            bar.set_postfix_str(f"best {float(outcome.values.fun):.6g}", refresh=False)
            bar.update(int(outcome.nfev) - bar.n)
        if self._request.callback is not None:
            so_far = self._result(task, run, function.python, has_ended=False)
            try:
                with function.caller.applied():
                    if self._request.callback(so_far):
                        return Status.CALLBACK
            except StopIteration:
                return Status.CALLBACK
            # A direct call can cost more than a generation, so look after 1, 2, 4, 8... of them.
            is_due = outcome.running and int(outcome.nit).bit_count() == 1
            if is_due and not function.is_unchanged(objective):
                raise _FunctionChanged
        # A run that resumes gets further, however long it took to start.
        deadline = function.python.deadline
        if time.monotonic() >= deadline and outcome.nfev > self._resumed_at:
            return Status.MAX_TIME
        return Status.RUNNING

    def _search(
        self,
        task: Task,
        algorithm: Algorithm,
        function: CheckedFunction,
        objective: Objective,
        hardware: Hardware,
    ) -> Run | None:
        """Return the run at its end, or None if the callback has changed the function."""
        request = self._request
        with contextlib.ExitStack() as stack:
            saver = None
            saved = Saved()
            function.python.deadline = self._deadline
            if request.checkpoint is not None:
                problem = manifest.SavedProblem(function, objective, {})
                saver, saved = self._open_checkpoint(
                    stack, request.checkpoint, task, algorithm, problem
                )
            self._resumed_at = saved.nfev
            if self._unfinished is not None:
                saved = Saved(self._unfinished)
            bar = progress_bar(request.progress, int(task.limits.max_evals), 0, "evaluations")
            if bar is not None:
                stack.callback(bar.close)

            monitor = functools.partial(self._monitor, task, function, objective, bar)
            every_generation = request.callback is not None
            search = single.SingleRun(task, objective, hardware, request, monitor, every_generation)
            try:
                run = search.run(saved, saver)
                if np.isnan(run.outcome.values.fun):
                    function.python.failures.raise_if_all()
                return run
            except _FunctionChanged:
                self._unfinished = search.latest
                return None
            except (Exception, KeyboardInterrupt, SystemExit) as error:
                function.python.close()  # at once, since the result may take a moment
                if isinstance(error, KeyboardInterrupt) or not objective.is_compiled:
                    so_far = search.interrupted()
                    self._explain(error, so_far and self._result(task, so_far, function.python))
                raise

    def run(self, began: float) -> Result:
        """Run the search from the host, with the fastest form of the function that holds up."""
        request = self._request
        problem = self._problem
        if request.max_time is not None:
            self._deadline = began + request.max_time
        hardware = Hardware.for_one_run(request.devices, request.max_memory)
        x64 = wants_x64(request.dtype, hardware.devices[0])
        function = CheckedFunction(problem, JaxConfig.current(), hardware.devices[0])
        with JaxConfig(x64).applied():  # so that bad input is refused before the function is called
            task = self._task(self._algorithm, request.stops)

        def attempt(objectives: list[Objective]) -> Result | None:
            nonlocal task
            (objective,) = objectives
            algorithm = self._algorithm_for(objective)
            is_other = algorithm._takes_gradients != task.algorithm._takes_gradients
            if is_other or task.space.lower.dtype != current_float():
                task = self._task(algorithm, request.stops)
                self._unfinished = None
            warn_if_unresolved(problem)
            run = self._search(task, algorithm, function, objective, hardware)
            if run is None:
                return None
            outcome = run.outcome
            if not function.confirms(
                objective, outcome.x, float(outcome.values.fun), request.checkpoint
            ):
                return None
            self._warn_of(task, run)
            function.python.failures.sum_up(problem.name)
            result = self._result(task, run, function.python)
            has_known = request.known is not None
            return diagnosis.diagnosed(result, task, run, function.python, has_known)

        with contextlib.closing(function.python):
            return until_confirmed(attempt, [function], x64, request.dtype is not None)

    def _warn_of(self, task: Task, run: Run) -> None:
        """Warn of an answer below the stated optimum, and of a `jac` that was found wrong."""
        if run.outcome.values.feasible:
            warn_if_below_optimum(self._problem, run.outcome.values.fun, task.limits.least_error)
        if callable(self._request.jac) and task.algorithm._rejects_gradient(run.search):
            warn(
                "jac does not agree with differences of fun's values, so the descents went on by "
                "values. Check it with scipy.optimize.check_grad. If fun has kinks, leave jac out.",
                FallbackWarning,
            )

    def run_traced(self) -> Result:
        """Run the search as a part of the caller's computation, under its `jit` or `vmap`."""
        request = self._request
        request.check_traceable(self._problem)
        self._task(
            self._algorithm, request.stops
        )  # refuses bad input before the function is called
        objective = CheckedFunction(self._problem, JaxConfig.current()).in_place()
        task = self._task(self._algorithm_for(objective), request.stops)
        warn_if_unresolved(self._problem)
        return self._result(task, single.run_traced(task, objective, request))
