"""Define L-SHADE, its exponential-crossover variants, and jSO."""

import dataclasses
import math
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxde import parts
from jaxde.operators import REPAIRS, binomial, draws, exponential, exponential_rate, step_over
from jaxde.parts import Context, History, State, Trials

_TERMINAL = -1.0  # in a memory of CR: draw CR = 0
_CROSSOVERS = ("bin", "exp", "compete")


class _Variant(NamedTuple):
    """Holds the figures in which the variants of L-SHADE differ."""

    memory_size: int
    archive_rate: float
    rate_deviation: float


_VARIANTS = {
    "tanabe": _Variant(memory_size=5, archive_rate=1.4, rate_deviation=0.1),
    "polakova": _Variant(memory_size=6, archive_rate=2.6, rate_deviation=0.1),
    "polakova-program": _Variant(memory_size=6, archive_rate=2.6, rate_deviation=math.sqrt(0.1)),
}


def _binomial_forced_if_empty(key: Array, target: Array, mutant: Array, CR: ArrayLike) -> Array:
    """Take each component with probability CR, and a random one only if that takes none."""
    n = len(target)
    drawn = draws.chance(key, "crossover", CR, (n,))
    forced = jnp.arange(n, dtype=np.int32) == draws.below(key, "forced component", n)
    return jnp.where(drawn | (forced & ~drawn.any()), mutant, target)


class Histories(NamedTuple):
    """Holds a ring for each crossover in use, binomial first, and the wins of each."""

    rings: tuple[History, ...]
    wins: Array


@parts.algorithm
class LSHADE(parts.PBest):
    """Runs SHADE with a population that shrinks linearly (Tanabe and Fukunaga 2014).

        size = round(pop_size - (pop_size - final_size) nfev / max_evals)

    | `form` | "tanabe" | "polakova" | "polakova-program" |
    |---|---|---|---|
    | Follows | Tanabe's C++, version 1.0.1 | Polakova 2016 | Her later program, L-SHADE44 |
    | Weighted mean of the successful CR | Lehmer | Arithmetic | Arithmetic |
    | Deviation of a drawn CR or p_m | 0.1 | 0.1 | sqrt(0.1) |
    | A slot whose CR were all 0 | Draws 0 until rewritten | Holds a mean of 0 | Draws 0 for ever |
    | Binomial crossover forces a component | Always | Always | If none was drawn |
    | A full archive keeps | The newcomer | A uniform subset | The newcomer |

    Args:
        pop_size: Default 18 n.
        form: Whose rules to follow; see the table above. Default "tanabe", and for `LSHADEexp` and
            `LSHADEcom` "polakova". The tables of Polakova 2016 need "polakova-program".
        crossover: "bin"; "exp" as in `LSHADEexp`; or "compete" as in `LSHADEcom`.
        final_size: The population's size when the budget ends.
        memory_size: Slots in a ring. Default 5 for "tanabe", and otherwise 6.
        archive_rate: Archive entries per member. Default 1.4 for "tanabe", and otherwise 2.6.
        p: The share of the population that x_pbest is drawn from.
        delta: The share below which the competition starts afresh; for "compete" only.

    Notes:
        Ties go to the trial, as in the authors' C++. Values near a known optimum are not snapped to
        it.
    """

    form: str = parts.choice("tanabe", _VARIANTS)
    crossover: str = parts.choice("bin", _CROSSOVERS)
    final_size: int = parts.count(4, 4)
    memory_size: int = parts.count(None)
    archive_rate: float = parts.number(None, traced=False)
    p: float = parts.number(0.11, 0, 1)
    delta: float = parts.number(0.1, 0, 0.5)
    repair: str = parts.choice("midpoint", REPAIRS)

    def default_size(self, n: int, max_evals: int) -> int:
        return max(18 * n, self.final_size)

    def for_problem(self, n: int, max_evals: int) -> Self:
        form = _VARIANTS[self.form]
        return dataclasses.replace(
            super().for_problem(n, max_evals),
            memory_size=self.memory_size or form.memory_size,
            archive_rate=form.archive_rate if self.archive_rate is None else self.archive_rate,
        )

    def last_size(self) -> int:
        return self.final_size

    def archive_favours_new(self) -> bool:
        return self.form != "polakova"

    def _kinds(self) -> tuple[str, ...]:
        return ("bin", "exp") if self.crossover == "compete" else (self.crossover,)

    def first_control(self) -> Histories:
        rings = tuple(History.filled(self.memory_size, 0.5, 0.5) for _ in self._kinds())
        return Histories(rings, jnp.zeros(len(rings)))

    def draw(self, key: Array, control: Histories, context: Context) -> dict[str, Any]:
        n = len(context.lower)
        uses_exp: Any = self.crossover == "exp"
        deviation = _VARIANTS[self.form].rate_deviation
        F, rate = control.rings[0].draw(key, rate_spread=deviation)
        if self.crossover == "compete":
            uses_exp = draws.chance(key, "strategy", parts.shares(control.wins, 0)[1])
            exp_F, exp_rate = control.rings[1].draw(key, rate_spread=deviation)
            F = jnp.where(uses_exp, exp_F, F)
            rate = jnp.where(uses_exp, exp_rate, rate)
        CR = rate
        if self.crossover != "bin":
            p_m = jnp.maximum(rate, 1 / n)
            CR = jnp.where(uses_exp, exponential_rate(p_m, n), rate)
            rate = jnp.where(uses_exp, p_m, rate)
        return {"F": F, "CR": CR, "rate": rate, "exp_share": uses_exp}

    def cross(self, controls: dict[str, Any]) -> Any:
        cross_binomially = binomial
        if self.form == "polakova-program":
            cross_binomially = _binomial_forced_if_empty

        def either(key: Array, target: Array, mutant: Array, CR: ArrayLike) -> Array:
            arguments = (key, target, mutant, CR)
            uses_exp = controls["exp_share"]
            return jnp.where(uses_exp, exponential(*arguments), cross_binomially(*arguments))

        if self.crossover == "compete":
            if "exp_share" not in controls:
                raise TypeError(
                    f'{type(self).__name__}.draw must also give "exp_share", which says whether '
                    'a trial is crossed exponentially, and "rate": start from super().draw.'
                )
            return either
        if self.crossover == "bin" and self.form == "polakova-program":
            return cross_binomially
        return self.crossover

    def _next_rate(self, ring: History, rates: Array, weights: Array) -> Array:
        """Return the centre that these successes write into the ring's oldest slot."""
        if self.form == "tanabe":
            return parts.lehmer_mean(rates, weights, _TERMINAL)
        mean = jnp.sum(weights * rates)
        if self.form == "polakova":
            return mean
        # A p_m is at least 1/n, so only the binomial ring can become terminal.
        _, oldest = ring.oldest
        return jnp.where((oldest == _TERMINAL) | (mean == 0), _TERMINAL, mean)

    def _rates(self, used: dict[str, Array]) -> Array:
        """Return what the rings learn: CR or, for exponential crossover, p_m."""
        if "rate" in used:
            return used["rate"]
        if self.crossover != "bin":
            raise TypeError(
                f'{type(self).__name__}.draw must also give "rate", the p_m that is learned, and '
                f'"exp_share", since its crossover is {self.crossover!r}: start from super().draw.'
            )
        return used["CR"]

    def learn(self, control: Histories, trials: Trials, before: Array, after: Array) -> Histories:
        won = after < before
        used = trials.controls
        rings = []
        for kind, ring in zip(self._kinds(), control.rings, strict=True):
            is_own = used["exp_share"] == float(kind == "exp")
            weights = parts.success_weights(before, after, won & is_own)
            rate = self._next_rate(ring, self._rates(used), weights)
            F = parts.lehmer_mean(used["F"], weights, 0.5)
            rings.append(ring.write(F, rate, weights.sum() > 0))
        wins = control.wins
        if self.crossover == "compete":
            wins = parts.compete(wins, used["exp_share"], won, 0, self.delta)
        return Histories(tuple(rings), wins)


@parts.algorithm
class LSHADEexp(LSHADE):
    """Runs L-SHADE with exponential crossover and a memory of p_m (Polakova 2016, section 4).

    A drawn p_m is kept in [1/n, 1], and CR solves CR^n - n p_m CR + n p_m - 1 = 0 (eq. 4).
    """

    form: str = parts.choice("polakova", _VARIANTS)
    crossover: str = parts.choice("exp", _CROSSOVERS)


@parts.algorithm
class LSHADEcom(LSHADE):
    """Runs L-SHADE whose two crossovers compete, each with its own memories (Polakova 2016).

    Binomial is chosen with probability s_b / (s_b + s_e), from the successes since the last
    reset (eqs. 9, 10). Both counts are reset when either probability falls below delta.
    """

    form: str = parts.choice("polakova", _VARIANTS)
    crossover: str = parts.choice("compete", _CROSSOVERS)


@parts.algorithm
class JSO(parts.PBest):
    """Runs jSO: L-SHADE with a weighted pull and staged limits (Brest, Maucec and Boskovic 2017).

        v = x_i + w F (x_pbest - x_i) + F (x_r1 - x_r2)

    With t the share of the budget spent, w is 0.7 until t = 0.2, 0.8 until 0.4, then 1.2. CR is
    at least 0.7 until t = 0.25 and 0.6 until 0.5; F is at most 0.7 until t = 0.6. The last slot
    always reads 0.9, and a slot is averaged with its new Lehmer mean.

    Args:
        pop_size: Default round(25 sqrt(n) ln n), and at least 18.
        final_size: The population's size when the budget ends.
        memory_size: Slots in the ring.
        archive_rate: Archive entries per member.
        p: The share that x_pbest is drawn from at first. It falls to half of that.

    Notes:
        Ties go to the trial, as in the authors' C++. The mark that draws CR = 0 is not permanent.
        Values near a known optimum are not snapped to it.
    """

    final_size: int = parts.count(4, 4)
    memory_size: int = parts.count(5)
    archive_rate: float = parts.number(1.0, traced=False)
    p: float = parts.number(0.25, 0, 1)
    repair: str = parts.choice("midpoint", REPAIRS)

    def default_size(self, n: int, max_evals: int) -> int:
        return max(math.floor(25 * math.sqrt(n) * math.log(n) + 0.5), 18, self.final_size)

    def last_size(self) -> int:
        return self.final_size

    def archive_favours_new(self) -> bool:
        return True

    def first_control(self) -> History:
        return History.filled(self.memory_size, 0.3, 0.8)

    def draw(self, key: Array, control: History, context: Context) -> dict[str, Any]:
        pinned = control._replace(F=control.F.at[-1].set(0.9), rate=control.rate.at[-1].set(0.9))
        F, CR = pinned.draw(key)
        t = context.progress
        return {
            "F": jnp.where(t < 0.6, jnp.minimum(F, 0.7), F),
            "CR": jnp.maximum(CR, jnp.where(t < 0.25, 0.7, jnp.where(t < 0.5, 0.6, 0.0))),
        }

    def pull(self, context: Context) -> Array:
        return jnp.where(context.progress < 0.2, 0.7, jnp.where(context.progress < 0.4, 0.8, 1.2))

    def pbest(self, key: Array, i: Array, state: State, context: Context) -> Array:
        members = jnp.asarray(state.population.members, context.lower.dtype)
        share = self.p * (1 - state.memory.shrunk_at / 2)
        elite = jnp.maximum(jnp.floor(share * members + 0.5).astype(jnp.int32), 2)
        avoids_self = (context.progress < 0.5) & (i < elite)
        drawn = draws.below(key, "pbest", jnp.where(avoids_self, elite - 1, elite))
        return jnp.where(avoids_self, step_over(drawn, [i]), drawn)

    def learn(self, control: History, trials: Trials, before: Array, after: Array) -> History:
        weights = parts.success_weights(before, after, after < before)
        F, CR = control.oldest
        return control.write(
            (F + parts.lehmer_mean(trials.controls["F"], weights, F)) / 2,
            (CR + parts.lehmer_mean(trials.controls["CR"], weights, _TERMINAL)) / 2,
            weights.sum() > 0,
        )
