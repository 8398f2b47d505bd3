"""A sweep's settings, sorted into groups that share one compiled program."""

import dataclasses
import functools
import importlib.metadata
import platform
import warnings
from typing import Any

import jax
import numpy as np

from jaxde._precision import current_float
from jaxde._version import __version__
from jaxde.algorithms import Algorithm
from jaxde.core.recording import Recorder
from jaxde.core.task import Task, bind, make_limits, make_space, numbers
from jaxde.objective.compiled import CompiledObjective, HostObjective, make_objective
from jaxde.objective.constraints import Constraints
from jaxde.problems.problem import Problem
from jaxde.runtime import placement
from jaxde.study.description import describe
from jaxde.study.design import Design


class CriticalFWarning(UserWarning):
    """F is so small that the population loses its variance even without selection."""


@dataclasses.dataclass(frozen=True)
class Group:
    """Settings on one problem that differ only in numbers."""

    problem: Problem
    objective: CompiledObjective | HostObjective
    settings: np.ndarray  # their places in the design, ascending
    seeds: np.ndarray
    example: Algorithm
    stacked: Task  # its algorithm has a row for each setting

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

    def place(self, hardware: placement.Hardware, all_runs: int) -> placement.Placement:
        """How one process runs its share of the group."""
        recorder, processes = self.stacked.recorder, jax.process_count()
        return placement.place(
            self.example,
            self.objective,
            self.problem.dim,
            runs=-(-len(self.rows) // processes),
            seeds=-(-len(self.seeds) // processes),
            max_evals=int(self.stacked.limits.max_evals) * processes,
            record_numbers=recorder.points * (2 * len(recorder.quantities) + 2) if recorder else 0,
            hardware=hardware,
            all_runs=all_runs,
        )


class Plan:
    """A checked sweep, at the present precision. Making one compiles nothing."""

    def __init__(self, design: Design, recorder: Recorder | None, **limits: Any) -> None:
        self.design, self.recorder, self._limits = design, recorder, limits
        self.algorithms = [
            bind(setting.algorithm, design.problems[setting.problem].bounds)
            for setting in design.settings
        ]
        self.controls = [
            algorithm.fixed_controls(design.problems[setting.problem].dim)
            for setting, algorithm in zip(design.settings, self.algorithms, strict=True)
        ]
        shapes: dict[Any, list[int]] = {}
        for place, (setting, algorithm) in enumerate(
            zip(design.settings, self.algorithms, strict=True)
        ):
            shapes.setdefault((setting.problem, jax.tree.structure(algorithm)), []).append(place)
        self.objectives = {
            label: make_objective(problem, Constraints())
            for label, problem in design.problems.items()
        }
        self.groups = [self._group(label, places) for (label, _), places in shapes.items()]

    def _group(self, label: Any, places: list[int]) -> Group:
        problem, objective = self.design.problems[label], self.objectives[label]
        algorithms = [self.algorithms[place] for place in places]
        stacked = Task(
            algorithm=jax.tree.map(lambda *leaves: np.stack(leaves), *algorithms),
            key=None,
            space=make_space(problem.bounds, problem.start_bounds),
            limits=make_limits(algorithms[0].pop_size, problem.dim, **self._limits),
            floor=problem._floor,
            recorder=self.recorder,
        )
        stacked = numbers(stacked)._replace(objective=None if problem.host else objective)
        return Group(
            problem, objective, np.array(places), self.design.seeds, algorithms[0], stacked
        )

    @property
    def limits(self) -> dict[str, Any]:
        """The stopping rules as they were given."""
        return {
            name: None if value is None else np.asarray(value).item()
            for name, value in self._limits.items()
        }

    def warn_of_small_F(self) -> None:
        """One warning for all settings whose F is below the critical value."""
        low = [
            known for known in self.controls if known.get("F", np.inf) < known.get("critical_F", 0)
        ]
        if low:
            F, critical, p_m = (low[0][name] for name in ("F", "critical_F", "p_m"))
            warnings.warn(
                f"in {len(low)} of {len(self.controls)} settings F is below its critical value, so "
                "the population will probably converge too early (Zaharie 2009, eq. 16): for "
                f"example F = {F:.3g} against {critical:.3g} at p_m = {p_m:.3g}. "
                "Raise F or pop_size.",
                CriticalFWarning,
                stacklevel=3,
            )

    def result_bytes(self) -> int:
        """The memory that the results take, with the copies made for the tables."""
        recorded = (
            self.recorder.points * (len(self.recorder.quantities) + 2) if self.recorder else 0
        )
        widest = max(problem.dim for problem in self.design.problems.values())
        return self.design.runs * 8 * (widest + recorded + 40)

    def placements(self, hardware: placement.Hardware) -> list[placement.Placement]:
        """How each group is run in the memory that the results leave, or an error."""
        results, on_cpu = self.result_bytes(), hardware.devices[0].platform == "cpu"
        room = hardware.memory if on_cpu else placement.host_memory()
        if results >= room:
            raise ValueError(
                f"the results of {self.design.runs:,} runs need about "
                f"{placement.format_bytes(results)}, but there is {placement.format_bytes(room)}: "
                "use fewer runs or record_points, or raise max_memory."
            )
        left = dataclasses.replace(hardware, memory=hardware.memory - results * on_cpu)
        return [group.place(left, self.design.runs) for group in self.groups]

    def info(self, hardware: placement.Hardware) -> dict[str, Any]:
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
