"""Draw cheap random numbers, expanded from one threefry key.

Threefry for every draw would cost more than all of DE's arithmetic. So a key is expanded by an
integer mixer into named streams: different names are independent, and nothing is split.
"""

import math
import zlib

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxde._precision import current_float
from jaxde.operators.series import polynomial, running_sum

__all__ = ["below", "category", "cauchy", "chance", "normal", "positive_cauchy", "subkey", "unit"]

Shape = tuple[int, ...]

_SINE = [(-1) ** k / math.factorial(2 * k + 1) for k in range(11)]
_GOLDEN = np.uint32(0x9E3779B9)


@jax.jit  # traced once, though every draw uses it
def _mix(word: Array) -> Array:
    # A two-round xorshift-multiply bijection; the constants are from Wellons's hash prospector.
    word = (word ^ (word >> 16)) * np.uint32(0x21F0AAAD)
    word = (word ^ (word >> 15)) * np.uint32(0x735A2D97)
    return word ^ (word >> 15)


@jax.jit
def fold_in_each(words: Array, numbers: Array) -> tuple[Array, Array]:
    """Apply `jax.random.fold_in` to one threefry key and each of `numbers`, as pairs of words.

    On a CPU, JAX runs threefry's 20 rounds as a loop, which costs a small run a third of its time.
    Written out, they are one vectorised pass.
    """
    schedule = (words[0], words[1], words[0] ^ words[1] ^ np.uint32(0x1BD11BDA))
    a = jnp.broadcast_to(schedule[0], numbers.shape)
    b = numbers + schedule[1]
    for block in range(1, 6):
        for shift in (13, 15, 26, 6) if block % 2 else (17, 29, 16, 24):
            a = a + b
            b = ((b << shift) | (b >> (32 - shift))) ^ a
        a = a + schedule[block % 3]
        b = b + schedule[(block + 1) % 3] + np.uint32(block)
    return a, b


def as_keys(words: tuple[Array, Array]) -> Array:
    """Make keys from their two words."""
    return jax.random.wrap_key_data(jnp.stack(words, axis=-1), impl="threefry2x32")


def _expanded(word: Array, places: Array) -> Array:
    return _mix(word + places * _GOLDEN)


def _is_hit(words: Array, probability: ArrayLike) -> Array:
    return (words >> 1) < (jnp.asarray(probability) * 2.0**31).astype(np.uint32)


def bits(key: Array, stream: str, shape: Shape = ()) -> Array:
    """Draw uniform 32-bit words. A longer first axis extends a shorter one."""
    data = jax.random.key_data(key)
    word = _mix(data[0] + np.uint32(zlib.crc32(stream.encode()))) ^ data[1]
    if not shape:
        return word
    return _expanded(word, lax.iota(np.uint32, math.prod(shape)).reshape(shape))


def unit(key: Array, stream: str, shape: Shape = (), dtype: np.dtype | None = None) -> Array:
    """Draw uniform numbers strictly between 0 and 1.

    Returns:
        Floats of the given shape.

    Examples:
        >>> key = jax.random.key(0)
        >>> bool(unit(key, "F") == unit(key, "F")), bool(unit(key, "F") == unit(key, "CR"))
        (True, False)
    """
    dtype = current_float() if dtype is None else dtype
    width = 31 if dtype == np.float64 else 23
    whole = (bits(key, stream, shape) >> (32 - width)).astype(np.int32)
    return (whole.astype(dtype) + 0.5) * 2.0**-width


def chance(key: Array, stream: str, probability: ArrayLike, shape: Shape = ()) -> Array:
    """Draw True with the given probability: never at 0, and always at 1.

    Returns:
        Booleans of the given shape.
    """
    return _is_hit(bits(key, stream, shape), probability)


def chance_at(key: Array, stream: str, probability: ArrayLike, place: Array) -> Array:
    """Draw one element of the vector that `chance` gives, without the others."""
    return _is_hit(_expanded(bits(key, stream), place.astype(np.uint32)), probability)


def below(key: Array, stream: str, count: ArrayLike, shape: Shape = ()) -> Array:
    """Draw uniform integers from 0 to count - 1.

    Returns:
        32-bit integers of the given shape.
    """
    return lax.rem(bits(key, stream, shape), jnp.asarray(count, np.uint32)).astype(np.int32)


def normal(
    key: Array, stream: str, mean: ArrayLike, deviation: ArrayLike, shape: Shape = ()
) -> Array:
    """Draw normal numbers. Float32 deviates are fine enough for a search, and compile faster.

    Returns:
        Floats of the given shape.
    """
    deviate = math.sqrt(2) * lax.erf_inv(2 * unit(key, stream, shape, np.dtype("float32")) - 1)
    return deviate.astype(current_float()) * deviation + mean


def _arctan(t: Array) -> Array:
    # XLA's own would bar a program from wide vectors; see compilation/programs.py.
    for _ in range(3):
        t = t / (1 + jnp.sqrt(1 + t * t))  # halves the angle
    return 8 * t * polynomial([(-1) ** k / (2 * k + 1) for k in range(11)], t * t)


def _tan(angle: Array, complement: Array, terms: int) -> Array:
    """Return a ratio of two sines. XLA's tangent does not vectorise, and each kernel repeats it."""
    sine, cosine = (a * polynomial(_SINE[:terms], a * a) for a in (angle, complement))
    return sine / cosine


def positive_cauchy(key: Array, stream: str, location: Array, scale: float) -> Array:
    """Draw from a Cauchy distribution that is truncated at 0, by inversion.

    Returns:
        One positive number.
    """
    lowest = -_arctan(location / scale)
    # An angle that rounds past a right angle would flip the tangent's sign.
    angle = jnp.minimum(lowest + unit(key, stream) * (math.pi / 2 - lowest), 1.570796)
    return jnp.maximum(location + scale * _tan(angle, math.pi / 2 - abs(angle), 11), 1e-12)


def cauchy(key: Array, stream: str, shape: Shape = ()) -> Array:
    """Draw standard Cauchy numbers, to float32's accuracy.

    Returns:
        Floats of the given shape.
    """
    half_turns = unit(key, stream, shape, np.dtype("float32")) - 0.5
    return _tan(math.pi * half_turns, math.pi * (0.5 - abs(half_turns)), 6).astype(current_float())


def category(key: Array, stream: str, probabilities: Array) -> Array:
    """Draw an index with the given probabilities.

    Returns:
        One 32-bit integer.
    """
    return jnp.sum(running_sum(probabilities)[:-1] < unit(key, stream), dtype=np.int32)


def subkey(key: Array, stream: str) -> Array:
    """Derive a key for a user's function, which may draw from it with `jax.random`.

    Returns:
        A threefry key that is independent of the other streams.
    """
    return jax.random.wrap_key_data(bits(key, stream, (2,)), impl="threefry2x32")
