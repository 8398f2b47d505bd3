"""Sort a sweep's grid points into groups that share one compiled program."""

import dataclasses
import functools
import math
from collections.abc import Iterator

import jax
import numpy as np

from jaxde._warnings import CriticalFWarning, warn
from jaxde.core.task import Task
from jaxde.machine.hardware import Hardware, format_bytes, host_memory
from jaxde.objective.protocol import Objective
from jaxde.parts import Algorithm
from jaxde.problems.problem import Problem
from jaxde.request import Request
from jaxde.runtime import placement
from jaxde.runtime.binding import Binder, Shape
from jaxde.runtime.design import Design, Label
from jaxde.runtime.stacking import Stacker


@dataclasses.dataclass(frozen=True)
class Group:
    """Holds the grid points on one problem that are run by the same programs."""

    label: Label  # the problem's
    problem: Problem
    objective: Objective
    points: np.ndarray  # their places in the design, from the longest run down
    seeds: np.ndarray
    example: Algorithm  # one run's, with the rows of the largest population
    stacked: Task  # its algorithm has a row for each grid point
    sharers: int  # the problems whose runs use the same programs
    shrinking: float  # the share of its work that stages could help
    workload: placement.Workload | None  # of a whole series, if this is one of its sweeps

    @functools.cached_property
    def run_ids(self) -> np.ndarray:
        """Return the group's rows of the study."""
        return (self.points[:, None] * len(self.seeds) + np.arange(len(self.seeds))).ravel()

    @functools.cached_property
    def series_key(self) -> tuple[object, ...] | None:
        """Return what is equal for a series' groups that differ only in their settings' numbers."""
        if self.workload is None:
            return None
        columns, structure = jax.tree.flatten(self.stacked.algorithm)
        kinds = tuple((column.shape[1:], column.dtype) for column in columns)
        return type(self), self.label, self.stacked.budget, self.stacked.reserve, structure, kinds

    @functools.cached_property
    def _ascending(self) -> np.ndarray:
        return np.argsort(self.points)

    def task(self, run_ids: np.ndarray, width: int) -> Task:
        """Make the task of these runs, filled to `width` with copies of the last."""
        filled = np.pad(run_ids, (0, width - len(run_ids)), "edge")
        points, seeds = np.divmod(filled, len(self.seeds))
        rows = self._ascending[np.searchsorted(self.points, points, sorter=self._ascending)]
        algorithm = jax.tree.map(lambda column: column[rows], self.stacked.algorithm)
        keys = np.stack([np.zeros(width), self.seeds[seeds]], axis=1).astype(np.uint32)
        return self.stacked.with_own((algorithm, keys))

    def place(self, hardware: Hardware, all_runs: int) -> placement.Placement:
        """Choose how one process runs its share of the group."""
        workload = self.workload or placement.Workload(
            runs=math.ceil(len(self.run_ids) / jax.process_count()),
            seeds=math.ceil(len(self.seeds) / jax.process_count()),
            all_runs=all_runs,
            sharers=self.sharers,
            shrinking=self.shrinking,
        )
        return placement.place(self.example, self.stacked, self.objective, hardware, workload)


class Plan:
    """Holds a checked sweep, at the binder's precision. Making one calls no objective.

    Attributes:
        bound: Each grid point's algorithm, fitted to its problem.
        groups: Empty until `make_groups`.
    """

    def __init__(self, design: Design, binder: Binder) -> None:
        self.design = design
        self.binder = binder
        self.request = binder.request
        self.recorder = binder.recorder
        self.bound = [binder.bound(one.algorithm, one.problem, one.labels) for one in design.points]
        self.groups: list[Group] = []

        self._places: dict[tuple[Label, Shape], list[int]] = {}
        for place, point in enumerate(design.points):
            self._places.setdefault((point.problem, self.bound[place].shape), []).append(place)
        if self.recorder is not None and self.recorder.own:
            outlines = [
                binder.outline(self.bound[places[0]], label)
                for (label, _), places in self._places.items()
            ]
            self.recorder.check_own(outlines, design.axes)

    @classmethod
    def of(cls, design: Design, request: Request) -> "Plan":
        """Check a sweep that stands alone, at the present precision."""
        return cls(design, Binder(design.problems, request))

    def at_present_precision(self) -> "Plan":
        """Return this plan, made again if the precision has since had to change."""
        binder = self.binder.at_present_precision()
        return self if binder is self.binder else Plan(self.design, binder)

    @functools.cached_property
    def most_members(self) -> int:
        """Return the size of the largest population."""
        return max(one.algorithm.pop_size for one in self.bound)

    def _groups(self, label: Label, places: list[int], stacker: Stacker) -> Iterator[Group]:
        bound = [self.bound[place] for place in places]
        task = self.binder.task(bound[0], label).with_objective(stacker.run_as[label])
        for stack in stacker.stacks(label, bound, task, len(self.design.seeds)):
            yield Group(
                label=label,
                problem=self.design.problems[label],
                objective=stacker.objectives[label],
                points=np.array(places)[stack.places],
                seeds=self.design.seeds,
                example=stack.example,
                stacked=task._replace(algorithm=stack.algorithm),
                sharers=stacker.sharers[label],
                shrinking=stack.shrinking,
                workload=stack.workload,
            )

    def make_groups(self, stacker: Stacker) -> None:
        """Make the groups, now that each function has its form."""
        if any(one.algorithm._takes_gradients for one in self.bound):
            stacker.check_gradients()
        self.groups = []
        for (label, _), places in self._places.items():
            self.groups += self._groups(label, places, stacker)

    def warn_of_small_F(self) -> None:
        """Warn once of all settings whose F is below the critical value."""
        controls = [one.controls for one in self.bound]
        low = [one for one in controls if one.get("F", np.inf) < one.get("critical_F", 0)]
        if not low:
            return
        example = low[0]
        warn(
            f"in {len(low)} of {len(controls)} settings F is below its critical value, so "
            "the population will probably converge too early (Zaharie 2009, eq. 16): for "
            f"example F = {example['F']:.3g} against {example['critical_F']:.3g} at p_m = "
            f"{example['p_m']:.3g}. Raise F or pop_size.",
            CriticalFWarning,
        )

    def result_bytes(self, runs: int) -> int:
        """Estimate the memory of so many runs' results, with the copies made for the tables."""
        numbers = self.design.widest + 40  # a run's point, and its columns several times over
        if self.recorder:
            numbers += self.recorder.points * (len(self.recorder.quantities) + 2)
        if self.request.keep_population:
            numbers += 2 * self.most_members * self.design.widest
        return runs * numbers * 8

    def beside_the_results(self, hardware: Hardware, runs: int) -> Hardware:
        """Return the hardware with the memory that the results leave, or refuse the sweep."""
        results = self.result_bytes(runs)
        room = hardware.memory if hardware.on_cpu else host_memory()
        if results >= room:
            raise ValueError(
                f"the results of {runs:,} runs need about "
                f"{format_bytes(results)}, but there is {format_bytes(room)}: "
                "use fewer runs or record_points, or raise max_memory."
            )
        if not hardware.on_cpu:  # they are kept on the host
            return hardware
        return dataclasses.replace(hardware, memory=hardware.memory - results)
