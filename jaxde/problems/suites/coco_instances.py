"""The random numbers behind COCO's instances of the BBOB functions."""

import math

import numpy as np

_MODULUS = 2**31 - 1


def uniform(count: int, seed: int) -> np.ndarray:
    """Park and Miller's generator, through Bays and Durham's shuffle of 32 slots."""
    states = [seed]
    for _ in range(40 + count):
        states.append(16807 * states[-1] % _MODULUS)
    slots, drawn = states[40:8:-1], [states[40]]
    for state in states[41:]:
        slot = drawn[-1] // 67108865
        drawn.append(slots[slot])
        slots[slot] = state
    return np.array(drawn[1:]) / _MODULUS


def normal(count: int, seed: int) -> np.ndarray:
    """Box and Muller's transformation of twice as many uniform numbers."""
    radius, angle = uniform(2 * count, seed).reshape(2, count)
    return np.sqrt(-2 * np.log(radius)) * np.cos(2 * np.pi * angle)


def optimum(dim: int, seed: int) -> np.ndarray:
    """A point of a grid in [-4, 4]^dim, with no coordinate 0."""
    x = 8 * np.floor(1e4 * uniform(dim, seed)) / 1e4 - 4
    return np.where(x == 0, -1e-5, x)


def least_value(seed: int) -> float:
    """A Cauchy number with two decimals, kept in [-1000, 1000]."""
    cauchy = normal(1, seed)[0] / normal(1, seed + 1)[0]
    return min(max(math.floor(1e4 * cauchy + 0.5) / 100, -1000), 1000)


def rotation(dim: int, seed: int) -> np.ndarray:
    """An orthogonal matrix that acts on a row vector.

    It is made by Gram and Schmidt's method, as COCO's is: a QR factorisation would round otherwise,
    and the rugged functions magnify that.
    """
    rows = normal(dim * dim, seed).reshape(dim, dim)
    for k, row in enumerate(rows):
        row /= math.sqrt(np.cumsum(row * row)[-1])
        rows[k + 1 :] -= np.cumsum(rows[k + 1 :] * row, axis=1)[:, -1:] * row
    return rows
