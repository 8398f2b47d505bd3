"""Running `minimize` on a function that is called from Python, with every evaluation kept."""

import itertools
import math
import time
from typing import NamedTuple

import jax
import numpy as np

from jaxde._types import Numbers
from jaxde.core import polish, stopping
from jaxde.core.polish import PolishState
from jaxde.core.state import Outcome, Run
from jaxde.core.stopping import Status
from jaxde.core.task import Task
from jaxde.evaluation.cache import Entry, Evaluation, EvaluationCache, as_bytes, points_of
from jaxde.evaluation.objective import PythonObjective
from jaxde.machine.hardware import Hardware
from jaxde.parts import Population, State
from jaxde.runtime.earlier_points import ranked
from jaxde.runtime.placement import Placement
from jaxde.runtime.python_driver import PythonDriver
from jaxde.spec.problem import ProblemSpec
from jaxde.spec.values import Values, fitness

# Repeats cost no budget, so a search that makes little else needs other limits.
_MOST_IDLE_GENERATIONS = 200
_MOST_REPEATS_BEYOND_THE_BUDGET = 10_000
_SETTLING_SECONDS = 1.0  # for which a noisy answer is still measured when the time has run out
_OWN_ENDS = (Status.CONVERGED, Status.FLAT, Status.NOTHING_NEW)

_fitness = jax.jit(fitness)


class Repeats(NamedTuple):
    """How often a search has asked for a point that it had had."""

    trials: int = 0
    idle: int = 0  # generations in a row of nothing else


def _whole_ranges(problem: ProblemSpec) -> list[range | list[float]] | None:
    """Each variable's values, if none has endlessly many."""
    is_whole = np.zeros(problem.dim, bool) if problem.integrality is None else problem.integrality
    ranges: list[range | list[float]] = []
    for (low, high), whole in zip(problem.bounds.tolist(), is_whole, strict=True):
        if whole and math.isfinite(high - low):
            ranges.append(range(math.ceil(low), math.floor(high) + 1))
        elif low == high:
            ranges.append([low])
        else:
            return None
    return ranges


class KeepingDriver(PythonDriver):
    """A point that the ledger holds is not evaluated again, and does not count.

    Attributes:
        repeats: Those of the run as it stands.
    """

    def __init__(self, objective: PythonObjective, placed: Placement, hardware: Hardware) -> None:
        super().__init__(objective, placed, hardware)
        assert objective.cache is not None
        self.repeats = Repeats()
        self._cache: EvaluationCache = objective.cache
        self._ranges = None if objective.noisy else _whole_ranges(objective.problem)
        self._size = math.inf if self._ranges is None else math.prod(map(len, self._ranges))

    def _evaluations(self) -> int | None:
        return self._cache.count

    def _spared(self) -> np.ndarray | None:
        return np.asarray(self.repeats.trials, np.int32)

    def _note_generation(self, trials: int, made: int) -> None:
        idle = 0 if made else self.repeats.idle + 1
        self.repeats = Repeats(self.repeats.trials + trials - made, idle)

    def descend(self, task: Task, state: PolishState, steps: int, automatic: bool) -> PolishState:
        state = super().descend(task, state, steps, automatic)
        return polish.recounted(state, np.int32(self._cache.count))

    def finish(self, task: Task, run: Run) -> Run:
        objective = self._objective
        objective.deadline = max(objective.deadline, time.monotonic() + _SETTLING_SECONDS)
        return super().finish(task, run)

    def dead_end(self, task: Task) -> Status:
        if self._cache.distinct >= self._size:
            return Status.NOTHING_NEW
        if self.repeats.idle >= _MOST_IDLE_GENERATIONS:
            return Status.NOTHING_NEW
        surplus = self.repeats.trials - _MOST_REPEATS_BEYOND_THE_BUDGET
        if surplus > 0 and surplus >= int(task.limits.max_evals):  # which is slow to read
            return Status.NOTHING_NEW
        return Status.RUNNING

    def _try_the_rest(self, task: Task) -> None:
        """If that at most doubles the cost, it is worth a proof."""
        unseen = self._size - self._cache.distinct
        affordable = int(task.limits.max_evals) - self._cache.count
        if 0 < unseen <= min(affordable, self._cache.distinct):
            assert self._ranges is not None
            points = np.array(list(itertools.product(*self._ranges)), task.space.lower.dtype)
            self._objective(points[~self._cache.has(points)])

    def completed(self, task: Task, run: Run) -> Run:
        status = Status(int(run.outcome.status))
        if status in _OWN_ENDS:
            self._try_the_rest(task)
        if self._cache.distinct < self._size or status == Status.TARGET:
            return run

        run = self.with_unfinished_batch(task, run)
        outcome = run.outcome
        if outcome.fitness == np.inf:
            status = Status.ALL_NAN
        elif stopping.reached_target(task.limits, outcome.values, task.floor):
            status = Status.TARGET
        elif any(entry.call.error for entry in self._cache.everything()):
            status = Status.NOTHING_NEW  # the minimum may be where a call failed
        else:
            status = Status.EXHAUSTED
        return run._replace(outcome=outcome._replace(status=np.int32(status)))

    def stopped_early(self, task: Task, run: Run) -> Run:
        if self._objective.noisy:  # its answer has been measured, and is not the luckiest draw
            return run._replace(outcome=run.outcome._replace(nfev=np.int32(self._cache.made)))
        return self.with_unfinished_batch(task, run)

    def _fitness_of(self, entries: list[Entry], dtype: np.dtype) -> tuple[Values, Numbers]:
        values = self._objective.values_of([entry.call for entry in entries])
        with np.errstate(over="ignore"):
            values = jax.tree.map(lambda column: column.astype(dtype), values)
        return values, np.asarray(_fitness(values))

    def _before_any_generation(self, task: Task) -> Run:
        """What there is of a first population. The algorithm's own state would have to compile."""
        dtype = task.space.lower.dtype
        entries = ranked(self._objective, self._cache.everything())[: task.algorithm.pop_size]
        x = task.space.decode(task.space.start_lower, np)
        entries = entries or [Entry(0, as_bytes(x[None])[0], b"", Evaluation(math.nan))]
        points = points_of(entries, self._objective.problem.dim)
        _, fitnesses = self._fitness_of(entries, dtype)
        population = Population(task.space.encode(points, np).astype(dtype), fitnesses)

        zero = np.int32(0)
        worst: Numbers = np.array(np.inf, dtype)
        nothing = Values(np.array(np.nan, dtype))
        if self._objective.constrained:
            nothing = nothing._replace(violation=worst, maxcv=worst)
        outcome = Outcome(x, nothing, worst, nfev=zero, nit=zero, mutated=0.0, status=zero)
        return Run(State(population), worst, outcome, None, {})

    def with_unfinished_batch(self, task: Task, run: Run | None) -> Run:
        if run is None:
            run = self._before_any_generation(task)
        outcome = run.outcome._replace(nfev=np.int32(self._cache.made))
        best = ranked(self._objective, self._cache.everything())[:1]
        if best:
            found = self._fitness_of(best, outcome.x.dtype)
            values, its_fitness = jax.tree.map(lambda column: column[0], found)
            if its_fitness < outcome.fitness:
                (x,) = points_of(best, len(outcome.x)).astype(outcome.x.dtype)
                outcome = outcome._replace(x=x, values=values, fitness=its_fitness)
        return run._replace(outcome=outcome)
