"""Whether a population has nothing more to give."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxde.operators.population import Population


def collapsed(population: Population, widths: Array, tol: ArrayLike, varied: ArrayLike) -> Array:
    """Whether the members have gathered to within `tol`, or all tie though values once `varied`.

    `tol` is a share of max(|x|, 1), or of `widths` if that is smaller, so that generous bounds
    cost no accuracy. A variable close to 0 must also be known to three digits, down to tol^3 or
    1e-16 of that scale. Neither test depends on the objective's offset or scale. The second is
    for where rounding, or a variable with no effect, hides further progress.
    """
    x, fitness, live = population.x, population.fitness, population.live
    highest = jnp.max(x, axis=0, where=live[:, None], initial=-jnp.inf)
    lowest = jnp.min(x, axis=0, where=live[:, None], initial=jnp.inf)
    eps, size = float(jnp.finfo(x.dtype).eps), abs(highest)
    scale = jnp.minimum(widths, jnp.maximum(size, 1))
    resolved = jnp.maximum(1e-3 * size, jnp.maximum(jnp.asarray(tol) ** 3, 1e-16) * scale)
    allowed = jnp.maximum(jnp.minimum(tol * scale, resolved), 2 * eps * size)
    best, worst = fitness.min(), jnp.max(fitness, where=live, initial=-jnp.inf)
    return jnp.all(highest - lowest <= allowed) | (varied & (worst - best <= 2 * eps * abs(best)))
