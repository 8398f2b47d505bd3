"""Keep a checkpoint up to date, and resume from one. It serves `sweep` and `minimize` alike."""

import contextlib
import time
from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np

from jaxde.core import snapshots
from jaxde.core.state import Run
from jaxde.files import storage
from jaxde.files.checkpoint import Arrays, Folder, SavedState, report_damage
from jaxde.runtime.runner import Batch, Report
from jaxde.runtime.table import Columns, fill

Restored = TypeVar("Restored")

SAVE_SECONDS = 2.0  # the shortest time between saves
_COST_RATIO = 50  # wait this many times as long as a save takes


class Saver:
    """Listens to the runner, and saves at a small share of the running time.

    A sweep's finished runs are saved as rows of its columns. `minimize` has no columns, and its run
    stays saved as a state, from which a larger budget can go on.

    Attributes:
        folder: The checkpoint.
        extras: Gives the arrays that are saved beside a state, as they are when it is reported.
    """

    def __init__(self, folder: Folder, columns: Columns | None) -> None:
        self.folder = folder
        self.extras: Callable[[], Arrays] = dict
        self._columns = columns
        self._finished: list[np.ndarray] = []
        self._unfinished: dict[Batch, tuple[Run, Arrays]] = {}
        self._on_disk: list[SavedState] = []
        self._due = time.monotonic() + SAVE_SECONDS

    def restore(self) -> None:
        """Fill in the finished runs, and find the saved states that are still of use."""
        if self._columns is not None:
            for run_ids, answers in self.folder.pieces.finished():
                fill(self._columns, run_ids, answers)
        self.drop_used_states()

    def _is_used(self, state: SavedState) -> bool:
        if self._columns is None or (state.run_ids < 0).any():
            return False
        return bool(self._columns["status"][state.run_ids].all())

    def drop_used_states(self) -> None:
        """Delete the states of finished runs, and note the others."""
        self._on_disk = []
        for state in self.folder.pieces.states():
            if self._is_used(state):
                state.path.unlink(missing_ok=True)
            else:
                self._on_disk.append(state)

    def clear(self) -> None:
        """Delete the saved states and evaluations."""
        self.folder.journal.clear()
        for state in self._on_disk:
            state.path.unlink()
        self._on_disk = []

    def states(
        self, wanted: np.ndarray, restore: Callable[[np.ndarray, int, Arrays], Restored]
    ) -> Iterator[tuple[np.ndarray, Restored]]:
        """Yield each wanted run that has a saved state once, from the latest file that is whole.

        `restore` gets the ids of a file's wanted runs, their populations' rows, and their arrays.
        """
        pieces = self.folder.pieces

        def age(state: SavedState) -> tuple[int, bool]:
            # Batches only get narrower; and an older format gave its files other names.
            ours = state.run_ids[state.run_ids >= 0]
            return len(state.run_ids), state.path != pieces.state_path(ours)

        for path, run_ids in sorted(self._on_disk, key=age):
            lanes = np.flatnonzero(np.isin(run_ids, wanted))
            if not len(lanes):
                continue
            try:
                with storage.expecting_contents(path):
                    capacity, arrays = pieces.load_state(path)
                    chosen = {name: array[lanes] for name, array in arrays.items()}
                    restored = restore(run_ids[lanes], capacity, chosen)
            except FileNotFoundError:  # set aside, or finished by another process
                continue
            except storage.NewerFormatError:
                raise
            except ValueError as fault:
                report_damage(path, fault)
                continue
            wanted = np.setdiff1d(wanted, run_ids)
            yield run_ids[lanes], restored

    def wants_state(self, batch: Batch) -> bool:
        """Return True if a save is near."""
        return time.monotonic() >= self._due - SAVE_SECONDS / 4

    def receive(self, report: Report) -> None:
        """Take in a report, and save if it is time."""
        if not report.finished:
            if report.run.search is not None:
                self._unfinished[report.batch] = (report.run, self.extras())
        elif self._columns is not None:
            self._unfinished.pop(report.batch, None)
            self._finished.append(report.batch.run_ids)
        if time.monotonic() >= self._due:
            self.save()

    def _save_state(self, batch: Batch, run: Run, extras: Arrays) -> None:
        arrays = snapshots.to_arrays(run) | extras
        if np.ndim(run.outcome.status) == 0:  # one run has no batch axis, but its file has
            arrays = {name: array[None] for name, array in arrays.items()}
        of_its_runs = {name: array[batch.lanes] for name, array in arrays.items()}
        self.folder.pieces.save_state(batch.run_ids, run.capacity, of_its_runs)

    def save(self) -> None:
        """Write whatever is not yet on disk."""
        began = time.monotonic()
        self.folder.journal.sync()  # a state must not outlast the evaluations that it has had
        self.folder.save_sample_points()
        if self._finished and self._columns is not None:
            run_ids = np.concatenate(self._finished)
            answers = {name: column[run_ids] for name, column in self._columns.items()}
            self.folder.pieces.save_finished(run_ids, answers)
        # If a later write fails, these are not written twice.
        finished = self._finished
        unfinished = self._unfinished
        self._finished = []
        self._unfinished = {}

        for run_ids in finished:
            self.folder.pieces.drop_state(run_ids)
        for batch, (run, extras) in unfinished.items():
            self._save_state(batch, run, extras)
        now = time.monotonic()
        self._due = now + max(SAVE_SECONDS, _COST_RATIO * (now - began))


@contextlib.contextmanager
def saving(folder: Folder, columns: Columns | None) -> Iterator[Saver]:
    """Save in an open folder, on the way out too, whether the runs ended or were stopped."""
    saver = Saver(folder, columns)
    try:
        yield saver
    except BaseException:
        with contextlib.suppress(OSError):  # the first error says more
            saver.save()
        raise
    saver.save()
    saver.drop_used_states()
