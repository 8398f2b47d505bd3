"""Choose how many runs go in a batch, and how many batches run at once.

These are first guesses, made before anything compiles. A launcher then holds each program to the
memory that XLA says it needs.
"""

import dataclasses
import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxde._precision import current_float
from jaxde.core import checked_calls, performance
from jaxde.core.task import AlgorithmCode, Task, inlined
from jaxde.evaluation.direct_call import as_keys
from jaxde.evaluation.objective import PythonObjective
from jaxde.machine.hardware import (
    Hardware,
    cores,
    default_device,
    format_bytes,
    host_memory,
    is_accelerator,
)
from jaxde.objective.protocol import Objective
from jaxde.parts import Algorithm, Population, State
from jaxde.spec.values import Values

# Work is counted in elementwise operations, each about a tenth of a nanosecond on one core.
_TILE_WORK = 3_000_000  # for one generation: enough to hide the overhead, little enough for a cache
_WIDEST_TILE = 50
_WIDEST_PYTHON_BATCH = 128  # wider ones save nothing more of a program's launch
_MOST_PYTHON_THREADS = 64
_BATCH_BYTES = 8e6  # tiles are stacked up to this, so that Python's work for a batch is shared
_STAGING_WORK = 2e10  # below this, a job is over sooner than a second stage would be compiled
# What a stage must save. That is about a quarter of its compilation, since its program is kept.
_STAGE_WORK = 5e9
_EQUATION_WORK = 1e7  # more, for each operation of the objective
_USUAL_LAST_SIZE = 4
_SERIES_TILE = 4  # a wider one runs no faster at n = 5, and a sweep of few settings pads it
_SERIES_PYTHON_BATCH = 8

# The figures for an accelerator are estimates, from the kernels that XLA compiles for an H100.
# It does the work of some 200 cores, compiles more slowly, and must repay the whole compilation.
DEVICE_SPEED = 2000  # how much more work it takes there for a further program to pay
_NARROWER = (0.8, 0.62, 0.48, 0.36, 0.26, 0.18, 0.11, 0.06, 0.02)
_NARROWING_WORK = 2 * _STAGE_WORK * DEVICE_SPEED  # what a narrower width must be able to save
_MOST_DEVICE_THREADS = 6  # they share its memory
_SERIES_BATCHES = 100  # a series' width is about its runs over this
_WIDEST_SERIES_BATCH = 1024
# From either of these on, waiting for the host after each generation costs nothing in comparison.
_COSTLY_POINT = 100_000
_COSTLY_GENERATION = 1e9


class Workload(NamedTuple):
    """Counts what one process has to run. By default, a single run."""

    runs: int = 1  # of the group
    seeds: int = 1  # of each of its grid points
    all_runs: int = 1  # of the sweep
    sharers: int = 1  # groups that use the same programs
    shrinking: float = 1.0  # the share of the work that stages could help
    is_series: bool = False  # then the runs come in sweeps of any size, which need the same width


@dataclasses.dataclass(frozen=True)
class Placement:
    """Says how runs of one shape are run."""

    capacities: tuple[int, ...]  # the rows that a population passes through
    bytes_per_run: int
    width: int = 1  # runs in a batch, over all devices
    tile: int = 0  # runs that are vectorised together; 0 for all of a device's
    narrower: tuple[int, ...] = ()  # the widths that a batch falls to as its runs end
    threads: int = 1
    block: int = 1  # generations between checks for an end


def _own_work(task: Task) -> int:
    return 600 + 100 * task.dim  # making and judging a trial


def work_per_evaluation(task: Task) -> int:
    """Estimate the work of making, evaluating and judging a trial."""
    if task.objective is None:
        return _own_work(task)
    return _own_work(task) + task.objective.work


def cost_per_evaluation(task: Task) -> int:
    """Estimate that work with the terms of matrix products, which an accelerator is made for."""
    if task.objective is None:
        return _own_work(task)
    return _own_work(task) + task.objective.cost


def _work(task: Task, runs: float, wide: bool) -> float:
    each = cost_per_evaluation(task) if wide else work_per_evaluation(task)
    return runs * int(task.limits.max_evals) * each


def _computed_rows(rows: int, next_rows: float, first: int, last: float) -> float:
    """Count the rows that a stage computes per evaluation of a run whose size falls linearly."""
    return rows * math.log(rows / next_rows) / (first - last)


def stages(
    algorithm: Algorithm, task: Task, runs: float, wide: bool | None = None
) -> tuple[int, ...]:
    """Choose the rows that a run passes through, so that compiling and running take least.

    `wide` asks for an accelerator's plan. By default that follows from JAX's default device.
    """
    if wide is None:
        wide = is_accelerator(default_device())
    offered = algorithm.capacities()
    work = _work(task, runs, wide) / (DEVICE_SPEED if wide else 1)
    # A smaller stage would cut the kept population of a run that has already ended.
    if work <= _STAGING_WORK or task.kept is not None:
        return (algorithm.pop_size,)
    first = offered[0]
    last = min(_USUAL_LAST_SIZE, offered[-1] / 2)
    price = _STAGE_WORK
    if task.objective is not None:
        price += _EQUATION_WORK * task.objective.length

    # From the smallest up, the cheapest way to the end from each stage.
    cheapest: dict[int, tuple[float, tuple[int, ...]]] = {}
    for rows in reversed(offered):
        ways: list[tuple[float, tuple[int, ...]]] = [
            (work * _computed_rows(rows, last, first, last), ())
        ]
        for next_rows, (cost, path) in cheapest.items():
            ways.append((cost + work * _computed_rows(rows, next_rows, first, last), path))
        cost, path = min(ways)
        cheapest[rows] = (cost + price, (rows, *path))
    return cheapest[first][1]


@functools.partial(jax.jit, static_argnames="code")  # jitted, so that JAX keeps its trace
def _first_state(algorithm: Algorithm, x: Array, code: AlgorithmCode | None) -> State:
    keys = as_keys(jnp.zeros((len(x), 2), jnp.uint32))
    with inlined(code):
        return checked_calls.init(algorithm, keys, Population(x, x[:, 0]), Values(x[:, 0]))


def too_large(algorithm: Algorithm, n: int, size: int, memory: int) -> ValueError:
    """Return the error for a run that cannot fit even alone."""
    return ValueError(
        f"one run with pop_size = {algorithm.pop_size:,} and n = {n:,} needs about "
        f"{format_bytes(size)}, but there is {format_bytes(memory)} for it: "
        "lower pop_size, use dtype='float32', or raise max_memory."
    )


def bytes_per_run(algorithm: Algorithm, task: Task, memory: int) -> int:
    """Estimate a run's state and trials. The objective's needs show only once it is compiled."""
    dtype = current_float()
    population = jax.ShapeDtypeStruct((algorithm.pop_size, task.dim), dtype)
    state = _first_state.eval_shape(algorithm, population, code=task.code)
    kept = sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(state))
    if task.recorder:
        kept += task.recorder.points * (2 * len(task.recorder.quantities) + 2)

    least = (kept + population.size) * dtype.itemsize  # the state, and one set of trials
    if least > memory:
        raise too_large(algorithm, task.dim, least, memory)
    # A generation needs about three copies of both, and some numbers for each member.
    return (3 * (kept + population.size) + 32 * algorithm.pop_size) * dtype.itemsize


def _block(algorithm: Algorithm, task: Task, runs: int) -> int:
    """Choose the generations between checks for an end, for so many runs on an accelerator."""
    generation = runs * algorithm.pop_size * cost_per_evaluation(task)
    of_a_point = cost_per_evaluation(task) - _own_work(task)
    if of_a_point >= _COSTLY_POINT or generation >= _COSTLY_GENERATION:
        return 1
    return performance.BLOCK


def _narrower(width: int, work: float) -> list[int]:
    """List the widths that are worth a program, if all runs of full length take so much work."""
    widths = [width]
    for share in _NARROWER:
        narrower = math.ceil(share * width)
        if work * (widths[-1] - narrower) / width > _NARROWING_WORK:
            widths.append(narrower)
    return widths[1:]


def _series_width(runs: int) -> int:
    """Choose an accelerator's one width for a series, as a power of two."""
    width = min(max(runs // _SERIES_BATCHES, _SERIES_TILE), _WIDEST_SERIES_BATCH)
    return 2 ** round(math.log2(width))


def _as_wide_batches(
    algorithm: Algorithm, task: Task, hardware: Hardware, workload: Workload, size: int
) -> Placement:
    """Make an accelerator's plan: few programs, and equal batches that are as wide as fits."""
    devices = len(hardware.devices)
    fitting = max(hardware.memory // devices // size, 1)
    # With a thread each, groups compile side by side, and one runs while another reports.
    groups = math.ceil(workload.all_runs / jax.process_count() / workload.runs)
    if workload.is_series:  # it has many batches of each group
        groups = _MOST_DEVICE_THREADS
    threads = min(cores(), groups, fitting, _MOST_DEVICE_THREADS)
    batches = math.ceil(workload.runs / devices / (fitting // threads))
    per_device = math.ceil(workload.runs / devices / batches)
    if workload.is_series:
        per_device = min(math.ceil(_series_width(workload.all_runs) / devices), fitting // threads)

    # Every device works for as long as this one, and they all wait for a compilation.
    runs_of_the_programs = math.ceil(workload.runs * workload.sharers / devices)
    narrower = []
    # A batch passes through the host's memory as it narrows.
    fits_on_the_host = size * per_device * devices * threads <= host_memory()
    if task.reserve is None and fits_on_the_host and not workload.is_series:
        narrower = _narrower(per_device, _work(task, runs_of_the_programs, wide=True))
    return Placement(
        capacities=stages(algorithm, task, runs_of_the_programs * workload.shrinking, True),
        bytes_per_run=size,
        width=per_device * devices,
        narrower=tuple(width * devices for width in narrower),
        threads=threads,
        block=_block(algorithm, task, per_device),
    )


def _tile(algorithm: Algorithm, task: Task, seeds: int, most: int) -> int:
    work = algorithm.pop_size * work_per_evaluation(task)
    largest = max(1, min(most, _WIDEST_TILE, _TILE_WORK // work))
    # A tile runs until its slowest run ends, so keep it to the seeds of one grid point.
    for tile in range(largest, largest // 2, -1):
        if seeds % tile == 0:
            return tile
    return largest


def _for_python(
    algorithm: Algorithm,
    task: Task,
    objective: PythonObjective,
    hardware: Hardware,
    workload: Workload,
) -> Placement:
    """Size the batches of a function that is called from Python. They use one device."""
    size = bytes_per_run(algorithm, task, hardware.memory)
    fitting = max(hardware.memory // size, 1)
    threads = 1
    if objective.problem.map is None:  # a map may not be safe in threads
        # Several batches at once, so that one's slowest call leaves no worker idle.
        threads = min(objective.workers or 1, workload.all_runs, fitting, _MOST_PYTHON_THREADS)
    most = min(fitting // threads, _WIDEST_PYTHON_BATCH, max(int(_BATCH_BYTES / size), 1))
    batches = max(threads, math.ceil(workload.runs / most))
    width = max(workload.runs // batches, 1)
    if threads == 1:  # rounded up, so that sweeps of like size share their programs
        width = math.ceil(workload.runs / batches)
        width = min(most, 8 * math.ceil(width / 8) if width > 1 else 1)
    if workload.is_series:
        width = min(most, _SERIES_PYTHON_BATCH)
    # In tiles of one, a run rounds exactly as it does alone, and on a CPU that is no slower.
    tile = 0 if hardware.wide else 1
    return Placement((algorithm.pop_size,), size, width=width, tile=tile, threads=threads)


def place(
    algorithm: Algorithm, task: Task, objective: Objective, hardware: Hardware, workload: Workload
) -> Placement:
    """Size the batches, or refuse a run that cannot fit."""
    if isinstance(objective, PythonObjective):
        return _for_python(algorithm, task, objective, hardware, workload)

    devices = len(hardware.devices)
    size = bytes_per_run(algorithm, task, hardware.memory // devices)
    if hardware.wide:
        return _as_wide_batches(algorithm, task, hardware, workload, size)

    fitting = max(hardware.memory // devices // size, 1)
    threads = 1
    if devices == 1:
        threads = min(cores(), workload.all_runs, fitting)
    # Among many groups, each thread can have whole groups of its own.
    parts = devices if workload.sharers > 4 * threads else devices * threads
    most = min(fitting // threads, math.ceil(workload.runs / parts))
    if workload.is_series:
        most = min(fitting // threads, _SERIES_TILE)

    runs_of_the_programs = workload.runs * workload.sharers * jax.process_count()
    capacities = stages(algorithm, task, runs_of_the_programs * workload.shrinking, False)
    tile = _tile(algorithm, task, workload.seeds, most)
    # At least eight batches to a thread, so that the threads end at about the same time.
    tiles = max(1, min(most // (8 * tile), int(_BATCH_BYTES / (size * tile))))
    block = 1 if hardware.on_cpu else _block(algorithm, task, tile * tiles)
    return Placement(
        capacities, size, width=tile * tiles * devices, tile=tile, threads=threads, block=block
    )
