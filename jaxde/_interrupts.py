"""Keep Ctrl-C from being lost, and from crashing Python.

Python ignores an exception in a garbage collector's callback, and JAX has such a callback. So a
Ctrl-C during a collection would only print a message, and a long sweep would go on.
"""

import _thread
import atexit
import contextlib
import functools
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from types import FrameType
from typing import Any, ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Answer = TypeVar("Answer")

_DELAY = 0.02  # seconds; at once, the interruption would land in the hook, and be ignored again
_LONGEST_WAIT = 10  # seconds


def _has_working_threads() -> bool:
    return any(thread.name == "jaxde" and not thread.daemon for thread in threading.enumerate())


@atexit.register
def _let_threads_end() -> None:
    """Wait for our threads even after a second Ctrl-C, since Python crashes if one is in XLA."""
    deadline = time.monotonic() + _LONGEST_WAIT
    while _has_working_threads() and time.monotonic() < deadline:
        with contextlib.suppress(KeyboardInterrupt):
            time.sleep(_DELAY)


@contextlib.contextmanager
def keeping_ctrl_c() -> Iterator[None]:
    """Raise, at the end of the block, any Ctrl-C that JAX's tracing has swallowed."""
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    is_pressed = False

    def noting(number: int, frame: FrameType | None) -> None:
        nonlocal is_pressed
        is_pressed = True
        raise KeyboardInterrupt

    try:
        signal.signal(signal.SIGINT, noting)
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
    if is_pressed:
        raise KeyboardInterrupt


def interruptible(function: Callable[Arguments, Answer]) -> Callable[Arguments, Answer]:
    """Wrap a function so that any Ctrl-C that Python ignores during its call is sent again."""

    @functools.wraps(function)
    def call(*arguments: Arguments.args, **options: Arguments.kwargs) -> Answer:
        if threading.current_thread() is not threading.main_thread():
            return function(*arguments, **options)
        usual, timers = sys.unraisablehook, []

        def hook(ignored: Any) -> None:
            if ignored.exc_type is KeyboardInterrupt:
                (timer := threading.Timer(_DELAY, _thread.interrupt_main)).start()
                timers.append(timer)
            else:
                usual(ignored)

        sys.unraisablehook = hook
        try:
            return function(*arguments, **options)
        finally:
            if sys.unraisablehook is hook:
                sys.unraisablehook = usual
            for timer in timers:  # so that it interrupts this call, and not what follows
                timer.join()

    return call
