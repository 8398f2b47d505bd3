"""Define DE, whose operators, parameters and their control are all settings."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, Self

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxde import parts, theory
from jaxde.operators import CROSSOVERS, MUTATIONS, REPAIRS, draws, per_component, take
from jaxde.parts import Context, State, Trials

Schedule = Callable[[Array], ArrayLike]

# Each tosses one coin for the whole mutant, which a draw for each component would undo.
_WHOLE_MUTANTS = ("trigonometric", "either-or")


def _plug_in(role: str, function: Callable[..., Array], like: Array) -> Callable[..., Array]:
    """Give a user's operator a key of its own, and check that it returns one point."""

    def call(key: Array, *arguments: Any) -> Array:
        point = jnp.asarray(function(draws.subkey(key, role), *arguments), like.dtype)
        if point.shape != like.shape:
            raise ValueError(
                f"{role} must return one point of shape {like.shape}, not shape {point.shape}."
            )
        return point

    return call


@parts.algorithm
class DE(parts.Modular):
    """Runs DE/mutation/crossover with generational selection (Zaharie 2009, Algorithm 1).

    It also takes the components `p`, `archive`, `final_size`, `adapt_F` and `adapt_CR`, which
    `parts.Modular` describes.

    Args:
        pop_size: Default 10 n, kept between 20 and 100.
        F: A number; a (low, high) range, drawn anew for each trial; or an optax schedule of the
            generation, counted from 0.
        CR: A number or a schedule (clipped to [0, 1]). Default 0.9.
        p_m: The share of components to mutate, in place of CR.
        mutation: A name, or a function `(key, population, i, F) -> mutant`.
        crossover: A name, or a function `(key, target, mutant, CR) -> trial`.
        repair: What becomes of a component outside its bounds.
        lam: The papers' lambda, for the `-to-` mutations when given by name. Default F. A
            function is called without it, so bind its own with `functools.partial`.
        selection: "strict" needs f(trial) < f(target); "ties" accepts an equal trial.
        updating: "deferred" builds a whole generation from one population. With "immediate", a
            winner enters at once and later trials see it, so they are evaluated one by one.
        donors: "trial" draws r1, r2, ... once for a mutant. "component" draws them afresh for each
            of its components, as `operators.per_component` does. That is refused for
            "trigonometric" and "either-or", which choose one rule for a whole mutant.
    """

    F: float | tuple[float, float] | Schedule = parts.number(0.5, or_function=True, or_range=True)
    CR: float | Schedule | None = parts.number(None, 0, 1, or_function=True)
    p_m: float | None = parts.number(None, 0, 1)
    mutation: str | Callable[..., Array] = parts.choice("rand/1", MUTATIONS, or_function=True)
    crossover: str | Callable[..., Array] = parts.choice("bin", CROSSOVERS, or_function=True)
    repair: str = parts.choice("resample", REPAIRS)
    lam: float | None = parts.number(None, 0, 1)
    selection: str = parts.choice("strict", ("strict", "ties"))
    updating: str = parts.choice("deferred", ("deferred", "immediate"))
    _: dataclasses.KW_ONLY
    donors: str = parts.choice("trial", ("trial", "component"))

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.p_m is not None and self.CR is not None:
            raise ValueError("give CR or p_m, not both: each one fixes the other.")
        if self.p_m is not None and callable(self.crossover):
            raise ValueError("p_m needs a named crossover, whose law is known: give CR instead.")
        if self.donors == "component" and callable(self.mutation):
            raise ValueError(
                "donors='component' needs a named mutation, since a function draws its own "
                "donors: call operators.per_component inside your function instead."
            )
        if self.donors == "component" and self.mutation in _WHOLE_MUTANTS:
            raise ValueError(
                f"mutation {self.mutation!r} chooses one rule for a whole mutant, so it cannot "
                "have donors='component': use another mutation, or donors='trial'."
            )
        components = self.components_in_use
        if self.donors == "component" and "archive" in components:
            raise ValueError("an archive holds whole points: use donors='trial', or no archive.")
        if "final_size" in components:
            self._check_enough_members("final_size", components["final_size"])

    def _check_enough_members(self, name: str, size: int) -> None:
        if not callable(self.mutation):
            smallest = MUTATIONS[self.mutation].smallest_population
            if size < smallest:
                raise ValueError(
                    f"{name} = {size} is too small for mutation {self.mutation!r}: "
                    f"use at least {smallest}."
                )

    def check_size(self) -> None:
        self._check_enough_members("pop_size", self.pop_size)
        if "final_size" in self.components_in_use:
            self.capacities()

    def default_size(self, n: int, max_evals: int) -> int:
        return max(min(max(10 * n, 20), 100), self.components_in_use.get("final_size", 0))

    def for_problem(self, n: int, max_evals: int) -> Self:
        if self.p_m is None:
            CR: Any = 0.9 if self.CR is None else self.CR
        else:  # this also refuses a p_m that is out of reach
            CR = float(theory.crossover_rate(str(self.crossover), self.p_m, n))
        bound = super().for_problem(n, max_evals)
        if self.p_m is not None and "adapt_CR" in self.components_in_use:
            return bound
        return dataclasses.replace(bound, CR=CR, p_m=None)

    def fixed_controls(self, n: int) -> dict[str, float]:
        known = {}
        components = self.components_in_use
        if not callable(self.F) and "adapt_F" not in components:
            # The variance depends on the mean of F squared.
            low, high = self.F if isinstance(self.F, tuple) else (self.F, self.F)
            known["F"] = math.hypot((low + high) / 2, (high - low) / math.sqrt(12))
        if isinstance(self.CR, float) and "adapt_CR" not in components:
            known["CR"] = self.CR
            if not callable(self.crossover):
                known["p_m"] = float(theory.mutation_probability(self.crossover, self.CR, n))
                if self.mutation == "rand/1" and not components:
                    known["critical_F"] = float(theory.critical_F(known["p_m"], self.pop_size))
        return known

    def _draw_F(self, key: Array, context: Context) -> Array:
        if isinstance(self.F, tuple):
            return self.F[0] + draws.unit(key, "F") * (self.F[1] - self.F[0])
        F = self.F(context.generation) if callable(self.F) else self.F
        return jnp.asarray(F, context.lower.dtype)

    @property
    def ties(self) -> bool:
        return self.selection == "ties"

    @property
    def immediate(self) -> bool:
        return self.updating == "immediate"

    def trial(self, key: Array, i: Array, state: State, context: Context) -> Trials:
        return self._trial(state, context, key, i, take(state.population.x, i))

    def ask(self, keys: Array, state: State, context: Context) -> Trials:
        # Each member brings its own row, which is cheaper than looking it up.
        return parts.for_each_member(
            functools.partial(self._trial, state, context), keys, state.population.x
        )

    def _trial(self, state: State, context: Context, key: Array, i: Array, target: Array) -> Trials:
        CR: Any = jnp.clip(self.CR(context.generation), 0, 1) if callable(self.CR) else self.CR
        controls = self.adapt_controls(key, i, state, self._draw_F(key, context), CR)
        crossover = self.crossover
        if callable(crossover):
            crossover = _plug_in("crossover", crossover, target)
        if callable(self.mutation):
            mutate = _plug_in("mutation", self.mutation, target)
        else:
            mutate = self.named_mutation(self.mutation, state, self.lam)
            if self.donors == "component":
                mutate = functools.partial(per_component, mutation=mutate)
        mutant = mutate(key, state.population, i, controls["F"])
        return parts.breed(key, target, mutant, crossover, self.repair, context, **controls)
