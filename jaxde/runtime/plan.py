"""Sort a sweep's grid points into groups that share one compiled program."""

import dataclasses
import functools
import math
from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxde import _limits
from jaxde._precision import current_float
from jaxde._types import Given
from jaxde._warnings import CriticalFWarning, warn
from jaxde.algorithms import mixed
from jaxde.compilation import own_code
from jaxde.core import checked_calls, gradients
from jaxde.core.identity import with_code_hash
from jaxde.core.recording import Milestones, Recorder
from jaxde.core.stopping import Reserve, Stops
from jaxde.core.task import (
    AlgorithmCode,
    KeptPopulation,
    Task,
    at_present_precision,
    bind,
    make_task,
)
from jaxde.machine.hardware import Hardware, format_bytes, host_memory
from jaxde.objective.compiled import CompiledObjective, shared
from jaxde.objective.protocol import Objective
from jaxde.parts import Algorithm
from jaxde.problems.problem import Problem
from jaxde.runtime import mixing, placement
from jaxde.runtime.design import Design, Label
from jaxde.runtime.grid import naming

_CODE_OF_DE = ("jaxde.operators.", "jaxde.parts.", "jaxde.algorithms.classic.")


@dataclasses.dataclass(frozen=True)
class Group:
    """Holds the grid points on one problem that are run by the same programs."""

    label: Label  # the problem's
    problem: Problem
    objective: Objective
    points: np.ndarray  # their places in the design, from the smallest population up
    seeds: np.ndarray
    example: Algorithm  # one run's, with the rows of the largest population
    stacked: Task  # its algorithm has a row for each grid point
    sharers: int  # the problems whose runs use the same programs

    @functools.cached_property
    def run_ids(self) -> np.ndarray:
        """Return the group's rows of the study."""
        return (self.points[:, None] * len(self.seeds) + np.arange(len(self.seeds))).ravel()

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
        workload = placement.Workload(
            runs=math.ceil(len(self.run_ids) / jax.process_count()),
            seeds=math.ceil(len(self.seeds) / jax.process_count()),
            all_runs=all_runs,
            sharers=self.sharers,
        )
        return placement.place(self.example, self.stacked, self.objective, hardware, workload)


class _Shape(NamedTuple):
    """Holds what grid points must have in common to be in one group."""

    problem: Label
    structure: Hashable  # the algorithm's class, and its settings that a program cannot vary
    budget: int  # this and the reserve may follow from the population's size
    reserve: Reserve | None


def milestones_for(design: Design, record_at: Given) -> dict[int, Milestones]:
    """Return what `record_at` asks for at each dimension; nothing if it is None."""
    if record_at is None:
        return {}
    if isinstance(record_at, Iterator):
        record_at = _limits.POINTS.listed("record_at", record_at)
    return {one.dim: Milestones.at(record_at, one.dim) for one in design.problems.values()}


class Plan:
    """Holds a checked sweep, at the present precision. Making one calls no objective.

    Attributes:
        algorithms: Each grid point's, with its defaults filled in.
        controls: Each one's F, CR, p_m and critical F, as far as theory knows them.
        codes: Each one's code, if that is the user's.
        recorder: What is recorded; with milestones, those with the most points.
        keep_population: Whether each run's last population is a result.
        aocc: The limits of the error, if each run's area over its curve is a result.
        groups: Empty until `take_objectives`.
    """

    def __init__(
        self,
        design: Design,
        stops: Stops,
        recorder: Recorder | None = None,
        milestones: dict[int, Milestones] | None = None,
        keep_population: bool = False,
        aocc: tuple[float, float] | None = None,
    ) -> None:
        self.precision = current_float()
        self.design = design
        self.stops = stops
        self.recorder = recorder
        self.milestones = milestones or {}
        self.keep_population = keep_population
        self.aocc = aocc
        if self.milestones:
            if recorder is not None and recorder.quantities != ("best",):
                raise ValueError("record_at keeps the best error alone: leave record out.")
            self.recorder = max(self.milestones.values(), key=lambda one: one.points)

        self.algorithms: list[Algorithm] = []
        self.controls: list[dict[str, float]] = []
        dims = {label: problem._search_dim for label, problem in design.problems.items()}
        for point in design.points:
            with naming(point.labels):
                algorithm = bind(point.algorithm, design.problems[point.problem], stops)
            self.algorithms.append(algorithm)
            self.controls.append(algorithm.fixed_controls(dims[point.problem]))

        self._places: dict[_Shape, list[int]] = {}
        self._tasks: dict[_Shape, Task] = {}  # of each shape's first grid point
        self._known_codes: dict[Hashable, AlgorithmCode | None] = {}
        self.codes = [self._tasks[shape].code for shape in self._sort_into_shapes()]
        self._check_own_quantities()
        self.objectives: dict[Label, Objective] = {}
        self.groups: list[Group] = []

    def at_present_precision(self) -> "Plan":
        """Return this plan, made again if the precision has since had to change."""
        if self.precision == current_float():
            return self
        return Plan(
            self.design, self.stops, self.recorder, self.milestones, self.keep_population, self.aocc
        )

    def _check_own_quantities(self) -> None:
        if self.recorder is None or not self.recorder.own:
            return
        outlines = {}
        for shape, places in self._places.items():
            dim = self.design.problems[shape.problem]._search_dim
            if (shape.structure, dim) not in outlines:
                outlines[shape.structure, dim] = checked_calls.outline(
                    self.algorithms[places[0]], dim
                )
        self.recorder.check_own(outlines.values(), self.design.axes)

    @functools.cached_property
    def most_members(self) -> int:
        """Return the size of the largest population."""
        return max(algorithm.pop_size for algorithm in self.algorithms)

    def _task(self, problem: Problem, algorithm: Algorithm, structure: Hashable) -> Task:
        recorder = self.milestones.get(problem.dim, self.recorder)
        task = make_task(problem, algorithm, None, self.stops, recorder=recorder)
        task = task.with_aocc(self.aocc)
        if self.keep_population:
            task = task._replace(kept=KeptPopulation())

        alike = (structure, task.dim)  # so a whole suite traces an algorithm once
        if alike not in self._known_codes:
            self._known_codes[alike] = with_code_hash(task).code
        return task._replace(code=self._known_codes[alike])

    def _sort_into_shapes(self) -> list[_Shape]:
        """Note the places and the task of each shape, and return each grid point's."""
        # Code that a user has put under one of DE's names may rely on plain settings too.
        is_patched = any(name.startswith(_CODE_OF_DE) for name, _ in own_code.patches())
        known: dict[Hashable, _Shape] = {}
        shapes = []
        for place, algorithm in enumerate(self.algorithms):
            label = self.design.points[place].problem
            can_mix = mixed.can_mix(algorithm) and not is_patched
            structure = mixed.structure(algorithm) if can_mix else jax.tree.structure(algorithm)
            sized = (label, structure, algorithm.pop_size)
            if sized not in known:
                task = self._task(self.design.problems[label], algorithm, structure)
                known[sized] = _Shape(label, structure, task.budget, task.reserve)
                self._tasks.setdefault(known[sized], task)
            shapes.append(known[sized])
            self._places.setdefault(shapes[-1], []).append(place)
        return shapes

    def _groups(
        self, shape: _Shape, run_as: Objective, sharers: int, wide: bool, one_call: bool
    ) -> Iterator[Group]:
        task = self._tasks[shape].with_objective(run_as)
        places = np.array(self._places[shape])
        algorithms = [self.algorithms[place] for place in places]
        runs = len(self.design.seeds) * sharers
        accelerated = wide and run_as.is_compiled
        for part in mixing.split(algorithms, task, runs, accelerated, in_step=wide or one_call):
            stacked = mixed.stack([algorithms[place] for place in part])
            example = algorithms[part[0]]
            if isinstance(stacked, mixed.MixedDE):
                example = jax.tree.map(lambda column: column[-1], stacked)
            yield Group(
                label=shape.problem,
                problem=self.design.problems[shape.problem],
                objective=self.objectives[shape.problem],
                points=places[part],
                seeds=self.design.seeds,
                example=example,
                stacked=task._replace(algorithm=at_present_precision(stacked)),
                sharers=sharers,
            )

    def _suites(self) -> list[dict[Label, CompiledObjective]]:
        """Group the built-in problems by size, since those can share a program."""
        by_size: dict[int, dict[Label, CompiledObjective]] = {}
        for label, problem in self.design.problems.items():
            objective = self.objectives[label]
            can_share = problem._built_in and not objective.constrained
            if can_share and isinstance(objective, CompiledObjective):
                by_size.setdefault(problem.dim, {})[label] = objective
        return list(by_size.values())

    def _check_gradients(self) -> None:
        """Refuse a function without gradients, if an algorithm takes them."""
        if not any(algorithm._takes_gradients for algorithm in self.algorithms):
            return
        for label, problem in self.design.problems.items():
            point = np.zeros(problem.dim, current_float())
            if not gradients.is_differentiable(self.objectives[label], point):
                raise ValueError(
                    f"jac=True needs a function that JAX can compile and differentiate, and "
                    f"{problem.name!r} is none: leave jac out."
                )

    def take_objectives(
        self, objectives: Sequence[Objective], wide: bool = False, one_call: bool = False
    ) -> None:
        """Take each function's form, and make the groups.

        `wide` plans for an accelerator, where work is cheaper. For `one_call`, each group is a
        single batch of one large program, so a suite's problems have no programs to share.
        """
        self.objectives = dict(zip(self.design.problems, objectives, strict=True))
        self._check_gradients()
        run_as = dict(self.objectives)
        sharers = dict.fromkeys(self.objectives, 1)
        if not one_call:
            for suite in self._suites():
                run_as.update(zip(suite, shared(list(suite.values())), strict=True))
                sharers.update(dict.fromkeys(suite, len(suite)))

        self.groups = []
        for shape in self._places:
            label = shape.problem
            self.groups += self._groups(shape, run_as[label], sharers[label], wide, one_call)

    def counts(self, problem: Problem) -> list[int] | None:
        """List the evaluations after which this problem's best error is recorded, if given."""
        if not self.milestones:
            return None
        return list(self.milestones[problem.dim].counts)

    def warn_of_small_F(self) -> None:
        """Warn once of all settings whose F is below the critical value."""
        low = [one for one in self.controls if one.get("F", np.inf) < one.get("critical_F", 0)]
        if not low:
            return
        example = low[0]
        warn(
            f"in {len(low)} of {len(self.controls)} settings F is below its critical value, so "
            "the population will probably converge too early (Zaharie 2009, eq. 16): for "
            f"example F = {example['F']:.3g} against {example['critical_F']:.3g} at p_m = "
            f"{example['p_m']:.3g}. Raise F or pop_size.",
            CriticalFWarning,
        )

    def result_bytes(self) -> int:
        """Estimate the memory that the results take, with the copies made for the tables."""
        numbers = self.design.widest + 40  # a run's point, and its columns several times over
        if self.recorder:
            numbers += self.recorder.points * (len(self.recorder.quantities) + 2)
        if self.keep_population:
            numbers += 2 * self.most_members * self.design.widest
        return self.design.runs * numbers * 8

    def placements(self, hardware: Hardware) -> list[placement.Placement]:
        """Choose how each group is run."""
        return [group.place(hardware, self.design.runs) for group in self.groups]

    def beside_the_results(self, hardware: Hardware) -> Hardware:
        """Return the hardware with the memory that the results leave, or refuse the sweep."""
        results = self.result_bytes()
        room = hardware.memory if hardware.on_cpu else host_memory()
        if results >= room:
            raise ValueError(
                f"the results of {self.design.runs:,} runs need about "
                f"{format_bytes(results)}, but there is {format_bytes(room)}: "
                "use fewer runs or record_points, or raise max_memory."
            )
        if not hardware.on_cpu:  # they are kept on the host
            return hardware
        return dataclasses.replace(hardware, memory=hardware.memory - results)
