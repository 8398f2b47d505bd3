"""Stack settings of DE that differ in operators and sizes, so that one program runs them all."""

import copy
import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxde import parts
from jaxde.algorithms.classic import DE
from jaxde.operators.mutation import varied_mutant
from jaxde.operators.varied import by_name, of_each_run

OPERATORS = ("mutation", "crossover", "repair", "selection")


def _varying() -> Any:
    """Declare a setting that is one name for the whole batch, or else `Varied`."""
    return parts.setting(None, lambda _, value: value, traced=True)


@parts.algorithm
class MixedDE(DE):
    """Runs DE with each run's own operators and size, in populations of `pop_size` rows.

    Attributes:
        members: Each run's size, if those differ. Its other rows are never evaluations.
    """

    mutation: Any = _varying()
    crossover: Any = _varying()
    repair: Any = _varying()
    selection: Any = _varying()
    members: Array | None = parts.count(None, traced=True)

    def __post_init__(self) -> None:
        """Check nothing: each run's settings were checked as a `DE`."""

    @property
    def _first_members(self) -> Array | int:
        return self.pop_size if self.members is None else self.members

    @property
    def ties(self) -> bool:
        return by_name(self.selection, lambda name: name == "ties")

    def _named_mutation(self) -> Callable[..., Array]:
        if isinstance(self.mutation, str):
            return super()._named_mutation()
        return functools.partial(varied_mutant, self.mutation, lam=self.lam)


def can_mix(algorithm: parts.Algorithm) -> bool:
    """Return True for DE itself with no function in it. Other code may rely on plain settings."""
    return type(algorithm) is DE and not any(map(callable, vars(algorithm).values()))


def _without_choices(algorithm: parts.Algorithm) -> parts.Algorithm:
    """Blank the settings in which the runs of a `MixedDE` may differ."""
    blanks = dict.fromkeys(OPERATORS)
    if algorithm.immediate:  # the host may select, between two calls of a Python function
        del blanks["selection"]
    # Only this start draws the same first rows, however many follow.
    if isinstance(algorithm.start, str) and algorithm.start == "uniform":
        blanks["pop_size"] = None
    blanked = copy.copy(algorithm)
    vars(blanked).update(blanks)
    return blanked


def structure(algorithm: parts.Algorithm) -> Hashable:
    """Return what must be equal for algorithms that `can_mix` to be stacked."""
    return jax.tree.structure(_without_choices(algorithm))


def _stack_numbers(algorithms: Sequence[parts.Algorithm]) -> parts.Algorithm:
    return jax.tree.map(lambda *leaves: np.array(leaves), *algorithms)


def stack(algorithms: Sequence[parts.Algorithm]) -> parts.Algorithm:
    """Make one algorithm with a row for each. What they all have in common stays a constant."""
    if not can_mix(algorithms[0]):
        return _stack_numbers(algorithms)
    sizes = np.array([one.pop_size for one in algorithms])
    members = sizes if sizes.min() < sizes.max() else None
    names = {field: of_each_run([vars(one)[field] for one in algorithms]) for field in OPERATORS}
    if members is None and all(isinstance(name, str) for name in names.values()):
        return _stack_numbers(algorithms)
    numbers = _stack_numbers([_without_choices(one) for one in algorithms])
    settings = numbers._settings()
    settings.update(names, pop_size=int(sizes.max()), members=members)
    return MixedDE(**settings)
