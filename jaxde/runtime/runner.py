"""Run batches to their ends, and report to listeners between segments.

This is the only loop on the host. `sweep` gives it many batches, and `minimize` one of one run.
"""

import contextlib
import dataclasses
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple, Protocol

import jax
import numpy as np

from jaxde._warnings import FallbackWarning, warn
from jaxde.compilation.background import Pending, compile_all
from jaxde.core import guard
from jaxde.core.state import Run
from jaxde.core.stopping import Status
from jaxde.core.task import Task
from jaxde.evaluation.objective import PythonObjective
from jaxde.parts import State
from jaxde.runtime.launching import Launcher, TooWide, to_numpy
from jaxde.runtime.python_stepper import PythonStepper
from jaxde.runtime.steppers import CompiledStepper, Stepper, without_state


def _lanes_of(run: Run, lanes: np.ndarray, width: int) -> Run:
    """Take some runs of a batch on the host, and fill up to `width` with copies of the last."""
    filled = np.pad(lanes, (0, width - len(lanes)), "edge")
    return jax.tree.map(lambda rows: rows[filled], run)


@dataclasses.dataclass(frozen=True, eq=False)
class Batch:
    """Holds runs that advance together, each in a lane. Copies of the last fill the other lanes."""

    run_ids: np.ndarray  # their rows of the study
    width: int
    max_evals: int
    launcher: Launcher
    make_task: Callable[[np.ndarray, int], Task]
    saved: Run | None = None  # the state to resume from, on the host

    @property
    def lanes(self) -> np.ndarray:
        """Return the lanes that hold runs."""
        return np.arange(len(self.run_ids))

    def stepper(self) -> Stepper:
        """Make the stepper that suits the objective."""
        task = self.make_task(self.run_ids, self.width)
        objective = self.launcher.objective
        if isinstance(objective, PythonObjective):
            return PythonStepper(self.launcher, objective, task, len(self.run_ids))
        return CompiledStepper(self.launcher, task, len(self.run_ids))

    def programs(self) -> Iterator[Pending]:
        """List the programs to compile ahead, unless a like batch has done so."""
        if self.saved is None and not self.launcher.has_compiled_ahead:
            self.launcher.has_compiled_ahead = True
            yield from self.stepper().programs()

    def parts(self, lanes: np.ndarray, width: int, state: Run | None) -> list["Batch"]:
        """Put some of the runs in batches of another width."""
        batches = []
        for first in range(0, len(lanes), width):
            some = lanes[first : first + width]
            saved = None if state is None else _lanes_of(state, some, width)
            part = dataclasses.replace(self, run_ids=self.run_ids[some], width=width, saved=saved)
            batches.append(part)
        return batches


class Report(NamedTuple):
    """Holds a batch's runs before a segment or after the last, or else their finished answers.

    `run.search` may be None, unless a listener wanted the state or the task keeps populations.
    """

    batch: Batch
    run: Run
    finished: bool


class Listener(Protocol):
    """Follows the batches, and may raise an exception to stop them."""

    def wants_state(self, batch: Batch) -> bool:
        """Return True if the batch's next report should hold the whole state."""
        return False

    def receive(self, report: Report) -> None:
        """Take in a report."""


def _answers(run: Run, task: Task) -> Run:
    """Copy what is kept of runs that have ended."""
    if task.kept is None:
        return without_state(run)
    return to_numpy(run._replace(search=State(run.search.population)))


def _is_out_of_memory(error: Exception) -> bool:
    text = str(error).lower()
    return "resource_exhausted" in text or "out of memory" in text


def _surviving(run: Run | None) -> Run | None:
    """Copy the state, unless the call that failed had already taken its buffers."""
    with contextlib.suppress(RuntimeError):
        return to_numpy(run)
    return None


def _running_lanes(batch: Batch, task: Task, run: Run) -> np.ndarray:
    status = np.ravel(run.outcome.status)[: len(batch.run_ids)]
    if task.code is not None:
        guard.refuse_faults(task.algorithm, status)
    return np.flatnonzero(status == Status.RUNNING.value)


def send(listeners: Sequence[Listener], report: Report) -> None:
    """Give a report to each listener in turn."""
    for listener in listeners:
        listener.receive(report)


def _narrowed(batch: Batch, task: Task, state: Run, listeners: Sequence[Listener]) -> list[Batch]:
    """Report the runs that have ended, and put the others in a narrower batch."""
    running = _running_lanes(batch, task, state)
    ended = np.setdiff1d(batch.lanes, running)
    if len(ended):
        (part,) = batch.parts(ended, len(ended), None)
        answers = _lanes_of(_answers(state, task), ended, len(ended))
        send(listeners, Report(part, answers, finished=True))
    width = min(width for width in batch.launcher.placed.narrower if width >= len(running))
    return batch.parts(running, width, state)


def _run_batch(batch: Batch, listeners: Sequence[Listener]) -> list[Batch]:
    """Advance a batch for as long as its width suits it, and return what is left to do."""
    launcher = batch.launcher
    if batch.width > launcher.widest:
        return batch.parts(batch.lanes, launcher.widest, batch.saved)
    narrower = [width for width in launcher.placed.narrower if width < batch.width]
    min_running = max(narrower, default=0) + 1

    run = None
    postponed: list[Batch] = []
    try:
        stepper = batch.stepper()
        run = stepper.start() if batch.saved is None else launcher.place(batch.saved)
        if stepper.runs < len(batch.run_ids):
            postponed = batch.parts(batch.lanes[stepper.runs :], batch.width, None)
            (batch,) = batch.parts(batch.lanes[: stepper.runs], batch.width, None)
        while True:
            snapshot = stepper.snapshot(run, any(one.wants_state(batch) for one in listeners))
            running = _running_lanes(batch, stepper.task, snapshot)
            send(listeners, Report(batch, snapshot, finished=False))
            if len(running) < min_running:
                break
            run = stepper.advance(run, min_running)
        last = to_numpy(run) if len(running) else _answers(stepper.finish(run), stepper.task)
    except TooWide:
        return [dataclasses.replace(batch, saved=_surviving(run) or batch.saved), *postponed]
    # From a program's second call on, JAX reports a failure to launch it as a ValueError.
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        is_narrowest = batch.width == len(launcher.devices)
        if not (_is_out_of_memory(error) and launcher.objective.is_compiled) or is_narrowest:
            raise
        launcher.narrow(batch.width, 0.5)
        message = f"the device ran out of memory: batches now hold {launcher.widest} runs."
        warn(message, FallbackWarning)
        return [dataclasses.replace(batch, saved=_surviving(run) or batch.saved)]

    if len(running):
        return _narrowed(batch, stepper.task, last, listeners)
    send(listeners, Report(batch, last, finished=True))
    return postponed


def run_batches(batches: Iterable[Batch], listeners: Sequence[Listener]) -> None:
    """Run batches one after another, in the calling thread."""
    for batch in batches:
        waiting = [batch]
        with contextlib.ExitStack() as stack:
            if not batch.launcher.has_compiled_ahead:
                stack.enter_context(compile_all(batch.programs()))
            while waiting:
                with batch.launcher.lock or contextlib.nullcontext():
                    waiting += reversed(_run_batch(waiting.pop(), listeners))
