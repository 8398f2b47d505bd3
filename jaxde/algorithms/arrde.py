"""Define ARRDE, which restarts a converged population and then refines what its phases left."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde import parts
from jaxde.operators import binomial, draws, other_than, ranking, running_sum, select, take
from jaxde.parts import Archive, Context, History, Population, State, Trials

_FIRST, _RESTART, _REFINE = 0, 1, 2
_SLOTS, _INTERVALS, _MEMORY_RECORDS = 6, 32, 16
_LAST_PHASE = 0.9  # the share of the budget at which a refine phase is forced


class Past(NamedTuple):
    """Holds samples of what earlier phases have left. The authors' lists grow without limit."""

    records: Population  # a uniform sample of the final populations, in the order of their lots
    lots: Array
    best: Population  # the best record
    trail: Population  # the first phase's successive best points, in a ring
    improvements: Array
    memories: Array  # (F, CR) by records by slots, in a ring
    memory_count: Array
    excluded: Array  # (low, high) by intervals by variables, in a ring
    phases: Array


class Memory(NamedTuple):
    """Holds the present phase."""

    history: History
    archive: Archive
    phase: Array
    restarts: Array
    fresh: Array  # whether the rows are a restart's points, which are still to be evaluated
    final: Array  # whether the forced refine phase has begun
    past: Past


def _rows(population: Population, order: Array) -> Population:
    return Population(take(population.x, order), take(population.fitness, order))


def _joined(*populations: Population) -> Population:
    x, fitness, _ = zip(*populations, strict=True)
    return Population(jnp.concatenate(x), jnp.concatenate(fitness))


def _outside_intervals(key: Array, excluded: Array, context: Context) -> Array:
    """Draw a uniform point in what the intervals leave of each range, or else in all of it."""
    lower = context.lower[None]
    upper = context.upper[None]
    starts, ends = jax.lax.sort(tuple(excluded), dimension=0, num_keys=1)
    gap_starts = jnp.concatenate([lower, jax.lax.associative_scan(jnp.maximum, ends)])
    lengths = jnp.maximum(jnp.concatenate([starts, upper]) - gap_starts, 0)
    before = jax.vmap(running_sum, 1, 1)(lengths) - lengths
    u = draws.unit(key, "restart", context.lower.shape)
    total = lengths.sum(axis=0)
    inside = (before <= (u * total)[None]) & (lengths > 0)
    point = jnp.max(gap_starts - before, axis=0, where=inside, initial=-jnp.inf) + u * total
    anywhere = context.lower + u * (context.upper - context.lower)
    return jnp.clip(jnp.where(total > 0, point, anywhere), context.lower, context.upper)


def _reflect_at_random(key: Array, trial: Array, context: Context) -> Array:
    """Redraw a component that overshoots by d within d of its bound, or within the range."""
    bound = jnp.clip(trial, context.lower, context.upper)
    reach = jnp.minimum(abs(bound - trial), context.upper - context.lower)
    redrawn = bound + jnp.sign(bound - trial) * reach * draws.unit(key, "resample", trial.shape)
    return jnp.clip(redrawn, context.lower, context.upper)


@parts.algorithm
class ARRDE(parts.Algorithm):
    """Runs adaptive restart-refine DE (arXiv 2511.18429), as in version 1.9 of its authors' Minion.

    L-SHADE's generations run in phases. A phase has converged when std(f) / |mean(f)| is at most
    1e-8 (1e-4 after a restart, 1e-6 in a refinement). A restart then draws new points away from
    the earlier ends, and a refinement draws them from those ends. One is forced at 90% of the
    budget. Since the test is relative, adding a constant to the function changes the run.

    Args:
        pop_size: Default n (2 + 5.756 (log10(max_evals / n) - 2)^1.609), from 2 n to 3000.
        p: The share of the population that x_pbest is drawn from.

    Notes:
        It has its own repair, a random reflection. The program's lists of earlier phases grow
        without limit. Ours keep a uniform sample of the final populations, and the latest 32
        excluded intervals and 16 memories.
    """

    start: str | np.ndarray = "latin-hypercube"
    p: float = parts.number(0.11, 0, 1)

    def default_size(self, n: int, max_evals: int) -> int:
        factor = 2 + 5.756 * max(math.log10(max_evals / n) - 2, 0) ** 1.609
        return max(2 * n, min(max(int(factor * n), 4), 3000))

    def capacities(self) -> tuple[int, ...]:
        return parts.stages(self.pop_size, max(math.ceil(self.pop_size / 4), 4))

    def _ends(self, n: int) -> tuple[float, float]:
        """Return the size at the end of both stretches, and at the start of the last."""
        least = min(max(4, n / 2), self.pop_size)
        last = min(max(2 * n, self.pop_size / 4, 4), self.pop_size)
        return least, last

    def rows_needed(self, state: State[Memory]) -> Array:
        last = math.ceil(self._ends(state.population.x.shape[1])[1])
        return jnp.maximum(state.population.members, last)

    def _planned_size(self, context: Context) -> Array:
        n = len(context.lower)
        t = context.progress
        least, last = self._ends(n)
        power = 1.17 + 2.075 * math.exp(-0.0567 * n)
        early = (self.pop_size - least) * jnp.maximum(1 - t / _LAST_PHASE, 0) ** power
        late = (last - least) * ((1 - t) / (1 - _LAST_PHASE)) ** 2
        return (least + jnp.where(t <= _LAST_PHASE, early, late) + 0.5).astype(np.int32)

    def init(self, keys: Array, population: Population) -> State[Memory]:
        x = population.x
        zero = jnp.zeros((), np.int32)
        nobody = Population(x, jnp.full_like(population.fitness, jnp.inf))
        past = Past(
            records=nobody,
            lots=nobody.fitness,
            best=Population(x[:1], nobody.fitness[:1]),
            trail=nobody,
            improvements=zero,
            memories=jnp.zeros((2, _MEMORY_RECORDS, _SLOTS), x.dtype),
            memory_count=zero,
            excluded=jnp.full((2, _INTERVALS, x.shape[1]), -jnp.inf, x.dtype),
            phases=zero,
        )
        history = History.filled(_SLOTS, 0.3, 0.8)
        archive = Archive.empty(len(x), x[0])
        population = parts.best_first(population)._replace(size=zero + len(x))
        return State(
            population, memory=Memory(history, archive, zero, zero + 1, zero > 0, zero > 0, past)
        )

    def ask(self, keys: Array, state: State[Memory], context: Context) -> Trials:
        population = state.population
        memory = state.memory
        t = context.progress
        x = population.x
        members = population.members
        first = memory.phase == _FIRST

        def trial(key: Array, i: Array, target: Array) -> Trials:
            F, CR = memory.history.draw(key, 0.05)
            F = jnp.where(first & (t < 0.54), jnp.minimum(F, 0.7), F)
            CR = jnp.maximum(CR, first * jnp.where(t < 0.225, 0.7, jnp.where(t < 0.45, 0.6, 0)))
            i = jnp.minimum(i, members - 1)
            r1 = other_than(key, "r1", members, [i])
            subtracted = memory.archive.pick_beside(key, population, [i, r1])
            elite = take(x, parts.among_best(key, population, self.p))
            mutant = target + F * ((elite - target) + (take(x, r1) - subtracted))
            made = parts.breed(key, target, mutant, binomial, "none", context, F=F, CR=CR)
            return made._replace(
                x=jnp.where(memory.fresh, target, _reflect_at_random(key, made.x, context))
            )

        return parts.for_each_member(trial, keys, x)

    def _generation(
        self, keys: Array, state: State[Memory], trials: Trials, fitness: Array
    ) -> tuple[State[Memory], Array]:
        old = state.population
        memory = state.memory
        past = state.memory.past
        won = (fitness < old.fitness) & ~memory.fresh
        weights = parts.success_weights(old.fitness, fitness, won)
        F, CR = memory.history.oldest
        F = (F + parts.lehmer_mean(trials.controls["F"], weights, F)) / 2
        CR = (CR + parts.lehmer_mean(trials.controls["CR"], weights, -1.0)) / 2
        last = memory.history.pointer == _SLOTS - 1
        history = memory.history.write(jnp.where(last, 0.9, F), jnp.where(last, 0.9, CR), won.any())
        archive = memory.archive.add(keys, old.x, won, old.members, favour_new=False)
        population, accepted = select(old, trials.x, fitness, ties=True)
        population = parts.best_first(population)

        improved = (memory.phase == _FIRST) & (population.fitness[0] < old.fitness[0])
        slot = jnp.where(improved, past.improvements % len(past.lots), len(past.lots))
        trail = Population(
            *(
                a.at[slot].set(b[0], mode="drop")
                for a, b in zip(past.trail[:2], population[:2], strict=True)
            )
        )
        past = past._replace(trail=trail, improvements=past.improvements + improved)
        memory = memory._replace(
            history=history, archive=archive, fresh=memory.fresh & False, past=past
        )
        return State(population, memory=memory), accepted

    def _remember(
        self, key: Array, state: State[Memory], converged: Array, context: Context
    ) -> Past:
        population = state.population
        memory = state.memory
        past = state.memory.past
        recorded = (memory.phase == _FIRST) | converged
        rows = len(past.lots)
        lots = jnp.where(
            recorded & population.live, draws.unit(key, "lots", population.live.shape), jnp.inf
        )
        lots = jnp.concatenate([past.lots, lots])
        order = ranking(lots)[:rows]
        leader = _rows(population, jnp.zeros(1, np.int32))
        learned = memory.phase != _RESTART
        slot = jnp.where(learned, past.memory_count % _MEMORY_RECORDS, _MEMORY_RECORDS)
        centre = jnp.mean(population.x, axis=0, where=population.live[:, None])
        ends = jnp.stack([centre + sign * jnp.sqrt(population.variance) for sign in (-1, 1)])
        ends = jnp.clip(ends, context.lower[None], context.upper[None])
        # Unused intervals repeat the first, which excludes nothing more.
        written = (past.phases == 0) | (
            jnp.arange(_INTERVALS, dtype=np.int32) == past.phases % _INTERVALS
        )
        return past._replace(
            records=_rows(_joined(past.records, population), order),
            lots=take(lots, order),
            best=parts.choose(
                recorded & (leader.fitness[0] <= past.best.fitness[0]), leader, past.best
            ),
            memories=past.memories.at[:, slot].set(jnp.stack(memory.history[:2]), mode="drop"),
            memory_count=past.memory_count + learned,
            excluded=jnp.where(written[None, :, None], ends[:, None], past.excluded),
            phases=past.phases + 1,
        )

    def _refined(self, keys: Array, past: Past, forced: Array) -> tuple[Population, History]:
        """Draw a population from the records; if too few, from the trail's best, then at random."""
        place = jnp.arange(len(keys), dtype=np.int32)
        known = jnp.isfinite(past.lots)
        chance = jnp.where(known, draws.unit(keys[0], "records", known.shape), jnp.inf)
        records = _rows(past.records, ranking(chance))
        count = jnp.sum(known, dtype=np.int32)
        trail = parts.best_first(_joined(past.trail, past.best))
        length = jnp.minimum(past.improvements, len(known)) + 1
        at_random = jax.vmap(lambda key: draws.below(key, "trail", length))(keys)
        later = len(known) + jnp.where(place - count < length, place - count, at_random)
        source = jnp.where(forced & (place == 0), -1, jnp.where(place < count, place, later))
        pool = _joined(records, trail, past.best)
        filled = jnp.minimum(past.memory_count, _MEMORY_RECORDS) * _SLOTS
        picks = draws.below(keys[0], "memories", filled, (2, _SLOTS))
        F, CR = jax.vmap(take)(past.memories.reshape(2, -1), picks)
        return _rows(pool, source % len(pool.x)), History(F, CR, jnp.zeros((), np.int32))

    def _next_phase(
        self, keys: Array, state: State[Memory], converged: Array, forced: Array, context: Context
    ) -> State[Memory]:
        memory = state.memory
        size = self._planned_size(context)
        past = self._remember(keys[0], state, converged, context)
        beaten = memory.past.best.fitness[0] <= state.population.fitness[0]
        again = beaten & (memory.restarts < jnp.floor(1.5 + 4 * context.progress))
        restart = ~forced & ((memory.phase != _RESTART) | again)
        points = jax.vmap(lambda key: _outside_intervals(key, past.excluded, context))(keys)
        points = jnp.where(jnp.isfinite(points), points, state.population.x)  # an unbounded range
        anew = Population(points, jnp.full(len(keys), jnp.inf, points.dtype))
        restarted = (anew, History.filled(_SLOTS, 0.3, 0.8))
        population, history = parts.choose(restart, restarted, self._refined(keys, past, forced))
        memory = Memory(
            history,
            memory.archive.cut(0),
            phase=jnp.where(restart, _RESTART, _REFINE).astype(np.int32),
            restarts=jnp.where(restart, memory.restarts + 1, 0),
            fresh=restart,
            final=memory.final | forced,
            past=past,
        )
        return State(parts.best_first(parts.resize(population, size)), memory=memory)

    def tell(
        self, keys: Array, state: State[Memory], trials: Trials, fitness: Array, context: Context
    ) -> tuple[State[Memory], Array]:
        state, accepted = self._generation(keys, state, trials, fitness)
        memory = state.memory
        planned = self._planned_size(context)
        forced = ~memory.final & (context.progress > _LAST_PHASE)
        population = parts.resize(state.population, jnp.minimum(planned, state.population.members))
        state = State(
            population, memory=memory._replace(archive=memory.archive.cut(population.members))
        )

        values = population.fitness + context.bias
        live = population.live
        tolerance = take(jnp.array([1e-8, 1e-4, 1e-6], values.dtype), memory.phase)
        tolerance = jnp.where(memory.final & (memory.phase == _REFINE), 0, tolerance)
        converged = jnp.std(values, where=live) / abs(jnp.mean(values, where=live)) <= tolerance
        return parts.rarely(
            converged | forced,
            lambda state: self._next_phase(keys, state, converged, forced, context),
            state,
        ), accepted

    def converged(self, state: State[Memory], collapsed: Array, context: Context) -> Array:
        return collapsed & state.memory.final  # before that, a collapse only ends a phase

    def trim(self, state: State[Memory], capacity: int) -> State[Memory]:
        archive = state.memory.archive
        memory = state.memory._replace(
            archive=archive._replace(x=archive.x[:capacity]).cut(capacity)
        )
        return super().trim(state, capacity)._replace(memory=memory)
