"""Keep a pool of processes, in which one call can be ended without harm to the others."""

import concurrent.futures
import contextlib
import multiprocessing
import os
import pickle
import queue
import re
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import jax
import loky
from loky.process_executor import TerminatedWorkerError

from jaxde.evaluation import own_worker, worker
from jaxde.evaluation.digests import digests_after_import
from jaxde.evaluation.module_globals import ChangedGlobals, script_for_spawning
from jaxde.evaluation.pickling import pickled
from jaxde.evaluation.remote_call import Options
from jaxde.evaluation.worker import Answer, Functions, Job
from jaxde.machine.hardware import cores

_SHUTDOWN_SECONDS = 2.0  # for an idle worker to close its files
_THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


def _environment(size: int, x64: object) -> dict[str, str]:
    """Divide the cores among the workers, unless the user's own variables say otherwise."""
    defaults = {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
    if "OMP_NUM_THREADS" not in os.environ:  # the others would override it
        defaults |= dict.fromkeys(_THREAD_LIMITS, str(max(cores() // size, 1)))
    added = {name: value for name, value in defaults.items() if name not in os.environ}
    # loky would take a model that is loaded at the first call for a leak, and restart the worker.
    return added | {"JAX_ENABLE_X64": str(x64), "LOKY_MAX_MEMORY_LEAK_SIZE": str(sys.maxsize)}


class _Setup:
    """Holds what every worker of a pool starts with."""

    def __init__(self, functions: Functions, size: int, options: Options) -> None:
        flags = {
            name: value.platform if isinstance(value, jax.Device) else value
            for name, value in options.flags.items()
        }
        self.functions, imports = pickled(functions)
        self.changed_globals = ChangedGlobals(imports, options.modules)
        self.environment = _environment(size, flags["jax_enable_x64"])
        self.initargs = (pickle.dumps(flags), script_for_spawning())


def _start_watchdog(pid: int) -> subprocess.Popen[bytes]:
    """Start the process that ends a worker if this one is killed."""
    without_packages = [] if sys.platform == "win32" else ["-S"]
    program = Path(__file__).with_name("watchdog.py")
    command = [sys.executable, "-P", *without_packages, str(program), str(os.getpid()), str(pid)]
    return subprocess.Popen(
        command, stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL, start_new_session=True
    )


def _death(error: TerminatedWorkerError) -> str:
    codes = re.search(r"exit codes of the workers are \{(.*)\}", str(error))
    return f" with {codes[1]}" if codes else ""


class _Worker:
    """Manages one process, which is started when it is needed.

    Each has an executor of its own, because loky gives up all of an executor's calls when one of
    its processes dies.
    """

    def __init__(self, setup: _Setup) -> None:
        self.is_busy = False
        self._setup = setup
        self._lock = threading.Lock()
        self._executor: loky.ProcessPoolExecutor | None = None
        self._watchdog: subprocess.Popen[bytes] | None = None
        self._pid: int | None = None
        self._is_closed = False

    def _start(self) -> loky.ProcessPoolExecutor:
        setup = self._setup
        with self._lock:
            if self._is_closed:
                raise concurrent.futures.CancelledError
            executor = self._executor = loky.ProcessPoolExecutor(
                max_workers=1,
                initializer=own_worker.initialize,
                initargs=setup.initargs,
                env=setup.environment,
            )
            digests = executor.submit(digests_after_import, setup.changed_globals.modules)
            for pid in list(executor._processes):  # to ask the worker would leave it unwatched
                self._pid = pid
                self._watchdog = _start_watchdog(pid)
        changed = setup.changed_globals.against(digests.result())
        executor.submit(own_worker.load, changed, setup.functions).result()
        return executor

    def _ready(self) -> loky.ProcessPoolExecutor:
        """Return a live process. Its start counts for no timeout, and its death for no call."""
        for is_last_try in (False, True):
            try:
                executor = self._executor or self._start()
                executor.submit(os.getpid).result()
                break
            except TerminatedWorkerError as error:
                self._stop()
                if is_last_try:
                    raise RuntimeError(f"a worker ended{_death(error)} as it started.") from error
            except Exception as error:
                self._stop()
                error.add_note(
                    "jaxde: this was raised as a worker loaded the function or its globals."
                )
                raise
        return executor

    def answer(self, pickled_job: bytes, timeout: float | None) -> Answer:
        """Do a job."""
        self.is_busy = True
        executor = self._ready()
        began = time.perf_counter()
        try:
            answer = executor.submit(own_worker.do, pickled_job).result(timeout)
            return worker.unpickle_answer(answer)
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
            watchdog = self._watchdog
            self._executor = self._pid = self._watchdog = None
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
            if watchdog is not None:
                watchdog.kill()
                watchdog.wait()

    def close(self) -> None:
        """Stop for good."""
        with self._lock:
            self._is_closed = True
        self._stop(gently=not self.is_busy)


class ProcessPool:
    """Runs workers, each with a thread that waits for it. They are spawned: JAX cannot fork."""

    def __init__(self, functions: Functions, size: int, options: Options) -> None:
        if multiprocessing.current_process().daemon:
            raise RuntimeError(
                "workers and timeout need processes of their own, and this is a daemon process, "
                "such as a worker of multiprocessing.Pool or of Dask, which may start none. Leave "
                "them out, or use threads: executor=concurrent.futures.ThreadPoolExecutor(n)."
            )
        setup = _Setup(functions, size, options)
        self._timeout = options.timeout
        self._items = functions.items
        self._workers = [_Worker(setup) for _ in range(size)]
        self._idle: queue.LifoQueue[_Worker] = queue.LifoQueue()
        for process in self._workers:
            self._idle.put(process)
        self._threads = concurrent.futures.ThreadPoolExecutor(size, "jaxde")

    def _answer(self, job: Job) -> Answer:
        process = self._idle.get()
        try:
            return process.answer(pickled(tuple(job), self._items).content, self._timeout)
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
