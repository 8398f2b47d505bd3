"""Choose which settings of DE share a program, so that compiling and running take least.

Sharing has two costs. A run computes every operator of its program, and all of its padded rows.
The choice is made from counts alone, in the units of `placement`.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxde.algorithms import mixed
from jaxde.core.task import Task
from jaxde.parts import Algorithm
from jaxde.runtime import placement

_PROGRAM_WORK = 2e10  # to compile a start and a loop
_MIXING_SHARE = 0.3  # by which unused operators slow the making of a trial


class _Split(NamedTuple):
    """Holds the places of each program's settings, and the cost of compiling and running all."""

    parts: list[np.ndarray]
    cost: float


def _by_size(places: np.ndarray, sizes: np.ndarray, work: float) -> _Split:
    """Cut settings into the cheapest ranges of sizes, if each takes `work` without padding."""
    ordered = places[np.argsort(sizes[places], kind="stable")]
    distinct, firsts = np.unique(sizes[ordered], return_index=True)
    cuts = np.append(firsts, len(ordered))

    # For each cut, the cheapest way to cover all before it, and where its last range begins.
    cheapest = np.zeros(len(cuts))
    begins = np.zeros(len(cuts), int)
    for end, rows in enumerate(distinct, start=1):
        # At worst, a batch makes as many generations as the range's smallest population needs.
        padded = (cuts[end] - cuts[:end]) * rows / distinct[:end]
        costs = cheapest[:end] + _PROGRAM_WORK + work * padded
        begins[end] = costs.argmin()
        cheapest[end] = costs.min()

    parts = []
    end = len(distinct)
    while end:
        parts.insert(0, ordered[cuts[begins[end]] : cuts[end]])
        end = begins[end]
    return _Split(parts, cheapest[-1])


def split(
    algorithms: Sequence[Algorithm], task: Task, runs: int, accelerated: bool
) -> list[np.ndarray]:
    """Split algorithms that can be stacked, each with so many runs, into those that should be.

    Returns:
        The places of each program's algorithms, from the smallest population up.
    """
    everything = np.arange(len(algorithms))
    if not mixed.can_mix(algorithms[0]):
        return [everything]
    sizes = np.array([one.pop_size for one in algorithms])
    combinations: dict[tuple[str, ...], list[int]] = {}
    for place, one in enumerate(algorithms):
        names = tuple(getattr(one, field) for field in mixed.OPERATORS)
        combinations.setdefault(names, []).append(place)

    evaluations = runs * task.budget / (placement.DEVICE_SPEED if accelerated else 1)
    work = evaluations * placement.work_per_evaluation(task)
    own_work = evaluations * placement.work_per_evaluation(task._replace(objective=None))
    together = _by_size(everything, sizes, work + _MIXING_SHARE * own_work)
    if together.cost <= len(combinations) * _PROGRAM_WORK + len(algorithms) * work:
        return together.parts  # no finer split can cost less
    apart = [_by_size(np.array(places), sizes, work) for places in combinations.values()]
    if together.cost <= math.fsum(one.cost for one in apart):
        return together.parts
    return [part for one in apart for part in one.parts]
