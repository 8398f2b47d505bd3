"""Write an algorithm as the line of Python that builds it."""

import dataclasses
import inspect
from collections.abc import Mapping

import numpy as np

import jaxde
from jaxde._types import Given
from jaxde.parts import Algorithm
from jaxde.spec.variables import Choice
from jaxde.tuning.space import is_same


def _name_of(code: object) -> str | None:
    """Return the name of a class or a plain function, or None if no name stands for it."""
    name = getattr(code, "__name__", "")
    for module in (jaxde, jaxde.operators, jaxde.parts):
        if vars(module).get(name) is code:
            return f"{module.__name__}.{name}"
    if inspect.isfunction(code) and code.__closure__ and code.__qualname__ != name:
        return None  # such as a schedule, which another function made
    is_named = inspect.isclass(code) or inspect.isfunction(code)
    return name if is_named and name.isidentifier() else None


def _place_in(space: Mapping[str, Given], value: object) -> str | None:
    """Return the expression for an object that the user's space holds."""
    for key, given in space.items():
        if given is value:
            return f"space[{key!r}]"
        for place, item in enumerate(given.items if isinstance(given, Choice) else ()):
            if item is value:
                return f"space[{key!r}].items[{place}]"
    return None


def source_of(algorithm: Algorithm, space: Mapping[str, Given], path: str = "algorithm") -> str:
    """Write a call with the fields that are not the default.

    A function without a name is written as its place in `tune`'s arguments, `space` or `algorithm`.
    """
    arguments = []
    for field in dataclasses.fields(algorithm):
        value = getattr(algorithm, field.name)
        if is_same(value, field.default):
            continue
        own_path = f"{path}.{field.name}"
        if isinstance(value, Algorithm):
            text = source_of(value, space, own_path)
        elif callable(value):
            text = _name_of(value) or _place_in(space, value) or own_path
        else:
            text = repr(value.tolist() if isinstance(value, np.ndarray) else value)
        arguments.append(f"{field.name}={text}")
    return f"{_name_of(type(algorithm))}({', '.join(arguments)})"
