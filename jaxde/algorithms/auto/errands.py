"""The descents by values that the plan calls for: at its opening, to probe, and at its close."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.algorithms.auto.budget import LATE, given_tol, may_end_early, share_for
from jaxde.algorithms.auto.evidence import FEWEST_VOTES, Evidence
from jaxde.algorithms.auto.points import Point, scale_at
from jaxde.parts import Context, Population, choose, stored

# A population is probed by two descents when it has gathered to each of these shares of the widths.
GATHERED = 1e-2
_GATHERED_CLOSELY = 3e-4
_PROBES = 4


class Scene(NamedTuple):
    """What decides on the next errand, after a generation."""

    population: Population
    spread: Array  # of its members, on each axis
    widths: Array
    best: Point
    evolved: Array  # whether the generation was the DE's
    spent: Array  # whether the population has ended
    has_time_to_open: Array
    by_values: Array | bool  # false beside a sound gradient, whose descents cost far less


def has_time_to_open(evidence: Evidence, context: Context) -> Array:
    """Whether there is time for another descent from a member of the first population."""
    may_converge = given_tol(context) > 0
    allowed = share_for(context, 100, jnp.where(may_converge, 0.05, 0.02), 0.1)
    # A few more may settle the matter.
    is_undecided = evidence.descents_may_agree & (evidence.votes < FEWEST_VOTES)
    is_undecided &= may_converge & (evidence.descents > 0)
    return context.progress < jnp.where(is_undecided, 0.3, allowed)


class Errands(NamedTuple):
    """The present one, and those that have been."""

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
    def none(cls, like: Array, opening: bool) -> "Errands":
        """Before the first, for values like this one."""
        no, zero, count = jnp.asarray(False), jnp.zeros_like(like), jnp.zeros((), np.int32)
        return cls(no, no, zero, zero, count, count, jnp.asarray(opening), no, no)

    def after_a_turn(self, is_over: Array, context: Context) -> "Errands":
        """After a generation of the descent's, which may have been its last."""
        is_overdue = context.progress > self.deadline
        # A probe that crawls has met a kink or a constraint, as the next would.
        crawls = self.under_way & self.probing & is_overdue
        return self._replace(
            under_way=self.under_way & ~is_over & ~is_overdue,
            probes=jnp.where(crawls, _PROBES, self.probes),
        )

    def _wants_probe(self, scene: Scene, context: Context) -> Array:
        """A descent can finish a population's work, which saves most of its generations."""
        scale = jnp.minimum(scene.widths, 10 * scale_at(scene.population.x[0], scene.widths))
        reach = jnp.where(self.probes < 2, GATHERED, _GATHERED_CLOSELY) * scale
        has_gathered = jnp.all(scene.spread <= reach)
        return has_gathered & (self.probes < _PROBES) & ~scene.spent & (given_tol(context) > 0)

    def next(
        self, scene: Scene, descends: bool, context: Context
    ) -> tuple["Errands", Array, Point]:
        """The errands, whether a new one begins, and from where."""
        population, progress = scene.population, context.progress
        is_free = ~self.under_way
        is_first = (context.generation < 3) & (self.starts == 0)
        opening = self.opening & (self.starts < population.members)
        opening &= scene.has_time_to_open | is_first
        closing = scene.evolved & ~self.closed & (1 - progress < share_for(context, 60, 0.02, 0.3))
        late = scene.evolved & (progress > LATE)
        is_behind = late & ~self.late & (scene.best.fitness < population.fitness[0])
        has_ended = scene.evolved & scene.spent & (context.generation > 0)
        begins = is_free & (opening | closing | is_behind | has_ended) & scene.by_values

        probing = jnp.asarray(False)
        if descends and may_end_early(context):
            probing = is_free & ~begins & self._wants_probe(scene, context)
        opening, closing, begins, probing = stored((opening, closing, begins | probing, probing))

        # Probes start from the leader and the median member, and then from the next of each.
        # Shifts stand for // and %, whose rules for signs take longer to compile.
        probed = (self.probes & 1) * (population.members >> 1) + (self.probes >> 1)
        index = jnp.where(opening, self.starts, 0)
        index = jnp.where(probing, probed, index)
        member = Point.among(population.x, population.fitness, index)
        allowed = jnp.where(probing, share_for(context, 300, 0, 1), share_for(context, 600, 0.1, 1))
        deadline = jnp.where(closing & ~probing, 1, progress + allowed)
        errands = self._replace(
            under_way=self.under_way | begins,
            probing=jnp.where(is_free, probing, self.probing),
            deadline=jnp.where(begins, deadline, self.deadline),
            starts=self.starts + (begins & opening),
            probes=jnp.where(scene.spent, 0, self.probes + probing),
            opening=jnp.where(is_free, opening, self.opening),
            late=self.late | late,
            closed=self.closed | closing,
        )
        return errands, begins, choose(closing & ~probing, scene.best, member)
