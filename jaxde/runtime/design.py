"""Turn a sweep's arguments into its list of grid points."""

import dataclasses
import itertools
import math
import numbers
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from jaxde._checks import check_count, match_name
from jaxde._types import Given
from jaxde.algorithms import Islands
from jaxde.files.description import function_name
from jaxde.parts import Algorithm
from jaxde.problems.problem import Problem

Label: TypeAlias = str | float  # a table's cell

MAX_RUNS = 10_000_000


class GridPoint(NamedTuple):
    """Holds one problem with one algorithm at one point of the grid: a setting, in tables."""

    labels: dict[str, Label]
    problem: Label  # its key in Design.problems
    base: Label  # the algorithm's key in Design.algorithms
    algorithm: Algorithm


@dataclasses.dataclass(frozen=True)
class Design:
    """Holds every grid point times every seed, with the seeds varying fastest."""

    problems: dict[Label, Problem]
    algorithms: dict[Label, Algorithm]
    axes: tuple[str, ...]
    points: list[GridPoint]
    seeds: np.ndarray

    @property
    def runs(self) -> int:
        """Count all runs."""
        return len(self.points) * len(self.seeds)

    @property
    def widest(self) -> int:
        """Return the most variables that a problem has."""
        return max(problem.dim for problem in self.problems.values())

    @property
    def constrained(self) -> bool:
        """Return True if any problem has constraints."""
        return any(problem.constraints for problem in self.problems.values())

    def with_each_algorithm(self, change: Callable[[Algorithm, str], Algorithm]) -> "Design":
        """Apply `change(algorithm, label)` to each algorithm that was given."""
        algorithms = {label: change(one, str(label)) for label, one in self.algorithms.items()}
        points = [
            point._replace(algorithm=change(point.algorithm, str(point.base)))
            if algorithms[point.base] is not self.algorithms[point.base]
            else point
            for point in self.points
        ]
        return dataclasses.replace(self, algorithms=algorithms, points=points)


def setting_names(algorithm: Algorithm) -> list[str]:
    """List every name that `with_settings` takes."""
    settings = algorithm._settings()
    if isinstance(algorithm, Islands):
        settings |= algorithm.algorithm._settings()
    return [name for name in settings if name != "algorithm" and not name.startswith("_")]


def with_settings(algorithm: Algorithm, changes: Mapping[str, Given]) -> Algorithm:
    """Change some of an algorithm's settings. Islands passes on those that are not its own."""
    settings = algorithm._settings()
    own = {name: value for name, value in changes.items() if name in settings}
    passed_on = {name: value for name, value in changes.items() if name not in settings}
    if passed_on:
        own["algorithm"] = with_settings(settings["algorithm"], passed_on)
    return algorithm._replace(**own)


def _label(value: Given) -> Label:
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, str | numbers.Real):
        return value  # type: ignore[return-value]
    if isinstance(value, np.ndarray):
        return "given"
    if callable(value):
        return function_name(value)
    return str(value)


def own_name(value: Algorithm | Problem) -> str:
    """Return a problem's name, or that of an algorithm's class."""
    if isinstance(value, Problem):
        return value.name
    inner = getattr(value, "algorithm", None)
    if isinstance(inner, Algorithm):
        return f"{type(value).__name__}:{own_name(inner)}"
    return type(value).__name__


def _traits(value: Algorithm | Problem) -> dict[str, Label]:
    if isinstance(value, Problem):
        return {"n": value.dim}
    return {name: _label(setting) for name, setting in value._settings().items()}


def _by_own_names(values: Sequence[Algorithm | Problem]) -> dict[str, Algorithm | Problem]:
    """Label entries by name, and by the settings or size in which namesakes differ."""
    named = {}
    for value in values:
        name = own_name(value)
        twins = [_traits(other) for other in values if own_name(other) == name]
        if len(twins) > 1:
            differing = [
                f"{trait}={label}"
                for trait, label in _traits(value).items()
                if any(twin.get(trait) != label for twin in twins)
            ]
            name += f"({', '.join(differing)})"
        if name in named:
            raise ValueError(
                f"{own_name(value)} is listed twice: give it once, or name each in a dict."
            )
        named[name] = value
    return named


def _named(what: str, given: Given, kind: type, example: str) -> dict[Label, Given]:
    """Label one value, or a list or dict of them. A single value's label is empty."""
    if isinstance(given, list | tuple) and all(isinstance(value, kind) for value in given):
        given = _by_own_names(given)
    named: dict[Label, Given] = {"": given}
    if isinstance(given, Mapping):
        named = {_label(key): value for key, value in given.items()}
    if not named or not all(isinstance(value, kind) for value in named.values()):
        raise ValueError(
            f"{what} must be a value such as {example}, or a list or dict of them; not {given!r}."
        )
    return named


def _is_several(given: Given) -> bool:
    return isinstance(given, Iterable) and getattr(given, "ndim", 1) > 0


def _axes(grid: Given, algorithms: Iterable[Algorithm]) -> dict[str, list[Given]]:
    """Return the grid's values under the standard names of their settings."""
    if not isinstance(grid, Mapping | None):
        raise ValueError(f"grid must be a dict such as {{'CR': [0.1, 0.9]}}, not {grid!r}.")
    axes: dict[str, list[Given]] = {}
    for key, values in (grid or {}).items():
        for algorithm in algorithms:  # each must have it
            what = f"grid key for {type(algorithm).__name__}"
            name = match_name(what, key, setting_names(algorithm))
        if name in axes:
            raise ValueError(f"grid names {name!r} twice: give it once.")
        if isinstance(values, str | Mapping) or not _is_several(values):
            raise ValueError(f"grid[{name!r}] must be a list of values, such as [{values!r}].")
        axes[name] = list(values)
        if not axes[name]:
            raise ValueError(f"grid[{name!r}] is empty: give it a value, or leave it out.")
    return axes


def _labelled(name: str, values: list[Given], algorithm: Algorithm) -> dict[Label, Given]:
    """Label an axis's values. Functions and arrays that share a label are numbered."""
    settings = algorithm._settings()
    owner = algorithm if name in settings else settings["algorithm"]
    check = owner.__dataclass_fields__[name].metadata["check"]
    labelled: dict[Label, Given] = {}
    for place, value in enumerate(values, start=1):
        standard = check(name, value)
        label = _label(standard)
        if label in labelled:
            if not (callable(standard) or isinstance(standard, np.ndarray)):
                raise ValueError(f"grid[{name!r}] holds {label!r} twice: give each value once.")
            label = f"{label} #{place}"
        labelled[label] = value
    return labelled


def _seeds(given: Given, points: int) -> np.ndarray:
    is_count = not _is_several(given)
    if is_count:
        given = range(check_count("seeds", given, high=2**32))
    elif not hasattr(given, "__len__"):  # an iterator, which may never end
        given = list(itertools.islice(given, MAX_RUNS + 1))
    if points * len(given) > MAX_RUNS:
        raise ValueError(
            f"{points:,} settings times {len(given):,} seeds make {points * len(given):,} "
            f"runs, and a sweep is limited to {MAX_RUNS:,}: use a smaller grid or fewer seeds."
        )
    if is_count:
        return np.arange(len(given))
    listed = [check_count("each of seeds", seed, 0, 2**32 - 1) for seed in given]
    if not listed or len(set(listed)) < len(listed):
        raise ValueError("seeds must be a count, or a list of different seeds that is not empty.")
    return np.array(listed)


def _variants(
    algorithms: dict[Label, Algorithm], axes: dict[str, list[Given]]
) -> list[tuple[Label, dict[str, Label], Algorithm]]:
    """List each algorithm at each point of the grid, with its label and the point's."""
    first = next(iter(algorithms.values()))
    labelled = {name: _labelled(name, values, first) for name, values in axes.items()}
    variants = []
    for base, algorithm in algorithms.items():
        for combination in itertools.product(*labelled.values()):
            labels = dict(zip(axes, combination, strict=True))
            changes = {name: labelled[name][label] for name, label in labels.items()}
            variants.append((base, labels, with_settings(algorithm, changes)))
    return variants


def _marked(label: Label, algorithm: Algorithm) -> Label:
    """Mark the label of an algorithm that uses gradients, so that every table shows it."""
    if not algorithm._takes_gradients or "jac=True" in str(label):
        return label
    return f"{label or own_name(algorithm)}(jac=True)"


def make_design(problem: Given, algorithm: Given, grid: Given, seeds: Given) -> Design:
    """Check the arguments and list every combination."""
    problems = _named("problem", problem, Problem, "jaxde.Problem(fun, bounds)")
    algorithms = _named("algorithm", algorithm, Algorithm, "jaxde.DE()")
    if any(one._takes_gradients for one in algorithms.values()):
        algorithm = algorithms = {_marked(*pair): pair[1] for pair in algorithms.items()}
    axes = _axes(grid, algorithms.values())
    count = len(problems) * len(algorithms) * math.prod(map(len, axes.values()))
    seed_list = _seeds(seeds, count)  # before a grid that is too large is spelled out

    # A list or a dict gets a column, even if it has one entry.
    given = {"problem": problem, "algorithm": algorithm}
    columns = [name for name, one in given.items() if isinstance(one, Mapping | list | tuple)]
    variants = _variants(algorithms, axes)
    points = []
    for name in problems:
        for base, labels, variant in variants:
            names = {"problem": name, "algorithm": base}
            leading = {column: names[column] for column in columns}
            points.append(GridPoint(leading | labels, name, base, variant))
    return Design(problems, algorithms, (*columns, *axes), points, seed_list)
