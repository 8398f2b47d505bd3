"""Run many sweeps on the same problems."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Self

import numpy as np

from jaxde._sweep import sweep
from jaxde._types import Given
from jaxde.core.stopping import Stops
from jaxde.core.task import bind
from jaxde.parts import Algorithm
from jaxde.problems.problem import Problem
from jaxde.runtime.grid import Label

if TYPE_CHECKING:
    from jaxde.study.results import Study


class SweepSeries:
    """Runs sweeps on subsets of its problems, and keeps all their runs."""

    def __init__(
        self,
        problems: Mapping[Label, Problem],
        examples: Sequence[Algorithm],
        runs: int,
        options: Mapping[str, Given],
    ) -> None:
        self._problems = dict(problems)
        self._options = dict(options)
        self._studies: list[Study] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        pass

    def check(self, algorithm: Algorithm) -> None:
        """Raise a ValueError unless the algorithm can run on every problem."""
        given = {name: self._options[name] for name in Stops.names() if name in self._options}
        for problem in {one.dim: one for one in self._problems.values()}.values():
            bind(algorithm, problem, Stops(**given))

    def run(
        self, problems: Sequence[Label], algorithms: Mapping[int, Algorithm], seeds: Sequence[int]
    ) -> dict[str, np.ndarray]:
        """Run one sweep, and return its columns in the shape (problems, algorithms, seeds)."""
        chosen = {label: self._problems[label] for label in problems}
        study = sweep(chosen, dict(algorithms), seeds=list(seeds), **self._options)
        self._studies.append(study)
        runs = study.runs.drop(columns=study.axes)
        if "maxcv" in runs:
            runs["violation"] = runs["maxcv"].where(~runs["feasible"], 0.0)
        shape = (len(problems), len(algorithms), len(seeds))
        return {name: runs[name].to_numpy().reshape(shape) for name in runs}

    def study(self) -> "Study":
        """Return every run so far."""
        return self._studies[0].concat(self._studies)
