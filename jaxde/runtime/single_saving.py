"""How one run is saved in a checkpoint, and taken up from it."""

import contextlib
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxde._types import Json, PathLike
from jaxde.core import snapshots
from jaxde.core.state import Run
from jaxde.core.task import Task
from jaxde.evaluation.cache import Entry
from jaxde.evaluation.objective import PythonObjective
from jaxde.files import storage
from jaxde.files.checkpoint import Arrays, report_damage
from jaxde.files.description import describe
from jaxde.files.fingerprint import code_fingerprint
from jaxde.files.folder import open_folder
from jaxde.files.manifest import Request, SavedProblem
from jaxde.parts import Algorithm
from jaxde.runtime import saving
from jaxde.runtime.earlier_points import SmallerRun
from jaxde.runtime.keeping_driver import Repeats

_ONLY_RUN = np.zeros(1, int)


class FirstCall(NamedTuple):
    """The call that a folder is written for. A later one may differ in its budget and workers."""

    algorithm: Algorithm
    task: Task
    options: Json  # whatever else decides the run
    plan: Json  # what `first_call_of` gives back


class Saved(NamedTuple):
    """What a folder holds: a run to carry on, one with a smaller budget, or neither."""

    run: Run | None = None
    repeats: Repeats = Repeats()
    smaller: SmallerRun | None = None


def _smaller_run(arrays: Arrays) -> SmallerRun:
    has_value = arrays["state/search/population/fitness"] < np.inf
    return SmallerRun(
        members=arrays["state/search/population/x"][has_value],
        best=arrays["state/outcome/x"],
        nfev=int(arrays["state/outcome/nfev"]),
        nit=int(arrays["state/outcome/nit"]),
    )


class RunSaver:
    """The folder of a call of `minimize`."""

    def __init__(
        self, stack: contextlib.ExitStack, path: PathLike, problem: SavedProblem, first: FirstCall
    ) -> None:
        """The folder is locked until the stack closes."""
        task = first.task
        given = vars(task.limits) | {"seed": task.key, "x0": task.space.x0}
        run = {name: np.asarray(value).tolist() for name, value in given.items()}
        run |= first.options | {"call": "minimize"}
        request = Request(run, task.recorder, (), {"": problem}, {"": first.algorithm}, first.plan)
        setting = {"problem": "", "code": code_fingerprint(task.code, describe(first.algorithm))}
        # In a distributed job each process has its own fit, and so its own folder.
        opening = open_folder(path, request, [setting], _ONLY_RUN, shared=False)

        self._folder = stack.enter_context(opening)
        self._path = path
        self._first_budget = task.budget
        self._due = 0.0

    @property
    def is_due(self) -> bool:
        """Whether it is time to save."""
        return time.monotonic() >= self._due

    def save(self, run: Run, budget: int, repeats: Repeats) -> None:
        """Replace the saved state."""
        began = time.monotonic()
        arrays = snapshots.to_arrays(run)
        arrays |= {"budget": np.array(budget), "repeats": np.array(repeats)}
        self._folder.journal.sync()  # a state must not outlast the evaluations that it has had
        self._folder.save_sample_points()
        with_lane = {name: array[None] for name, array in arrays.items()}
        self._folder.pieces.save_state(_ONLY_RUN, run.capacity, with_lane)
        self._due = saving.pause_after(began)

    def _state_paths(self) -> list[Path]:
        pieces = self._folder.pieces
        paths = [state.path for state in pieces.states() if state.run_ids[0] == 0]
        # A file under another name is of an older format, and so is the earlier one.
        return sorted(paths, key=lambda path: path != pieces.state_path(_ONLY_RUN))

    def _read(self, path: Path, task: Task) -> tuple[int, Saved]:
        """A state's budget, and the state."""
        with storage.expecting_contents(path):
            capacity, with_lane = self._folder.pieces.load_state(path)
            arrays = {name: array[0] for name, array in with_lane.items()}
            budget = int(arrays.get("budget", self._first_budget))
            repeats = Repeats(*map(int, arrays.get("repeats", ())))
            if budget != task.budget:
                return budget, Saved(None, repeats._replace(idle=0), _smaller_run(arrays))
            return budget, Saved(snapshots.restore_runs(task, capacity, arrays), repeats)

    def load(self, task: Task) -> Saved:
        """The latest state that is whole."""
        for path in self._state_paths():
            try:
                budget, saved = self._read(path, task)
            except storage.NewerFormatError:
                raise
            except ValueError as fault:
                report_damage(path, fault)
                continue
            if budget > task.budget:
                raise ValueError(
                    f"the run in {self._path} has been given max_evals = {budget}, and a budget "
                    "cannot be lowered: restore that, or use another folder."
                )
            return saved
        return Saved()

    def forget_if_valueless(self) -> None:
        """A function that has given no value cannot be known again, and may now be repaired."""
        if not self._folder.has_values(""):
            self._folder.journal.clear()
            for path in self._state_paths():
                path.unlink()

    def evaluations(self, objective: PythonObjective) -> Iterator[Entry]:
        """The saved ones, of which the objective takes note. Its new ones will be saved too."""
        journal = self._folder.journal
        assert objective.cache is not None
        objective.cache.keep = lambda entry: journal.add(entry, objective.constraint_sizes)
        for entry in journal.entries():
            objective.failures.note(entry.call)
            yield entry
        if journal.constraint_sizes:
            objective.expect_constraints(journal.constraint_sizes)
