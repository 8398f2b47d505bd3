"""Compute the rank tests on plain samples, with the one rule for ties."""

import functools
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from jaxde._checks import check_number
from jaxde.study.measures import Entry, concatenate
from jaxde.study.ties import THRESHOLD, Intervals, Precision, TieRule, worst_for_nan

_EXACT_TEST_LIMIT = 200  # problems


class RankSum(NamedTuple):
    """Holds the result of `rank_sum`."""

    p_value: float
    effect: float


def rank_sum_of(first: Intervals, second: Intervals) -> RankSum:
    """Run `rank_sum` on values that are already widened to intervals."""
    m = len(first.low)
    n = len(second.low)
    ranks = concatenate([first, second]).ranks()
    centred = ranks - (m + n + 1) / 2
    excess = centred[:m].sum()
    effect = float(0.5 - excess / (m * n))
    if not centred.any():
        return RankSum(1.0, 0.5)
    if np.array_equal(np.sort(ranks), np.arange(1, m + n + 1)):  # SciPy is exact for a few runs
        return RankSum(float(stats.mannwhitneyu(ranks[:m], ranks[m:]).pvalue), effect)
    variance = m * n * np.sum(centred**2) / ((m + n) * (m + n - 1))
    z = (abs(excess) - 0.5) / np.sqrt(variance)
    return RankSum(float(min(2 * stats.norm.sf(z), 1)), effect)


@functools.cache
def least_p_of_rank_sum(m: int, n: int) -> float:
    """Return the p-value of m runs that all beat n others."""
    values = np.arange(m + n)
    return rank_sum_of(Intervals(values[:m], values[:m]), Intervals(values[m:], values[m:])).p_value


def rank_sum(a: ArrayLike, b: ArrayLike, *, threshold: float = THRESHOLD) -> RankSum:
    """Run Wilcoxon's (1945) two-sided rank-sum test. Lower is better, and NaN is worst.

        z = (|sum of a's r| - 1/2) / sqrt(m n sum(r^2) / ((m + n) (m + n - 1)))

    for ranks r less their mean. Without ties, a few values get the exact p. Ties are as in
    `compare`.

    Returns:
        A named tuple of `p_value` and `effect`. The effect is Vargha and Delaney's A: the chance
            that a value of `a` beats one of `b`, with ties counting half.

    Examples:
        >>> import jaxde
        >>> p_value, effect = jaxde.stats.rank_sum([1, 2, 3, 4], [5, 6, 7, 8])
        >>> round(p_value, 4), effect
        (0.0286, 1.0)
    """
    threshold = check_number("threshold", threshold, 0)
    samples = [worst_for_nan(sample) for sample in (a, b)]
    if not all(sample.ndim == 1 and sample.size for sample in samples):
        raise ValueError("each sample must be a list of at least one value.")
    intervals = [
        TieRule(threshold, Precision.shown_by(one, threshold)).intervals(one) for one in samples
    ]
    return rank_sum_of(*intervals)


def holm_adjust(p_values: ArrayLike) -> np.ndarray:
    """Adjust k p-values for multiple tests by Holm's (1979) method.

    In ascending order, the ith from 0 becomes the running maximum of (k - i) p, capped at 1.

    Returns:
        The adjusted p-values, in the given order.

    Examples:
        >>> import jaxde
        >>> jaxde.stats.holm_adjust([0.04, 0.01, 0.9])
        array([0.08, 0.03, 0.9 ])
    """
    p = np.asarray(p_values, dtype=float)
    order = np.argsort(p)
    adjusted = np.empty_like(p)
    adjusted[order] = np.maximum.accumulate(p[order] * np.arange(len(p), 0, -1))
    return np.minimum(adjusted, 1)


def _p_of_signed_ranks(ranks: np.ndarray, smaller_sum: float) -> float:
    """Return the two-sided chance of so small a rank sum, if each rank's sign is random."""
    if len(ranks) > _EXACT_TEST_LIMIT:
        z = (smaller_sum - ranks.sum() / 2) / np.sqrt(np.sum(ranks**2) / 4)
        return float(2 * stats.norm.cdf(z))
    chances = np.ones(1)  # of each sum, in halves
    for halves in np.rint(2 * ranks).astype(int):
        chances = (np.pad(chances, (0, halves)) + np.pad(chances, (halves, 0))) / 2
    return float(min(2 * chances[: round(2 * smaller_sum) + 1].sum(), 1))


def signed_rank_of(own: list[Entry], reference: list[Entry]) -> dict[str, float]:
    """Test two contenders' entries, problem by problem. A gap in failures outranks any other."""
    a, b = (concatenate([entry.mean for entry in side]) for side in (own, reference))
    pairs = zip(own, reference, strict=True)
    fewer_failed = np.round([other.failed - one.failed for one, other in pairs], 12)
    better = np.where(fewer_failed == 0, a.high < b.low, fewer_failed > 0)
    worse = np.where(fewer_failed == 0, b.high < a.low, fewer_failed < 0)
    differs = better | worse

    with np.errstate(invalid="ignore"):  # two infinite means are level
        least = np.where(better, b.low - a.high, a.low - b.high)
        most = np.where(better, b.high - a.low, a.high - b.low)
    gaps = Intervals(*(np.where(fewer_failed == 0, end, 0)[differs] for end in (least, most)))
    ranks = gaps.within(abs(fewer_failed[differs])).ranks()

    R_plus = float(ranks[better[differs]].sum())
    R_minus = float(ranks[worse[differs]].sum())
    return {
        "better": int(better.sum()),
        "level": int((~differs).sum()),
        "worse": int(worse.sum()),
        "R_plus": R_plus,
        "R_minus": R_minus,
        "p_value": _p_of_signed_ranks(ranks, min(R_plus, R_minus)),
    }
