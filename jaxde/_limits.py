"""Declare the limits on sizes, which are checked before anything is allocated for them.

docs/limits.md lists them.
"""

import dataclasses
import itertools
import sys
from collections.abc import Iterable, Mapping, Sized
from typing import TypeVar

from jaxde._checks import check_count
from jaxde._types import Given

Item = TypeVar("Item")


@dataclasses.dataclass(frozen=True)
class Limit:
    """Holds the most that there may be of something."""

    most: int
    things: str

    def check(self, name: str, size: int) -> None:
        """Refuse a size above the limit."""
        if size > self.most:
            raise ValueError(
                f"{name} is too large: jaxde takes at most {self.most:,} {self.things}."
            )

    def count(self, name: str, value: Given, low: int = 1) -> int:
        """Return `value` as a whole number from `low` to the limit."""
        count = check_count(name, value, low, high=sys.maxsize)
        self.check(f"{name} = {count:,}", count)
        return count

    def listed(self, name: str, items: Iterable[Item]) -> list[Item]:
        """List the items, without spelling out a huge range or an endless iterator."""
        if isinstance(items, Sized):
            self.check(name, _length(items))
        listed = list(itertools.islice(items, self.most + 1))
        self.check(name, len(listed))
        return listed


VARIABLES = Limit(10_000_000, "variables")
ROTATED_VARIABLES = Limit(20_000, "variables in a problem with a rotation")
CONSTRAINT_ENTRIES = Limit(1_000_000_000, "entries in a constraint's matrix, zeros included")
ITEMS = Limit(1_000_000, "items in a Choice")
LEVELS = Limit(50, "levels of nesting")
MEMBERS = Limit(50_000_000, "members in a population")
PROBLEMS = Limit(100_000, "problems in a suite")
SETTINGS = Limit(1_000_000, "settings in a sweep")
RUNS = Limit(10_000_000, "runs in a sweep or a tuning")
POINTS = Limit(1_000_000, "recorded points of a run")
RETRIES = Limit(1000, "retries of a call")
PROCESSES = Limit(4096, "workers on one machine")
WORKERS = Limit(100_000, "workers on an executor")


def _length(items: Sized) -> int:
    try:
        return len(items)
    except OverflowError:  # a range beyond 2**63
        return sys.maxsize


def check_nesting(name: str, tree: object) -> None:
    """Refuse lists, tuples and dicts that are nested too deeply, or that hold themselves."""
    level = [tree]
    for depth in itertools.count(1):
        containers = {id(node): node for node in level if isinstance(node, list | tuple | Mapping)}
        if not containers:
            return
        LEVELS.check(name, depth)
        level = []
        for node in containers.values():
            level.extend(node.values() if isinstance(node, Mapping) else node)
