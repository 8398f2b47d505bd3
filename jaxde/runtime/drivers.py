"""Running a batch in segments, so that the host can report, save and stop between them."""

import math
import threading
import time
from collections.abc import Callable, Hashable

import numpy as np
from jax import Array
from jax.stages import Compiled

from jaxde._interrupts import keeping_ctrl_c
from jaxde._types import PyTree
from jaxde.compilation import programs
from jaxde.compilation.background import Compiler, collecting_later, compiling_meanwhile
from jaxde.compilation.programs import Program
from jaxde.core import loop, polish
from jaxde.core.loop import Segment
from jaxde.core.polish import PolishState
from jaxde.core.state import Run
from jaxde.core.stopping import Status
from jaxde.core.task import Task
from jaxde.machine.hardware import Hardware
from jaxde.runtime import launching
from jaxde.runtime.launching import sealed
from jaxde.runtime.placement import Placement, too_large

Static = tuple[Hashable, ...]

_ANY_SEGMENT = Segment(np.int32(0), np.int32(0), np.int32(0))
_LONGEST_SEGMENT = 10**6  # generations


class TooWide(Exception):
    """A batch needs more memory than it may have. Its driver's `widest` says what would fit."""


def _width(task: Task) -> int:
    return math.prod(task.key.shape[:-1])


def _start(task: Task, tile: int) -> Run:
    return loop.in_tiles(loop.start, tile, task)


def _advance(task: Task, run: Run, segment: Segment, tile: int, block: int) -> tuple[Run, Array]:
    def advance(task: Task, run: Run) -> Run:
        return loop.advance(task, run, segment, block, own_program=True)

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
    polish_stride = 20  # steps of a descent between two looks at the clock

    def __init__(self, placed: Placement, hardware: Hardware, segment_seconds: float = 0.2) -> None:
        self.placed = placed
        self.devices = hardware.devices
        self.widest = placed.width
        self.turns: threading.Lock | None = None
        self._memory = hardware.memory // len(self.devices)
        self._segment_seconds = segment_seconds
        self._pace: dict[tuple[int, int], int] = {}  # generations, by capacity and width
        self._programs: dict[Hashable, Program] = {}
        self._shared: Task | None = None
        self._has_compiled_ahead = False

    # Programs

    def _program(
        self, function: Callable[..., PyTree], task: Task, *others: PyTree, static: Static
    ) -> Program:
        """The program for `function(task, *others, *static)`."""
        capacities = [run.capacity for run in others if isinstance(run, Run)]
        key = (function, static, _width(task), *capacities)
        if key not in self._programs:
            self._programs[key] = programs.program(
                name=(function, static),
                function=launching.on_each_device(function, static, self.devices),
                arguments=(task, *others),
                devices=self.devices,
                alone=self.placed.threads == 1,
                donated=(1,) if function is _advance else (),
            )
        return self._programs[key]

    def _fitting(self, program: Program, task: Task, *others: PyTree) -> Compiled:
        """The compiled program, if XLA's own count of its buffers fits."""
        compiled = program.prepare(sealed(task), *others)
        share = self._memory if self.turns else self._memory // self.placed.threads
        if program.bytes <= share:
            return compiled
        if _width(task) > len(self.devices):
            self.narrow(_width(task), share / program.bytes)
        elif program.bytes <= self._memory:
            self.turns = threading.Lock()
        else:
            raise too_large(task.algorithm, task.dim, program.bytes, self._memory)
        raise TooWide

    def _prepared(
        self, function: Callable[..., PyTree], task: Task, *others: PyTree, static: Static
    ) -> Callable[[], PyTree]:
        """The call, compiled and ready to be made."""
        inside = sealed(task)
        program = self._program(function, inside, *others, static=static)
        compiled = self._fitting(program, task, *others)
        return lambda: compiled(inside, *others)

    def call(
        self, function: Callable[..., PyTree], task: Task, *others: PyTree, static: Static = ()
    ) -> PyTree:
        """`function(task, *others, *static)`, compiled if need be."""
        return self._prepared(function, task, *others, static=static)()

    def narrow(self, width: int, share: float) -> None:
        """From now on, keep batches to this share of a width that did not fit."""
        devices = len(self.devices)
        per_device = max(int(width * share) // devices, 1)
        self.widest = min(self.widest, per_device * devices)

    def _tile(self, task: Task) -> int:
        return math.gcd(self.placed.tile, _width(task) // len(self.devices))

    def _start_program(self, task: Task) -> Program:
        return self._program(_start, task, static=(self._tile(task),))

    def _lower_stages(self, task: Task, compile_meanwhile: Compiler) -> None:
        """Hand over the loop of every stage, and then the small programs between them."""
        tile = self._tile(task)
        run = self._start_program(task).shapes(task)
        trims = []
        for capacity in self.placed.capacities:
            if capacity < run.capacity:
                trim = self._program(loop.trim, task, run, static=(capacity,))
                trims.append((trim, run))
                run = trim.shapes(task, run)
            arguments = (task, run, _ANY_SEGMENT)
            stage = self._program(_advance, *arguments, static=(tile, self.placed.block))
            if stage.lower(*arguments):
                compile_meanwhile(stage)
        for trim, run in trims:
            if trim.lower(task, run):
                compile_meanwhile(trim)
        self._has_compiled_ahead = True

    def lower_ahead(self, task: Task, compile_meanwhile: Compiler) -> None:
        """Hand over the programs of a batch that has yet to start, in the order of their use."""
        if len(self.devices) > 1:
            return
        task = sealed(task)
        first = self._start_program(task)
        first.shapes(task)  # asked later, it would wait for the compilation
        if first.lower(task):
            compile_meanwhile(first)
        self._lower_stages(task, compile_meanwhile)

    def _compile_ahead(self, task: Task) -> None:
        """Compile the start and every stage side by side, the longest first."""
        task = sealed(task)
        first = self._start_program(task)
        if len(self.devices) > 1 or (first.ready and self._has_compiled_ahead):
            return
        with compiling_meanwhile() as compile_meanwhile:
            with keeping_ctrl_c(), collecting_later():
                self._lower_stages(task, compile_meanwhile)
                first.lower(task)
            first.prepare(task)

    # Arrays

    def place(self, run: Run) -> Run:
        """Put runs on the devices, a share on each."""
        return launching.put(run, self.devices, split=True)

    def place_task(self, task: Task) -> Task:
        """Put a task on the devices. What its batches share is put there once."""
        if self._shared is None:
            self._shared = launching.put(task.with_own((None, None)), self.devices, split=False)
        own = task.own
        if len(self.devices) > 1:  # one device takes these few numbers with each call
            own = launching.put(own, self.devices, split=True)
        assert self._shared is not None
        return self._shared.with_own(own)

    # A run's course

    def start(self, task: Task) -> Run:
        """The runs after their first populations."""
        self._compile_ahead(task)
        return self.call(_start, task, static=(self._tile(task),))

    def _next_capacity(self, run: Run) -> int:
        return max((rows for rows in self.placed.capacities if rows < run.capacity), default=0)

    def _note_pace(self, shape: tuple[int, int], asked: int, made: float, seconds: float) -> None:
        """Choose the next segment's length so that it takes about the time that is wanted."""
        if made > 0:
            affordable = int(made * self._segment_seconds / max(seconds, 1e-6))
            self._pace[shape] = max(1, min(affordable, 100 * asked, _LONGEST_SEGMENT))

    def segment(
        self, task: Task, run: Run, generations: int | None = None, min_running: int = 1
    ) -> Run:
        """More generations, while at least `min_running` runs go on. No result depends on that."""
        shape = (run.capacity, _width(task))
        block = 1 if generations else self.placed.block
        generations = generations or self._pace.get(shape, 1)
        on_each_device = math.ceil(min_running / len(self.devices))
        segment = Segment(
            np.int32(generations), np.int32(self._next_capacity(run)), np.int32(on_each_device)
        )
        nit_before = np.array(run.outcome.nit)
        advance = self._prepared(_advance, task, run, segment, static=(self._tile(task), block))

        began = time.perf_counter()
        run, rows_needed = advance()
        made = (np.array(run.outcome.nit) - nit_before).mean()
        self._note_pace(shape, generations, made, time.perf_counter() - began)

        while 0 < np.asarray(rows_needed).max() <= self._next_capacity(run):
            run = self.call(loop.trim, task, run, static=(self._next_capacity(run),))
        return run

    def finish(self, task: Task, run: Run) -> Run:
        """Runs that have ended, with the answers to report."""
        if task.reserve is None:
            return run
        return self.call(loop.finish, task, run)

    def descend(self, task: Task, state: PolishState, steps: int, automatic: bool) -> PolishState:
        """Up to so many steps of polishing one run's answer."""
        return self.call(polish.descend, task, state, np.int32(steps), static=(automatic,))

    def dead_end(self, task: Task) -> Status:
        """A reason to end one run that only the driver can see, or `RUNNING`."""
        return Status.RUNNING

    def completed(self, task: Task, run: Run) -> Run:
        """One run whose search has ended by itself, with whatever the driver can add."""
        return run

    def stopped_early(self, task: Task, run: Run) -> Run:
        """One run that a callback or the clock has stopped, with whatever the driver can add."""
        return run

    def with_unfinished_batch(self, task: Task, run: Run | None) -> Run | None:
        """One run with whatever had been evaluated when it was interrupted."""
        return run
