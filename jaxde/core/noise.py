"""Choose and measure a noisy run's answer, since its lowest value is a lucky draw."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.core import inputs
from jaxde.core.state import Run
from jaxde.core.task import Task
from jaxde.objective.protocol import Objective
from jaxde.operators import draws
from jaxde.operators.population import best_index, ranking
from jaxde.spec.values import Values, fitness


def _candidates(task: Task, run: Run) -> Array:
    """Return the centres of all members and of the better half, the second best and the best."""
    population = run.search.population
    best_first = population.x[ranking(population.fitness)]
    place = jnp.arange(len(best_first), dtype=np.int32)[:, None]
    centre = jnp.mean(best_first, axis=0, where=place < population.members)
    better_centre = jnp.mean(best_first, axis=0, where=place < (population.members + 1) // 2)

    space = task.space
    x = jnp.stack([centre, better_centre, best_first[1]])
    x = jnp.clip(x, space.lower[None], space.upper[None])  # a mean can round past a bound
    return jnp.concatenate([space.decode(x), run.outcome.x[None]])


def _mean_values(objective: Objective, points: Array, key_data: Array) -> Values:
    """Average each point's values over an equal share of the keys."""
    xp = objective.xp
    repeated = jnp.repeat(points, len(key_data) // len(points), axis=0)
    values = objective(xp.array(repeated), xp.array(key_data))
    return jax.tree.map(lambda column: column.reshape(len(points), -1).mean(axis=1), values)


def settle(task: Task, run: Run, objective: Objective | None = None) -> Run:
    """Choose among four points with half of the reserve, and measure the winner with the rest."""
    objective = objective or task.objective
    assert objective is not None and task.reserve is not None
    reserve = task.reserve.evaluations
    old = run.outcome
    key_data = inputs.noise_key_data(task, draws.as_keys(inputs.key_words(task, old.nfev, reserve)))
    assert key_data is not None
    for_choosing, for_measuring = jnp.split(key_data, 2)

    points = _candidates(task, run)
    x = points[best_index(fitness(_mean_values(objective, points, for_choosing)))]
    measured = _mean_values(objective, x[None], for_measuring)
    values = jax.tree.map(lambda column: jnp.asarray(column[0]), measured)
    outcome = old._replace(x=x, values=values, fitness=fitness(values), nfev=old.nfev + reserve)
    return run._replace(outcome=outcome)
