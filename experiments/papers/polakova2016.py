"""Reproduce Polakova 2016: The exponential crossover in L-SHADE algorithm.

The items `program` are a second reading: the November 2014 release of the benchmark, and the rules
of the author's later program.
"""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import jaxde
from experiments.lab import Lab, panels
from experiments.papers.curves import STYLES
from experiments.papers.memory_trap import trap, trap_errors
from experiments.verdict import Count, Error, Shown, beside
from jaxde import problems, stats, theory

RUNS, THRESHOLD = 51, 1e-8
VARIANTS = {"orig": jaxde.LSHADE, "exp": jaxde.LSHADEexp, "com": jaxde.LSHADEcom}


class Reading(NamedTuple):
    """Names the benchmark and the algorithm that the paper is taken to mean."""

    release: str
    form: str
    checkpoint_prefix: str


AS_PRINTED = Reading(release="2014-12", form="polakova", checkpoint_prefix="")
PROGRAM = Reading(release="2014-11", form="polakova-program", checkpoint_prefix="program-")


def _functions(lab: Lab) -> dict[str, int]:
    return {f"F{number}": number for number in lab.size(range(1, 16), [4])}


@functools.cache
def _study(lab: Lab, reading: Reading, dim: int) -> jaxde.Study:
    return lab.sweep(
        f"{reading.checkpoint_prefix}D{dim}",
        {
            name: problems.cec2015(number, dim, release=reading.release)
            for name, number in _functions(lab).items()
        },
        {name: variant(form=reading.form) for name, variant in VARIANTS.items()},
        seeds=lab.seeds(RUNS, large=dim > 30),
        max_evals=lab.size(10_000, 100) * dim,
        target=THRESHOLD,
    )


@functools.cache
def _marks(lab: Lab, reading: Reading, dim: int) -> pd.DataFrame:
    return stats.compare(_study(lab, reading, dim), "orig", threshold=THRESHOLD).set_index(
        ["problem", "algorithm"]
    )


def _published(lab: Lab, item: str) -> pd.DataFrame:
    table = lab.published(item)
    return table[table["dim"].isin(["10", "50"])] if lab.quick else table


def results_table(item: str, reading: Reading, lab: Lab) -> pd.DataFrame:
    """Reproduce Table 2 or 3: the errors of the three algorithms. The mean is judged."""
    published = _published(lab, item)

    def ours(row: Mapping[str, str]) -> dict[str, Any]:
        dim, labels = int(row["dim"]), (row["problem"], row["algorithm"])
        runs = _study(lab, reading, dim).select(problem=labels[0], algorithm=labels[1]).runs
        errors = runs["error"].mask(runs["success"], 0)
        return {
            "error": Error(errors),
            "median": Shown(errors.median()),
            "best": Shown(errors.min()),
            "worst": Shown(errors.max()),
            "mark": Shown(_marks(lab, reading, dim)["mark"].get(labels)),
            "data": "seeded" if "instance" in runs else "official",
        }

    chosen = published[published["problem"].isin(_functions(lab))]
    return beside(chosen, ["dim", "problem", "algorithm"], RUNS, ours)


def table1(reading: Reading, lab: Lab) -> pd.DataFrame:
    """Count the functions, of 15, on which each variant is significantly better or worse."""

    def ours(row: Mapping[str, str]) -> dict[str, Any]:
        dim = int(row["dim"])
        marks = _marks(lab, reading, dim).xs(row["algorithm"], level="algorithm")["mark"]
        seeds = len(_study(lab, reading, dim).info["seeds"])
        # With fewer seeds the test finds fewer differences, so its counts are not comparable.
        measure: Any = Count if seeds == RUNS else lambda flags: Shown(int(flags.sum()))
        return {"better": measure(marks == "+"), "worse": measure(marks == "-"), "seeds": seeds}

    return beside(_published(lab, "table1"), ["dim", "algorithm"], 15, ours)


def figure1(lab: Lab) -> Figure:
    """Plot CR against p_m at D = 30."""
    figure, ax = panels(1, 1)
    p_m = np.linspace(1 / 30, 1, 500)
    for crossover in ("bin", "exp"):
        ax.plot(p_m, theory.crossover_rate(crossover, p_m, 30), **STYLES[crossover])
    ax.set(xlabel="$p_m$", ylabel="CR", title="D = 30")
    ax.legend()
    return figure


ITEMS = {
    "figure1": figure1,
    "table2": functools.partial(results_table, "table2", AS_PRINTED),
    "table3": functools.partial(results_table, "table3", AS_PRINTED),
    "table1": functools.partial(table1, AS_PRINTED),
    "program2": functools.partial(results_table, "table2", PROGRAM),
    "program3": functools.partial(results_table, "table3", PROGRAM),
    "program1": functools.partial(table1, PROGRAM),
    "trap": trap,
    "trap_errors": trap_errors,
}
