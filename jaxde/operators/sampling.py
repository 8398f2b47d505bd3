"""Draw a first population, by `(key, size, lower, upper) -> points`."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde._precision import current_float
from jaxde.operators import draws


def _stretch(unit: Array, lower: Array, upper: Array) -> Array:
    return jnp.minimum(lower[None] + unit * (upper - lower)[None], upper[None])


def _fine_unit(key: Array, shape: tuple[int, int]) -> Array:
    # Two words a number: on a 31-bit lattice, F = 1 could never leave the lattice.
    fine = (draws.unit(key, "start, low bits", shape) - 0.5) * 2.0**-31
    return draws.unit(key, "start", shape) + fine


def uniform(key: Array, size: int, lower: Array, upper: Array) -> Array:
    """Draw independent uniform points (Storn and Price 1997).

    Returns:
        Points of shape (size, n).

    Examples:
        >>> uniform(jax.random.key(0), 10, jnp.zeros(3), jnp.ones(3)).shape
        (10, 3)
    """
    return _stretch(_fine_unit(key, (size, len(lower))), lower, upper)


def latin_hypercube(key: Array, size: int, lower: Array, upper: Array) -> Array:
    """Draw one point in each of `size` equal slices of every axis (McKay et al. 1979).

    Returns:
        Points of shape (size, n).
    """
    shape = (size, len(lower))
    slices = jnp.argsort(draws.bits(key, "slices", shape), axis=0).astype(current_float())
    return _stretch((slices + _fine_unit(key, shape)) / size, lower, upper)


def sobol(key: Array, size: int, lower: Array, upper: Array) -> Array:
    """Take the first points of Sobol's sequence (1967), XORed with a random word on each axis.

    They are best balanced when `size` is a power of two.

    Returns:
        Points of shape (size, n).
    """
    from scipy.stats import qmc  # slow to import

    n = len(lower)
    depth = (size - 1).bit_length()
    net = qmc.Sobol(n, scramble=False).random_base2(depth)[:size]
    cells = jax.device_put((net * 2**depth).astype(np.uint32))
    shifted = cells ^ (draws.bits(key, "digital shift", (1, n)) & np.uint32(2**depth - 1))
    inside_cell = _fine_unit(key, (size, n))
    return _stretch((shifted.astype(inside_cell.dtype) + inside_cell) / 2**depth, lower, upper)


STARTS: dict[str, Callable[[Array, int, Array, Array], Array]] = {
    "uniform": uniform,
    "latin-hypercube": latin_hypercube,
    "sobol": sobol,
}
