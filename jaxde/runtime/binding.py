"""Fit algorithms to a sweep's problems, once for all problems that look alike to an algorithm."""

import dataclasses
import functools
from collections.abc import Hashable, Iterator, Mapping
from typing import NamedTuple

import jax

from jaxde import _limits
from jaxde._precision import current_float, is_traced
from jaxde._types import Given, Json
from jaxde.algorithms import mixed
from jaxde.compilation import own_code
from jaxde.core import checked_calls, guard
from jaxde.core.identity import with_code_hash
from jaxde.core.recording import Milestones
from jaxde.core.stopping import Reserve
from jaxde.core.task import AlgorithmCode, KeptPopulation, Task, bind, make_task
from jaxde.files import fingerprint
from jaxde.files.description import describe, describe_given, short_hash
from jaxde.parts import Algorithm
from jaxde.problems.problem import Problem
from jaxde.request import Request
from jaxde.runtime.grid import Label, naming

_CODE_OF_DE = ("jaxde.operators.", "jaxde.parts.", "jaxde.algorithms.classic.")


class Shape(NamedTuple):
    """Holds what grid points on one problem must have in common to be in one group."""

    structure: int  # stands for the class, and for the settings that a program cannot vary
    budget: int  # this and the reserve may follow from the population's size
    reserve: Reserve | None


@dataclasses.dataclass(frozen=True, eq=False)
class Bound:
    """Holds an algorithm that is fitted to a kind of problem."""

    given: Algorithm
    algorithm: Algorithm  # with its defaults filled in
    controls: dict[str, float]  # its F, CR, p_m and critical F, as far as theory knows them
    shape: Shape
    code: AlgorithmCode | None  # if that is the user's

    @functools.cached_property
    def described(self) -> Json:
        """Return what a study and a checkpoint hold of it."""
        description = describe(self.algorithm)
        return {
            "algorithm": description,
            "given": describe_given(self.given, self.algorithm),
            "code": fingerprint.code_fingerprint(self.code, description),
            "implied": self.algorithm.implied_settings(),
            "unbounded": guard.is_unbounded(self.algorithm),
            "CR_used": self.controls.get("CR"),
            "p_m_theory": self.controls.get("p_m"),
            "critical_F": self.controls.get("critical_F"),
        }


def _kind(problem: Problem) -> Hashable:
    """Return all that `bind` and a run's budget read of a problem."""
    if is_traced(problem.bounds):
        return id(problem)
    arrays = (problem.bounds, problem.integrality, problem.log_scale)
    hashes = [None if array is None else short_hash(array.tobytes()) for array in arrays]
    flags = (problem.noisy, bool(problem.constraints), bool(problem._layout.choices))
    return problem._search_dim, *hashes, *flags


def _milestones(problems: Mapping[Label, Problem], record_at: Given) -> dict[int, Milestones]:
    if record_at is None:
        return {}
    if isinstance(record_at, Iterator):
        record_at = _limits.POINTS.listed("record_at", record_at)
    return {one.dim: Milestones.at(record_at, one.dim) for one in problems.values()}


class Binder:
    """Fits algorithms to problems and makes their tasks, each once. It calls no objective.

    Attributes:
        milestones: What `record_at` asks for at each dimension.
        recorder: What is recorded; with milestones, those with the most points.
        kinds: For each problem, the first that looks the same to an algorithm.
    """

    def __init__(
        self,
        problems: Mapping[Label, Problem],
        request: Request,
        milestones: dict[int, Milestones] | None = None,
    ) -> None:
        self.precision = current_float()
        self.problems = problems
        self.request = request
        self.milestones = milestones or _milestones(problems, request.record_at)
        self.recorder = request.recorder
        if self.milestones:
            if self.recorder is not None and self.recorder.quantities != ("best",):
                raise ValueError("record_at keeps the best error alone: leave record out.")
            self.recorder = max(self.milestones.values(), key=lambda one: one.points)

        firsts: dict[Hashable, Label] = {}
        self.kinds = {
            label: firsts.setdefault(_kind(problem), label) for label, problem in problems.items()
        }
        # Code that a user has put under one of DE's names may rely on plain settings too.
        self._is_patched = any(name.startswith(_CODE_OF_DE) for name, _ in own_code.patches())
        self._bound: dict[tuple[int, Label], Bound] = {}
        self._structures: dict[Hashable, int] = {}
        self._shapes: dict[tuple[Label, int, int], Shape] = {}
        self._codes: dict[tuple[int, int], AlgorithmCode | None] = {}
        self._tasks: dict[tuple[Label, Shape], Task] = {}
        self._outlines: dict[tuple[int, int], checked_calls.Outline] = {}

    def at_present_precision(self) -> "Binder":
        """Return this binder, or a new one if the precision has since had to change."""
        if self.precision == current_float():
            return self
        return Binder(self.problems, self.request, self.milestones)

    def can_mix(self, algorithm: Algorithm) -> bool:
        """Return True if the algorithm may share a program with other operators and sizes."""
        return not self._is_patched and mixed.can_mix(algorithm)

    def _new_task(self, label: Label, algorithm: Algorithm, structure: int) -> Task:
        problem = self.problems[label]
        recorder = self.milestones.get(problem.dim, self.recorder)
        task = make_task(problem, algorithm, None, self.request.stops, recorder=recorder)
        task = task.with_aocc(self.request.aocc)
        if self.request.keep_population:
            task = task._replace(kept=KeptPopulation())

        alike = (structure, task.dim)  # so a whole suite traces an algorithm once
        if alike not in self._codes:
            self._codes[alike] = with_code_hash(task).code
        return task._replace(code=self._codes[alike])

    def _shape(self, kind: Label, algorithm: Algorithm) -> Shape:
        if self.can_mix(algorithm):
            fixed = mixed.structure(algorithm)
        else:
            fixed = jax.tree.structure(algorithm)
        structure = self._structures.setdefault(fixed, len(self._structures))

        sized = (kind, structure, algorithm.pop_size)
        if sized not in self._shapes:
            task = self._new_task(kind, algorithm, structure)
            self._shapes[sized] = Shape(structure, task.budget, task.reserve)
            self._tasks.setdefault((kind, self._shapes[sized]), task)
        return self._shapes[sized]

    def bound(self, given: Algorithm, label: Label, setting: Mapping[str, Label]) -> Bound:
        """Fit an algorithm to a problem, or refuse it under the labels of its `setting`."""
        kind = self.kinds[label]
        key = (id(given), kind)  # the entry keeps the algorithm alive, so no other gets its id
        if key not in self._bound:
            problem = self.problems[kind]
            with naming(setting):
                algorithm = bind(given, problem, self.request.stops)
            controls = algorithm.fixed_controls(problem._search_dim)
            shape = self._shape(kind, algorithm)
            code = self._codes[shape.structure, problem._search_dim]
            self._bound[key] = Bound(given, algorithm, controls, shape, code)
        return self._bound[key]

    def task(self, bound: Bound, label: Label) -> Task:
        """Return the task of some algorithm of this shape, without its objective and its key."""
        key = (label, bound.shape)
        if key not in self._tasks:
            self._tasks[key] = self._new_task(label, bound.algorithm, bound.shape.structure)
        return self._tasks[key]

    def outline(self, bound: Bound, label: Label) -> checked_calls.Outline:
        """Return what an algorithm of this shape offers to be recorded."""
        dim = self.problems[label]._search_dim
        alike = (bound.shape.structure, dim)
        if alike not in self._outlines:
            self._outlines[alike] = checked_calls.outline(bound.algorithm, dim)
        return self._outlines[alike]

    def counts(self, problem: Problem) -> list[int] | None:
        """List the evaluations after which this problem's best error is recorded, if given."""
        if not self.milestones:
            return None
        return list(self.milestones[problem.dim].counts)
