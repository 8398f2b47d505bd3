"""Send a user's functions to other processes, lambdas and notebook functions too."""

import contextlib
import functools
import io
import pickle
import sys
import threading
import types
from collections.abc import Callable, Sequence
from pathlib import Path

import cloudpickle

from jaxde._types import Given
from jaxde.evaluation import worker
from jaxde.evaluation.worker import Functions, Settings

cloudpickle.register_pickle_by_value(worker)

_CACHED_FUNCTION: Given = type(functools.cache(abs))

_registering = threading.RLock()


def _can_be_imported(name: str) -> bool:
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


class _Pickler(cloudpickle.Pickler):
    """Sends by value what cloudpickle would wrongly send by its name."""

    def __init__(
        self, file: io.BytesIO, stack: contextlib.ExitStack, items: Sequence[Given]
    ) -> None:
        """Take a stack, which undoes the changes to cloudpickle's register."""
        super().__init__(file)
        self._stack = stack
        self._by_name: dict[str, bool] = {"__main__": False}
        self._places = {id(item): place for place, item in enumerate(items)}

    def persistent_id(self, obj: Given) -> int | None:
        return self._places.get(id(obj))

    def _goes_by_name(self, name: str) -> bool:
        if name not in self._by_name:
            self._by_name[name] = name not in sys.modules or _can_be_imported(name)
            if not self._by_name[name] and name not in cloudpickle.list_registry_pickle_by_value():
                cloudpickle.register_pickle_by_value(sys.modules[name])
                self._stack.callback(cloudpickle.unregister_pickle_by_value, sys.modules[name])
        return self._by_name[name]

    def reducer_override(self, obj: Given) -> Given:
        if isinstance(obj, types.FunctionType | type | _CACHED_FUNCTION):
            name = str(obj.__module__)
            goes_by_name = self._goes_by_name(name)
            is_global = getattr(sys.modules.get(name), obj.__qualname__, None) is obj
            if type(obj) is _CACHED_FUNCTION and not (goes_by_name and is_global):
                cached: Given = obj
                return worker.cached, (cached.__wrapped__, cached.cache_parameters())
        return super().reducer_override(obj)


def by_value(thing: Given, items: Sequence[Given] = ()) -> bytes:
    """Pickle the code of whatever cannot be imported, and `items` by their places."""
    file = io.BytesIO()
    try:
        with _registering, contextlib.ExitStack() as stack:
            _Pickler(file, stack, items).dump(thing)
    except Exception as error:
        raise TypeError(
            f"the function, its args or its constraints cannot be sent to a worker ({error}). "
            "Open files, locks and connections inside the function, or use threads: "
            "executor=concurrent.futures.ThreadPoolExecutor(n)."
        ) from error
    return file.getvalue()


def _by_name_if_possible(thing: Given) -> bytes:
    """Pickle by name if that works, so that the function sees what a pool's initializer set."""
    if not hasattr(sys.modules["__main__"], "__file__"):  # a worker cannot import a notebook
        return by_value(thing)
    try:
        return pickle.dumps(thing)
    except Exception:
        return by_value(thing)


class PickledFunction:
    """Pickles the functions only if they have to travel, and then once, and in our own way."""

    def __init__(self, content: Functions, prefers_names: bool) -> None:
        self._content: Functions | None = content
        self._settings: Settings = content.settings
        self._pickler: Callable[[Given], bytes] = by_value
        if prefers_names:
            self._pickler = _by_name_if_possible
        self._pickled: bytes | None = None

    def __getstate__(self) -> dict[str, Given]:
        if self._pickled is None:
            self._pickled = self._pickler(self._content)
        return {"_content": None, "_settings": tuple(self._settings), "_pickled": self._pickled}

    def opened(self) -> Functions:
        """Return the functions, unpickled if need be."""
        if self._content is None:
            assert self._pickled is not None
            # JAX reads its arrays back in the precision that is in force.
            with Settings(*self._settings).applied():
                self._content = pickle.loads(self._pickled)
        assert self._content is not None
        return self._content
