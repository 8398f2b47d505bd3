"""Plot a study. Each function draws on the axes that it is given, or on new ones."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Rectangle
from matplotlib.ticker import LogFormatterSciNotation
from numpy.typing import ArrayLike

from jaxde._checks import match_name
from jaxde.study import statistics
from jaxde.study.contenders import Comparison, Runs, precision_of
from jaxde.study.results import Study, group_rows
from jaxde.study.tables import format_cell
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
    "nfev": "evaluations",
    "nit": "generations",
}
_ERRORS = ("error_mean", "error_median", "error_best", "error_worst", "best_error", "mean_error")
_DASHES = ("-", "--", ":", "-.")


def new_figure() -> Figure:
    """Create a figure through pyplot, so that a notebook shows it."""
    import matplotlib.pyplot as plt  # choosing a backend is for callers who gave no axes

    return plt.figure(layout="constrained")


def _new_axes(rows: int = 1, columns: int = 1) -> Any:
    figure = new_figure()
    figure.set_size_inches(2.2 + 4.2 * columns, 1 + 3 * rows)
    return figure.subplots(rows, columns)


def as_text(label: object) -> str:
    """Escape a label, so that matplotlib does not read it as mathematics."""
    return format_cell(label).replace("$", r"\$")


def format_labels(labels: Mapping[str, Hashable]) -> str:
    """Join a setting's labels into one text, naming the axis of each that is a number."""
    return ", ".join(
        as_text(label) if isinstance(label, str) else f"{as_text(axis)} = {as_text(label)}"
        for axis, label in labels.items()
    )


def style(place: int) -> dict[str, Any]:
    """Return the colour and dashes of the curve with this index."""
    return {"color": f"C{place % 10}", "linestyle": _DASHES[place // 10 % 4]}


def curves(
    table: pd.DataFrame, axes: list[str], every_axis: bool = False
) -> Iterator[tuple[pd.DataFrame, dict[str, Any]]]:
    """Yield each setting's rows, with a line style and a label made of the axes that vary."""
    varied = [axis for axis in axes if table[axis].nunique() > 1]
    if every_axis and not varied:
        varied = axes
    for place, (labels, part) in enumerate(group_rows(table, varied)):
        label = format_labels(labels)
        if "unbounded" in part and part["unbounded"].any():
            label = f"{label} (unbounded)".strip()
        yield part, style(place) | {"label": label}


def add_legend(ax: Axes, lines: list[Any], title: str | None = None) -> None:
    """Add a legend of these lines, keeping labels that begin with _, which matplotlib drops."""
    if not lines:
        return
    options: dict[str, Any] = {"fontsize": "small", "title": title, "title_fontsize": "small"}
    legend = ax.legend(lines, ["-"] * len(lines), ncols=1 + len(lines) // 9, **options)
    for text, line in zip(legend.get_texts(), lines, strict=True):
        text.set_text(line.get_label())


def error_or_value(study: Runs) -> str:
    """Return the word for the column `error`: "value" if no optimum is known, else "error"."""
    if isinstance(study, Study) and np.isnan(study._per_run("f_opt")).all():
        return "value"
    return "error"


def _finish(
    study: Study, ax: Axes, lines: list[Any], x: str, y: str, legend_title: str | None = None
) -> Axes:
    """Add the axis labels, grid, title and legend to a plot of y against x."""
    title = _TITLES.get(y, as_text(y))
    if y in _ERRORS:
        title = title.replace("error", error_or_value(study))
    if y == "best_error" and "feasible" in study.runs:
        title = title.replace("best", "best feasible")
    ax.set(xlabel=_TITLES.get(x, x), ylabel=title)
    ax.grid(alpha=0.25)
    if "instance" in study.runs and study.runs["instance"].nunique() == 1:
        ax.set_title(as_text(study.runs["instance"].iloc[0]), fontsize="medium")
    # matplotlib gives a line without a label a name of its own.
    add_legend(ax, [one for one in lines if not one.get_label().startswith("_child")], legend_title)
    return ax


def _finite(values: ArrayLike) -> np.ndarray:
    array = np.asarray(values, float)
    return array[np.isfinite(array)]


def fit_scale(ax: Axes, values: ArrayLike) -> None:
    """Use a log scale if the values span orders of magnitude, made linear near exact zeros."""
    finite = _finite(values)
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


def _range_if_tied(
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
    limits = _range_if_tied(finite, study, threshold, intervals)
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


def _mark_failures(ax: Axes, part: pd.DataFrame, y: str, color: str) -> None:
    """Draw hollow markers where runs failed, whose evaluations are not those to the target."""
    failing = part[part["successes"] < part["runs"]]
    ax.scatter(failing["_x"], failing[y], 45, "white", edgecolors=color, zorder=3)
    for x, height, solved, runs in failing[["_x", y, "successes", "runs"]].itertuples(index=False):
        place: dict[str, Any] = {"textcoords": "offset points", "ha": "center"}
        ax.annotate(f"{solved}/{runs}", (x, height), (0, 6), color=color, size="small", **place)
    ax.margins(y=0.1)


def _against(study: Study, x: str, title: str, y: str, ax: Axes | None) -> Axes:
    table = study.summary()
    y = match_name("summary column", y, table.columns)
    table["_x"] = table[x].fillna(table["p_m_measured"]) if x == "p_m_theory" else table[x]
    if table["_x"].isna().all():
        raise ValueError("no setting of this study has a fixed CR to plot against.")
    has_failures = study.info["target"] is not None and not study.runs["success"].all()
    shows_failures = has_failures and y == "nfev_mean"

    ax = ax or _new_axes()
    lines: list[Any] = []
    for part, own in curves(table, [axis for axis in study.axes if axis not in ("CR", "p_m")]):
        part = part.sort_values("_x")
        lines += ax.plot(part["_x"], part[y], marker="o", markersize=4, **own)
        if shows_failures:
            _mark_failures(ax, part, y, own["color"])
    if shows_failures:
        hollow: dict[str, Any] = {"marker": "o", "color": "0.3", "markerfacecolor": "white"}
        lines.append(Line2D([], [], linestyle="", label="runs failed (solved/all)", **hollow))
    if y in _ERRORS:
        fit_errors(ax, table[y], study)
    else:
        fit_scale(ax, table[y])
    return _finish(study, ax, lines, title, y)


def against_CR(study: Study, y: str = "error_mean", ax: Axes | None = None) -> Axes:
    """Plot the column `y` of the summary against CR, with a curve for each other setting.

    With `y="nfev_mean"`, a marker is hollow where runs failed, and says how many succeeded.

    Returns:
        The axes of the plot.
    """
    return _against(study, "CR_used", "CR", y, ax)


def against_p_m(study: Study, y: str = "error_mean", ax: Axes | None = None) -> Axes:
    """Plot the column `y` of the summary against p_m, as `against_CR` does against CR.

    p_m is the theoretical mutation probability or, where there is none, the measured one.

    Returns:
        The axes of the plot.
    """
    return _against(study, "p_m_theory", "$p_m$", y, ax)


def _history(study: Study, *quantities: str) -> pd.DataFrame:
    """Return the study's history, or raise if one of these quantities was not recorded."""
    history = study.history
    for quantity in quantities:
        if quantity not in history:
            name = quantity.removesuffix("_error").removesuffix("_mean")
            raise ValueError(f"this study did not record {name!r}: add it to record=.")
    return history


def _bands(
    part: pd.DataFrame, x: str, y: str, quantiles: Sequence[float], hold: bool
) -> pd.DataFrame:
    """Return quantiles over the runs. With `hold`, a run that has ended keeps its last value."""
    wide = part.pivot(index=x, columns="run", values=y).ffill(limit_area=None if hold else "inside")
    # Without interpolation, which would make NaN of infinite values.
    return wide.quantile(list(quantiles), axis=1, interpolation="nearest").T


def convergence(
    study: Study,
    ax: Axes | None = None,
    *,
    band: tuple[float, float] = (0.25, 0.75),
    x: str = "nfev",
) -> Axes:
    """Plot each setting's median best error over time. This needs `record="best"`.

    Args:
        study: The study.
        ax: Where to draw.
        band: The two quantiles between which to shade.
        x: "nfev" for evaluations, or "nit" for generations.

    Returns:
        The axes of the plot.

    Examples:
        >>> import jaxde
        >>> sphere = jaxde.problems.sphere(2)
        >>> options = {"seeds": 5, "max_evals": 600, "target": 1e-3, "record": "best"}
        >>> study = jaxde.sweep(sphere, jaxde.DE(10), {"F": [0.7, 2.0]}, **options)
        >>> ax = jaxde.plots.convergence(study)
        >>> ax.get_ylabel(), [line.get_label() for line in ax.lines]
        ('best error', ['F = 0.7', 'F = 2'])
    """
    return trace(study, "best_error", ax, band=band, x=x)


def trace(
    study: Study,
    quantity: str = "CR",
    ax: Axes | None = None,
    *,
    band: tuple[float, float] = (0.25, 0.75),
    x: str = "nfev",
) -> Axes:
    """Plot each setting's median of a column of `study.history`, such as F, CR or exp_share.

    The other arguments are as in `convergence`.

    Returns:
        The axes of the plot.
    """
    y = f"{quantity}_mean" if quantity in ("F", "CR") else quantity
    history = _history(study, y)
    x = match_name("x", x, ("nfev", "nit"))
    ax = ax or _new_axes()
    lines: list[Any] = []
    drawn = []
    for part, own in curves(history, study.axes):
        bands = _bands(part, x, y, (band[0], 0.5, band[1]), hold=y == "best_error")
        low, middle, high = bands.to_numpy().T
        lines += ax.plot(bands.index, middle, **own)
        ax.fill_between(bands.index, low, high, color=own["color"], alpha=0.15, linewidth=0)
        drawn += [*low, *high]
    if y in _ERRORS:
        fit_errors(ax, drawn, study)
    elif y in ("variance", "spread", "attempted_move", "accepted_move"):
        fit_scale(ax, drawn)
    ax.ticklabel_format(axis="x", scilimits=(0, 4))
    return _finish(study, ax, lines, x, y)


def dynamics(study: Study, axes: np.ndarray | None = None, *, x: str = "nit") -> np.ndarray:
    """Plot move size, mean error, spread and acceptance over time.

    Montgomery and Chen 2010, Figures 3 and 4. Accepted moves are dotted. It needs `record=True`.

    Returns:
        The 2 by 2 array of axes.
    """
    panels = ("attempted_move", "mean_error", "spread", "acceptance")
    history = _history(study, *panels, "accepted_move")
    axes = _new_axes(2, 2) if axes is None else axes
    first, *others = np.ravel(axes)
    for ax, quantity in zip((first, *others), panels, strict=True):
        trace(study, quantity, ax, x=x)
        if ax is not others[0] and ax.get_legend():
            ax.get_legend().remove()
    for part, own in curves(history, study.axes):
        accepted = _bands(part, x, "accepted_move", [0.5], hold=False)
        first.plot(accepted, color=own["color"], linestyle=":")
    first.set_ylabel("move / diagonal (dotted: accepted)")
    return axes


def heat_map(study: Study, value: str = "error_mean", ax: Axes | None = None) -> Axes:
    """Colour a grid over F and CR (or p_m) by the column `value` of the summary.

    A red line shows the critical F (Zaharie 2009, eq. 16). Fix any other axis by `study.select`.

    Returns:
        The axes of the plot.
    """
    table = study.summary()
    rate = "p_m" if "p_m" in study.axes else "CR"
    value = match_name("summary column", value, table.columns)
    if not all(axis in study.axes and table[axis].dtype.kind == "f" for axis in ("F", rate)):
        raise ValueError("a heat map needs a grid of numbers over F, and over CR or p_m.")
    if table.duplicated(["F", rate]).any():
        raise ValueError("a heat map shows F and CR alone: fix the other axes with study.select.")
    cells = table.pivot(index="F", columns=rate, values=value)
    values = np.ma.masked_invalid(cells.to_numpy(float))
    positive = values[values > 0].compressed()
    norm = Normalize()
    if positive.size and values.min() >= 0:
        least = positive.min()
        if value in _ERRORS:  # all below are ties, and get one colour
            least = max(least, study.info["target"] or THRESHOLD)
        if positive.max() > 30 * least:
            norm = LogNorm(least, positive.max(), clip=True)
    if value in _ERRORS and (limits := _range_if_tied(values.compressed(), study, THRESHOLD)):
        norm = Normalize(*limits)
    ax = ax or _new_axes()
    mesh = ax.pcolormesh(
        cells.columns, cells.index, values, norm=norm, shading="nearest", cmap="viridis_r"
    )
    ax.figure.colorbar(mesh, ax=ax, label=_TITLES.get(value, value))
    critical = table.groupby(rate)["critical_F"].first().dropna()
    if len(critical):
        ax.plot(critical, color="red", marker=".", label="critical F")
        ax.legend(loc="upper right", fontsize="small")
    ax.set(xlabel="$p_m$" if rate == "p_m" else rate, ylabel="F")
    return ax


def ecdf(study: Study, ax: Axes | None = None) -> Axes:
    """Plot the share of runs that have reached the target, against evaluations.

    Problems are pooled, and the legend gives each setting's final share.

    Returns:
        The axes of the plot.
    """
    if study.info["target"] is None:
        raise ValueError("a run-time distribution needs a sweep with a target.")
    ax = ax or _new_axes()
    lines: list[Any] = []
    runs = study.runs
    for part, own in curves(runs, [axis for axis in study.axes if axis != "problem"]):
        times = np.sort(part.loc[part["success"], "nfev"])
        solved = np.append(np.arange(len(times) + 1), len(times)) / len(part)
        own["label"] = f"{own['label']}: {solved[-1]:.0%}".removeprefix(": ")
        steps = [0.8 * runs["nfev"].min(), *times, runs["nfev"].max()]
        lines += ax.step(steps, solved, where="post", **own)
    ax.set(xscale="log", ylim=(-0.03, 1.03))
    ax.xaxis.set_minor_formatter(LogFormatterSciNotation(minor_thresholds=(1, 0.3)))
    return _finish(study, ax, lines, "nfev", "share of runs at the target", "at the end")


def critical_difference(
    study: Runs,
    ax: Axes | None = None,
    *,
    by: str | None = None,
    on: str = "error",
    alpha: float = 0.05,
    threshold: float = THRESHOLD,
    target: float | None = None,
) -> Axes:
    """Plot mean ranks, with a bar for each group that Nemenyi's test cannot split (Demsar 2006).

    The ranks and the arguments are those of `stats.friedman`.

    Returns:
        The axes of the plot.
    """
    grouped = Comparison.of(study, by, on, threshold, target)
    table = statistics.friedman_of(grouped).ranks
    problems = len(grouped.blocks)
    ranks = table["mean_rank"].to_numpy()
    count = len(table)
    gap = statistics.nemenyi_difference(count, problems, alpha)
    ax = ax or _new_axes()
    ax.hlines(range(count), 1, ranks, color="0.8", linewidth=1)
    ax.plot(ranks, range(count), "o", color="C0")
    for place, rank in enumerate(ranks):
        ax.annotate(f"{rank:.2f}", (rank, place), (7, -3), textcoords="offset points")
    ends = np.searchsorted(ranks, ranks + gap, "right") - 1
    groups = [(k, end) for k, end in enumerate(ends) if end > k and (k == 0 or end > ends[k - 1])]
    for place, (first, last) in enumerate(groups):
        ax.plot([count + 0.45 + 0.1 * place] * 2, [first - 0.15, last + 0.15], "k", linewidth=3)
    ax.set_yticks(range(count), [as_text(grouped.shown(name)) for name in table[grouped.by]])
    ax.set(
        xticks=range(1, count + 1),
        xlim=(0.95, count + 0.55 + 0.1 * len(groups)),
        ylim=(count - 0.5, -0.5),
    )
    ax.set_xlabel(
        f"mean rank on {problems} problems; a bar joins those within {gap:.2f} of each other"
    )
    return ax
