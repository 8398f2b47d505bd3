"""Seeded shifts and matrices."""

import zlib

import numpy as np

from jaxde._checks import check_count


def generator(purpose: str, instance: int) -> np.random.RandomState:
    """A stream for one purpose. RandomState, because NumPy promises never to change it."""
    return np.random.RandomState(
        [zlib.crc32(purpose.encode()), check_count("instance", instance, 0)]
    )


def orthogonal(random: np.random.RandomState, n: int) -> np.ndarray:
    """A uniformly random orthogonal matrix."""
    q, r = np.linalg.qr(random.standard_normal((n, n)))
    return q * np.sign(np.diag(r))


def conditioned(random: np.random.RandomState, n: int, condition: float) -> np.ndarray:
    """A random matrix whose singular values run from exactly 1 to exactly `condition`."""
    if n == 1:
        return np.ones((1, 1))
    left, right, u = orthogonal(random, n), orthogonal(random, n), random.uniform(size=n)
    return left * condition ** ((u - u.min()) / np.ptp(u)) @ right
