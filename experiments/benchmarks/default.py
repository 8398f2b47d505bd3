"""How good `minimize`'s default is. It needs the `bench` extra.

The default was tuned on BBOB's instances 6 to 15. These are instances 1 to 3, and other problems.
"""

import dataclasses
import functools
import warnings
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import NonlinearConstraint

import jaxde
from experiments.benchmarks.baselines import official_study
from experiments.benchmarks.fits import FITS
from experiments.lab import Lab
from jaxde import problems, stats

_TARGETS = np.logspace(2, -8, 51)
_INSTANCES = (1, 2, 3)
_ROWS = [
    (5, 100),
    (5, 1000),
    (5, 10_000),
    (10, 100),
    (10, 1000),
    (20, 100),
    (20, 1000),
    (20, 10_000),
]


def _share(errors: Any) -> float:
    return float((np.asarray(errors)[:, None] <= _TARGETS).mean())


def _restarted_cma(f: Any, n: int, budget: int, seed: int) -> None:
    import cma

    random, size = np.random.default_rng(seed), 4 + int(3 * np.log(n))
    while f.state.evaluations < budget and not f.state.final_target_found:
        options = {
            "bounds": [-5, 5],
            "popsize": size,
            "verbose": -9,
            "seed": random.integers(1, 2**31),
        }
        strategy = cma.CMAEvolutionStrategy(random.uniform(-4, 4, n), 2, options)
        while not (strategy.stop() or f.state.final_target_found):
            points, left = strategy.ask(), budget - f.state.evaluations
            values = f(np.array(points[:left]))
            if left <= size:
                return
            strategy.tell(points, values)
        size *= 2


def _minionpy_arrde(f: Any, n: int, budget: int, seed: int) -> None:
    import minionpy

    def values(points: Any) -> list[float]:  # it would overrun its budget
        return [f(x) if f.state.evaluations < budget else 1e100 for x in points]

    minionpy.ARRDE(values, [(-5, 5)] * n, maxevals=budget, seed=seed).optimize()


def rival_errors(rival: str, function: int, n: int, budget: int) -> list[float]:
    """One run on each instance of `ioh`'s function."""
    import ioh

    errors = []
    for instance in _INSTANCES:
        f = ioh.get_problem(function, instance, n)
        {"cma": _restarted_cma, "arrde": _minionpy_arrde}[rival](f, n, budget, instance)
        errors.append(f.state.current_best.y - f.optimum.y)
    return errors


def bbob(lab: Lab) -> pd.DataFrame:
    """The share of COCO's 51 targets that are reached, in one run on each instance."""
    rows, functions = [], lab.size(range(1, 25), [1, 8])
    for n, per_variable in lab.size(_ROWS, _ROWS[:1]):
        budget, suite = (
            n * per_variable,
            problems.suite("bbob", n, instance=_INSTANCES, functions=functions),
        )
        runs = lab.sweep(f"bbob-{n}-{budget}", suite, jaxde.Auto(), None, 1, budget, 1e-8).runs
        row = {"n": n, "evaluations": budget, "Auto": _share(runs["error"])}
        for rival in ("cma", "arrde"):
            jobs = [(rival, function, n, budget) for function in functions]
            row[rival] = _share(np.ravel(lab.remembered(rival_errors, jobs)))
        rows.append(row | {"lead": row["Auto"] - max(row["cma"], row["arrde"])})
    return pd.DataFrame(rows)


def cec2017(lab: Lab) -> pd.DataFrame:
    """The default's wins, ties and losses against each rival at D = 30, and the mean ranks."""
    names = ("Auto", "LSHADE", "RDE26")
    # The comparisons with the authors share these runs.
    shared = dataclasses.replace(lab, name="baselines")
    study = pd.concat([official_study(shared, name, 30).runs for name in names], ignore_index=True)
    marks = stats.totals(stats.compare(study, "Auto")).rename(
        columns={"-": "default_wins", "=": "ties", "+": "default_loses"}
    )
    return stats.friedman(study).ranks.merge(marks, how="left")


def fits(lab: Lab) -> pd.DataFrame:
    """NIST's fits: the median excess over the certified sum, and the share within 1e-6."""
    named = dict(list(FITS.items())[: lab.size(None, 1)])
    tables = {}
    for per_variable in (1000, 10_000):
        budget = functools.partial(int.__mul__, per_variable)
        runs = jaxde.sweep(
            named, [jaxde.Auto(), jaxde.LSHADE()], None, lab.seeds(15), budget, 1e-8
        ).runs
        errors = (
            runs["error"].clip(lower=1e-8).groupby([runs["problem"], runs["algorithm"]], sort=False)
        )
        tables[per_variable] = errors.agg(median="median", solved=lambda e: (e < 1e-6).mean())
    return pd.concat(tables, names=["evals_per_variable"]).reset_index()


def sphere(lab: Lab) -> pd.DataFrame:
    """Evaluations to 1e-8 on a sphere of 10 variables, with no budget given."""
    runs = jaxde.sweep(
        problems.sphere(10, shift=True), jaxde.Auto(), None, lab.seeds(30), target=1e-8
    ).runs
    return pd.DataFrame(
        [
            {
                "solved": runs["success"].mean(),
                "median": runs["nfev"].median(),
                "most": runs["nfev"].max(),
            }
        ]
    )


def large(lab: Lab) -> pd.DataFrame:
    """The default against SHADE(50) on 1,000 variables; + where it is better."""
    named = {
        name: getattr(problems, name)(1000, shift=True)
        for name in ("sphere", "rastrigin", "rosenbrock", "ackley")
    }
    tables = {
        budget: stats.compare(
            jaxde.sweep(named, [jaxde.Auto(), jaxde.SHADE(50)], None, lab.seeds(6), budget), "SHADE"
        )
        for budget in lab.size((20_000, 200_000), (1000,))
    }
    return pd.concat(tables, names=["evaluations"]).reset_index(level=0)


def constrained_run(number: int, seed: int, budget: int) -> dict[str, Any]:
    """The default on one of pygmo's CEC 2006 problems, called from Python."""
    import pygmo

    source = pygmo.cec2006(number)
    problem = pygmo.problem(source)
    equalities, inequalities = problem.get_nec(), problem.get_nic()
    lower = np.append(np.zeros(equalities), np.full(inequalities, -np.inf))
    with warnings.catch_warnings(action="ignore"):
        result = jaxde.minimize(
            lambda x: problem.fitness(x)[0],
            np.transpose(problem.get_bounds()),
            max_evals=budget,
            seed=seed,
            constraints=NonlinearConstraint(lambda x: problem.fitness(x)[1:], lower, 0),
            equality_tol=1e-4,
            host=True,
        )
    constraint_calls = problem.get_fevals() - result.nfev
    gap = result.fun - problem.fitness(source.best_known())[0]
    found = {"problem": f"g{number:02}", "seed": seed, "equalities": equalities, "gap": gap}
    found |= {"solved": bool(result.feasible and gap <= 1e-4), "success": result.success}
    return found | {"nfev": result.nfev, "constraint_calls": constraint_calls}


def cec2006(lab: Lab) -> pd.DataFrame:
    """CEC 2006 without g20 and g22: whether a run ends feasible, within 1e-4 of the best."""
    numbers = lab.size([k for k in range(1, 25) if k not in (20, 22)], [11])
    jobs = [(number, 0, lab.size(50_000, 1000)) for number in numbers]
    return pd.DataFrame(lab.remembered(constrained_run, jobs))


ITEMS = {item.__name__: item for item in (bbob, cec2017, fits, sphere, large, cec2006)}
