"""L-SRTDE, in which the success rate steers the search, and its descendants RDEx and RDE26."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde import parts
from jaxde.operators import (
    REPAIRS,
    draws,
    other_than,
    ranking,
    running_sum,
    step_over,
    take,
)
from jaxde.parts import Context, History, Population, State, Trials


class Memory(NamedTuple):
    """What these algorithms keep beside the top population, which is sorted best first."""

    recent: Population  # a ring of the latest accepted trials
    order: Array  # its positions, best first
    pointer: Array
    success_rate: Array
    history: History  # L-SRTDE uses its CR alone
    ordered_share: Array = None  # type: ignore[assignment]  # RDEx's rho


class Picks(NamedTuple):
    """A trial's target i and donor r1 in the recent population, and its b and r2 in the top one."""

    i: Array
    b: Array
    r1: Array
    r2: Array


def _origins(places: Array, blank: int = -1) -> Array:
    """For each place the index that names it, or `blank`. Equal blanks would share a buffer, which
    XLA then copies."""
    indices = jnp.arange(len(places), dtype=places.dtype)
    return jnp.full_like(places, blank).at[places].set(indices, mode="drop")


def _weighted_rank(key: Array, size: Array, pressure: Array, avoided: Array) -> Array:
    """A rank q other than `avoided`, with weight exp(-pressure q / size)."""
    decay = -pressure / size.astype(pressure.dtype)

    def mass_below(rank: Array) -> Array:
        return -jnp.expm1(decay * rank.astype(decay.dtype))

    before = mass_below(avoided)
    gap = (1 - before) * -jnp.expm1(decay)
    mass = draws.unit(key, "r1") * (mass_below(size) - gap)
    mass = jnp.where(mass < before, mass, mass + gap)
    return jnp.minimum((jnp.log1p(-mass) / decay).astype(np.int32), size - 1)


def _linear_rank(u: Array, size: Array, among: Array, *avoided: Array) -> Array:
    """For a uniform u, a rank q below `among` that is not avoided, with weight size - q."""
    N = size.astype(u.dtype)

    def mass_below(rank: Array) -> Array:
        return rank * (N + 0.5 - rank / 2)

    ranks = [rank.astype(u.dtype) for rank in avoided]
    if len(ranks) == 2:
        ranks = [jnp.minimum(*ranks), jnp.maximum(*ranks)]
    gaps = [jnp.where(rank < among, N - rank, 0) for rank in ranks]
    mass = u * (mass_below(among.astype(u.dtype)) - sum(gaps))
    for rank, gap in zip(ranks, gaps, strict=True):
        mass = jnp.where(mass < mass_below(rank), mass, mass + gap)
    rank = N + 0.5 - jnp.sqrt(jnp.maximum((N + 0.5) ** 2 - 2 * mass, 0))
    return jnp.minimum(rank.astype(np.int32), among - 1)


def _write_round(
    recent: Population, new: Population, slots: Array, size: Array
) -> tuple[Population, Array]:
    """The ring with each new point in its slot, less all but the best `size`, who keep their order;
    and their positions, best first."""
    writer = _origins(slots)
    written, source = writer >= 0, jnp.maximum(writer, 0)
    fitness = jnp.where(written, take(new.fitness, source), recent.fitness)
    x = parts.stored(jnp.where(written[:, None], take(new.x, source), recent.x))
    order = ranking(fitness)
    kept = _origins(order, -2) < size
    kept_so_far = running_sum(kept.astype(np.int32))
    dropped_before = jnp.arange(len(order), dtype=np.int32) - kept_so_far
    position = jnp.where(kept, kept_so_far - 1, size + dropped_before)
    source = _origins(position, -3)
    return parts.resize(Population(take(x, source), take(fitness, source)), size), take(
        position, order
    )


def _best_of_both(top: Population, new: Population) -> Population:
    rows, fitness = len(top.x), jnp.concatenate([top.fitness, new.fitness])
    order = ranking(fitness)[:rows]
    staying = parts.stored(take(top.x, jnp.minimum(order, rows - 1)))
    x = jnp.where((order < rows)[:, None], staying, take(new.x, jnp.maximum(order - rows, 0)))
    return Population(x, take(fitness, order))


@parts.algorithm
class LSRTDE(parts.Algorithm):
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

    final_size: int = parts.count(4, 4)
    memory_size: int = parts.count(5)
    rank_pressure: float = parts.number(3.0, 1e-6)
    repair: str = parts.choice("resample", REPAIRS)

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
        return State(top, memory=memory)

    def _standard(self, key: Array, memory: Memory, ranks: Array) -> tuple[Picks, Array, Array]:
        """The members, F and CR of one trial. `ranks` is the inverse of the memory's order."""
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
        (i, b, r1, r2), F, CR = self._standard(key, state.memory, ranks)
        target, rival = take(recent.x, i), take(recent.fitness, i)
        mutant = target + F * ((take(top, b) - target) + (take(recent.x, r1) - take(top, r2)))
        return parts.breed(
            key, target, mutant, "bin", self.repair, context, F=F, CR=CR, rival=rival
        )

    def ask(self, keys: Array, state: State[Memory], context: Context) -> Trials:
        ranks = _origins(state.memory.order, 0)
        return parts.for_each_member(lambda key, _: self._trial(key, state, ranks, context), keys)

    def _learn(self, memory: Memory, trials: Trials, weights: Array, won: Array) -> Memory:
        F, CR = memory.history.oldest
        CR = (CR + parts.lehmer_mean(trials.mutated, weights, 1.0)) / 2
        return memory._replace(history=memory.history.write(F, CR, won))

    def tell(
        self, keys: Array, state: State[Memory], trials: Trials, fitness: Array, context: Context
    ) -> tuple[State[Memory], Array]:
        top, memory, rival = state.population, state.memory, trials.controls["rival"]
        rows, size, accepted = len(fitness), jnp.asarray(memory.recent.size), fitness <= rival
        arrivals = running_sum(accepted.astype(np.int32))
        successes, gains = arrivals[-1], parts.improvement(rival, fitness)
        weights = jnp.minimum(
            gains, jnp.finfo(gains.dtype).max / (8 * rows)
        )  # so that sums are finite
        planned = parts.linear_size(self.pop_size, self.final_size, context)
        next_size = jnp.minimum(planned.astype(np.int32), size)

        slots = jnp.where(accepted, (memory.pointer + arrivals - 1) % size, rows)
        new = Population(trials.x, jnp.where(accepted, fitness, jnp.inf))
        recent, order = _write_round(memory.recent, new, slots, next_size)
        memory = self._learn(memory, trials, weights, successes > 0)._replace(
            recent=recent,
            order=order,
            pointer=(memory.pointer + successes) % size % next_size,
            success_rate=successes.astype(fitness.dtype) / size.astype(fitness.dtype),
        )
        top = parts.resize(_best_of_both(top, new), next_size)
        return State(top, memory=memory), accepted

    def trim(self, state: State[Memory], capacity: int) -> State[Memory]:
        recent = super().trim(State(state.memory.recent), capacity).population
        # A run that has ended may not fit; its order only has to stay in range.
        order = jnp.minimum(state.memory.order[:capacity], capacity - 1)
        memory = state.memory._replace(recent=recent, order=order)
        return super().trim(state, capacity)._replace(memory=memory)


@parts.algorithm
class RDEx(LSRTDE):
    """L-SRTDE with a jitter and a late, ordered mutation; first in CEC 2025 (arXiv 2603.27089).

        v = R_i + F (P - R_i) + F (Q - W),   P, Q and W three donors from best to worst

    From `ordered_from` of the budget, a trial uses that mutation with probability rho, its share of
    the last generation's gains. Its donors have weight N - rank, and its F and CR come from
    memories of successes. It follows the authors' program, which differs from their report, except
    that a generation is built from a frozen population and that no point leaves the bounds.

    Args:
        pop_size: Default 18 n.
        jitter: The probability that a trial's inherited components get Cauchy noise.
        jitter_scale: Its scale, as a share of each variable's range.
        ordered_from: The share of the budget from which the ordered mutation is used.
        hasten: Use it with probability rho / (1 - t), at the share t of the budget.
    """

    jitter: float = parts.number(0.4, 0, 1)
    jitter_scale: float = parts.number(0.0005)
    ordered_from: float = parts.number(0.7, 0, 1)
    hasten: bool = parts.flag(False)

    def default_size(self, n: int, max_evals: int) -> int:
        return max(18 * n, self.final_size)

    def init(self, keys: Array, population: Population) -> State[Memory]:
        state = super().init(keys, population)
        history, share = (
            History.filled(self.memory_size, 1.0, 1.0),
            jnp.asarray(0.7, population.x.dtype),
        )
        return state._replace(memory=state.memory._replace(history=history, ordered_share=share))

    def _ordered(
        self, key: Array, i: Array, memory: Memory, ranks: Array, t: Array
    ) -> tuple[Picks, Array, Array]:
        size = jnp.asarray(memory.recent.size)
        elite = jnp.maximum((0.17 * size * (1 - t / 2)).astype(np.int32), 2)
        b = _linear_rank(draws.unit(key, "pbest"), size, elite, i)
        r1 = take(memory.order, _linear_rank(draws.unit(key, "r1"), size, size, take(ranks, b)))
        r2 = _linear_rank(draws.unit(key, "r2"), size, size, b, r1)
        F, CR, pointer = memory.history
        with_fixed_slot = History(jnp.append(F, 0.9), jnp.append(CR, 0.9), pointer)
        return Picks(i, b, r1, r2), *with_fixed_slot.draw(key)

    def _jittered(self, key: Array, target: Array, context: Context) -> Array:
        noise, width = draws.cauchy(key, "jitter", target.shape), context.upper - context.lower
        scale = jnp.where(jnp.isfinite(width), self.jitter_scale * width, 0)
        return target + jnp.where(draws.chance(key, "jitters", self.jitter), scale * noise, 0)

    def _trial(self, key: Array, state: State[Memory], ranks: Array, context: Context) -> Trials:
        top, memory, recent, t = (
            state.population,
            state.memory,
            state.memory.recent,
            context.progress,
        )
        share = memory.ordered_share / (jnp.maximum(1 - t, 1e-6) if self.hasten else 1)
        ordered = (t >= self.ordered_from) & (draws.unit(key, "strategy") < share)
        standard = self._standard(key, memory, ranks)
        other = self._ordered(key, standard[0].i, memory, ranks, t)
        (i, b, r1, r2), F, CR = jax.tree.map(lambda a, b: jnp.where(ordered, a, b), other, standard)

        # Only the worst donor's sign differs, so no row need be sorted.
        first, second, third = take(top.fitness, b), take(recent.fitness, r1), take(top.fitness, r2)
        third_is_worst = ~ordered | (third >= jnp.maximum(first, second))
        second_is_worst = ~third_is_worst & (second >= first)
        signs = [
            jnp.where(worst, -1, 1).astype(F.dtype)
            for worst in (~(third_is_worst | second_is_worst), second_is_worst, third_is_worst)
        ]
        target, donors = take(recent.x, i), (take(top.x, b), take(recent.x, r1), take(top.x, r2))
        step = sum(sign * (donor - target) for sign, donor in zip(signs, donors, strict=True))
        controls: dict[str, Any] = {
            "F": F,
            "CR": CR,
            "rival": take(recent.fitness, i),
            "strategy": ordered,
        }
        inherited = self._jittered(key, target, context)
        inherited = REPAIRS[self.repair](key, inherited, target, context.lower, context.upper)
        trial = parts.breed(
            key, inherited, target + F * step, "bin", self.repair, context, **controls
        )
        return trial._replace(targets=target)

    def _learn(self, memory: Memory, trials: Trials, weights: Array, won: Array) -> Memory:
        CR = (memory.history.oldest[1] + parts.lehmer_mean(trials.mutated, weights, 1.0)) / 2
        history = memory.history.write(
            parts.lehmer_mean(trials.controls["F"], weights, 1.0), CR, won
        )
        standard, ordered = parts.tally(2, trials.controls["strategy"], weights)
        share = jnp.where(
            (standard > 0) & (ordered > 0), parts.ratio(ordered, ordered + standard, 0), 0.7
        )
        return memory._replace(history=history, ordered_share=share)


@parts.algorithm
class RDE26(RDEx):
    """RDEx with fewer members, a rare jitter and an earlier ordered mutation; first in CEC 2026.

    Args:
        pop_size: Default 14.5 n, which at n = 30 is the authors' constant 435.
    """

    jitter: float = 0.02
    ordered_from: float = 0.6
    hasten: bool = True

    def default_size(self, n: int, max_evals: int) -> int:
        return max(round(14.5 * n), self.final_size)
