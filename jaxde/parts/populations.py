"""Sort and shrink a population, and test whether it has collapsed."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxde import _loops
from jaxde.operators.population import Population, ranking, take
from jaxde.parts.state import Context, State, rarely

# Rows in each stage, as shares of the first size. A run uses as many as its work pays for. All ten
# hold the padding to about 1.2 times the evaluations counted, where a single stage would cost 5.
_STAGES = (1.0, 0.78, 0.58, 0.43, 0.3, 0.21, 0.135, 0.085, 0.048, 0.022)


def stages(first: int, last: int) -> tuple[int, ...]:
    """Plan the array sizes for a population that goes from `first` to `last` members.

    Returns:
        Falling numbers of rows, for `Algorithm.capacities`.

    Examples:
        >>> stages(10, 4)
        (10, 8, 6, 4)
    """
    if first < last:
        raise ValueError(f"pop_size = {first} is too small: use at least final_size = {last}.")
    return tuple(sorted({max(last, round(share * first)) for share in _STAGES}, reverse=True))


def linear_size(first: Array | int, last: Array | int, context: Context) -> Array:
    """Shrink a size linearly over the budget (Polakova 2016, eq. 8).

    Returns:
        first - (first - last) nfev / max_evals, before rounding.
    """
    dtype = context.lower.dtype
    return first - (first - last) * context.nfev.astype(dtype) / context.max_evals.astype(dtype)


def resize(population: Population, size: Array) -> Population:
    """Keep the first `size` rows live, and rank the others last.

    Returns:
        The population, in the same rows.
    """
    resized = population._replace(size=size)
    return resized._replace(fitness=jnp.where(resized.live, population.fitness, jnp.inf))


def without_worst(state: State, size: Array) -> State:
    """Drop the worst members until `size` are left. The others keep their order and traits."""

    def drop(old: State) -> State:
        x, fitness, _ = old.population
        rows = len(x)
        by_rank = ranking(fitness)
        is_kept = jnp.arange(rows, dtype=np.int32) < size
        order = jnp.sort(jnp.where(is_kept, by_rank, by_rank + rows)) % rows
        x, fitness, traits = jax.tree.map(lambda one: take(one, order), (x, fitness, old.traits))
        return State(resize(Population(x, fitness), size), traits)

    # On an accelerator, deciding whether to sort would cost more than the sorting.
    kept = lax.platform_dependent(
        State(state.population, state.traits),
        cpu=functools.partial(rarely, size < state.population.members, drop),
        default=drop,
    )
    return kept._replace(memory=state.memory)


def best_first(population: Population) -> Population:
    """Sort a population, so that the elite is a prefix and the worst are dropped by cutting.

    Returns:
        The sorted population.
    """
    order = ranking(population.fitness)
    population = population._replace(x=_loops.stored(population.x))
    return population._replace(x=take(population.x, order), fitness=take(population.fitness, order))


def collapsed(population: Population, widths: Array, tol: ArrayLike, varied: ArrayLike) -> Array:
    """Test whether the members have gathered to within `tol`, or all tie though values `varied`.

    `tol` is a share of max(|x|, 1), or of `widths` if that is smaller, so that generous bounds
    cost no accuracy. A variable close to 0 must also be known to three digits, down to tol^3 or
    1e-16 of that scale. Neither test depends on the objective's offset or scale. The second is
    for where rounding, or a variable with no effect, hides further progress.

    Returns:
        One flag.
    """
    x = population.x
    fitness = population.fitness
    live = population.live
    highest = jnp.max(x, axis=0, where=live[:, None], initial=-jnp.inf)
    lowest = jnp.min(x, axis=0, where=live[:, None], initial=jnp.inf)
    eps = float(jnp.finfo(x.dtype).eps)
    size = abs(highest)
    scale = jnp.minimum(widths, jnp.maximum(size, 1))
    resolved = jnp.maximum(1e-3 * size, jnp.maximum(jnp.asarray(tol) ** 3, 1e-16) * scale)
    allowed = jnp.maximum(jnp.minimum(tol * scale, resolved), 2 * eps * size)
    best = fitness.min()
    worst = jnp.max(fitness, where=live, initial=-jnp.inf)
    return jnp.all(highest - lowest <= allowed) | (varied & (worst - best <= 2 * eps * abs(best)))
