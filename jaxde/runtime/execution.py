"""Carrying out a plan."""

import contextlib
import functools
import hashlib
import json
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxde.objective.compiled import HostObjective
from jaxde.runtime import hosts
from jaxde.runtime.columns import Columns, empty_columns, fill, finished_columns
from jaxde.runtime.drivers import Driver, HostDriver
from jaxde.runtime.placement import Hardware, Placement
from jaxde.runtime.plan import Group, Plan
from jaxde.runtime.saving import Saver, open_saver
from jaxde.runtime.threads import Batch, Report, run_here, run_on_threads
from jaxde.study.storage import PathLike


class _Progress:
    """A bar of runs, in which an unfinished run counts for the share of its budget spent."""

    def __init__(self, wanted: bool | None, total: int, done: int) -> None:
        with warnings.catch_warnings(action="ignore"):  # a notebook without widgets gets text
            from tqdm.auto import tqdm  # slow to import

        watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
        self.bar = tqdm(
            total=total,
            initial=done,
            disable=not (watched if wanted is None else wanted) or jax.process_index() != 0,
            delay=0 if wanted else 1,
            leave=False,
            bar_format="{l_bar}{bar}| {n:.0f}/{total} runs [{elapsed}<{remaining}]",
        )
        self._credited: dict[Batch, float] = {}

    def note(self, report: Report) -> None:
        if not self.bar.disable:
            batch, outcome = report.batch, jax.device_get(report.run.outcome)
            shares = np.where(outcome.status != 0, 1, outcome.nfev / batch.max_evals)
            earned = float(shares[: len(batch.rows)].sum())
            self.bar.update(min(earned - self._credited.pop(batch, 0), self.bar.total - self.bar.n))
            if not report.finished:
                self._credited[batch] = earned


def _batches(
    group: Group,
    placement: Placement,
    hardware: Hardware,
    wanted: np.ndarray,
    states: list[tuple[Path, np.ndarray]],
    saver: Saver | None,
) -> Iterator[Batch]:
    """The group's saved batches first, and then new ones for its other wanted rows."""
    if isinstance(group.objective, HostObjective):
        driver: Driver = HostDriver(group.objective, group.example.pop_size, hardware.devices[0])
    else:
        driver = Driver(placement.capacities, hardware.devices, alone=placement.threads == 1)
    width, left = placement.width, group.rows[wanted[group.rows]]

    def batch(rows: np.ndarray) -> Batch:
        budget = int(group.stacked.limits.max_evals)
        return Batch(rows, budget, driver, functools.partial(group.task, rows, width))

    for path, rows in states:
        # A state may come from a machine that made wider batches.
        usable = np.flatnonzero(np.isin(rows, left))
        left = np.setdiff1d(left, rows)
        for first in range(0, len(usable), width):
            lanes = usable[first : first + width]
            resumed = batch(rows[lanes])
            resumed.saved = saver.load(path, lanes, resumed.make_task()) if saver else None
            yield resumed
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
    placements = plan.placements(hardware)
    columns = empty_columns(plan)
    with contextlib.ExitStack() as stack:
        saver = (
            None
            if checkpoint is None
            else stack.enter_context(open_saver(checkpoint, plan, columns))
        )
        # No process goes past this until the first has put the checkpoint in order.
        asked = {name: info[name] for name in ("seeds", "settings", "dtype", *plan.limits)}
        hosts.check_agreement(hashlib.sha256(json.dumps(asked).encode()).digest())
        states = saver.restore() if saver else []
        mine = hosts.owners(plan.design.runs) == jax.process_index()
        wanted = mine & (columns["status"] == 0)
        shown = _Progress(progress, int(mine.sum()), int((mine & ~wanted).sum()))
        stack.callback(shown.bar.close)

        def take_in(report: Report) -> None:
            if report.finished:
                fill(columns, report.batch.rows, finished_columns(report.run, plan.recorder))
            if saver:
                saver.note(report)
            shown.note(report)

        for on_host in (False, True):
            chosen = [
                (g, p)
                for g, p in zip(plan.groups, placements, strict=True)
                if g.problem.host == on_host
            ]
            if not chosen:
                continue
            batches = (
                b for g, p in chosen for b in _batches(g, p, hardware, wanted, states, saver)
            )
            # Threads move from one group to the next, so the hungriest group decides their number.
            threads = min(p.threads for _, p in chosen)
            if on_host:
                run_here(batches, take_in)
            else:
                run_on_threads(batches, take_in, threads)
    hosts.exchange(columns)
    return columns
