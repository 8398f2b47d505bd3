"""Run blocks for the races and the validation, and keep account of the runs."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxde.parts import Algorithm
from jaxde.runtime.progress import Bar
from jaxde.tuning.blocks import Block
from jaxde.tuning.criterion import Criterion
from jaxde.tuning.series import SweepSeries


class Sweep(NamedTuple):
    """Holds which runs one sweep made, and for which race or validation."""

    purpose: str
    block: Block
    settings: list[int]

    @property
    def runs(self) -> int:
        """Count the sweep's runs."""
        return self.block.pairs * len(self.settings)


class Runner:
    """Runs sweeps, moves the bar, and lists what it has run."""

    def __init__(self, series: SweepSeries, criterion: Criterion, bar: Bar | None) -> None:
        self.criterion = criterion
        self.sweeps: list[Sweep] = []
        self.spent = 0
        self._series = series
        self._bar = bar

    def run(self, purpose: str, block: Block, settings: Mapping[int, Algorithm]) -> np.ndarray:
        """Return the outcomes, with a row for each pair and a column for each setting."""
        if self._bar is not None:
            self._bar.set_postfix_str(purpose, refresh=False)
        columns = self._series.run(block.problems, settings, block.seeds)
        sweep = Sweep(purpose, block, list(settings))
        self.sweeps.append(sweep)
        self.spent += sweep.runs
        if self._bar is not None:
            self._bar.update(sweep.runs)
        outcomes = self.criterion.outcomes(columns)
        return outcomes.transpose(0, 2, 1).reshape(block.pairs, len(settings))
