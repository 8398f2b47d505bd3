"""How variation and migration change a component's variance (the biased one, divided by m)."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike


def variance_factor(F: ArrayLike, p_m: ArrayLike, m: int) -> Any:
    """E Var(trials) / Var(population) = 2 p_m F^2 - 2 p_m / m + p_m^2 / m + 1.

    Zaharie 2009, eq. 15, for rand/1 in a population of m.
    """
    return expected_variance(1.0, F, p_m, m)


def critical_F(p_m: ArrayLike, m: int, c: ArrayLike = 1.0) -> Any:
    """F_min = sqrt((c - 1) / (2 p_m) + 1 / m - p_m / (2 m)), where the variance factor is c.

    Zaharie 2009, eq. 16. Below it (at c = 1) the population shrinks even without selection.
    It is 0 where every F gives a factor above c.
    """
    p = np.asarray(p_m, dtype=float)
    if not np.all((p > 0) & (p <= 1)):
        raise ValueError(f"p_m must lie in (0, 1], not {p_m!r}.")
    return np.sqrt(np.maximum((np.asarray(c) - 1) / (2 * p) + (1 - p / 2) / m, 0))


def expected_variance(
    variance: ArrayLike,
    F: ArrayLike,
    p: ArrayLike,
    m: int,
    lam: ArrayLike = 0.0,
    best_offset: ArrayLike = 0.0,
) -> Any:
    """The trials' expected variance under rand-to-best/1 (Zaharie 2003, Theorem 1).

        (2 p F^2 + (1-p)^2 / m + (m-1)/m (p (1-lam)^2 + 1 - p)) variance
            + (m-1)/m p (1-p) lam^2 best_offset^2

    `best_offset` is the population's mean less its best member. The result is exact when no
    component is forced and the donors come from the whole population, the target included.
    """
    F, p, lam = np.asarray(F), np.asarray(p), np.asarray(lam)
    others = (m - 1) / m
    factor = 2 * p * F**2 + (1 - p) ** 2 / m + others * (p * (1 - lam) ** 2 + 1 - p)
    return factor * variance + others * p * (1 - p) * (lam * best_offset) ** 2


def _island_moments(islands: ArrayLike) -> tuple[np.ndarray, float]:
    values = np.asarray(islands, dtype=float)
    if values.ndim != 2:
        raise ValueError(f"islands must have shape (islands, members), not {values.shape}.")
    return values, (values.shape[1] - 1) / values.shape[1]


def migration_variance(islands: ArrayLike, p: float) -> np.ndarray:
    """Each island's expected variance when each member is replaced, with probability p, by a
    random member of the whole population: the model behind Zaharie 2003, eq. 9.

        (1-p) (1 - p / mu) Var(q) + (mu-1)/mu (p Var(x) + p (1-p) (mean(q) - mean(x))^2)

    `islands` holds one component, with a row for each island q of mu members. A swap moves two
    members, so with `operators.migrate` the share replaced exceeds its probability.
    """
    values, others = _island_moments(islands)
    gap = values.mean(axis=1) - values.mean()
    kept = (1 - p) * (1 - p / values.shape[1]) * values.var(axis=1)
    return kept + others * (p * values.var() + p * (1 - p) * gap**2)


def printed_migration_bounds(islands: ArrayLike, p: float) -> tuple[np.ndarray, np.ndarray]:
    """The lower and upper bounds on `migration_variance` as Zaharie 2003, eq. 9, prints them.

        (1-p)^2 Var(q) + p^2 k Var(x) - s   and   (1-p) Var(q) + p k Var(x) - s,
        with k = (mu-1)/mu and s = 2 p (1-p) k mean(q) mean(x)

    They fail simulation: s depends on where the origin is, and a variance does not.
    """
    values, others = _island_moments(islands)
    own, whole = values.var(axis=1), others * values.var()
    cross = 2 * p * (1 - p) * others * values.mean(axis=1) * values.mean()
    return (1 - p) ** 2 * own + p**2 * whole - cross, (1 - p) * own + p * whole - cross
