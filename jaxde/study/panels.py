"""Split runs into panels and curves, so that no setting is pooled with another."""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxde._warnings import AccuracyWarning, warn
from jaxde.study import hashed_labels
from jaxde.study.fields import NOT_APPLICABLE
from jaxde.study.figures import Canvas, Frame, add_title, as_text
from jaxde.study.model import Model, Names, group_numbers, has_no_result
from jaxde.study.roles import count

_DASHES = ("-", "--", ":", "-.", (0, (7, 2)), (0, (3, 1, 1, 1, 1, 1)))
_FAINT: dict[str, Any] = {"alpha": 0.5, "linewidth": 1, "marker": "x"}
_MOST_COLUMNS = 4  # where the panels wrap
_MOST_PANELS = 400


def style(place: int) -> dict[str, Any]:
    """Return the colour and dashes of the curve with this index."""
    return {"color": f"C{place % 10}", "linestyle": _DASHES[place // 10 % len(_DASHES)]}


def settings_apart(model: Model, shown: Sequence[str]) -> list[str]:
    """List what the settings differ in, besides the names that a plot shows in another way."""
    has_field = any(
        name in model.setting_names and name not in model.setting_axes for name in shown
    )
    names = model.varied() if has_field else model.setting_axes
    return [name for name in names if name not in shown and count(model, name) > 1]


def problems_apart(model: Model, shown: Sequence[str]) -> list[str]:
    """List what tells apart the problems of one panel.

    Where traits choose the panel, the other traits do, so that a curve is the same in all panels.
    """
    fixed = [name for name in shown if name in model.problem_names]
    wanted = count(model, list(dict.fromkeys([*model.problem_axes, *fixed])))
    if count(model, fixed) == wanted:
        return []
    names: list[str] = []
    for trait in model.problem_names if fixed else []:
        chosen = [*fixed, *names]
        is_new = trait not in (*model.problem_axes, *chosen)
        if is_new and count(model, [*chosen, trait]) > count(model, chosen):
            names.append(trait)
    if count(model, [*fixed, *names]) == wanted:
        return names
    return [axis for axis in model.problem_axes if axis not in fixed]


def on_shared_problems(model: Model, shown: Sequence[str]) -> tuple[Model, bool]:
    """Keep the problems that all settings share, for each value of the traits that are shown.

    Returns:
        The model of those runs, and whether any were left out, of which it also warns.
    """
    groups = group_numbers(model.columns([name for name in shown if name in model.problem_names]))
    kept = np.ones(len(groups), bool)
    for group in range(groups.max() + 1):
        shared = model.of_rows(groups == group).shared_problems()
        if not shared.kept.any():
            raise ValueError(
                "these settings share no problem, so their results cannot be pooled: pass "
                "col='problem', or choose settings with study.select."
            )
        if shared.note:
            warn(shared.note, AccuracyWarning)
        kept[groups == group] = shared.kept
    return model.of_rows(kept), not kept.all()


def curve_labels(model: Model, names: Sequence[str]) -> pd.Series:
    """Return the label of each run's curve or box, which says if its runs may leave the bounds."""
    if "algorithm" in names and (rewritten := hashed_labels.for_pictures(model)):
        algorithms = [rewritten.get(label, label) for label in model.runs["algorithm"]]
        model = dataclasses.replace(model, runs=model.runs.assign(algorithm=algorithms))
    labels = model.labels(names)
    labels = labels.map({text: as_text(text) for text in labels.unique()})
    if "unbounded" not in model.runs:
        return labels
    is_unbounded = model.runs["unbounded"].fillna(False).groupby(labels).transform("any")
    return labels.mask(is_unbounded, (labels + " (unbounded)").str.strip())


def word_for_good(runs: pd.DataFrame) -> str:
    """Return the word for the runs that have a result."""
    return "feasible" if "feasible" in runs else "finite"


def marked_labels(model: Model, labels: pd.Series) -> pd.Series:
    """Add to the label of each curve with failed runs how many of its runs have a result."""
    is_good = pd.Series(~has_no_result(model.runs), labels.index).groupby(labels)
    good = is_good.transform("sum")
    runs = is_good.transform("size")
    counts = good.astype(str) + "/" + runs.astype(str) + f" {word_for_good(model.runs)}"
    return labels.mask(good < runs, (labels + " (" + counts + ")").str.strip())


def curves(
    labels: pd.Series, model: Model, marks_failures: bool = False
) -> Iterator[tuple[pd.Index, dict[str, Any]]]:
    """Yield the rows, label and style of each curve of a panel. All panels colour a curve alike."""
    places = {label: place for place, label in enumerate(labels.unique())}
    own = labels.loc[model.runs.index]
    parts = dict(iter(own.groupby(own)))
    for label in sorted(parts, key=places.__getitem__):
        rows = parts[label].index
        is_faint = marks_failures and has_no_result(model.runs.loc[rows]).any()
        yield rows, style(places[label]) | {"label": label} | (_FAINT if is_faint else {})


def _levels(model: Model, names: list[str]) -> list[tuple[str, np.ndarray]]:
    """Return the label of each row or column of panels, and which runs are in it.

    A setting that lacks a field, as a baseline does, is in the panels of all that field's values.
    """
    table = model.columns(names)
    is_field = [name not in model.problem_names for name in names]
    lacks = table.isin([NOT_APPLICABLE]).to_numpy(bool) & np.array(is_field, bool)
    labels = model.labels(names).to_numpy()
    firsts = np.unique(group_numbers(table), return_index=True)[1]
    if len(firsts) > _MOST_PANELS:
        raise ValueError(f"{names} would make {len(firsts)} panels: choose some with study.select.")
    cells = table.to_numpy(object)
    if not any(isinstance(value, str) for value in cells[firsts].flat):
        firsts = np.array(sorted(firsts, key=lambda first: tuple(cells[first])))

    levels = []
    is_placed = np.zeros(len(table), bool)
    for first in sorted(firsts, key=lambda first: lacks[first].sum()):
        if not is_placed[first]:
            rows = (lacks | (labels == labels[first])[:, None] | (cells == cells[first])).all(
                axis=1
            )
            is_placed |= rows
            levels.append((as_text(labels[first] or f"no {', '.join(names)}"), rows))
    return levels


class Panel(NamedTuple):
    """Holds one panel's axes and runs."""

    ax: Axes
    model: Model


@dataclasses.dataclass(frozen=True)
class Grid:
    """Holds the titles and runs of the panels that `row` and `col` ask for, row by row."""

    names: list[str]
    shape: tuple[int, ...]  # of the array of axes that is returned; () for one panel
    columns: int
    parts: list[tuple[str, Model]]

    @classmethod
    def of(cls, model: Model, row: Names, col: Names) -> Self:
        """Split the runs. Without `row`, a long line of panels wraps."""
        down = model.resolve(row)
        across = model.resolve(col)
        names = model.resolve([*down, *across])
        everything = [("", np.ones(len(model.runs), bool))]
        rows = _levels(model, down) if down else everything
        columns = _levels(model, across) if across else everything
        parts = [
            (f"{above}\n{beside}".strip(), model.of_rows(in_row & in_column))
            for above, in_row in rows
            for beside, in_column in columns
        ]
        shape = (len(rows),) * bool(down) + (len(columns),) * bool(across)
        width = len(columns)
        if not down and width > _MOST_COLUMNS + 1:
            width = math.ceil(width / math.ceil(width / _MOST_COLUMNS))
        return cls(names, shape, width, parts)

    def on(self, canvas: Canvas, width: float = 3.7, height: float = 2.9) -> "Panels":
        """Give each panel its axes. A figure that is new or empty gets so many inches for each."""
        frame = Frame.of(canvas, self.shape, self.columns, width, height)
        panels = []
        for ax, (title, model) in zip(frame.axes, self.parts, strict=True):
            runs = model.runs
            add_title(ax, title)
            if runs.empty:
                ax.text(0.5, 0.5, "no runs", ha="center", color="0.4", transform=ax.transAxes)
                ax.set(xticks=[], yticks=[])
                continue
            # This column names a seeded stand-in for a CEC function, which every picture must do.
            is_named = "instance" in runs and "instance" not in model.problem_axes
            if is_named and runs["instance"].nunique() == 1:
                name = as_text(runs["instance"].iloc[0])
                add_title(ax, "" if name in title else name)
            panels.append(Panel(ax, model))
        return Panels(frame.axes, frame.columns, frame.drawn, frame.may_resize, panels)


@dataclasses.dataclass(frozen=True)
class Panels(Frame):
    """Holds a frame's panels that have runs, ready to be drawn on."""

    panels: list[Panel]

    def __iter__(self) -> Iterator[Panel]:
        return iter(self.panels)

    def __len__(self) -> int:
        return len(self.panels)

    def alike(self) -> list[list[Axes]]:
        """Group the panels that show the same problems, and let each group share its y axis."""
        groups: dict[frozenset[str], list[Axes]] = {}
        for ax, model in self:
            group = groups.setdefault(frozenset(model.labels(model.problem_axes)), [])
            group.append(ax)
            if len(group) > 1 and not ax.get_shared_y_axes().get_siblings(ax)[1:]:
                ax.sharey(group[0])
                ax.autoscale(axis="y")  # or the first panel's limits would hold
        return list(groups.values())
