"""Algorithms as checked, immutable pytrees: numbers are leaves, and all else is structure.

So changing a number never compiles again, and runs that differ only in numbers share a batch.
"""

import dataclasses
import math
from collections.abc import Callable, Iterable
from typing import Any, TypeVar, dataclass_transform

import jax

from jaxde._checks import check_count, check_flag, check_number, match_name
from jaxde._precision import is_traced

T = TypeVar("T")


def setting(
    default: Any, check: Callable[[str, Any], Any], *, traced: bool = False, kw_only: bool = False
) -> Any:
    """A field that `check(name, value)` normalises. None is allowed where it is the default."""

    def checked(name: str, value: Any) -> Any:
        if (value is None and default is None) or (traced and is_traced(value)):
            return value
        return check(name, value)

    metadata = {"check": checked, "traced": traced}
    return dataclasses.field(default=default, kw_only=kw_only, metadata=metadata)


def number(default: float | None, low: float = 0.0, high: float = math.inf) -> Any:
    """A real number in [low, high]."""
    return setting(default, lambda name, value: check_number(name, value, low, high), traced=True)


def count(default: int | None, low: int = 1, **options: bool) -> Any:
    """A whole number; unless `traced`, it fixes a shape."""
    return setting(default, lambda name, value: check_count(name, value, low), **options)


def flag(default: bool) -> Any:
    """True or False."""
    return setting(default, check_flag)


def choice(default: str, names: Iterable[str], *, or_function: bool = False) -> Any:
    """One of `names`, or if allowed a user's function in its place."""

    def check(name: str, value: Any) -> Any:
        return value if or_function and callable(value) else match_name(name, value, names)

    return setting(default, check)


@dataclass_transform(frozen_default=True)
def algorithm(cls: type[T]) -> type[T]:
    """Make a class of settings a frozen dataclass and a pytree."""
    made: Any = dataclasses.dataclass(frozen=True, eq=False, repr=False)(cls)
    fields = dataclasses.fields(made)

    def flatten(instance: Any) -> tuple[list[Any], Any]:
        leaves, names, fixed = [], [], []
        for field in fields:
            value = getattr(instance, field.name)
            if field.metadata["traced"] and not (isinstance(value, str) or callable(value)):
                leaves.append((jax.tree_util.GetAttrKey(field.name), value))
                names.append(field.name)
            else:
                fixed.append((field.name, value))
        return leaves, (tuple(names), tuple(fixed))

    def unflatten(structure: Any, leaves: Iterable[Any]) -> Any:
        # JAX passes batches and placeholders through here, so the checks must not run.
        names, fixed = structure
        instance = object.__new__(made)
        vars(instance).update(zip(names, leaves, strict=True), **dict(fixed))
        return instance

    jax.tree_util.register_pytree_with_keys(made, flatten, unflatten)
    return made
