"""Watching a direct call of a function, to learn whether tracing it would be harmless.

The watch is a profile function, so it sees every call that the function makes, and leaves the
trace function to debuggers and coverage. What each event means is for `evidence` to say.
"""

import contextlib
import gc
import sys
import threading
from collections.abc import Callable, Iterator
from types import FrameType
from typing import NamedTuple

import numpy as np

from jaxde._types import Given
from jaxde.tracing.purity import bytecode, libraries
from jaxde.tracing.purity.libraries import Owner
from jaxde.tracing.purity.side_effects import Evidence, Place, SideEffect

_MOST_CALLS = 20_000  # of the user's own functions; a trace would unroll them all
_WRITING = ("open", "print", "write", "writelines")
_READ = (Owner.USER, Owner.INSTALLED, Owner.GENERATED)  # the frames whose code is read
# Python raises these in the ordinary course of things, and no tracer causes them.
_ROUTINE_ERRORS = (StopIteration, GeneratorExit, KeyError, ImportError)


class _Running(NamedTuple):
    frame: FrameType
    owner: Owner


def _place_of(frame: FrameType) -> Place:
    return Place(frame.f_code.co_filename, frame.f_lineno or frame.f_code.co_firstlineno)


def restore_profile(previous: Given) -> None:
    """Install again what `sys.getprofile` gave."""
    if previous is None or callable(previous):
        sys.setprofile(previous)
        return
    # A profiler in C, such as cProfile's on Python 3.11, has to install itself.
    sys.setprofile(None)
    if hasattr(previous, "enable"):
        previous.enable()


class PurityCheck:
    """Watches one call of a function.

    Attributes:
        may_swallow: Whether the function may catch an error that tracing raises in it.
        packages: Those whose code was read, because the function calls them.
    """

    def __init__(self) -> None:
        self.may_swallow = False
        self.packages: set[str] = set()
        self._evidence = Evidence()
        self._inner: list[PurityCheck] = []  # those of any search that the function itself makes
        self._thread = threading.get_ident()
        self._running: list[_Running] = []  # the innermost last
        self._apart: FrameType | None = None  # the frame beneath which nothing is looked at
        self._calls = 0
        self._collecting = False

    def call(self, function: Callable[..., Given], *arguments: Given) -> Given:
        """`function(*arguments)`, watched."""
        self._evidence.judge_object(function, None)
        self._evidence.judge_numpy_errors(None)
        previous = sys.getprofile()
        outer = getattr(previous, "__self__", None)
        if isinstance(outer, PurityCheck):
            outer._inner.append(self)
        with self._ignoring_collections():
            sys.setprofile(self._on_event)
            try:
                return function(*arguments)
            finally:
                undisturbed = sys.getprofile() == self._on_event
                sys.setprofile(None)
                if not undisturbed:
                    self.may_swallow = True
                    self._evidence.note_effect("could not be watched to its end", None)
                self._running.clear()
                self._apart = None
                restore_profile(previous)

    def side_effect(self, written_for_jax: bool) -> SideEffect | None:
        """What rules tracing out. Ask once the call's arguments and answer have been let go."""
        self._evidence.close()
        findings = [self._evidence.effect]
        findings += [inner.side_effect(written_for_jax) for inner in self._inner]
        if not written_for_jax:
            findings.append(self._evidence.irregularity)
        return next(filter(None, findings), None)

    @contextlib.contextmanager
    def _ignoring_collections(self) -> Iterator[None]:
        """The garbage collector runs other people's code in the middle of the function."""

        def first(phase: str, _: object) -> None:
            if phase == "start" and threading.get_ident() == self._thread:
                self._collecting = True

        def last(phase: str, _: object) -> None:
            if phase == "stop":
                self._collecting = False

        gc.callbacks.insert(0, first)
        gc.callbacks.append(last)
        try:
            yield
        finally:
            gc.callbacks.remove(first)
            gc.callbacks.remove(last)

    @property
    def _place(self) -> Place | None:
        """The user's line that is running, or else the innermost that is read."""
        read = [one.frame for one in self._running if one.owner in _READ]
        users = [one.frame for one in self._running if one.owner is Owner.USER]
        frames = users or read
        return _place_of(frames[-1]) if frames else None

    @property
    def _is_called_by_read_code(self) -> bool:
        return bool(self._running) and self._running[-1].owner in _READ

    def _on_event(self, frame: FrameType, event: str, argument: Given) -> None:
        if self._apart is not None:  # most events of a JAX function's first call end here
            if frame is self._apart and event == "return":
                self._apart = None
            return
        try:
            if event == "call":
                self._on_call(frame)
            elif event == "return":
                self._on_return(frame)
            elif event == "c_call" and self._running:
                self._on_c_call(argument)
        except Exception as error:  # the user's objects can be anything, and their call must go on
            self._evidence.note_effect(f"could not be read ({error!r})", self._place)
        if self._evidence.effect:
            sys.setprofile(None)  # nothing more is to be learned, so let it run at full speed

    def _on_call(self, frame: FrameType) -> None:
        owner = libraries.owner_of(frame)
        if owner is Owner.APART or self._collecting:
            self._apart = frame
            return
        package = libraries.package_of_frame(frame)
        caller = self._running[-1].owner if self._running else Owner.USER

        if caller in _READ:
            if owner in (Owner.NUMBERS, Owner.STANDARD):
                self._evidence.judge_library_frame(frame, self._place)
                self.may_swallow |= package == "contextlib"
        elif owner is not Owner.USER and package not in self.packages:
            owner = caller  # what a library calls for its own ends is a part of it

        self._running.append(_Running(frame, owner))
        if owner in _READ:
            self._enter(frame, package)

    def _enter(self, frame: FrameType, package: str) -> None:
        self.packages.add(package)
        self._evidence.enter(frame)
        reading = bytecode.read(frame.f_code)
        self.may_swallow |= bool(reading.try_lines or reading.with_blocks)
        self._calls += 1
        if self._calls > _MOST_CALLS:
            deed = f"is among more than {_MOST_CALLS:,} calls, which are too many to unroll"
            self._evidence.note_effect(deed, self._place)

    def _on_return(self, frame: FrameType) -> None:
        # A frame can end unseen to have begun, if an inner watch had taken this one's place.
        if not self._running or self._running[-1].frame is not frame:
            return
        owner = self._running.pop().owner
        if owner in _READ:
            self._evidence.leave(frame, is_library=owner is Owner.INSTALLED)
        elif frame.f_code is np.errstate.__enter__.__code__ and self._is_called_by_read_code:
            self._evidence.judge_numpy_errors(self._place)

    def _on_c_call(self, function: Given) -> None:
        frame, owner = self._running[-1]
        if owner in _READ:
            self._evidence.judge_object(function, _place_of(frame))
        elif owner is Owner.NUMBERS and getattr(function, "__name__", "") in _WRITING:
            self._evidence.note_effect("reads or writes a file", self._place)


@contextlib.contextmanager
def errors_in_users_code(packages: set[str]) -> Iterator[list[SideEffect]]:
    """Lists the errors that reach the user's code or these packages'.

    If the block ends well, they were swallowed. Only a trace function is told of errors, so a
    debugger's is set aside meanwhile.
    """
    findings: list[SideEffect] = []

    def in_frame(frame: FrameType, event: str, argument: Given) -> Given:
        if event == "exception" and not issubclass(argument[0], _ROUTINE_ERRORS):
            deed = f"raises {argument[0].__name__} for a tracer, and the error is swallowed"
            findings.append(SideEffect(deed, _place_of(frame)))
        return in_frame

    def on_call(frame: FrameType, event: str, argument: Given) -> Given:
        if not frame.f_code.co_exceptiontable:  # it has no handler
            return None
        owner = libraries.owner_of(frame)
        package = libraries.package_of_frame(frame)
        if owner is not Owner.USER and package not in packages:
            return None
        frame.f_trace_lines = False
        return in_frame

    previous = sys.gettrace()
    sys.settrace(on_call)
    try:
        yield findings
    finally:
        sys.settrace(previous)


def users_place(error: BaseException) -> Place | None:
    """The innermost line of the user's that an error has passed through."""
    places: dict[Owner, Place] = {}
    step = error.__traceback__
    while step is not None:
        frame = step.tb_frame
        places[libraries.owner_of(frame)] = Place(frame.f_code.co_filename, step.tb_lineno)
        step = step.tb_next
    return next((places[owner] for owner in _READ if owner in places), None)
