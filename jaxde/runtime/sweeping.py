"""Cut a sweep's plan into batches, and hand them to the runner."""

import contextlib
import hashlib
import itertools
import json
import math
from collections.abc import Callable, Hashable, Iterator, Sequence

import jax
import numpy as np

from jaxde._types import Json
from jaxde.compilation.background import Pending, compile_all
from jaxde.core import snapshots
from jaxde.core.state import Run
from jaxde.core.stopping import Status
from jaxde.evaluation.objective import PythonObjective
from jaxde.files.checkpoint import Arrays
from jaxde.machine import distributed
from jaxde.machine.hardware import Hardware
from jaxde.request import Request
from jaxde.runtime import accelerator, checkpointing
from jaxde.runtime.accelerator import PlacedGroup
from jaxde.runtime.checkpointing import Saver
from jaxde.runtime.launching import Launcher
from jaxde.runtime.placement import Placement
from jaxde.runtime.plan import Group, Plan
from jaxde.runtime.progress import SweepProgress, progress_bar
from jaxde.runtime.runner import Batch, Listener, run_batches
from jaxde.runtime.table import Columns, Table
from jaxde.runtime.threads import run_on_threads

_SEGMENT_SECONDS = 0.2
_GROUPS_AT_ONCE = 6  # so few that all their programs stay in memory


class Launchers:
    """Places groups and makes their launchers. Those of a series serve all of its sweeps."""

    def __init__(self, hardware: Hardware, has_checkpoint: bool) -> None:
        self.hardware = hardware
        self._has_checkpoint = has_checkpoint
        self._kept: dict[Hashable, Launcher] = {}

    def _segment_seconds(self, group: Group) -> float:
        if group.objective.is_compiled:
            return _SEGMENT_SECONDS
        # A Python function's segment is one generation, whose length matters only to a checkpoint.
        return checkpointing.SAVE_SECONDS if self._has_checkpoint else math.inf

    def placed(self, plan: Plan) -> list[PlacedGroup]:
        """Choose how each of a plan's groups is run, and join those that should share batches."""
        placed_groups = []
        for group in plan.groups:
            kept = self._kept.get(group.series_key)
            placed = kept.placed if kept else group.place(self.hardware, plan.design.runs)
            placed_groups.append((group, placed))
        return accelerator.mixed(placed_groups, self.hardware)

    def launcher(self, group: Group, placed: Placement) -> Launcher:
        """Return the launcher of a group's batches."""
        if group.series_key in self._kept:
            return self._kept[group.series_key]
        launcher = Launcher(group.objective, placed, self.hardware, self._segment_seconds(group))
        if group.series_key is not None:
            launcher.hold_weakly()
            self._kept[group.series_key] = launcher
        return launcher


def _batches(
    group: Group, placed: Placement, launchers: Launchers, wanted: np.ndarray, saver: Saver | None
) -> Iterator[Batch]:
    """Yield the group's saved batches, and then new ones for its other wanted runs."""
    launcher = launchers.launcher(group, placed)
    max_evals = int(group.stacked.limits.max_evals)

    def batches_of(run_ids: np.ndarray, state: Run | None) -> list[Batch]:
        # A saved state may come from a machine that made wider batches.
        whole = Batch(run_ids, placed.width, max_evals, launcher, group.task)
        return whole.parts(whole.lanes, placed.width, state)

    def restore(run_ids: np.ndarray, capacity: int, arrays: Arrays) -> Run:
        return snapshots.restore_runs(group.task(run_ids, len(run_ids)), capacity, arrays)

    left = group.run_ids[wanted[group.run_ids]]
    if saver is not None:
        for run_ids, state in saver.states(left, restore):
            yield from batches_of(run_ids, state)
            left = np.setdiff1d(left, run_ids)
    for first in range(0, len(left), placed.width):
        yield from batches_of(left[first : first + placed.width], None)


def _first_ones_first(groups: Iterator[Iterator[Batch]]) -> Iterator[Batch]:
    """Begin with a batch of each of several groups, whose programs then compile side by side."""
    while some := list(itertools.islice(groups, _GROUPS_AT_ONCE)):
        for batches in some:
            yield from itertools.islice(batches, 1)
        for batches in some:
            yield from batches


def _run_groups(
    groups: Iterator[Iterator[Batch]],
    listeners: Sequence[Listener],
    threads: int,
    meanwhile: Callable[[], object],
) -> None:
    """Run the groups' batches on so many threads, or with none in the calling thread."""
    batches = _first_ones_first(groups)
    first = []

    def programs_of_the_first() -> Iterator[Pending]:
        for batch in itertools.islice(batches, _GROUPS_AT_ONCE):
            first.append(batch)
            if batch.saved is not None:  # several states at once might not fit in memory
                return
            yield from batch.programs()

    with compile_all(programs_of_the_first(), meanwhile):
        if threads:
            run_on_threads(itertools.chain(first, batches), listeners, threads)
        else:
            run_batches(itertools.chain(first, batches), listeners)


def check_processes_agree(plan: Plan, request_digest: str, settings: list[Json]) -> None:
    """Refuse the processes of a job, unless all were asked for this sweep."""
    # A setting's other entries are computed, and may round differently on each host.
    given = [[setting[name] for name in ("labels", "algorithm", "code")] for setting in settings]
    asked = [plan.design.seeds.tolist(), given, request_digest]
    distributed.check_agreement(hashlib.sha256(json.dumps(asked).encode()).digest())


def run_plan(
    plan: Plan,
    request: Request,
    launchers: Launchers,
    saving: Callable[[Columns], contextlib.AbstractContextManager[Saver | None]],
    meanwhile: Callable[[], object],
    keeps_workers: bool,
) -> Columns:
    """Run whatever the checkpoint lacks, and return the columns of every run.

    `saving` opens any checkpoint, and fills in its runs. `meanwhile` is called while programs are
    being compiled.
    """
    compiled = []
    in_python: dict[PythonObjective, list[PlacedGroup]] = {}
    for group, placed in launchers.placed(plan):
        if isinstance(group.objective, PythonObjective):
            in_python.setdefault(group.objective, []).append((group, placed))
        else:
            compiled.append((group, placed))
    table = Table(plan)
    listeners: list[Listener] = [table]

    with contextlib.ExitStack() as stack:
        saver = stack.enter_context(saving(table.columns))
        if saver is not None:
            listeners.append(saver)

        mine = distributed.owners(plan.design.runs) == jax.process_index()
        wanted = mine & (table.columns["status"] == Status.RUNNING)
        bar = progress_bar(request.progress, int(mine.sum()), int((mine & ~wanted).sum()), "runs")
        if bar is not None:
            stack.callback(bar.close)
            listeners.append(SweepProgress(bar, plan.design.runs))

        if compiled:
            # Threads move from one group to the next, so the hungriest decides their number.
            threads = min(placed.threads for _, placed in compiled)
            groups = (_batches(*one, launchers, wanted, saver) for one in compiled)
            _run_groups(groups, listeners, threads, meanwhile)
        for objective, own in in_python.items():
            threads = min(placed.threads for _, placed in own)
            groups = (_batches(*one, launchers, wanted, saver) for one in own)
            with objective.working(keeps_workers):
                # Without workers, a Python function expects to be called in this thread.
                _run_groups(groups, listeners, threads if threads > 1 else 0, meanwhile)
    distributed.exchange(table.columns)
    if request.keep_population:
        table.decode_populations()
    return table.columns
