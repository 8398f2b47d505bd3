"""Start one run from what is already there: a saved state, known points, or a smaller budget."""

import functools
import math
from typing import NamedTuple

import numpy as np

from jaxde._checks import MAX_COUNT
from jaxde.core import inputs, snapshots
from jaxde.core.state import Run
from jaxde.core.stopping import Status
from jaxde.core.task import Task
from jaxde.evaluation.cache import CacheHits, Entry, as_bytes, points_of
from jaxde.evaluation.objective import PythonObjective
from jaxde.evaluation.table import Known
from jaxde.files.checkpoint import Arrays
from jaxde.operators import draws
from jaxde.runtime import known_answers
from jaxde.runtime.checkpointing import Saver
from jaxde.spec.space import Space

ONLY_RUN = np.zeros(1, int)

# Members differ by this share of some variable's range. Without a gap, the last points of an
# earlier descent would make a population that has collapsed already.
_GAP = 0.05


class SmallerRun(NamedTuple):
    """Holds what is taken over from a run whose budget has been raised."""

    members: np.ndarray  # in the search's coordinates
    best: np.ndarray  # the function's point
    nfev: int
    nit: int


class Saved(NamedTuple):
    """Holds a run to resume, one with a smaller budget, or neither."""

    run: Run | None = None
    smaller: SmallerRun | None = None
    hits: CacheHits = CacheHits()
    budget: int = 0
    has_journal: bool = False  # older formats had none

    @property
    def nfev(self) -> int:
        """Return the evaluations that the saved state has had."""
        if self.run is not None:
            return int(self.run.outcome.nfev)
        return 0 if self.smaller is None else self.smaller.nfev


# Checkpoints


def _restore(task: Task, first_budget: int, _: np.ndarray, capacity: int, lanes: Arrays) -> Saved:
    arrays = {name: array[0] for name, array in lanes.items()}
    budget = int(arrays.get("budget", first_budget))
    hits = CacheHits(*map(int, arrays.get("repeats", ())))
    if budget == task.budget:
        return Saved(snapshots.restore_runs(task, capacity, arrays), None, hits, budget)
    has_value = arrays["state/search/population/fitness"] < np.inf
    smaller = SmallerRun(
        members=arrays["state/search/population/x"][has_value],
        best=arrays["state/outcome/x"],
        nfev=int(arrays["state/outcome/nfev"]),
        nit=int(arrays["state/outcome/nit"]),
    )
    return Saved(None, smaller, hits._replace(idle=0), budget)


def load(saver: Saver, task: Task, first_budget: int, is_python: bool) -> Saved:
    """Load the latest state that is whole, from a checkpoint that began with `first_budget`."""
    saver.restore()
    # A function that has given no value cannot be recognised, and may since have been repaired.
    if is_python and not saver.folder.has_values(""):
        saver.clear()
    for _, saved in saver.states(ONLY_RUN, functools.partial(_restore, task, first_budget)):
        return saved
    return Saved()


def connect(saver: Saver, task: Task, objective: PythonObjective | None, saved: Saved) -> None:
    """Fill the evaluation cache from the checkpoint, and have all that is new saved there."""

    def extras() -> Arrays:
        hits = CacheHits() if objective is None else objective.run_cache.hits
        return {"budget": np.array(task.budget), "repeats": np.array(hits)}

    saver.extras = extras
    if objective is None:
        return
    journal = saver.folder.journal
    cache = objective.run_cache
    for entry in journal.entries(expected=saved.nfev if saved.has_journal else 0):
        objective.failures.note(entry.call)
        cache.restore(entry, saved.nfev)
    if journal.constraint_sizes:
        objective.expect_constraints(journal.constraint_sizes)

    # However short its time is, a run that resumes gets one new call.
    deadline = objective.deadline
    if saved.nfev or objective.failures.any_call:
        objective.deadline = math.inf

    def save(entry: Entry) -> None:
        journal.add(entry, objective.constraint_sizes)
        if objective.deadline == math.inf:
            objective.deadline = deadline

    cache.on_entry = save


# Known points


def _add_known(objective: PythonObjective, known: Known) -> None:
    """Put the known evaluations in the cache."""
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
    entries = (Entry(-1, x, b"", call) for x, call in zip(points, calls, strict=True))
    cache = objective.run_cache
    cache.add_known(entries)
    cache.kept_back = int(bool(calls) and not objective.noisy)  # to check the best of them
    known_answers.distrust_if_contradicted(cache)


def _evaluate_the_others(objective: PythonObjective, known: Known, task: Task) -> None:
    """Evaluate the known points that came without a value."""
    points = known.points[[call is None for call in known.calls]].astype(task.space.lower.dtype)
    budget = min(task.limits.with_spare, objective.run_cache.room)
    if len(np.unique(points[~objective.run_cache.has(points)], axis=0)) > budget:
        raise ValueError(
            f"known has {len(points)} points without a value, which is more than the search's "
            f"budget of {budget}: raise max_evals."
        )
    key_data = None
    if objective.noisy:  # keys that no evaluation of the search will have
        keys = draws.as_keys(inputs.key_words(task, MAX_COUNT, len(points)))
        key_data = np.asarray(inputs.noise_key_data(task, keys))
    objective(points, key_data)


# The first population


def _spread_out(x: np.ndarray, taken: np.ndarray, space: Space, count: int) -> list[int]:
    """Choose up to so many rows of x, in order, that keep a gap from each other and those taken."""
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


def _with_best(members: np.ndarray, best: np.ndarray, space: Space, size: int) -> np.ndarray:
    if (space.decode(members, np) == space.decode(best, np)).all(axis=1).any():
        return members
    return np.concatenate([members[: size - 1], best[None]])


def _first_members(
    task: Task, objective: PythonObjective | None, smaller: SmallerRun | None
) -> np.ndarray:
    """Choose first members: the best point, any earlier members, and others that lie apart."""
    space = task.space
    size = task.algorithm.pop_size
    members = np.empty((0, task.dim), space.lower.dtype)
    if smaller is not None:
        members = smaller.members[:size]
        if objective is None:
            members = _with_best(members, _in_search(space, smaller.best), space, size)
    elif space.x0 is not None:
        members = space.x0[None]

    entries = [] if objective is None else objective.ranked(objective.run_cache.counted())
    if objective is None or not entries:
        return members
    x = _in_search(space, points_of(entries, objective.problem.dim))
    members = _with_best(members, x[0], space, size)
    rows = _spread_out(x, members, space, size - len(members))
    chosen = [0, *rows]
    objective.run_cache.add_aliases(space.decode(x[chosen], np), [entries[row] for row in chosen])
    return np.concatenate([members, x[rows]])


def _check_room(task: Task, objective: PythonObjective | None, smaller: SmallerRun) -> None:
    """Refuse a budget without room for a first population, unless the cache can supply that."""
    if objective is not None and not objective.noisy:
        return
    spent = smaller.nfev if objective is None else objective.run_cache.count
    lacking = spent + task.algorithm.pop_size - int(task.limits.with_spare)
    if lacking > 0:
        raise ValueError(
            "a run with a larger budget begins with a new population, for which this max_evals "
            f"leaves no room: raise it by at least {lacking} more."
        )


def prepare(
    task: Task, objective: PythonObjective | None, saved: Saved, known: Known | None
) -> Task:
    """Take in what is saved or known, and return the task whose first population holds it."""
    if objective is not None:
        objective.run_cache.count = saved.nfev
        objective.run_cache.hits = saved.hits
        if saved.smaller is not None:
            objective.run_cache.count_uncounted()
        if known is not None:
            _add_known(objective, known)

    if saved.smaller is not None:
        _check_room(task, objective, saved.smaller)
    elif saved.run is None and known is not None and objective is not None:
        _evaluate_the_others(objective, known, task)
    else:
        return task
    members = _first_members(task, objective, saved.smaller)
    return task._replace(space=task.space._replace(x0=members))


def without_known(run: Run, task: Task, objective: PythonObjective) -> Saved:
    """Return the start of a search that goes on from the run's own evaluations alone."""
    cache = objective.run_cache
    members = np.empty((0, task.dim), task.space.lower.dtype)
    smaller = SmallerRun(members, run.outcome.x, cache.count, int(run.outcome.nit))
    return Saved(None, smaller, cache.hits._replace(idle=0))


def continued(first: Run, smaller: SmallerRun, max_evals: int, is_compiled: bool) -> Run:
    """Move a first population to the place in the larger budget where the smaller run ended."""
    uncounted = np.int32(smaller.nfev if is_compiled else 0)  # a cache has counted them already
    outcome = first.outcome._replace(nfev=first.outcome.nfev + uncounted, nit=np.int32(smaller.nit))
    if outcome.running and outcome.nfev >= max_evals:
        outcome = outcome._replace(status=np.int32(Status.MAX_EVALS))
    memory = {name: count + uncounted for name, count in first.stopping.items()}
    return first._replace(outcome=outcome, stopping=memory)
