"""Decide whether our figure agrees with a published one, by one rule for all papers.

They agree unless a two-sided test at the 1% level, on the sampling error of both sides, tells them
apart: Welch's t for a mean, Fisher's exact test for a count. A printed mean is given one unit of
its last digit, since the papers both round and truncate. Where a paper prints no deviation, ours
stands in for it. A formula has no sampling error. Fewer than 10 runs get no verdict.
"""

import dataclasses
import math
from collections.abc import Callable, Mapping
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

LEVEL = 0.01
FEWEST_RUNS = 10
AGREES, DIFFERS, NO_VERDICT = "agrees", "differs", "no verdict"


def _last_digit(printed: str) -> float:
    return 10.0 ** int(Decimal(printed).as_tuple().exponent)


@dataclasses.dataclass
class Formula:
    """Holds a value without sampling error."""

    ours: float

    def judge(self, printed: str, deviation: str, paper_runs: float) -> dict[str, Any]:
        """Return our value, and whether it is within one unit of the last printed digit."""
        close = abs(self.ours - float(printed)) <= _last_digit(printed) * (1 + 1e-9)
        return {"ours": self.ours, "verdict": AGREES if close else DIFFERS}


@dataclasses.dataclass
class Shown:
    """Holds a value that is shown beside the paper's, but not tested."""

    ours: Any

    def judge(self, printed: str, deviation: str, paper_runs: float) -> dict[str, Any]:
        """Return our value, with no verdict."""
        return {"ours": f"{self.ours:.7g}" if isinstance(self.ours, float) else self.ours}


@dataclasses.dataclass
class Count:
    """Holds a flag for each of our runs, whose count is compared with the paper's."""

    flags: Any

    def judge(self, printed: str, deviation: str, paper_runs: float) -> dict[str, Any]:
        """Return our count, and the verdict of Fisher's exact test."""
        ours, runs = int(np.sum(self.flags)), len(self.flags)
        table = [[ours, runs - ours], [int(printed), int(paper_runs) - int(printed)]]
        verdict = DIFFERS if stats.fisher_exact(table).pvalue < LEVEL else AGREES
        return {
            "ours": ours,
            "runs": runs,
            "verdict": verdict if runs >= FEWEST_RUNS else NO_VERDICT,
        }


@dataclasses.dataclass
class Mean:
    """Holds a value for each of our runs. `paper_runs` is for a mean over only some of theirs."""

    values: Any
    paper_runs: int | None = None

    def judge(self, printed: str, deviation: str, paper_runs: float) -> dict[str, Any]:
        """Return our mean and deviation, and the verdict of Welch's t-test."""
        values, theirs = np.asarray(self.values, float), self.paper_runs or paper_runs
        runs, mean = len(values), values.mean() if len(values) else math.nan
        spread = values.std(ddof=1) if runs > 1 else math.nan
        cell = {"ours": mean, "ours_std": spread, "runs": runs, "verdict": NO_VERDICT}
        if min(runs, theirs) < FEWEST_RUNS:
            return cell
        ours_part, their_part = spread**2 / runs, float(deviation or spread) ** 2 / theirs
        margin = 0.0
        if ours_part + their_part > 0:
            share = ours_part / (ours_part + their_part)
            freedom = 1 / (share**2 / (runs - 1) + (1 - share) ** 2 / (theirs - 1))
            margin = stats.t.ppf(1 - LEVEL / 2, freedom) * math.sqrt(ours_part + their_part)
        gap = abs(mean - float(printed)) - self._slack(printed)
        return cell | {"verdict": AGREES if gap <= margin else DIFFERS}

    def _slack(self, printed: str) -> float:
        return _last_digit(printed) * (1 + 1e-9)


class Error(Mean):
    """Holds each run's error. Here a printed 0 means below the threshold of 1e-8, not below 1."""

    def _slack(self, printed: str) -> float:
        return 1e-8 if printed == "0" else super()._slack(printed)


def beside(
    published: pd.DataFrame,
    keys: list[str],
    paper_runs: float,
    ours: Callable[[Mapping[str, str]], Mapping[str, Any]],
) -> pd.DataFrame:
    """Return a row for each published cell, with our value and the verdict.

    `ours(row)` gives a measure for each column of the row. Any other entry becomes a column.
    """
    cells = []
    for row in published.to_dict("records"):
        measures = ours(row)
        notes = {name: value for name, value in measures.items() if name not in row}
        for name, measure in measures.items():
            if row.get(name):
                deviation = row.get(f"{name}_std", "")
                cell = {"measure": name, "paper": row[name], "paper_std": deviation or None}
                judged = measure.judge(row[name], deviation, paper_runs)
                cells.append({key: row[key] for key in keys} | cell | judged | notes)
    table = pd.DataFrame(cells).dropna(axis="columns", how="all")
    if table["ours"].dtype == object:
        table["ours"] = [f"{v:.7g}" if isinstance(v, float) else str(v) for v in table["ours"]]
    return table
