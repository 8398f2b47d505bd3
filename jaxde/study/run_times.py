"""Plot the distribution of the evaluations that runs took to reach their targets."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import EngFormatter, LogLocator, MaxNLocator, NullFormatter
from numpy.typing import ArrayLike

from jaxde._checks import check_number
from jaxde._warnings import AccuracyWarning, warn
from jaxde.study import scales
from jaxde.study.cells import checked, problems_phrase
from jaxde.study.figures import Canvas, Drawn, add_title
from jaxde.study.model import Names
from jaxde.study.panels import (
    Grid,
    curve_labels,
    curves,
    marked_labels,
    on_shared_problems,
    settings_apart,
)
from jaxde.study.results import Study


def hitting_times(nfev: ArrayLike, errors: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Return when each run's curve first met each target: a row a run, and infinite if never."""
    return np.stack([np.where(errors <= one, nfev, np.inf).min(axis=1) for one in targets], axis=1)


def draw_shares(
    ax: Axes,
    times: Sequence[np.ndarray],
    span: tuple[float, float],
    look: dict[str, Any],
    digits: int | None,
) -> Line2D:
    """Draw the share of the times that have passed, given an array of them for each problem.

    Each problem weighs the same, whatever its number of runs. With `digits`, the label ends with
    the final share.
    """
    steps = np.unique(np.concatenate([one.ravel() for one in times]))
    steps = np.array([span[0], *steps[(span[0] < steps) & (steps < np.inf)], span[1]])
    passed = [np.searchsorted(np.sort(one, axis=None), steps, "right") / one.size for one in times]
    shares = np.mean(passed, axis=0)
    if digits is not None:
        look = look | {"label": f"{look['label']}: {shares[-1]:.{digits}%}".removeprefix(": ")}
    # A step at the very end has no length, so a dot shows it.
    end: dict[str, Any] = {"marker": "o", "markersize": 4, "markevery": [-1]}
    (line,) = ax.step(steps, shares, where="post", **end | look)
    return line


def scale_evaluations(ax: Axes, span: tuple[float, float]) -> None:
    """Give a panel a logarithmic axis of evaluations, with labels that keep clear of each other."""
    margin = 1.01 * (span[1] / span[0]) ** 0.04
    ax.set(xscale="log", xlabel="evaluations", xlim=(span[0] / margin, span[1] * margin))
    if span[1] < 30 * span[0]:  # powers of ten alone would be too few
        # With fewer than two ticks in view, a LogLocator would crowd in even ones.
        is_narrow = span[1] < 5 * span[0]
        ax.xaxis.set_major_locator(MaxNLocator(3) if is_narrow else LogLocator(subs=(1, 2, 5)))
        ax.xaxis.set_major_formatter(EngFormatter(sep=""))
        ax.xaxis.set_minor_formatter(NullFormatter())
    ax.grid(True, alpha=0.25)


def title_of_targets(targets: np.ndarray) -> str:
    """Return the words for the share of targets that runs have reached."""
    if len(targets) == 1:
        return f"share of runs at {targets[0]:.3g}"
    return f"share of {len(targets)} targets, {targets.max():.3g} to {targets.min():.3g}"


def _times_to_targets(study: Study, targets: np.ndarray) -> np.ndarray:
    """Return when each run was first recorded at each target, which may be at its end."""
    runs = study.runs
    if "best" not in study._record or not study._record["nfev"][runs.index].any(axis=1).all():
        raise ValueError("targets= needs the course of every run: pass record='best' to sweep.")
    stop = study.info["target"]
    if stop is not None and targets.min() < stop and not np.isclose(targets.min(), stop, atol=0):
        warn(
            f"the runs stopped at their target, {stop:g}, so they met a lower one only by chance.",
            AccuracyWarning,
        )
    nfev = np.column_stack([study._record["nfev"][runs.index], runs["nfev"]])
    errors = np.column_stack([study._record["best"][runs.index], runs["error"]])
    return hitting_times(np.where(nfev > 0, nfev, np.inf), errors, targets)


def ecdf(
    study: Study,
    ax: Canvas = None,
    *,
    targets: ArrayLike | None = None,
    row: Names = None,
    col: Names = None,
) -> Drawn:
    """Plot the share of runs and targets that have been reached, against evaluations.

    This is the empirical distribution of run times (Hansen et al. 2021). It pools the problems that
    all settings share, each with the same weight, and the title counts them. A curve ends with
    its longest run. With one panel, the legend gives each setting's final share.

    Args:
        study: The study.
        ax: Where to draw.
        targets: The errors to reach. They need `record="best"`, and each counts from the first
            recorded point that meets it. Default: the sweep's own target, whose times are exact.
        row: The axes, traits or fields whose values each get a row of panels.
        col: The same for columns.

    Returns:
        The axes or, with `row` or `col`, an array of them.
    """
    runs = checked(study).runs
    if targets is not None:
        levels = np.unique([check_number("each of targets", one) for one in np.ravel(targets)])
        if not levels.size:
            raise ValueError("targets is empty: give it errors such as [1, 1e-2], or leave it out.")
        times = pd.DataFrame(_times_to_targets(study, levels), runs.index)
        title = title_of_targets(levels)
    elif study.info["target"] is not None:
        times = runs["nfev"].where(runs["success"], np.inf).to_frame()
        title = "share of runs at the target"
    else:
        raise ValueError("a run-time distribution needs a sweep with a target, or else targets=.")

    shown = Grid.of(study._model, row, col).names
    model, is_cut = on_shared_problems(study._model, shown)
    labels = marked_labels(model, curve_labels(model, settings_apart(model, shown)))
    span = 0.8 * min(times.min(axis=None), runs["nfev"].min()), runs["nfev"].max()
    panels = Grid.of(model, row, col).on(ax)
    digits = 0 if len(panels) == 1 else None
    is_noisy = pd.Series(study._noisy, runs.index)
    lines = []
    for own, part in panels:
        problems = pd.Series(part.problem_ids, part.runs.index)
        for rows, look in curves(labels, part, marks_failures=True):
            each = [one.to_numpy() for _, one in times.loc[rows].groupby(problems[rows])]
            lines.append(draw_shares(own, each, (span[0], runs["nfev"][rows].max()), look, digits))
        scale_evaluations(own, span)
        luck = f"\n({scales.LUCKY})" if is_noisy[part.runs.index].any() else ""
        own.set(ylim=(-0.03, 1.03), ylabel=title + luck)
        if (number := problems.nunique()) > 1 or is_cut:
            add_title(own, problems_phrase(number, number, is_cut))
    panels.add_legend(lines, title="at the end" if len(panels) == 1 else None)
    return panels.drawn
