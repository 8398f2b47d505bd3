"""The loop over generations, as pure functions of a run or a batch of runs."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxde._checks import MAX_COUNT
from jaxde.core import step
from jaxde.core.step import Run
from jaxde.core.stopping import Status
from jaxde.core.task import BATCH_AXES, Task


def batched(function: Callable[..., Any], task: Task, *rows: Any) -> Any:
    """`function(task, *rows)` for each run of a batch, or for the task's only run."""
    if task.key.ndim == 1:
        return function(task, *rows)
    return jax.vmap(function, (BATCH_AXES, *(0 for _ in rows)))(task, *rows)


def decoded(task: Task, x: Array) -> Array:
    """The rows of x as the objective sees them."""
    return jax.vmap(task.space.decode)(x)


def _start_one(task: Task) -> Run:
    keys, x = step.first_points(task)
    return step.begin(task, keys, x, task.objective(decoded(task, x)))


def _generation(task: Task, run: Run, key_words: Any) -> tuple[Run, Any]:
    # Keys ride in the loop's state, or XLA would compute them again wherever they are used.
    proposal = step.propose(task, run, key_words)
    run = step.absorb(task, run, proposal, task.objective(decoded(task, proposal.trials.x)))
    return run, step.next_key_words(task, run)


def start(task: Task) -> Run:
    """Draw and evaluate the first populations."""
    return batched(_start_one, task)


def _unfinished(run: Run, fits: Any) -> Array:
    running, size = run.outcome.status == Status.RUNNING.value, run.search.population.size
    return running if size is None else running & (size > fits)


def advance(task: Task, run: Run, generations: Any, fits: Any) -> Run:
    """Run for up to `generations`, until every run has ended or has shrunk to `fits` members."""

    def goes_on(carry: tuple[Array, Run, Any]) -> Array:
        return (carry[0] < generations) & jnp.any(_unfinished(carry[1], fits))

    def turn(carry: tuple[Array, Run, Any]) -> tuple[Array, Run, Any]:
        run, key_words = batched(_generation, task, *carry[1:])
        return carry[0] + 1, run, key_words

    return lax.while_loop(
        goes_on, turn, (jnp.int32(0), run, batched(step.next_key_words, task, run))
    )[1]


def trim(task: Task, run: Run, capacity: int) -> Run:
    """The same runs in fewer rows."""
    shorter = batched(lambda one, search: one.algorithm.trim(search, capacity), task, run.search)
    return run._replace(search=shorter)


def complete(task: Task, capacities: tuple[int, ...]) -> Run:
    """Whole runs, from their seeds to their ends."""
    run = start(task)
    for fits in (*capacities[1:], 0):
        run = advance(task, run, MAX_COUNT, fits)
        if fits:
            run = trim(task, run, fits)
    return run
