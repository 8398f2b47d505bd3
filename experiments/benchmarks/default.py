"""Measure how good `minimize`'s default is. This needs the `bench` extra.

The default was tuned on BBOB's instances 6 to 15, and on seeded instances of the CEC suites. These
are instances 1 to 5, the official data, and other problems.
"""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax import Array, lax
from scipy.optimize import NonlinearConstraint

import jaxde
from experiments.benchmarks import differentiable
from experiments.benchmarks.baselines import official_study, official_suite
from experiments.benchmarks.bbob_rivals import INSTANCES, rival_errors, share_of_targets
from experiments.benchmarks.fits import FITS
from experiments.lab import Lab
from jaxde import problems, stats

_FUNCTIONS = range(1, 25)
_QUICK_FUNCTIONS = [1, 8]
# The last function of each.
_GROUPS = {
    "separable": 5,
    "moderate": 9,
    "ill-conditioned": 14,
    "multimodal": 19,
    "weakly structured": 24,
}

# Pairs of n and the budget.
_ROWS = [
    (5, 500),
    (5, 5000),
    (5, 50_000),
    (10, 1000),
    (10, 10_000),
    (20, 2000),
    (20, 20_000),
    (20, 200_000),
]
_SHORT_ROWS = [(5, 500), (8, 400), (8, 1600), (10, 1000), (20, 2000)]


def _rival_share(lab: Lab, rival: str, n: int, budget: int) -> float:
    jobs = [(rival, function, n, budget) for function in lab.size(_FUNCTIONS, _QUICK_FUNCTIONS)]
    return share_of_targets(np.ravel(lab.cached_map(rival_errors, jobs)))


def _bbob_runs(lab: Lab, algorithm: jaxde.Auto, n: int, budget: int) -> pd.DataFrame:
    functions = lab.size(_FUNCTIONS, _QUICK_FUNCTIONS)
    suite = problems.suite("bbob", n, instance=INSTANCES, functions=functions)
    part = f"bbob-{algorithm.form or 'second'}-{n}-{budget}"
    return lab.sweep(part, suite, algorithm, None, 1, budget, 1e-8).runs


def bbob(lab: Lab) -> pd.DataFrame:
    """Measure the share of COCO's 51 targets that one run on each BBOB instance reaches."""
    rows = []
    for n, budget in lab.size(sorted({*_ROWS, *_SHORT_ROWS}), _ROWS[:1]):
        errors = _bbob_runs(lab, jaxde.Auto(), n, budget)["error"]
        rows.append({"n": n, "evaluations": budget, "Auto": share_of_targets(errors)})
    return pd.DataFrame(rows)


def _rivals(lab: Lab, names: tuple[str, ...], rows: list[tuple[int, int]]) -> pd.DataFrame:
    return pd.DataFrame(
        {"n": n, "evaluations": budget}
        | {name: _rival_share(lab, name, n, budget) for name in names}
        for n, budget in lab.size(rows, [(5, 100)])
    )


def rivals(lab: Lab) -> pd.DataFrame:
    """Measure the share of BBOB's targets for restarted CMA-ES and minionpy's ARRDE."""
    return _rivals(lab, ("cma", "arrde"), _ROWS)


def frugal_rivals(lab: Lab) -> pd.DataFrame:
    """Measure the share of BBOB's targets for two methods that are made for small budgets."""
    # Fitting the model takes milliseconds an evaluation, and more with each variable.
    modelled = _rivals(lab, ("lq_cma",), [(n, budget) for n, budget in _SHORT_ROWS if n <= 8])
    return modelled.merge(_rivals(lab, ("slsqp",), _SHORT_ROWS), how="right")


def bbob160(lab: Lab) -> pd.DataFrame:
    """Measure the share of targets in BBOB's five groups at n = 160, beside that of SHADE(50)."""
    n, table = lab.size(160, 101), {}
    # Beyond 100 variables, the first form is SHADE with 50 members.
    for name, algorithm in {"Auto": jaxde.Auto(), "SHADE": jaxde.Auto(form="first")}.items():
        runs = _bbob_runs(lab, algorithm, n, lab.size(1000, 10) * n)
        numbers = runs["problem"].str.extract(r"-f(\d+)")[0].astype(int)
        groups = pd.cut(numbers, [0, *_GROUPS.values()], labels=list(_GROUPS))
        shares = runs["error"].groupby(groups, observed=True).agg(share_of_targets)
        table[name] = {**shares, "all": share_of_targets(runs["error"])}
    return pd.DataFrame(table).rename_axis("group").reset_index()


def cec2008(lab: Lab) -> pd.DataFrame:
    """Measure errors on the official CEC 2008 at D = 1000 after 5,000,000 evaluations."""
    n = lab.size(1000, 101)
    suite = official_suite(lab, "cec2008", n, lab.size(range(1, 7), [1]))
    budget = lab.size(5000, 10) * n
    runs = lab.sweep("cec2008", suite, jaxde.Auto(), None, lab.seeds(3), budget, 1e-8).runs
    return (
        runs.groupby("problem")
        .agg(median=("error", "median"), worst=("error", "max"), median_nfev=("nfev", "median"))
        .reset_index()
    )


def gradients(lab: Lab) -> pd.DataFrame:
    """Compare median errors on differentiable problems with those of basin hopping."""
    seeds = range(lab.seeds(3))
    names = list(differentiable.CASES)[: lab.size(None, 1)]
    jobs = [(name, seed) for name in names for seed in seeds]
    methods = {"Auto": differentiable.default_error, "basin_hopping": differentiable.hopping_error}
    rows = pd.DataFrame({name: lab.cached_map(method, jobs) for name, method in methods.items()})
    rows["problem"] = [name for name, _ in jobs]
    return rows.groupby("problem", sort=False).median().reset_index()


def _one_of(functions: list[Callable[..., Array]]) -> Callable[..., Array]:
    """Combine functions into one that takes an index, so that one program serves them all."""

    def chosen(x: Array, index: Array, data: list[Any]) -> Array:
        branches = [
            lambda x, f=f, own=own: f(x, *own) for f, own in zip(functions, data, strict=True)
        ]
        return lax.switch(index, branches, x)

    return chosen


def _runs_without_budget(
    n: int, functions: Iterable[int], instances: Iterable[int], **options: Any
) -> pd.DataFrame:
    """Call `minimize` with these options on each instance of each BBOB function."""
    numbers = list(functions)
    function = _one_of([problems.bbob(number, n).fun for number in numbers])

    @jax.jit
    def run(index: int, data: list[Any], seed: int) -> jaxde.Result:
        return jaxde.minimize(function, [(-5, 5)] * n, args=(index, data), seed=seed, **options)

    rows = []
    with jax.enable_x64(True):
        for instance in instances:
            data = [problems.bbob(number, n, instance).args for number in numbers]
            for index, number in enumerate(numbers):
                result = run(index, data, instance)
                rows.append((number, float(result.fun), int(result.nfev), bool(result.success)))
    return pd.DataFrame(rows, columns=["function", "error", "nfev", "success"])


def no_budget(lab: Lab) -> pd.DataFrame:
    """Measure the evaluations, targets and reported successes of a default `minimize` on BBOB."""
    variants: dict[str, dict[str, Any]] = {
        "default": {},
        "jac=False": {"jac": False},
        "form=first": {"algorithm": jaxde.Auto(form="first")},
    }
    functions, rows = lab.size(_FUNCTIONS, _QUICK_FUNCTIONS), []
    for n in lab.size((2, 5), (2,)):
        for name, options in variants.items():
            runs = _runs_without_budget(n, functions, range(1, 6), **options)
            is_false = runs["success"] & (runs["error"] > 1e-4)
            row = {"n": n, "variant": name, "median_nfev": runs["nfev"].median()}
            claims = {"success": runs["success"].mean(), "false_success": is_false.mean()}
            rows.append(row | {"share": share_of_targets(runs["error"])} | claims)
    return pd.DataFrame(rows)


def cec2017(lab: Lab) -> pd.DataFrame:
    """Count the default's wins, ties and losses against each rival at D = 30, with mean ranks."""
    names = ("Auto", "LSHADE", "RDE26")
    # The comparisons with the authors share these runs.
    shared = dataclasses.replace(lab, name="baselines")
    study = pd.concat([official_study(shared, name, 30).runs for name in names], ignore_index=True)
    marks = stats.totals(stats.compare(study, "Auto")).rename(
        columns={"-": "default_wins", "=": "ties", "+": "default_loses"}
    )
    return stats.friedman(study).ranks.merge(marks, how="left")


def fits(lab: Lab) -> pd.DataFrame:
    """Measure the median excess over NIST's certified sums, and the share within 1e-6."""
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
    """Count the evaluations to 1e-8 on a sphere of 10 variables, with no budget given."""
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


def constrained_run(number: int, seed: int, budget: int) -> dict[str, Any]:
    """Run the default on one of pygmo's CEC 2006 problems, called from Python."""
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
    """Test whether runs end feasible and within 1e-4 of the best, on CEC 2006 less g20 and g22."""
    numbers = lab.size([k for k in range(1, 25) if k not in (20, 22)], [11])
    budget = lab.size(50_000, 1000)
    jobs = [(number, seed, budget) for number in numbers for seed in range(lab.seeds(5))]
    return pd.DataFrame(lab.cached_map(constrained_run, jobs))


ITEMS = {
    item.__name__: item
    for item in (
        bbob,
        rivals,
        frugal_rivals,
        no_budget,
        bbob160,
        cec2008,
        gradients,
        cec2017,
        fits,
        sphere,
        cec2006,
    )
}
