"""What every experiment is given: its size, and where its work and results go."""

import dataclasses
import warnings
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

import jaxde

HERE = Path(__file__).parent


@dataclasses.dataclass(frozen=True)
class Lab:
    """One experiment's surroundings."""

    name: str
    quick: bool
    large_seeds: int | None
    work: Path
    results: Path

    def size(self, full: Any, quick: Any) -> Any:
        """The one that applies."""
        return quick if self.quick else full

    def seeds(self, full: int, large: bool = False) -> int:
        """How many runs a setting gets."""
        return self.size(self.large_seeds or full if large else full, 2)

    def sweep(self, part: str, *arguments: Any, **options: Any) -> jaxde.Study:
        """A sweep that carries on from where it was stopped."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", jaxde.CriticalFWarning)
            return jaxde.sweep(*arguments, checkpoint=self.work / self.name / part, **options)

    def published(self, item: str, paper: str | None = None) -> pd.DataFrame:
        """A published table, as text, so that its printed digits are known."""
        path = HERE / "published" / (paper or self.name) / f"{item}.csv"
        return pd.read_csv(path, dtype=str, keep_default_na=False)

    def keep(self, item: str, result: pd.DataFrame | Figure) -> Path:
        """Write a table or a picture."""
        folder = self.results / self.name
        folder.mkdir(parents=True, exist_ok=True)
        if isinstance(result, Figure):
            result.savefig(folder / f"{item}.png", dpi=80)
            return folder / f"{item}.png"
        result.to_csv(folder / f"{item}.csv", index=False, float_format="%.7g")
        return folder / f"{item}.csv"


def panels(rows: int, columns: int) -> tuple[Figure, Any]:
    """A figure and its axes."""
    figure = Figure(figsize=(1 + 4.5 * columns, 0.6 + 3.3 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns)
