"""Judge what a function names, calls and changes: is any of it a side effect?"""

import collections
import functools
import inspect
import itertools
import linecache
import numbers
import random
import sys
import types
import weakref
import zlib
from collections.abc import Callable, Iterator
from pathlib import PurePath
from types import CodeType, FrameType
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxde._jax_internals import Tracer
from jaxde.tracing.purity import bytecode, libraries
from jaxde.tracing.purity.bytecode import Action, Path, Use

_NUMBERS = (numbers.Number, np.generic, jax.Array)
_IMMUTABLE = (*_NUMBERS, np.dtype, str, bytes, tuple, frozenset, range, slice)
_CONTAINERS = (list, dict, set, collections.deque)
_KINDS_OF_NUMBER = (float, np.float32, np.float64, np.ndarray, jax.Array, Tracer)
_RANDOM_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)
_C_FUNCTIONS = (types.BuiltinFunctionType, types.MethodWrapperType)
_UNBOUND_C_METHODS = (
    types.MethodDescriptorType,
    types.WrapperDescriptorType,
    types.ClassMethodDescriptorType,
)
_IS_WRITTEN_IN_C = 1 << 8  # Py_TPFLAGS_IMMUTABLETYPE, which no `class` statement sets
_CONSTRUCTORS = ("__init__", "__new__", "__post_init__")
_MAX_BYTES = 2**24  # of an array whose content is compared before and after the call

_DRAWS = "draws from a random generator, and so gives different values for one point"
_MAY_OUTLIVE = "changes an object that may outlive the call"


class Location(NamedTuple):
    """Names a line of the user's code."""

    file: str
    line: int


class SideEffect(NamedTuple):
    """Says what a function does, and where."""

    action: str
    location: Location | None

    def __str__(self) -> str:
        if self.location is None:
            return f"it {self.action}"
        where = f"line {self.location.line} of {PurePath(self.location.file).name}"
        source = linecache.getline(*self.location).strip()
        if source:
            where += f", `{source[:100]}`,"
        return f"{where} {self.action}"


class _Named(NamedTuple):
    """Holds an object that the code names."""

    value: Any
    path: Path
    location: Location


class _Snapshot(NamedTuple):
    """Holds the first checksum of an array or a container."""

    get: Callable[[], Any]  # weak for an array, so that a local one is freed
    checksum: int
    effect: SideEffect


def _checksum(value: Any) -> int:
    """Summarise an array's numbers, or a container's length and its first items."""
    if type(value) is np.ndarray:
        return zlib.crc32(value.tobytes())
    items = value.values() if type(value) is dict else value
    return hash((len(value), *map(id, itertools.islice(items, bytecode.MAX_ITEMS))))


def _objects(uses: list[Use], action: Action, frame: FrameType) -> list[_Named]:
    """List the objects on which a frame's code takes one kind of action."""
    return [
        _Named(value, use.path, Location(frame.f_code.co_filename, use.line))
        for use in uses
        if use.action is action and use.path is not None
        for value in bytecode.resolve(use.path, frame)
    ]


def _python_function(value: object) -> types.FunctionType | None:
    """Return the Python function that calling an object runs, unless the object is a class."""
    if isinstance(value, functools.partial):
        return _python_function(value.func)
    if isinstance(value, types.MethodType):
        value = value.__func__
    elif callable(value) and not isinstance(value, type | types.FunctionType):
        value = type(value).__call__
    return value if isinstance(value, types.FunctionType) else None


def _defining_class(kind: type, method: str) -> type | None:
    """Return the base class that has a C method, past any that override the method in Python."""
    for base in kind.__mro__:
        if method in vars(base) and not inspect.isfunction(vars(base)[method]):
            return base
    return None


def _may_have_effects(value: object) -> bool:
    """Return True for Python code that is not known to be pure, and so would have to be run."""
    function = _python_function(value)
    if function is None:
        return False
    owner = libraries.owner_of(function)
    if owner is libraries.Owner.STANDARD:
        return not libraries.is_pure(function.__globals__["__name__"], function.__name__)
    return owner in libraries.UNKNOWN_OWNERS


def _tells_numbers_apart(kind: object) -> bool:
    """Return True if `isinstance(value, kind)` may answer otherwise for a tracer."""
    if isinstance(kind, tuple):
        return any(map(_tells_numbers_apart, kind[: bytecode.MAX_ITEMS]))
    if not isinstance(kind, type | types.UnionType):
        return False
    try:
        return any(issubclass(number, kind) for number in _KINDS_OF_NUMBER)
    except TypeError:  # a protocol that only instances can be checked against
        return True


def _type_questions(named: list[_Named], patterns: list[Location]) -> list[Location]:
    """List the lines that ask for a type, and may get another answer for a tracer."""
    tests = [one.location for one in named if one.value is isinstance] + patterns
    if tests and not any(_tells_numbers_apart(one.value) for one in named):
        tests = []
    for one in named:
        dispatches = inspect.isfunction(one.value) and hasattr(one.value, "dispatch")
        if one.value is type or "__class__" in one.path.steps or dispatches:
            tests.append(one.location)
    return tests


def _is_constructor(frame: FrameType) -> bool:
    """Return True if the frame is making its `self`, whose attributes it may therefore set."""
    if frame.f_code.co_name == "setup":  # Flax runs it on a fresh copy of the module
        setter = type(frame.f_locals.get("self")).__setattr__
        return libraries.package_of(getattr(setter, "__module__", None)) == "flax"
    return frame.f_code.co_name in _CONSTRUCTORS


def _reference_count(entry: tuple[object, SideEffect | None]) -> int:
    return sys.getrefcount(entry[0])


class EffectLog:
    """Collects the side effects of one call.

    Attributes:
        effect: The first thing that rules tracing out for any function.
        not_arithmetic: The first that rules it out unless the function is written for JAX.
        named_code: The Python functions that the code names, and may hand to a library to call.
    """

    def __init__(self) -> None:
        self.effect: SideEffect | None = None
        self.not_arithmetic: SideEffect | None = None
        self.named_code: set[CodeType] = set()
        self._changed: dict[int, tuple[object, SideEffect]] = {}
        self._snapshots: dict[int, _Snapshot] = {}
        self._own_cells: set[tuple[str, str]] = set()

    def add_effect(self, action: str, where: Location | None) -> None:
        """Rule tracing out."""
        self.effect = self.effect or SideEffect(action, where)

    def _add_not_arithmetic(self, action: str, where: Location | None) -> None:
        self.not_arithmetic = self.not_arithmetic or SideEffect(action, where)

    def _add_change(self, value: object, action: str, where: Location | None) -> None:
        """Hold on to a changed object. The change is an effect if it outlives the call."""
        if value is not None and not isinstance(value, _IMMUTABLE):
            self._changed.setdefault(id(value), (value, SideEffect(action, where)))

    # Calls of libraries, which are judged by their names

    def judge_numpy_errors(self, where: Location | None) -> None:
        """Judge what NumPy is now set to do on a floating-point error."""
        if "raise" in np.geterr().values():
            action = "has NumPy raise its floating-point errors, which compiled code cannot"
            self._add_not_arithmetic(action, where)

    def _judge_function(self, module: str | None, name: str, where: Location | None) -> None:
        package = libraries.package_of(module)
        called = name if package == "builtins" else f"{name} of {package}"
        if not libraries.is_pure(module, name):
            self.add_effect(f"calls {called}, which may do more than compute", where)
        elif name in libraries.TYPE_QUESTIONS:
            self.add_effect(f"calls {called}, which answers otherwise for a tracer", where)
        elif package == "scipy" or name == "hasattr":
            self._add_not_arithmetic(f"calls {called}, which is not plain arithmetic", where)

    def _judge_method(self, holder: object, module: str, name: str, where: Location | None) -> None:
        if isinstance(holder, _RANDOM_GENERATORS):
            self._add_change(holder, _DRAWS, where)
        elif libraries.changes_only_self(module, name):
            action = f"changes a {type(holder).__name__} that outlives the call"
            self._add_change(holder, action, where)
        else:
            self._judge_function(module, name, where)

    def judge_library_frame(self, frame: FrameType, where: Location | None) -> None:
        """Judge the call of a library's Python function or method."""
        module = frame.f_globals["__name__"]
        name = frame.f_code.co_name
        holder = frame.f_locals.get("self")
        if holder is None:
            self._judge_function(module, name, where)
        else:
            is_in_place = frame.f_locals.get("inplace") is True  # as pandas has it
            self._judge_method(holder, module, "update" if is_in_place else name, where)

    def _judge_c_function(self, function: Any, where: Location | None) -> None:
        holder = function.__self__
        name = function.__name__
        home = _defining_class(holder if isinstance(holder, type) else type(holder), name)
        if inspect.ismodule(holder):
            self._judge_function(function.__module__ or holder.__name__, name, where)
        elif home is None:
            self._judge_function(getattr(function, "__module__", "") or "C code", name, where)
        elif isinstance(holder, type):
            self._judge_unbound_method(home, name, where)
        else:
            self._judge_method(holder, home.__module__, name, where)

    def _judge_unbound_method(self, home: type, name: str, where: Location | None) -> None:
        """Judge a method such as `list.append`, whose object is not seen if `map` calls it."""
        if not libraries.changes_only_self(home.__module__, name):
            self._judge_function(home.__module__, name, where)
        elif not issubclass(home, _IMMUTABLE):
            self.add_effect(_MAY_OUTLIVE, where)

    def _judge_class(self, kind: type, where: Location | None) -> None:
        """Judge a C class of the standard library, such as `io.FileIO`. No event shows its call."""
        package = libraries.package_of(kind.__module__)
        is_standard = package in sys.stdlib_module_names and package != "builtins"
        if is_standard and kind.__flags__ & _IS_WRITTEN_IN_C and not issubclass(kind, Exception):
            self._judge_function(kind.__module__, kind.__name__, where)

    def _judge_c_callable(self, value: object, where: Location | None) -> None:
        """Judge an object such as a ufunc or a function of ctypes. No event shows its call."""
        kind = type(value)
        name = getattr(value, "__name__", kind.__name__)
        if libraries.package_of(kind.__module__) == "numpy":
            self._judge_function("numpy", name, where)
        elif not libraries.is_pure(kind.__module__, kind.__name__):
            self._judge_function(getattr(value, "__module__", None) or "C code", name, where)

    def judge_object(self, value: object, where: Location | None) -> None:
        """Judge something that the code names or calls. Python functions are judged as they run."""
        if isinstance(value, functools.partial):
            for part in (value.func, *value.args, *value.keywords.values()):
                self.judge_object(part, where)
            self._add_change(value.keywords.get("out"), "writes into an array", where)
        elif isinstance(value, staticmethod):
            self.judge_object(value.__func__, where)
        elif isinstance(value, _RANDOM_GENERATORS):
            self._add_change(value, _DRAWS, where)
        elif isinstance(value, collections.defaultdict):
            self._add_change(value, "uses a defaultdict, which a lookup changes", where)
        elif isinstance(value, Iterator) and not hasattr(value, "write"):
            self._add_change(value, "advances an iterator that outlives the call", where)
        elif isinstance(value, type):
            self._judge_class(value, where)
        elif not callable(value) or _python_function(value) is not None:
            return
        elif isinstance(value, (*_C_FUNCTIONS, types.MethodType)):  # such a method is Cython's
            self._judge_c_function(value, where)
        elif isinstance(value, _UNBOUND_C_METHODS):
            self._judge_unbound_method(value.__objclass__, value.__name__, where)
        else:
            self._judge_c_callable(value, where)

    # Frames of unknown code, which are judged by their bytecode

    def enter(self, frame: FrameType) -> None:
        """Note what a frame names as it begins."""
        code = frame.f_code
        self._own_cells.update((code.co_filename, name) for name in code.co_cellvars)
        for one in _objects(bytecode.all_uses(code), Action.NAME, frame):
            function = _python_function(one.value)
            if function is not None:
                self.named_code.add(function.__code__)
            is_array = type(one.value) is np.ndarray and one.value.nbytes <= _MAX_BYTES
            if is_array or type(one.value) in _CONTAINERS:
                self._take_snapshot(*one)

    def _take_snapshot(self, value: Any, path: Path, where: Location) -> None:
        """Note an object's checksum, since C code has many ways to write that no event shows."""
        known = self._snapshots.get(id(value))
        if known is None or known.get() is not value:
            get = weakref.ref(value) if type(value) is np.ndarray else lambda: value
            effect = SideEffect(f"changes {path}, which outlives the call", where)
            self._snapshots[id(value)] = _Snapshot(get, _checksum(value), effect)

    def leave(self, frame: FrameType, is_library: bool) -> None:
        """Judge a frame as it ends, when its variables tell what its code has acted on."""
        file = frame.f_code.co_filename
        uses = bytecode.live_uses(frame)
        is_constructor = _is_constructor(frame)
        patterns = []
        for use in uses:
            where = Location(file, use.line)
            if use.action is Action.ASSIGN_GLOBAL:
                self.add_effect(f"assigns to the global {use.path}", where)
            elif use.action is Action.ASSIGN_NONLOCAL:
                if (file, str(use.path)) not in self._own_cells:
                    self.add_effect(f"assigns to the outer variable {use.path}", where)
            elif use.action is Action.CHANGE and use.path is None:
                self.add_effect(_MAY_OUTLIVE, where)
            elif use.action is Action.TRY:
                self._add_not_arithmetic("catches exceptions", where)
            elif use.action is Action.MATCH_CLASS:
                patterns.append(where)

        for one in _objects(uses, Action.CHANGE, frame):
            if not (is_constructor and one.path == Path("self")):
                action = f"changes {one.path}, which outlives the call"
                self._add_change(one.value, action, one.location)

        named = _objects(uses, Action.NAME, frame)
        passes_out = any(
            type(names) is tuple and "out" in names for names in frame.f_code.co_consts
        )
        for one in named:
            if one.value is np and passes_out:
                self.add_effect("may have NumPy write into an array, with out=", one.location)
            elif not (is_constructor and one.value is object.__setattr__):
                self.judge_object(one.value, one.location)

        # An error in a trace would hand these a tracer, and the checked call may not run them.
        for one in _objects(uses, Action.NAME_IN_HANDLER, frame):
            if not is_library and _may_have_effects(one.value):
                self.add_effect(f"may call {one.path} after an error", one.location)

        # A library that is written for JAX knows of tracers.
        add = self._add_not_arithmetic if is_library else self.add_effect
        for where in _type_questions(named, patterns):
            add("asks for a value's type, which is another for a tracer", where)

    # After the call

    def close(self) -> None:
        """Count as an effect each changed object that something else still holds."""
        self._compare_snapshots()
        # One local list may hold another, so letting go of some can free more.
        while self._release_unused():
            pass
        for _, effect in self._changed.values():
            self.add_effect(*effect)
        self._changed.clear()

    def _compare_snapshots(self) -> None:
        for get, checksum, effect in self._snapshots.values():
            value = get()
            if value is not None and _checksum(value) != checksum:
                self._add_change(value, *effect)
        self._snapshots.clear()

    def _release_unused(self) -> bool:
        """Let go of the objects that nothing else holds, and return whether there were any."""
        once = _reference_count((object(), None))  # the count differs between versions of Python
        unused = [key for key, entry in self._changed.items() if _reference_count(entry) <= once]
        for key in unused:
            value, effect = self._changed.pop(key)
            if isinstance(value, np.ndarray):  # to change a view is to change its base
                self._changed.pop(id(value.base), None)  # the view has the better line to report
                self._add_change(value.base, *effect)
        return bool(unused)
