"""Find the globals that the caller has set at run time, which a worker's own import would miss.

Our own workers say what their import gave, so every difference is found. An executor's workers may
differ on purpose, by its initializer. There only what the source shows to be the caller's is sent.
"""

import ast
import contextlib
import dis
import functools
import importlib
import importlib.machinery
import inspect
import os
import pickle
import sys
import threading
import types
from collections.abc import Collection, Iterator
from typing import NamedTuple

from jaxde._types import Given
from jaxde._warnings import FallbackWarning, warn
from jaxde.evaluation.digests import Digest, digest_of, goes_by_name, is_address, members_of
from jaxde.evaluation.pickling import can_be_imported, imports_of, pickled
from jaxde.tracing.purity.libraries import is_known_library

_MOST_BYTES = 10**6  # of a value that goes to an executor with every call

_ABSENT = Digest(b"", is_local=False, kind="NoneType", members={})


class _Source(NamedTuple):
    """Holds what a module's text says about its globals."""

    imports: set[str]
    literals: dict[str, Given]  # that its top level assigns
    guarded: set[str]  # assigned under `if __name__ == "__main__":`, with that name itself
    inputs: set[str]  # that its functions read, and none assigns
    lazy: set[str]  # that a function tests and assigns, as in `if not ready: ready = True`


def _names_in(nodes: Collection[ast.AST], use: type[ast.expr_context]) -> set[str]:
    inner = (one for node in nodes for one in ast.walk(node))
    return {one.id for one in inner if isinstance(one, ast.Name) and isinstance(one.ctx, use)}


@functools.lru_cache(maxsize=256)
def _read(text: str) -> _Source:
    tree = ast.parse(text)
    source = _Source(set(imports_of(compile(tree, "", "exec"))), {}, set(), set(), set())
    for node in tree.body:
        if isinstance(node, ast.If) and "__name__" in _names_in([node.test], ast.Load):
            block = compile(ast.Module(node.body, []), "", "exec")
            source.guarded.update(["__name__"], _assigned_by(block))
        elif isinstance(node, ast.Assign | ast.AnnAssign) and node.value is not None:
            for target in node.targets if isinstance(node, ast.Assign) else [node.target]:
                with contextlib.suppress(ValueError, TypeError):
                    source.literals[ast.unparse(target)] = ast.literal_eval(node.value)

    assigned: set[str] = set()
    for function in ast.walk(tree):
        if isinstance(function, ast.FunctionDef | ast.Lambda):
            inner = list(ast.walk(function))
            own = {name for one in inner if isinstance(one, ast.Global) for name in one.names}
            tests = [one.test for one in inner if isinstance(one, ast.If)]
            source.lazy.update(own & _names_in(tests, ast.Load))
            parameters = {one.arg for one in inner if isinstance(one, ast.arg)}
            local = parameters | _names_in([function], ast.Store)
            source.inputs.update(_names_in([function], ast.Load) - local)
            assigned |= own
    source.inputs.difference_update(assigned)
    return source


def _assigned_by(code: types.CodeType) -> set[str]:
    return {one.argval for one in dis.get_instructions(code) if one.opname == "STORE_NAME"}


def _source_of(module: str) -> _Source:
    if not getattr(sys.modules[module], "__file__", None):  # as in a notebook
        return _read("")
    try:
        return _read(inspect.getsource(sys.modules[module]))
    except (OSError, TypeError, SyntaxError):  # its file has gone, or has been edited since
        return _read("")


def _is_users(name: str, module: object, own: Collection[str]) -> bool:
    """Return True for a module of the user's that a worker would import for itself."""
    spec = vars(module).get("__spec__") if type(module) is types.ModuleType else None
    if spec is None or spec.name != name or not str(spec.origin).endswith(".py"):
        return False
    if is_known_library(name) or ("-packages" in spec.origin and name not in own):
        return False
    # One that is still being imported may have started this search, and would start it again.
    return not getattr(spec, "_initializing", False) and can_be_imported(name)


def _users_modules(imports: Collection[str], own: Collection[str]) -> list[str]:
    """List the user's modules that these imports lead to. Of installed ones, only `own` count."""
    left = [name for name, module in list(sys.modules.items()) if _is_users(name, module, own)]
    found: list[str] = []
    words = set(imports)
    while reached := [name for name in left if _is_named(name, words)]:
        left = [name for name in left if name not in reached]
        found += reached
        words = set(reached).union(*(_source_of(name).imports for name in reached))
    return found


def _is_named(module: str, words: set[str]) -> bool:
    """Return True if one of the words of an import, which may be relative, can mean a module."""
    return any(f".{module}".endswith(f".{word}") or word.startswith(f"{module}.") for word in words)


def _is_left_to_each_process(module: str, name: str, value: Given) -> bool:
    """Return True for the note of a function that prepares its process on first use."""
    is_note = isinstance(value, bool | str | os.PathLike) or is_address(value)
    return name in _source_of(module).lazy and (is_note or digest_of(value).hashed is None)


# For our own workers


def script_for_spawning() -> dict[str, Given]:
    """Return the attributes by which `multiprocessing` finds the script, if that has a guard."""
    main = sys.modules["__main__"]
    if not _source_of("__main__").guarded:
        return {}
    spec = main.__spec__ and importlib.machinery.ModuleSpec(main.__spec__.name, None)
    return {"__file__": main.__file__, "__spec__": spec}


def _changes(path: tuple[str, ...], owner: Given, theirs: Digest) -> Iterator[tuple[Given, ...]]:
    """Yield the path and the value of each member that differs from a worker's."""
    for name, value in members_of(owner).items():
        where = (*path, name)
        other = theirs.members.get(name, _ABSENT)
        own = digest_of(value)
        is_same = own.hashed == other.hashed
        if isinstance(value, types.FunctionType | type):
            is_partial = is_same and goes_by_name(value, path[0])
        else:
            is_partial = own.kind == other.kind and (own.hashed is None or other.is_local)
        if is_partial and other.members:  # the whole says too little, or cannot be replaced
            yield from _changes(where, value, other)
            continue
        is_submodule = other is _ABSENT and isinstance(value, types.ModuleType)
        if is_same or other.is_local or is_submodule:
            continue
        if len(path) == 1 and _is_left_to_each_process(path[0], name, value):
            continue
        if own.hashed is None:
            # What was empty, or is of the same type, may only have been used since the import.
            is_replaced = other.kind not in ("NoneType", own.kind) or inspect.isfunction(value)
            _report_unsendable(".".join(where), is_replaced)
        else:
            yield where, value


def _report_unsendable(name: str, is_replaced: bool) -> None:
    cause = f"{name} has changed since its module's import, and cannot be sent to a worker"
    if is_replaced:
        raise TypeError(
            f"{cause}, so the workers would compute another function. Set it inside the function, "
            "or use threads: executor=concurrent.futures.ThreadPoolExecutor(n)."
        )
    warn(f"{cause}, so the workers keep what the import gives them.", FallbackWarning)


class ChangedGlobals:
    """Compares the caller's modules with a new worker's, once for a pool.

    Attributes:
        modules: The names of the user's modules that the function can reach.
    """

    def __init__(self, imports: Collection[str], own: Collection[str]) -> None:
        self.modules = _users_modules(imports, own)
        self._lock = threading.Lock()
        self._pickled: bytes | None = None

    def against(self, digests: dict[str, Digest]) -> bytes:
        """Pickle a list of the paths and values that differ from those of a worker's import."""
        with self._lock:
            if self._pickled is None:
                changes: list[tuple[Given, ...]] = []
                for name, digest in digests.items():
                    changes += _changes((name,), sys.modules[name], digest)
                self._pickled = pickled(changes).content
            return self._pickled


# For an executor's workers


class Assignment(NamedTuple):
    """Holds a value that the caller has given to a global."""

    module: str
    name: str
    pickled_value: bytes
    replaces: tuple[Given, ...]  # the literal that a worker must still have, or nothing for any


def names_in_script() -> set[str]:
    """Return the names that a worker has once it has imported the script."""
    return set(vars(sys.modules["__main__"])) - _source_of("__main__").guarded


def assignments(
    imports: Collection[str], own: Collection[str], named: Collection[str]
) -> list[Assignment]:
    """List the globals that differ from their literals, and those of the script's main part."""
    script = ["__main__"] if named else []
    if named:
        imports = {*imports, *_source_of("__main__").imports}
    found = []
    for module in script + _users_modules(imports, own):
        source = _source_of(module)
        for name, value in members_of(sys.modules[module]).items():
            with contextlib.suppress(TypeError):  # it cannot be sent
                if module in script and name in source.guarded & source.inputs:
                    found.append(Assignment(module, name, pickled(value, (), named).content, ()))
                elif name in source.literals and not _is_same(value, source.literals[name]):
                    content = pickled(value, (), named).content
                    is_left = _is_left_to_each_process(module, name, value)
                    if len(content) < _MOST_BYTES and not is_left:
                        found.append(Assignment(module, name, content, (source.literals[name],)))
    return found


def _is_same(value: Given, literal: Given) -> bool:
    with contextlib.suppress(Exception):  # it holds an array
        return type(value) is type(literal) and bool(value == literal)
    return False


def _namespace(module: str) -> dict[str, Given]:
    """Return a module's globals. In a spawned script, `vars` gives only a copy of them."""
    members = vars(importlib.import_module(module))
    if module == "__main__":
        for value in list(members.values()):
            inner = vars(value).values() if isinstance(value, type) else [value]
            for function in filter(inspect.isfunction, inner):
                if function.__globals__.get("__name__") == members["__name__"]:
                    return function.__globals__
    return members


_replaced: dict[tuple[str, str], Given] = {}  # in a worker: what the latest assignments replaced
_assigning = threading.Lock()


def assign(wanted: list[Assignment]) -> None:
    """Make the caller's assignments in an executor's worker, in place of an earlier search's."""
    with _assigning:
        for module, name in _replaced.keys() - {one[:2] for one in wanted}:
            _namespace(module)[name] = _replaced.pop((module, name))
        for module, name, pickled_value, replaces in wanted:
            try:
                members = _namespace(module)
            except ImportError:  # then the function cannot use it here
                continue
            if replaces:
                original = _replaced.get((module, name), members.get(name))
                if not _is_same(original, *replaces):
                    continue  # the pool's initializer has set it
                _replaced[module, name] = original
            members[name] = pickle.loads(pickled_value)
