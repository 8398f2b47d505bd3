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
_ASSUMED_SIZES = 200  # stand for those of a series, which are not known beforehand


class Costs(NamedTuple):
    """Holds what it takes to compile a program, and to run one setting without padding."""

    price: float
    work: float
    mixed_work: float  # beside other operators
    in_step: bool  # whether a program's runs advance all together, and not a tile at a time

    @classmethod
    def of(cls, task: Task, runs: float, accelerated: bool, in_step: bool) -> "Costs":
        """Count the costs for a setting that has so many runs."""
        evaluations = runs * task.budget / (placement.DEVICE_SPEED if accelerated else 1)
        work = evaluations * placement.work_per_evaluation(task)
        own_work = evaluations * placement.work_per_evaluation(task._replace(objective=None))
        price = _PROGRAM_WORK + _EQUATION_WORK * (task.objective.length if task.objective else 0)
        return cls(price, work, work + _MIXING_SHARE * own_work, in_step)


class _Split(NamedTuple):
    """Holds the places of each program's settings, and the cost of compiling and running all."""

    parts: list[np.ndarray]
    cost: float


def _last_size(algorithm: Algorithm) -> int:
    return getattr(algorithm, "final_size", None) or algorithm.pop_size


def shrinking(algorithms: Sequence[Algorithm], in_step: bool) -> float:
    """Estimate the share of a program's work that stages could help, as a batch sheds its rows."""
    sheds_half = [2 * _last_size(one) <= one.pop_size for one in algorithms]
    # A tile sheds rows only if all its runs do, and the order of their lengths sorts them in part.
    return float(all(sheds_half) if in_step else np.mean(sheds_half) ** 2)


def _generations(algorithm: Algorithm) -> float:
    """Count a run's generations for each evaluation, if its size falls linearly in those."""
    first = algorithm.pop_size
    last = _last_size(algorithm)
    if last == first:
        return 1 / first
    return math.log(first / last) / (first - last)


def longest_first(algorithms: Sequence[Algorithm]) -> np.ndarray:
    """Order settings of DE by their generations, since a tile waits for its longest run."""
    return np.argsort([-_generations(one) for one in algorithms], kind="stable")


def _by_size(
    places: np.ndarray, sizes: np.ndarray, generations: np.ndarray, work: float, costs: Costs
) -> _Split:
    """Cut settings into the cheapest ranges of sizes, if each takes `work` without padding."""
    ordered = places[np.argsort(sizes[places], kind="stable")]
    distinct, firsts = np.unique(sizes[ordered], return_index=True)
    cuts = np.append(firsts, len(ordered))
    generations_before = np.append(0, np.cumsum(generations[ordered]))[cuts]
    longest = np.maximum.reduceat(generations[ordered], firsts)  # of each size

    # For each cut, the cheapest way to cover all before it, and where its last range begins.
    cheapest = np.zeros(len(cuts))
    begins = np.zeros(len(cuts), int)
    for end, rows in enumerate(distinct, start=1):
        computed = generations_before[end] - generations_before[:end]
        if costs.in_step:  # all wait for the longest run
            computed = (cuts[end] - cuts[:end]) * np.maximum.accumulate(longest[:end][::-1])[::-1]
        totals = cheapest[:end] + costs.price + work * rows * computed
        begins[end] = totals.argmin()
        cheapest[end] = totals.min()

    parts = []
    end = len(distinct)
    while end:
        part = ordered[cuts[begins[end]] : cuts[end]]
        parts.append(part[np.argsort(-generations[part], kind="stable")])
        end = begins[end]
    return _Split(parts[::-1], cheapest[-1])


def ranges(least: int, greatest: int, costs: Costs) -> list[int]:
    """Choose each program's rows, for runs whose sizes are spread evenly on a logarithmic scale."""
    sizes = np.geomspace(least, greatest, _ASSUMED_SIZES).round().astype(int)
    work = costs.mixed_work / len(sizes)
    parts = _by_size(np.arange(len(sizes)), sizes, 1 / sizes, work, costs).parts
    return [int(sizes[part].max()) for part in parts]


def split(algorithms: Sequence[Algorithm], costs: Costs) -> list[np.ndarray]:
    """Split algorithms that can be stacked into those that should be.

    Returns:
        The places of each program's algorithms, from the longest run down.
    """
    everything = np.arange(len(algorithms))
    if not mixed.can_mix(algorithms[0]):
        return [everything]
    sizes = np.array([one.pop_size for one in algorithms])
    generations = np.array([_generations(one) for one in algorithms])
    combinations: dict[tuple[object, ...], list[int]] = {}
    for place, one in enumerate(algorithms):
        names = tuple(getattr(one, field) for field in mixed.OPERATORS)
        has_state = (bool(getattr(one, field)) for field in ("archive", "final_size"))
        combinations.setdefault((*names, *has_state), []).append(place)

    together = _by_size(everything, sizes, generations, costs.mixed_work, costs)
    if together.cost <= len(combinations) * costs.price + len(algorithms) * costs.work:
        return together.parts  # no finer split can cost less
    apart = [
        _by_size(np.array(places), sizes, generations, costs.work, costs)
        for places in combinations.values()
    ]
    if together.cost <= math.fsum(one.cost for one in apart):
        return together.parts
    return [part for one in apart for part in one.parts]
