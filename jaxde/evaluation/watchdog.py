"""End a worker, and the programs that it has started, once the main process has been killed.

This runs as a small program of its own, `watchdog.py PARENT WORKER`. A thread in the worker would
never wake while compiled code holds Python's lock.
"""

import contextlib
import os
import signal
import sys
import time

_POLL_SECONDS = 0.1


def _watch(parent: int, worker: int) -> None:
    if sys.platform == "win32":
        import psutil

        process = psutil.Process(worker)
        with contextlib.suppress(psutil.NoSuchProcess):
            psutil.Process(parent).wait()
        for one in (process, *process.children(recursive=True)):
            with contextlib.suppress(psutil.NoSuchProcess):
                one.kill()
    else:
        while os.getppid() == parent:
            time.sleep(_POLL_SECONDS)
        for kill in (os.kill, os.killpg):  # a worker that is still starting leads no group
            with contextlib.suppress(ProcessLookupError, PermissionError):
                kill(worker, signal.SIGKILL)


if __name__ == "__main__":
    _watch(*map(int, sys.argv[1:]))
