"""Draw box plots of the runs' final errors or evaluations."""

import math
import re
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure

from jaxde._checks import check_number, match_name
from jaxde.study import plotting
from jaxde.study.contenders import Runs, concatenate, labelled_runs, precision_of, successes
from jaxde.study.results import Study, group_rows
from jaxde.study.ties import THRESHOLD, TieRule, is_negligible

_MOST_COLUMNS = 4
_LETTERS_PER_INCH = 14


def panel_grid(figure: Figure, panels: int, settings: int) -> np.ndarray:
    """Size the figure for this many panels, and return their axes."""
    columns = min(panels, _MOST_COLUMNS, math.ceil(math.sqrt(2 * panels)))
    rows = math.ceil(panels / columns)
    width = max(1.2 + 0.5 * settings, 5.5 if panels == 1 else 3.2)
    figure.set_size_inches(width * columns, 0.6 + 3 * rows)
    return np.array([figure.add_subplot(rows, columns, place + 1) for place in range(panels)])


def _boxed_axes(study: Runs, axes: list[str], by: str | None) -> list[str]:
    """Return the study's axes whose values each get a box within a panel."""
    if by is not None:
        return [match_name("axis", by, axes)]
    if not isinstance(study, Study) and "algorithm" in axes:
        return ["algorithm"]
    return [axis for axis in axes if axis != "problem"]


def _sample(part: pd.DataFrame, on: str, threshold: float) -> np.ndarray:
    """Return the values for one box: the finite errors, or the successful runs' evaluations."""
    if on == "nfev":
        return part["nfev"].to_numpy(float)[successes(part)]
    errors = part["error"].to_numpy()
    errors = np.where(is_negligible(errors, threshold), 0, errors)[np.isfinite(errors)]
    if not errors.size:
        return errors
    # A run that ties with the median must not be drawn as an outlier of a box without height.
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
    slant: dict[str, Any] = {"rotation": 35, "ha": "right", "rotation_mode": "anchor"}
    ax.set_xticks(range(len(names)), names, fontsize="small", **slant)


def _draw(ax: Axes, runs: pd.DataFrame, boxed: list[str], on: str, threshold: float) -> np.ndarray:
    """Draw one panel, and return all the values that its boxes show."""
    names = []
    samples = []
    for place, (part, style) in enumerate(plotting.curves(runs, boxed, every_axis=True)):
        sample = _sample(part, on, threshold)
        name = style["label"]
        if len(sample) < len(part):
            name += f"\n{len(sample)}/{len(part)} {'solved' if on == 'nfev' else 'finite'}"
        names.append(name)
        samples.append(sample)
        ax.boxplot(
            [sample],
            positions=[place],
            widths=0.6,
            patch_artist=True,
            boxprops={"facecolor": to_rgba(style["color"], 0.35)},
            medianprops={"color": "black", "linewidth": 1.8},
            flierprops={"markersize": 3},
        )
    _name_boxes(ax, names)
    ax.set_xlim(-0.6, len(names) - 0.4)
    ax.grid(alpha=0.25, axis="y")
    return np.concatenate(samples)


def boxes(
    study: Runs,
    ax: Axes | np.ndarray | None = None,
    *,
    by: str | None = None,
    on: str = "error",
    threshold: float = THRESHOLD,
) -> Any:
    """Draw a box for each setting, with a panel for each problem (Tukey 1977).

    A box spans the quartiles, and a whisker reaches the last run within 1.5 times that span. A
    box's label says if runs are left out.

    Args:
        study: A study, or a table of runs as in `stats.compare`.
        ax: Where to draw. Several panels need an array of axes.
        by: The axis whose values get a box each. The other axes then choose the panel.
        on: "error", or "nfev" for the evaluations of the runs that reached the target.
        threshold: Errors up to this are drawn as 0.

    Returns:
        The axes or, for several panels, the array of axes.
    """
    on = match_name("on", on, ("error", "nfev"))
    threshold = check_number("threshold", threshold, 0)
    runs, axes = labelled_runs(study, by)
    if on == "nfev" and ("nfev" not in runs or not successes(runs).any()):
        raise ValueError("on='nfev' needs the evaluations of runs that have reached a target.")
    boxed = _boxed_axes(study, axes, by)
    panels = group_rows(runs, [axis for axis in axes if axis not in boxed])
    if ax is None:
        grid = panel_grid(plotting.new_figure(), len(panels), len(group_rows(runs, boxed)))
        ax = grid[0] if len(panels) == 1 else grid
    given = np.ravel(np.array(ax, object))
    if len(given) < len(panels):
        raise ValueError(
            f"these runs need {len(panels)} panels: pass an array of so many axes or none, or "
            "choose one problem with study.select."
        )

    rules = {
        str(labels): TieRule(threshold, precision_of(study, part, threshold))
        for labels, part in group_rows(runs, boxed)
    }
    for own, (labels, part) in zip(given, panels, strict=False):
        shown = _draw(own, part, boxed, on, threshold)
        title = plotting.format_labels(labels)
        if "instance" in part and "instance" not in axes:
            title = plotting.as_text(part["instance"].iloc[0])
        own.set_title(title, fontsize="medium")
        if on == "nfev":
            own.set_ylabel("evaluations to the target")
            plotting.fit_scale(own, shown)
        else:
            own.set_ylabel(f"final {plotting.error_or_value(study)}")
            intervals = [
                rules[str(name)].intervals(_sample(box, on, threshold))
                for name, box in group_rows(part, boxed)
            ]
            plotting.fit_errors(own, shown, study, threshold, concatenate(intervals))
    return ax
