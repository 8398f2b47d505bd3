"""The loop over generations, as pure functions of a run or a batch of runs."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxde import _loops
from jaxde._checks import MAX_COUNT
from jaxde._types import Numbers, PyTree
from jaxde.core import evaluation, gradients, noise, step
from jaxde.core.fusion import Packing, hoisted
from jaxde.core.state import Run
from jaxde.core.stopping import Status
from jaxde.core.task import Task, for_each_run
from jaxde.parts import State, choose

# Generations between checks for an end. On an accelerator each check makes the host wait.
BLOCK = 16

Generation = Callable[[Task, Run, step.KeyWords], Run]


class Segment(NamedTuple):
    """When `advance` hands a batch back, at the latest when all its runs have ended."""

    generations: Numbers  # after so many
    next_capacity: Numbers = 0  # once no run needs more rows than this
    min_running: Numbers = 1  # once fewer runs than this go on


def batched(function: Callable[..., PyTree], task: Task, *per_run: PyTree) -> PyTree:
    """`function(task, *per_run)` for each run of a batch, or for the task's only run."""
    if not task.is_batch:
        return function(task, *per_run)
    in_axes = (for_each_run(own=0, shared=None), *(0 for _ in per_run))
    return jax.vmap(function, in_axes)(task, *per_run)


def in_tiles(function: Callable[..., PyTree], tile: int, task: Task, *per_run: PyTree) -> PyTree:
    """`function(task, *per_run)` for `tile` runs at a time, which stay within a core's cache."""
    if not task.is_batch or not 0 < tile < len(task.key):
        return function(task, *per_run)

    def for_one_tile(parts: PyTree) -> PyTree:
        own, others = parts
        return function(task.with_own(own), *others)

    tiles = jax.tree.map(lambda rows: rows.reshape(-1, tile, *rows.shape[1:]), (task.own, per_run))
    answers = lax.map(for_one_tile, tiles)
    return jax.tree.map(lambda tiled: tiled.reshape(-1, *tiled.shape[2:]), answers)


def _start_one(task: Task) -> Run:
    keys, x = step.first_points(task)
    x, values = evaluation.evaluate(task, keys, _loops.stored(x))
    return step.begin(task, keys, x, values)


def start(task: Task) -> Run:
    """Draw and evaluate the first populations."""
    return batched(_start_one, task)


def _generation(task: Task, run: Run, words: step.KeyWords, frozen: bool) -> Run:
    proposal, values = evaluation.evaluated_proposal(task, run, words)
    after = step.absorb(task, run, proposal, values)
    if task.algorithm._takes_gradients:
        after = gradients.follow(task, after)
    if frozen:
        return choose(run.outcome.running, after, run)
    return after


def _generation_that_is_due(task: Task, run: Run, words: step.KeyWords) -> Run:
    """For a run that is known to go on. XLA can then drop all that keeps an ended one as it was."""
    outcome = run.outcome._replace(status=np.int32(Status.RUNNING))
    return _generation(task, run._replace(outcome=outcome), words, frozen=False)


def rows_needed(task: Task, run: Run) -> Array:
    """The most members that each run can still have; 0 once it has ended."""

    def of_one(task: Task, run: Run) -> Array:
        needed = task.algorithm.rows_needed(run.search)
        return jnp.where(run.outcome.running, needed, 0).astype(np.int32)

    return batched(of_one, task, run)


class _Carrier(NamedTuple):
    """A form in which the loop carries a batch, and a generation in that form."""

    wrap: Callable[[Run], PyTree]
    generation: Callable[[PyTree], PyTree]
    unwrap: Callable[[PyTree], Run]


def _storing_keys(generation: Generation, task: Task) -> _Carrier:
    """Keys are stored, or a CPU would compute them again wherever they are used."""

    def with_stored_keys(run: Run) -> Run:
        words = _loops.stored(batched(step.next_key_words, task, run))
        return batched(generation, task, run, words)

    return _Carrier(lambda run: run, with_stored_keys, lambda run: run)


class _WithKeys(NamedTuple):
    run: Run
    words: step.KeyWords


def _carrying_keys(generation: Generation, task: Task) -> _Carrier:
    """The same under the caller's `jit`, which undoes `stored`. It takes longer to compile."""

    def wrap(run: Run) -> _WithKeys:
        return _WithKeys(run, batched(step.next_key_words, task, run))

    def with_carried_keys(carried: _WithKeys) -> _WithKeys:
        after = batched(generation, task, carried.run, carried.words)
        return _loops.varying(wrap(after))

    return _Carrier(wrap, with_carried_keys, lambda carried: carried.run)


def _for_few_kernels(generation: Generation, task: Task, run: Run) -> _Carrier:
    """Small arrays ride in one, and what is constant is computed before the loop."""
    in_place = []
    if not jax.tree.leaves(run.search.memory):
        # Where nothing is learned, nothing is sorted either, and selection works in place.
        in_place = [run.search.population.fitness, run.outcome.x]
    packing = Packing(run, batch_axes=task.key.ndim - 1, apart=in_place)

    def packed_generation(packed: PyTree) -> PyTree:
        run = packing.unpack(packed)
        words = batched(step.next_key_words, task, run)
        return _loops.varying(packing.pack(batched(generation, task, run, words)))

    first = _loops.varying(packing.pack(run))
    return _Carrier(packing.pack, hoisted(packed_generation, first), packing.unpack)


def _generation_for(task: Task, block: int) -> Generation:
    if task.is_batch:
        # The population of a run that has ended is kept only where it will be read.
        is_read = task.reserve is not None or task.kept is not None
        return functools.partial(_generation, frozen=is_read)
    if block > 1:  # the run may end within a block
        return functools.partial(_generation, frozen=True)
    return _generation_that_is_due


def _carrier(task: Task, run: Run, block: int, own_program: bool) -> _Carrier:
    generation = _generation_for(task, block)
    if block > 1:
        return _for_few_kernels(generation, task, run)
    if own_program:
        return _storing_keys(generation, task)
    return _carrying_keys(generation, task)


class _Progress(NamedTuple):
    generations: Array
    carried: PyTree


def advance(task: Task, run: Run, segment: Segment, block: int, own_program: bool) -> Run:
    """The runs at the end of a segment, which is checked after each block of generations."""
    carrier = _carrier(task, run, block, own_program)

    def goes_on(now: _Progress) -> Array:
        needed = rows_needed(task, carrier.unwrap(now.carried))
        enough_runs = jnp.sum(needed > 0, dtype=np.int32) >= segment.min_running
        needs_these_rows = jnp.any(needed > segment.next_capacity)
        return (now.generations < segment.generations) & needs_these_rows & enough_runs

    def scanned(carried: PyTree, _: None) -> tuple[PyTree, None]:
        return carrier.generation(carried), None

    def turn(now: _Progress) -> _Progress:
        if block == 1:
            carried = carrier.generation(now.carried)
        else:
            carried, _ = lax.scan(scanned, now.carried, length=block)
        return _Progress(now.generations + block, carried)

    last = _loops.while_loop(goes_on, turn, _Progress(jnp.int32(0), carrier.wrap(run)))
    return carrier.unwrap(last.carried)


def trim(task: Task, run: Run, capacity: int) -> Run:
    """The same runs in fewer rows."""

    def trim_one(task: Task, search: State) -> State:
        return task.algorithm.trim(search, capacity)

    return run._replace(search=batched(trim_one, task, run.search))


def finish(task: Task, run: Run) -> Run:
    """Runs that have ended, with the answers to report."""
    if task.reserve is None:
        return run

    def settle(task: Task, run: Run) -> Run:
        assert task.objective is not None
        return noise.settle(task, run, task.objective)

    return batched(settle, task, run)


def complete(task: Task, capacities: tuple[int, ...], block: int) -> Run:
    """Whole runs, from their seeds to their ends."""
    run = start(task)
    for next_capacity in capacities[1:]:
        run = advance(task, run, Segment(MAX_COUNT, next_capacity), block, own_program=False)
        run = trim(task, run, next_capacity)
    run = advance(task, run, Segment(MAX_COUNT), block, own_program=False)
    return finish(task, run)
