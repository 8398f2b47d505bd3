"""Reproduce Zaharie 2007: A comparative analysis of crossover variants in Differential Evolution.

The items `component` are a second reading, with the donors drawn afresh for each component.
"""

import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import stats

import jaxde
from experiments.lab import Lab, panels
from experiments.papers.curves import RATES, STYLES, critical_F_figure
from experiments.verdict import Count, Formula, Mean, beside
from jaxde import operators, problems, theory

RUNS = 30


def table1(lab: Lab) -> pd.DataFrame:
    """Compare the printed formulas for p_m, E(L) and the law of L with the operators at n = 30."""
    n, CR = 30, 0.1
    p_m = {"bin": CR * (1 - 1 / n) + 1 / n, "exp": (1 - CR**n) / (n * (1 - CR))}
    law = {
        "bin": lambda h: stats.binom.pmf(h, n, p_m["bin"]),
        "exp": lambda h: (1 - CR) * CR ** (h - 1),
    }
    printed = pd.DataFrame(
        {"crossover": name, "CR": CR, "p_m": f"{p:.6f}", "E(L)": f"{n * p:.6f}"}
        | {f"P(L={h})": f"{law[name](h):.6f}" for h in (1, 2, 3)}
        for name, p in p_m.items()
    )

    def ours(row: Mapping[str, str]) -> dict[str, Any]:
        cross = operators.binomial if row["crossover"] == "bin" else operators.exponential
        keys = jax.random.split(jax.random.key(0), lab.size(200_000, 1000))
        L = np.asarray(jax.vmap(lambda key: cross(key, jnp.zeros(n), jnp.ones(n), CR).sum())(keys))
        return {"p_m": Mean(L / n), "E(L)": Mean(L)} | {
            f"P(L={h})": Mean(h == L) for h in (1, 2, 3)
        }

    return beside(printed, ["crossover", "CR"], np.inf, ours)


def table2(lab: Lab) -> pd.DataFrame:
    """Reproduce Table 2: p_m for each CR."""

    def ours(row: Mapping[str, str]) -> dict[str, Any]:
        p_m = theory.mutation_probability(row["crossover"], float(row["CR"]), int(row["n"]))
        return {"p_m": Formula(p_m)}

    return beside(lab.published("table2"), ["n", "crossover", "CR"], np.inf, ours)


def evaluations_table(item: str, function: str, donors: str, lab: Lab) -> pd.DataFrame:
    """Reproduce Table 3 or 4: thousands of evaluations to 1e-6. A failure counts its budget."""
    published = lab.published(item)
    part = item
    if donors == "component":
        part = f"{item}-{donors}"
    study = lab.sweep(
        part,
        getattr(problems, function)(30),
        jaxde.DE(50, F=0.5, donors=donors),
        {"crossover": ["bin", "exp"], "CR": published["CR"].astype(float).unique()},
        seeds=lab.seeds(RUNS),
        max_evals=lab.size(250_000, 1000),
        target=1e-6,
    )

    def ours(row: Mapping[str, str]) -> dict[str, Any]:
        runs = study.select(crossover=row["crossover"], CR=float(row["CR"])).runs
        return {
            "thousand_nfev": Mean(runs["nfev"] / 1000),
            "successes": Count(runs["success"]),
            "our_successes": runs["success"].sum(),
            "mean_of_successes": runs.loc[runs["success"], "nfev"].mean() / 1000,
        }

    return beside(published, ["crossover", "CR"], RUNS, ours)


def figure1(lab: Lab) -> Figure:
    """Plot p_m and E(L) against CR."""
    figure, (left, right) = panels(1, 2)
    for crossover in ("bin", "exp"):
        left.plot(RATES, theory.mutation_probability(crossover, RATES, 30), **STYLES[crossover])
        right.plot(RATES, theory.expected_length(crossover, RATES, 30), **STYLES[crossover])
    left.set(xlabel="CR", ylabel="$p_m$", title="n = 30")
    right.set(xlabel="CR", ylabel="E(L)", title="n = 30")
    left.legend()
    return figure


ITEMS = {
    "table1": table1,
    "table2": table2,
    "table3": functools.partial(evaluations_table, "table3", "rastrigin", "trial"),
    "table4": functools.partial(evaluations_table, "table4", "griewank", "trial"),
    "component3": functools.partial(evaluations_table, "table3", "rastrigin", "component"),
    "component4": functools.partial(evaluations_table, "table4", "griewank", "component"),
    "figure1": figure1,
    "figure2": lambda lab: critical_F_figure(["bin", "exp"], m=50, n=30),
}
