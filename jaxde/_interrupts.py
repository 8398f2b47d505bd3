"""Keeping Ctrl-C from being lost.

Python ignores an exception in a garbage collector's callback, and JAX has such a callback. So a
Ctrl-C during a collection would only print a message, and a long sweep would go on.
"""

import _thread
import functools
import sys
import threading
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Answer = TypeVar("Answer")

_DELAY = 0.02  # seconds; at once, the interruption would land in the hook, and be ignored again


def interruptible(function: Callable[Arguments, Answer]) -> Callable[Arguments, Answer]:
    """The function, with any Ctrl-C that Python ignores during its call sent again."""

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
