"""A sweep's settings, sorted into groups that share one compiled program."""

import dataclasses
import functools
import importlib.metadata
import platform
from collections.abc import Iterator, Sequence
from typing import Any, Self

import jax
import numpy as np

from jaxde._precision import current_float, wants_x64
from jaxde._version import __version__
from jaxde._warnings import CriticalFWarning, warn
from jaxde.core.milestones import Milestones
from jaxde.core.recording import Recorder
from jaxde.core.task import Task, bind, make_task, numbers
from jaxde.objective.caller import Settings
from jaxde.objective.choice import Candidate, Objective, choose
from jaxde.objective.compiled import CompiledObjective
from jaxde.objective.sharing import shared
from jaxde.parts import Algorithm
from jaxde.problems.problem import Problem
from jaxde.runtime import fingerprint, placement
from jaxde.runtime.hardware import Hardware, format_bytes, host_memory
from jaxde.study.description import describe
from jaxde.study.design import Design


@dataclasses.dataclass(frozen=True)
class Group:
    """Settings on one problem that differ only in numbers."""

    problem: Problem
    objective: Objective
    settings: np.ndarray  # their places in the design, ascending
    seeds: np.ndarray
    example: Algorithm
    stacked: Task  # its algorithm has a row for each setting
    sharers: int  # the problems whose runs use the same programs

    @functools.cached_property
    def rows(self) -> np.ndarray:
        """The group's rows of the study."""
        return (self.settings[:, None] * len(self.seeds) + np.arange(len(self.seeds))).ravel()

    def task(self, rows: np.ndarray, width: int) -> Task:
        """A batch of these rows, filled to `width` with copies of the last."""
        settings, seeds = np.divmod(np.pad(rows, (0, width - len(rows)), "edge"), len(self.seeds))
        places = np.searchsorted(self.settings, settings)
        return self.stacked._replace(
            algorithm=jax.tree.map(lambda column: column[places], self.stacked.algorithm),
            key=np.stack([np.zeros(width), self.seeds[seeds]], axis=1).astype(np.uint32),
        )

    def place(self, hardware: Hardware, all_runs: int) -> placement.Placement:
        """How one process runs its share of the group."""
        runs, seeds = (-(-len(some) // jax.process_count()) for some in (self.rows, self.seeds))
        return placement.place(
            self.example, self.stacked, hardware, runs, seeds, all_runs, self.sharers
        )


class Plan:
    """A checked sweep, at the present precision. Making one neither calls nor compiles anything."""

    def __init__(
        self, design: Design, recorder: Recorder | None, record_at: Any = None, **limits: Any
    ) -> None:
        self.design, self.recorder, self._limits = design, recorder, limits
        self.milestones: dict[int, Milestones] = {}
        if record_at is not None:
            if recorder is not None and recorder.quantities != ("best",):
                raise ValueError("record_at keeps the best error alone: leave record out.")
            record_at = list(record_at) if isinstance(record_at, Iterator) else record_at
            self.milestones = {
                p.dim: Milestones.at(record_at, p.dim) for p in design.problems.values()
            }
            self.recorder = max(self.milestones.values(), key=lambda one: one.points)
        self.budget_varies = callable(limits.get("max_evals"))
        self.algorithms = [
            bind(setting.algorithm, design.problems[setting.problem], limits.get("max_evals"))
            for setting in design.settings
        ]
        self.controls = [
            algorithm.fixed_controls(design.problems[setting.problem].dim)
            for setting, algorithm in zip(design.settings, self.algorithms, strict=True)
        ]
        self._shapes: dict[Any, list[int]] = {}
        for place, (setting, algorithm) in enumerate(
            zip(design.settings, self.algorithms, strict=True)
        ):
            self._shapes.setdefault((setting.problem, jax.tree.structure(algorithm)), []).append(
                place
            )
        self._tasks = [self._stacked(label, places) for (label, _), places in self._shapes.items()]
        self.objectives: dict[Any, Objective] = {}
        self.groups: list[Group] = []

    def _stacked(self, label: Any, places: list[int]) -> Task:
        algorithms, problem = (
            [self.algorithms[place] for place in places],
            self.design.problems[label],
        )
        task = make_task(
            problem,
            algorithms[0],
            None,
            recorder=self.milestones.get(problem.dim, self.recorder),
            **self._limits,
        )
        stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *algorithms)
        return task._replace(algorithm=numbers(stacked))

    def _suites(self) -> dict[Any, tuple[CompiledObjective, int]]:
        """For built-in problems of one size, objectives that share a program, and their number."""
        by_size: dict[int, dict[Any, CompiledObjective]] = {}
        for label, problem in self.design.problems.items():
            objective = self.objectives[label]
            if (
                problem._built_in
                and isinstance(objective, CompiledObjective)
                and not objective.band
            ):
                by_size.setdefault(problem.dim, {})[label] = objective
        return {
            label: (objective, len(suite))
            for suite in by_size.values()
            for label, objective in zip(suite, shared(list(suite.values())), strict=True)
        }

    def with_objectives(self, objectives: Sequence[Objective], share: bool = True) -> Self:
        """Take each function's form, and make the groups. `share` compiles a suite as one."""
        self.objectives = dict(zip(self.design.problems, objectives, strict=True))
        self.groups, suites = [], self._suites() if share else {}
        for ((label, _), places), task in zip(self._shapes.items(), self._tasks, strict=True):
            objective, example = self.objectives[label], self.algorithms[places[0]]
            run_as, sharers = suites.get(label, (objective, 1))
            if isinstance(run_as, CompiledObjective):
                task = task._replace(objective=run_as)
            members = (np.array(places), self.design.seeds)
            self.groups.append(
                Group(self.design.problems[label], objective, *members, example, task, sharers)
            )
        return self

    def budget(self, problem: Problem) -> int | None:
        """The budget that was given, for this problem."""
        given: Any = self._limits.get("max_evals")
        return given and int(given(problem.dim) if self.budget_varies else given)

    def counts(self, problem: Problem) -> list[int] | None:
        """The evaluations after which this problem's best error is recorded, if given."""
        return list(self.milestones[problem.dim].counts) if self.milestones else None

    @property
    def limits(self) -> dict[str, Any]:
        """The stopping rules as they were given."""
        return {
            name: "by dimension" if callable(value) else np.asarray(value).item()
            for name, value in self._limits.items()
        }

    def warn_of_small_F(self) -> None:
        """One warning for all settings whose F is below the critical value."""
        low = [
            known for known in self.controls if known.get("F", np.inf) < known.get("critical_F", 0)
        ]
        if low:
            F, critical, p_m = (low[0][name] for name in ("F", "critical_F", "p_m"))
            warn(
                f"in {len(low)} of {len(self.controls)} settings F is below its critical value, so "
                "the population will probably converge too early (Zaharie 2009, eq. 16): for "
                f"example F = {F:.3g} against {critical:.3g} at p_m = {p_m:.3g}. "
                "Raise F or pop_size.",
                CriticalFWarning,
            )

    def result_bytes(self) -> int:
        """The memory that the results take, with the copies made for the tables."""
        recorded = (
            self.recorder.points * (len(self.recorder.quantities) + 2) if self.recorder else 0
        )
        widest = max(problem.dim for problem in self.design.problems.values())
        return self.design.runs * 8 * (widest + recorded + 40)

    def placements(self, hardware: Hardware) -> list[placement.Placement]:
        """How each group is run."""
        return [group.place(hardware, self.design.runs) for group in self.groups]

    def beside_the_results(self, hardware: Hardware) -> Hardware:
        """The hardware with the memory that the results leave, or an error."""
        results, on_cpu = self.result_bytes(), hardware.on_cpu
        room = hardware.memory if on_cpu else host_memory()
        if results >= room:
            raise ValueError(
                f"the results of {self.design.runs:,} runs need about "
                f"{format_bytes(results)}, but there is {format_bytes(room)}: "
                "use fewer runs or record_points, or raise max_memory."
            )
        return dataclasses.replace(hardware, memory=hardware.memory - results * on_cpu)

    def info(self, hardware: Hardware) -> dict[str, Any]:
        """Everything about the sweep but its results, as JSON values."""
        design, devices = self.design, hardware.devices
        places = {label: place for place, label in enumerate(design.problems)}
        libraries = ("jax", "jaxlib", "numpy", "scipy", "pandas")
        return {
            "axes": list(design.axes),
            "seeds": design.seeds.tolist(),
            **self.limits,
            "dtype": current_float().name,
            "device": f"{len(devices) * jax.process_count()} x {devices[0].device_kind}",
            "versions": {"jaxde": __version__, "python": platform.python_version()}
            | {name: importlib.metadata.version(name) for name in libraries},
            "problems": [
                {"label": label, "name": problem.name, "dim": problem.dim}
                | {"f_opt": problem.f_opt, "bias": problem.bias}
                | {"bounds": problem.bounds.tolist(), "start_bounds": problem.start_bounds.tolist()}
                | {"variables": problem._layout.names(), "max_evals": self.budget(problem)}
                | {"record_at": self.counts(problem)}
                | {"identity": fingerprint.identity(problem, self.objectives[label])}
                for label, problem in design.problems.items()
            ],
            "algorithms": [
                {"label": label, "repr": repr(base)} for label, base in design.algorithms.items()
            ],
            "settings": [
                {
                    "labels": setting.labels,
                    "problem": places[setting.problem],
                    "algorithm": describe(algorithm),
                    "f_opt": design.problems[setting.problem].f_opt,
                    "CR_used": known.get("CR"),
                    "p_m_theory": known.get("p_m"),
                    "critical_F": known.get("critical_F"),
                }
                for setting, algorithm, known in zip(
                    design.settings, self.algorithms, self.controls, strict=True
                )
            ],
        }


def choose_plan(
    design: Design,
    candidates: list[Candidate],
    dtype: Any,
    recorder: Recorder | None,
    **limits: Any,
) -> tuple[Plan, Settings]:
    """A plan and its JAX settings. Bad input is refused before any function is called."""
    usual = Settings(wants_x64(dtype))
    with usual.applied():
        plan = Plan(design, recorder, **limits)
    choice = choose(candidates, dtype)
    if choice.settings != usual:
        with choice.settings.applied():
            plan = Plan(design, recorder, **limits)
    return plan.with_objectives(choice.objectives), choice.settings
