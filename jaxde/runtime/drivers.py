"""Running a batch in segments, so that the host can report, save and stop between them."""

import functools
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxde.core import loop, step
from jaxde.core.step import Run
from jaxde.core.task import Task
from jaxde.objective.compiled import HostObjective
from jaxde.objective.values import Values
from jaxde.runtime.programs import Program, program

_SPLIT, _COPIED = PartitionSpec("runs"), PartitionSpec()
_TASK_SPECS = Task(_SPLIT, _SPLIT, *(_COPIED,) * 5)


def capacity(run: Run) -> int:
    """How many rows a batch's populations have."""
    return run.search.population.x.shape[-2]


def on_host(tree: Any) -> Any:
    """`jax.device_get` for a few small arrays, at a fraction of its cost in Python."""
    return jax.tree.map(np.asarray, tree)


def _mesh(devices: tuple[Any, ...]) -> Mesh:
    return Mesh(np.array(devices), ("runs",))


def _spread(function: Callable[..., Any], devices: tuple[Any, ...], static: tuple[Any, ...]) -> Any:
    """`function(task, run, *scalars, *static)`, with each device looping over its own runs."""

    def call(*arguments: Any) -> Any:
        return function(*arguments, *static)

    def sharded(*arguments: Any) -> Any:
        specs = (_TASK_SPECS, _SPLIT, _COPIED, _COPIED)[: len(arguments)]
        return jax.shard_map(
            call, mesh=_mesh(devices), in_specs=specs, out_specs=_SPLIT, check_vma=False
        )(*arguments)

    return call if len(devices) == 1 else sharded


class Driver:
    """Runs batches that differ only in their settings' numbers and their seeds.

    Threads may share it. They also share Python's lock, so what can be done once is not done for
    every batch.
    """

    def __init__(
        self,
        capacities: tuple[int, ...],
        devices: tuple[Any, ...],
        alone: bool = True,
        segment_seconds: float = 0.2,
    ) -> None:
        self.capacities, self._devices, self._alone = capacities, devices, alone
        self._segment_seconds = segment_seconds
        self._pace: dict[int, int] = {}
        self._programs: dict[Any, Program] = {}
        self._shared: Any = None
        self._stages_to_share = len(capacities) > 1 and not alone

    def program(self, function: Callable[..., Any], *arguments: Any, static: Any = ()) -> Program:
        """The program for `function(*arguments, *static)`."""
        key = (function, static, *(capacity(run) for run in arguments if isinstance(run, Run)))
        if key not in self._programs:
            recipe = (function, self._devices, static)
            self._programs[key] = program(_spread, recipe, arguments, self._devices, self._alone)
        return self._programs[key]

    def call(self, function: Callable[..., Any], *arguments: Any, static: Any = ()) -> Any:
        """Compile if need be, and call."""
        return self.program(function, *arguments, static=static).prepare(*arguments)(*arguments)

    def place(self, tree: Any, split: bool = True) -> Any:
        """Put arrays on the devices: a share of the runs on each, or a copy on each."""
        if len(self._devices) == 1:
            return jax.device_put(tree, self._devices[0])
        return jax.device_put(
            tree, NamedSharding(_mesh(self._devices), _SPLIT if split else _COPIED)
        )

    def place_task(self, task: Task) -> Task:
        """Put a task on the devices. One device takes a batch's own few numbers with each call."""
        if self._shared is None:
            self._shared = self.place(task[2:], split=False)
        return Task(*(task[:2] if len(self._devices) == 1 else self.place(task[:2])), *self._shared)

    def _compile_side_by_side(self, first: Program, task: Task) -> None:
        """The loop takes longest, so XLA begins on it while Python still lowers the start."""
        arguments = (task, first.shapes(task), np.int32(0), np.int32(0))
        advance = self.program(loop.advance, *arguments)
        advance.lower(*arguments)
        with ThreadPoolExecutor(1) as helper:
            helper.submit(advance.prepare, *arguments)  # a failure recurs where it is called
            first.prepare(task)

    def start(self, task: Task) -> Run:
        """The runs after their first populations."""
        first = self.program(loop.start, task)
        if self._alone and len(self._devices) == 1 and not first.ready:
            self._compile_side_by_side(first, task)
        run = later = self.call(loop.start, task)
        # Threads share out the stages' compilation, rather than queue for each in turn.
        for rows in self.capacities if self._stages_to_share else ():
            if rows < capacity(later):
                later = self.call(loop.trim, task, later, static=(rows,))
            arguments = (task, later, np.int32(0), np.int32(0))
            self.program(loop.advance, *arguments).prepare(*arguments, wait=False)
        self._stages_to_share = False
        return run

    def _advance(self, task: Task, run: Run, generations: int, fits: int) -> tuple[Run, float]:
        arguments = (task, run, np.int32(generations), np.int32(fits))
        compiled = self.program(loop.advance, *arguments).prepare(*arguments)
        began = time.perf_counter()
        run = compiled(*arguments)
        run.generation.block_until_ready()
        return run, time.perf_counter() - began

    def _fewer_rows(self, run: Run) -> int:
        return max((rows for rows in self.capacities if rows < capacity(run)), default=0)

    def segment(self, task: Task, run: Run, generations: int | None = None) -> Run:
        """More generations of a batch that has not ended. Where they stop changes no result."""
        status, size = on_host((run.outcome.status, run.search.population.size))
        while (fits := self._fewer_rows(run)) and (size[status == 0] <= fits).all():
            run = self.call(loop.trim, task, run, static=(fits,))
        pace, before = generations or self._pace.get(capacity(run), 1), np.asarray(run.generation)
        run, seconds = self._advance(task, run, pace, fits)
        turns = int((np.asarray(run.generation) - before).max())
        affordable = int(turns * self._segment_seconds / max(seconds, 1e-6))
        self._pace[capacity(run)] = max(1, min(affordable, 100 * pace, 10**6))
        return run


def _first(task: Task) -> Any:
    keys, x = step.first_points(task)
    return keys, x, loop.decoded(task, x)


def _ask(task: Task, run: Run) -> Any:
    proposal = step.propose(task, run)
    return proposal, loop.decoded(task, proposal.trials.x), step.trial_count(task, run)


_FIRST, _BEGIN, _ASK, _ABSORB = (
    functools.partial(loop.batched, function)
    for function in (_first, step.begin, _ask, step.absorb)
)


class HostDriver(Driver):
    """Runs one run at a time, evaluating its objective in Python."""

    def __init__(self, objective: HostObjective, pop_size: int, device: Any) -> None:
        super().__init__((pop_size,), (device,))
        self._objective = objective

    def _evaluate(self, points: Any, count: int) -> Values:
        *rows, n = points.shape  # a sweep's run is a batch of one
        values = self._objective(np.asarray(points).reshape(-1, n)[:count])
        padding = (0, rows[-1] - count)
        return jax.tree.map(lambda column: np.pad(column, padding).reshape(rows), values)

    def start(self, task: Task) -> Run:
        keys, x, points = self.call(_FIRST, task)
        return self.call(_BEGIN, task, keys, x, self._evaluate(points, x.shape[-2]))

    def segment(self, task: Task, run: Run, generations: int | None = None) -> Run:
        proposal, points, count = self.call(_ASK, task, run)
        return self.call(
            _ABSORB, task, run, proposal, self._evaluate(points, np.asarray(count).item())
        )
