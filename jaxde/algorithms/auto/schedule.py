"""Choose the search that gets each generation of `Auto`. docs/choosing.md has the evidence."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.algorithms.auto.basin_hopping import BasinHopping
from jaxde.algorithms.auto.common import (
    LATE,
    Point,
    Region,
    eps_of,
    given_tol,
    may_end_early,
    scale_at,
    share_for,
)
from jaxde.algorithms.auto.convergence import FEWEST_AGREEING, GATHERED, ConvergenceTest
from jaxde.algorithms.auto.coordinate_search import CoordinateSearch
from jaxde.algorithms.auto.local_search import DenseBFGS, GradientBFGS, LimitedBFGS
from jaxde.algorithms.auto.restarts import Restarts
from jaxde.parts import Context, Population, choose, improvement, ratio, stored

# The phases. The three local searches that share the budget stand in the order of `BudgetShares`.
EVOLVING, RESTARTING, DESCENDING, REFINING, SCANNING, TESTING = range(6)

# Two descents probe a population at `GATHERED` of the widths, and two more at this share.
_GATHERED_CLOSELY = 3e-4
_PROBES = 4

# Their places in the arrays of `BudgetShares`. The third search is the scan.
_DESCENT, _REFINEMENT = range(2)

_PER_VARIABLE = 8  # evaluations in a slice
_MOST_WORTH = 1.5  # evaluations at full weight for each of the DE's
_LEAST_WEIGHT = 0.01
# What is left of a weight after a slice that gains nothing. A scan's gains are rare but large.
_DECAY = np.array([0.3, 0.5, 0.85])
_FIRST = np.array([1.0, 0.5, 0.5])


class Situation(NamedTuple):
    """Holds what decides on the next scheduled descent."""

    population: Population
    spread: Array  # of its members, on each axis
    widths: Array
    best: Point
    evolved: Array  # whether the generation was the DE's
    spent: Array  # whether the population has ended
    has_time_to_open: Array
    by_values: Array | bool  # false beside a sound gradient, whose descents cost far less


def has_time_to_open(evidence: ConvergenceTest, context: Context) -> Array:
    """Return True if the budget allows another descent from the first population."""
    may_converge = given_tol(context) > 0
    allowed = share_for(context, 100, jnp.where(may_converge, 0.05, 0.02), 0.1)
    # A few more may settle the matter.
    is_undecided = evidence.descents_may_agree & (evidence.votes < FEWEST_AGREEING)
    is_undecided &= may_converge & (evidence.descents > 0)
    return context.progress < jnp.where(is_undecided, 0.3, allowed)


class ScheduledDescents(NamedTuple):
    """Schedules descents by values: at the opening, to probe a population, and at the close."""

    under_way: Array
    probing: Array  # whether it is from a population that has gathered
    deadline: Array  # as a share of the budget
    start: Array  # the fitness at which the latest descent began
    starts: Array  # opening descents so far, each from the next best member
    probes: Array  # of the present population
    opening: Array
    late: Array  # whether the population's leader has had its chance of a descent
    closed: Array  # whether the closing descent has begun

    @classmethod
    def none(cls, like: Array, opening: bool) -> "ScheduledDescents":
        """Return the state before the first descent, for values of the type of `like`."""
        no = jnp.asarray(False)
        zero = jnp.zeros_like(like)
        count = jnp.zeros((), np.int32)
        return cls(no, no, zero, zero, count, count, jnp.asarray(opening), no, no)

    def after_generation(self, is_over: Array, context: Context) -> "ScheduledDescents":
        """End the present descent if it has converged or has passed its deadline."""
        is_overdue = context.progress > self.deadline
        # A probe that crawls has met a kink or a constraint, as the next would.
        crawls = self.under_way & self.probing & is_overdue
        return self._replace(
            under_way=self.under_way & ~is_over & ~is_overdue,
            probes=jnp.where(crawls, _PROBES, self.probes),
        )

    def _wants_probe(self, situation: Situation, context: Context) -> Array:
        """Return True if the population has gathered, so that a descent can finish its work."""
        scale = jnp.minimum(
            situation.widths, 10 * scale_at(situation.population.x[0], situation.widths)
        )
        reach = jnp.where(self.probes < 2, GATHERED, _GATHERED_CLOSELY) * scale
        has_gathered = jnp.all(situation.spread <= reach)
        return has_gathered & (self.probes < _PROBES) & ~situation.spent & (given_tol(context) > 0)

    def next(
        self, situation: Situation, descends: bool, context: Context
    ) -> tuple["ScheduledDescents", Array, Point]:
        """Return the next state, whether a descent begins, and that descent's start."""
        population, progress = situation.population, context.progress
        is_free = ~self.under_way
        is_first = (context.generation < 3) & (self.starts == 0)
        opening = self.opening & (self.starts < population.members)
        opening &= situation.has_time_to_open | is_first
        closing = (
            situation.evolved & ~self.closed & (1 - progress < share_for(context, 60, 0.02, 0.3))
        )
        late = situation.evolved & (progress > LATE)
        is_behind = late & ~self.late & (situation.best.fitness < population.fitness[0])
        has_ended = situation.evolved & situation.spent & (context.generation > 0)
        begins = is_free & (opening | closing | is_behind | has_ended) & situation.by_values

        probing = jnp.asarray(False)
        if descends and may_end_early(context):
            probing = is_free & ~begins & self._wants_probe(situation, context)
        opening, closing, begins, probing = stored((opening, closing, begins | probing, probing))

        # Probes start from the leader and the median member, and then from the next of each.
        # Shifts stand for // and %, whose rules for signs take longer to compile.
        probed = (self.probes & 1) * (population.members >> 1) + (self.probes >> 1)
        index = jnp.where(opening, self.starts, 0)
        index = jnp.where(probing, probed, index)
        member = Point.among(population.x, population.fitness, index)
        allowed = jnp.where(probing, share_for(context, 300, 0, 1), share_for(context, 600, 0.1, 1))
        deadline = jnp.where(closing & ~probing, 1, progress + allowed)
        scheduled = self._replace(
            under_way=self.under_way | begins,
            probing=jnp.where(is_free, probing, self.probing),
            deadline=jnp.where(begins, deadline, self.deadline),
            starts=self.starts + (begins & opening),
            probes=jnp.where(situation.spent, 0, self.probes + probing),
            opening=jnp.where(is_free, opening, self.opening),
            late=self.late | late,
            closed=self.closed | closing,
        )
        return scheduled, begins, choose(closing & ~probing, situation.best, member)


class BudgetShares(NamedTuple):
    """Shares the budget among local searches by their gains, as SHADE-ILS does (Molina 2018).

    Each search earns credit at its own weight while the DE runs, and spends it on a slice of the
    budget.
    """

    weights: Array
    credits: Array  # in slices
    gains: Array  # of each one's latest slice
    holder: Array  # the search that is running, or ran last
    left: Array  # evaluations of this slice
    before: Array  # the best fitness when the slice began

    @classmethod
    def begin(cls, fitness: Array) -> "BudgetShares":
        """Return the state before any search has run."""
        zeros = jnp.zeros(3, fitness.dtype)
        zero = jnp.zeros((), np.int32)
        return cls(jnp.asarray(_FIRST, fitness.dtype), zeros, zeros, zero, zero, fitness)

    @property
    def under_way(self) -> Array:
        """Return True while a search has evaluations left in its slice."""
        return self.left > 0

    @property
    def exhausted(self) -> Array:
        """Return True if the coordinate searches have long gained nothing."""
        return self.weights[_REFINEMENT:].max() < 0.15

    def credited(self, evaluations: Array, n: int) -> "BudgetShares":
        """Add the credit that so many of the DE's evaluations earn."""
        # The more variables there are, the less a population can do alone.
        worth = min(n / 80, _MOST_WORTH) * evaluations.astype(self.weights.dtype)
        credits = self.credits + self.weights * worth / (_PER_VARIABLE * n)
        return self._replace(credits=credits)

    def spent(self, count: Array, gives_up: Array, fitness: Array) -> "BudgetShares":
        """Charge a generation to the running search, and update its weight if its slice ends."""
        left = jnp.where(gives_up, 0, self.left - count)
        gain = improvement(self.before, fitness)
        gain = jnp.where(gain > 64 * eps_of(gain) * abs(fitness), gain, 0)
        own = jnp.arange(3, dtype=np.int32) == self.holder
        gains = jnp.where(own, gain, self.gains)
        earned = jnp.maximum(jnp.sqrt(ratio(gain, gains.max(), 0)), _LEAST_WEIGHT)
        faded = _DECAY.astype(gain.dtype) * self.weights
        weights = jnp.where(own, jnp.maximum(earned, faded), self.weights)
        reweighted = self._replace(weights=weights, gains=gains)
        return choose(left <= 0, reweighted, self)._replace(left=left)

    def granted(self, able: Array, fitness: Array, n: int) -> "BudgetShares":
        """Give a slice to the search that is `able` and has the most credit, if that is enough."""
        # One that cannot run does not save up, and its last gain is no measure for the others.
        credits = jnp.where(able, self.credits, jnp.minimum(self.credits, 0.99))
        holder = jax.lax.argmax(credits, 0, np.int32)
        waiting = self._replace(credits=credits, gains=jnp.where(able, self.gains, 0))
        begun = waiting._replace(
            credits=credits - (jnp.arange(3, dtype=np.int32) == holder),
            holder=holder,
            left=jnp.full_like(self.left, _PER_VARIABLE * n),
            before=fitness,
        )
        return choose(credits.max() >= 1, begun, waiting)


class Schedule(NamedTuple):
    """Holds all that `Auto` keeps beside its DE. A search that the run does not use is None.

    Saved files hold the names of these fields, and of the fields inside them.
    """

    phase: Array
    best: Point
    region: Region
    epoch: Restarts
    errands: ScheduledDescents
    evidence: ConvergenceTest
    descent: DenseBFGS | GradientBFGS | LimitedBFGS | None
    axes: CoordinateSearch | None
    turns: BudgetShares | None
    hops: BasinHopping | None

    @property
    def next_phase(self) -> Array:
        """Return the phase of the next generation. The test that ends a hop comes first."""
        if self.hops is None:
            return self.phase
        return jnp.where(self.hops.course.ended, TESTING, self.phase)


def _by_values(schedule: Schedule) -> Array | bool:
    """Return True if descents by values are wanted: not beside a gradient that is trusted."""
    if schedule.hops is None:
        return schedule.descent is not None
    return ~schedule.hops.trusted


def _start_earned_search(schedule: Schedule, context: Context) -> tuple[Schedule, Array]:
    """Start any local search that has earned budget, and say if it needs a new descent."""
    assert schedule.axes is not None
    assert schedule.turns is not None
    assert schedule.descent is not None
    end = schedule.descent.end(schedule.region.box(context))
    # The differences around a descent's point may be slightly better than the point itself.
    has_moved = abs(schedule.best.x - end.x) > 1e-4 * schedule.region.widths
    is_behind = (schedule.best.fitness < end.fitness) & has_moved.any()
    descends = (is_behind | ~schedule.descent.over) & _by_values(schedule)
    able = jnp.stack([descends, jnp.asarray(True), jnp.asarray(True)])
    granted = schedule.turns.granted(able, schedule.best.fitness, len(end.x))

    is_free = stored(
        ~schedule.turns.under_way & ~schedule.errands.under_way & ~schedule.epoch.spent
    )
    begins = is_free & granted.under_way & (granted.holder == _DESCENT) & is_behind
    now = choose(is_free, granted, schedule.turns)
    phase = jnp.where(now.under_way, DESCENDING + now.holder, schedule.phase)
    axes = schedule.axes.following(schedule.best)
    return schedule._replace(phase=phase, turns=now, axes=axes), begins


def choose_next_phase(
    schedule: Schedule, population: Population, spread: Array, evolved: Array, context: Context
) -> Schedule:
    """Choose the next phase: a scheduled descent, else a search that has earned budget, else DE."""
    situation = Situation(
        population=population,
        spread=spread,
        widths=schedule.region.widths,
        best=schedule.best,
        evolved=evolved,
        spent=schedule.epoch.spent,
        has_time_to_open=has_time_to_open(schedule.evidence, context),
        by_values=_by_values(schedule),
    )
    scheduled, begins, start = schedule.errands.next(
        situation, schedule.descent is not None, context
    )
    phase = jnp.where(schedule.epoch.spent, np.int32(RESTARTING), np.int32(EVOLVING))
    schedule = schedule._replace(phase=phase, errands=scheduled)
    if schedule.turns is not None:
        schedule, earned_begins = _start_earned_search(schedule, context)
        start = choose(begins, start, schedule.best)
        begins |= earned_begins
    if schedule.descent is None:
        return schedule

    begins, start = stored((begins, start))
    # A probe may start where an earlier descent did, and would learn nothing by retracing it.
    stride = 1.0 if context.tol is None else 1 - context.progress / 4
    begun = schedule.descent.restart(start, schedule.region.box(context), stride)
    return schedule._replace(
        phase=jnp.where(scheduled.under_way, DESCENDING, schedule.phase),
        descent=choose(begins, begun, schedule.descent),
        errands=scheduled._replace(start=jnp.where(begins, start.fitness, scheduled.start)),
    )
