"""Ask and tell for `Auto`: each generation is the DE's or a local search's."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde import parts
from jaxde.algorithms.auto.basin_hopping import BasinHopping
from jaxde.algorithms.auto.common import (
    FEW_VARIABLES,
    Point,
    Region,
    given_tol,
    join,
    leader_of,
    may_end_early,
    memory_after_restart,
    split,
)
from jaxde.algorithms.auto.convergence import ConvergenceTest, end_by_collapse, end_by_descent
from jaxde.algorithms.auto.coordinate_search import CoordinateSearch
from jaxde.algorithms.auto.local_search import (
    MOST_DENSE,
    MOST_FOR_GRADIENT_BFGS,
    DenseBFGS,
    GradientBFGS,
    LimitedBFGS,
)
from jaxde.algorithms.auto.restarts import Restarts
from jaxde.algorithms.auto.schedule import (
    DESCENDING,
    EVOLVING,
    REFINING,
    RESTARTING,
    SCANNING,
    TESTING,
    BudgetShares,
    Schedule,
    ScheduledDescents,
    choose_next_phase,
    has_time_to_open,
)
from jaxde.operators import draws
from jaxde.parts import Context, Descent, Population, State, Trials, choose, stored
from jaxde.parts.quasi_newton import QuasiNewton

_BOOST = 20  # times their usual credit, for searches that convergence waits for


class _Evaluated(NamedTuple):
    """Holds the results of one generation, for the local searches."""

    phase: Array
    key: Array
    values: Array  # infinite for a row that did not count
    evaluations: Array
    rows: Array  # that it could have used
    found: Point  # its best


class _DescentEnd(NamedTuple):
    """Holds the end of a descent from a random point, for the convergence test."""

    counts: Array
    end: Point
    fall: Array


def _tell_descent(
    schedule: Schedule, told: _Evaluated, context: Context
) -> tuple[Schedule, _DescentEnd]:
    """Update the descent, if the generation was the descent's."""
    assert schedule.descent is not None
    box = schedule.region.box(context)
    scheduled = schedule.errands
    is_its = told.phase == DESCENDING
    descent = choose(
        is_its, schedule.descent.tell(told.values, told.evaluations, box), schedule.descent
    )
    end = stored(descent.end(box))
    has_ended = is_its & scheduled.under_way & descent.over
    counts = has_ended & scheduled.opening & (end.fitness < scheduled.start)
    descent_end = _DescentEnd(stored(counts), end, scheduled.start - end.fitness)
    scheduled = choose(is_its, scheduled.after_generation(descent.over, context), scheduled)
    return schedule._replace(descent=descent, errands=scheduled), descent_end


def _tell_coordinate_search(
    schedule: Schedule, told: _Evaluated, in_slice: Array, context: Context
) -> Schedule:
    """Update the coordinate search and the shares of the budget."""
    assert schedule.axes is not None
    assert schedule.turns is not None
    assert schedule.descent is not None
    n = len(schedule.best.x)
    box = schedule.region.box(context)
    phase = told.phase
    axes = schedule.axes.tell(
        told.found, told.values, told.rows, phase == SCANNING, schedule.region, box
    )
    gives_up = (phase == DESCENDING) & schedule.descent.over
    spent = schedule.turns.spent(told.evaluations, gives_up, schedule.best.fitness)
    earning = jnp.where(phase == EVOLVING, told.evaluations, 0)
    if context.tol is not None:
        # Once descents agree, only a gain along the axes could keep the run from ending.
        is_agreed = schedule.evidence.descents_agree_on(schedule.best, schedule.region.widths)
        earning *= jnp.where(is_agreed & (given_tol(context) > 0), _BOOST, 1).astype(earning.dtype)
    credited = schedule.turns.credited(earning, n)
    return schedule._replace(
        axes=choose((phase == REFINING) | (phase == SCANNING), axes, schedule.axes),
        turns=choose(in_slice, spent, credited),
    )


def _tell_basin_hopping(
    schedule: Schedule, told: _Evaluated, population: Population, context: Context
) -> tuple[Schedule, _DescentEnd]:
    """Credit basin hopping with a generation of DE, or judge the test that ends a hop."""
    hops = schedule.hops
    box = schedule.region.box(context)
    assert hops is not None
    is_tested = told.phase == TESTING
    passes = stored(hops.passes(told.key, told.values, box))
    descent_end = _DescentEnd(is_tested & passes & hops.is_independent_minimum, hops.end, hops.fall)

    opening = schedule.errands.opening & (hops.descents + 1 < population.members)
    opening &= has_time_to_open(schedule.evidence, context)
    begun = hops.accept_or_reject(passes, box).restart(
        told.key, population, schedule.best, opening, box
    )
    credited = hops.credited(told.evaluations, schedule.errands.opening, schedule.best)
    hops = choose(told.phase == EVOLVING, credited, hops)
    return schedule._replace(hops=choose(is_tested, begun, hops)), descent_end


def _tell_local_searches(
    schedule: Schedule, generation: _Evaluated, population: Population, context: Context
) -> tuple[Schedule, Point | None]:
    """Update every local search, and return the schedule and the descent's point."""
    if schedule.descent is None:
        return schedule, None
    phase = generation.phase
    in_slice = ~schedule.errands.under_way & (phase >= DESCENDING) & (phase <= SCANNING)
    schedule, descent_end = _tell_descent(schedule, generation, context)
    descended = descent_end.end
    if schedule.axes is not None:
        schedule = _tell_coordinate_search(schedule, generation, in_slice, context)
    if schedule.hops is not None:
        schedule, hop_end = _tell_basin_hopping(schedule, generation, population, context)
        descent_end = stored(choose(phase == TESTING, hop_end, descent_end))
    evidence = schedule.evidence.with_descent(
        descent_end.end, descent_end.fall, schedule.region.widths
    )
    evidence = choose(descent_end.counts, evidence, schedule.evidence)
    return schedule._replace(evidence=evidence), descended


def _test_convergence(
    schedule: Schedule,
    population: Population,
    spread: Array,
    probed: Point | None,
    phase: Array,
    context: Context,
) -> Schedule:
    """Test whether the population has converged, and if so record its minimum and restart.

    `probed` is the point of the present descent, if the run makes descents.
    """
    epoch = schedule.epoch
    evidence = schedule.evidence
    widths = schedule.region.widths
    ending = end_by_collapse(evidence, population, spread, widths, context)
    ending = ending._replace(has_converged=ending.has_converged & (phase == EVOLVING))
    if schedule.descent is not None and probed is not None and may_end_early(context):
        has_probed = (phase == DESCENDING) & schedule.errands.probing & schedule.descent.over
        by_descent = end_by_descent(
            evidence, probed, schedule.errands.start, leader_of(population), widths, context
        )
        ending = choose(stored(has_probed & by_descent.has_converged), by_descent, ending)
        evidence = evidence._replace(probed=choose(has_probed, probed, evidence.probed))

    has_ended, end, margin = stored(
        ending._replace(has_converged=ending.has_converged & ~epoch.spent)
    )
    weight = epoch.weight(population.members, margin.dtype)
    recorded = evidence.with_population(end, margin, weight, epoch.led, widths)
    is_given_up = (phase == EVOLVING) & epoch.is_overdue(context) & ~epoch.spent
    return schedule._replace(
        evidence=choose(has_ended, recorded, evidence),
        epoch=choose(has_ended | is_given_up, epoch.following(), epoch),
    )


def _spread(population: Population) -> Array:
    """Return the range of the members on each axis."""
    x = population.x
    live = population.live[:, None]
    highest = jnp.max(x, axis=0, where=live, initial=-jnp.inf)
    return highest - jnp.min(x, axis=0, where=live, initial=jnp.inf)


def _is_warm(given: Array, region: Region) -> Array:
    """Return True if the given points are left from a search, and would only trap the DE."""
    if len(given) < 2:
        return jnp.asarray(False)
    widths = jnp.where(region.widths > 0, region.widths, 1)
    distances = (abs(given[1:] - given[:-1]) / widths[None]).mean(axis=1)
    return 2 * (distances < 0.05).sum() >= len(distances)


def _best_joins(de: State, schedule: Schedule) -> Array:
    """Return True if the best point is to replace the worst member."""
    return schedule.errands.closed & (schedule.best.fitness < de.population.fitness[0])


class HybridSearch(NamedTuple):
    """Runs a DE beside local searches, on the free variables."""

    de: parts.PBest
    descend: bool
    jac: bool
    given: int  # how many of the first population's points the caller gave
    rounded: tuple[int, ...] | None  # the variables that are integers

    def _first_descent(
        self, start: Point, region: Region
    ) -> DenseBFGS | GradientBFGS | LimitedBFGS | None:
        if not self.descend:
            return None
        if len(start.x) > MOST_DENSE:
            return LimitedBFGS.at(QuasiNewton.begin(*start))
        dense = DenseBFGS(Descent.begin(*start, region.widths))
        if self.jac and len(start.x) <= MOST_FOR_GRADIENT_BFGS:
            return GradientBFGS.of(dense)
        return dense

    def init(self, keys: Array, population: Population) -> State:
        """Return the first state."""
        de = self.de.init(keys, population)
        best = leader_of(de.population)
        region = Region.around(population.x)
        has_axes = self.descend and len(best.x) > FEW_VARIABLES
        has_hops = self.jac and len(best.x) > MOST_FOR_GRADIENT_BFGS
        schedule = Schedule(
            phase=jnp.asarray(EVOLVING, np.int32),
            best=best,
            region=region,
            epoch=Restarts.first(population.fitness, _is_warm(population.x[: self.given], region)),
            errands=ScheduledDescents.none(best.fitness, opening=self.descend),
            evidence=ConvergenceTest.none(best),
            descent=self._first_descent(best, region),
            axes=CoordinateSearch.begin(keys[0], best, region.widths) if has_axes else None,
            turns=BudgetShares.begin(best.fitness) if has_axes else None,
            hops=BasinHopping.begin(best) if has_hops else None,
        )
        return join(de, schedule)

    def rows_needed(self, state: State) -> Array:
        """Return the most members, and so the most points in a generation, from now on."""
        de, schedule = split(state)
        return jnp.maximum(de.population.members, schedule.epoch.ceiling)

    def evaluations(self, state: State) -> Array:
        """Return how many points the next generation evaluates."""
        de, schedule = split(state)
        phase = schedule.next_phase
        rows = self.rows_needed(state)
        first_size = schedule.epoch.first_size(self.de.pop_size)
        count = jnp.where(phase == RESTARTING, first_size, de.population.members)
        if schedule.descent is not None:
            count = jnp.where(
                phase == DESCENDING, jnp.minimum(schedule.descent.wanted, rows), count
            )
        if schedule.axes is not None:
            count = jnp.where(phase >= REFINING, schedule.axes.wanted(rows), count)
        if schedule.hops is not None:
            count = jnp.where(phase == TESTING, 2, count)
        return count.astype(np.int32)

    def ask(self, keys: Array, state: State, context: Context) -> Trials:
        """Return the points of whichever search has this generation."""
        de, schedule = split(state)
        phase, region = schedule.next_phase, schedule.region
        box = region.box(context)
        trials = self.de.ask(keys, de, context)
        units = jax.vmap(lambda key: draws.unit(key, "restart", region.low.shape))(keys)
        x = region.low[None] + units * region.widths[None]
        if schedule.descent is not None:
            x = jnp.where(phase == DESCENDING, schedule.descent.ask(len(keys), box), x)
        if schedule.axes is not None:
            along_axes = schedule.axes.ask(len(keys), phase == SCANNING, region, box)
            x = jnp.where(phase >= REFINING, along_axes, x)
        if schedule.hops is not None:
            x = jnp.where(phase == TESTING, schedule.hops.ask(keys, box), x)
        return trials._replace(x=jnp.where(phase == EVOLVING, trials.x, box.clip(x)))

    def _prepared(self, de: State, schedule: Schedule) -> State:
        """Prepare the DE for selection: empty it for a restart, or insert the best point."""
        x, fitness, size = de.population
        restarting = schedule.next_phase == RESTARTING
        place = stored(
            jnp.where(_best_joins(de, schedule) & ~restarting, de.population.members - 1, -1)
        )
        row = jnp.arange(len(x), dtype=np.int32) == place
        fitness = jnp.where(restarting, jnp.inf, fitness)
        fitness = stored(jnp.where(row, schedule.best.fitness, fitness))
        if size is not None:
            size = jnp.where(restarting, schedule.epoch.first_size(self.de.pop_size), size)
        memory = memory_after_restart(self.de, de.memory, restarting)
        x = jnp.where(row[:, None], schedule.best.x[None], x)
        return State(Population(x, fitness, size), memory=memory)

    def _sized(self, de: State, schedule: Schedule, context: Context) -> tuple[State, Schedule]:
        """Limit the population to the planned size, and after the opening to a small one."""
        population = de.population
        if population.size is None:
            return de, schedule
        epoch = schedule.epoch.under(
            parts.linear_size(self.de.pop_size, self.de.last_size(), context)
        )
        if may_end_early(context):
            epoch, is_cut = epoch.after_opening(schedule.errands.opening, context)
            cut = jnp.minimum(epoch.first_size(self.de.pop_size), population.size)
            population = parts.resize(population, jnp.where(is_cut, cut, population.size))
        return de._replace(population=population), schedule._replace(epoch=epoch)

    def _with_integers_rounded(self, population: Population) -> Population:
        """Round the integer variables, since members that round alike have converged there."""
        if self.rounded is None:
            return population
        x = population.x
        is_integer = np.isin(np.arange(x.shape[1]), self.rounded)
        return population._replace(x=jnp.where(is_integer[None], jnp.round(x), x))

    def tell(
        self, keys: Array, state: State, trials: Trials, fitness: Array, context: Context
    ) -> tuple[State, Array]:
        """Update every search with a generation's fitness, and choose the next phase."""
        de, schedule = split(state)
        phase, count, rows = stored(
            (schedule.next_phase, self.evaluations(state), self.rows_needed(state))
        )
        evolved = phase == EVOLVING
        restarted = phase == RESTARTING
        # Otherwise XLA would lift each of the context's constants into a kernel of its own.
        fitness, context = stored((fitness, context))
        epoch = schedule.epoch._replace(
            led=(schedule.epoch.led | _best_joins(de, schedule)) & ~restarted,
            spent=schedule.epoch.spent & ~restarted,
        )
        # To the DE, the points of other searches look like trials that were not evaluated.
        its_own = stored(jnp.where(evolved | restarted, fitness, jnp.nan))
        de, accepted = self.de.tell(keys, self._prepared(de, schedule), trials, its_own, context)

        values = jnp.where(jnp.isnan(fitness), jnp.inf, fitness)
        found = stored(Point.among(trials.x, values, jax.lax.argmin(values, 0, np.int32)))
        schedule = schedule._replace(best=schedule.best.or_better(found), epoch=epoch)
        de, schedule = self._sized(de, schedule, context)

        population = de.population
        seen = self._with_integers_rounded(population)
        spread = stored(_spread(seen))
        generation = _Evaluated(phase, keys[0], values, count, rows, found)
        schedule, descended = _tell_local_searches(schedule, generation, population, context)
        schedule = _test_convergence(schedule, seen, spread, descended, phase, context)
        schedule = choose_next_phase(schedule, population, spread, evolved, context)
        return join(de, schedule), accepted

    def converged(self, state: State) -> Array:
        """Return True if independent searches agree on the best point."""
        _, schedule = split(state)
        evidence, widths = schedule.evidence, schedule.region.widths
        confirmed = evidence.confirms(schedule.best, widths)
        if schedule.turns is None:
            return confirmed
        # With many variables, no population may collapse within the budget.
        return confirmed | (
            evidence.descents_agree_on(schedule.best, widths) & schedule.turns.exhausted
        )

    def wants_gradient(self, state: State) -> Array:
        """Return True if the next evaluation is one with a gradient."""
        _, schedule = split(state)
        if schedule.hops is not None:
            return schedule.hops.wants_gradient
        assert isinstance(schedule.descent, GradientBFGS)
        return (schedule.phase == DESCENDING) & schedule.descent.wants_gradient

    def chains_gradients(self, state: State) -> bool:
        """Return True if one gradient may follow another, as in basin hopping."""
        _, schedule = split(state)
        return schedule.hops is not None

    def rejects_gradient(self, state: State) -> Array:
        """Return True if the gradient has failed its tests against values."""
        _, schedule = split(state)
        if schedule.hops is not None:
            return ~schedule.hops.trusted
        assert isinstance(schedule.descent, GradientBFGS)
        return schedule.descent.credit < 0

    def gradient_point(self, state: State, context: Context) -> Array:
        """Return the point at which the next gradient is wanted."""
        _, schedule = split(state)
        box = schedule.region.box(context)
        if schedule.hops is not None:
            return schedule.hops.course.newton.point(box)
        assert isinstance(schedule.descent, GradientBFGS)
        return schedule.descent.end(box).x

    def tell_gradient(self, state: State, point: Point, gradient: Array, context: Context) -> State:
        """Update the descent with a point's fitness and gradient."""
        de, schedule = split(state)
        box = schedule.region.box(context)
        if schedule.hops is not None:
            hops = schedule.hops.tell_gradient(*point, gradient, box)
            return join(de, schedule._replace(hops=hops, best=schedule.best.or_better(point)))
        assert isinstance(schedule.descent, GradientBFGS)
        return join(de, schedule._replace(descent=schedule.descent.tell_gradient(gradient, box)))
