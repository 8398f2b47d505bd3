"""The frame of JADE and its descendants: current-to-pbest/1 with an archive."""

import math
from typing import Any, Generic, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxde.operators import draws
from jaxde.operators.crossover import Crossover
from jaxde.operators.picking import other_than
from jaxde.operators.population import Population, select, take
from jaxde.parts import shrinking
from jaxde.parts.archive import Archive
from jaxde.parts.base import Algorithm
from jaxde.parts.breeding import breed, for_each_member
from jaxde.parts.settings import algorithm
from jaxde.parts.state import Context, State, Trials

Control = TypeVar("Control")


def among_best(key: Array, population: Population, p: ArrayLike, least: int = 2) -> Array:
    """A uniform index among the best max(round(p N), least) of a population sorted best first."""
    members = jnp.asarray(population.members, population.x.dtype)
    return draws.below(key, "pbest", jnp.maximum(shrinking.round_half_up(p * members), least))


class Memory(NamedTuple, Generic[Control]):
    """What these algorithms keep beside the population, which is sorted best first."""

    control: Control
    archive: Archive
    shrunk_at: Array  # the share of the budget that was spent when the population last shrank


@algorithm
class PBest(Algorithm):
    """v = x_i + F (x_pbest - x_i) + F (x_r1 - x_r2), x_r2 from population and archive.

    Polakova 2016, eq. 2. A subclass says how F and CR are learned, in `first_control` and `learn`.
    It may declare the settings `p`, `archive_rate` (not traced) and `repair`; otherwise they are
    0.11, 1 and "midpoint".
    """

    @property
    def ties(self) -> bool:
        return True

    def first_control(self) -> Any:
        """What is learned about F and CR, at the start: any pytree, such as a `History`."""
        raise TypeError(f"{type(self).__name__} must define first_control().")

    def draw(self, key: Array, control: Any, context: Context) -> dict[str, ArrayLike]:
        """One trial's F and CR, and whatever else `learn` needs. By default, `control.draw`."""
        F, CR = control.draw(key)
        return {"F": F, "CR": CR}

    def learn(self, control: Any, trials: Trials, before: Array, after: Array) -> Any:
        """The control after a generation whose targets had fitness `before`, and trials `after`."""
        raise TypeError(f"{type(self).__name__} must define learn(control, trials, before, after).")

    def pbest(self, key: Array, i: Array, state: State, context: Context) -> Array:
        """The index of x_pbest for member i."""
        return among_best(key, state.population, getattr(self, "p", 0.11))

    def pull(self, context: Context) -> Array | float:
        """The weight of the step towards x_pbest, in units of F."""
        return 1.0

    def cross(self, controls: dict[str, ArrayLike]) -> str | Crossover:
        """The crossover for a trial with these controls."""
        return "bin"

    def last_size(self) -> int:
        """The size to which the population shrinks linearly over the budget."""
        return self.pop_size

    def archive_favours_new(self) -> bool:
        """Which rule a full archive follows; see `Archive.add`."""
        return False

    @property
    def _archive_rate(self) -> float:
        return getattr(self, "archive_rate", 1.0)

    def _archive_rows(self, members: int) -> int:
        return math.floor(self._archive_rate * members + 0.5)

    def _archive_limit(self, population: Population) -> Array | int:
        first = self._archive_rows(self.pop_size)
        if population.size is None:
            return first
        later = self._archive_rate * population.size.astype(population.x.dtype)
        return jnp.where(population.size == self.pop_size, first, later.astype(np.int32))

    def check_size(self) -> None:
        super().check_size()
        self.capacities()

    def capacities(self) -> tuple[int, ...]:
        return shrinking.stages(self.pop_size, self.last_size())

    def arrange(self, population: Population) -> Population:
        return shrinking.best_first(population)

    def init(self, keys: Array, population: Population) -> State:
        if self.last_size() < self.pop_size:
            population = population._replace(size=jnp.asarray(self.pop_size, np.int32))
        archive = Archive.empty(self._archive_rows(self.pop_size), population.x[0])
        memory = Memory(self.first_control(), archive, jnp.zeros((), population.x.dtype))
        return State(self.arrange(population), memory=memory)

    def ask(self, keys: Array, state: State[Memory], context: Context) -> Trials:
        population, archive = state.population, state.memory.archive
        repair = getattr(self, "repair", "midpoint")
        x, members = population.x, population.members

        def make(key: Array, i: Array, target: Array) -> Trials:
            controls = self.draw(key, state.memory.control, context)
            i = jnp.minimum(i, members - 1)
            r1 = other_than(key, "r1", members, [i])
            subtracted = archive.pick_beside(key, population, [i, r1])
            towards_elite = take(x, self.pbest(key, i, state, context)) - target
            step = self.pull(context) * towards_elite + (take(x, r1) - subtracted)
            mutant, crossover = target + controls["F"] * step, self.cross(controls)
            return breed(key, target, mutant, crossover, repair, context, **controls)

        return for_each_member(make, keys, x)

    def tell(
        self, keys: Array, state: State, trials: Trials, fitness: Array, context: Context
    ) -> tuple[State, Array]:
        old, (control, archive, shrunk_at) = state.population, state.memory
        control = self.learn(control, trials, old.fitness, fitness)
        archive = archive.add(
            keys,
            old.x,
            fitness < old.fitness,
            self._archive_limit(old),
            favour_new=self.archive_favours_new(),
        )
        population, accepted = select(old, trials.x, fitness, self.ties)
        population = self.arrange(population)
        if old.size is not None:
            planned = shrinking.linear_size(self.pop_size, self.last_size(), context)
            size = jnp.minimum(shrinking.round_half_up(planned), old.size)
            population = shrinking.resize(population, size)
            archive = archive.cut(self._archive_limit(population))
            shrunk_at = jnp.where(size < old.size, context.progress, shrunk_at)
        return State(population, memory=Memory(control, archive, shrunk_at)), accepted

    def trim(self, state: State, capacity: int) -> State:
        rows, archive = max(self._archive_rows(capacity), 1), state.memory.archive
        memory = state.memory._replace(archive=archive._replace(x=archive.x[:rows]).cut(rows))
        return super().trim(state, capacity)._replace(memory=memory)
