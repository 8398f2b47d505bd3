"""Telling the local searches their values, and choosing whose generation is next."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.algorithms.auto import turns
from jaxde.algorithms.auto.budget import given_tol
from jaxde.algorithms.auto.errands import Scene, has_time_to_open
from jaxde.algorithms.auto.plan import (
    DESCENDING,
    EVOLVING,
    REFINING,
    RESTARTING,
    SCANNING,
    TESTING,
    Plan,
)
from jaxde.algorithms.auto.points import Point
from jaxde.parts import Context, Population, choose, stored

_HURRY = 20  # times their usual credit, for searches that a verdict waits for


class Generation(NamedTuple):
    """One that has been evaluated."""

    phase: Array
    key: Array
    values: Array  # infinite for a row that did not count
    evaluations: Array
    rows: Array  # that it could have used
    found: Point  # its best


class _Vote(NamedTuple):
    """The end of a descent from a random point."""

    is_cast: Array
    end: Point
    fall: Array


def _told_descent(plan: Plan, told: Generation, context: Context) -> tuple[Plan, _Vote]:
    assert plan.descent is not None
    box, errands, is_its = plan.region.box(context), plan.errands, told.phase == DESCENDING
    descent = choose(is_its, plan.descent.tell(told.values, told.evaluations, box), plan.descent)
    end = stored(descent.end(box))
    has_ended = is_its & errands.under_way & descent.over
    votes = has_ended & errands.opening & (end.fitness < errands.start)
    vote = _Vote(stored(votes), end, errands.start - end.fitness)
    errands = choose(is_its, errands.after_a_turn(descent.over, context), errands)
    return plan._replace(descent=descent, errands=errands), vote


def _told_axes(plan: Plan, told: Generation, in_turn: Array, context: Context) -> Plan:
    assert plan.axes is not None
    assert plan.turns is not None
    assert plan.descent is not None
    n, box, phase = len(plan.best.x), plan.region.box(context), told.phase
    axes = plan.axes.tell(told.found, told.values, told.rows, phase == SCANNING, plan.region, box)
    gives_up = (phase == DESCENDING) & plan.descent.over
    spent = plan.turns.spent(told.evaluations, gives_up, plan.best.fitness)
    earning = jnp.where(phase == EVOLVING, told.evaluations, 0)
    if context.tol is not None:
        # Once descents agree, only a gain along the axes could keep the run from ending.
        is_agreed = plan.evidence.descents_agree_on(plan.best, plan.region.widths)
        earning *= jnp.where(is_agreed & (given_tol(context) > 0), _HURRY, 1).astype(earning.dtype)
    credited = plan.turns.credited(earning, n)
    return plan._replace(
        axes=choose((phase == REFINING) | (phase == SCANNING), axes, plan.axes),
        turns=choose(in_turn, spent, credited),
    )


def _told_hops(
    plan: Plan, told: Generation, population: Population, context: Context
) -> tuple[Plan, _Vote]:
    """The DE's generations earn them credit, and a test of the gradient ends each descent."""
    hops, box = plan.hops, plan.region.box(context)
    assert hops is not None
    is_tested = told.phase == TESTING
    passes = stored(hops.passes(told.key, told.values, box))
    vote = _Vote(is_tested & passes & hops.is_witness, hops.end, hops.fall)

    opening = plan.errands.opening & (hops.descents + 1 < population.members)
    opening &= has_time_to_open(plan.evidence, context)
    begun = hops.judged(passes, box).begun(told.key, population, plan.best, opening, box)
    credited = hops.credited(told.evaluations, plan.errands.opening, plan.best)
    hops = choose(told.phase == EVOLVING, credited, hops)
    return plan._replace(hops=choose(is_tested, begun, hops)), vote


def told(
    plan: Plan, generation: Generation, population: Population, context: Context
) -> tuple[Plan, Point | None]:
    """The plan once each local search has heard what concerns it, and where its descent stands."""
    if plan.descent is None:
        return plan, None
    phase = generation.phase
    in_turn = ~plan.errands.under_way & (phase >= DESCENDING) & (phase <= SCANNING)
    plan, vote = _told_descent(plan, generation, context)
    descended = vote.end
    if plan.axes is not None:
        plan = _told_axes(plan, generation, in_turn, context)
    if plan.hops is not None:
        plan, vote_of_hops = _told_hops(plan, generation, population, context)
        vote = stored(choose(phase == TESTING, vote_of_hops, vote))
    evidence = plan.evidence.with_descent(vote.end, vote.fall, plan.region.widths)
    return plan._replace(evidence=choose(vote.is_cast, evidence, plan.evidence)), descended


def _by_values(plan: Plan) -> Array | bool:
    """Whether descents by values are wanted, which they are not beside a sound gradient."""
    if plan.hops is None:
        return plan.descent is not None
    return ~plan.hops.trusted


def _with_turn(plan: Plan, context: Context) -> tuple[Plan, Array]:
    """The plan with any turn that is due and its phase, and whether that needs a new descent."""
    assert plan.axes is not None
    assert plan.turns is not None
    assert plan.descent is not None
    end = plan.descent.end(plan.region.box(context))
    # The differences around a descent's point may be slightly better than the point itself.
    has_moved = abs(plan.best.x - end.x) > 1e-4 * plan.region.widths
    is_behind = (plan.best.fitness < end.fitness) & has_moved.any()
    descends = (is_behind | ~plan.descent.over) & _by_values(plan)
    able = jnp.stack([descends, jnp.asarray(True), jnp.asarray(True)])
    granted = plan.turns.granted(able, plan.best.fitness, len(end.x))

    is_free = stored(~plan.turns.under_way & ~plan.errands.under_way & ~plan.epoch.spent)
    begins = is_free & granted.under_way & (granted.holder == turns.DESCENT) & is_behind
    now = choose(is_free, granted, plan.turns)
    phase = jnp.where(now.under_way, DESCENDING + now.holder, plan.phase)
    return plan._replace(phase=phase, turns=now, axes=plan.axes.following(plan.best)), begins


def with_next_phase(
    plan: Plan, population: Population, spread: Array, evolved: Array, context: Context
) -> Plan:
    """An errand comes first, then a turn that is due, and then the DE."""
    scene = Scene(
        population=population,
        spread=spread,
        widths=plan.region.widths,
        best=plan.best,
        evolved=evolved,
        spent=plan.epoch.spent,
        has_time_to_open=has_time_to_open(plan.evidence, context),
        by_values=_by_values(plan),
    )
    errands, begins, start = plan.errands.next(scene, plan.descent is not None, context)
    phase = jnp.where(plan.epoch.spent, np.int32(RESTARTING), np.int32(EVOLVING))
    plan = plan._replace(phase=phase, errands=errands)
    if plan.turns is not None:
        plan, turn_begins = _with_turn(plan, context)
        start = choose(begins, start, plan.best)
        begins |= turn_begins
    if plan.descent is None:
        return plan

    begins, start = stored((begins, start))
    # A probe may start where an earlier descent did, and would learn nothing by retracing it.
    stride = 1.0 if context.tol is None else 1 - context.progress / 4
    begun = plan.descent.begun(start, plan.region.box(context), stride)
    return plan._replace(
        phase=jnp.where(errands.under_way, DESCENDING, plan.phase),
        descent=choose(begins, begun, plan.descent),
        errands=errands._replace(start=jnp.where(begins, start.fitness, errands.start)),
    )
