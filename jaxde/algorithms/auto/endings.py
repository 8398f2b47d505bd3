"""When a population has nothing more to give, and what its end is evidence of."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde import parts
from jaxde.algorithms.auto.budget import LATE, given_tol, may_end_early
from jaxde.algorithms.auto.errands import GATHERED
from jaxde.algorithms.auto.evidence import margin_of
from jaxde.algorithms.auto.plan import DESCENDING, EVOLVING, Plan
from jaxde.algorithms.auto.points import Point, leader_of
from jaxde.parts import Context, Population, choose, stored


class _Ending(NamedTuple):
    has_come: Array
    point: Point
    margin: Array  # within which other values count as equal to the point's


def _tol(context: Context) -> Array:
    """Even a run that is not to converge draws a new population after a collapse."""
    given = given_tol(context)
    return jnp.where(given > 0, given, 1e-8 if given.dtype == np.float64 else 1e-5)


def _by_evolving(plan: Plan, population: Population, spread: Array, context: Context) -> _Ending:
    """The population has collapsed, or has closed in on the end of an earlier one."""
    tol, widths, leader = _tol(context), plan.region.widths, leader_of(population)
    collapsed = stored(parts.collapsed(population, widths, tol, True))
    repeats = jnp.asarray(False)
    if context.tol is not None:  # otherwise no second witness is sought
        repeats = stored(plan.evidence.is_repeated_by(leader, spread, tol, widths))
    # Without a tol, the last population goes on to the last digit.
    may_end = (given_tol(context) > 0) | (context.progress <= LATE)
    # Minima at 0 have no digits in common. They tie if the members differ by as much.
    worst = jnp.max(population.fitness, where=population.live, initial=-jnp.inf)
    return _Ending(
        has_come=(collapsed | repeats) & may_end,
        point=choose(repeats, plan.evidence.settled, leader),
        margin=jnp.where(collapsed, 10 * margin_of(worst - leader.fitness), 0),
    )


def _by_probing(plan: Plan, probed: Point, leader: Point, context: Context) -> _Ending:
    """A descent from among the members has ended near them, and where another search did."""
    tol, widths = _tol(context), plan.region.widths
    is_near = jnp.all(abs(probed.x - leader.x) <= 5 * GATHERED * widths)
    leftover = stored(tol**0.75 * margin_of(plan.errands.start - probed.fitness))
    return _Ending(is_near & plan.evidence.knows(probed, leftover, tol, widths), probed, leftover)


def noted(
    plan: Plan,
    population: Population,
    spread: Array,
    probed: Point | None,
    phase: Array,
    context: Context,
) -> Plan:
    """The plan after a generation of this phase, which may have ended the population.

    `probed` is where the descent stands, if there is one.
    """
    epoch, evidence = plan.epoch, plan.evidence
    ending = _by_evolving(plan, population, spread, context)
    ending = ending._replace(has_come=ending.has_come & (phase == EVOLVING))
    if plan.descent is not None and may_end_early(context):
        assert probed is not None
        has_probed = (phase == DESCENDING) & plan.errands.probing & plan.descent.over
        by_probing = _by_probing(plan, probed, leader_of(population), context)
        ending = choose(stored(has_probed & by_probing.has_come), by_probing, ending)
        evidence = evidence._replace(probed=choose(has_probed, probed, evidence.probed))

    has_ended, end, margin = stored(ending._replace(has_come=ending.has_come & ~epoch.spent))
    weight = epoch.weight(population.members, margin.dtype)
    witnessed = evidence.with_population(end, margin, weight, epoch.led, plan.region.widths)
    is_given_up = (phase == EVOLVING) & epoch.is_overdue(context) & ~epoch.spent
    return plan._replace(
        evidence=choose(has_ended, witnessed, evidence),
        epoch=choose(has_ended | is_given_up, epoch.following(), epoch),
    )
