"""Running many batches on a pool of threads, and reporting them to the calling thread."""

import contextlib
import dataclasses
import queue
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxde.core.step import Run
from jaxde.core.task import Task
from jaxde.runtime.drivers import Driver

_PATIENCE = 1.0  # seconds to wait for threads after an interruption; a compilation cannot be cut


@dataclasses.dataclass(eq=False)
class Batch:
    """Runs that advance together. Its task repeats the last row to fill the width."""

    rows: np.ndarray
    max_evals: int
    driver: Driver
    make_task: Callable[[], Task]
    saved: Run | None = None


class Report(NamedTuple):
    """A batch after a segment."""

    batch: Batch
    run: Run
    finished: bool


class _Stopped(Exception):
    """The caller no longer listens."""


def run_here(batches: Iterable[Batch], report: Callable[[Report], None]) -> None:
    """Run batches in the calling thread, as a function that is called from Python expects."""
    for batch in batches:
        driver = batch.driver
        task = driver.place_task(batch.make_task())
        run = driver.start(task) if batch.saved is None else driver.place(batch.saved)
        batch.saved, first = None, True
        while not np.asarray(run.outcome.status).all():
            if not first:
                report(Report(batch, run, finished=False))
            run, first = driver.segment(task, run), False
        report(Report(batch, run, finished=True))


def run_on_threads(
    batches: Iterator[Batch], report: Callable[[Report], None], threads: int
) -> None:
    """Run batches on threads. The caller only listens, so that Ctrl-C always reaches it."""
    mailbox: queue.Queue[Any] = queue.Queue(maxsize=threads)
    stop, taking, x64 = threading.Event(), threading.Lock(), jax.config.read("jax_enable_x64")

    def post(message: Any) -> None:
        while not stop.is_set():
            with contextlib.suppress(queue.Full):
                return mailbox.put(message, timeout=0.05)
        raise _Stopped

    def next_batch() -> Batch | None:
        with taking:
            return None if stop.is_set() else next(batches, None)

    def work() -> None:
        with contextlib.suppress(_Stopped), jax.enable_x64(x64):  # the setting belongs to a thread
            try:
                run_here(iter(next_batch, None), post)
            except BaseException as error:
                post(error)
            post(None)

    workers = [threading.Thread(target=work, name="jaxde") for _ in range(threads)]
    try:
        for worker in workers:
            worker.start()
        working = threads
        while working:
            try:
                message = mailbox.get(timeout=0.2)
            except queue.Empty:
                continue
            if isinstance(message, BaseException):
                raise message
            if message is None:
                working -= 1
            else:
                report(message)
    finally:
        stop.set()
        deadline = time.monotonic() + _PATIENCE
        for worker in workers:
            if worker.is_alive():
                worker.join(max(deadline - time.monotonic(), 0))
