"""How many cells of each paper agree, from the tables in the results folder."""

import pandas as pd

from experiments.lab import Lab
from experiments.verdict import AGREES, DIFFERS, NO_VERDICT


def score(lab: Lab) -> pd.DataFrame:
    """A row a paper. `near` counts the cells that differ, but by under 5% of the printed figure."""
    rows = []
    for folder in sorted(lab.results.glob("*[0-9]")):
        cells = pd.concat([pd.read_csv(path, dtype=str) for path in folder.glob("table*.csv")])
        differing = cells.loc[cells["verdict"] == DIFFERS, ["ours", "paper"]].astype(float)
        near = abs(differing["ours"] - differing["paper"]) < 0.05 * differing["paper"]
        counts = {
            verdict: (cells["verdict"] == verdict).sum()
            for verdict in (AGREES, DIFFERS, NO_VERDICT)
        }
        rows.append({"paper": folder.name, **counts, "near": near.sum()})
    return pd.DataFrame(rows)


ITEMS = {"score": score}
