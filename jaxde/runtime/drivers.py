"""Running a batch in segments, so that the host can report, save and stop between them."""

import contextlib
import functools
import gc
import math
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxde.core import loop
from jaxde.core.step import Run
from jaxde.core.task import Task, for_each_run
from jaxde.runtime.hardware import Hardware
from jaxde.runtime.placement import Placement, too_large
from jaxde.runtime.programs import Program, program

_SPLIT, _COPIED = PartitionSpec("runs"), PartitionSpec()
_ANY_STOPS = np.zeros(3, np.int32)


class TooWide(Exception):
    """A batch needs more memory than it may have. Its driver's `widest` says what would fit."""


def capacity(run: Run) -> int:
    """How many rows a batch's populations have."""
    return run.search.population.x.shape[-2]


def on_host(tree: Any) -> Any:
    """Copies in NumPy. A mere view would stop the device from reusing its buffer."""
    return jax.tree.map(np.array, tree)


@contextlib.contextmanager
def _collecting_later() -> Iterator[None]:
    """Tracing sets off Python's collector, whose 0.1 s is better spent while XLA works."""
    paused = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if paused:
            gc.enable()


def _width(task: Task) -> int:
    return math.prod(task.key.shape[:-1])


def _mesh(devices: tuple[Any, ...]) -> Mesh:
    return Mesh(np.array(devices), ("runs",))


def _spread(function: Callable[..., Any], devices: tuple[Any, ...], static: tuple[Any, ...]) -> Any:
    """`function(task, run, stops, *static)`, with each device looping over its own runs."""

    def call(*arguments: Any) -> Any:
        return function(*arguments, *static)

    def sharded(*arguments: Any) -> Any:
        specs = (for_each_run(_SPLIT, _COPIED), _SPLIT, _COPIED)[: len(arguments)]
        return jax.shard_map(
            call, mesh=_mesh(devices), in_specs=specs, out_specs=_SPLIT, check_vma=False
        )(*arguments)

    return call if len(devices) == 1 else sharded


def _start(task: Task, tile: int) -> Run:
    return loop.in_tiles(loop.start, tile, task)


def _advance(task: Task, run: Run, stops: Array, tile: int, block: int) -> tuple[Run, Array]:
    def advance(task: Task, run: Run) -> Run:
        return loop.advance(task, run, stops, block, own_program=True)

    run = loop.in_tiles(advance, tile, task, run)
    return run, loop.rows_needed(task, run)


class Driver:
    """Runs batches that differ only in their settings' numbers and their seeds.

    Threads may share it. They also share Python's lock, so what can be done once is not done for
    every batch.

    Attributes:
        widest: The most runs that are known to fit in a batch.
        turns: Held while a batch runs, once it is known that only one fits at a time.
    """

    donates = True  # so a state is gone once it has been advanced

    def __init__(self, placed: Placement, hardware: Hardware, segment_seconds: float = 0.2) -> None:
        self.placed, self.devices, self.widest = placed, hardware.devices, placed.width
        self.turns: threading.Lock | None = None
        self._memory, self._segment_seconds = hardware.memory // len(self.devices), segment_seconds
        self._pace: dict[tuple[int, int], int] = {}
        self._programs: dict[Any, Program] = {}
        self._shared: Any = None
        self._cold = True

    def program(self, function: Callable[..., Any], *arguments: Any, static: Any = ()) -> Program:
        """The program for `function(*arguments, *static)`."""
        rows = (capacity(run) for run in arguments if isinstance(run, Run))
        key = (function, static, _width(arguments[0]), *rows)
        if key not in self._programs:
            recipe, alone = (function, self.devices, static), self.placed.threads == 1
            donated = (1,) if function is _advance else ()
            self._programs[key] = program(_spread, recipe, arguments, self.devices, alone, donated)
        return self._programs[key]

    def _ready(self, function: Callable[..., Any], *arguments: Any, static: Any = ()) -> Any:
        """The compiled program, if XLA's own count of its buffers fits."""
        found = self.program(function, *arguments, static=static)
        compiled, task, count = found.prepare(*arguments), arguments[0], len(self.devices)
        share = self._memory // (1 if self.turns else self.placed.threads)
        if found.bytes <= share:
            return compiled
        if _width(task) > count:
            self.narrow(_width(task), share / found.bytes)
        elif found.bytes <= self._memory:
            self.turns = threading.Lock()
        else:
            raise too_large(task.algorithm, len(task.space.lower), found.bytes, self._memory)
        raise TooWide

    def narrow(self, width: int, share: float) -> None:
        """From now on, keep batches to this share of a width that did not fit."""
        count = len(self.devices)
        self.widest = min(self.widest, max(int(width * share) // count, 1) * count)

    def call(self, function: Callable[..., Any], *arguments: Any, static: Any = ()) -> Any:
        """Compile if need be, and call."""
        return self._ready(function, *arguments, static=static)(*arguments)

    def place(self, tree: Any, split: bool = True) -> Any:
        """Put arrays on the devices: a share of the runs on each, or a copy on each."""
        if len(self.devices) == 1:
            return jax.device_put(tree, self.devices[0])
        return jax.device_put(
            tree, NamedSharding(_mesh(self.devices), _SPLIT if split else _COPIED)
        )

    def place_task(self, task: Task) -> Task:
        """Put a task on the devices. One device takes a batch's own few numbers with each call."""
        if self._shared is None:
            self._shared = self.place(task[2:], split=False)
        return Task(*(task[:2] if len(self.devices) == 1 else self.place(task[:2])), *self._shared)

    def _tile(self, task: Task) -> int:
        return math.gcd(self.placed.tile, _width(task) // len(self.devices))

    def _compile_ahead(self, task: Task) -> None:
        """Compile the start and every stage side by side, the longest first."""
        first = self.program(_start, task, static=(self._tile(task),))
        if len(self.devices) > 1 or (first.ready and not self._cold):
            return
        with ThreadPoolExecutor(1) as helper:
            with _collecting_later():
                run, static = first.shapes(task), (self._tile(task), self.placed.block)
                for rows in self.placed.capacities:
                    if rows < capacity(run):
                        run = self.program(loop.trim, task, run, static=(rows,)).shapes(task, run)
                    stage = self.program(_advance, task, run, _ANY_STOPS, static=static)
                    if stage.lower(task, run, _ANY_STOPS):
                        helper.submit(stage.prepare)  # a failure recurs where it is called
            first.prepare(task)
        self._cold = False

    def start(self, task: Task) -> Run:
        """The runs after their first populations."""
        self._compile_ahead(task)
        return self.call(_start, task, static=(self._tile(task),))

    def _fewer_rows(self, run: Run) -> int:
        return max((rows for rows in self.placed.capacities if rows < capacity(run)), default=0)

    def segment(self, task: Task, run: Run, generations: int | None = None, few: int = 0) -> Run:
        """More generations, until only `few` runs go on. Where they stop changes no result."""
        shape, block = (capacity(run), _width(task)), 1 if generations else self.placed.block
        pace, before = generations or self._pace.get(shape, 1), np.array(run.outcome.nit)
        stops = np.array([pace, self._fewer_rows(run), few // len(self.devices)], np.int32)
        compiled = self._ready(_advance, task, run, stops, static=(self._tile(task), block))
        began = time.perf_counter()
        run, needed = compiled(task, run, stops)
        turns = (np.array(run.outcome.nit) - before).mean()
        affordable = int(turns * self._segment_seconds / max(time.perf_counter() - began, 1e-6))
        if turns:
            self._pace[shape] = max(1, min(affordable, 100 * pace, 10**6))
        while 0 < np.asarray(needed).max() <= (fits := self._fewer_rows(run)):
            run = self.call(loop.trim, task, run, static=(fits,))
        return run

    def finish(self, task: Task, run: Run) -> Run:
        """Runs that have ended, with the answers to report."""
        return run if task.reserve is None else self.call(loop.finish, task, run)


@functools.cache
def for_a_batch(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function of one run, as one that a driver can compile."""
    return functools.partial(loop.batched, function)
