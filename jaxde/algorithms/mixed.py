"""Stack settings of DE that differ in components and sizes, so that one program runs them all."""

import copy
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxde import parts
from jaxde.algorithms.classic import DE
from jaxde.operators.mutation import DEFAULT_P, TAKE_P
from jaxde.operators.varied import by_name, of_each_run
from jaxde.parts.components import FIXED, Components

OPERATORS = ("mutation", "crossover", "repair", "selection", "adapt_F", "adapt_CR")
# Each value of these is a program of its own for any other class.
FIELDS = (*OPERATORS, "pop_size", "archive", "final_size")


class Layout(NamedTuple):
    """Holds what a program must know of its runs' settings. The rest of them is data."""

    names: tuple[tuple[str, ...], ...]  # those in use, for each of OPERATORS
    rows: int
    pads: bool  # whether any run starts with fewer members than that
    archive: float  # the most entries for each member
    final_size: int | None  # the least, if any population shrinks


def _varying() -> Any:
    """Declare a setting that is one value for the whole batch, or else has one for each run."""
    return parts.setting(None, lambda _, value: value, traced=True)


@parts.algorithm
class MixedDE(DE):
    """Runs DE with each run's own components and size, in populations of `pop_size` rows.

    Its `archive` and `final_size` are those of its `Layout`.

    Attributes:
        members: Each run's first size, if those differ. Its other rows are never evaluations.
        own_archive, own_final_size: Each run's own, if any run has one.
    """

    mutation: Any = _varying()
    crossover: Any = _varying()
    repair: Any = _varying()
    selection: Any = _varying()
    adapt_F: Any = _varying()
    adapt_CR: Any = _varying()
    members: Array | None = _varying()
    own_archive: Array | None = _varying()
    own_final_size: Array | None = _varying()

    def __post_init__(self) -> None:
        """Check nothing: each run's settings were checked as a `DE`."""

    @property
    def _first_members(self) -> Array | int:
        return self.pop_size if self.members is None else self.members

    @property
    def _chosen_components(self) -> Components:
        return super()._chosen_components._replace(
            adapt_F=self.adapt_F,
            adapt_rate=self.adapt_CR,
            archive=self.own_archive,
            final_size=self.own_final_size,
        )

    @property
    def ties(self) -> bool:
        return by_name(self.selection, lambda name: name == "ties")


def can_mix(algorithm: parts.Algorithm) -> bool:
    """Return True for DE itself with no function in it. Other code may rely on plain settings."""
    return type(algorithm) is DE and not any(map(callable, vars(algorithm).values()))


def _without_choices(algorithm: parts.Algorithm) -> parts.Algorithm:
    """Blank the settings in which the runs of a `MixedDE` may differ."""
    blanks = dict.fromkeys((*FIELDS, "p"))
    if algorithm.immediate:  # the host may select, between two calls of a Python function
        del blanks["selection"]
    # Only this start draws the same first rows, however many follow.
    if not (isinstance(algorithm.start, str) and algorithm.start == "uniform"):
        del blanks["pop_size"]
    blanked = copy.copy(algorithm)
    vars(blanked).update(blanks)
    return blanked


def structure(algorithm: parts.Algorithm) -> Hashable:
    """Return what must be equal for algorithms that `can_mix` to be stacked."""
    return jax.tree.structure(_without_choices(algorithm))


def _column(algorithms: Sequence[parts.Algorithm], field: str) -> list[Any]:
    return [getattr(one, field) for one in algorithms]


def _names(algorithms: Sequence[parts.Algorithm], field: str) -> list[str]:
    return [name or FIXED for name in _column(algorithms, field)]


def layout_of(algorithms: Sequence[parts.Algorithm]) -> Layout:
    """Return the smallest layout that holds these bound algorithms, all of one `structure`."""
    sizes = _column(algorithms, "pop_size")
    return Layout(
        names=tuple(tuple(sorted(set(_names(algorithms, field)))) for field in OPERATORS),
        rows=max(sizes),
        pads=min(sizes) < max(sizes),
        archive=max(rate or 0.0 for rate in _column(algorithms, "archive")),
        final_size=min(filter(None, _column(algorithms, "final_size")), default=None),
    )


def _stack_numbers(algorithms: Sequence[parts.Algorithm]) -> parts.Algorithm:
    return jax.tree.map(lambda *leaves: np.array(leaves), *algorithms)


def stack(algorithms: Sequence[parts.Algorithm], layout: Layout | None = None) -> parts.Algorithm:
    """Make one algorithm with a row for each, whose program depends on the layout alone.

    Without a layout, what the algorithms all have in common stays a constant.
    """
    if not can_mix(algorithms[0]):
        return _stack_numbers(algorithms)
    if layout is None:
        if len(set(map(jax.tree.structure, algorithms))) == 1:
            return _stack_numbers(algorithms)
        layout = layout_of(algorithms)

    settings = _stack_numbers([_without_choices(one) for one in algorithms])._settings()
    settings.update(pop_size=layout.rows, archive=layout.archive, final_size=layout.final_size)
    in_use = dict(zip(OPERATORS, layout.names, strict=True))
    for field, names in in_use.items():
        settings[field] = of_each_run(_names(algorithms, field), names)

    def numbers(field: str, default: float | np.ndarray) -> np.ndarray:
        given = np.array(_column(algorithms, field), float)  # None becomes NaN
        return np.where(np.isnan(given), default, given)

    sizes = np.array(_column(algorithms, "pop_size"))
    if layout.pads:
        settings["members"] = sizes
    if layout.archive:
        settings["own_archive"] = numbers("archive", 0.0)
    if layout.final_size is not None:
        settings["own_final_size"] = numbers("final_size", sizes).astype(int)
    if any(name in TAKE_P for name in in_use["mutation"]):
        settings["p"] = numbers("p", DEFAULT_P)
    return MixedDE(**settings)
