"""Cut a sweep's plan into batches, and hand them to the runner."""

import contextlib
import hashlib
import itertools
import json
import math
from collections.abc import Callable, Iterator, Sequence

import jax
import numpy as np

from jaxde._types import Json
from jaxde.compilation.background import Pending, compile_all
from jaxde.core import snapshots
from jaxde.core.state import Run
from jaxde.core.stopping import Status
from jaxde.evaluation.objective import PythonObjective
from jaxde.files import manifest
from jaxde.files.checkpoint import Arrays
from jaxde.machine import distributed
from jaxde.machine.hardware import Hardware
from jaxde.request import Request
from jaxde.runtime import accelerator, checkpointing, info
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


def _segment_seconds(group: Group, saver: Saver | None) -> float:
    if group.objective.is_compiled:
        return _SEGMENT_SECONDS
    # A segment of a Python function is one generation, whose length matters only to a checkpoint.
    return math.inf if saver is None else checkpointing.SAVE_SECONDS


def _batches(
    group: Group, placed: Placement, hardware: Hardware, wanted: np.ndarray, saver: Saver | None
) -> Iterator[Batch]:
    """Yield the group's saved batches, and then new ones for its other wanted runs."""
    launcher = Launcher(group.objective, placed, hardware, _segment_seconds(group, saver))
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


def _check_processes_agree(
    plan: Plan, saved_as: manifest.SavedRequest, settings: list[Json]
) -> None:
    # A setting's other entries are computed, and may round differently on each host.
    given = [[setting[name] for name in ("labels", "algorithm", "code")] for setting in settings]
    asked = [plan.design.seeds.tolist(), given, manifest.make_manifest(saved_as, portable=True)]
    distributed.check_agreement(hashlib.sha256(json.dumps(asked).encode()).digest())


def run_plan(
    plan: Plan,
    request: Request,
    saved_as: manifest.SavedRequest,
    settings: list[Json],
    hardware: Hardware,
    meanwhile: Callable[[], object],
) -> Columns:
    """Run whatever the checkpoint lacks, and return the columns of every run.

    `meanwhile` is called while programs are being compiled.
    """
    hardware = plan.beside_the_results(hardware)
    placed_groups = list(zip(plan.groups, plan.placements(hardware), strict=True))
    placed_groups = accelerator.mixed(placed_groups, hardware)
    table = Table(plan)
    listeners: list[Listener] = [table]

    with contextlib.ExitStack() as stack:
        saver = None
        if request.checkpoint is not None:
            names = info.setting_names(plan, settings)
            saver = stack.enter_context(
                checkpointing.open_saver(
                    request.checkpoint, saved_as, names, plan.design.seeds, table.columns
                )
            )
            listeners.append(saver)
        if jax.process_count() > 1:
            # No process goes past this until the first has put the checkpoint in order.
            _check_processes_agree(plan, saved_as, settings)
        if saver is not None:
            saver.restore()

        mine = distributed.owners(plan.design.runs) == jax.process_index()
        wanted = mine & (table.columns["status"] == Status.RUNNING)
        bar = progress_bar(request.progress, int(mine.sum()), int((mine & ~wanted).sum()), "runs")
        if bar is not None:
            stack.callback(bar.close)
            listeners.append(SweepProgress(bar, plan.design.runs))

        compiled = [
            (group, placed) for group, placed in placed_groups if group.objective.is_compiled
        ]
        if compiled:
            # Threads move from one group to the next, so the hungriest decides their number.
            threads = min(placed.threads for _, placed in compiled)
            groups = (_batches(*one, hardware, wanted, saver) for one in compiled)
            _run_groups(groups, listeners, threads, meanwhile)
        for label, objective in plan.objectives.items():
            if isinstance(objective, PythonObjective):
                own = [(group, placed) for group, placed in placed_groups if group.label == label]
                threads = min(placed.threads for _, placed in own)
                groups = (_batches(*one, hardware, wanted, saver) for one in own)
                with contextlib.closing(objective):
                    # Without workers, a Python function expects to be called in this thread.
                    _run_groups(groups, listeners, threads if threads > 1 else 0, meanwhile)
    distributed.exchange(table.columns)
    if plan.keep_population:
        table.decode_populations()
    return table.columns
