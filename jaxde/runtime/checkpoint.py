"""A folder of finished runs and unfinished states, from which a sweep carries on."""

import contextlib
import errno
import functools
import hashlib
import itertools
import json
import os
import sys
import tempfile
import uuid
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import filelock
import jax
import numpy as np

from jaxde._warnings import CheckpointWarning, warn
from jaxde.runtime import fingerprint
from jaxde.study import storage

Arrays = dict[str, np.ndarray]


class Checkpoint:
    """Pieces name their runs by setting and seed, so any later grid can find them.

    A piece is written whole under a temporary name and then renamed.
    """

    def __init__(self, folder: Path, settings: list[Any], seeds: np.ndarray) -> None:
        self._folder, self._settings, self._seeds = folder, settings, seeds
        self._seed_places = {int(seed): place for place, seed in enumerate(seeds)}
        self._setting_places: dict[str, list[int]] = {}
        for place, setting in enumerate(settings):
            self._setting_places.setdefault(json.dumps(setting, sort_keys=True), []).append(place)

    def _naming(self, rows: np.ndarray) -> tuple[dict[str, Any], Arrays]:
        used, index = np.unique(rows // len(self._seeds), return_inverse=True)
        names = {"setting": index, "seed": self._seeds[rows % len(self._seeds)]}
        return {"settings": [self._settings[place] for place in used]}, names

    def _rows(self, header: Mapping[str, Any], arrays: Arrays) -> list[tuple[int, int]]:
        """(place in the piece, row of this sweep) for each of a piece's runs that is wanted."""
        keys = [json.dumps(setting, sort_keys=True) for setting in header["settings"]]
        named = zip(arrays.pop("setting").tolist(), arrays.pop("seed").tolist(), strict=True)
        return [
            (place, wanted * len(self._seeds) + self._seed_places[seed])
            for place, (setting, seed) in enumerate(named)
            if seed in self._seed_places
            for wanted in self._setting_places.get(keys[setting], ())
        ]

    def report_damage(self, path: Path, fault: object) -> None:
        """Warn, and set the piece aside."""
        warn(f"{fault} Its runs are computed again.", CheckpointWarning)
        with contextlib.suppress(FileNotFoundError):  # another process of the same sweep was first
            path.replace(path.with_suffix(".damaged"))

    def _load(
        self, path: Path, kind: str, only: tuple[str, ...] | None = None
    ) -> tuple[np.ndarray, np.ndarray, dict[str, Any], Arrays] | None:
        try:
            header, arrays = storage.read(path, kind, only)
            with storage.expecting_contents(path):
                places, rows = np.array(self._rows(header, arrays), int).reshape(-1, 2).T
        except FileNotFoundError:
            return None
        except storage.NewerFormatError:
            raise
        except ValueError as fault:
            self.report_damage(path, fault)
            return None
        return places, rows, header, arrays

    def finished(self) -> Iterator[tuple[np.ndarray, Arrays]]:
        """Rows of this sweep that are done, with their columns."""
        for path in sorted(self._folder.glob("runs-*.npz")):
            if piece := self._load(path, "checkpoint runs"):
                places, rows, _, columns = piece
                yield rows, {name: column[places] for name, column in columns.items()}

    def save_finished(self, rows: np.ndarray, columns: Arrays) -> None:
        """Add a piece."""
        header, names = self._naming(rows)
        path = self._folder / f"runs-{uuid.uuid4().hex}.npz"
        storage.write(path, "checkpoint runs", header, names | columns, overwrite=False)

    def states(self) -> Iterator[tuple[Path, np.ndarray]]:
        """Unfinished batches, with each lane's row of this sweep, or -1. No state is read yet."""
        for path in sorted(self._folder.glob("state-*.npz")):
            if piece := self._load(path, "checkpoint state", ("setting", "seed")):
                places, rows, header, _ = piece
                lanes = np.full(header["runs"], -1)
                lanes[places] = rows
                yield path, lanes

    def load_state(self, path: Path) -> tuple[int, Arrays]:
        """A batch's capacity and arrays."""
        header, arrays = storage.read(path, "checkpoint state")
        return header["capacity"], arrays

    def _state_path(self, rows: np.ndarray) -> Path:
        header, names = self._naming(rows)
        text = json.dumps(
            [header, names["setting"].tolist(), names["seed"].tolist()], sort_keys=True
        )
        return self._folder / f"state-{hashlib.sha256(text.encode()).hexdigest()[:32]}.npz"

    def save_state(self, rows: np.ndarray, capacity: int, arrays: Arrays) -> None:
        """Save or replace a batch's state."""
        header, names = self._naming(rows)
        header |= {"runs": len(rows), "capacity": capacity}
        storage.write(self._state_path(rows), "checkpoint state", header, names | arrays, True)

    def drop_state(self, rows: np.ndarray) -> None:
        """Forget a batch's state, once its results are safe."""
        self._state_path(rows).unlink(missing_ok=True)


def _witnesses(folder: Path, label: str) -> Iterator[tuple[np.ndarray, float]]:
    """Points of a problem that the folder holds, with their values."""
    kinds = {"state": ("state/outcome/x", "state/outcome/values/fun"), "runs": ("x", "fun")}
    for kind, (x, fun) in kinds.items():
        for path in folder.glob(f"{kind}-*.npz"):
            with contextlib.suppress(ValueError, KeyError, OSError):  # reported when it is needed
                header, arrays = storage.read(path, f"checkpoint {kind}", ("setting", x, fun))
                for setting, *seen in zip(arrays["setting"], arrays[x], arrays[fun], strict=True):
                    if header["settings"][setting]["problem"] == label:
                        yield seen[0][~np.isnan(seen[0])], seen[1]


def _still_fits(folder: Path, objectives: Mapping[str, Any], label: str) -> bool:
    """Whether a function that is called from Python still gives the folder's values."""
    objective = objectives[label]
    for x, fun in itertools.islice(_witnesses(folder, label), 2):
        close = functools.partial(
            np.isclose, rtol=1e3 * np.finfo(x.dtype).eps, atol=0, equal_nan=True
        )
        if objective.noisy or not close(now := objective.uncounted(x), fun):
            if not objective.noisy and close(objective.uncounted(x), now):
                return False
            warn(
                f"what the function uses has changed since {folder} was written, and its noise "
                "hides whether that matters. The saved runs are kept.",
                CheckpointWarning,
            )
            break
    return True


def _lock(folder: Path) -> contextlib.AbstractContextManager[Any]:
    """This process's lock on the folder. The system frees a dead process's lock."""
    path = folder / f"process-{jax.process_index()}.lock"
    if sys.platform != "win32":
        import fcntl

        # filelock would take a file system without locks for a folder in use.
        try:
            with tempfile.TemporaryFile(dir=folder) as probe:
                fcntl.flock(probe, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno not in (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP):
                raise
            warn(
                f"{folder} is on a file system without locks, so nothing stops a second sweep "
                "from using it at the same time.",
                CheckpointWarning,
            )
            return contextlib.nullcontext()
    try:
        return filelock.FileLock(path).acquire(timeout=0)
    except filelock.Timeout:
        raise BlockingIOError(
            f"checkpoint {folder} is in use by another sweep: let it finish, or use another folder."
        ) from None


def _reconcile(folder: Path, manifest: dict[str, Any], objectives: Any, writes: bool) -> None:
    path = folder / "manifest.npz"
    old = None
    if path.exists():
        try:
            old = storage.read(path, "checkpoint")[0]["request"]
        except storage.NewerFormatError:
            raise
        except (ValueError, KeyError):
            fault = f"{path} is damaged, so nothing says what the folder was written for."
    else:
        fault = f"{path} is missing, so nothing says what the folder was written for."
    if old is not None:
        with storage.expecting_contents(path):
            old = {name: old[name] for name in manifest} | {
                "run": {"precision": old["run"]["precision"]} | old["run"]
            }
        found = fingerprint.differences(
            old, manifest, functools.partial(_still_fits, folder, objectives)
        )
        if found:
            raise ValueError(
                f"checkpoint {folder} was written for another sweep: {'; '.join(found)}. "
                "Use another folder, or restore those settings."
            )
        manifest = fingerprint.merged(old, manifest)
    elif writes:
        pieces = [*folder.glob("runs-*.npz"), *folder.glob("state-*.npz")]
        if pieces or path.exists():
            warn(f"{fault} Its runs are computed again.", CheckpointWarning)
        for piece in [*pieces, *folder.glob(path.name)]:
            piece.replace(piece.with_suffix(".damaged"))
    if writes and manifest != old:
        storage.write(path, "checkpoint", {"request": manifest}, {}, overwrite=True)


@contextlib.contextmanager
def open_checkpoint(
    folder: storage.PathLike,
    manifest: dict[str, Any],
    objectives: Mapping[str, Any],
    settings: list[Any],
    seeds: np.ndarray,
) -> Iterator[Checkpoint]:
    """Lock the folder and check that it is this sweep's."""
    if not isinstance(folder, str | os.PathLike):
        raise ValueError(f"checkpoint must be the path of a folder, not {folder!r}.")
    folder, process = Path(folder), jax.process_index()
    if folder.is_file():
        raise ValueError(f"checkpoint must be a folder, but {folder} is a file.")
    folder.mkdir(parents=True, exist_ok=True)
    with _lock(folder):
        _reconcile(folder, json.loads(json.dumps(manifest)), objectives, writes=process == 0)
        for leftover in folder.glob("*" + storage.TEMPORARY_SUFFIX) if process == 0 else ():
            leftover.unlink()
        yield Checkpoint(folder, settings, seeds)
