"""One generation of one run, cut in two where the objective is evaluated."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.core.recording import Moment
from jaxde.core.stopping import Status, collapsed, first_reason
from jaxde.core.task import Task
from jaxde.objective.values import Values, fitness
from jaxde.operators import draws
from jaxde.operators.population import Population, best_index, take
from jaxde.operators.sampling import STARTS
from jaxde.parts import Context, State, Trials


class Outcome(NamedTuple):
    """A run's answer so far. It stops changing when the run ends."""

    x: Array
    values: Values
    fitness: Array
    nfev: Array
    nit: Array
    mutated: Array
    status: Any


class Run(NamedTuple):
    """A run between generations.

    In a batch, the search of a run that has ended goes on unseen: that is cheaper than freezing
    its population.
    """

    search: State
    generation: Array
    first_fitness: Array
    outcome: Outcome
    record: Any


class Proposal(NamedTuple):
    """Trials, with the keys that made them."""

    keys: Array
    trials: Trials


def _key_words(task: Task, nfev: Any, rows: int) -> tuple[Array, Array]:
    """A key for each of the next evaluations, from the seed and the evaluation's number alone."""
    numbers = jnp.asarray(nfev, np.uint32) + jnp.arange(rows, dtype=np.uint32)
    return draws.fold_in_each(jnp.asarray(task.key), numbers)


def _context(task: Task, run: Run) -> Context:
    space = task.space
    return Context(
        space.lower, space.upper, run.outcome.nfev, task.limits.max_evals, run.generation
    )


def _best_of(task: Task, x: Array, values: Values, ranks: Array) -> tuple[Array, Values, Array]:
    index = best_index(ranks)
    x, values, rank = jax.tree.map(lambda rows: take(rows, index), (x, values, ranks))
    return task.space.decode(x), values, rank


def reached_target(task: Task, values: Values) -> Array:
    """Whether a point is feasible and its error is at most the target."""
    feasible = True if values.violation is None else values.violation == 0
    limits = task.limits
    return feasible & (limits.target > -jnp.inf) & (values.fun - task.floor <= limits.target)


def _status(task: Task, population: Population, outcome: Outcome, first_fitness: Array) -> Array:
    limits, space = task.limits, task.space
    converged = jnp.asarray(False)
    if limits.min_variance is not None:
        converged |= population.variance.mean() < limits.min_variance
    if limits.tol is not None:
        decoded = population._replace(x=jax.vmap(space.decode)(population.x))
        widths = space.start_upper - space.start_lower
        converged |= collapsed(decoded, widths, limits.tol, outcome.fitness < first_fitness)
    status = first_reason(
        (reached_target(task, outcome.values), Status.TARGET),
        (converged, Status.CONVERGED),
        (outcome.nit >= limits.max_generations, Status.MAX_GENERATIONS),
        (outcome.nfev >= limits.max_evals, Status.MAX_EVALS),
    )
    failed = (status != Status.RUNNING.value) & jnp.isnan(outcome.values.fun)
    return jnp.where(failed, Status.ALL_NAN.value, status)


def _moment(task: Task, population: Population, outcome: Outcome) -> Moment:
    space = task.space
    width = space.upper - space.lower
    width = jnp.where(jnp.isfinite(width), width, space.start_upper - space.start_lower)
    diagonal = jnp.linalg.norm(width)
    return Moment(population, outcome.values.fun, task.floor, diagonal, outcome.nfev, outcome.nit)


def first_points(task: Task) -> tuple[Array, Array]:
    """The first population's keys and points."""
    space, keys = task.space, draws.as_keys(_key_words(task, 0, task.algorithm.pop_size))
    start, size = task.algorithm.start, task.algorithm.pop_size
    if isinstance(start, str):
        x = STARTS[start](keys[0], size, space.start_lower, space.start_upper)
    else:
        x = jnp.asarray(start, space.lower.dtype)
    if space.x0 is not None:
        x = x.at[0].set(space.x0)
    # Given points can round past a bound.
    return keys, jnp.clip(x, space.lower[None], space.upper[None])


def begin(task: Task, keys: Array, x: Array, values: Values) -> Run:
    """The run once its first population has been evaluated."""
    ranks, zero = fitness(values), jnp.zeros((), np.int32)
    search = task.algorithm.init(keys, Population(x, ranks))
    best = _best_of(task, x, values, ranks)
    outcome = Outcome(*best, zero + len(x), zero, jnp.zeros((), x.dtype), zero)
    outcome = outcome._replace(status=_status(task, search.population, outcome, outcome.fitness))
    record = task.recorder and task.recorder.begin(_moment(task, search.population, outcome))
    return Run(search, zero, outcome.fitness, outcome, record)


def trial_count(task: Task, run: Run) -> Array:
    """How many of the next trials count: the live ones that the budget still allows."""
    return jnp.minimum(run.search.population.members, task.limits.max_evals - run.outcome.nfev)


def next_key_words(task: Task, run: Run) -> tuple[Array, Array]:
    """The keys of the next generation's trials."""
    return _key_words(task, run.outcome.nfev, len(run.search.population.x))


def propose(task: Task, run: Run, key_words: tuple[Array, Array] | None = None) -> Proposal:
    """The next generation's trials."""
    keys = draws.as_keys(key_words or next_key_words(task, run))
    return Proposal(keys, task.algorithm.ask(keys, run.search, _context(task, run)))


def absorb(task: Task, run: Run, proposal: Proposal, values: Values) -> Run:
    """The run once the trials have been evaluated."""
    keys, trials = proposal
    old, count, rows = run.outcome, trial_count(task, run), len(trials.x)
    evaluated = jnp.arange(rows, dtype=np.int32) < count
    ranks = jnp.where(evaluated, fitness(values), jnp.nan)
    context = _context(task, run)._replace(nfev=old.nfev + count)
    search, accepted = task.algorithm.tell(keys, run.search, trials, ranks, context)

    challenger = _best_of(task, trials.x, values, ranks)
    x, best, rank = choose(
        challenger[2] < old.fitness, challenger, (old.x, old.values, old.fitness)
    )
    # A running mean, which float32 can keep where it could not keep a sum.
    surplus = jnp.sum(trials.mutated - old.mutated, where=evaluated)
    trials_so_far = jnp.maximum(context.nfev - task.algorithm.pop_size, 1).astype(surplus.dtype)
    mutated = old.mutated + surplus / trials_so_far
    new = Outcome(x, best, rank, context.nfev, old.nit + 1, mutated, old.status)
    new = new._replace(status=_status(task, search.population, new, run.first_fitness))

    running, record = old.status == Status.RUNNING.value, None
    if task.recorder:
        now = _moment(task, search.population, new)
        now = now._replace(trials=trials, evaluated=evaluated, accepted=accepted)
        record = task.recorder.update(run.record, now, context.progress, running)
    return Run(search, run.generation + 1, run.first_fitness, choose(running, new, old), record)


def choose(condition: Array, if_true: Any, if_false: Any) -> Any:
    """`jnp.where` on whole pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)
