"""Correct one run's answer from its evaluation cache, which may know more than the search."""

import math

import jax
import numpy as np

from jaxde._types import Numbers
from jaxde.core import stopping
from jaxde.core.recording import Record
from jaxde.core.state import Outcome, Run
from jaxde.core.stopping import Status
from jaxde.core.task import Task
from jaxde.evaluation.cache import Entry, Evaluation, as_bytes, points_of
from jaxde.evaluation.objective import PythonObjective
from jaxde.parts import Population, State
from jaxde.spec.values import Values, jitted_fitness

_OWN_ENDS = (Status.CONVERGED, Status.FLAT, Status.NOTHING_NEW)


def _judged(
    objective: PythonObjective, entries: list[Entry], dtype: np.dtype
) -> tuple[Values, Numbers]:
    values = objective.values_of([entry.call for entry in entries], dtype)
    return values, np.asarray(jitted_fitness(values))


def _before_any_generation(task: Task, objective: PythonObjective) -> Run:
    """Build a run from a part of a first population. The algorithm's state would compile."""
    dtype = task.space.lower.dtype
    entries = objective.ranked(objective.run_cache.everything())[: task.algorithm.pop_size]
    x = task.space.decode(task.space.start_lower, np)
    entries = entries or [Entry(0, as_bytes(x[None])[0], b"", Evaluation(math.nan))]
    points = points_of(entries, objective.problem.dim)
    _, fitnesses = _judged(objective, entries, dtype)
    population = Population(task.space.encode(points, np).astype(dtype), fitnesses)

    zero = np.int32(0)
    worst: Numbers = np.array(np.inf, dtype)
    nothing = Values(np.array(np.nan, dtype))
    if objective.constrained:
        nothing = nothing._replace(violation=worst, maxcv=worst)
    outcome = Outcome(x, nothing, worst, nfev=zero, nit=zero, mutated=0.0, status=zero)
    return Run(State(population), worst, outcome, None, {})


def with_best(task: Task, objective: PythonObjective, run: Run | None) -> Run:
    """Give a run the best point and the count of all evaluations, told to it or not."""
    if run is None:
        run = _before_any_generation(task, objective)
    outcome = run.outcome._replace(nfev=np.int32(objective.run_cache.made))
    best = objective.ranked(objective.run_cache.everything())[:1]
    if best:
        found = _judged(objective, best, outcome.x.dtype)
        values, its_fitness = jax.tree.map(lambda column: column[0], found)
        if its_fitness < outcome.fitness:
            (x,) = points_of(best, len(outcome.x)).astype(outcome.x.dtype)
            outcome = outcome._replace(x=x, values=values, fitness=its_fitness)
    return run._replace(outcome=outcome)


def _without_known_values(task: Task, objective: PythonObjective, record: Record) -> Record:
    """Take the recorded best values from the run's own calls, and blank the members' mean."""
    assert task.recorder is not None
    entries = objective.run_cache.listed()
    values = objective.values_of([entry.call for entry in entries], record.totals.dtype)
    errors = np.where(values.feasible, values.fun - task.floor, np.inf)
    made = np.searchsorted([entry.number for entry in entries], record.clock[:, 0])
    best = np.fmin.accumulate(np.insert(errors, 0, np.inf))[made]
    names = np.array(task.recorder.quantities)
    totals: Numbers = np.where(names == "best", best[:, None], record.totals)
    weights: Numbers = np.where(names == "mean", 0, record.weights)
    return Record(record.clock, totals, weights)


def from_cache_alone(task: Task, objective: PythonObjective, run: Run) -> Run:
    """Replace a run's answer, population and record by what the cache holds."""
    anew = with_best(task, objective, None)
    outcome = anew.outcome._replace(nit=run.outcome.nit, njev=run.outcome.njev)
    search = run.search._replace(population=anew.search.population)
    record = run.record and _without_known_values(task, objective, run.record)
    return run._replace(search=search, outcome=outcome, record=record)


def after_early_stop(task: Task, objective: PythonObjective, run: Run) -> Run:
    """Correct a run that a callback or the clock has stopped."""
    if objective.noisy:  # its answer has been measured, and is not the luckiest draw
        return run._replace(outcome=run.outcome._replace(nfev=np.int32(objective.run_cache.made)))
    return with_best(task, objective, run)


def after_search(task: Task, objective: PythonObjective, run: Run) -> Run:
    """Correct a run that has ended by itself, if it has tried all or most of a finite space."""
    cache = objective.run_cache
    status = Status(int(run.outcome.status))
    if status in _OWN_ENDS:
        rest = cache.rest_worth_trying(task.space.lower.dtype)
        if rest is not None:
            objective(rest)
    if not cache.has_every_point or status == Status.TARGET:
        return run

    run = with_best(task, objective, run)
    outcome = run.outcome
    if outcome.fitness == np.inf:
        status = Status.ALL_NAN
    elif stopping.reached_target(task.limits, outcome.values, task.floor):
        status = Status.TARGET
    elif any(entry.call.error for entry in cache.everything()):
        status = Status.NOTHING_NEW  # the minimum may be where a call failed
    else:
        status = Status.EXHAUSTED
    return run._replace(outcome=outcome._replace(status=np.int32(status)))
