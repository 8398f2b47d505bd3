"""`sweep`: every combination in a grid, times every seed."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import jax

from jaxde._precision import under_transformation, wants_x64
from jaxde.algorithms import DE, Algorithm
from jaxde.core.recording import Recorder
from jaxde.core.stopping import Status
from jaxde.problems.problem import Problem
from jaxde.runtime.execution import execute
from jaxde.runtime.placement import Hardware
from jaxde.runtime.plan import Plan
from jaxde.study.design import make_design
from jaxde.study.storage import PathLike

if TYPE_CHECKING:
    from jaxde.study.results import Study


def sweep(
    problem: Problem | Mapping[Any, Problem],
    algorithm: Algorithm | Mapping[Any, Algorithm] | None = None,
    grid: Mapping[str, Iterable[Any]] | None = None,
    seeds: int | Iterable[int] = 30,
    max_evals: int | None = None,
    target: float | None = None,
    *,
    max_generations: int | None = None,
    min_variance: float | None = None,
    record: bool | str | Iterable[str] = False,
    record_points: int = 101,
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
        problem: A `Problem`, or a dict of named ones.
        algorithm: An algorithm (default `DE()`), or a dict of named ones.
        grid: Lists of values for any of the algorithm's fields.
        seeds: A count, meaning seeds from 0, or a list of seeds.
        max_evals: Each run's budget. Default 10,000 n, or what `max_generations` needs.
        target: A run succeeds, and stops, when its error is at most this.
        max_generations: A limit on the generations after the first population.
        min_variance: A run stops as converged when its mean variance falls below this.
        record: True, or the names of quantities to keep in `study.history`.
        record_points: How many points of a run are kept.
        dtype: "float64" (the default, except on a TPU) or "float32".
        checkpoint: A folder in which work is saved, and from which the same call carries on.
        max_memory: Bytes, or a size such as "2GB", for the runs and their results.
        devices: A count or a list of local devices. Default: all.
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
    hardware = Hardware.choose(devices, max_memory, batching)
    with jax.enable_x64(wants_x64(dtype)):
        plan = Plan(
            design,
            Recorder.parse(record, record_points),
            max_evals=max_evals,
            max_generations=max_generations,
            target=target,
            min_variance=min_variance,
        )
        plan.warn_of_small_F()
        info = plan.info(hardware)
        columns = execute(plan, hardware, info, checkpoint, progress)
    return assemble(info, columns, [status.name.lower() for status in Status])
