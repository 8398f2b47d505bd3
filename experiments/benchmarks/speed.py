"""Time jaxde and its peers on the same jobs. This needs the `bench` extra."""

import contextlib
import importlib.metadata
import importlib.util
import os
import platform
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

from experiments.benchmarks import contenders
from experiments.benchmarks.contenders import Work
from experiments.benchmarks.timing import Measurement, cores, measure
from experiments.lab import Lab

_TABLE_2_RATES = (0, 0.01, 0.03, 0.1, 0.3, 0.5, 0.7, 0.9, 0.95, 0.99)
_A = Work(100, 100, 20_000, _TABLE_2_RATES, tuple(range(30)))
_N = Work(10, 20, 10_000, (0, 0.1, 0.5, 0.9), tuple(range(30)), kind="numpy")

# Each peer's seeds. Those that are far slower do the same runs for fewer seeds.
WORKLOADS: dict[str, tuple[Work, dict[str, int]]] = {
    "A": (_A, {"pygmo": 30, "scipy": 2, "evosax": 2, "mutax": 2}),
    "B": (_A._replace(crossover="exp"), {"pygmo": 30, "scipy": 2}),
    "C": (_A._replace(kind="jnp"), {"pygmo": 30, "evosax": 2}),
    "D": (
        Work(10, 20, 10_000, (0.5,), tuple(range(1000))),
        {"pygmo": 1000, "scipy": 20, "evosax": 100, "mutax": 100},
    ),
    "E": (Work(30, 540, 300_000, (), tuple(range(51)), kind="lshade"), {"minionpy": 51}),
    "F": (
        Work(1000, 1000, 40_000, (0.5,), (0, 1, 2, 3)),
        {"pygmo": 4, "scipy": 2, "evosax": 2, "mutax": 2},
    ),
}

# Each job, its fastest peer, and the seeds that the peer does. Its time is scaled to all of them.
_JOBS: dict[str, tuple[Work, str, int]] = {
    "operators": (Work(10, 50, 10_000, (0.1, 0.9), tuple(range(5)), kind="operators"), "pygmo", 4),
    "M": (Work(10, 150, 49_950, (), (0,), kind="minimize"), "scipy", 1),
    "P": (Work(10, 150, 19_950, (), (0,), kind="python"), "scipy", 1),
    "A": (WORKLOADS["A"][0], "pygmo", 6),
    "B": (WORKLOADS["B"][0], "pygmo", 6),
    "C": (WORKLOADS["C"][0], "pygmo", 6),
    "D": (WORKLOADS["D"][0], "pygmo", 1000),
    "E": (WORKLOADS["E"][0], "minionpy", 8),
    "F": (WORKLOADS["F"][0], "pygmo", 4),
    "G": (Work(30, 600, 300_000, (), tuple(range(25)), kind="suite"), "minionpy", 2),
    "N": (_N, "scipy", 6),
    "O": (_N._replace(seeds=tuple(range(10)), kind="pointwise"), "pygmo", 10),
}
_REPEATS = 3


def _on_accelerator(library: str) -> bool:
    return library in ("evosax", "mutax") and jax.default_backend() != "cpu"


def _measure_library(library: str, work: Work, repeats: int) -> Measurement:
    """Time one library on a job, with the seeds shared among the processes that it gets."""
    # A peer gets one process where jaxde computes in one: on an accelerator, or in Python.
    single = library == "jaxde" or _on_accelerator(library) or work.calls_python
    processes = 1 if single else min(len(cores()), len(work.seeds))
    shares = [work._replace(seeds=work.seeds[k::processes]) for k in range(processes)]
    return measure(getattr(contenders, library), shares, repeats)


@contextlib.contextmanager
def _empty_cache(**variables: str) -> Iterator[None]:
    """Give new processes an empty cache to share, and these environment variables."""
    before = dict(os.environ)
    with tempfile.TemporaryDirectory() as folder:
        os.environ.update(variables, XDG_CACHE_HOME=folder, JAXDE_CACHE="on")
        try:
            yield
        finally:
            os.environ.clear()
            os.environ.update(before)


def _waits_for(work: Work, peer: str, seeds: int, repeats: int) -> dict[str, Any]:
    """Return one job's row of the table of waits. The peer's time is scaled to all the runs."""
    with _empty_cache():
        cold = measure(contenders.jaxde_unprepared, [work], 1 + repeats)
        warm = measure(contenders.jaxde_unprepared, [work], 1)
    theirs = _measure_library(peer, work._replace(seeds=work.seeds[:seeds]), max(repeats, 1))
    row = {
        "evaluations": cold.evaluations,
        "cold": cold.seconds[0],
        "warm": warm.seconds[0],
        "peer": f"{peer} {importlib.metadata.version(peer)}",
        "peer_seconds": np.median(theirs.seconds) * cold.evaluations / theirs.evaluations,
        "peak_MB": cold.megabytes,
        "peer_peak_MB": theirs.megabytes,
        "mean_error": np.mean(cold.errors),
        "peer_mean_error": np.mean(theirs.errors),
    }
    if repeats:
        with _empty_cache(XLA_FLAGS="--xla_cpu_max_isa=AVX2"):
            held = measure(contenders.jaxde_unprepared, [work], 1 + repeats)
        row |= {"again": np.median(cold.seconds[1:]), "again_avx2": np.median(held.seconds[1:])}
    return row


def waits(lab: Lab) -> pd.DataFrame:
    """Time each job in a new process with the cache empty and full, and in a repeated call.

    With `--jobs`, only those are timed, and the other rows stay as they were last written.
    """
    unknown = [name for name in lab.jobs if name not in _JOBS]
    if unknown:
        raise ValueError(f"there is no job {unknown[0]}; choose from {', '.join(_JOBS)}.")
    rows = {row["job"]: row for row in lab.earlier_rows("waits")}
    for name in lab.jobs or _JOBS:
        work, peer, seeds = _JOBS[name]
        repeats = 0 if work.kind == "suite" else lab.size(_REPEATS, 1)  # that one takes minutes
        if lab.quick:
            work = work._replace(evaluations=3 * work.m, seeds=work.seeds[:2])
        rows[name] = {"job": name} | _waits_for(work, peer, seeds, repeats)
        print(rows[name], flush=True)
    return pd.DataFrame([rows[name] for name in _JOBS if name in rows])


def _compare_rates(
    lab: Lab, name: str, work: Work, peers: dict[str, int], repeats: int
) -> pd.DataFrame:
    """Measure each library's evaluations a second on one workload."""
    if missing := [peer for peer in peers if importlib.util.find_spec(peer) is None]:
        print(f"{name}: without {', '.join(missing)}; for those, pip install '.[bench]'.")
        peers = {peer: seeds for peer, seeds in peers.items() if peer not in missing}
    if lab.quick:
        work, repeats = work._replace(evaluations=3 * work.m, seeds=work.seeds[:2]), 1
    rows = []
    for library, count in {"jaxde": len(work.seeds), **peers}.items():
        # Fewer runs would leave an accelerator idle.
        seeds = work.seeds if _on_accelerator(library) else work.seeds[:count]
        found = _measure_library(library, work._replace(seeds=seeds), repeats)
        rates = found.evaluations / np.array(found.seconds)
        rows.append(
            {"workload": name, "library": library, "version": importlib.metadata.version(library)}
            | {"runs": len(found.errors), "evaluations": found.evaluations}
            | {"per_second": np.median(rates), "slowest": rates.min(), "fastest": rates.max()}
            | {"compile_seconds": found.preparation, "peak_MB": found.megabytes}
            | {"mean_error": np.mean(found.errors)}
        )
    table = pd.DataFrame(rows)
    return table.assign(jaxde_is_faster_by=table["per_second"][0] / table["per_second"])


def peers(lab: Lab) -> pd.DataFrame:
    """Measure every library on every workload, with the median and extremes of three repeats."""
    return pd.concat(
        [_compare_rates(lab, name, *workload, 3) for name, workload in WORKLOADS.items()]
    )


def table2(lab: Lab) -> pd.DataFrame:
    """Time the binomial half of Table 2 of Zaharie 2009. pygmo has no target to stop at."""
    work = _A._replace(evaluations=500_000, kind="table2")
    return _compare_rates(lab, "table2", work, {"pygmo": 10}, 1)


def machine(lab: Lab) -> pd.DataFrame:
    """Describe the machine and the versions that the figures were measured with."""
    facts: dict[str, Any] = {"device": jax.devices()[0].device_kind, "cores": len(cores())}
    cpuinfo = Path("/proc/cpuinfo")
    facts["avx512"] = "avx512f" in cpuinfo.read_text() if cpuinfo.exists() else None
    facts |= {
        "system": f"{platform.system()} {platform.machine()}",
        "python": platform.python_version(),
    }
    return pd.DataFrame(
        [facts | {name: importlib.metadata.version(name) for name in ("jax", "numpy")}]
    )


ITEMS = {item.__name__: item for item in (waits, peers, table2, machine)}
