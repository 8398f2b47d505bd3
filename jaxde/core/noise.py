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
from jaxde.spec.values import Values, fitness, jitted_fitness


@jax.jit  # so that on the host it is one program, and not one for each operation
def _best_of(values: Values) -> Array:
    return best_index(fitness(values))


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


def what_to_measure(task: Task, run: Run) -> tuple[Array, Array]:
    """Return the four candidate points, and a key for each evaluation of the reserve."""
    assert task.reserve is not None
    words = inputs.key_words(task, run.outcome.nfev, task.reserve.evaluations)
    key_data = inputs.noise_key_data(task, draws.as_keys(words))
    assert key_data is not None
    return _candidates(task, run), key_data


def _mean_values(objective: Objective, points: Array, key_data: Array) -> Values:
    """Average each point's values over an equal share of the keys."""
    xp = objective.xp
    repeated = xp.repeat(points, len(key_data) // len(points), axis=0)
    values = objective(repeated, key_data)
    return jax.tree.map(lambda column: column.reshape(len(points), -1).mean(axis=1), values)


def measure(run: Run, objective: Objective, points: Array, key_data: Array) -> Run:
    """Choose among the points with half of the keys, and measure the winner with the rest."""
    for_choosing, for_measuring = objective.xp.split(key_data, 2)
    x = points[_best_of(_mean_values(objective, points, for_choosing))]
    values = jax.tree.map(lambda column: column[0], _mean_values(objective, x[None], for_measuring))
    nfev = run.outcome.nfev + len(key_data)
    outcome = run.outcome._replace(x=x, values=values, fitness=jitted_fitness(values), nfev=nfev)
    return run._replace(outcome=outcome)


def settle(task: Task, run: Run) -> Run:
    """Spend the reserve on the answer, inside a program."""
    assert task.objective is not None
    return measure(run, task.objective, *what_to_measure(task, run))
