"""Define L-SRTDE, in which the success rate steers the search."""

import dataclasses
import math
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde import parts
from jaxde.operators import REPAIRS, draws, other_than, ranking, running_sum, step_over, take
from jaxde.parts import Context, History, Population, State, Trials


class Totals(NamedTuple):
    """Holds the sums over a generation's trials."""

    tried: Array
    successes: Array
    sums: dict[str, Array]  # weighted by the gains

    def lehmer_mean(self, name: str) -> Array:
        """Return the Lehmer mean of F or CR over the successes, or 1 if nothing was gained."""
        return parts.ratio(self.sums[f"{name}^2"], self.sums[name], 1.0)


class Memory(NamedTuple):
    """Holds what L-SRTDE and its variants keep beside the top population, sorted best first."""

    recent: Population  # a ring of the latest accepted trials
    order: Array  # its positions, best first
    pointer: Array
    success_rate: Array
    history: History  # L-SRTDE uses its CR alone
    ordered_share: Array = None  # type: ignore[assignment]  # RDEx's rho
    so_far: Totals = None  # type: ignore[assignment]  # of a generation that is made in turns


class Picks(NamedTuple):
    """Holds a trial's target i and donor r1 in the recent population, and b and r2 in the top."""

    i: Array
    b: Array
    r1: Array
    r2: Array


def _origins(places: Array, rows: int, blank: int) -> Array:
    """Return for each place the index that names it, or `blank`.

    Each caller has its own blank, since equal arrays would share a buffer, which XLA then copies.
    """
    indices = jnp.arange(len(places), dtype=places.dtype)
    return jnp.full(rows, blank, places.dtype).at[places].set(indices, mode="drop")


def _weighted_rank(key: Array, size: Array, pressure: Array, avoided: Array) -> Array:
    """Draw a rank q other than `avoided`, with weight exp(-pressure q / size)."""
    decay = -pressure / size.astype(pressure.dtype)

    def mass_below(rank: Array) -> Array:
        return -jnp.expm1(decay * rank.astype(decay.dtype))

    before = mass_below(avoided)
    gap = (1 - before) * -jnp.expm1(decay)
    mass = draws.unit(key, "r1") * (mass_below(size) - gap)
    mass = jnp.where(mass < before, mass, mass + gap)
    return jnp.minimum((jnp.log1p(-mass) / decay).astype(np.int32), size - 1)


def _written(recent: Population, new: Population, slots: Array) -> Population:
    """Write each new point into its slot of the ring."""
    writer = _origins(slots, len(recent.x), -1)
    written = writer >= 0
    source = jnp.maximum(writer, 0)
    return recent._replace(
        x=parts.stored(jnp.where(written[:, None], take(new.x, source), recent.x)),
        fitness=jnp.where(written, take(new.fitness, source), recent.fitness),
    )


def _without_worst(recent: Population, size: Array) -> tuple[Population, Array]:
    """Keep the ring's best `size` in their order, and also return their positions, best first."""
    rows = len(recent.x)
    order = ranking(recent.fitness)
    kept = _origins(order, rows, -2) < size
    kept_so_far = running_sum(kept)
    dropped_before = jnp.arange(rows, dtype=np.int32) - kept_so_far
    position = jnp.where(kept, kept_so_far - 1, size + dropped_before)
    source = _origins(position, rows, -3)
    moved = Population(take(recent.x, source), take(recent.fitness, source))
    return parts.resize(moved, size), take(position, order)


def _best_of_both(top: Population, new: Population) -> Population:
    rows = len(top.x)
    fitness = jnp.concatenate([top.fitness, new.fitness])
    order = ranking(fitness)[:rows]
    staying = parts.stored(take(top.x, jnp.minimum(order, rows - 1)))
    x = jnp.where((order < rows)[:, None], staying, take(new.x, jnp.maximum(order - rows, 0)))
    return Population(x, take(fitness, order))


@parts.algorithm
class LSRTDE(parts.Algorithm):
    """Runs success rate-based DE with a shrinking population (Stanovov and Semenkin 2024).

        v = R_i + F (T_b - R_i) + F (R_r1 - T_r2),   F ~ Normal(0.4 + 0.25 tanh(5 s), 0.02)

    R holds the latest accepted trials and T the best. s is the last generation's success rate,
    and T_b is among the best max(2, 0.7 N exp(-7 s)). The author's program updates R after each
    trial; here it is updated `turns` times in a generation.

    Args:
        pop_size: Default 20 n.
        final_size: The population's size when the budget ends.
        memory_size: Slots in the ring of successful CR.
        rank_pressure: Rank q of R is drawn as r1 with weight exp(-rank_pressure q / N).
        turns: The batches in which a generation is made. More are closer to the author's program,
            and slower. Each is one `ask`, and counts as one in `nit` and `max_generations`.
    """

    final_size: int = parts.count(4, 4)
    memory_size: int = parts.count(5)
    rank_pressure: float = parts.number(3.0, 1e-6)
    repair: str = parts.choice("resample", REPAIRS)
    _: dataclasses.KW_ONLY
    turns: int = parts.count(1)

    _learns_from: ClassVar[tuple[str, ...]] = ("CR", "CR^2")

    def default_size(self, n: int, max_evals: int) -> int:
        return max(20 * n, self.final_size)

    def check_size(self) -> None:
        self.capacities()

    def capacities(self) -> tuple[int, ...]:
        return parts.stages(self.pop_size, self.final_size)

    def arrange(self, population: Population) -> Population:
        return parts.best_first(population)

    def init(self, keys: Array, population: Population) -> State[Memory]:
        top = self.arrange(population)._replace(size=jnp.asarray(self.pop_size, np.int32))
        memory = Memory(
            recent=top,
            order=jnp.arange(self.pop_size, dtype=np.int32),
            pointer=jnp.zeros((), np.int32),
            success_rate=jnp.full((), 0.5, top.x.dtype),
            history=History.filled(self.memory_size, 0.0, 1.0),
        )
        if self.turns > 1:
            sums = {name: jnp.zeros((), top.x.dtype) for name in self._learns_from}
            memory = memory._replace(so_far=Totals(memory.pointer, memory.pointer, sums))
        return State(top, memory=memory)

    def asks(self, state: State[Memory]) -> tuple[int, Array | int]:
        rows, size = super().asks(state)
        if self.turns == 1:
            return rows, size
        share = (size + self.turns - 1) // self.turns
        left = size - state.memory.so_far.tried
        return math.ceil(rows / self.turns), jnp.minimum(share, left)

    def _standard(self, key: Array, memory: Memory, ranks: Array) -> tuple[Picks, Array, Array]:
        """Draw one trial's members, F and CR. `ranks` is the inverse of the memory's order."""
        size, s = memory.recent.size, memory.success_rate
        assert size is not None
        elite = jnp.maximum((0.7 * size.astype(s.dtype) * jnp.exp(-7 * s)).astype(np.int32), 2)
        i = draws.below(key, "target", size)
        b = step_over(draws.below(key, "pbest", jnp.where(i < elite, elite - 1, elite)), [i])
        pressure = jnp.asarray(self.rank_pressure, s.dtype)
        r1 = take(memory.order, _weighted_rank(key, size, pressure, take(ranks, b)))
        F = draws.normal(key, "F", 0.4 + 0.25 * jnp.tanh(5 * s), 0.02)
        CR = jnp.clip(draws.normal(key, "CR", memory.history.pick(key)[1], 0.05), 0, 1)
        return Picks(i, b, r1, other_than(key, "r2", size, [b, r1])), F, CR

    def _trial(self, key: Array, state: State[Memory], ranks: Array, context: Context) -> Trials:
        top, recent = state.population.x, state.memory.recent
        picks, F, CR = self._standard(key, state.memory, ranks)
        # Each kernel over the rows would draw these again. A stored F would round differently.
        (i, b, r1, r2), CR = parts.stored((picks, CR))
        target = take(recent.x, i)
        rival = take(recent.fitness, i)
        mutant = target + F * ((take(top, b) - target) + (take(recent.x, r1) - take(top, r2)))
        return parts.breed(
            key, target, mutant, "bin", self.repair, context, F=F, CR=CR, rival=rival
        )

    def ask(self, keys: Array, state: State[Memory], context: Context) -> Trials:
        ranks = _origins(state.memory.order, len(state.memory.order), 0)
        return parts.for_each_member(lambda key, _: self._trial(key, state, ranks, context), keys)

    def _terms(self, trials: Trials) -> tuple[Array, ...]:
        """Return the quantities of `_learns_from`, for each trial."""
        return trials.mutated, trials.mutated**2

    def _learn(self, memory: Memory, totals: Totals) -> Memory:
        F, CR = memory.history.oldest
        CR = (CR + totals.lehmer_mean("CR")) / 2
        return memory._replace(history=memory.history.write(F, CR, totals.successes > 0))

    def _next_generation(
        self, state: State[Memory], waiting: Population, totals: Totals, context: Context
    ) -> State[Memory]:
        memory = state.memory
        size = jnp.asarray(state.memory.recent.size)
        planned = parts.linear_size(self.pop_size, self.final_size, context)
        next_size = jnp.minimum(planned.astype(np.int32), size)
        dtype = waiting.fitness.dtype
        recent, order = _without_worst(memory.recent, next_size)
        memory = self._learn(memory, totals)._replace(
            recent=recent,
            order=order,
            pointer=(memory.pointer + totals.successes) % size % next_size,
            success_rate=totals.successes.astype(dtype) / size.astype(dtype),
            so_far=jax.tree.map(jnp.zeros_like, memory.so_far),
        )
        top = parts.resize(_best_of_both(state.population, waiting), next_size)
        return State(top, memory=memory)

    def _after_last_turn(self, state: State[Memory], context: Context) -> State[Memory]:
        memory, recent = state.memory, state.memory.recent
        # The generation's successes are the ring's entries from the pointer on.
        place = (jnp.arange(len(recent.x), dtype=np.int32) - memory.pointer) % recent.members
        fitness = jnp.where(place < memory.so_far.successes, recent.fitness, jnp.inf)
        return self._next_generation(state, Population(recent.x, fitness), memory.so_far, context)

    def tell(
        self, keys: Array, state: State[Memory], trials: Trials, fitness: Array, context: Context
    ) -> tuple[State[Memory], Array]:
        memory = state.memory
        rival = trials.controls["rival"]
        rows = len(state.population.x)
        size = jnp.asarray(memory.recent.size)
        accepted = fitness <= rival
        arrivals = running_sum(accepted)
        cap = jnp.finfo(rival.dtype).max / rows
        weights = jnp.minimum(parts.improvement(rival, fitness), cap / 8)  # so sums are finite
        terms = zip(self._learns_from, self._terms(trials), strict=True)
        sums = {name: jnp.sum(weights * term) for name, term in terms}
        totals = Totals(jnp.asarray(self.asks(state)[1]), arrivals[-1], sums)

        first = memory.pointer + (memory.so_far.successes if self.turns > 1 else 0)
        slots = jnp.where(accepted, (first + arrivals - 1) % size, rows)
        new = Population(trials.x, jnp.where(accepted, fitness, jnp.inf))
        state = state._replace(memory=memory._replace(recent=_written(memory.recent, new, slots)))
        if self.turns == 1:
            return self._next_generation(state, new, totals, context), accepted
        totals = jax.tree.map(jnp.add, memory.so_far, totals)
        last = (totals.tried >= size) | (context.nfev >= context.max_evals)
        state = state._replace(memory=state.memory._replace(so_far=totals))
        return parts.rarely(last, lambda s: self._after_last_turn(s, context), state), accepted

    def trim(self, state: State[Memory], capacity: int) -> State[Memory]:
        recent = super().trim(State(state.memory.recent), capacity).population
        # A run that has ended may not fit; its order only has to stay in range.
        order = jnp.minimum(state.memory.order[:capacity], capacity - 1)
        memory = state.memory._replace(recent=recent, order=order)
        return super().trim(state, capacity)._replace(memory=memory)
