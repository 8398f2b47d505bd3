"""The frame of JADE and its descendants: current-to-pbest/1 with an archive."""

import math
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde._checks import check_number
from jaxde.algorithms import shrinking
from jaxde.algorithms.archive import Archive
from jaxde.algorithms.base import Algorithm, Context, State, Trials
from jaxde.algorithms.breeding import breed, for_each_member
from jaxde.algorithms.settings import algorithm, setting
from jaxde.operators import draws
from jaxde.operators.donors import other_than
from jaxde.operators.population import Population, select, take


def archive_setting(default: float | None) -> Any:
    """Archive entries per member. It fixes a shape, so it is not traced."""
    return setting(default, lambda name, value: check_number(name, value, 0))


class Memory(NamedTuple):
    """What these algorithms keep beside the population, which is sorted best first."""

    control: Any
    archive: Archive
    shrunk_at: Array  # the share of the budget that was spent when the population last shrank


@algorithm
class PBest(Algorithm):
    """v = x_i + F (x_pbest - x_i) + F (x_r1 - x_r2), x_r2 from population and archive.

    Polakova 2016, eq. 2. Subclasses say how F and CR are drawn and learned.
    """

    _ties: ClassVar[bool] = True

    def _first_control(self) -> Any:
        raise NotImplementedError

    def _draw(self, key: Array, control: Any, context: Context) -> dict[str, Any]:
        """One trial's F and CR, and whatever else `_learn` needs."""
        F, CR = control.draw(key)
        return {"F": F, "CR": CR}

    def _learn(self, control: Any, trials: Trials, before: Array, after: Array) -> Any:
        raise NotImplementedError

    def _pbest(self, key: Array, i: Array, state: State, context: Context) -> Array:
        raise NotImplementedError

    def _pull(self, context: Context) -> Array | float:
        """The weight of the step towards x_pbest, in units of F."""
        return 1.0

    def _crossover(self, controls: dict[str, Any]) -> Any:
        return "bin"

    def _final_size(self) -> int:
        return self.pop_size

    def _archive_favours_new(self) -> bool:
        return False

    def _archive_rows(self, members: int) -> int:
        return math.floor(vars(self)["archive_rate"] * members + 0.5)

    def _archive_limit(self, population: Population) -> Array | int:
        first = self._archive_rows(self.pop_size)
        if population.size is None:
            return first
        later = vars(self)["archive_rate"] * population.size.astype(population.x.dtype)
        return jnp.where(population.size == self.pop_size, first, later.astype(np.int32))

    @staticmethod
    def _among_best(key: Array, population: Population, p: Any, least: int = 2) -> Array:
        members = jnp.asarray(population.members, population.x.dtype)
        return draws.below(key, "pbest", jnp.maximum(shrinking.round_half_up(p * members), least))

    def _check_size(self) -> None:
        super()._check_size()
        shrinking.check_sizes(self.pop_size, self._final_size())

    def _capacities(self) -> tuple[int, ...]:
        return shrinking.capacities(self.pop_size, self._final_size())

    def _arrange(self, population: Population) -> Population:
        return shrinking.best_first(population)

    def _init(self, keys: Array, population: Population) -> State:
        if self._final_size() < self.pop_size:
            population = population._replace(size=jnp.asarray(self.pop_size, np.int32))
        archive = Archive.empty(self._archive_rows(self.pop_size), population.x[0])
        memory = Memory(self._first_control(), archive, jnp.zeros((), population.x.dtype))
        return State(self._arrange(population), memory=memory)

    def _ask(self, keys: Array, state: State, context: Context) -> Trials:
        population, archive = state.population, state.memory.archive
        x, members = population.x, population.members

        def make(key: Array, i: Array, target: Array) -> Trials:
            controls = self._draw(key, state.memory.control, context)
            i = jnp.minimum(i, members - 1)
            r1 = other_than(key, "r1", members, [i])
            r2 = other_than(key, "r2", members + archive.filled, [i, r1])
            subtracted = jnp.where(
                r2 < members,
                take(x, jnp.minimum(r2, len(x) - 1)),
                take(archive.x, jnp.maximum(r2 - members, 0)),
            )
            towards_elite = take(x, self._pbest(key, i, state, context)) - target
            step = self._pull(context) * towards_elite + (take(x, r1) - subtracted)
            mutant, crossover = target + controls["F"] * step, self._crossover(controls)
            return breed(key, target, mutant, crossover, vars(self)["repair"], context, **controls)

        return for_each_member(make, keys, x)

    def _tell(
        self, keys: Array, state: State, trials: Trials, fitness: Array, context: Context
    ) -> tuple[State, Array]:
        old, (control, archive, shrunk_at) = state.population, state.memory
        control = self._learn(control, trials, old.fitness, fitness)
        archive = archive.add(
            keys,
            old.x,
            fitness < old.fitness,
            self._archive_limit(old),
            favour_new=self._archive_favours_new(),
        )
        population, accepted = select(old, trials.x, fitness, self._ties)
        population = self._arrange(population)
        if old.size is not None:
            planned = shrinking.linear_size(self.pop_size, self._final_size(), context)
            size = jnp.minimum(shrinking.round_half_up(planned), old.size)
            population = shrinking.resize(population, size)
            archive = archive.cut(self._archive_limit(population))
            shrunk_at = jnp.where(size < old.size, context.progress, shrunk_at)
        return State(population, memory=Memory(control, archive, shrunk_at)), accepted

    def _trim(self, state: State, capacity: int) -> State:
        rows, archive = max(self._archive_rows(capacity), 1), state.memory.archive
        memory = state.memory._replace(archive=archive._replace(x=archive.x[:rows]).cut(rows))
        return super()._trim(state, capacity)._replace(memory=memory)
