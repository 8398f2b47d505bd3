"""Settle whether a control method should adapt CR or p_m, the share of mutated components."""

import itertools
import warnings

import pandas as pd
from matplotlib.figure import Figure

import jaxde
from experiments.benchmarks.bbob_blocks import paired_tests, runs_on_bbob, with_mean_aocc
from experiments.benchmarks.modde_peer import Setting
from experiments.lab import Lab
from jaxde import theory

_P_BEST: Setting = {"mutation": "current-to-pbest/1", "archive": 1.0}
# Each method has the mutation of its own paper.
METHODS: dict[str, Setting] = {"jde": {}, "cobide": {}, "jade": _P_BEST, "shade": _P_BEST}
CROSSOVERS = ("exp", "exp-shuffled", "exp-scaled", "bin")
_POP_SIZE = {10: 50, 40: 100}
_EVALS_PER_VARIABLE = {10: 10_000, 40: 5000}
_SEEDS = 5
_LIMITS = (1e-8, 1e8)
_LAST_SEPARABLE = 5
_HIGH_START = "CR, high start"
_CELL = ["crossover", "method", "dim"]


def settings(n: int) -> dict[str, jaxde.Algorithm]:
    """Return the algorithms by "crossover/method/rate". F and the adapted rate start at 0.5.

    With exponential crossover, CR = 0.5 means a small p_m. So the methods that remember their start
    also adapt CR from the value at which p_m is 0.5.
    """
    starts = {"CR": {"CR": 0.5}, "p_m": {"p_m": 0.5}}
    starts[_HIGH_START] = {"CR": float(theory.crossover_rate("exp", 0.5, n))}
    algorithms: dict[str, jaxde.Algorithm] = {}
    for crossover, method, rate in itertools.product(CROSSOVERS, METHODS, starts):
        if rate != _HIGH_START or (crossover == "exp" and method in ("jade", "shade")):
            fields = {**METHODS[method], **starts[rate], "adapt_F": method, "adapt_CR": method}
            algorithm = jaxde.DE(_POP_SIZE[n], crossover=crossover, repair="midpoint", **fields)
            algorithms[f"{crossover}/{method}/{rate}"] = algorithm
    return algorithms


def _runs(lab: Lab) -> pd.DataFrame:
    tables = []
    for n in lab.size([10, 40], [10]):
        seeds = range(lab.seeds(_SEEDS))
        budget = lab.size(_EVALS_PER_VARIABLE[n], 100) * n
        runs = runs_on_bbob(lab, f"n{n}", n, settings(n), seeds, budget, aocc=_LIMITS)
        tables.append(runs.assign(dim=n))
    runs = pd.concat(tables, ignore_index=True)
    runs[["crossover", "method", "rate"]] = runs["algorithm"].str.split("/", expand=True)
    return runs


def _against_p_m(runs: pd.DataFrame, rate: str) -> pd.DataFrame:
    """Test adapting p_m against another rate, on `aocc` and on the last error."""
    cells = runs.loc[runs["rate"] == rate, _CELL].drop_duplicates()
    pairs = runs[runs["rate"].isin([rate, "p_m"])].merge(cells)
    table = with_mean_aocc(paired_tests(pairs, "rate", rate, _CELL), pairs, "rate", _CELL)
    errors = paired_tests(pairs, "rate", rate, _CELL, on="error")
    return table.merge(errors, on=_CELL, suffixes=("", "_error"))


def tests(lab: Lab) -> pd.DataFrame:
    """Test each method, crossover and dimension over all functions. A + means that p_m wins."""
    return _against_p_m(_runs(lab), "CR")


def separable(lab: Lab) -> pd.DataFrame:
    """Split the tests by separability. Five separable functions are too few for any mark."""
    runs = _runs(lab)
    with warnings.catch_warnings(action="ignore", category=jaxde.AccuracyWarning):
        parts = runs.groupby(runs["problem"] <= _LAST_SEPARABLE)
        tables = {is_separable: _against_p_m(part, "CR") for is_separable, part in parts}
    return pd.concat(tables, names=["separable"]).reset_index(level=0)


def start(lab: Lab) -> pd.DataFrame:
    """Test p_m against a CR that starts where p_m does, so that only the scale differs."""
    return _against_p_m(_runs(lab), _HIGH_START)


def means(lab: Lab) -> pd.DataFrame:
    """Give each function's mean `aocc`, on which the tests rest."""
    return _runs(lab).pivot_table("aocc", [*_CELL, "problem"], "rate").reset_index()


def figure1(lab: Lab) -> Figure:
    """Draw what each function gains by adapting p_m."""
    table = means(lab)
    table["gain"] = table["p_m"] - table["CR"]
    table["place"] = table["method"].map(list(METHODS).index)
    dims = table["dim"].unique()
    figure = Figure(figsize=(12, 0.6 + 3 * len(dims)), layout="constrained")
    grid = figure.subplots(len(dims), len(CROSSOVERS), sharey=True, squeeze=False)
    for axes, (n, crossover) in zip(grid.flat, itertools.product(dims, CROSSOVERS), strict=True):
        cell = table[(table["dim"] == n) & (table["crossover"] == crossover)]
        is_separable = cell["problem"] <= _LAST_SEPARABLE
        axes.axhline(0, color="0.6", linewidth=0.8)
        for label, part, shift in (
            ("separable", cell[is_separable], -0.15),
            ("not separable", cell[~is_separable], 0.15),
        ):
            axes.scatter(part["place"] + shift, part["gain"], 18, alpha=0.7, label=label)
        axes.set_xticks(range(len(METHODS)), METHODS)
        axes.set_title(f"{crossover}, n = {n}")
    figure.supylabel("aocc with p_m, less aocc with CR")
    grid[0, -1].legend()
    return figure


ITEMS = {item.__name__: item for item in (tests, separable, start, means, figure1)}
