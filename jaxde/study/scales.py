"""Name a plot's quantities, and choose their scales."""

import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.patches import Rectangle
from numpy.typing import ArrayLike

from jaxde.study.figures import as_text
from jaxde.study.measures import Runs, precision_of
from jaxde.study.results import Study
from jaxde.study.ties import THRESHOLD, Intervals, TieRule

_TITLES = {
    "error_mean": "mean error",
    "error_median": "median error",
    "nfev_mean": "mean evaluations",
    "ert": "expected running time",
    "best_error": "best error",
    "mean_error": "mean error of the population",
    "spread": "mean distance to the centroid",
    "acceptance": "share of trials accepted",
    "attempted_move": "move / diagonal",
    "mutated": "measured $p_m$",
    "exp_share": "share of exponential crossover",
    "F_mean": "mean F",
    "CR_mean": "mean CR",
    "p_m_mean": "mean $p_m$",
    "repaired": "share of components repaired",
    "aocc_mean": "mean AOCC",
    "aocc": "AOCC",
    "feasible_share": "share of feasible runs",
    "p_m": "$p_m$",
    "nfev": "evaluations",
    "nit": "generations",
}
ERRORS = ("error_mean", "error_median", "error_best", "error_worst", "best_error", "mean_error")
TARGETS = np.logspace(2, -8, 51)  # as in BBOB
MOST_TICKS = 24
LUCKY = "lucky draws of a noisy problem"


def title_of(name: str, study: Runs | None = None, rows: pd.Index | None = None) -> str:
    """Return the words for a column on the axis of a study's runs, or of those in `rows`.

    An error is a value if no optimum is known.
    """
    title = _TITLES.get(name, as_text(name))
    if not isinstance(study, Study):
        return title
    is_shown = study.runs.index.isin(study.runs.index if rows is None else rows)
    if name in ("error", *ERRORS) and np.isnan(study._per_run("f_opt")[is_shown]).all():
        title = title.replace("error", "value")
    if name == "best_error" and "feasible" in study.runs:
        title = title.replace("best", "best feasible")
    if name in ("best", "best_error", "aocc", "aocc_mean") and study._noisy[is_shown].any():
        title += f"\n({LUCKY})"
    return title


def _finite(values: ArrayLike) -> np.ndarray:
    array = np.asarray(values, float)
    return array[np.isfinite(array)]


def fit_scale(ax: Axes, values: ArrayLike) -> None:
    """Use a log scale if the values span orders of magnitude, made linear near exact zeros."""
    finite = _finite(values)
    if not finite.size:  # matplotlib would make up numbers around 0
        ax.set(ylim=(0, 1), yticks=[])
    positive = finite[finite > 0]
    if not positive.size or finite.min() < -1e-6 * finite.max():
        return
    if positive.max() < 30 * positive.min():
        return
    if positive.size == finite.size:
        ax.set_yscale("log")
        return
    least = 10 ** np.floor(np.log10(max(positive.min(), 1e-40 * positive.max())))
    ax.set_yscale("symlog", linthresh=least, linscale=1.5)
    ax.set_ylim(-0.3 * least, 3 * positive.max())


def range_if_tied(
    errors: np.ndarray, study: Runs, threshold: float, intervals: Intervals | None = None
) -> tuple[float, float] | None:
    """Return limits wide enough to hide the differences if all errors tie; otherwise None."""
    if not errors.size:
        return None
    if intervals is None:
        intervals = TieRule(threshold, precision_of(study, study.runs, threshold)).intervals(errors)
    if intervals.beats(intervals).any():
        return None
    margin = max(0.05 * abs(errors[0]), 10 * threshold, 10 * np.ptp(errors)) or 1.0
    return errors[0] - margin, errors[0] + margin


def fit_errors(
    ax: Axes,
    errors: ArrayLike,
    study: Runs,
    threshold: float = THRESHOLD,
    intervals: Intervals | None = None,
) -> None:
    """Scale the y axis for errors, and shade the region in which all errors tie."""
    finite = _finite(errors)
    if finite.size and not finite.any():  # a range around 0 would suggest negative errors
        ax.set(ylim=(-0.05, 1), yticks=[0])
        return
    limits = range_if_tied(finite, study, threshold, intervals)
    if limits is not None:
        ax.set_ylim(limits)
        return
    fit_scale(ax, finite)
    if ax.get_yscale() == "linear":
        ax.ticklabel_format(axis="y", useOffset=False)
    target = study.info["target"] if isinstance(study, Study) else None
    level = threshold if target is None else target
    if (finite[finite != 0] < level).any() and (target is not None or finite.min() > -threshold):
        across = ax.get_yaxis_transform()
        bottom, top = ax.get_ylim()
        ceiling = min(level, top)
        shade: dict[str, Any] = {"color": "0.92", "zorder": 0, "transform": across}
        ax.add_artist(Rectangle((0, bottom), 1, ceiling - bottom, **shade))
        name = "ties: below the threshold" if target is None else "ties: at the target"
        ax.text(0.99, 0.01, name, transform=ax.transAxes, ha="right", va="bottom", size="x-small")


class Scale(NamedTuple):
    """Holds where each value of an axis, trait or field is drawn."""

    places: dict[Any, float]
    is_numeric: bool  # whether a value is its own place

    @classmethod
    def of(cls, column: pd.Series) -> "Scale":
        """Place fairly even or very many numbers at their values, and anything else in steps."""
        values = list(column.unique())
        if not any(isinstance(value, str | bool | np.bool_) for value in values):
            values.sort()
            gaps = np.diff(values)
            has_fractions = any(value % 1 for value in values)
            is_even = len(values) > 1 and has_fractions and gaps.max() < 5 * gaps.min()
            if is_even or len(values) > MOST_TICKS:
                return cls({value: float(value) for value in values}, True)
        return cls({value: float(place) for place, value in enumerate(values)}, False)

    def edges(self) -> np.ndarray:
        """Return the borders of the cells, halfway between their places."""
        places = np.array(list(self.places.values()))
        if len(places) == 1:
            return places + np.array([-0.5, 0.5])
        middles = (places[1:] + places[:-1]) / 2
        return np.array([2 * places[0] - middles[0], *middles, 2 * places[-1] - middles[-1]])

    def write_ticks(self, ax: Axes, side: str) -> None:
        """Name the values on the x or y axis, unless they are many numbers."""
        if self.is_numeric and len(self.places) > MOST_TICKS / 2:
            return
        shown = list(self.places)[:: math.ceil(len(self.places) / MOST_TICKS)]
        labels = [as_text(value) for value in shown]
        if len(set(labels)) < len(labels):  # rounding has made two alike
            labels = [as_text(str(value)) for value in shown]
        look: dict[str, Any] = {}
        if side == "x" and max(map(len, labels)) * len(labels) > max(36, 5 * len(labels)):
            look = {"rotation": 35, "ha": "right", "rotation_mode": "anchor"}
        getattr(ax, f"{side}axis").set_ticks([self.places[one] for one in shown], labels, **look)
