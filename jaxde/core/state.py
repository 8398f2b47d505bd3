"""Define a run between generations. Checkpoints store these fields under their names."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde._checks import MAX_COUNT
from jaxde._types import Numbers
from jaxde.core import stopping
from jaxde.core.recording import Record
from jaxde.parts import State, Trials
from jaxde.spec.values import Values


class Outcome(NamedTuple):
    """Holds a run's answer so far, which stops changing when the run ends."""

    x: Numbers  # the function's point, and not the search's
    values: Values
    fitness: Numbers
    nfev: Numbers
    nit: Numbers
    mutated: Numbers  # the mean share of a trial's components that came from its mutant
    status: Numbers
    njev: Numbers = None  # gradients, in a run that takes any
    aocc: Numbers = None  # if asked for; as it would be if nothing improved from here on

    @property
    def running(self) -> Numbers:
        """Return True until the run has ended."""
        return self.status == stopping.Status.RUNNING.value


class Run(NamedTuple):
    """Holds a run between generations.

    In a batch, the search of a run that has ended goes on unseen: that is cheaper than freezing
    its population.
    """

    search: State
    first_fitness: Array  # the worst finite one of the first population
    outcome: Outcome
    record: Record | None
    stopping: stopping.Memory

    @property
    def capacity(self) -> int:
        """Return the rows of the population, live or not."""
        return self.search.population.x.shape[-2]


class Proposal(NamedTuple):
    """Holds trials, with the keys that made them."""

    keys: Array
    trials: Trials


class Segment(NamedTuple):
    """Says when the loop hands a batch back, at the latest when all its runs have ended."""

    generations: Numbers = MAX_COUNT  # after so many
    next_capacity: Numbers = 0  # once no run needs more rows than this
    min_running: Numbers = 1  # once fewer runs than this go on

    def goes_on(self, generations: Array, rows_needed: Array) -> Array:
        """Return True if runs that need so many rows take another generation."""
        enough_runs = jnp.sum(rows_needed > 0, dtype=np.int32) >= self.min_running
        needs_these_rows = jnp.any(rows_needed > self.next_capacity)
        return (generations < self.generations) & needs_these_rows & enough_runs
