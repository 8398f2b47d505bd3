"""Write a contest's result files, tables and figures, and its page."""

import io
import re
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
import scipy.io
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxde.benchmark.contest import (
    STAND_IN,
    STAND_IN_MARK,
    THRESHOLD,
    UNBOUNDED,
    WEIGHTS_OF_2017,
    Contest,
    Entry,
)
from jaxde.benchmark.rivals import Rival
from jaxde.files import storage
from jaxde.study import report, run_times, scores, statistics, tables, wide_table
from jaxde.study.box_plots import boxes
from jaxde.study.contenders import Comparison
from jaxde.study.figures import Frame, as_text
from jaxde.study.panels import style
from jaxde.study.rank_plots import critical_difference
from jaxde.study.results import Study
from jaxde.study.scales import TARGETS
from jaxde.study.ties import is_negligible

_COMPARED = ("problem", "algorithm", "seed", "error", "nfev", "curve", "unbounded")
_TITLES = {
    "scores": "Scores (higher is better)",
    "ranks": "Mean ranks by mean error (lower is better)",
    "totals": "Against {first} (+ better, - worse; rank-sum test with Holm's correction, 5%)",
    "signed-rank": "Against {first} over all functions (signed-rank test with Holm's correction)",
    "means": "Mean (deviation) of the final errors, with marks against {first}; the best are bold",
    "errors": "Final errors",
    "tests": "Each test against {first}",
}
_AFTER_THE_PICTURES = ("means", "errors", "tests")


def _matrix(contest: Contest, runs: pd.DataFrame) -> np.ndarray:
    protocol = contest.protocol
    errors = np.stack(runs["curve"].tolist(), axis=1)
    if protocol.first_row:
        errors = np.vstack([runs["first"], errors])
    if protocol.floor is not None:
        errors = np.where(errors <= THRESHOLD, protocol.floor, errors)
    if protocol.time_row:
        return np.vstack([errors, runs["nfev"]])
    return errors


def _notice(contest: Contest, dim: int, runs: pd.DataFrame) -> str:
    """Return a header for what the numbers do not show. `rivals` reads it back."""
    lines = []
    if contest.stand_in:
        lines.append(STAND_IN)
    if contest.budget(dim) != contest.protocol.budget(dim):
        lines.append(f"{contest.budget(dim)} evaluations a run, which is not the protocol's budget")
    if "unbounded" in runs and runs["unbounded"].any():
        lines.append(UNBOUNDED)
    return "\n".join(lines)


def _write_result_files(contest: Contest, table: pd.DataFrame, folder: Path) -> None:
    """Write a file for each algorithm, function and dimension.

    A file has a row for each checkpoint, and a column for each run.
    """
    names = table["algorithm"].unique()
    safe = dict(zip(names, storage.file_names(names), strict=True))
    for (algorithm, function, dim), runs in table.groupby(["algorithm", "function", "dim"]):
        who = f"{STAND_IN_MARK}_{safe[algorithm]}" if contest.stand_in else safe[algorithm]
        name = contest.file_name(who, function, dim)
        matrix = _matrix(contest, runs)
        notice = _notice(contest, dim, runs)
        content = io.BytesIO()
        if name.endswith(".mat"):
            scipy.io.savemat(content, {"Min_EV": matrix} | ({"notice": notice} if notice else {}))
        else:
            np.savetxt(content, matrix, "%.16e", header=notice)
        with storage.atomic(folder / safe[algorithm] / name, overwrite=True) as file:
            file.write(content.getvalue())


def _compared(runs: pd.DataFrame) -> pd.DataFrame:
    """Return only the columns that the statistics read."""
    return runs[[name for name in _COMPARED if name in runs]]


def _at_shared_checkpoints(contest: Contest, runs: pd.DataFrame) -> pd.DataFrame:
    """Keep only the checkpoints that all rivals have, or our runs would seem to end sooner."""
    if "observed" not in runs:
        return runs
    blocks = []
    for dim, block in runs.groupby("dim", sort=False):
        shared = np.all(block["observed"].dropna().tolist(), axis=0)
        curves = np.stack(block["curve"].tolist())[:, shared]
        block = block.assign(curve=list(curves))
        if not contest.protocol.time_row:
            counts = np.array(contest.checkpoints(dim))[shared]
            block["nfev"] = np.where(curves <= THRESHOLD, counts, counts[-1]).min(axis=1)
        blocks.append(block)
    return pd.concat(blocks)


def _scores(contest: Contest, runs: pd.DataFrame) -> pd.DataFrame:
    """Return the U-scores, and for CEC 2017 that year's score too."""
    # A contender with more runs would win more pairings, so all get the number that the fewest has.
    groups = _compared(_at_shared_checkpoints(contest, runs)).groupby(
        ["problem", "algorithm"], sort=False
    )
    fewest = groups.size().min()
    table = scores.u_score(groups.head(fewest), rule=contest.protocol.rule)
    table = table.rename(columns={"score": "u_score"}).assign(runs=fewest)
    if contest.name == "cec2017":
        weights = runs.groupby("problem")["dim"].first().map(WEIGHTS_OF_2017)
        of_2017 = scores.score_of_2017(_compared(runs), weights)
        table["score_of_2017"] = table["algorithm"].map(of_2017)
    return table


def _errors(runs: pd.DataFrame) -> pd.DataFrame:
    errors = runs["error"].mask(is_negligible(runs["error"], THRESHOLD), 0)
    groups = runs.assign(error=errors).groupby(["problem", "algorithm"], sort=False)
    table = groups["error"].agg(
        runs="size", best="min", worst="max", median="median", mean="mean", std="std"
    )
    if "unbounded" in runs:
        table["unbounded"] = groups["unbounded"].any()
    return table.loc[runs["problem"].unique()].reset_index()


def _tables(contest: Contest, runs: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """Return the tables of errors and, with two or more algorithms, the comparisons."""
    compared = _compared(runs)
    first = runs["algorithm"].iloc[0]
    found = {"errors": _errors(runs), "means": wide_table.table(compared, first, holm=True)}
    if runs["algorithm"].nunique() > 1:
        friedman = statistics.friedman(compared)
        found["scores"] = _scores(contest, runs)
        found["ranks"] = friedman.ranks.assign(friedman_p=friedman.p_value)
        found["tests"] = statistics.compare(compared, first, holm=True)
        found["totals"] = statistics.totals(found["tests"])
        if runs["problem"].nunique() > 1:
            found["signed-rank"] = statistics.signed_rank(compared, first, holm=True)
    marks = {"data": STAND_IN} if contest.stand_in else {}
    return {name: found[name].assign(**marks) for name in _TITLES if name in found}


def _draw_ecdf(ax: Axes, checkpoints: list[int], runs: pd.DataFrame) -> None:
    """Draw each algorithm's share of reached targets against the evaluations."""
    grouped = Comparison.of(_compared(runs), "algorithm", "error", THRESHOLD, None)
    span = (checkpoints[0], checkpoints[-1])
    lines = []
    for place, name in enumerate(grouped.names):
        times = []
        for entry in (block.entries[name] for block in grouped.blocks):
            least = entry.rule.intervals(np.stack(entry.runs["curve"].tolist())).low
            times.append(run_times.hitting_times(checkpoints, least, TARGETS))
        look = style(place) | {"label": as_text(grouped.shown(name))}
        lines.append(run_times.draw_shares(ax, times, span, look, digits=1))
    run_times.scale_evaluations(ax, span)
    ax.set_ylabel(run_times.title_of_targets(TARGETS))
    ax.set_ylim(bottom=0)
    lines.sort(key=lambda line: -np.asarray(line.get_ydata())[-1])
    Frame.of(ax).add_legend(lines, title="at the end")


def _ecdf(contest: Contest, runs: pd.DataFrame) -> Figure:
    figure = Figure()
    width = 5 + 0.07 * runs["algorithm"].str.len().max()
    frame = Frame.of(figure, (len(contest.dims),), min(len(contest.dims), 2), width, 3.6)
    for ax, dim in zip(frame.axes, contest.dims, strict=True):
        ax.set_title(f"D = {dim}")
        _draw_ecdf(ax, contest.checkpoints(dim), runs[runs["dim"] == dim])
    return figure


def _figures(contest: Contest, runs: pd.DataFrame) -> dict[str, Figure]:
    """Return the ECDFs, the box plots and, for several algorithms, the critical difference."""
    figures = {}
    if runs["algorithm"].nunique() > 1:
        figure = figures["critical-difference"] = Figure()
        critical_difference(_compared(runs), figure)
    figures["ecdf"] = _ecdf(contest, runs)
    for dim, own in runs.groupby("dim", sort=False):
        figure = figures[f"boxes-D{dim}"] = Figure()
        boxes(_compared(own), figure)
    if contest.stand_in:
        for figure in figures.values():
            figure.suptitle(STAND_IN, color="darkred", fontsize="small")
    return figures


def _write_figure(figure: Figure, path: Path) -> None:
    with storage.atomic(path.with_suffix(".png"), overwrite=True) as file:
        figure.savefig(file, format="png", dpi=100)
    # Publishers refuse the Type 3 fonts that matplotlib would embed.
    with (
        matplotlib.rc_context({"pdf.fonttype": 42}),
        storage.atomic(path.with_suffix(".pdf"), overwrite=True) as file,
    ):
        figure.savefig(file, format="pdf", metadata={"CreationDate": None})


def _remove_stale(out: Path, written: list[str]) -> None:
    """Remove the tables and figures of an earlier report that this one does not replace."""
    if not (out / "report.html").exists():
        return
    for path in out.iterdir():
        is_table = path.stem in _TITLES and path.suffix in (".csv", ".tex")
        is_figure = re.fullmatch(r"(critical-difference|boxes-D\d+)\.(png|pdf)", path.name)
        if (is_table or is_figure) and path.stem not in written:
            path.unlink()


def _write_page(
    contest: Contest,
    found: dict[str, pd.DataFrame],
    figures: list[str],
    notices: list[str],
    settings: str,
    out: Path,
) -> None:
    """Write the tables, the saved figures and the section of settings as one HTML page."""
    baseline = found["errors"]["algorithm"].iloc[0]

    def section(name: str) -> str:
        return report.section(_TITLES[name].format(first=baseline), found[name])

    parts = [report.notice(notice) for notice in notices]
    parts += [section(name) for name in found if name not in _AFTER_THE_PICTURES]
    parts.append("<h2>Pictures</h2>")
    parts += [report.image(name, (out / f"{name}.png").read_bytes()) for name in figures]
    parts += [section(name) for name in found if name in _AFTER_THE_PICTURES]
    parts.append(settings)

    title = f"{contest.name} at D = {', '.join(map(str, contest.dims))}"
    if contest.stand_in:
        title += " (stand-in data)"
    report.write_page(title, parts, out / "report.html", overwrite=True)


def _settings_section(contest: Contest, entries: list[Entry], study: Study) -> str:
    """Return the HTML that says what was run, for how long and on what."""
    facts = {f"time of {entry.name}": f"{entry.seconds:.0f} s in this call" for entry in entries}
    facts["evaluations"] = "; ".join(f"{contest.budget(n):,} at D = {n}" for n in contest.dims)
    facts |= {name: study.info[name] for name in ("device", "dtype")}
    facts |= study.info["versions"]
    table = pd.DataFrame(facts.items(), columns=["what", "value"])
    return report.section("Settings", report.settings_as_run(study), table)


def write(
    contest: Contest, entries: list[Entry], rivals: list[Rival], notices: list[str], out: Path
) -> tuple[dict[str, pd.DataFrame], list[str]]:
    """Write the study, the result files, the tables, the figures and the page.

    Returns:
        The tables by name, and what their tests warned of.
    """
    study = Study.concat([entry.study for entry in entries])
    study.save(out / "study.npz", overwrite=True)
    own_runs = pd.concat([entry.runs for entry in entries])
    if contest.protocol.file_name:
        _write_result_files(contest, own_runs, out / "results")
    else:
        study.to_ioh(out / "results", overwrite=True)

    runs = pd.concat([own_runs, *(rival.runs for rival in rivals)], ignore_index=True)
    if "unbounded" in runs:
        runs["unbounded"] = runs["unbounded"].isin([True])  # it is NaN in the others' rows
    with report.warnings_as_notes() as notes:
        found = _tables(contest, runs)
    for name, table in found.items():
        for suffix in ("csv", "tex"):
            tables.export(table, out / f"{name}.{suffix}", overwrite=True)
    figures = _figures(contest, runs)
    for name, figure in figures.items():
        _write_figure(figure, out / name)
    _remove_stale(out, [*found, *figures])
    settings = _settings_section(contest, entries, study)
    _write_page(contest, found, list(figures), [*notices, *notes], settings, out)
    return found, notes
