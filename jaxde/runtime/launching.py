"""Compile functions of a task for the devices, and call them within the memory that is allowed."""

import dataclasses
import math
import threading
import weakref
from collections.abc import Callable, Hashable, MutableMapping

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.tree_util import PyTreeDef

from jaxde._types import Device, Numbers, PyTree
from jaxde.compilation import programs
from jaxde.compilation.background import Pending
from jaxde.core.state import Run
from jaxde.core.task import Task, run_axes
from jaxde.machine.hardware import Hardware, is_accelerator
from jaxde.objective.protocol import Objective
from jaxde.runtime.placement import Placement, too_large

Static = tuple[Hashable, ...]

_SPLIT = PartitionSpec("runs")
_COPIED = PartitionSpec()


class TooWide(Exception):
    """Says that a batch needs more memory than it may have. `Launcher.widest` says what fits."""


@dataclasses.dataclass(frozen=True)
class _AnyStructure:
    """Hides an algorithm's class from comparisons, since the task's code tells classes apart."""

    structure: PyTreeDef = dataclasses.field(compare=False)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _FlatAlgorithm:
    numbers: list[Numbers]
    rest: _AnyStructure = dataclasses.field(metadata={"static": True})


def _flattened(task: Task) -> Task:
    """Flatten a user's algorithm, so that a class that is defined again keeps its programs."""
    if task.code is None:
        return task
    numbers, structure = jax.tree.flatten(task.algorithm)
    return task.with_own((_FlatAlgorithm(numbers, _AnyStructure(structure)), task.key))


def _unflattened(task: Task) -> Task:
    flat: PyTree = task.algorithm
    if not isinstance(flat, _FlatAlgorithm):
        return task
    return task.with_own((flat.rest.structure.unflatten(flat.numbers), task.key))


def _mesh(devices: tuple[Device, ...]) -> Mesh:
    return Mesh(np.array(devices), ("runs",))


def _on_each_device(
    function: Callable[..., PyTree], static: Static, devices: tuple[Device, ...]
) -> Callable[..., PyTree]:
    """Wrap `function(task, run, segment, *static)`, so that each device loops over its own runs."""

    def call(task: Task, *others: PyTree) -> PyTree:
        return function(_unflattened(task), *others, *static)

    def sharded(*arguments: PyTree) -> PyTree:
        shared = _SPLIT if arguments[0].is_mixed else _COPIED
        specs = (run_axes(own=_SPLIT, shared=shared), _SPLIT, _COPIED)[: len(arguments)]
        mesh = _mesh(devices)
        mapped = jax.shard_map(call, mesh=mesh, in_specs=specs, out_specs=_SPLIT, check_vma=False)
        return mapped(*arguments)

    return call if len(devices) == 1 else sharded


def to_numpy(tree: PyTree) -> PyTree:
    """Copy arrays to the host. A mere view would stop the device from reusing its buffer."""
    leaves, structure = jax.tree.flatten(tree)
    arrays = [leaf for leaf in leaves if isinstance(leaf, jax.Array)]
    if arrays and any(map(is_accelerator, arrays[0].devices())):
        leaves = jax.device_get(leaves)  # it starts all copies before it waits for one
    return jax.tree.unflatten(structure, map(np.array, leaves))


def width_of(task: Task) -> int:
    """Count a task's runs."""
    return math.prod(task.key.shape[:-1])


class Launcher:
    """Holds the programs of all batches that differ only in their numbers and their seeds.

    Threads may share it. They also share Python's lock, so nothing is redone for each batch.

    Attributes:
        segment_seconds: The time that is wanted between two reports of a batch.
        generations: The generations that take so long, by the populations' rows and the width.
        points_per_call: How many rows of a vectorised Python function fit in memory, once measured.
        widest: The most runs that are known to fit in a batch.
        lock: Held while a batch runs, once it is known that only one fits at a time.
        has_compiled_ahead: Whether the programs have been handed to `compile_all`.
    """

    def __init__(
        self, objective: Objective, placed: Placement, hardware: Hardware, segment_seconds: float
    ) -> None:
        self.objective = objective
        self.placed = placed
        self.devices = hardware.devices if objective.is_compiled else hardware.devices[:1]
        self.memory = hardware.memory // len(self.devices)
        self.segment_seconds = segment_seconds
        self.generations: dict[tuple[int, int], int] = {}
        self.points_per_call: int | None = None
        self.widest = placed.width
        self.lock: threading.Lock | None = None
        self.has_compiled_ahead = False
        self._programs: MutableMapping[Hashable, programs.Program] = {}
        self._shared: Task | None = None

    def pending(
        self,
        function: Callable[..., PyTree],
        task: Task,
        *others: PyTree,
        static: Static = (),
        donate: bool = False,
    ) -> Pending:
        """Return the program for `function(task, *others, *static)`, without compiling it.

        With `donate` it may overwrite the first of `others`.
        """
        arguments = (_flattened(task), *others)
        capacities = [run.capacity for run in others if isinstance(run, Run)]
        key = (function, static, width_of(task), *capacities)
        program = self._programs.get(key)
        if program is None:
            program = self._programs[key] = programs.program(
                name=(function, static),
                function=_on_each_device(function, static, self.devices),
                arguments=arguments,
                devices=self.devices,
                alone=self.placed.threads == 1,
                donated=(1,) if donate else (),
            )
        return Pending(program, arguments)

    def hold_weakly(self) -> None:
        """Let the cache of programs drop this launcher's, since a process can hold only so many."""
        self._programs = weakref.WeakValueDictionary(self._programs)

    def prepare(self, task: Task, pending: Pending) -> Callable[..., PyTree]:
        """Compile a program of this task, and refuse it unless XLA's count of its buffers fits."""
        program = pending.program
        compiled = program.prepare(*pending.arguments)
        share = self.memory if self.lock else self.memory // self.placed.threads
        if program.bytes <= share:
            return compiled
        if width_of(task) > len(self.devices):
            self.narrow(width_of(task), share / program.bytes)
        elif program.bytes <= self.memory:
            self.lock = threading.Lock()
        else:
            raise too_large(task.algorithm, task.dim, program.bytes, self.memory)
        raise TooWide

    def call(
        self, function: Callable[..., PyTree], task: Task, *others: PyTree, static: Static = ()
    ) -> PyTree:
        """Call `function(task, *others, *static)`, and compile it first if need be."""
        pending = self.pending(function, task, *others, static=static)
        return self.prepare(task, pending)(*pending.arguments)

    def narrow(self, width: int, share: float) -> None:
        """Keep later batches to this share of a width that did not fit."""
        devices = len(self.devices)
        per_device = max(int(width * share) // devices, 1)
        self.widest = min(self.widest, per_device * devices)

    def place(self, tree: PyTree, split: bool = True) -> PyTree:
        """Put arrays on the devices: a share of the runs on each if `split`, or else a copy."""
        if len(self.devices) == 1:
            return jax.device_put(tree, self.devices[0])
        sharding = NamedSharding(_mesh(self.devices), _SPLIT if split else _COPIED)
        return jax.device_put(tree, sharding)

    def place_task(self, task: Task) -> Task:
        """Put a task on the devices. What its batches share is put there once."""
        if task.is_mixed:
            return self.place(task)
        shared = self._shared
        if shared is None:
            shared = self._shared = self.place(task.with_own((None, None)), split=False)
        if len(self.devices) == 1 and self.objective.is_compiled:
            return shared.with_own(task.own)  # its few calls take these few numbers along
        return shared.with_own(self.place(task.own))
