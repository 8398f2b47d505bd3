"""Measure what jaxde spends beyond the evaluations that it counts."""

import itertools
import os
import subprocess
import sys
import tempfile
from typing import Any

import jax
import numpy as np
import pandas as pd

import jaxde
from experiments.benchmarks.timing import timed
from experiments.lab import Lab
from jaxde import DE, problems

_COMMAND = (
    "sweep --problem rastrigin --dim 30 --pop-size 50 --F 0.5 --crossover bin,exp "
    "--CR 0,0.1,0.2,0.5,0.9 --seeds {seeds} --max-evals 250000 --target 1e-6 --out results"
)


def command(lab: Lab) -> pd.DataFrame:
    """Time the README's sweep, in a new process with an empty compilation cache."""
    with tempfile.TemporaryDirectory() as folder:
        line = [sys.executable, "-m", "jaxde", *_COMMAND.format(seeds=lab.seeds(30)).split()]
        options = {"cwd": folder, "env": os.environ | {"XDG_CACHE_HOME": folder}}
        seconds, _ = timed(subprocess.run, line, check=True, capture_output=True, **options)
    return pd.DataFrame([{"seconds": seconds}])


def shrinking(lab: Lab) -> pd.DataFrame:
    """Count the points that L-SHADE's compiled loop evaluates, padding included, against nfev."""
    evaluated = []

    def count(x: Any) -> Any:
        evaluated.append(x.size // 30)
        return np.sum(np.asarray(x, np.float32) ** 2, axis=-1)

    def counted(x: jax.Array) -> jax.Array:
        return jax.pure_callback(
            count, jax.ShapeDtypeStruct((), np.float32), x, vmap_method="expand_dims"
        )

    # In float32, because the callback's thread does not share the sweep's precision.
    problem = jaxde.Problem(counted, [(-100, 100)] * 30, host=False)
    budget = lab.size(300_000, 120_000)
    study = jaxde.sweep(problem, jaxde.LSHADE(), None, lab.seeds(51), budget, dtype="float32")
    nfev = study.runs["nfev"].sum()
    return pd.DataFrame(
        [{"nfev": nfev, "evaluated": sum(evaluated), "ratio": sum(evaluated) / nfev}]
    )


def _nanoseconds(*arguments: Any, **options: Any) -> float:
    """Return a sweep's nanoseconds for each counted evaluation."""
    seconds, study = timed(jaxde.sweep, *arguments, **options)
    return 1e9 * seconds / study.runs["nfev"].sum()


def stopping(lab: Lab) -> pd.DataFrame:
    """Time an evaluation in Table 3 of Zaharie 2007, and in runs that end together."""
    rates = lab.published("table3", "zaharie2007")["CR"].astype(float).unique()
    arguments = (
        problems.rastrigin(30),
        DE(50),
        {"crossover": ["bin", "exp"], "CR": rates},
        lab.seeds(30),
    )
    jaxde.sweep(*arguments, max_evals=100)
    pairs = [
        (
            _nanoseconds(*arguments, lab.size(250_000, 500), 1e-6),
            _nanoseconds(*arguments, lab.size(100_000, 500)),
        )
        for _ in range(3)
    ]
    uneven, even = np.median(pairs, axis=0)
    return pd.DataFrame([{"ns_uneven": uneven, "ns_even": even, "ratio": uneven / even}])


def updating(lab: Lab) -> pd.DataFrame:
    """Time an evaluation with each kind of updating, in one run and in a sweep."""
    rows = []
    for seeds, kind in itertools.product((1, lab.seeds(30)), ("deferred", "immediate")):
        arguments = (
            problems.rosenbrock(10),
            DE(100, updating=kind),
            None,
            seeds,
            lab.size(100_000, 500),
        )
        times = [_nanoseconds(*arguments) for _ in range(4)]
        rows.append({"runs": seeds, "updating": kind, "ns": np.median(times[1:])})
    return pd.DataFrame(rows)


def components(lab: Lab) -> pd.DataFrame:
    """Time one component of one evaluation, as n grows."""
    rows = []
    for n, m in [(30, 100), (100, 100), (300, 100), (1000, 100), (1000, 1000)]:
        arguments = (problems.rastrigin(n), DE(m, CR=0.5), None, lab.seeds(16))
        jaxde.sweep(*arguments, max_evals=2 * m)
        times = [_nanoseconds(*arguments, lab.size(6 * 10**7 // n, 2 * m)) for _ in range(3)]
        rows.append({"n": n, "m": m, "ns_per_component": np.median(times) / n})
    return pd.DataFrame(rows)


ITEMS = {item.__name__: item for item in (command, shrinking, stopping, updating, components)}
