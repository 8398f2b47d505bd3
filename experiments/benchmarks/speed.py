"""jaxde beside its peers, on the same work. It needs the `bench` extra."""

import importlib.metadata
import importlib.util
import platform
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from experiments.benchmarks import contenders
from experiments.benchmarks.contenders import Work
from experiments.benchmarks.timing import cores, measure
from experiments.lab import Lab, panels

_TABLE_2_RATES = (0, 0.01, 0.03, 0.1, 0.3, 0.5, 0.7, 0.9, 0.95, 0.99)
_A = Work(100, 100, 20_000, _TABLE_2_RATES, tuple(range(30)))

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


def _contest(lab: Lab, name: str, work: Work, peers: dict[str, int], repeats: int) -> pd.DataFrame:
    if missing := [peer for peer in peers if importlib.util.find_spec(peer) is None]:
        print(f"{name}: without {', '.join(missing)}; for those, pip install '.[bench]'.")
        peers = {peer: seeds for peer, seeds in peers.items() if peer not in missing}
    if lab.quick:
        work, repeats = work._replace(evaluations=3 * work.m, seeds=work.seeds[:2]), 1
    rows = []
    for library, count in {"jaxde": len(work.seeds), **peers}.items():
        seeds = work.seeds[:count]
        # On an accelerator the JAX peers get one process, as jaxde does.
        single = library == "jaxde" or (
            library in ("evosax", "mutax") and jax.default_backend() != "cpu"
        )
        processes = 1 if single else min(len(cores()), len(seeds))
        shares = [work._replace(seeds=seeds[k::processes]) for k in range(processes)]
        found = measure(getattr(contenders, library), shares, repeats)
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


def fastest(lab: Lab) -> pd.DataFrame:
    """Every workload beside its fastest peer alone, which takes a few minutes."""
    first_peers = {
        name: (work, dict([*seeds.items()][:1])) for name, (work, seeds) in WORKLOADS.items()
    }
    return pd.concat([_contest(lab, name, *workload, 3) for name, workload in first_peers.items()])


def peers(lab: Lab) -> pd.DataFrame:
    """Every workload: the median and the extremes of three repeats."""
    return pd.concat([_contest(lab, name, *workload, 3) for name, workload in WORKLOADS.items()])


def suite(lab: Lab) -> pd.DataFrame:
    """Workload G, once: all of CEC 2017 in a new process, with its compilation."""
    work = Work(30, 600, 300_000, (), tuple(range(25)), kind="suite")
    return _contest(lab, "G", work, {"minionpy": 2}, 1)


def table2(lab: Lab) -> pd.DataFrame:
    """The binomial half of Table 2 of Zaharie 2009. pygmo has no target to stop at."""
    work = _A._replace(evaluations=500_000, kind="table2")
    return _contest(lab, "table2", work, {"pygmo": 10}, 1)


def chart(lab: Lab) -> Figure:
    """The table that `peers` wrote, or else `fastest`."""
    whole, brief = (lab.results / lab.name / f"{item}.csv" for item in ("peers", "fastest"))
    table = pd.read_csv(whole if whole.exists() else brief)
    figure, ax = panels(1, 1)
    figure.set_size_inches(8, 1 + 0.27 * len(table))
    places = np.arange(len(table)) + 0.7 * pd.factorize(table["workload"])[0]
    spread = abs(table[["slowest", "fastest"]].sub(table["per_second"], axis=0)).to_numpy().T
    colours = np.where(table["library"] == "jaxde", "C0", "0.7")
    ax.barh(places, table["per_second"], xerr=spread, color=colours, log=True)
    ax.set_yticks(places, table["workload"] + "  " + table["library"])
    for place, row in zip(places, table.itertuples(), strict=True):
        if row.library != "jaxde":
            ax.text(1.15 * row.fastest, place, f"1/{row.jaxde_is_faster_by:.3g}", va="center")
    ax.invert_yaxis()
    ax.set(xlabel="evaluations per second (and share of jaxde's)")
    return figure


def machine(lab: Lab) -> pd.DataFrame:
    """What the figures were measured on."""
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


ITEMS = {
    "fastest": fastest,
    "peers": peers,
    "chart": chart,
    "suite": suite,
    "table2": table2,
    "machine": machine,
}
