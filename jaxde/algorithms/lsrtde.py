"""L-SRTDE, in which the success rate steers the search."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.operators import (
    REPAIRS,
    Population,
    draws,
    other_than,
    ranking,
    running_sum,
    step_over,
    take,
)
from jaxde.parts import (
    Algorithm,
    Context,
    History,
    State,
    Trials,
    algorithm,
    best_first,
    breed,
    choice,
    count,
    for_each_member,
    improvement,
    lehmer_mean,
    linear_size,
    number,
    resize,
    stages,
    success_weights,
)


class Memory(NamedTuple):
    """What L-SRTDE keeps beside its top population, which is sorted best first."""

    recent: Population  # a ring of the latest accepted trials
    order: Array  # its positions, best first
    pointer: Array
    success_rate: Array
    history: History  # of CR alone


def _inverse(order: Array) -> Array:
    return jnp.zeros_like(order).at[order].set(jnp.arange(len(order), dtype=order.dtype))


def _weighted_rank(key: Array, size: Array, pressure: Array, avoided: Array) -> Array:
    """A rank q other than `avoided`, with weight exp(-pressure q / size)."""
    decay = -pressure / size.astype(pressure.dtype)

    def mass_below(rank: Array) -> Array:
        return -jnp.expm1(decay * rank.astype(decay.dtype))

    gap = mass_below(avoided + 1) - mass_below(avoided)
    mass = draws.unit(key, "r1") * (mass_below(size) - gap)
    mass = jnp.where(mass < mass_below(avoided), mass, mass + gap)
    return jnp.minimum((jnp.log1p(-mass) / decay).astype(np.int32), size - 1)


def _drop_worst(recent: Population, size: Array) -> tuple[Population, Array]:
    """The best `size` members in their present order, and their new positions best first."""
    order = ranking(recent.fitness)
    kept = _inverse(order) < size
    kept_so_far = running_sum(kept.astype(np.int32))
    dropped_before = jnp.arange(len(order), dtype=np.int32) - kept_so_far
    position = jnp.where(kept, kept_so_far - 1, size + dropped_before)
    source = _inverse(position)
    moved = Population(take(recent.x, source), take(recent.fitness, source))
    return resize(moved, size), take(position, order)


@algorithm
class LSRTDE(Algorithm):
    """Success rate-based DE with a shrinking population (Stanovov and Semenkin 2024).

        v = R_i + F (T_b - R_i) + F (R_r1 - T_r2),   F ~ Normal(0.4 + 0.25 tanh(5 s), 0.02)

    R holds the latest accepted trials and T the best. s is the last generation's success rate,
    and T_b is among the best max(2, 0.7 N exp(-7 s)). The author's program updates R after each
    trial; here a generation is built from, and compared with, a frozen R.

    Args:
        pop_size: Default 20 n.
        final_size: The population's size when the budget ends.
        memory_size: Slots in the ring of successful CR.
        rank_pressure: Rank q of R is drawn as r1 with weight exp(-rank_pressure q / N).
    """

    final_size: int = count(4, 4)
    memory_size: int = count(5)
    rank_pressure: float = number(3.0, 1e-6)
    repair: str = choice("resample", REPAIRS)

    def default_size(self, n: int, max_evals: int) -> int:
        return max(20 * n, self.final_size)

    def check_size(self) -> None:
        stages(self.pop_size, self.final_size)

    def capacities(self) -> tuple[int, ...]:
        return stages(self.pop_size, self.final_size)

    def arrange(self, population: Population) -> Population:
        return best_first(population)

    def init(self, keys: Array, population: Population) -> State:
        top = self.arrange(population)._replace(size=jnp.asarray(self.pop_size, np.int32))
        memory = Memory(
            recent=top,
            order=jnp.arange(self.pop_size, dtype=np.int32),
            pointer=jnp.zeros((), np.int32),
            success_rate=jnp.full((), 0.5, top.x.dtype),
            history=History.filled(self.memory_size, 0.0, 1.0),
        )
        return State(top, memory=memory)

    def ask(self, keys: Array, state: State[Memory], context: Context) -> Trials:
        top, (recent, order, _, success_rate, history) = state.population.x, state.memory
        size, ranks = recent.size, _inverse(order)
        mean_F = 0.4 + 0.25 * jnp.tanh(5 * success_rate)
        elite = (0.7 * size.astype(top.dtype) * jnp.exp(-7 * success_rate)).astype(np.int32)
        elite = jnp.maximum(elite, 2)
        pressure = jnp.asarray(self.rank_pressure, top.dtype)

        def make(key: Array, _: Array) -> Trials:
            i = draws.below(key, "target", size)
            b = step_over(draws.below(key, "pbest", jnp.where(i < elite, elite - 1, elite)), [i])
            r1 = take(order, _weighted_rank(key, size, pressure, take(ranks, b)))
            r2 = other_than(key, "r2", size, [b, r1])
            F = draws.normal(key, "F", mean_F, 0.02)
            CR = jnp.clip(draws.normal(key, "CR", history.pick(key)[1], 0.05), 0, 1)
            target = take(recent.x, i)
            mutant = target + F * ((take(top, b) - target) + (take(recent.x, r1) - take(top, r2)))
            rival = take(recent.fitness, i)
            return breed(key, target, mutant, "bin", self.repair, context, F=F, CR=CR, rival=rival)

        return for_each_member(make, keys)

    def tell(
        self, keys: Array, state: State[Memory], trials: Trials, fitness: Array, context: Context
    ) -> tuple[State, Array]:
        top, (recent, _, pointer, _, history) = state.population, state.memory
        rows, size, rival = len(fitness), recent.size, trials.controls["rival"]
        accepted = fitness <= rival
        arrivals = running_sum(accepted.astype(np.int32))
        successes = arrivals[-1]

        weights = success_weights(rival, fitness, improvement(rival, fitness) > 0)
        CR = (history.oldest[1] + lehmer_mean(trials.mutated, weights, 1.0)) / 2
        history = history.write(history.oldest[0], CR, successes > 0)

        planned = linear_size(self.pop_size, self.final_size, context)
        next_size = jnp.minimum(planned.astype(np.int32), size)

        slots = jnp.where(accepted, (pointer + arrivals - 1) % size, rows)
        written = Population(
            recent.x.at[slots].set(trials.x, mode="drop"),
            recent.fitness.at[slots].set(fitness, mode="drop"),
        )
        recent, order = _drop_worst(written, next_size)

        pooled = Population(
            jnp.concatenate([top.x, trials.x]),
            jnp.concatenate([top.fitness, jnp.where(accepted, fitness, jnp.inf)]),
        )
        top = resize(best_first(pooled, rows), next_size)
        success_rate = successes.astype(fitness.dtype) / size.astype(fitness.dtype)
        pointer = (pointer + successes) % size % next_size
        return State(top, memory=Memory(recent, order, pointer, success_rate, history)), accepted

    def trim(self, state: State[Memory], capacity: int) -> State:
        recent = super().trim(State(state.memory.recent), capacity).population
        # A run that has ended may not fit; its order only has to stay in range.
        order = jnp.minimum(state.memory.order[:capacity], capacity - 1)
        memory = state.memory._replace(recent=recent, order=order)
        return super().trim(state, capacity)._replace(memory=memory)
