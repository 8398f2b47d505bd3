"""Compute what a generation starts from: its keys, its context and its number of trials."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde._types import Numbers
from jaxde.core import checked_calls, guard
from jaxde.core.recording import REPAIRED
from jaxde.core.state import Run
from jaxde.core.task import Task, inlined
from jaxde.operators import draws
from jaxde.operators.sampling import STARTS
from jaxde.parts import Context
from jaxde.parts.state import CountingRepairs

KeyWords = tuple[Array, Array]  # the first and the second word of each key


def asks(task: Task, run: Run) -> tuple[int, Numbers]:
    """Return the rows of the next generation, and how many of them the algorithm wants."""
    with inlined(task.code):
        return checked_calls.asks(task.algorithm, run.search)


def key_words(task: Task, nfev: Numbers, count: int) -> KeyWords:
    """Derive a key for each of the next evaluations from the seed and the evaluation's number."""
    numbers = jnp.asarray(nfev, np.uint32) + jnp.arange(count, dtype=np.uint32)
    return draws.fold_in_each(jnp.asarray(task.key), numbers)


def next_key_words(task: Task, run: Run, cache_hits: Array | None = None) -> KeyWords:
    """Derive the next generation's keys. Trials that the cache answered have used up keys too."""
    rows, _ = asks(task, run)
    if cache_hits is not None:
        return key_words(task, run.outcome.nfev + cache_hits, rows)
    return key_words(task, run.outcome.nfev, rows)


def noise_key_data(task: Task, keys: Array) -> Array | None:
    """Return the keys that a noisy function gets for these evaluations, or None."""
    if task.reserve is None:
        return None
    return jax.random.key_data(jax.vmap(lambda key: draws.subkey(key, "noise"))(keys))


def context(task: Task, run: Run, nfev: Array | None = None) -> Context:
    """Return what the algorithm is told before the next generation or, given `nfev`, after it."""
    if nfev is None:
        nfev = run.outcome.nfev
    max_evals = task.limits.max_evals
    if task.limits.spare is not None:  # then the algorithm stays at the end of its plan
        max_evals = jnp.maximum(max_evals, nfev)
    counts_repairs = task.recorder is not None and REPAIRED in task.recorder.quantities
    kind = CountingRepairs if counts_repairs else Context
    return kind(
        lower=task.space.lower,
        upper=task.space.upper,
        nfev=nfev,
        max_evals=max_evals,
        generation=run.outcome.nit,
        bias=jnp.asarray(task.bias),
        tol=task.limits.tol,
    )


def first_points(task: Task) -> tuple[Array, Array]:
    """Draw the first population's keys and points."""
    space = task.space
    start = task.algorithm.start
    size = task.algorithm.pop_size
    keys = draws.as_keys(key_words(task, 0, size))
    if isinstance(start, str):
        x = STARTS[start](keys[0], size, space.start_lower, space.start_upper)
    elif callable(start):
        x = checked_calls.start(task.algorithm, keys[0], space.start_lower, space.start_upper)
    else:
        x = space.encode(jnp.asarray(start, space.lower.dtype))
        if len(x) < size:
            drawn = STARTS["uniform"](keys[0], size - len(x), space.start_lower, space.start_upper)
            x = jnp.concatenate([x, drawn])
    if space.x0 is not None and space.x0.ndim == 2:  # several members are given
        x = x.at[: len(space.x0)].set(space.x0)
    elif space.x0 is not None:
        x = x.at[0].set(space.x0)
    # Given points can round past a bound.
    inside = jnp.clip(x, space.lower[None], space.upper[None])
    if callable(start):  # a point that is truly outside is left for the guard to find
        return keys, jnp.where(guard.outside(space, x), x, inside)
    return keys, inside


def trial_count(task: Task, run: Run) -> Array:
    """Count the next trials that are evaluated: the live ones that the budget still allows."""
    rows, wanted = asks(task, run)
    if task.code is not None:  # the guard ends such a run, once these have been evaluated
        wanted = jnp.clip(wanted, 1, rows).astype(np.int32)
    return jnp.minimum(wanted, task.limits.with_spare - run.outcome.nfev)


def rows_needed(task: Task, run: Run) -> Array:
    """Return the most members that the run can still have, or 0 once it has ended."""
    needed = task.algorithm.rows_needed(run.search)
    return jnp.where(run.outcome.running, needed, 0).astype(np.int32)
