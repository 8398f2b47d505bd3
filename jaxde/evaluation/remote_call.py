"""Make one call in a worker of a user's executor or map, as it would be made in the caller."""

import concurrent.futures
import contextlib
import contextvars
import functools
import math
import multiprocessing.pool
import pickle
import re
import signal
import sys
import threading
import uuid
from collections.abc import Callable, Collection
from typing import NamedTuple, Self

import numpy as np

from jaxde._jax_internals import flags_in_this_thread
from jaxde._types import Given
from jaxde.evaluation import module_globals, worker
from jaxde.evaluation.pickling import pickled
from jaxde.evaluation.worker import Answer, Functions, Job

POINT_OF_AN_ERROR = "_jaxde_point"  # the attribute that takes it through a user's map

# These flags of JAX's are about a machine, and an executor's workers keep their own.
_OF_A_MACHINE = re.compile("platform|device|guard|cache|cpu_|pjrt|pgle|log|host")

_latest = threading.local()  # the functions that a worker's thread has unpickled last


class Options(NamedTuple):
    """Says how calls are made outside the caller's thread."""

    at_once: int | None
    timeout: float | None
    flags: dict[str, object]  # JAX's, as the caller has them
    modules: Collection[str]  # that define the function and the constraints


class Reply(float):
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


def _arrived(content: bytes, address: bytes) -> Reply:
    return Reply.of(worker.unpickle_answer(content), address)


def address_of(job: Job) -> bytes:
    """Return the bytes by which a reply is matched with its job."""
    key = b"" if job.key_data is None else job.key_data.tobytes()
    return np.asarray(job.x).tobytes() + key


def imports_script(pool: object) -> bool:
    """Return True for a pool whose workers import the script, where its initializer may act."""
    is_mpi = any(kind.__module__.startswith("mpi4py.") for kind in type(pool).__mro__)
    return is_mpi or isinstance(
        pool, concurrent.futures.ProcessPoolExecutor | multiprocessing.pool.Pool
    )


def _pickles_by_name(functions: Functions) -> bool:
    try:
        pickle.dumps(functions)
    except Exception:
        return False
    return True


# Timeouts


class _Alarm(BaseException):
    """Interrupts a call, past the function's own `except Exception`."""


def _can_use_alarm() -> bool:
    is_main = threading.current_thread() is threading.main_thread()
    return (
        is_main and sys.platform != "win32" and signal.getsignal(signal.SIGALRM) is signal.SIG_DFL
    )


def _until_alarm(call: Callable[[], Answer], timeout: float) -> Answer | None:
    """Call in this thread, which a signal interrupts when the time is up."""

    def ring(*_: object) -> None:
        raise _Alarm

    signal.signal(signal.SIGALRM, ring)
    try:
        try:
            signal.setitimer(signal.ITIMER_REAL, min(timeout, 2**31 - 1))
            return call()
        finally:
            signal.setitimer(signal.ITIMER_REAL, 0)
    except _Alarm:
        return None
    finally:
        signal.signal(signal.SIGALRM, signal.SIG_DFL)


def _in_new_thread(call: Callable[[], Answer], timeout: float) -> Answer | None:
    """Call in a thread that can be left behind. It gets the state by which Dask knows a task."""
    answers: list[Answer] = []
    dask_state = getattr(sys.modules.get("distributed.utils"), "thread_state", threading.local())
    of_task = dict(vars(dask_state))

    def answer() -> None:
        vars(dask_state).update(of_task)
        try:
            answers.append(call())
        except BaseException as error:
            answers.append(Answer(error=error))

    context = contextvars.copy_context()
    caller = threading.Thread(target=context.run, args=(answer,), name="jaxde", daemon=True)
    caller.start()
    caller.join(timeout)
    return answers[0] if answers else None


class RemoteCall:
    """Evaluates one job, as the function that a user's pool is given.

    The functions are pickled only if they have to travel, and then once. A worker's thread keeps
    its copy from call to call, with whatever that has loaded.
    """

    __name__ = "jaxde"  # which Dask gives to its tasks

    def __init__(
        self,
        functions: Functions,
        options: Options,
        by_name: bool | None,
        raises: bool = False,
        is_watched: bool = False,
    ) -> None:
        """Prepare the calls of one search.

        Args:
            functions: What is called.
            options: How it is called.
            by_name: Whether the workers import the script. None: if `pickle` would assume so.
            raises: Whether the function's error is raised in the worker, or is its answer.
            is_watched: Whether the caller gives up a call that passes its timeout.
        """
        flags = {
            key: value for key, value in options.flags.items() if not _OF_A_MACHINE.search(key)
        }
        self._functions: Functions | None = functions
        self._options = options._replace(flags=flags)
        self._by_name = by_name
        self._raises = raises
        self._is_watched = is_watched
        self._search = uuid.uuid4()

    @functools.cached_property
    def _parcel(self) -> tuple[bytes, list[module_globals.Assignment]]:
        assert self._functions is not None
        named: Collection[str] = ()
        by_name = _pickles_by_name(self._functions) if self._by_name is None else self._by_name
        if by_name and hasattr(sys.modules["__main__"], "__file__"):  # a notebook has none
            named = module_globals.names_in_script()
        content, imports = pickled(self._functions, named=named)
        if "__main__" not in imports:
            named = ()
        return content, module_globals.assignments(imports, self._options.modules, named)

    def __getstate__(self) -> dict[str, Given]:
        return {"_parcel": self._parcel} | vars(self) | {"_functions": None}

    def _opened(self) -> Functions:
        if self._functions is not None:
            return self._functions
        if getattr(_latest, "search", None) != self._search:
            content, assignments = self._parcel
            vars(_latest).clear()  # so that two models are not held at once
            # JAX reads its arrays back in the precision that is in force.
            with flags_in_this_thread(self._options.flags):
                module_globals.assign(assignments)
                _latest.functions = pickle.loads(content)
            _latest.search = self._search
        return _latest.functions

    def _answer(self, job: Job) -> Answer:
        functions = self._opened()
        timeout = self._options.timeout

        def call() -> Answer:
            with flags_in_this_thread(self._options.flags):
                return functions.call_as_caller(job)

        if timeout is None:
            return call()
        # The clock runs in the worker, so time in a cluster's queue does not count.
        answer: Answer | None
        if self._is_watched:
            answer = call()
        elif _can_use_alarm():
            answer = _until_alarm(call, timeout)
        else:
            answer = _in_new_thread(call, timeout)
        if answer is None:
            vars(_latest).clear()  # the call is unfinished, and may still be using that copy
        if answer is None or answer.seconds > timeout:  # compiled code may have held Python's lock
            return worker.timed_out(timeout)
        return answer

    def __call__(self, job: Given) -> Reply:
        job = Job(*job) if isinstance(job, tuple) else Job(job)
        answer = self._answer(job)
        if self._raises and answer.error is not None:
            with contextlib.suppress(AttributeError):
                setattr(answer.error, POINT_OF_AN_ERROR, job.x)
            raise answer.error
        return Reply.of(answer, address_of(job))


def once_on_dask(call: RemoteCall, job: Given, name: str) -> Reply | None:
    """Evaluate a job, or return None if it has already ended a worker under this name.

    Dask itself would let it end several more.
    """
    import distributed

    has_begun = distributed.Event(name)
    try:
        if has_begun.is_set():
            return None
        has_begun.set()
        return call(job)
    finally:
        has_begun.clear()
