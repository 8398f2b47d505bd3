"""Check what a function returns, and fold value and violation into one fitness."""

import decimal
import numbers
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde._precision import is_traced
from jaxde._types import Given, Namespace, Numbers


class Values(NamedTuple):
    """Holds the objective's values and, with constraints, the total and largest violations."""

    fun: Numbers
    violation: Numbers = None  # beyond the tolerance, so 0 means feasible
    maxcv: Numbers = None

    @property
    def feasible(self) -> Numbers:
        """Return which points meet the constraints; a plain True if there are none."""
        if self.violation is None:
            return True
        return self.violation == 0


class InvalidReturnValue(ValueError):
    """Reports that a user's function returned the wrong type or shape."""


def _as_array(answer: Given) -> Numbers:
    if is_traced(answer):
        return jnp.asarray(answer)
    if isinstance(answer, list | tuple):
        return np.array([real_numbers(item) for item in answer])
    if np.ma.isMaskedArray(answer) and answer.dtype.kind in "fiub":
        return np.ma.filled(answer.astype(float), np.nan)
    if isinstance(answer, numbers.Rational | decimal.Decimal):
        return np.array(float(answer))
    return np.asarray(answer)


def real_numbers(answer: Given) -> Numbers | None:
    """Convert to an array of real numbers, with NaN where masked. Return None if impossible."""
    try:
        array = _as_array(answer)
    except (ValueError, TypeError):
        return None
    # NumPy does not take bfloat16 for a float.
    if array.dtype.kind in "fiub" or jax.dtypes.issubdtype(array.dtype, jnp.floating):
        return array
    return None


def _describe(answer: Given) -> str:
    if hasattr(answer, "dtype"):
        return f"{answer.dtype} of shape {np.shape(answer)}"
    if isinstance(answer, list | tuple | dict):
        return f"a {type(answer).__name__}"
    return repr(answer)


def _is_complex(answer: object) -> bool:
    kind = getattr(getattr(answer, "dtype", None), "kind", None)
    return kind == "c" or isinstance(answer, complex)


def _remedy(answer: object) -> str:
    if _is_complex(answer):
        return "take its real part or its modulus"
    if isinstance(answer, tuple | dict | str) or answer is None:
        return "return the value, and nothing else"
    return "reduce it, for example with a sum"


def one_value(answer: Given) -> Numbers:
    """Check that the function returned a real scalar for one point, and return that scalar."""
    if isinstance(answer, float):
        return answer
    array = real_numbers(answer)
    if array is None or array.size != 1:
        fault = f"fun must return a real scalar, but it returned {_describe(answer)}"
        raise InvalidReturnValue(f"{fault}: {_remedy(answer)}.")
    return array.reshape(())


def many_values(answer: Given, shape: tuple[int, ...]) -> Numbers:
    """Check that a vectorized function returned a value for each row, and return the vector."""
    count = shape[0]
    array = real_numbers(answer)
    if array is not None and array.size == count == max(array.shape, default=1):
        return array.reshape(count)
    fault = (
        f"fun must return a real value for each row of x, whose shape is {shape}, but it "
        f"returned {_describe(answer)}"
    )
    if _is_complex(answer):
        raise InvalidReturnValue(f"{fault}: {_remedy(answer)}.")
    raise InvalidReturnValue(
        f"{fault}. A point is a row here, and a column in SciPy: reduce over axis=1, or pass "
        "`lambda x: fun(x.T)`."
    )


def _ceiling(dtype: np.dtype) -> float:
    """Return the largest value that a fitness with constraints holds without compression."""
    return 2.0 ** (3 * (jnp.finfo(dtype).maxexp // 8))


def fitness(values: Values) -> Array:
    """Return one number that orders points by Deb's (2000) feasibility rules.

    Feasible points rank by value, with NaN last, and after them the others by violation alone.
    So that both fit one float, values above about the root of the largest float are compressed,
    and violations are multiplied into the range beyond; a product loses none of their digits.
    """
    info = jnp.finfo(values.fun.dtype)
    # An infinite value becomes the largest finite one, which leaves infinity for NaN.
    by_value = jnp.where(jnp.isnan(values.fun), jnp.inf, jnp.minimum(values.fun, info.max))
    if values.violation is None:
        return by_value

    # The exponents are cut into eighths: three for values, and from the fourth up for violations.
    eighth = 2.0 ** (info.maxexp // 8)
    ceiling = _ceiling(info.dtype)
    compressed = ceiling * (1 + jnp.log(jnp.maximum(by_value, ceiling) / ceiling))
    violation = jnp.clip(values.violation, eighth**-2, eighth**2 / 2)
    by_value = jnp.where(by_value > ceiling, compressed, by_value)
    return jnp.where(values.violation > 0, violation * eighth**6, by_value)


# For calls outside a program, where each of its operations would be compiled apart.
jitted_fitness = jax.jit(fitness)


def energies(fitness: Numbers, constrained: bool, xp: Namespace) -> Numbers:
    """Convert fitnesses back to values: infinite for NaN and, as in SciPy, if infeasible."""
    highest = _ceiling(fitness.dtype) if constrained else jnp.finfo(fitness.dtype).max
    return xp.where(fitness >= highest, np.inf, fitness)
