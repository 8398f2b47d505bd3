"""A function to minimise, with its bounds."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxde._checks import check_flag, check_number
from jaxde.problems.bounds import start_box
from jaxde.problems.layout import Layout


class Compiled:
    """A built-in problem's `fun`: one program for `problem(x)`, and unlike a `jit`, picklable."""

    def __init__(self, function: Callable[..., Any], *leading: Any) -> None:
        self._recipe = (function, *leading)
        self._program = jax.jit(functools.partial(function, *leading))

    def __call__(self, *arguments: Any) -> Any:
        return self._program(*arguments)

    def __reduce__(self) -> tuple[Any, ...]:
        return Compiled, self._recipe


def _as_arguments(fun: Callable[..., Any], args: Any, leading: int) -> tuple[Any, ...]:
    """Anything but a tuple is one argument; but a list is unpacked if `fun` needs that."""
    if isinstance(args, list):
        try:
            inspect.signature(fun).bind(*range(leading), args)
        except TypeError:
            return tuple(args)
        except ValueError:  # it has no signature
            pass
    return args if isinstance(args, tuple) else (args,)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Problem:
    """Minimise `fun(x, *args) + bias` inside `bounds`.

    Args:
        fun: Maps one point to a scalar.
        bounds: (low, high) pairs, an (n, 2) array, `scipy.optimize.Bounds`, or a dict or other
            pytree of (low, high), whose structure x then has. They are kept as an (n, 2) array.
        args: Further arguments of `fun`. New arrays of the same shape do not compile again.
        f_opt: The least value, from which errors are measured. With None, they are values.
        x_opt: Where it is reached, if known.
        name: What results call the problem. Default: the function's name.
        start_bounds: Where the first population lies. Default: the bounds.
        bias: A constant that is added after the search, so that float32 does not drown in it.
        host: True calls `fun` from Python, and False insists on compiling it. By default it is
            compiled if that gives the same values.
        vectorized: `fun` maps a population of shape (m, n) to m values.
        map: Evaluates a population as `map(function, points)`, as a pool's does. Implies `host`.
        constraints: SciPy's `LinearConstraint`, `NonlinearConstraint` or dicts, one or a list.
        equality_tol: How far a row with lb = ub may be missed and still count as met.
        integrality: True for each variable that must be a whole number.
        log_scale: True, or True for each variable, to search its logarithm.
        noisy: `fun(x, key, *args)` gets a fresh JAX key for each evaluation.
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
    host: bool | None = None
    vectorized: bool = False
    map: Callable[..., Any] | None = None
    constraints: Any = ()
    equality_tol: float = 1e-6
    integrality: Any = None
    log_scale: Any = None
    noisy: bool = False
    _layout: Layout = dataclasses.field(default_factory=Layout)

    def __post_init__(self) -> None:
        if not callable(self.fun):
            raise ValueError(f"fun must be a function of one point, not {self.fun!r}.")
        host = None if self.host is None else check_flag("host", self.host)
        vectorized, noisy = (
            check_flag("vectorized", self.vectorized),
            check_flag("noisy", self.noisy),
        )
        if self.map is not None and (vectorized or not callable(self.map)):
            raise ValueError("map must be a function such as pool.map, without vectorized=True.")
        if self.map is not None and host is False:
            raise ValueError("map calls the function from Python: leave out host=False.")
        given = Layout(self.bounds)
        layout = given if given.structured else self._layout
        box = layout.box("bounds", self.bounds)
        n, start, listed = len(box), self.start_bounds, self.constraints
        if layout.structured and layout.size != n:
            raise ValueError(f"bounds has {n} pairs, but the problem has {layout.size} variables.")
        if not isinstance(listed, list | tuple):
            listed = () if listed is None else (listed,)
        x_opt = None if self.x_opt is None else layout.flatten("x_opt", self.x_opt, n).astype(float)
        vars(self).update(
            bounds=box,
            start_bounds=start_box(
                box, None if start is None else layout.box("start_bounds", start)
            ),
            args=_as_arguments(self.fun, self.args, 1 + noisy),
            f_opt=None if self.f_opt is None else check_number("f_opt", self.f_opt),
            x_opt=x_opt,
            name=str(self.name or getattr(self.fun, "__name__", type(self.fun).__name__)),
            bias=check_number("bias", self.bias),
            host=True if self.map is not None else host,
            vectorized=vectorized,
            constraints=tuple(listed),
            equality_tol=check_number("equality_tol", self.equality_tol, 0),
            integrality=layout.flags("integrality", self.integrality, n),
            log_scale=layout.flags("log_scale", self.log_scale, n),
            noisy=noisy,
            _layout=layout,
        )

    @property
    def dim(self) -> int:
        """The number of variables, n."""
        return len(self.bounds)

    @property
    def _floor(self) -> float:
        """The value of `fun`, which lacks the bias, from which errors are measured."""
        return (self.f_opt or 0.0) - self.bias

    @property
    def _built_in(self) -> bool:
        return isinstance(self.fun, Compiled)

    def __repr__(self) -> str:
        return f"<Problem {self.name!r}, n = {self.dim}>"

    def __call__(self, x: Any, key: Any = None) -> Any:
        """The value at a point, or at each row; in float64, unless under the caller's `jit`.

        A noisy problem needs a JAX `key`.
        """
        from jaxde.objective.calling import values_at  # it needs Problem

        if self._layout.structured and not isinstance(x, np.ndarray | jax.Array):
            x = self._layout.flatten("x", x, self.dim)
        if np.shape(x)[-1:] != (self.dim,) or np.ndim(x) > 2:
            raise ValueError(
                f"x must have shape ({self.dim},) or (m, {self.dim}), not {np.shape(x)}."
            )
        if self.noisy == (key is None):
            raise ValueError("a noisy problem is called as problem(x, key), and no other is.")
        return values_at(self, x, key)
