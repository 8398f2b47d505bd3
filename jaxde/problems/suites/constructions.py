"""What each CEC 2015 learning-based function is made of, following the organisers' program."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.problems import functions as f
from jaxde.problems.classic import Base

_SCALES: dict[Base, float] = {
    f.rastrigin: 0.0512,
    f.griewank: 6.0,
    f.rosenbrock: 0.02048,
    f.griewank_rosenbrock: 0.05,
    f.weierstrass: 0.005,
    f.schwefel: 10.0,
    f.katsuura: 0.05,
    f.happycat: 0.05,
    f.hgbat: 0.05,
}


def _scaled(base: Base, z: Array) -> Array:
    return base(_SCALES[base] * z if base in _SCALES else z)


class Hybrid(NamedTuple):
    """Base functions of consecutive pieces of z."""

    bases: tuple[Base, ...]
    tenths: tuple[int, ...]

    def lengths(self, dim: int) -> list[int]:
        """Each piece's length."""
        return [dim * tenth // 10 for tenth in self.tenths]

    def __call__(self, z: Array) -> Array:
        ends = np.cumsum([0, *self.lengths(len(z))])
        values = [_scaled(g, z[ends[k] : ends[k + 1]]) for k, g in enumerate(self.bases)]
        return sum(values[1:], values[0])


class Component(NamedTuple):
    """One term of a composition: its function, its reach sigma and its factor lambda."""

    base: Base
    sigma: float = 1.0
    factor: float = 1.0


_H1 = Hybrid((f.schwefel, f.rastrigin, f.elliptic), (3, 3, 4))
_H2 = Hybrid((f.griewank, f.weierstrass, f.rosenbrock, f.schaffer), (2, 2, 3, 3))
_H3 = Hybrid((f.schaffer, f.hgbat, f.rosenbrock, f.schwefel, f.elliptic), (1, 2, 2, 2, 3))

_TERMS: dict[int, list[tuple]] = {
    1: [(f.elliptic,)],
    2: [(f.cigar,)],
    3: [(f.ackley,)],
    4: [(f.rastrigin,)],
    5: [(f.schwefel,)],
    6: [(_H1,)],
    7: [(_H2,)],
    8: [(_H3,)],
    9: [(f.schwefel, 20), (f.rastrigin, 20), (f.hgbat, 20)],
    10: [(_H1, 10), (_H2, 30), (_H3, 50)],
    11: [
        (f.hgbat, 10, 10),
        (f.rastrigin, 10, 10),
        (f.schwefel, 10, 2.5),
        (f.weierstrass, 20, 25),
        (f.elliptic, 20, 1e-6),
    ],
    12: [
        (f.schwefel, 10, 2.5),
        (f.rastrigin, 20, 10),
        (f.elliptic, 20, 1e-6),
        (f.schaffer, 30, 10),
        (f.happycat, 30, 10),
    ],
    13: [(_H3, 10), (f.rastrigin, 10, 10), (_H1, 10), (f.schwefel, 20, 2.5), (f.schaffer, 20, 10)],
    14: [
        (f.happycat, 10, 10),
        (f.griewank_rosenbrock, 20, 2.5),
        (f.schwefel, 30, 2.5),
        (f.schaffer, 40, 10),
        (f.elliptic, 50, 1e-6),
        (f.cigar, 50, 1e-6),
        (f.rastrigin, 50, 10),
    ],
    15: [
        (f.rastrigin, 10, 0.1),
        (f.weierstrass, 10, 0.25),
        (f.happycat, 20, 0.1),
        (f.schwefel, 20, 0.025),
        (f.rosenbrock, 30, 1e-3),
        (f.hgbat, 30, 0.1),
        (f.katsuura, 40, 1e-5),
        (f.schaffer, 40, 10),
        (f.griewank_rosenbrock, 50, 0.025),
        (f.ackley, 50, 1e-3),
    ],
}
COMPONENTS = {number: [Component(*term) for term in terms] for number, terms in _TERMS.items()}


def evaluate(
    function: int, x: Array, shifts: Array, matrices: tuple[Array | None, ...], biases: Array
) -> Array:
    """The value less 100 * function. A matrix acts on a row vector, and includes any shuffle."""
    values, logs = [], []
    for k, (base, sigma, factor) in enumerate(COMPONENTS[function]):
        y, matrix = x - shifts[k], matrices[k]
        values.append(
            factor * _scaled(base, y if matrix is None else f.rotate(y, matrix)) + biases[k]
        )
        distance = f.sphere(y)
        log = (
            -distance / (2 * len(x) * sigma**2) - jnp.log(jnp.where(distance > 0, distance, 1)) / 2
        )
        logs.append(jnp.where(distance > 0, log, math.log(1e99)))
    if len(values) == 1:
        return values[0]
    # Logarithms keep float32 in range. Where float64 weights would all underflow, they are equal.
    highest = jnp.max(jnp.stack(logs))
    weights = [jnp.where(highest < -745, 1, jnp.exp(log - highest)) for log in logs]
    return sum(w * value for w, value in zip(weights, values, strict=True)) / jnp.asarray(
        sum(weights)
    )
