"""Reproduce Zaharie 2003: Control of population diversity and adaptation in Differential Evolution.

The items `fitted` are a second reading, whose rules were chosen to fit these tables.
"""

from collections.abc import Mapping
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

import jaxde
from experiments.lab import Lab, panels
from experiments.papers.fitted_variance import FittedVarianceDE
from experiments.verdict import Count, Mean, beside
from jaxde import VarianceDE, plots, problems

RUNS, N = 50, 30
GAMMAS = [0.5, 0.75, 1.0, 1.25]
P_INF = [0.01, 0.1]  # the paper's example, which is judged, and a value that is only shown


def _run(lab: Lab, part: str, *arguments: Any) -> jaxde.Study:
    limits = {"target": 1e-5, "min_variance": 1e-12, "max_generations": lab.size(5000, 20)}
    return lab.sweep(part, *arguments, seeds=lab.seeds(RUNS), **limits)


def _measures(runs: pd.DataFrame, row: Mapping[str, str]) -> dict[str, Any]:
    premature = runs["status"] == "converged"
    measures = {
        "successes": Count(runs["success"]),
        "success_generations": Mean(runs.loc[runs["success"], "nit"], int(row["successes"])),
        "premature": Count(premature),
        "premature_generations": Mean(runs.loc[premature, "nit"], int(row["premature"])),
        "slow": Count(runs["status"] == "max_generations"),
        "error": Mean(runs["error"]),
    }
    return {name: measure for name, measure in measures.items() if name in row}


def _both_columns(published: pd.DataFrame, keys: list[str], runs_of: Any) -> pd.DataFrame:
    def table(p_inf: float) -> pd.DataFrame:
        return beside(published, keys, RUNS, lambda row: _measures(runs_of(row, p_inf), row))

    return table(P_INF[0]).assign(**{f"ours_at_p_inf_{P_INF[1]}": table(P_INF[1])["ours"]})


def _functions() -> dict[str, jaxde.Problem]:
    return {name: getattr(problems, name)(N) for name in ("ackley", "griewank", "rastrigin")}


def _on_islands(algorithm: jaxde.Algorithm, published: pd.DataFrame) -> dict[int, jaxde.Islands]:
    return {
        count: jaxde.Islands(
            algorithm=algorithm,
            islands=count,
            migration_probability=0.5 * (count > 1),
            interval=100,
            pop_size=60,
        )
        for count in map(int, published["islands"])
    }


def table2(lab: Lab) -> pd.DataFrame:
    """Reproduce Table 2: how runs end, across gamma."""
    study = _run(lab, "table2", _functions(), VarianceDE(50), {"gamma": GAMMAS, "p_inf": P_INF})

    def runs_of(row: Mapping[str, str], p_inf: float) -> pd.DataFrame:
        return study.select(problem=row["problem"], gamma=float(row["gamma"]), p_inf=p_inf).runs

    return _both_columns(lab.published("table2"), ["problem", "gamma"], runs_of)


def table3(lab: Lab) -> pd.DataFrame:
    """Reproduce Table 3: sixty members on one to six islands."""
    published = lab.published("table3").iloc[: lab.size(None, 2)]
    algorithms = _on_islands(VarianceDE(gamma=0.9), published)
    study = _run(lab, "table3", problems.rastrigin(N), algorithms, {"p_inf": P_INF})

    def runs_of(row: Mapping[str, str], p_inf: float) -> pd.DataFrame:
        return study.select(algorithm=int(row["islands"]), p_inf=p_inf).runs

    return _both_columns(published, ["islands"], runs_of)


def fitted2(lab: Lab) -> pd.DataFrame:
    """Rerun Table 2 under the fitted rules."""
    study = _run(lab, "fitted2", _functions(), FittedVarianceDE(50), {"gamma": GAMMAS})

    def ours(row: Mapping[str, str]) -> dict[str, Any]:
        return _measures(study.select(problem=row["problem"], gamma=float(row["gamma"])).runs, row)

    return beside(lab.published("table2"), ["problem", "gamma"], RUNS, ours)


def fitted3(lab: Lab) -> pd.DataFrame:
    """Rerun Table 3 under the fitted rules."""
    published = lab.published("table3").iloc[: lab.size(None, 2)]
    algorithms = _on_islands(FittedVarianceDE(gamma=0.9), published)
    study = _run(lab, "fitted3", problems.rastrigin(N), algorithms)

    def ours(row: Mapping[str, str]) -> dict[str, Any]:
        return _measures(study.select(algorithm=int(row["islands"])).runs, row)

    return beside(published, ["islands"], RUNS, ours)


def _recorded_runs(
    lab: Lab, part: str, algorithm: VarianceDE, grid: Any, seeds: int, generations: int
) -> jaxde.Study:
    # The paper names neither the function nor the values of gamma in its figures.
    generations = lab.size(generations, 20)
    options = {"max_generations": generations, "record_points": min(generations + 2, 301)}
    record = ["best", "variance", "F_first", "CR_first"]
    return lab.sweep(part, problems.rastrigin(N), algorithm, grid, seeds, record=record, **options)


def figure2(lab: Lab) -> Figure:
    """Plot the first component's parameters in single runs."""
    figure, (left, right) = panels(1, 2)
    only_F = VarianceDE(50, adapt="F", F=1.0, p=0.5)
    plots.trace(
        _recorded_runs(lab, "figure2a", only_F, {"gamma": GAMMAS}, 1, 100), "F_first", left, x="nit"
    )
    left.set(ylabel="F", title="(a) F alone, from F = 1, with p = 0.5")
    history = _recorded_runs(lab, "figure2b", VarianceDE(50, F=2.0, p=0.1), None, 1, 100).history
    right.plot(history["nit"], history[["F_first", "CR_first"]], label=["F", "p"])
    right.set(xlabel="generations", title="(b) F and p, from F = 2 and p = 0.1")
    right.legend()
    return figure


def figure3(lab: Lab) -> Figure:
    """Plot the variance and the best value across gamma, with F adaptive and p = 0.5."""
    figure, (left, right) = panels(1, 2)
    algorithm = VarianceDE(50, adapt="F", p=0.5)
    study = _recorded_runs(lab, "figure3", algorithm, {"gamma": GAMMAS}, lab.seeds(RUNS), 1000)
    plots.trace(study, "variance", left, x="nit")
    plots.convergence(study, right, x="nit")
    return figure


ITEMS = {
    "table2": table2,
    "table3": table3,
    "fitted2": fitted2,
    "fitted3": fitted3,
    "figure2": figure2,
    "figure3": figure3,
}
