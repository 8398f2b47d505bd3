"""Carrying out a plan."""

import contextlib
import hashlib
import json
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxde.objective.host import HostObjective
from jaxde.runtime import hosts
from jaxde.runtime.batches import Batch, Report, run_here
from jaxde.runtime.columns import Columns, columns_of, empty_columns, fill
from jaxde.runtime.drivers import Driver
from jaxde.runtime.hardware import Hardware
from jaxde.runtime.host_driver import HostDriver
from jaxde.runtime.placement import Placement
from jaxde.runtime.plan import Group, Plan
from jaxde.runtime.progress import progress_bar
from jaxde.runtime.saving import Saver, manifest, open_saver
from jaxde.runtime.threads import run_on_threads
from jaxde.study.storage import PathLike


class _Collector:
    """Takes each report to the columns, the checkpoint and the bar."""

    def __init__(self, plan: Plan, columns: Columns, saver: Saver | None, bar: Any) -> None:
        self._plan, self._columns, self._saver, self._bar = plan, columns, saver, bar
        self._shares = np.zeros(plan.design.runs if bar is not None else 0)

    def wants_state(self, batch: Batch) -> bool:
        return self._saver is not None and self._saver.wants_state(batch)

    def __call__(self, report: Report) -> None:
        rows, outcome = report.batch.rows, report.run.outcome
        if report.finished:
            fill(self._columns, rows, columns_of(report.run, self._plan.recorder))
        if self._saver:
            self._saver.note(report)
        if self._bar is not None:  # an unfinished run counts for the share of its budget spent
            shares = np.where(outcome.status, 1, outcome.nfev / report.batch.max_evals)[: len(rows)]
            gained = float((shares - self._shares[rows]).sum())
            self._bar.update(min(gained, self._bar.total - self._bar.n))
            self._shares[rows] = shares


def _batches(
    group: Group, placed: Placement, hardware: Hardware, wanted: np.ndarray, saver: Saver | None
) -> Iterator[Batch]:
    """The group's saved batches first, and then new ones for its other wanted rows."""
    if isinstance(group.objective, HostObjective):
        driver: Driver = HostDriver(group.objective, placed, hardware)
    else:
        driver = Driver(placed, hardware)
    width, left = placed.width, group.rows[wanted[group.rows]]

    def batch(rows: np.ndarray) -> Batch:
        return Batch(rows, width, int(group.stacked.limits.max_evals), driver, group.task)

    for rows, state in saver.states(group, left) if saver else ():
        # A state may come from a machine that made wider batches.
        yield from batch(rows).parts(np.arange(len(rows)), width, state)
        left = np.setdiff1d(left, rows)
    for first in range(0, len(left), width):
        yield batch(left[first : first + width])


def execute(
    plan: Plan,
    hardware: Hardware,
    info: dict[str, Any],
    checkpoint: PathLike | None,
    progress: bool | None,
) -> Columns:
    """Run whatever the checkpoint lacks, and return the columns of every run."""
    hardware = plan.beside_the_results(hardware)
    placements, columns = plan.placements(hardware), empty_columns(plan)
    with contextlib.ExitStack() as stack:
        saver = None
        if checkpoint is not None:
            saver = stack.enter_context(open_saver(checkpoint, plan, columns))
        # No process goes past this until the first has put the checkpoint in order.
        if jax.process_count() > 1:
            asked = [info["seeds"], info["settings"], manifest(plan, portable=True)]
            hosts.check_agreement(hashlib.sha256(json.dumps(asked).encode()).digest())
        if saver:
            saver.restore()
        mine = hosts.owners(plan.design.runs) == jax.process_index()
        wanted = mine & (columns["status"] == 0)
        bar = progress_bar(progress, int(mine.sum()), int((mine & ~wanted).sum()), "runs")
        if bar is not None:
            stack.callback(bar.close)
        collector = _Collector(plan, columns, saver, bar)
        for on_host in (False, True):
            chosen = [
                (group, placed)
                for group, placed in zip(plan.groups, placements, strict=True)
                if isinstance(group.objective, HostObjective) == on_host
            ]
            batches = (b for g, p in chosen for b in _batches(g, p, hardware, wanted, saver))
            if on_host:
                run_here(batches, collector)
            elif chosen:
                # Threads move from one group to the next, so the hungriest decides their number.
                run_on_threads(batches, collector, min(placed.threads for _, placed in chosen))
    hosts.exchange(columns)
    return columns
