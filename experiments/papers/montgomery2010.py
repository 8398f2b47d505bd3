"""Reproduce Montgomery and Chen 2010: Differential Evolution at high and low crossover rates."""

import functools
from collections.abc import Mapping
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

import jaxde
from experiments.lab import Lab, panels
from experiments.verdict import Mean, beside
from jaxde import plots, problems

RUNS = 25
RATES = [0.0, 0.1, 0.25, 0.5, 0.75, 0.9, 1.0]
DIMS = (100, 500, 1000)


def paper_DE(function: int, dim: int, **settings: Any) -> jaxde.DE:
    """Return the paper's algorithm for one function and dimension."""
    F = 0.5 if dim == 100 and function not in (4, 7) else 0.3
    return jaxde.DE(dim, F=F, selection="ties", **settings)


def _functions(lab: Lab) -> list[int]:
    return lab.size(list(lab.functions or range(1, 8)), [4])


@functools.cache
def _study(lab: Lab, function: int, dim: int, variant: str = "") -> jaxde.Study:
    return lab.sweep(
        f"D{dim}-f{function}-{variant}".rstrip("-"),
        problems.cec2008(function, dim, symmetric=variant == "symmetric"),
        paper_DE(function, dim, repair="clip" if variant == "clipped" else "resample"),
        {"CR": RATES},
        seeds=lab.seeds(RUNS, large=dim > 100),
        max_evals=lab.size(5000, 5) * dim,
        record="acceptance",
        record_points=2,
        # It halves the longest experiment's time, and no cell there is near its resolution.
        dtype="float32" if (dim, variant) == (1000, "clipped") else None,
    )


def _rpd(lab: Lab, row: Mapping[str, str], dim: int, variant: str = "") -> Any:
    """Return each run's relative percentage deviation; for f7, from its computed minimum."""
    study = _study(lab, int(row["problem"][1]), dim, variant).select(CR=float(row["CR"]))
    return 100 * abs(study.runs["error"] / study.info["problems"][0]["f_opt"])


def _beside_paper(item: str, lab: Lab, functions: list[int], ours: Any) -> pd.DataFrame:
    published = lab.published(item)
    chosen = published[published["problem"].isin([f"f{number}" for number in functions])]
    data = "seeded" if "seeded" in problems.cec2008(1).name else "official"
    return beside(chosen, ["problem", "CR"], RUNS, ours).assign(data=data)


def rpd_table(item: str, dim: int, lab: Lab) -> pd.DataFrame:
    """Reproduce Tables I to III, with a component that leaves the bounds redrawn.

    The paper gives neither its repair nor its version of f7. Table I shows another choice of each,
    which is not judged, because it was tried after the disagreement was seen.
    """

    def ours(row: Mapping[str, str]) -> dict[str, Any]:
        others = ["clipped", *["symmetric"] * (row["problem"] == "f7")] if dim == 100 else []
        return {"rpd": Mean(_rpd(lab, row, dim))} | {
            v: _rpd(lab, row, dim, v).mean() for v in others
        }

    return _beside_paper(item, lab, _functions(lab), ours)


def clipped_table(item: str, dim: int, lab: Lab) -> pd.DataFrame:
    """Rerun Table II or III with clipping, on cells that did not suggest that reading."""
    return _beside_paper(
        item, lab, _functions(lab), lambda row: {"rpd": Mean(_rpd(lab, row, dim, "clipped"))}
    )


def _across_CR(lab: Lab, title: str, top: float, measure: Any) -> Figure:
    figure, axes = panels(1, 3)
    for ax, dim in zip(axes, DIMS, strict=True):
        for function in _functions(lab):
            ax.plot(RATES, measure(_study(lab, function, dim)), marker="o", label=f"f{function}")
        seeds = lab.seeds(RUNS, large=dim > 100)
        ax.set(xlabel="CR", ylim=(-0.03 * top, top), title=f"D = {dim}, {seeds} runs")
    axes[0].set(ylabel=title)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right upper")
    return figure


def figure1(lab: Lab) -> Figure:
    """Plot errors as a share of the worst for CR up to 0.9. Shares above 2.5 are left out."""

    def relative(study: jaxde.Study) -> pd.Series:
        errors = study.summary()["error_mean"]
        scaled = errors / errors.iloc[:-1].max()
        return scaled.where(scaled <= 2.5)

    return _across_CR(lab, "error / worst error", 2.5, relative)


def figure2(lab: Lab) -> Figure:
    """Plot the share of trials that are accepted over a whole run."""
    return _across_CR(
        lab, "share accepted", 1, lambda s: s.history.groupby("CR")["acceptance"].mean()
    )


def dynamics_figure(item: str, function: int, dim: int, lab: Lab) -> Figure:
    """Plot Figure 3 or 4: one run at each of four values of CR."""
    study = lab.sweep(
        item,
        problems.cec2008(function, dim),
        paper_DE(function, dim),
        {"CR": [0.0, 0.5, 0.9, 1.0]},
        seeds=1,
        max_evals=lab.size(5000, 5) * dim,
        record=["mean", "spread", "acceptance", "attempted_move", "accepted_move"],
    )
    figure, axes = panels(2, 2)
    plots.dynamics(study, axes)
    for ax in axes[:, 0]:  # a collapsed population would take up a logarithmic axis
        ax.set_yscale("linear")
    figure.suptitle(f"f{function}, D = {dim}")
    return figure


ITEMS = {
    "table1": functools.partial(rpd_table, "table1", 100),
    "table2": functools.partial(rpd_table, "table2", 500),
    "table3": functools.partial(rpd_table, "table3", 1000),
    "clipped2": functools.partial(clipped_table, "table2", 500),
    "clipped3": functools.partial(clipped_table, "table3", 1000),
    "figure1": figure1,
    "figure2": figure2,
    "figure3": functools.partial(dynamics_figure, "figure3", 1, 1000),
    "figure4": functools.partial(dynamics_figure, "figure4", 7, 100),
}
