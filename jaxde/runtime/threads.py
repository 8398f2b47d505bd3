"""Running many batches on a pool of threads, and reporting them to the calling thread."""

import contextlib
import queue
import threading
import time
from collections.abc import Iterator
from typing import Any

from jaxde.objective.caller import Settings
from jaxde.runtime.batches import Batch, Listener, Report, run_here

_PATIENCE = 1.0  # seconds to wait for threads after an interruption; a compilation cannot be cut


class _Stopped(Exception):
    """The caller no longer listens."""


class _Mailbox:
    """A listener for the workers, which passes their reports on."""

    def __init__(self, listener: Listener, size: int) -> None:
        self.queue: queue.Queue[Any] = queue.Queue(maxsize=size)
        self.stop, self._listener = threading.Event(), listener
        self.last_words: list[Any] = []

    def wants_state(self, batch: Batch) -> bool:
        return self.stop.is_set() or self._listener.wants_state(batch)

    def __call__(self, report: Any) -> None:
        while not self.stop.is_set():
            with contextlib.suppress(queue.Full):
                return self.queue.put(report, timeout=0.05)
        self.last_words.append(report)
        raise _Stopped


def run_on_threads(batches: Iterator[Batch], listener: Listener, threads: int) -> None:
    """Run batches on threads. The caller only listens, so that Ctrl-C always reaches it."""
    mailbox, taking, settings = _Mailbox(listener, threads), threading.Lock(), Settings.current()

    def next_batch() -> Batch | None:
        with taking:
            return None if mailbox.stop.is_set() else next(batches, None)

    def work() -> None:
        with contextlib.suppress(_Stopped), settings.applied():
            try:
                run_here(iter(next_batch, None), mailbox)
            except BaseException as error:
                mailbox(error)
            mailbox(None)

    workers = [threading.Thread(target=work, name="jaxde") for _ in range(threads)]
    try:
        for worker in workers:
            worker.start()
        working = threads
        while working:
            try:
                message = mailbox.queue.get(timeout=0.2)
            except queue.Empty:
                continue
            if isinstance(message, BaseException):
                raise message
            if message is None:
                working -= 1
            else:
                listener(message)
    finally:
        mailbox.stop.set()
        deadline = time.monotonic() + _PATIENCE
        for worker in workers:
            if worker.is_alive():
                worker.join(max(deadline - time.monotonic(), 0))
        for message in [*mailbox.queue.queue, *mailbox.last_words]:
            if isinstance(message, Report):
                with contextlib.suppress(OSError):  # the first error says more
                    listener(message)
