"""Repairs: `(key, trial, target, lower, upper) -> trial` inside the bounds.

Only components outside their bounds change. A NaN component counts as outside.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxde.operators import draws

Repair = Callable[[Array, Array, Array, Array, Array], Array]


def _replace_outside(trial: Array, repaired: Array, lower: Array, upper: Array) -> Array:
    return jnp.where((trial >= lower) & (trial <= upper), trial, repaired)


def clip(key: Array, trial: Array, target: Array, lower: Array, upper: Array) -> Array:
    """Move to the violated bound: min(max(z, lower), upper)."""
    outside = jnp.where(trial < lower, lower, jnp.where(trial > upper, upper, target))
    return _replace_outside(trial, outside, lower, upper)


def midpoint(key: Array, trial: Array, target: Array, lower: Array, upper: Array) -> Array:
    """(violated bound + target) / 2 (Zhang and Sanderson 2009)."""
    halfway = (clip(key, trial, target, lower, upper) + target) / 2
    return _replace_outside(trial, halfway, lower, upper)


def resample(key: Array, trial: Array, target: Array, lower: Array, upper: Array) -> Array:
    """Redraw uniformly between the bounds, the rule that reproduces Zaharie's tables.

    A component with an infinite bound has no uniform draw, and keeps the target's value.
    """
    width = upper - lower
    redrawn = jnp.minimum(lower + draws.unit(key, "resample", trial.shape) * width, upper)
    return _replace_outside(trial, jnp.where(jnp.isfinite(width), redrawn, target), lower, upper)


def reflect(key: Array, trial: Array, target: Array, lower: Array, upper: Array) -> Array:
    """Mirror in the violated bound, 2 bound - z, as often as it takes."""
    period = 2 * (upper - lower)
    folded = lower + abs(trial - lower - period * jnp.round((trial - lower) / period))
    once = 2 * jnp.clip(trial, lower, upper) - trial
    mirrored = clip(key, jnp.where(jnp.isfinite(period), folded, once), target, lower, upper)
    return _replace_outside(trial, mirrored, lower, upper)


def _leave(key: Array, trial: Array, target: Array, lower: Array, upper: Array) -> Array:
    return trial


REPAIRS: dict[str, Repair] = {
    "resample": resample,
    "clip": clip,
    "reflect": reflect,
    "midpoint": midpoint,
    "none": _leave,
}
