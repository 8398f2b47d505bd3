"""Restart the DE. With an ample budget, its populations start small and grow."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.algorithms.auto.common import given_tol, is_value
from jaxde.operators.population import round_half_up
from jaxde.parts import Context

_AMPLE = 3000  # evaluations for each variable, from which populations start small
_SOUND_SIZE = 36  # members, from which a population has full weight in the convergence test


class _SizeLevel(NamedTuple):
    """Holds the rules for populations of one size."""

    share: float  # of the full size
    fewest: int  # members
    deadline: float  # the share of the budget at which it is given up
    least_weight: float  # in the convergence test
    most_weight: float


_SIZE_LEVELS = (
    _SizeLevel(share=0.25, fewest=12, deadline=0.15, least_weight=0.4, most_weight=0.7),
    _SizeLevel(share=0.5, fewest=24, deadline=0.35, least_weight=0.55, most_weight=1),
    _SizeLevel(share=1, fewest=0, deadline=np.inf, least_weight=1, most_weight=1),
)
_FULL = len(_SIZE_LEVELS) - 1


class Restarts(NamedTuple):
    """Tracks the size of the present population, or of the next if a restart is due."""

    grade: Array  # an index into `_SIZE_LEVELS`
    ceiling: Array  # the size that the DE's schedule allows
    graded: Array  # whether the first population has had its chance to be cut
    led: Array  # whether the population has been given the best point
    spent: Array  # whether a restart is due

    @classmethod
    def first(cls, fitness: Array, spent: Array) -> "Restarts":
        """Return the state for the first population, which has this fitness."""
        return cls(
            grade=jnp.asarray(_FULL, np.int32),
            ceiling=jnp.asarray(len(fitness), np.int32),
            # A small population would stall on a constraint, where no descent can finish its work.
            graded=jnp.any(jnp.isfinite(fitness) & ~is_value(fitness)),
            led=jnp.asarray(False),
            spent=spent,
        )

    def _at_this_level(self, numbers: Sequence[float], dtype: np.dtype) -> Array:
        small, middle, full = np.asarray(numbers, dtype)
        return jnp.where(self.grade == 0, small, jnp.where(self.grade == 1, middle, full))

    def first_size(self, full_size: int) -> Array:
        """Return the number of members with which this population begins."""
        sizes = [max(int(level.share * full_size + 0.5), level.fewest) for level in _SIZE_LEVELS]
        return jnp.minimum(self._at_this_level(sizes, self.ceiling.dtype), self.ceiling)

    def weight(self, members: Array | int, dtype: np.dtype) -> Array:
        """Return the weight that this population's minimum has in the convergence test."""
        least = self._at_this_level([level.least_weight for level in _SIZE_LEVELS], dtype)
        most = self._at_this_level([level.most_weight for level in _SIZE_LEVELS], dtype)
        return jnp.clip(jnp.asarray(members, dtype) / _SOUND_SIZE, least, most)

    def is_overdue(self, context: Context) -> Array:
        """Return True if a small population is using up the budget that a full one needs."""
        deadlines = [level.deadline for level in _SIZE_LEVELS]
        return context.progress > self._at_this_level(deadlines, context.lower.dtype)

    def under(self, planned_size: Array) -> "Restarts":
        """Limit all later populations to the size that the DE's schedule plans."""
        return self._replace(ceiling=jnp.minimum(self.ceiling, round_half_up(planned_size)))

    def after_opening(self, opening: Array, context: Context) -> tuple["Restarts", Array]:
        """Decide whether to cut the first population to the smallest size now."""
        is_ample = context.max_evals >= _AMPLE * len(context.lower)
        is_cut = ~opening & ~self.graded & is_ample & (given_tol(context) > 0)
        grade = jnp.where(is_cut, 0, self.grade)
        return self._replace(grade=grade, graded=self.graded | ~opening), is_cut

    def following(self) -> "Restarts":
        """Schedule a restart, at the next larger size."""
        return self._replace(grade=jnp.minimum(self.grade + 1, _FULL), spent=jnp.asarray(True))
