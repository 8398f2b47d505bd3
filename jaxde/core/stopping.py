"""When a run ends, and why."""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.operators.population import Population


class Status(enum.IntEnum):
    """Why a run ended. Tables show the name in lower case."""

    RUNNING = 0
    TARGET = 1
    CONVERGED = 2
    MAX_EVALS = 3
    MAX_GENERATIONS = 4
    MAX_TIME = 5
    CALLBACK = 6
    ALL_NAN = 7


class Limits(NamedTuple):
    """A rule that is None is not compiled at all."""

    max_evals: Any
    max_generations: Any
    target: Any  # for the error; -inf for none
    min_variance: Any = None
    tol: Any = None


def collapsed(population: Population, widths: Array, tol: Array, improved: Array) -> Array:
    """Whether the members have gathered to within `tol`, or all tie after some progress.

    `tol` is a share of max(|x|, 1), or of the start range if that is smaller, so that generous
    bounds cost no accuracy. Neither test depends on the objective's offset or scale. The second is
    for where rounding, or a variable with no effect, hides further progress.
    """
    x, fitness, live = population.x, population.fitness, population.live
    highest = jnp.max(x, axis=0, where=live[:, None], initial=-jnp.inf)
    lowest = jnp.min(x, axis=0, where=live[:, None], initial=jnp.inf)
    eps = float(jnp.finfo(x.dtype).eps)
    scale = jnp.minimum(widths, jnp.maximum(abs(highest), 1))
    gathered = jnp.all(highest - lowest <= jnp.maximum(tol * scale, 2 * eps * abs(highest)))
    best, worst = fitness.min(), jnp.max(fitness, where=live, initial=-jnp.inf)
    return (tol > 0) & (gathered | (improved & (worst - best <= 2 * eps * abs(best))))


def first_reason(*reasons: tuple[Any, Status]) -> Array:
    """The status of the first condition that holds."""
    status = jnp.asarray(Status.RUNNING.value, np.int32)
    for holds, reason in reversed(reasons):
        status = jnp.where(holds, np.int32(reason.value), status)
    return status
