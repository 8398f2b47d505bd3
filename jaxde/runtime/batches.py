"""Taking a batch to its end, in narrower batches when runs end or memory is short."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterable
from typing import NamedTuple, Protocol

import jax
import numpy as np

from jaxde._warnings import FallbackWarning, warn
from jaxde.core import guard
from jaxde.core.state import Run
from jaxde.core.stopping import Status
from jaxde.core.task import Task
from jaxde.parts import State
from jaxde.runtime.drivers import Driver, TooWide
from jaxde.runtime.launching import to_numpy


def _lanes_of(run: Run, lanes: np.ndarray, width: int) -> Run:
    """Some runs of a batch on the host, filled to `width` with copies of the last."""
    filled = np.pad(lanes, (0, width - len(lanes)), "edge")
    return jax.tree.map(lambda rows: rows[filled], run)


@dataclasses.dataclass(frozen=True, eq=False)
class Batch:
    """Runs that advance together, each in a lane. Copies of the last fill the other lanes."""

    run_ids: np.ndarray  # their rows of the study
    width: int
    max_evals: int
    driver: Driver
    make_task: Callable[[np.ndarray, int], Task]
    saved: Run | None = None  # the state to carry on from, on the host

    @property
    def lanes(self) -> np.ndarray:
        """Those that hold its runs."""
        return np.arange(len(self.run_ids))

    @property
    def task(self) -> Task:
        """Its task, on its driver's devices."""
        return self.driver.place_task(self.make_task(self.run_ids, self.width))

    def parts(self, lanes: np.ndarray, width: int, state: Run | None) -> list["Batch"]:
        """Some of its runs, in batches of another width."""
        batches = []
        for first in range(0, len(lanes), width):
            some = lanes[first : first + width]
            saved = None if state is None else _lanes_of(state, some, width)
            part = dataclasses.replace(self, run_ids=self.run_ids[some], width=width, saved=saved)
            batches.append(part)
        return batches


class Report(NamedTuple):
    """Runs after a segment, on the host.

    `run.search` is None unless the state was wanted or, in the end, the population.
    """

    batch: Batch
    run: Run
    finished: bool


class Listener(Protocol):
    """Whoever follows the batches. It may raise to stop them."""

    def wants_state(self, batch: Batch) -> bool: ...

    def __call__(self, report: Report) -> None: ...


def _brief(run: Run) -> Run:
    """The answers and the record, without the large state."""
    return to_numpy(run._replace(search=None))  # type: ignore[arg-type]


def _answers(run: Run, task: Task) -> Run:
    """What is kept of runs that have ended."""
    if task.kept is None:
        return _brief(run)
    return to_numpy(run._replace(search=State(run.search.population)))


def _is_out_of_memory(error: Exception) -> bool:
    text = str(error).lower()
    return "resource_exhausted" in text or "out of memory" in text


def _surviving(run: Run | None) -> Run | None:
    """The state, unless the call that failed had already taken its buffers."""
    with contextlib.suppress(RuntimeError):
        return to_numpy(run)
    return None


def _running_lanes(batch: Batch, task: Task, run: Run) -> np.ndarray:
    status = np.array(run.outcome.status)[batch.lanes]
    if task.code is not None:
        guard.refuse_faults(task.algorithm, status)
    return np.flatnonzero(status == Status.RUNNING)


def _narrowed(batch: Batch, task: Task, state: Run, listener: Listener) -> list[Batch]:
    """Report the runs that have ended, and put the others in a narrower batch."""
    running = _running_lanes(batch, task, state)
    ended = np.setdiff1d(batch.lanes, running)
    if len(ended):
        (part,) = batch.parts(ended, len(ended), _answers(state, task))
        assert part.saved is not None
        listener(Report(part, part.saved, finished=True))
    width = min(width for width in batch.driver.placed.narrower if width >= len(running))
    return batch.parts(running, width, state)


def _run(batch: Batch, listener: Listener) -> list[Batch]:
    """Advance a batch as far as its width suits it. Returns what is left to do."""
    driver = batch.driver
    if batch.width > driver.widest:
        return batch.parts(batch.lanes, driver.widest, batch.saved)
    narrower = [width for width in driver.placed.narrower if width < batch.width]
    min_running = max(narrower, default=0) + 1

    run = None
    try:
        task = batch.task
        run = driver.start(task) if batch.saved is None else driver.place(batch.saved)
        has_advanced = False
        while len(_running_lanes(batch, task, run)) >= min_running:
            if has_advanced:
                is_wanted = not driver.donates or listener.wants_state(batch)
                listener(Report(batch, to_numpy(run) if is_wanted else _brief(run), finished=False))
            run = driver.segment(task, run, min_running=min_running)
            has_advanced = True
        goes_on = len(_running_lanes(batch, task, run)) > 0
        state = to_numpy(run) if goes_on else _answers(driver.finish(task, run), task)
    except TooWide:
        return [dataclasses.replace(batch, saved=_surviving(run) or batch.saved)]
    # From a program's second call on, JAX reports a failure to launch it as a ValueError.
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        if not _is_out_of_memory(error) or batch.width == len(driver.devices):
            raise
        driver.narrow(batch.width, 0.5)
        message = f"the device ran out of memory: batches now hold {driver.widest} runs."
        warn(message, FallbackWarning)
        return [dataclasses.replace(batch, saved=_surviving(run) or batch.saved)]

    if goes_on:
        return _narrowed(batch, task, state, listener)
    listener(Report(batch, state, finished=True))
    return []


def run_here(batches: Iterable[Batch], listener: Listener) -> None:
    """Run batches in the calling thread, as a function that is called from Python expects."""
    for batch in batches:
        waiting = [batch]
        while waiting:
            with batch.driver.turns or contextlib.nullcontext():
                waiting += reversed(_run(waiting.pop(), listener))
