"""Define RDEx and RDE26, the descendants of L-SRTDE that won CEC 2025 and 2026."""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde import parts
from jaxde.algorithms.lsrtde import LSRTDE, Memory, Picks, Totals
from jaxde.operators import REPAIRS, draws, take
from jaxde.parts import Context, History, Population, State, Trials


def _linear_rank(u: Array, size: Array, among: Array, *avoided: Array) -> Array:
    """Map a uniform u to a rank q below `among` that is not avoided, with weight size - q."""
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


@parts.algorithm
class RDEx(LSRTDE):
    """Runs L-SRTDE with a jitter and a late, ordered mutation; won CEC 2025 (arXiv 2603.27089).

        v = R_i + F (P - R_i) + F (Q - W),   P, Q and W three donors from best to worst

    From `ordered_from` of the budget, a trial uses that mutation with probability rho, its share of
    the last generation's gains. Its donors have weight N - rank, and its F and CR come from
    memories of successes. It follows the authors' program, which differs from their report, except
    that R is updated in turns, not after each trial, and that no point leaves the bounds.

    Args:
        pop_size: Default 18 n.
        jitter: The probability that a trial's inherited components get Cauchy noise.
        jitter_scale: Its scale, as a share of each variable's range.
        ordered_from: The share of the budget from which the ordered mutation is used.
        hasten: Use it with probability rho / (1 - t), at the share t of the budget.
        turns: As for `LSRTDE`.

    Notes:
        A jittered component is repaired, where the authors' program lets it leave the bounds.
    """

    jitter: float = parts.number(0.4, 0, 1)
    jitter_scale: float = parts.number(0.0005)
    ordered_from: float = parts.number(0.7, 0, 1)
    hasten: bool = parts.flag(False)
    _: dataclasses.KW_ONLY
    turns: int = 4

    _learns_from: ClassVar[tuple[str, ...]] = ("CR", "CR^2", "F", "F^2", "standard", "ordered")

    def default_size(self, n: int, max_evals: int) -> int:
        return max(18 * n, self.final_size)

    def init(self, keys: Array, population: Population) -> State[Memory]:
        state = super().init(keys, population)
        history = History.filled(self.memory_size, 1.0, 1.0)
        share = jnp.asarray(0.7, population.x.dtype)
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
        noise = draws.cauchy(key, "jitter", target.shape)
        width = context.upper - context.lower
        scale = jnp.where(jnp.isfinite(width), self.jitter_scale * width, 0)
        return target + jnp.where(draws.chance(key, "jitters", self.jitter), scale * noise, 0)

    def _trial(self, key: Array, state: State[Memory], ranks: Array, context: Context) -> Trials:
        top = state.population
        memory = state.memory
        recent = state.memory.recent
        t = context.progress
        share = memory.ordered_share / (jnp.maximum(1 - t, 1e-6) if self.hasten else 1)
        ordered = (t >= self.ordered_from) & (draws.unit(key, "strategy") < share)
        standard = self._standard(key, memory, ranks)
        other = self._ordered(key, standard[0].i, memory, ranks, t)
        chosen = jax.tree.map(lambda a, b: jnp.where(ordered, a, b), other, standard)
        (i, b, r1, r2), F, CR = parts.stored(chosen)

        # Only the worst donor's sign differs, so no row need be sorted.
        first = take(top.fitness, b)
        second = take(recent.fitness, r1)
        third = take(top.fitness, r2)
        third_is_worst = ~ordered | (third >= jnp.maximum(first, second))
        second_is_worst = ~third_is_worst & (second >= first)
        signs = [
            jnp.where(worst, -1, 1).astype(F.dtype)
            for worst in (~(third_is_worst | second_is_worst), second_is_worst, third_is_worst)
        ]
        target = take(recent.x, i)
        donors = (take(top.x, b), take(recent.x, r1), take(top.x, r2))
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

    def _terms(self, trials: Trials) -> tuple[Array, ...]:
        F = trials.controls["F"]
        ordered = trials.controls["strategy"]
        return *super()._terms(trials), F, F**2, 1 - ordered, ordered

    def _learn(self, memory: Memory, totals: Totals) -> Memory:
        standard = totals.sums["standard"]
        ordered = totals.sums["ordered"]
        CR = (memory.history.oldest[1] + totals.lehmer_mean("CR")) / 2
        F = totals.lehmer_mean("F")
        both = (standard > 0) & (ordered > 0)
        return memory._replace(
            history=memory.history.write(F, CR, totals.successes > 0),
            ordered_share=jnp.where(both, parts.ratio(ordered, ordered + standard, 0), 0.7),
        )


@parts.algorithm
class RDE26(RDEx):
    """Runs RDEx with fewer members, a rare jitter and an earlier ordered mutation; won CEC 2026.

    Args:
        pop_size: Default 14.5 n, which at n = 30 is the authors' constant 435.
    """

    jitter: float = 0.02
    ordered_from: float = 0.6
    hasten: bool = True

    def default_size(self, n: int, max_evals: int) -> int:
        return max(round(14.5 * n), self.final_size)
