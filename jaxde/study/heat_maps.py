"""Colour a grid over two axes, traits or fields by a column of the summary."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm, Normalize
from matplotlib.lines import Line2D

from jaxde.study import model as models
from jaxde.study import scales
from jaxde.study.cells import COUNTS, Cells, cells_of, checked, pooled, pooled_title
from jaxde.study.fields import NOT_APPLICABLE
from jaxde.study.figures import Canvas, Drawn, add_title, as_text, key
from jaxde.study.model import Model, Names, group_numbers
from jaxde.study.panels import Grid, on_shared_problems, settings_apart
from jaxde.study.results import Study
from jaxde.study.roles import count
from jaxde.study.scales import MOST_TICKS, Scale
from jaxde.study.ties import THRESHOLD

_COLOURS = {True: "viridis", False: "viridis_r", None: "Blues"}  # by whether higher is better
# These count the failed runs themselves, so a cell that has some keeps its colour.
_COUNT_FAILURES = (*COUNTS, "feasible_share", "ert", "aocc_mean")
_CELL_INCHES = np.array([0.45, 0.26])
_CALL = "heat_map(study, 'error_mean', x='CR', y='F')"


def _two_names(model: Model, x: str | None, y: str | None, shown: list[str]) -> list[str]:
    """Return x and y. By default they are CR or p_m, and F, or else all that is left to show."""
    given = [name and model.resolve([name])[0] for name in (x, y)]
    left = [name for name in model.varied() if name not in (*shown, *given)]
    usual = [name for name in model.setting_axes if name not in (*shown, *given)] + left
    across = given[0] or next((name for name in ("p_m", "CR") if name in usual), None)
    up = given[1] or ("F" if "F" in usual else None)
    left = [name for name in left if name not in (across, up)]
    if len(left) == [across, up].count(None):
        across = across or left.pop()
        up = up or left.pop()
    if across is None or up is None:
        raise ValueError(
            f"a heat map needs two axes, traits or fields, as in {_CALL}. These settings differ in "
            f"{model.varied() or 'nothing'}."
        )
    return model.resolve([across, up, *shown])[:2]


def _norm(study: Study, column: str, points: pd.DataFrame) -> Normalize:
    """Return the one colour scale of all panels. Errors that tie get one colour."""
    values = points["value"].to_numpy()
    if column in COUNTS or column == "feasible_share":
        return Normalize(0, max(values.max(), 1) if column != "successes" else points["all"].max())
    low, high = values.min(), values.max()
    if column == "aocc_mean":
        return Normalize(low, high) if low < high else Normalize(0, 1)
    least = values[values > 0].min(initial=np.inf)
    if column in scales.ERRORS:
        target = study.info["target"]
        if target is not None and high <= target:
            return Normalize(target, target + 9 * max(abs(target), THRESHOLD), clip=True)
        if limits := scales.range_if_tied(values, study, THRESHOLD):
            return Normalize(*limits)
        least = max(least, target or THRESHOLD)
    if low >= -THRESHOLD and high > (5 if column == "ert" else 30) * least:
        return LogNorm(least, high, clip=True)
    return Normalize(low, high)


def _draw_cells(ax: Axes, points: pd.DataFrame, x: Scale, y: Scale, look: dict[str, Any]) -> None:
    """Draw a rectangle for each cell. One with failed runs says how many did not fail."""

    def mesh(values: pd.Series, **options: Any) -> None:
        wide = points.assign(value=values).pivot(index="y", columns="x", values="value")
        wide = wide.reindex(index=list(y.places.values()), columns=list(x.places.values()))
        ax.pcolormesh(x.edges(), y.edges(), np.ma.masked_invalid(wide.to_numpy(float)), **options)

    mesh(points["value"].where(points["is_coloured"]), **look)
    ax.set(xlim=x.edges()[[0, -1]], ylim=y.edges()[[0, -1]])
    failing = points[points["good"] < points["runs"]]
    if not points["is_coloured"].all():
        shares = (points["good"] / points["runs"]).mask(points["is_coloured"])
        mesh(shares, cmap="gray", vmin=-2, vmax=1.3)
    if max(len(x.places), len(y.places)) > MOST_TICKS:
        ax.scatter(failing["x"], failing["y"], 9, "k", marker="x", linewidths=0.5)
        return
    text: dict[str, Any] = {"ha": "center", "va": "center", "size": "x-small"}
    backing = {"facecolor": "white", "alpha": 0.75, "linewidth": 0, "pad": 1}
    for cell in failing.itertuples():
        box = backing if cell.is_coloured else None
        ax.text(cell.x, cell.y, f"{cell.good}/{cell.runs}", bbox=box, **text)


def _draw_samples(ax: Axes, points: pd.DataFrame, look: dict[str, Any]) -> None:
    """Draw a dot for each setting, where they are too scattered to fill a grid."""
    coloured = points[points["is_coloured"]]
    ax.scatter(
        coloured["x"], coloured["y"], 45, coloured["value"], edgecolors="0.4", lw=0.3, **look
    )
    failing = points[points["good"] < points["runs"]]
    ax.scatter(failing["x"], failing["y"], 20, "0.45", marker="x", linewidths=1)


def _points(study: Study, cells: Cells, model: Model, names: list[str]) -> pd.DataFrame:
    """Return one panel's cells, or raise if one would pool several settings."""
    places = model.columns(names)
    groups = group_numbers(places)
    if pd.Series(model.setting_ids).groupby(groups).nunique().max() > 1:
        others = model.unchosen(names) or model.setting_axes
        raise ValueError(
            f"a cell of this heat map would pool settings that differ in {', '.join(others)}: pass "
            "that as row= or col=, or choose one value with study.select."
        )
    points = pooled(study, cells, model.runs.index, groups)
    first = points["first"]
    is_whole = (points["good"] == points["runs"]) | (cells.column in _COUNT_FAILURES)
    return points.assign(
        x=places[names[0]][first].to_numpy(),
        y=places[names[1]][first].to_numpy(),
        critical_F=cells.table["critical_F"][first].to_numpy(),
        is_coloured=is_whole & np.isfinite(points["value"]),
        all=points["runs"],
    )


def _draw_critical_F(ax: Axes, points: pd.DataFrame, names: list[str]) -> list[Line2D]:
    """Draw the critical F against CR or p_m, if each rate has one; return it if it is in view."""
    rate = "x" if names[1] == "F" else "y"
    critical = points.groupby(rate)["critical_F"]
    line = critical.first().dropna()
    if line.empty or critical.nunique().max() > 1 or points["problems"].max() > 1:
        return []
    pair = (line.index, line) if rate == "x" else (line, line.index)
    drawn = ax.plot(*pair, color="red", marker=".", label="critical F", scalex=False, scaley=False)
    return drawn if line.max() > (ax.get_ylim() if rate == "x" else ax.get_xlim())[0] else []


def heat_map(
    study: Study,
    value: str = "error_mean",
    ax: Canvas = None,
    *,
    x: str | None = None,
    y: str | None = None,
    row: Names = None,
    col: Names = None,
    higher_is_better: bool | None = None,
) -> Drawn:
    """Colour a grid over two axes, traits or fields by the column `value` of the summary.

    All panels share one scale, on which yellow is best. A cell with failed runs says how many did
    not fail, and is grey unless the value counts failures itself. Sampled settings are dots. Over F
    and CR or p_m, a red line shows the critical F (Zaharie 2009, eq. 16).

    A cell holds one setting. If it holds several problems, they are those that all settings share,
    and the colour bar says how they are pooled.

    Args:
        study: The study.
        value: A column of `study.summary()`.
        ax: Where to draw.
        x: What varies across. Default: p_m or CR.
        y: What varies upwards. Default: F.
        row: The axes, traits or fields whose values each get a row of panels.
        col: The same for columns.
        higher_is_better: For a column of your own, which is otherwise drawn in shades of blue.

    Returns:
        The axes or, with `row` or `col`, an array of them.
    """
    whole = checked(study)._model
    if isinstance(ax, str) or value in (*whole.problem_names, *whole.setting_names):
        raise ValueError(f"a heat map takes the result to colour by, and then x= and y=: {_CALL}.")
    cells = cells_of(study, value)
    shown = whole.resolve([*whole.resolve(row), *whole.resolve(col)])
    names = _two_names(whole, x, y, shown)
    is_better = models.higher_is_better(cells.column, higher_is_better)

    fields = [name for name in names if name not in whole.problem_names]
    lacks = cells.model.columns(fields).isin([NOT_APPLICABLE]).any(axis=1).to_numpy()
    if lacks.all():
        raise ValueError(f"no setting of this study has both {' and '.join(names)}.")
    model, is_cut = on_shared_problems(cells.model.of_rows(~lacks), [*names, *shown])
    grid = Grid.of(model, row, col)
    tables = [_points(study, cells, part, names) for _, part in grid.parts if len(part.runs)]
    every = pd.concat(tables)
    title = pooled_title(study, cells, every["problems"], is_cut)
    if cells.column in COUNTS[1:] and every["runs"].nunique() > 1:  # more runs would look better
        tables = [one.assign(value=one["value"] / one["runs"], all=1) for one in tables]
        every = pd.concat(tables)
        title = f"share of {title}"

    across, up = Scale.of(every["x"]), Scale.of(every["y"])
    sizes = np.array([len(across.places), len(up.places)])
    is_sampled = sizes.max() > MOST_TICKS and 3 * len(every.groupby(["x", "y"])) < sizes.prod()
    inches = np.clip(_CELL_INCHES * sizes + 0.9, (3.2, 3), None)
    panels = grid.on(ax, *((4.2, 3.4) if sizes.max() > MOST_TICKS else inches))
    coloured = every[every["is_coloured"]]
    look: dict[str, Any] = {"cmap": _COLOURS[is_better], "norm": Normalize(0, 1)}
    if len(coloured):
        look["norm"] = _norm(study, cells.column, coloured)
    has_critical_F = set(names) in ({"F", "CR"}, {"F", "p_m"}) and not is_sampled

    lines = []
    for (own, _), table in zip(panels, tables, strict=True):
        points = table.assign(x=table["x"].map(across.places), y=table["y"].map(up.places))
        if is_sampled:
            _draw_samples(own, points, look)
        else:
            _draw_cells(own, points, across, up, look)
        if has_critical_F and (up if names[1] == "F" else across).is_numeric:
            lines += _draw_critical_F(own, points, names)
        across.write_ticks(own, "x")
        up.write_ticks(own, "y")
        own.set(xlabel=scales.title_of(names[0]), ylabel=scales.title_of(names[1]))
        add_title(own, "" if len(coloured) else title)
    if len(coloured):
        axes = [panel.ax for panel in panels]
        length = min(1, 2 * grid.columns / len(grid.parts))  # of two panels at most
        axes[0].figure.colorbar(ScalarMappable(**look), ax=axes, label=title, shrink=length)

    notes = []
    has_failures = (every["good"] < every["runs"]).any()
    if has_failures and sizes.max() > MOST_TICKS:
        notes.append(key(f"not all runs {cells.good}", marker="x"))
    elif has_failures:
        notes.append(key(f"runs failed ({cells.good}/all)", marker="s", color="0.6"))
    if others := settings_apart(model, [*names, *shown]):
        notes.append(key(as_text(f"the settings also differ in {', '.join(others)}")))
    if lacks.any():
        number = count(cells.model.of_rows(lacks), whole.setting_axes)
        notes.append(key(as_text(f"settings without {' or '.join(fields)} left out: {number}")))
    if "unbounded" in model.runs and model.runs["unbounded"].any():
        notes.append(key("some settings are unbounded"))
    panels.add_legend(lines, notes, is_below=True)
    return panels.drawn
