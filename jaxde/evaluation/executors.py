"""Evaluate the objective in this thread, in a pool or on a cluster."""

import collections
import concurrent.futures
import contextlib
import dataclasses
import itertools
import math
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from typing import NamedTuple, Protocol, Self

import numpy as np

from jaxde._types import Given
from jaxde._warnings import FallbackWarning, warn
from jaxde.evaluation import worker
from jaxde.evaluation.pickling import PickledFunction
from jaxde.evaluation.worker import Answer, Functions, Job

# Receives a job's place among the jobs, and its answer.
Listener = Callable[[int, Answer], None]

POINT_OF_AN_ERROR = "_jaxde_point"  # the attribute that takes it through a user's map

_POLL_SECONDS = 0.2  # on Windows, Ctrl-C does not end a wait that has no time-out


class Executor(Protocol):
    """Takes each job when it can start it, and reports the job as it ends."""

    def run(self, jobs: Iterator[Job], listener: Listener) -> None:
        """Do every job that the iterator gives."""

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


class _Reply(float):
    """Passes for a value, as a user's `map` expects, and brings its whole answer along."""

    answer: Answer
    address: bytes  # of its job

    @classmethod
    def of(cls, answer: Answer, address: bytes) -> Self:
        try:
            value = float(np.asarray(answer.value).item())
        except Exception:  # the caller says what is wrong with it
            value = math.nan
        reply = cls(value)
        reply.answer = answer
        reply.address = address
        return reply

    def __reduce__(self) -> tuple[Given, ...]:
        return _arrived, (worker.pickle_answer(self.answer), self.address)


def _arrived(pickled: bytes, address: bytes) -> _Reply:
    return _Reply.of(worker.unpickle_answer(pickled), address)


def _address(job: Job) -> bytes:
    key = b"" if job.key_data is None else job.key_data.tobytes()
    return np.asarray(job.x).tobytes() + key


class _Unanswered:
    """Tracks a batch's open jobs. A map such as `imap_unordered` answers them in any order."""

    def __init__(self, batch: list[Job]) -> None:
        self._addresses = dict(enumerate(map(_address, batch)))
        self._places: dict[bytes, list[int]] = collections.defaultdict(list)
        for place, address in self._addresses.items():
            self._places[address].append(place)

    def place_of(self, reply: Given) -> int:
        """Return the place of a reply's job. A bare value is for the first that is left."""
        address = reply.address if isinstance(reply, _Reply) else b""
        if not self._places[address]:
            address = next(iter(self._addresses.values()))
        place = self._places[address].pop(0)
        del self._addresses[place]
        return place


@dataclasses.dataclass(frozen=True)
class _RemoteCall:
    """Evaluates one job, as the function that a user's pool is given."""

    pickled: PickledFunction
    timeout: float | None
    raises: bool = False

    def __call__(self, job: Given) -> _Reply:
        job = Job(*job) if isinstance(job, tuple) else Job(job)
        answer = self.pickled.opened().call_as_caller(job, self.timeout)
        if self.raises and answer.error is not None:
            with contextlib.suppress(AttributeError):
                setattr(answer.error, POINT_OF_AN_ERROR, job.x)
            raise answer.error
        return _Reply.of(answer, _address(job))


class MapExecutor:
    """Uses a user's `map(function, points)`, which sees plain points, values and errors."""

    def __init__(
        self,
        functions: Functions,
        users_map: Callable[..., Given],
        at_once: int | None,
        timeout: float | None,
        raises: bool,
    ) -> None:
        self._functions = functions
        self._map = users_map
        self._at_once = at_once
        self._remote_call = _RemoteCall(
            PickledFunction(functions, prefers_names=True), timeout, raises
        )

    def _answer(self, job: Job, reply: Given) -> Answer:
        if isinstance(reply, _Reply):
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


class FutureExecutor:
    """Uses anything that gives a future for a job. Threads may share it."""

    def __init__(
        self,
        submit: Callable[[Job], Future[Given]],
        at_once: int | None,
        close: Callable[[], None] = lambda: None,
    ) -> None:
        self._submit = submit
        self._close = close
        self._is_closed = False
        self._places = threading.Semaphore(at_once or sys.maxsize)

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
            if type(error).__name__ != "KilledWorker":
                raise
            return Answer(error=error)
        return answer.answer if isinstance(answer, _Reply) else answer

    def _report(self, under_way: dict[Future[Given], int], listener: Listener) -> None:
        """Report the jobs that have ended, and first those that have an answer."""
        ended = [future for future in under_way if future.done()]
        for future in sorted(ended, key=lambda one: one.cancelled() or bool(one.exception())):
            place = under_way.pop(future)
            self._places.release()
            listener(place, self._answer(future))

    def _start(self, jobs: Iterator[tuple[int, Job]], under_way: dict[Future[Given], int]) -> bool:
        """Start jobs while there is room, and say whether there may be more."""
        while self._places.acquire(timeout=0 if under_way else _POLL_SECONDS):
            started = len(under_way)
            try:
                for place, job in itertools.islice(jobs, 1):
                    under_way[self._submit(job)] = place
            finally:
                if len(under_way) == started:
                    self._places.release()
            if len(under_way) == started:
                return False
        return True

    def run(self, jobs: Iterator[Job], listener: Listener) -> None:
        under_way: dict[Future[Given], int] = {}
        numbered = enumerate(jobs)
        try:
            while not self._is_closed:
                may_be_more = self._start(numbered, under_way)
                if not (under_way or may_be_more):
                    return
                concurrent.futures.wait(under_way, _POLL_SECONDS, "FIRST_COMPLETED")
                self._report(under_way, listener)
            raise concurrent.futures.CancelledError
        finally:
            for future in under_way:
                future.cancel()
                self._places.release()

    def close(self) -> None:
        self._is_closed = True
        self._close()


def _is_dask_client(executor: Given) -> bool:
    return hasattr(executor, "get_executor") and hasattr(executor, "nthreads")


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


def on_executor(
    functions: Functions, executor: Given, at_once: int | None, timeout: float | None
) -> Executor:
    """Wrap a user's executor or Dask client, which stays open."""
    if _is_dask_client(executor):
        executor = executor.get_executor(pure=False)
    is_multiprocessing = isinstance(executor, concurrent.futures.ProcessPoolExecutor)
    remote_call = _RemoteCall(PickledFunction(functions, prefers_names=is_multiprocessing), timeout)
    return FutureExecutor(lambda job: executor.submit(remote_call, tuple(job)), at_once)


def in_own_processes(
    functions: Functions, size: int, timeout: float | None, shaped: Callable[[np.ndarray], Given]
) -> Executor:
    """Start the pool for `workers=`, whose workers get each point as `shaped` gives it."""
    from jaxde.evaluation.processes import ProcessPool  # loky is slow to import

    pool = ProcessPool(functions, size, timeout)
    return FutureExecutor(lambda job: pool.submit(job._replace(x=shaped(job.x))), size, pool.close)
