"""Keep a checkpoint folder: lock it, check that it belongs to the request, and save its pieces."""

import contextlib
import hashlib
import itertools
import json
import os
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from jaxde._types import Json, PathLike
from jaxde._warnings import CheckpointWarning, warn
from jaxde.core.recording import Recorder
from jaxde.evaluation.evaluator import SamplePoint
from jaxde.files import journal, locking, manifest, sample_points, storage
from jaxde.files.description import Defaults, settings_key
from jaxde.files.fingerprint import CANNOT_COMPARE, compare_algorithms
from jaxde.files.manifest import SavedRequest
from jaxde.files.sample_points import Match
from jaxde.parts import Algorithm

Arrays = dict[str, np.ndarray]

_RUNS = "checkpoint runs"
_STATE = "checkpoint state"
_MANIFEST = "manifest.npz"
_MOST_ANSWERS = 2


class _Piece(NamedTuple):
    header: Json
    arrays: Arrays
    places: np.ndarray  # of its runs that this request wants
    run_ids: np.ndarray  # the rows that those have in this request's study


class SavedState(NamedTuple):
    """Names a file of unfinished runs, with each one's row in this request's study, or -1."""

    path: Path
    run_ids: np.ndarray


def _set_aside(path: Path) -> None:
    """Keep a damaged file under a name that is not read."""
    with contextlib.suppress(FileNotFoundError):  # another process of the same sweep was first
        path.replace(path.with_suffix(".damaged"))


def report_damage(path: Path, fault: object) -> None:
    """Warn, and set the piece aside."""
    warn(f"{fault} Its runs are computed again.", CheckpointWarning)
    _set_aside(path)


@contextlib.contextmanager
def _reporting_damage(path: Path) -> Iterator[None]:
    """Give up reading a piece that is gone or damaged."""
    try:
        yield
    except FileNotFoundError:
        return
    except storage.NewerFormatError:
        raise
    except ValueError as fault:
        report_damage(path, fault)


def _names_in(arrays: Arrays) -> Iterator[tuple[int, int]]:
    """Take each run's setting and seed out of a piece's arrays."""
    return zip(arrays.pop("setting").tolist(), arrays.pop("seed").tolist(), strict=True)


def _saved_answers(folder: Path, label: str) -> Iterator[SamplePoint]:
    """Yield the best points that the folder holds for a problem, with their values."""
    kinds = (
        ("runs-*.npz", _RUNS, "x", "fun"),
        ("state-*.npz", _STATE, "state/outcome/x", "state/outcome/values/fun"),
    )
    for pattern, kind, x_name, fun_name in kinds:
        for path in sorted(folder.glob(pattern)):
            with contextlib.suppress(ValueError, KeyError, OSError):  # reported when it is needed
                header, arrays = storage.read(path, kind, ("setting", x_name, fun_name))
                for place, setting in enumerate(arrays["setting"]):
                    if header["settings"][setting]["problem"] == label:
                        padded = arrays[x_name][place]
                        yield SamplePoint(padded[~np.isnan(padded)], arrays[fun_name][place, None])


class Checkpoint:
    """Saves runs in pieces, by their settings and seeds, so that any later grid can find them.

    A piece is written whole under a temporary name and then renamed.
    """

    def __init__(
        self, folder: Path, settings: list[Json], seeds: np.ndarray, defaults: Defaults
    ) -> None:
        self._folder = folder
        self._defaults = defaults
        self._has_warned_of_code = False
        self._index: dict[tuple[str, int], Path] | None = None  # by a setting's key and a seed
        self._want(settings, seeds)

    def _want(self, settings: list[Json], seeds: np.ndarray) -> None:
        self._settings = settings
        self._seeds = seeds
        self._seed_places = {int(seed): place for place, seed in enumerate(seeds)}
        self._setting_places: dict[str, list[int]] = {}
        for place, setting in enumerate(settings):
            self._setting_places.setdefault(self._key(setting), []).append(place)

    def turn_to(self, settings: list[Json], seeds: np.ndarray) -> None:
        """Serve the next sweep of a series. An index spares it the pieces that it does not need."""
        self._want(settings, seeds)
        if self._index is not None:
            return
        self._index = {}
        for path in sorted(self._folder.glob("runs-*.npz")):
            with _reporting_damage(path):
                header, arrays = storage.read(path, _RUNS, only=("setting", "seed"))
                with storage.expecting_contents(path):
                    keys = [self._key(one) for one in header["settings"]]
                    for setting, seed in _names_in(arrays):
                        self._index[keys[setting], seed] = path

    def _key(self, setting: Json) -> str:
        """Return a setting's key. Its code is no part of that, so that a change can be refused."""
        named = {name: value for name, value in setting.items() if name != "code"}
        return settings_key(named, self._defaults)

    def _check_code(self, saved: Json, wanted: Json) -> None:
        match = compare_algorithms(saved, wanted)
        if match is Match.DIFFERENT:
            subject = f"algorithm {wanted['base']}" if wanted.get("base") else "the algorithm"
            raise ValueError(
                f"checkpoint {self._folder} was written for another sweep: {subject} differs, in "
                "what it computes. Use another folder, or restore its code."
            )
        if match is Match.UNKNOWN and not self._has_warned_of_code:
            self._has_warned_of_code = True
            warn(
                f"{self._folder} has this algorithm's source, {CANNOT_COMPARE}.", CheckpointWarning
            )

    def _read(self, path: Path, kind: str, only: tuple[str, ...] | None = None) -> _Piece | None:
        """Read a piece and find its wanted runs. Return None if it is gone or damaged."""
        matches = None
        with _reporting_damage(path):
            header, arrays = storage.read(path, kind, only)
            with storage.expecting_contents(path):
                settings = header["settings"]
                wanted = [self._setting_places.get(self._key(one), []) for one in settings]
                matches = [
                    (place, ours * len(self._seeds) + self._seed_places[seed])
                    for place, (setting, seed) in enumerate(_names_in(arrays))
                    if seed in self._seed_places
                    for ours in wanted[setting]
                ]
        if matches is None:
            return None

        for saved, places in zip(settings, wanted, strict=True):
            for ours in places:
                self._check_code(saved, self._settings[ours])
        places, run_ids = np.array(matches, int).reshape(-1, 2).T
        return _Piece(header, arrays, places, run_ids)

    def _names_of(self, run_ids: np.ndarray) -> tuple[Json, Arrays]:
        """Return the header and the arrays by which a piece names these runs."""
        settings, seeds = np.divmod(run_ids, len(self._seeds))
        used, index = np.unique(settings, return_inverse=True)
        header = {"settings": [self._settings[place] for place in used]}
        return header, {"setting": index, "seed": self._seeds[seeds]}

    def finished(self) -> Iterator[tuple[np.ndarray, Arrays]]:
        """Yield the finished runs of this request, with their columns."""
        paths = set(self._folder.glob("runs-*.npz"))
        if self._index is not None:
            wanted = itertools.product(self._setting_places, self._seed_places)
            paths &= {self._index.get(run) for run in wanted}
        for path in sorted(paths):
            piece = self._read(path, _RUNS)
            if piece is not None:
                columns = {name: column[piece.places] for name, column in piece.arrays.items()}
                yield piece.run_ids, columns

    def save_finished(self, run_ids: np.ndarray, columns: Arrays) -> None:
        """Save finished runs as a new piece."""
        header, names = self._names_of(run_ids)
        path = self._folder / f"runs-{uuid.uuid4().hex}.npz"
        storage.write(path, _RUNS, header, names | columns, overwrite=False)

    def states(self) -> Iterator[SavedState]:
        """Yield the files of the unfinished batches, without reading their states."""
        for path in sorted(self._folder.glob("state-*.npz")):
            piece = self._read(path, _STATE, only=("setting", "seed"))
            if piece is not None:
                run_ids = np.full(piece.header["runs"], -1)
                run_ids[piece.places] = piece.run_ids
                yield SavedState(path, run_ids)

    def load_state(self, path: Path) -> tuple[int, Arrays]:
        """Read a batch's capacity and arrays."""
        header, arrays = storage.read(path, _STATE)
        return header["capacity"], arrays

    def state_path(self, run_ids: np.ndarray) -> Path:
        """Return the file for a batch's state."""
        header, names = self._names_of(run_ids)
        keys = [self._key(setting) for setting in header["settings"]]
        text = json.dumps([keys, names["setting"].tolist(), names["seed"].tolist()])
        return self._folder / f"state-{hashlib.sha256(text.encode()).hexdigest()[:32]}.npz"

    def save_state(self, run_ids: np.ndarray, capacity: int, arrays: Arrays) -> None:
        """Save or replace a batch's state."""
        header, names = self._names_of(run_ids)
        header |= {"runs": len(run_ids), "capacity": capacity}
        storage.write(self.state_path(run_ids), _STATE, header, names | arrays, overwrite=True)

    def drop_state(self, run_ids: np.ndarray) -> None:
        """Forget a batch's state, once its results are safe."""
        self.state_path(run_ids).unlink(missing_ok=True)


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


def saved_algorithms(folder: PathLike | None) -> dict[str, Json]:
    """Return the descriptions of the algorithms that a folder was written for, by their keys."""
    saved = None if folder is None else _read_manifest(_as_folder(folder))
    return saved["algorithm"] if saved else {}


def algorithm_for(folder: PathLike | None, wanted: Algorithm, label: str = "") -> Algorithm:
    """Return the version of an algorithm that resumes the runs of this label in this folder."""
    return wanted._resumed_from(saved_algorithms(folder).get(label, {}))


class Folder:
    """Holds a locked checkpoint folder that belongs to the request.

    Attributes:
        pieces: Its runs and states.
        journal: The evaluations of `minimize`, if its function is called from Python.
    """

    def __init__(self, path: Path, request: SavedRequest, pieces: Checkpoint, writes: bool) -> None:
        """Check the folder. Only a process that `writes` changes the manifest."""
        self.pieces = pieces
        self.journal = journal.Journal(path)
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
        answers = _saved_answers(self._path, label)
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
        patterns = ("runs-*.npz", "state-*.npz", journal.NAME)
        orphans = [piece for pattern in patterns for piece in self._path.glob(pattern)]
        if not self._writes or not (orphans or path.exists()):
            return
        fault = "damaged" if path.exists() else "missing"
        warn(
            f"{path} is {fault}, so nothing says what the folder was written for. Its runs are "
            "computed again.",
            CheckpointWarning,
        )
        for orphan in [*orphans, path]:
            _set_aside(orphan)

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
    is_first = jax.process_index() == 0
    with locking.lock(path):
        pieces = Checkpoint(path, settings, seeds, request.defaults)
        folder = Folder(path, request, pieces, writes=is_first or not shared)
        if is_first:
            for leftover in path.glob("*" + storage.TEMPORARY_SUFFIX):
                leftover.unlink(missing_ok=True)
        with contextlib.closing(folder.journal):
            yield folder
