"""Fill in a sweep's columns, a batch at a time."""

from collections.abc import Sequence

import numpy as np

from jaxde._precision import current_float
from jaxde._types import Numbers
from jaxde.core.recording import Recorder
from jaxde.core.state import Run
from jaxde.runtime.plan import Plan
from jaxde.runtime.runner import Listener, Report

Columns = dict[str, Numbers]


def _empty_columns(plan: Plan) -> Columns:
    """Make room for every run. A status of 0 means that the run is still to do."""
    runs = plan.design.runs
    columns = {"x": np.full((runs, plan.design.widest), np.nan, current_float())}
    columns |= {name: np.zeros(runs) for name in ("fun", "mutated")}
    columns |= {name: np.zeros(runs, np.int32) for name in ("nfev", "nit", "status")}
    if plan.design.constrained:
        columns |= {name: np.zeros(runs) for name in ("violation", "maxcv")}
    if plan.request.aocc is not None:
        columns["aocc"] = np.zeros(runs)
    if plan.recorder:
        shape = (runs, plan.recorder.points)
        for name in ("nfev", "nit"):
            columns[f"record/{name}"] = np.zeros(shape, np.int32)
        for name in plan.recorder.columns:
            columns[f"record/{name}"] = np.zeros(shape, current_float())
    if plan.request.keep_population:
        widest = max(problem._search_dim for problem in plan.design.problems.values())
        shape_of_all = (runs, plan.most_members, widest)
        columns["population"] = np.full(shape_of_all, np.nan, current_float())
    return columns


def columns_of(run: Run, recorder: Recorder | None) -> Columns:
    """Return a batch's answers. `fun` lacks the problem's bias."""
    outcome = run.outcome
    columns = {name: getattr(outcome, name) for name in ("x", "mutated", "nfev", "nit", "status")}
    for name, column in (outcome.values._asdict() | {"aocc": outcome.aocc}).items():
        if column is not None:
            columns[name] = column
    if recorder and run.record is not None:
        columns |= {f"record/{name}": one for name, one in recorder.read(run.record).items()}
    return columns


def _live_members(run: Run) -> np.ndarray:
    """Return a batch's populations, with NaN for the rows that they have dropped."""
    x, _, size = run.search.population
    if size is None:
        return np.asarray(x)
    is_live = np.arange(x.shape[1])[None] < np.asarray(size)[:, None]
    return np.where(is_live[:, :, None], x, np.nan)


def fill(columns: Columns, run_ids: np.ndarray, answers: Columns) -> None:
    """Copy in the answers for these runs, ignoring any padding after them."""
    for name, column in columns.items():
        if name not in answers:  # a problem without constraints has no violation
            continue
        new = answers[name][: len(run_ids)]
        # Settings differ in their variables, their members and their recorded points.
        shared = [slice(min(sizes)) for sizes in zip(column.shape[1:], new.shape[1:], strict=True)]
        column[run_ids, *shared] = new[:, *shared]


def joined(parts: Sequence[Columns]) -> Columns:
    """Join the columns of a series' sweeps, whose populations may differ in their members."""
    columns = {}
    for name in parts[0]:
        arrays = [part[name] for part in parts]
        if name == "population":
            most = max(one.shape[1] for one in arrays)
            arrays = [
                np.pad(one, ((0, 0), (0, most - one.shape[1]), (0, 0)), constant_values=np.nan)
                for one in arrays
            ]
        columns[name] = np.concatenate(arrays)
    return columns


class Table(Listener):
    """Collects the answers of finished runs.

    Attributes:
        columns: An array for each column, with a row for each run.
    """

    def __init__(self, plan: Plan) -> None:
        self.columns = _empty_columns(plan)
        self._plan = plan

    def receive(self, report: Report) -> None:
        if not report.finished:
            return
        answers = columns_of(report.run, self._plan.recorder)
        if self._plan.request.keep_population:
            answers["population"] = _live_members(report.run)
        fill(self.columns, report.batch.run_ids, answers)

    def decode_populations(self) -> None:
        """Turn the kept points of the search into the function's."""
        kept = self.columns["population"]
        for group in self._plan.groups:
            points = group.stacked.space.decode(kept[group.run_ids, :, : group.stacked.dim], np)
            is_dropped = np.isnan(kept[group.run_ids, :, :1])
            kept[group.run_ids] = np.nan
            kept[group.run_ids, :, : group.problem.dim] = np.where(is_dropped, np.nan, points)
        self.columns["population"] = kept[:, :, : self._plan.design.widest]
