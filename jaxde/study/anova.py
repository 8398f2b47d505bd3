"""Split the variance of a response among fields and their interactions (Sobol 2001).

The response is expanded in functions of the fields that are orthonormal over the settings, so a
term's variance is the sum of its squared coefficients (Sudret 2008). A group of functions enters
only if it explains more than noise would.
"""

import bisect
import functools
import itertools
import math
import numbers
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

_ALPHA = 0.05  # the chance that noise is credited to any term
_FEW_VALUES = 5  # a field with no more values is fitted exactly from the start
_DEGREES = (2, 4, 8, 16)  # of the polynomials by which a numeric field is fitted, step by step
_STEPS_BY_ORDER = {1: len(_DEGREES), 2: 3, 3: 1}  # how many of them a term of so many fields takes
_MOST_CATEGORIES = 1000
_MOST_COLUMNS = 256  # of one group of an interaction
_LEAST_SHARE = 2e-4  # a group that explains less is not worth its time
_LEAST_UNIQUE = 0.05  # a function that the others explain but for this share cannot be told apart


class Response(NamedTuple):
    """Holds a quantity's mean for each setting (row) and problem (column), and how it scatters."""

    means: np.ndarray
    scatter: np.ndarray  # for each problem, the variance among one setting's runs
    noise: np.ndarray  # for each problem, the variance that this gives a mean
    freedom: int  # the degrees of freedom of both; 0 if no run was repeated


class Shares(NamedTuple):
    """Holds each term's share of the variance, and what the design cannot tell apart."""

    of_terms: dict[str, float]
    doubts: list[str]


class _Factor(NamedTuple):
    """Holds a field's functions, in steps from coarse to fine. Each has mean 0 and variance 1."""

    name: str
    steps: list[np.ndarray]
    levels: int
    parent: str | None = None  # the field that says which settings have this one, if not all do


class _Group(NamedTuple):
    """Names the products of one step of each of some factors."""

    factors: tuple[int, ...]
    steps: tuple[int, ...]


def _orthonormal(steps: list[np.ndarray]) -> list[np.ndarray]:
    """Make all columns uncorrelated and of variance 1, dropping those that add nothing."""
    rows = len(steps[0])
    found = [np.ones((rows, 1))]
    for step in steps:
        known = np.hstack(found)
        left, sizes, _ = np.linalg.svd(step - known @ (known.T @ step) / rows, full_matrices=False)
        if (sizes > 1e-6).any():
            found.append(left[:, sizes > 1e-6] * math.sqrt(rows))
    return found[1:]


def _steps(column: pd.Series) -> list[np.ndarray]:
    """Return indicators of a field's categories, and polynomials in the ranks of its numbers."""
    is_number = np.array([isinstance(value, numbers.Real) for value in column]) & column.notna()
    if column[is_number].nunique() <= _FEW_VALUES:
        is_number[:] = False
    codes = pd.factorize(column.astype(object).mask(is_number), use_na_sentinel=False)[0]
    if codes.max() >= _MOST_CATEGORIES:
        raise ValueError(
            f"{column.name} has {codes.max() + 1:,} values that are no numbers: pass the fields in "
            "which they differ as over=."
        )
    indicators = (codes[:, None] == np.arange(codes.max() + 1)).astype(float)
    if not is_number.any():
        return _orthonormal([indicators])

    # Ranks fit a field that was sampled on a logarithmic scale as well as any other.
    ranks = stats.rankdata(column[is_number].to_numpy(float))
    degree = min(len(np.unique(ranks)) - 1, _DEGREES[-1])
    powers = np.zeros((len(column), degree))
    powers[is_number] = np.polynomial.legendre.legvander(2 * ranks / len(ranks) - 1, degree)[:, 1:]
    first, *finer = np.split(powers, _DEGREES[:-1], axis=1)
    return _orthonormal([np.hstack([indicators, first]), *finer])


def _parent(fields: pd.DataFrame, name: str) -> str | None:
    """Return the field whose value decides whether a setting has this one, if there is any."""
    is_present = fields[name].notna()
    if is_present.all():
        return None
    for other in fields.columns.drop(name):
        presence = is_present.groupby(fields[other], dropna=False, observed=True).nunique()
        if fields[other].notna().all() and len(presence) <= len(fields) / 2 and presence.max() == 1:
            return str(other)
    return None


def _factor(fields: pd.DataFrame, name: str) -> _Factor:
    column = fields[name]
    parent = _parent(fields, name)
    if parent is None:
        return _Factor(str(name), _steps(column), column.nunique(dropna=False))
    is_present = column.notna().to_numpy()
    steps = []
    for step in _steps(column[is_present]):
        steps.append(np.zeros((len(column), step.shape[1])))
        steps[-1][is_present] = step / math.sqrt(is_present.mean())
    return _Factor(str(name), steps, column.nunique(), parent)


def _are_confounded(first: _Factor, second: _Factor) -> bool:
    correlations = first.steps[0].T @ second.steps[0] / len(first.steps[0])
    return bool(np.linalg.norm(correlations, 2) ** 2 > 1 - _LEAST_UNIQUE)


def _factors(fields: pd.DataFrame) -> tuple[list[_Factor], list[str]]:
    """Return a factor for each field, or one for all that vary together, with words on those."""
    factors: list[_Factor] = []
    doubts = []
    for name in fields:
        new = _factor(fields, name)
        if not new.steps:
            continue
        twins = [place for place, one in enumerate(factors) if _are_confounded(one, new)]
        if not twins:
            factors.append(new)
            continue
        twin = factors[twins[0]]
        doubts.append(f"{name} from {twin.name}")
        pairs = itertools.zip_longest(twin.steps, new.steps, fillvalue=np.empty((len(fields), 0)))
        steps = _orthonormal([np.hstack(pair) for pair in pairs])
        factors[twins[0]] = _Factor(f"{twin.name} or {name}", steps, twin.levels, twin.parent)
    return factors, doubts


def _groups(factors: list[_Factor]) -> Iterator[_Group]:
    """Yield the groups of functions that may enter, the simplest first."""
    for order, most in _STEPS_BY_ORDER.items():
        for term in itertools.combinations(range(len(factors)), order):
            names = [name for place in term for name in factors[place].name.split(" or ")]
            if any(factors[place].parent in names for place in term):
                continue  # a field's own effect already depends on its parent
            choices = [list(enumerate(factors[place].steps[:most])) for place in term]
            for chosen in itertools.product(*choices):
                if order == 1 or math.prod(step.shape[1] for _, step in chosen) <= _MOST_COLUMNS:
                    yield _Group(term, tuple(place for place, _ in chosen))


def _products(factors: list[_Factor], group: _Group) -> np.ndarray:
    def multiply(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return (a[:, :, None] * b[:, None, :]).reshape(len(a), -1)

    steps = [factors[factor].steps[step] for factor, step in zip(*group, strict=True)]
    # A field that only some settings have is scaled by their share, which must count once.
    present = [step.any(axis=1) for step in steps]
    overlap = np.all(present, axis=0).mean() / np.prod(np.mean(present, axis=1))
    return functools.reduce(multiply, steps) / math.sqrt(overlap or 1)


class _Regression:
    """Fits all problems by least squares, on groups of functions that are added one by one."""

    def __init__(self, response: Response, is_grid: bool) -> None:
        self.response = response
        # Between sampled settings, what the fit lacks acts as more noise. On a grid it does not.
        self.knows_noise = is_grid and response.freedom > 0
        self.columns: dict[_Group, np.ndarray] = {}
        self.basis = np.full((len(response.means), 1), len(response.means) ** -0.5)
        self.residuals = response.means - response.means.mean(axis=0)

    @property
    def freedom(self) -> int:
        return self.basis.shape[0] - self.basis.shape[1]

    def new_part(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the combinations of the columns that the fit lacks, and a basis of their news."""
        rest = columns - self.basis @ (self.basis.T @ columns)
        sizes, directions = np.linalg.eigh(rest.T @ rest)
        is_new = sizes > _LEAST_UNIQUE * len(columns)
        directions = directions[:, is_new]
        return columns @ directions, rest @ directions / np.sqrt(sizes[is_new])

    def add(self, group: _Group, columns: np.ndarray, basis: np.ndarray) -> None:
        self.columns[group] = columns
        self.basis = np.hstack([self.basis, basis])
        self.residuals = self.residuals - basis @ (basis.T @ self.residuals)

    def unexplained(self) -> np.ndarray:
        """Return, for each problem, the variance of the means about the fit."""
        if not self.freedom:
            return self.response.noise
        return np.sum(self.residuals**2, axis=0) / self.freedom

    def independent_problems(self) -> float:
        """Return as how many independent problems the errors count (Box 1954)."""
        covariance = np.diag(self.response.noise)
        if not self.knows_noise:
            covariance = self.residuals.T @ self.residuals
        return float(max(np.trace(covariance) ** 2 / (np.sum(covariance**2) + 1e-300), 1))

    def p_value(self, gain: float, columns: int, problems: float, is_in: bool) -> float:
        """Test by F whether so many columns gain a greater sum of squares than noise would."""
        if gain < _LEAST_SHARE * self.residuals.size:
            return 1.0
        noise = self.response.noise.sum()
        freedom = self.response.freedom
        if not self.knows_noise:
            freedom = self.freedom - (0 if is_in else columns)
            if freedom < 1:
                return 1.0
            noise = max(noise, (np.sum(self.residuals**2) - (0 if is_in else gain)) / freedom)
        ratio = gain / columns / max(noise, 1e-12)
        return float(stats.f.sf(ratio, columns * problems, freedom * problems))

    def estimates(self) -> Iterator[tuple[_Group, np.ndarray, np.ndarray]]:
        """Yield each group with its coefficients, and their covariance under noise of 1."""
        if not self.columns:
            return
        columns = np.hstack(list(self.columns.values()))
        columns -= columns.mean(axis=0)
        covariance = np.linalg.inv(columns.T @ columns)
        coefficients = covariance @ (columns.T @ self.response.means)
        end = 0
        for group, own in self.columns.items():
            span = slice(end, end := end + own.shape[1])
            yield group, coefficients[span], covariance[span, span]

    def without(self, dropped: _Group) -> "_Regression":
        smaller = _Regression(self.response, self.knows_noise)
        for group, columns in self.columns.items():
            if group != dropped:
                smaller.add(group, *smaller.new_part(columns))
        return smaller


def _add_coarse_steps(fit: _Regression, factors: list[_Factor]) -> dict[tuple[int, ...], str]:
    """Fit every field at once, so that none hides another. Return the terms that cannot be seen."""
    hidden: dict[tuple[int, ...], str] = {}
    for place, factor in enumerate(factors):
        columns, basis = fit.new_part(factor.steps[0])
        if columns.shape[1] < factor.steps[0].shape[1]:
            others = ", ".join(other.name for other in factors[:place])
            hidden[place,] = f"{factor.name} from the joint effect of {others}"
        if columns.size:
            fit.add(_Group((place,), (0,)), columns, basis)
    for pair in itertools.combinations(range(len(factors)), 2):
        first, second = (factors[place] for place in pair)
        size = first.steps[0].shape[1] * second.steps[0].shape[1]
        if first.parent or second.parent or size > _MOST_COLUMNS:
            continue
        if not fit.new_part(_products(factors, _Group(pair, (0, 0))))[0].size:
            hidden[pair] = f"{first.name} x {second.name} from the single fields"
    return hidden


def _grow(fit: _Regression, factors: list[_Factor], levels: dict[_Group, float]) -> None:
    """Add each group that is significant at its level, until no more is."""
    size = -1
    while size < len(fit.columns):
        size = len(fit.columns)
        problems = fit.independent_problems()
        for group, level in levels.items():
            if group in fit.columns:
                continue
            columns, basis = fit.new_part(_products(factors, group))
            gain = np.sum((basis.T @ fit.residuals) ** 2)
            if fit.p_value(gain, columns.shape[1], problems, is_in=False) < level:
                fit.add(group, columns, basis)


def _pruned(fit: _Regression, levels: dict[_Group, float]) -> _Regression:
    """Drop the least significant group, until each of the rest is significant at its level."""
    while True:
        problems = fit.independent_problems()
        excess = {}
        for group, coefficients, covariance in fit.estimates():
            gain = np.sum(coefficients * np.linalg.solve(covariance, coefficients))
            p_value = fit.p_value(gain, len(coefficients), problems, is_in=True)
            excess[group] = (p_value / levels[group], -gain)
        if not excess or max(excess.values())[0] < 1:
            return fit
        fit = fit.without(max(excess, key=excess.__getitem__))


def variance_shares(fields: pd.DataFrame, response: Response) -> Shares:
    """Return the share of each field, each pair, and each triple that has one.

    A share is the mean over the problems, whose responses must have a variance of about 1.
    """
    factors, doubts = _factors(fields)
    is_grid = math.prod(factor.levels for factor in factors) <= 4 * len(fields)
    is_grid &= all(factor.levels <= _DEGREES[-1] + 1 for factor in factors)
    groups = list(_groups(factors))
    # Single fields, pairs and triples each get a part of alpha. No term is easier than a simpler.
    orders = [len(group.factors) for group in groups]
    levels = {
        group: _ALPHA / orders[-1] / bisect.bisect_right(orders, len(group.factors))
        for group in groups
    }

    fit = _Regression(response, is_grid)
    hidden = _add_coarse_steps(fit, factors)
    if not fit.knows_noise and fit.freedom < 2:
        raise ValueError(
            f"{len(fields)} settings are too few to tell the effects of {list(fields)} from noise: "
            "run more settings or, on a grid, more seeds."
        )
    _grow(fit, factors, levels)
    fit = _pruned(fit, levels)

    noise = response.noise if fit.knows_noise else fit.unexplained()
    terms = [group.factors for group in groups if len(group.factors) < 3]
    variances = {term: 0 * noise for term in terms if term not in hidden}
    for group, coefficients, covariance in fit.estimates():
        # Noise alone would give the squared coefficients this much.
        variance = np.sum(coefficients**2, axis=0) - noise * np.trace(covariance)
        variances[group.factors] = variances.get(group.factors, 0) + variance
    total = sum(variances.values()) + fit.unexplained() + response.scatter - response.noise
    shares = {
        " x ".join(factors[place].name for place in term): max(float(np.mean(variance / total)), 0)
        for term, variance in variances.items()
    }
    return Shares(shares, doubts + list(hidden.values()))
