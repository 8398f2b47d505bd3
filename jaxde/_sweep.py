"""`sweep`: every combination in a grid, times every seed."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxde._checks import check_flag
from jaxde._interrupts import interruptible
from jaxde._precision import under_transformation, wants_x64
from jaxde._types import Given, PathLike
from jaxde.algorithms import DE
from jaxde.core.recording import Recorder
from jaxde.core.stopping import Stops
from jaxde.evaluation.executors import size_of
from jaxde.files.folder import algorithm_for, recorder_for
from jaxde.machine.hardware import Hardware
from jaxde.machine.jax_config import JaxConfig
from jaxde.objective.checking import CheckedFunction
from jaxde.objective.choice import until_confirmed
from jaxde.objective.protocol import Objective
from jaxde.parts import Algorithm
from jaxde.problems.problem import Problem
from jaxde.runtime.design import Design, Label, make_design
from jaxde.runtime.execution import execute
from jaxde.runtime.info import describe_settings, make_info
from jaxde.runtime.plan import Plan, milestones_for
from jaxde.runtime.run_table import Columns
from jaxde.runtime.saving import request_of
from jaxde.spec.accuracy import warn_if_below_optimum, warn_if_unresolved

if TYPE_CHECKING:
    from jaxde.study.results import Study


def _assembler() -> "Callable[..., Study]":
    """What makes a study. It needs pandas, which is slow to import."""
    from jaxde.study.results import assemble

    return assemble


@dataclasses.dataclass
class _Call:
    """A sweep that has been checked."""

    plan: Plan
    functions: dict[Label, CheckedFunction]
    hardware: Hardware
    checkpoint: PathLike | None
    progress: bool | None

    def _confirms(self, label: Label, columns: Columns) -> bool:
        """Whether a direct call bears out a problem's best answer."""
        function = self.functions[label]
        groups = [group for group in self.plan.groups if group.label == label]
        run_ids = np.concatenate([group.run_ids for group in groups])
        values = columns["fun"][run_ids]
        if "violation" in columns:
            values = np.where(columns["violation"][run_ids] > 0, np.inf, values)
        place = np.argsort(values)[0]  # unlike argmin, it puts NaN last
        best = run_ids[place]

        x = columns["x"][best, : function.problem.dim]
        if not function.confirms(groups[0].objective, x, columns["fun"][best], self.checkpoint):
            return False
        warn_if_below_optimum(function.problem, values[place], groups[0].stacked.limits.least_error)
        return True

    def search(self, objectives: list[Objective]) -> "Study | None":
        """The study, or None if a form of a function has turned out not to be that function."""
        plan = self.plan = self.plan.at_present_precision()
        plan.take_objectives(objectives)
        plan.warn_of_small_F()
        for problem in plan.design.problems.values():
            warn_if_unresolved(problem)

        settings = describe_settings(plan)
        request = request_of(plan, self.functions)
        columns = execute(
            plan, request, settings, self.hardware, self.checkpoint, self.progress, _assembler
        )
        for function in self.functions.values():
            function.python.failures.raise_if_all()
            function.python.failures.sum_up(function.problem.name)
        # Each is asked, so that all wrong forms are ruled out at once.
        verdicts = [self._confirms(label, columns) for label in self.functions]
        if not all(verdicts):
            return None
        info = make_info(plan, self.functions, settings, self.hardware)
        assemble = _assembler()
        return assemble(info, columns, [one.problem for one in self.functions.values()])


def _with_options(design: Design, **options: Given) -> Design:
    """The design with those options that were set given to each problem, and its workers known."""
    given = {name: value for name, value in options.items() if value is not None}
    problems = {}
    for name, problem in design.problems.items():
        if given:
            problem = dataclasses.replace(problem, **given)
        if problem.executor is not None and problem.workers is None:
            problem = dataclasses.replace(problem, workers=size_of(problem.executor))
        problems[name] = problem
    return dataclasses.replace(design, problems=problems)


@interruptible
def sweep(
    problem: Problem | Sequence[Problem] | Mapping[Given, Problem],
    algorithm: Algorithm | Sequence[Algorithm] | Mapping[Given, Algorithm] | None = None,
    grid: Mapping[str, Iterable[Given]] | None = None,
    seeds: int | Iterable[int] = 30,
    max_evals: int | Callable[[int], int] | None = None,
    target: float | None = None,
    *,
    max_generations: int | None = None,
    min_variance: float | None = None,
    patience: int | None = None,
    record: bool | str | Iterable[str] = False,
    record_points: int = 101,
    record_at: Iterable[int] | Callable[[int], Iterable[int]] | None = None,
    keep_population: bool = False,
    workers: int | None = None,
    executor: Given = None,
    timeout: float | None = None,
    on_error: str | None = None,
    dtype: Given = None,
    checkpoint: PathLike | None = None,
    max_memory: int | str | None = None,
    devices: Given = None,
    batching: str = "auto",
    progress: bool | None = None,
) -> "Study":
    """Run every combination of problem, algorithm and grid values with every seed.

    A run's random draws depend on its seed alone, and each run stops on its own.

    Args:
        problem: A `Problem`, a list of them, or a dict of named ones.
        algorithm: An algorithm (default `DE()`), a list of them, or a dict of named ones.
        grid: Lists of values for any of the algorithm's fields.
        seeds: A count, meaning seeds from 0, or a list of seeds.
        max_evals: Each run's budget, or a function that gives it for n variables. Default
            10,000 n, or what `max_generations` needs.
        target: A run succeeds, and stops, when its error is at most this.
        max_generations: A limit on the generations after the first population.
        min_variance: A run stops as converged when its mean variance falls below this.
        patience: A run stops when so many evaluations in a row have brought no better value.
        record: True, or the names of quantities to keep in `study.history`. They may be those of
            an algorithm's `measures`, or of its trials' controls.
        record_points: How many points of a run are kept.
        record_at: In place of `record`: exact numbers of evaluations after which to keep the best
            error, or a function that gives them for n variables.
        keep_population: Whether to keep each run's last population, in `study.populations`.
        workers: As in `Problem`, for every problem. Several runs then share the workers.
        executor: The same.
        timeout: The same.
        on_error: The same.
        dtype: "float64" (the default, except on a TPU) or "float32".
        checkpoint: A folder in which work is saved, and from which the same call carries on.
        max_memory: Bytes, or a size such as "2GB", for the runs and their results.
        devices: A count or a list of local devices. Default: JAX's default device if one is set,
            and otherwise all.
        batching: "tiles" suits a CPU and "wide" an accelerator; "auto" chooses.
        progress: Whether to show a bar. Default: for long work, on a terminal or in a notebook.

    >>> from jaxde import problems
    >>> study = sweep(problems.sphere(5), DE(20), {"CR": [0.1, 0.5]}, seeds=4, target=1e-8)
    >>> study.summary()["successes"].tolist()
    [4, 4]
    """
    if under_transformation():
        raise TypeError("sweep returns tables, so it cannot be traced: use jaxde.pure.sweep.")
    hardware = Hardware.choose(devices, max_memory, batching)
    design = make_design(problem, DE() if algorithm is None else algorithm, grid, seeds)
    design = _with_options(
        design, workers=workers, executor=executor, timeout=timeout, on_error=on_error
    )
    design = design.with_each_algorithm(functools.partial(algorithm_for, checkpoint))
    stops = Stops(
        max_evals=max_evals,
        max_generations=max_generations,
        target=target,
        min_variance=min_variance,
        patience=patience,
    )
    recorder = recorder_for(checkpoint, Recorder.parse(record, record_points))
    keep_population = check_flag("keep_population", keep_population)

    device = hardware.devices[0]
    x64 = wants_x64(dtype, device)
    with JaxConfig(x64).applied():  # so that bad input is refused before any function is called
        plan = Plan(design, stops, recorder, milestones_for(design, record_at), keep_population)
    caller = JaxConfig.current()
    functions = {
        name: CheckedFunction(one, caller, device) for name, one in design.problems.items()
    }
    call = _Call(plan, functions, hardware, checkpoint, progress)
    with contextlib.ExitStack() as stack:
        for function in functions.values():
            stack.callback(function.python.close)
        return until_confirmed(
            call.search, list(functions.values()), x64, precision_is_fixed=dtype is not None
        )
