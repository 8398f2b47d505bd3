"""What the search may ask of a function and its constraints, in whichever form they are."""

from typing import Protocol

from jaxde._types import Namespace, Numbers
from jaxde.spec.constraints import ConstraintBounds
from jaxde.spec.space import Space
from jaxde.spec.values import Values


class Objective(Protocol):
    """A `CompiledObjective` answers inside a program, and a `PythonObjective` between programs.

    Every method takes a row for each point. `points` are the function's own, and `x` are the
    search's; see `Space`.
    """

    @property
    def is_compiled(self) -> bool:
        """Whether a program can evaluate it."""

    @property
    def xp(self) -> Namespace:
        """The library whose arrays it takes and gives."""

    @property
    def noisy(self) -> bool:
        """Whether the function needs a key for each point."""

    @property
    def constrained(self) -> bool:
        """Whether there are constraints."""

    @property
    def has_equalities(self) -> bool:
        """Whether trials must be moved onto the constraints."""

    @property
    def band(self) -> ConstraintBounds | None:
        """The constraints' limits. A Python objective knows them after its first evaluation."""

    def __call__(self, points: Numbers, key_data: Numbers | None = None) -> Values:
        """The values at the points, with their violations."""

    def linearised(self, space: Space, x: Numbers) -> tuple[Numbers, Numbers]:
        """The constraints' values at x, and their Jacobians there."""

    def project(self, space: Space, x: Numbers) -> Numbers:
        """x, moved onto the constraints as far as that succeeds."""


def evaluate(
    objective: Objective, space: Space, x: Numbers, key_data: Numbers | None
) -> tuple[Numbers, Values]:
    """Points of the search, moved onto any equalities, and their values."""
    if objective.has_equalities:
        x = objective.project(space, x)
    return x, objective(space.decode(x, objective.xp), key_data)
