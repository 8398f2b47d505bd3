"""Evolve several populations that now and then exchange members."""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxde.algorithms.auto import Auto
from jaxde.algorithms.classic import DE
from jaxde.algorithms.lsrtde import LSRTDE
from jaxde.operators import Population, migrate, take
from jaxde.parts import Algorithm, Context, State, Trials, algorithm, count, number, setting


def _check_inner(name: str, value: object) -> Algorithm:
    if not isinstance(value, Algorithm) or isinstance(value, Islands):
        raise ValueError(f"Islands needs a fixed-size algorithm such as DE(), not {value!r}.")
    return value


def _join(tree: Any) -> Any:
    return jax.tree.map(lambda rows: rows.reshape(-1, *rows.shape[2:]), tree)


@algorithm
class Islands(Algorithm):
    """Runs copies of a fixed-size algorithm, with random-swap migration (Zaharie 2003, section 4).

    Every `interval` generations each member swaps places, with `migration_probability`, with a
    random member of a random island. A member takes its own parameters along; an island keeps
    its memories. The inner algorithm's fields can be grid axes too.

    Args:
        algorithm: What each island runs. Its `pop_size` is one island's, and its repair is used.
        islands: How many there are. Default 4.
        migration_probability: The paper's p_m.
        interval: Generations between migrations.
        pop_size: The size of all islands together, in place of the inner `pop_size`.
        start: How all islands start, in place of the inner `start`.
    """

    algorithm: Algorithm = setting(DE(), _check_inner, traced=True)
    islands: int = count(4)
    migration_probability: float = number(0.5, 0, 1)
    interval: int = count(100, traced=True)
    _: dataclasses.KW_ONLY
    pop_size: int = count(None)

    def check_size(self) -> None:
        if self.pop_size % self.islands or self.algorithm.pop_size not in (
            None,
            self.pop_size // self.islands,
        ):
            raise ValueError(
                f"pop_size = {self.pop_size} must be islands = {self.islands} times the size of "
                "one island: give a multiple, and leave the inner pop_size unset."
            )

    def for_problem(self, n: int, max_evals: int) -> Self:
        if isinstance(self.pop_size, str):  # a multiple of n
            return super().for_problem(n, max_evals).for_problem(n, max_evals)
        start, inner = self.start, self.algorithm
        if isinstance(start, str) and start == "uniform":
            start = inner.start
        total = self.pop_size or (len(start) if isinstance(start, np.ndarray) else None)
        size = total // self.islands if total else inner.pop_size
        inner = dataclasses.replace(inner, pop_size=size, start="uniform").for_problem(n, max_evals)
        if len(inner.capacities()) > 1 or isinstance(inner, Auto):
            raise ValueError(
                f"Islands needs a fixed-size algorithm, but {type(inner).__name__} varies its "
                "population's size: use SHADE, JADE, DE or the like."
            )
        if inner.immediate:
            raise ValueError("Islands makes all islands' trials at once: use updating='deferred'.")
        whole = dataclasses.replace(
            self, algorithm=inner, start=start, pop_size=inner.pop_size * self.islands
        )
        return Algorithm.for_problem(whole, n, max_evals)

    def implied_settings(self) -> dict[str, float]:
        return self.algorithm.implied_settings()

    def fixed_controls(self, n: int) -> dict[str, float]:
        return self.algorithm.fixed_controls(n)

    def _split(self, tree: Any) -> Any:
        return jax.tree.map(lambda rows: rows.reshape(self.islands, -1, *rows.shape[1:]), tree)

    def _by_island(self, state: State) -> State:
        population, traits = self._split((state.population, state.traits))
        size, memory = state.memory
        return State(population._replace(size=size), traits, memory)

    def _merged(self, islands: State) -> State:
        x, fitness, size = islands.population
        return State(_join(Population(x, fitness)), _join(islands.traits), (size, islands.memory))

    def init(self, keys: Array, population: Population) -> State:
        return self._merged(jax.vmap(self.algorithm.init)(*self._split((keys, population))))

    def asks(self, state: State) -> tuple[int, Array | int]:
        if type(self.algorithm).asks in (Algorithm.asks, LSRTDE.asks):  # a trial for each member
            return super().asks(state)
        rows, wanted = self.algorithm.asks(jax.tree.map(lambda one: one[0], self._by_island(state)))
        if not isinstance(wanted, int) or wanted != rows:
            raise ValueError(
                f"Islands evaluates all of each island's trials, so {type(self.algorithm).__name__}"
                ".asks must give the same Python int for its rows and its count."
            )
        return rows * self.islands, rows * self.islands

    def measures(self, state: State) -> dict[str, ArrayLike]:
        """Average each of the inner algorithm's measures over the islands."""
        of_each = jax.vmap(self.algorithm.measures)(self._by_island(state))
        return {name: jnp.mean(numbers) for name, numbers in of_each.items()}

    def ask(self, keys: Array, state: State, context: Context) -> Trials:
        ask = jax.vmap(self.algorithm.ask, (0, 0, None))
        return _join(ask(self._split(keys), self._by_island(state), context))

    def tell(
        self, keys: Array, state: State, trials: Trials, fitness: Array, context: Context
    ) -> tuple[State, Array]:
        tell = jax.vmap(self.algorithm.tell, (0, 0, 0, 0, None))
        split = self._split
        islands, accepted = tell(
            split(keys), self._by_island(state), split(trials), split(fitness), context
        )
        state = self._merged(islands)
        due = jnp.asarray((context.generation + 1) % self.interval == 0)
        order = migrate(keys[0], self.pop_size, self.migration_probability, due)
        members = jax.tree.map(lambda rows: take(rows, order), (state.population, state.traits))
        islands = self._by_island(State(members[0], members[1], state.memory))
        settled = jax.vmap(self.algorithm.arrange)(islands.population)
        return self._merged(islands._replace(population=settled)), _join(accepted)
