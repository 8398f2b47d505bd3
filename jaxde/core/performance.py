"""Make the kernel's loop fast, by tiles, stored keys, packing and hoisting.

No result depends on anything here.
"""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxde import _loops
from jaxde._jax_internals import Literal, Var, eval_jaxpr, part_of_jaxpr
from jaxde._types import PyTree
from jaxde.core.inputs import KeyWords
from jaxde.core.state import Run
from jaxde.core.stopping import Status
from jaxde.core.task import Task
from jaxde.parts import choose

# Generations between checks for an end. On an accelerator each check makes the host wait.
BLOCK = 16

Step = Callable[[Task, Run, KeyWords], Run]
Generation = Callable[[Run, KeyWords], Run]  # of all runs of a batch
NextKeys = Callable[[Run], KeyWords]


def in_tiles(function: Callable[..., PyTree], tile: int, task: Task, *per_run: PyTree) -> PyTree:
    """Apply `function(task, *per_run)` to `tile` runs at a time, which fit in a core's cache."""
    if not task.is_batch or not 0 < tile < len(task.key):
        return function(task, *per_run)

    def for_one_tile(parts: PyTree) -> PyTree:
        own, others = parts
        return function(task.with_own(own), *others)

    tiles = jax.tree.map(lambda rows: rows.reshape(-1, tile, *rows.shape[1:]), (task.own, per_run))
    answers = lax.map(for_one_tile, tiles)
    return jax.tree.map(lambda tiled: tiled.reshape(-1, *tiled.shape[2:]), answers)


def step_for(step: Step, task: Task, block: int) -> Step:
    """Return the step with no more work for runs that have ended than this task needs."""

    def freezing_ended_runs(task: Task, run: Run, words: KeyWords) -> Run:
        return choose(run.outcome.running, step(task, run, words), run)

    def known_to_be_running(task: Task, run: Run, words: KeyWords) -> Run:
        # XLA can then drop all that keeps an ended run as it was.
        outcome = run.outcome._replace(status=np.int32(Status.RUNNING))
        return step(task, run._replace(outcome=outcome), words)

    if task.is_batch:
        reads_last_population = task.reserve is not None or task.kept is not None
        return freezing_ended_runs if reads_last_population else step
    if block > 1:  # the run may end within a block
        return freezing_ended_runs
    return known_to_be_running


class Carry(NamedTuple):
    """Converts a batch to and from the loop's carry, and runs a generation on that carry."""

    wrap: Callable[[Run], PyTree]
    generation: Callable[[PyTree], PyTree]
    unwrap: Callable[[PyTree], Run]


def _storing_keys(generation: Generation, next_keys: NextKeys) -> Carry:
    """Store each generation's keys, which a CPU would compute again wherever they are used."""

    def with_stored_keys(run: Run) -> Run:
        return generation(run, _loops.stored(next_keys(run)))

    return Carry(lambda run: run, with_stored_keys, lambda run: run)


class _WithKeys(NamedTuple):
    run: Run
    words: KeyWords


def _carrying_keys(generation: Generation, next_keys: NextKeys) -> Carry:
    """Carry the keys, since the caller's own `jit` undoes `stored`. That compiles more slowly."""

    def wrap(run: Run) -> _WithKeys:
        return _WithKeys(run, next_keys(run))

    def with_carried_keys(carried: _WithKeys) -> _WithKeys:
        return _loops.varying(wrap(generation(carried.run, carried.words)))

    return Carry(wrap, with_carried_keys, lambda carried: carried.run)


def _for_few_kernels(generation: Generation, next_keys: NextKeys, task: Task, run: Run) -> Carry:
    """Pack small arrays and hoist constants: on an accelerator a small kernel costs as a large."""
    in_place = []
    if not jax.tree.leaves(run.search.memory):
        # Where nothing is learned, nothing is sorted either, and selection works in place.
        in_place = [run.search.population.fitness, run.outcome.x]
    packing = _Packing(run, batch_axes=task.key.ndim - 1, apart=in_place)

    def packed_generation(packed: _Packed) -> _Packed:
        run = packing.unpack(packed)
        return _loops.varying(packing.pack(generation(run, next_keys(run))))

    first = _loops.varying(packing.pack(run))
    return Carry(packing.pack, _hoist_constants(packed_generation, first), packing.unpack)


def choose_carry(
    generation: Generation, next_keys: NextKeys, task: Task, run: Run, block: int, own_program: bool
) -> Carry:
    """Choose the loop's carry. `own_program` says that jaxde, and not the caller, compiles it."""
    if block > 1:
        return _for_few_kernels(generation, next_keys, task, run)
    if own_program:
        return _storing_keys(generation, next_keys)
    return _carrying_keys(generation, next_keys)


def _variables(atoms: Iterable[Var | Literal]) -> list[Var]:
    return [atom for atom in atoms if not isinstance(atom, Literal)]


def _largest(variables: Iterable[Var]) -> int:
    return max((math.prod(getattr(one.aval, "shape", ())) for one in variables), default=1)


def _hoist_constants(body: Callable[[PyTree], PyTree], carry: PyTree) -> Callable[[PyTree], PyTree]:
    """Return `body`, with whatever does not depend on its argument computed before the loop.

    A step that spreads a small array over a large one stays: it costs nothing once it is fused.
    """
    closed, shapes = jax.make_jaxpr(body, return_shape=True)(carry)
    jaxpr = closed.jaxpr

    fixed = set(jaxpr.constvars)
    outside = []
    inside = []
    for equation in jaxpr.eqns:
        inputs = _variables(equation.invars)
        spreads = _largest(equation.outvars) > _largest(inputs)
        if fixed.issuperset(inputs) and not spreads and not equation.effects:
            fixed.update(equation.outvars)
            outside.append(equation)
        else:
            inside.append(equation)

    used_inside = [atom for equation in inside for atom in equation.invars]
    needed = _variables([*used_inside, *jaxpr.outvars])
    passed_in = [variable for variable in dict.fromkeys(needed) if variable in fixed]
    before = part_of_jaxpr(jaxpr, jaxpr.constvars, passed_in, outside)
    rest = part_of_jaxpr(jaxpr, [*passed_in, *jaxpr.invars], jaxpr.outvars, inside)
    constants = eval_jaxpr(before, [], *closed.consts)

    def shorter(carry: PyTree) -> PyTree:
        results = eval_jaxpr(rest, [], *constants, *jax.tree.leaves(carry))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return shorter


class _Packed(NamedTuple):
    """Holds a state's small arrays side by side, and its other arrays."""

    joined: Array
    others: list[Array]


class _Packing:
    """Packs a state's scalars and vectors into one array, which a single kernel then writes.

    A float64 holds any of them exactly. In 32 bits they are kept as their bits. The arrays
    `apart` are left out: a kernel that exists anyway updates them in place.
    """

    def __init__(self, state: PyTree, batch_axes: int, apart: list[Array]) -> None:
        leaves, self._structure = jax.tree.flatten(state)
        self._kinds = [jax.typeof(leaf) for leaf in leaves]
        self._batch_axes = batch_axes
        self._wide = any(kind.dtype == np.float64 for kind in self._kinds)

        fitting = ["float32", "int32", "uint32"]
        if self._wide:
            fitting += ["float64", "bool"]

        def is_joined(leaf: Array) -> bool:
            kind = jax.typeof(leaf)
            is_small = kind.ndim <= batch_axes + 1
            is_apart = any(leaf is other for other in apart)
            return is_small and str(kind.dtype) in fitting and not is_apart

        self._is_joined = [is_joined(leaf) for leaf in leaves]

    def _as(self, array: Array, dtype: DTypeLike) -> Array:
        if self._wide:
            return array.astype(dtype)
        return lax.bitcast_convert_type(array, dtype)

    def pack(self, state: PyTree) -> _Packed:
        """Join the state's small arrays."""
        common = np.float64 if self._wide else np.uint32
        small = []
        others = []
        for leaf, is_joined in zip(jax.tree.leaves(state), self._is_joined, strict=True):
            if is_joined:
                small.append(self._as(leaf, common).reshape(*leaf.shape[: self._batch_axes], -1))
            else:
                others.append(leaf)
        return _Packed(jnp.concatenate(small, axis=-1), others)

    def unpack(self, packed: _Packed) -> PyTree:
        """Split the joined array into the state again."""
        others = iter(packed.others)
        leaves = []
        start = 0
        for kind, is_joined in zip(self._kinds, self._is_joined, strict=True):
            if not is_joined:
                leaves.append(next(others))
                continue
            stop = start + math.prod(kind.shape[self._batch_axes :])
            leaves.append(self._as(packed.joined[..., start:stop].reshape(kind.shape), kind.dtype))
            start = stop
        return jax.tree.unflatten(self._structure, leaves)
