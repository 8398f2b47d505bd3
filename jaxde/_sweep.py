"""`sweep`: every combination in a grid, times every seed."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxde._interrupts import interruptible
from jaxde._precision import under_transformation
from jaxde.algorithms import DE
from jaxde.core.recording import Recorder
from jaxde.core.stopping import Status
from jaxde.objective.caller import Settings
from jaxde.objective.choice import Candidate
from jaxde.objective.doubts import warn_if_below_optimum, warn_if_unresolved
from jaxde.parts import Algorithm
from jaxde.problems.problem import Problem
from jaxde.runtime.columns import Columns
from jaxde.runtime.execution import execute
from jaxde.runtime.hardware import Hardware
from jaxde.runtime.plan import Plan, choose_plan
from jaxde.study.design import make_design
from jaxde.study.storage import PathLike

if TYPE_CHECKING:
    from jaxde.study.results import Study


@interruptible
def sweep(
    problem: Problem | Sequence[Problem] | Mapping[Any, Problem],
    algorithm: Algorithm | Sequence[Algorithm] | Mapping[Any, Algorithm] | None = None,
    grid: Mapping[str, Iterable[Any]] | None = None,
    seeds: int | Iterable[int] = 30,
    max_evals: int | Callable[[int], int] | None = None,
    target: float | None = None,
    *,
    max_generations: int | None = None,
    min_variance: float | None = None,
    record: bool | str | Iterable[str] = False,
    record_points: int = 101,
    record_at: Iterable[int] | Callable[[int], Iterable[int]] | None = None,
    dtype: Any = None,
    checkpoint: PathLike | None = None,
    max_memory: int | str | None = None,
    devices: Any = None,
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
        record: True, or the names of quantities to keep in `study.history`.
        record_points: How many points of a run are kept.
        record_at: In place of `record`: exact numbers of evaluations after which to keep the best
            error, or a function that gives them for n variables.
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
    from jaxde.study.results import assemble  # pandas is slow to import

    if under_transformation():
        raise TypeError("sweep returns tables, so it cannot be traced: use jaxde.pure.sweep.")
    design = make_design(problem, DE() if algorithm is None else algorithm, grid, seeds)
    hardware, recorder = (
        Hardware.choose(devices, max_memory, batching),
        Recorder.parse(record, record_points),
    )
    stops = {
        "max_evals": max_evals,
        "max_generations": max_generations,
        "target": target,
        "record_at": record_at,
    }
    caller = Settings.current()
    candidates = [Candidate(one, caller) for one in design.problems.values()]
    while True:
        plan, settings = choose_plan(
            design, candidates, dtype, recorder, **stops, min_variance=min_variance
        )
        with settings.applied():
            plan.warn_of_small_F()
            for one in design.problems.values():
                warn_if_unresolved(one)
            info = plan.info(hardware)
            columns = execute(plan, hardware, info, checkpoint, progress)
            if _confirmed(plan, candidates, columns, checkpoint):
                return assemble(info, columns, [status.name.lower() for status in Status])


def _confirmed(plan: Plan, candidates: list[Candidate], columns: Columns, checkpoint: Any) -> bool:
    """Whether a direct call bears out each problem's best answer."""
    values = np.where(columns.get("violation", 0) > 0, np.inf, columns["fun"])
    verdicts = []
    for candidate, objective in zip(candidates, plan.objectives.values(), strict=True):
        groups = [group for group in plan.groups if group.objective is objective]
        rows = np.concatenate([group.rows for group in groups])
        best, problem = rows[np.argsort(values[rows])[0]], candidate.problem
        x = columns["x"][best, : problem.dim]
        verdicts.append(candidate.confirms(objective, x, columns["fun"][best], checkpoint))
        if verdicts[-1]:
            warn_if_below_optimum(problem, values[best], groups[0].stacked.limits.least_error)
    return all(verdicts)
