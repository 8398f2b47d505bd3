"""Turn a sweep's arguments into its list of grid points."""

import dataclasses
from collections.abc import Mapping, Sequence, Sized
from typing import NamedTuple

import numpy as np

from jaxde import _limits
from jaxde._checks import check_count
from jaxde._types import Given, Json
from jaxde.files.description import defaults_of, describe, settings_key
from jaxde.parts import Algorithm
from jaxde.problems.problem import Problem, own_traits
from jaxde.runtime.grid import (
    Grid,
    Label,
    is_several,
    label_in,
    label_of,
    naming,
    read_grid,
    with_settings,
)


class GridPoint(NamedTuple):
    """Holds one problem with one algorithm at one point of the grid: a setting, in tables."""

    labels: dict[str, Label]
    problem: Label  # its key in Design.problems
    base: Label  # the algorithm's key in Design.algorithms
    algorithm: Algorithm


@dataclasses.dataclass(frozen=True)
class Design:
    """Holds every grid point times every seed, with the seeds varying fastest.

    A checkpoint knows the entries of a list by the keys here. The study gives them its own labels.
    """

    problems: dict[Label, Problem]
    algorithms: dict[Label, Algorithm]
    axes: tuple[str, ...]
    points: list[GridPoint]
    seeds: np.ndarray
    named: tuple[str, ...]  # those of "problem" and "algorithm" whose labels the user gave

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

    def _keys_among(self, saved: Mapping[str, Json]) -> dict[Label, Label]:
        """Find a list's algorithms in a checkpoint by their fields, whatever else it listed."""
        own: dict[Label, Label] = {key: key for key in self.algorithms}
        if "algorithm" in self.named:
            return own
        defaults = defaults_of({type(one): one for one in self.algorithms.values()}.values())
        by_fields = {settings_key(one, defaults): key for key, one in saved.items()}
        found = dict(own)
        for key, algorithm in self.algorithms.items():
            fields = settings_key(describe(algorithm), defaults)
            if settings_key(saved.get(str(key), {}), defaults) != fields:
                found[key] = by_fields.get(fields, key)
        return found if len(set(found.values())) == len(found) else own

    def resumed_from(self, saved: Mapping[str, Json]) -> "Design":
        """Give each algorithm the key and the form that it has among a checkpoint's."""
        if not saved:
            return self
        keys = self._keys_among(saved)

        def resumed(key: Label, algorithm: Algorithm) -> Algorithm:
            return algorithm._resumed_from(saved.get(str(keys[key]), {}))

        algorithms = {keys[key]: resumed(key, one) for key, one in self.algorithms.items()}
        points = [
            point._replace(base=keys[point.base], algorithm=resumed(point.base, point.algorithm))
            for point in self.points
        ]
        return dataclasses.replace(self, algorithms=algorithms, points=points)


def own_name(value: Algorithm | Problem) -> str:
    """Return a problem's name, or that of an algorithm's class."""
    if isinstance(value, Problem):
        return value.name
    inner = getattr(value, "algorithm", None)
    if isinstance(inner, Algorithm):
        return f"{type(value).__name__}:{own_name(inner)}"
    return type(value).__name__


def _by_own_names(values: Sequence[Algorithm | Problem]) -> dict[str, Algorithm | Problem]:
    """Key entries by name, and by the settings, size or traits in which namesakes differ."""
    namesakes: dict[str, list[int]] = {}
    for place, value in enumerate(values):
        namesakes.setdefault(own_name(value), []).append(place)
    keys = {}
    for name, places in namesakes.items():
        features = _features([values[place] for place in places])
        names = dict.fromkeys(feature for own in features for feature in own)
        differing = [one for one in names if len({own.get(one) for own in features}) > 1]
        for place, own in zip(places, features, strict=True):
            shown = ", ".join(f"{one}={own[one]}" for one in differing if one in own)
            keys[place] = f"{name}({shown})" if len(places) > 1 else name

    named = {}
    for place, value in enumerate(values):
        if keys[place] in named:
            raise ValueError(
                f"{own_name(value)} is listed twice: give it once, or name each in a dict."
            )
        named[keys[place]] = value
    return named


def _features(namesakes: Sequence[Given]) -> list[dict[str, Label]]:
    """Return what may tell namesakes apart. Traits count only where the sizes do not suffice."""
    if not isinstance(namesakes[0], Problem):
        settings = (one._settings().items() for one in namesakes)
        return [{name: label_of(value) for name, value in own} for own in settings]
    if len({one.dim for one in namesakes}) == len(namesakes):
        return [{"n": one.dim} for one in namesakes]
    return [{"n": one.dim, **own_traits(one.traits)} for one in namesakes]


def _named(what: str, given: Given, kind: type, example: str) -> dict[Label, Given]:
    """Label one value, or a list or dict of them. A single value's label is empty."""
    if isinstance(given, list | tuple | Mapping):
        _limits.SETTINGS.check(what, len(given))
    if isinstance(given, list | tuple) and all(isinstance(value, kind) for value in given):
        given = _by_own_names(given)
    named: dict[Label, Given] = {"": given}
    if isinstance(given, Mapping):
        named = {label_of(key): value for key, value in given.items()}
    if not named or not all(isinstance(value, kind) for value in named.values()):
        raise ValueError(
            f"{what} must be a value such as {example}, or a list or dict of them; not {given!r}."
        )
    return named


def checked_seeds(given: Given, points: int) -> np.ndarray:
    """List the seeds of a sweep with so many grid points."""
    is_count = not is_several(given)
    if is_count:
        given = range(check_count("seeds", given, high=2**32))
    elif not isinstance(given, Sized):
        given = _limits.RUNS.listed("seeds", given)
    if isinstance(given, range):  # whose length may be too large for `len`
        _limits.RUNS.check("seeds", len(given[: _limits.RUNS.most + 1]))
    count = len(given)
    if points * count > _limits.RUNS.most:
        raise ValueError(
            f"the sweep is too large: {points:,} settings times {count:,} seeds make "
            f"{points * count:,} runs, and a sweep is limited to {_limits.RUNS.most:,}. Use a "
            "smaller grid or fewer seeds."
        )
    if is_count:
        return np.arange(count)
    listed = [check_count("each of seeds", seed, 0, 2**32 - 1) for seed in given]
    if not listed or len(set(listed)) < len(listed):
        raise ValueError("seeds must be a count, or a list of different seeds that is not empty.")
    return np.array(listed)


def _variants(
    algorithms: dict[Label, Algorithm], grid: Grid
) -> list[tuple[Label, dict[str, Label], Algorithm]]:
    """List each algorithm at each point of the grid, with its label and the point's."""
    settings = list(grid.settings)
    variants = []
    for base, algorithm in algorithms.items():
        unchanged = {name: label_in(algorithm, name) for name in grid.axes}
        seen = set()
        for setting in settings:
            given = {name: value.label for name, value in setting.items()}
            labels = unchanged | given
            with naming({"algorithm": base} | given if base != "" else given):
                if tuple(labels.values()) in seen:
                    raise ValueError("grid lists it twice, so give it once.")
                changes = {name: value.given for name, value in setting.items()}
                variants.append((base, labels, with_settings(algorithm, changes)))
            seen.add(tuple(labels.values()))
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
    given = {"problem": problem, "algorithm": algorithm}
    named = tuple(name for name, one in given.items() if isinstance(one, Mapping))
    if any(one._takes_gradients for one in algorithms.values()):
        given["algorithm"] = algorithms = {_marked(*pair): pair[1] for pair in algorithms.items()}
    checked = read_grid(grid, list(algorithms.values()))
    count = len(problems) * len(algorithms) * checked.size
    seed_list = checked_seeds(seeds, count)  # before a grid that is too large is spelled out
    _limits.SETTINGS.check("the sweep", count)

    # A list or a dict gets a column, even if it has one entry.
    columns = [name for name, one in given.items() if isinstance(one, Mapping | list | tuple)]
    variants = _variants(algorithms, checked)
    points = []
    for name in problems:
        for base, labels, variant in variants:
            names = {"problem": name, "algorithm": base}
            leading = {column: names[column] for column in columns}
            points.append(GridPoint(leading | labels, name, base, variant))
    return Design(problems, algorithms, (*columns, *checked.axes), points, seed_list, named)
