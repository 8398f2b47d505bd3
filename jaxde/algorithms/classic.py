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
from jaxde.algorithms.components import FIXED, METHODS, Components, Pair
from jaxde.operators import CROSSOVERS, MUTATIONS, REPAIRS, draws, per_component, take
from jaxde.operators.crossover import crossover_rate
from jaxde.operators.mutation import DEFAULT_P, TAKE_P, TERMS, named_mutant
from jaxde.operators.varied import by_name
from jaxde.parts import Context, Population, State, Trials
from jaxde.parts.settings import added_later, names_in

Schedule = Callable[[Array], ArrayLike]

# Each tosses one coin for the whole mutant, which a draw for each component would undo.
_WHOLE_MUTANTS = ("trigonometric", "either-or")
_WITH_STATE = ("archive", "final_size", "adapt_F", "adapt_CR")
_LARGEST_ARCHIVE = 100  # entries for each member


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
class DE(parts.Algorithm):
    """Runs DE/mutation/crossover with generational selection (Zaharie 2009, Algorithm 1).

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
        p: The share of the population that the p-best mutations draw x_pbest from. Default 0.1.
        archive: How many defeated parents are kept for each member. The last point that a mutation
            subtracts is then drawn from the members and the archive (Zhang and Sanderson 2009).
        final_size: The size to which the population shrinks, linearly in the evaluations, by
            losing its worst members (Tanabe and Fukunaga 2014).
        adapt_F: Whose rule adapts F, from the value given: "jde", "jade" or "shade", as in the
            classes of those names, or "cobide" (Wang, Li, Huang and Li 2014).
        adapt_CR: The same for CR or, if `p_m` is given, for p_m (Polakova 2016).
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
    p: float | None = added_later(parts.number(None, 0, 1))
    archive: float | None = added_later(parts.number(None, 0, _LARGEST_ARCHIVE, traced=False))
    final_size: int | None = added_later(parts.count(None))
    adapt_F: str | None = added_later(parts.choice(None, METHODS))
    adapt_CR: str | None = added_later(parts.choice(None, METHODS))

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
        if any(map(self._component_setting, _WITH_STATE)):
            self._check_components()

    def _component_setting(self, name: str) -> Any:
        """Return a component's setting, or None if a subclass uses that name for its own ends."""
        if "later" in self.__dataclass_fields__[name].metadata:
            return getattr(self, name)
        return None

    def _check_components(self) -> None:
        if self._component_setting("adapt_F") and (callable(self.F) or isinstance(self.F, tuple)):
            raise ValueError("adapt_F starts from one number: give F no range or schedule.")
        if self._component_setting("adapt_CR") and callable(self.CR):
            raise ValueError("adapt_CR starts from one number: give CR no schedule.")
        if self._component_setting("archive") and (
            callable(self.mutation) or self.mutation not in TERMS
        ):
            raise ValueError(
                f"mutation {self.mutation!r} takes nothing from an archive: leave archive out, or "
                f"use one of {', '.join(TERMS)}."
            )
        if self._component_setting("archive") and self.donors == "component":
            raise ValueError("an archive holds whole points: use donors='trial', or no archive.")
        if self._component_setting("final_size"):
            self._check_enough_members("final_size", self._component_setting("final_size"))
        for method in ("init", "ask", "tell"):
            own = getattr(type(self), method)
            if own is not getattr(DE, method) and method not in names_in(own):
                used = " and ".join(filter(self._component_setting, _WITH_STATE))
                raise ValueError(
                    f"{type(self).__name__}.{method} replaces the code that honours {used}: "
                    f"call super().{method} in it, or leave that out."
                )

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
        if self._component_setting("final_size"):
            self.capacities()

    def _unused_settings(self) -> tuple[str, ...]:
        if self._component_setting("p") is not None and self.mutation not in TAKE_P:
            return ("p",)
        return ()

    def default_size(self, n: int, max_evals: int) -> int:
        return max(min(max(10 * n, 20), 100), self._component_setting("final_size") or 0)

    def for_problem(self, n: int, max_evals: int) -> Self:
        if self.p_m is None:
            CR: Any = 0.9 if self.CR is None else self.CR
        else:  # this also refuses a p_m that is out of reach
            CR = float(theory.crossover_rate(str(self.crossover), self.p_m, n))
        bound = super().for_problem(n, max_evals)
        if self.p_m is not None and self._component_setting("adapt_CR"):
            return bound
        return dataclasses.replace(bound, CR=CR, p_m=None)

    def fixed_controls(self, n: int) -> dict[str, float]:
        known = {}
        if not callable(self.F) and not self._component_setting("adapt_F"):
            # The variance depends on the mean of F squared.
            low, high = self.F if isinstance(self.F, tuple) else (self.F, self.F)
            known["F"] = math.hypot((low + high) / 2, (high - low) / math.sqrt(12))
        if isinstance(self.CR, float) and not self._component_setting("adapt_CR"):
            known["CR"] = self.CR
            if not callable(self.crossover):
                known["p_m"] = float(theory.mutation_probability(self.crossover, self.CR, n))
                if self.mutation == "rand/1" and not any(map(self._component_setting, _WITH_STATE)):
                    known["critical_F"] = float(theory.critical_F(known["p_m"], self.pop_size))
        return known

    def _draw_F(self, key: Array, context: Context) -> Array:
        if isinstance(self.F, tuple):
            return self.F[0] + draws.unit(key, "F") * (self.F[1] - self.F[0])
        F = self.F(context.generation) if callable(self.F) else self.F
        return jnp.asarray(F, context.lower.dtype)

    @property
    def _chosen_components(self) -> Components:
        adapt_rate = self._component_setting("adapt_CR")
        adapts_p_m = self.p_m is not None and self.CR is None
        return Components(
            adapt_F=self._component_setting("adapt_F") or FIXED,
            adapt_rate=adapt_rate or FIXED,
            rate_name="p_m" if adapts_p_m else "CR",
            archive=self._component_setting("archive"),
            largest_archive=self._component_setting("archive") or 0.0,
            first_size=self._first_members,
            final_size=self._component_setting("final_size"),
        )

    @property
    def _may_be_padded(self) -> bool:
        return type(self) is DE

    @property
    def ties(self) -> bool:
        return self.selection == "ties"

    @property
    def immediate(self) -> bool:
        return self.updating == "immediate"

    def capacities(self) -> tuple[int, ...]:
        return parts.stages(self.pop_size, self._component_setting("final_size") or self.pop_size)

    def init(self, keys: Array, population: Population) -> State:
        # A range or a schedule is never adapted, so no start is read for it.
        F, rate = (
            0.0 if callable(given) or isinstance(given, tuple) else given
            for given in (self.F, self.p_m if self.CR is None else self.CR)
        )
        return self._chosen_components.init(super().init(keys, population), Pair(F, rate))

    def trial(self, key: Array, i: Array, state: State, context: Context) -> Trials:
        return self._trial(state, context, key, i, take(state.population.x, i))

    def ask(self, keys: Array, state: State, context: Context) -> Trials:
        # Each member brings its own row, which is cheaper than looking it up.
        return parts.for_each_member(
            functools.partial(self._trial, state, context), keys, state.population.x
        )

    def _trial(self, state: State, context: Context, key: Array, i: Array, target: Array) -> Trials:
        CR: Any = jnp.clip(self.CR(context.generation), 0, 1) if callable(self.CR) else self.CR
        controls = {"F": self._draw_F(key, context), "CR": CR}
        if self._chosen_components.adapts:
            controls = self._draw_adapted_controls(key, i, state, Pair(controls["F"], CR))
        crossover = self.crossover
        if callable(crossover):
            crossover = _plug_in("crossover", crossover, target)
        mutant = self._mutation_function(state, target)(key, state.population, i, controls["F"])
        return parts.breed(key, target, mutant, crossover, self.repair, context, **controls)

    def _draw_adapted_controls(
        self, key: Array, i: Array, state: State, fixed: Pair
    ) -> dict[str, Array]:
        """Draw a trial's controls: F, CR and, if it is that which is adapted, p_m."""
        F, rate = self._chosen_components.draw(key, i, state, fixed)
        if self._chosen_components.rate_name == "CR":
            return {"F": F, "CR": rate}
        assert not callable(self.crossover)
        n = state.population.x.shape[1]
        CR = by_name(self.crossover, lambda name: crossover_rate(name, rate, n))
        return {"F": F, "CR": CR, "p_m": rate}

    def _mutation_function(self, state: State, target: Array) -> Callable[..., Array]:
        if callable(self.mutation):
            return _plug_in("mutation", self.mutation, target)
        p = self._component_setting("p")
        mutate = functools.partial(
            named_mutant,
            self.mutation,
            lam=self.lam,
            p=DEFAULT_P if p is None else p,
            archive=self._chosen_components.archive_in(state),
        )
        if self.donors == "component":
            return functools.partial(per_component, mutation=mutate)
        return mutate

    def tell(
        self, keys: Array, state: State, trials: Trials, fitness: Array, context: Context
    ) -> tuple[State, Array]:
        components = self._chosen_components
        state = components.learn(keys, state, trials, fitness)
        state, accepted = super().tell(keys, state, trials, fitness, context)
        return components.after_selection(state, trials, accepted, context), accepted

    def trim(self, state: State, capacity: int) -> State:
        return self._chosen_components.trim(super().trim(state, capacity))
