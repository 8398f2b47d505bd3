"""The usual test functions: plain, shifted or rotated."""

from collections.abc import Callable
from typing import Protocol

import numpy as np
from jax import Array

from jaxde._checks import check_count, check_flag
from jaxde.problems import functions
from jaxde.problems.instances import generator, orthogonal
from jaxde.problems.problem import Compiled, Problem

Base = Callable[[Array], Array]


class _Family(Protocol):
    def __call__(
        self, dim: int, shift: bool = False, rotate: bool = False, instance: int = 0
    ) -> Problem: ...


CLASSIC: dict[str, _Family] = {}


def transformed(base: Base, x: Array, optimum: Array, matrix: Array | None = None) -> Array:
    """base((x - optimum) @ matrix)"""
    z = x - optimum
    return base(z if matrix is None else functions.rotate(z, matrix))


def _family(base: Base, reach: float, plain_optimum: float = 0.0) -> _Family:
    name = base.__name__

    def build(dim: int, shift: bool = False, rotate: bool = False, instance: int = 0) -> Problem:
        dim, random = check_count("dim", dim), generator(f"{name} shift", instance)
        shift, rotate = check_flag("shift", shift), check_flag("rotate", rotate)
        optimum = random.uniform(-reach, reach, dim) if shift else np.full(dim, plain_optimum)
        matrix = orthogonal(generator(f"{name} matrix", instance), dim) if rotate else None
        changes = "shifted " * shift + "rotated " * rotate
        return Problem(
            Compiled(transformed, base),
            [(-reach, reach)] * dim,
            (optimum, matrix),
            x_opt=optimum,
            name=changes + name + (f" (instance {instance})" if changes else ""),
        )

    build.__name__ = build.__qualname__ = name
    build.__doc__ = f"""{base.__doc__}

    z = x - x_opt, on [-{reach:g}, {reach:g}]^dim, with minimum 0 at x_i = {plain_optimum:g}.
    `shift` draws x_opt uniformly from that box, and `rotate` multiplies z by a random orthogonal
    matrix; `instance` seeds both.
    """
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
