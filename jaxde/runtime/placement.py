"""How many runs go in a batch, and how many batches run at once."""

import dataclasses
import math
import os
import re
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import psutil
from jax import Array

from jaxde._checks import check_count, match_name
from jaxde._precision import current_float
from jaxde.algorithms import Algorithm
from jaxde.objective.compiled import CompiledObjective
from jaxde.operators.population import Population
from jaxde.parts import State

# Work is counted in elementwise operations, each about a tenth of a nanosecond on one core.
_TILE_WORK = 800_000  # for one generation: enough to hide the overhead, little enough for a cache
_WIDEST_TILE = 16
_STAGING_WORK = (
    2e10  # below this, compiling a shrinking population's stages costs more than it saves
)

_UNITS = {"": 1, "k": 1e3, "m": 1e6, "g": 1e9, "t": 1e12}
_UNITS |= {"ki": 2**10, "mi": 2**20, "gi": 2**30, "ti": 2**40}


def format_bytes(size: float) -> str:
    """A size for people to read."""
    power = min(int(math.log10(max(size, 1))) // 3, 5)
    return f"{size / 1000**power:.3g} {' kMGTP'[power].strip()}B"


def _parse_bytes(given: Any) -> int:
    match = re.fullmatch(r"(\d+\.?\d*(?:e\+?\d+)?)\s*([kmgt]i?)?b?", str(given).strip().lower())
    if not match or float(match[1]) <= 0:
        raise ValueError(f"max_memory must be bytes or a size such as '2GB', not {given!r}.")
    return int(float(match[1]) * _UNITS[match[2] or ""])


def host_memory() -> int:
    """The memory that this process may use, within any container's limit."""
    limit = Path("/sys/fs/cgroup/memory.max")
    capped = limit.read_text().strip() if limit.exists() else ""
    total = psutil.virtual_memory().total
    return min(total, int(capped)) if capped.isdigit() else total


def cores() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@dataclasses.dataclass(frozen=True)
class Hardware:
    """What a sweep may use."""

    devices: tuple[Any, ...]
    memory: int  # for all devices together
    wide: bool

    @classmethod
    def choose(
        cls, devices: Any = None, max_memory: Any = None, batching: str = "auto"
    ) -> "Hardware":
        """All local devices and most of their memory, unless told otherwise."""
        local = jax.local_devices()
        if devices is None or not isinstance(devices, list | tuple):
            wanted = len(local) if devices is None else devices
            devices = local[: check_count("devices", wanted, high=len(local))]
        if not devices or not all(device in local for device in devices):
            raise ValueError(f"devices must be a count, or some of {local}.")
        on_cpu = devices[0].platform == "cpu"
        limit = None if on_cpu else (devices[0].memory_stats() or {}).get("bytes_limit")
        memory = int(0.75 * (limit * len(devices) if limit else host_memory()))
        batching = match_name("batching", batching, ("auto", "tiles", "wide"))
        wide = batching == "wide" or (batching == "auto" and not on_cpu)
        return cls(tuple(devices), memory if max_memory is None else _parse_bytes(max_memory), wide)


@dataclasses.dataclass(frozen=True)
class Placement:
    """How runs of one shape are run."""

    width: int  # runs in a batch, over all devices
    threads: int
    capacities: tuple[int, ...]
    bytes_per_run: int


def _work_per_evaluation(objective: Any, n: int) -> int:
    return 600 + 100 * n + (objective.size()[0] if isinstance(objective, CompiledObjective) else 0)


def stages(algorithm: Algorithm, objective: Any, n: int, evaluations: int) -> tuple[int, ...]:
    """The rows that a run passes through: just the first, if the work is too little to pay."""
    pays = evaluations * _work_per_evaluation(objective, n) > _STAGING_WORK
    return algorithm.capacities() if pays else (algorithm.pop_size,)


@jax.jit
def _first_state(algorithm: Algorithm, x: Array) -> State:
    keys = jax.random.wrap_key_data(jnp.zeros((len(x), 2), jnp.uint32), impl="threefry2x32")
    return algorithm.init(keys, Population(x, x[:, 0]))


def bytes_per_run(algorithm: Algorithm, objective: Any, n: int, record_numbers: int) -> int:
    """An upper estimate of a run's working memory."""
    rows, dtype = algorithm.pop_size, current_float()
    state = _first_state.eval_shape(algorithm, jax.ShapeDtypeStruct((rows, n), dtype))
    kept = sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(state)) + record_numbers
    largest = objective.size()[1] if isinstance(objective, CompiledObjective) else 0
    # The state exists going in, coming out, in the loop, and as the last one reported.
    return (4 * kept + rows * (4 * n + 3 * largest + 32)) * dtype.itemsize


def check_fits(
    algorithm: Algorithm, objective: Any, n: int, record_numbers: int, memory: int
) -> int:
    """A run's working memory, if there is that much."""
    size = bytes_per_run(algorithm, objective, n, record_numbers)
    if size > memory:
        raise ValueError(
            f"one run with pop_size = {algorithm.pop_size:,} and n = {n:,} needs about "
            f"{format_bytes(size)}, but there is {format_bytes(memory)} for it: "
            "lower pop_size, use dtype='float32', or in a sweep raise max_memory."
        )
    return size


def place(
    algorithm: Algorithm,
    objective: Any,
    n: int,
    *,
    runs: int,
    seeds: int,
    max_evals: int,
    record_numbers: int,
    hardware: Hardware,
    all_runs: int,
) -> Placement:
    """Size the batches for `runs` of a sweep's `all_runs`, or refuse a run that cannot fit."""
    compiled = isinstance(objective, CompiledObjective)
    devices = len(hardware.devices) if compiled else 1
    size = check_fits(algorithm, objective, n, record_numbers, hardware.memory // devices)
    fitting = hardware.memory // devices // size
    if not compiled:
        return Placement(1, 1, (algorithm.pop_size,), size)
    threads = 1 if hardware.wide or devices > 1 else min(cores(), all_runs, fitting)
    width = min(fitting // threads, math.ceil(runs / (threads * devices)))
    if hardware.wide:
        width = math.ceil(runs / devices / math.ceil(runs / devices / width))  # even batches
    else:
        work = algorithm.pop_size * _work_per_evaluation(objective, n)
        width = max(1, min(width, _WIDEST_TILE, _TILE_WORK // work))
        # A batch runs until its slowest run ends, so keep it to the seeds of one setting.
        width = next((w for w in range(width, width // 2, -1) if seeds % w == 0), width)
    return Placement(
        width * devices, threads, stages(algorithm, objective, n, runs * max_evals), size
    )
