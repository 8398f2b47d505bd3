"""Define `sweep`: every combination in a grid, times every seed."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Executor
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import DTypeLike

from jaxde._interrupts import interruptible
from jaxde._types import Devices, Given, PathLike
from jaxde.algorithms import DE
from jaxde.files.checkpoint import saved_algorithms
from jaxde.parts import Algorithm
from jaxde.problems.problem import Problem
from jaxde.request import Request
from jaxde.runtime.design import make_design
from jaxde.runtime.sweeper import Sweeper
from jaxde.runtime.unused_settings import warn_of_unused_settings

if TYPE_CHECKING:
    from pandas import DataFrame

    from jaxde.study.results import Study


@interruptible
def sweep(
    problem: Problem | Sequence[Problem] | Mapping[Given, Problem],
    algorithm: Algorithm | Sequence[Algorithm] | Mapping[Given, Algorithm] | None = None,
    grid: "Mapping[str, Iterable[Given]] | Iterable[Mapping[str, Given]] | DataFrame | None" = None,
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
    aocc: bool | tuple[float, float] = False,
    workers: int | None = None,
    executor: Executor | None = None,
    timeout: float | None = None,
    on_error: str | None = None,
    retries: int | None = None,
    dtype: DTypeLike | None = None,
    checkpoint: PathLike | None = None,
    max_memory: int | str | None = None,
    devices: Devices | None = None,
    batching: str = "auto",
    progress: bool | None = None,
) -> "Study":
    """Run every combination of problem, algorithm and grid values with every seed.

    A run's random draws depend on its seed alone, and each run stops on its own.

    Args:
        problem: A `Problem`, a list of them, or a dict of named ones. A list or a dict adds the
            column `problem`.
        algorithm: An algorithm (default `DE()`), a list of them, or a dict of named ones. A list
            or a dict adds the column `algorithm`.
        grid: A dict of lists of values for any of the algorithm's fields, whose product is run; or
            a list of dicts or a DataFrame, with one setting in each row. Names ignore letter case.
        seeds: A count, meaning seeds from 0, or a list of seeds below 2**32.
        max_evals: Each run's budget, or a function that gives it for n variables. It includes
            the first population, and is at most 2**31 - 1. Default 10,000 n, or what
            `max_generations` needs.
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
        aocc: True, or the limits of the error in place of (1e-8, 1e2), for the column `aocc`: the
            area over the convergence curve (arXiv 2401.17842). It is 1 less the mean, over
            every evaluation of the budget, of the best error so far, clipped to the limits and
            scaled by its logarithm to [0, 1]. Higher is better.
        workers: As in `Problem`, for every problem. Several runs then share the workers.
        executor: As in `Problem`, for every problem.
        timeout: As in `Problem`, for every problem.
        on_error: As in `Problem`, for every problem.
        retries: As in `Problem`, for every problem.
        dtype: "float64" (the default, except on a TPU) or "float32".
        checkpoint: A folder in which work is saved, and from which the same call carries on.
        max_memory: Bytes, or a size such as "2GB", for the runs and their results.
        devices: A count or a list of local devices. Default: JAX's default device if one is set,
            and otherwise all, or the CPU for work that is too small for an accelerator.
        batching: "tiles" is a CPU's plan and "wide" an accelerator's, on any device. By
            default the device decides.
        progress: Whether to show a bar. Default: for long work, on a terminal or in a notebook.

    Returns:
        A `Study`, whose `runs` has a row for each run.

    Examples:
        >>> from jaxde import problems
        >>> study = sweep(problems.sphere(5), DE(20), {"CR": [0.1, 0.5]}, seeds=4, target=1e-8)
        >>> study.summary()["successes"].tolist()
        [4, 4]
    """
    request = Request.of(locals())
    design = make_design(problem, DE() if algorithm is None else algorithm, grid, seeds)
    design = design.resumed_from(saved_algorithms(checkpoint))
    with Sweeper(design.problems, request) as sweeper:
        plan = sweeper.plan(design)
        warn_of_unused_settings(point.algorithm for point in design.points)
        columns = sweeper.run(plan)
    of_point, of_seed = np.divmod(np.arange(design.runs), len(design.seeds))
    return sweeper.study(design, columns, of_point, design.seeds[of_seed])
