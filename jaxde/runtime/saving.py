"""When a sweep writes to its checkpoint, and how it carries on from one."""

import contextlib
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from jaxde._types import Json, Numbers, PathLike
from jaxde.core import snapshots
from jaxde.core.state import Run
from jaxde.core.task import Task
from jaxde.files import storage
from jaxde.files.checkpoint import Checkpoint, SavedState, report_damage
from jaxde.files.folder import Folder, open_folder
from jaxde.files.manifest import Request, SavedProblem
from jaxde.objective.checking import CheckedFunction
from jaxde.runtime.batches import Batch, Report
from jaxde.runtime.design import Label
from jaxde.runtime.plan import Group, Plan
from jaxde.runtime.run_table import Columns, fill

SAVE_SECONDS = 2.0  # the shortest time between saves
_COST_RATIO = 50  # wait this many times as long as a save takes


def pause_after(began: float) -> float:
    """When to save next, after a save that began then and ends now."""
    now = time.monotonic()
    return now + max(SAVE_SECONDS, _COST_RATIO * (now - began))


def request_of(plan: Plan, functions: dict[Label, CheckedFunction]) -> Request:
    """What a sweep's folder is written for."""
    problems = {}
    for label, problem in plan.design.problems.items():
        extras: Json = {"record_at": plan.counts(problem)}
        if callable(plan.stops.max_evals):
            extras["max_evals"] = plan.stops.given_budget(problem.dim)
        problems[str(label)] = SavedProblem(functions[label], plan.objectives[label], extras)
    run = plan.stops.described()
    if plan.keep_population:
        run["keep_population"] = True
    return Request(
        run=run,
        recorder=plan.recorder,
        axes=plan.design.axes,
        problems=problems,
        algorithms={str(label): base for label, base in plan.design.algorithms.items()},
    )


def _setting_names(plan: Plan, settings: list[Json]) -> list[Json]:
    """What identifies each grid point in any grid."""
    names = []
    for point, setting in zip(plan.design.points, settings, strict=True):
        # Two functions on an axis may differ in nothing but the numbers in their labels.
        numbered = {axis: label for axis, label in point.labels.items() if " #" in str(label)}
        name = {"problem": str(point.problem), "base": str(point.base), "numbered": numbered}
        names.append(name | {"algorithm": setting["algorithm"], "code": setting["code"]})
    return names


def load_state(checkpoint: Checkpoint, path: Path, lanes: Numbers, task: Task) -> Run | None:
    """Some lanes of a saved batch, as the runs of `task`; None if they cannot be had."""
    try:
        with storage.expecting_contents(path):
            capacity, arrays = checkpoint.load_state(path)
            chosen = {name: array[lanes] for name, array in arrays.items()}
            return snapshots.restore_runs(task, capacity, chosen)
    except FileNotFoundError:  # set aside, or finished by another process
        return None
    except storage.NewerFormatError:
        raise
    except ValueError as fault:
        report_damage(path, fault)
        return None


class Saver:
    """Keeps a checkpoint up to date, at a small share of the running time."""

    def __init__(self, folder: Folder, columns: Columns) -> None:
        self._folder = folder
        self._checkpoint = folder.pieces
        self._columns = columns
        self._finished: list[np.ndarray] = []
        self._unfinished: dict[Batch, Run] = {}
        self._on_disk: list[SavedState] = []
        self._due = time.monotonic() + SAVE_SECONDS

    def restore(self) -> None:
        """Fill in the finished runs, and find the saved states that are still of use."""
        for run_ids, answers in self._checkpoint.finished():
            fill(self._columns, run_ids, answers)
        self.drop_used_states()

    def drop_used_states(self) -> None:
        """Delete the states of finished runs, and note the others."""
        self._on_disk = []
        for state in self._checkpoint.states():
            all_ours = (state.run_ids >= 0).all()
            if all_ours and self._columns["status"][state.run_ids].all():
                state.path.unlink(missing_ok=True)
            else:
                self._on_disk.append(state)

    def states(self, group: Group, wanted: np.ndarray) -> Iterator[tuple[np.ndarray, Run]]:
        """Each wanted run that has a saved state, once, from the latest that holds it."""

        def age(state: SavedState) -> tuple[int, bool]:
            # Batches only get narrower; and an older format gave its files other names.
            ours = state.run_ids[state.run_ids >= 0]
            return len(state.run_ids), state.path != self._checkpoint.state_path(ours)

        for path, run_ids in sorted(self._on_disk, key=age):
            lanes = np.flatnonzero(np.isin(run_ids, wanted))
            if not len(lanes):
                continue
            task = group.task(run_ids[lanes], len(lanes))
            state = load_state(self._checkpoint, path, lanes, task)
            if state is not None:
                wanted = np.setdiff1d(wanted, run_ids)
                yield run_ids[lanes], state

    def wants_state(self, batch: Batch) -> bool:
        """Whether a save is near."""
        return time.monotonic() >= self._due - SAVE_SECONDS / 4

    def note(self, report: Report) -> None:
        """Take in a report, and save if it is time."""
        if report.finished:
            self._unfinished.pop(report.batch, None)
            self._finished.append(report.batch.run_ids)
        elif report.run.search is not None:
            self._unfinished[report.batch] = report.run
        if time.monotonic() >= self._due:
            self.save()

    def save(self) -> None:
        """Write whatever is not yet on disk."""
        began = time.monotonic()
        self._folder.save_sample_points()
        if self._finished:
            run_ids = np.concatenate(self._finished)
            answers = {name: column[run_ids] for name, column in self._columns.items()}
            self._checkpoint.save_finished(run_ids, answers)
        # If a later write fails, these are not written twice.
        finished = self._finished
        unfinished = self._unfinished
        self._finished = []
        self._unfinished = {}

        for run_ids in finished:
            self._checkpoint.drop_state(run_ids)
        for batch, run in unfinished.items():
            arrays = {name: one[batch.lanes] for name, one in snapshots.to_arrays(run).items()}
            self._checkpoint.save_state(batch.run_ids, run.capacity, arrays)
        self._due = pause_after(began)


@contextlib.contextmanager
def open_saver(
    path: PathLike, plan: Plan, request: Request, settings: list[Json], columns: Columns
) -> Iterator[Saver]:
    """A saver that also saves on the way out, whether the sweep ended or was stopped."""
    names = _setting_names(plan, settings)
    with open_folder(path, request, names, plan.design.seeds, shared=True) as folder:
        saver = Saver(folder, columns)
        try:
            yield saver
        except BaseException:
            with contextlib.suppress(OSError):  # the first error says more
                saver.save()
            raise
        saver.save()
        saver.drop_used_states()
