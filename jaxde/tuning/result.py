"""Hold, print and report the result of `tune`."""

import dataclasses
import textwrap

import pandas as pd

from jaxde._types import PathLike
from jaxde.parts import Algorithm
from jaxde.study import tables
from jaxde.study.results import Study
from jaxde.tuning import report
from jaxde.tuning.validation import conclusion, shown

_WIDTH = 98


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Tuning:
    """Holds the result of `tune`. It prints as Python: the winner, and the rest as comments.

    | Column of `validation` | Meaning |
    |---|---|
    | `set` | `training`, with fresh seeds, or `held-out` |
    | `problems`, `seeds` | How many problems were run, and how often each |
    | `start`, `best` | The mean `aocc` or `success`, or the median of another column |
    | `start_failed`, `best_failed` | The share of runs that ended infeasible or without a value |
    | `tested_over` | What counts once in the test: each pair of `runs`, or each of the `problems` |
    | `wins`, `losses` | In how many of those the winner did better, and worse |
    | `p_value` | Of Wilcoxon's signed-rank test, with Holm's correction for two rows |
    | `verdict` | `better` or `worse` at 5%, or else why it is neither |

    Attributes:
        best: The winner of the race, whatever the validation says of it.
        study: Every run. `algorithm` numbers the settings, with 0 for the starting algorithm, and
            `race` says which race or validation a run belongs to.
        validation: The winner beside the starting algorithm, on runs that did not choose it.
        importance: The table of `stats.importance` for the first, uniform sample of settings.
        races: A row for each block: its `race`, the `runs` so far, the `pairs` compared, the
            `settings` before the test and the `survivors`, and the `leader` with its `score`.
        notes: Sentences on what limits the result.
    """

    best: Algorithm
    study: Study
    validation: pd.DataFrame
    importance: pd.DataFrame
    races: pd.DataFrame
    notes: tuple[str, ...]
    _source: str
    _sources: dict[int, str]  # of the start and of each leader
    _space: dict[str, str]
    _score_name: str

    def _title(self) -> str:
        settings = self.study.runs["algorithm"].nunique()
        return f"Tuning with {len(self.study.runs):,} runs of {settings:,} settings"

    def report(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the winner, the validation, the importance and the races as one HTML page."""
        report.write_report(self, path, overwrite)

    def __repr__(self) -> str:
        def wrapped(text: str) -> list[str]:
            return textwrap.wrap(tables.format_cell(text), _WIDTH)

        lines = wrapped(conclusion(self.validation))
        lines += wrapped(f"{self._title()}. The {self._score_name} on fresh seeds:")
        lines += tables.to_text(shown(self.validation)).splitlines()
        shares = [
            f"{field} {share:.0%}"
            for field, share in self.importance.itertuples(index=False)
            if share >= report.LEAST_SHARE
        ]
        if shares:
            lines += wrapped(f"Shares of the variance: {', '.join(shares)}.")
        for note in self.notes:
            lines += wrapped(note)
        return "\n".join([self._source, *(f"# {line}" for line in lines)])
