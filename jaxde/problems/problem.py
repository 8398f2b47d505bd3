"""Define `Problem`: a function to minimise, with its bounds and options."""

import dataclasses

import jax
import numpy as np

from jaxde._types import Numbers, PyTree
from jaxde.objective.problem_call import values_at
from jaxde.spec.problem import ProblemSpec


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Problem(ProblemSpec):
    """Describes the problem of minimising `fun(x, *args) + bias` inside `bounds`.

    Args:
        fun: Maps one point to a scalar.
        bounds: (low, high) pairs, an (n, 2) array, `scipy.optimize.Bounds`, or a dict or other
            pytree of (low, high), whose structure x then has. An `Integer` or a `Choice` may stand
            for a pair. They are kept as an (n, 2) array.
        args: Further arguments of `fun`. New arrays of the same shape do not compile again.
        f_opt: The least value, from which errors are measured. With None, errors are values.
        x_opt: Where the least value is reached, if known.
        name: What results call the problem. Default: the function's name.
        start_bounds: Where the first population lies. Default: the bounds.
        bias: A constant that is added after the search, so that float32 does not drown in it.
        host: True calls `fun` from Python, and False insists on compiling it. By default `fun`
            is compiled if that is known to be safe.
        vectorized: `fun` maps points of shape (m, n) to m values. It must treat the rows
            independently, since a sweep passes the rows of many runs at once.
        map: Evaluates a population as `map(function, points)`, as a pool's does. Implies `host`.
        workers: How many calls run at once: in a pool of processes, unless `executor` or `map` is
            given. -1 means one for each core. This and the next three imply `host`.
        executor: A `concurrent.futures.Executor` or a Dask client that makes the calls.
        timeout: The seconds that one call may take.
        on_error: "raise", or "nan" to count a call that fails as NaN and go on.
        constraints: SciPy's `LinearConstraint`, `NonlinearConstraint` or dicts, one or a list.
        equality_tol: How far a row with lb = ub may be missed and still count as met.
        integrality: True for each variable that must be a whole number.
        log_scale: True, or True for each variable, to search its logarithm.
        noisy: `fun(x, key, *args)` gets a fresh JAX key for each evaluation.

    Examples:
        >>> import jaxde
        >>> problem = jaxde.Problem(lambda x, a: ((x - a) ** 2).sum(), [(-5, 5)] * 2, args=(1.0,))
        >>> problem.dim, float(problem([1, 3]))
        (2, 4.0)
    """

    def __repr__(self) -> str:
        return f"<Problem {self.name!r}, n = {self.dim}>"

    def __call__(self, x: PyTree, key: jax.Array | None = None) -> Numbers:
        """Evaluate the problem at a point, or at each row of a matrix.

        Args:
            x: A point in the structure of the bounds, or an array of shape (n,) or (m, n).
            key: A JAX key, which a noisy problem needs and no other takes.

        Returns:
            The value with its bias, or m values; in float64, unless under the caller's `jit`.
        """
        if self._layout.structured and not isinstance(x, np.ndarray | jax.Array):
            x = self._layout.flatten("x", x, self.dim)
        if np.shape(x)[-1:] != (self.dim,) or np.ndim(x) > 2:
            raise ValueError(
                f"x must have shape ({self.dim},) or (m, {self.dim}), not {np.shape(x)}."
            )
        if self.noisy == (key is None):
            raise ValueError("a noisy problem is called as problem(x, key), and no other is.")
        return values_at(self, x, key)
