"""Carrying out a plan."""

import contextlib
import hashlib
import itertools
import json
from collections.abc import Callable, Iterator

import jax
import numpy as np

from jaxde._interrupts import keeping_ctrl_c
from jaxde._types import Json, PathLike
from jaxde.compilation.background import collecting_later, compiling_meanwhile
from jaxde.core.stopping import Status
from jaxde.evaluation.objective import PythonObjective
from jaxde.files.manifest import Request, make_manifest
from jaxde.machine import distributed
from jaxde.machine.hardware import Hardware
from jaxde.runtime.batches import Batch, Report, run_here
from jaxde.runtime.placement import Placement
from jaxde.runtime.plan import Group, Plan
from jaxde.runtime.progress import Bar, progress_bar
from jaxde.runtime.python_driver import driver_for
from jaxde.runtime.run_table import (
    Columns,
    columns_of,
    decode_populations,
    empty_columns,
    fill,
    live_members,
)
from jaxde.runtime.saving import Saver, open_saver
from jaxde.runtime.threads import run_on_threads

_SEGMENT_SECONDS = 0.2
_MOST_RUNS_AT_ONCE = 64
_GROUPS_AT_ONCE = 6  # so few that all their programs stay in memory


class _Collector:
    """Takes each report to the columns, the checkpoint and the bar."""

    def __init__(self, plan: Plan, columns: Columns, saver: Saver | None, bar: Bar | None) -> None:
        self._plan = plan
        self._columns = columns
        self._saver = saver
        self._bar = bar
        self._shares_done = np.zeros(0 if bar is None else plan.design.runs)

    def wants_state(self, batch: Batch) -> bool:
        return self._saver is not None and self._saver.wants_state(batch)

    def _show(self, bar: Bar, report: Report) -> None:
        """An unfinished run counts for the share of its budget that it has spent."""
        batch = report.batch
        outcome = report.run.outcome
        shares = np.where(outcome.running, outcome.nfev / batch.max_evals, 1)[batch.lanes]
        gained = float((shares - self._shares_done[batch.run_ids]).sum())
        bar.update(min(gained, bar.total - bar.n))  # rounding must not take it past its end
        self._shares_done[batch.run_ids] = shares

    def __call__(self, report: Report) -> None:
        if report.finished:
            answers = columns_of(report.run, self._plan.recorder)
            if self._plan.keep_population:
                answers["population"] = live_members(report.run)
            fill(self._columns, report.batch.run_ids, answers)
        if self._saver is not None:
            self._saver.note(report)
        if self._bar is not None:
            self._show(self._bar, report)


def _batches(
    group: Group, placed: Placement, hardware: Hardware, wanted: np.ndarray, saver: Saver | None
) -> Iterator[Batch]:
    """The group's saved batches first, and then new ones for its other wanted runs."""
    driver = driver_for(group.objective, placed, hardware, _SEGMENT_SECONDS)
    max_evals = int(group.stacked.limits.max_evals)
    left = group.run_ids[wanted[group.run_ids]]
    if saver is not None:
        for run_ids, state in saver.states(group, left):
            # A state may come from a machine that made wider batches.
            saved = Batch(run_ids, placed.width, max_evals, driver, group.task)
            yield from saved.parts(saved.lanes, placed.width, state)
            left = np.setdiff1d(left, run_ids)
    for first in range(0, len(left), placed.width):
        yield Batch(left[first : first + placed.width], placed.width, max_evals, driver, group.task)


def _first_ones_first(groups: Iterator[Iterator[Batch]]) -> Iterator[Batch]:
    """Threads begin with different groups, whose programs are then compiled side by side."""
    while some := list(itertools.islice(groups, _GROUPS_AT_ONCE)):
        for batches in some:
            yield from itertools.islice(batches, 1)
        for batches in some:
            yield from batches


def _run_compiled(
    batches: Iterator[Batch], threads: int, collector: _Collector, meanwhile: Callable[[], object]
) -> None:
    """This thread traces the first groups' programs in turn, while others compile them.

    Threads that traced side by side would share Python's lock, and leave XLA waiting for all.
    """
    first = []
    with compiling_meanwhile(threads) as compile_meanwhile:
        with keeping_ctrl_c(), collecting_later():
            for batch in itertools.islice(batches, _GROUPS_AT_ONCE):
                first.append(batch)
                if batch.saved is not None:  # several states at once might not fit in memory
                    break
                batch.driver.lower_ahead(batch.task, compile_meanwhile)
            meanwhile()
        run_on_threads(itertools.chain(first, batches), collector, threads)


def _run_in_python(
    objective: PythonObjective, batches: Iterator[Batch], runs: int, collector: _Collector
) -> None:
    """With workers, several runs go on at once, so that one's short batch leaves none idle."""
    threads = min(objective.workers or 1, runs, _MOST_RUNS_AT_ONCE)
    with contextlib.closing(objective):
        if threads > 1 and objective.problem.map is None:  # a map may not be safe in threads
            run_on_threads(batches, collector, threads)
        else:
            run_here(batches, collector)


def _check_processes_agree(plan: Plan, request: Request, settings: list[Json]) -> None:
    asked = [plan.design.seeds.tolist(), settings, make_manifest(request, portable=True)]
    distributed.check_agreement(hashlib.sha256(json.dumps(asked).encode()).digest())


def execute(
    plan: Plan,
    request: Request,
    settings: list[Json],
    hardware: Hardware,
    checkpoint: PathLike | None,
    progress: bool | None,
    meanwhile: Callable[[], object],
) -> Columns:
    """Run whatever the checkpoint lacks, and return the columns of every run.

    `meanwhile` is called before the first run, while any programs are being compiled.
    """
    hardware = plan.beside_the_results(hardware)
    placed_groups = list(zip(plan.groups, plan.placements(hardware), strict=True))
    compiled = [(group, placed) for group, placed in placed_groups if group.objective.is_compiled]
    columns = empty_columns(plan)

    with contextlib.ExitStack() as stack:
        saver = None
        if checkpoint is not None:
            saver = stack.enter_context(open_saver(checkpoint, plan, request, settings, columns))
        if jax.process_count() > 1:
            # No process goes past this until the first has put the checkpoint in order.
            _check_processes_agree(plan, request, settings)
        if saver is not None:
            saver.restore()

        mine = distributed.owners(plan.design.runs) == jax.process_index()
        wanted = mine & (columns["status"] == Status.RUNNING)
        bar = progress_bar(progress, int(mine.sum()), int((mine & ~wanted).sum()), "runs")
        if bar is not None:
            stack.callback(bar.close)
        collector = _Collector(plan, columns, saver, bar)

        if compiled:
            # Threads move from one group to the next, so the hungriest decides their number.
            threads = min(placed.threads for _, placed in compiled)
            groups = (_batches(*one, hardware, wanted, saver) for one in compiled)
            _run_compiled(_first_ones_first(groups), threads, collector, meanwhile)
        else:
            meanwhile()
        for label, objective in plan.objectives.items():
            if isinstance(objective, PythonObjective):
                own = [(group, placed) for group, placed in placed_groups if group.label == label]
                batches = (_batches(*one, hardware, wanted, saver) for one in own)
                runs = sum(len(group.run_ids) for group, _ in own)
                _run_in_python(objective, itertools.chain.from_iterable(batches), runs, collector)
    distributed.exchange(columns)
    if plan.keep_population:
        decode_populations(plan, columns)
    return columns
