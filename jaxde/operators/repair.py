"""Bring a trial inside the bounds, by `(key, trial, target, lower, upper) -> trial`.

Only components outside their bounds change. A NaN component counts as outside. On a CPU, XLA reads
a subnormal number as 0, so one that you pass in counts as lying on a bound of 0.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxde.operators import draws

Repair = Callable[[Array, Array, Array, Array, Array], Array]


def is_inside(trial: Array, lower: Array, upper: Array) -> Array:
    """Flag the components that need no repair."""
    return (trial >= lower) & (trial <= upper)


def _replace_outside(trial: Array, repaired: Array, lower: Array, upper: Array) -> Array:
    return jnp.where(is_inside(trial, lower, upper), trial, repaired)


def clip(key: Array, trial: Array, target: Array, lower: Array, upper: Array) -> Array:
    """Move a component to the bound that it violates: min(max(z, lower), upper).

    Returns:
        The trial, inside the bounds.
    """
    outside = jnp.where(trial < lower, lower, jnp.where(trial > upper, upper, target))
    return _replace_outside(trial, outside, lower, upper)


def midpoint(key: Array, trial: Array, target: Array, lower: Array, upper: Array) -> Array:
    """Move a component to (violated bound + target) / 2 (Zhang and Sanderson 2009).

    Returns:
        The trial, inside the bounds.
    """
    halfway = (clip(key, trial, target, lower, upper) + target) / 2
    return _replace_outside(trial, halfway, lower, upper)


def resample(key: Array, trial: Array, target: Array, lower: Array, upper: Array) -> Array:
    """Redraw a component uniformly between its bounds, which reproduces Zaharie's tables.

    A component with an infinite bound has no uniform draw, and keeps the target's value.

    Returns:
        The trial, inside the bounds.
    """
    width = upper - lower
    redrawn = jnp.minimum(lower + draws.unit(key, "resample", trial.shape) * width, upper)
    return _replace_outside(trial, jnp.where(jnp.isfinite(width), redrawn, target), lower, upper)


def reflect(key: Array, trial: Array, target: Array, lower: Array, upper: Array) -> Array:
    """Mirror a component in the bound that it violates, 2 bound - z, as often as needed.

    Returns:
        The trial, inside the bounds.

    Examples:
        >>> import jax
        >>> trial, lower, upper = jnp.array([-1.0, 3.0, 10.0]), jnp.zeros(3), jnp.full(3, 8.0)
        >>> reflect(jax.random.key(0), trial, lower, lower, upper).tolist()
        [1.0, 3.0, 6.0]
    """
    period = 2 * (upper - lower)
    folded = lower + abs(trial - lower - period * jnp.round((trial - lower) / period))
    once = 2 * jnp.clip(trial, lower, upper) - trial
    mirrored = clip(key, jnp.where(jnp.isfinite(period), folded, once), target, lower, upper)
    return _replace_outside(trial, mirrored, lower, upper)


def wrap(key: Array, trial: Array, target: Array, lower: Array, upper: Array) -> Array:
    """Let a component re-enter from the other bound: lower + (z - lower) mod (upper - lower).

    This is the toroidal repair. A component with an infinite bound keeps the target's value.

    Returns:
        The trial, inside the bounds.

    Examples:
        >>> import jax
        >>> trial, lower, upper = jnp.array([-1.0, 3.0, 18.0]), jnp.zeros(3), jnp.full(3, 8.0)
        >>> wrap(jax.random.key(0), trial, lower, lower, upper).tolist()
        [7.0, 3.0, 2.0]
    """
    width = upper - lower
    wrapped = trial - width * jnp.floor((trial - lower) / width)
    inside = clip(key, jnp.where(jnp.isfinite(width), wrapped, target), target, lower, upper)
    return _replace_outside(trial, inside, lower, upper)


def _leave(key: Array, trial: Array, target: Array, lower: Array, upper: Array) -> Array:
    return trial


REPAIRS: dict[str, Repair] = {
    "resample": resample,
    "clip": clip,
    "reflect": reflect,
    "midpoint": midpoint,
    "none": _leave,
    "wrap": wrap,
}
