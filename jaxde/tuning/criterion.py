"""Judge runs by one column of a study, with failed and infeasible runs last."""

import dataclasses

import numpy as np

from jaxde._checks import match_name
from jaxde._types import Given
from jaxde.study.ties import THRESHOLD, Intervals, Precision, TieRule, worst_for_nan

# What is kept of a run. Runs are ordered by `merit`, and where that is equal by the interval of
# their errors, from `low` to `high`. Lower is better: `merit` is at most 0 for a feasible run, the
# violation for an infeasible one, and infinite for one that found no value.
OUTCOME = np.dtype([(name, float) for name in ("score", "merit", "low", "high")])

_AVERAGED = ("aocc", "success")  # these lie in [0, 1], and mean the same on every problem
_RANKED = ("error", "fun", "nfev")
_TIE_BREAK = 1e-9  # the weight of ranks beside such values


def _ranks(outcomes: np.ndarray, first: np.ndarray) -> np.ndarray:
    """Rank a row of runs by `first`, and then by their errors."""
    errors = Intervals(outcomes["low"], outcomes["high"])
    return (errors.within(first) if first.any() else errors).ranks()


@dataclasses.dataclass(frozen=True)
class Criterion:
    """Holds the column that is tuned, and the rule by which errors tie."""

    on: str
    rule: TieRule

    @classmethod
    def of(cls, on: Given, target: float | None, is_float64: bool) -> "Criterion":
        """Check that the column is one whose direction is known, and that the runs will have it."""
        on = match_name("column to tune on", on, (*_AVERAGED, *_RANKED))
        if on in ("nfev", "success") and target is None:
            raise ValueError(f"on={on!r} is about reaching a target: give tune one.")
        precision = Precision.of_dtype("float64" if is_float64 else "float32")
        return cls(on, TieRule(THRESHOLD, precision, -np.inf if target is None else target))

    @property
    def is_averaged(self) -> bool:
        """Return True if values are compared, and False if their ranks are."""
        return self.on in _AVERAGED

    @property
    def score_name(self) -> str:
        """Return the words for what `score` gives."""
        return f"{'mean' if self.is_averaged else 'median'} {self.on}"

    def outcomes(self, columns: dict[str, np.ndarray]) -> np.ndarray:
        """Convert a sweep's columns to an array of `OUTCOME`, of the same shape."""
        errors = worst_for_nan(columns["error"])
        violations = worst_for_nan(columns.get("violation", np.zeros(errors.shape)))
        has_failed = (errors == np.inf) | (violations > 0)
        values = columns[self.on].astype(float)
        if self.on == "nfev":
            values = np.where(columns["success"], values, np.inf)
        scores = np.where(has_failed, 0.0 if self.is_averaged else np.inf, values)

        if self.is_averaged:
            merits = -scores
        elif self.on == "nfev":
            merits = -1 / scores
        else:
            merits = np.zeros(errors.shape)
        outcomes = np.empty(errors.shape, OUTCOME)
        outcomes["score"] = scores
        outcomes["merit"] = np.select([violations > 0, has_failed], [violations, np.inf], merits)
        outcomes["low"], outcomes["high"] = self.rule.intervals(errors)
        return outcomes

    def losses(self, outcomes: np.ndarray) -> np.ndarray:
        """Return what the tests compare within each row of runs. Lower is better.

        That is a run's rank in its row, or else its value, with ranks to break ties. So settings
        are still told apart where no run comes within the limits of aocc.
        """
        merits = outcomes["merit"]
        if not self.is_averaged:
            return np.array([_ranks(*row) for row in zip(outcomes, merits, strict=True)])
        faults = np.maximum(merits, 0)
        ranks = np.array([_ranks(*row) for row in zip(outcomes, faults, strict=True)])
        return np.minimum(merits, 0) + _TIE_BREAK * ranks / outcomes.shape[1]

    def score(self, outcomes: np.ndarray) -> float:
        """Sum up runs in one number, in the column's own units."""
        scores = outcomes["score"]
        return float(np.mean(scores) if self.is_averaged else np.median(scores))
