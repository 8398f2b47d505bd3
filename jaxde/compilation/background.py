"""Letting XLA compile one program while Python traces the next."""

import contextlib
import gc
import queue
import threading
from collections.abc import Callable, Iterator

from jaxde.compilation.programs import Program

Compiler = Callable[[Program], None]

_collector_lock = threading.Lock()


@contextlib.contextmanager
def collecting_later() -> Iterator[None]:
    """Tracing sets off Python's collector, whose 0.1 s is better spent while XLA works."""
    # Only the thread that found it on turns it off, so it is never left off.
    with _collector_lock:
        paused_here = gc.isenabled()
        if paused_here:
            gc.disable()
    try:
        yield
    finally:
        if paused_here:
            gc.enable()


@contextlib.contextmanager
def compiling_meanwhile(threads: int = 1) -> Iterator[Compiler]:
    """Gives a function that has lowered programs compiled, in their order, by other threads."""
    waiting: queue.SimpleQueue[Program | None] = queue.SimpleQueue()
    is_abandoned = threading.Event()
    helpers: list[threading.Thread] = []

    def work() -> None:
        for program in iter(waiting.get, None):
            if is_abandoned.is_set():
                return
            with contextlib.suppress(Exception):  # it recurs where the program is called
                program.prepare()

    def compile_meanwhile(program: Program) -> None:
        waiting.put(program)
        if len(helpers) == threads:
            return
        # An executor would refuse work once the main thread has ended.
        helpers.append(threading.Thread(target=work, name="jaxde"))
        with contextlib.suppress(RuntimeError):  # with no thread, it is compiled when it is needed
            helpers[-1].start()

    try:
        yield compile_meanwhile
    except BaseException:  # such as Ctrl-C, which should not wait for the queue
        is_abandoned.set()
        raise
    finally:
        for _ in helpers:
            waiting.put(None)
    for helper in helpers:
        if helper.is_alive():
            helper.join()
