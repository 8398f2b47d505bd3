"""Compare algorithms with outside sources. This needs the `bench` extra and the official data."""

import dataclasses
import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxde
from experiments.lab import Lab
from experiments.verdict import Error, Mean, beside
from jaxde import problems, stats

THRESHOLD = 1e-8
# Rows of the authors' files that no program that keeps to the bounds reproduces.
_NOT_COMPARABLE = {"RDEx": (4, 25, 27, 30), "LSRTDE": (29, 30), "RDE26": ()}


def official_suite(lab: Lab, name: str, dim: int, functions: Any) -> dict[str, jaxde.Problem]:
    """Return a CEC suite, and refuse seeded instances unless the run is a quick one."""
    suite = problems.suite(name, dim, functions=functions)
    if any("seeded" in problem.name for problem in suite.values()) and not lab.quick:
        raise ValueError("this comparison needs the official data: set JAXDE_CEC_DATA.")
    return suite


def official_study(lab: Lab, name: str, dim: int, functions: Any = None) -> jaxde.Study:
    """Make 25 runs on CEC 2017 with the competition's budget."""
    suite = official_suite(lab, "cec2017", dim, lab.size(functions, [1, 5]))
    budget = lab.size(10_000, 100) * dim
    algorithm, seeds = getattr(jaxde, name)(), lab.seeds(25, large=True)
    return lab.sweep(f"{name}-{dim}", suite, [algorithm], None, seeds, budget, THRESHOLD)


def _rank_sum_tests(ours: pd.DataFrame, theirs: dict[str, Any]) -> pd.DataFrame:
    """Test each problem by rank sums, with Holm's correction. A + means that ours are lower."""
    other = [
        (problem, "theirs", seed, e)
        for problem, errors in theirs.items()
        for seed, e in enumerate(errors)
    ]
    columns = ["problem", "algorithm", "seed", "error"]
    runs = pd.concat(
        [ours.assign(algorithm="jaxde")[columns], pd.DataFrame(other, columns=columns)]
    )
    runs = runs[runs["problem"].isin(list(theirs))]
    # Published runs have six digits, and a plateau's last ones are rounding.
    runs = runs.assign(error=[float(f"{error:.6g}") for error in runs["error"]])
    table = stats.compare(runs, "theirs", holm=True).drop(columns="algorithm")
    means = runs.groupby(["algorithm", "problem"])["error"].mean()
    return table.assign(
        mean=table["problem"].map(means["jaxde"]),
        baseline_mean=table["problem"].map(means["theirs"]),
    )


def _published(name: str, ours: pd.DataFrame) -> dict[str, Any]:
    """Return the errors of the authors' program at D = 30, on the comparable functions that we ran.

    They are read from the folder `published` beside that of the official data.
    """
    folder = Path(os.environ.get("JAXDE_CEC_DATA", ".")).parent / "published"
    file = "rde26_d30_runs.csv" if name == "RDE26" else "cec2017_d30_runs.csv"
    published = pd.read_csv(folder / file)
    own = published[published["algorithm"].str.replace("-", "") == name].set_index("function")
    return {
        f"cec2017-f{number}": errors
        for number, errors in own.drop(list(_NOT_COMPARABLE[name])).filter(like="run").iterrows()
        if f"cec2017-f{number}" in set(ours["problem"])
    }


def authors(lab: Lab) -> pd.DataFrame:
    """Compare RDEx and L-SRTDE with their authors' runs, which update after each trial."""
    studies = {name: official_study(lab, name, 30).runs for name in ("RDEx", "LSRTDE")}
    tables = {name: _rank_sum_tests(ours, _published(name, ours)) for name, ours in studies.items()}
    return pd.concat(tables, names=["algorithm"]).reset_index(level=0)


def rde26(lab: Lab) -> pd.DataFrame:
    """Compare RDE26 with 15 runs of its own program, which leaves out F30."""
    ours = official_study(lab, "RDE26", 30, [1, *range(3, 30)]).runs
    return _rank_sum_tests(ours, _published("RDE26", ours))


def turns(lab: Lab) -> pd.DataFrame:
    """Measure what batching changes in RDEx, where it changes most, with seeds of its own."""
    suite = problems.suite("cec2017", 30, functions=[6, 13, 15, 29])
    seeds, budget, tables = range(100, 100 + lab.seeds(30)), lab.size(300_000, 3000), {}
    for count in (1, 2, 4):
        arguments = (suite, [jaxde.RDEx(turns=count)], None, seeds, budget, THRESHOLD)
        ours = lab.sweep(f"turns-{count}", *arguments).runs
        tables[count] = _rank_sum_tests(ours, _published("RDEx", ours))
    return pd.concat(tables, names=["turns"]).reset_index(level=0)


def minionpy_errors(name: str, function: int, dim: int, seeds: int, budget: int) -> list[float]:
    """Return the final errors of minionpy's version, with the settings that ours has."""
    import minionpy

    f, options = minionpy.CEC2017Functions(function, dim), {"x_tol": -1.0, "f_tol": -1.0}
    if name == "JADE":
        options |= {"population_size": 100, "minimum_population_size": 100, "c": 0.1}
    solver = getattr(minionpy, {"JSO": "jSO"}.get(name, name))
    return [
        solver(f.cpp_func, f.bounds, maxevals=budget, seed=seed, options=options).optimize().fun
        - f.f_opt
        for seed in range(seeds)
    ]


def minionpy(lab: Lab) -> pd.DataFrame:
    """Compare with minionpy on CEC 2017 at D = 10: ARRDE on all, JADE and jSO on the first ten."""
    tables, first_ten = {}, [1, *range(3, 12)]
    for name, functions in {"ARRDE": None, "JADE": first_ten, "JSO": first_ten}.items():
        ours = official_study(lab, name, 10, functions).runs
        labels = ours["problem"].unique()
        jobs = [
            (name, int(label[9:]), 10, lab.seeds(25, True), lab.size(100_000, 1000))
            for label in labels
        ]
        tables[name] = _rank_sum_tests(
            ours, dict(zip(labels, lab.cached_map(minionpy_errors, jobs), strict=True))
        )
    return pd.concat(tables, names=["algorithm"]).reset_index(level=0)


def _classic(name: str) -> Any:
    import pygmo

    return pygmo.problem(getattr(pygmo, name)(10))


def pygmo_errors(name: str, seeds: int, budget: int) -> list[float]:
    """Return the final errors of pygmo's `sade` with rand/1/bin and jDE's rule."""
    import pygmo

    def run(seed: int) -> float:
        solver = pygmo.algorithm(pygmo.sade(budget // 50 - 1, 7, 1, 0, 0, seed=seed))
        return solver.evolve(pygmo.population(_classic(name), 50, seed=seed)).champion_f[0]

    return [run(seed) for seed in range(seeds)]


def jde(lab: Lab) -> pd.DataFrame:
    """Compare jDE with pygmo's, which redraws a component that leaves the bounds."""
    names, budget = ("rastrigin", "ackley", "griewank", "rosenbrock"), lab.size(10_000, 500)
    named = {
        name: dataclasses.replace(
            getattr(problems, name)(10),
            bounds=np.transpose(_classic(name).get_bounds()),
            start_bounds=None,
        )
        for name in names
    }
    seeds = lab.seeds(50)
    ours = jaxde.sweep(named, jaxde.JDE(50, repair="resample"), None, seeds, budget).runs
    theirs = lab.cached_map(pygmo_errors, [(name, seeds, budget) for name in names])
    return _rank_sum_tests(ours, dict(zip(names, theirs, strict=True)))


def _errors_after(study: jaxde.Study, row: Mapping[str, str]) -> np.ndarray:
    """Return our errors for a published row. Errors below the threshold become 0."""
    part = study.select(problem=row["problem"], algorithm=row["reading"])
    errors = part.errors_at([int(row["nfev"])])[:, 0]
    return np.where(errors < THRESHOLD, 0, errors)


def _limits_for(lab: Lab, published: pd.DataFrame) -> dict[str, Any]:
    """Return the limits of a sweep that records errors at each budget of a published table."""
    counts = sorted(set(published["nfev"].astype(int)))
    return {"seeds": lab.seeds(25), "max_evals": counts[-1], "record_at": counts}


def sade(lab: Lab) -> pd.DataFrame:
    """Compare SaDE with its authors' table at D = 10, with 0.3 and 0.1 read in two ways."""
    published = lab.published("errors", "qin2005")
    readings = {
        "deviations": jaxde.SaDE(),
        "variances": jaxde.SaDE(F_deviation=math.sqrt(0.3), CR_deviation=math.sqrt(0.1)),
    }
    named = {f"F{number}": problems.cec2005(number, 10) for number in (7, 9, 10)}
    study = lab.sweep("sade", named, readings, **_limits_for(lab, published))

    def ours(row: Mapping[str, str]) -> dict[str, Any]:
        return {"error": Mean(_errors_after(study, row))}

    rows = pd.concat([published.assign(reading=reading) for reading in readings])
    return beside(rows, ["reading", "problem", "nfev"], 25, ours)


def dewsacc(lab: Lab) -> pd.DataFrame:
    """Compare DEwSAcc with its authors' table at D = 100, on both versions of F7.

    The paper does not say where the parameters start, so jDE's values are run beside our default.
    """
    published = lab.published("errors", "zamuda2008").iloc[: lab.size(None, 1)]
    symmetric = published[published["problem"] == "F7"].assign(problem="F7 symmetric")
    published = pd.concat([published, symmetric])
    readings = {
        "uniform": jaxde.DEwSAcc(),
        "as jDE": jaxde.DEwSAcc(first_F=0.5, first_CR=0.9, first_active_share=1),
    }
    named = {
        name: problems.cec2008(int(name[1]), 100, symmetric=name.endswith("symmetric"))
        for name in published["problem"]
    }
    study = lab.sweep("dewsacc", named, readings, **_limits_for(lab, published))

    def ours(row: Mapping[str, str]) -> dict[str, Any]:
        errors = _errors_after(study, row)
        return {"error": Error(errors), "value": Mean(errors + named[row["problem"]].f_opt)}

    rows = pd.concat([published.assign(reading=reading) for reading in readings])
    return beside(rows, ["reading", "problem", "nfev"], 25, ours)


ITEMS = {item.__name__: item for item in (authors, rde26, turns, minionpy, jde, sade, dewsacc)}
