"""How good the answers are, at equal evaluations."""

import functools
import json
from collections.abc import Callable, Mapping
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy.optimize import differential_evolution

import jaxde
from experiments.benchmarks.fits import FITS
from experiments.benchmarks.timing import SPAWN, cores
from experiments.lab import Lab
from experiments.papers.montgomery2010 import paper_DE
from experiments.verdict import Error, beside
from jaxde import problems, stats

CANDIDATES = {name: getattr(jaxde, name)() for name in ("JSO", "LSRTDE", "LSHADE", "SHADE", "JDE")}
THRESHOLD = 1e-8


@functools.cache
def _candidate_runs(lab: Lab, suite: str, evals_per_variable: int) -> pd.DataFrame:
    named = FITS
    if suite != "fits":
        named = {f"F{k}": problems.cec2015(k, int(suite[1:])) for k in range(1, 16)}
    parts = [
        lab.sweep(
            f"{suite}-{name}-{evals_per_variable}",
            {name: problem},
            CANDIDATES,
            None,
            lab.seeds(15),
            evals_per_variable * problem.dim,
            THRESHOLD,
        ).runs
        for name, problem in list(named.items())[: lab.size(None, 1)]
    ]
    return pd.concat(parts, ignore_index=True)


def _conditions(lab: Lab) -> list[tuple[str, int]]:
    return lab.size(
        [(s, b) for s in ("D10", "D30", "fits") for b in (1000, 10_000)], [("fits", 1000)]
    )


def ranks(lab: Lab) -> pd.DataFrame:
    """Each candidate's mean Friedman rank on CEC 2015 and on the fits, at two budgets."""
    rows = []
    for suite, budget in _conditions(lab):
        test = stats.friedman(_candidate_runs(lab, suite, budget))
        by_name = test.ranks.set_index("algorithm")["mean_rank"][list(CANDIDATES)]
        rows.append(
            {"problems": suite, "evals_per_variable": budget, **by_name, "p_value": test.p_value}
        )
    return pd.DataFrame(rows)


def medians(lab: Lab) -> pd.DataFrame:
    """The median errors behind `ranks`."""
    tables = {
        condition: _candidate_runs(lab, *condition).pivot_table(
            "error", "problem", "algorithm", "median", sort=False
        )
        for condition in _conditions(lab)
    }
    return pd.concat(tables, names=["problems", "evals_per_variable"]).clip(lower=0).reset_index()


def _remembered(
    lab: Lab, function: Callable[..., list[float]], jobs: list[tuple[Any, ...]]
) -> list[list[float]]:
    """`function(*job)` for each job, on all cores, and kept so that a stopped benchmark resumes."""
    folder = lab.work / lab.name / function.__name__
    folder.mkdir(parents=True, exist_ok=True)
    paths = {job: folder / ("-".join(map(str, job)) + ".json") for job in jobs}
    with ProcessPoolExecutor(len(cores()), SPAWN) as pool:
        futures = {job: pool.submit(function, *job) for job in jobs if not paths[job].exists()}
        for job, future in futures.items():
            partial = paths[job].with_suffix(".partial")
            partial.write_text(json.dumps(future.result()))
            partial.replace(paths[job])
    return [json.loads(path.read_text()) for path in paths.values()]


def scipy_errors(name: str, function: int, seeds: int, budget: int) -> list[float]:
    """SciPy's default strategy, with its early stop off. The name keeps instances apart on disk."""
    jax.config.update("jax_cpu_enable_async_dispatch", False)  # it would cost more than the call
    problem = problems.cec2015(function, 10)
    with jax.enable_x64(True):
        compiled = jax.jit(problem)
        options = {"maxiter": budget // 150 - 1, "tol": 0, "polish": False}
        return [
            differential_evolution(
                lambda x: np.asarray(compiled(x))[()], problem.bounds, rng=seed, **options
            ).fun
            - problem.f_opt
            for seed in range(seeds)
        ]


def scipy(lab: Lab) -> pd.DataFrame:
    """`minimize` with its defaults against SciPy's default strategy, on CEC 2015 at D = 10."""
    seeds, budget = lab.seeds(11), lab.size(99_900, 600)  # whole generations of SciPy's 150
    suite = {number: problems.cec2015(number, 10) for number in lab.size(range(1, 16), [4])}
    theirs = _remembered(lab, scipy_errors, [(p.name, k, seeds, budget) for k, p in suite.items()])
    rows = []
    for problem, errors in zip(suite.values(), theirs, strict=True):
        for seed, error in enumerate(errors):
            ours = jaxde.minimize(problem, max_evals=budget, seed=seed).fun - problem.bias
            rows += [(problem.name, "scipy", seed, error), (problem.name, "jaxde", seed, ours)]
    return stats.compare(
        pd.DataFrame(rows, columns=["problem", "algorithm", "seed", "error"]), "scipy"
    )


def cec2017_errors(
    library: str, name: str, function: int, dim: int, seeds: int, budget: int
) -> list[float]:
    """Final errors of jaxde's or minionpy's version of an algorithm, on minionpy's functions."""
    import minionpy

    f = minionpy.CEC2017Functions(function, dim)
    algorithm = CANDIDATES[name]
    if library == "jaxde":
        problem = jaxde.Problem(
            lambda x: f(x.tolist()), f.bounds, f_opt=f.f_opt, host=True, vectorized=True
        )
        return (
            jaxde.sweep(problem, algorithm, None, seeds, budget, THRESHOLD).runs["error"].tolist()
        )
    solver, options = getattr(minionpy, {"JSO": "jSO"}.get(name, name)), {"x_tol": -1.0}
    return [
        solver(f.cpp_func, f.bounds, maxevals=budget, seed=seed, options=options).optimize().fun
        - f.f_opt
        for seed in range(seeds)
    ]


def cec2017(lab: Lab) -> pd.DataFrame:
    """L-SRTDE against its author's mean errors, and both it and jSO against minionpy's C++."""
    published = lab.published("cec2017", "stanovov2024").iloc[: lab.size(None, 1)]
    jobs = [
        (
            library,
            name,
            int(row.problem[1:]),
            int(row.dim),
            lab.seeds(10),
            lab.size(10_000, 100) * int(row.dim),
        )
        for row in published.itertuples()
        for name in ("LSRTDE", "JSO")
        for library in ("jaxde", "minionpy")
    ]
    found = zip(jobs, _remembered(lab, cec2017_errors, jobs), strict=True)
    errors = {job[:4]: np.where(np.array(sample) <= THRESHOLD, 0, sample) for job, sample in found}

    def ours(row: Mapping[str, str]) -> dict[str, Any]:
        cell = (int(row["problem"][1:]), int(row["dim"]))
        measures = {"error": Error(errors["jaxde", "LSRTDE", *cell])}
        notes = {"jaxde_JSO": errors["jaxde", "JSO", *cell].mean()}
        for name in ("JSO", "LSRTDE"):
            mine, theirs = (errors[library, name, *cell] for library in ("jaxde", "minionpy"))
            notes |= {
                f"minionpy_{name}": theirs.mean(),
                f"p_{name}": stats.rank_sum(mine, theirs).p_value,
            }
        return measures | notes

    return beside(published, ["dim", "problem"], 25, ours)


def regimes(lab: Lab) -> pd.DataFrame:
    """TwoRegimeDE on CEC 2008 at D = 100: median errors, and + where it beats that rival."""
    rows = []
    for function in lab.size(range(1, 8), [4]):
        algorithms = {f"CR {CR}": paper_DE(function, 100, CR=CR) for CR in (0.1, 0.9)}
        ours = jaxde.TwoRegimeDE(100, F=algorithms["CR 0.1"].F)
        named = {
            "TwoRegimeDE": ours,
            **algorithms,
            "JDE": jaxde.JDE(100),
            "SHADE": jaxde.SHADE(100),
        }
        problem = problems.cec2008(function, 100)
        study = lab.sweep(
            f"regimes-{function}", problem, named, None, lab.seeds(25), lab.size(500_000, 500)
        )
        marks = stats.compare(study, "TwoRegimeDE")
        row = {"problem": problem.name, "TwoRegimeDE": marks["baseline_median"][0]}
        for rival in marks.itertuples():
            row |= {
                rival.algorithm: rival.median,
                f"vs {rival.algorithm}": {"+": "-", "-": "+", "=": "="}[rival.mark],
            }
        rows.append(row)
    return pd.DataFrame(rows)


ITEMS = {item.__name__: item for item in (ranks, medians, scipy, cec2017, regimes)}
