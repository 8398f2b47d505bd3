"""Write a study as one self-contained HTML page."""

import base64
import contextlib
import functools
import html
import io
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from jaxde._types import Json, PathLike
from jaxde.core.stopping import BY_DIMENSION, EVALS_PER_VARIABLE, Stops
from jaxde.files import storage
from jaxde.study import hashed_labels, statistics, tables, wide_table
from jaxde.study.best_settings import best
from jaxde.study.figures import as_text
from jaxde.study.measures import Measure
from jaxde.study.model import group_numbers, has_no_result
from jaxde.study.overview import Overview, Picture, usual_measure
from jaxde.study.results import Study, group_rows
from jaxde.study.ties import THRESHOLD


def _format_value(value: object, implied: Json) -> str:
    if isinstance(value, dict):
        return _format_algorithm(value, implied) if "class" in value else value["function"]
    if isinstance(value, list) and value and isinstance(value[0], list):
        return f"<{len(value)} given points>"
    return repr(tuple(value) if isinstance(value, list) else value)


def _format_algorithm(description: Json, implied: Json) -> str:
    """Write an algorithm as a call, leaving out settings that are unused or drawn at random."""
    settings = []
    for name, given in description.items():
        value = implied.get(name) if given is None else given
        if name not in ("class", "source") and value is not None:
            settings.append(f"{name}={_format_value(value, implied)}")
    return f"{description['class']}({', '.join(settings)})"


def settings_as_run(study: Study) -> pd.DataFrame:
    """Return a row for each setting and dimension, since defaults such as pop_size depend on n."""
    present = {tuple(labels.values()) for labels, _ in group_rows(study.runs, study.axes)}
    rows = []
    for setting in study.info["settings"]:
        labels = {axis: setting["labels"][axis] for axis in study.axes}
        if tuple(labels.values()) in present:
            labels.pop("problem", None)
            dim = study.info["problems"][setting["problem"]]["dim"]
            as_run = _format_algorithm(setting["algorithm"], setting.get("implied", {}))
            rows.append(labels | {"n": dim, "as run": as_run})
    return pd.DataFrame(rows).drop_duplicates(ignore_index=True)


_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; max-width: 78rem; margin: 2rem auto; padding: 0 1rem }
div { overflow-x: auto } img { max-width: 100% }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; margin-bottom: 1rem }
th, td { padding: .2rem .6rem; text-align: right; border-bottom: 1px solid #ddd }
details { margin-bottom: 1rem } summary { cursor: pointer }
.notice { background: #fff3cd; padding: .5rem 1rem }
"""
_MOST_OPEN_ROWS = 40  # a longer table is folded
_MOST_ROWS = 2000
_MOST_LEVEL = 10  # settings named as level with the best; a third of that on each problem
_MOST_TESTED = 24  # algorithms
_LEAST_SHARE = 0.005
_WORDS = {"error": "the final error", "nfev": "the evaluations to the target"}


def overview_figure(study: Study) -> Figure:
    """Return the one figure that best sums up the study, or says why there is none."""
    for picture in Overview(study, usual_measure(study)).candidates():
        figure = Figure()
        try:
            picture.draw(figure)
            break
        except ValueError as reason:
            figure.clear()
            figure.suptitle(as_text(f"No picture, because {reason}"))
    title = f"{as_text(study._title())}\n{figure.get_suptitle()}"
    figure.suptitle(title.strip(), wrap=True)
    return figure


def image(title: str, png: bytes) -> str:
    """Return an `<img>` element with the PNG embedded."""
    data = base64.b64encode(png).decode()
    return f'<img alt="{html.escape(title)}" src="data:image/png;base64,{data}">'


def table_html(frame: pd.DataFrame, folded_as: str = "") -> str:
    """Return the HTML of a table, which is folded if it is long or has a name for that."""
    text = f"<div>{tables.to_html(frame, max_rows=_MOST_ROWS)}</div>"
    if len(frame) <= _MOST_OPEN_ROWS and not folded_as:
        return text
    shown = f", of which the first {_MOST_ROWS:,} are here" * (len(frame) > _MOST_ROWS)
    name = f"{folded_as or 'The table'}: {len(frame):,} rows{shown}"
    return f"<details>{element('summary', name)}{text}</details>"


def element(tag: str, text: str) -> str:
    """Return an element that holds this text, escaped."""
    return f"<{tag}>{html.escape(text)}</{tag}>"


def notice(text: str) -> str:
    """Return the HTML of a sentence that the reader must not miss."""
    return f'<p class="notice">{html.escape(text.rstrip("."))}.</p>'


def section(title: str, *frames: pd.DataFrame) -> str:
    """Return the HTML of a heading and its tables."""
    return element("h2", title) + "".join(map(table_html, frames))


@contextlib.contextmanager
def warnings_as_notes() -> Iterator[list[str]]:
    """Collect the warnings that are meant for a reader, in a list that is filled at the end."""
    notes: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        yield notes
    for one in caught:
        if not issubclass(one.category, UserWarning):
            warnings.warn_explicit(one.message, one.category, one.filename, one.lineno)
        elif str(one.message) not in notes:
            notes.append(str(one.message))


def _attempt(heading: str, make: Callable[[], str]) -> str:
    """Return a part of the page with its warnings, or else why it is left out."""
    with warnings_as_notes() as notes:
        try:
            body = make()
        except ValueError as reason:
            body = notice(f"Left out: {reason}")
    return heading + "".join(notice(note[:1].upper() + note[1:]) for note in notes) + body


def picture_html(picture: Picture) -> str:
    """Return a picture under its title, or the reason why it cannot be drawn."""

    def drawn() -> str:
        figure = Figure()
        picture.draw(figure)
        png = io.BytesIO()
        figure.savefig(png, format="png", dpi=96)
        return image(picture.title, png.getvalue())

    return _attempt(element("h3", picture.title), drawn)


def _caveats(study: Study) -> list[str]:
    """List what a reader must know before any result."""
    model = study._model
    found = []
    if failed := np.count_nonzero(has_no_result(study.runs)):
        found.append(f"{failed:,} runs ended infeasible or without a finite value, and rank last")
    if np.any(study._noisy):
        found.append(
            "On a noisy problem the final errors are measured afresh, but the recorded ones and "
            "aocc are lucky draws"
        )
    if "unbounded" in study.runs and study.runs["unbounded"].any():
        found.append("Some settings were free to leave the bounds; the summary says which")
    if "instance" in study.runs:
        found.append("Some problems are seeded instances, and not the official CEC functions")
    if not model.shared_problems().kept.all():
        found.append("Not every setting ran on every problem")
    return found


def _importance(overview: Overview) -> str:
    table = overview.shares
    shown = table[(table["share"] >= _LEAST_SHARE) | table["field"].isin(overview.model.varied())]
    words = (
        f"These are the shares of the variance of {_WORDS.get(overview.on, overview.on)} on a "
        "problem that each field explains, alone or together with others (x). Chance and smaller "
        f"effects make up the other {max(1 - shown['share'].sum(), 0):.0%}."
    )
    return element("p", words) + table_html(shown.assign(share=shown["share"].map("{:.1%}".format)))


def _best(overview: Overview, per: list[str]) -> str:
    """Return the best settings over all problems or, given `per`, on each."""
    table = best(
        overview.study, per=per, on=overview.on, higher_is_better=overview.higher_is_better
    )
    groups = table.groupby(group_numbers(table[per]))
    most = _MOST_LEVEL if len(groups) == 1 else _MOST_LEVEL // 3
    words = f"The best by {_WORDS.get(overview.on, overview.on)} comes first"
    words += ", and then the settings that are level with it at 5%."
    if groups.size().max() > most:
        table["how many are level"] = groups["best"].transform("size")
        words += f" At most {most} are named; stats.best lists them all."
    return element("p", words) + table_html(table[groups.cumcount() < most])


def _grid_sections(overview: Overview) -> list[str]:
    """Return the sections on which settings matter, and which are best."""
    parts = [_attempt(element("h2", "Which settings matter"), lambda: _importance(overview))]
    parts.append(picture_html(overview.effects()))
    parts.append(element("h2", "Which settings are best"))
    if overview.problems == 1:
        return [*parts, _attempt("", lambda: _best(overview, []))]
    parts.append(_attempt(element("h3", "Over all problems"), lambda: _best(overview, [])))
    parts.append(_attempt(element("h3", "On each problem"), lambda: _best(overview, ["problem"])))
    return parts


def _options_table(study: Study) -> pd.DataFrame:
    """Return one row with the sweep's stops, precision, device, seeds and library versions."""
    info = study.info
    facts = {name: info.get(name) for name in (*Stops.names(), "dtype", "device")}
    if info["max_evals"] in (None, BY_DIMENSION):
        budgets: dict[str, None] = {}
        for problem in info["problems"]:
            default = EVALS_PER_VARIABLE * problem["dim"]
            if info["max_generations"] is None or problem.get("max_evals"):
                budgets[f"{problem.get('max_evals') or default} at n = {problem['dim']}"] = None
        facts["max_evals"] = "; ".join(budgets) or None
    facts |= {"seeds": study.runs["seed"].nunique()} | info["versions"]
    return pd.DataFrame([{name: str(value) for name, value in facts.items() if value is not None}])


def _tests(overview: Overview) -> list[str]:
    """Return the sections that test each algorithm against the first with the fewest settings."""
    study = overview.study
    settings = pd.Series(overview.model.setting_ids, study.runs.index)
    sizes = settings.groupby(study.runs["algorithm"], sort=False).nunique()
    baseline = sizes.idxmin()
    if len(sizes) > _MOST_TESTED:
        reason = f"Left out: {len(sizes)} algorithms are too many to test each against one"
        return [element("h2", "Tests") + notice(reason)]

    def tables_on(on: str) -> str:
        options: dict[str, Any] = {"on": on}
        if on == overview.on:
            options["higher_is_better"] = overview.higher_is_better
        means = table_html(wide_table.table(study, baseline, **options))
        return means + table_html(statistics.compare(study, baseline, **options), "Each test")

    measures = ["error", *["nfev"] * int(study.runs["success"].any()), overview.on]
    parts = [element("h2", f"Against {baseline} (+ better, - worse; rank-sum, 5%)")]
    for on in dict.fromkeys(measures):
        heading = element("h3", f"By {_WORDS.get(on, on)}")
        parts.append(_attempt(heading, functools.partial(tables_on, on)))
    if overview.problems > 1 and overview.settings == len(sizes):
        heading = element("h3", "Mean ranks by the final error")
        parts.append(_attempt(heading, lambda: table_html(statistics.friedman(study).ranks)))
    return parts


def write_report(
    study: Study,
    path: PathLike,
    *,
    on: str | None = None,
    higher_is_better: bool | None = None,
    overwrite: bool = False,
) -> None:
    """Write a study's conclusions, tests, plots and settings as one self-contained HTML page.

    For a grid, the page opens with which settings matter and which are best. Where there are too
    many settings for a curve each, the best ten are drawn. What cannot be computed is left out,
    with the reason.

    Args:
        study: The study.
        path: The file to write.
        on: The column of the runs that settings are judged by. Default: `aocc` if there is one,
            else the evaluations if most runs reached the target, else the error.
        higher_is_better: For a column of your own.
        overwrite: Whether to replace the file.
    """
    storage.refuse_existing(Path(path), overwrite)
    on = usual_measure(study) if on is None else on
    with warnings_as_notes():  # only to check the arguments; each section says its own
        on = Measure.of(study, None, on, THRESHOLD, None, higher_is_better).on
    overview = Overview(study, on, higher_is_better)
    summary = [section("Summary", study._overview())]
    parts = [notice(text) for text in _caveats(study)]
    parts += _grid_sections(overview) if overview.fields else summary
    if not (key := hashed_labels.differences(study._model)).empty:
        parts.append(section("What the labels with a hash differ in", key.reset_index()))
    if "algorithm" in study.axes and study.runs["algorithm"].nunique() > 1:
        parts += _tests(overview)
    finals = list(overview.rates()) or [overview.boxes()]
    parts.append(element("h2", "Pictures"))
    parts += map(picture_html, [*overview.heat_maps(), *finals, *overview.courses()])
    parts += summary if overview.fields else []
    parts.append(section("Settings", _options_table(study), settings_as_run(study)))
    write_page(study._title(), parts, path, overwrite)


def write_page(title: str, parts: list[str], path: PathLike, overwrite: bool) -> None:
    """Write these pieces of HTML as one self-contained page."""
    title = html.escape(title)
    head = f'<meta charset="utf-8"><title>{title}</title><style>{_STYLE}</style>'
    body = "\n".join([f"<h1>{title}</h1>", *parts])
    page = f'<!DOCTYPE html>\n<html lang="en"><head>{head}</head><body>\n{body}\n</body></html>\n'
    with storage.atomic(path, overwrite) as file:
        file.write(page.encode())
