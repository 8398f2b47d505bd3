"""Define the frame that gives an algorithm DE's components as settings."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

from jax import Array
from jax.typing import ArrayLike

from jaxde._code_names import names_in
from jaxde.operators.crossover import crossover_rate
from jaxde.operators.mutation import DEFAULT_P, TAKE_P, TERMS, named_mutant
from jaxde.operators.population import Population
from jaxde.operators.varied import by_name
from jaxde.parts import populations
from jaxde.parts.base import Algorithm
from jaxde.parts.components import FIXED, METHODS, Components, Pair
from jaxde.parts.later_settings import added_later, is_later
from jaxde.parts.settings import algorithm, choice, count, number
from jaxde.parts.state import Context, State, Trials

_WITH_STATE = ("archive", "final_size", "adapt_F", "adapt_CR")
_LARGEST_ARCHIVE = 100  # entries for each member


def _is_one_number(setting: object) -> bool:
    return not (callable(setting) or isinstance(setting, tuple))


@algorithm
class Modular(Algorithm):
    """Gives an algorithm an archive, a shrinking population and adaptation, as `DE` has them.

    A subclass makes the trials. It takes their F and CR from `adapt_controls`, and passes those on
    to `breed`. Any archive is `state.memory.archive`. Adaptation starts from the subclass's
    settings `F`, and `CR` or else `p_m`; without them, from 0.5.

    Args:
        p: The share of the population that the p-best mutations draw x_pbest from. Default 0.1.
        archive: How many defeated parents are kept for each member. The last point that a mutation
            subtracts is then drawn from the members and the archive (Zhang and Sanderson 2009).
        final_size: The size to which the population shrinks, linearly in the evaluations, by
            losing its worst members (Tanabe and Fukunaga 2014).
        adapt_F: Whose rule adapts F, from the value given: "jde", "jade" or "shade", as in the
            classes of those names, or "cobide" (Wang, Li, Huang and Li 2014).
        adapt_CR: The same for CR or, if `p_m` is given, for p_m (Polakova 2016).
    """

    _: dataclasses.KW_ONLY
    p: float | None = added_later(number(None, 0, 1))
    archive: float | None = added_later(number(None, 0, _LARGEST_ARCHIVE, traced=False))
    final_size: int | None = added_later(count(None))
    adapt_F: str | None = added_later(choice(None, METHODS))
    adapt_CR: str | None = added_later(choice(None, METHODS))

    def __post_init__(self) -> None:
        super().__post_init__()
        used = self.components_in_use
        if not used:
            return
        for name in ("F", "CR"):
            if f"adapt_{name}" in used and not _is_one_number(getattr(self, name, None)):
                raise ValueError(
                    f"adapt_{name} starts from one number: give {name} no range or schedule."
                )
        mutation = getattr(self, "mutation", None)
        if "archive" in used and mutation is not None and mutation not in tuple(TERMS):
            raise ValueError(
                f"mutation {mutation!r} takes nothing from an archive: leave archive out, or "
                f"use one of {', '.join(TERMS)}."
            )
        for method in ("init", "ask", "tell"):
            self._check_still_called(method)

    def _check_still_called(self, method: str) -> None:
        """Refuse an override that cuts off the code which honours the components."""
        kind = type(self)
        owners = [base for base in kind.__mro__ if method in vars(base) and base is not Algorithm]
        for owner in owners[:-1]:
            if names_in(vars(owner)[method]).isdisjoint((method, "adapt_controls")):
                raise ValueError(
                    f"{owner.__name__}.{method} replaces the code that honours "
                    f"{' and '.join(self.components_in_use)}: call super().{method} in it, or "
                    "leave that out."
                )

    def _component_setting(self, name: str) -> Any:
        """Return a component's setting, or None if a subclass uses that name for its own ends."""
        if is_later(self.__dataclass_fields__.get(name)):
            return getattr(self, name)
        return None

    @property
    def components_in_use(self) -> dict[str, Any]:
        """Return those of `archive`, `final_size`, `adapt_F` and `adapt_CR` that are on."""
        settings = {name: self._component_setting(name) for name in _WITH_STATE}
        return {name: value for name, value in settings.items() if value}

    def _unused_settings(self) -> tuple[str, ...]:
        mutation = getattr(self, "mutation", None)
        if self._component_setting("p") is None or mutation is None or mutation in TAKE_P:
            return ()
        return ("p",)

    @property
    def _may_be_padded(self) -> bool:
        return True

    @property
    def _chosen_components(self) -> Components:
        used = self.components_in_use
        adapts_p_m = getattr(self, "p_m", None) is not None and getattr(self, "CR", None) is None
        return Components(
            adapt_F=used.get("adapt_F", FIXED),
            adapt_rate=used.get("adapt_CR", FIXED),
            rate_name="p_m" if adapts_p_m else "CR",
            archive=used.get("archive", 0.0),
            largest_archive=used.get("archive", 0.0),
            first_size=self._first_members,
            final_size=used.get("final_size"),
        )

    def check_size(self) -> None:
        super().check_size()
        if min(self.capacities()) < self.min_size:
            raise ValueError(
                f"final_size = {self.final_size} is too small for {type(self).__name__}: "
                f"use at least {self.min_size}."
            )

    def capacities(self) -> tuple[int, ...]:
        last = self.components_in_use.get("final_size", self.pop_size)
        return populations.stages(self.pop_size, last)

    def init(self, keys: Array, population: Population) -> State:
        components = self._chosen_components
        given = (getattr(self, name, None) for name in ("F", components.rate_name))
        start = (one if one is not None and _is_one_number(one) else 0.5 for one in given)
        return components.init(super().init(keys, population), Pair(*start))

    def adapt_controls(
        self, key: Array, i: Array, state: State, F: ArrayLike, CR: ArrayLike
    ) -> dict[str, ArrayLike]:
        """Draw the controls of member i's trial. One that is not adapted keeps the value given.

        Returns:
            "F", "CR" and, if it is that which is adapted, "p_m".
        """
        components = self._chosen_components
        if not components.adapts:
            return {"F": F, "CR": CR}
        F, rate = components.draw(key, i, state, Pair(F, CR))
        if components.rate_name == "CR":
            return {"F": F, "CR": rate}
        n = state.population.x.shape[1]
        CR = by_name(getattr(self, "crossover", "bin"), lambda name: crossover_rate(name, rate, n))
        return {"F": F, "CR": CR, "p_m": rate}

    def named_mutation(
        self, name: str, state: State, lam: ArrayLike | None = None
    ) -> Callable[..., Array]:
        """Give the mutation of this name the algorithm's `p` and its archive.

        Returns:
            A function `(key, population, i, F) -> mutant`.
        """
        p = self._component_setting("p")
        archive = self._chosen_components.archive_in(state)
        return functools.partial(
            named_mutant, name, lam=lam, p=DEFAULT_P if p is None else p, archive=archive
        )

    def tell(
        self, keys: Array, state: State, trials: Trials, fitness: Array, context: Context
    ) -> tuple[State, Array]:
        components = self._chosen_components
        state = components.learn(keys, state, trials, fitness)
        state, accepted = super().tell(keys, state, trials, fitness, context)
        return components.after_selection(state, trials, accepted, context), accepted

    def trim(self, state: State, capacity: int) -> State:
        return self._chosen_components.trim(super().trim(state, capacity))
