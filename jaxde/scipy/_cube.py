"""Map the unit cube, in which SciPy keeps its population, to the function's points.

The cube decides when a search for a minimum of 0 ends. Its values never agree to a relative
tolerance until the members are one point, which the cube's floats bring about at 1e-16 of the
range. Around x = 0 the function's own floats would go on down to 1e-308.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde._types import Namespace, Numbers
from jaxde.objective.compiled import CompiledObjective
from jaxde.tracing import traced as tracing


class Cube(NamedTuple):
    """Maps the unit cube to the bounds, and rounds integer variables."""

    centre: Numbers
    width: Numbers
    least: Numbers
    greatest: Numbers
    integer: Numbers | None  # a flag for each variable, or None if none is set

    @classmethod
    def of(cls, box: np.ndarray, integer: np.ndarray) -> "Cube":
        """Build the map from a (low, high) row and an integrality flag for each variable."""
        low, high = box.T
        return cls(
            centre=0.5 * (low + high),
            width=high - low,
            least=np.where(integer, np.ceil(low), low),
            greatest=np.where(integer, np.floor(high), high),
            integer=integer if integer.any() else None,
        )

    def points(self, unit: Numbers, xp: Namespace = np) -> Numbers:
        """Return the function's point for a point of the cube, or for each row."""
        # The minimum changes nothing, but keeps XLA from fusing the product into the sum. So the
        # program and NumPy round alike, and the point that is reported is the one that was tried.
        x = self.centre + xp.minimum((unit - 0.5) * self.width, self.width)
        if self.integer is not None:
            x = xp.where(self.integer, xp.round(x), x)
        return xp.clip(x, self.least, self.greatest)

    def unit_points(self, x: np.ndarray) -> np.ndarray:
        """Return the points of the cube that `points` maps to x."""
        width = np.where(self.width > 0, self.width, np.inf)
        return np.clip((x - self.centre) / width + 0.5, 0, 1)

    def around(self, objective: CompiledObjective) -> CompiledObjective:
        """Return the objective on the cube. The bounds are data, so new ones do not recompile."""
        data, structure = jax.tree.flatten((self, objective.value))

        def value(unit: Array, *given: Array) -> Array:
            cube, traced = jax.tree.unflatten(structure, given)
            return traced(cube.points(unit, jnp))

        point = jax.ShapeDtypeStruct(self.centre.shape, np.float64)
        return dataclasses.replace(objective, value=tracing.trace(value, (point,), data))
