"""Opening a checkpoint folder: locking it, and checking that it belongs to the request."""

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

from jaxde._types import Given, Json, PathLike
from jaxde._warnings import CheckpointWarning, warn
from jaxde.core.recording import Recorder
from jaxde.evaluation.evaluator import SamplePoint
from jaxde.files import checkpoint, fingerprint, manifest, storage
from jaxde.files.checkpoint import Checkpoint
from jaxde.files.journal import Journal
from jaxde.files.manifest import Request
from jaxde.parts import Algorithm

_MANIFEST = "manifest.npz"
_MOST_ANSWERS = 2


def _as_folder(given: Given) -> Path:
    if not isinstance(given, str | os.PathLike):
        raise ValueError(f"checkpoint must be the path of a folder, not {given!r}.")
    folder = Path(given)
    if folder.is_file():
        raise ValueError(f"checkpoint must be a folder, but {folder} is a file.")
    return folder


def _read_manifest(folder: Path) -> Json | None:
    """The manifest, unless it is missing or damaged."""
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
    """What to record, if this folder is to be carried on."""
    if folder is None or wanted is None:
        return wanted
    recorder = manifest.saved_recorder(_read_manifest(_as_folder(folder)) or {}, wanted)
    assert recorder is not None
    missing = [name for name in wanted.quantities if name not in recorder.quantities]
    if missing:
        warn(
            f"{folder} was begun before record=True included {', '.join(missing)}, so its runs "
            "carry on without that. To have it, use another folder.",
            CheckpointWarning,
        )
    return recorder


def first_call_of(folder: PathLike | None) -> Json | None:
    """The `max_evals`, the `budget` and the `workers` with which `minimize` began this folder."""
    saved = None if folder is None else _read_manifest(_as_folder(folder))
    if saved is None or saved["run"].get("call") != "minimize":
        return None
    budget = saved["run"]["max_evals"]  # all that formats before version 3 have
    return saved.get("first_call") or {"max_evals": budget, "budget": None, "workers": None}


def algorithm_for(folder: PathLike | None, wanted: Algorithm, label: str = "") -> Algorithm:
    """The algorithm as it carries on from this folder, in which it has this label."""
    if folder is None:
        return wanted
    saved = _read_manifest(_as_folder(folder)) or {"algorithm": {}}
    return wanted._carrying_on(saved["algorithm"].get(label, {}))


def _has_locks(folder: Path) -> bool:
    """filelock would take a file system without locks for a folder in use."""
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
    """This process's lock on the folder. The system frees a dead process's lock."""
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
    """A locked folder that has been found to be a request's own.

    Attributes:
        pieces: Its runs and states.
        journal: The evaluations of `minimize`, if its function is called from Python.
    """

    def __init__(self, path: Path, request: Request, pieces: Checkpoint, writes: bool) -> None:
        """Only a process that `writes` changes the manifest."""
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
        """Whether anything is saved by which a problem's function can be known again."""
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
                f"the noise or the failures of {comparison.unchecked[0]!r} hide whether it is "
                f"still the function for which {self._path} was written. The saved runs are kept.",
                CheckpointWarning,
            )
        # A function that has saved no run yet is free to change, and brings its own witnesses.
        for label, problem in self._request.problems.items():
            if not problem.objective.is_compiled and not self.has_values(label):
                saved["problem"].pop(label, None)

    def _set_orphans_aside(self) -> None:
        """Without a manifest, nothing says whose the pieces are."""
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
            sample_points = problem.function.python.sample_points
            if len(sample_points) > len(known.get("witnesses", [])):
                known["witnesses"] = fingerprint.describe_witnesses(sample_points)
                changed = True
        if changed:
            self._write()


@contextlib.contextmanager
def open_folder(
    given: PathLike, request: Request, settings: list[Json], seeds: np.ndarray, shared: bool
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
