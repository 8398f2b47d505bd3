"""The methods of `Auto` on the free variables: each generation is the DE's or a local search's."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde import parts
from jaxde.algorithms.auto import endings, local_searches
from jaxde.algorithms.auto.budget import FEW_VARIABLES, may_end_early
from jaxde.algorithms.auto.coordinates import Coordinates
from jaxde.algorithms.auto.descents import Dense, Limited, first_descent
from jaxde.algorithms.auto.epochs import Epoch
from jaxde.algorithms.auto.errands import Errands
from jaxde.algorithms.auto.evidence import Evidence
from jaxde.algorithms.auto.guided import MOST_GUIDED, Guided
from jaxde.algorithms.auto.hops import Hops
from jaxde.algorithms.auto.plan import (
    DESCENDING,
    EVOLVING,
    REFINING,
    RESTARTING,
    SCANNING,
    TESTING,
    Plan,
    apart,
    joined,
)
from jaxde.algorithms.auto.points import Point, Region, leader_of
from jaxde.algorithms.auto.turns import Turns
from jaxde.operators import draws
from jaxde.parts import Context, Population, State, Trials, choose, stored


def _spread(population: Population) -> Array:
    """The range of the members on each axis."""
    x, live = population.x, population.live[:, None]
    highest = jnp.max(x, axis=0, where=live, initial=-jnp.inf)
    return highest - jnp.min(x, axis=0, where=live, initial=jnp.inf)


def _is_warm(given: Array, region: Region) -> Array:
    """Whether the given points are what is left of a search, and would only trap the DE."""
    if len(given) < 2:
        return jnp.asarray(False)
    widths = jnp.where(region.widths > 0, region.widths, 1)
    distances = (abs(given[1:] - given[:-1]) / widths[None]).mean(axis=1)
    return 2 * (distances < 0.05).sum() >= len(distances)


def _joins(de: State, plan: Plan) -> Array:
    """Whether the best point takes the place of the worst member."""
    return plan.errands.closed & (plan.best.fitness < de.population.fitness[0])


class Planner(NamedTuple):
    """The settings that shape the plan."""

    de: parts.PBest
    descend: bool
    jac: bool
    given: int  # how many of the first population's points the caller gave
    rounded: tuple[int, ...] | None  # the variables that are integers

    def _first_descent(self, start: Point, region: Region) -> Dense | Guided | Limited | None:
        if not self.descend:
            return None
        descent = first_descent(start, region.widths)
        if self.jac and isinstance(descent, Dense) and len(start.x) <= MOST_GUIDED:
            return Guided.of(descent)
        return descent

    def init(self, keys: Array, population: Population) -> State:
        """The first state."""
        de = self.de.init(keys, population)
        best, region = leader_of(de.population), Region.around(population.x)
        has_axes = self.descend and len(best.x) > FEW_VARIABLES
        plan = Plan(
            phase=jnp.asarray(EVOLVING, np.int32),
            best=best,
            region=region,
            epoch=Epoch.first(population.fitness, _is_warm(population.x[: self.given], region)),
            errands=Errands.none(best.fitness, opening=self.descend),
            evidence=Evidence.none(best),
            descent=self._first_descent(best, region),
            axes=Coordinates.begin(keys[0], best, region.widths) if has_axes else None,
            turns=Turns.begin(best.fitness) if has_axes else None,
            hops=Hops.begin(best) if self.jac and len(best.x) > MOST_GUIDED else None,
        )
        return joined(de, plan)

    def rows_needed(self, state: State) -> Array:
        """The most members, and so the most points in a generation, from now on."""
        de, plan = apart(state)
        return jnp.maximum(de.population.members, plan.epoch.ceiling)

    def evaluations(self, state: State) -> Array:
        """How many points the next generation evaluates."""
        de, plan = apart(state)
        phase, rows = plan.doing, self.rows_needed(state)
        first_size = plan.epoch.first_size(self.de.pop_size)
        count = jnp.where(phase == RESTARTING, first_size, de.population.members)
        if plan.descent is not None:
            count = jnp.where(phase == DESCENDING, jnp.minimum(plan.descent.wanted, rows), count)
        if plan.axes is not None:
            count = jnp.where(phase >= REFINING, plan.axes.wanted(rows), count)
        if plan.hops is not None:
            count = jnp.where(phase == TESTING, 2, count)
        return count.astype(np.int32)

    def ask(self, keys: Array, state: State, context: Context) -> Trials:
        """The points of whichever search has this generation."""
        de, plan = apart(state)
        phase, region = plan.doing, plan.region
        box = region.box(context)
        trials = self.de.ask(keys, de, context)
        units = jax.vmap(lambda key: draws.unit(key, "restart", region.low.shape))(keys)
        x = region.low[None] + units * region.widths[None]
        if plan.descent is not None:
            x = jnp.where(phase == DESCENDING, plan.descent.ask(len(keys), box), x)
        if plan.axes is not None:
            along_axes = plan.axes.ask(len(keys), phase == SCANNING, region, box)
            x = jnp.where(phase >= REFINING, along_axes, x)
        if plan.hops is not None:
            x = jnp.where(phase == TESTING, plan.hops.ask(keys, box), x)
        return trials._replace(x=jnp.where(phase == EVOLVING, trials.x, box.clip(x)))

    def _prepared(self, de: State, plan: Plan) -> State:
        """The DE's state before selection: emptied for a restart, or joined by the best point."""
        (x, fitness, size), memory = de.population, de.memory
        restarting = plan.doing == RESTARTING
        place = stored(jnp.where(_joins(de, plan) & ~restarting, de.population.members - 1, -1))
        row = jnp.arange(len(x), dtype=np.int32) == place
        fitness = jnp.where(restarting, jnp.inf, fitness)
        fitness = stored(jnp.where(row, plan.best.fitness, fitness))
        if size is not None:
            size = jnp.where(restarting, plan.epoch.first_size(self.de.pop_size), size)
        memory = memory._replace(
            control=choose(restarting, self.de.first_control(), memory.control),
            archive=memory.archive.cut(jnp.where(restarting, 0, len(memory.archive.x))),
        )
        x = jnp.where(row[:, None], plan.best.x[None], x)
        return State(Population(x, fitness, size), memory=memory)

    def _sized(self, de: State, plan: Plan, context: Context) -> tuple[State, Plan]:
        """With the size that the schedule allows; and after the opening, with a small one."""
        population = de.population
        if population.size is None:
            return de, plan
        epoch = plan.epoch.under(parts.linear_size(self.de.pop_size, self.de.last_size(), context))
        if may_end_early(context):
            epoch, is_cut = epoch.after_opening(plan.errands.opening, context)
            cut = jnp.minimum(epoch.first_size(self.de.pop_size), population.size)
            population = parts.resize(population, jnp.where(is_cut, cut, population.size))
        return de._replace(population=population), plan._replace(epoch=epoch)

    def _as_the_function_sees(self, population: Population) -> Population:
        """Members that round to one integer have gathered, though nothing draws them closer."""
        if self.rounded is None:
            return population
        x = population.x
        is_integer = np.isin(np.arange(x.shape[1]), self.rounded)
        return population._replace(x=jnp.where(is_integer[None], jnp.round(x), x))

    def tell(
        self, keys: Array, state: State, trials: Trials, fitness: Array, context: Context
    ) -> tuple[State, Array]:
        """The state after a generation, with the choice of the next."""
        de, plan = apart(state)
        phase, count, rows = stored((plan.doing, self.evaluations(state), self.rows_needed(state)))
        evolved, restarted = phase == EVOLVING, phase == RESTARTING
        # Otherwise XLA would lift each of the context's constants into a kernel of its own.
        fitness, context = stored((fitness, context))
        epoch = plan.epoch._replace(
            led=(plan.epoch.led | _joins(de, plan)) & ~restarted,
            spent=plan.epoch.spent & ~restarted,
        )
        # To the DE, the points of other searches look like trials that were not evaluated.
        its_own = stored(jnp.where(evolved | restarted, fitness, jnp.nan))
        de, accepted = self.de.tell(keys, self._prepared(de, plan), trials, its_own, context)

        values = jnp.where(jnp.isnan(fitness), jnp.inf, fitness)
        found = stored(Point.among(trials.x, values, jax.lax.argmin(values, 0, np.int32)))
        plan = plan._replace(best=plan.best.or_better(found), epoch=epoch)
        de, plan = self._sized(de, plan, context)

        population = de.population
        seen = self._as_the_function_sees(population)
        spread = stored(_spread(seen))
        generation = local_searches.Generation(phase, keys[0], values, count, rows, found)
        plan, descended = local_searches.told(plan, generation, population, context)
        plan = endings.noted(plan, seen, spread, descended, phase, context)
        plan = local_searches.with_next_phase(plan, population, spread, evolved, context)
        return joined(de, plan), accepted

    def converged(self, state: State) -> Array:
        """Whether independent searches agree on the best point."""
        _, plan = apart(state)
        evidence, widths = plan.evidence, plan.region.widths
        confirmed = evidence.confirms(plan.best, widths)
        if plan.turns is None:
            return confirmed
        # With many variables, no population may collapse within the budget.
        return confirmed | (evidence.descents_agree_on(plan.best, widths) & plan.turns.exhausted)

    def wants_gradient(self, state: State) -> Array:
        """Whether the next evaluation is one with a gradient."""
        _, plan = apart(state)
        if plan.hops is not None:
            return plan.hops.goes_on
        assert isinstance(plan.descent, Guided)
        return (plan.phase == DESCENDING) & plan.descent.wants_gradient

    def chains_gradients(self, state: State) -> bool:
        """Whether one such evaluation may follow another, as in the descents that hop."""
        _, plan = apart(state)
        return plan.hops is not None

    def rejects_gradient(self, state: State) -> Array:
        """Whether the tests against values have gone against the gradient."""
        _, plan = apart(state)
        if plan.hops is not None:
            return ~plan.hops.trusted
        assert isinstance(plan.descent, Guided)
        return plan.descent.credit < 0

    def gradient_point(self, state: State, context: Context) -> Array:
        """Its point."""
        _, plan = apart(state)
        box = plan.region.box(context)
        if plan.hops is not None:
            return plan.hops.course.newton.point(box)
        assert isinstance(plan.descent, Guided)
        return plan.descent.end(box).x

    def told_gradient(self, state: State, point: Point, gradient: Array, context: Context) -> State:
        """The state after that point's fitness and gradient."""
        de, plan = apart(state)
        box = plan.region.box(context)
        if plan.hops is not None:
            hops = plan.hops.told(*point, gradient, box)
            return joined(de, plan._replace(hops=hops, best=plan.best.or_better(point)))
        assert isinstance(plan.descent, Guided)
        return joined(de, plan._replace(descent=plan.descent.told_gradient(gradient, box)))
