"""Write a study as one self-contained HTML page."""

import base64
import functools
import html
import io
from collections.abc import Callable, Iterator
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from jaxde._types import Json, PathLike
from jaxde.core.stopping import BY_DIMENSION, EVALS_PER_VARIABLE, Stops
from jaxde.files import storage
from jaxde.study import box_plots, plotting, statistics, tables, wide_table
from jaxde.study.results import Study, group_rows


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
.notice { background: #fff3cd; padding: .5rem 1rem }
"""
_MOST_CURVES = 24
_MOST_ROWS = 4  # problems that get a row of pictures each
_MOST_PANELS = 32


def _has_rate_axis(study: Study) -> bool:
    return bool({"CR", "p_m"} & set(study.axes)) and study.summary()["CR_used"].nunique() > 1


def _rate_figure(study: Study) -> Figure:
    """Plot the mean error against CR and p_m, and the evaluations too if any run succeeded."""
    measures = ["error_mean"]
    if study.runs["success"].any():
        measures.append("nfev_mean")
    figure = Figure(figsize=(10, 0.4 + 3.3 * len(measures)), layout="constrained")
    rows = figure.subplots(len(measures), 2, squeeze=False)
    for (left, right), measure in zip(rows, measures, strict=True):
        plotting.against_CR(study, measure, left)
        plotting.against_p_m(study, measure, right)
    return figure


def _each_problem(study: Study) -> list[tuple[dict[str, Any], Study]]:
    parts = group_rows(study.runs, [axis for axis in study.axes if axis == "problem"])
    return [(labels, study.select(**labels)) for labels, _ in parts]


def _settings_count(study: Study) -> int:
    return len(group_rows(study.runs, [axis for axis in study.axes if axis != "problem"]))


def _rows_figure(study: Study) -> Figure:
    """Plot a row for each problem: final errors and, where known, convergence and run times."""
    settings = _settings_count(study)
    draws: list[Callable[[Study, Any], Any]] = [box_plots.boxes]
    if settings <= _MOST_CURVES and "best" in study._record:
        draws.append(plotting.convergence)
    if settings <= _MOST_CURVES and study.runs["success"].any():
        draws.append(plotting.ecdf)
    widths = [max(4.6, 0.3 * settings), *[4.6] * (len(draws) - 1)]
    problems = _each_problem(study)
    figure = Figure(figsize=(1 + sum(widths), 0.6 + 3.4 * len(problems)), layout="constrained")
    rows = figure.subplots(len(problems), len(draws), squeeze=False, width_ratios=widths)
    for row, (labels, part) in zip(rows, problems, strict=True):
        for ax, draw in zip(row, draws, strict=True):
            draw(part, ax)
            ax.set_title(ax.get_title() or plotting.format_labels(labels), fontsize="medium")
    return figure


def overview_figure(study: Study) -> Figure:
    """Return the one figure that best sums up the study, chosen by its axes and problems."""
    problems = _each_problem(study)
    title = study._title()
    if _has_rate_axis(study) and len(problems) <= _MOST_ROWS:
        figure = _rate_figure(study)
    elif len(problems) <= _MOST_ROWS:
        figure = _rows_figure(study)
    else:
        shown = [labels["problem"] for labels, _ in problems[:_MOST_PANELS]]
        if len(shown) < len(problems):
            title += f"; the first {len(shown)} are shown"
        figure = Figure(layout="constrained")
        grid = box_plots.panel_grid(figure, len(shown), min(_settings_count(study), _MOST_CURVES))
        box_plots.boxes(study.select(problem=shown), grid)
    figure.suptitle(plotting.as_text(title), wrap=True)
    return figure


def _figure(draw: Callable[..., Any], study: Study, panels: int = 1) -> Figure:
    figure = Figure(figsize=(6 if panels == 1 else 10, 1 + 3 * panels), layout="constrained")
    draw(study, **{"ax" if panels == 1 else "axes": figure.subplots(panels, panels)})
    return figure


def _figures(study: Study) -> Iterator[tuple[str, Figure]]:
    """Yield a title and a figure for each plot that the study has the data for."""
    summary = study.summary()
    recorded = set(study._record)
    rates = {"CR", "p_m"} & set(study.axes)
    if _has_rate_axis(study):
        yield "Result against CR and p_m", _rate_figure(study)
    if rates and "F" in study.axes and all(summary[a].dtype.kind == "f" for a in ("F", *rates)):
        others = [axis for axis in study.axes if axis not in ("F", *rates)]
        for labels, _ in group_rows(summary, others)[:_MOST_CURVES]:
            figure = _figure(plotting.heat_map, study.select(**labels))
            figure.suptitle(", ".join(map(plotting.as_text, labels.values())))
            yield "Result over F and CR", figure
    if len(summary) > _MOST_CURVES:
        return
    if not _has_rate_axis(study):
        yield "Final errors", _figure(box_plots.boxes, study)
    if study.runs["success"].any():
        yield "Run-time distribution", _figure(plotting.ecdf, study)
    if "best" in recorded:
        yield "Convergence", _figure(plotting.convergence, study)
    adapts = summary["CR_used"].isna().any()
    for quantity in ("F_mean", "CR_mean", "exp_share"):
        if adapts and quantity in recorded and study.history[quantity].nunique() > 1:
            draw = functools.partial(plotting.trace, quantity=quantity)
            yield f"Course of {quantity}", _figure(draw, study)
    if recorded >= {"attempted_move", "accepted_move", "mean", "spread", "acceptance"}:
        yield "Dynamics", _figure(plotting.dynamics, study, panels=2)


def image(title: str, png: bytes) -> str:
    """Return an `<img>` element with the PNG embedded."""
    data = base64.b64encode(png).decode()
    return f'<img alt="{html.escape(title)}" src="data:image/png;base64,{data}">'


def section(title: str, *frames: pd.DataFrame) -> str:
    """Return the HTML of a heading and its tables."""
    return f"<h2>{html.escape(title)}</h2>" + "".join(
        f"<div>{tables.to_html(f)}</div>" for f in frames
    )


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


def _tests(study: Study) -> list[str]:
    """Return the HTML sections that test each algorithm against the first."""
    baseline = study.runs["algorithm"].tolist()[0]
    marks = statistics.compare(study, baseline)
    frames = [wide_table.table(study), statistics.totals(marks), statistics.friedman(study).ranks]
    parts = [section(f"Against {baseline} (+ better, - worse; rank-sum, 5%)", *frames, marks)]
    if study.runs["success"].any():  # where all reach the target, only this tells them apart
        title = f"Evaluations to the target, against {baseline} (+ fewer, - more)"
        parts.append(section(title, wide_table.table(study, on="nfev")))
    return parts


def write_report(study: Study, path: PathLike, *, overwrite: bool = False) -> None:
    """Write a study's summary, tests, plots and settings as one self-contained HTML page.

    The tests are against the first algorithm, and the settings have every default filled in. A
    problem with more than 24 settings gets no plot that has a curve for each.
    """
    parts = [section("Summary", study._overview())]
    if "algorithm" in study.axes and study.runs["algorithm"].nunique() > 1:
        parts += _tests(study)
    for labels, part in _each_problem(study):
        images = []
        for title, figure in _figures(part):
            png = io.BytesIO()
            figure.savefig(png, format="png", dpi=96)
            images.append(image(title, png.getvalue()))
        if images:
            parts += [f"<h2>{html.escape(str(labels.get('problem', 'Pictures')))}</h2>", *images]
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
