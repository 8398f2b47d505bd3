"""Keep the evaluations of one run, so that none is lost and none is made twice."""

import collections
import itertools
import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from jaxde._types import Numbers
from jaxde.spec.problem import ProblemSpec

MOST_BYTES = 100 * 10**6
_BYTES_OF_AN_ENTRY = 400  # apart from its numbers, and from its error's text
# A cache hit costs no budget, so a search that asks for little else needs other limits.
_MOST_IDLE_GENERATIONS = 200
_MOST_HITS_BEYOND_THE_BUDGET = 10_000
# Most moves of a large Choice's scores change nothing, so its search gets several times as many.
_MANY_SCORES = 100
_PATIENCE_WITH_MANY_SCORES = 10


class Evaluation(NamedTuple):
    """Holds what came of one point."""

    value: float
    constraints: np.ndarray | None = None  # None if there are none, or if the call failed
    seconds: float = math.nan
    error: str | None = None
    skipped: bool = False  # whether keep_feasible forbade the function itself
    raised: bool = False  # whether its error ended the search, so that a later one tries again

    @property
    def measured(self) -> np.ndarray:
        """Return the value, followed by any constraints' values."""
        return np.append([self.value], () if self.constraints is None else self.constraints)


class Entry(NamedTuple):
    """Holds an evaluation with its point."""

    number: int  # its place among the run's evaluations, whichever ended first
    point: bytes  # in float64
    key_data: bytes  # of a noisy function's key
    call: Evaluation

    @property
    def address(self) -> bytes:
        """Return the key under which the cache holds this entry."""
        return self.point + self.key_data

    @property
    def size(self) -> int:
        """Estimate the entry's bytes."""
        size = _BYTES_OF_AN_ENTRY + len(self.point) + len(self.call.error or "")
        if self.key_data:
            size += 100 + len(self.point)
        if self.call.constraints is not None:
            size += 120 + self.call.constraints.nbytes
        return size


# Calls the function at points, with their keys, and tells a listener each row's outcome.
Caller = Callable[[np.ndarray, np.ndarray | None, Callable[[int, Evaluation], None]], None]


def as_bytes(points: np.ndarray) -> list[bytes]:
    """Convert each point to the bytes by which the cache holds it."""
    rows = np.add(points, 0.0, dtype=np.float64, order="C")  # -0.0 + 0.0 is 0.0
    return [row.tobytes() for row in rows]


def points_of(entries: Iterable[Entry], n: int) -> np.ndarray:
    """Return the entries' points, a row each."""
    return np.frombuffer(b"".join(entry.point for entry in entries)).reshape(-1, n).copy()


class CacheHits(NamedTuple):
    """Counts the trials that the cache has answered."""

    trials: int = 0
    idle: int = 0  # generations in a row of nothing else


def _finite_values(problem: ProblemSpec) -> list[range | list[float]] | None:
    """List each variable's values, or return None if one has endlessly many."""
    is_whole = np.zeros(problem.dim, bool) if problem.integrality is None else problem.integrality
    values: list[range | list[float]] = []
    for (low, high), whole in zip(problem.bounds.tolist(), is_whole, strict=True):
        if whole and math.isfinite(high - low):
            values.append(range(math.ceil(low), math.floor(high) + 1))
        elif low == high:
            values.append([low])
        else:
            return None
    return values


class EvaluationCache:
    """Holds the latest evaluations, up to `MOST_BYTES`. A point that it holds costs no budget.

    A run that resumes starts from a state that may be older than its last saved evaluation. It then
    asks for the same points again, and each of those uncounted ones counts as if it were made anew.

    Attributes:
        count: The evaluations that the search has had.
        hits: How often the search has asked for a point that it had had.
        skipped: How many evaluations did not call the function itself.
        forgotten: How many have been dropped for want of room.
        kept_back: Evaluations of the budget that are not to be made yet.
        on_entry: Is given each new entry as its call ends.
    """

    def __init__(self, problem: ProblemSpec, budget: int) -> None:
        self.count = 0
        self.hits = CacheHits()
        self.skipped = 0
        self.forgotten = 0
        self.kept_back = 0
        self.on_entry: Callable[[Entry], None] | None = None
        self._budget = budget
        self._entries: collections.OrderedDict[bytes, Entry] = collections.OrderedDict()
        self._bytes = 0
        self._uncounted: dict[bytes, Entry] = {}
        self._known: dict[bytes, Entry] = {}  # from before the run, and so never counted
        self._aliases: dict[bytes, Entry] = {}
        self._finite_values = None if problem.noisy else _finite_values(problem)
        has_many_scores = problem._search_dim - problem.dim > _MANY_SCORES
        self._patience = _PATIENCE_WITH_MANY_SCORES if has_many_scores else 1

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"on_entry": None}

    def __setstate__(self, attributes: dict[str, object]) -> None:
        former = {"_uncounted": attributes.pop("_waiting", {})}  # its name in older pickles
        vars(self).update(former | attributes)

    def _add(self, entry: Entry) -> None:
        self._entries[entry.address] = entry
        self._bytes += entry.size
        self.skipped += entry.call.skipped

    def _make_room(self) -> None:
        while self._bytes > MOST_BYTES:
            _, oldest = self._entries.popitem(last=False)
            self._bytes -= oldest.size
            self.forgotten += not oldest.call.skipped

    # Evaluations from elsewhere

    def restore(self, entry: Entry, nfev: int) -> None:
        """Take in a saved entry of a run whose saved state has had `nfev` evaluations."""
        if entry.number < nfev:
            self._add(entry)
            self._make_room()
        else:
            self._uncounted[entry.address] = entry

    def count_uncounted(self) -> None:
        """Add to the count the evaluations that were logged after the last saved state."""
        for entry in self._uncounted.values():
            self._add(entry)
        self.count += len(self._uncounted)
        self._uncounted = {}

    def add_known(self, entries: Iterable[Entry]) -> None:
        """Take in evaluations from before the run. Of two at one point, a failed one gives way."""
        for entry in entries:
            if entry.address not in self._known or not math.isnan(entry.call.value):
                self._known[entry.address] = entry

    def add_aliases(self, points: np.ndarray, entries: Iterable[Entry]) -> None:
        """Let these points, which differ from the entries' by a rounding, stand for them."""
        self._aliases.update(zip(as_bytes(points), entries, strict=True))

    def rests_on_known(self, point: Numbers) -> bool:
        """Return True if a point's value may be a known one, and not that of a call in this run."""
        if not self._known:
            return False
        entry = self._find(as_bytes(np.array(point, ndmin=2))[0])
        return entry is None or entry.number < 0

    def known_and_made(self) -> list[tuple[Evaluation, Evaluation]]:
        """Pair the known evaluations with any that this run has made at the same points."""
        both = self._known.keys() & self._entries.keys()
        return [(self._known[address].call, self._entries[address].call) for address in both]

    def forget_known(self, point: np.ndarray | None = None) -> None:
        """Drop the known evaluation at one point, or all of them."""
        for entries in (self._known, self._aliases):
            if point is None:
                entries.clear()
            else:
                entries.pop(as_bytes(point[None])[0], None)

    # Looking up and evaluating

    @property
    def room(self) -> int:
        """Count the evaluations that the budget still allows."""
        return self._budget - self.kept_back - self.count

    def _find(self, address: bytes) -> Entry | None:
        return self._entries.get(address) or self._known.get(address) or self._aliases.get(address)

    def has(self, points: np.ndarray) -> np.ndarray:
        """Flag each point that costs no evaluation."""
        return np.array([self._find(point) is not None for point in as_bytes(points)], bool)

    def evaluate(
        self, points: np.ndarray, key_data: np.ndarray | None, call: Caller
    ) -> list[Evaluation]:
        """Return each point's evaluation. A new point is evaluated, if the budget allows."""
        spots = as_bytes(points)
        keys = [b""] * len(spots) if key_data is None else [key.tobytes() for key in key_data]
        addresses = [spot + key for spot, key in zip(spots, keys, strict=True)]
        new: dict[bytes, Entry | None] = {}  # in the order of their numbers
        numbers = []
        rows = []  # at which a call is needed
        room = self.room
        for row, address in enumerate(addresses):
            number = self.count + len(new)
            if address in new or len(new) >= room or self._find(address) is not None:
                continue
            if address in self._uncounted:
                new[address] = self._uncounted.pop(address)._replace(number=number)
            else:
                new[address] = None
                numbers.append(number)
                rows.append(row)

        def note(place: int, evaluation: Evaluation) -> None:
            row = rows[place]
            entry = new[addresses[row]] = Entry(numbers[place], spots[row], keys[row], evaluation)
            if self.on_entry is not None and not evaluation.raised:
                self.on_entry(entry)

        try:
            if rows:
                call(points[rows], None if key_data is None else key_data[rows], note)
        finally:
            for entry in filter(None, new.values()):
                self._add(entry)
                self.count += 1
        found = [new.get(address) or self._find(address) for address in addresses]
        self._make_room()
        return [Evaluation(math.nan) if entry is None else entry.call for entry in found]

    # Listing

    @property
    def made(self) -> int:
        """Count the evaluations that have been made, whether the search has had them or not."""
        return self.count + len(self._uncounted)

    def counted(self) -> list[Entry]:
        """List the entries that the search has had, after those from before the run."""
        return [*self._known.values(), *self._entries.values()]

    def everything(self) -> list[Entry]:
        """List all entries."""
        return [*self.counted(), *self._uncounted.values()]

    def listed(self, first: int | None = None) -> list[Entry]:
        """List the run's calls of the function in order: all, or those among its first so many."""
        entries = [*self._entries.values(), *self._uncounted.values()]
        wanted = [entry for entry in entries if first is None or entry.number < first]
        wanted.sort(key=lambda entry: entry.number)
        return [entry for entry in wanted if not entry.call.skipped]

    # Running out of new points

    def note_generation(self, trials: int, made: int) -> None:
        """Count the hits of a generation whose trials cost so many evaluations."""
        idle = 0 if made else self.hits.idle + 1
        self.hits = CacheHits(self.hits.trials + trials - made, idle)

    @property
    def _distinct(self) -> int:
        return len(self._entries) + sum(address not in self._entries for address in self._known)

    @property
    def _untried(self) -> float:
        if self._finite_values is None:
            return math.inf
        return math.prod(map(len, self._finite_values)) - self._distinct

    @property
    def has_every_point(self) -> bool:
        """Return True if the space is finite, and all of it has been evaluated."""
        return self._untried <= 0

    def has_stalled(self, max_evals: int, patience: int = 1) -> bool:
        """Return True if the search has long asked for little but points that it has had."""
        if self.hits.idle >= patience * _MOST_IDLE_GENERATIONS:
            return True
        return self.hits.trials >= patience * (max_evals + _MOST_HITS_BEYOND_THE_BUDGET)

    def is_dead_end(self, max_evals: int) -> bool:
        """Return True if the search can find no new point, or has long asked for none."""
        return self.has_every_point or self.has_stalled(max_evals, self._patience)

    def rest_worth_trying(self, dtype: np.dtype) -> np.ndarray | None:
        """Return the untried points of a finite space, if a proof at most doubles the cost."""
        if self._finite_values is None:
            return None
        if not 0 < self._untried <= min(self.room, self._distinct):
            return None
        points = np.array(list(itertools.product(*self._finite_values)), dtype)
        return points[~self.has(points)]
