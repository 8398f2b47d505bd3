"""Reproduce Zaharie 2009: Influence of crossover on the behavior of DE algorithms.

The items `unshifted` are a second reading, with the optimum of "shifted" Rastrigin at the origin.
"""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import jaxde
from experiments.lab import Lab, panels
from experiments.papers.curves import RATES, STYLES, critical_F_figure, printed_p_m
from experiments.verdict import Count, Error, Formula, Mean, beside
from jaxde import problems, theory

RUNS, BUDGET, THRESHOLD = 30, 500_000, 1e-8
AS_PRINTED = {"shifted": "shifted", "rotated": "rotated"}
UNSHIFTED = {"shifted": "unshifted"}


def _problem(function: str, kind: str) -> jaxde.Problem:
    if kind == "rotated":
        return problems.cec2005({"griewank": 7, "rastrigin": 10}[function], 50)
    return getattr(problems, function)(100, shift=kind == "shifted")


def _part(item: str, kind: str) -> str:
    """Return the name of a table's checkpoint."""
    if kind == "unshifted":
        return f"{item}-{kind}"
    return item


def _run(
    lab: Lab, part: str, problem: jaxde.Problem, *arguments: Any, **options: Any
) -> jaxde.Study:
    limits = {"seeds": lab.seeds(RUNS), "max_evals": lab.size(BUDGET, 1000), "target": THRESHOLD}
    return lab.sweep(part, problem, *arguments, **limits, **options)


def _measures(runs: pd.DataFrame, p_m: Any, problem: jaxde.Problem) -> dict[str, Any]:
    return {
        "error": Error(runs["error"].mask(runs["success"], 0)),
        "nfev": Mean(runs["nfev"]),
        "successes": Count(runs["success"]),
        "p_m": Mean(p_m),
        "instance": problem.name,
    }


def table1(lab: Lab) -> pd.DataFrame:
    """Reproduce Table 1: p_m for each CR by the paper's formulas, beside the true share."""

    def ours(row: Mapping[str, str]) -> dict[str, Any]:
        setting = (row["crossover"], float(row["CR"]), int(row["n"]))
        return {
            "p_m": Formula(printed_p_m(*setting)),
            "true_share": theory.mutation_probability(*setting),
        }

    return beside(lab.published("table1"), ["n", "crossover", "CR"], np.inf, ours)


def crossover_table(item: str, function: str, kind: str, lab: Lab) -> pd.DataFrame:
    """Reproduce one of Tables 2 to 7: two crossovers across CR, with m = n and F = 0.5."""
    published, problem = lab.published(item), _problem(function, kind)
    grid = {
        "crossover": published["crossover"].unique(),
        "CR": published["CR"].astype(float).unique(),
    }
    study = _run(lab, _part(item, kind), problem, jaxde.DE(problem.dim, F=0.5), grid)

    def ours(row: Mapping[str, str]) -> dict[str, Any]:
        runs = study.select(crossover=row["crossover"], CR=float(row["CR"])).runs
        return _measures(runs, runs["mutated"], problem)

    return beside(published, ["crossover", "CR"], RUNS, ours)


def adaptive_table(
    item: str, function: str, adapt_F: bool, kinds: Mapping[str, str], lab: Lab
) -> pd.DataFrame:
    """Reproduce Tables 8 to 10: the self-adaptive CR of eq. 20. Their p_m is the last generation's.

    `kinds` has the paper's name for each problem that is run, and the kind that stands for it.
    """
    make = functools.partial(jaxde.SelfAdaptiveDE, adapt_F=adapt_F)
    algorithms = {
        "bin": make(),
        "exp uniform": make(crossover="exp"),
        "exp non-uniform": make(crossover="exp", uniform="p_m"),
    }
    chosen = {name: _problem(function, kind) for name, kind in kinds.items()}
    every_generation = {"record": "mutated", "record_points": lab.size(BUDGET // 50 + 1, 21)}
    studies = {
        name: _run(lab, f"{item}-{kind}", chosen[name], algorithms, **every_generation)
        for name, kind in kinds.items()
    }

    def ours(row: Mapping[str, str]) -> dict[str, Any]:
        part = studies[row["problem"]].select(algorithm=row["algorithm"])
        return _measures(
            part.runs, part.history.groupby("run")["mutated"].last(), chosen[row["problem"]]
        )

    published = lab.published(item)
    return beside(published[published["problem"].isin(kinds)], ["problem", "algorithm"], RUNS, ours)


def figure1(lab: Lab) -> Figure:
    """Plot p_m against CR."""
    figure, axes = panels(1, 2)
    for ax, n in zip(axes, (50, 500), strict=True):
        for crossover, style in STYLES.items():
            ax.plot(RATES, printed_p_m(crossover, RATES, n), **style)
        true = theory.mutation_probability("exp-scaled", RATES, n)
        ax.plot(RATES, true, ":", label="Algorithm 4, the true share")
        ax.set(xlabel="CR", ylabel="$p_m$", title=f"n = {n}")
    axes[0].legend(fontsize="small")
    return figure


def figure3(lab: Lab) -> Figure:
    """Plot p_m under CR(t + 1) = 0.95^t CR(t), from CR(0) = 0.99."""
    figure, axes = panels(1, 2)
    t = np.arange(21)
    for ax, n in zip(axes, (10, 50), strict=True):
        for crossover, style in STYLES.items():
            ax.plot(t, printed_p_m(crossover, 0.99 * 0.95 ** (t * (t - 1) / 2), n), **style)
        ax.set(xlabel="t", ylabel="$p_m$", title=f"n = {n}", xticks=t[::5])
    axes[0].legend(fontsize="small")
    return figure


ITEMS = {
    "table1": table1,
    "table2": functools.partial(crossover_table, "table2", "rastrigin", "shifted"),
    "table3": functools.partial(crossover_table, "table3", "rastrigin", "shifted"),
    "table4": functools.partial(crossover_table, "table4", "griewank", "shifted"),
    "table5": functools.partial(crossover_table, "table5", "griewank", "shifted"),
    "table6": functools.partial(crossover_table, "table6", "griewank", "rotated"),
    "table7": functools.partial(crossover_table, "table7", "griewank", "rotated"),
    "table8": functools.partial(adaptive_table, "table8", "griewank", False, AS_PRINTED),
    "table9": functools.partial(adaptive_table, "table9", "rastrigin", False, AS_PRINTED),
    "table10": functools.partial(adaptive_table, "table10", "rastrigin", True, AS_PRINTED),
    "unshifted2": functools.partial(crossover_table, "table2", "rastrigin", "unshifted"),
    "unshifted3": functools.partial(crossover_table, "table3", "rastrigin", "unshifted"),
    "unshifted9": functools.partial(adaptive_table, "table9", "rastrigin", False, UNSHIFTED),
    "unshifted10": functools.partial(adaptive_table, "table10", "rastrigin", True, UNSHIFTED),
    "figure1": figure1,
    "figure2": lambda lab: critical_F_figure(list(STYLES), m=50, n=50),
    "figure3": figure3,
}
