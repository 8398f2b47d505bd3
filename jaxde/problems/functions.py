"""Define the base functions of a vector z, each with its minimum 0 at z = 0.

Those of the CEC suites follow the organisers' programs. All use the polynomial sines below, since
the CPU's float64 `sin` and `cos` do not vectorise and would dominate a run. A formula is marked
`elementwise` where a loop of its own was measured to be quicker.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxde._precision import rotate as rotate
from jaxde.operators.series import polynomial, running_sum
from jaxde.tracing.vectorising import elementwise

SCHWEFEL_OPTIMUM = 420.9687462275036

# Taylor's series of sin(pi r) / r. For |r| <= 1/2 the first term left out is below 2e-18.
_SINE_SERIES = [(-1) ** k * math.pi ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(11)]


def sin_pi_unsigned(t: Array) -> Array:
    """Return sin(pi t) up to its sign, accurate to a few units in the last place."""
    r = t - jnp.round(t)
    return polynomial(_SINE_SERIES, r * r) * r


def sin_pi(t: Array) -> Array:
    """Return sin(pi t)."""
    reduced = t - 2 * jnp.round(t / 2)
    return jnp.where(abs(reduced) > 0.5, -1, 1) * sin_pi_unsigned(reduced)


def versine_2pi(t: Array) -> Array:
    """Return 1 - cos(2 pi t), as 2 sin^2(pi t), which does not cancel near its zeros."""
    return 2 * sin_pi_unsigned(t) ** 2


@elementwise
def log_of_size(z: Array) -> Array:
    """Return log |z|, or 0 where z is 0."""
    return jnp.log(jnp.where(z == 0, 1, abs(z)))


def _one_to_n(z: Array) -> np.ndarray:
    return np.arange(1, len(z) + 1, dtype=z.dtype)


def _rosenbrock_term(a: Array, b: Array) -> Array:
    """Return Rosenbrock's term at (a + 1, b + 1), expanded so as to be accurate near 0."""
    return 100 * (a * (a + 2) - b) ** 2 + a**2


def sphere(z: Array) -> Array:
    """Return sum z_i^2"""
    return jnp.sum(z**2)


def schwefel_2_21(z: Array) -> Array:
    """Return max |z_i|"""
    return jnp.max(abs(z))


def schwefel_2_22(z: Array) -> Array:
    """Return sum |z_i| + prod |z_i|"""
    return jnp.sum(abs(z)) + jnp.prod(abs(z))


def schwefel_1_2(z: Array) -> Array:
    """Return sum_i (z_1 + ... + z_i)^2"""
    return jnp.sum(running_sum(z) ** 2)


def elliptic(z: Array) -> Array:
    """Return sum 10^(6 (i - 1) / (n - 1)) z_i^2"""
    return jnp.sum(np.logspace(0, 6, len(z), dtype=z.dtype) * z**2)


def cigar(z: Array) -> Array:
    """Return z_1^2 + 10^6 (z_2^2 + ... + z_n^2)"""
    return z[0] ** 2 + 1e6 * sphere(z[1:])


def discus(z: Array) -> Array:
    """Return 10^6 z_1^2 + z_2^2 + ... + z_n^2"""
    return 1e6 * z[0] ** 2 + sphere(z[1:])


def zakharov(z: Array) -> Array:
    """Return sum z_i^2 + s^2 + s^4, s = sum i z_i / 2"""
    s = jnp.sum(_one_to_n(z) * z) / 2
    return sphere(z) + s**2 + s**4


def step(z: Array) -> Array:
    """Return sum floor(z_i + 1/2)^2"""
    return sphere(jnp.floor(z + 0.5))


def rosenbrock(z: Array) -> Array:
    """Return sum 100 (y_i^2 - y_(i+1))^2 + (y_i - 1)^2, y = z + 1"""
    return jnp.sum(_rosenbrock_term(z[:-1], z[1:]))


def rastrigin(z: Array) -> Array:
    """Return sum z_i^2 + 10 - 10 cos(2 pi z_i)"""
    return jnp.sum(z**2 + 10 * versine_2pi(z))


def griewank(z: Array) -> Array:
    """Return 1 + sum z_i^2 / 4000 - prod cos(z_i / sqrt(i))"""
    turns = z * (1 / (2 * math.pi * np.sqrt(_one_to_n(z))))
    return sphere(z) / 4000 + (1 - jnp.prod(1 - versine_2pi(turns)))


@elementwise
def _ackley_of_means(square: Array, ripple: Array) -> Array:
    return -20 * jnp.expm1(-0.2 * jnp.sqrt(square)) - math.e * jnp.expm1(-ripple)


def ackley(z: Array) -> Array:
    """Return 20 + e - 20 exp(-0.2 sqrt(mean z_i^2)) - exp(mean cos(2 pi z_i))"""
    return _ackley_of_means(jnp.mean(z**2), jnp.mean(versine_2pi(z)))


def salomon(z: Array) -> Array:
    """Return 1 - cos(2 pi |z|) + 0.1 |z|"""
    radius = jnp.sqrt(sphere(z))
    return versine_2pi(radius) + 0.1 * radius


def levy(z: Array) -> Array:
    """Return sin^2(pi w_1) + middle + (w_n - 1)^2 (1 + sin^2(2 pi w_n)), w = 1 + z / 4

    middle = sum_(i<n) (w_i - 1)^2 (1 + 10 sin^2(pi w_i + 1))
    """
    v = z / 4
    middle = jnp.sum(v[:-1] ** 2 * (1 + 5 * versine_2pi(v[:-1] + 1 / math.pi)))
    return versine_2pi(v[0]) / 2 + middle + v[-1] ** 2 * (1 + versine_2pi(2 * v[-1]) / 2)


def schwefel(z: Array) -> Array:
    """Return sum 418.98 - t_i sin(sqrt |t_i|), t = z + 420.97

    Past |t_i| = 500, a term is folded back and penalised.
    """
    t = z + SCHWEFEL_OPTIMUM
    size = abs(t)
    folded = jnp.where(size <= 500, size, 500 * (jnp.floor(size / 500) + 1) - size)
    wave = jnp.where(t < 0, -folded, folded) * sin_pi(jnp.sqrt(abs(folded)) * (1 / math.pi))
    penalty = jnp.maximum(size - 500, 0) ** 2 * (1e-4 / len(z))
    return jnp.sum(418.9828872724338 - wave + penalty)


def weierstrass_waves(z: Array, terms: int) -> Array:
    """Return sum_(k<terms) 0.5^k (1 - cos(2 pi 3^k z)) for each element."""
    # sin 3t = sin t (3 - 4 sin^2 t) gives the next term cheaply, but can multiply an error by 9.
    restart = 5 if z.dtype == np.float64 else 2
    total, sine = jnp.zeros_like(z), z
    for k in range(terms):
        sine = sin_pi_unsigned(3.0**k * z) if k % restart == 0 else sine * (3 - 4 * sine**2)
        total += 2 * 0.5**k * sine**2
    return total


@elementwise
def _21_waves(z: Array) -> Array:
    return weierstrass_waves(z, 21)


def weierstrass(z: Array) -> Array:
    """Return sum_i sum_(k=0..20) 0.5^k (1 - cos(2 pi 3^k z_i))"""
    return jnp.sum(_21_waves(z))


@elementwise
def _teeth(z: Array) -> Array:
    """Sum the distances from z to the nearest multiple of 2^-k, for k from 1 to 32."""
    distance, total = abs(z - jnp.round(z)), jnp.zeros_like(z)
    for k in range(1, 33):
        other = 0.5**k - distance
        distance = lax.select(other < distance, other, distance)
        total += distance
    return total


def katsuura(z: Array) -> Array:
    """Return 10/n^2 (prod (1 + i sum_(k=1..32) |2^k z_i - round(2^k z_i)| / 2^k)^(10/n^1.2) - 1)"""
    n = len(z)
    teeth = _teeth(z)
    if z.dtype == np.float64 and n <= 150:  # the product cannot overflow, and saves n logarithms
        logarithm = jnp.log(jnp.prod(1 + _one_to_n(z) * teeth))
    else:
        logarithm = jnp.sum(jnp.log1p(_one_to_n(z) * teeth))
    return 10 / n**2 * jnp.expm1(10 / n**1.2 * logarithm)


def _cyclic_sum(term: Callable[[Array, Array], Array], z: Array) -> Array:
    # Slices vectorise where a roll would not.
    return jnp.sum(term(z[:-1], z[1:])) + term(z[-1], z[0])


def griewank_rosenbrock(z: Array) -> Array:
    """Return sum t_i^2 / 4000 + 1 - cos t_i

    t_i is Rosenbrock's term of z_i and z_(i+1), with z_(n+1) = z_1.
    """

    def term(a: Array, b: Array) -> Array:
        t = _rosenbrock_term(a, b)
        return t**2 / 4000 + versine_2pi(t * (0.5 / math.pi))

    return _cyclic_sum(term, z)


def schaffer(z: Array) -> Array:
    """Return sum 0.5 + (sin^2 sqrt(q_i) - 0.5) / (1 + 0.001 q_i)^2

    q_i = z_i^2 + z_(i+1)^2, with z_(n+1) = z_1
    """

    def term(a: Array, b: Array) -> Array:
        q = a**2 + b**2
        return 0.5 + (sin_pi_unsigned(jnp.sqrt(q) * (1 / math.pi)) ** 2 - 0.5) / (1 + 1e-3 * q) ** 2

    return _cyclic_sum(term, z)


def happycat(z: Array) -> Array:
    """Return |A - n|^(1/4) + (A/2 + B)/n + 1/2, A = sum (z_i - 1)^2, B = sum (z_i - 1)"""
    return jnp.sqrt(jnp.sqrt(abs(jnp.sum(z * (z - 2))))) + sphere(z) / (2 * len(z))


def hgbat(z: Array) -> Array:
    """Return |A^2 - B^2|^(1/2) + (A/2 + B)/n + 1/2, A = sum (z_i - 1)^2, B = sum (z_i - 1)"""
    squares, total, n = sphere(z), jnp.sum(z), len(z)
    return jnp.sqrt(abs((squares - total) * (squares - 3 * total + 2 * n))) + squares / (2 * n)


@elementwise
def _rippled_root(squares: Array, logarithm: Array) -> Array:
    ripple = sin_pi_unsigned(50 / math.pi * jnp.exp(0.1 * logarithm))  # quicker than a power
    return jnp.sqrt(jnp.sqrt(squares)) * (1 + ripple**2)


def schaffer_7(z: Array) -> Array:
    """Return (mean sqrt(q_i) (1 + sin^2(50 q_i^0.2)))^2, q_i = sqrt(z_i^2 + z_(i+1)^2)"""
    squares = z[:-1] ** 2 + z[1:] ** 2
    return jnp.mean(_rippled_root(squares, log_of_size(squares))) ** 2


def lunacek(t: Array, z: Array) -> Array:
    """Return min(sum t_i^2, n + a sum (t_i + m)^2) + 10 sum (1 - cos(2 pi z_i))

    a = 1 - 1 / (2 sqrt(n + 20) - 8.2), and m = 2.5 + sqrt(5.25 / a).
    """
    a = 1 - 1 / (2 * math.sqrt(len(t) + 20) - 8.2)
    funnels = jnp.minimum(sphere(t), len(t) + a * sphere(t + (2.5 + math.sqrt(5.25 / a))))
    return funnels + 10 * jnp.sum(versine_2pi(z))
