"""Declare what the search may ask of a function and its constraints, compiled or not."""

from typing import Protocol

from jaxde._types import Namespace, Numbers
from jaxde.spec.constraints import ConstraintBounds
from jaxde.spec.space import Space
from jaxde.spec.values import Values


class Objective(Protocol):
    """Evaluates points: a `CompiledObjective` in compiled code, a `PythonObjective` outside it.

    Every method takes a row for each point. `points` are the function's own, and `x` are the
    search's; see `Space`.
    """

    @property
    def is_compiled(self) -> bool:
        """Return True if compiled code can evaluate the function."""

    @property
    def xp(self) -> Namespace:
        """Return the library whose arrays the methods take and give."""

    @property
    def noisy(self) -> bool:
        """Return True if the function needs a key for each point."""

    @property
    def constrained(self) -> bool:
        """Return True if there are constraints."""

    @property
    def has_equalities(self) -> bool:
        """Return True if trials must be moved onto the constraints."""

    @property
    def band(self) -> ConstraintBounds | None:
        """Return the constraints' bounds. A Python objective knows them once it has been called."""

    def __call__(self, points: Numbers, key_data: Numbers | None = None) -> Values:
        """Compute the values at the points, with their violations."""

    def linearised(self, space: Space, x: Numbers) -> tuple[Numbers, Numbers]:
        """Compute the constraints' values at x, and their Jacobians there."""

    def project(self, space: Space, x: Numbers) -> Numbers:
        """Move x onto the constraints, as far as that succeeds."""


def evaluate(
    objective: Objective, space: Space, x: Numbers, key_data: Numbers | None
) -> tuple[Numbers, Values]:
    """Move points of the search onto any equalities, and return them with their values."""
    if objective.has_equalities:
        x = objective.project(space, x)
    return x, objective(space.decode(x, objective.xp), key_data)
