"""Algorithms as JSON values, for saved files, and changes to their settings by name."""

import functools
import hashlib
import inspect
import re
import types
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxde._checks import match_name
from jaxde.algorithms import ALGORITHMS, Islands
from jaxde.objective import captured
from jaxde.parts import Algorithm

_SAMPLED_GENERATIONS = (0, 1, 2, 5, 10, 30, 100, 300, 1_000, 3_000, 10_000, 100_000)


def function_name(function: Any) -> str:
    """A name for a function that is the same in every process."""
    if isinstance(function, functools.partial):
        options = [f"{name}={value!r}" for name, value in function.keywords.items()]
        return f"{function_name(function.func)}({', '.join(options)})"
    return getattr(function, "__name__", type(function).__name__)


def source_digest(function: Any) -> str:
    """A short hash of a function's source, or of its name where the source cannot be had."""
    while isinstance(function, functools.partial):
        function = function.func
    try:
        text = inspect.getsource(function if inspect.isroutine(function) else type(function))
    except (OSError, TypeError):
        text = function_name(function)
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def _describe_value(name: str, value: Any) -> Any:
    if isinstance(value, Algorithm):
        return describe(value)
    if isinstance(value, np.ndarray | tuple):
        return np.asarray(value).tolist()
    if not callable(value):
        return value
    described: dict[str, Any] = {"function": function_name(value)}
    if name in ("F", "CR"):
        # Schedules share their names, so their values tell them apart.
        samples = (value(jnp.asarray(step, np.int32)) for step in _SAMPLED_GENERATIONS)
        described["samples"] = [float(f"{float(sample):.6g}") for sample in samples]
    elif not getattr(getattr(value, "func", value), "__module__", "").startswith("jaxde."):
        described["source"] = source_digest(value)
    return described


def is_users_own(algorithm: Algorithm) -> bool:
    """Whether its class is not one of jaxde's."""
    return not type(algorithm).__module__.startswith("jaxde.")


def _class_digest(kind: type) -> str:
    methods = [
        captured.digest(getattr(member, "fget", member))
        for base in kind.__mro__
        if not base.__module__.startswith("jaxde.")
        for name, member in vars(base).items()
        if isinstance(member, types.FunctionType | property) and not name.startswith("__")
    ]
    return captured.digest(methods)


def function_difference(old: Mapping[str, Any], new: Mapping[str, Any]) -> str | None:
    """Where two fingerprints of a function differ, or None.

    Equal programs with equal constants are the same function, however the source was edited.
    Programs cannot be compared across releases of JAX; then what the function reaches decides.
    """
    before, now = old.get("program"), new.get("program")
    if before and now and before["code"] and now["code"] and before["jax"] == now["jax"]:
        if before == now:
            return None
        if before["code"] != now["code"]:
            return "what it computes"
    if "captured" not in old or "captured" not in new:
        return None
    first, second = old["captured"], new["captured"]
    for path in sorted(first.keys() | second.keys()):
        one, other = first.get(path), second.get(path)
        # A list that has grown, or a limit that is set in one call only, is scratch.
        scratch = not (one and other) and (path.endswith("]") or (one or other).startswith("#"))
        if one != other and not scratch:
            return re.sub(r"^(\[\d+\])+\.?", "", path) or "its code or data"
    return None


def describe(algorithm: Algorithm) -> dict[str, Any]:
    """The class and every setting. A function is recorded by name only."""
    settings = {name: _describe_value(name, value) for name, value in algorithm._settings().items()}
    own = {"source": _class_digest(type(algorithm))} if is_users_own(algorithm) else {}
    return {"class": type(algorithm).__name__, **settings, **own}


def restore(description: Mapping[str, Any]) -> Algorithm:
    """The algorithm that `describe` recorded."""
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


def setting_names(algorithm: Algorithm) -> list[str]:
    """Every name that `with_settings` takes."""
    inner = algorithm.algorithm._settings() if isinstance(algorithm, Islands) else {}
    return [name for name in {**algorithm._settings(), **inner} if name != "algorithm"]


def with_settings(algorithm: Algorithm, changes: Mapping[str, Any]) -> Algorithm:
    """The algorithm with some settings changed. Islands passes on those that are not its own."""
    own = {name: value for name, value in changes.items() if name in algorithm._settings()}
    passed_on = {name: value for name, value in changes.items() if name not in own}
    if passed_on:
        own["algorithm"] = with_settings(algorithm._settings()["algorithm"], passed_on)
    return algorithm._replace(**own)
