"""From a sweep's arguments to its list of settings."""

import dataclasses
import itertools
import math
import numbers
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxde._checks import check_count, match_name
from jaxde.parts import Algorithm
from jaxde.problems.problem import Problem
from jaxde.study.description import function_name, setting_names, with_settings

MAX_RUNS = 10_000_000


class Setting(NamedTuple):
    """One problem with one algorithm at one point of the grid."""

    labels: dict[str, Any]
    problem: Any  # its key in Design.problems
    base: Any  # the algorithm's key in Design.algorithms
    algorithm: Algorithm


@dataclasses.dataclass(frozen=True)
class Design:
    """Every setting times every seed, with the seeds varying fastest."""

    problems: dict[Any, Problem]
    algorithms: dict[Any, Algorithm]
    axes: tuple[str, ...]
    settings: list[Setting]
    seeds: np.ndarray

    @property
    def runs(self) -> int:
        """How many there are in all."""
        return len(self.settings) * len(self.seeds)


def _label(value: Any) -> Any:
    """A value as a table's cell: a number or text."""
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, str | numbers.Real):
        return value
    if isinstance(value, np.ndarray):
        return "given"
    return function_name(value) if callable(value) else str(value)


def own_name(value: Algorithm | Problem) -> str:
    """A problem's name, or an algorithm's class."""
    if isinstance(value, Problem):
        return value.name
    inner = getattr(value, "algorithm", None)
    return type(value).__name__ + (f":{own_name(inner)}" if isinstance(inner, Algorithm) else "")


def _by_own_names(values: Sequence[Any]) -> dict[str, Any]:
    """Entries that share a name are told apart by the settings or size in which they differ."""

    def traits(value: Any) -> dict[str, Any]:
        found = {"n": value.dim} if isinstance(value, Problem) else value._settings()
        return {name: _label(trait) for name, trait in found.items()}

    named = {}
    for value in values:
        name = own_name(value)
        if len(twins := [traits(one) for one in values if own_name(one) == name]) > 1:
            own = traits(value).items()
            differing = (f"{k}={v}" for k, v in own if any(twin.get(k) != v for twin in twins))
            name += f"({', '.join(differing)})"
        if name in named:
            raise ValueError(
                f"{own_name(value)} is listed twice: give it once, or name each in a dict."
            )
        named[name] = value
    return named


def _named(what: str, given: Any, kind: type, example: str) -> dict[Any, Any]:
    if isinstance(given, list | tuple) and all(isinstance(value, kind) for value in given):
        given = _by_own_names(given)
    named = (
        {_label(key): value for key, value in given.items()}
        if isinstance(given, Mapping)
        else {"": given}
    )
    if not named or not all(isinstance(value, kind) for value in named.values()):
        raise ValueError(
            f"{what} must be a value such as {example}, or a list or dict of them; not {given!r}."
        )
    return named


def _axis_values(name: str, values: Any) -> list[Any]:
    if (
        isinstance(values, str | Mapping)
        or not isinstance(values, Iterable)
        or getattr(values, "ndim", 1) == 0
    ):
        raise ValueError(f"grid[{name!r}] must be a list of values, such as [{values!r}].")
    listed = list(values)
    if not listed:
        raise ValueError(f"grid[{name!r}] is empty: give it a value, or leave it out.")
    return listed


def _axis_labels(name: str, values: list[Any], algorithm: Algorithm) -> list[Any]:
    """Labels in their standard spelling. Functions and arrays with the same label are numbered."""
    inner = algorithm._settings().get("algorithm")
    owner: Any = algorithm if name in algorithm._settings() else inner
    check = owner.__dataclass_fields__[name].metadata["check"]
    labels: dict[Any, None] = {}
    for place, value in enumerate((check(name, value) for value in values), start=1):
        label = _label(value)
        if label in labels and not (callable(value) or isinstance(value, np.ndarray)):
            raise ValueError(f"grid[{name!r}] holds {label!r} twice: give each value once.")
        labels[f"{label} #{place}" if label in labels else label] = None
    return list(labels)


def _seeds(seeds: Any, settings: int) -> np.ndarray:
    counted = not isinstance(seeds, Iterable) or getattr(seeds, "ndim", 1) == 0
    if counted:
        seeds = range(check_count("seeds", seeds, high=2**32))
    elif not hasattr(seeds, "__len__"):
        seeds = list(itertools.islice(seeds, MAX_RUNS + 1))
    if settings * len(seeds) > MAX_RUNS:
        raise ValueError(
            f"{settings:,} settings times {len(seeds):,} seeds make {settings * len(seeds):,} "
            f"runs, and a sweep is limited to {MAX_RUNS:,}: use a smaller grid or fewer seeds."
        )
    if counted:
        return np.arange(len(seeds))
    listed = [check_count("each of seeds", seed, 0, 2**32 - 1) for seed in seeds]
    if not listed or len(set(listed)) < len(listed):
        raise ValueError("seeds must be a count, or a list of different seeds that is not empty.")
    return np.array(listed)


def make_design(problem: Any, algorithm: Any, grid: Any, seeds: Any) -> Design:
    """Check the arguments and list every combination."""
    problems = _named("problem", problem, Problem, "jaxde.Problem(fun, bounds)")
    algorithms = _named("algorithm", algorithm, Algorithm, "jaxde.DE()")
    if not isinstance(grid, Mapping | None):
        raise ValueError(f"grid must be a dict such as {{'CR': [0.1, 0.9]}}, not {grid!r}.")
    axes: dict[str, list[Any]] = {}
    for key, values in (grid or {}).items():
        (name,) = {
            match_name(f"grid key for {type(base).__name__}", key, setting_names(base))
            for base in algorithms.values()
        }
        if name in axes:
            raise ValueError(f"grid names {name!r} twice: give it once.")
        axes[name] = _axis_values(name, values)
    seed_list = _seeds(seeds, len(problems) * len(algorithms) * math.prod(map(len, axes.values())))

    first = next(iter(algorithms.values()))
    labelled = [list(zip(_axis_labels(name, v, first), v, strict=True)) for name, v in axes.items()]
    columns = [
        name
        for name, given in (("problem", problem), ("algorithm", algorithm))
        if isinstance(given, Mapping | list | tuple)
    ]
    variants = [
        (
            base,
            {name: label for name, (label, _) in zip(axes, point, strict=True)},
            with_settings(
                algorithms[base], {name: v for name, (_, v) in zip(axes, point, strict=True)}
            ),
        )
        for base, point in itertools.product(algorithms, itertools.product(*labelled))
    ]
    settings = []
    for name, (base, labels, variant) in itertools.product(problems, variants):
        names = {"problem": name, "algorithm": base}
        settings.append(Setting({c: names[c] for c in columns} | labels, name, base, variant))
    return Design(problems, algorithms, (*columns, *axes), settings, seed_list)
