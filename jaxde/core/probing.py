"""Learn an algorithm's shapes and names by tracing its methods on abstract inputs."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde._precision import current_float
from jaxde.core import checked_calls
from jaxde.evaluation.direct_call import as_keys
from jaxde.parts import Algorithm, Context, Population, State, Trials
from jaxde.spec.values import Values


class Outline(NamedTuple):
    """Holds the rows of an algorithm's asks, and the names of what can be recorded."""

    rows: int
    controls: list[str]
    measures: list[str]


def keys_from(key_data: Array, rows: int) -> Array:
    """Return `rows` copies of the key that has these words."""
    return as_keys(jnp.broadcast_to(key_data, (rows, 2)))


def trials_of(algorithm: Algorithm, keys: Array, state: State, context: Context) -> Trials:
    """Return a generation's trials, by the method that the loop would call."""
    if not algorithm.immediate:
        return checked_calls.ask(algorithm, keys, state, context)

    def trial(key: Array, i: Array) -> Trials:
        return checked_calls.trial(algorithm, key, i, state, context)

    return jax.vmap(trial)(keys, jnp.arange(len(keys), dtype=np.int32))


def outline(algorithm: Algorithm, n: int) -> Outline:
    """Return the outline of an algorithm that `bind` returned, on n variables."""
    found = []

    def first_generation(algorithm: Algorithm, x: Array, key_data: Array, count: Array) -> None:
        keys = keys_from(key_data, len(x))
        state = checked_calls.init(algorithm, keys, Population(x, x[:, 0]), Values(x[:, 0]))
        rows, _ = checked_calls.asks(algorithm, state)
        context = Context(x[0], x[0], count, count, count, x[0, 0])
        trials = trials_of(algorithm, keys_from(key_data, rows), state, context)
        measures = checked_calls.measures(algorithm, state)
        found.append(Outline(rows, list(trials.controls), list(measures)))

    x = jax.ShapeDtypeStruct((algorithm.pop_size, n), current_float())
    jax.eval_shape(first_generation, algorithm, x, np.zeros(2, np.uint32), np.int32(0))
    return found[0]
