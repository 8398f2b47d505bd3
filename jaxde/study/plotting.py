"""Plot curves: a result against CR or p_m, and recorded quantities over time."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from jaxde._checks import match_name
from jaxde.core.recording import column_of
from jaxde.study import scales
from jaxde.study.cells import Cells, cells_of, checked
from jaxde.study.figures import Canvas, Drawn, Frame, add_title, as_text, key
from jaxde.study.model import Model, Names, higher_is_better
from jaxde.study.panels import (
    Grid,
    Panels,
    curve_labels,
    curves,
    marked_labels,
    problems_apart,
    settings_apart,
)
from jaxde.study.results import Study

if TYPE_CHECKING:
    from jaxde.result import Result

_SIZES = ("variance", "spread", "attempted_move", "accepted_move")
_DYNAMICS = ("attempted_move", "mean_error", "spread", "acceptance")
_MOST_COUNTS = 24  # points, beyond which their counts of runs would hide them


def _labels(model: Model, shown: Sequence[str]) -> pd.Series:
    """Label each run's curve by all that the panels and the x axis do not show."""
    return curve_labels(model, [*problems_apart(model, shown), *settings_apart(model, shown)])


def _finish(
    study: Study, panels: Panels, drawn: Mapping[Axes, list[float]], x: str, y: str
) -> None:
    """Scale and name the axes. Panels of the same problems get one scale."""
    for group in panels.alike():
        values = [value for ax in group for value in drawn[ax]]
        for ax in group:
            if y in scales.ERRORS:
                scales.fit_errors(ax, values, study)
            elif y in _SIZES or (x in ("CR", "p_m") and y != "aocc_mean"):
                scales.fit_scale(ax, values)
    for ax, model in panels:
        ax.set(xlabel=scales.title_of(x), ylabel=scales.title_of(y, study, model.runs.index))
        ax.grid(alpha=0.25)


def mark_failures(ax: Axes, points: pd.DataFrame, column: str, color: str, size: int = 45) -> None:
    """Draw hollow markers where runs failed. One without a finite value goes to the worse edge."""
    failing = points[points["good"] < points["runs"]]
    is_finite = np.isfinite(failing["value"])
    edge, arrow = (0.03, "v") if higher_is_better(column) else (0.97, "^")
    for part, marker, frame in (
        (failing[is_finite], "o", ax.transData),
        (failing[~is_finite].assign(value=edge), arrow, ax.get_xaxis_transform()),
    ):
        if part.empty:
            continue
        look: dict[str, Any] = {"marker": marker, "edgecolors": color, "zorder": 3}
        ax.scatter(part["x"], part["value"], size, "white", transform=frame, **look)
        ax.update_datalim(part[["x", "x"]].to_numpy(float), updatey=False)
        ax.margins(y=0.14)
        if len(points) > _MOST_COUNTS:
            continue
        offset = (0, -13 if marker == "^" else 6)
        look = {"color": color, "size": "small", "ha": "center"}
        for x, y, good, runs in part[["x", "value", "good", "runs"]].itertuples(index=False):
            ax.annotate(f"{good}/{runs}", (x, y), offset, frame, "offset points", **look)


def _rates(cells: Cells) -> pd.DataFrame:
    """Return each cell's CR and p_m, which are NaN where they are not known."""
    table = cells.table
    p_m = table["p_m_theory"].fillna(table["p_m_measured"])
    return pd.DataFrame({"CR": table["CR_used"], "p_m": p_m})


def rate_labels(cells: Cells, rates: Sequence[str], shown: Sequence[str] = ()) -> pd.Series:
    """Label each cell's curve against these rates. A setting that lacks one stands alone."""
    varied = [name for name in ("CR", "p_m") if name in cells.model.varied()]
    has_rates = _rates(cells)[list(rates)].notna().all(axis="columns")
    return _labels(cells.model, [*shown, *varied]).where(has_rates, _labels(cells.model, shown))


def _against(
    study: Study, rate: str, y: str, ax: Canvas, row: Names, col: Names, beside: Sequence[str] = ()
) -> Drawn:
    """Plot `y` against a rate, with the same curves as against the rates `beside` it."""
    cells = cells_of(study, y)
    table = cells.table
    table["x"] = _rates(cells)[rate]
    if table["x"].isna().all():
        raise ValueError("no setting of this study has a fixed CR to plot against.")
    grid = Grid.of(cells.model, row, col)
    labels = rate_labels(cells, [rate, *beside], grid.names)

    panels = grid.on(ax)
    lines: list[Line2D] = []
    drawn = {}
    for own, model in panels:
        for rows, look in curves(labels, model):
            points = table.loc[rows].sort_values("x")
            if points["x"].notna().any():
                mark_failures(own, points.dropna(subset="x"), cells.column, look["color"])
                lines += own.plot(points["x"], points["value"], marker="o", markersize=4, **look)
                continue
            # A setting that adapts or draws its CR is a level to compare the others with.
            level = points.iloc[:1].assign(x=table["x"].max())
            mark_failures(own, level, cells.column, look["color"])
            ends = [table["x"].min(), table["x"].max()]
            lines += own.plot(ends, [level["value"].item()] * 2, **look)
        drawn[own] = table["value"][model.runs.index].tolist()
    _finish(study, panels, drawn, rate, cells.column)
    keys = []
    if (table["good"] < table["runs"]).any():
        keys.append(key(f"runs failed ({cells.good}/all)", marker="o", markerfacecolor="white"))
    panels.add_legend(lines, keys)
    return panels.drawn


def against_CR(
    study: Study, y: str = "error_mean", ax: Canvas = None, *, row: Names = None, col: Names = None
) -> Drawn:
    """Plot the column `y` of the summary against CR, with a curve for each other setting.

    A marker is hollow where runs failed, and says how many did not. A setting without a fixed CR is
    a level line.

    Returns:
        The axes or, with `row` or `col`, an array of them.
    """
    return _against(study, "CR", y, ax, row, col)


def against_p_m(
    study: Study, y: str = "error_mean", ax: Canvas = None, *, row: Names = None, col: Names = None
) -> Drawn:
    """Plot the column `y` of the summary against p_m, as `against_CR` does against CR.

    p_m is the theoretical mutation probability or, where there is none, the measured one.

    Returns:
        The axes or, with `row` or `col`, an array of them.
    """
    return _against(study, "p_m", y, ax, row, col)


def against_both_rates(study: Study, y: str, left: Axes, right: Axes) -> None:
    """Plot `y` against CR and against p_m, with the same curves and one legend."""
    _against(study, "CR", y, left, None, None, beside=["p_m"])
    _against(study, "p_m", y, right, None, None, beside=["CR"])
    if legend := left.get_legend():
        legend.remove()


def _history(study: Study, *quantities: str) -> pd.DataFrame:
    """Return the study's history, or raise if one of these quantities was not recorded."""
    history = checked(study).history
    for quantity in quantities:
        if quantity not in history:
            name = quantity.removesuffix("_error").removesuffix("_mean")
            raise ValueError(f"this study did not record {name!r}: add it to record=.")
    return history


def _bands(part: pd.DataFrame, x: str, y: str, quantiles: Sequence[float]) -> pd.DataFrame:
    """Return quantiles over the runs. A run that has ended keeps its best error, and no other."""
    wide = part.pivot(index=x, columns="run", values=y)
    wide = wide.ffill(limit_area=None if y == "best_error" else "inside")
    # Without interpolation, which would make NaN of infinite values.
    return wide.quantile(list(quantiles), axis=1, interpolation="nearest").T


@dataclasses.dataclass(frozen=True)
class _Courses:
    """Holds the recorded runs of a study, and the label of each run's curve."""

    study: Study
    history: pd.DataFrame
    labels: pd.Series
    x: str

    @classmethod
    def of(cls, study: Study, history: pd.DataFrame, grid: Grid, x: str) -> "_Courses":
        labels = marked_labels(study._model, _labels(study._model, grid.names))
        x = match_name("x", x, ("nfev", "nit"))
        return cls(study, history.drop_duplicates(["run", x], keep="last"), labels, x)

    def bands(self, rows: pd.Index, y: str, quantiles: Sequence[float]) -> pd.DataFrame:
        return _bands(self.history[self.history["run"].isin(rows)], self.x, y, quantiles)

    def draw(
        self, panels: Panels, y: str, band: tuple[float, float]
    ) -> tuple[list[Line2D], list[Line2D]]:
        """Draw the medians and bands, and return the legend's curves and keys."""
        is_noisy = pd.Series(self.study._noisy, self.labels.index)
        lines: list[Line2D] = []
        keys = []
        drawn: dict[Axes, list[float]] = {}
        for ax, model in panels:
            drawn[ax] = []
            shade = min(0.15, 0.6 / self.labels[model.runs.index].nunique())
            for rows, look in curves(self.labels, model, marks_failures=True):
                bands = self.bands(rows, y, (band[0], 0.5, band[1]))
                low, middle, high = bands.to_numpy().T
                lines += ax.plot(bands.index, middle, markevery=len(middle) // 10 + 1, **look)
                ax.fill_between(bands.index, low, high, color=look["color"], alpha=shade, lw=0)
                drawn[ax] += [*low, *high]
                if y == "best_error" and is_noisy[rows].any():
                    end = model.runs.loc[rows, [self.x, "error"]].median()
                    ax.scatter(*end, marker="D", color=look["color"], edgecolors="k", zorder=3)
                    drawn[ax].append(end["error"])
                    keys.append(key("the answer, measured afresh", marker="D"))
            ax.ticklabel_format(axis="x", scilimits=(0, 4))
        _finish(self.study, panels, drawn, self.x, y)
        return lines, keys


def _trace_of_result(result: "Result", y: str, ax: Canvas, x: str) -> Drawn:
    """Plot the history of one run of `minimize`."""
    history = result.history or {}
    if y not in history:
        name = y.removesuffix("_error").removesuffix("_mean")
        raise ValueError(f"this result did not record {name!r}: pass record=True to minimize.")
    if np.ndim(history[y]) != 1:
        raise ValueError("this result holds several runs: plot one, or a study from sweep.")
    x = match_name("x", x, ("nfev", "nit"))
    is_used = np.asarray(history["nfev"]) > 0
    times, values = (np.asarray(history[name], float)[is_used] for name in (x, y))
    frame = Frame.of(ax)
    (own,) = frame.axes
    add_title(own, as_text(result.problem))
    own.plot(times, values)
    title = scales.title_of(y)
    if y == "best_error":
        best = np.asarray(history["best"], float)[is_used]
        if np.array_equal(best, values):  # no optimum was subtracted
            title = "best value"
        answer = float(result.fun)
        if len(best) and np.isfinite(best[-1]):  # a known point may have left nothing to search
            answer -= best[-1] - values[-1]
        is_worse = (answer - values[-1:] > 1e-6 * max(abs(float(result.fun)), 1)).any()
        if result._is_noisy or (result.feasible and is_worse):
            title += f"\n({scales.LUCKY})"
        values = np.append(values, answer)
        label = "the answer" if result.feasible else "the answer, which is infeasible"
        marker = "D" if result.feasible else "x"
        frame.add_legend([own.scatter(result[x], answer, marker=marker, color="k", label=label)])
    if y in (*scales.ERRORS, *_SIZES):
        scales.fit_scale(own, values)
    own.set(xlabel=scales.title_of(x), ylabel=title)
    own.grid(alpha=0.25)
    return frame.drawn


def convergence(
    study: "Study | Result",
    ax: Canvas = None,
    *,
    band: tuple[float, float] = (0.25, 0.75),
    x: str = "nfev",
    row: Names = None,
    col: Names = None,
) -> Drawn:
    """Plot each setting's median best error over time. This needs `record="best"`.

    A curve is faint and has crosses if some of its runs ended infeasible or NaN. On a noisy problem
    the curves are lucky draws, as the axis says, and a diamond shows the median final error.

    Args:
        study: The study, or a result of `minimize`.
        ax: Where to draw.
        band: The two quantiles between which to shade.
        x: "nfev" for evaluations, or "nit" for generations.
        row: The axes, traits or fields whose values each get a row of panels.
        col: The same for columns.

    Returns:
        The axes or, with `row` or `col`, an array of them.

    Examples:
        >>> import jaxde
        >>> sphere = jaxde.problems.sphere(2)
        >>> options = {"seeds": 5, "max_evals": 600, "target": 1e-3, "record": "best"}
        >>> study = jaxde.sweep(sphere, jaxde.DE(10), {"F": [0.7, 2.0]}, **options)
        >>> ax = jaxde.plots.convergence(study)
        >>> ax.get_ylabel(), [line.get_label() for line in ax.lines]
        ('best error', ['F = 0.7', 'F = 2'])
    """
    return trace(study, "best_error", ax, band=band, x=x, row=row, col=col)


def trace(
    study: "Study | Result",
    quantity: str = "CR",
    ax: Canvas = None,
    *,
    band: tuple[float, float] = (0.25, 0.75),
    x: str = "nfev",
    row: Names = None,
    col: Names = None,
) -> Drawn:
    """Plot each setting's median of a column of `study.history`, such as F, CR, p_m or exp_share.

    The other arguments are as in `convergence`.

    Returns:
        The axes or, with `row` or `col`, an array of them.
    """
    if not isinstance(study, Study):
        if not hasattr(study, "history"):
            raise ValueError(f"this plot takes a Study or a Result, not {type(study).__name__}.")
        if row is not None or col is not None:
            raise ValueError("row and col split a study, and a result has one run: leave them out.")
        return _trace_of_result(study, column_of(quantity), ax, x)
    y = column_of(quantity, study.axes)
    history = _history(study, y)
    grid = Grid.of(study._model, row, col)
    courses = _Courses.of(study, history, grid, x)
    panels = grid.on(ax)
    panels.add_legend(*courses.draw(panels, y, band))
    return panels.drawn


def dynamics(
    study: Study, axes: Canvas = None, *, x: str = "nit", row: Names = None, col: Names = None
) -> np.ndarray:
    """Plot move size, mean error, spread and acceptance over time.

    Montgomery and Chen 2010, Figures 3 and 4. Accepted moves are dotted. It needs `record=True`.

    Returns:
        The 2 by 2 array of axes. With `row`, each value has a row of the four plots; with `col`,
            a column.
    """
    history = _history(study, *_DYNAMICS, "accepted_move")
    grid = Grid.of(study._model, row, col)
    courses = _Courses.of(study, history, grid, x)
    width = len(grid.parts) // grid.shape[0] if row and col else len(grid.parts) if col else 1
    places = np.arange(4 * len(grid.parts)).reshape(-1, 4, width)
    parts = [grid.parts[down * width + across] for down, _, across in np.ndindex(places.shape)]
    columns = width if col else 4 if row else 2
    whole = Grid(grid.names, (len(parts) // columns, columns), columns, parts).on(axes, 4.2)

    for place, quantity in enumerate(_DYNAMICS):
        own = {whole.axes[one] for one in places[:, place].flat}
        panels = dataclasses.replace(whole, panels=[one for one in whole if one.ax in own])
        lines, _ = courses.draw(panels, quantity, (0.25, 0.75))
        for ax, model in panels if quantity == "attempted_move" else []:
            for rows, look in curves(courses.labels, model):
                ax.plot(courses.bands(rows, "accepted_move", [0.5]), ":", color=look["color"])
            ax.set_ylabel("move / diagonal (dotted: accepted)")
    whole.add_legend(lines)
    return whole.drawn
