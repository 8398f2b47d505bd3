"""Keep the state of DE's components: the control of F and CR, the archive and the shrinking size.

A run that uses none of them has only its population, and computes nothing here.
"""

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde import _loops
from jaxde._types import Numbers
from jaxde.operators.archive import Archive
from jaxde.operators.population import Population, round_half_up, take
from jaxde.operators.varied import Varied, by_name, names_of
from jaxde.parts import adaptation
from jaxde.parts.control import History
from jaxde.parts.populations import linear_size, without_worst
from jaxde.parts.state import Context, State, Trials, inherit

METHODS = ("jde", "jade", "shade", "cobide")
FIXED = "fixed"  # the method of a parameter that is not adapted


class Pair(NamedTuple):
    """Holds F and the rate, which is CR or p_m."""

    F: Numbers
    rate: Numbers


class Memory(NamedTuple):
    """Holds what is not any one member's. Checkpoints store these fields under their names."""

    archive: Archive | None
    means: History | None  # JADE's, in one slot
    ring: History | None  # SHADE's


class _PaddedRing(History):
    """Holds a ring of which a run uses the first slots. Others of its batch may need more."""

    used: Numbers

    @property
    def _slots(self) -> Numbers:
        return self.used


def _with_archive(state: State[Memory], archive: Archive) -> State:
    return state._replace(memory=state.memory._replace(archive=archive))


class Components(NamedTuple):
    """Holds a DE's components. In a mixed batch each name and each number may be a run's own."""

    adapt_F: str | Varied
    adapt_rate: str | Varied
    rate_name: str  # among the trials' controls
    archive: Numbers  # entries for each member
    largest_archive: float  # of the batch
    first_size: Numbers
    final_size: Numbers | None

    def _uses(self, *methods: str) -> bool:
        return not {*names_of(self.adapt_F), *names_of(self.adapt_rate)}.isdisjoint(methods)

    @property
    def adapts(self) -> bool:
        """Return True if any run of the batch adapts F or the rate."""
        return self._uses(*METHODS)

    @property
    def _has_memory(self) -> bool:
        return bool(self.largest_archive) or self._uses("jade", "shade")

    def _archive_rows(self, members: int) -> int:
        return math.ceil(self.largest_archive * members)

    def _ring(self, memory: Memory) -> History:
        """Return SHADE's ring, which has a slot for each first member."""
        assert memory.ring is not None
        ring = _PaddedRing(*memory.ring)
        ring.used = self.first_size
        return ring

    def init(self, state: State, start: Pair) -> State:
        """Add the components' parts to the first state."""
        population = state.population
        rows = len(population.x)
        if self.final_size is not None:
            size = jnp.asarray(population.members, np.int32)
            state = state._replace(population=population._replace(size=size))
        if self._uses("jde", "cobide"):
            ones = jnp.ones_like(population.fitness)
            traits = {"F": start.F * ones, self.rate_name: start.rate * ones}
            if self._uses("cobide"):
                traits["has_won"] = jnp.ones(rows, bool)
            state = state._replace(traits=traits)
        if not self._has_memory:
            return state

        memory = Memory(None, None, None)
        if self.largest_archive:
            memory = memory._replace(
                archive=Archive.empty(self._archive_rows(rows), population.x[0])
            )
        if self._uses("jade"):
            memory = memory._replace(means=History.filled(1, *start))
        if self._uses("shade"):
            memory = memory._replace(ring=History.filled(rows, *start))
        return state._replace(memory=memory)

    def archive_in(self, state: State[Memory]) -> Archive | None:
        """Return the archive, if any run of the batch has one."""
        return state.memory.archive if self.largest_archive else None

    def draw(self, key: Array, i: Array, state: State[Memory], fixed: Pair) -> Pair:
        """Draw the F and the rate of member i's trial, each by its own method."""
        least_rate = 1 / state.population.x.shape[1] if self.rate_name == "p_m" else 0

        def own(name: str) -> Array:
            return take(state.traits[name], i)

        @functools.cache
        def by(method: str) -> tuple[Numbers, Numbers]:
            if method == "jde":
                pair = (own("F"), own(self.rate_name))
                return adaptation.draw_as_jde(key, *pair, least_rate=least_rate)
            if method == "cobide":
                return adaptation.draw_as_cobide(key, own("F"), own(self.rate_name), own("has_won"))
            if method == "jade":
                assert state.memory.means is not None
                return state.memory.means.draw(key)
            if method == "shade":
                return self._ring(state.memory).draw(key)
            return fixed

        F = by_name(self.adapt_F, lambda method: by(method)[0])
        rate = by_name(self.adapt_rate, lambda method: by(method)[1])
        return _loops.stored(Pair(F, jnp.maximum(rate, least_rate)))

    def _learned(self, memory: Memory, trials: Trials, before: Array, after: Array) -> Memory:
        outcome = (trials.controls["F"], trials.controls[self.rate_name], before, after)
        if memory.means is not None:
            means = adaptation.learn_as_jade(memory.means, *outcome)
            memory = memory._replace(means=means)
        if memory.ring is not None:
            memory = memory._replace(ring=adaptation.learn_as_shade(self._ring(memory), *outcome))
        return memory

    def _archive_limit(self, population: Population) -> Array:
        return round_half_up(self.archive * jnp.asarray(population.members, population.x.dtype))

    def learn(self, keys: Array, state: State[Memory], trials: Trials, fitness: Array) -> State:
        """Update the memory, from the state before selection."""
        if not self._has_memory:
            return state
        old = state.population
        memory = self._learned(state.memory, trials, old.fitness, fitness)
        if memory.archive is not None:
            limit = self._archive_limit(old)
            archive = memory.archive.add(
                keys, old.x, fitness < old.fitness, limit, favour_new=False
            )
            memory = memory._replace(archive=archive)
        return state._replace(memory=memory)

    def _inherit(self, state: State, trials: Trials, accepted: Array) -> State:
        """Let each accepted trial pass on its F and its rate, where members have their own."""
        if not self._uses("jde", "cobide"):
            return state
        pairs = {name: state.traits[name] for name in ("F", self.rate_name)}
        traits = state.traits | inherit(pairs, trials, accepted)
        if self._uses("cobide"):
            traits["has_won"] = accepted
        return state._replace(traits=traits)

    def _shrink(self, state: State[Memory], context: Context) -> State:
        """Drop the worst members, and the archive's surplus, as the budget is spent."""
        if self.final_size is None:
            return state
        planned = round_half_up(linear_size(self.first_size, self.final_size, context))
        state = without_worst(state, jnp.clip(planned, self.final_size, state.population.members))
        archive = self.archive_in(state)
        if archive is None:
            return state
        return _with_archive(state, archive.cut(self._archive_limit(state.population)))

    def after_selection(
        self, state: State[Memory], trials: Trials, accepted: Array, context: Context
    ) -> State:
        """Finish a generation, from the state whose members have been selected."""
        archive = self.archive_in(state)
        if archive is not None:
            # The archive reads the old members, so it goes first, or they would have to be copied.
            x, archived = _loops.stored((state.population.x, archive.x))
            state = state._replace(population=state.population._replace(x=x))
            state = _with_archive(state, archive._replace(x=archived))
        return self._shrink(self._inherit(state, trials, accepted), context)

    def trim(self, state: State[Memory]) -> State:
        """Cut the archive down to what a trimmed population needs."""
        archive = self.archive_in(state)
        if archive is None:
            return state
        rows = self._archive_rows(len(state.population.x))
        return _with_archive(state, archive._replace(x=archive.x[:rows]).cut(rows))
