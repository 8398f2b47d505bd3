"""Define the default for runs with workers. See docs/slow-functions.md."""

import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde import parts
from jaxde._types import Json
from jaxde.algorithms.auto.common import (
    MANY_VARIABLES,
    FreeVariables,
    Point,
    Region,
    check_indices,
    join,
    leader_of,
    memory_after_restart,
    split,
)
from jaxde.algorithms.auto.convergence import restart_tol, same_minimum
from jaxde.algorithms.auto.local_search import MOST_DENSE, LimitedBFGS, fold_of
from jaxde.algorithms.auto.sparse import Sparse
from jaxde.algorithms.lshade import LSHADE
from jaxde.operators import draws, take
from jaxde.parts import Context, Descent, Population, State, Trials
from jaxde.parts.quasi_newton import Box, QuasiNewton

_MOST_DESCENTS = 8
# The multiples of a step that a dense descent tries, in the order of their use.
_STRETCHES = np.array([1, 0.4, 2.5, 0.1, 0.65, 1.6, 8, 0.01])
_LAST_TRY = 1000  # to a descent, more tries than any line search has


class PooledSchedule(NamedTuple):
    """Holds all that `Pooled` keeps beside its DE. Saved files hold the names of these fields."""

    descents: Descent | LimitedBFGS  # with a row for each
    descended: Array  # the evaluations that they have had
    starts: Array
    led_at: Array  # the leader's fitness when a descent last began from it
    closed: Array  # whether the closing descent has begun
    redraws: Array  # how many members are still to be drawn anew
    best: Point
    settled: Point  # the best that a population has collapsed onto
    collapses: Array  # onto that point
    box: Array  # that of the first population


class _Rows(NamedTuple):
    """Assigns the rows of a round. The descents come first, and the DE has the others."""

    first: Array  # each descent's first row, and how many it has
    counts: Array
    members: Array  # for each row that is the DE's, the member that it challenges

    @property
    def taken(self) -> Array:
        return self.counts.sum(dtype=np.int32)


def _box(plan: PooledSchedule, context: Context) -> Box:
    return Box(context.lower, context.upper, plan.box[1] - plan.box[0])


@parts.algorithm
class Pooled(parts.Algorithm):
    """Runs L-SHADE beside quasi-Newton descents, in rounds that give every worker a point.

    A descent takes the places that it can use: n for a gradient, or several for the lengths of a
    step. Trials of the DE fill the rest. While no descent runs, a batch is as many whole rounds as
    the population fills. As in `Auto`, the DE is not told what descents find until the end is near,
    a population that has collapsed is drawn anew, and a run ends when two have found its best.
    Also as there, variables with equal bounds are left out, and beyond 100 variables the descents
    are L-BFGS and the DE beside them is `Sparse`.

    Args:
        workers: The places in a round.
        descend: Whether to make descents.
    """

    workers: int = parts.count(2)
    descend: bool = parts.flag(True)
    _fixed: tuple[int, ...] = parts.setting(None, check_indices)  # the variables that are left out
    _sparse: bool = parts.flag(False)  # whether the DE is that for many variables

    def _in_whole_rounds(self, size: float) -> int:
        return self.workers * math.ceil(size / self.workers)

    @property
    def _free(self) -> FreeVariables:
        return FreeVariables(self._fixed)

    def _for_bounds(self, lower: np.ndarray, upper: np.ndarray) -> Self:
        if self._fixed == ():  # as `_resumed_from` has decided
            return self
        return self._replace(_fixed=FreeVariables.within(lower, upper).fixed)

    def _resumed_from(self, saved: Json) -> Self:
        # Older runs searched fixed variables too, and made no descents beyond 100 variables.
        if saved.get("class") != type(self).__name__:
            return self
        descend = self.descend and saved["descend"]
        return self._replace(descend=descend, _fixed=saved.get("_fixed") or ())

    def default_size(self, n: int, max_evals: int) -> int:
        n = self._free.among(n)
        size = min(n, 30) * min(4.5 * (max_evals / n / 1000) ** 0.6, 8)
        return max(min(self._in_whole_rounds(max(size, 8)), max_evals), 4)

    def for_problem(self, n: int, max_evals: int) -> Self:
        is_sparse = self.descend and self._free.among(n) > MANY_VARIABLES
        sized = super().for_problem(n, max_evals)
        return sized._replace(_fixed=self._fixed or None, _sparse=is_sparse)

    @property
    def _de(self) -> parts.PBest:
        last = min(self._in_whole_rounds(8), self.pop_size)
        if self._sparse:
            return Sparse(self.pop_size, final_size=last)
        return LSHADE(self.pop_size, final_size=last, memory_size=10, archive_rate=1.4, p=0.2)

    @property
    def _round(self) -> int:
        return min(self.workers, self.pop_size)

    @property
    def _lengths(self) -> int:
        """Return how many lengths of a step a dense descent tries at once."""
        return min(self._round, len(_STRETCHES), max(self._round // 4, 4))

    def _descent_from(self, start: Point, box: Array) -> Descent | LimitedBFGS:
        n = len(start.x) if self.descend else 1  # an unused descent holds no n by n basis
        if n > MOST_DENSE:
            return LimitedBFGS.at(QuasiNewton.begin(*start))
        return Descent.begin(start.x[:n], start.fitness, (box[1] - box[0])[:n])

    def init(self, keys: Array, population: Population) -> State:
        return self._free.init(self._init, keys, population)

    def asks(self, state: State) -> tuple[int, Array]:
        de, plan = split(state)
        rounds = jnp.where(plan.descents.over.all(), de.population.members // self._round, 1)
        return len(de.population.x), (rounds * self._round).astype(np.int32)

    def ask(self, keys: Array, state: State, context: Context) -> Trials:
        return self._free.ask(self._ask, keys, state, context)

    def tell(
        self, keys: Array, state: State, trials: Trials, fitness: Array, context: Context
    ) -> tuple[State, Array]:
        return self._free.tell(self._tell, keys, state, trials, fitness, context)

    def converged(self, state: State, collapsed: Array, context: Context) -> Array:
        _, plan = split(state)
        is_settled = same_minimum(plan.best, plan.settled, 0, plan.box[1] - plan.box[0])
        return (plan.collapses >= 2) & is_settled

    # The methods below see only the free variables.

    def _init(self, keys: Array, population: Population) -> State:
        de = self._de.init(keys, population)
        box = jnp.stack(Region.around(population.x))
        best = leader_of(de.population)
        nothing = best.placeholder()

        count = min(max(self._round // (len(best.x) + self._lengths), 1), _MOST_DESCENTS)
        idle = self._descent_from(nothing, box)
        zero = jnp.zeros((), np.int32)
        plan = PooledSchedule(
            descents=jax.tree.map(lambda leaf: jnp.stack([leaf] * count), idle),
            descended=zero,
            starts=zero,
            led_at=nothing.fitness,
            closed=zero > 0,
            redraws=zero,
            best=best,
            settled=nothing,
            collapses=zero,
            box=box,
        )
        return join(de, plan)

    def _wanted(self, descent: Descent | LimitedBFGS) -> Array:
        """Return how many points a descent could use in this round."""
        if isinstance(descent, LimitedBFGS):
            return descent.wanted
        unknown = len(descent.x) - descent.known
        return jnp.where(unknown > 0, unknown, self._lengths)

    def _assign_rows(self, keys: Array, de: State, plan: PooledSchedule) -> _Rows:
        descents = plan.descents
        wanted = jnp.where(descents.over, 0, jax.vmap(self._wanted)(descents))
        last = jnp.minimum(jnp.cumsum(wanted, dtype=np.int32), self._round)
        first = jnp.concatenate([0 * last[:1], last[:-1]])

        # Members are challenged in a random order, but those that are to be drawn anew go first.
        population = de.population
        lots = jax.vmap(lambda key: draws.unit(key, "turn"))(keys)
        lots -= (plan.redraws > 0) & (population.fitness == jnp.inf)
        order = jnp.argsort(jnp.where(population.live, lots, 2)).astype(np.int32)
        return _Rows(first, last - first, jnp.roll(order, last[-1]))

    def _points_of(self, descent: Descent | LimitedBFGS, box: Box) -> Array:
        """Return a round of points for a descent. Those of a dense one are still to be folded."""
        if isinstance(descent, LimitedBFGS):
            return descent.ask(self._round, box)

        def along_the_line(stretch: Array) -> Array:
            return descent._replace(length=descent.length * stretch).ask(1)[0]

        stretches = jnp.asarray(np.resize(_STRETCHES, self._round), descent.x.dtype)
        steps = jax.vmap(along_the_line)(stretches)
        return jnp.where(descent.known < len(descent.x), descent.ask(self._round), steps)

    def _ask(self, keys: Array, state: State, context: Context) -> Trials:
        de, plan = split(state)
        assigned = self._assign_rows(keys, de, plan)
        trials = self._de.ask(keys, de, context)
        low, high = plan.box
        drawn = jax.vmap(lambda key: low + draws.unit(key, "anew", low.shape) * (high - low))(keys)
        is_redrawn = (plan.redraws > 0) & (de.population.fitness == jnp.inf)
        trials = trials._replace(x=jnp.where(is_redrawn[:, None], drawn, trials.x))
        trials = jax.tree.map(lambda column: take(column, assigned.members), trials)

        x = trials.x
        if self.descend:
            rows = jnp.arange(len(keys), dtype=np.int32)
            owners = (rows[:, None] >= (assigned.first + assigned.counts)[None]).sum(axis=1)
            owners = jnp.minimum(owners, len(assigned.first) - 1)
            places = jnp.minimum(rows - assigned.first[owners], self._round - 1)
            box = _box(plan, context)
            wanted = jax.vmap(self._points_of, (0, None))(plan.descents, box)[owners, places]
            if isinstance(plan.descents, Descent):
                wanted = jax.vmap(fold_of(box).inside)(wanted)
            is_sound = (rows < assigned.taken)[:, None] & jnp.isfinite(wanted)
            x = jnp.where(is_sound, wanted, x)
        return trials._replace(x=jnp.clip(x, context.lower[None], context.upper[None]))

    def _tell_descent(
        self, descent: Descent | LimitedBFGS, values: Array, count: Array, box: Box
    ) -> Descent | LimitedBFGS:
        """Update a descent with the first `count` values. The others are not the descent's."""
        if isinstance(descent, LimitedBFGS):
            own = jnp.where(jnp.arange(len(values), dtype=np.int32) < count, values, jnp.inf)
            return parts.choose(count > 0, descent.tell(own, count, box), descent)

        stretches = jnp.asarray(_STRETCHES[: self._lengths], values.dtype)
        is_told = jnp.arange(self._lengths) < count
        on_line = jnp.where(is_told, values[: self._lengths], jnp.inf)

        # Go to the best length, unless a longer may be better still. With none, try shorter ones.
        best = on_line.argmin()
        improved = on_line[best] < descent.best[1]
        chosen = jnp.where(improved, best, jnp.where(is_told, stretches, jnp.inf).argmin())
        is_final = improved & (stretches[best] < jnp.where(is_told, stretches, 0).max())
        stepping = descent._replace(
            length=descent.length * stretches[chosen],
            tries=jnp.where(is_final, _LAST_TRY, descent.tries + (count > 1)),
        )

        is_line = descent.known == len(descent.x)
        values = jnp.where(is_line, on_line[chosen], values)
        told = parts.choose(is_line, stepping, descent).tell(values, count, seek_quadratic=False)
        return parts.choose(count > 0, told, descent)

    def _tell_descents(
        self, plan: PooledSchedule, assigned: _Rows, values: Array, box: Box
    ) -> PooledSchedule:
        rows = assigned.first[:, None] + jnp.arange(self._round, dtype=np.int32)[None]
        own_values = values[jnp.minimum(rows, len(values) - 1)]
        tell_each = jax.vmap(self._tell_descent, (0, 0, 0, None))
        descents = tell_each(plan.descents, own_values, assigned.counts, box)
        return plan._replace(descents=descents, descended=plan.descended + assigned.taken)

    def _restart_descents(
        self, plan: PooledSchedule, population: Population, context: Context
    ) -> PooledSchedule:
        """Restart idle descents, which get the first evaluations and a tenth of the others."""
        n = population.x.shape[1]
        descents = plan.descents
        budget = context.max_evals.astype(population.x.dtype)
        opening = jnp.minimum(100 * (n + self._round), 0.5 * budget)
        has_credit = plan.descended < opening + 0.1 * context.nfev
        is_ahead = descents.value <= plan.best.fitness + 0.1 * abs(plan.led_at - plan.best.fitness)
        is_idle = descents.over | ~(has_credit | is_ahead | plan.closed)

        begins = is_idle & has_credit & (plan.redraws == 0)
        turns = jnp.cumsum(begins, dtype=np.int32) - 1
        from_leader = begins & (turns == 0) & (population.fitness[0] < plan.led_at)
        ranks = jnp.where(from_leader, 0, (plan.starts + turns) % population.members)
        starts = Point(population.x[ranks], population.fitness[ranks])

        # Near the end, the best point of all gets a descent, unless it came from one that goes on.
        last_share = jnp.clip(20 * (n + self._round) / budget, 0.02, 0.3)
        closing = ~plan.closed & (1 - context.progress < last_share)
        is_followed = (~is_idle & is_ahead).any()
        from_best = closing & ~is_followed & (jnp.arange(len(begins)) == 0)
        starts = jax.vmap(parts.choose, (0, None, 0))(from_best, plan.best, starts)

        if isinstance(descents, LimitedBFGS):
            descents = descents._replace(newton=descents.newton._replace(over=is_idle))
        else:
            descents = descents._replace(over=is_idle)
            starts = starts._replace(x=jax.vmap(fold_of(_box(plan, context)).outside)(starts.x))
        begun = jax.vmap(self._descent_from, (0, None))(starts, plan.box)
        return plan._replace(
            descents=jax.vmap(parts.choose)(begins | from_best, begun, descents),
            starts=plan.starts + begins.sum(dtype=np.int32),
            led_at=jnp.where(from_leader.any(), population.fitness[0], plan.led_at),
            closed=plan.closed | closing,
        )

    def _restart_if_collapsed(
        self, de: State, plan: PooledSchedule, context: Context
    ) -> tuple[State, PooledSchedule]:
        """Record the minimum of a population that has collapsed, and restart the DE."""
        population = de.population
        widths = plan.box[1] - plan.box[0]
        now = parts.collapsed(population, widths, restart_tol(context), True)
        now &= plan.redraws == 0

        leader = leader_of(population)
        again = same_minimum(leader, plan.settled, 0, widths)
        better = leader.fitness < plan.settled.fitness
        plan = plan._replace(
            redraws=jnp.where(now, population.members, plan.redraws),
            settled=parts.choose(now & better, leader, plan.settled),
            collapses=jnp.where(now & better & ~again, 1, plan.collapses + (now & again)),
        )
        memory = memory_after_restart(self._de, de.memory, now)
        emptied = population._replace(fitness=jnp.where(now, jnp.inf, population.fitness))
        return de._replace(population=emptied, memory=memory), plan

    def _insert_best(self, de: State, plan: PooledSchedule) -> State:
        """Replace the worst member by the best point, once the closing descent has begun."""
        x, fitness, size = de.population
        joins = plan.closed & (plan.best.fitness < fitness[0]) & (plan.redraws == 0)
        is_last = joins & (jnp.arange(len(x)) == de.population.members - 1)
        x = jnp.where(is_last[:, None], plan.best.x[None], x)
        fitness = jnp.where(is_last, plan.best.fitness, fitness)
        return de._replace(population=Population(x, fitness, size))

    def _tell(
        self, keys: Array, state: State, trials: Trials, fitness: Array, context: Context
    ) -> tuple[State, Array]:
        de, plan = split(state)
        assigned = self._assign_rows(keys, de, plan)
        is_the_des = jnp.arange(len(keys)) >= assigned.taken
        its_own = jnp.where(is_the_des, fitness, jnp.nan)

        rows = jnp.argsort(assigned.members).astype(np.int32)  # for each member, its trial's
        by_member = Trials(*jax.tree.map(lambda column: take(column, rows), tuple(trials)))
        de = self._insert_best(de, plan)
        de, accepted = self._de.tell(keys, de, by_member, take(its_own, rows), context)

        values = jnp.where(jnp.isnan(fitness), jnp.inf, fitness)
        found = Point.among(trials.x, values, values.argmin())
        plan = plan._replace(
            best=plan.best.or_better(found),
            redraws=jnp.maximum(plan.redraws - (~jnp.isnan(its_own)).sum(dtype=np.int32), 0),
        )
        if self.descend:
            plan = self._tell_descents(plan, assigned, values, _box(plan, context))
            plan = self._restart_descents(plan, de.population, context)
        de, plan = self._restart_if_collapsed(de, plan, context)
        return join(de, plan), take(accepted, assigned.members)
