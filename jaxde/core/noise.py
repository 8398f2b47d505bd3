"""The answer of a noisy run. Its lowest value is a lucky draw, so the answer is measured anew."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.core import step
from jaxde.core.step import Run
from jaxde.core.task import Task
from jaxde.objective.values import Values, fitness
from jaxde.operators import draws
from jaxde.operators.population import best_index, ranking


def _contenders(task: Task, run: Run) -> Array:
    """The luckiest point, the second best member, and the centres of all and of the better half."""
    population = run.search.population
    order = ranking(population.fitness)
    x, place = population.x[order], jnp.arange(len(order), dtype=np.int32)[:, None]
    sizes = (population.members, (population.members + 1) // 2)
    centres = [jnp.mean(x, axis=0, where=place < size) for size in sizes]
    inside = jnp.clip(jnp.stack([*centres, x[1]]), task.space.lower[None], task.space.upper[None])
    return jnp.concatenate([task.space.decode(inside), run.outcome.x[None]])


def settle(task: Task, run: Run, evaluate: Callable[[Array, Array], Values]) -> Run:
    """Choose among four points with half of the reserve, and measure the winner with the rest."""
    assert task.reserve is not None
    half, old = task.reserve.evaluations // 2, run.outcome
    keys = step.noise_keys(draws.as_keys(step.key_words(task, old.nfev, 2 * half)))

    def mean_values(points: Array, keys: Array) -> Values:
        values = evaluate(jnp.repeat(points, half // len(points), axis=0), keys)
        return jax.tree.map(lambda column: column.reshape(len(points), -1).mean(axis=1), values)

    points = _contenders(task, run)
    x = points[best_index(fitness(mean_values(points, keys[:half])))]
    values = jax.tree.map(lambda column: jnp.asarray(column[0]), mean_values(x[None], keys[half:]))
    new = old._replace(x=x, values=values, fitness=fitness(values), nfev=old.nfev + 2 * half)
    return run._replace(outcome=new)
