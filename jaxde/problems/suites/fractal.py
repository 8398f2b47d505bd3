"""CEC 2008 F7, MacNish's FastFractal "DoubleDip"."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

_CELLS = [(resolution, cell) for resolution in (1, 2, 4) for cell in range(1, resolution + 1)]


class Bumps(NamedTuple):
    """A row a bump and a column a coordinate. A bump that is absent has height 0."""

    centre: Any
    sharpness: Any  # 1 / width
    height: Any


def bumps(seed: int, dim: int) -> Bumps:
    """Each coordinate's bumps, from the organisers' linear congruential generator."""
    states = [seed]
    for _ in range(16385):
        states.append((1664525 * states[-1] + 1013904223) % 2**32)
    table = np.array(states[2:]) / (2**32 - 1)
    rows = []
    for resolution, cell in _CELLS:
        k = 6 * np.arange(dim) + resolution + cell - 1
        for bump in (0, 1):
            sharpness = resolution * (2 - table[(k + 1 + 2 * bump) % 16384])
            centre = (cell - table[(k + 2 + 2 * bump) % 16384]) / resolution
            present = bump < np.floor(3 * table[(k + 1) % 256])
            rows.append((centre, sharpness, present / sharpness))
    return Bumps(*np.ascontiguousarray(np.swapaxes(rows, 0, 1)))


def _landscape(t: Any, bumps: Bumps, xp: Any) -> Any:
    total = 0.0
    for row in range(len(bumps.centre)):
        offset = t - bumps.centre[row]
        square = ((offset - xp.round(offset)) * bumps.sharpness[row]) ** 2
        dip = 1 + square * (-392 + square * (3088 - 6144 * square))
        total += xp.where(square < 0.25, bumps.height[row] * dip, 0)
    return total


def _twist(y: Any, symmetric: bool, xp: Any) -> Any:
    r = y - xp.trunc(y)
    return 4 * (r * (1 - (abs(r) if symmetric else r))) ** 2


def fast_fractal(symmetric: bool, x: Array, bumps: Bumps) -> Array:
    """sum_j L_j(x_j + twist(x_(j-1))), cyclically."""
    first, rest = (Bumps(*(part[:, cut] for part in bumps)) for cut in (np.s_[:1], np.s_[1:]))
    wrapped = _landscape(x[:1] + _twist(x[-1:], symmetric, jnp), first, jnp)
    return wrapped[0] + jnp.sum(_landscape(x[1:] + _twist(x[:-1], symmetric, jnp), rest, jnp))


@functools.lru_cache(maxsize=8)
def minimum(seed: int, dim: int) -> tuple[np.ndarray, float]:
    """The least point and value. The twist can be undone, so each L_j is minimised alone."""
    landscape, spacing = bumps(seed, dim), 1 / 512
    grid = np.arange(0, 1, spacing)
    values = _landscape(grid[:, None], landscape, np)
    is_dip = (values <= np.roll(values, 1, axis=0)) & (values <= np.roll(values, -1, axis=0))
    candidates = grid[np.argsort(np.where(is_dip, values, np.inf), axis=0)[:4]]
    for _ in range(9):
        nearby = candidates + np.linspace(-spacing, spacing, 9)[:, None, None]
        lowest = _landscape(nearby, landscape, np).argmin(axis=0)
        candidates, spacing = np.take_along_axis(nearby, lowest[None], axis=0)[0], spacing / 4
    values = _landscape(candidates, landscape, np)
    wanted = x = candidates[values.argmin(axis=0), np.arange(dim)]
    for _ in range(200):  # a contraction: the twist's slope is below 0.77 on [0, 1)
        x = (wanted - _twist(np.roll(x, 1), False, np)) % 1
    return x, float(values.min(axis=0).sum())
