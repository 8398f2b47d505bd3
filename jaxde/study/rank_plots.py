"""Plot the contenders' mean ranks over problems, with their critical difference."""

import dataclasses

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jaxde.study import hashed_labels, statistics
from jaxde.study.contenders import Comparison, listed
from jaxde.study.figures import Canvas, Drawn, Frame, add_title, as_text
from jaxde.study.measures import Measure, Runs
from jaxde.study.model import Names
from jaxde.study.panels import Grid, word_for_good
from jaxde.study.results import Study
from jaxde.study.roles import as_words
from jaxde.study.ties import THRESHOLD


def _draw(ax: Axes, part: Comparison, alpha: float) -> None:
    """Draw one panel. A contender with failed runs has a hollow marker, and counts the rest."""
    ranks = statistics.mean_ranks(part)
    order = np.argsort(ranks, kind="stable")
    ranks = ranks[order]
    count = len(ranks)
    problems = len(part.blocks)
    gap = statistics.nemenyi_difference(count, problems, alpha)

    rewritten = hashed_labels.for_pictures(part.measure.model)
    labels = []
    faces = []
    for name in (part.names[place] for place in order):
        rows = part.rows_of(name)
        good = np.count_nonzero(~part.measure.has_no_result[rows])
        text = as_text(part.shown(name))
        if (algorithm := part.labels_of(name).get("algorithm")) in rewritten:
            text = text.replace(as_text(algorithm), as_text(rewritten[algorithm]))
        labels.append(text)
        faces.append("C0" if good == len(rows) else "white")
        if good < len(rows):
            labels[-1] += f" ({good}/{len(rows)} {word_for_good(part.runs)})"
    ax.hlines(range(count), 1, ranks, color="0.8", linewidth=1)
    ax.plot(ranks, range(count), "o", color="C0")
    if "white" in faces:
        ax.scatter(ranks, range(count), 36, faces, edgecolors="C0", zorder=3)
    for place, rank in enumerate(ranks):
        ax.annotate(f"{rank:.2f}", (rank, place), (7, -3), textcoords="offset points")

    ends = np.searchsorted(ranks, ranks + gap, "right") - 1
    groups = [(k, end) for k, end in enumerate(ends) if end > k and (k == 0 or end > ends[k - 1])]
    step = max(0.1, 0.02 * count)
    for place, (first, last) in enumerate(groups):
        ax.plot([count + step * (4.5 + place)] * 2, [first - 0.15, last + 0.15], "k", linewidth=3)
    ax.set_yticks(range(count), labels)
    if len(part.by) == 1 and part.by != ["algorithm"]:
        ax.set_ylabel(as_text(part.by[0]))
    ticks = np.array(MaxNLocator(integer=True).tick_values(1, count))
    ax.set(
        xticks=ticks[(ticks >= 1) & (ticks <= count)],
        xlim=(0.95, count + step * (5.5 + len(groups))),
        ylim=(count - 0.5, -0.5),
    )
    ax.set_xlabel(
        f"mean rank on {problems} problem{'s' * (problems > 1)}\n"
        f"a bar joins those within {gap:.2f} of each other"
    )


def critical_difference(
    study: Runs,
    ax: Canvas = None,
    *,
    by: Names = None,
    on: str = "error",
    higher_is_better: bool | None = None,
    alpha: float = 0.05,
    threshold: float = THRESHOLD,
    target: float | None = None,
    row: Names = None,
    col: Names = None,
) -> Drawn:
    """Plot mean ranks, with a bar for each group that Nemenyi's test cannot split (Demsar 2006).

    The ranks and the arguments are those of `stats.friedman`. Each value of a setting that is not
    compared gets a panel, which `row` and `col` can arrange. They can also split the problems.

    Returns:
        The axes or, for several panels, the array of axes.
    """

    def measure_of(runs: Runs) -> Measure:
        labels = [*listed(by), *listed(row), *listed(col)]
        return Measure.of(runs, labels, on, threshold, target, higher_is_better)

    measure = measure_of(study)
    grid = Grid.of(measure.model, row, col)
    shape, columns = grid.shape, grid.columns
    compared = Comparison.over(measure, by)
    parts: list[tuple[str, Comparison | None]] = []
    if not grid.names:
        found = compared.parts()
        parts += [(as_text(as_words(one.labels)) * (len(found) > 1), one) for one in found]
        shape, columns = (len(parts),) * (len(parts) > 1), min(len(parts), 3)
    for title, model in grid.parts if grid.names else []:
        if model.runs.empty:
            parts.append((f"{title}\nno runs", None))
            continue
        runs = model.runs
        own = dataclasses.replace(study, runs=runs) if isinstance(study, Study) else runs
        first, *others = Comparison.over(measure_of(own), compared.by).parts()
        if others:
            raise ValueError(
                f"a panel would pool settings that differ in {', '.join(first.apart)}: add that to "
                "by=, row= or col=, or choose one value with study.select."
            )
        parts.append((title, first))

    longest = max(len(str(compared.shown(name))) for name in compared.names)
    most = max(len(part.names) for _, part in parts if part is not None)
    frame = Frame.of(ax, shape, columns, 4 + 0.08 * longest, 1.2 + 0.3 * most)
    for own_ax, (title, part) in zip(frame.axes, parts, strict=True):
        add_title(own_ax, title)
        if part is not None:
            _draw(own_ax, part, alpha)
    return frame.drawn
