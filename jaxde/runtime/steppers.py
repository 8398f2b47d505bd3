"""Start, advance and finish a batch. This module has the protocol, and the compiled stepper."""

import functools
import math
import time
from collections.abc import Iterator
from typing import Protocol

import numpy as np
from jax import Array

from jaxde.compilation.background import Pending
from jaxde.core import bookkeeping, inputs, kernel, noise, performance
from jaxde.core.state import Run, Segment
from jaxde.core.task import Task
from jaxde.runtime.launching import Launcher, to_numpy, width_of

_ANY_SEGMENT = Segment(np.int32(0), np.int32(0), np.int32(0))
_LONGEST_SEGMENT = 10**6  # generations


class Stepper(Protocol):
    """Takes one batch through its generations, in segments between which the host can act.

    Attributes:
        task: The batch's task, on the devices.
        runs: How many of its lanes hold runs. `start` may lower that, to leave the last for later.
    """

    task: Task
    runs: int

    def programs(self) -> Iterator[Pending]:
        """List the programs that the batch needs from its start, in the order of their use."""

    def start(self) -> Run:
        """Draw and evaluate the first populations."""

    def advance(self, run: Run, min_running: int) -> Run:
        """Run one segment, while at least `min_running` runs go on. No result depends on that."""

    def snapshot(self, run: Run, with_state: bool) -> Run:
        """Return runs that outlive the next segment, with their status on the host."""

    def finish(self, run: Run) -> Run:
        """Give runs that have ended the answers to report."""


def without_state(run: Run) -> Run:
    """Copy the answers and the record to the host, and leave out the large state."""
    return to_numpy(run._replace(search=None))  # type: ignore[arg-type]


def _start(task: Task, tile: int) -> Run:
    return performance.in_tiles(kernel.start, tile, task)


def _advance(task: Task, run: Run, segment: Segment, tile: int, block: int) -> tuple[Run, Array]:
    advance = functools.partial(kernel.advance, segment=segment, block=block, own_program=True)
    run = performance.in_tiles(advance, tile, task, run)
    return run, kernel.vmap_runs(inputs.rows_needed, task, run)


def _trim(task: Task, run: Run, capacity: int) -> Run:
    return kernel.vmap_runs(functools.partial(bookkeeping.trim, capacity=capacity), task, run)


def _settle(task: Task, run: Run) -> Run:
    return kernel.vmap_runs(noise.settle, task, run)


class CompiledStepper:
    """Runs many generations in each device call, with the objective inside the program."""

    def __init__(self, launcher: Launcher, task: Task, runs: int) -> None:
        self.task = launcher.place_task(task)
        self.runs = runs
        self._launcher = launcher
        self._tile = math.gcd(launcher.placed.tile, width_of(task) // len(launcher.devices))

    def _loop(self, run: Run, segment: Segment) -> Pending:
        static = (self._tile, self._launcher.placed.block)
        return self._launcher.pending(_advance, self.task, run, segment, static=static, donate=True)

    def programs(self) -> Iterator[Pending]:
        launcher = self._launcher
        if len(launcher.devices) > 1:  # shapes alone do not say where the runs will lie
            return
        start = launcher.pending(_start, self.task, static=(self._tile,))
        run = start.shapes()
        yield start
        trims = []
        for capacity in launcher.placed.capacities:
            if capacity < run.capacity:
                trims.append(launcher.pending(_trim, self.task, run, static=(capacity,)))
                run = trims[-1].shapes()
            yield self._loop(run, _ANY_SEGMENT)
        yield from trims

    def start(self) -> Run:
        return self._launcher.call(_start, self.task, static=(self._tile,))

    def _next_capacity(self, run: Run) -> int:
        smaller = [rows for rows in self._launcher.placed.capacities if rows < run.capacity]
        return max(smaller, default=0)

    def advance(self, run: Run, min_running: int) -> Run:
        launcher = self._launcher
        shape = (run.capacity, width_of(self.task))
        generations = launcher.generations.get(shape, 1)
        segment = Segment(
            generations=np.int32(generations),
            next_capacity=np.int32(self._next_capacity(run)),
            min_running=np.int32(math.ceil(min_running / len(launcher.devices))),
        )
        nit_before = np.array(run.outcome.nit)
        loop = self._loop(run, segment)
        compiled = launcher.prepare(self.task, loop)

        began = time.perf_counter()
        run, rows_needed = compiled(*loop.arguments)
        made = (np.array(run.outcome.nit) - nit_before).mean()
        seconds = max(time.perf_counter() - began, 1e-6)
        if made > 0:  # the next segment should take about the time that is wanted
            affordable = int(made * launcher.segment_seconds / seconds)
            longest = min(100 * generations, _LONGEST_SEGMENT)
            launcher.generations[shape] = max(1, min(affordable, longest))

        while 0 < np.asarray(rows_needed).max() <= self._next_capacity(run):
            run = launcher.call(_trim, self.task, run, static=(self._next_capacity(run),))
        return run

    def snapshot(self, run: Run, with_state: bool) -> Run:
        return to_numpy(run) if with_state else without_state(run)

    def finish(self, run: Run) -> Run:
        if self.task.reserve is None:
            return run
        return self._launcher.call(_settle, self.task, run)
