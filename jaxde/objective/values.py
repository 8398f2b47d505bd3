"""What an evaluation gives, and the one number that algorithms rank it by."""

import decimal
import numbers
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde._precision import is_traced


class Values(NamedTuple):
    """The objective and, with constraints, the total and the largest violation."""

    fun: Any
    violation: Any = None  # beyond the tolerance, so 0 means feasible
    maxcv: Any = None


class WrongAnswer(ValueError):
    """A user's function returned something other than the numbers that it must."""


def real_numbers(answer: Any) -> Any:
    """An array of real numbers, with NaN for what is masked; or None, if it is anything else."""
    try:
        if is_traced(answer):
            array: Any = jnp.asarray(answer)
        elif isinstance(answer, list | tuple):
            array = np.array([real_numbers(item) for item in answer])
        elif np.ma.isMaskedArray(answer) and answer.dtype.kind in "fiub":
            array = np.ma.filled(answer.astype(float), np.nan)
        elif isinstance(answer, numbers.Rational | decimal.Decimal):
            array = np.array(float(answer))
        else:
            array = np.asarray(answer)
    except (ValueError, TypeError):
        return None
    real = array.dtype.kind in "fiub" or jax.dtypes.issubdtype(array.dtype, jnp.floating)
    return array if real else None


def _shown(answer: Any) -> str:
    if hasattr(answer, "dtype"):
        return f"{answer.dtype} of shape {np.shape(answer)}"
    return f"a {type(answer).__name__}" if isinstance(answer, list | tuple | dict) else repr(answer)


def one_value(answer: Any) -> Any:
    """The function's answer for one point."""
    if isinstance(answer, float):
        return answer
    array = real_numbers(answer)
    if array is None or array.size != 1:
        remedy = "reduce it, for example with a sum"
        if isinstance(answer, tuple | dict) or answer is None:
            remedy = "return the value, and nothing else"
        raise WrongAnswer(
            f"fun must return a real scalar, but it returned {_shown(answer)}: {remedy}."
        )
    return array.reshape(())


def many_values(answer: Any, shape: tuple[int, ...]) -> Any:
    """A vectorized function's answer for points of this shape."""
    array = real_numbers(answer)
    if array is None or array.size != shape[0] or max(array.shape, default=1) != shape[0]:
        raise WrongAnswer(
            f"fun must return a real value for each row of x, whose shape is {shape}, but it "
            f"returned {_shown(answer)}. A point is a row here, and a column in SciPy: reduce over "
            "axis=1, or pass `lambda x: fun(x.T)`."
        )
    return array.reshape(shape[0])


def _ceiling(dtype: Any) -> float:
    return 2.0 ** (3 * (jnp.finfo(dtype).maxexp // 8))


def fitness(values: Values) -> Array:
    """One number in the order of the feasibility rules (Deb 2000), with a feasible NaN last.

    Feasible points rank by value, and after them the others by violation, whatever their value.
    So that both fit one float, values above about the root of the largest float are compressed,
    and violations are multiplied into the range beyond; a product loses none of their digits.
    """
    info = jnp.finfo(values.fun.dtype)
    key = jnp.where(jnp.isnan(values.fun), jnp.inf, jnp.minimum(values.fun, info.max))
    if values.violation is None:
        return key
    eighth, ceiling = 2.0 ** (info.maxexp // 8), _ceiling(info.dtype)
    compressed = ceiling * (1 + jnp.log(jnp.maximum(key, ceiling) / ceiling))
    violation = jnp.clip(values.violation, eighth**-2, eighth**2 / 2)
    key = jnp.where(key > ceiling, compressed, key)
    return jnp.where(values.violation > 0, violation * eighth**6, key)


def energies(ranks: Any, constrained: bool, xp: Any) -> Any:
    """The values behind `fitness`: infinite for a NaN and, as in SciPy, for an infeasible point."""
    highest = _ceiling(ranks.dtype) if constrained else jnp.finfo(ranks.dtype).max
    return xp.where(ranks >= highest, np.inf, ranks)
