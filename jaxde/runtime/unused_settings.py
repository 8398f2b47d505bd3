"""Warn of a field that was given, but has no effect."""

from collections.abc import Iterable

from jaxde._warnings import warn
from jaxde.parts import Algorithm
from jaxde.runtime.design import own_name
from jaxde.runtime.grid import owner_of


def warn_of_unused_settings(algorithms: Iterable[Algorithm]) -> None:
    """Warn of each field that no setting which gives it uses. In a grid, some may well not."""
    by_class: dict[str, list[Algorithm]] = {}
    for algorithm in algorithms:
        by_class.setdefault(own_name(algorithm), []).append(algorithm)
    for name, settings in by_class.items():
        for field in sorted({field for one in settings for field in one._unused_settings()}):
            giving = [one for one in settings if getattr(owner_of(one, field), field) is not None]
            if all(field in one._unused_settings() for one in giving):
                warn(
                    f"{name}'s {field} has no effect with the other settings, as in {giving[0]!r}: "
                    "leave it out, or choose an operator that uses it.",
                    UserWarning,
                )
