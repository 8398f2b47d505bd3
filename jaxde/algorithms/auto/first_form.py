"""Run `Auto(form="first")`, which files of format 2 hold. Its state and draws must not change."""

import dataclasses
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde import parts
from jaxde.algorithms.auto.common import (
    eps_of,
    given_tol,
    join,
    memory_after_restart,
    share_for,
    split,
)
from jaxde.algorithms.lshade import JSO, LSHADE
from jaxde.algorithms.shade import SHADE
from jaxde.operators import draws, take
from jaxde.parts import Context, Descent, Fold, Population, State, Trials

_EVOLVING, _DESCENDING, _RESTARTING = 0, 1, 2
_MOST_VARIABLES = 100  # beyond this, gradients and large populations cost more than they give
_LATE = 0.7  # a share of the budget, after which a new population would have little time


class Point(NamedTuple):
    """Holds a point and its fitness."""

    x: Array
    fitness: Array


class Plan(NamedTuple):
    """Holds all that the first form keeps beside its DE."""

    phase: Array
    descent: Descent
    starts: Array  # opening descents so far, each from the next best member
    opening: Array
    late: Array  # whether the population's leader has had its chance of a descent
    closed: Array  # whether the closing descent has begun
    spent: Array  # whether the population has collapsed, and is to be drawn anew
    best: Point
    settled: Point  # the best that a population has collapsed onto
    collapses: Array  # onto that point
    box: Array  # that of the first population


def _row(x: Array, fitness: Array, index: Array | int) -> Point:
    return Point(take(x, jnp.asarray(index, np.int32)), take(fitness, jnp.asarray(index, np.int32)))


def _fold(plan: Plan, context: Context) -> Fold:
    return Fold(context.lower, context.upper, 0.01 * (plan.box[1] - plan.box[0]))


def _same(a: Point, b: Point, box: Array) -> Array:
    """Return True if two points are one answer: close together, or equally good."""
    eps = eps_of(a.x)
    scale = jnp.minimum(box[1] - box[0], jnp.maximum(abs(a.x), 1))
    close = jnp.all(abs(a.x - b.x) <= eps**0.25 * scale)
    tied = abs(a.fitness - b.fitness) <= eps**0.75 * jnp.minimum(abs(a.fitness), abs(b.fitness))
    return jnp.isfinite(a.fitness - b.fitness) & (close | tied)


@parts.algorithm
class FirstForm(parts.Algorithm):
    """Runs an adaptive DE between dense descents, and beyond 100 variables plain SHADE."""

    descend: bool = parts.flag(None)
    de: str = parts.choice(None, ("shade", "lshade", "jso"))

    def default_size(self, n: int, max_evals: int) -> int:
        size = 50 if n > _MOST_VARIABLES else n * min(4.5 * (max_evals / n / 1000) ** 0.6, 18)
        return max(4, min(max(round(size), 8), max_evals // 10))

    def for_problem(self, n: int, max_evals: int) -> Self:
        small = n <= _MOST_VARIABLES
        de = "shade" if not small else "jso" if n > 10 and max_evals >= 4000 * n else "lshade"
        return dataclasses.replace(
            super().for_problem(n, max_evals),
            descend=small if self.descend is None else self.descend,
            de=self.de or de,
        )

    @property
    def _de(self) -> parts.PBest:
        if self.de == "lshade":  # a long memory keeps a small population from learning too fast
            return LSHADE(self.pop_size, memory_size=10, archive_rate=1.4, p=0.2)
        return JSO(self.pop_size) if self.de == "jso" else SHADE(self.pop_size)

    def asks(self, state: State) -> tuple[int, Array]:
        rows, members = super().asks(state)
        plan = state.memory[1]
        wanted = jnp.where(plan.phase == _DESCENDING, plan.descent.wanted, members)
        return rows, jnp.minimum(wanted, members)

    def _descent_from(self, start: Point, box: Array) -> Descent:
        n = len(start.x) if self.descend else 1  # an unused descent holds no n by n basis
        return Descent.begin(start.x[:n], start.fitness, (box[1] - box[0])[:n])

    def init(self, keys: Array, population: Population) -> State:
        de = self._de.init(keys, population)
        zero = jnp.zeros((), np.int32)
        low = population.x.min(axis=0)
        high = population.x.max(axis=0)
        box = jnp.stack([low - (high - low) / len(keys), high + (high - low) / len(keys)])
        best = _row(*de.population[:2], 0)
        plan = Plan(
            phase=zero + _EVOLVING,
            descent=self._descent_from(best, box),
            starts=zero,
            opening=jnp.asarray(self.descend),
            late=zero > 0,
            closed=zero > 0,
            spent=zero > 0,
            best=best,
            settled=best._replace(fitness=jnp.full_like(best.fitness, jnp.inf)),
            collapses=zero,
            box=box,
        )
        return join(de, plan)

    def ask(self, keys: Array, state: State, context: Context) -> Trials:
        de, plan = split(state)
        trials = self._de.ask(keys, de, context)
        low, high = plan.box
        x = jax.vmap(lambda key: low + draws.unit(key, "restart", low.shape) * (high - low))(keys)
        if self.descend:
            descending = jax.vmap(_fold(plan, context).inside)(plan.descent.ask(len(keys)))
            x = jnp.where(plan.phase == _DESCENDING, descending, x)
        x = jnp.clip(x, context.lower[None], context.upper[None])
        return trials._replace(x=jnp.where(plan.phase == _EVOLVING, trials.x, x))

    def _prepared(self, de: State, plan: Plan, context: Context) -> State:
        """Prepare the DE for selection: empty it for a restart, or insert the best point."""
        x, fitness, size = de.population
        restarting = plan.phase == _RESTARTING
        last = de.population.members - 1
        joins = plan.closed & (plan.best.fitness < fitness[0])
        row = joins & (jnp.arange(len(x), dtype=np.int32) == last)
        fitness = jnp.where(restarting, jnp.inf, fitness)
        fitness = parts.stored(jnp.where(row, plan.best.fitness, fitness))
        memory = memory_after_restart(self._de, de.memory, restarting)
        return State(
            Population(jnp.where(row[:, None], plan.best.x[None], x), fitness, size), memory=memory
        )

    def _noting_collapse(self, plan: Plan, population: Population, context: Context) -> Plan:
        given = given_tol(context)
        tol = jnp.where(given > 0, given, 1e-8 if population.x.dtype == np.float64 else 1e-5)
        now = parts.collapsed(population, plan.box[1] - plan.box[0], tol, True)
        # Without a tol, the last population goes on to the last digit.
        now &= (given > 0) | (context.progress <= _LATE)
        now = parts.stored(now & (plan.phase == _EVOLVING))
        leader = _row(*population[:2], 0)
        again = _same(leader, plan.settled, plan.box)
        better = leader.fitness < plan.settled.fitness
        again, better = parts.stored((again, better))
        return plan._replace(
            spent=(plan.spent | now) & (plan.phase != _RESTARTING),
            settled=parts.choose(now & better, leader, plan.settled),
            collapses=jnp.where(now & better & ~again, 1, plan.collapses + (now & again)),
        )

    def _next_phase(
        self, plan: Plan, population: Population, values: Array, told: Array, context: Context
    ) -> Plan:
        t = context.progress
        evolving = plan.phase == _EVOLVING
        descending = plan.phase == _DESCENDING
        closing = evolving & ~plan.closed & (1 - t < share_for(context, 60, 0.02, 0.3))
        otherwise = jnp.where(plan.spent, _RESTARTING, _EVOLVING).astype(np.int32)
        if not self.descend:
            return plan._replace(phase=otherwise, closed=plan.closed | closing)
        descent = plan.descent.tell(values, told, seek_quadratic=False)
        overdue = plan.opening & (t > share_for(context, 600, 0.1, 1))
        continues = descending & ~descent.over & ~overdue
        another = plan.opening & ~continues & (evolving | (t < share_for(context, 100, 0.02, 0.1)))
        another &= plan.starts < population.members
        late = evolving & (t > _LATE)
        behind = plan.best.fitness < population.fitness[0]
        begins = another | closing | (evolving & plan.spent) | (late & ~plan.late & behind)
        continues, another, closing, begins = parts.stored((continues, another, closing, begins))
        member = _row(*population[:2], jnp.where(another, plan.starts, 0))
        start = parts.choose(closing, plan.best, member)
        start = parts.stored(start._replace(x=_fold(plan, context).outside(start.x)))
        return plan._replace(
            phase=jnp.where(begins | continues, _DESCENDING, otherwise),
            descent=parts.choose(continues, descent, self._descent_from(start, plan.box)),
            starts=plan.starts + another,
            opening=plan.opening & (continues | another),
            late=plan.late | late,
            closed=plan.closed | closing,
        )

    def tell(
        self, keys: Array, state: State, trials: Trials, fitness: Array, context: Context
    ) -> tuple[State, Array]:
        de, plan = split(state)
        fitness = parts.stored(fitness)
        # To the DE, a descent's points look like trials that were not evaluated.
        its_own = parts.stored(jnp.where(plan.phase == _DESCENDING, jnp.nan, fitness))
        de, accepted = self._de.tell(
            keys, self._prepared(de, plan, context), trials, its_own, context
        )
        values = jnp.where(jnp.isnan(fitness), jnp.inf, fitness)
        found = _row(trials.x, values, jax.lax.argmin(values, 0, np.int32))
        plan = plan._replace(best=parts.choose(found.fitness < plan.best.fitness, found, plan.best))
        plan = self._noting_collapse(plan, de.population, context)
        plan = self._next_phase(plan, de.population, values, self.asks(state)[1], context)
        return join(de, plan), accepted

    def converged(self, state: State, collapsed: Array, context: Context) -> Array:
        plan = state.memory[1]
        last = context.nfev >= context.max_evals
        return (plan.collapses >= jnp.where(last, 1, 2)) & _same(plan.best, plan.settled, plan.box)
