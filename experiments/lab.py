"""Give each experiment its size, and the folders for its checkpoints and results."""

import dataclasses
import json
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

import jaxde
from experiments.benchmarks.timing import SPAWN, cores

HERE = Path(__file__).parent


@dataclasses.dataclass(frozen=True)
class Lab:
    """Holds one experiment's options and folders."""

    name: str
    quick: bool
    large_seeds: int | None
    work: Path
    results: Path
    functions: tuple[int, ...] = ()
    jobs: tuple[str, ...] = ()

    def size(self, full: Any, quick: Any) -> Any:
        """Return `quick` under `--quick`, and otherwise `full`."""
        return quick if self.quick else full

    def seeds(self, full: int, large: bool = False) -> int:
        """Return the number of runs for each setting."""
        return self.size(self.large_seeds or full if large else full, 2)

    def sweep(self, part: str, *arguments: Any, **options: Any) -> jaxde.Study:
        """Run a sweep with a checkpoint, so that a stopped experiment resumes."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", jaxde.CriticalFWarning)
            return jaxde.sweep(*arguments, checkpoint=self.work / self.name / part, **options)

    def cached_map(
        self, function: Callable[..., Any], jobs: Sequence[tuple[Any, ...]]
    ) -> list[Any]:
        """Return `function(*job)` for each job, computed on all cores and cached on disk."""
        folder = self.work / self.name / function.__name__
        folder.mkdir(parents=True, exist_ok=True)
        paths = {job: folder / ("-".join(map(str, job)) + ".json") for job in jobs}
        with ProcessPoolExecutor(len(cores()), SPAWN) as pool:
            futures = {job: pool.submit(function, *job) for job in jobs if not paths[job].exists()}
            for job, future in futures.items():
                partial = paths[job].with_suffix(".partial")
                partial.write_text(json.dumps(future.result()))
                partial.replace(paths[job])
        return [json.loads(path.read_text()) for path in paths.values()]

    def published(self, item: str, paper: str | None = None) -> pd.DataFrame:
        """Read a published table as text, so that its printed digits are known."""
        path = HERE / "published" / (paper or self.name) / f"{item}.csv"
        return pd.read_csv(path, dtype=str, keep_default_na=False)

    def earlier_rows(self, item: str) -> list[dict[str, Any]]:
        """Return the rows of an item's table as it was last written, if it was."""
        path = self.results / self.name / f"{item}.csv"
        if not path.exists():
            return []
        return pd.read_csv(path).to_dict("records")

    def write(self, item: str, result: pd.DataFrame | Figure) -> Path:
        """Write a table or a figure, and return its path."""
        folder = self.results / self.name
        folder.mkdir(parents=True, exist_ok=True)
        if isinstance(result, Figure):
            result.savefig(folder / f"{item}.png", dpi=80)
            return folder / f"{item}.png"
        result.to_csv(folder / f"{item}.csv", index=False, float_format="%.7g")
        return folder / f"{item}.csv"


def panels(rows: int, columns: int) -> tuple[Figure, Any]:
    """Return a new figure and its grid of axes."""
    figure = Figure(figsize=(1 + 4.5 * columns, 0.6 + 3.3 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns)
