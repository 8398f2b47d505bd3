"""Send a user's functions to other processes, lambdas and notebook functions too."""

import contextlib
import dis
import functools
import io
import sys
import threading
import types
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import cloudpickle

from jaxde._types import Given
from jaxde.evaluation import digests, own_worker, worker

for _module in (digests, own_worker, worker):
    cloudpickle.register_pickle_by_value(_module)

_CACHED_FUNCTION: Given = type(functools.cache(abs))

_registering = threading.RLock()


def can_be_imported(name: str) -> bool:
    """Return True if a new process would find the module, unlike one loaded by its path."""
    package = name.partition(".")[0]
    origin = getattr(getattr(sys.modules.get(package), "__spec__", None), "origin", None)
    for finder in sys.meta_path:
        found = finder.find_spec(package, None)
        if found is not None:
            if origin is None or found.origin is None:
                return True
            return Path(found.origin).resolve() == Path(origin).resolve()
    return False


def imports_of(code: types.CodeType) -> Iterator[str]:
    """Yield the names in the import statements of some code, at any depth."""
    for instruction in dis.get_instructions(code):
        if instruction.opname in ("IMPORT_NAME", "IMPORT_FROM"):
            yield instruction.argval
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from imports_of(constant)


class _Pickler(cloudpickle.Pickler):
    """Sends by value what cloudpickle would wrongly send by its name, and notes what it meets.

    Attributes:
        imports: The names of the modules that the pickle needs.
        of_script: The script's own functions and classes that it holds.
    """

    def __init__(
        self,
        file: io.BytesIO,
        stack: contextlib.ExitStack,
        items: Sequence[Given],
        named: Collection[str],
    ) -> None:
        """Take a stack, which undoes the changes to cloudpickle's register."""
        super().__init__(file)
        self.imports: set[str] = set()
        self.of_script: dict[str, Given] = {}
        self._stack = stack
        self._named = named
        self._by_name: dict[str, bool] = {"__main__": False}
        self._places = {id(item): place for place, item in enumerate(items)}

    def persistent_id(self, obj: Given) -> int | None:
        return self._places.get(id(obj))

    def _goes_by_name(self, name: str) -> bool:
        if name not in self._by_name:
            self._by_name[name] = name not in sys.modules or can_be_imported(name)
            if not self._by_name[name] and name not in cloudpickle.list_registry_pickle_by_value():
                cloudpickle.register_pickle_by_value(sys.modules[name])
                self._stack.callback(cloudpickle.unregister_pickle_by_value, sys.modules[name])
        return self._by_name[name]

    def reducer_override(self, obj: Given) -> Given:
        if isinstance(obj, types.ModuleType):
            self.imports.add(obj.__name__)
        elif isinstance(obj, types.CodeType):
            self.imports.update(imports_of(obj))
        elif isinstance(obj, types.FunctionType | type | _CACHED_FUNCTION):
            name = str(obj.__module__)
            goes_by_name = self._goes_by_name(name)
            if goes_by_name and "<" not in obj.__qualname__:  # as a lambda or a local one has
                self.imports.add(name)
            is_global = getattr(sys.modules.get(name), obj.__qualname__, None) is obj
            if name == "__main__" and is_global:
                if obj.__qualname__ in self._named:
                    self.imports.add(name)
                    return obj.__qualname__
                self.of_script[obj.__qualname__] = obj
            if type(obj) is _CACHED_FUNCTION and not (goes_by_name and is_global):
                cached: Given = obj
                return worker.cached, (cached.__wrapped__, cached.cache_parameters())
        return super().reducer_override(obj)


class Pickled(NamedTuple):
    """Holds the pickle of a thing, followed by that of the script's definitions in it."""

    content: bytes
    imports: set[str]


def pickled(thing: Given, items: Sequence[Given] = (), named: Collection[str] = ()) -> Pickled:
    """Pickle the code of whatever cannot be imported, and `items` by their places.

    The script's definitions that are `named` go by their names, for a worker that imports it.
    """
    file = io.BytesIO()
    try:
        with _registering, contextlib.ExitStack() as stack:
            pickler = _Pickler(file, stack, items, named)
            pickler.dump(thing)
            pickler.dump(dict(pickler.of_script))
    except Exception as error:
        raise TypeError(
            f"the function, its args or its constraints cannot be sent to a worker ({error}). "
            "Open files, locks and connections inside the function, or use threads: "
            "executor=concurrent.futures.ThreadPoolExecutor(n)."
        ) from error
    return Pickled(file.getvalue(), pickler.imports)
