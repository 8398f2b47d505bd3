"""Draw box plots of a column of the runs, such as their final errors."""

import dataclasses
import re
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba

from jaxde.study import scales
from jaxde.study.contenders import listed
from jaxde.study.figures import Canvas, Drawn, key
from jaxde.study.measures import Measure, Runs, concatenate, precision_of
from jaxde.study.model import Model, Names
from jaxde.study.panels import (
    Grid,
    curve_labels,
    curves,
    problems_apart,
    settings_apart,
    word_for_good,
)
from jaxde.study.results import Study
from jaxde.study.roles import count
from jaxde.study.ties import THRESHOLD, TieRule, is_negligible

_LETTERS_PER_INCH = 14
_LONGEST_LABEL = 32  # beyond which several panels number their boxes, and share a legend
_SLANT = 40  # degrees


def _without_ties(errors: np.ndarray, threshold: float) -> np.ndarray:
    """Set errors that tie with 0 or the median to it, or they would be drawn as outliers."""
    if not errors.size:
        return errors
    errors = np.where(is_negligible(errors, threshold), 0, errors)
    rule = TieRule(threshold)
    median = np.median(errors, keepdims=True)
    intervals, middle = rule.intervals(errors), rule.intervals(median)
    return np.where(intervals.beats(middle) | intervals.beaten_by(middle), errors, median)


def _name_boxes(ax: Axes, names: list[str]) -> None:
    """Label the boxes: upright if the names fit when broken into lines, otherwise slanted."""
    inches = ax.get_position().width * ax.figure.bbox.width / ax.figure.dpi
    room = _LETTERS_PER_INCH * inches / len(names)
    broken = [
        re.sub(r"(?<=,) | ?(?=\()", "\n", name) if len(name) > room else name for name in names
    ]
    if max(len(line) for name in broken for line in name.split("\n")) <= room:
        ax.set_xticks(range(len(names)), broken, fontsize="small")
        return
    slant: dict[str, Any] = {"rotation": _SLANT, "ha": "right", "rotation_mode": "anchor"}
    in_one_line = [name.replace("\n", ": ") for name in names]
    ax.set_xticks(range(len(names)), in_one_line, fontsize="small", **slant)


def _draw(ax: Axes, model: Model, labels: pd.Series, measure: Measure) -> dict[str, np.ndarray]:
    """Draw one panel, and return the values that each box shows."""
    values = pd.Series(measure.sign * measure.averaged, labels.index)
    is_good = pd.Series(np.isfinite(measure.values), labels.index)
    good = "solved" if measure.on == "nfev" else word_for_good(model.runs)
    names = []
    samples = {}
    for place, (rows, look) in enumerate(curves(labels, model)):
        sample = values[rows].to_numpy()
        sample = sample[np.isfinite(sample)]
        if measure.on == "error":
            sample = _without_ties(sample, measure.threshold)
        samples[look["label"]] = sample
        names.append(look["label"])
        face: dict[str, Any] = {"facecolor": to_rgba(look["color"], 0.35)}
        if not is_good[rows].all():
            names[-1] += f"\n{is_good[rows].sum()}/{len(rows)} {good}"
        if len(sample) < len(rows):
            face = {"facecolor": "white", "edgecolor": "0.6", "hatch": "///"}
        ax.boxplot(
            [sample],
            positions=[place],
            widths=0.6,
            patch_artist=True,
            manage_ticks=False,
            boxprops=face,
            medianprops={"color": "black" if len(sample) == len(rows) else "0.6", "linewidth": 1.8},
            flierprops={"markersize": 3},
        )
    _name_boxes(ax, names)
    ax.set_xlim(-0.6, len(names) - 0.4)
    ax.grid(alpha=0.25, axis="y")
    return samples


def _layout(study: Runs, model: Model, by: Names, row: Names, col: Names) -> tuple[Grid, list[str]]:
    """Return the panels, and the names whose values each get a box within a panel."""
    boxed = model.resolve(by)
    if row is not None or col is not None:
        grid = Grid.of(model, row, col)
        shown = [*grid.names, *boxed]
        return grid, [*problems_apart(model, shown), *boxed, *settings_apart(model, shown)]

    if not boxed and not isinstance(study, Study) and "algorithm" in model.setting_axes:
        boxed = ["algorithm"]
    boxed = boxed or settings_apart(model, []) or model.setting_axes
    problems = [axis for axis in model.problem_axes if axis not in boxed]
    if set(boxed) & set(model.problem_names):
        problems = problems_apart(model, boxed)
    grid = Grid.of(model, None, [*problems, *model.unchosen(boxed)])
    if len(grid.parts) == 1:
        return dataclasses.replace(grid, shape=()), boxed
    # A baseline that lacks the boxed fields is known by its name.
    if "algorithm" in model.setting_axes and (model.labels(boxed) == "").any():
        return grid, list(dict.fromkeys(["algorithm", *boxed]))
    return grid, boxed


def boxes(
    study: Runs,
    ax: Canvas = None,
    *,
    by: Names = None,
    on: str = "error",
    threshold: float = THRESHOLD,
    row: Names = None,
    col: Names = None,
) -> Drawn:
    """Draw a box for each setting, with a panel for each problem (Tukey 1977).

    A box spans the quartiles, and a whisker reaches the last run within 1.5 times that span. A box
    that leaves out failed runs is hatched, and its label counts the rest.

    Args:
        study: A study, or a table of runs as in `stats.compare`.
        ax: Where to draw. Several panels need an array of axes.
        by: The axes, traits or fields whose values get a box each. The others choose the panel.
        on: "error", "nfev" for the evaluations of the runs that reached the target, or any other
            column of the runs.
        threshold: Errors up to this are drawn as 0.
        row: What chooses the row of panels. All that then varies in a panel gets boxes of its own.
        col: The same for columns.

    Returns:
        The axes or, for several panels, the array of axes.
    """
    measure = Measure.of(study, [*listed(by), *listed(row), *listed(col)], on, threshold, None)
    model = measure.model
    if measure.on == "nfev" and np.isinf(measure.values).all():
        raise ValueError("on='nfev' needs the evaluations of runs that have reached a target.")
    grid, boxed = _layout(study, model, by, row, col)
    labels = curve_labels(model, boxed)
    most = max(count(part, boxed) for _, part in grid.parts if len(part.runs))
    keys = []
    if len(grid.parts) > 1 and labels.str.len().max() > _LONGEST_LABEL:
        numbers = {label: str(place + 1) for place, label in enumerate(labels.unique())}
        keys = [key(f"{number}: {label}") for label, number in numbers.items()]
        labels = labels.map(numbers)
    longest = min(labels.str.len().max(), 90) / _LETTERS_PER_INCH
    width = max(3.2, min(1.2 + 0.55 * most, 4 + 0.25 * most)) + 0.3 * longest
    panels = grid.on(ax, width, 2.8 + np.sin(np.radians(_SLANT)) * longest)

    rules = {
        label: TieRule(measure.threshold, precision_of(study, runs, measure.threshold))
        for label, runs in model.runs.groupby(labels)
    }
    samples = {}
    for own, part in panels:
        samples[own] = _draw(own, part, labels, measure)
        title = scales.title_of(measure.on, study, part.runs.index)
        titles = {"error": f"final {title}", "nfev": f"{title} to the target"}
        own.set_ylabel(titles.get(measure.on, title))
    for group in panels.alike():
        named = [pair for own in group for pair in samples[own].items()]
        shown = np.concatenate([sample for _, sample in named])
        intervals = concatenate([rules[label].intervals(sample) for label, sample in named])
        for own in group:
            if measure.on == "error":
                scales.fit_errors(own, shown, study, measure.threshold, intervals)
            elif measure.on != "aocc":
                scales.fit_scale(own, shown)
    panels.add_legend([], keys)
    return panels.drawn
