"""Run many sweeps on the same problems, all with the same few programs."""

import inspect
from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np

from jaxde._sweep import sweep
from jaxde._types import Given
from jaxde.parts import Algorithm
from jaxde.problems.problem import Problem
from jaxde.request import Request
from jaxde.runtime.design import Design, GridPoint, checked_seeds, own_name
from jaxde.runtime.grid import Label, label_of, owner_of, setting_names
from jaxde.runtime.stacking import Series
from jaxde.runtime.sweeper import Sweeper
from jaxde.runtime.table import Columns, joined
from jaxde.runtime.unused_settings import warn_of_unused_settings
from jaxde.study.outcomes import outcomes

if TYPE_CHECKING:
    from jaxde.study.results import Study

_AXES = ("problem", "algorithm")


class _Block(NamedTuple):
    """Holds the results of one sweep."""

    points: list[int]  # their places among all of the series
    seeds: np.ndarray
    columns: Columns


class SweepSeries:
    """Runs sweeps on subsets of its problems, and keeps all their runs. It is a context manager.

    Args:
        problems: All that will be run, by their labels.
        examples: Settings that span all that will be run: each name, and the least and the greatest
            size. Any other setting still runs, but may need a program of its own.
        runs: About how many runs there will be in all.
        options: Keywords of `sweep`. A checkpoint gives back each run that it holds.
    """

    def __init__(
        self,
        problems: Mapping[Label, Problem],
        examples: Sequence[Algorithm],
        runs: int,
        options: Mapping[str, Given],
    ) -> None:
        arguments = inspect.signature(sweep).bind(problems, None, None, None, **options)
        arguments.apply_defaults()
        request = Request.of(arguments.arguments)
        self._sweeper = Sweeper(problems, request, Series(list(examples), runs))
        self._algorithms: dict[int, Algorithm] = {}
        self._labels: dict[int, dict[str, Label]] = {}  # of each one's functions
        self._functions: list[object] = []  # among the settings, in the order of their appearance
        self._points: dict[tuple[Label, int], int] = {}
        self._blocks: list[_Block] = []
        for example in examples:
            self._function_labels(example)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        self._sweeper.__exit__(kind)
        if kind is None:
            warn_of_unused_settings(self._algorithms.values())

    def check(self, algorithm: Algorithm) -> Hashable:
        """Raise a ValueError unless the algorithm can run on every problem.

        Returns:
            A value that is equal for settings that make the same runs on every problem.
        """
        return tuple(one.algorithm for one in self._sweeper.bound_to_all(algorithm))

    def _function_labels(self, algorithm: Algorithm) -> dict[str, Label]:
        """Number a setting's functions, since a checkpoint could not tell namesakes apart."""
        labels: dict[str, Label] = {}
        for name in setting_names(algorithm):
            value = getattr(owner_of(algorithm, name), name)
            if callable(value):
                if value not in self._functions:
                    self._functions.append(value)
                label = label_of(value)
                namesakes = [one for one in self._functions if label_of(one) == label]
                labels[name] = f"{label} #{namesakes.index(value) + 1}"
        return labels

    def _note(self, number: int, algorithm: Algorithm) -> None:
        if number not in self._algorithms:
            self._algorithms[number] = algorithm
            self._labels[number] = self._function_labels(algorithm)
        known = self._algorithms[number]
        if known is not algorithm and known != algorithm:
            raise ValueError(f"setting {number} was {known!r}, and is now {algorithm!r}.")

    def _design(
        self,
        pairs: Sequence[tuple[Label, int]],
        algorithms: Mapping[Label, Algorithm],
        seeds: np.ndarray,
        axes: tuple[str, ...],
    ) -> Design:
        points = []
        for problem, number in pairs:
            algorithm = self._algorithms[number]
            labels = {"problem": problem, "algorithm": number} | self._labels[number]
            points.append(GridPoint(labels, problem, own_name(algorithm), algorithm))
        return Design(self._sweeper.problems, dict(algorithms), axes, points, seeds, _AXES)

    def run(
        self, problems: Sequence[Label], algorithms: Mapping[int, Algorithm], seeds: Sequence[int]
    ) -> dict[str, np.ndarray]:
        """Run one sweep, of settings that each keep their number throughout the series.

        Returns:
            The study's columns, and `violation` if any of the series' problems has constraints.
                Each has the shape (problems, algorithms, seeds).
        """
        for number, algorithm in algorithms.items():
            self._note(number, algorithm)
        pairs = [(problem, number) for problem in problems for number in algorithms]
        # To a checkpoint it is a grid over all fields of each class, so any setting may follow.
        classes: dict[Label, Algorithm] = {own_name(one): one for one in algorithms.values()}
        fields = {name for one in classes.values() for name in one._settings()}
        fields |= {name for one in classes.values() for name in setting_names(one)}
        seed_list = checked_seeds(seeds, len(pairs))
        design = self._design(pairs, classes, seed_list, tuple(sorted(fields)))
        columns = self._sweeper.run(self._sweeper.plan(design))

        points = [self._points.setdefault(pair, len(self._points)) for pair in pairs]
        self._blocks.append(_Block(points, seed_list, columns))
        of_problem = np.repeat(np.arange(len(problems)), len(algorithms) * len(seeds))
        found = outcomes(columns, [design.problems[label] for label in problems], of_problem)
        if "violation" in columns:
            found["violation"] = columns["violation"].copy()
        shape = (len(problems), len(algorithms), len(seeds))
        return {name: column.reshape(shape) for name, column in found.items()}

    def study(self) -> "Study":
        """Return every run so far, in the order run. Its `algorithm` is the setting's number."""
        blocks = self._blocks
        of_point = np.concatenate([np.repeat(one.points, len(one.seeds)) for one in blocks])
        seeds = np.concatenate([np.tile(one.seeds, len(one.points)) for one in blocks])
        algorithms: dict[Label, Algorithm] = {
            number: self._algorithms[number] for _, number in self._points
        }
        design = self._design(list(self._points), algorithms, np.unique(seeds), _AXES)
        return self._sweeper.study(design, joined([one.columns for one in blocks]), of_point, seeds)
