"""Log each evaluation to a checkpoint as it ends. See docs/formats.md."""

import contextlib
import itertools
import json
import math
import os
import time
import zlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from jaxde._types import Json
from jaxde._warnings import CheckpointWarning, warn
from jaxde.evaluation.cache import Entry, Evaluation
from jaxde.evaluation.evaluator import SamplePoint

NAME = "evaluations.log"

_SYNC_SECONDS = 1.0  # a sync takes far longer than a fast function's call


def _line(entry: Entry) -> bytes:
    call = entry.call
    record = {
        "number": entry.number,
        "x": np.frombuffer(entry.point).tolist(),
        "value": call.value,
        "seconds": call.seconds,
    }
    if entry.key_data:
        record["key"] = np.frombuffer(entry.key_data, np.uint32).tolist()
    if call.constraints is not None:
        record["constraints"] = call.constraints.tolist()
    if call.error is not None:
        record["error"] = call.error
    if call.skipped:
        record["skipped"] = True
    return _with_checksum(record)


def _with_checksum(record: Json) -> bytes:
    text = json.dumps(record).encode()
    return b"%08x %s\n" % (zlib.crc32(text), text)


def _record(line: bytes) -> Json | None:
    """Return what a line holds, or None if it is damaged."""
    checksum, _, text = line.rstrip(b"\r\n").partition(b" ")
    if checksum != b"%08x" % zlib.crc32(text) or not text:
        return None
    return json.loads(text)


def _entry(record: Json) -> Entry:
    constraints = record.get("constraints")
    call = Evaluation(
        value=record["value"],
        constraints=None if constraints is None else np.array(constraints, float),
        seconds=record["seconds"],
        error=record.get("error"),
        skipped=record.get("skipped", False),
    )
    key_data = np.array(record.get("key", []), np.uint32).tobytes()
    return Entry(record["number"], np.array(record["x"], float).tobytes(), key_data, call)


class Journal:
    """Reads and appends the log, in a folder that is locked.

    Attributes:
        constraint_sizes: How many values each constraint has, once that has been read or written.
    """

    def __init__(self, folder: Path) -> None:
        self.constraint_sizes: list[int] = []
        self._path = folder / NAME
        self._descriptor: int | None = None
        self._sync_due = 0.0
        self._damaged = 0  # lines, when it was last read

    def _whole_entries(self) -> Iterator[Entry]:
        self._damaged = 0
        with contextlib.suppress(FileNotFoundError), self._path.open("rb") as file:
            for line in file:
                record = _record(line)
                if record is None:  # a last line that a kill has cut off is no damage
                    self._damaged += line.endswith(b"\n")
                elif "constraint_sizes" in record:
                    self.constraint_sizes = record["constraint_sizes"]
                else:
                    yield _entry(record)

    def entries(self, expected: int) -> Iterator[Entry]:
        """Yield the entries that are whole. Warn of damage, or if the first so many are not all."""
        found = 0
        for entry in self._whole_entries():
            found += entry.number < expected
            yield entry
        if self._damaged:
            warn(
                f"{self._path} has {self._damaged} damaged lines, whose evaluations are not "
                "listed, and may be made again.",
                CheckpointWarning,
            )
        if found + self._damaged < expected:
            warn(
                f"{self._path} has lost {expected - found} of the run's {expected} evaluations. "
                "They still count, but are not listed, and may be made again.",
                CheckpointWarning,
            )

    def sample_points(self) -> list[SamplePoint]:
        """Return the best point that has a value, and then the first."""
        entries = (one for one in self._whole_entries() if not math.isnan(one.call.value))
        first = next(entries, None)
        if first is None:
            return []
        best = min(itertools.chain([first], entries), key=lambda entry: entry.call.value)
        return [_sample_point(entry) for entry in ([best] if best is first else [best, first])]

    def _opened(self) -> int:
        if self._descriptor is None:
            _cut_to_whole_lines(self._path)
            flags = os.O_WRONLY | os.O_APPEND | os.O_CREAT | getattr(os, "O_BINARY", 0)
            self._descriptor = os.open(self._path, flags, 0o666)
        return self._descriptor

    def add(self, entry: Entry, constraint_sizes: list[int]) -> None:
        """Write an entry. It outlives this process at once, and the machine within a second."""
        text = _line(entry)
        if constraint_sizes != self.constraint_sizes:
            text = _with_checksum({"constraint_sizes": constraint_sizes}) + text
            self.constraint_sizes = constraint_sizes
        try:
            while text:
                text = text[os.write(self._opened(), text) :]
            if time.monotonic() >= self._sync_due or entry.call.seconds >= _SYNC_SECONDS:
                self.sync()
        except OSError as error:
            raise OSError(error.errno, f"could not write {self._path}: {error.strerror}") from error

    def sync(self) -> None:
        """Have the disk hold all that has been written."""
        if self._descriptor is not None:
            os.fsync(self._descriptor)
            self._sync_due = time.monotonic() + _SYNC_SECONDS

    def clear(self) -> None:
        """Delete the log."""
        self.close()
        self._path.unlink(missing_ok=True)
        self.constraint_sizes = []

    def close(self) -> None:
        """Close the file."""
        if self._descriptor is not None:
            os.close(self._descriptor)
            self._descriptor = None


def _sample_point(entry: Entry) -> SamplePoint:
    key_data = np.frombuffer(entry.key_data, np.uint32).copy() if entry.key_data else None
    return SamplePoint(np.frombuffer(entry.point).copy(), entry.call.measured, key_data)


def _cut_to_whole_lines(path: Path) -> None:
    """Cut off a partly written last line, so that a new one is not joined to it."""
    with contextlib.suppress(FileNotFoundError), path.open("r+b") as file:
        whole = 0
        for line in file:
            if line.endswith(b"\n"):
                whole += len(line)
            elif _record(line) is None:
                file.truncate(whole)
            else:  # it lacks only its end
                file.write(b"\n")
