"""Decide which errors tie. Every test, rank, score and plot uses this one rule.

Each value is widened to an interval, and beats another only if its whole interval lies lower. Pairs
are judged one by one, so many small steps never add up to a tie, and no third run affects a pair.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

THRESHOLD = 1e-8  # the CEC suites'

# Relative differences that rounding makes in a function's value.
_ROUNDING_OF_FLOAT64 = 1e-12
_ROUNDING_OF_FLOAT32 = 4e-6
# Fewer digits are taken for exact numbers, and more hide nothing that rounding does not.
_PRINTED_DIGITS = range(3, 13)
_LEAST_SAMPLE = 3  # numbers; each ends in a 0 by chance one time in ten
# Keeps values that are exactly a threshold or a printed digit apart from tying by chance.
_MARGIN = 1e-4


class Intervals(NamedTuple):
    """Holds the least and the greatest number that each value may stand for."""

    low: np.ndarray
    high: np.ndarray

    def beats(self, other: "Intervals") -> np.ndarray:
        """Count, for each value, the values of `other` that are higher."""
        return len(other.low) - np.searchsorted(np.sort(other.low), self.high, "right")

    def beaten_by(self, other: "Intervals") -> np.ndarray:
        """Count, for each value, the values of `other` that are lower."""
        return np.searchsorted(np.sort(other.high), self.low, "left")

    def ranks(self) -> np.ndarray:
        """Rank the values from 1 for the lowest. A tie is half a loss, which gives mid-ranks."""
        return (len(self.low) + 1 + self.beaten_by(self) - self.beats(self)) / 2

    def within(self, first: np.ndarray) -> "Intervals":
        """Return intervals that are ordered by `first`, and by these only where that is equal."""
        ends = np.column_stack([np.tile(first, 2), np.concatenate(self)])
        places = np.unique(ends, axis=0, return_inverse=True)[1]
        return Intervals(*places.reshape(2, -1))

    def outcomes(self) -> np.ndarray:
        """Compare all pairs: 1 if the row's value is lower, -1 if the column's is, 0 for a tie."""
        wins = (self.high[:, None] < self.low[None]).astype(np.int8)
        return wins - wins.T


def worst_for_nan(values: ArrayLike) -> np.ndarray:
    """Return the values as floats, with NaN as infinity."""
    array = np.asarray(values, dtype=float)
    return np.where(np.isnan(array), np.inf, array)


def is_negligible(errors: np.ndarray, threshold: float) -> np.ndarray:
    """Return which errors count as 0."""
    return abs(errors) <= threshold * (1 + _MARGIN)


def _exponents(sizes: np.ndarray) -> np.ndarray:
    """Return each number's decimal exponent, taking a rounded 0.999... for 1."""
    return np.floor(np.log10(sizes) + _ROUNDING_OF_FLOAT64)


def _digits_needed(sizes: np.ndarray) -> np.ndarray:
    """Count each number's significant digits, up to one more than counts as printed."""
    leading = sizes / 10.0 ** _exponents(sizes)
    needed = np.full(len(sizes), _PRINTED_DIGITS.stop)
    for digits in range(_PRINTED_DIGITS.stop - 1, 0, -1):
        # Reading or a subtraction may have moved it, but not so far that any number would fit.
        slack = min(_ROUNDING_OF_FLOAT64 * 10, 10.0 ** (-2 - digits))
        needed[abs(np.round(leading, digits - 1) - leading) <= slack] = digits
    return needed


def _sizes(values: np.ndarray, threshold: float) -> np.ndarray:
    """Return the distinct magnitudes from which printed digits can be inferred."""
    sizes = np.unique(abs(values[~is_negligible(values, threshold)]))
    return sizes[(sizes > 1e-290) & (sizes < 1e290)]


class Precision(NamedTuple):
    """Describes how exactly one contender's values are known. The coarsest field decides."""

    rounding: float = _ROUNDING_OF_FLOAT64
    digits: int | None = None  # significant ones, if it may have been printed with so many
    decimals: int | None = None  # or with so many after the point

    @classmethod
    def of_dtype(cls, dtype: str) -> "Precision":
        """Return the precision of values that were computed in this dtype and never printed."""
        return cls(_ROUNDING_OF_FLOAT32 if dtype == "float32" else _ROUNDING_OF_FLOAT64)

    @classmethod
    def shown_by(cls, values: np.ndarray, threshold: float) -> "Precision":
        """Infer the precision from the values. Whole numbers may be counts, so are exact."""
        sizes = _sizes(values, threshold)
        if np.allclose(sizes, np.round(sizes), _ROUNDING_OF_FLOAT64, 0):
            return cls()

        needed = _digits_needed(sizes)
        if needed.max() < _PRINTED_DIGITS.start:
            return cls()
        if needed.max() not in _PRINTED_DIGITS:
            with np.errstate(over="ignore"):
                fits_float32 = np.allclose(sizes.astype(np.float32), sizes, _ROUNDING_OF_FLOAT64, 0)
            return cls.of_dtype("float32" if fits_float32 else "float64")

        exponents = _exponents(sizes)
        decimals = needed - 1 - exponents
        # With a fixed number of decimals, some of the larger numbers would use them all too.
        larger = decimals[exponents > exponents[decimals.argmax()]]
        if len(larger) >= _LEAST_SAMPLE and larger.max() < decimals.max():
            return cls(digits=int(needed.max()))
        return cls(digits=int(needed.max()), decimals=int(decimals.max()))

    @classmethod
    def at_worst(cls, values: np.ndarray, threshold: float) -> "Precision | None":
        """Return the precision if the values were rounded to the digits shown; None if unlikely."""
        digits = _digits_needed(_sizes(values, threshold)).max(initial=0)
        return cls(digits=int(digits)) if digits in _PRINTED_DIGITS else None

    def last_place(self, sizes: np.ndarray) -> np.ndarray:
        """Return the unit of each number's last printed digit; 0 if the number was not printed."""
        unit = np.full(sizes.shape, 0.0 if self.decimals is None else 10.0**-self.decimals)
        if self.digits is None:
            return unit
        with np.errstate(divide="ignore"):
            return np.maximum(unit, 10.0 ** (_exponents(sizes) + 1 - self.digits))


class TieRule(NamedTuple):
    """Widens one contender's errors on one problem to intervals, which tie if they overlap."""

    threshold: float
    precision: Precision = Precision()
    target: float = -np.inf
    offset: float = 0.0  # what was subtracted from the function's value, and so was rounded with it

    def intervals(self, errors: np.ndarray) -> Intervals:
        """Return each error's interval. All errors at or below the target get the target's."""
        counted = np.maximum(errors, self.target)
        sizes = np.where(np.isfinite(counted), abs(counted), 0)
        rounding = self.precision.rounding * np.maximum(sizes, abs(self.offset))
        width = np.maximum(rounding, self.precision.last_place(sizes))
        radius = np.maximum(width, self.threshold) * ((1 - _MARGIN) / 2)

        as_zero = np.where(is_negligible(counted, self.threshold), 0, counted)
        with np.errstate(over="ignore"):
            low = np.minimum(counted, as_zero) - radius
            return Intervals(low, np.maximum(counted, as_zero) + radius)
