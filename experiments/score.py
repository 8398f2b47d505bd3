"""Count the cells of each paper that agree, from the tables in the results folder."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from experiments.lab import Lab
from experiments.verdict import AGREES, DIFFERS, NO_VERDICT


class SecondReading(NamedTuple):
    """Names a reading's items, and says which cells were first run after it was settled."""

    name: str
    held_out: Callable[[pd.Series], bool] | None = None


def _held_out_of_2009(cell: pd.Series) -> bool:
    return cell["table"] in (9, 10) or cell.get("crossover") == "exp-scaled"


def _held_out_of_2016(cell: pd.Series) -> bool:
    return cell["dim"] in ("50", "100") or cell.get("problem") in ("F1", "F2", "F15")


SECOND_READINGS = {
    "montgomery2010": SecondReading("clipped"),
    "polakova2016": SecondReading("program", _held_out_of_2016),
    "zaharie2003": SecondReading("fitted"),
    "zaharie2007": SecondReading("component"),
    "zaharie2009": SecondReading("unshifted", _held_out_of_2009),
}


def _cells(folder: Path, name: str) -> pd.DataFrame:
    """Read one reading's tables. The column `cell` identifies a cell across readings."""
    tables = []
    for path in sorted(folder.glob(f"{name}[0-9]*.csv")):
        table = pd.read_csv(path, dtype=str)
        number = int(path.stem.removeprefix(name))
        keys = table.loc[:, :"measure"].itertuples(index=False)
        tables.append(table.assign(table=number, cell=[(number, *key) for key in keys]))
    if not tables:
        return pd.DataFrame()
    return pd.concat(tables, ignore_index=True)


def _counts(cells: pd.DataFrame) -> dict[str, int]:
    differing = cells.loc[cells["verdict"] == DIFFERS, ["ours", "paper"]].astype(float)
    near = abs(differing["ours"] - differing["paper"]) < 0.05 * differing["paper"]
    counts = {kind: (cells["verdict"] == kind).sum() for kind in (AGREES, DIFFERS, NO_VERDICT)}
    return counts | {"near": near.sum()}


def _rows(folder: Path, reading: SecondReading) -> Iterator[dict[str, str | int]]:
    def row(name: str, which: str, cells: pd.DataFrame) -> dict[str, str | int]:
        return {"paper": folder.name, "reading": name, "cells": which, **_counts(cells)}

    first = _cells(folder, "table")
    second = _cells(folder, reading.name)
    if not first.empty:
        yield row("first", "all", first)
    if second.empty:
        return
    if not first.empty:
        untouched = first[~first["cell"].isin(second["cell"])]
        yield row(reading.name, "all", pd.concat([untouched, second], ignore_index=True))
    yield row(reading.name, "rerun", second)
    if reading.held_out is not None:
        yield row(reading.name, "held out", second[second.apply(reading.held_out, axis=1)])


def score(lab: Lab) -> pd.DataFrame:
    """Count the verdicts on each paper, under its first and its second reading.

    "all" is the whole paper, with the cells that a reading reran in place of the first ones.
    `near` counts the cells that differ, but by under 5% of the printed figure.
    """
    return pd.DataFrame(
        row
        for paper, reading in SECOND_READINGS.items()
        for row in _rows(lab.results / paper, reading)
    )


ITEMS = {"score": score}
