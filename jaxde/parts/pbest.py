"""Define the frame of JADE and its descendants: current-to-pbest/1 with an archive."""

import math
from typing import Any, Generic, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxde import _loops
from jaxde.operators.archive import Archive
from jaxde.operators.crossover import Crossover
from jaxde.operators.population import (
    Population,
    among_best,
    other_than,
    round_half_up,
    select,
    take,
)
from jaxde.parts import populations
from jaxde.parts.base import Algorithm
from jaxde.parts.settings import algorithm
from jaxde.parts.state import Context, State, Trials, breed, for_each_member

Control = TypeVar("Control")


class Memory(NamedTuple, Generic[Control]):
    """Holds what `PBest` keeps beside the population, which is sorted best first."""

    control: Control
    archive: Archive
    shrunk_at: Array  # the share of the budget that was spent when the population last shrank


@algorithm
class PBest(Algorithm):
    """Runs current-to-pbest/1 with an archive, as JADE and its descendants do.

        v = x_i + F (x_pbest - x_i) + F (x_r1 - x_r2),   x_r2 from population and archive

    Polakova 2016, eq. 2. A subclass says how F and CR are learned, in `first_control` and `learn`.
    It may declare the settings `p`, `archive_rate` (not traced) and `repair`; otherwise they are
    0.11, 1 and "midpoint". For another mutation, a crossover that reads the population, or another
    rule for the size, override `mutant`, `crossover_for` or `next_size`.
    """

    @property
    def ties(self) -> bool:
        return True

    def first_control(self) -> Any:
        """Make the first state of what is learned about F and CR.

        Returns:
            Any pytree, such as a `History`.
        """
        raise TypeError(f"{type(self).__name__} must define first_control().")

    def draw(self, key: Array, control: Any, context: Context) -> dict[str, ArrayLike]:
        """Draw one trial's controls. By default, call `control.draw`.

        Returns:
            A dict of "F", "CR", and whatever else `learn` needs.
        """
        F, CR = control.draw(key)
        return {"F": F, "CR": CR}

    def learn(self, control: Any, trials: Trials, before: Array, after: Array) -> Any:
        """Learn from a generation whose targets had fitness `before`, and trials `after`.

        Returns:
            The next control.
        """
        raise TypeError(f"{type(self).__name__} must define learn(control, trials, before, after).")

    def pbest(self, key: Array, i: Array, state: State, context: Context) -> Array:
        """Draw x_pbest for member i.

        Returns:
            Its index.
        """
        return among_best(key, state.population, getattr(self, "p", 0.11))

    def pull(self, context: Context) -> Array | float:
        """Weigh the step towards x_pbest.

        Returns:
            The weight, in units of F. By default, 1.
        """
        return 1.0

    def mutant(
        self,
        key: Array,
        i: Array,
        target: Array,
        controls: dict[str, ArrayLike],
        state: State,
        context: Context,
    ) -> Array:
        """Mutate member i, whose point is `target`, with the controls from `draw`.

        Returns:
            The mutant, of shape (n,).
        """
        population = state.population
        r1 = other_than(key, "r1", population.members, [i])
        subtracted = state.memory.archive.pick_beside(key, population, [i, r1])
        towards_elite = take(population.x, self.pbest(key, i, state, context)) - target
        step = self.pull(context) * towards_elite + (take(population.x, r1) - subtracted)
        return target + controls["F"] * step

    def cross(self, controls: dict[str, ArrayLike]) -> str | Crossover:
        """Choose the crossover for a trial with these controls.

        Returns:
            A name or a function. By default, "bin".
        """
        return "bin"

    def crossover_for(
        self, controls: dict[str, ArrayLike], state: State, context: Context
    ) -> str | Crossover:
        """Choose a crossover that may read the state. By default, call `cross`.

        What depends on the state alone is computed once a generation.

        Returns:
            A name, or a function `(key, target, mutant, CR)`.
        """
        return self.cross(controls)

    def last_size(self) -> int:
        """Give the size to which the population shrinks over the budget.

        Returns:
            The fewest members. By default, `pop_size`.
        """
        return self.pop_size

    def next_size(self, state: State, context: Context) -> ArrayLike:
        """Plan the next generation's size from the state after selection. The worst members go.

        Returns:
            The size, which is then rounded, and kept from `last_size` to the present size. By
            default it falls linearly.
        """
        return populations.linear_size(self.pop_size, self.last_size(), context)

    def archive_favours_new(self) -> bool:
        """Choose the rule that a full archive follows.

        Returns:
            The `favour_new` of `Archive.add`.
        """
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
        kind = type(self)
        if kind.next_size is not PBest.next_size and kind.last_size is PBest.last_size:
            raise TypeError(
                f"{kind.__name__} defines next_size, so it must define last_size() too: the fewest "
                "members that it can have."
            )

    def capacities(self) -> tuple[int, ...]:
        return populations.stages(self.pop_size, self.last_size())

    def arrange(self, population: Population) -> Population:
        return populations.best_first(population)

    def init(self, keys: Array, population: Population) -> State:
        if self.last_size() < self.pop_size:
            population = population._replace(size=jnp.asarray(self.pop_size, np.int32))
        archive = Archive.empty(self._archive_rows(self.pop_size), population.x[0])
        memory = Memory(self.first_control(), archive, jnp.zeros((), population.x.dtype))
        return State(self.arrange(population), memory=memory)

    def _drawn(self, key: Array, state: State[Memory], context: Context) -> dict[str, ArrayLike]:
        controls = self.draw(key, state.memory.control, context)
        if not isinstance(controls, dict) or not controls.keys() >= {"F", "CR"}:
            raise TypeError(f'{type(self).__name__}.draw must return a dict with "F" and "CR".')
        return controls

    def ask(self, keys: Array, state: State[Memory], context: Context) -> Trials:
        population = state.population
        repair = getattr(self, "repair", "midpoint")
        if len(keys) != len(population.x):
            raise ValueError(
                f"{type(self).__name__}.asks gives {len(keys)} rows, but the inherited `ask` makes "
                "one trial for each member: write an `ask` and a `tell` of your own."
            )

        def make(key: Array, i: Array, target: Array) -> Trials:
            controls = self._drawn(key, state, context)
            i = jnp.minimum(i, population.members - 1)
            mutant = self.mutant(key, i, target, controls, state, context)
            if jnp.shape(mutant) != target.shape:
                raise ValueError(
                    f"{type(self).__name__}.mutant must return one point, of shape {target.shape}, "
                    f"not {jnp.shape(mutant)}."
                )
            crossover = self.crossover_for(controls, state, context)
            return breed(key, target, mutant, crossover, repair, context, **controls)

        return for_each_member(make, keys, population.x)

    def _shrunk(self, state: State[Memory], context: Context) -> State[Memory]:
        population, memory = state.population, state.memory
        planned = self.next_size(state, context)
        if type(self).next_size is not PBest.next_size:  # the linear rule needs no limits
            planned = jnp.clip(planned, self.last_size(), self.pop_size)
        size = jnp.minimum(round_half_up(planned), population.members)
        smaller = populations.resize(population, size)
        memory = memory._replace(
            archive=memory.archive.cut(self._archive_limit(smaller)),
            shrunk_at=jnp.where(size < population.members, context.progress, memory.shrunk_at),
        )
        return State(smaller, memory=memory)

    def tell(
        self, keys: Array, state: State, trials: Trials, fitness: Array, context: Context
    ) -> tuple[State, Array]:
        self._check_one_trial_each(state, trials)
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
        # The archive reads the old members, so it goes first, or they would have to be copied.
        x, archived = _loops.stored((population.x, archive.x))
        population = population._replace(x=x)
        archive = archive._replace(x=archived)
        selected = State(self.arrange(population), memory=Memory(control, archive, shrunk_at))
        if old.size is None:
            return selected, accepted
        return self._shrunk(selected, context), accepted

    def trim(self, state: State, capacity: int) -> State:
        rows = max(self._archive_rows(capacity), 1)
        archive = state.memory.archive
        memory = state.memory._replace(archive=archive._replace(x=archive.x[:rows]).cut(rows))
        return super().trim(state, capacity)._replace(memory=memory)
