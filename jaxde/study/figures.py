"""Give a figure its axes, size, titles and legend."""

import dataclasses
import math
import textwrap
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.lines import Line2D

from jaxde.study.tables import format_cell

Canvas: TypeAlias = Axes | np.ndarray | Figure | None  # where a plot is to be drawn
# One `Axes` or an array of them. As for `plt.subplots`, a union would burden every caller.
Drawn: TypeAlias = Any

_MOST_NAMED = 60  # curves, beyond which their styles repeat
_LEGEND_ROWS = 24
_LINE_INCHES = 0.19
_LETTERS_PER_INCH = 12


def as_text(label: object) -> str:
    """Escape a label, so that matplotlib does not read it as mathematics."""
    return format_cell(label).replace("$", r"\$")


def key(label: str, color: str = "0.3", **look: Any) -> Line2D:
    """Return a legend's entry that explains a mark or, without a look, is a note."""
    return Line2D([], [], linestyle="", color=color, label=label, **look)


def _figure_of(canvas: Figure | None, width: float, height: float) -> Figure:
    if canvas is None:
        import matplotlib.pyplot as plt  # choosing a backend is for callers who gave no axes

        canvas = plt.figure()
    canvas.set_layout_engine("constrained")
    canvas.set_size_inches(width, height)
    return canvas


def _inches(artist: Artist, figure: Figure) -> np.ndarray:
    return np.array(artist.get_window_extent().size) / figure.dpi


def _write_labels(legend: Legend, handles: Sequence[Artist]) -> None:
    """Label a legend afterwards, since matplotlib drops a label that begins with _."""
    for text, handle in zip(legend.get_texts(), handles, strict=True):
        text.set_text(str(handle.get_label()))


def add_title(ax: Axes, text: str) -> None:
    """Add lines to a panel's title, broken to fit its width."""
    room = int(_LETTERS_PER_INCH * _inches(ax, ax.figure.figure)[0])
    unbroken = text.replace(" = ", "\0=\0").splitlines()  # a name stays beside its value
    lines = [textwrap.fill(line, max(room, 36)).replace("\0", " ") for line in unbroken]
    if lines:
        ax.set_title("\n".join([ax.get_title(), *lines]).strip(), fontsize="medium")


@dataclasses.dataclass(frozen=True)
class Frame:
    """Holds the axes of a plot, row by row."""

    axes: list[Axes]
    columns: int
    drawn: Drawn  # what the plot returns
    may_resize: bool  # whether jaxde laid the figure out

    @staticmethod
    def of(
        canvas: Canvas,
        shape: tuple[int, ...] = (),
        columns: int = 1,
        width: float = 3.7,
        height: float = 2.9,
    ) -> "Frame":
        """Take the caller's axes, or make them on a new or empty figure, so many inches each."""
        wanted = math.prod(shape)
        if canvas is None or isinstance(canvas, Figure):
            rows = math.ceil(wanted / columns)
            margin = 1.6 if wanted == 1 else 0.4
            figure = _figure_of(canvas, margin + width * columns, margin / 2 + height * rows)
            cells = figure.add_gridspec(rows, columns)
            axes = [figure.add_subplot(cells[place]) for place in range(wanted)]
            return Frame(axes, columns, np.array(axes).reshape(shape)[()], True)

        axes = list(np.ravel(np.array(canvas, object)))
        if not all(isinstance(ax, Axes) for ax in axes):
            raise ValueError(f"ax must be matplotlib's axes or an array of them, not {canvas!r}.")
        if len(axes) < wanted:
            raise ValueError(
                f"these runs need {wanted} panels: pass an array of so many axes or none, or "
                "choose fewer runs with study.select."
            )
        return Frame(axes[:wanted], columns, canvas, False)

    def add_legend(
        self,
        lines: Sequence[Artist],
        keys: Sequence[Artist] = (),
        title: str | None = None,
        is_below: bool = False,
    ) -> None:
        """Add one legend of the curves and then the keys, outside the panels, and make room."""
        # matplotlib gives a line without a label a name of its own.
        named = {str(one.get_label()): one for one in lines}
        handles = [one for label, one in named.items() if not label.startswith("_child")]
        if len(handles) > _MOST_NAMED:
            handles = [key(f"{len(handles)} curves are too many to name:\nuse row, col or select")]
        handles += {one.get_label(): one for one in keys}.values()
        if not handles:
            return

        ax = self.axes[-1 if is_below else self.columns - 1]
        figure = ax.figure.figure
        room = _inches(ax, figure)
        rows = _LEGEND_ROWS if self.may_resize else max(int(room[1] / _LINE_INCHES), 4)
        options: dict[str, Any] = {"fontsize": "small", "title": title, "title_fontsize": "small"}
        options |= {"ncols": math.ceil(len(handles) / rows), "frameon": False}
        if self.may_resize and len(self.axes) > 1:
            options["loc"] = "outside lower center" if is_below else "outside right center"
            legend = figure.legend(handles, ["-"] * len(handles), **options)
        else:
            options |= {"loc": "upper left", "bbox_to_anchor": (1, 1)}
            if is_below:  # the padding, in lines of text, clears the axis's labels
                options |= {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "borderaxespad": 4}
            legend = ax.legend(handles, ["-"] * len(handles), **options)
        _write_labels(legend, handles)
        self._make_room(ax, _inches(legend, figure) + 0.15, is_below)

    def _make_room(self, ax: Axes, needed: np.ndarray, is_below: bool) -> None:
        """Grow the figure for its legend. A caller's figure first gives up half of the panel."""
        figure = ax.figure.figure
        size = figure.get_size_inches()
        side = int(is_below)
        if self.may_resize:
            size[side] += needed[side]
            size[1 - side] = max(size[1 - side], needed[1 - side] + 1)
        else:
            size[side] += max(needed[side] - _inches(ax, figure)[side] / 2, 0)
        figure.set_size_inches(*size)
        if figure.get_layout_engine() is None:
            left, bottom, width, height = ax.get_position().bounds
            share = min(needed[side] / _inches(ax, figure)[side], 0.8)
            if is_below:
                ax.set_position((left, bottom + share * height, width, (1 - share) * height))
            else:
                ax.set_position((left, bottom, (1 - share) * width, height))
