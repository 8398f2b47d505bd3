"""Evaluating a generation inside a program: all trials at once, or each in its turn."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxde import _loops
from jaxde._types import Numbers
from jaxde.core import checked_calls, step
from jaxde.core.state import Proposal, Run
from jaxde.core.task import Task
from jaxde.objective import protocol
from jaxde.operators import draws
from jaxde.operators.population import Population, best_index, take
from jaxde.parts import Algorithm, Trials
from jaxde.spec.values import Values, fitness

_BRANCH_WORK = 100_000  # operations in a generation's evaluations, from which a branch pays


def evaluate(task: Task, keys: Array, x: Array) -> tuple[Array, Values]:
    """Points of the search, moved onto any equalities, and their values."""
    assert task.objective is not None
    return protocol.evaluate(task.objective, task.space, x, step.noise_key_data(task, keys))


def wins(algorithm: Algorithm, challenger: Numbers, held: Numbers) -> Numbers:
    """Whether a trial of this fitness replaces its target at once, under immediate updating."""
    if algorithm.ties:
        return challenger <= held
    return challenger < held


class _Led(Population):
    """A population that knows its best member, so that each trial need not search for it."""

    leader: Array | None = None  # a copy does not know it

    @property
    def best(self) -> Array:
        if self.leader is None:
            return super().best
        return take(self.x, self.leader)


class _Standings(NamedTuple):
    """A population in the middle of a generation."""

    population: Population
    lead: Array  # the best member's fitness and its index


class _Member(NamedTuple):
    key: Array
    i: Array
    fitness: Array
    x: Array


def _in_turn(task: Task, run: Run, keys: Array) -> tuple[Trials, Values]:
    """Trials that each see the winners before them. `absorb` then makes the same selection.

    The leader's fitness and index share an array, and so does all that a turn makes: a CPU runs a
    loop of at most eight kernels without its scheduler, which halves the time.
    """
    algorithm = task.algorithm
    context = step.context_of(task, run)
    unpackers: list[Callable[[Array], tuple[Trials, Values]]] = []

    def turn(now: _Standings, member: _Member) -> tuple[_Standings, Array]:
        i = member.i
        lowest = now.lead[0]
        leader = now.lead[1].astype(np.int32)
        population = _Led(*now.population)
        population.leader = leader
        state = run.search._replace(population=population)
        trial = checked_calls.trial(algorithm, member.key, i, state, context)
        (x,), values = evaluate(task, member.key[None], trial.x[None])

        challenger = fitness(values)[0]
        won = wins(algorithm, challenger, member.fitness)
        survivor = jnp.where(won, x, member.x)
        its_fitness = jnp.where(won, challenger, member.fitness)
        updated = Population(
            lax.dynamic_update_index_in_dim(population.x, survivor, i, 0),
            lax.dynamic_update_index_in_dim(population.fitness, its_fitness, i, 0),
        )
        # Among equals the first leads, as in `best_index`.
        leads = won & ((challenger < lowest) | ((challenger == lowest) & (i < leader)))
        lead = jnp.where(leads, jnp.stack([challenger, i.astype(challenger.dtype)]), now.lead)

        trial = trial._replace(x=x, targets=x[:0])  # reading them here would copy the population
        packed, unpack = ravel_pytree((trial, jax.tree.map(jnp.squeeze, values)))
        unpackers.append(unpack)
        return _loops.varying(_Standings(updated, lead)), packed

    first = run.search.population
    members = _Member(keys, jnp.arange(len(keys), dtype=np.int32), first.fitness, first.x)
    leader = best_index(first.fitness)
    lead = jnp.stack([take(first.fitness, leader), leader.astype(first.fitness.dtype)])
    _, packed = lax.scan(turn, _loops.varying(_Standings(first, lead)), members)
    trials, values = jax.vmap(unpackers[-1])(packed)
    return trials._replace(targets=first.x), values


def _one_or_all(task: Task, keys: Array, x: Array, count: Array) -> tuple[Array, Values]:
    """As `evaluate`, but if only the first point counts, its values stand for the others' too."""

    def for_all(column: Array) -> Array:
        return jnp.broadcast_to(column, (len(x),))

    def only_the_first() -> tuple[Array, Values]:
        moved, values = evaluate(task, keys[:1], x[:1])
        return x.at[:1].set(moved), jax.tree.map(for_all, values)

    return lax.cond(count == 1, only_the_first, lambda: evaluate(task, keys, x))


def _is_worth_a_branch(task: Task, rows: int) -> bool:
    """A branch has the function compiled once more."""
    assert task.objective is not None
    # Under vmap both sides of a branch would run, and a subclass may count its trials otherwise.
    if task.answer_only is None or task.code is not None:
        return False
    is_costly = rows * task.objective.work >= _BRANCH_WORK
    return is_costly and task.algorithm._often_asks_one_point(task.dim)


def evaluated_proposal(task: Task, run: Run, words: step.KeyWords) -> tuple[Proposal, Values]:
    """The next generation's trials, and their values."""
    if task.algorithm.immediate:
        keys = draws.as_keys(words)
        trials, values = _in_turn(task, run, keys)
        return Proposal(keys, trials), values
    keys, trials = step.propose(task, run, words)
    if _is_worth_a_branch(task, len(keys)):
        x, values = _one_or_all(task, keys, trials.x, step.trial_count(task, run))
    else:
        x, values = evaluate(task, keys, trials.x)
    return Proposal(keys, trials._replace(x=_loops.stored(x))), values
