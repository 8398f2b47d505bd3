"""Control parameters as several algorithms do: by credit, memories and competition."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxde._precision import current_float
from jaxde._types import Numbers
from jaxde.operators import draws
from jaxde.operators.population import take


def ratio(top: Array, bottom: Array, otherwise: ArrayLike) -> Array:
    """Divide where the divisor is positive, with no NaN elsewhere.

    Returns:
        top / bottom where bottom is positive, and `otherwise` elsewhere.
    """
    return jnp.where(bottom > 0, top / jnp.where(bottom > 0, bottom, 1), otherwise)


def improvement(before: Array, after: Array) -> Array:
    """Measure how much each trial gained on its target.

    Returns:
        before - after; or 0 where that is negative or not finite.
    """
    gain = before - after
    largest = jnp.finfo(before.dtype).max
    return jnp.where((gain > 0) & (gain < largest) & (before < largest), gain, 0)


def success_weights(before: Array, after: Array, successful: Array) -> Array:
    """Weigh each success in proportion to its gain (Polakova 2016, eq. 7).

    A success whose gain is not finite gets no weight beside one whose gain is. Successes share
    equally where no gain can be measured.

    Returns:
        Weights that sum to 1; or zeros, if there is no success.

    Examples:
        >>> before, after = jnp.array([5.0, 5.0, 5.0]), jnp.array([4.0, 2.0, 9.0])
        >>> success_weights(before, after, after < before).tolist()
        [0.25, 0.75, 0.0]
    """
    # The cap keeps both the sum and its reciprocal in range.
    cap = jnp.finfo(before.dtype).max / (8 * len(before))
    gain = jnp.where(successful, jnp.minimum(improvement(before, after), cap), 0)
    total = gain.sum()
    count = successful.sum(dtype=gain.dtype)
    weights = jnp.where(total > 0, gain, successful.astype(gain.dtype))
    return weights * ratio(jnp.ones((), gain.dtype), jnp.where(total > 0, total, count), 0)


def lehmer_mean(values: Array, weights: Array, otherwise: ArrayLike) -> Array:
    """Take the weighted Lehmer mean, which favours large values (Polakova 2016, eq. 6).

    Returns:
        sum(w v^2) / sum(w v), or `otherwise` if that is 0 / 0.

    Examples:
        >>> float(lehmer_mean(jnp.array([1.0, 3.0]), jnp.ones(2), otherwise=0.5))
        2.5
    """
    return ratio(jnp.sum(weights * values**2), jnp.sum(weights * values), otherwise)


class History(NamedTuple):
    """Holds a ring of past successful values of F, and of CR or p_m (Tanabe and Fukunaga 2013).

    A slot keeps 23 bits, so that rounding rarely changes a seed's path.
    """

    F: Array
    rate: Array
    pointer: Array

    @classmethod
    def filled(cls, slots: int, F: ArrayLike, rate: ArrayLike) -> "History":
        """Make a ring whose slots all hold these values.

        Returns:
            The ring, with its pointer at the first slot.
        """
        ones = jnp.ones(slots, current_float())
        return cls(jnp.multiply(F, ones), jnp.multiply(rate, ones), jnp.zeros((), np.int32))

    @property
    def _slots(self) -> Numbers:
        return len(self.F)

    @property
    def oldest(self) -> tuple[Array, Array]:
        """Return the F and the rate that the next write replaces."""
        return take(self.F, self.pointer), take(self.rate, self.pointer)

    def pick(self, key: Array) -> tuple[Array, Array]:
        """Choose a slot uniformly.

        Returns:
            The slot's centres of F and of the rate.
        """
        slot = draws.below(key, "slot", self._slots)
        # With one index for both, XLA would write it out in a kernel of its own.
        return take(self.F, slot), take(self.rate[::-1], len(self.F) - 1 - slot)

    def draw(
        self, key: Array, spread: float = 0.1, *, rate_spread: ArrayLike | None = None
    ) -> tuple[Array, Array]:
        """Draw F from Cauchy(M_F, spread) in (0, 1], and a rate from Normal(M, spread) in [0, 1].

        A negative centre is L-SHADE's terminal mark, and gives a rate of 0. `rate_spread` gives
        the rate a deviation of its own.

        Returns:
            One F and one rate.
        """
        if rate_spread is None:
            rate_spread = spread
        F_centre, rate_centre = self.pick(key)
        F = jnp.minimum(draws.positive_cauchy(key, "F", F_centre, spread), 1)
        rate = jnp.clip(draws.normal(key, "CR", rate_centre, rate_spread), 0, 1)
        return F, jnp.where(rate_centre < 0, 0, rate)

    def write(self, F: Array, rate: Array, due: Array) -> "History":
        """Fill the oldest slot and move on, if `due`.

        Returns:
            The new ring.
        """
        here = due & (jnp.arange(len(self.F), dtype=np.int32) == self.pointer)
        # Sums round differently in programs of different shape. Keeping 23 bits of a centre stops
        # that from steering the same seed onto another path.
        F, rate = (lax.reduce_precision(centre, 8, 23) for centre in (F, rate))
        pointer = (self.pointer + due.astype(np.int32)) % self._slots
        return History(jnp.where(here, F, self.F), jnp.where(here, rate, self.rate), pointer)


def tally(options: int, chosen: Array, amounts: Array) -> Array:
    """Add up `amounts` by the option that each trial has chosen.

    Returns:
        A total for each of the `options`.
    """
    mine = chosen[None] == jnp.arange(options, dtype=chosen.dtype)[:, None]
    return jnp.where(mine, amounts.astype(chosen.dtype)[None], 0).sum(axis=1)


def shares(wins: Array, prior: ArrayLike) -> Array:
    """Turn counts of wins into probabilities (Tvrdik 2007).

        q_h = (n_h + prior) / sum(n + prior)

    Returns:
        A probability for each option; equal ones, before any win.
    """
    return ratio(wins + prior, jnp.sum(wins + prior), 1 / len(wins))


def compete(wins: Array, chosen: Array, won: Array, prior: ArrayLike, delta: ArrayLike) -> Array:
    """Count a generation's wins, and start afresh if any share has fallen below delta.

    Returns:
        The new count of wins for each option.
    """
    wins = wins + tally(len(wins), chosen, won)
    return jnp.where(shares(wins, prior).min() < delta, 0, wins)
