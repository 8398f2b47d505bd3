"""Build the 24 noiseless BBOB functions, with COCO's instances.

Each definition takes x, the optimum o, and the matrices R and Q, which act on row vectors.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde import _limits
from jaxde._checks import check_count
from jaxde.operators.series import polynomial
from jaxde.problems import functions as f
from jaxde.problems.functions import rotate, sin_pi, versine_2pi
from jaxde.problems.problem import Problem
from jaxde.spec.problem import BuiltInFunction
from jaxde.tracing.vectorising import elementwise

_SCHWEFEL = 4.2096874637
_MODULUS = 2**31 - 1
# Taylor's series of exp(t). For |t| <= 0.098 the first term left out is below 3e-17.
_EXPONENTIAL_SERIES = [1 / math.factorial(k) for k in range(10)]


def _ramp(z: Array) -> np.ndarray:
    return np.linspace(0, 1, len(z), dtype=z.dtype)


def _stretched(z: Array, condition: float) -> Array:
    """Apply the definitions' diagonal matrix Lambda."""
    return z * condition ** (_ramp(z) / 2)


@elementwise
def _waves(z: Array, logarithm: Array) -> Array:
    turns = logarithm / math.pi
    first, second = jnp.where(z > 0, 10, 5.5) * turns, jnp.where(z > 0, 7.9, 3.1) * turns
    return z * polynomial(_EXPONENTIAL_SERIES, 0.049 * (sin_pi(first) + sin_pi(second)))


def _oscillated(z: Array) -> Array:
    """Apply the definitions' T_osz."""
    return _waves(z, f.log_of_size(z))


@elementwise
def _raised(z: Array, slope: Array, logarithm: Array) -> Array:
    root = jnp.sqrt(jnp.where(z > 0, z, 1))
    return z * jnp.exp(jnp.where(z > 0, slope * root * logarithm, 0))


def _skewed(z: Array, beta: float) -> Array:
    """Apply the definitions' T_asy."""
    return _raised(z, beta * _ramp(z), f.log_of_size(z))


def _penalty(x: Array, bound: float = 5) -> Array:
    return f.sphere(jnp.maximum(abs(x) - bound, 0))


def _conditioned(y: Array, R: Array, Q: Array, condition: float) -> Array:
    """Apply Q, Lambda and R in turn."""
    return rotate(_stretched(rotate(y, Q), condition), R)


def _rosenbrock_scale(dim: int) -> float:
    return max(1, math.sqrt(dim) / 8)


def _bueche(x: Array, o: Array, R: Array, Q: Array) -> Array:
    z = _stretched(_oscillated(x - o), 10)
    odd = np.arange(len(x)) % 2 == 0
    return f.rastrigin(jnp.where(odd & (z > 0), 10 * z, z)) + 100 * _penalty(x)


def _slope(x: Array, o: Array, R: Array, Q: Array) -> Array:
    return jnp.sum(10 ** _ramp(x) * jnp.maximum(5 - jnp.sign(o) * x, 0))


def _sector(x: Array, o: Array, R: Array, Q: Array) -> Array:
    z = _conditioned(x - o, R, Q, 10)
    return _oscillated(f.sphere(jnp.where(z * o > 0, 100 * z, z))) ** 0.9


def _steps(x: Array, o: Array, R: Array, Q: Array) -> Array:
    z = _stretched(rotate(x - o, Q), 10)
    rounded = jnp.where(abs(z) > 0.5, jnp.floor(z + 0.5), jnp.floor(10 * z + 0.5) / 10)
    # As in `ioh`, the lowest step is flat. The definition tilts it by up to 5e-7.
    return 0.1 * f.sphere(_stretched(rotate(rounded, R), 100)) + _penalty(x)


def _ridge(x: Array, o: Array, R: Array, Q: Array) -> Array:
    z = _conditioned(x - o, R, Q, 10)
    return z[0] ** 2 + 100 * jnp.sqrt(f.sphere(z[1:]))


@elementwise
def _12_waves(z: Array) -> Array:
    return f.weierstrass_waves(z, 12)


def _weierstrass(x: Array, o: Array, R: Array, Q: Array) -> Array:
    z = _conditioned(_oscillated(rotate(x - o, R)), R, Q, 0.01)
    return 10 * jnp.mean(_12_waves(z)) ** 3 + 10 / len(x) * _penalty(x)


def _schaffer(x: Array, o: Array, R: Array, Q: Array, condition: float) -> Array:
    z = _stretched(rotate(_skewed(rotate(x - o, R), 0.5), Q), condition)
    return f.schaffer_7(z) + 10 * _penalty(x)


def _griewank_rosenbrock(x: Array, o: Array, R: Array, Q: Array) -> Array:
    z = _rosenbrock_scale(len(x)) * rotate(x, Q) + 0.5
    s = 100 * (z[:-1] ** 2 - z[1:]) ** 2 + (z[:-1] - 1) ** 2
    return 10 * jnp.mean(s / 4000 + versine_2pi(s / (2 * math.pi)))


def _schwefel(x: Array, o: Array, R: Array, Q: Array) -> Array:
    y = 2 * jnp.sign(o) * x - _SCHWEFEL
    z = 100 * (_stretched(y + 0.25 * jnp.pad(y[:-1], (1, 0)), 10) + _SCHWEFEL)
    waves = jnp.mean(z * sin_pi(jnp.sqrt(abs(z)) / math.pi))
    return (_penalty(z, 500) + 418.9828872724339 - waves) / 100


@elementwise
def _copied(x: Array) -> Array:
    """Copy an array, so that a CPU reads a transpose in the order of its memory."""
    return jnp.copy(x)


def _gallagher(x: Array, peaks: Array, scales: Array, Q: Array) -> Array:
    heights = np.append(10, np.linspace(1.1, 9.1, len(peaks) - 1))
    offsets = rotate(x, Q)[:, None] - _copied(peaks.T)
    distances = jnp.sum(_copied(scales.T) * offsets**2, axis=0)
    # Peaks are compared by their logarithms, so only the highest needs an exponential.
    highest = jnp.max(np.log(heights / 10).astype(x.dtype) - distances / (2 * len(x)))
    return _oscillated(-10 * jnp.expm1(highest)) ** 2 + _penalty(x)


def _lunacek(x: Array, o: Array, R: Array, Q: Array) -> Array:
    t = 2 * jnp.sign(o) * x - 2.5
    return f.lunacek(t, _conditioned(t, R, Q, 100)) + 1e4 * _penalty(x)


_DEFINITIONS: dict[int, Callable[[Array, Array, Array, Array], Array]] = {
    1: lambda x, o, R, Q: f.sphere(x - o),
    2: lambda x, o, R, Q: f.elliptic(_oscillated(x - o)),
    3: lambda x, o, R, Q: f.rastrigin(_stretched(_skewed(_oscillated(x - o), 0.2), 10)),
    4: _bueche,
    5: _slope,
    6: _sector,
    7: _steps,
    8: lambda x, o, R, Q: f.rosenbrock(_rosenbrock_scale(len(x)) * (x - o)),
    9: lambda x, o, R, Q: f.rosenbrock(_rosenbrock_scale(len(x)) * rotate(x, Q) - 0.5),
    10: lambda x, o, R, Q: f.elliptic(_oscillated(rotate(x - o, R))),
    11: lambda x, o, R, Q: f.discus(_oscillated(rotate(x - o, R))),
    12: lambda x, o, R, Q: f.cigar(rotate(_skewed(rotate(x - o, R), 0.5), R)),
    13: _ridge,
    14: lambda x, o, R, Q: jnp.sqrt(jnp.sum(abs(rotate(x - o, R)) ** (2 + 4 * _ramp(x)))),
    15: lambda x, o, R, Q: f.rastrigin(
        _conditioned(_skewed(_oscillated(rotate(x - o, R)), 0.2), R, Q, 10)
    ),
    16: _weierstrass,
    17: lambda x, o, R, Q: _schaffer(x, o, R, Q, 10),
    18: lambda x, o, R, Q: _schaffer(x, o, R, Q, 1000),
    19: _griewank_rosenbrock,
    20: _schwefel,
    21: _gallagher,
    22: _gallagher,
    23: lambda x, o, R, Q: f.katsuura(_conditioned(x - o, R, Q, 100)) + _penalty(x),
    24: _lunacek,
}
_UNROTATED = (1, 2, 3, 4, 5, 8, 20)
FUNCTIONS = tuple(_DEFINITIONS)


def _evaluate(function: int, *arguments: Array) -> Array:
    return _DEFINITIONS[function](*arguments)


def _uniform(count: int, seed: int) -> np.ndarray:
    """Draw from Park and Miller's generator, through Bays and Durham's shuffle of 32 slots."""
    states = [seed]
    for _ in range(40 + count):
        states.append(16807 * states[-1] % _MODULUS)
    slots, drawn = states[40:8:-1], [states[40]]
    for state in states[41:]:
        slot = drawn[-1] // 67108865
        drawn.append(slots[slot])
        slots[slot] = state
    return np.array(drawn[1:]) / _MODULUS


def _normal(count: int, seed: int) -> np.ndarray:
    """Draw normal numbers by Box and Muller's transformation."""
    radius, angle = _uniform(2 * count, seed).reshape(2, count)
    return np.sqrt(-2 * np.log(radius)) * np.cos(2 * np.pi * angle)


def _grid_point(dim: int, seed: int) -> np.ndarray:
    """Draw a point of a grid in [-4, 4]^dim, with no coordinate 0."""
    x = 8 * np.floor(1e4 * _uniform(dim, seed)) / 1e4 - 4
    return np.where(x == 0, -1e-5, x)


def _optimal_value(seed: int) -> float:
    """Draw f_opt: a Cauchy number with two decimals, clipped to [-1000, 1000]."""
    cauchy = _normal(1, seed)[0] / _normal(1, seed + 1)[0]
    return min(max(math.floor(1e4 * cauchy + 0.5) / 100, -1000), 1000)


def _rotation(dim: int, seed: int) -> np.ndarray:
    """Draw an orthogonal matrix that acts on a row vector.

    It is made by Gram and Schmidt's method, as COCO's is: a QR factorisation would round otherwise,
    and the rugged functions magnify that.
    """
    rows = _normal(dim * dim, seed).reshape(dim, dim)
    for k, row in enumerate(rows):
        row /= math.sqrt(np.cumsum(row * row)[-1])
        rows[k + 1 :] -= np.cumsum(rows[k + 1 :] * row, axis=1)[:, -1:] * row
    return rows


def _optimum(function: int, dim: int, seed: int) -> np.ndarray:
    """Return x_opt of a function whose optimum does not depend on a rotation or on peaks."""
    if function == 20:
        return np.where(_uniform(dim, seed) < 0.5, -0.5, 0.5) * _SCHWEFEL
    if function == 24:
        return np.where(_normal(dim, seed) < 0, -1.25, 1.25)
    point = _grid_point(dim, seed + 1_000_000 * (function == 12))
    if function == 4:
        point[::2] = abs(point[::2])
    if function == 5:
        return 5 * np.sign(point)
    if function == 8:
        return 0.75 * point
    return point


def _peaks(function: int, dim: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the places of Gallagher's peaks, highest first, and each one's scale on each axis."""
    count, bound, first = (101, 5, math.sqrt(1000)) if function == 21 else (21, 4.9, 1000)
    others = 1000 ** (np.argsort(_uniform(count - 1, seed)) / (count - 2))
    orders = np.array([np.argsort(_uniform(dim, seed + 1000 * k)) for k in range(count)])
    places = 2 * bound * _uniform(count * dim, seed).reshape(count, dim) - bound
    places[0] *= 0.8
    return places, np.append(first, others)[:, None] ** (orders / (dim - 1) - 0.5)


def _instance_data(
    function: int, dim: int, seed: int
) -> tuple[np.ndarray, tuple[np.ndarray | None, ...]]:
    """Return an instance's x_opt, and the arguments of its definition after x."""
    if function in _UNROTATED:
        x_opt = _optimum(function, dim, seed)
        return x_opt, (x_opt, None, None)
    Q = _rotation(dim, seed)
    if function in (21, 22):
        places, scales = _peaks(function, dim, seed)
        return places[0], (places @ Q, scales, Q)
    if function in (9, 19):
        x_opt = Q.sum(axis=1) / (2 * _rosenbrock_scale(dim))
    else:
        x_opt = _optimum(function, dim, seed)
    return x_opt, (x_opt, _rotation(dim, seed + 1_000_000), Q)


def bbob(function: int, dim: int = 10, instance: int = 1) -> Problem:
    """Build function 1 to 24 of the noiseless BBOB suite (Hansen, Finck, Ros and Auger 2009).

    `dim` is any number from 2. The instances are COCO's own, and need no data files.

    Returns:
        A `Problem` on [-5, 5]^dim, with the instance's `f_opt` and `x_opt`.

    Examples:
        >>> problem = bbob(1, dim=2)
        >>> problem.name, problem.f_opt
        ('bbob-f1-i1', 79.48)
    """
    function = check_count("function", function, high=24)
    limit = _limits.VARIABLES if function in _UNROTATED else _limits.ROTATED_VARIABLES
    dim = limit.count("dim", dim, 2)
    instance = check_count("instance", instance, 0, 200_000)  # its seed must fit the generator
    seed = {4: 3, 18: 17}.get(function, function) + 10_000 * instance
    x_opt, args = _instance_data(function, dim, seed)
    f_opt = _optimal_value(seed)
    name = f"bbob-f{function}-i{instance}"
    fun = BuiltInFunction(_evaluate, function)
    return Problem(fun, [(-5, 5)] * dim, args, f_opt, x_opt=x_opt, name=name, bias=f_opt)
