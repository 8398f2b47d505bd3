"""How many runs go in a batch, and how many batches run at once.

These are first guesses, made before anything compiles. A driver then holds each program to the
memory that XLA says it needs.
"""

import dataclasses
import math

import jax
import jax.numpy as jnp
from jax import Array

from jaxde._precision import current_float
from jaxde.core import border, loop
from jaxde.core.task import Task
from jaxde.objective.direct import as_keys
from jaxde.parts import Algorithm, Population, State
from jaxde.runtime.hardware import Hardware, cores, format_bytes

# Work is counted in elementwise operations, each about a tenth of a nanosecond on one core.
_TILE_WORK = 3_000_000  # for one generation: enough to hide the overhead, little enough for a cache
_WIDEST_TILE = 50
_BATCH_BYTES = 8e6  # tiles are stacked up to this, so that Python's work for a batch is shared
_STAGING_WORK = (
    2e10  # below this, compiling a shrinking population's stages costs more than it saves
)
_NARROWING_WORK = 4e9  # the same for the narrower sizes of a wide batch, on a CPU
_DEVICE_SPEED = 30  # a rough guess at how much more work it takes to pay on an accelerator
_NARROWER = (0.8, 0.62, 0.48, 0.36, 0.26, 0.18, 0.11, 0.06, 0.02)


@dataclasses.dataclass(frozen=True)
class Placement:
    """How runs of one shape are run."""

    capacities: tuple[int, ...]  # the rows that a population passes through
    bytes_per_run: int
    width: int = 1  # runs in a batch, over all devices
    tile: int = 0  # runs that are vectorised together; 0 for all of a device's
    narrower: tuple[int, ...] = ()  # the widths that a batch falls to as its runs end
    threads: int = 1
    block: int = 1


def _work_per_evaluation(task: Task) -> int:
    return 600 + 100 * len(task.space.lower) + (task.objective.work if task.objective else 0)


def stages(algorithm: Algorithm, task: Task, runs: int) -> tuple[int, ...]:
    """The rows that a run passes through: just the first, if the work is too little to pay."""
    work = runs * int(task.limits.max_evals) * _work_per_evaluation(task)
    return algorithm.capacities() if work > _STAGING_WORK else (algorithm.pop_size,)


@jax.jit
def _first_state(algorithm: Algorithm, x: Array) -> State:
    keys = as_keys(jnp.zeros((len(x), 2), jnp.uint32))
    return border.init(algorithm, keys, Population(x, x[:, 0]))


def too_large(algorithm: Algorithm, n: int, size: int, memory: int) -> ValueError:
    """The error for a run that cannot fit even alone."""
    return ValueError(
        f"one run with pop_size = {algorithm.pop_size:,} and n = {n:,} needs about "
        f"{format_bytes(size)}, but there is {format_bytes(memory)} for it: "
        "lower pop_size, use dtype='float32', or raise max_memory."
    )


def _bytes_per_run(algorithm: Algorithm, task: Task, memory: int) -> int:
    """A run's state and trials. What the objective needs is known only once it is compiled."""
    rows, n, dtype, recorder = (
        algorithm.pop_size,
        len(task.space.lower),
        current_float(),
        task.recorder,
    )
    state = _first_state.eval_shape(algorithm, jax.ShapeDtypeStruct((rows, n), dtype))
    kept = sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(state))
    kept += recorder.points * (2 * len(recorder.quantities) + 2) if recorder else 0
    if (least := (kept + rows * n) * dtype.itemsize) > memory:
        raise too_large(algorithm, n, least, memory)
    return (3 * kept + rows * (3 * n + 32)) * dtype.itemsize


def place(
    algorithm: Algorithm,
    task: Task,
    hardware: Hardware,
    runs: int,
    seeds: int,
    all_runs: int,
    sharers: int = 1,
) -> Placement:
    """Size the batches for `runs` of a sweep's `all_runs`, or refuse a run that cannot fit.

    `sharers` counts the groups that use the same programs.
    """
    devices = len(hardware.devices) if task.objective else 1
    size = _bytes_per_run(algorithm, task, hardware.memory // devices)
    if not task.objective:
        return Placement((algorithm.pop_size,), size)
    fitting = max(hardware.memory // devices // size, 1)
    threads = 1 if hardware.wide or devices > 1 else min(cores(), all_runs, fitting)
    width = min(
        fitting // threads, math.ceil(runs / (devices * (1 if sharers > 4 * threads else threads)))
    )
    placed = Placement(
        stages(algorithm, task, runs * sharers * jax.process_count()), size, threads=threads
    )
    if not hardware.on_cpu or (hardware.wide and runs > 1):
        placed = dataclasses.replace(placed, block=loop.BLOCK)
    if hardware.wide:
        width = math.ceil(runs / devices / math.ceil(runs / devices / width))  # even batches
        work = width * int(task.limits.max_evals) * _work_per_evaluation(task)
        pays = not task.reserve and work > _NARROWING_WORK * (
            1 if hardware.on_cpu else _DEVICE_SPEED
        )
        sizes = {math.ceil(share * width) * devices for share in _NARROWER if pays}
        narrower = tuple(sorted(sizes - {width * devices}, reverse=True))
        return dataclasses.replace(placed, width=width * devices, narrower=narrower)
    work = algorithm.pop_size * _work_per_evaluation(task)
    tile = max(1, min(width, _WIDEST_TILE, _TILE_WORK // work))
    # A tile runs until its slowest run ends, so keep it to the seeds of one setting.
    tile = next((w for w in range(tile, tile // 2, -1) if seeds % w == 0), tile)
    stack = max(1, min(width // (8 * tile), int(_BATCH_BYTES / (size * tile))))
    return dataclasses.replace(placed, width=tile * stack * devices, tile=tile)
