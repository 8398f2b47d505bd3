"""How many cells of each paper agree, from the tables in the results folder."""

from pathlib import Path
from typing import Any

import pandas as pd

from experiments.lab import Lab
from experiments.verdict import AGREES, DIFFERS, NO_VERDICT


def _row(paper: str, paths: list[Path]) -> dict[str, Any]:
    cells = pd.concat([pd.read_csv(path, dtype=str) for path in paths])
    differing = cells.loc[cells["verdict"] == DIFFERS, ["ours", "paper"]].astype(float)
    near = abs(differing["ours"] - differing["paper"]) < 0.05 * differing["paper"]
    counts = {kind: (cells["verdict"] == kind).sum() for kind in (AGREES, DIFFERS, NO_VERDICT)}
    return {"paper": paper, **counts, "near": near.sum()}


def score(lab: Lab) -> pd.DataFrame:
    """A row a paper, and one for a second reading. `near` counts the cells that differ, but by
    under 5% of the printed figure."""
    readings = {"table*.csv": "", "clipped*.csv": " (second reading: clipped)"}
    return pd.DataFrame(
        _row(folder.name + note, paths)
        for folder in sorted(lab.results.glob("*[0-9]"))
        for pattern, note in readings.items()
        if (paths := list(folder.glob(pattern)))
    )


ITEMS = {"score": score}
