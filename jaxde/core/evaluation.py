"""Evaluate a generation inside a program: all trials at once, or each in its turn."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxde import _loops
from jaxde._types import Numbers
from jaxde.core import checked_calls, inputs
from jaxde.core.state import Proposal, Run
from jaxde.core.task import Task
from jaxde.objective import protocol
from jaxde.operators import draws
from jaxde.operators.population import Population, best_index, take
from jaxde.parts import Algorithm, Trials
from jaxde.spec.values import Values, fitness

_BRANCH_WORK = 100_000  # operations in a generation's evaluations, from which a branch pays


def _evaluate(task: Task, keys: Array, x: Array) -> tuple[Array, Values]:
    """Move points of the search onto any equalities, and evaluate them."""
    assert task.objective is not None
    return protocol.evaluate(task.objective, task.space, x, inputs.noise_key_data(task, keys))


def evaluate_first_population(task: Task) -> tuple[Array, Array, Values]:
    """Draw and evaluate the first population. Returns its keys, points and values."""
    keys, x = inputs.first_points(task)
    x, values = _evaluate(task, keys, _loops.stored(x))
    return keys, x, values


def wins(algorithm: Algorithm, challenger: Numbers, held: Numbers) -> Numbers:
    """Return True if a trial of this fitness replaces its target, under immediate updating."""
    if algorithm.ties:
        return challenger <= held
    return challenger < held


class _WithLeader(Population):
    """Holds a population with its best member's index, so that no trial must search for it."""

    leader: Array | None = None  # a copy does not know it

    @property
    def _best_index(self) -> Array:
        return super()._best_index if self.leader is None else self.leader


class _MidGeneration(NamedTuple):
    """Holds a population in the middle of a generation."""

    population: Population
    lead: Array  # the best member's fitness and its index


class _Member(NamedTuple):
    key: Array
    i: Array
    fitness: Array
    x: Array


def evaluate_in_turn(task: Task, run: Run, words: inputs.KeyWords) -> tuple[Proposal, Values]:
    """Make and evaluate trials that each see the winners before them. `tell` then selects alike.

    The leader's fitness and index share an array, and so does all that a trial makes: a CPU runs a
    loop of at most eight kernels without its scheduler, which halves the time.
    """
    algorithm = task.algorithm
    keys = draws.as_keys(words)
    context = inputs.context(task, run)
    unpackers: list[Callable[[Array], tuple[Trials, Values]]] = []

    def body(now: _MidGeneration, member: _Member) -> tuple[_MidGeneration, Array]:
        i = member.i
        lowest = now.lead[0]
        leader = now.lead[1].astype(np.int32)
        population = _WithLeader(*now.population)
        population.leader = leader
        state = run.search._replace(population=population)
        trial = checked_calls.trial(algorithm, member.key, i, state, context)
        (x,), values = _evaluate(task, member.key[None], trial.x[None])

        challenger = fitness(values)[0]
        won = wins(algorithm, challenger, member.fitness)
        if population.size is not None:
            won &= i < population.size
        survivor = jnp.where(won, x, member.x)
        its_fitness = jnp.where(won, challenger, member.fitness)
        updated = Population(
            lax.dynamic_update_index_in_dim(population.x, survivor, i, 0),
            lax.dynamic_update_index_in_dim(population.fitness, its_fitness, i, 0),
            population.size,
        )
        # Among equals the first leads, as in `best_index`.
        leads = won & ((challenger < lowest) | ((challenger == lowest) & (i < leader)))
        lead = jnp.where(leads, jnp.stack([challenger, i.astype(challenger.dtype)]), now.lead)

        trial = trial._replace(x=x, targets=x[:0])  # reading them here would copy the population
        packed, unpack = ravel_pytree((trial, jax.tree.map(jnp.squeeze, values)))
        unpackers.append(unpack)
        return _loops.varying(_MidGeneration(updated, lead)), packed

    first = run.search.population
    members = _Member(keys, jnp.arange(len(keys), dtype=np.int32), first.fitness, first.x)
    leader = best_index(first.fitness)
    lead = jnp.stack([take(first.fitness, leader), leader.astype(first.fitness.dtype)])
    _, packed = lax.scan(body, _loops.varying(_MidGeneration(first, lead)), members)
    trials, values = jax.vmap(unpackers[-1])(packed)
    return Proposal(keys, trials._replace(targets=first.x)), values


def _one_or_all(task: Task, keys: Array, x: Array, count: Array) -> tuple[Array, Values]:
    """Evaluate all points, or only the first if no other counts."""

    def for_all(column: Array) -> Array:
        return jnp.broadcast_to(column, (len(x),))

    def only_the_first() -> tuple[Array, Values]:
        moved, values = _evaluate(task, keys[:1], x[:1])
        return x.at[:1].set(moved), jax.tree.map(for_all, values)

    return lax.cond(count == 1, only_the_first, lambda: _evaluate(task, keys, x))


def _is_worth_a_branch(task: Task, rows: int) -> bool:
    """Return True if evaluating single points pays for compiling the function once more."""
    assert task.objective is not None
    # Under vmap both sides of a branch would run, and a subclass may count its trials otherwise.
    if task.answer_only is None or task.code is not None:
        return False
    is_costly = rows * task.objective.work >= _BRANCH_WORK
    return is_costly and task.algorithm._often_asks_one_point(task.dim)


def evaluate_together(task: Task, run: Run, asked: Proposal) -> tuple[Proposal, Values]:
    """Evaluate a generation's trials at once. Returns them as moved onto any equalities."""
    keys, trials = asked
    if _is_worth_a_branch(task, len(keys)):
        x, values = _one_or_all(task, keys, trials.x, inputs.trial_count(task, run))
    else:
        x, values = _evaluate(task, keys, trials.x)
    return Proposal(keys, trials._replace(x=_loops.stored(x))), values
