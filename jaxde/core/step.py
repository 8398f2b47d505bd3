"""One generation of one run, cut in two where the objective is evaluated."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde._types import Numbers
from jaxde.core import checked_calls, guard, stopping
from jaxde.core.recording import Batch, Generation, Moment
from jaxde.core.state import Outcome, Proposal, Run
from jaxde.core.task import Task, inlined
from jaxde.operators import draws
from jaxde.operators.population import Population, best_index, take
from jaxde.operators.sampling import STARTS
from jaxde.parts import Context, choose
from jaxde.spec.values import Values, fitness

KeyWords = tuple[Array, Array]  # the first and the second word of each key


class _Best(NamedTuple):
    x: Array
    values: Values
    fitness: Array


def _asks(task: Task, run: Run) -> tuple[int, Numbers]:
    with inlined(task.code):
        return checked_calls.asks(task.algorithm, run.search)


def key_words(task: Task, nfev: Numbers, count: int) -> KeyWords:
    """A key for each of the next evaluations, from the seed and the evaluation's number alone."""
    numbers = jnp.asarray(nfev, np.uint32) + jnp.arange(count, dtype=np.uint32)
    return draws.fold_in_each(jnp.asarray(task.key), numbers)


def next_key_words(task: Task, run: Run, spared: Array | None = None) -> KeyWords:
    """The keys of the next generation's trials. Trials that were `spared` a call had keys too."""
    rows, _ = _asks(task, run)
    if spared is not None:
        return key_words(task, run.outcome.nfev + spared, rows)
    return key_words(task, run.outcome.nfev, rows)


def noise_key_data(task: Task, keys: Array) -> Array | None:
    """The keys that the function gets for these evaluations, if it is noisy."""
    if task.reserve is None:
        return None
    return jax.random.key_data(jax.vmap(lambda key: draws.subkey(key, "noise"))(keys))


def context_of(task: Task, run: Run) -> Context:
    """What the algorithm is told before the run's next generation."""
    return Context(
        lower=task.space.lower,
        upper=task.space.upper,
        nfev=run.outcome.nfev,
        max_evals=task.limits.max_evals,
        generation=run.outcome.nit,
        bias=jnp.asarray(task.bias),
        tol=task.limits.tol,
    )


def _best_of(task: Task, index: Array, x: Array, values: Values, fitnesses: Array) -> _Best:
    best = jax.tree.map(lambda column: take(column, index), _Best(x, values, fitnesses))
    return best._replace(x=task.space.decode(best.x))


def _with_status(task: Task, run: Run, may_converge: bool = True) -> Run:
    outcome = run.outcome

    def is_over(collapsed: Array) -> Array:
        return task.algorithm.converged(run.search, collapsed, context_of(task, run))

    standing = stopping.Standing(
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
        status = stopping.status(task.limits, standing, run.stopping)
    return run._replace(outcome=outcome._replace(status=status))


def _batch(task: Task, values: Values, evaluated: Numbers, before: Outcome | None) -> Batch:
    """The evaluations that were just made, for a recorder."""

    def errors(values: Values) -> Array:
        counts = values.feasible & ~jnp.isnan(values.fun)
        return jnp.where(counts, values.fun - task.floor, jnp.inf)

    new_errors = jnp.where(evaluated, errors(values), jnp.inf)
    hits = evaluated & stopping.reached_target(task.limits, values, task.floor)
    if before is None:
        return Batch(np.int32(0), new_errors, hits)
    return Batch(before.nfev, jnp.minimum(new_errors, errors(before.values)), hits)


def _moment(task: Task, run: Run, batch: Batch, generation: Generation | None) -> Moment:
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
        batch=batch,
        generation=generation,
        measures=measures,
    )


def first_points(task: Task) -> tuple[Array, Array]:
    """The first population's keys and points."""
    space = task.space
    start = task.algorithm.start
    size = task.algorithm.pop_size
    keys = draws.as_keys(key_words(task, 0, size))
    if isinstance(start, str):
        x = STARTS[start](keys[0], size, space.start_lower, space.start_upper)
    elif callable(start):
        x = checked_calls.start(task.algorithm, keys[0], space.start_lower, space.start_upper)
    else:
        x = space.encode(jnp.asarray(start, space.lower.dtype))
        if len(x) < size:
            drawn = STARTS["uniform"](keys[0], size - len(x), space.start_lower, space.start_upper)
            x = jnp.concatenate([x, drawn])
    if space.x0 is not None and space.x0.ndim == 2:  # several members are given
        x = x.at[: len(space.x0)].set(space.x0)
    elif space.x0 is not None:
        x = x.at[0].set(space.x0)
    # Given points can round past a bound.
    inside = jnp.clip(x, space.lower[None], space.upper[None])
    if callable(start):  # a point that is truly outside is left for the guard to find
        return keys, jnp.where(guard.outside(space, x), x, inside)
    return keys, inside


def _number_of(index: Array, count: Numbers, before: Numbers, after: Array | None) -> Array:
    """Which evaluation of the run a batch's row was. If some were spared, it is never too early."""
    if after is None:
        return before + index + 1
    return jnp.where(after - before == count, before + index + 1, after)


def _unless_faulty(fault: Array, outcome: Outcome, last_good: Outcome) -> Outcome:
    return choose(fault == stopping.Status.RUNNING.value, outcome, last_good._replace(status=fault))


def begin(task: Task, keys: Array, x: Array, values: Values, nfev: Array | None = None) -> Run:
    """The run once its first population has been evaluated. `nfev` is its size, unless given."""
    fitnesses = fitness(values)
    with inlined(task.code):
        search = checked_calls.init(task.algorithm, keys, Population(x, fitnesses), values)
    index = best_index(fitnesses)
    best = _best_of(task, index, x, values, fitnesses)
    zero = jnp.zeros((), np.int32)
    outcome = Outcome(
        x=best.x,
        values=best.values,
        fitness=best.fitness,
        nfev=zero + len(x) if nfev is None else nfev,
        nit=zero,
        mutated=jnp.zeros((), x.dtype),
        status=zero,
        njev=zero if task.algorithm._takes_gradients else None,
    )
    finite = fitnesses < jnp.finfo(fitnesses.dtype).max
    worst_finite = jnp.max(jnp.where(finite, fitnesses, best.fitness))
    memory = stopping.remember(task.limits, {}, True, _number_of(index, len(x), 0, nfev))

    run = Run(search, worst_finite, outcome, None, memory)
    if task.recorder:
        now = _moment(task, run, _batch(task, values, True, None), None)
        run = run._replace(record=task.recorder.begin(now))
    run = _with_status(task, run)
    if task.code is not None and callable(task.algorithm.start):
        fault = guard.fault_of_first_points(task, x)
        run = run._replace(outcome=_unless_faulty(fault, run.outcome, run.outcome))
    return run


def trial_count(task: Task, run: Run) -> Array:
    """How many of the next trials count: the live ones that the budget still allows."""
    rows, wanted = _asks(task, run)
    if task.code is not None:  # the guard ends such a run, once these have been evaluated
        wanted = jnp.clip(wanted, 1, rows).astype(np.int32)
    return jnp.minimum(wanted, task.limits.max_evals - run.outcome.nfev)


def propose(task: Task, run: Run, words: KeyWords | None = None) -> Proposal:
    """The next generation's trials, all from the present population."""
    keys = draws.as_keys(words or next_key_words(task, run))
    with inlined(task.code):
        trials = checked_calls.ask(task.algorithm, keys, run.search, context_of(task, run))
    return Proposal(keys, trials)


def _mean_mutated(task: Task, old: Outcome, shares: Array, evaluated: Array, nfev: Array) -> Array:
    """A running mean, which float32 can keep where it could not keep a sum."""
    if task.answer_only is not None:
        return old.mutated
    surplus = jnp.sum(shares - old.mutated, where=evaluated)
    trials_so_far = jnp.maximum(nfev - task.algorithm.pop_size, 1).astype(surplus.dtype)
    return old.mutated + surplus / trials_so_far


def absorb(
    task: Task, run: Run, proposal: Proposal, values: Values, nfev: Array | None = None
) -> Run:
    """The run once the trials have been evaluated. Each of them counts, unless `nfev` is given."""
    keys, trials = proposal
    old = run.outcome
    count = trial_count(task, run)
    evaluated = jnp.arange(len(trials.x), dtype=np.int32) < count
    fitnesses = jnp.where(evaluated, fitness(values), jnp.nan)
    context = context_of(task, run)._replace(nfev=old.nfev + count if nfev is None else nfev)
    with inlined(task.code):
        search, accepted = checked_calls.tell(
            task.algorithm, keys, run.search, trials, values, fitnesses, context
        )

    index = best_index(fitnesses)
    challenger = _best_of(task, index, trials.x, values, fitnesses)
    improved = challenger.fitness < old.fitness
    best = choose(improved, challenger, _Best(old.x, old.values, old.fitness))
    outcome = old._replace(
        x=best.x,
        values=best.values,
        fitness=best.fitness,
        nfev=context.nfev,
        nit=old.nit + 1,
        mutated=_mean_mutated(task, old, trials.mutated, evaluated, context.nfev),
    )
    improved_at = _number_of(index, count, old.nfev, nfev)
    memory = stopping.remember(task.limits, run.stopping, improved, improved_at)
    after = _with_status(task, run._replace(search=search, outcome=outcome, stopping=memory))
    if task.code is not None:
        _, claimed = _asks(task, run)
        fault = guard.fault_of_trials(task, trials.x, evaluated, claimed)
        after = after._replace(outcome=_unless_faulty(fault, after.outcome, old))

    if task.recorder and run.record is not None:
        batch = _batch(task, values, evaluated, old)
        now = _moment(task, after, batch, Generation(trials, evaluated, accepted))
        record = task.recorder.update(run.record, now, context.progress, old.running)
        after = after._replace(record=record)
    return after._replace(outcome=choose(old.running, after.outcome, old))


def after_one_point(task: Task, run: Run, x: Array, values: Values) -> Run:
    """A run that goes on, after an evaluation between generations. `values` is a batch of one."""
    old = run.outcome
    challenger = _best_of(task, jnp.zeros((), np.int32), x[None], values, fitness(values))
    improved = challenger.fitness < old.fitness
    best = choose(improved, challenger, _Best(old.x, old.values, old.fitness))
    outcome = old._replace(x=best.x, values=best.values, fitness=best.fitness, nfev=old.nfev + 1)
    memory = stopping.remember(task.limits, run.stopping, improved, outcome.nfev)
    after = run._replace(outcome=outcome, stopping=memory)
    after = _with_status(task, after, may_converge=False)  # only a generation is evidence of that
    if task.recorder and run.record is not None:
        now = _moment(task, after, _batch(task, values, True, old), None)
        progress = context_of(task, after).progress
        after = after._replace(record=task.recorder.update(run.record, now, progress, old.running))
    return after
