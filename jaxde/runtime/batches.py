"""Taking a batch to its end, in narrower batches when runs end or memory is short."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterable
from typing import NamedTuple, Protocol

import jax
import numpy as np

from jaxde._warnings import FallbackWarning, warn
from jaxde.core.step import Run
from jaxde.core.task import Task
from jaxde.runtime.drivers import Driver, TooWide, on_host


def lanes_of(run: Run, lanes: np.ndarray, width: int) -> Run:
    """Some runs of a batch on the host, filled to `width` with copies of the last."""
    filled = np.pad(lanes, (0, width - len(lanes)), "edge")
    return jax.tree.map(lambda rows: rows[filled], run)


@dataclasses.dataclass(frozen=True, eq=False)
class Batch:
    """Runs that advance together. Its task repeats the last row to fill the width."""

    rows: np.ndarray
    width: int
    max_evals: int
    driver: Driver
    make_task: Callable[[np.ndarray, int], Task]
    saved: Run | None = None  # on the host

    def parts(self, lanes: np.ndarray, width: int, state: Run | None) -> list["Batch"]:
        """Some of its runs, in batches of another width."""
        return [
            dataclasses.replace(
                self,
                rows=self.rows[some],
                width=width,
                saved=state and lanes_of(state, some, width),
            )
            for some in np.split(lanes, range(width, len(lanes), width))
        ]


class Report(NamedTuple):
    """Runs after a segment, on the host. `run.search` is None unless the state was wanted."""

    batch: Batch
    run: Run
    finished: bool


class Listener(Protocol):
    """Whoever follows the batches. It may raise to stop them."""

    def wants_state(self, batch: Batch) -> bool: ...

    def __call__(self, report: Report) -> None: ...


def _brief(run: Run) -> Run:
    return on_host(run._replace(search=None))  # type: ignore[arg-type]


def _is_out_of_memory(error: Exception) -> bool:
    text = str(error).lower()
    return "resource_exhausted" in text or "out of memory" in text


def _surviving(run: Run | None) -> Run | None:
    """The state, unless the call that failed had already taken its buffers."""
    with contextlib.suppress(RuntimeError):
        return on_host(run)
    return None


def _run(batch: Batch, listener: Listener) -> list[Batch]:
    """Advance a batch as far as its width suits it. Returns what is left to do."""
    driver, count = batch.driver, len(batch.rows)
    if batch.width > driver.widest:
        return batch.parts(np.arange(count), driver.widest, batch.saved)
    few = max((width for width in driver.placed.narrower if width < batch.width), default=0)
    run = None
    try:
        task = driver.place_task(batch.make_task(batch.rows, batch.width))
        run = driver.start(task) if batch.saved is None else driver.place(batch.saved)
        first = True
        while (going := np.flatnonzero(np.array(run.outcome.status)[:count] == 0)).size > few:
            if not first:
                whole = not driver.donates or listener.wants_state(batch)
                listener(Report(batch, on_host(run) if whole else _brief(run), finished=False))
            run, first = driver.segment(task, run, few=few), False
        state = on_host(run) if going.size else _brief(driver.finish(task, run))
    except (TooWide, jax.errors.JaxRuntimeError) as error:
        if not isinstance(error, TooWide):
            if not _is_out_of_memory(error) or batch.width == len(driver.devices):
                raise
            driver.narrow(batch.width, 0.5)
            warn(
                f"the device ran out of memory: batches now hold {driver.widest} runs.",
                FallbackWarning,
            )
        return [dataclasses.replace(batch, saved=_surviving(run) or batch.saved)]
    if not going.size:
        listener(Report(batch, state, finished=True))
        return []
    if (ended := np.setdiff1d(np.arange(count), going)).size:
        (part,) = batch.parts(ended, len(ended), _brief(state))
        listener(Report(part, part.saved, finished=True))  # type: ignore[arg-type]
    return batch.parts(going, min(w for w in driver.placed.narrower if w >= len(going)), state)


def run_here(batches: Iterable[Batch], listener: Listener) -> None:
    """Run batches in the calling thread, as a function that is called from Python expects."""
    for batch in batches:
        waiting = [batch]
        while waiting:
            with batch.driver.turns or contextlib.nullcontext():
                waiting += reversed(_run(waiting.pop(), listener))
