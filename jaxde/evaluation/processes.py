"""Keep a pool of processes, in which one call can be ended without harm to the others."""

import concurrent.futures
import contextlib
import os
import queue
import re
import signal
import sys
import threading
import time

import loky
from loky.process_executor import TerminatedWorkerError

from jaxde.evaluation import worker
from jaxde.evaluation.pickling import by_value
from jaxde.evaluation.worker import Answer, Functions, Job
from jaxde.machine.hardware import cores

_SHUTDOWN_SECONDS = 2.0  # for an idle worker to close its files
_THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


def _environment(size: int, x64: bool) -> dict[str, str]:
    """Divide the cores among the workers, unless the user's own variables say otherwise."""
    defaults = dict.fromkeys(_THREAD_LIMITS, str(max(cores() // size, 1)))
    defaults["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
    added = {name: value for name, value in defaults.items() if name not in os.environ}
    return added | {"JAX_ENABLE_X64": str(x64)}


def _death(error: TerminatedWorkerError) -> str:
    codes = re.search(r"exit codes of the workers are \{(.*)\}", str(error))
    return f" with {codes[1]}" if codes else ""


class _Worker:
    """Manages one process, which is started when it is needed.

    Each has an executor of its own, because loky gives up all of an executor's calls when one of
    its processes dies.
    """

    def __init__(self, pickled_functions: bytes, environment: dict[str, str]) -> None:
        self.is_busy = False
        self._pickled_functions = pickled_functions
        self._environment = environment
        self._lock = threading.Lock()
        self._executor: loky.ProcessPoolExecutor | None = None
        self._pid: int | None = None
        self._is_closed = False

    def _running(self) -> loky.ProcessPoolExecutor:
        with self._lock:
            if self._is_closed:
                raise concurrent.futures.CancelledError
            if self._executor is None:
                self._executor = loky.ProcessPoolExecutor(
                    max_workers=1,
                    initializer=worker.initialize,
                    initargs=(os.getpid(), self._pickled_functions),
                    env=self._environment,
                )
            return self._executor

    def _ready(self) -> loky.ProcessPoolExecutor:
        """Return a live process. Its start counts for no timeout, and its death for no call."""
        for is_last_try in (False, True):
            executor = self._running()
            try:
                self._pid = executor.submit(worker.get_ready).result()
                break
            except TerminatedWorkerError as error:
                self._stop()
                if is_last_try:
                    raise RuntimeError(f"a worker ended{_death(error)} as it started.") from error
            except Exception as error:
                error.add_note("jaxde: a worker raised this as it loaded the function.")
                raise
        return executor

    def answer(self, pickled_job: bytes, timeout: float | None) -> Answer:
        """Do a job."""
        self.is_busy = True
        executor = self._ready()
        began = time.perf_counter()
        try:
            return worker.unpickle_answer(executor.submit(worker.do, pickled_job).result(timeout))
        except TimeoutError:
            self._stop()
            assert timeout is not None
            return worker.timed_out(timeout)
        except TerminatedWorkerError as error:
            self._stop()
            failure = RuntimeError(f"the call ended its worker{_death(error)}")
            return Answer(seconds=time.perf_counter() - began, error=failure)
        finally:
            self.is_busy = False

    def _stop(self, gently: bool = False) -> None:
        """End the process, and every program that it has started."""
        with self._lock:
            executor = self._executor
            pid = self._pid
            self._executor = self._pid = None
        if executor is None:
            return

        def kill_group() -> None:
            if pid is not None and sys.platform != "win32":
                with contextlib.suppress(ProcessLookupError, PermissionError):
                    os.killpg(pid, signal.SIGKILL)

        patience = threading.Timer(_SHUTDOWN_SECONDS, kill_group)
        patience.start()
        try:
            executor.shutdown(wait=True, kill_workers=not gently)
        finally:
            patience.cancel()
            kill_group()

    def close(self) -> None:
        """Stop for good."""
        with self._lock:
            self._is_closed = True
        self._stop(gently=not self.is_busy)


class ProcessPool:
    """Runs workers, each with a thread that waits for it. They are spawned: JAX cannot fork."""

    def __init__(self, functions: Functions, size: int, timeout: float | None) -> None:
        pickled_functions = by_value(functions)
        environment = _environment(size, functions.settings.jax["enable_x64"])
        self._timeout = timeout
        self._items = functions.items
        self._workers = [_Worker(pickled_functions, environment) for _ in range(size)]
        self._idle: queue.LifoQueue[_Worker] = queue.LifoQueue()
        for process in self._workers:
            self._idle.put(process)
        self._threads = concurrent.futures.ThreadPoolExecutor(size, "jaxde")

    def _answer(self, job: Job) -> Answer:
        process = self._idle.get()
        try:
            return process.answer(by_value(tuple(job), self._items), self._timeout)
        finally:
            self._idle.put(process)

    def submit(self, job: Job) -> concurrent.futures.Future[Answer]:
        """Have a job done by the next free worker."""
        return self._threads.submit(self._answer, job)

    def close(self) -> None:
        """End all workers. A call that is under way is killed."""
        self._threads.shutdown(wait=False, cancel_futures=True)
        with contextlib.ExitStack() as stack:  # so that a second Ctrl-C spares none
            for process in self._workers:
                stack.callback(process.close)
        self._threads.shutdown(wait=True)
