"""`jaxde.scipy.differential_evolution` beside SciPy's own."""

import itertools
import warnings
from typing import Any

import numpy as np
import pandas as pd
import scipy.optimize

import jaxde.scipy
from experiments.benchmarks.timing import timed
from experiments.lab import Lab
from jaxde import stats

_LIBRARIES = {"scipy": scipy.optimize, "jaxde": jaxde.scipy}
_STRATEGIES = [
    mutation + crossover
    for mutation in ("best1", "rand1", "best2", "rand2", "currenttobest1", "randtobest1")
    for crossover in ("bin", "exp")
]


def _rosenbrock(x: Any) -> Any:
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


# The last does not trace, so it tests the search on the host.
_FUNCTIONS = {
    "bowl at a bound": (lambda x: 1 + ((x - 4.5) ** 2).sum(), [(-5, 5)] * 3),
    "rosenbrock": (lambda x: 5 + _rosenbrock(x), [(-2, 2)] * 3),
    "rastrigin": (lambda x: 50 + np.sum(x**2 - 10 * np.cos(2 * np.pi * x)), [(-5, 5)] * 3),
}


def finals(
    library: str, function: str, strategy: str, updating: str, seeds: int
) -> list[list[float]]:
    """Each seed's final value and evaluations."""
    options = {
        "strategy": strategy,
        "updating": updating,
        "popsize": 4,
        "maxiter": 60,
        "tol": 0.03,
        "polish": False,
    }
    with warnings.catch_warnings(action="ignore"):
        results = [
            _LIBRARIES[library].differential_evolution(*_FUNCTIONS[function], rng=seed, **options)
            for seed in range(seeds)
        ]
    return [[float(result.fun), int(result.nfev)] for result in results]


def distribution(lab: Lab) -> pd.DataFrame:
    """Rank-sum tests of final values and of evaluations, with Holm's correction over all."""
    cases = list(
        itertools.product(
            _FUNCTIONS, lab.size(_STRATEGIES, _STRATEGIES[:1]), ("immediate", "deferred")
        )
    )
    found = [
        lab.remembered(finals, [(library, *case, lab.seeds(100)) for case in cases])
        for library in _LIBRARIES
    ]
    rows = [
        dict(zip(("function", "strategy", "updating"), case, strict=True))
        | {
            "measure": measure,
            "scipy": np.median(a),
            "jaxde": np.median(b),
            "p_value": stats.rank_sum(a, b).p_value,
        }
        for case, theirs, ours in zip(cases, *found, strict=True)
        for measure, a, b in zip(
            ("fun", "nfev"), np.transpose(theirs), np.transpose(ours), strict=True
        )
    ]
    table = pd.DataFrame(rows)
    return table.assign(p_holm=stats.holm_adjust(table["p_value"]))


def speed(lab: Lab) -> pd.DataFrame:
    """Seconds for a repeated call with SciPy's defaults on Rosenbrock at n = 10."""
    rows = []
    for kind, function in {
        "traceable": _rosenbrock,
        "numpy": lambda x: _rosenbrock(np.asarray(x)),
    }.items():
        seconds: dict[str, list[float]] = {library: [] for library in _LIBRARIES}
        with warnings.catch_warnings(action="ignore"):
            jaxde.scipy.differential_evolution(function, [(-5, 5)] * 10, maxiter=1)
            for seed, library in itertools.product(range(lab.size(3, 1)), _LIBRARIES):
                call = _LIBRARIES[library].differential_evolution
                seconds[library].append(
                    timed(call, function, [(-5, 5)] * 10, maxiter=lab.size(1000, 2), rng=seed)[0]
                )
        medians = {library: np.median(times) for library, times in seconds.items()}
        rows.append(
            {"function": kind, **medians, "jaxde_is_faster_by": medians["scipy"] / medians["jaxde"]}
        )
    return pd.DataFrame(rows)


ITEMS = {"distribution": distribution, "speed": speed}
