"""Classic DE, with fixed or scheduled parameters."""

import functools
import math
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde import theory
from jaxde._checks import check_number
from jaxde._precision import is_traced
from jaxde.algorithms.base import Algorithm, Context, State, Trials
from jaxde.algorithms.breeding import breed, for_each_member, plug_in
from jaxde.algorithms.settings import algorithm, choice, number, setting
from jaxde.operators import draws
from jaxde.operators.crossover import CROSSOVERS
from jaxde.operators.mutation import MUTATIONS
from jaxde.operators.population import select
from jaxde.operators.repair import REPAIRS


def _check_F(name: str, value: Any) -> Any:
    if callable(value):
        return value
    if isinstance(value, tuple | list) or np.ndim(value):
        if len(value) != 2:
            raise ValueError(
                f"F must be a number, a (low, high) range or a schedule, not {value!r}. "
                "To compare several values, put them in the grid."
            )
        low = check_number("F", value[0], 0)
        return low, check_number("the upper end of F's range", value[1], low)
    return check_number(name, value, 0)


def _check_CR(name: str, value: Any) -> Any:
    return value if callable(value) else check_number(name, value, 0, 1)


@algorithm
class DE(Algorithm):
    """DE/mutation/crossover with generational selection (Zaharie 2009, Algorithm 1).

    Args:
        pop_size: Default 10 n, kept between 20 and 100.
        F: A number; a (low, high) range, drawn anew for each trial; or an optax schedule of the
            generation, counted from 0.
        CR: A number or a schedule (clipped to [0, 1]). Default 0.9.
        p_m: The share of components to mutate, in place of CR.
        mutation: A name, or a function `(key, population, i, F) -> mutant`.
        crossover: A name, or a function `(key, target, mutant, CR) -> trial`.
        repair: What becomes of a component outside its bounds.
        lam: The papers' lambda, for the three `-to-` mutations. Default F.
        selection: "strict" needs f(trial) < f(target); "ties" accepts an equal trial.
    """

    F: Any = setting(0.5, _check_F, traced=True)
    CR: Any = setting(None, _check_CR, traced=True)
    p_m: Any = number(None, 0, 1)
    mutation: Any = choice("rand/1", MUTATIONS, or_function=True)
    crossover: Any = choice("bin", CROSSOVERS, or_function=True)
    repair: str = choice("resample", REPAIRS)
    lam: Any = number(None, 0, 1)
    selection: str = choice("strict", ("strict", "ties"))

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.p_m is not None and self.CR is not None:
            raise ValueError("give CR or p_m, not both: each one fixes the other.")
        if self.p_m is not None and callable(self.crossover):
            raise ValueError("p_m needs a named crossover, whose law is known: give CR instead.")

    def _check_size(self) -> None:
        if not callable(self.mutation):
            smallest = MUTATIONS[self.mutation].smallest_population
            if self.pop_size < smallest:
                raise ValueError(
                    f"pop_size = {self.pop_size} is too small for mutation {self.mutation!r}: "
                    f"use at least {smallest}."
                )

    def _default_size(self, n: int) -> int:
        return min(max(10 * n, 20), 100)

    def _bind(self, n: int) -> Self:
        if self.p_m is None:
            CR = 0.9 if self.CR is None else self.CR
        else:
            CR = float(theory.crossover_rate(self.crossover, self.p_m, n))
        return super()._bind(n)._replace(CR=CR, p_m=None)

    def _fixed_controls(self, n: int) -> dict[str, float]:
        if is_traced(self):
            return {}
        known = {}
        if not callable(self.F):
            # The variance depends on the mean of F squared.
            low, high = self.F if isinstance(self.F, tuple) else (self.F, self.F)
            known["F"] = math.hypot((low + high) / 2, (high - low) / math.sqrt(12))
        if not callable(self.CR):
            known["CR"] = self.CR
            if not callable(self.crossover):
                known["p_m"] = float(theory.mutation_probability(self.crossover, self.CR, n))
                if self.mutation == "rand/1":
                    known["critical_F"] = float(theory.critical_F(known["p_m"], self.pop_size))
        return known

    def _draw_F(self, key: Array, context: Context) -> Array:
        if isinstance(self.F, tuple):
            return self.F[0] + draws.unit(key, "F") * (self.F[1] - self.F[0])
        F = self.F(context.generation) if callable(self.F) else self.F
        return jnp.asarray(F, context.lower.dtype)

    def _ask(self, keys: Array, state: State, context: Context) -> Trials:
        CR = jnp.clip(self.CR(context.generation), 0, 1) if callable(self.CR) else self.CR
        crossover = self.crossover
        if callable(crossover):
            crossover = plug_in("crossover", crossover, context.lower)
        if callable(self.mutation):
            mutate = plug_in("mutation", self.mutation, context.lower)
        else:
            named = MUTATIONS[self.mutation]
            options = {"lam": self.lam} if named.takes_lam else {}
            mutate = functools.partial(named.function, **options)

        def make(key: Array, i: Array, target: Array) -> Trials:
            F = self._draw_F(key, context)
            mutant = mutate(key, state.population, i, F)
            return breed(key, target, mutant, crossover, self.repair, context, F=F, CR=CR)

        return for_each_member(make, keys, state.population.x)

    def _tell(
        self, keys: Array, state: State, trials: Trials, fitness: Array, context: Context
    ) -> tuple[State, Array]:
        population, accepted = select(state.population, trials.x, fitness, self.selection == "ties")
        return State(population), accepted
