"""Search along many axes at a time, after LS1 of MTS (Tseng and Chen 2008)."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.algorithms.auto.common import Point, Region, eps_of
from jaxde.operators import draws, take
from jaxde.parts import choose, ratio, stored
from jaxde.parts.quasi_newton import Box

_GOLDEN = (math.sqrt(5) - 1) / 2  # its multiples fill a range evenly, however many there are
_JUMP_DECADES = 2.5  # below the width, over which the lengths of a scan's jumps are spread


def _order(n: int) -> np.ndarray:
    """Return each variable's place in a round. Neighbours often interact, so they stay apart."""
    return np.argsort(np.argsort(np.arange(n) * _GOLDEN % 1)).astype(np.int32)


class CoordinateSearch(NamedTuple):
    """Tries two values for each of some variables in a generation, a point for each value.

    All changes that helped are then made together. That point is evaluated as the first of the next
    generation, and is given up for the best single change if it is worse.

    To *refine*, the two values lie a step either side. To *scan*, one lies anywhere in the range,
    and the other a jump of any size away.
    """

    x: Array  # the point that is varied
    kept: Point  # the best that is known; it is x, unless that is pending
    pending: Array  # whether x has yet to be evaluated
    steps: Array
    spots: Array  # where in its range each variable's next scan falls, from 0 to 1
    cursor: Array  # the place in the round of the next variable

    @classmethod
    def begin(cls, key: Array, start: Point, widths: Array) -> "CoordinateSearch":
        """Start a search from this point."""
        spots = draws.unit(key, "scan", widths.shape)
        return cls(start.x, start, jnp.asarray(False), widths / 5, spots, jnp.zeros((), np.int32))

    def following(self, best: Point) -> "CoordinateSearch":
        """Move to a point that another search has found, if that point is better."""
        steps = jnp.maximum(self.steps, abs(best.x - self.x) / 2)
        there = self._replace(x=best.x, kept=best, pending=jnp.asarray(False), steps=steps)
        return choose(best.fitness < self.kept.fitness, there, self)

    def _breadth(self, rows: Array | int) -> Array:
        """Return how many variables a generation tries. Too many changes would conflict."""
        return jnp.clip((rows - 1) // 2, 1, max(len(self.x) // 3, 1))

    def wanted(self, rows: Array | int) -> Array:
        """Return how many of `rows` points the search uses."""
        return self.pending + 2 * self._breadth(rows)

    def _first_rows(self) -> Array:
        """Return, for each variable, the row of its first value."""
        n = len(self.x)
        place = _order(n) - self.cursor
        return self.pending + 2 * jnp.where(place < 0, place + n, place)

    def _values(self, scanning: Array, region: Region, box: Box) -> tuple[Array, Array]:
        anywhere = region.low + self.spots * region.widths
        signed = 2 * self.spots - 1
        shortening = jnp.exp(-_JUMP_DECADES * math.log(10) * abs(signed))
        jump = jnp.sign(signed) * box.widths / 2 * shortening
        first = jnp.where(scanning, anywhere, self.x + self.steps)
        second = jnp.where(scanning, self.x + jump, self.x - self.steps)
        return stored((box.clip(first), box.clip(second)))

    def ask(self, rows: int, scanning: Array, region: Region, box: Box) -> Array:
        """Return the points to evaluate next."""
        first, second = self._values(scanning, region, box)
        offset = jnp.arange(rows, dtype=np.int32)[:, None] - stored(self._first_rows())[None]
        others = jnp.where(offset == 1, second[None], self.x[None])
        return jnp.where(offset == 0, first[None], others)

    def _refined_steps(self, up: Array, down: Array, box: Box) -> Array:
        """Return the next steps, from how much a step up and a step down raised the value."""
        bend = up + down
        lowest = ratio(abs(up - down), 2 * bend, 3)  # of a parabola, in steps from x
        lowest = jnp.where(jnp.isfinite(bend), lowest, 0.5)
        least = jnp.minimum(up, down)
        most = jnp.maximum(up, down)
        factor = jnp.where(least < 0, jnp.clip(abs(lowest - 1), 0.5, 2), jnp.clip(lowest, 0.2, 0.5))
        factor = jnp.where(least == 0, jnp.where(most == 0, 2, 0.9), factor)
        finest = 2 * eps_of(bend) * jnp.maximum(abs(self.x), 1e-3 * box.widths)
        return jnp.clip(self.steps * factor, finest, box.widths / 2)

    def tell(
        self, found: Point, values: Array, rows: Array, scanning: Array, region: Region, box: Box
    ) -> "CoordinateSearch":
        """Update the search with the values of its points, of which the best was `found`."""
        row = self._first_rows()
        tried = row < self.wanted(rows)
        value = jnp.where(self.pending, values[0], self.kept.fitness)
        up, down = (take(values, jnp.minimum(row + k, len(values) - 1)) - value for k in (0, 1))
        up, down = stored((up, down))
        first, second = self._values(scanning, region, box)
        better = jnp.where(up <= down, first, second)
        helped = tried & (jnp.minimum(up, down) < 0)

        # On a plateau with a wall on one side, as a maximum has, it backs away from the wall.
        walled = tried & ~scanning & (jnp.minimum(up, down) == 0) & (up != down)
        x = jnp.where(helped, better, jnp.where(walled, (self.x + better) / 2, self.x))

        holds = value <= self.kept.fitness
        kept = choose(holds, Point(self.x, value), self.kept).or_better(found)
        x = stored(jnp.where(holds, x, kept.x))
        steps = jnp.where(tried & ~scanning, self._refined_steps(up, down, box), self.steps)
        steps = jnp.where(helped & scanning, abs(better - self.x) / 20, steps)
        spots = self.spots + _GOLDEN
        return CoordinateSearch(
            x=x,
            kept=kept,
            pending=(x != kept.x).any(),
            steps=steps,
            spots=jnp.where(tried & scanning, spots - jnp.floor(spots), self.spots),
            cursor=(self.cursor + self._breadth(rows).astype(np.int32)) % len(x),
        )
