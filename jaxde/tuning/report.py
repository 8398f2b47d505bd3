"""Write the result of a tuning as one self-contained HTML page."""

import functools
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from jaxde._types import PathLike
from jaxde.study import report as page
from jaxde.study.figures import Frame, as_text
from jaxde.study.overview import Picture
from jaxde.tuning.sampling import START
from jaxde.tuning.validation import conclusion, shown

if TYPE_CHECKING:
    from jaxde.tuning.result import Tuning

LEAST_SHARE = 0.005  # of the variance, that is worth showing


def _draw_validation(tuning: "Tuning", figure: Figure) -> None:
    table = tuning.validation
    (ax,) = Frame.of(figure, width=5.5, height=0.7 + 0.7 * len(table)).axes
    for offset, column, color in ((-0.2, "start", "0.6"), (0.2, "best", "C0")):
        scores = table[column].where(table[column].abs() < float("inf"), 0)
        bars = ax.barh(table.index + offset, scores, 0.38, color=color)
        ax.bar_label(bars, [f" {column}: {score:.3g}" for score in table[column]])
    ax.set_yticks(table.index, table["set"] + "\n(" + table["verdict"] + ")")
    ax.invert_yaxis()
    ax.margins(x=0.3)
    ax.set_xlabel(tuning._score_name)


def _draw_importance(table: pd.DataFrame, figure: Figure) -> None:
    (ax,) = Frame.of(figure, width=5.5, height=0.5 + 0.3 * len(table)).axes
    bars = ax.barh(table["field"].map(as_text), 100 * table["share"])
    ax.bar_label(bars, fmt=" %.1f%%")
    ax.invert_yaxis()
    ax.margins(x=0.15)
    ax.set_xlabel("share of the variance (%)")


def _draw_races(races: pd.DataFrame, figure: Figure) -> None:
    frame = Frame.of(figure, width=5.5)
    (ax,) = frame.axes
    spent = 0
    for race, steps in races.groupby("race"):
        alive = [steps["settings"].iloc[0], *steps["survivors"]]
        ax.step([spent, *steps["runs"]], alive, where="post", label=f"race {race}")
        spent = steps["runs"].iloc[-1]
    ax.set(xlabel="runs spent", ylabel="settings in the race")
    ax.set_yscale("log", base=2)
    ax.yaxis.set_major_formatter("{x:g}")
    frame.add_legend(ax.get_lines())


def _by_race(tuning: "Tuning") -> pd.DataFrame:
    """Return a row for each race, with the line that builds its leader."""
    groups = tuning.races.groupby("race", as_index=False)
    table = groups.last().assign(settings=groups.first()["settings"])
    return table.assign(setting=table["leader"].map(tuning._sources))


def write_report(tuning: "Tuning", path: PathLike, overwrite: bool) -> None:
    """Write the conclusion first, and then the evidence for it."""
    parts = [page.element("p", conclusion(tuning.validation))]
    parts.append(f"<div>{page.element('pre', tuning._source)}</div>")
    parts += map(page.notice, tuning.notes)

    parts.append(page.section("Validation", shown(tuning.validation)))
    scores = tuning.validation[["start", "best"]].to_numpy()
    if scores[np.isfinite(scores)].any():
        draw = functools.partial(_draw_validation, tuning)
        parts.append(page.picture_html(Picture("The start and the winner, on fresh seeds", draw)))

    parts.append(page.section("Importance"))
    shares = tuning.importance[tuning.importance["share"] >= LEAST_SHARE]
    if len(shares):
        draw = functools.partial(_draw_importance, shares)
        parts.append(page.picture_html(Picture("Which fields matter in the first sample", draw)))
    else:
        parts.append(page.element("p", "There is no share to show; a note above says why."))

    parts.append(page.section("Races", _by_race(tuning)))
    words = (
        f"A leader's score is its {tuning._score_name} on the pairs of a problem and a seed that "
        "its race compared. It was chosen for that score, so trust the validation instead."
    )
    parts.append(page.element("p", words))
    draw = functools.partial(_draw_races, tuning.races)
    parts.append(page.picture_html(Picture("How the settings were dropped", draw)))

    space = pd.DataFrame(tuning._space.items(), columns=["field", "values"])
    parts.append(page.section("Space", space))
    parts.append(page.element("p", "The starting algorithm gave all other fields:"))
    parts.append(f"<div>{page.element('pre', tuning._sources[START])}</div>")
    page.write_page(tuning._title(), parts, path, overwrite)
