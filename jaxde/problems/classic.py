"""Build the usual test functions, plain or with a seeded shift and rotation."""

import inspect
import zlib
from collections.abc import Callable
from typing import Protocol

import numpy as np
from jax import Array

from jaxde import _limits
from jaxde._checks import check_count, check_flag
from jaxde.problems import functions
from jaxde.problems.problem import Problem
from jaxde.spec.problem import BuiltInFunction

Base = Callable[[Array], Array]


class _Family(Protocol):
    def __call__(
        self, dim: int, shift: bool = False, rotate: bool = False, instance: int = 0
    ) -> Problem: ...


CLASSIC: dict[str, _Family] = {}

_DOCSTRING = """Return the {name} problem on [-{half_width:g}, {half_width:g}]^dim.

With z = x - x_opt, its value is

```text
{formula}
```

Args:
    dim: The number of variables.
    shift: Whether to draw x_opt uniformly from the box. Otherwise each x_opt_i is {optimum:g}.
    rotate: Whether to multiply z by a random orthogonal matrix.
    instance: The seed of the shift and of the matrix.

Returns:
    A `Problem` whose minimum is 0, at its `x_opt`.
"""


def generator(purpose: str, instance: int) -> np.random.RandomState:
    """Return a seeded stream for one purpose. NumPy promises never to change `RandomState`."""
    return np.random.RandomState(
        [zlib.crc32(purpose.encode()), check_count("instance", instance, 0)]
    )


def orthogonal(random: np.random.RandomState, n: int) -> np.ndarray:
    """Draw a uniformly random orthogonal matrix."""
    q, r = np.linalg.qr(random.standard_normal((n, n)))
    return q * np.sign(np.diag(r))


def conditioned(random: np.random.RandomState, n: int, condition: float) -> np.ndarray:
    """Draw a random matrix whose singular values run from exactly 1 to exactly `condition`."""
    if n == 1:
        return np.ones((1, 1))
    left = orthogonal(random, n)
    right = orthogonal(random, n)
    u = random.uniform(size=n)
    return left * condition ** ((u - u.min()) / np.ptp(u)) @ right


def transformed(base: Base, x: Array, optimum: Array, matrix: Array | None = None) -> Array:
    """Return base((x - optimum) @ matrix)."""
    z = x - optimum
    return base(z if matrix is None else functions.rotate(z, matrix))


def _family(base: Base, half_width: float, plain_optimum: float = 0.0) -> _Family:
    """Return the public function that builds problems of this base function, and register it."""
    name = base.__name__

    def build(dim: int, shift: bool = False, rotate: bool = False, instance: int = 0) -> Problem:
        random = generator(f"{name} shift", instance)
        shift = check_flag("shift", shift)
        rotate = check_flag("rotate", rotate)
        dim = (_limits.ROTATED_VARIABLES if rotate else _limits.VARIABLES).count("dim", dim)
        optimum = (
            random.uniform(-half_width, half_width, dim) if shift else np.full(dim, plain_optimum)
        )
        matrix = orthogonal(generator(f"{name} matrix", instance), dim) if rotate else None
        changes = "shifted " * shift + "rotated " * rotate
        return Problem(
            BuiltInFunction(transformed, base),
            [(-half_width, half_width)] * dim,
            (optimum, matrix),
            x_opt=optimum,
            name=changes + name + (f" (instance {instance})" if changes else ""),
        )

    build.__name__ = build.__qualname__ = name
    build.__doc__ = _DOCSTRING.format(
        name=name,
        formula=inspect.cleandoc(base.__doc__ or "").removeprefix("Return "),
        half_width=half_width,
        optimum=plain_optimum,
    )
    CLASSIC[name] = build
    return build


sphere = _family(functions.sphere, 100)
rastrigin = _family(functions.rastrigin, 5.12)
griewank = _family(functions.griewank, 600)
ackley = _family(functions.ackley, 32)
rosenbrock = _family(functions.rosenbrock, 30, 1.0)
schwefel = _family(functions.schwefel, 500, functions.SCHWEFEL_OPTIMUM)
schwefel_1_2 = _family(functions.schwefel_1_2, 100)
schwefel_2_21 = _family(functions.schwefel_2_21, 100)
schwefel_2_22 = _family(functions.schwefel_2_22, 10)
elliptic = _family(functions.elliptic, 100)
cigar = _family(functions.cigar, 100)
discus = _family(functions.discus, 100)
zakharov = _family(functions.zakharov, 10)
step = _family(functions.step, 100)
salomon = _family(functions.salomon, 100)
levy = _family(functions.levy, 10, 1.0)
weierstrass = _family(functions.weierstrass, 0.5)
katsuura = _family(functions.katsuura, 5)
schaffer = _family(functions.schaffer, 100)
