"""One generation of one run, cut in two where the objective is evaluated."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxde import _loops
from jaxde.core import border
from jaxde.core.recording import Moment
from jaxde.core.stopping import Status, first_reason
from jaxde.core.task import Task
from jaxde.objective.values import Values, fitness
from jaxde.operators import draws
from jaxde.operators.population import Population, best_index, take
from jaxde.operators.sampling import STARTS
from jaxde.parts import Context, State, Trials, choose, collapsed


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
    first_fitness: Array  # the worst finite one of the first population
    outcome: Outcome
    record: Any


class Proposal(NamedTuple):
    """Trials, with the keys that made them."""

    keys: Array
    trials: Trials


def key_words(task: Task, nfev: Any, rows: int) -> tuple[Array, Array]:
    """A key for each of the next evaluations, from the seed and the evaluation's number alone."""
    numbers = jnp.asarray(nfev, np.uint32) + jnp.arange(rows, dtype=np.uint32)
    return draws.fold_in_each(jnp.asarray(task.key), numbers)


def noise_keys(keys: Array) -> Array:
    """The keys that a noisy function gets."""
    return jax.vmap(lambda key: draws.subkey(key, "noise"))(keys)


def context_of(task: Task, run: Run) -> Context:
    """What the algorithm is told before the run's next generation."""
    space, limits = task.space, task.limits
    clock = (run.outcome.nfev, limits.max_evals, run.outcome.nit)
    return Context(space.lower, space.upper, *clock, jnp.asarray(task.bias), limits.tol)


def _best_of(task: Task, x: Array, values: Values, ranks: Array) -> tuple[Array, Values, Array]:
    index = best_index(ranks)
    x, values, rank = jax.tree.map(lambda rows: take(rows, index), (x, values, ranks))
    return task.space.decode(x), values, rank


def reached_target(task: Task, values: Values) -> Array:
    """Whether a point is feasible and its error is at most the target, but not far below 0."""
    feasible = True if values.violation is None else values.violation == 0
    limits, error = task.limits, values.fun - task.floor
    in_reach = (error <= limits.target) & (error >= limits.least_error)
    return feasible & (limits.target > -jnp.inf) & in_reach


def _converged(task: Task, run: Run) -> tuple[Any, Any]:
    """Whether the run has converged, and whether the function has looked flat so far."""
    limits, space, population = task.limits, task.space, run.search.population
    converged: Any = False
    if limits.min_variance is not None:
        converged |= population.variance.mean() < limits.min_variance
    if limits.tol is None:
        return converged, False
    one_point = jnp.all(space.decode(space.start_lower) == space.decode(space.start_upper))
    varied = one_point | (run.outcome.fitness < run.first_fitness)
    if space.integer is not None:
        population = population._replace(x=space.encode(space.decode(population.x)))
    gathered = collapsed(population, space.start_upper - space.start_lower, limits.tol, varied)
    over = task.algorithm.converged(run.search, gathered, context_of(task, run))
    return converged | ((limits.tol > 0) & over), (limits.tol > 0) & ~varied


def _status(task: Task, run: Run) -> Array:
    limits, outcome = task.limits, run.outcome
    converged, flat = _converged(task, run)
    spent = outcome.nfev >= limits.max_evals
    status = first_reason(
        (reached_target(task, outcome.values), Status.TARGET),
        (flat & (converged | spent) & (outcome.nit > 0), Status.FLAT),
        (converged, Status.CONVERGED),
        (outcome.nit >= limits.max_generations, Status.MAX_GENERATIONS),
        (spent, Status.MAX_EVALS),
    )
    failed = (status != Status.RUNNING.value) & (outcome.fitness == jnp.inf)
    return jnp.where(failed, Status.ALL_NAN.value, status)


def _moment(task: Task, population: Population, outcome: Outcome) -> Moment:
    space = task.space
    width = space.upper - space.lower
    width = jnp.where(jnp.isfinite(width), width, space.start_upper - space.start_lower)
    diagonal, floor = jnp.linalg.norm(width), jnp.asarray(task.floor)
    return Moment(population, outcome.values.fun, floor, diagonal, outcome.nfev, outcome.nit)


def _evaluations(task: Task, values: Values, evaluated: Any, before: Outcome | None) -> Any:
    def errors(values: Values) -> Array:
        feasible = True if values.violation is None else values.violation == 0
        return jnp.where(feasible & ~jnp.isnan(values.fun), values.fun - task.floor, jnp.inf)

    best, nfev = (jnp.inf, np.int32(0)) if before is None else (errors(before.values), before.nfev)
    new = jnp.where(evaluated, errors(values), jnp.inf)
    return nfev, jnp.minimum(new, best), evaluated & reached_target(task, values)


def first_points(task: Task) -> tuple[Array, Array]:
    """The first population's keys and points."""
    space, start, size = task.space, task.algorithm.start, task.algorithm.pop_size
    keys = draws.as_keys(key_words(task, 0, size))
    if isinstance(start, str):
        x = STARTS[start](keys[0], size, space.start_lower, space.start_upper)
    else:
        x = space.encode(jnp.asarray(start, space.lower.dtype))
    if space.x0 is not None:
        x = x.at[0].set(space.x0)
    # Given points can round past a bound.
    return keys, jnp.clip(x, space.lower[None], space.upper[None])


def evaluate(task: Task, keys: Array, x: Array) -> tuple[Array, Values]:
    """Points of the search, moved onto any equalities, and their values."""
    objective = task.objective
    if objective.band is not None and objective.band.has_equalities:
        x = objective.project(task.space, x)
    return x, objective(task.space.decode(x), noise_keys(keys) if objective.noisy else None)


def begin(task: Task, keys: Array, x: Array, values: Values) -> Run:
    """The run once its first population has been evaluated."""
    ranks, zero = fitness(values), jnp.zeros((), np.int32)
    search = border.init(task.algorithm, keys, Population(x, ranks))
    best = _best_of(task, x, values, ranks)
    outcome = Outcome(*best, zero + len(x), zero, jnp.zeros((), x.dtype), zero)
    finite = ranks < jnp.finfo(ranks.dtype).max
    worst = jnp.max(jnp.where(finite, ranks, outcome.fitness))
    record = None
    if task.recorder:
        now = _moment(task, search.population, outcome)
        record = task.recorder.begin(
            now._replace(evaluations=_evaluations(task, values, True, None))
        )
    run = Run(search, worst, outcome, record)
    return run._replace(outcome=outcome._replace(status=_status(task, run)))


def trial_count(task: Task, run: Run) -> Array:
    """How many of the next trials count: the live ones that the budget still allows."""
    return jnp.minimum(task.algorithm.asks(run.search)[1], task.limits.max_evals - run.outcome.nfev)


def next_key_words(task: Task, run: Run) -> tuple[Array, Array]:
    """The keys of the next generation's trials."""
    return key_words(task, run.outcome.nfev, task.algorithm.asks(run.search)[0])


def propose(task: Task, run: Run, words: tuple[Array, Array] | None = None) -> Proposal:
    """The next generation's trials, all from the present population."""
    keys = draws.as_keys(words or next_key_words(task, run))
    return Proposal(keys, border.ask(task.algorithm, keys, run.search, context_of(task, run)))


class _Led(Population):
    """A population that knows its best member, so that each trial need not search for it."""

    leader: Array | None = None  # a copy does not know it

    @property
    def best(self) -> Array:
        return super().best if self.leader is None else take(self.x, self.leader)


def _in_turn(task: Task, run: Run, keys: Array) -> tuple[Trials, Values]:
    """Trials that each see the winners before them. `absorb` then makes the same selection.

    The leader's fitness and index share an array, and so does all that a turn makes: a CPU runs a
    loop of at most eight kernels without its scheduler, which halves the time.
    """
    algorithm, context, first = task.algorithm, context_of(task, run), run.search.population
    unpack: Any = None

    def turn(carry: tuple[Population, Array], row: tuple[Array, ...]) -> tuple[Any, Array]:
        nonlocal unpack
        (key, i, held, target), population, lead = row, _Led(*carry[0]), carry[1]
        lowest, leader = lead[0], lead[1].astype(np.int32)
        population.leader = leader
        trial = border.trial(algorithm, key, i, run.search._replace(population=population), context)
        (x,), values = evaluate(task, key[None], trial.x[None])
        rank = fitness(values)[0]
        wins = rank <= held if algorithm.ties else rank < held
        new = (jnp.where(wins, x, target), jnp.where(wins, rank, held))
        rows = (lax.dynamic_update_index_in_dim(*pair, i, 0) for pair in zip(population, new))  # noqa: B905
        leads = wins & ((rank < lowest) | ((rank == lowest) & (i < leader)))
        lead = jnp.where(leads, jnp.stack([rank, i.astype(rank.dtype)]), lead)
        trial = trial._replace(x=x, targets=x[:0])  # reading them here would copy the population
        made, unpack = ravel_pytree((trial, jax.tree.map(jnp.squeeze, values)))
        return _loops.varying((Population(*rows), lead)), made

    members = (keys, jnp.arange(len(keys), dtype=np.int32), first.fitness, first.x)
    leader = best_index(first.fitness)
    lead = jnp.stack([take(first.fitness, leader), leader.astype(first.fitness.dtype)])
    made = lax.scan(turn, _loops.varying((first, lead)), members)[1]
    trials, values = jax.vmap(unpack)(made)
    return trials._replace(targets=first.x), values


def evaluated_proposal(task: Task, run: Run, words: tuple[Array, Array]) -> tuple[Proposal, Values]:
    """The next generation's trials, and their values."""
    if task.algorithm.immediate:
        trials, values = _in_turn(task, run, keys := draws.as_keys(words))
        return Proposal(keys, trials), values
    keys, trials = propose(task, run, words)
    x, values = evaluate(task, keys, trials.x)
    return Proposal(keys, trials._replace(x=_loops.stored(x))), values


def absorb(task: Task, run: Run, proposal: Proposal, values: Values) -> Run:
    """The run once the trials have been evaluated."""
    keys, trials = proposal
    old, count, rows = run.outcome, trial_count(task, run), len(trials.x)
    evaluated = jnp.arange(rows, dtype=np.int32) < count
    ranks = jnp.where(evaluated, fitness(values), jnp.nan)
    context = context_of(task, run)._replace(nfev=old.nfev + count)
    search, accepted = border.tell(task.algorithm, keys, run.search, trials, ranks, context)

    challenger = _best_of(task, trials.x, values, ranks)
    x, best, rank = choose(
        challenger[2] < old.fitness, challenger, (old.x, old.values, old.fitness)
    )
    # A running mean, which float32 can keep where it could not keep a sum.
    surplus = jnp.sum(trials.mutated - old.mutated, where=evaluated)
    trials_so_far = jnp.maximum(context.nfev - task.algorithm.pop_size, 1).astype(surplus.dtype)
    mutated = old.mutated + surplus / trials_so_far
    new = Outcome(x, best, rank, context.nfev, old.nit + 1, mutated, old.status)
    after = Run(search, run.first_fitness, new, None)
    new = new._replace(status=_status(task, after))

    running, record = old.status == Status.RUNNING.value, None
    if task.recorder:
        now = _moment(task, search.population, new)
        now = now._replace(trials=trials, evaluated=evaluated, accepted=accepted)
        now = now._replace(evaluations=_evaluations(task, values, evaluated, old))
        record = task.recorder.update(run.record, now, context.progress, running)
    return after._replace(outcome=choose(running, new, old), record=record)
