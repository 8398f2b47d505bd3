"""Show the whole design: pure steps, vmapped over runs, in a scan.

A run is a pure function of its `Task`. Every entry point is made of the functions below.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxde import _loops
from jaxde._types import PyTree
from jaxde.core import bookkeeping, checked_calls, evaluation, gradients, inputs, noise, performance
from jaxde.core.inputs import KeyWords
from jaxde.core.state import Proposal, Run, Segment
from jaxde.core.task import Task, inlined, run_axes
from jaxde.operators.draws import as_keys
from jaxde.parts import Population, resize
from jaxde.spec.values import Values, fitness


def init(task: Task, keys: Array, x: Array, values: Values, nfev: Array | None = None) -> Run:
    """Start a run from its evaluated first population. `nfev` is that size, unless given."""
    population = Population(x, fitness(values))
    members = task.algorithm._first_members
    if not isinstance(members, int):  # the runs of a batch differ in size
        population = resize(population, jnp.asarray(members))
    with inlined(task.code):
        search = checked_calls.init(task.algorithm, keys, population, values)
    return bookkeeping.first_run(task, search, population, values, nfev)


def ask(task: Task, run: Run, words: KeyWords | None = None) -> Proposal:
    """Mutate and cross the population into the next generation's trials."""
    keys = as_keys(words or inputs.next_key_words(task, run))
    with inlined(task.code):
        trials = checked_calls.ask(task.algorithm, keys, run.search, inputs.context(task, run))
    return Proposal(keys, trials)


def tell(task: Task, run: Run, asked: Proposal, values: Values, nfev: Array | None = None) -> Run:
    """Select the survivors, and update the best point, the counts, the status and the record."""
    keys, trials = asked
    scored = bookkeeping.score(task, run, trials, values, nfev)
    with inlined(task.code):
        search, accepted = checked_calls.tell(
            task.algorithm, keys, run.search, trials, values, scored.fitness, scored.context
        )
    return bookkeeping.after_generation(task, run, search, scored, accepted)


def step(task: Task, run: Run, words: KeyWords) -> Run:
    """Run one generation: ask, evaluate and tell."""
    if task.algorithm.immediate:
        asked, values = evaluation.evaluate_in_turn(task, run, words)
    else:
        asked, values = evaluation.evaluate_together(task, run, ask(task, run, words))
    return gradients.follow(task, tell(task, run, asked, values))


def vmap_runs(function: Callable[..., PyTree], task: Task, *per_run: PyTree) -> PyTree:
    """Apply `function(task, *per_run)` to each run of a batch, or to the task's only run."""
    if not task.is_batch:
        return function(task, *per_run)
    axes = run_axes(own=0, shared=0 if task.is_mixed else None)
    return jax.vmap(function, (axes, *(0 for _ in per_run)))(task, *per_run)


def start(task: Task) -> Run:
    """Draw and evaluate the first population of every run."""
    return vmap_runs(lambda one: init(one, *evaluation.evaluate_first_population(one)), task)


def advance(task: Task, run: Run, segment: Segment, block: int, own_program: bool = False) -> Run:
    """Scan blocks of generations over all runs, until the segment is over."""
    generation = partial(vmap_runs, performance.step_for(step, task, block), task)
    next_keys = partial(vmap_runs, inputs.next_key_words, task)
    carry = performance.choose_carry(generation, next_keys, task, run, block, own_program)

    def cond(generations: Array, state: PyTree) -> Array:
        rows_needed = vmap_runs(inputs.rows_needed, task, carry.unwrap(state))
        return segment.goes_on(generations, rows_needed)

    def body(generations: Array, state: PyTree) -> tuple[Array, PyTree]:
        if block == 1:
            return generations + 1, carry.generation(state)
        state, _ = lax.scan(lambda state, _: (carry.generation(state), None), state, length=block)
        return generations + block, state

    return carry.unwrap(_loops.counted_while_loop(cond, body, carry.wrap(run)))


def solve(task: Task, capacities: tuple[int, ...], block: int) -> Run:
    """Take runs from their seeds to their answers, through each size of a shrinking population."""
    run = start(task)
    for capacity in capacities[1:]:
        run = advance(task, run, Segment(next_capacity=capacity), block)
        run = vmap_runs(partial(bookkeeping.trim, capacity=capacity), task, run)
    run = advance(task, run, Segment(), block)
    return vmap_runs(noise.settle, task, run) if task.reserve else run
