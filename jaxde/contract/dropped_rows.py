"""Find a use of the rows that a shrinking population has dropped.

A large sweep cuts those rows off and a small one does not, so a seed's run would depend on that.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.core import inputs, kernel
from jaxde.core.state import Run
from jaxde.core.task import Task
from jaxde.parts import Population
from jaxde.spec.values import Values


@jax.jit
def _next_generation(task: Task, run: Run) -> tuple[Array, Array, Population]:
    """Return the trials, how many of them count, and the population that they leave."""
    proposal = kernel.ask(task, run)
    x = proposal.trials.x
    after = kernel.tell(task, run, proposal, Values((x**2).sum(axis=1)))
    return x, inputs.trial_count(task, run), after.search.population


def _live_points(task: Task, run: Run) -> np.ndarray:
    trials, count, population = jax.tree.map(np.asarray, _next_generation(task, run))
    return np.concatenate([trials[:count], population.x[: population.members]])


def _with_other_dropped_rows(task: Task, run: Run) -> Run:
    population = run.search.population
    rows = jnp.arange(run.capacity)[:, None]
    mirrored = (task.space.lower + task.space.upper)[None] - population.x
    x = jnp.where(rows < task.algorithm.rows_needed(run.search), population.x, mirrored)
    return run._replace(search=run.search._replace(population=population._replace(x=x)))


def _uses_them(task: Task, run: Run) -> bool:
    needed = int(task.algorithm.rows_needed(run.search))
    others = [_with_other_dropped_rows(task, run)]
    capacity = min(rows for rows in (run.capacity, *task.algorithm.capacities()) if rows >= needed)
    if capacity < run.capacity:
        others.append(run._replace(search=task.algorithm.trim(run.search, capacity)))
    points = _live_points(task, run)
    for other in others:
        changed = _live_points(task, other)
        if changed.shape != points.shape or not np.allclose(changed, points, 1e-6, 1e-9, True):
            return True
    return False


def uses_dropped_rows(task: Task, trajectory: list[Run]) -> bool:
    """Return True if moving or cutting off the dropped rows changes a generation of this run."""
    needed = np.array([int(task.algorithm.rows_needed(run.search)) for run in trajectory])
    shrunk = np.flatnonzero(needed < trajectory[0].capacity)
    if not len(shrunk):
        return False
    # With half gone, many draws would hit a dropped row, and enough trials are left to show it.
    halved = np.flatnonzero(needed <= trajectory[0].capacity // 2)
    return _uses_them(task, trajectory[halved[0] if len(halved) else shrunk[-1]])
