"""The loop over generations, as pure functions of a run or a batch of runs."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxde import _loops
from jaxde._checks import MAX_COUNT
from jaxde.core import noise, step
from jaxde.core.launches import Packing, hoisted
from jaxde.core.step import Run
from jaxde.core.stopping import Status
from jaxde.core.task import Task, for_each_run
from jaxde.parts import choose

# Generations between checks for an end. On an accelerator each check makes the host wait.
BLOCK = 16


def batched(function: Callable[..., Any], task: Task, *rows: Any) -> Any:
    """`function(task, *rows)` for each run of a batch, or for the task's only run."""
    if task.key.ndim == 1:
        return function(task, *rows)
    return jax.vmap(function, (for_each_run(0, None), *(0 for _ in rows)))(task, *rows)


def in_tiles(function: Callable[..., Any], tile: int, task: Task, *rows: Any) -> Any:
    """`function(task, *rows)` for `tile` runs of a batch at a time, each within a core's cache."""
    if task.key.ndim == 1 or not 0 < tile < len(task.key):
        return function(task, *rows)

    def one(parts: Any) -> Any:
        return function(task._replace(algorithm=parts[0], key=parts[1]), *parts[2:])

    tiles = jax.tree.map(lambda a: a.reshape(-1, tile, *a.shape[1:]), (*task[:2], *rows))
    return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), lax.map(one, tiles))


def _start_one(task: Task) -> Run:
    keys, x = step.first_points(task)
    return step.begin(task, keys, *step.evaluate(task, keys, x))


def start(task: Task) -> Run:
    """Draw and evaluate the first populations."""
    return batched(_start_one, task)


def _generation(task: Task, run: Run, key_words: Any, frozen: bool) -> Run:
    new = step.absorb(task, run, *step.evaluated_proposal(task, run, key_words))
    return choose(run.outcome.status == Status.RUNNING.value, new, run) if frozen else new


def rows_needed(task: Task, run: Run) -> Array:
    """The most members that each run can still have; 0 once it has ended."""

    def one(task: Task, run: Run) -> Array:
        running = run.outcome.status == Status.RUNNING.value
        return jnp.where(running, task.algorithm.rows_needed(run.search), 0).astype(np.int32)

    return batched(one, task, run)


class _Turns(NamedTuple):
    """A generation, on a run in the form that the loop carries."""

    wrap: Callable[[Run], Any]
    generation: Callable[[Any], Any]
    unwrap: Callable[[Any], Run]


def _storing_keys(one: Callable[..., Run], task: Task) -> _Turns:
    """Keys are stored, or a CPU would compute them again wherever they are used."""

    def generation(run: Run) -> Run:
        return batched(one, task, run, _loops.stored(batched(step.next_key_words, task, run)))

    return _Turns(lambda run: run, generation, lambda run: run)


def _carrying_keys(one: Callable[..., Run], task: Task) -> _Turns:
    """The same under the caller's `jit`, which undoes `stored`. It takes longer to compile."""

    def wrap(run: Run) -> Any:
        return run, batched(step.next_key_words, task, run)

    return _Turns(
        wrap, lambda state: _loops.varying(wrap(batched(one, task, *state))), lambda state: state[0]
    )


def _for_few_launches(one: Callable[..., Run], task: Task, run: Run) -> _Turns:
    """Small arrays ride in one, and what is constant is computed before the loop."""
    # Where nothing is learned, nothing is sorted either, and selection works in place.
    learns = bool(jax.tree.leaves(run.search.memory))
    in_place = [] if learns else [run.search.population.fitness, run.outcome.x]
    packing = Packing(run, task.key.ndim - 1, apart=in_place)

    def generation(state: Any) -> Any:
        run = packing.unpack(state)
        words = batched(step.next_key_words, task, run)
        return _loops.varying(packing.pack(batched(one, task, run, words)))

    first = _loops.varying(packing.pack(run))
    return _Turns(packing.pack, hoisted(generation, first), packing.unpack)


def advance(task: Task, run: Run, stops: Any, block: int, own_program: bool) -> Run:
    """Scan blocks of generations, with `stops = (generations, fits, few)`.

    It ends when `generations` have passed, or every run has ended or has shrunk to `fits` members,
    or no more than `few` runs go on.
    """
    generations, fits, few = stops
    # The population of a run that has ended is kept only where it is read.
    frozen = task.reserve is not None or (task.key.ndim == 1 and block > 1)
    one = functools.partial(_generation, frozen=frozen)
    if block > 1:
        wrap, generation, unwrap = _for_few_launches(one, task, run)
    else:
        wrap, generation, unwrap = (_storing_keys if own_program else _carrying_keys)(one, task)

    def goes_on(carry: tuple[Array, Any]) -> Array:
        needed = rows_needed(task, unwrap(carry[1]))
        crowded = jnp.sum(needed > 0, dtype=np.int32) > few
        return (carry[0] < generations) & jnp.any(needed > fits) & crowded

    def turn(carry: tuple[Array, Any]) -> tuple[Array, Any]:
        if block == 1:
            return carry[0] + 1, generation(carry[1])
        scanned = lax.scan(lambda state, _: (generation(state), None), carry[1], length=block)
        return carry[0] + block, scanned[0]

    return unwrap(_loops.while_loop(goes_on, turn, (jnp.int32(0), wrap(run)))[1])


def trim(task: Task, run: Run, capacity: int) -> Run:
    """The same runs in fewer rows."""
    shorter = batched(lambda one, search: one.algorithm.trim(search, capacity), task, run.search)
    return run._replace(search=shorter)


def finish(task: Task, run: Run) -> Run:
    """Runs that have ended, with the answers to report."""
    if task.reserve is None:
        return run
    return batched(lambda one, run: noise.settle(one, run, one.objective), task, run)


def complete(task: Task, capacities: tuple[int, ...], block: int) -> Run:
    """Whole runs, from their seeds to their ends."""
    run = start(task)
    for fits in (*capacities[1:], 0):
        run = advance(task, run, (MAX_COUNT, fits, 0), block, own_program=False)
        if fits:
            run = trim(task, run, fits)
    return finish(task, run)
