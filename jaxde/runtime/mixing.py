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
_EQUATION_WORK = 4e7  # more, for each operation of the objective
_MIXING_SHARE = 0.3  # by which unused operators slow the making of a trial


class _Split(NamedTuple):
    """Holds the places of each program's settings, and the cost of compiling and running all."""

    parts: list[np.ndarray]
    cost: float


def _by_size(
    places: np.ndarray, sizes: np.ndarray, work: float, price: float, in_step: bool
) -> _Split:
    """Cut settings into the cheapest ranges of sizes, if each takes `work` without padding."""
    ordered = places[np.argsort(sizes[places], kind="stable")]
    distinct, firsts = np.unique(sizes[ordered], return_index=True)
    cuts = np.append(firsts, len(ordered))
    # A run's generations are in proportion to 1 / size.
    generations_before = np.append(0, np.cumsum(1 / sizes[ordered]))[cuts]

    # For each cut, the cheapest way to cover all before it, and where its last range begins.
    cheapest = np.zeros(len(cuts))
    begins = np.zeros(len(cuts), int)
    for end, rows in enumerate(distinct, start=1):
        generations = generations_before[end] - generations_before[:end]
        if in_step:  # all wait for the smallest population
            generations = (cuts[end] - cuts[:end]) / distinct[:end]
        costs = cheapest[:end] + price + work * rows * generations
        begins[end] = costs.argmin()
        cheapest[end] = costs.min()

    parts = []
    end = len(distinct)
    while end:
        parts.append(ordered[cuts[begins[end]] : cuts[end]])
        end = begins[end]
    return _Split(parts[::-1], cheapest[-1])


def split(
    algorithms: Sequence[Algorithm], task: Task, runs: int, accelerated: bool, in_step: bool
) -> list[np.ndarray]:
    """Split algorithms that can be stacked, each with so many runs, into those that should be.

    `in_step` says that a program's runs advance all together, and not a tile at a time.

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
    price = _PROGRAM_WORK + _EQUATION_WORK * (task.objective.length if task.objective else 0)

    together = _by_size(everything, sizes, work + _MIXING_SHARE * own_work, price, in_step)
    if together.cost <= len(combinations) * price + len(algorithms) * work:
        return together.parts  # no finer split can cost less
    apart = [_by_size(np.array(one), sizes, work, price, in_step) for one in combinations.values()]
    if together.cost <= math.fsum(one.cost for one in apart):
        return together.parts
    return [part for one in apart for part in one.parts]
