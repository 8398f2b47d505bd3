"""The evaluations of one run, kept so that none is lost and none is made twice."""

import collections
import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

MOST_BYTES = 100 * 10**6
_BYTES_OF_AN_ENTRY = 400  # apart from its numbers, and from its error's text


class Evaluation(NamedTuple):
    """What came of one point."""

    value: float
    constraints: np.ndarray | None = None  # None if there are none, or if the call failed
    seconds: float = math.nan
    error: str | None = None
    skipped: bool = False  # whether keep_feasible forbade the function itself
    raised: bool = False  # whether its error ended the search, so that a later one tries again

    @property
    def measured(self) -> np.ndarray:
        """The value, followed by any constraints' values."""
        return np.append(self.value, () if self.constraints is None else self.constraints)


class Entry(NamedTuple):
    """A call, and where it was made."""

    number: int  # its place among the run's evaluations, whichever ended first
    point: bytes  # in float64
    key_data: bytes  # of a noisy function's key
    call: Evaluation

    @property
    def address(self) -> bytes:
        """What it is looked up by."""
        return self.point + self.key_data

    @property
    def size(self) -> int:
        """About how many bytes it takes."""
        size = _BYTES_OF_AN_ENTRY + len(self.point) + len(self.call.error or "")
        if self.key_data:
            size += 100 + len(self.point)
        if self.call.constraints is not None:
            size += 120 + self.call.constraints.nbytes
        return size


# Calls the function at points, with their keys, and tells a listener each row's outcome.
Caller = Callable[[np.ndarray, np.ndarray | None, Callable[[int, Evaluation], None]], None]


def as_bytes(points: np.ndarray) -> list[bytes]:
    """Each point as the ledger holds it."""
    return [point.tobytes() for point in points.astype(np.float64) + 0.0]  # -0.0 + 0.0 is 0.0


def points_of(entries: Iterable[Entry], n: int) -> np.ndarray:
    """The entries' points, a row each."""
    return np.frombuffer(b"".join(entry.point for entry in entries)).reshape(-1, n).copy()


class EvaluationCache:
    """The latest evaluations, up to `MOST_BYTES`.

    A run that resumes starts from a state that may be older than its last saved call. It then
    asks for the same points again, and each of those `waiting` counts as if it were made anew.

    Attributes:
        count: The evaluations that the search has had. A point that it asks for again is free.
        skipped: How many of them did not call the function itself.
        forgotten: How many have been dropped for want of room.
        keep: Is given each new entry as its call ends.
    """

    def __init__(self, budget: int) -> None:
        self.count = 0
        self.skipped = 0
        self.forgotten = 0
        self.keep: Callable[[Entry], None] | None = None
        self._budget = budget
        self._entries: collections.OrderedDict[bytes, Entry] = collections.OrderedDict()
        self._bytes = 0
        self._waiting: dict[bytes, Entry] = {}
        self._known: dict[bytes, Entry] = {}  # from before the run, and so not counted
        self._aliases: dict[bytes, Evaluation] = {}

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"keep": None}

    def _add(self, entry: Entry) -> None:
        self._entries[entry.address] = entry
        self._bytes += entry.size
        self.skipped += entry.call.skipped

    def _make_room(self) -> None:
        while self._bytes > MOST_BYTES:
            _, oldest = self._entries.popitem(last=False)
            self._bytes -= oldest.size
            self.forgotten += not oldest.call.skipped

    def resume(self, saved: Iterable[Entry], count: int) -> None:
        """Take in the saved entries of a run whose state has had so many."""
        self.count = count
        for entry in saved:
            if entry.number < count:
                self._add(entry)
                self._make_room()
            else:
                self._waiting[entry.address] = entry

    def count_the_waiting(self) -> None:
        """Count those that no search will ask for in their turn."""
        for entry in self._waiting.values():
            self._add(entry)
        self.count += len(self._waiting)
        self._waiting = {}

    def know(self, entries: Iterable[Entry]) -> None:
        """Take in evaluations from before the run. Of two at one point, a failed one gives way."""
        for entry in entries:
            if entry.address not in self._known or not math.isnan(entry.call.value):
                self._known[entry.address] = entry

    def equate(self, points: np.ndarray, entries: Iterable[Entry]) -> None:
        """Let these points, which differ from the entries' by a rounding, stand for them."""
        for point, entry in zip(as_bytes(points), entries, strict=True):
            self._aliases[point] = entry.call

    def _find(self, address: bytes) -> Evaluation | None:
        entry = self._entries.get(address) or self._known.get(address)
        return self._aliases.get(address) if entry is None else entry.call

    def has(self, points: np.ndarray) -> np.ndarray:
        """Whether each point is free."""
        return np.array([self._find(point) is not None for point in as_bytes(points)], bool)

    def calls_at(
        self, points: np.ndarray, key_data: np.ndarray | None, call: Caller
    ) -> list[Evaluation]:
        """Each point's outcome. One that is new is evaluated, if the budget allows."""
        spots = as_bytes(points)
        keys = [b""] * len(spots) if key_data is None else [key.tobytes() for key in key_data]
        addresses = [spot + key for spot, key in zip(spots, keys, strict=True)]
        numbers: dict[bytes, int] = {}
        rows = []  # at which a call is needed
        ended: dict[bytes, Entry] = {}
        for row, address in enumerate(addresses):
            number = self.count + len(numbers)
            if address in numbers or number >= self._budget or self._find(address) is not None:
                continue
            numbers[address] = number
            if address in self._waiting:
                ended[address] = self._waiting.pop(address)._replace(number=number)
            else:
                rows.append(row)

        def note(place: int, outcome: Evaluation) -> None:
            row = rows[place]
            entry = Entry(numbers[addresses[row]], spots[row], keys[row], outcome)
            ended[addresses[row]] = entry
            if self.keep is not None and not outcome.raised:
                self.keep(entry)

        try:
            if rows:
                call(points[rows], None if key_data is None else key_data[rows], note)
        finally:
            for entry in sorted(ended.values(), key=lambda entry: entry.number):
                self._add(entry)
            self.count += len(ended)
        calls = [self._find(address) or Evaluation(math.nan) for address in addresses]
        self._make_room()
        return calls

    @property
    def made(self) -> int:
        """The evaluations that have been made, whether the search has had them or not."""
        return self.count + len(self._waiting)

    @property
    def distinct(self) -> int:
        """The number of points that are free."""
        return len(self._entries) + sum(address not in self._entries for address in self._known)

    def had(self) -> list[Entry]:
        """The entries that the search has had, after those from before the run."""
        return [*self._known.values(), *self._entries.values()]

    def everything(self) -> list[Entry]:
        """All entries."""
        return [*self.had(), *self._waiting.values()]

    def listed(self, first: int | None = None) -> list[Entry]:
        """The run's calls of the function in their order: all, or those among its first so many."""
        entries = [*self._entries.values(), *self._waiting.values()]
        wanted = [entry for entry in entries if first is None or entry.number < first]
        wanted.sort(key=lambda entry: entry.number)
        return [entry for entry in wanted if not entry.call.skipped]
