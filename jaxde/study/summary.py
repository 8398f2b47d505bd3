"""Summarise the runs of each setting on each problem."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from jaxde.study.model import group_numbers, has_no_result, is_infeasible

PER_SETTING = ("CR_used", "p_m_theory", "critical_F")
_SLOW = ("max_evals", "max_generations")


def summarise(
    runs: pd.DataFrame, axes: list[str], own: Sequence[str], known: Mapping[str, np.ndarray]
) -> pd.DataFrame:
    """Make the table of `Study.summary`. `own` are the user's columns, and `known` theory's."""
    infeasible = is_infeasible(runs)
    averaged = {"fun": runs["fun"].where(~infeasible, np.inf)}
    averaged |= {name: runs[name] for name in ("aocc", *own) if name in runs}
    averaged = {
        name: one.astype(float) for name, one in averaged.items() if one.dtype.kind in "biuf"
    }
    error = runs["error"].fillna(np.inf)
    names = [*axes, *(name for name in ("instance", "unbounded") if name in runs)]
    numbers = group_numbers(runs[names])

    def of(values: pd.Series | np.ndarray, statistic: str) -> pd.Series:
        return pd.Series(np.asarray(values)).groupby(numbers).agg(statistic)

    def mean_of_all(values: pd.Series) -> pd.Series:
        """Return NaN where a run has no value, which would otherwise vanish from the mean."""
        return of(values, "mean").mask(of(values.isna(), "any"))

    table = {"runs": of(error, "size")}
    if "feasible" in runs:
        table["feasible_share"] = of(~infeasible, "mean")
    failed = has_no_result(runs) & ~infeasible
    if failed.any():
        table["failed"] = of(failed, "sum")
    table |= {
        "successes": of(runs["success"], "sum"),
        "premature": of(runs["status"] == "converged", "sum"),
        "slow": of(runs["status"].isin(_SLOW), "sum"),
        "fun_mean": mean_of_all(averaged.pop("fun")),
        "error_mean": of(error, "mean"),
        "error_median": of(error, "median"),
        "error_std": of(error, "std"),
        "error_best": of(error, "min"),
        "error_worst": of(error, "max"),
        "nfev_mean": of(runs["nfev"], "mean"),
        "nfev_std": of(runs["nfev"], "std"),
        "ert": of(runs["nfev"], "sum") / of(runs["success"], "sum"),
        "p_m_measured": of(runs["mutated"], "mean"),
    }
    table |= {name: of(values, "first") for name, values in known.items()}
    table |= {f"{name}_mean": mean_of_all(values) for name, values in averaged.items()}
    first_rows = np.unique(numbers, return_index=True)[1]
    return pd.concat(
        [runs[names].iloc[first_rows].reset_index(drop=True), pd.DataFrame(table)], axis=1
    )
