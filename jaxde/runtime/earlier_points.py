"""Starting a run from what is already known: the user's points, or a run with a smaller budget."""

import math
from typing import NamedTuple

import numpy as np

from jaxde._checks import MAX_COUNT
from jaxde.core import step
from jaxde.core.task import Task
from jaxde.evaluation.cache import Entry, as_bytes, points_of
from jaxde.evaluation.objective import PythonObjective
from jaxde.evaluation.table import Known
from jaxde.operators import draws
from jaxde.spec.space import Space

# Members differ by this share of some variable's range. Without a gap, the last points of an
# earlier descent would make a population that has collapsed already.
_GAP = 0.05


class SmallerRun(NamedTuple):
    """What is taken over from a run whose budget has been raised."""

    members: np.ndarray  # in the search's coordinates
    best: np.ndarray  # the function's point
    nfev: int
    nit: int


def take_in(objective: PythonObjective, known: Known) -> None:
    """Put the known outcomes in the ledger."""
    assert objective.cache is not None
    rows = [row for row, call in enumerate(known.calls) if call is not None]
    calls = [call for call in known.calls if call is not None]
    if known.constraint_sizes:
        objective.expect_constraints(known.constraint_sizes)
    elif objective.constrained:
        measured = objective.constraints_at(known.points[rows])
        calls = [
            call._replace(constraints=other.constraints)
            for call, other in zip(calls, measured, strict=True)
        ]
    points = as_bytes(known.points[rows])
    objective.cache.know(Entry(-1, x, b"", call) for x, call in zip(points, calls, strict=True))


def evaluate_the_others(objective: PythonObjective, known: Known, task: Task) -> None:
    """Evaluate the known points that came without a value."""
    points = known.points[[call is None for call in known.calls]].astype(task.space.lower.dtype)
    assert objective.cache is not None
    if len(np.unique(points[~objective.cache.has(points)], axis=0)) > task.limits.max_evals:
        raise ValueError(
            f"known has {len(points)} points without a value, which is more than the search's "
            f"budget of {task.limits.max_evals}: raise max_evals."
        )
    key_data = None
    if objective.noisy:  # keys that no evaluation of the search will have
        keys = draws.as_keys(step.key_words(task, MAX_COUNT, len(points)))
        key_data = np.asarray(step.noise_key_data(task, keys))
    objective(points, key_data)


def ranked(objective: PythonObjective, entries: list[Entry]) -> list[Entry]:
    """Those that have a value or a violation to go by, the best first."""
    values = objective.values_of([entry.call for entry in entries])
    violations = np.zeros(len(entries)) if values.violation is None else values.violation
    is_telling = np.where(violations > 0, violations < math.inf, ~np.isnan(values.fun))
    return [entries[row] for row in np.lexsort((values.fun, violations)) if is_telling[row]]


def _spread_out(x: np.ndarray, taken: np.ndarray, space: Space, count: int) -> list[int]:
    """The first rows of x, up to so many, that keep a gap from each other and from those taken."""
    rows = np.arange(len(x))

    def apart_from(point: np.ndarray) -> np.ndarray:
        return rows[(abs(x[rows] - point) > _GAP * space.widths).any(axis=1)]

    for point in taken:
        rows = apart_from(point)
    chosen: list[int] = []
    while len(rows) and len(chosen) < count:
        chosen.append(int(rows[0]))
        rows = apart_from(x[rows[0]])
    return chosen


def _in_search(space: Space, points: np.ndarray) -> np.ndarray:
    x = space.encode(points, np).astype(space.lower.dtype)
    return np.clip(x, space.lower, space.upper)


def first_members(
    task: Task, objective: PythonObjective | None, smaller: SmallerRun | None
) -> np.ndarray:
    """Some or all of a first population: the best point, any earlier members, and others apart."""
    space = task.space
    size = task.algorithm.pop_size
    members = np.empty((0, task.dim), space.lower.dtype)
    if smaller is not None:
        members = smaller.members[:size]
    elif space.x0 is not None:
        members = space.x0[None]

    if objective is None or objective.cache is None:
        assert smaller is not None
        return _with_best(members, _in_search(space, smaller.best), space, size)
    entries = ranked(objective, objective.cache.had())
    if not entries:
        return members
    x = _in_search(space, points_of(entries, objective.problem.dim))
    members = _with_best(members, x[0], space, size)
    rows = _spread_out(x, members, space, size - len(members))
    chosen = [0, *rows]
    objective.cache.equate(space.decode(x[chosen], np), [entries[row] for row in chosen])
    return np.concatenate([members, x[rows]])


def _with_best(members: np.ndarray, best: np.ndarray, space: Space, size: int) -> np.ndarray:
    if (space.decode(members, np) == space.decode(best, np)).all(axis=1).any():
        return members
    return np.concatenate([members[: size - 1], best[None]])
