"""What speaks against tracing a function: its effects, and whatever is not plain arithmetic."""

import array
import collections
import functools
import inspect
import linecache
import numbers
import sys
import types
import weakref
import zlib
from collections.abc import Iterator
from pathlib import PurePath
from types import FrameType
from typing import NamedTuple

import jax
import numpy as np

from jaxde.tracing.purity import bytecode, libraries, lookup
from jaxde.tracing.purity.bytecode import Path, Use

_IMMUTABLE = (numbers.Number, np.generic, np.dtype, str, bytes, tuple, frozenset, range, jax.Array)
_CONTAINERS = (list, dict, set, collections.deque, bytearray, array.array, np.ndarray)
_C_FUNCTIONS = (types.BuiltinFunctionType, types.MethodWrapperType)
_JUDGED_WHEN_RUN = (type, types.FunctionType, *lookup.C_METHODS)
_GENERATORS = (np.random.Generator, np.random.RandomState)
_KINDS_OF_NUMBER = (float, np.float32, np.float64, np.ndarray, jax.Array, jax.core.Tracer)
_CONSTRUCTORS = ("__init__", "__new__", "__post_init__")
_PANDAS_ADD = ("pandas", "add")
_MOST_BYTES = 2**24  # of an array whose content is compared before and after the call

_RANDOM = "draws from a random generator, and so gives different values for one point"


class Place(NamedTuple):
    """A line of the user's code."""

    file: str
    line: int


class SideEffect(NamedTuple):
    """Something that a function does, and where."""

    deed: str
    place: Place | None

    def __str__(self) -> str:
        if self.place is None:
            return f"it {self.deed}"
        where = f"line {self.place.line} of {PurePath(self.place.file).name}"
        source = linecache.getline(*self.place).strip()
        if source:
            where += f", `{source[:100]}`,"
        return f"{where} {self.deed}"


class _Named(NamedTuple):
    """An object that the code names."""

    thing: object
    path: Path
    place: Place


class _Content(NamedTuple):
    """An array's content as it was first seen. The reference does not keep a local array alive."""

    array: "weakref.ref[np.ndarray]"
    checksum: int
    finding: SideEffect

    def has_changed(self) -> bool:
        array = self.array()
        return array is not None and zlib.crc32(array.tobytes()) != self.checksum


def _named(uses: list[Use], frame: FrameType) -> list[_Named]:
    file = frame.f_code.co_filename
    return [
        _Named(thing, use.path, Place(file, use.line))
        for use in uses
        if use.path is not None
        for thing in lookup.resolve(use.path, frame)
    ]


def _is_unknown_code(thing: object) -> bool:
    """Whether it is written in Python, and not by a library that only computes."""
    if isinstance(thing, functools.partial):
        return _is_unknown_code(thing.func)
    if isinstance(thing, type) or not callable(thing):
        return False
    if not isinstance(thing, types.FunctionType | types.MethodType):
        thing = type(thing).__call__
    is_python = isinstance(thing, types.FunctionType | types.MethodType)
    return is_python and not libraries.is_harmless(thing.__module__)


def _tells_numbers_apart(thing: object) -> bool:
    """Whether `isinstance(value, thing)` may answer otherwise for a tracer."""
    if isinstance(thing, tuple):
        return any(map(_tells_numbers_apart, thing[: lookup.MOST_ITEMS]))
    if not isinstance(thing, type | types.UnionType):
        return False
    try:
        return any(issubclass(kind, thing) for kind in _KINDS_OF_NUMBER)
    except TypeError:  # a protocol that only instances can be checked against
        return True


def _type_questions(named: list[_Named], patterns: list[Place]) -> list[Place]:
    """Where the code asks for a type, and may get another answer for a tracer."""
    tests = [one.place for one in named if one.thing is isinstance] + patterns
    if tests and not any(_tells_numbers_apart(one.thing) for one in named):
        tests = []
    for one in named:
        dispatches = inspect.isfunction(one.thing) and hasattr(one.thing, "dispatch")
        if one.thing is type or "__class__" in one.path.steps or dispatches:
            tests.append(one.place)
    return tests


def _is_under_construction(use: Use, frame: FrameType) -> bool:
    """Whether the use sets an attribute of the object that this frame is making."""
    if use.path != Path("self"):
        return False
    if frame.f_code.co_name == "setup":  # Flax runs it on a fresh copy of the module
        setter = type(frame.f_locals.get("self")).__setattr__
        return libraries.package_of(getattr(setter, "__module__", None)) == "flax"
    return frame.f_code.co_name in _CONSTRUCTORS


class Evidence:
    """Findings about one call.

    Attributes:
        effect: The first thing that rules tracing out for any function.
        irregularity: The first that rules it out unless the function is written for JAX.
    """

    def __init__(self) -> None:
        self.effect: SideEffect | None = None
        self.irregularity: SideEffect | None = None
        self._changed: dict[int, tuple[object, SideEffect]] = {}
        self._contents: dict[int, _Content] = {}
        self._own_cells: set[tuple[str, str]] = set()

    def note_effect(self, deed: str, place: Place | None) -> None:
        """Rule tracing out."""
        self.effect = self.effect or SideEffect(deed, place)

    def note_irregularity(self, deed: str, place: Place | None) -> None:
        """Rule tracing out, unless the function is written for JAX."""
        self.irregularity = self.irregularity or SideEffect(deed, place)

    def _note_changed(self, thing: object, deed: str, place: Place | None) -> None:
        """Hold on to an object. Whether its change is an effect is known after the call."""
        if thing is not None and not isinstance(thing, _IMMUTABLE):
            self._changed.setdefault(id(thing), (thing, SideEffect(deed, place)))

    def judge_numpy_errors(self, place: Place | None) -> None:
        """Take in what NumPy is now set to do on a floating-point error."""
        if "raise" in np.geterr().values():
            deed = "has NumPy raise its floating-point errors, which compiled code cannot"
            self.note_irregularity(deed, place)

    def judge_function(self, module: str | None, name: str, place: Place | None) -> None:
        """Take in the call of a library's function, whose code is not watched."""
        package = libraries.package_of(module)
        called = name if package == "builtins" else f"{name} of {package}"
        if name in libraries.EFFECTFUL:
            self.note_effect(f"calls {called}", place)
        elif name in libraries.TYPE_QUESTIONS:
            self.note_effect(f"calls {called}, which answers otherwise for a tracer", place)
        elif package == "scipy" or name == "hasattr":
            self.note_irregularity(f"calls {called}, which is not plain arithmetic", place)
        elif name in libraries.HARMLESS_ELSEWHERE:
            return
        elif package != "builtins" and not libraries.is_harmless(module):
            self.note_effect(f"calls {called}, which may do more than compute", place)

    def judge_library_frame(self, frame: FrameType, place: Place | None) -> None:
        """Take in the call of a library's Python function, which may be a container's method."""
        module = frame.f_globals.get("__name__")
        name = frame.f_code.co_name
        self.judge_function(module, name, place)
        # Only pandas's `add` is arithmetic.
        mutates = name in libraries.MUTATORS and (libraries.package_of(module), name) != _PANDAS_ADD
        if mutates or frame.f_locals.get("inplace") is True:
            holder = frame.f_locals.get("self")
            deed = f"changes a {type(holder).__name__} that outlives the call"
            self._note_changed(holder, deed, place)

    def _judge_method(self, holder: object, name: str, place: Place | None) -> None:
        kind = holder if isinstance(holder, type) else type(holder)
        if isinstance(holder, _GENERATORS) or kind.__name__ == "Random":
            self._note_changed(holder, _RANDOM, place)
        elif isinstance(holder, _CONTAINERS) and name in libraries.MUTATORS:
            self._note_changed(holder, f"changes a {kind.__name__} that outlives the call", place)
        elif isinstance(holder, Iterator) and not hasattr(holder, "write"):
            self._note_changed(holder, "advances an iterator that outlives the call", place)
        elif isinstance(holder, _CONTAINERS + _IMMUTABLE) or name in ("__new__", "__init__"):
            self.judge_function("builtins", name, place)
        elif name == "__setattr__":
            self._note_changed(holder, "changes an object that outlives the call", place)
        else:
            self.judge_function(kind.__module__, name, place)

    def judge_object(self, thing: object, place: Place | None) -> None:
        """Take in something that the code names or calls. Python's functions are seen to run."""
        if isinstance(thing, functools.partial):
            for part in (thing.func, *thing.args, *thing.keywords.values()):
                self.judge_object(part, place)
            self._note_changed(thing.keywords.get("out"), "writes into an array", place)
        elif isinstance(thing, _GENERATORS):
            self._note_changed(thing, _RANDOM, place)
        elif isinstance(thing, collections.defaultdict):
            self._note_changed(thing, "uses a defaultdict, which a lookup changes", place)
        elif isinstance(thing, Iterator) and not hasattr(thing, "write"):
            self._note_changed(thing, "advances an iterator that outlives the call", place)
        elif isinstance(thing, types.MethodType):
            if not inspect.isfunction(thing.__func__):  # compiled by Cython
                self._judge_method(thing.__self__, thing.__name__, place)
        elif isinstance(thing, _C_FUNCTIONS):
            holder = thing.__self__
            if holder is None or isinstance(holder, types.ModuleType):
                self.judge_function(thing.__module__ or "builtins", thing.__name__, place)
            else:
                self._judge_method(holder, thing.__name__, place)
        elif callable(thing) and not isinstance(thing, _JUDGED_WHEN_RUN):
            self._judge_callable(thing, place)

    def _judge_callable(self, thing: object, place: Place | None) -> None:
        """A callable object. If it is compiled code, such as ctypes's, no event tells of it."""
        kind = type(thing)
        if inspect.isfunction(kind.__call__) or isinstance(thing, staticmethod):
            return
        name = getattr(thing, "__name__", kind.__name__)
        if libraries.package_of(kind.__module__) == "numpy":
            self.judge_function("numpy", name, place)
        elif not libraries.is_harmless(kind.__module__):
            module = getattr(thing, "__module__", None) or "compiled code"
            self.judge_function(module, name, place)

    def enter(self, frame: FrameType) -> None:
        """Take in a frame of the user's that begins."""
        code = frame.f_code
        self._own_cells.update((code.co_filename, name) for name in code.co_cellvars)
        reading = bytecode.read(code)
        for line in reading.try_lines:
            self.note_irregularity("catches exceptions", Place(code.co_filename, line))
        for one in _named(reading.named, frame):
            self._remember_content(one)

    def _remember_content(self, one: _Named) -> None:
        """NumPy has many ways to write into an array that no event tells of."""
        array = one.thing
        if type(array) is not np.ndarray or array.nbytes > _MOST_BYTES:
            return
        known = self._contents.get(id(array))
        if known is None or known.array() is not array:
            finding = SideEffect(f"changes {one.path}, which outlives the call", one.place)
            checksum = zlib.crc32(array.tobytes())
            self._contents[id(array)] = _Content(weakref.ref(array), checksum, finding)

    def leave(self, frame: FrameType, is_library: bool) -> None:
        """Take in a frame that ends. Its variables now tell what its code has acted on."""
        file = frame.f_code.co_filename
        reading = bytecode.read(frame.f_code)

        def live(uses: list[Use]) -> list[Use]:
            return [use for use in uses if not lookup.is_switched_off(use, frame)]

        for use in live(reading.assigned_globals):
            self.note_effect(f"assigns to the global {use.path}", Place(file, use.line))
        for use in live(reading.assigned_nonlocals):
            if (file, str(use.path)) not in self._own_cells:
                self.note_effect(f"assigns to the outer variable {use.path}", Place(file, use.line))
        for use in live(reading.changed):
            self._judge_change(use, frame)

        named = _named(live(reading.named), frame)
        for one in named:
            self.judge_object(one.thing, one.place)
        self._judge_hidden_stores(named, frame.f_code)
        # An error in a trace would hand these a tracer, and the watched call may not run them.
        for one in _named(live(reading.named_in_handlers), frame):
            if not is_library and _is_unknown_code(one.thing):
                self.note_effect(f"may call {one.path} after an error", one.place)
        patterns = [Place(file, use.line) for use in live(reading.class_patterns)]
        for place in _type_questions(named, patterns):
            # A library that is written for JAX knows of tracers.
            note = self.note_irregularity if is_library else self.note_effect
            note("asks for a value's type, which is another for a tracer", place)

    def _judge_change(self, use: Use, frame: FrameType) -> None:
        place = Place(frame.f_code.co_filename, use.line)
        if use.path is None:
            self.note_effect("changes an object that may outlive the call", place)
        elif not _is_under_construction(use, frame):
            for thing in lookup.resolve(use.path, frame):
                self._note_changed(thing, f"changes {use.path}, which outlives the call", place)

    def _judge_hidden_stores(self, named: list[_Named], code: types.CodeType) -> None:
        """Stores that are calls, whose targets the bytecode does not show."""
        for one in named:
            if one.thing is object.__setattr__ and code.co_name not in _CONSTRUCTORS:
                self.note_effect("changes an object that may outlive the call", one.place)
        keywords = [names for names in code.co_consts if isinstance(names, tuple)]
        if any("out" in names for names in keywords):
            for one in named:
                if one.thing is np:
                    self.note_effect("may have NumPy write into an array, with out=", one.place)

    def close(self) -> None:
        """After the call: an object that it changed, and that is still in use, is an effect."""
        # One local list may hold another, so letting go of some can free more.
        while self._release_unused():
            pass
        for _, finding in self._changed.values():
            self.effect = self.effect or finding
        self._changed.clear()
        for content in self._contents.values():
            if content.has_changed():
                self.note_effect(*content.finding)
        self._contents.clear()

    def _release_unused(self) -> bool:
        """Let go of the objects that nothing else holds. Returns whether there were any."""
        held_once = _references((object(), None))  # the count differs between versions of Python
        unused = [key for key, entry in self._changed.items() if _references(entry) <= held_once]
        for key in unused:
            thing, finding = self._changed.pop(key)
            if isinstance(thing, np.ndarray):  # to change a view is to change its base
                self._note_changed(thing.base, *finding)
        return bool(unused)


def _references(entry: tuple[object, SideEffect | None]) -> int:
    return sys.getrefcount(entry[0])
