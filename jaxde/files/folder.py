"""Open a checkpoint folder: lock it, and check that it belongs to the request."""

import contextlib
import errno
import itertools
import os
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import filelock
import jax
import numpy as np

from jaxde._types import Json, PathLike
from jaxde._warnings import CheckpointWarning, warn
from jaxde.core.recording import Recorder
from jaxde.evaluation.evaluator import SamplePoint
from jaxde.files import checkpoint, manifest, sample_points, storage
from jaxde.files.checkpoint import Checkpoint
from jaxde.files.journal import Journal
from jaxde.files.manifest import SavedRequest
from jaxde.parts import Algorithm

_MANIFEST = "manifest.npz"
_MOST_ANSWERS = 2


def _as_folder(given: object) -> Path:
    if not isinstance(given, str | os.PathLike):
        raise ValueError(f"checkpoint must be the path of a folder, not {given!r}.")
    folder = Path(given)
    if folder.is_file():
        raise ValueError(f"checkpoint must be a folder, but {folder} is a file.")
    return folder


def _read_manifest(folder: Path) -> Json | None:
    """Return the manifest, or None if it is missing or damaged."""
    try:
        header, _ = storage.read(folder / _MANIFEST, "checkpoint")
        saved = header["request"]
        is_whole = "precision" in saved["run"] and saved.keys() >= {"axes", "problem", "algorithm"}
    except storage.NewerFormatError:
        raise
    except (FileNotFoundError, ValueError, KeyError):
        return None
    return saved if is_whole else None


def recorder_for(folder: PathLike | None, wanted: Recorder | None) -> Recorder | None:
    """Return what to record when resuming from this folder."""
    if folder is None or wanted is None:
        return wanted
    recorder = manifest.saved_recorder(_read_manifest(_as_folder(folder)) or {}, wanted)
    missing = [name for name in wanted.quantities if name not in recorder.quantities]
    if missing:
        warn(
            f"{folder} was begun before record=True included {', '.join(missing)}, so its runs "
            "carry on without that. To have it, use another folder.",
            CheckpointWarning,
        )
    return recorder


def first_call_of(folder: PathLike | None) -> Json | None:
    """Return the `max_evals`, `budget` and `workers` with which `minimize` began this folder."""
    saved = None if folder is None else _read_manifest(_as_folder(folder))
    if saved is None or saved["run"].get("call") != "minimize":
        return None
    budget = saved["run"]["max_evals"]  # all that formats before version 3 have
    return saved.get("first_call") or {"max_evals": budget, "budget": None, "workers": None}


def algorithm_for(folder: PathLike | None, wanted: Algorithm, label: str = "") -> Algorithm:
    """Return the version of an algorithm that resumes the runs of this label in this folder."""
    if folder is None:
        return wanted
    saved = _read_manifest(_as_folder(folder)) or {"algorithm": {}}
    return wanted._resumed_from(saved["algorithm"].get(label, {}))


def _has_locks(folder: Path) -> bool:
    """Return True if the file system has locks. filelock takes their lack for a folder in use."""
    if sys.platform == "win32":
        return True
    import fcntl

    try:
        with tempfile.TemporaryFile(dir=folder) as probe:
            fcntl.flock(probe, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        if error.errno not in (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP):
            raise
        return False
    return True


def _lock(folder: Path) -> contextlib.AbstractContextManager[object]:
    """Take this process's lock on the folder. The system frees a dead process's lock."""
    if not _has_locks(folder):
        warn(
            f"{folder} is on a file system without locks, so nothing stops a second sweep "
            "from using it at the same time.",
            CheckpointWarning,
        )
        return contextlib.nullcontext()
    try:
        return filelock.FileLock(folder / f"process-{jax.process_index()}.lock").acquire(timeout=0)
    except filelock.Timeout:
        raise BlockingIOError(
            f"checkpoint {folder} is in use by another sweep: let it finish, or use another folder."
        ) from None


class Folder:
    """Holds a locked checkpoint folder that belongs to the request.

    Attributes:
        pieces: Its runs and states.
        journal: The evaluations of `minimize`, if its function is called from Python.
    """

    def __init__(self, path: Path, request: SavedRequest, pieces: Checkpoint, writes: bool) -> None:
        """Check the folder. Only a process that `writes` changes the manifest."""
        self.pieces = pieces
        self.journal = Journal(path)
        self._path = path
        self._request = request
        self._writes = writes

        self._manifest = manifest.make_manifest(request)
        saved = _read_manifest(path)
        if saved is None:
            self._set_orphans_aside()
        else:
            self._check(saved)
            self._manifest = manifest.merged(saved, self._manifest)
        if self._manifest != saved:
            self._write()

    def _answers(self, label: str) -> list[SamplePoint]:
        answers = checkpoint.saved_answers(self._path, label)
        if self._request.is_one_run:
            with_values = (one for one in answers if not np.isnan(one.measured[0]))
            return self.journal.sample_points() or list(with_values)
        return list(itertools.islice(answers, _MOST_ANSWERS))

    def has_values(self, label: str) -> bool:
        """Return True if the folder holds a value by which to recognise a problem's function."""
        return bool(self._answers(label))

    def _check(self, saved: Json) -> None:
        comparison = manifest.Comparison(saved, self._manifest, self._request, self._answers)
        if comparison.differences:
            call = "call of minimize" if self._request.is_one_run else "sweep"
            raise ValueError(
                f"checkpoint {self._path} was written for another {call}: "
                f"{'; '.join(comparison.differences)}. Use another folder, or restore those "
                "settings."
            )
        if comparison.unchecked:
            warn(
                f"noise, failures or too few saved values hide whether "
                f"{comparison.unchecked[0]!r} is still the function for which {self._path} was "
                "written. The saved runs are kept.",
                CheckpointWarning,
            )
        # A function that has saved no run yet is free to change, and brings its own sample points.
        for label, problem in self._request.problems.items():
            if not problem.objective.is_compiled and not self.has_values(label):
                saved["problem"].pop(label, None)

    def _set_orphans_aside(self) -> None:
        """Set aside the pieces of a folder without a manifest: nothing says whose they are."""
        path = self._path / _MANIFEST
        orphans = checkpoint.pieces_in(self._path)
        if not self._writes or not (orphans or path.exists()):
            return
        fault = "damaged" if path.exists() else "missing"
        warn(
            f"{path} is {fault}, so nothing says what the folder was written for. Its runs are "
            "computed again.",
            CheckpointWarning,
        )
        for orphan in [*orphans, path]:
            checkpoint.set_aside(orphan)

    def _write(self) -> None:
        if self._writes:
            header = {"request": self._manifest}
            storage.write(self._path / _MANIFEST, "checkpoint", header, {}, overwrite=True)

    def save_sample_points(self) -> None:
        """Note the first values of the functions, which may not have been called at the start."""
        changed = False
        for label, problem in self._request.problems.items():
            known = self._manifest["problem"][label]
            points = problem.function.python.sample_points
            if len(points) > len(known.get("witnesses", [])):
                known["witnesses"] = sample_points.to_json(points)
                changed = True
        if changed:
            self._write()


@contextlib.contextmanager
def open_folder(
    given: PathLike, request: SavedRequest, settings: list[Json], seeds: np.ndarray, shared: bool
) -> Iterator[Folder]:
    """Lock the folder and check it. If it is `shared` by a job's processes, the first keeps it."""
    path = _as_folder(given)
    path.mkdir(parents=True, exist_ok=True)
    is_first = jax.process_index() == 0
    with _lock(path):
        pieces = Checkpoint(path, settings, seeds, request.defaults)
        folder = Folder(path, request, pieces, writes=is_first or not shared)
        if is_first:
            for leftover in path.glob("*" + storage.TEMPORARY_SUFFIX):
                leftover.unlink(missing_ok=True)
        with contextlib.closing(folder.journal):
            yield folder
