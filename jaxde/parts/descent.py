"""Search locally by BFGS, through an algorithm's own ask and tell."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxde._loops import stored
from jaxde.operators.population import take
from jaxde.parts.control import ratio
from jaxde.parts.state import choose

_MOST_TRIES = 10  # in one line search
_MOST_STRETCH = 8  # of a length from one try to the next, since a parabola is only a guess
_MOST_QUADRATIC_STRETCH = 100  # on a quadratic it is right, but for rounding
_QUADRATIC_MISFIT = 0.01  # the share of a step's fall that a quadratic may leave unexplained

# Differences span a power of eps times the last step. Wide ones withstand a function's rounding.
# But their error in steep directions hides the slope in flat ones, which narrow ones can see.
_WIDE = 1 / 3
_NARROW = 1 / 2


def weighted_sum(weights: Array, rows: Array) -> Array:
    """Return the sum of the rows, each times its weight."""
    return (weights[:, None] * rows).sum(axis=0)


def _spacing(step: Array, value: Array, power: float) -> Array:
    """Return the spacing of the differences after a step to this value."""
    eps = float(jnp.finfo(value.dtype).eps)
    return jnp.maximum(eps**power * jnp.sqrt((step**2).sum()), 2 * jnp.sqrt(eps * abs(value)))


class Fold(NamedTuple):
    """Maps all space smoothly onto the bounds, so that a descent need not know of them.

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
        """Map a free point y into the bounds.

        Returns:
            The point within the bounds that y stands for.
        """
        lower, upper, margin = self
        y = jnp.where(y < lower + margin, lower + self._depth(abs(y - lower + margin)), y)
        y = jnp.where(y > upper - margin, upper - self._depth(abs(y - upper - margin)), y)
        return jnp.clip(y, lower, upper)

    def _slope(self, y: Array) -> Array:
        """Return the derivative of `inside`, for each variable."""
        lower, upper, margin = self
        from_lower = jnp.clip(ratio(y - lower + margin, 2 * margin, 0), -1, 1)
        return from_lower * jnp.clip(ratio(upper + margin - y, 2 * margin, 0), -1, 1)

    def outside(self, x: Array) -> Array:
        """Invert `inside`.

        Returns:
            A y for which `inside` gives x.
        """
        below = x - self.lower
        above = self.upper - x
        depth = jnp.clip(jnp.minimum(below, above), 0, self.margin)
        shift = (jnp.sqrt(self.margin) - jnp.sqrt(depth)) ** 2
        return jnp.where(below < above, x - shift, x + shift)


class Descent(NamedTuple):
    """Runs BFGS on values alone. It keeps a basis B of the inverse Hessian, H = B^T B.

    Differences are taken along that basis, in which the function looks like a sphere, so they stay
    accurate however badly it is scaled (Coope and Price 2002). It knows no bounds; see `Fold`.
    """

    x: Array
    value: Array
    basis: Array
    gradient: Array  # in the basis, as are the next three
    previous: Array  # the gradient before the last step
    step: Array
    spacing: Array  # of the differences; negative for as long as the function seems quadratic
    known: Array  # how many components of the gradient; with all of them, a line search goes on
    length: Array  # the next one to try along the line
    best: Array  # the best length so far, and its value; but see `_after_step`
    tries: Array
    over: Array

    @classmethod
    def begin(cls, x: Array, value: Array, widths: Array) -> "Descent":
        """Start a descent from x, for variables that range over about these widths.

        Returns:
            The descent, which asks for a gradient first.
        """
        zeros = jnp.zeros_like(x)
        zero = jnp.zeros((), np.int32)
        spacing = jnp.full_like(value, 4 * float(jnp.finfo(x.dtype).eps) ** 0.5)
        line = (jnp.ones_like(value), jnp.stack([0 * spacing, value]), zero, ~jnp.isfinite(value))
        return cls(x, value, jnp.diag(widths), zeros, zeros, zeros, spacing, zero, *line)

    @property
    def wanted(self) -> Array:
        """Return how many points the descent could use at once."""
        return jnp.maximum(len(self.x) - self.known, 1)

    def ask(self, rows: int) -> Array:
        """Propose points. Any number of the first ones, up to `wanted`, may be told.

        Returns:
            Points of shape (rows, n).
        """
        n = len(self.x)
        directions = take(
            self.basis, jnp.minimum(self.known + jnp.arange(rows, dtype=np.int32), n - 1)
        )
        along = -self.length * weighted_sum(self.gradient, self.basis)
        return self.x[None] + jnp.where(self.known < n, self.spacing * directions, along[None])

    @property
    def _seems_quadratic(self) -> Array:
        """Return True if every step so far has fitted a quadratic.

        Checkpoints fix the fields, so the sign of the spacing holds this. A backward difference is
        as good as a forward one.
        """
        return self.spacing < 0

    def _with_new_basis(self, may_grow: bool = True) -> "Descent":
        """Apply the update of BFGS in product form: B <- (c I + u s^T) B.

        BFGS is slow to enlarge an H that is too small, so c^2 = max(1, |s| / |y|) does that
        (Oren and Luenberger 1974; Al-Baali 1998). Growth also spoils what H has right.
        """
        s = self.step
        y = self.gradient - self.previous
        g = self.gradient
        ss = (s * s).sum()
        sy = (s * y).sum()
        size = jnp.sqrt((g * g).sum())
        curved = sy > 1e-10 * ss
        growth = jnp.maximum(jnp.sqrt(jnp.sqrt(ss / (y * y).sum())), 1)
        if not may_grow:
            growth = jnp.ones_like(growth)
        u = jnp.where(curved, s / jnp.sqrt(sy * ss) - growth * y / sy, 0)
        # The first step goes a tenth of the way across the widths.
        first = jnp.sqrt(ratio(jnp.full_like(size, 0.1), size, 1))
        u, c = stored((u, jnp.where(curved, growth, jnp.where(ss > 0, 1, first))))
        basis = c * self.basis + u[:, None] * weighted_sum(s, self.basis)[None]
        gradient = c * g + u * (s * g).sum()
        usable = (size > 0) & jnp.isfinite(basis.sum() + (gradient * gradient).sum())
        usable = stored(usable)
        return choose(
            usable, self._replace(basis=basis, gradient=gradient), self._replace(over=~usable)
        )

    def _with_quadratic_basis(self) -> "Descent":
        """Apply the symmetric rank-one update in product form: B <- (I + u v^T) B, v = s - y.

        On a quadratic it keeps the curvature that earlier steps have shown, whatever their lengths
        (Nocedal and Wright 2006, theorem 6.1). BFGS needs exact line searches for that.
        """
        s = self.step
        y = self.gradient - self.previous
        g = self.gradient
        v = s - y
        vv = (v * v).sum()
        vs = (v * s).sum()
        vy = (v * y).sum()
        u = v * (jnp.sqrt(vs / vy) - 1) / vv
        basis = self.basis + u[:, None] * weighted_sum(v, self.basis)[None]
        gradient = g + u * (v * g).sum()

        # An update that shrinks H could leave it indefinite, so that is left to BFGS.
        enlarges = vy > 1e-8 * jnp.sqrt(vv * (y * y).sum())
        usable = enlarges & jnp.isfinite(basis.sum() + (gradient * gradient).sum())
        updated = self._replace(basis=basis, gradient=gradient)
        return choose(stored(usable), updated, self._with_new_basis(may_grow=False))

    def _step_fits_quadratic(self) -> Array:
        """Return True if the mean of the slopes at the step's ends gives its fall."""
        fall = self.best[1] - self.value
        expected = -(self.step * (self.previous + self.gradient)).sum() / 2
        # In the basis, a slope is wrong by about the spacing.
        slopes_error = abs(self.spacing) * abs(self.step).sum()
        fits = abs(fall - expected) < _QUADRATIC_MISFIT * fall + slopes_error
        # No slope at all may only mean that rounding swallowed the differences.
        return fits & (self.gradient != 0).any()

    def _with_quadratic_tested(self) -> "Descent":
        """Test the last step against a quadratic, and apply the update that suits."""
        fits = stored(self._step_fits_quadratic())
        narrow = _spacing(self.step, self.value, _NARROW)
        wide = _spacing(self.step, self.value, _WIDE)
        judged = self._replace(spacing=jnp.where(fits, -narrow, wide))

        # Differences of the other kind may have spoiled this gradient, so it is measured again.
        change = abs(judged.spacing / self.spacing)
        again = (change < 0.5) | (change > 2)
        remeasuring = judged._replace(known=0 * self.known)

        judged = judged._replace(best=self.best.at[1].set(self.value))
        updated = choose(fits, judged._with_quadratic_basis(), judged._with_new_basis())
        return choose(again, remeasuring, updated)

    def _told_differences(self, values: Array, count: Array, seek_quadratic: bool) -> "Descent":
        place = jnp.arange(len(self.x), dtype=np.int32) - self.known
        slopes = (take(values, jnp.clip(place, 0, len(values) - 1)) - self.value) / self.spacing
        slopes = jnp.where(abs(slopes) < float(jnp.finfo(values.dtype).max) ** 0.45, slopes, 0)
        new = self._replace(
            gradient=stored(jnp.where(place >= 0, slopes, self.gradient)), known=self.known + count
        )
        complete = new.known == len(self.x)
        if not seek_quadratic:
            return choose(complete, new._with_new_basis(), new)
        general = new._replace(best=new.best.at[1].set(new.value))._with_new_basis()
        updated = choose(new._seems_quadratic, new._with_quadratic_tested(), general)
        return choose(complete, updated, new)

    def _after_step(self, moved: "Descent") -> "Descent":
        """Prepare `moved` for the test of whether its step fits a quadratic."""
        first = (self.step == 0).all()
        # Most functions fail the first test, so its differences are the wide ones that they need.
        narrow = _spacing(moved.step, moved.value, _NARROW)
        spacing = jnp.where(first, moved.spacing, narrow)
        # Until the next line search begins, `best` keeps the value before the step.
        ready = moved._replace(spacing=-spacing, best=moved.best.at[1].set(self.value))
        return choose(first | self._seems_quadratic, ready, moved)

    def _told_line(self, value: Array, seek_quadratic: bool) -> "Descent":
        """Go on to the lowest point of a parabola, until that is about where the search is."""
        fall = self.length * (self.gradient**2).sum()
        tries = self.tries + 1
        most: ArrayLike = _MOST_STRETCH
        if seek_quadratic:
            most = jnp.where(self._seems_quadratic, _MOST_QUADRATIC_STRETCH, _MOST_STRETCH)
        factor = ratio(fall / 2, value - self.value + fall, _MOST_STRETCH)
        factor = jnp.clip(jnp.where(jnp.isfinite(value), factor, 0), 0.1, most)
        improved = value < self.best[1]
        best = jnp.where(improved, jnp.stack([self.length, value]), self.best)
        spent = tries >= _MOST_TRIES
        done = (best[0] > 0) & (~improved | ((factor > 0.7) & (factor < 1.5)) | spent)

        factor, best, done = stored((factor, best, done))
        step = -best[0] * self.gradient
        spacing = _spacing(step, best[1], _WIDE)
        moved = self._replace(
            x=self.x + weighted_sum(step, self.basis),
            value=best[1],
            previous=self.gradient,
            step=step,
            spacing=spacing,
            known=0 * self.known,
            length=jnp.ones_like(self.length),
            best=best.at[0].set(0),
            tries=0 * tries,
        )
        if seek_quadratic:
            moved = self._after_step(moved)
        return choose(
            done,
            moved,
            self._replace(length=self.length * factor, best=best, tries=tries, over=spent),
        )

    def tell(self, values: Array, count: Array, *, seek_quadratic: bool = True) -> "Descent":
        """Update the descent with the values of the first `count` asked points.

        Args:
            seek_quadratic: Which of two rules to follow; give the same throughout a descent.
                False is BFGS with wide differences and a cautious line search at every step.
                `Auto` uses it, so that its results for a seed stay as they were released.
                True uses narrow differences, rank-one updates and longer strides for as long as
                every step fits a quadratic, and the other rule from the first step that does not.
                It solves an ill-conditioned quadratic in about 60% of the calls.

        Returns:
            The next state of the descent.
        """
        return choose(
            self.known < len(self.x),
            self._told_differences(values, count, seek_quadratic),
            self._told_line(values[0], seek_quadratic),
        )
