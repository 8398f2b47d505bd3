"""Cross a target with its mutant, by `(key, target, mutant, CR) -> trial`, for n components.

All but the binomial and the shuffled take L consecutive components of the mutant, from a uniform
start and wrapping round. `jaxde.theory.length_distribution` gives each one's law of L.
"""

import functools
import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxde import _loops, theory
from jaxde._precision import current_float
from jaxde.operators import draws
from jaxde.operators.population import take

Crossover = Callable[[Array, Array, Array, ArrayLike], Array]

_LANES = 8  # words in a vector
_INTERVALS = 2048  # in the table that converts p_m to CR
_MOST_COMPARED = 128  # components, up to which comparing all pairs is faster than a sort
GEOMETRIC = ("exp", "exp-shuffled")  # by their law of L


def _floor(value: Array) -> Array:
    # 0.29 * 100 falls just below 29 in floating point.
    return jnp.floor(value * (1 + 4 * float(jnp.finfo(value.dtype).eps)))


def _binomial_mask(key: Array, CR: ArrayLike, n: int) -> Array:
    forced = jnp.arange(n, dtype=np.int32) == draws.below(key, "forced component", n)
    return draws.chance(key, "crossover", CR, (n,)) | forced


def _geometric(key: Array, CR: ArrayLike, n: int) -> Array:
    CR = jnp.asarray(CR, current_float())
    extra = jnp.log(draws.unit(key, "length")) / jnp.log(CR)
    return jnp.where(CR < 1, 1 + jnp.floor(extra), n)


def _scaled_geometric(key: Array, CR: ArrayLike, n: int) -> Array:
    CR = jnp.asarray(CR, current_float())
    u = draws.unit(key, "length")
    extra = jnp.where(CR < 1, jnp.log1p(u * jnp.expm1(n * jnp.log(CR))) / jnp.log(CR), u * n)
    drawn = 1 + jnp.floor(extra)
    return drawn + _floor(drawn * CR * (n - 1) / (n + 1))


_LENGTHS: dict[str, Callable[[Array, ArrayLike, int], Array]] = {
    "exp": _geometric,
    "exp-shuffled": _geometric,
    "exp-scaled": _scaled_geometric,
    "segment": lambda key, CR, n: 1 + _floor(jnp.asarray(CR, current_float()) * (n - 1)),
}


def _count_of_mask(key: Array, CR: ArrayLike, n: int) -> Array:
    return _binomial_mask(key, CR, n).sum(dtype=np.int32)


def _count_in_whole_vectors(key: Array, CR: ArrayLike, n: int) -> Array:
    """Count the same mask in half of a CPU's time, but in more of a GPU's kernels."""
    places = jnp.arange(math.ceil(n / _LANES) * _LANES, dtype=np.int32)
    drawn = draws.chance(key, "crossover", CR, places.shape) & (places < n)
    forced = draws.below(key, "forced component", n)
    return drawn.sum(dtype=np.int32) + ~draws.chance_at(key, "crossover", CR, forced)


def components_taken(name: str, key: Array, CR: ArrayLike, n: int) -> Array:
    """Return how many components the named crossover takes from the mutant, for this key."""
    if name in _LENGTHS:
        return jnp.minimum(_LENGTHS[name](key, CR, n), n).astype(np.int32)
    if n < 2 * _LANES or np.shape(CR):  # a rate for each component would not fit the padding
        return _count_of_mask(key, CR, n)
    return lax.platform_dependent(
        cpu=lambda: _count_in_whole_vectors(key, CR, n),
        default=lambda: _count_of_mask(key, CR, n),
    )


def _copy_run(name: str, key: Array, target: Array, mutant: Array, CR: ArrayLike) -> Array:
    n = len(target)
    offset = jnp.arange(n, dtype=np.int32) - draws.below(key, "first component", n)
    inside = jnp.where(offset < 0, offset + n, offset) < components_taken(name, key, CR, n)
    return jnp.where(inside, mutant, target)


def binomial(key: Array, target: Array, mutant: Array, CR: ArrayLike) -> Array:
    """Take each component from the mutant with probability CR, and one for certain.

    Zaharie 2009, Algorithm 2.

    Returns:
        The trial, of the target's shape.

    Examples:
        >>> import jax, jax.numpy as jnp
        >>> int(binomial(jax.random.key(0), jnp.zeros(5), jnp.ones(5), CR=0.0).sum())
        1
    """
    return jnp.where(_binomial_mask(key, CR, len(target)), mutant, target)


def exponential(key: Array, target: Array, mutant: Array, CR: ArrayLike) -> Array:
    """Take a run of L components from the mutant, where P(L > d) = CR^d.

        L = min(n, 1 + floor(log u / log CR)),   u uniform

    Zaharie 2009, Algorithms 3 and 6.

    Returns:
        The trial, of the target's shape.

    Examples:
        >>> import jax, jax.numpy as jnp
        >>> exponential(jax.random.key(0), jnp.zeros(3), jnp.ones(3), CR=1.0).tolist()
        [1.0, 1.0, 1.0]
    """
    return _copy_run("exp", key, target, mutant, CR)


def shuffled_exponential(key: Array, target: Array, mutant: Array, CR: ArrayLike) -> Array:
    """Take as many components as `exponential` does, but any L of them with equal chance.

    Price, Storn and Lampinen 2005; Tanabe and Fukunaga 2014. The order of the variables then has
    no effect.

    Returns:
        The trial, of the target's shape.
    """
    n = len(target)
    count = components_taken("exp-shuffled", key, CR, n)
    lots = _loops.stored(draws.bits(key, "shuffle", (n,)))  # no two are equal
    if n <= _MOST_COMPARED:
        chosen = jnp.sum(lots[:, None] < lots[None], axis=0, dtype=np.int32) < count
    else:
        chosen = lots <= take(jnp.sort(lots), count - 1)
    return jnp.where(chosen, mutant, target)


def scaled_exponential(key: Array, target: Array, mutant: Array, CR: ArrayLike) -> Array:
    """Take a run of L components from the mutant, longer than `exponential` takes.

        L = min(n, K + floor(K CR (n - 1) / (n + 1))),   P(K = h) in proportion to CR^h on 1..n

    Zaharie 2009, Algorithm 4 with its adjustment.

    Returns:
        The trial, of the target's shape.
    """
    return _copy_run("exp-scaled", key, target, mutant, CR)


def segment(key: Array, target: Array, mutant: Array, CR: ArrayLike) -> Array:
    """Take a run of exactly floor(CR (n - 1) + 1) components (Zaharie 2009, Algorithm 5).

    Returns:
        The trial, of the target's shape.
    """
    return _copy_run("segment", key, target, mutant, CR)


def contiguous(key: Array, target: Array, mutant: Array, CR: ArrayLike) -> Array:
    """Take a run of as many components as `binomial` takes (Weber and Neri 2012).

        L = 1 + Binomial(n - 1, CR)

    Returns:
        The trial, of the target's shape.
    """
    return _copy_run("contiguous", key, target, mutant, CR)


CROSSOVERS: dict[str, Crossover] = {
    "bin": binomial,
    "exp": exponential,
    "exp-scaled": scaled_exponential,
    "segment": segment,
    "contiguous": contiguous,
    "exp-shuffled": shuffled_exponential,
}


def mutation_probability(crossover: str, CR: Array, n: int) -> Array:
    """Convert CR to p_m, the expected share of components from the mutant.

        p_m = (1 - CR^n) / (n (1 - CR))    for "exp" and "exp-shuffled"
        p_m = CR (1 - 1 / n) + 1 / n       for the crossovers of binomial length

    Zaharie 2009, eqs. 8 and 4. Unlike its namesake in `theory`, it works inside a compiled run.

    Returns:
        p_m, of the shape of CR.
    """
    if crossover in GEOMETRIC:
        return jnp.where(CR < 1, -jnp.expm1(n * jnp.log(CR)) / (n * (1 - CR)), 1.0)
    return CR * (1 - 1 / n) + 1 / n


@functools.cache
def _shortfall_table(n: int) -> np.ndarray:
    p_m = np.linspace(1 / n, 1, _INTERVALS + 1)
    return (1 - theory.crossover_rate("exp", p_m, n)) * n * p_m


@functools.cache
def _scaled_table(n: int) -> np.ndarray:
    CR = np.append(1 - np.geomspace(1, 0.01 / n, _INTERVALS), 1)  # p_m rises most close to 1
    reached = [theory.mutation_probability("exp-scaled", one, n) for one in CR]
    return np.interp(np.linspace(1 / n, 1, _INTERVALS + 1), reached, CR)


def _interpolate(values: np.ndarray, p_m: Array, n: int) -> Array:
    """Read a table whose entries are evenly spread over p_m from 1/n to 1."""
    table = jnp.asarray(values, p_m.dtype)
    place = (p_m * n - 1) * (_INTERVALS / (n - 1))
    left = jnp.clip(place.astype(np.int32), 0, _INTERVALS - 1)
    low = take(table, left)
    high = take(table, left + 1)
    return low + (place - left.astype(p_m.dtype)) * (high - low)


def exponential_rate(p_m: Array, n: int) -> Array:
    """Convert a p_m in [1/n, 1] to the CR of exponential crossover (Polakova 2016, eq. 4).

    CR itself bends too sharply to tabulate, but 1 - CR^n = (1 - CR) n p_m is smooth in p_m.

    Returns:
        CR, of the shape of p_m.
    """
    if n == 1:
        return jnp.ones_like(p_m)
    shortfall = _interpolate(_shortfall_table(n), p_m, n)
    return jnp.clip(1 - shortfall / (n * p_m), 0, 1)


def crossover_rate(crossover: str, p_m: Array, n: int) -> Array:
    """Convert a p_m in [1/n, 1] to any named crossover's CR, as nearly as that can be."""
    if crossover in GEOMETRIC or n == 1:
        return exponential_rate(p_m, n)
    if crossover == "exp-scaled":
        return _interpolate(_scaled_table(n), p_m, n)
    length = jnp.round(p_m * n) if crossover == "segment" else p_m * n
    return jnp.clip((length - 1) / (n - 1), 0, 1)
