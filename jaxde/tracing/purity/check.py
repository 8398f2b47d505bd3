"""Observe one direct call of a function, to learn whether tracing the function would be harmless.

The observer is a profile function, so it sees every call that the function makes, and leaves the
trace function to debuggers and coverage.
"""

import contextlib
import gc
import inspect
import sys
import threading
import traceback
from collections.abc import Callable, Iterator
from types import FrameType
from typing import Any, NamedTuple, TypeVar

import numpy as np

from jaxde.tracing.purity import bytecode, libraries
from jaxde.tracing.purity.bytecode import Action
from jaxde.tracing.purity.libraries import UNKNOWN_OWNERS, Owner
from jaxde.tracing.purity.side_effects import EffectLog, Location, SideEffect

Answer = TypeVar("Answer")

_MAX_CALLS = 20_000  # of the user's own functions and of JAX's; a trace would unroll them all
_JUDGED_BY_NAME = (Owner.STANDARD, Owner.NUMERIC)
_FILE_FUNCTIONS = ("open", "print", "write", "writelines")
# Python raises these in the ordinary course of things, and no tracer causes them.
_ROUTINE_ERRORS = (StopIteration, GeneratorExit, KeyError, ImportError)


class _Running(NamedTuple):
    frame: FrameType
    owner: Owner


def _location_of(frame: FrameType) -> Location:
    return Location(frame.f_code.co_filename, frame.f_lineno or frame.f_code.co_firstlineno)


def _restore_profile(previous: Any) -> None:
    """Install again what `sys.getprofile` gave."""
    if previous is None or callable(previous):
        sys.setprofile(previous)
        return
    # A profiler in C, such as cProfile's on Python 3.11, has to install itself.
    sys.setprofile(None)
    if hasattr(previous, "enable"):
        previous.enable()


class PurityCheck:
    """Checks one call of a function for side effects.

    Attributes:
        may_swallow: Whether the function may catch an error that tracing raises in it.
        packages: Those whose bytecode was read, because the function calls them.
    """

    def __init__(self) -> None:
        self.may_swallow = False
        self.packages: set[str] = set()
        self._log = EffectLog()
        self._inner: list[PurityCheck] = []  # those of any search that the function itself makes
        self._thread = threading.get_ident()
        self._running: list[_Running] = []  # the innermost last
        self._ignored: FrameType | None = None  # the frame beneath which nothing is looked at
        self._judged: set[object] = set()  # functions such as `abs`, which a loop calls often
        self._calls = 0
        self._collecting = False

    def call(self, function: Callable[..., Answer], *arguments: object) -> Answer:
        """Call `function(*arguments)`, and observe what it does."""
        self._log.judge_object(function, None)
        self._log.judge_numpy_errors(None)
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
                    self._log.add_effect("could not be checked to its end", None)
                self._running.clear()
                self._ignored = None
                _restore_profile(previous)

    def side_effect(self, written_for_jax: bool) -> SideEffect | None:
        """Return what rules tracing out. Let go of the call's arguments and answer first."""
        self._log.close()
        effects = [self._log.effect]
        effects += [inner.side_effect(written_for_jax) for inner in self._inner]
        if not written_for_jax:
            effects.append(self._log.not_arithmetic)
        return next(filter(None, effects), None)

    @contextlib.contextmanager
    def _ignoring_collections(self) -> Iterator[None]:
        """Ignore the garbage collector, which runs other people's code in the middle of a call."""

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
    def _location(self) -> Location | None:
        """Return the user's line that is running, or else the innermost line of unknown code."""
        unknown = [one.frame for one in self._running if one.owner in UNKNOWN_OWNERS]
        frames = [one.frame for one in self._running if one.owner is Owner.USER] or unknown
        return _location_of(frames[-1]) if frames else None

    @property
    def _caller(self) -> Owner:
        return self._running[-1].owner if self._running else Owner.USER

    def _on_event(self, frame: FrameType, event: str, argument: Any) -> None:
        if self._ignored is not None:  # most events of a JAX function's first call end here
            if frame is self._ignored and event == "return":
                self._ignored = None
            return
        try:
            if event == "call":
                self._on_call(frame)
            elif event == "return":
                self._on_return(frame)
            elif event == "c_call" and self._running:
                self._on_c_call(argument)
        except Exception as error:  # the user's objects can be anything, and their call must go on
            self._log.add_effect(f"could not be read ({error!r})", self._location)
        if self._log.effect:
            sys.setprofile(None)  # nothing more is to be learned, so let it run at full speed

    def _on_call(self, frame: FrameType) -> None:
        owner = libraries.owner_of(frame)
        if owner is Owner.IGNORED or self._collecting:
            self._ignored = frame
            return
        package = libraries.package_of_frame(frame)

        is_users_call = self._caller in UNKNOWN_OWNERS or frame.f_code in self._log.named_code
        if is_users_call and owner in _JUDGED_BY_NAME:
            self._log.judge_library_frame(frame, self._location)
            self.may_swallow |= package == "contextlib"
        elif not is_users_call and owner is not Owner.USER and package not in self.packages:
            owner = self._caller  # what a library calls for its own ends is a part of it

        self._running.append(_Running(frame, owner))
        if owner in UNKNOWN_OWNERS:
            self.packages.add(package)
            self._log.enter(frame)
            uses = bytecode.all_uses(frame.f_code)
            self.may_swallow |= any(use.action in (Action.TRY, Action.WITH) for use in uses)
        if owner in UNKNOWN_OWNERS or (is_users_call and owner is Owner.JAX):
            self._calls += 1
        if self._calls > _MAX_CALLS:
            action = f"is among more than {_MAX_CALLS:,} calls, which are too many to unroll"
            self._log.add_effect(action, self._location)

    def _on_return(self, frame: FrameType) -> None:
        # A frame can end unseen to have begun, if an inner check had taken this one's place.
        if not self._running or self._running[-1].frame is not frame:
            return
        owner = self._running.pop().owner
        if owner in UNKNOWN_OWNERS:
            self._log.leave(frame, is_library=owner is Owner.INSTALLED)
        elif frame.f_code is np.errstate.__enter__.__code__ and self._caller in UNKNOWN_OWNERS:
            self._log.judge_numpy_errors(self._location)

    def _on_c_call(self, function: Any) -> None:
        frame, owner = self._running[-1]
        if owner in UNKNOWN_OWNERS and function not in self._judged:
            self._log.judge_object(function, _location_of(frame))
            if inspect.ismodule(function.__self__):  # a method would keep its object alive
                self._judged.add(function)
        elif owner in _JUDGED_BY_NAME and function.__name__ in _FILE_FUNCTIONS:
            self._log.add_effect("reads or writes a file", self._location)


@contextlib.contextmanager
def errors_in_users_code(packages: set[str]) -> Iterator[list[SideEffect]]:
    """List the errors that reach the user's code or these packages' during the block.

    If the block ends well, they were swallowed. Only a trace function is told of errors, so a
    debugger's is set aside meanwhile.
    """
    errors: list[SideEffect] = []

    def in_frame(frame: FrameType, event: str, argument: Any) -> Any:
        if event == "exception" and not issubclass(argument[0], _ROUTINE_ERRORS):
            action = f"raises {argument[0].__name__} for a tracer, and the error is swallowed"
            errors.append(SideEffect(action, _location_of(frame)))
        return in_frame

    def on_call(frame: FrameType, event: str, argument: Any) -> Any:
        if not frame.f_code.co_exceptiontable:  # it has no handler
            return None
        owner = libraries.owner_of(frame)
        if owner is not Owner.USER and libraries.package_of_frame(frame) not in packages:
            return None
        frame.f_trace_lines = False
        return in_frame

    previous = sys.gettrace()
    sys.settrace(on_call)
    try:
        yield errors
    finally:
        sys.settrace(previous)


def users_location(error: BaseException) -> Location | None:
    """Return the innermost line of the user's that an error has passed through."""
    locations = {
        libraries.owner_of(frame): Location(frame.f_code.co_filename, line)
        for frame, line in traceback.walk_tb(error.__traceback__)
    }
    return next((locations[owner] for owner in UNKNOWN_OWNERS if owner in locations), None)
