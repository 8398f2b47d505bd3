"""Hop between minima with descents that follow the gradient, for more than 10 variables."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.algorithms.auto.common import Point, eps_of, scale_at
from jaxde.operators import draws, take
from jaxde.parts import Population, choose, improvement, ratio, stored
from jaxde.parts.quasi_newton import Box, QuasiNewton

# A descent starts from the base with all its variables moved, or with a few moved; from a member
# of the population; or from a best point that another search has found.
_SHAKE, _SHIFT, _MEMBER, _BEST = range(4)

_MEMBER_EVERY = 8  # descents
_LOOKAHEAD = 20  # steps, at its present pace, in which a descent must reach its bar
_TEMPERATURE = 0.2  # of a usual rise, that a new base may lie above the old on average
_STEPS_PER_VARIABLE = 100  # after which a descent is given up
_BOOST = 30  # evaluations for each of the DE's, while descents are all that matters
_MOST_SHARE = 4  # and at other times
_DECAY = 0.998  # of that share, with each descent that sets no record


def _length(vector: Array, box: Box) -> Array:
    return jnp.sqrt((ratio(vector, box.widths, 0) ** 2).sum())


class _HopDescent(NamedTuple):
    """Holds one descent, which is given up once it is unlikely to matter."""

    newton: QuasiNewton
    kind: Array
    bar: Array  # the value that it must fall below
    near: Array  # the distance from the base within which it has only come back
    first: Array  # the value at its start
    pace: Array  # its recent gain for each step
    steps: Array
    ended: Array


class BasinHopping(NamedTuple):
    """Runs basin hopping (Wales and Doye 1997), beside the DE and from its members.

    After each descent, two values beside its end test the gradient there.
    """

    course: _HopDescent
    base: Point  # the minimum from which it hops
    record: Array  # the least value that a descent has reached
    sizes: Array  # of a shake and of a shift, in widths
    rise: Array  # the usual one from the base to a worse minimum
    descents: Array
    credit: Array  # evaluations that it may make
    luck: Array  # a factor on its budget, which falls while other searches find the best points
    doubts: Array  # tests that the gradient has failed since it last led to a minimum

    @classmethod
    def begin(cls, start: Point) -> "BasinHopping":
        """Return the state before the first descent, which is from `start`."""
        zero = jnp.zeros_like(start.fitness)
        count = jnp.zeros((), np.int32)
        course = _HopDescent(
            newton=QuasiNewton.begin(*start),
            kind=count + _MEMBER,
            bar=zero + jnp.inf,
            near=zero,
            first=start.fitness,
            pace=zero,
            steps=count,
            ended=count > 0,
        )
        sizes = jnp.array([0.1, 0.3], zero.dtype)
        return cls(
            course=course,
            base=start.placeholder(),
            record=zero + jnp.inf,
            sizes=sizes,
            rise=zero,
            descents=count,
            credit=zero,
            luck=zero + 1,
            doubts=count,
        )

    @property
    def trusted(self) -> Array:
        """Return True if the gradient has been right so far. One failed test may be chance."""
        return self.doubts < 2

    @property
    def wants_gradient(self) -> Array:
        """Return True if the descent wants a gradient, and has the credit for one."""
        return ~self.course.ended & (self.credit >= 1)

    @property
    def end(self) -> Point:
        """Return the descent's present point."""
        return Point(self.course.newton.x, self.course.newton.value)

    @property
    def fall(self) -> Array:
        """Return how far the descent's value has fallen."""
        return self.course.first - self.course.newton.value

    @property
    def is_independent_minimum(self) -> Array:
        """Return True if the descent began at a random point, and has converged."""
        course = self.course
        is_opening = (course.bar == jnp.inf) & (course.kind == _MEMBER)
        return is_opening & course.newton.over & (self.fall > 0)

    def credited(self, evaluations: Array, opening: Array, best: Point) -> "BasinHopping":
        """Add the credit that so many of the DE's evaluations earn."""
        n = len(best.x)
        course = self.course
        # The more variables there are, the more a gradient is worth beside a value.
        share = min(n / 10, _MOST_SHARE) * self.luck
        share /= 1 + 2 * jnp.minimum(self.doubts, 8).astype(share.dtype)
        leads = (course.newton.value <= best.fitness) & (course.steps < 20 * (n + 5))
        share = jnp.where((opening & self.trusted) | (leads & (self.doubts == 0)), _BOOST, share)
        most = jnp.maximum(2 * share * evaluations, 2)
        return self._replace(credit=jnp.minimum(self.credit + share * evaluations, most))

    def tell_gradient(self, x: Array, value: Array, gradient: Array, box: Box) -> "BasinHopping":
        """Update the descent with the value and the gradient at its next point."""
        course = self.course
        newton = course.newton.told(x, value, gradient, box.pins(x, gradient), box)
        gain = improvement(course.newton.value, newton.value)
        pace = jnp.where(gain > 0, 0.6 * course.pace + 0.4 * gain, course.pace)

        # A value this near the base's is that of the same minimum, or of its mirror image.
        same_level = abs(newton.value - self.base.fitness) + _LOOKAHEAD * pace < 1e-3 * self.rise
        is_near = _length(newton.x - self.base.x, box) < course.near
        is_back = (course.near > 0) & (same_level | is_near)
        is_back &= newton.value >= self.base.fitness
        is_slow = (course.steps > 8) & (newton.value - _LOOKAHEAD * pace > course.bar)
        is_long = course.steps >= _STEPS_PER_VARIABLE * (len(x) + 5)
        # The first is tested at once, on a slope: a gradient that is partly wrong would crawl.
        is_first = (self.descents == self.doubts) & self.trusted
        course = course._replace(
            newton=newton,
            first=jnp.where(course.steps == 0, value, course.first),
            pace=pace,
            steps=course.steps + 1,
            ended=newton.over | is_back | is_slow | is_long | is_first,
        )
        return self._replace(course=course, credit=self.credit - 1)

    def _probe(self, key: Array, box: Box) -> Array:
        """Return a short random step, of the variables that are clear of their bounds."""
        x = self.course.newton.x
        reach = eps_of(x) ** (1 / 3) * scale_at(x, box.widths)
        is_clear = (x - reach >= box.lower) & (x + reach <= box.upper)
        return jnp.where(is_clear, reach * (2 * draws.unit(key, "probe", x.shape) - 1), 0)

    def ask(self, keys: Array, box: Box) -> Array:
        """Return points of which the first two test the gradient."""
        signs = np.resize(np.array([1, -1], box.widths.dtype), len(keys))
        return self.course.newton.x[None] + signs[:, None] * self._probe(keys[0], box)[None]

    def passes(self, key: Array, values: Array, box: Box) -> Array:
        """Return True if the gradient explains two test values, and is small at a minimum."""
        newton = self.course.newton
        probe = self._probe(key, box)
        expected = (newton.gradient * probe).sum()
        found = (values[0] - values[1]) / 2
        bend = abs(values[0] + values[1] - 2 * newton.value)
        allowed = 0.1 * bend + 64 * eps_of(values) * abs(newton.value)
        explains = abs(found - expected) <= allowed + 0.01 * abs(expected)
        # A descent that ends on a slope has met a kink, or a wall of NaN.
        reach = eps_of(values) ** (1 / 3) * scale_at(newton.x, box.widths)
        untested = jnp.where(probe == 0, abs(newton.gradient) * reach, 0).sum()
        is_level = ~newton.over | (abs(expected) + untested <= allowed)
        return explains & is_level & jnp.isfinite(bend)

    def accept_or_reject(self, passes: Array, box: Box) -> "BasinHopping":
        """Accept or reject the new minimum, and adapt the step sizes."""
        course = self.course
        end = self.end
        base = self.base
        rise = end.fitness - base.fitness
        rounding = eps_of(rise) ** 0.75 * abs(base.fitness)
        same_level = abs(rise) <= 2e-3 * self.rise + rounding
        is_back = stored(same_level | (_length(end.x - base.x, box) < course.near))
        has_left = (course.kind < _MEMBER) & ~is_back

        # Hops should be just long enough to leave their basin, most of the time.
        own = jnp.arange(2, dtype=np.int32) == course.kind
        sizes = jnp.where(own, self.sizes * jnp.where(is_back, 1.2, 0.92), self.sizes)

        # A running median, since a few rises are huge.
        rose = has_left & (improvement(end.fitness, base.fitness) > 0)
        nudged = self.rise * jnp.where(rise > self.rise, 1.2, 1 / 1.2)
        usual = jnp.minimum(jnp.where(self.rise > 0, nudged, rise), 10 * rise + self.rise / 2)

        sets_record = (end.fitness < self.record) & ~is_back
        luck = jnp.where(sets_record, 1, self.luck * _DECAY)
        luck = jnp.where(course.kind == _BEST, self.luck / 2, luck)

        # Only a descent that has come to its own end clears the gradient.
        doubts = jnp.where(passes, jnp.where(course.newton.over, 0, self.doubts), self.doubts + 1)
        # Otherwise descents that end at once, as on a zero gradient, would come in thousands.
        is_discredited = ~passes & (doubts >= 2)
        takes_over = (end.fitness < base.fitness) | (has_left & (end.fitness < course.bar))
        return self._replace(
            base=choose(takes_over, end, base),
            record=jnp.minimum(self.record, end.fitness),
            sizes=jnp.clip(sizes, 1e-4, 0.6),
            rise=jnp.where(rose, usual, self.rise),
            descents=self.descents + 1,
            luck=jnp.maximum(luck, 0.1),
            doubts=doubts,
            credit=jnp.where(is_discredited, -len(end.x), self.credit),
        )

    def _hop(self, key: Array, kind: Array, box: Box) -> Array:
        """Return the base point with all variables moved, or with a run of about three."""
        n = len(self.base.x)
        offset = jnp.arange(n, dtype=np.int32) - draws.below(key, "first moved", n)
        is_moved = jnp.where(offset < 0, offset + n, offset) <= draws.below(key, "moved", 4)
        size = take(self.sizes, jnp.minimum(kind, _SHIFT)) * (0.5 + draws.unit(key, "size"))
        move = size * box.widths * (2 * draws.unit(key, "hop", (n,)) - 1)
        x = self.base.x + jnp.where(is_moved | (kind == _SHAKE), move, 0)
        # Clipping would put many points on one corner.
        return box.clip(2 * box.clip(x) - x)

    def restart(
        self, key: Array, population: Population, best: Point, opening: Array, box: Box
    ) -> "BasinHopping":
        """Choose the next start, and begin a descent there."""
        from_member = opening | (self.descents % _MEMBER_EVERY == 0) | ~jnp.isfinite(self.record)
        kind = jnp.where(from_member, _MEMBER, draws.below(key, "kind", 2))
        margin = 1e-3 * self.rise + eps_of(best.x) ** 0.75 * abs(best.fitness)
        is_news = (best.fitness < self.record - margin) & (self.course.kind != _BEST)
        kind = stored(jnp.where(is_news & ~opening, _BEST, kind).astype(np.int32))

        number = jnp.where(opening, self.descents - 1, self.descents // _MEMBER_EVERY)
        member = take(population.x, number % population.members)
        x = jnp.where(kind == _MEMBER, member, self._hop(key, kind, box))
        x = stored(jnp.where(kind == _BEST, best.x, x))
        allowance = -_TEMPERATURE * self.rise * jnp.log(draws.unit(key, "bar"))
        zero = jnp.zeros_like(best.fitness)
        course = _HopDescent(
            newton=QuasiNewton.begin(x, zero + jnp.inf, self.course.newton.curvature),
            kind=kind,
            # An opening descent counts in the convergence test, so it is followed to its end.
            bar=jnp.where(opening, jnp.inf, self.base.fitness + allowance),
            near=jnp.where(kind < _MEMBER, 0.05 * _length(x - self.base.x, box), 0),
            first=zero,
            pace=zero,
            steps=jnp.zeros_like(self.descents),
            ended=jnp.asarray(False),
        )
        return self._replace(course=course)
