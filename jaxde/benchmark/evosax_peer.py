"""Run evosax's DE on Rastrigin's function, for comparisons of speed. It needs evosax installed."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde._types import Numbers, PyTree

_REACH = 5.12


def _rastrigin(points: Array) -> Array:
    return jnp.sum(points**2 - 10 * jnp.cos(2 * np.pi * points) + 10, axis=1)


def one_run(m: int, n: int, generations: int, F: float) -> Callable[[Numbers, Numbers], Array]:
    """Build DE/rand/1/bin with m members and n variables, whose trials are clipped to the bounds.

    Returns:
        `run(CR, seed)`, which gives the best value, and works under `jit` and `vmap`.
    """
    from evosax.algorithms import DifferentialEvolution

    def run(CR: Numbers, seed: Numbers) -> Array:
        de = DifferentialEvolution(m, jnp.zeros(n))
        params = de.default_params.replace(elitism=False, crossover_rate=CR, differential_weight=F)
        keys = jax.random.split(jax.random.key(seed), generations + 1)
        x = jax.random.uniform(keys[0], (m, n), minval=-_REACH, maxval=_REACH)

        def generation(state: PyTree, key: Array) -> tuple[PyTree, None]:
            trials, state = de.ask(key, state, params)
            trials = jnp.clip(trials, -_REACH, _REACH)
            return de.tell(key, trials, _rastrigin(trials), state, params)[0], None

        state, _ = jax.lax.scan(generation, de.init(keys[0], x, _rastrigin(x), params), keys[1:])
        return state.best_fitness

    return run
