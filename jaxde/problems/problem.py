"""A function to minimise, with its bounds."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxde._checks import check_number
from jaxde._precision import under_transformation, wants_x64
from jaxde.problems.bounds import as_box, start_box


class Compiled:
    """A built-in problem's `fun`: one program for `problem(x)`, and unlike a `jit`, picklable."""

    def __init__(self, function: Callable[..., Any], *leading: Any) -> None:
        self._recipe = (function, *leading)
        self._program = jax.jit(functools.partial(function, *leading))

    def __call__(self, *arguments: Any) -> Any:
        return self._program(*arguments)

    def __reduce__(self) -> tuple[Any, ...]:
        return Compiled, self._recipe


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Problem:
    """Minimise `fun(x, *args) + bias` for x of shape (n,) inside `bounds`.

    Args:
        fun: Maps one point to a scalar. It is written with `jax.numpy`, unless `host`.
        bounds: (low, high) pairs, an (n, 2) array or `scipy.optimize.Bounds`.
        args: Further arguments of `fun`. New data of the same shape does not compile again.
        f_opt: The least value, from which errors are measured. With None, they are values.
        x_opt: Where it is reached, if known.
        name: What results call the problem. Default: the function's name.
        start_bounds: Where the first population lies. Default: the bounds.
        bias: A constant that is added after the search, so that float32 does not drown in it.
        host: Call `fun` from Python with NumPy arrays, instead of compiling it.
        vectorized: `fun` maps a population of shape (m, n) to m values.
        map: Evaluates a population as `map(function, points)`, as a pool's does. Implies `host`.
    """

    fun: Callable[..., Any]
    bounds: Any
    args: Any = ()
    f_opt: float | None = 0.0
    _: dataclasses.KW_ONLY
    x_opt: Any = None
    name: str = ""
    start_bounds: Any = None
    bias: float = 0.0
    host: bool = False
    vectorized: bool = False
    map: Callable[..., Any] | None = None

    def __post_init__(self) -> None:
        if not callable(self.fun):
            raise ValueError(f"fun must be a function of one point, not {self.fun!r}.")
        if self.map is not None and (self.vectorized or not callable(self.map)):
            raise ValueError("map must be a function such as pool.map, without vectorized=True.")
        box = as_box("bounds", self.bounds)
        checked = {
            "bounds": box,
            "start_bounds": start_box(box, self.start_bounds),
            "args": self.args if isinstance(self.args, tuple) else (self.args,),
            "f_opt": None if self.f_opt is None else check_number("f_opt", self.f_opt),
            "x_opt": None if self.x_opt is None else np.array(self.x_opt, dtype=float),
            "name": str(self.name or getattr(self.fun, "__name__", type(self.fun).__name__)),
            "bias": check_number("bias", self.bias),
            "host": bool(self.host) or self.map is not None,
        }
        vars(self).update(checked)

    @property
    def dim(self) -> int:
        """The number of variables, n."""
        return len(self.bounds)

    @property
    def _floor(self) -> float:
        """The value of `fun`, which lacks the bias, from which errors are measured."""
        return (self.f_opt or 0.0) - self.bias

    def __repr__(self) -> str:
        return f"<Problem {self.name!r}, n = {self.dim}>"

    def __call__(self, x: Any) -> Any:
        """The value at a point, or at each row; in float64, unless under the caller's `jit`."""
        if np.shape(x)[-1:] != (self.dim,) or np.ndim(x) > 2:
            raise ValueError(
                f"x must have shape ({self.dim},) or (m, {self.dim}), not {np.shape(x)}."
            )
        if self.host:
            return self._values(np.array(x, dtype=float))[()]
        if under_transformation():
            return self._values(jnp.asarray(x, float))
        with jax.enable_x64(wants_x64(None)):
            return np.asarray(self._values(jnp.asarray(x, float)))[()]

    def _values(self, x: Any) -> Any:
        points = x.reshape(-1, self.dim)
        if self.vectorized:
            values = self.fun(points, *self.args)
        elif self.host:
            values = [self.fun(point, *self.args) for point in points]
        else:
            values = jax.vmap(lambda point: self.fun(point, *self.args))(points)
        xp: Any = np if self.host else jnp
        return xp.asarray(values).reshape(x.shape[:-1]) + self.bias
