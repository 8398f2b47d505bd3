"""Give trials and first populations their `values` and `violations`.

The two are attributes, and no fields, since users unpack these tuples and files hold their fields.
core/evaluated.py attaches them.
"""

import contextvars
from collections.abc import Callable
from typing import Self

from jax import Array

# Returns the values and the violations. A method that reads neither then traces nothing for them.
Source = Callable[[], tuple[Array, Array]]

# Called with a tuple that is asked for values which it lacks, before the AttributeError.
on_missing: contextvars.ContextVar[Callable[["HasValues"], None]] = contextvars.ContextVar(
    "on_missing", default=lambda points: None
)


class HasValues:
    """Adds `values` and `violations` to a named tuple of points."""

    _compute_values: Source | None = None

    def _attach(self, source: Source | None) -> Self:
        if source is not None:
            self._compute_values = source
        return self

    def _read(self, name: str) -> tuple[Array, Array]:
        if self._compute_values is not None:
            return self._compute_values()
        on_missing.get()(self)
        raise AttributeError(
            "only the population that `init` is given, and the trials that `tell` is given, have "
            f"`{name}`. To have the members' later, keep them in the state's `traits`.",
            name=name,
            obj=self,
        )

    @property
    def values(self) -> Array:
        """Return the function's value at each point, less `context.bias`."""
        return self._read("values")[0]

    @property
    def violations(self) -> Array:
        """Return the total by which each point misses the constraints."""
        return self._read("violations")[1]
