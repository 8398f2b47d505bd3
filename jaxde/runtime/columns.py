"""The columns that a sweep fills in, a batch at a time."""

from typing import Any

import numpy as np

from jaxde._precision import current_float
from jaxde.core.recording import Recorder
from jaxde.core.step import Run
from jaxde.runtime.plan import Plan

Columns = dict[str, Any]


def empty_columns(plan: Plan) -> Columns:
    """Room for every run. A status of 0 means that the run is still to do."""
    runs, dtype = plan.design.runs, current_float()
    columns = {
        "x": np.full((runs, max(p.dim for p in plan.design.problems.values())), np.nan, dtype)
    }
    columns |= {name: np.zeros(runs) for name in ("fun", "mutated")}
    columns |= {name: np.zeros(runs, np.int32) for name in ("nfev", "nit", "status")}
    if any(problem.constraints for problem in plan.design.problems.values()):
        columns |= {name: np.zeros(runs) for name in ("violation", "maxcv")}
    if recorder := plan.recorder:
        for name in ("nfev", "nit", *recorder.columns):
            kind = np.int32 if name in ("nfev", "nit") else dtype
            columns[f"record/{name}"] = np.zeros((runs, recorder.points), kind)
    return columns


def columns_of(run: Run, recorder: Recorder | None) -> Columns:
    """A batch's answers. `fun` lacks the problem's bias."""
    outcome = run.outcome
    columns = {name: getattr(outcome, name) for name in ("x", "mutated", "nfev", "nit", "status")}
    recorded = recorder.read(run.record) if recorder else {}
    if outcome.values.violation is not None:
        columns |= {"violation": outcome.values.violation, "maxcv": outcome.values.maxcv}
    return columns | {"fun": outcome.values.fun} | {f"record/{k}": v for k, v in recorded.items()}


def fill(columns: Columns, rows: np.ndarray, values: Columns) -> None:
    """Copy in the answers for these rows, ignoring any padding after them."""
    for name, column in columns.items():
        if name in values:  # a problem without constraints has no violation
            width = [slice(size) for size in np.minimum(column.shape, values[name].shape)[1:]]
            column[rows, *width] = values[name][: len(rows), *width]
