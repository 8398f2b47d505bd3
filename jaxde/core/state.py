"""A run between generations. Checkpoints store these fields under their names."""

from typing import NamedTuple

from jax import Array

from jaxde._types import Numbers
from jaxde.core import stopping
from jaxde.core.recording import Record
from jaxde.parts import State, Trials
from jaxde.spec.values import Values


class Outcome(NamedTuple):
    """A run's answer so far. It stops changing when the run ends."""

    x: Numbers  # the function's point, and not the search's
    values: Values
    fitness: Numbers
    nfev: Numbers
    nit: Numbers
    mutated: Numbers  # the mean share of a trial's components that came from its mutant
    status: Numbers
    njev: Numbers = None  # gradients, in a run that takes any

    @property
    def running(self) -> Numbers:
        """Whether the run goes on."""
        return self.status == stopping.Status.RUNNING.value


class Run(NamedTuple):
    """A run between generations.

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
        """How many rows its population has, live or not."""
        return self.search.population.x.shape[-2]


class Proposal(NamedTuple):
    """Trials, with the keys that made them."""

    keys: Array
    trials: Trials
