"""Read from a run that has ended what its status does not tell, such as noise or several minima."""

import dataclasses
import math

import jax
import numpy as np

from jaxde.algorithms import Auto
from jaxde.algorithms.auto.convergence import NEAR
from jaxde.algorithms.auto.pooled import Pooled
from jaxde.core.state import Run
from jaxde.core.stopping import Status
from jaxde.core.task import Task
from jaxde.evaluation.cache import Entry, points_of
from jaxde.evaluation.objective import PythonObjective
from jaxde.result import Result
from jaxde.runtime.noisiness import Calls
from jaxde.spec.space import Space
from jaxde.spec.values import Values

_NOISY = (
    "The function seems noisy: nearly equal points gave unlike values, so fun may be a lucky draw. "
    "Pass noisy=True and draw from its key, or fix the function's seed."
)
_NOISY_CONSTRAINT = (
    "A constraint seems noisy: nearly equal points gave unlike values, so x may be feasible only "
    "by luck. Fix the constraint's seed, and leave a margin."
)
_UNCHECKED = "x is a known point, whose value there was no time to check."
_SEVERAL_MINIMA = "The search saw several equally good minima, and x is only one of them."


def _in_widths(space: Space, points: np.ndarray) -> np.ndarray:
    """Measure real variables in their widths. Two integers or items are never nearly equal."""
    n = points.shape[1]
    widths = np.where(space.widths[:n] > 0, space.widths[:n], 1)
    if space.integer is not None:
        widths = np.where(space.integer, 1, widths)
    if space.log is not None:
        is_real = space.log if space.integer is None else space.log & ~space.integer
        points = np.log(points, out=points.copy(), where=is_real)
    return points / widths


def _noise(task: Task, python: PythonObjective, entries: list[Entry], drawn: slice) -> str | None:
    """Return the message for a function or a constraint that seems noisy, if one does."""
    table = np.array([entry.call.value for entry in entries])[:, None]
    slack = np.empty(0)
    if python.band is not None and python._constraint_calls:
        table = np.hstack([table, python._constraint_table([entry.call for entry in entries])])
        slack = np.ravel(python.band.slack)
    is_finite = np.isfinite(table).all(axis=1)
    points = _in_widths(task.space, points_of(entries, python.problem.dim))
    is_random = np.zeros(len(points), bool)
    is_random[drawn] = True
    calls = Calls(points[is_finite], is_random[is_finite])
    values, *constraints = table[is_finite].T
    if calls.seem_noisy(values):
        return _NOISY
    # Projection leaves only rounding in the values of an equality, and of any that follow from it.
    tolerance = float(max(slack.max(initial=0), np.finfo(task.space.lower.dtype).eps ** 0.75))
    if any(calls.seem_noisy(column, tolerance) for column in constraints):
        return _NOISY_CONSTRAINT
    return None


def _minima(task: Task, run: Run) -> tuple[np.ndarray, np.ndarray, float]:
    """Return the points at which the default's searches ended, their fitness, and its error."""
    algorithm = task.algorithm
    if not isinstance(algorithm, Auto) or algorithm.form == "first":
        return np.empty((0, task.dim)), np.empty(0), 0.0
    evidence = run.search.memory[1].evidence
    ends = (evidence.settled, evidence.descended, evidence.probed, evidence.runner_up)
    free, fitness = jax.tree.map(lambda *each: np.stack(each), *ends)
    population = run.search.population
    x = np.tile(population.x[0], (len(ends) + 1, 1))
    x[:-1, algorithm._free.of(np.arange(task.dim))] = free
    return x, np.append(fitness, population.fitness[0]), float(evidence.margin)


def _has_several_minima(task: Task, run: Run, called: np.ndarray, values: np.ndarray) -> bool:
    """Return True if a search ended far from the answer, or a call was made there, as low."""
    outcome = run.outcome
    has_ends = run.search.memory is not None
    if not (isinstance(task.algorithm, Auto | Pooled) and has_ends and outcome.values.feasible):
        return False
    least = float(outcome.fitness)
    fall = float(run.first_fitness) - least
    if not (fall > 0 and math.isfinite(least)):  # then it has seen no more than a plateau
        return False

    space = task.space
    x, fitness, error = _minima(task, run)
    eps = float(np.finfo(space.lower.dtype).eps)
    margin = eps**0.75 * abs(least) + eps**0.85 * min(fall, 1) + error
    is_tied = abs(values - least) <= margin
    if outcome.status != Status.CONVERGED:  # exactly equal calls may then lie on a plateau
        is_tied &= values != least
    as_good = np.concatenate([space.decode(x[abs(fitness - least) <= margin], np), called[is_tied]])
    best = space.encode(outcome.x, np)
    scale = np.minimum(space.widths, np.maximum(abs(best), 1))
    # The floor of a single flat bowl is that wide, if its values have few digits to differ in.
    near = np.maximum(NEAR * scale, (margin / fall) ** 0.25 * space.widths)
    return bool((abs(space.encode(as_good, np) - best) > near).any())


def diagnosed(
    result: Result, task: Task, run: Run, python: PythonObjective, has_known: bool
) -> Result:
    """Add to a result's message what the run has seen. A noisy function gets no success."""
    if python.noisy:
        return result._with(result._listing, is_noisy=True)
    entries = [] if python.cache is None else python.cache.listed()
    points = points_of(entries, python.problem.dim)
    values = Values(np.empty(0))
    if entries:
        values = python.values_of([entry.call for entry in entries], np.dtype(float))

    if python.cache is not None:
        is_given = has_known or not isinstance(task.algorithm.start, str)
        is_random = not (is_given or python.has_equalities or python.cache.forgotten)
        size = task.algorithm.pop_size if is_random else 0
        # The first trials are as good as random too, unless they have parts of x0.
        drawn = slice(2 * size) if task.space.x0 is None else slice(1, size)
        noise = _noise(task, python, entries, drawn)
        if noise is not None:
            # What the search says of its own end, such as that it converged, no longer holds.
            is_claim = result.feasible and result.status in (Status.TARGET, Status.CONVERGED)
            message = noise if is_claim else f"{noise} {result.message}"
            failed = dataclasses.replace(result, success=False)
            return failed._with(result._listing, message, is_noisy=True)

    is_called = (points == run.outcome.x).all(axis=1).any() if has_known else True
    if result.status == Status.MAX_TIME and not is_called:
        return result._with(result._listing, f"{result.message} {_UNCHECKED}")
    if _has_several_minima(task, run, points, np.where(values.feasible, values.fun, np.inf)):
        return result._with(result._listing, f"{result.message} {_SEVERAL_MINIMA}")
    return result
