"""Test for convergence: a run has found the minimum once independent searches agree on it."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde import parts
from jaxde.algorithms.auto.common import (
    LATE,
    Point,
    eps_of,
    given_tol,
    is_value,
    leader_of,
    scale_at,
)
from jaxde.parts import Context, Population, choose, stored

# A population of the full size weighs 1, and a smaller one less. So no search is enough alone.
_ENOUGH = 1.4
_WEIGHT_OF_TWO_DESCENTS = 0.4
_WEIGHT_OF_MOST_DESCENTS = 0.5
NEAR = 0.03  # of its scale: how far a variable may be off, in a minimum that is very flat
FEWEST_AGREEING = 5  # descents that must end at one point
GATHERED = 1e-2  # of the widths: the spread of a population that descents begin to probe


def same_minimum(a: Point, b: Point, margin: Array | float, widths: Array) -> Array:
    """Return True if two points are one answer: close together, or equally good."""
    eps = eps_of(a.x)
    close = jnp.all(abs(a.x - b.x) <= eps**0.25 * scale_at(a.x, widths))
    rounding = eps**0.75 * jnp.minimum(abs(a.fitness), abs(b.fitness))
    tied = abs(a.fitness - b.fitness) <= rounding + margin
    return jnp.isfinite(a.fitness - b.fitness) & (close | tied)


def _is_near(a: Point, b: Point, widths: Array) -> Array:
    return jnp.all(abs(a.x - b.x) <= NEAR * scale_at(a.x, widths))


def _coincide(a: Point, b: Point, margin: Array, tol: Array, widths: Array) -> Array:
    """Return True if two descents ended at one point, as far as `tol` or values can tell.

    Descents that stall, on a ridge or in noise, do so at different places and values.
    """
    scale = scale_at(a.x, widths)
    gaps = abs(a.x - b.x)
    # As in `parts.collapsed`, a variable close to 0 must have some digits of its own.
    near = jnp.maximum(NEAR * jnp.minimum(abs(a.x), scale), tol**1.5 * scale)
    difference = abs(a.fitness - b.fitness)
    eps = eps_of(a.x)
    agree = jnp.all(gaps <= near) & (jnp.all(gaps <= 10 * tol * scale) | (difference <= margin))
    # Rounding of the values may hide all further digits.
    tied = jnp.all(gaps <= eps**0.25 * scale) & (difference <= 16 * eps * abs(a.fitness))
    return jnp.isfinite(difference) & (agree | tied)


def margin_of(fall: Array) -> Array:
    """Return a fall in fitness, or 0 if the fall includes a constraint violation."""
    return jnp.where(is_value(fall), fall, 0)


class _Minima(NamedTuple):
    settled: Point  # the best at which a population has ended
    margin: Array  # by which its members' values still differed
    weight: Array  # of the populations that ended there
    descended: Point  # the best end of a descent from a random point
    residue: Array  # of a value, that those descents cannot tell from 0
    votes: Array  # such descents that ended there
    descents: Array
    probed: Point  # the end of the latest descent from a population that had gathered
    runner_up: Point  # the best end that lies elsewhere; it serves only the result's message


class ConvergenceTest(_Minima):
    """Tracks the minima that populations and descents have reached, whatever the budget."""

    def __new__(cls, *fields: Point | Array) -> Self:
        if len(fields) < len(cls._fields):  # an older pickle has no runner-up
            fields = (*fields, fields[0])
        return cls._make(fields)

    @classmethod
    def none(cls, like: Point) -> "ConvergenceTest":
        """Return the state before any search has ended."""
        placeholder = like.placeholder()
        zero = jnp.zeros_like(like.fitness)
        count = jnp.zeros((), np.int32)
        return cls(
            placeholder, zero, zero, placeholder, zero, count, count, placeholder, placeholder
        )

    def is_repeated_by(self, leader: Point, spread: Array, tol: Array, widths: Array) -> Array:
        """Return True if a population has closed in on the settled point, with nothing better.

        An earlier population has found that point's last digits, so this one need not.
        """
        distances = abs(leader.x - self.settled.x) + spread
        is_near = jnp.all(distances <= jnp.sqrt(tol) * scale_at(self.settled.x, widths))
        return is_near & (leader.fitness >= self.settled.fitness)

    def knows(self, end: Point, margin: Array, tol: Array, widths: Array) -> Array:
        """Return True if a descent has ended where another search did."""
        ends = (self.settled, self.descended, self.probed)
        others = jax.tree.map(lambda *each: jnp.stack(each), *ends)
        return jax.vmap(lambda other: _coincide(end, other, margin, tol, widths))(others).any()

    def _with_loser(self, loser: Point, lies_elsewhere: Array) -> Point:
        is_better = loser.fitness < self.runner_up.fitness
        return choose(lies_elsewhere & is_better, loser, self.runner_up)

    def with_population(
        self, end: Point, margin: Array, weight: Array, led: Array, widths: Array
    ) -> "ConvergenceTest":
        """Record a population's minimum. One that was `led` there confirms no other."""
        allowed = jnp.maximum(margin, self.margin)
        again = stored(same_minimum(end, self.settled, allowed, widths))
        better = stored(end.fitness < self.settled.fitness)
        weight = jnp.where(again, self.weight + jnp.where(led, 0, weight), weight)
        is_near = _is_near(end, self.settled, widths)
        return self._replace(
            runner_up=self._with_loser(choose(better, self.settled, end), ~is_near),
            settled=choose(better, end, self.settled),
            margin=jnp.where(better, margin, self.margin),
            weight=jnp.where(again | better, weight, self.weight),
        )

    def with_descent(self, end: Point, fall: Array, widths: Array) -> "ConvergenceTest":
        """Record the end of a descent from a random point, whose value fell by `fall`."""
        is_near = _is_near(end, self.descended, widths)
        # Distinct minima at 0 have no digits in common. The cap is for falls from a huge value.
        residue = eps_of(fall) * jnp.minimum(margin_of(fall), 1)
        margin = jnp.where(is_near, eps_of(fall) ** 0.5 * margin_of(fall), residue)
        again = stored(same_minimum(end, self.descended, margin, widths))
        better = end.fitness < self.descended.fitness
        return self._replace(
            runner_up=self._with_loser(choose(better, self.descended, end), ~is_near),
            descended=self.descended.or_better(end),
            residue=jnp.where(better, residue, self.residue),
            votes=jnp.where(again, self.votes + 1, jnp.where(better, 1, self.votes)),
            descents=self.descents + 1,
        )

    @property
    def descents_may_agree(self) -> Array:
        """Return True if most descents so far have ended at one point."""
        return 3 * self.votes >= 2 * self.descents

    @property
    def descents_agree(self) -> Array:
        """Return True if enough descents, and most of all descents, have ended at one point."""
        return (self.votes >= FEWEST_AGREEING) & self.descents_may_agree

    def descents_agree_on(self, best: Point, widths: Array) -> Array:
        """Return True if the descents agree, and on the point `best`."""
        return self.descents_agree & same_minimum(best, self.descended, self.residue, widths)

    def confirms(self, best: Point, widths: Array) -> Array:
        """Return True if a population has collapsed onto `best`, and other searches agree."""
        twice = (self.votes >= 2) & same_minimum(best, self.descended, self.margin, widths)
        weight = jnp.where(self.descents_agree, _WEIGHT_OF_MOST_DESCENTS, _WEIGHT_OF_TWO_DESCENTS)
        weight = self.weight + jnp.where(twice, weight, 0)
        return (weight >= _ENOUGH) & same_minimum(best, self.settled, self.margin, widths)


class PopulationEnd(NamedTuple):
    """Holds whether a population has converged, and where."""

    has_converged: Array
    point: Point
    margin: Array  # within which other values count as equal to the point's


def restart_tol(context: Context) -> Array:
    """Return the tolerance for a restart, which even a run without a `tol` needs."""
    given = given_tol(context)
    return jnp.where(given > 0, given, 1e-8 if given.dtype == np.float64 else 1e-5)


def end_by_collapse(
    evidence: ConvergenceTest,
    population: Population,
    spread: Array,
    widths: Array,
    context: Context,
) -> PopulationEnd:
    """Test whether the population has collapsed, or has closed in on an earlier minimum."""
    tol = restart_tol(context)
    leader = leader_of(population)
    collapsed = stored(parts.collapsed(population, widths, tol, True))
    repeats = jnp.asarray(False)
    if context.tol is not None:  # otherwise no confirmation is needed
        repeats = stored(evidence.is_repeated_by(leader, spread, tol, widths))
    # Without a tol, the last population goes on to the last digit.
    may_end = (given_tol(context) > 0) | (context.progress <= LATE)
    # Minima at 0 have no digits in common. They tie if the members differ by as much.
    worst = jnp.max(population.fitness, where=population.live, initial=-jnp.inf)
    return PopulationEnd(
        has_converged=(collapsed | repeats) & may_end,
        point=choose(repeats, evidence.settled, leader),
        margin=jnp.where(collapsed, 10 * margin_of(worst - leader.fitness), 0),
    )


def end_by_descent(
    evidence: ConvergenceTest,
    probed: Point,
    start: Array,
    leader: Point,
    widths: Array,
    context: Context,
) -> PopulationEnd:
    """Test whether a descent from a member has ended near the leader, at a known minimum."""
    tol = restart_tol(context)
    is_near = jnp.all(abs(probed.x - leader.x) <= 5 * GATHERED * widths)
    leftover = stored(tol**0.75 * margin_of(start - probed.fitness))
    return PopulationEnd(is_near & evidence.knows(probed, leftover, tol, widths), probed, leftover)
