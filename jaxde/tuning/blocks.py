"""Deal out problems and seeds in blocks, so that all problems are used evenly."""

import math
from collections.abc import Hashable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from jaxde.problems.problem import Problem
from jaxde.runtime.grid import Label


class Block(NamedTuple):
    """Holds the pairs of one sweep: each of these problems with each of these seeds."""

    problems: list[Label]
    seeds: list[int]

    @property
    def pairs(self) -> int:
        """Count the pairs of a problem and a seed."""
        return len(self.problems) * len(self.seeds)


class Seeds:
    """Hands out the runs' seeds, each once, from a random first one."""

    def __init__(self, rng: np.random.Generator) -> None:
        self._next = int(rng.integers(2**30))

    def take(self, count: int) -> list[int]:
        """Return seeds that no run has had."""
        self._next += count
        return list(range(self._next - count, self._next))


def shuffled(problems: Mapping[Label, Problem], rng: np.random.Generator) -> list[Label]:
    """Order problems at random, with the instances of one function spread evenly among the rest."""
    families: dict[Hashable, list[Label]] = {}
    for label, problem in problems.items():
        family = (problem.traits.get("function", problem.name), problem.dim)
        families.setdefault(family, []).append(label)
    positions: dict[Label, float] = {}
    for labels in families.values():
        spread = (rng.permutation(len(labels)) + rng.random()) / len(labels)
        positions.update(zip(labels, spread, strict=True))
    return sorted(positions, key=positions.__getitem__)


def _shape(problems: int, pairs: int) -> tuple[int, int]:
    """Return the blocks in a round of all problems, and the seeds in each block."""
    return max(problems // pairs, 1), math.ceil(pairs / problems)


def largest_block(problems: int, pairs: int) -> int:
    """Return the most pairs that one of `blocks` has."""
    parts, seeds = _shape(problems, pairs)
    return math.ceil(problems / parts) * seeds


def blocks(
    problems: Mapping[Label, Problem], pairs: int, seeds: Seeds, rng: np.random.Generator
) -> Iterator[Block]:
    """Yield blocks of at least so many pairs, in endless rounds of all problems."""
    parts, seeds_each = _shape(len(problems), pairs)
    while True:
        order = shuffled(problems, rng)
        for places in np.array_split(np.arange(len(order)), parts):
            yield Block([order[place] for place in places], seeds.take(seeds_each))
