"""Run many batches on a pool of threads, and pass their reports to the calling thread."""

import contextlib
import queue
import threading
import time
from collections.abc import Iterator, Sequence

from jaxde.machine.jax_config import JaxConfig, lowering_as_here
from jaxde.runtime.runner import Batch, Listener, Report, run_batches, send

_PATIENCE = 1.0  # seconds to wait for threads after an interruption; a compilation cannot be cut

_Message = Report | BaseException | None  # None says that a worker has ended


class _Stopped(Exception):
    """Says that the caller no longer listens."""


class _ReportQueue:
    """Listens on the workers' threads, and queues their reports for the caller's."""

    def __init__(self, listeners: Sequence[Listener], size: int) -> None:
        self.queue: queue.Queue[_Message] = queue.Queue(maxsize=size)
        self.stop = threading.Event()
        self.late: list[_Message] = []  # sent after the stop
        self._listeners = listeners

    def wants_state(self, batch: Batch) -> bool:
        return self.stop.is_set() or any(one.wants_state(batch) for one in self._listeners)

    def receive(self, report: _Message) -> None:
        while not self.stop.is_set():
            with contextlib.suppress(queue.Full):
                self.queue.put(report, timeout=0.05)
                return
        self.late.append(report)
        raise _Stopped


def _listen(reports: _ReportQueue, listeners: Sequence[Listener], working: int) -> None:
    while working:
        try:
            # On Windows, Ctrl-C does not end a wait that has no time-out.
            message = reports.queue.get(timeout=0.2)
        except queue.Empty:
            continue
        if isinstance(message, BaseException):
            raise message
        if message is None:
            working -= 1
        else:
            send(listeners, message)


def _shut_down(
    reports: _ReportQueue, listeners: Sequence[Listener], workers: list[threading.Thread]
) -> None:
    """Stop the workers, and pass on what they have done, so that it can be saved."""
    reports.stop.set()
    deadline = time.monotonic() + _PATIENCE
    for worker in workers:
        if worker.is_alive():
            worker.join(max(deadline - time.monotonic(), 0))
    for message in [*reports.queue.queue, *reports.late]:
        if isinstance(message, Report):
            with contextlib.suppress(OSError):  # the first error says more
                send(listeners, message)


def run_on_threads(batches: Iterator[Batch], listeners: Sequence[Listener], threads: int) -> None:
    """Run batches on threads. The caller only listens, so that Ctrl-C always reaches it."""
    reports = _ReportQueue(listeners, threads)
    taking = threading.Lock()
    config = JaxConfig.current()
    lowering = lowering_as_here()

    def next_batch() -> Batch | None:
        with taking:
            if reports.stop.is_set():
                return None
            return next(batches, None)

    def work() -> None:
        with contextlib.suppress(_Stopped), config.applied(), lowering():
            try:
                run_batches(iter(next_batch, None), [reports])
            except BaseException as error:
                reports.receive(error)
            reports.receive(None)

    workers = [threading.Thread(target=work, name="jaxde") for _ in range(threads)]
    try:
        started = 0
        with contextlib.suppress(RuntimeError):  # Python 3.12 starts none once main has ended
            for worker in workers:
                worker.start()
                started += 1
        if started:
            _listen(reports, listeners, started)
        else:
            run_batches(batches, listeners)
    finally:
        _shut_down(reports, listeners, workers)
