"""Run settings on the BBOB functions, and test them in pairs with the functions as blocks."""

from collections.abc import Mapping

import pandas as pd

import jaxde
from experiments.lab import Lab
from jaxde import problems, stats

TARGET = 1e-8


def functions(lab: Lab) -> list[int]:
    """Return the numbers of the functions to run."""
    return lab.size(list(range(1, 25)), [1, 2, 8, 10])


def runs_on_bbob(
    lab: Lab,
    part: str,
    n: int,
    algorithms: Mapping[str, jaxde.Algorithm],
    seeds: range,
    budget: int,
    aocc: bool | tuple[float, float] = True,
) -> pd.DataFrame:
    """Sweep each function's first instance, and label the runs by its number."""
    suite = {function: problems.bbob(function, n) for function in functions(lab)}
    study = lab.sweep(part, suite, algorithms, None, seeds, budget, TARGET, aocc=aocc)
    runs = study.runs.astype({"algorithm": str, "problem": int})
    return runs[["algorithm", "problem", "seed", "error", "aocc"]]


def paired_tests(
    runs: pd.DataFrame, by: str, baseline: str, per: list[str], on: str = "aocc"
) -> pd.DataFrame:
    """Test the other value of `by` against the baseline, for each value of `per`.

    It is the signed-rank test of the functions' means, with Holm's correction over the rows. A +
    means that the other is better.
    """
    # One label stands for all of `per`, since `dim` would count as a part of the problem.
    groups = runs.groupby(per).ngroup().to_numpy()
    labelled = runs[[by, "problem", "seed", "error", "aocc"]].assign(algorithm=groups)
    tests = stats.signed_rank(labelled, baseline, by, on=on, holm=True)
    labels = runs[per].groupby(groups).first()
    return labels.join(tests.set_index("algorithm")[["better", "worse", "p_value", "mark"]])


def with_mean_aocc(
    table: pd.DataFrame, runs: pd.DataFrame, by: str, per: list[str]
) -> pd.DataFrame:
    """Add a column of the mean `aocc` for each value of `by`."""
    return table.merge(runs.pivot_table("aocc", per, by).reset_index(), on=per)
