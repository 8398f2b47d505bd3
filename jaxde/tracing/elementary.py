"""Compute float64 sines, cosines and powers by arithmetic that vectorises.

As in XLA's own arithmetic on a CPU, a subnormal number counts as zero.
"""

import math
from fractions import Fraction

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxde.operators.series import polynomial

LARGEST_ANGLE = 2.0**20  # up to here, a count of quarter turns times a 33-bit number is exact
_LARGEST_EXPONENT = 750  # beyond it, every exponential is 0 or infinite
_HUGE = 2.0**70  # as a power, it acts as infinity does
_TO_LAST_BITS = 1.5 * 2**52  # adding this leaves a whole number in a float's last bits

_SINE = [(-1) ** k / math.factorial(2 * k + 1) for k in range(1, 9)]
_COSINE = [(-1) ** k / math.factorial(2 * k) for k in range(2, 10)]
_EXPONENTIAL = [1 / math.factorial(k) for k in range(2, 14)]
_TWICE_ARTANH = [2 / (2 * k + 1) for k in range(2, 12)]  # from its third term on


def _pieces(digits: str, *places: int) -> list[float]:
    """Split a constant at these binary places, so that whole multiples of a piece are exact."""
    pieces: list[Fraction] = []
    for place in places:
        pieces.append(Fraction(math.floor((Fraction(digits) - sum(pieces)) * 2**place), 2**place))
    return [float(piece) for piece in (*pieces, Fraction(digits) - sum(pieces))]


_HALF_PI = _pieces("1.57079632679489661923132169163975144209858469968755291048747", 32, 65, 98)
_LOG_2_HEAD, _LOG_2_TAIL = _pieces("0.6931471805599453094172321214581765680755", 32)


def _bits(x: Array | float) -> Array:
    """Read a float as an integer of the same width, which needs no shuffles in a register."""
    return lax.bitcast_convert_type(x, np.int64)


def _float(bits: Array) -> Array:
    return lax.bitcast_convert_type(bits, np.float64)


def _round(x: Array) -> Array:
    return lax.round(x, lax.RoundingMethod.TO_NEAREST_EVEN)


def _head(x: Array, bits: int) -> Array:
    """Keep the leading bits of x, so that products of such numbers are exact."""
    return _float(_bits(x) & -(1 << (53 - bits)))


def _limited(x: Array, limit: float) -> Array:
    """Clip x to [-limit, limit], and keep a NaN."""
    return jnp.where(x > limit, limit, jnp.where(x < -limit, -limit, x))


def _quarter_turns(x: Array) -> tuple[Array, Array, Array]:
    """Write x as k pi/2 + r + tail, with |r| <= pi/4 and the tail below r's last place.

    Cody and Waite 1980, keeping what each subtraction rounds away.
    """
    first, second, third, rest = _HALF_PI
    k = _round(x * (2 / math.pi))
    r = x - k * first
    tail = k * -rest
    for piece in (second, third):
        before = r
        r = r - k * piece
        tail += (before - r) - k * piece
    return k, r, tail


def sine_or_cosine(x: Array, cosine: bool) -> Array:
    """Compute the sine or cosine of angles up to `LARGEST_ANGLE`."""
    k, r, tail = _quarter_turns(x)
    square = r * r
    half = square / 2
    head = 1 - half
    sin = r + (r * square * polynomial(_SINE, square) + tail * head)
    lost = (1 - head) - half  # what rounding took from the head
    cos = head + (lost + (square * square * polynomial(_COSINE, square) - r * tail))

    quarter = _bits(k + (_TO_LAST_BITS + cosine))  # a cosine is the sine of a quarter turn more
    unsigned = jnp.where(quarter << 63 < 0, cos, sin)
    value = _float(_bits(unsigned) ^ ((quarter >> 1) << 63))
    if cosine:
        return value
    return jnp.where(x == 0, x, value)  # keeps the sign of a zero


def _power_of_two(k: Array) -> Array:
    return _float(_bits(k + (_TO_LAST_BITS + 1023)) << 52)


def _exp(x: Array, tail: Array) -> Array:
    """Compute exp(x + tail), where the tail is small."""
    x = _limited(x, _LARGEST_EXPONENT)
    k = _round(x * (1 / math.log(2)))
    head = x - k * _LOG_2_HEAD
    tail -= k * _LOG_2_TAIL
    r = head + tail
    near_one = 1 + (head + (tail + r * r * polynomial(_EXPONENTIAL, r)))
    half = _round(k / 2)  # 2^k itself may be out of range
    return near_one * _power_of_two(half) * _power_of_two(k - half)


def _octaves(x: Array) -> tuple[Array, Array]:
    """Write a positive x as 2^k (1 + f), with 1 + f between sqrt(1/2) and sqrt(2)."""
    biased = lax.shift_right_logical(_bits(x) + (_bits(1.0) - _bits(math.sqrt(0.5))), np.int64(52))
    k = _float(biased | _bits(_TO_LAST_BITS)) - (_TO_LAST_BITS + 1023)
    return k, _float(_bits(x) - ((biased - 1023) << 52)) - 1


def _long_log(x: Array) -> tuple[Array, Array]:
    """Compute the logarithm of a positive x to 64 bits, as a head of 26 bits and a tail.

    It sums the series of log(1 + f) = 2 artanh s, with s = f / (2 + f).
    """
    k, f = _octaves(x)
    inverse = 1 / (2 + f)
    s = f * inverse
    s_head = _head(s, 17)
    f_head = _head(f, 26)
    s_tail = ((f - 2 * s_head) - s_head * f_head - s_head * (f - f_head)) * inverse

    # The series' second term, 2 s^3 / 3, is too large to be rounded.
    square = s * s
    cube = s_head * s_head * s_head
    second_head = _head(cube * (2 / 3), 26)
    second_tail = (cube - 1.5 * second_head + s_tail * (square + s_head * (s + s_head))) * (2 / 3)
    fifth_power = s * square * square
    later = fifth_power * polynomial(_TWICE_ARTANH, square)
    small = later + (second_tail + 2 * s_tail + k * _LOG_2_TAIL)

    # Each product in this sum is exact. So two kernels that fuse it otherwise find the same head.
    head = _head(k * _LOG_2_HEAD + 2 * s_head + second_head + _head(0.4 * fifth_power, 26), 26)
    return head, k * _LOG_2_HEAD - head + 2 * s_head + second_head + small


def power(x: Array, y: Array) -> Array:
    """Compute x^y, with the special cases of C's `pow`."""
    y = _limited(y, _HUGE)
    base = abs(x)
    log_head, log_tail = _long_log(base)
    log_head = jnp.where(base == 0, -jnp.inf, jnp.where(base < jnp.inf, log_head, base))
    y_head = _head(y, 26)
    head = y_head * log_head
    tail = (y - y_head) * log_head + y * log_tail
    size = _exp(head, jnp.where(abs(head) < _LARGEST_EXPONENT, tail, 0))

    is_whole = _round(y) == y
    is_odd = is_whole & (_round(y / 2) != y / 2)
    value = jnp.where(is_odd & (_bits(x) < 0), -size, size)
    value = jnp.where((x < 0) & (x > -jnp.inf) & ~is_whole, jnp.nan, value)
    return jnp.where((y == 0) | (x == 1), 1, value)
