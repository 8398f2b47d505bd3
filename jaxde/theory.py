"""Compute the closed forms of Zaharie's papers, in NumPy.

The first half gives how many of n components a crossover takes from the mutant (Zaharie 2009,
sections 3 and 5.2). The second gives how variation and migration change a component's variance:
the biased one, divided by the population's size m. Arguments broadcast, except the sizes, and
scalar arguments give a scalar.
"""

import numpy as np
from numpy.typing import ArrayLike

from jaxde import _limits
from jaxde._checks import match_name
from jaxde._types import Numbers

__all__ = [
    "CROSSOVERS",
    "critical_F",
    "crossover_rate",
    "expected_length",
    "expected_variance",
    "length_distribution",
    "migration_variance",
    "mutation_probability",
    "nominal_scaled_probability",
    "printed_migration_bounds",
    "uniform_p_m_cdf",
    "uniform_p_m_density",
    "uniform_p_m_quantile",
    "variance_factor",
]

CROSSOVERS = ("bin", "exp", "exp-scaled", "segment", "contiguous", "exp-shuffled")


def _law_of(crossover: str) -> str:
    """Return the crossover's standard name, or "exp" for the one that has the same lengths."""
    return match_name("crossover", crossover, CROSSOVERS).removesuffix("-shuffled")


def _probability(name: str, value: ArrayLike) -> np.ndarray:
    array = np.asarray(value, dtype=float)
    if not np.all((array >= 0) & (array <= 1)):
        raise ValueError(f"{name} must lie in [0, 1], not {value!r}.")
    return array


def _floor(value: np.ndarray) -> np.ndarray:
    # 0.29 * 100 falls just below 29 in floating point.
    return np.floor(value * (1 + 4 * np.finfo(float).eps))


def _geometric(CR: np.ndarray, n: int) -> np.ndarray:
    """Return the weights of eq. 13, normalised by their sum so that nothing cancels near CR = 1."""
    weights = CR[..., None] ** np.arange(n)
    return weights / weights.sum(axis=-1, keepdims=True)


def _scaled_lengths(CR: np.ndarray, n: int) -> np.ndarray:
    lengths = np.arange(1, n + 1)
    return np.minimum(n, lengths + _floor(lengths * CR[..., None] * (n - 1) / (n + 1)))


def length_distribution(crossover: str, CR: ArrayLike, n: int) -> np.ndarray:
    """Compute the distribution of L, the number of components that come from the mutant.

    - bin, contiguous: 1 + Binomial(n - 1, CR) (Zaharie 2009, eq. 5).
    - exp, exp-shuffled: (1 - CR) CR^(h-1) for h < n, and CR^(n-1) for h = n (eq. 9).
    - exp-scaled: min(n, K + floor(K CR (n-1)/(n+1))), P(K = h) proportional to CR^h (eq. 13).
    - segment: always floor(CR (n - 1) + 1) (Algorithm 5).

    Returns:
        The probabilities of L = 1, ..., n, on a last axis after those of CR.

    Examples:
        >>> length_distribution("exp", CR=0.5, n=3)
        array([0.5 , 0.25, 0.25])
    """
    crossover = _law_of(crossover)
    rate = _probability("CR", CR)
    n = _limits.VARIABLES.count("n", n)
    column = rate[..., None]
    lengths = np.arange(1, n + 1)
    if crossover == "exp":
        return column ** (lengths - 1) * np.where(lengths < n, 1 - column, 1)
    if crossover == "segment":
        return (lengths == _floor(column * (n - 1)) + 1).astype(float)
    if crossover == "exp-scaled":
        rows = [
            np.bincount(_scaled_lengths(one, n).astype(int) - 1, _geometric(one, n), n)
            for one in rate.ravel()
        ]
        return np.reshape(rows, (*rate.shape, n))
    from scipy.stats import binom  # slow to import

    return binom.pmf(lengths - 1, n - 1, column)


def expected_length(crossover: str, CR: ArrayLike, n: int) -> Numbers:
    """Compute E(L), the expected number of components that come from the mutant.

    It is (n - 1) CR + 1 for bin, and (1 - CR^n) / (1 - CR) for exp (Zaharie 2009, eqs. 6, 10). The
    other crossovers follow from `length_distribution`.

    Returns:
        E(L), from 1 to n, for each CR.
    """
    crossover = _law_of(crossover)
    rate = _probability("CR", CR)
    n = _limits.VARIABLES.count("n", n)
    if crossover == "exp":
        with np.errstate(divide="ignore", invalid="ignore"):
            ratio = -np.expm1(n * np.log(rate)) / (1 - rate)
        return np.where(rate == 1, n, np.clip(ratio, 1, n))[()]
    if crossover == "segment":
        return _floor(rate * (n - 1)) + 1
    if crossover == "exp-scaled":
        return (_geometric(rate, n) * _scaled_lengths(rate, n)).sum(axis=-1)
    return (n - 1) * rate + 1


def mutation_probability(crossover: str, CR: ArrayLike, n: int) -> Numbers:
    """Compute p_m = E(L) / n, the chance that a component is mutated (Zaharie 2009, eqs. 4, 8).

    For exp-scaled this is the true share; see `nominal_scaled_probability` for the paper's.

    Returns:
        p_m, from 1/n to 1, for each CR.

    Examples:
        >>> round(float(mutation_probability("exp", CR=0.9, n=100)), 4)
        0.1
    """
    return expected_length(crossover, CR, n) / n


def nominal_scaled_probability(CR: ArrayLike, n: int) -> Numbers:
    """Compute the p_m that Table 1 of Zaharie 2009 prints for Algorithm 4 (exp-scaled).

    It is (1 / (n (1 - CR)) - CR^n / (1 - CR^n)) (1 + CR (n - 1) / (n + 1)), which ignores both
    the floor and the cap at n, and so overstates the true share.

    Returns:
        The paper's p_m for each CR.
    """
    rate = _probability("CR", CR)
    n = _limits.VARIABLES.count("n", n)
    return _geometric(rate, n) @ np.arange(1, n + 1) / n * (1 + rate * (n - 1) / (n + 1))


def crossover_rate(crossover: str, p_m: ArrayLike, n: int) -> Numbers:
    """Invert `mutation_probability`; for exp, find the root of Polakova 2016, eq. 4.

    The p_m of segment and exp-scaled rises in steps, so the nearest step is taken. A p_m that no
    CR reaches is an error: below 1/n, or above about 3/4 for exp-scaled.

    Returns:
        The CR that gives each p_m.

    Examples:
        >>> round(float(crossover_rate("exp", p_m=0.1, n=100)), 4)
        0.9
    """
    crossover = _law_of(crossover)
    wanted = _probability("p_m", p_m)
    n = _limits.VARIABLES.count("n", n)
    least, most = mutation_probability(crossover, [0, 1], n)
    if np.any((wanted < least * (1 - 1e-9)) | (wanted > most * (1 + 1e-9))):
        raise ValueError(
            f"p_m = {wanted} is out of reach of {crossover} crossover at n = {n}: "
            f"choose p_m in [{least:.6g}, {most:.6g}], or give CR."
        )
    if crossover in ("bin", "contiguous", "segment"):
        length = np.round(wanted * n) if crossover == "segment" else wanted * n
        return np.clip((length - 1) / max(n - 1, 1), 0, 1)
    low, high = np.zeros_like(wanted), np.ones_like(wanted)
    for _ in range(60):
        middle = (low + high) / 2
        enough = mutation_probability(crossover, middle, n) >= wanted
        low = np.where(enough, low, middle)
        high = np.where(enough, middle, high)
    if crossover == "exp-scaled":
        # Step clear of the jump, which float32 would otherwise round across.
        low, high = np.maximum(low - 2e-6, 0), np.minimum(high + 2e-6, 1)
    low_miss, high_miss = (abs(mutation_probability(crossover, c, n) - wanted) for c in (low, high))
    nearest = np.where(low_miss <= high_miss, low, high)
    return np.where(wanted <= least, 0.0, np.where(wanted >= most, 1.0, nearest))[()]


def uniform_p_m_density(CR: ArrayLike, n: int) -> Numbers:
    """Compute the density of CR that makes exp's p_m uniform on [1/n, 1] (Zaharie 2009, eq. 18).

    It equals (1 + 2 CR + ... + (n - 1) CR^(n-2)) / (n - 1). At n = 1, CR is uniform.

    Returns:
        The density at each CR.
    """
    powers = np.arange(1, max(_limits.VARIABLES.count("n", n), 2))
    return (powers * _probability("CR", CR)[..., None] ** (powers - 1)).mean(axis=-1)


def uniform_p_m_cdf(CR: ArrayLike, n: int) -> Numbers:
    """Integrate `uniform_p_m_density`: CR (1 - CR^(n-1)) / ((n - 1)(1 - CR)).

    Zaharie 2009, eq. 19.

    Returns:
        The probability of a rate up to each CR.
    """
    terms = max(_limits.VARIABLES.count("n", n) - 1, 1)
    return _probability("CR", CR) * mutation_probability("exp", CR, terms)


def uniform_p_m_quantile(q: ArrayLike, n: int) -> Numbers:
    """Invert `uniform_p_m_cdf`, to turn a uniform q into a CR (Zaharie 2009, eq. 19).

    Returns:
        The CR for each q.
    """
    n = max(_limits.VARIABLES.count("n", n), 2)
    return crossover_rate("exp", (1 + _probability("q", q) * (n - 1)) / n, n)


def variance_factor(F: ArrayLike, p_m: ArrayLike, m: int) -> Numbers:
    """Compute the factor by which rand/1 changes the variance (Zaharie 2009, eq. 15).

        2 p_m F^2 - 2 p_m / m + p_m^2 / m + 1

    Returns:
        E Var(trials) / Var(population), for a population of m.
    """
    return expected_variance(1.0, F, p_m, m)


def critical_F(p_m: ArrayLike, m: int, c: ArrayLike = 1.0) -> Numbers:
    """Compute the F at which `variance_factor` is c (Zaharie 2009, eq. 16).

        F_min = sqrt((c - 1) / (2 p_m) + 1 / m - p_m / (2 m))

    Below F_min at c = 1, the population shrinks even without selection.

    Returns:
        F_min for each p_m; 0 where every F gives a factor above c.

    Examples:
        >>> round(float(critical_F(p_m=1.0, m=50)), 4)
        0.1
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
) -> Numbers:
    """Compute the trials' expected variance under rand-to-best/1 (Zaharie 2003, Theorem 1).

        (2 p F^2 + (1-p)^2 / m + (m-1)/m (p (1-lam)^2 + 1 - p)) variance
            + (m-1)/m p (1-p) lam^2 best_offset^2

    `best_offset` is the population's mean less its best member. The result is exact when no
    component is forced and the donors come from the whole population, the target included.

    Returns:
        The expected variance of one component among the trials.
    """
    F, p, lam = np.asarray(F), np.asarray(p), np.asarray(lam)
    others = (m - 1) / m
    factor = 2 * p * F**2 + (1 - p) ** 2 / m + others * (p * (1 - lam) ** 2 + 1 - p)
    return factor * variance + others * p * (1 - p) * (lam * best_offset) ** 2


def _island_moments(islands: ArrayLike) -> tuple[np.ndarray, float]:
    """Return the islands as a checked array, and (mu - 1) / mu for islands of mu members."""
    values = np.asarray(islands, dtype=float)
    if values.ndim != 2:
        raise ValueError(f"islands must have shape (islands, members), not {values.shape}.")
    return values, (values.shape[1] - 1) / values.shape[1]


def migration_variance(islands: ArrayLike, p: float) -> np.ndarray:
    """Compute the islands' variances after migration, by the model behind Zaharie 2003, eq. 9.

    Each member is replaced, with probability p, by a random member of the whole population x.

        (1-p) (1 - p / mu) Var(q) + (mu-1)/mu (p Var(x) + p (1-p) (mean(q) - mean(x))^2)

    `islands` holds one component, with a row for each island q of mu members. A swap moves two
    members, so with `operators.migrate` the share replaced exceeds its probability.

    Returns:
        The expected variance of each island.
    """
    values, others = _island_moments(islands)
    gap = values.mean(axis=1) - values.mean()
    kept = (1 - p) * (1 - p / values.shape[1]) * values.var(axis=1)
    return kept + others * (p * values.var() + p * (1 - p) * gap**2)


def printed_migration_bounds(islands: ArrayLike, p: float) -> tuple[np.ndarray, np.ndarray]:
    """Compute the bounds on `migration_variance` as Zaharie 2003, eq. 9, prints them.

        (1-p)^2 Var(q) + p^2 k Var(x) - s   and   (1-p) Var(q) + p k Var(x) - s,
        with k = (mu-1)/mu and s = 2 p (1-p) k mean(q) mean(x)

    They fail simulation: s depends on where the origin is, and a variance does not.

    Returns:
        The lower and the upper bound, each with a value for each island.
    """
    values, others = _island_moments(islands)
    own = values.var(axis=1)
    whole = others * values.var()
    cross = 2 * p * (1 - p) * others * values.mean(axis=1) * values.mean()
    return (1 - p) ** 2 * own + p**2 * whole - cross, (1 - p) * own + p * whole - cross
