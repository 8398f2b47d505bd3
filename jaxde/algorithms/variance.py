"""Define Zaharie's adaptive algorithms, which steer by the population's variance."""

import math
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxde import parts
from jaxde.operators import (
    REPAIRS,
    Population,
    draws,
    exponential_rate,
    mutation_probability,
    rand_1,
    rand_to_best_1,
    select,
)
from jaxde.parts import Context, State, Trials


class Parameters(NamedTuple):
    """Holds a value of each parameter for each component."""

    F: Array
    p: Array
    lam: Array


def variance_ratio(before: Array, after: Array) -> Array:
    """Return before / after for each component, or 1 where a variance vanished or overflowed."""
    change = parts.ratio(before, after, 1)
    return jnp.where(jnp.isfinite(change) & (change > 0), change, 1)


def balancing_F(c: Array, p: Array, m: int) -> Array:
    """Return the F whose variance factor is c, kept in [1/sqrt(m), 2].

    Zaharie 2003, eq. 7, which is eq. 21 of Zaharie 2009.
    """
    return jnp.sqrt(jnp.clip(parts.ratio(m * (c - 1) + p * (2 - p), 2 * m * p, 0), 1 / m, 4))


def balancing_p(c: Array, F: Array, m: int, p_inf: float) -> Array:
    """Return the p whose variance factor is c, kept in [p_inf, 1] (Zaharie 2003, eq. 8)."""
    slope = m * F**2 - 1
    excess = m * jnp.maximum(c - 1, 0)
    root = jnp.sqrt(slope**2 + excess)
    # The printed root - slope cancels when c is near 1.
    p = jnp.where(slope > 0, parts.ratio(excess, root + slope, 0), root - slope)
    return jnp.where(c >= 1, jnp.clip(jnp.nan_to_num(p, nan=1.0), p_inf, 1), p_inf)


def F_given_lam(c: Array, lam: Array, m: int) -> Array:
    """Solve eq. 6 of Zaharie 2003 for F, kept in [1/sqrt(m), 2]."""
    return jnp.sqrt(jnp.clip((c - (m - 1) / m * (1 - lam) ** 2) / 2, 1 / m, 4))


def lam_given_F(c: Array, F: Array, m: int) -> Array:
    """Solve eq. 6 of Zaharie 2003 for lambda, kept in [0, 1]."""
    return 1 - jnp.sqrt(jnp.clip(m / (m - 1) * (c - 2 * F**2), 0, 1))


def _independent_components(key: Array, target: Array, mutant: Array, p: ArrayLike) -> Array:
    return jnp.where(draws.chance(key, "crossover", p, target.shape), mutant, target)


@parts.algorithm
class VarianceDE(parts.Algorithm):
    """Adapts each component's parameters to its last change of variance (Zaharie 2003).

        variance factor(F, p, lam) = gamma Var(before) / Var(after)     (eq. 4)

    F is solved for after odd generations, and its partner after even ones. As in the paper's
    Figure 1, no component is forced and the donors may include the target.

    Args:
        pop_size: Default 50.
        gamma: Below 1 hastens convergence, and above 1 delays it.
        adapt: "F-p" (eqs. 7, 8; lam = 0), "F-lambda" (eq. 6; p = 1) or "F" (eq. 7; p fixed).
        p_inf: The least p.
        F, p, lam: First values. By default those that adapt start at random, and p is 0.5 in "F".

    Notes:
        The rules for F and lam solve eq. 6. A component whose variance has vanished counts as
        unchanged.
    """

    gamma: float = parts.number(1.0)
    adapt: str = parts.choice("F-p", ("F-p", "F-lambda", "F"))
    p_inf: float = parts.number(0.01, 0, 1)
    F: float | None = parts.number(None)
    p: float | None = parts.number(None, 0, 1)
    lam: float | None = parts.number(None, 0, 1)
    repair: str = parts.choice("resample", REPAIRS)

    min_size: ClassVar[int] = 3

    def default_size(self, n: int, max_evals: int) -> int:
        return 50

    def init(self, keys: Array, population: Population) -> State:
        ones = jnp.ones_like(population.x[0])

        def first(name: str, fixed: float | None, low: Any, high: float) -> Array:
            given = fixed if getattr(self, name) is None else getattr(self, name)
            if given is not None:
                return given * ones
            return low + draws.unit(keys[0], f"first {name}", ones.shape) * (high - low)

        parameters = Parameters(
            F=first("F", None, 1 / math.sqrt(self.pop_size), 2),
            p=first("p", {"F": 0.5, "F-lambda": 1.0}.get(self.adapt), self.p_inf, 1),
            lam=first("lam", None if self.adapt == "F-lambda" else 0.0, 0, 1),
        )
        return State(population, memory=(parameters, population.variance))

    def ask(self, keys: Array, state: State, context: Context) -> Trials:
        (F, p, lam), _ = state.memory

        def make(key: Array, _: Array, target: Array) -> Trials:
            mutant = rand_to_best_1(key, state.population, None, F, lam)
            cross = _independent_components
            return parts.breed(key, target, mutant, cross, self.repair, context, F=F, CR=p)

        return parts.for_each_member(make, keys, state.population.x)

    def tell(
        self, keys: Array, state: State, trials: Trials, fitness: Array, context: Context
    ) -> tuple[State, Array]:
        population, accepted = select(state.population, trials.x, fitness)
        ((F, p, lam), before), m = state.memory, self.pop_size
        after = population.variance
        c = self.gamma * variance_ratio(before, after)
        odd = context.generation % 2 == 0
        if self.adapt == "F":
            F = balancing_F(c, p, m)
        elif self.adapt == "F-p":
            new_F = balancing_F(c, p, m)
            new_p = balancing_p(c, F, m, self.p_inf)
            F = jnp.where(odd, new_F, F)
            p = jnp.where(odd, p, new_p)
        else:
            new_F = F_given_lam(c, lam, m)
            new_lam = lam_given_F(c, F, m)
            F = jnp.where(odd, new_F, F)
            lam = jnp.where(odd, lam, new_lam)
        return State(population, memory=(Parameters(F, p, lam), after)), accepted


@parts.algorithm
class SelfAdaptiveDE(parts.Algorithm):
    """Runs DE/rand/1 with the best member's CR, or a new one (Zaharie 2009, section 5.2).

        CR_i = a new draw with probability tau, else CR of the best member     (eq. 20)

    Args:
        pop_size: Default n, and at least 20.
        F: The scale factor, unless `adapt_F`.
        crossover: "bin", "exp" or "contiguous".
        uniform: What a new draw is uniform in: "CR", or "p_m" (eq. 19).
        adapt_F: Set F for each member and component by eq. 21, kept in [1/sqrt(m), 2].
        tau: The probability of a new draw.

    Notes:
        A member keeps the CR that made it. Eq. 19 is inverted to 1e-6 in p_m, and not from a table
        with step 0.01.
    """

    F: float = parts.number(0.5)
    crossover: str = parts.choice("bin", ("bin", "exp", "contiguous"))
    uniform: str = parts.choice("CR", ("CR", "p_m"))
    adapt_F: bool = parts.flag(False)
    tau: float = parts.number(0.1, 0, 1)
    repair: str = parts.choice("resample", REPAIRS)

    def default_size(self, n: int, max_evals: int) -> int:
        return max(n, 20)

    def _new_CR(self, key: Array, n: int) -> Array:
        u = draws.unit(key, "CR")
        if self.uniform == "p_m" and self.crossover == "exp":
            return exponential_rate((1 + u * (n - 1)) / n, n)
        return u

    def init(self, keys: Array, population: Population) -> State:
        n = population.x.shape[1]
        traits = {"CR": jax.vmap(lambda key: self._new_CR(key, n))(keys)}
        memory = (jnp.ones(n, population.x.dtype), population.variance) if self.adapt_F else None
        return State(population, traits, memory)

    def ask(self, keys: Array, state: State, context: Context) -> Trials:
        n = len(context.lower)
        best_CR = state.traits["CR"][jnp.argmin(state.population.fitness)]

        def make(key: Array, i: Array, target: Array) -> Trials:
            CR = jnp.where(draws.chance(key, "renew CR", self.tau), self._new_CR(key, n), best_CR)
            F: ArrayLike = self.F
            if self.adapt_F:
                p_m = mutation_probability(self.crossover, CR, n)
                F = balancing_F(state.memory[0], p_m, self.pop_size)
            mutant = rand_1(key, state.population, i, F)
            return parts.breed(
                key, target, mutant, self.crossover, self.repair, context, F=F, CR=CR
            )

        return parts.for_each_member(make, keys, state.population.x)

    def tell(
        self, keys: Array, state: State, trials: Trials, fitness: Array, context: Context
    ) -> tuple[State, Array]:
        population, accepted = select(state.population, trials.x, fitness)
        memory = None
        if self.adapt_F:
            after = population.variance
            memory = (variance_ratio(state.memory[1], after), after)
        return State(population, parts.inherit(state.traits, trials, accepted), memory), accepted
