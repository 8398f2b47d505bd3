"""Read and write the pieces of a checkpoint: finished runs, and the states of unfinished ones."""

import contextlib
import hashlib
import json
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxde._types import Json
from jaxde._warnings import CheckpointWarning, warn
from jaxde.evaluation.evaluator import SamplePoint
from jaxde.files import journal, storage
from jaxde.files.description import Defaults, settings_key
from jaxde.files.fingerprint import CANNOT_COMPARE, compare_algorithms
from jaxde.files.sample_points import Match

Arrays = dict[str, np.ndarray]

_RUNS = "checkpoint runs"
_STATE = "checkpoint state"


class _Piece(NamedTuple):
    header: Json
    arrays: Arrays
    places: np.ndarray  # of its runs that this request wants
    run_ids: np.ndarray  # the rows that those have in this request's study


class SavedState(NamedTuple):
    """Names a file of unfinished runs, with each one's row in this request's study, or -1."""

    path: Path
    run_ids: np.ndarray


def set_aside(path: Path) -> None:
    """Keep a damaged file under a name that is not read."""
    with contextlib.suppress(FileNotFoundError):  # another process of the same sweep was first
        path.replace(path.with_suffix(".damaged"))


def report_damage(path: Path, fault: object) -> None:
    """Warn, and set the piece aside."""
    warn(f"{fault} Its runs are computed again.", CheckpointWarning)
    set_aside(path)


def pieces_in(folder: Path) -> list[Path]:
    """List every piece in a folder, of any kind."""
    return [*folder.glob("runs-*.npz"), *folder.glob("state-*.npz"), *folder.glob(journal.NAME)]


def saved_answers(folder: Path, label: str) -> Iterator[SamplePoint]:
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
        self._settings = settings
        self._seeds = seeds
        self._defaults = defaults
        self._seed_places = {int(seed): place for place, seed in enumerate(seeds)}
        self._setting_places: dict[str, list[int]] = {}
        for place, setting in enumerate(settings):
            self._setting_places.setdefault(self._key(setting), []).append(place)
        self._has_warned_of_code = False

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
        try:
            header, arrays = storage.read(path, kind, only)
            with storage.expecting_contents(path):
                settings = header["settings"]
                wanted = [self._setting_places.get(self._key(one), []) for one in settings]
                names = zip(
                    arrays.pop("setting").tolist(), arrays.pop("seed").tolist(), strict=True
                )
                matches = [
                    (place, ours * len(self._seeds) + self._seed_places[seed])
                    for place, (setting, seed) in enumerate(names)
                    if seed in self._seed_places
                    for ours in wanted[setting]
                ]
        except FileNotFoundError:
            return None
        except storage.NewerFormatError:
            raise
        except ValueError as fault:
            report_damage(path, fault)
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
        for path in sorted(self._folder.glob("runs-*.npz")):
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
