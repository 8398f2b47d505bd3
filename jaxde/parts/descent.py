"""A local search that an algorithm can run through its own ask and tell."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde._loops import stored
from jaxde.operators.population import take
from jaxde.parts.branching import choose
from jaxde.parts.control import ratio

_MOST_TRIES = 10  # in one line search


def _combined(weights: Array, rows: Array) -> Array:
    return (weights[:, None] * rows).sum(axis=0)


class Fold(NamedTuple):
    """A smooth map of all space onto the bounds, so that a descent need not know of them.

    It is the identity up to a margin from a bound, a parabola that touches the bound, and a mirror
    beyond that. A clipped variable would have no slope, and could never come back.
    """

    lower: Array
    upper: Array
    margin: Array

    def _depth(self, distance: Array) -> Array:
        bent = ratio(distance**2, 4 * self.margin, 0)
        return jnp.where(distance < 2 * self.margin, bent, distance - self.margin)

    def inside(self, y: Array) -> Array:
        """The point within the bounds that y stands for."""
        lower, upper, margin = self
        y = jnp.where(y < lower + margin, lower + self._depth(abs(y - lower + margin)), y)
        y = jnp.where(y > upper - margin, upper - self._depth(abs(y - upper - margin)), y)
        return jnp.clip(y, lower, upper)

    def outside(self, x: Array) -> Array:
        """A y for which `inside` gives x."""
        below, above = x - self.lower, self.upper - x
        depth = jnp.clip(jnp.minimum(below, above), 0, self.margin)
        shift = (jnp.sqrt(self.margin) - jnp.sqrt(depth)) ** 2
        return jnp.where(below < above, x - shift, x + shift)


class Descent(NamedTuple):
    """BFGS that needs only values. It keeps a basis B of the inverse Hessian, H = B^T B.

    Differences are taken along that basis, in which the function looks like a sphere, so they stay
    accurate however badly it is scaled (Coope and Price 2002). It knows no bounds; see `Fold`.
    """

    x: Array
    value: Array
    basis: Array
    gradient: Array  # in the basis, as are the next three
    previous: Array  # the gradient before the last step
    step: Array
    spacing: Array  # of the differences
    known: Array  # how many components of the gradient; with all of them, a line search goes on
    length: Array  # the next one to try along the line
    best: Array  # the best length so far, and its value
    tries: Array
    over: Array

    @classmethod
    def begin(cls, x: Array, value: Array, widths: Array) -> "Descent":
        """A descent from x, for variables that range over about these widths."""
        zeros, zero = jnp.zeros_like(x), jnp.zeros((), np.int32)
        spacing = jnp.full_like(value, 4 * float(jnp.finfo(x.dtype).eps) ** 0.5)
        line = (jnp.ones_like(value), jnp.stack([0 * spacing, value]), zero, ~jnp.isfinite(value))
        return cls(x, value, jnp.diag(widths), zeros, zeros, zeros, spacing, zero, *line)

    @property
    def wanted(self) -> Array:
        """How many points it could use at once."""
        return jnp.maximum(len(self.x) - self.known, 1)

    def ask(self, rows: int) -> Array:
        """Points to evaluate. Any number of the first ones, up to `wanted`, may be told."""
        n = len(self.x)
        directions = take(
            self.basis, jnp.minimum(self.known + jnp.arange(rows, dtype=np.int32), n - 1)
        )
        along = -self.length * _combined(self.gradient, self.basis)
        return self.x[None] + jnp.where(self.known < n, self.spacing * directions, along[None])

    def _with_new_basis(self) -> "Descent":
        """The update of BFGS in product form: B <- (c I + u s^T) B.

        BFGS is slow to enlarge an H that is too small, so c^2 = max(1, |s| / |y|) does that
        (Oren and Luenberger 1974; Al-Baali 1998).
        """
        s, y, g = self.step, self.gradient - self.previous, self.gradient
        ss, sy, size = (s * s).sum(), (s * y).sum(), jnp.sqrt((g * g).sum())
        curved, growth = sy > 1e-10 * ss, jnp.maximum(jnp.sqrt(jnp.sqrt(ss / (y * y).sum())), 1)
        u = jnp.where(curved, s / jnp.sqrt(sy * ss) - growth * y / sy, 0)
        # The first step goes a tenth of the way across the widths.
        first = jnp.sqrt(ratio(jnp.full_like(size, 0.1), size, 1))
        u, c = stored((u, jnp.where(curved, growth, jnp.where(ss > 0, 1, first))))
        basis = c * self.basis + u[:, None] * _combined(s, self.basis)[None]
        gradient = c * g + u * (s * g).sum()
        usable = (size > 0) & jnp.isfinite(basis.sum() + (gradient * gradient).sum())
        usable = stored(usable)
        return choose(
            usable, self._replace(basis=basis, gradient=gradient), self._replace(over=~usable)
        )

    def _told_differences(self, values: Array, count: Array) -> "Descent":
        place = jnp.arange(len(self.x), dtype=np.int32) - self.known
        slopes = (take(values, jnp.clip(place, 0, len(values) - 1)) - self.value) / self.spacing
        slopes = jnp.where(abs(slopes) < float(jnp.finfo(values.dtype).max) ** 0.45, slopes, 0)
        new = self._replace(
            gradient=stored(jnp.where(place >= 0, slopes, self.gradient)), known=self.known + count
        )
        return choose(new.known == len(self.x), new._with_new_basis(), new)

    def _told_line(self, value: Array) -> "Descent":
        """Go on to the lowest point of a parabola, until that is about where the search is."""
        fall, tries = self.length * (self.gradient**2).sum(), self.tries + 1
        factor = ratio(fall / 2, value - self.value + fall, 8)
        factor = jnp.clip(jnp.where(jnp.isfinite(value), factor, 0), 0.1, 8)
        improved = value < self.best[1]
        best = jnp.where(improved, jnp.stack([self.length, value]), self.best)
        spent = tries >= _MOST_TRIES
        done = (best[0] > 0) & (~improved | ((factor > 0.7) & (factor < 1.5)) | spent)

        factor, best, done = stored((factor, best, done))
        step, eps = -best[0] * self.gradient, float(jnp.finfo(value.dtype).eps)
        spacing = jnp.maximum(
            eps ** (1 / 3) * jnp.sqrt((step**2).sum()), 2 * jnp.sqrt(eps * abs(best[1]))
        )
        moved = self._replace(
            x=self.x + _combined(step, self.basis),
            value=best[1],
            previous=self.gradient,
            step=step,
            spacing=spacing,
            known=0 * self.known,
            length=jnp.ones_like(self.length),
            best=best.at[0].set(0),
            tries=0 * tries,
        )
        return choose(
            done,
            moved,
            self._replace(length=self.length * factor, best=best, tries=tries, over=spent),
        )

    def tell(self, values: Array, count: Array) -> "Descent":
        """The descent after the values of the first `count` asked points."""
        return choose(
            self.known < len(self.x),
            self._told_differences(values, count),
            self._told_line(values[0]),
        )
