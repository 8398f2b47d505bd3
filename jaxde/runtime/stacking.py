"""Decide which problems and which settings share a program, in one sweep or in a series."""

import contextlib
import copy
import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxde._precision import current_float
from jaxde.algorithms import mixed
from jaxde.core import gradients
from jaxde.core.task import Task, at_present_precision
from jaxde.objective.compiled import CompiledObjective, shared
from jaxde.objective.protocol import Objective
from jaxde.parts import Algorithm
from jaxde.problems.problem import Problem
from jaxde.runtime import mixing
from jaxde.runtime.binding import Binder, Bound
from jaxde.runtime.grid import Label
from jaxde.runtime.placement import Workload

_STACKS_KEPT = 32  # lists of settings, since a sweep runs the same on each of its problems
_SHRINKING = 0.1  # of a series of DE; few of its batches shrink as a whole


class Stack(NamedTuple):
    """Holds settings that one program runs."""

    places: np.ndarray  # among those that were offered
    algorithm: Algorithm  # with a row for each
    example: Algorithm  # one run's, with all of the program's rows
    shrinking: float = 1.0  # the share of its work that stages could help
    workload: Workload | None = None  # of a whole series


def _stack_of(algorithms: Sequence[Algorithm], places: np.ndarray, stacked: Algorithm) -> Stack:
    example = algorithms[places[0]]
    if isinstance(stacked, mixed.MixedDE):
        example = jax.tree.map(lambda column: column[-1], stacked)
    return Stack(places, at_present_precision(stacked), example)


class Stacker:
    """Stacks the settings of one sweep, in the programs that suit its own counts.

    Attributes:
        objectives: Each problem's own.
        run_as: Each one's in the program that it shares with the rest of its suite.
        sharers: How many problems use each one's programs.
    """

    def __init__(
        self,
        problems: Mapping[Label, Problem],
        objectives: Sequence[Objective],
        wide: bool = False,
        one_call: bool = False,
    ) -> None:
        """Take each function's form.

        `wide` plans for an accelerator, where work is cheaper. For `one_call`, each group is a
        single batch of one large program, so a suite's problems have no programs to share.
        """
        self._problems = problems
        self._wide = wide
        self._in_step = wide or one_call
        self._has_gradients = False
        self.objectives = dict(zip(problems, objectives, strict=True))
        self.run_as = dict(self.objectives)
        self.sharers = dict.fromkeys(problems, 1)
        if not one_call:
            for suite in self._suites():
                self.run_as.update(zip(suite, shared(list(suite.values())), strict=True))
                self.sharers.update(dict.fromkeys(suite, len(suite)))

    def _suites(self) -> list[dict[Label, CompiledObjective]]:
        """Group the built-in problems by size, since those can share a program."""
        by_size: dict[int, dict[Label, CompiledObjective]] = {}
        for label, problem in self._problems.items():
            objective = self.objectives[label]
            can_share = problem._built_in and not objective.constrained
            if can_share and isinstance(objective, CompiledObjective):
                by_size.setdefault(problem.dim, {})[label] = objective
        return list(by_size.values())

    def check_gradients(self) -> None:
        """Refuse a function without gradients."""
        if self._has_gradients:
            return
        for label, problem in self._problems.items():
            point = np.zeros(problem.dim, current_float())
            if not gradients.is_differentiable(self.objectives[label], point):
                raise ValueError(
                    f"jac=True needs a function that JAX can compile and differentiate, and "
                    f"{problem.name!r} is none: leave jac out."
                )
        self._has_gradients = True

    def _costs(self, task: Task, runs: float) -> mixing.Costs:
        accelerated = self._wide and task.objective is not None
        return mixing.Costs.of(task, runs, accelerated, self._in_step)

    def stacks(self, label: Label, bound: Sequence[Bound], task: Task, seeds: int) -> list[Stack]:
        """Stack settings of one shape, each of which has so many seeds on this problem."""
        algorithms = [one.algorithm for one in bound]
        parts = mixing.split(algorithms, self._costs(task, seeds * self.sharers[label]))
        stacks = []
        for part in parts:
            own = [algorithms[place] for place in part]
            stack = _stack_of(algorithms, part, mixed.stack(own))
            if isinstance(stack.example, mixed.MixedDE):
                stack = stack._replace(shrinking=mixing.shrinking(own, self._in_step))
            stacks.append(stack)
        return stacks


class Series(NamedTuple):
    """Says what many sweeps on the same problems will run."""

    examples: Sequence[Algorithm]  # they span the names and the sizes
    runs: int


@dataclasses.dataclass(frozen=True, eq=False)
class _Range:
    """Holds a program's rows, and settings that need all that it must offer."""

    rows: int
    spanning: tuple[Algorithm, ...]


def _changed(algorithm: Algorithm, changes: Mapping[str, object]) -> Algorithm:
    """Make those of the changes, unchecked, after which a setting still shares its program."""
    structure = mixed.structure(algorithm)
    for name, value in changes.items():
        changed = copy.copy(algorithm)
        vars(changed)[name] = value
        if mixed.structure(changed) == structure:
            algorithm = changed
    return algorithm


def _with_rows(example: Algorithm, rows: int) -> Algorithm:
    final_size = example._settings()["final_size"]
    return _changed(example, {"pop_size": rows, "final_size": final_size and min(final_size, rows)})


class SeriesStacker(Stacker):
    """Stacks the settings of many sweeps in the same programs, which suit the whole series."""

    def __init__(
        self, binder: Binder, objectives: Sequence[Objective], wide: bool, series: Series
    ) -> None:
        super().__init__(binder.problems, objectives, wide)
        self._binder = binder
        self._series = series
        self._ranges: dict[tuple[Label, int, mixing.Costs], tuple[_Range, ...]] = {}
        self._ranges_of_task: dict[tuple[Label, int], tuple[_Range, ...]] = {}
        self._has_one_structure = len(set(map(jax.tree.structure, series.examples))) == 1
        self._stacks = functools.lru_cache(_STACKS_KEPT)(self._new_stacks)

    def _runs(self, label: Label) -> int:
        """Estimate the series' runs on the problems that share this one's programs."""
        return math.ceil(self._series.runs * self.sharers[label] / len(self.sharers))

    def _examples_like(self, algorithm: Algorithm, label: Label) -> list[Algorithm]:
        """Give a setting of DE the names and the sizes of each example in turn."""
        examples = []
        for example in filter(mixed.can_mix, self._series.examples):
            with contextlib.suppress(ValueError):  # then it is never run
                bound = self._binder.bound(example, label, {})
                examples.append(_changed(algorithm, bound.algorithm._settings()))
        return examples or [algorithm]

    def _new_ranges(self, first: Algorithm, label: Label, costs: mixing.Costs) -> list[_Range]:
        examples = self._examples_like(first, label)
        sizes = [one.pop_size for one in examples]
        ranges = []
        for rows in mixing.ranges(min(sizes), max(sizes), costs):
            spanning = [_with_rows(one, rows) for one in examples]
            spanning.append(examples[np.argmin(sizes)])  # so that smaller ones are padded
            ranges.append(_Range(rows, tuple(spanning)))
        return ranges

    def _ranges_for(self, first: Bound, label: Label, task: Task) -> tuple[_Range, ...]:
        """Choose the ranges of sizes once, for all problems whose programs cost the same."""
        structure = first.shape.structure
        if (label, structure) not in self._ranges_of_task:
            costs = self._costs(task, self._runs(label))
            key = (self._binder.kinds[label], structure, costs)
            if key not in self._ranges:
                self._ranges[key] = tuple(self._new_ranges(first.algorithm, label, costs))
            self._ranges_of_task[label, structure] = self._ranges[key]
        return self._ranges_of_task[label, structure]

    def _new_stacks(self, bound: tuple[Bound, ...], ranges: tuple[_Range, ...]) -> list[Stack]:
        algorithms = [one.algorithm for one in bound]
        ordered = mixing.longest_first(algorithms)
        sizes = np.array([algorithms[place].pop_size for place in ordered])
        of_each = np.searchsorted([one.rows for one in ranges], sizes)
        stacks = []
        for index in np.unique(of_each):
            part = ordered[of_each == index]
            own = [algorithms[place] for place in part]
            # A setting beyond the examples widens the layout, and so gets another program.
            spanning = ranges[min(index, len(ranges) - 1)].spanning
            stacked = mixed.stack(own, mixed.layout_of([*spanning, *own]))
            stacks.append(_stack_of(algorithms, part, stacked))
        return stacks

    def stacks(self, label: Label, bound: Sequence[Bound], task: Task, seeds: int) -> list[Stack]:
        if self._binder.can_mix(bound[0].algorithm):
            ranges = self._ranges_for(bound[0], label, task)
            stacks = self._stacks(tuple(bound), ranges)
            shrinking = 0.0 if self._in_step else _SHRINKING / len(ranges)
        else:
            stacks = super().stacks(label, bound, task, seeds)
            shrinking = float(self._has_one_structure)  # of many, none is worth its stages
        runs = math.ceil(self._runs(label) / jax.process_count())
        workload = Workload(runs, all_runs=self._series.runs, shrinking=shrinking, is_series=True)
        return [stack._replace(workload=workload) for stack in stacks]
