"""Describe algorithms as JSON values, and restore them."""

import dataclasses
import functools
import hashlib
import inspect
import json
import types
from collections.abc import Callable, Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxde._checks import match_name
from jaxde._code_names import nested_code
from jaxde._types import Json
from jaxde.algorithms import ALGORITHMS
from jaxde.compilation.own_code import is_built_in
from jaxde.parts import Algorithm

# For each class by its name, the description of each setting's default.
Defaults = dict[str, Json]

NOT_APPLICABLE = "n/a"  # in tables, a trait or field that the problem or the algorithm lacks
DEFAULT = "default"  # a field that was left out, and whose value depends on the problem

_SAMPLED_GENERATIONS = (0, 1, 2, 5, 10, 30, 100, 300, 1_000, 3_000, 10_000, 100_000)
_SCALARS = (bool, int, float, complex, str, bytes, np.generic)


def short_hash(content: bytes) -> str:
    """Return sixteen hexadecimal digits of the content's hash."""
    return hashlib.sha256(content).hexdigest()[:16]


def function_name(function: Callable[..., Any]) -> str:
    """Return a name for a function that is the same in every process."""
    if isinstance(function, functools.partial):
        options = [f"{name}={_option_text(value)}" for name, value in function.keywords.items()]
        return f"{function_name(function.func)}({', '.join(options)})"
    return getattr(function, "__name__", type(function).__name__)


def _option_text(value: object) -> str:
    # A function's repr holds its address.
    return function_name(value) if inspect.isfunction(value) else repr(value)


# Hashes of source are what versions 1 and 2 knew code by. They now serve only where traced programs
# cannot be compared, and they must stay as they are.


def _source_text(code: Any) -> str:
    """Return the source. `inspect` would follow `functools.wraps` to jaxde's own function."""
    if inspect.isfunction(code) and is_built_in(inspect.unwrap(code)):
        return inspect.getsource(code.__code__)
    return inspect.getsource(code)


def _source_of_function(function: Callable[..., Any]) -> str:
    while isinstance(function, functools.partial):
        function = function.func
    try:
        text = _source_text(function if inspect.isroutine(function) else type(function))
    except (OSError, TypeError):
        text = function_name(function)
    return short_hash(text.encode())


def _source_of_method(method: Any) -> str:
    try:
        return short_hash(_source_text(method).encode())
    except (OSError, TypeError):
        codes = list(nested_code(method.__code__)) if inspect.isfunction(method) else []
        numbers = [one for code in codes for one in code.co_consts if isinstance(one, _SCALARS)]
        instructions = [(code.co_code, code.co_names) for code in codes]
        return short_hash(repr([numbers, instructions]).encode())


def _source_of_class(kind: type) -> str:
    methods = [
        getattr(member, "fget", member)
        for base in kind.__mro__
        if not is_built_in(base)
        for name, member in vars(base).items()
        if isinstance(member, types.FunctionType | property) and not name.startswith("__")
    ]
    numbered = (f"{place}{_source_of_method(one)!r}" for place, one in enumerate(methods))
    return short_hash("".join(numbered).encode())


def _describe_function(name: str, function: Callable[..., Any]) -> Json:
    described: Json = {"function": function_name(function)}
    if name in ("F", "CR"):
        # Schedules share their names, so their values tell them apart.
        samples = (function(jnp.asarray(step, np.int32)) for step in _SAMPLED_GENERATIONS)
        described["samples"] = [float(f"{float(sample):.6g}") for sample in samples]
    elif not is_built_in(function.func if type(function) is functools.partial else function):
        described["source"] = _source_of_function(function)
    return described


def _describe_value(name: str, value: Any) -> Any:
    if isinstance(value, Algorithm):
        return describe(value)
    if isinstance(value, np.ndarray | tuple):
        return np.asarray(value).tolist()
    if callable(value):
        return _describe_function(name, value)
    return value


def describe(algorithm: Algorithm) -> Json:
    """Describe an algorithm's class and every setting. A function is recorded by name only."""
    described = {"class": type(algorithm).__name__}
    for name, value in algorithm._settings().items():
        described[name] = _describe_value(name, value)
    if not is_built_in(type(algorithm)):
        described["source"] = _source_of_class(type(algorithm))
    return described


def describe_given(given: Algorithm, used: Algorithm) -> Json:
    """Describe the settings that were given otherwise than a run uses them, as `"5n"` or None."""
    described = {}
    for name, value in given._settings().items():
        pair = (value, getattr(used, name, None))
        if not any(isinstance(one, np.ndarray) for one in pair) and pair[0] != pair[1]:
            described[name] = _describe_value(name, value)
    return described


def restore(description: Json) -> Algorithm:
    """Rebuild the algorithm that `describe` recorded."""
    settings = dict(description)
    if "source" in settings:
        raise ValueError(
            f"the saved algorithm is your own {settings['class']}, and files hold no code: "
            "pass the same algorithm as algorithm=."
        )
    family = ALGORITHMS[match_name("algorithm", settings.pop("class"), ALGORITHMS)]
    for name, value in settings.items():
        if isinstance(value, dict) and "function" in value:
            raise ValueError(
                f"the saved {name} is the function {value['function']!r}, and files hold no code: "
                "pass the same algorithm as algorithm=."
            )
        if isinstance(value, dict):
            settings[name] = restore(value)
    return family(**settings)


def class_defaults(kind: type[Algorithm]) -> Json:
    """Return the description of each default that is a plain value."""
    return {
        field.name: _describe_value(field.name, field.default)
        for field in dataclasses.fields(kind)
        if not callable(field.default) and not isinstance(field.default, Algorithm)
    }


def defaults_of(algorithms: Iterable[Algorithm]) -> Defaults:
    """Return the plain defaults of these algorithms' classes, and of any algorithms inside them."""
    defaults: Defaults = {}
    for algorithm in algorithms:
        inner = [one for one in algorithm._settings().values() if isinstance(one, Algorithm)]
        defaults |= defaults_of(inner)
        defaults[type(algorithm).__name__] = class_defaults(type(algorithm))
    return defaults


def settings_of(description: Json, defaults: Defaults) -> Json:
    """Return a description without its hashes of source, and with any missing defaults."""
    settings = dict(defaults.get(description.get("class", ""), {}))
    for name, value in description.items():
        if name != "source":
            settings[name] = settings_of(value, defaults) if isinstance(value, dict) else value
    return settings


def settings_key(description: Json, defaults: Defaults) -> str:
    """Return text that is equal for two descriptions of the same settings."""
    return json.dumps(settings_of(description, defaults), sort_keys=True)


def sources_in(description: Json) -> list[str]:
    """List the hashes of source that a description holds."""
    sources = []
    for name, value in sorted(description.items()):
        if name == "source":
            sources.append(value)
        elif isinstance(value, dict):
            sources += sources_in(value)
    return sources
