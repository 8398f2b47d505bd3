"""Keep a run's best point, counts, status and record up to date."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde._types import Numbers
from jaxde.core import checked_calls, guard, inputs, stopping
from jaxde.core.recording import Errors, Moment, Selection
from jaxde.core.state import Outcome, Run
from jaxde.core.task import Task, inlined
from jaxde.operators.population import Population, best_index, take
from jaxde.parts import Context, State, Trials, choose
from jaxde.spec.values import Values, fitness


class Scored(NamedTuple):
    """Holds a generation's trials with their values, as the algorithm is about to be told them."""

    trials: Trials
    values: Values
    fitness: Array  # NaN for a row that was not evaluated
    evaluated: Array
    evaluations: Array  # how many rows were
    context: Context  # whose nfev includes them
    given_nfev: Array | None  # the host's own count, if a cache may have answered some


class _Best(NamedTuple):
    x: Array
    values: Values
    fitness: Array


def _best_of(task: Task, index: Array, x: Array, values: Values, fitnesses: Array) -> _Best:
    best = jax.tree.map(lambda column: take(column, index), _Best(x, values, fitnesses))
    return best._replace(x=task.space.decode(best.x))


def _with_better(old: Outcome, challenger: _Best) -> tuple[Outcome, Array]:
    """Return the outcome with the better of two points, and whether that is the challenger."""
    improved = challenger.fitness < old.fitness
    best = choose(improved, challenger, _Best(old.x, old.values, old.fitness))
    return old._replace(x=best.x, values=best.values, fitness=best.fitness), improved


def _with_status(task: Task, run: Run, may_converge: bool = True) -> Run:
    outcome = run.outcome

    def is_over(collapsed: Array) -> Array:
        return task.algorithm.converged(run.search, collapsed, inputs.context(task, run))

    progress = stopping.Progress(
        population=run.search.population,
        values=outcome.values,
        fitness=outcome.fitness,
        first_fitness=run.first_fitness,
        nfev=outcome.nfev,
        nit=outcome.nit,
        floor=task.floor,
        space=task.space,
        is_over=is_over if may_converge else None,
    )
    with inlined(task.code):
        status = stopping.status(task.limits, progress, run.stopping)
    return run._replace(outcome=outcome._replace(status=status))


def _errors(task: Task, values: Values, evaluated: Numbers, before: Outcome | None) -> Errors:
    """Compute the errors of the evaluations that were just made."""

    def errors(values: Values) -> Array:
        counts = values.feasible & ~jnp.isnan(values.fun)
        return jnp.where(counts, values.fun - task.floor, jnp.inf)

    new_errors = jnp.where(evaluated, errors(values), jnp.inf)
    hits = evaluated & stopping.reached_target(task.limits, values, task.floor)
    if before is None:
        return Errors(np.int32(0), jnp.inf, new_errors, hits)
    best_before = errors(before.values)
    return Errors(before.nfev, best_before, jnp.minimum(new_errors, best_before), hits)


def _with_aocc(
    task: Task, outcome: Outcome, values: Values, evaluated: Numbers, before: Outcome | None
) -> Outcome:
    """Add the evaluations that were just made to the area over the curve, if that is wanted."""
    if task.aocc is None:
        return outcome
    gain = task.aocc.gain(_errors(task, values, evaluated, before))
    return outcome._replace(aocc=gain if before is None else before.aocc + gain)


def _moment(task: Task, run: Run, errors: Errors, selection: Selection | None) -> Moment:
    space = task.space
    widths = space.upper - space.lower
    widths = jnp.where(jnp.isfinite(widths), widths, space.widths)
    measures = {}
    if task.recorder and task.recorder.own:
        measures = checked_calls.measures(task.algorithm, run.search)
    return Moment(
        population=run.search.population,
        best=run.outcome.values,
        floor=jnp.asarray(task.floor),
        diagonal=jnp.linalg.norm(widths),
        nfev=run.outcome.nfev,
        nit=run.outcome.nit,
        errors=errors,
        selection=selection,
        measures=measures,
    )


def _number_of(index: Array, count: Numbers, before: Numbers, after: Array | None) -> Array:
    """Number a row's evaluation, or the generation's last if a cache answered some."""
    if after is None:
        return before + index + 1
    return jnp.where(after - before == count, before + index + 1, after)


def _unless_faulty(fault: Array, outcome: Outcome, last_good: Outcome) -> Outcome:
    return choose(fault == stopping.Status.RUNNING.value, outcome, last_good._replace(status=fault))


def first_run(
    task: Task, search: State, first: Population, values: Values, nfev: Array | None
) -> Run:
    """Build the run around the algorithm's first state."""
    x = first.x
    index = best_index(first.fitness)
    best = _best_of(task, index, x, values, first.fitness)
    zero = jnp.zeros((), np.int32)
    outcome = Outcome(
        x=best.x,
        values=best.values,
        fitness=best.fitness,
        nfev=zero + first.members if nfev is None else nfev,
        nit=zero,
        mutated=jnp.zeros((), x.dtype),
        status=zero,
        njev=zero if task.algorithm._takes_gradients else None,
    )
    outcome = _with_aocc(task, outcome, values, first.live, None)
    finite = first.fitness < jnp.finfo(first.fitness.dtype).max
    worst_finite = jnp.max(jnp.where(finite, first.fitness, best.fitness))
    memory = stopping.remember(task.limits, {}, True, _number_of(index, first.members, 0, nfev))

    run = Run(search, worst_finite, outcome, None, memory)
    if task.recorder:
        now = _moment(task, run, _errors(task, values, first.live, None), None)
        run = run._replace(record=task.recorder.begin(now))
    run = _with_status(task, run)
    if task.code is not None and callable(task.algorithm.start):
        fault = guard.fault_of_first_points(task, x)
        run = run._replace(outcome=_unless_faulty(fault, run.outcome, run.outcome))
    return run


def score(task: Task, run: Run, trials: Trials, values: Values, nfev: Array | None) -> Scored:
    """Rank and count a generation's trials. Each is an evaluation, unless `nfev` is given."""
    count = inputs.trial_count(task, run)
    evaluated = jnp.arange(len(trials.x), dtype=np.int32) < count
    fitnesses = jnp.where(evaluated, fitness(values), jnp.nan)
    spent = run.outcome.nfev + count if nfev is None else nfev
    context = inputs.context(task, run, spent)
    return Scored(trials, values, fitnesses, evaluated, count, context, nfev)


def _mean_mutated(task: Task, old: Outcome, scored: Scored) -> Array:
    """Update a running mean, which float32 can keep where it could not keep a sum."""
    if task.answer_only is not None:
        return old.mutated
    surplus = jnp.sum(scored.trials.mutated - old.mutated, where=scored.evaluated)
    trials_so_far = jnp.maximum(scored.context.nfev - task.algorithm._first_members, 1)
    return old.mutated + surplus / trials_so_far.astype(surplus.dtype)


def after_generation(task: Task, run: Run, search: State, scored: Scored, accepted: Array) -> Run:
    """Return the run with the algorithm's next state. One that had ended keeps its outcome."""
    old = run.outcome
    trials = scored.trials
    index = best_index(scored.fitness)
    challenger = _best_of(task, index, trials.x, scored.values, scored.fitness)
    outcome, improved = _with_better(old, challenger)
    outcome = outcome._replace(
        nfev=scored.context.nfev, nit=old.nit + 1, mutated=_mean_mutated(task, old, scored)
    )
    outcome = _with_aocc(task, outcome, scored.values, scored.evaluated, old)
    improved_at = _number_of(index, scored.evaluations, old.nfev, scored.given_nfev)
    memory = stopping.remember(task.limits, run.stopping, improved, improved_at)
    after = _with_status(task, run._replace(search=search, outcome=outcome, stopping=memory))
    if task.code is not None:
        _, claimed = inputs.asks(task, run)
        fault = guard.fault_of_trials(task, trials.x, scored.evaluated, claimed)
        after = after._replace(outcome=_unless_faulty(fault, after.outcome, old))

    if task.recorder and run.record is not None:
        errors = _errors(task, scored.values, scored.evaluated, old)
        now = _moment(task, after, errors, Selection(trials, scored.evaluated, accepted))
        record = task.recorder.update(run.record, now, scored.context.progress, old.running)
        after = after._replace(record=record)
    return after._replace(outcome=choose(old.running, after.outcome, old))


def after_one_point(task: Task, run: Run, x: Array, values: Values) -> Run:
    """Return the run after an evaluation between generations. `values` is a batch of one."""
    old = run.outcome
    challenger = _best_of(task, jnp.zeros((), np.int32), x[None], values, fitness(values))
    outcome, improved = _with_better(old, challenger)
    outcome = _with_aocc(task, outcome._replace(nfev=old.nfev + 1), values, True, old)
    memory = stopping.remember(task.limits, run.stopping, improved, outcome.nfev)
    after = run._replace(outcome=outcome, stopping=memory)
    after = _with_status(task, after, may_converge=False)  # only a generation is evidence of that
    if task.recorder and run.record is not None:
        now = _moment(task, after, _errors(task, values, True, old), None)
        progress = inputs.context(task, after).progress
        after = after._replace(record=task.recorder.update(run.record, now, progress, old.running))
    return after


def trim(task: Task, run: Run, capacity: int) -> Run:
    """Cut the run's population down to fewer rows."""
    return run._replace(search=task.algorithm.trim(run.search, capacity))
