"""Evaluate the objective in this thread, in a pool or on a cluster."""

import collections
import concurrent.futures
import contextlib
import itertools
import math
import sys
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from typing import NamedTuple, Protocol

import numpy as np

from jaxde._types import Given
from jaxde._warnings import FallbackWarning, warn
from jaxde.evaluation.remote_call import (
    Options,
    RemoteCall,
    Reply,
    address_of,
    imports_script,
    once_on_dask,
)
from jaxde.evaluation.worker import Answer, Functions, Job, timed_out

# Receives a job's place among the jobs, and its answer.
Listener = Callable[[int, Answer], None]

_POLL_SECONDS = 0.2  # on Windows, Ctrl-C does not end a wait that has no time-out
_STARTING_SECONDS = 60.0  # for a pool's process to import what a call needs


class Executor(Protocol):
    """Takes each job when it can start it, and reports the job as it ends."""

    def run(self, jobs: Iterator[Job], listener: Listener) -> None:
        """Do every job that the iterator gives. It may give more after each answer."""

    def close(self) -> None:
        """Give up whatever is under way, and end the processes that are ours."""


class InThisThread(NamedTuple):
    """Makes the calls in the calling thread."""

    functions: Functions

    def run(self, jobs: Iterator[Job], listener: Listener) -> None:
        for place, job in enumerate(jobs):
            listener(place, self.functions.call(job))

    def close(self) -> None:
        pass


class _Unanswered:
    """Tracks a batch's open jobs. A map such as `imap_unordered` answers them in any order."""

    def __init__(self, batch: list[Job]) -> None:
        self._addresses = dict(enumerate(map(address_of, batch)))
        self._places: dict[bytes, list[int]] = collections.defaultdict(list)
        for place, address in self._addresses.items():
            self._places[address].append(place)

    def place_of(self, reply: Given) -> int:
        """Return the place of a reply's job. A bare value is for the first that is left."""
        address = reply.address if isinstance(reply, Reply) else b""
        if not self._places[address]:
            address = next(iter(self._addresses.values()))
        place = self._places[address].pop(0)
        del self._addresses[place]
        return place


class MapExecutor:
    """Uses a user's `map(function, points)`, which sees plain points, values and errors."""

    def __init__(
        self,
        functions: Functions,
        users_map: Callable[..., Given],
        at_once: int | None,
        remote_call: RemoteCall,
    ) -> None:
        self._functions = functions
        self._map = users_map
        self._at_once = at_once
        self._remote_call = remote_call

    def _answer(self, job: Job, reply: Given) -> Answer:
        if isinstance(reply, Reply):
            return reply.answer
        # The map has made a value of its own, so the constraints' values are still to be had.
        constraints = self._functions.call(job._replace(wants_value=False))
        return constraints._replace(value=reply, seconds=math.nan, skipped=not job.wants_value)

    def run(self, jobs: Iterator[Job], listener: Listener) -> None:
        done = 0
        while batch := list(itertools.islice(jobs, self._at_once)):
            is_plain = all(job.key_data is None and job.wants_value for job in batch)
            points = [job.x if is_plain else tuple(job) for job in batch]
            unanswered = _Unanswered(batch)
            replies = 0
            for reply in self._map(self._remote_call, points):
                if replies < len(batch):
                    place = unanswered.place_of(reply)
                    listener(done + place, self._answer(batch[place], reply))
                replies += 1
            if replies != len(batch):
                raise ValueError(f"map returned {replies} values for {len(batch)} points.")
            done += replies

    def close(self) -> None:
        pass


class _Clock(NamedTuple):
    """Says when the caller gives up a running call that has not stopped at its timeout."""

    timeout: float
    patience: float
    replace_worker: Callable[[Job], None] | None = None


class _Call(NamedTuple):
    place: int
    job: Job
    began: float = math.inf  # when it was first seen to run
    lost: Answer | None = None  # of an earlier try, whose worker died


def _lost_its_worker(error: BaseException | None) -> bool:
    return type(error).__name__ == "KilledWorker"  # Dask's


class FutureExecutor:
    """Uses anything that gives a future for a job. Threads may share it."""

    def __init__(
        self,
        submit: Callable[[Job], Future[Given]],
        at_once: int | None,
        close: Callable[[], None] = lambda: None,
        clock: _Clock | None = None,
        submit_again: Callable[[Job], Future[Given]] | None = None,
    ) -> None:
        """Take `submit_again` for a job whose worker died. Its future has None if that recurs."""
        self._submit = submit
        self._submit_again = submit_again or submit
        self._at_once = at_once
        self._close = close
        self._clock = clock
        self._is_closed = False
        self._places = threading.Semaphore(at_once or sys.maxsize)
        self._taking_all = threading.Lock()
        self._given_up: list[Future[Given]] = []  # whose workers could not be replaced

    @staticmethod
    def _answer(future: Future[Given]) -> Answer:
        try:
            answer = future.result()
        except concurrent.futures.BrokenExecutor as error:
            error.add_note(
                "jaxde: this executor cannot go on once a worker has died. The pool that workers= "
                "starts can, and so can Dask."
            )
            raise
        except Exception as error:
            # A function's own errors come as answers, so all but this one are the pool's.
            if not _lost_its_worker(error):
                raise
            return Answer(error=error)
        return answer.answer if isinstance(answer, Reply) else answer

    def _ended(self, under_way: dict[Future[Given], _Call]) -> Iterator[tuple[_Call, Answer]]:
        """Yield the calls that have ended, and first those that have an answer."""
        ended = [future for future in under_way if future.done()]
        for future in sorted(ended, key=lambda one: one.cancelled() or bool(one.exception())):
            self._places.release()
            yield under_way.pop(future), self._answer(future)

    def _overdue(self, under_way: dict[Future[Given], _Call]) -> Iterator[tuple[_Call, Answer]]:
        """Yield the calls that are given up. Time in a queue does not count."""
        clock = self._clock
        if clock is None:
            return
        now = time.monotonic()
        for future, call in list(under_way.items()):
            if future.running():
                call = under_way[future] = call._replace(began=min(call.began, now))
            if future.running() and now - call.began > clock.patience:
                if clock.replace_worker is None:
                    self._given_up.append(future)
                    future.add_done_callback(lambda _: self._places.release())
                else:
                    clock.replace_worker(call.job)
                    self._places.release()
                yield under_way.pop(future), timed_out(clock.timeout)
        if sum(not future.done() for future in self._given_up) == self._at_once:
            raise RuntimeError(
                "every worker of the executor is held by a call that has passed its timeout, and "
                "cannot be stopped. The pool that workers= starts without an executor kills those."
            )

    def _start(self, calls: Iterator[_Call], under_way: dict[Future[Given], _Call]) -> bool:
        """Start calls while there is room, and say whether there may be more."""
        while self._places.acquire(timeout=0 if under_way else _POLL_SECONDS):
            started = len(under_way)
            try:
                for call in itertools.islice(calls, 1):
                    submit = self._submit if call.lost is None else self._submit_again
                    under_way[submit(call.job)] = call
            finally:
                if len(under_way) == started:
                    self._places.release()
            if len(under_way) == started:
                return False
        return True

    def _run(self, calls: Iterator[_Call], listener: Listener) -> list[_Call]:
        """Make calls. Returns those that have lost a worker which they may have shared."""
        under_way: dict[Future[Given], _Call] = {}
        suspects: list[_Call] = []
        try:
            while not self._is_closed:
                may_be_more = self._start(calls, under_way)
                if not (under_way or may_be_more):
                    return suspects
                concurrent.futures.wait(under_way, _POLL_SECONDS, "FIRST_COMPLETED")
                outcomes = itertools.chain(self._ended(under_way), self._overdue(under_way))
                for call, answer in outcomes:
                    if call.lost is not None:
                        listener(call.place, answer or call.lost)
                    elif _lost_its_worker(answer.error) and self._at_once != 1:
                        suspects.append(call._replace(lost=answer))
                    else:
                        listener(call.place, answer)
            raise concurrent.futures.CancelledError
        finally:
            for future in under_way:
                future.cancel()
                self._places.release()

    def _run_alone(self, call: _Call, listener: Listener) -> None:
        """Make a call while other threads make none."""
        with self._taking_all, contextlib.ExitStack() as stack:
            for _ in range((self._at_once or 1) - 1):
                self._places.acquire()
                stack.callback(self._places.release)
            self._run(iter([call]), listener)

    def run(self, jobs: Iterator[Job], listener: Listener) -> None:
        calls = itertools.starmap(_Call, enumerate(jobs))
        while suspects := self._run(calls, listener):
            for call in suspects:
                self._run_alone(call, listener)

    def close(self) -> None:
        self._is_closed = True
        self._close()


def _is_dask_client(executor: Given) -> bool:
    return hasattr(executor, "get_executor") and hasattr(executor, "nthreads")


def _keep_restarting_workers(executor: Given, stack: contextlib.ExitStack) -> None:
    """Stop Dask's `LocalCluster` from dropping a worker that is restarting after a crash.

    It drops one that is absent 15 s after any earlier crash, and the search would wait for ever.
    """
    cluster = getattr(getattr(executor, "_client", None), "cluster", None)
    if type(cluster).__name__ == "LocalCluster":
        patience = {"distributed.deploy.lost-worker-timeout": "1d"}
        stack.enter_context(sys.modules["dask"].config.set(patience))


def size_of(executor: Given) -> int | None:
    """Ask how many calls an executor makes at once, and warn if it does not say."""
    client: Given = getattr(executor, "_client", executor)  # that of Dask's own executor
    size: int | None
    if _is_dask_client(client):
        size = sum(client.nthreads().values())
    else:
        size = getattr(executor, "_max_workers", None) or getattr(executor, "num_workers", None)
    if not size:
        warn(
            "the executor does not say how many workers it has, so the search cannot plan to keep "
            "them busy: pass their number as workers=.",
            FallbackWarning,
        )
    return size or None


def _on_threads(pool: Given, functions: Functions, options: Options, timeout: float) -> Executor:
    """Call in a pool's own threads, and have it replace one that is held beyond the timeout."""
    remote_call = RemoteCall(functions, options, by_name=False, is_watched=True)
    threads: dict[int, threading.Thread] = {}

    def work(job: Job) -> Reply:
        threads[id(job)] = threading.current_thread()
        try:
            return remote_call(job)
        finally:
            del threads[id(job)]

    def replace_thread(job: Job) -> None:
        # No public method does this. The pool starts a thread if it has too few, and none is idle.
        pool._threads.discard(threads.get(id(job)))
        pool._idle_semaphore = threading.Semaphore(0)
        pool.submit(int)

    clock = _Clock(timeout, timeout, replace_thread)
    return FutureExecutor(lambda job: pool.submit(work, job), options.at_once, clock=clock)


def on_map(
    functions: Functions, users_map: Callable[..., Given], options: Options, raises: bool
) -> Executor:
    """Wrap a user's `map`. If it `raises`, it sees the function's errors."""
    pool = getattr(users_map, "__self__", None)
    if options.timeout is not None and type(pool) is concurrent.futures.ThreadPoolExecutor:
        return _on_threads(pool, functions, options, options.timeout)
    by_name = imports_script(pool) or None
    remote_call = RemoteCall(functions, options, by_name, raises=raises)
    return MapExecutor(functions, users_map, options.at_once, remote_call)


def on_executor(functions: Functions, executor: Given, options: Options) -> Executor:
    """Wrap a user's executor or Dask client, which stays open."""
    timeout = options.timeout
    if timeout is not None and isinstance(executor, concurrent.futures.ThreadPoolExecutor):
        return _on_threads(executor, functions, options, timeout)
    if _is_dask_client(executor):
        executor = executor.get_executor(pure=False)
    remote_call = RemoteCall(functions, options, by_name=imports_script(executor))
    clock = None
    if timeout is not None and imports_script(executor):
        # Such a pool says that a call runs while it still waits for the one or two before it.
        clock = _Clock(timeout, patience=3 * timeout + _STARTING_SECONDS)

    def submit(job: Job) -> Future[Given]:
        future = executor.submit(remote_call, tuple(job))
        if not isinstance(future, Future):
            with contextlib.suppress(Exception):
                future.cancel()
            raise TypeError(
                f"executor must give a concurrent.futures.Future for a call, not a "
                f"{type(future).__name__}. For Slurm or PBS, use a cluster from dask-jobqueue."
            )
        return future

    def submit_again(job: Job) -> Future[Given]:
        return executor.submit(once_on_dask, remote_call, tuple(job), uuid.uuid4().hex)

    stack = contextlib.ExitStack()
    _keep_restarting_workers(executor, stack)
    return FutureExecutor(submit, options.at_once, stack.close, clock, submit_again)


def in_own_processes(
    functions: Functions, options: Options, shaped: Callable[[np.ndarray], Given]
) -> Executor:
    """Start the pool for `workers=` or `timeout=`, whose workers get each point `shaped`."""
    from jaxde.evaluation.processes import ProcessPool  # loky is slow to import

    size = options.at_once or 1
    pool = ProcessPool(functions, size, options)
    return FutureExecutor(lambda job: pool.submit(job._replace(x=shaped(job.x))), size, pool.close)
