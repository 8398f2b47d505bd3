"""Compare the quality of answers at equal evaluations."""

from typing import cast

import jax
import numpy as np
import pandas as pd
from scipy.optimize import differential_evolution

import jaxde
from experiments.lab import Lab
from experiments.papers.montgomery2010 import paper_DE
from jaxde import problems, stats


def scipy_errors(name: str, function: int, seeds: int, budget: int) -> list[float]:
    """Return the errors of SciPy's default with no early stop. `name` only keys the cache."""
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
    """Compare `minimize`'s default with SciPy's default strategy, on CEC 2015 at D = 10."""
    seeds, budget = lab.seeds(11), lab.size(99_900, 600)  # whole generations of SciPy's 150
    suite = {number: problems.cec2015(number, 10) for number in lab.size(range(1, 16), [4])}
    theirs = lab.cached_map(scipy_errors, [(p.name, k, seeds, budget) for k, p in suite.items()])
    rows = []
    for problem, errors in zip(suite.values(), theirs, strict=True):
        for seed, error in enumerate(errors):
            ours = jaxde.minimize(problem, max_evals=budget, seed=seed).fun - problem.bias
            rows += [(problem.name, "scipy", seed, error), (problem.name, "jaxde", seed, ours)]
    return stats.compare(
        pd.DataFrame(rows, columns=["problem", "algorithm", "seed", "error"]), "scipy"
    )


def regimes(lab: Lab) -> pd.DataFrame:
    """Compare TwoRegimeDE with four rivals on CEC 2008 at D = 100. A + means that it wins."""
    rows = []
    for function in lab.size(range(1, 8), [4]):
        algorithms = {f"CR {CR}": paper_DE(function, 100, CR=CR) for CR in (0.1, 0.9)}
        ours = jaxde.TwoRegimeDE(100, F=cast(float, algorithms["CR 0.1"].F))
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


ITEMS = {item.__name__: item for item in (scipy, regimes)}
