"""Make algorithms checked, immutable pytrees: numbers are leaves, and all else is structure.

So changing a number never compiles again, and runs that differ only in numbers share a batch.
"""

import dataclasses
import functools
import inspect
import math
import re
from collections.abc import Callable, Iterable
from typing import Any, TypeVar, dataclass_transform

import jax
import numpy as np

from jaxde._checks import MAX_COUNT, check_count, check_flag, check_number, match_name
from jaxde._precision import is_traced
from jaxde.parts import later_settings

T = TypeVar("T")

_PROPERTIES = (property, functools.cached_property)
_CONSTANTS = (int, float, str)
_MULTIPLE = re.compile(r"([0-9]+\.?[0-9]*|\.[0-9]+)?\s*\*?\s*n", re.IGNORECASE)


def setting(default: Any, check: Callable[[str, Any], Any], *, traced: bool = False) -> Any:
    """Declare a setting that `check(name, value)` returns in its standard form, or refuses.

    A `traced` setting is an array inside `ask` and `tell`, and its values share one program. Any
    other stays a Python value, and may fix a shape. None is allowed where it is the default.

    Returns:
        A dataclass field.
    """

    def checked(name: str, value: Any) -> Any:
        if (value is None and default is None) or (traced and is_traced(value)):
            return value
        return check(name, value)

    metadata = {"check": checked, "traced": traced}
    return dataclasses.field(default=default, metadata=metadata)


def number(
    default: float | None,
    low: float = 0.0,
    high: float = math.inf,
    *,
    traced: bool = True,
    or_function: bool = False,
    or_range: bool = False,
) -> Any:
    """Declare a real number in [low, high]; if allowed, a function or a (from, to) pair too.

    Returns:
        A dataclass field.
    """

    def check(name: str, value: Any) -> Any:
        if or_function and callable(value):
            return value
        if not (or_range and (isinstance(value, tuple | list) or np.ndim(value))):
            return check_number(name, value, low, high)
        if len(value) != 2:
            raise ValueError(
                f"{name} must be a number or a (low, high) range, not {value!r}. "
                "To compare several values, put them in the grid."
            )
        first = check_number(name, value[0], low, high)
        return first, check_number(f"the upper end of {name}'s range", value[1], first, high)

    return setting(default, check, traced=traced)


def _check_multiple(name: str, text: str) -> str:
    """Return a multiple of the dimension in its standard form, such as "2.5n"."""
    found = _MULTIPLE.fullmatch(text.strip())
    factor = float(found[1] or 1) if found else 0.0
    if not 0 < factor < math.inf:
        raise ValueError(
            f"{name} must be a whole number, or a multiple of the dimension such as '5n', "
            f"not {text!r}."
        )
    return f"{np.format_float_positional(factor, trim='-')}n"


def count(default: int | None, low: int = 1, *, traced: bool = False) -> Any:
    """Declare a whole number of at least `low`. Unless `traced`, it may fix a shape.

    A `pop_size` may also be a multiple of the dimension, such as "5n".

    Returns:
        A dataclass field.
    """

    def check(name: str, value: Any) -> int | str:
        if name == "pop_size" and isinstance(value, str):
            return _check_multiple(name, value)
        return check_count(name, value, low)

    return setting(default, check, traced=traced)


def flag(default: bool | None) -> Any:
    """Declare a setting that is True or False.

    Returns:
        A dataclass field.
    """
    return setting(default, check_flag)


def choice(default: str | None, names: Iterable[str], *, or_function: bool = False) -> Any:
    """Declare one of `names`, or if allowed a user's function in its place.

    Returns:
        A dataclass field.
    """

    def check(name: str, value: Any) -> Any:
        if type(value) is str and value in names:  # each copy of an algorithm is checked again
            return value
        return value if or_function and callable(value) else match_name(name, value, names)

    return setting(default, check)


def _as_setting(owner: str, name: str, default: Any) -> Any:
    """Return the setting that a plain default stands for."""
    if isinstance(default, bool):
        return flag(default)
    if isinstance(default, int):
        return count(default, -MAX_COUNT)
    if isinstance(default, float):
        return number(default, -math.inf)
    if isinstance(default, str):
        return setting(default, lambda _, value: str(value))
    raise TypeError(
        f"{owner}.{name} must be declared with parts.number, count, flag or choice, "
        f"as in `{name}: float = parts.number(0.5, 0, 2)`."
    )


def _declare_settings(cls: type) -> None:
    annotated = inspect.get_annotations(cls)
    inherited = getattr(cls, "__dataclass_fields__", {})
    for name in vars(cls):
        if name not in annotated and "check" in getattr(inherited.get(name), "metadata", ()):
            raise TypeError(
                f"{cls.__name__}.{name} is a setting: annotate it, as in `{name}: float`."
            )
    for name, kind in annotated.items():
        default = vars(cls).get(name)
        if name == "_" or "ClassVar" in str(kind) or "check" in getattr(default, "metadata", ()):
            continue
        if name in inherited and name in vars(cls) and not isinstance(default, dataclasses.Field):
            old = inherited[name]  # a new default, under the same checks
            field = dataclasses.field(default=default, kw_only=old.kw_only, metadata=old.metadata)
        else:
            if type(default) is int and kind in (float, "float"):
                default = float(default)
            field = _as_setting(cls.__name__, name, default)
        setattr(cls, name, field)


def _is_method(member: object) -> bool:
    return callable(member) or isinstance(member, classmethod | functools.partialmethod)


def _check_overrides(cls: type) -> None:
    """Refuse a method in place of an inherited property, and a value in place of a method."""
    settings = getattr(cls, "__dataclass_fields__", {})
    for name in dir(cls):
        if name in settings or name.startswith("__"):
            continue
        # A mixin can override too, so all bases count.
        definitions = [vars(base)[name] for base in cls.__mro__ if name in vars(base)]
        for inherited in definitions[1:]:
            member = definitions[0]
            if isinstance(inherited, _PROPERTIES) and _is_method(member):
                raise TypeError(
                    f"{cls.__name__}.{name} is written as a method, but it is read as a property, "
                    "so it would never be called: put @property above it."
                )
            if inspect.isfunction(inherited) and isinstance(member, (*_PROPERTIES, *_CONSTANTS)):
                raise TypeError(
                    f"{cls.__name__}.{name} must be a method, since it is called: "
                    f"write `def {name}`, without @property."
                )


@dataclass_transform(frozen_default=True)
def algorithm(cls: type[T]) -> type[T]:
    """Make a subclass of `Algorithm` an immutable value whose settings can be grid axes.

    A property such as `ties` that is written as a method is refused, and so is the reverse.

    Returns:
        The class, as a frozen dataclass and a pytree.

    Examples:
        >>> import jaxde
        >>> @algorithm
        ... class Damped(jaxde.DE):
        ...     damping: float = number(0.5, 0, 1)
        >>> Damped(damping=0.9).damping
        0.9
    """
    with later_settings.leaving_own_names(cls):
        _declare_settings(cls)
        _check_overrides(cls)
        made: Any = dataclasses.dataclass(frozen=True, eq=False, repr=False)(cls)
    later_settings.put_last(made)
    fields = dataclasses.fields(made)

    def flatten(instance: Any) -> tuple[list[Any], Any]:
        leaves = []
        names = []
        fixed = []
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
