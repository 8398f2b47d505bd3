"""What `minimize` runs when it is given no algorithm. docs/choosing.md has the evidence."""

import dataclasses
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde import parts
from jaxde.algorithms.lshade import JSO, LSHADE
from jaxde.algorithms.shade import SHADE
from jaxde.operators import draws, take
from jaxde.parts import Context, Descent, Population, State, Trials

_EVOLVING, _DESCENDING, _RESTARTING = 0, 1, 2
_MOST_VARIABLES = 100  # beyond this, a gradient costs more than it gives


class Plan(NamedTuple):
    """Where a run stands."""

    phase: Array
    descent: Descent
    members: Array  # of the population, which waits while a descent has the rows
    starts: Array  # descents so far from members of the first population
    evolved: Array  # whether the opening is over
    closed: Array  # whether the closing descent has begun
    collapsed: Array  # whether the population has, so that a restart follows the descent
    best: Population  # the best point of all, as one row
    earlier: Population  # the best before this population was drawn
    agreements: Array  # populations that have collapsed onto it
    varied: Array
    box: Array  # where restarts are drawn


def _leader(population: Population) -> Population:
    return Population(population.x[:1], population.fitness[:1])


def _better(a: Population, b: Population) -> Population:
    return parts.choose(a.fitness[0] < b.fitness[0], a, b)


@parts.algorithm
class Auto(parts.Algorithm):
    """Adaptive DE between local descents, planned from the dimension and the budget.

    Args:
        pop_size: Default
    """

    opening: float = parts.number(0.1, 0, 1)
    closing: float = parts.number(0.1, 0, 1)
    cap: float = parts.number(0.5, 0, 1)
    inject: float = parts.number(0.7, 0, 1)
    needed: float = parts.number(2)
    descend: bool = parts.flag(True)
    kind: str = "jso"
    factor: float = parts.number(1.0, traced=False)
    p: float = parts.number(0.25)

    def default_size(self, n: int, max_evals: int) -> int:
        if n > _MOST_VARIABLES:
            return max(4, min(50, max_evals // 20))
        return max(
            4,
            min(
                round(self.factor * n * (max_evals / n / 1000) ** 0.6 * 4), 20 * n, max_evals // 10
            ),
        )

    def for_problem(self, n: int, max_evals: int) -> Self:
        bound = super().for_problem(n, max_evals)
        return dataclasses.replace(
            bound,
            descend=self.descend and n <= _MOST_VARIABLES,
            kind=self.kind if n <= _MOST_VARIABLES else "shade",
        )

    @property
    def _inner(self) -> parts.PBest:
        if self.kind == "shade":
            return SHADE(self.pop_size)
        if self.kind == "lshade":
            return LSHADE(self.pop_size, memory_size=5, archive_rate=1.4, p=self.p)
        return JSO(self.pop_size, p=self.p)

    def capacities(self) -> tuple[int, ...]:
        return self._inner.capacities()

    def rows_needed(self, state: State) -> Array:
        return state.memory[1].members

    def _evolving(self, state: State) -> State:
        """The inner algorithm's state."""
        memory, plan = state.memory
        size = plan.members if len(self.capacities()) > 1 else None
        return State(state.population._replace(size=size), memory=memory)

    def _joined(self, inner: State, plan: Plan) -> State:
        members = jnp.asarray(inner.population.members, np.int32)
        rows = jnp.where(
            plan.phase == _DESCENDING, jnp.minimum(plan.descent.wanted, members), members
        )
        return State(
            inner.population._replace(size=rows),
            memory=(inner.memory, plan._replace(members=members)),
        )

    def _descent_from(self, population: Population, index: Array, box: Array) -> Descent:
        n = population.x.shape[1] if self.descend else 1
        x, value = take(population.x, index), take(population.fitness, index)
        return Descent.begin(x[:n], value, (box[1] - box[0])[:n])

    def init(self, keys: Array, population: Population) -> State:
        inner, zero = self._inner.init(keys, population), jnp.zeros((), np.int32)
        low, high = population.x.min(axis=0), population.x.max(axis=0)
        margin = (high - low) / len(keys)
        box, best = jnp.stack([low - margin, high + margin]), _leader(inner.population)
        plan = Plan(
            phase=zero + (_DESCENDING if self.descend else _EVOLVING),
            descent=self._descent_from(inner.population, zero, box),
            members=zero,
            starts=zero + 1,
            evolved=jnp.asarray(not self.descend),
            closed=jnp.asarray(not self.descend),
            collapsed=zero > 0,
            best=best,
            earlier=best,
            agreements=zero,
            varied=population.fitness.max() > population.fitness.min(),
            box=box,
        )
        return self._joined(inner, plan)

    def ask(self, keys: Array, state: State, context: Context) -> Trials:
        trials, plan = self._inner.ask(keys, self._evolving(state), context), state.memory[1]
        (low, high), rows = plan.box, len(keys)
        other = jax.vmap(lambda key: low + draws.unit(key, "restart", low.shape) * (high - low))(
            keys
        )
        if self.descend:
            other = jnp.where(plan.phase == _DESCENDING, plan.descent.ask(rows), other)
        other = jnp.clip(other, context.lower[None], context.upper[None])
        return trials._replace(x=jnp.where(plan.phase == _EVOLVING, trials.x, other))

    def _has_collapsed(self, population: Population, plan: Plan, context: Context) -> Array:
        usual = 1e-8 if population.x.dtype == np.float64 else 1e-5
        tol = usual if context.tol is None else jnp.where(context.tol > 0, context.tol, usual)
        return parts.collapsed(population, plan.box[1] - plan.box[0], tol, True)

    def tell(
        self, keys: Array, state: State, trials: Trials, fitness: Array, context: Context
    ) -> tuple[State, Array]:
        old, plan, t = self._evolving(state), state.memory[1], context.progress
        evolving, descending, restarting = (plan.phase == k for k in range(3))
        ranks = jnp.where(jnp.isnan(fitness), jnp.inf, fitness)
        index = jax.lax.argmin(ranks, 0, np.int32)
        best = _better(Population(take(trials.x, index)[None], take(ranks, index)[None]), plan.best)

        # inject
        population = old.population
        joins = evolving & (t > self.inject) & (plan.best.fitness[0] < population.fitness[0])
        row = joins & (jnp.arange(len(keys), dtype=np.int32) == plan.members - 1)
        population = population._replace(
            x=jnp.where(row[:, None], plan.best.x, population.x),
            fitness=jnp.where(
                restarting, jnp.inf, jnp.where(row, plan.best.fitness, population.fitness)
            ),
        )
        told = jnp.where(descending, jnp.nan, fitness)
        inner, accepted = self._inner.tell(
            keys, old._replace(population=population), trials, told, context
        )
        blank = inner.memory._replace(
            control=self._inner.first_control(),
            archive=inner.memory.archive._replace(filled=0 * plan.members),
        )
        inner = inner._replace(
            memory=inner.memory._replace(
                control=parts.choose(restarting, blank.control, inner.memory.control),
                archive=inner.memory.archive.cut(
                    jnp.where(restarting, 0, len(inner.memory.archive.x))
                ),
            )
        )
        population = inner.population

        collapsed = evolving & self._has_collapsed(population, plan, context)
        same = jnp.all(
            abs(population.x[0] - plan.earlier.x[0]) <= 1e-4 * (plan.box[1] - plan.box[0])
        )
        same |= abs(population.fitness[0] - plan.earlier.fitness[0]) <= 1e-10 * abs(
            plan.earlier.fitness[0]
        )
        record = population.fitness[0] < plan.earlier.fitness[0]
        varied = plan.varied | (best.fitness[0] < plan.best.fitness[0])
        agreements = jnp.where(
            collapsed & same & varied,
            plan.agreements + 1,
            jnp.where(collapsed & record, 1, plan.agreements),
        )

        descent, phase = plan.descent, jnp.where(collapsed, _RESTARTING, _EVOLVING)
        closing = evolving & ~plan.closed & (t > 1 - self.closing)
        again = jnp.asarray(False)
        if self.descend:
            descent = descent.tell(ranks, state.population.members)
            over = descending & (descent.over | (~plan.evolved & (t > self.cap)))
            again = over & ~plan.evolved & (t < self.opening) & (plan.starts < population.members)
            begins = again | collapsed | closing
            new = self._descent_from(population, jnp.where(again, plan.starts, 0), plan.box)
            descent = parts.choose(begins, new, parts.choose(descending, descent, plan.descent))
            phase = jnp.where(
                begins | (descending & ~over),
                _DESCENDING,
                jnp.where(over & plan.collapsed, _RESTARTING, _EVOLVING),
            )
        plan = plan._replace(
            phase=phase.astype(np.int32),
            descent=descent,
            starts=plan.starts + again,
            evolved=plan.evolved | evolving,
            closed=plan.closed | closing,
            collapsed=(plan.collapsed | collapsed) & ~restarting,
            best=best,
            earlier=parts.choose(restarting | ~plan.evolved, best, plan.earlier),
            agreements=agreements,
            varied=varied,
        )
        return self._joined(inner, plan), accepted

    def converged(self, state: State, collapsed: Array, context: Context) -> Array:
        plan = state.memory[1]
        return (plan.agreements >= self.needed) | (
            (plan.agreements > 0) & (context.nfev >= context.max_evals)
        )

    def trim(self, state: State, capacity: int) -> State:
        return self._joined(self._inner.trim(self._evolving(state), capacity), state.memory[1])
