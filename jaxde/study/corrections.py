"""Correct what earlier releases recorded, and mark the settings that left the bounds."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    from jaxde.study.results import Study


def _erase_infeasible_progress(runs: pd.DataFrame, record: dict[str, np.ndarray]) -> None:
    """Set to infinity the infeasible points that earlier releases recorded as best.

    The best feasible error never rises, so all points before a rise were infeasible.
    """
    if "best" not in record or "feasible" not in runs:
        return
    for nfev, best, feasible in zip(record["nfev"], record["best"], runs["feasible"], strict=True):
        points = np.flatnonzero(nfev)[np.argsort(nfev[nfev > 0], kind="stable")]
        rises = np.flatnonzero(best[points[1:]] > best[points[:-1]])
        wrong = rises.max(initial=-1) + 1 if feasible else len(points)
        best[points[:wrong]] = np.inf


def _has_left_the_bounds(study: "Study") -> np.ndarray:
    """Return which runs ended outside the bounds, which earlier releases did not prevent."""
    has_left = np.zeros(len(study.runs), bool)
    places = study._problem_places.to_numpy()
    for place in np.unique(places[places >= 0]):
        low, high = np.array(study.info["problems"][place]["bounds"], float).T
        x = study.x[places == place, : len(low)]
        slack = 1e-6 * np.maximum(abs(x), high - low, where=np.isfinite(high - low), out=abs(x))
        has_left[places == place] = ((x < low - slack) | (x > high + slack)).any(axis=1)
    return has_left


def with_corrections(study: "Study") -> "Study":
    """Erase a new study's infeasible progress, and mark the settings that ignored the bounds."""
    _erase_infeasible_progress(study.runs, study._record)
    if "unbounded" in study.runs:
        return study
    unbounded = pd.Series((study._per_run("unbounded") == 1) | _has_left_the_bounds(study))
    if unbounded.any():
        settings = [study.runs[axis] for axis in study.axes] or np.zeros(len(unbounded))
        study.runs["unbounded"] = unbounded.groupby(settings, dropna=False).transform("any")
    return study
