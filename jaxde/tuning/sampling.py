"""Draw settings that are valid and new: at first uniformly, and later near the elites."""

import contextlib
import itertools
import math
from collections.abc import Callable, Hashable, Iterator, Sequence

import numpy as np

from jaxde._types import Given
from jaxde.parts import Algorithm
from jaxde.runtime.grid import label_of, naming, owner_of, with_settings
from jaxde.tuning.space import Focus, Space
from jaxde.tuning.surrogate import BlockLosses, Surrogate

Changes = dict[str, Given]

START = 0  # the starting algorithm's number among the settings

_MOST_MISSES = 1000  # draws in a row that are not valid or not new
_MOST_LISTED = 10_000  # settings of a finite space
_TRIES_FOR_AN_EXAMPLE = 200
_SCREENED = 16  # draws, of which the surrogate picks one


def _is_unused(algorithm: Algorithm, name: str) -> bool:
    return name in owner_of(algorithm, name)._unused_settings()


def _build(start: Algorithm, changes: Changes) -> Algorithm:
    """Change the starting algorithm, except in the fields that would have no effect."""
    algorithm = with_settings(start, changes)
    used = {name: value for name, value in changes.items() if not _is_unused(algorithm, name)}
    return algorithm if len(used) == len(changes) else with_settings(start, used)


def _values(algorithm: Algorithm, space: Space) -> Changes:
    return {name: getattr(owner_of(algorithm, name), name) for name in space.fields}


def _uniform(space: Space, rng: np.random.Generator) -> Changes:
    return {name: field.draw(rng, None, None) for name, field in space.fields.items()}


def _valid_with(
    start: Algorithm, space: Space, fixed: Changes, rng: np.random.Generator
) -> Iterator[Algorithm]:
    """Yield some settings that have these values, and that their class accepts."""
    for _ in range(_TRIES_FOR_AN_EXAMPLE):
        with contextlib.suppress(ValueError):
            yield with_settings(start, _uniform(space, rng) | fixed)


def examples(start: Algorithm, space: Space, rng: np.random.Generator) -> list[Algorithm]:
    """List settings in which each choice, and each end of a range, takes effect if it can."""
    found = [start]
    for name, field in space.fields.items():
        has_effect = []
        for value in field.extremes:
            for algorithm in _valid_with(start, space, {name: value}, rng):
                has_effect.append(not _is_unused(algorithm, name))
                if has_effect[-1]:
                    found.append(algorithm)
                    break
        if has_effect and not any(has_effect):
            raise ValueError(
                f"{name} has no effect in any setting of the space: leave it out, or add the "
                "field that it depends on."
            )
    return found


class Sampler:
    """Draws settings from a space, and numbers them.

    Attributes:
        settings: The starting algorithm, and then all that were drawn.
    """

    def __init__(
        self,
        start: Algorithm,
        space: Space,
        check: Callable[[Algorithm], Hashable],
        rng: np.random.Generator,
    ) -> None:
        """Take a `check` that refuses a setting, or returns what it is known by."""
        self.settings = [start]
        self.space = space
        self._check = check
        self._rng = rng
        self._known = {check(start)}
        self._invalid = 0
        self._first_fault = ""

    def _add(self, changes: Changes) -> bool:
        """Keep a setting, unless it is not valid or not new."""
        try:
            with naming({name: label_of(value) for name, value in changes.items()}):
                algorithm = _build(self.settings[START], changes)
                identity = self._check(algorithm)
        except ValueError as error:
            self._invalid += 1
            self._first_fault = self._first_fault or str(error)
            return False
        if identity in self._known:
            return False
        self._known.add(identity)
        self.settings.append(algorithm)
        return True

    def _near(self, elites: Sequence[int], focus: Focus) -> Changes:
        """Draw each field near an elite of its own, so that the elites' merits can combine.

        The elites' weights fall linearly with their ranks.
        """
        weights = np.arange(len(elites), 0, -1)
        parents = self._rng.choice(elites, len(self.space.fields), p=weights / weights.sum())
        changes = {}
        for parent, (name, field) in zip(parents, self.space.fields.items(), strict=True):
            value = getattr(owner_of(self.settings[parent], name), name)
            changes[name] = field.draw(self._rng, value, focus)
        return changes

    def _promising(
        self, elites: Sequence[int], focus: Focus, losses: Sequence[BlockLosses]
    ) -> Iterator[Changes]:
        """Yield the most promising of each few draws near the elites."""
        known = [_values(one, self.space) for one in self.settings]
        surrogate = Surrogate(self.space, known, losses)
        while True:
            draws = [self._near(elites, focus) for _ in range(_SCREENED)]
            yield draws[np.argmin(surrogate.predict(draws))]

    def _every_setting(self) -> Iterator[Changes]:
        """Yield all of a small space in random order, so that no rare setting is missed."""
        if self.space.size > _MOST_LISTED:
            return
        fields = self.space.fields
        listed = list(itertools.product(*(field.values or () for field in fields.values())))
        for place in self._rng.permutation(len(listed)):
            yield dict(zip(fields, listed[place], strict=True))

    def draw(
        self,
        count: int,
        elites: Sequence[int] = (),
        focus: Focus | None = None,
        losses: Sequence[BlockLosses] = (),
    ) -> list[int]:
        """Draw new settings, and return their numbers. A space that runs out gives fewer.

        Each way of drawing gives way to a broader one when it has missed too often in a row.
        """
        first = len(self.settings)
        patience = min(_MOST_MISSES, 10 * self.space.size)
        sources: list[tuple[Iterator[Changes], float]] = []
        if focus is not None:
            if losses and self.space.varied:
                sources.append((self._promising(elites, focus, losses), patience / _SCREENED))
            sources.append(((self._near(elites, focus) for _ in itertools.count()), patience))
        sources.append(((_uniform(self.space, self._rng) for _ in itertools.count()), patience))
        sources.append((self._every_setting(), math.inf))
        for source, most_misses in sources:
            misses = 0
            while len(self.settings) < first + count and misses < most_misses:
                changes = next(source, None)
                if changes is None:
                    break
                misses = 0 if self._add(changes) else misses + 1

        if len(self.settings) == 1 and self._invalid:
            raise ValueError(f"no new valid setting was found in the space: {self._first_fault}")
        if len(self.settings) == 1:
            raise ValueError(
                "every setting in the space runs as the starting algorithm does: vary a field "
                f"that has an effect. {' '.join(self.space.notes)}".strip()
            )
        return list(range(first, len(self.settings)))

    def notes(self) -> list[str]:
        """List what the user must know of the draws."""
        notes = list(self.space.notes)
        if self._invalid:
            notes.append(
                f"Some draws were not valid, and were made again. The first: {self._first_fault}"
            )
        return notes
