"""Read the space of settings, and draw a value of each of its fields."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxde._checks import match_name
from jaxde._types import Given
from jaxde._warnings import warn
from jaxde.algorithms import mixed
from jaxde.parts import Algorithm
from jaxde.runtime.grid import is_several, label_of, owner_of, setting_names
from jaxde.spec.layout import Layout, as_box
from jaxde.spec.variables import Choice, Integer, Variable, as_variable, ends_of

_DIGITS = 3  # significant ones, so that the winner can be printed exactly
_APART = 10.0  # the positions of values that have nothing in common
_RUNGS = (6, 4, 3)  # of one, two or more ladders, since each combination is a program


class Focus(NamedTuple):
    """Says how closely a new setting follows its parent."""

    spread: float  # a number's standard deviation, as a share of its range
    inheritance: float  # the chance that a choice is copied and not drawn


def is_same(first: object, second: object) -> bool:
    """Return True for equal values of a field, which may be arrays."""
    if isinstance(first, np.ndarray) or isinstance(second, np.ndarray):
        return first is second
    return bool(first == second)


def _position_near(centre: float, spread: float, rng: np.random.Generator) -> float:
    """Draw from a normal law that is truncated to [0, 1]."""
    while True:
        position = rng.normal(centre, spread)
        if 0 <= position <= 1:
            return position


@dataclasses.dataclass(frozen=True)
class Range:
    """Holds real or whole numbers. A whole number owns half a unit on either side."""

    low: float
    high: float
    is_whole: bool
    is_log: bool

    @property
    def extremes(self) -> Sequence[float]:
        """Return the values that span the range."""
        return [self._rounded(self.low), self._rounded(self.high)]

    @property
    def values(self) -> Sequence[float] | None:
        """Return every value, or None if they are real."""
        return range(int(self.low), int(self.high) + 1) if self.is_whole else None

    def _scaled(self, value: float) -> float:
        return math.log(value) if self.is_log else value

    def _scaled_ends(self) -> tuple[float, float]:
        margin = 0.5 if self.is_whole else 0.0
        return self._scaled(self.low - margin), self._scaled(self.high + margin)

    def _rounded(self, value: float) -> float:
        if self.is_whole:
            return int(min(max(round(value), self.low), self.high))
        narrowness = max(abs(self.low), abs(self.high)) / (self.high - self.low)
        digits = _DIGITS + max(math.floor(math.log10(narrowness)), 0)
        return min(max(float(f"{value:.{digits}g}"), self.low), self.high)

    def position(self, value: Given) -> float:
        """Place a number of the range in [0, 1], and any other value far below."""
        if not (isinstance(value, int | float) and self.low <= value <= self.high):
            return -_APART
        first, last = self._scaled_ends()
        return (self._scaled(value) - first) / (last - first)

    def draw(self, rng: np.random.Generator, parent: Given, focus: Focus | None) -> float:
        """Draw a number near the parent's if that is in the range, and otherwise uniformly."""
        centre = self.position(parent)
        if focus and centre >= 0:
            position = _position_near(centre, focus.spread, rng)
        else:
            position = rng.random()
        first, last = self._scaled_ends()
        scaled = first + position * (last - first)
        return self._rounded(math.exp(scaled) if self.is_log else scaled)


@dataclasses.dataclass(frozen=True)
class Items:
    """Holds listed values, which have no order."""

    values: Sequence[Given]

    @property
    def extremes(self) -> Sequence[Given]:
        """Return the values that span the list, which are all of them."""
        return self.values

    def _place(self, value: Given) -> int:
        return next((place for place, one in enumerate(self.values) if is_same(value, one)), -1)

    def position(self, value: Given) -> float:
        """Place all values far apart."""
        return _APART * self._place(value)

    def draw(self, rng: np.random.Generator, parent: Given, focus: Focus | None) -> Given:
        """Copy the parent's value if it is listed, or else draw one uniformly."""
        if focus and self._place(parent) >= 0 and rng.random() < focus.inheritance:
            return parent
        return self.values[int(rng.integers(len(self.values)))]


class Ladder(Items):
    """Holds a few rising numbers, for a field whose every value needs a program of its own."""

    def position(self, value: Given) -> float:
        """Place the numbers in [0, 1], and any other value far below."""
        place = self._place(value)
        return -_APART if place < 0 else place / len(self.values)

    def draw(self, rng: np.random.Generator, parent: Given, focus: Focus | None) -> Given:
        """Draw a value near the parent's if that is a number, and otherwise uniformly."""
        nearest = None
        if isinstance(parent, int | float):
            nearest = int(np.argmin(np.abs(np.subtract(self.values, parent))))
        places = Range(0, len(self.values) - 1, is_whole=True, is_log=False)
        return self.values[int(places.draw(rng, nearest, focus))]


Field = Range | Items


def _ladder(numbers: Range, rungs: int) -> Ladder:
    """Pick a few numbers of a range, with both its ends. Those of a size rise geometrically."""
    every = numbers.values
    if every is not None and len(every) <= rungs:
        return Ladder(list(every))
    is_size = numbers.is_whole and numbers.low > 0
    spaced = np.geomspace if is_size or numbers.is_log else np.linspace
    inner = spaced(numbers.low, numbers.high, rungs)[1:-1].tolist()
    return Ladder(sorted({*numbers.extremes, *map(numbers._rounded, inner)}))


def _declaration(algorithm: Algorithm, name: str) -> Mapping[str, Given]:
    return owner_of(algorithm, name).__dataclass_fields__[name].metadata


def _takes_whole_numbers(algorithm: Algorithm, name: str, ends: Sequence[float]) -> bool:
    """Return True if a field is a count, which keeps a whole float as an int."""
    for end in ends:
        try:
            return type(_declaration(algorithm, name)["check"](name, end // 1)) is int
        except ValueError:
            continue
    return False


def _as_range(algorithm: Algorithm, name: str, given: Given, is_log: bool) -> Field:
    what = f"space[{name!r}]"
    if isinstance(given, Integer):
        low, high = map(float, ends_of(given))
        is_whole = True
    else:
        if np.shape(np.array(given, object)) != (2,):
            raise ValueError(
                f"{what} must be (low, high), a jaxde.Integer, a jaxde.Choice or one value, not "
                f"{given!r}. For several values, write jaxde.Choice([...])."
            )
        low, high = as_box(what, [given])[0].tolist()
        if not math.isfinite(high - low):
            raise ValueError(f"{what} = {given!r} is infinite: give finite ends.")
        is_whole = _takes_whole_numbers(algorithm, name, (low, high))
        if is_whole:
            low, high = math.ceil(low), math.floor(high)
        if low > high:
            raise ValueError(f"{what} = {given!r} holds no whole number: widen it.")
    if is_log and low <= 0:
        raise ValueError(f"log_scale needs a positive range, but {what} starts at {low:g}.")
    if low == high:
        return Items([int(low) if is_whole else low])
    return Range(low, high, is_whole, is_log)


@dataclasses.dataclass(frozen=True)
class Space:
    """Holds the fields that are tuned, and what the user must know of them."""

    fields: dict[str, Field]
    notes: list[str]

    @property
    def varied(self) -> list[str]:
        """List the fields that have more than one value."""
        return [name for name, field in self.fields.items() if len(field.extremes) > 1]

    def described(self) -> dict[str, str]:
        """Say in words what each field may be."""
        words = {}
        for name, field in self.fields.items():
            if isinstance(field, Range):
                scale = ", by its logarithm" if field.is_log else ""
                words[name] = f"{field.low:g} to {field.high:g}{scale}"
            else:
                words[name] = ", ".join(str(label_of(value)) for value in field.values)
        return words

    @property
    def size(self) -> float:
        """Count the settings, valid or not."""
        every = [field.values for field in self.fields.values()]
        return math.prod(math.inf if values is None else float(len(values)) for values in every)


def _as_items(algorithm: Algorithm, name: str, items: Sequence[Given], notes: list[str]) -> Items:
    """Put each item in the field's standard form, and leave out those that it refuses."""
    kept = []
    causes = []
    for item in items:
        try:
            kept.append(_declaration(algorithm, name)["check"](name, item))
        except ValueError as error:
            causes.append(f"space[{name!r}] holds {label_of(item)!r}, which was left out: {error}")
    if not kept:
        raise ValueError(f"the space has no valid setting. {causes[0]}")
    for cause in causes:  # at once, since it may be a slip of the pen
        warn(cause, UserWarning)
    notes += causes
    return Items(kept)


def _as_variable(given: Given) -> Variable | None:
    """Read a list as a `Choice` if it cannot be a range, as with None or a function in it."""
    is_list = isinstance(given, list | tuple)
    if is_list and any(one is None or isinstance(one, str) or callable(one) for one in given):
        return Choice(given)
    return as_variable(given)


def _shared_fields(algorithm: Algorithm, fields: Mapping[str, Field]) -> set[str]:
    """Return the fields that are not traced, but whose values share a program all the same."""
    items = [item for field in fields.values() for item in field.extremes]
    if not mixed.can_mix(algorithm) or any(map(callable, items)):
        return set()
    starts = fields["start"].extremes if "start" in fields else [algorithm.start]
    is_uniform = all(is_same(start, "uniform") for start in starts)  # no other can be padded
    return {name for name in mixed.FIELDS if is_uniform or name != "pop_size"}


def read_space(algorithm: Algorithm, space: Given, log_scale: Given) -> Space:
    """Check a dict of ranges, integers, choices and fixed values against an algorithm's fields."""
    if not isinstance(space, Mapping) or not space:
        raise ValueError(
            "space must be a dict of the algorithm's fields, such as "
            f"{{'F': (0.1, 1), 'pop_size': jaxde.Integer(6, 100)}}, not {space!r}."
        )
    what = f"field of {type(algorithm).__name__}"
    names = [match_name(what, key, setting_names(algorithm)) for key in space]
    flags = Layout(dict.fromkeys(space, (0, 1))).flags("log_scale", log_scale, len(space))

    fields: dict[str, Field] = {}
    notes: list[str] = []
    for place, (name, given) in enumerate(zip(names, space.values(), strict=True)):
        if name in fields:
            raise ValueError(f"space names {name!r} twice: give it once.")
        is_log = flags is not None and bool(flags[place])
        variable = _as_variable(given)
        if isinstance(variable, Choice):
            if is_log:
                raise ValueError(f"the Choice of {name} has no scale: leave it out of log_scale.")
            fields[name] = _as_items(algorithm, name, variable.items, notes)
        elif variable is None and (isinstance(given, str) or not is_several(given)):
            fields[name] = _as_items(algorithm, name, [given], notes)
        else:
            fields[name] = _as_range(algorithm, name, given, is_log)
            if isinstance(given, list):  # which in a grid would mean two values
                notes.append(
                    f"{name} = {given} was read as a range. For those two values, give a Choice."
                )

    shared = _shared_fields(algorithm, fields)
    costly = {
        name: field
        for name, field in fields.items()
        if isinstance(field, Range)
        and not (name in shared or _declaration(algorithm, name)["traced"])
    }
    for name, numbers in costly.items():
        ladder = fields[name] = _ladder(numbers, _RUNGS[min(len(costly), len(_RUNGS)) - 1])
        if numbers.values is None or len(ladder.values) < len(numbers.values):
            notes.append(
                f"Each {name} needs a program of its own, so only {ladder.values} were drawn. "
                "For others, give a Choice."
            )
    return Space(fields, notes)
