"""What `minimize` runs when it is given no algorithm. docs/choosing.md has the evidence."""

import dataclasses
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde import parts
from jaxde.algorithms.lshade import LSHADE
from jaxde.algorithms.shade import SHADE
from jaxde.operators import draws, take
from jaxde.parts import Context, Descent, Population, State, Trials

_EVOLVING, _DESCENDING, _RESTARTING = 0, 1, 2
_MOST_VARIABLES = 100  # beyond this, gradients and large populations cost more than they give
_REUNION = 0.7  # the share of the budget from which the best point of all joins the population


class Point(NamedTuple):
    """A point and its fitness."""

    x: Array
    fitness: Array


class Plan(NamedTuple):
    """Where a run stands."""

    phase: Array
    descent: Descent
    members: Array  # of the population, which waits while a descent has the rows
    starts: Array  # opening descents so far, each from the next best member
    opening: Array
    closed: Array  # whether the closing descent has begun
    spent: Array  # whether the population has collapsed, and is to be drawn anew
    best: Point
    settled: Point  # the best that a population has collapsed onto
    collapses: Array  # onto that point
    box: Array  # that of the first population


def _row(x: Array, fitness: Array, index: Array | int) -> Point:
    return Point(take(x, jnp.asarray(index, np.int32)), take(fitness, jnp.asarray(index, np.int32)))


def _share(context: Context, per_variable: int, least: float, most: float) -> Array:
    """So many evaluations for each variable, as a share of the budget."""
    budget = context.max_evals.astype(context.lower.dtype)
    return jnp.clip(per_variable * len(context.lower) / budget, least, most)


def _same(a: Point, b: Point, box: Array) -> Array:
    """Whether two points are one answer: close together, or equally good."""
    eps = float(jnp.finfo(a.x.dtype).eps)
    scale = jnp.minimum(box[1] - box[0], jnp.maximum(abs(a.x), 1))
    close = jnp.all(abs(a.x - b.x) <= eps**0.25 * scale)
    tied = abs(a.fitness - b.fitness) <= eps**0.75 * jnp.minimum(abs(a.fitness), abs(b.fitness))
    return jnp.isfinite(a.fitness - b.fitness) & (close | tied)


@parts.algorithm
class Auto(parts.Algorithm):
    """L-SHADE between local descents, planned from the dimension n and the budget B.

    1. Quasi-Newton descents start from the best of the first population, for 5 to 10% of B.
    2. L-SHADE (Tanabe and Fukunaga 2014) evolves that population. It learns what the descents found
       only at 70% of B, so that they do not lead it into their basin.
    3. A population that has collapsed gets a descent, and is then drawn anew.
    4. A last descent starts from the best point when 5 to 30% of B is left.

    With a `tol`, the run ends when two populations have collapsed onto its best point.

    Args:
        pop_size: Default 5 n (B / 1000 n)^0.55, up to 18 n. Beyond 100 variables, 50.
        descend: Whether to make descents. Default: up to 100 variables.
        shrink: Whether to use L-SHADE, or else SHADE. Default: up to 100 variables.
    """

    descend: bool = parts.flag(None)
    shrink: bool = parts.flag(None)

    def default_size(self, n: int, max_evals: int) -> int:
        size = 50 if n > _MOST_VARIABLES else n * min(5 * (max_evals / n / 1000) ** 0.55, 18)
        return max(4, min(max(round(size), 8), max_evals // 10))

    def for_problem(self, n: int, max_evals: int) -> Self:
        small = n <= _MOST_VARIABLES
        descend, shrink = (small if one is None else one for one in (self.descend, self.shrink))
        bound = super().for_problem(n, max_evals)
        return dataclasses.replace(bound, descend=descend, shrink=shrink)

    @property
    def _de(self) -> parts.PBest:
        if self.shrink:
            return LSHADE(self.pop_size, memory_size=5, archive_rate=1.4, p=0.2)
        return SHADE(self.pop_size)

    def capacities(self) -> tuple[int, ...]:
        return self._de.capacities()

    def rows_needed(self, state: State) -> Array:
        return state.memory[1].members

    def _apart(self, state: State) -> tuple[State, Plan]:
        """The DE's own state, and the plan."""
        memory, plan = state.memory
        size = plan.members if len(self.capacities()) > 1 else None
        return State(state.population._replace(size=size), memory=memory), plan

    def _joined(self, de: State, plan: Plan) -> State:
        """One state, in which only as many rows are live as the present phase can use."""
        members = jnp.asarray(de.population.members, np.int32)
        wanted = jnp.where(plan.phase == _DESCENDING, plan.descent.wanted, members)
        population = de.population._replace(size=jnp.minimum(wanted, members))
        return State(population, memory=(de.memory, plan._replace(members=members)))

    def _descent_from(self, start: Point, box: Array) -> Descent:
        n = len(start.x) if self.descend else 1  # an unused descent holds no n by n basis
        return Descent.begin(start.x[:n], start.fitness, (box[1] - box[0])[:n])

    def init(self, keys: Array, population: Population) -> State:
        de, zero = self._de.init(keys, population), jnp.zeros((), np.int32)
        low, high = population.x.min(axis=0), population.x.max(axis=0)
        box = jnp.stack([low - (high - low) / len(keys), high + (high - low) / len(keys)])
        best = _row(*de.population[:2], 0)
        plan = Plan(
            phase=zero + (_DESCENDING if self.descend else _EVOLVING),
            descent=self._descent_from(best, box),
            members=zero,
            starts=zero + 1,
            opening=jnp.asarray(self.descend),
            closed=zero > 0,
            spent=zero > 0,
            best=best,
            settled=best._replace(fitness=jnp.full_like(best.fitness, jnp.inf)),
            collapses=zero,
            box=box,
        )
        return self._joined(de, plan)

    def ask(self, keys: Array, state: State, context: Context) -> Trials:
        de, plan = self._apart(state)
        trials, (low, high) = self._de.ask(keys, de, context), plan.box
        x = jax.vmap(lambda key: low + draws.unit(key, "restart", low.shape) * (high - low))(keys)
        if self.descend:
            x = jnp.where(plan.phase == _DESCENDING, plan.descent.ask(len(keys)), x)
        x = jnp.clip(x, context.lower[None], context.upper[None])
        return trials._replace(x=jnp.where(plan.phase == _EVOLVING, trials.x, x))

    def _prepared(self, de: State, plan: Plan, context: Context) -> State:
        """The DE's state before selection: emptied for a restart, or joined by the best point."""
        (x, fitness, size), memory = de.population, de.memory
        restarting, last = plan.phase == _RESTARTING, plan.members - 1
        joins = (context.progress > _REUNION) & (plan.best.fitness < fitness[0])
        row = joins & (jnp.arange(len(x), dtype=np.int32) == last)
        fitness = jnp.where(row, plan.best.fitness, jnp.where(restarting, jnp.inf, fitness))
        memory = memory._replace(
            control=parts.choose(restarting, self._de.first_control(), memory.control),
            archive=memory.archive.cut(jnp.where(restarting, 0, len(memory.archive.x))),
        )
        return State(
            Population(jnp.where(row[:, None], plan.best.x[None], x), fitness, size), memory=memory
        )

    def _noting_collapse(self, plan: Plan, population: Population, context: Context) -> Plan:
        given = jnp.asarray(0 if context.tol is None else context.tol, population.x.dtype)
        tol = jnp.where(given > 0, given, 1e-8 if population.x.dtype == np.float64 else 1e-5)
        now = parts.collapsed(population, plan.box[1] - plan.box[0], tol, True)
        # Without a tol, the last population goes on to the last digit.
        now &= (given > 0) | (context.progress <= _REUNION)
        now = parts.stored(now & (plan.phase == _EVOLVING))
        leader = _row(*population[:2], 0)
        again, better = _same(leader, plan.settled, plan.box), leader.fitness < plan.settled.fitness
        again, better = parts.stored((again, better))
        return plan._replace(
            spent=(plan.spent | now) & (plan.phase != _RESTARTING),
            settled=parts.choose(now & better, leader, plan.settled),
            collapses=jnp.where(now & better & ~again, 1, plan.collapses + (now & again)),
        )

    def _next_phase(
        self, plan: Plan, population: Population, values: Array, told: Array, context: Context
    ) -> Plan:
        otherwise = jnp.where(plan.spent, _RESTARTING, _EVOLVING).astype(np.int32)
        if not self.descend:
            return plan._replace(phase=otherwise)
        t, evolving, descending = (
            context.progress,
            plan.phase == _EVOLVING,
            plan.phase == _DESCENDING,
        )
        descent = plan.descent.tell(values, told)
        goes_on = (
            descending & ~descent.over & ~(plan.opening & (t > _share(context, 600, 0.1, 0.8)))
        )
        another = plan.opening & ~goes_on & (t < _share(context, 100, 0.05, 0.1))
        another &= plan.starts < plan.members
        closing = evolving & ~plan.closed & (1 - t < _share(context, 150, 0.05, 0.3))
        begins = another | closing | (evolving & plan.spent)
        goes_on, another, closing, begins = parts.stored((goes_on, another, closing, begins))
        start = parts.stored(_row(*population[:2], jnp.where(another, plan.starts, 0)))
        return plan._replace(
            phase=jnp.where(begins | goes_on, _DESCENDING, otherwise),
            descent=parts.choose(goes_on, descent, self._descent_from(start, plan.box)),
            starts=plan.starts + another,
            opening=plan.opening & (goes_on | another),
            closed=plan.closed | closing,
        )

    def tell(
        self, keys: Array, state: State, trials: Trials, fitness: Array, context: Context
    ) -> tuple[State, Array]:
        de, plan = self._apart(state)
        # To the DE, a descent's points look like trials that were not evaluated.
        its_own = jnp.where(plan.phase == _DESCENDING, jnp.nan, fitness)
        de, accepted = self._de.tell(
            keys, self._prepared(de, plan, context), trials, its_own, context
        )
        values = jnp.where(jnp.isnan(fitness), jnp.inf, fitness)
        found = _row(trials.x, values, jax.lax.argmin(values, 0, np.int32))
        plan = plan._replace(best=parts.choose(found.fitness < plan.best.fitness, found, plan.best))
        plan = self._noting_collapse(plan, de.population, context)
        told = jnp.asarray(state.population.members)
        plan = self._next_phase(plan, de.population, values, told, context)
        return self._joined(de, plan), accepted

    def converged(self, state: State, collapsed: Array, context: Context) -> Array:
        plan, last = state.memory[1], context.nfev >= context.max_evals
        return (plan.collapses >= jnp.where(last, 1, 2)) & _same(plan.best, plan.settled, plan.box)

    def trim(self, state: State, capacity: int) -> State:
        de, plan = self._apart(state)
        return self._joined(self._de.trim(de, capacity), plan)
