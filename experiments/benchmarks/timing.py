"""Time calls in fresh processes. This module imports little, so as not to swell their memory."""

import multiprocessing
import os
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

SPAWN = multiprocessing.get_context("spawn")


def cores() -> list[int]:
    """Return the cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return sorted(os.sched_getaffinity(0))
    return list(range(os.cpu_count() or 1))


def peak_megabytes() -> float:
    """Return this process's largest resident size so far."""
    if sys.platform == "linux":  # where getrusage would include the parent's peak
        status = Path("/proc/self/status").read_text()
        return int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def timed(function: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[float, Any]:
    """Return the seconds that a call takes, and its result."""
    began = time.perf_counter()
    result = function(*arguments, **options)
    return time.perf_counter() - began, result


def fresh(function: Callable[..., Any], *arguments: Any) -> Any:
    """Make a call in a new process, and return its result."""
    with ProcessPoolExecutor(1, SPAWN) as pool:
        return pool.submit(function, *arguments).result()


class Measurement(NamedTuple):
    """Holds a contender's times, evaluations, errors and memory on one job."""

    preparation: float  # seconds of compilation
    seconds: list[float]  # for each repeat
    evaluations: int
    errors: list[float]
    megabytes: float


def _work(
    prepare: Callable[..., Any], share: Any, core: int | None, barrier: Any, repeats: int
) -> Measurement:
    if core is not None and hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {core})
    try:
        preparation, run = prepare(share)
        seconds = []
        for _ in range(repeats):
            barrier.wait()
            elapsed, (evaluations, errors) = timed(run)
            seconds.append(elapsed)
    except BaseException:
        barrier.abort()
        raise
    return Measurement(preparation, seconds, int(evaluations), list(errors), peak_megabytes())


def measure(prepare: Callable[..., Any], shares: list[Any], repeats: int) -> Measurement:
    """Run each share in a process of its own, side by side; with several, on a core each."""
    pinned: list[Any] = cores()[: len(shares)] if len(shares) > 1 else [None]
    with SPAWN.Manager() as manager, ProcessPoolExecutor(len(shares), SPAWN) as pool:
        barrier = manager.Barrier(len(shares))
        futures = [
            pool.submit(_work, prepare, share, core, barrier, repeats)
            for share, core in zip(shares, pinned, strict=True)
        ]
        parts = [future.result() for future in futures]
    return Measurement(
        max(part.preparation for part in parts),
        [max(repeat) for repeat in zip(*(part.seconds for part in parts), strict=True)],
        sum(part.evaluations for part in parts),
        [error for part in parts for error in part.errors],
        sum(part.megabytes for part in parts),
    )
