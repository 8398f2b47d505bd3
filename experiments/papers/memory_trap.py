"""Test whether the advantage of exponential crossover in Polakova 2016 is the crossover's.

In her program the binomial memory can become terminal and the exponential one cannot. This grid
varies the crossover, the deviation and the terminal value apart.
"""

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
import pandas as pd
from jax import Array
from jax.typing import ArrayLike

import jaxde
from experiments.lab import Lab
from jaxde import operators, parts, problems, stats

RUNS = 25
THRESHOLD = 1e-8
WIDE = math.sqrt(0.1)
GRID = {"crossover": ["bin", "exp"], "deviation": [0.1, WIDE], "terminal": [False, True]}


class Pair(NamedTuple):
    """Names two points of the grid. A deviation of 0.1 is "narrow", and sqrt(0.1) is "wide"."""

    algorithm: str
    baseline: str


PAIRS = [
    # The paper's comparison.
    Pair("exp wide", "bin wide terminal"),
    # Her variant against binomial crossover as the text describes it.
    Pair("exp wide", "bin narrow"),
    # The crossover alone.
    Pair("exp wide", "bin wide"),
    Pair("exp wide terminal", "bin wide terminal"),
    Pair("exp narrow", "bin narrow"),
    Pair("exp narrow terminal", "bin narrow terminal"),
    # The terminal value alone.
    Pair("bin wide", "bin wide terminal"),
    Pair("exp wide", "exp wide terminal"),
    Pair("bin narrow", "bin narrow terminal"),
    Pair("exp narrow", "exp narrow terminal"),
    # The deviation alone.
    Pair("bin wide", "bin narrow"),
    Pair("exp wide", "exp narrow"),
    Pair("bin wide terminal", "bin narrow terminal"),
    Pair("exp wide terminal", "exp narrow terminal"),
]


@parts.algorithm
class DissectedLSHADE(jaxde.LSHADE):
    """Runs the L-SHADE of Polakova's program, with its two unprinted rules as settings.

    Her `orig` is the default. Her `exp` is `crossover="exp", terminal=False`.

    Args:
        deviation: That of a drawn rate, which is CR for "bin" and p_m for "exp".
        terminal: Whether a slot whose successful rates were all 0 stays at 0. For "exp" the rate is
            then remembered before it is raised to 1/n, so that it can be 0.
    """

    form: str = parts.choice("polakova-program", ["polakova-program"])
    crossover: str = parts.choice("bin", ["bin", "exp"])
    deviation: float = parts.number(WIDE, 0, 1)
    terminal: bool = parts.flag(True)

    def first_control(self) -> parts.History:  # type: ignore[override]
        return parts.History.filled(self.memory_size, 0.5, 0.5)

    def draw(  # type: ignore[override]
        self, key: Array, control: parts.History, context: parts.Context
    ) -> dict[str, ArrayLike]:
        F, rate = control.draw(key, rate_spread=self.deviation)
        if self.crossover == "bin":
            return {"F": F, "CR": rate, "rate": rate}
        n = len(context.lower)
        p_m = jnp.maximum(rate, 1 / n)
        if not self.terminal:
            rate = p_m
        return {"F": F, "CR": operators.exponential_rate(p_m, n), "rate": rate}

    def learn(  # type: ignore[override]
        self, control: parts.History, trials: parts.Trials, before: Array, after: Array
    ) -> parts.History:
        weights = parts.success_weights(before, after, after < before)
        F = parts.lehmer_mean(trials.controls["F"], weights, 0.5)
        rate = jnp.sum(weights * trials.controls["rate"])
        if self.terminal:
            _, oldest = control.oldest
            rate = jnp.where((oldest < 0) | (rate == 0), -1.0, rate)  # a negative centre draws 0
        return control.write(F, rate, weights.sum() > 0)


@functools.cache
def _study(lab: Lab, dim: int) -> jaxde.Study:
    numbers = lab.size(range(1, 16), [4])
    return lab.sweep(
        f"trap-D{dim}",
        {f"F{number}": problems.cec2015(number, dim, release="2014-11") for number in numbers},
        DissectedLSHADE(pop_size=lab.size(None, 4)),
        GRID,
        seeds=lab.seeds(RUNS, large=dim > 10),
        max_evals=lab.size(10_000, 100) * dim,
        target=THRESHOLD,
    )


def _runs(lab: Lab) -> pd.DataFrame:
    """Return the runs at both dimensions, each with the name of its point of the grid."""
    runs = pd.concat([_study(lab, dim).runs.assign(dim=dim) for dim in lab.size([10, 30], [10])])
    width = runs["deviation"].map({0.1: " narrow", WIDE: " wide"})
    ending = runs["terminal"].map({False: "", True: " terminal"})
    return runs.assign(
        algorithm=runs["crossover"] + width + ending,
        # Runs on one plateau differ by rounding, which a rank test would take for a difference.
        error=runs["error"].mask(runs["success"], 0).round(8),
    )


def trap_errors(lab: Lab) -> pd.DataFrame:
    """Summarise the errors of the grid's eight algorithms."""
    errors = _runs(lab).groupby(["dim", "problem", "algorithm"], sort=False)["error"]
    return errors.agg(["mean", "std", "median", "count"]).reset_index()


def trap(lab: Lab) -> pd.DataFrame:
    """List the functions on which one algorithm beats another, by rank-sum tests at 5%."""
    rows = []
    for dim, runs in _runs(lab).groupby("dim"):
        for pair in PAIRS:
            both = runs.loc[runs["algorithm"].isin(pair), ["problem", "algorithm", "seed", "error"]]
            marks = stats.compare(both, pair.baseline, threshold=THRESHOLD)
            better = marks.loc[marks["mark"] == "+", "problem"]
            worse = marks.loc[marks["mark"] == "-", "problem"]
            rows.append(
                {
                    "dim": dim,
                    **pair._asdict(),
                    "better": len(better),
                    "worse": len(worse),
                    "better_on": " ".join(better),
                    "worse_on": " ".join(worse),
                }
            )
    return pd.DataFrame(rows)
