"""Compile programs on other threads, while this one traces the next."""

import contextlib
import gc
import queue
import threading
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from jaxde._interrupts import keeping_ctrl_c
from jaxde._types import PyTree
from jaxde.compilation.programs import Program
from jaxde.machine.hardware import cores

_collector_lock = threading.Lock()


class Pending(NamedTuple):
    """Holds a program that will be needed, with its arguments or their shapes."""

    program: Program
    arguments: tuple[PyTree, ...]

    def shapes(self) -> PyTree:
        """Return the shapes of its results. Asked after the lowering, this would wait for XLA."""
        return self.program.shapes(*self.arguments)


@contextlib.contextmanager
def _garbage_collector_paused() -> Iterator[None]:
    """Put off the 0.1 s of collection that tracing sets off, until XLA is at work."""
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
def compile_all(
    programs: Iterable[Pending], meanwhile: Callable[[], object] = lambda: None
) -> Iterator[None]:
    """Lower the programs here, in their order, and compile them in the background.

    Threads that traced side by side would share Python's lock, and leave XLA waiting for all.
    `meanwhile` is called after the last one is lowered. The block then runs at once, and a
    program that it calls waits for its own compilation.
    """
    waiting: queue.SimpleQueue[Program | None] = queue.SimpleQueue()
    is_abandoned = threading.Event()
    compilers: list[threading.Thread] = []

    def compile_waiting() -> None:
        for program in iter(waiting.get, None):
            if is_abandoned.is_set():
                return
            with contextlib.suppress(Exception):  # it recurs where the program is called
                program.prepare()

    def hand_over(program: Program) -> None:
        waiting.put(program)
        if len(compilers) < cores():
            # An executor would refuse work once the main thread has ended.
            compilers.append(threading.Thread(target=compile_waiting, name="jaxde"))
            with contextlib.suppress(RuntimeError):  # then it is compiled when it is needed
                compilers[-1].start()

    try:
        try:
            with keeping_ctrl_c(), _garbage_collector_paused():
                for program, arguments in programs:
                    if program.lower(*arguments):
                        hand_over(program)
                meanwhile()
        finally:
            for _ in compilers:
                waiting.put(None)
        yield
    except BaseException:  # such as Ctrl-C, which should not wait for the queue
        is_abandoned.set()
        raise
    for compiler in compilers:
        if compiler.is_alive():
            compiler.join()
