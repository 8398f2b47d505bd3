"""Follow one run's search with a descent, which polishes its answer or tests it."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxde._checks import MAX_COUNT
from jaxde._types import Numbers
from jaxde.compilation import programs
from jaxde.core import gradients, polish
from jaxde.core.polish import PolishState
from jaxde.core.state import Outcome
from jaxde.core.task import Task
from jaxde.evaluation.objective import PythonObjective
from jaxde.runtime.launching import Launcher, to_numpy

_POLISH_STEPS = 200  # the most that the search sets aside; polishing may also use what it leaves
_TEST_STEPS = 12  # of the descent that tests whether a constrained answer is an optimum
_STEPS_IN_A_CALL = 20  # of a compiled descent, between two looks at the clock

_CONCLUDE = {flag: functools.partial(polish.conclude, polishing=flag) for flag in (False, True)}


def _next_point(task: Task, state: PolishState, cost: Numbers) -> tuple[Array, Array]:
    return polish.goes_on(task, state, cost), polish.candidate(task, state)


class FinalDescent(NamedTuple):
    """Describes the descent that follows a search. With no steps there is none."""

    polishing: bool  # whether its point is the answer, and not only a test of the search's
    constrained: bool
    steps: int
    has_gradient: bool  # which then comes with the value, in place of differences

    @classmethod
    def of(
        cls,
        task: Task,
        constrained: bool,
        polishing: bool,
        jac: Callable[..., object] | bool | None,
    ) -> "FinalDescent":
        """Choose the descent for `minimize`'s arguments `polish` and `jac`."""
        steps = 0
        if polishing:
            steps = MAX_COUNT
        elif constrained and task.limits.tol is not None and task.reserve is None:
            steps = _TEST_STEPS
        has_gradient = callable(jac)
        if steps and jac is None and task.objective is not None:
            has_gradient = gradients.is_differentiable(task.objective, task.space.lower)
        return cls(polishing, constrained, steps, has_gradient)

    def search_task(self, task: Task) -> Task:
        """Return the task less the evaluations that are kept for the descent."""
        budget = int(task.limits.max_evals)
        wanted = min(self.steps, _POLISH_STEPS) * polish.cost_of_a_step(task.dim, self.has_gradient)
        kept = min(wanted, budget // 10, budget - task.algorithm.pop_size)
        limits = task.limits.keeping_back(kept)
        if self.steps and not self.polishing:  # only a run that converges is tested
            limits = dataclasses.replace(limits, spare=np.int32(kept))
        return task._replace(limits=limits)

    def traced(self, task: Task, found: Outcome) -> Outcome:
        """Run the whole descent as a part of the caller's computation."""
        if not self.steps:
            return found
        state = polish.descend(task, polish.begin(task, found), self.steps, self.has_gradient)
        if self.constrained:
            return polish.conclude(task, found, state, self.polishing)
        return state.outcome

    def _python_step(
        self, launcher: Launcher, objective: PythonObjective, task: Task, state: PolishState
    ) -> PolishState:
        device = launcher.devices[0]
        cost = np.int32(polish.cost_of_a_step(task.dim, self.has_gradient))
        worthwhile, x = to_numpy(programs.call(device, _next_point, task, state, cost))
        if not worthwhile:
            return state
        at = polish.evaluate(
            task, objective, x, objective.with_gradient if self.has_gradient else None
        )
        band = objective.band
        if band is not None and band.kept is not None:  # a neighbour may have been out of reach
            at = at._replace(gradient=np.nan_to_num(at.gradient))

        def in_precision_of_x(array: np.ndarray) -> np.ndarray:
            return array.astype(x.dtype) if array.dtype.kind == "f" else array

        band, at = jax.tree.map(in_precision_of_x, (band, at))
        state = programs.call(device, polish.update, task, band, state, at, cost)
        assert objective.cache is not None
        # Points that the cache answered have cost nothing.
        return state._replace(outcome=state.outcome._replace(nfev=np.int32(objective.cache.count)))

    def _states(self, launcher: Launcher, task: Task, state: PolishState) -> Iterator[PolishState]:
        """Yield the descent after each call of a program."""
        objective = launcher.objective
        if isinstance(objective, PythonObjective):
            for _ in range(self.steps):
                state = self._python_step(launcher, objective, polish.essentials(task), state)
                yield state
            return
        placed = launcher.place_task(task)._replace(limits=task.limits)
        steps = np.int32(min(_STEPS_IN_A_CALL, self.steps))
        for _ in range(0, self.steps, steps):
            state = launcher.call(polish.descend, placed, state, steps, static=(self.has_gradient,))
            yield state

    def run(
        self, launcher: Launcher, task: Task, found: Outcome, stops_at: Callable[[Outcome], bool]
    ) -> Outcome:
        """Run the descent from the host, which is asked after each call whether to stop."""
        device = launcher.devices[0]
        essentials = polish.essentials(task)
        first = programs.call(device, polish.begin, essentials, found)
        latest = found
        for state in self._states(launcher, task, first):
            outcome = to_numpy(state.outcome)
            if outcome.nfev == latest.nfev:  # it has nothing more to try
                break
            latest = outcome
            if self.polishing and stops_at(outcome):
                break
        if not self.constrained:
            return latest
        return to_numpy(programs.call(device, _CONCLUDE[self.polishing], essentials, found, state))
