"""Define the discrete variables, `Integer` and `Choice`, and their saved form."""

import dataclasses
import functools
import json
import re
import reprlib
from collections.abc import Iterable, Set
from typing import Any

import numpy as np

from jaxde import _limits
from jaxde._checks import check_count
from jaxde._types import Given, Json

_LARGEST = 2**52  # beyond this, float64 cannot hold the half units around a whole number
_PLAIN = (type(None), bool, int, float, str)
_SHORT = reprlib.Repr()
_SHORT.maxlist = 20


@dataclasses.dataclass(frozen=True)
class Integer:
    """Declares a whole number from `low` to `high`, both included. Your function gets an `int`.

    Examples:
        >>> import jaxde
        >>> bounds = {"teeth": jaxde.Integer(12, 60)}
        >>> jaxde.minimize(lambda p: abs(p["teeth"] - 31.2), bounds, jaxde.DE(20), host=True).x
        {'teeth': 31}
    """

    low: int
    high: int

    def __post_init__(self) -> None:
        for name in ("low", "high"):
            end = check_count(f"Integer's {name}", getattr(self, name), -_LARGEST, _LARGEST)
            object.__setattr__(self, name, end)
        if self.low > self.high:
            raise ValueError(f"{self} is reversed: give Integer(low, high).")


def _unboxed(item: object) -> object:
    return item.item() if isinstance(item, np.generic) else item


def _is_plain(item: Given) -> bool:
    """Return True if an item can be saved as JSON."""
    if type(item) in (tuple, list):
        return all(map(_is_plain, item))
    if type(item) is dict:
        return all(type(key) is str and _is_plain(value) for key, value in item.items())
    return type(_unboxed(item)) in _PLAIN


def _identity(item: object) -> str | int:
    """Return what tells items apart. Unlike `==`, it tells 1 from True, and suits arrays."""
    return json.dumps(_to_json(item), sort_keys=True) if _is_plain(item) else id(item)


def _to_json(item: Given) -> Json:
    """Return a plain item as JSON values, tagged with its type."""
    item = _unboxed(item)
    if type(item) is dict:
        return {"dict": {key: _to_json(value) for key, value in item.items()}}
    if type(item) in (tuple, list):
        return {type(item).__name__: [_to_json(part) for part in item]}
    return {type(item).__name__: item}


def _from_json(described: Json) -> object:
    ((kind, content),) = described.items()
    if kind == "dict":
        return {key: _from_json(value) for key, value in content.items()}
    if kind == "tuple":
        return tuple(map(_from_json, content))
    if kind == "list":
        return list(map(_from_json, content))
    if kind == "object":
        raise ValueError(
            f"the saved Choice holds {content}, and files hold no objects: pass the same bounds "
            "as bounds=."
        )
    return content


def without_addresses(text: str) -> str:
    """Drop from an object's text the addresses, which change between processes."""
    return re.sub(r" at 0x[0-9a-fA-F]+", "", text)


def _label(item: object) -> str:
    """Return a text for an item that is the same in every process."""
    if isinstance(item, str):
        return item
    return without_addresses(getattr(item, "__name__", None) or repr(item))


@dataclasses.dataclass(frozen=True, eq=False, init=False)
class Choice:
    """Declares a choice among items of any kind, in no order. Your function gets the item itself.

    The search keeps a score for each item, and takes the item with the highest (random keys, Bean
    1994). So no two items are closer together than any others.

    Examples:
        >>> import jaxde
        >>> bounds = {"metal": jaxde.Choice(["copper", "tin", "silver"])}
        >>> jaxde.minimize(lambda p: len(p["metal"]), bounds, jaxde.DE(20)).x
        {'metal': 'tin'}
    """

    items: tuple[Any, ...]

    def __init__(self, items: Iterable[object]) -> None:
        if isinstance(items, Set):
            raise ValueError("a set's order changes between runs: give Choice a list of its items.")
        if isinstance(items, str | bytes) or not isinstance(items, Iterable):
            raise ValueError(f"Choice takes a list of items, such as ['a', 'b'], not {items!r}.")
        listed = tuple(map(_unboxed, _limits.ITEMS.listed("Choice", items)))
        if not listed:
            raise ValueError("Choice needs at least one item.")
        _limits.check_nesting("a Choice's item", listed)
        object.__setattr__(self, "items", listed)
        for place, item in enumerate(listed):
            if self._places[_identity(item)] != place:
                raise ValueError(f"Choice has {item!r} twice: give each item once.")

    def __getstate__(self) -> dict[str, object]:
        return {"items": self.items}  # a copy's objects have other identities

    @functools.cached_property
    def _places(self) -> dict[str | int, int]:
        return {_identity(item): place for place, item in enumerate(self.items)}

    @functools.cached_property
    def _array(self) -> np.ndarray:
        return np.fromiter(self.items, object, len(self.items))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Choice) and (self is other or self._places == other._places)

    def __hash__(self) -> int:
        return hash(len(self.items))


Variable = Integer | Choice


def _is_name(item: object) -> bool:
    if not isinstance(item, str):
        return False
    try:
        float(item)
    except ValueError:
        return True
    return False  # a number in a text has always been read as an end of a range


def as_variable(leaf: Given) -> Variable | None:
    """Return a leaf as a discrete variable, or None for a range. A list of names is a `Choice`."""
    if isinstance(leaf, Integer | Choice):
        return leaf
    if type(leaf) in (list, tuple) and leaf and all(map(_is_name, leaf)):
        return Choice(leaf)
    return None


def ends_of(variable: Variable) -> tuple[int, int]:
    """Return a variable's range in the flat vector, where a `Choice` is its item's index."""
    if isinstance(variable, Integer):
        return variable.low, variable.high
    return 0, len(variable.items) - 1


def find(choice: Choice, item: object) -> int | None:
    """Return the index of exactly this item in a `Choice`, or None."""
    return choice._places.get(_identity(item))


def index_of(name: str, choice: Choice, item: object) -> int:
    """Return an item's index in a `Choice`, or raise if it is not there."""
    found = find(choice, item)
    if found is not None:
        return found
    # A table may have turned 1 into 1.0, and a pickle an object into an equal one.
    for place, known in enumerate(choice.items):
        is_equal = item is known or item == known
        if isinstance(is_equal, bool | np.bool_) and is_equal:
            return place
    raise ValueError(f"{name} has {item!r}, which is not among {_SHORT.repr(list(choice.items))}.")


def items_at(choice: Choice, indices: np.ndarray | slice) -> np.ndarray:
    """Return an object array of the items at these indices."""
    return choice._array[indices]


def labels_of(choice: Choice) -> list[str]:
    """Return a text for each item of a `Choice`."""
    return [_label(item) for item in choice.items]


def describe_variable(variable: Variable) -> Json:
    """Return a variable as JSON values. An item that is not plain is saved by its label only."""
    if isinstance(variable, Integer):
        return {"integer": [variable.low, variable.high]}
    items = variable.items
    return {"choice": [_to_json(it) if _is_plain(it) else {"object": _label(it)} for it in items]}


def restore_variable(described: Json) -> Variable:
    """Rebuild the variable that `describe_variable` recorded."""
    if "integer" in described:
        return Integer(*described["integer"])
    return Choice(map(_from_json, described["choice"]))
