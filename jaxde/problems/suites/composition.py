"""Build the hybrid and composition functions of CEC 2015, 2017 and 2022.

The formulas follow the organisers' programs. The data is either official or seeded.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.problems import functions as f
from jaxde.problems.classic import Base, conditioned
from jaxde.problems.problem import Problem
from jaxde.problems.suites.data import DataFolder
from jaxde.spec.problem import BuiltInFunction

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


def _lunacek(y: Array, signs_from: Array, matrix: Array | None) -> Array:
    t = jnp.where(signs_from < 0, -0.2, 0.2).astype(y.dtype) * y
    return f.lunacek(t, t if matrix is None else f.rotate(t, matrix))


class Hybrid(NamedTuple):
    """Sums base functions of consecutive pieces of z, whose lengths are given in tenths."""

    bases: tuple[Callable[..., Array], ...]
    tenths: tuple[int, ...]

    def lengths(self, dim: int) -> list[int]:
        """Return the length of each piece."""
        return [dim * tenth // 10 for tenth in self.tenths]

    def __call__(self, z: Array, shift: Array) -> Array:
        ends = np.cumsum([0, *self.lengths(len(z))])
        values = []
        for base, start, stop in zip(self.bases, ends[:-1], ends[1:], strict=True):
            # The organisers' programs read the first entries for these two, so we must too.
            if base is f.lunacek:
                values.append(_lunacek(z[start:stop], shift[: stop - start], None))
            elif base is f.schaffer_7:
                values.append(_scaled(base, z[: stop - start]))
            else:
                values.append(_scaled(base, z[start:stop]))
        return sum(values[1:], values[0])


class Component(NamedTuple):
    """Holds one term of a composition: its function, its width sigma and its factor lambda."""

    base: Callable[..., Array]
    sigma: float = 1.0
    factor: float = 1.0


def components(terms: Mapping[int, list[tuple[Any, ...]]]) -> dict[int, tuple[Component, ...]]:
    """Convert a suite's table of (base, sigma, lambda) to components."""
    return {number: tuple(Component(*term) for term in listed) for number, listed in terms.items()}


def _value(base: Callable[..., Array], y: Array, shift: Array, matrix: Array | None) -> Array:
    if base is f.lunacek:
        return _lunacek(y, shift, matrix)
    z = y if matrix is None else f.rotate(y, matrix)
    return base(z, shift) if isinstance(base, Hybrid) else _scaled(base, z)


def evaluate(
    parts: tuple[Component, ...],
    x: Array,
    shifts: Array,
    matrices: tuple[Array | None, ...],
    biases: Array,
    factors: Sequence[Array | float] | None = None,
) -> Array:
    """Return a composition's value without the problem's bias.

    A matrix acts on a row vector, and includes any shuffle. `factors` replace the components' own.
    """
    if factors is None:
        factors = [part.factor for part in parts]
    values, logs = [], []
    for k, (base, sigma, _) in enumerate(parts):
        y = x - shifts[k]
        values.append(factors[k] * _value(base, y, shifts[k], matrices[k]) + biases[k])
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
    weighted = sum(weight * value for weight, value in zip(weights, values, strict=True))
    return weighted / jnp.asarray(sum(weights))


Blocks = Sequence[tuple[int, float]]  # the size and the condition number of each

# Variables mix only within blocks of these sizes, as in the official matrices.
BLOCKS = {
    10: [3, 3, 4],
    30: [2, 3, 4, 5, 7, 9],
    50: [3, 4, 5, 6, 6, 8, 8, 10],
    100: [6, 6, 8, 8, 10, 10, 12, 12, 14, 14],
}


def alternating(sizes: Sequence[int]) -> Blocks:
    """Return blocks of these sizes, with the condition numbers 1, 2, 1, ..."""
    return [(size, 1 + place % 2) for place, size in enumerate(sizes)]


# For the compositions of 2017 and 2022. The official blocks of 4 and 2 have irregular condition
# numbers, for which 10 stands in.
COMPOSITION_BLOCKS: dict[int, Blocks] = {
    10: [(6, 1), (4, 10)],
    20: alternating([6, 6, 8]),
    30: [*alternating([6, 6, 8, 8]), (2, 10)],
    50: [*alternating([6, 6, 8, 8, 10, 10]), (2, 10)],
    100: alternating(BLOCKS[100]),
}


class Data(NamedTuple):
    """Holds a function's shifts, matrices and shuffles, with a row for each component."""

    shifts: np.ndarray
    matrices: np.ndarray
    shuffles: np.ndarray


def cut_shifts(rows: np.ndarray, dim: int, flat: bool) -> np.ndarray:
    """Cut a shift from each row of 100: its first `dim` numbers, or if `flat` the next of all."""
    if flat:
        return rows.ravel()[: len(rows) * dim].reshape(len(rows), dim)
    return rows[:, :dim]


def read_data(
    folder: DataFolder, function: int, dim: int, parts: Sequence[Component], flat: bool = False
) -> Data:
    """Read the organisers' data for a function. See `cut_shifts` for `flat`."""
    count = len(parts)
    shuffles = np.tile(np.arange(dim), (count, 1))
    if any(isinstance(part.base, Hybrid) for part in parts):
        stem = f"shuffle_data_{function}_D{dim}"
        shuffles = folder.rows(stem, count, dim) - 1
        if (np.sort(shuffles) != np.arange(dim)).any():
            raise folder.damaged(stem, f"it does not hold permutations of 1 to {dim}")
    shifts = cut_shifts(folder.rows(f"shift_data_{function}", count, 100), dim, flat)
    matrices = folder.rows(f"M_{function}_D{dim}", count, dim * dim).reshape(count, dim, dim)
    return Data(shifts, matrices, shuffles.astype(int))


def seeded_shifts(random: np.random.RandomState, count: int, dim: int) -> np.ndarray:
    """Draw one uniform shift in [-80, 80], or several from a Latin hypercube of ten."""
    if count == 1:
        return random.uniform(-80, 80, (1, 100))[:, :dim]
    intervals = np.argsort(random.uniform(size=(10, 100)), axis=0)
    return (-80 + 16 * (intervals + random.uniform(size=(10, 100))))[:count, :dim]


def seeded_data(random: np.random.RandomState, shifts: np.ndarray, blocks: Blocks) -> Data:
    """Draw a block-diagonal matrix for each shift, with its variables in a random order."""
    dim = shifts.shape[1]
    matrices, shuffles = [], []
    for _ in shifts:
        diagonal, end = np.zeros((dim, dim)), 0
        for size, condition in blocks:
            diagonal[end : end + size, end : end + size] = conditioned(random, size, condition)
            end += size
        order = random.permutation(dim)
        matrices.append(diagonal[order][:, order])
        shuffles.append(np.argsort(order))
    return Data(shifts, np.array(matrices), np.array(shuffles))


def make_problem(
    name: str,
    parts: tuple[Component, ...],
    data: Data,
    biases: np.ndarray,
    f_opt: float,
    unrotated: int | None = None,
    x_opt: np.ndarray | None = None,
    *,
    seeded: bool,
) -> Problem:
    """Build the problem. The organisers' program ignores the matrix of component `unrotated`."""
    matrices: list[np.ndarray | None] = []
    for part, matrix, shuffle in zip(parts, data.matrices, data.shuffles, strict=True):
        if isinstance(part.base, Hybrid):
            matrix = matrix[shuffle]
        matrices.append(matrix.T.copy())
    if unrotated is not None:
        matrices[unrotated] = None
    return Problem(
        BuiltInFunction(evaluate, parts),
        [(-100, 100)] * data.shifts.shape[1],
        (data.shifts, tuple(matrices), biases),
        f_opt=f_opt,
        x_opt=data.shifts[biases.argmin()] if x_opt is None else x_opt,
        name=name,
        _seeded=seeded,
        bias=f_opt,
    )
