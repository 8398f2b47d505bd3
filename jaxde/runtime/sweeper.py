"""Take a sweep, or each of a series of them, from its design to confirmed results."""

import contextlib
import dataclasses
import functools
import json
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Self

import jax
import numpy as np

from jaxde._precision import under_transformation, wants_x64
from jaxde._types import Json
from jaxde._warnings import AccuracyWarning, warn
from jaxde.files import manifest
from jaxde.files.checkpoint import Folder, open_folder
from jaxde.files.description import short_hash
from jaxde.machine.hardware import Hardware
from jaxde.machine.jax_config import JaxConfig
from jaxde.objective.checking import CheckedFunction
from jaxde.objective.choice import until_confirmed
from jaxde.objective.protocol import Objective
from jaxde.parts import Algorithm
from jaxde.problems.problem import Problem
from jaxde.request import Request, with_workers_known
from jaxde.runtime import accelerator, checkpointing, info
from jaxde.runtime.binding import Binder, Bound
from jaxde.runtime.design import Design, Label
from jaxde.runtime.plan import Group, Plan
from jaxde.runtime.stacking import Series, SeriesStacker, Stacker
from jaxde.runtime.sweeping import Launchers, check_processes_agree, run_plan
from jaxde.runtime.table import Columns
from jaxde.spec.problem import ProblemSpec, warn_if_below_optimum, warn_if_unresolved

if TYPE_CHECKING:
    from jaxde.study.results import Study

_MOST_IDLE_WORKERS = 64  # each problem has its own, so many problems cannot all keep theirs


def _import_assemble() -> "Callable[..., Study]":
    """Import the function that makes a study. It needs pandas, which is slow to import."""
    from jaxde.study.results import assemble

    return assemble


def _warn_if_aocc_misleads(problem: ProblemSpec, best: float, low: float) -> None:
    if problem.noisy:
        warn(
            f"{problem.name!r} is noisy, so its aocc counts lucky draws: compare its errors.",
            AccuracyWarning,
        )
    elif problem.f_opt is None and best + problem.bias < -low:
        warn(
            f"{problem.name!r} has values below 0, to all of which aocc gives full marks: give its "
            "least value as f_opt.",
            AccuracyWarning,
        )


def _with_options(problem: Problem, request: Request) -> Problem:
    if request.problem_options:
        problem = dataclasses.replace(problem, **request.problem_options)
    return with_workers_known(problem)


def _best_run(groups: list[Group], columns: Columns) -> tuple[int, float]:
    """Return the row of the groups' best run, and its value if that is feasible."""
    run_ids = np.concatenate([group.run_ids for group in groups])
    values = columns["fun"][run_ids]
    if "violation" in columns:
        values = np.where(columns["violation"][run_ids] > 0, np.inf, values)
    place = np.argsort(values)[0]  # unlike argmin, it puts NaN last
    return run_ids[place], values[place]


class Sweeper:
    """Holds what sweeps on the same problems share: functions, programs, workers and checkpoint.

    It is a context manager. On the way out it warns once of what the runs have shown.

    Attributes:
        problems: Each one with the request's options.
    """

    def __init__(
        self, problems: Mapping[Label, Problem], request: Request, series: Series | None = None
    ) -> None:
        if under_transformation():
            raise TypeError("sweep returns tables, so it cannot be traced: use jaxde.pure.sweep.")
        self.problems = {label: _with_options(one, request) for label, one in problems.items()}
        self._request = request
        self._series = series
        self._hardware = Hardware.choose(request.devices, request.max_memory, request.batching)
        device = self._hardware.devices[0]
        caller = JaxConfig.current()
        self._config = JaxConfig(wants_x64(request.dtype, device))
        with self._config.applied():
            self._binder = Binder(self.problems, request)
        self._functions = {
            label: CheckedFunction(one, caller, device) for label, one in self.problems.items()
        }
        workers = sum(one.workers or 0 for one in self.problems.values())
        is_small = workers <= _MOST_IDLE_WORKERS or len(self.problems) == 1
        self._keeps_workers = series is not None and is_small

        # The first sweep sets these, once it has chosen the functions' forms.
        self._stacker: Stacker
        self._launchers: Launchers
        self._saved_as: manifest.SavedRequest
        self._request_digest = ""
        self._folder: Folder | None = None

        self._least: dict[Label, tuple[float, float]] = {}  # value so far, and credible error
        self._closing = contextlib.ExitStack()
        for function in self._functions.values():
            self._closing.callback(function.python.close)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        self._closing.close()
        if kind is None:
            self._sum_up()

    def bound_to_all(self, algorithm: Algorithm) -> list[Bound]:
        """Fit an algorithm to each kind of problem, or refuse it."""
        kinds = dict.fromkeys(self._binder.kinds.values())
        with self._config.applied():
            return [self._binder.bound(algorithm, kind, {}) for kind in kinds]

    def plan(self, design: Design) -> Plan:
        """Check a sweep of these problems, and call no function."""
        with self._config.applied():
            return Plan(dataclasses.replace(design, problems=self.problems), self._binder)

    def run(self, plan: Plan) -> Columns:
        """Run a sweep, and again with the next best forms if a compiled function proves wrong."""
        if self._least:
            with self._config.applied():
                columns = self._confirmed_columns(plan)
            if columns is not None:
                return columns
        return until_confirmed(
            functools.partial(self._first_columns, plan),
            list(self._functions.values()),
            self._config.x64,
            precision_is_fixed=self._request.dtype is not None or bool(self._least),
        )

    def _first_columns(self, plan: Plan, objectives: list[Objective]) -> Columns | None:
        """Prepare all that follows from the functions' forms, and run a sweep."""
        self._config = JaxConfig.current()
        plan = plan.at_present_precision()
        self._binder = plan.binder
        wide = self._hardware.wide
        if self._series is None:
            self._stacker = Stacker(self.problems, objectives, wide)
        else:
            self._stacker = SeriesStacker(self._binder, objectives, wide, self._series)
        plan.make_groups(self._stacker)

        hardware = accelerator.for_sweep(self._hardware, plan.groups)
        if self._series is None:  # a series samples its settings, poor ones too
            plan.warn_of_small_F()
        for problem in self.problems.values():
            warn_if_unresolved(problem)
        runs = plan.design.runs if self._series is None else self._series.runs
        has_checkpoint = self._request.checkpoint is not None
        self._launchers = Launchers(plan.beside_the_results(hardware, runs), has_checkpoint)

        self._saved_as = info.describe_request(plan, self._functions, self._stacker.objectives)
        if jax.process_count() > 1:
            portable = manifest.make_manifest(self._saved_as, portable=True)
            self._request_digest = short_hash(json.dumps(portable).encode())
        return self._confirmed_columns(plan)

    def _folder_for(self, plan: Plan, settings: list[Json]) -> Folder | None:
        """Lock the checkpoint at the first sweep, and have it serve this one."""
        path = self._request.checkpoint
        if path is None:
            return None
        names = info.setting_names(plan, settings)
        if self._folder is None:
            opened = open_folder(path, self._saved_as, names, plan.design.seeds, shared=True)
            self._folder = self._closing.enter_context(opened)
        else:
            self._folder.pieces.turn_to(names, plan.design.seeds)
        return self._folder

    @contextlib.contextmanager
    def _saving(self, plan: Plan, columns: Columns) -> Iterator[checkpointing.Saver | None]:
        settings = info.describe_settings(plan)
        folder = self._folder_for(plan, settings)
        if jax.process_count() > 1:
            # No process goes past this until the first has put the checkpoint in order.
            check_processes_agree(plan, self._request_digest, settings)
        if folder is None:
            yield None
            return
        with checkpointing.saving(folder, columns) as saver:
            saver.restore()
            yield saver

    def _confirmed_columns(self, plan: Plan) -> Columns | None:
        """Run a sweep, or return None if a compiled function turns out not to be the user's."""
        if not plan.groups:
            plan.make_groups(self._stacker)
        saving = functools.partial(self._saving, plan)
        columns = run_plan(
            plan, self._request, self._launchers, saving, _import_assemble, self._keeps_workers
        )
        by_problem: dict[Label, list[Group]] = {}
        for group in plan.groups:
            by_problem.setdefault(group.label, []).append(group)
        best = {label: _best_run(groups, columns) for label, groups in by_problem.items()}
        # Each is asked, so that all wrong forms are ruled out at once.
        verdicts = [self._is_confirmed(label, columns, row) for label, (row, _) in best.items()]
        if not all(verdicts):
            return None

        for label, (_, value) in best.items():
            before, _ = self._least.get(label, (np.nan, 0))
            least_error = by_problem[label][0].stacked.limits.least_error
            self._least[label] = (np.fmin(before, value), least_error)
        return columns

    def _is_confirmed(self, label: Label, columns: Columns, row: int) -> bool:
        """Return True if a direct call confirms a problem's best answer."""
        function = self._functions[label]
        x = columns["x"][row, : function.problem.dim]
        objective = self._stacker.objectives[label]
        if function.confirms(objective, x, columns["fun"][row], self._request.checkpoint):
            return True
        if label in self._least:
            raise ValueError(
                f"once traced, {function.problem.name!r} gives another value than a direct call, "
                "so its runs so far are in doubt: pass host=True (--host)."
            )
        return False

    def _sum_up(self) -> None:
        for label in self._least:
            failures = self._functions[label].python.failures
            failures.raise_if_all()
            failures.sum_up(self.problems[label].name)
        for label, (value, least_error) in self._least.items():
            warn_if_below_optimum(self.problems[label], value, least_error)
            if self._request.aocc is not None:
                _warn_if_aocc_misleads(self.problems[label], value, self._request.aocc[0])

    def study(
        self, design: Design, columns: Columns, of_point: np.ndarray, seeds: np.ndarray
    ) -> "Study":
        """Make the study of runs that have been made, given each one's grid point and seed."""
        plan = self.plan(design)
        objectives = self._stacker.objectives
        with self._config.applied():
            described = info.make_info(plan, self._functions, objectives, self._launchers.hardware)
            problems = list(self.problems.values())
            return _import_assemble()(described, columns, problems, of_point, seeds)
