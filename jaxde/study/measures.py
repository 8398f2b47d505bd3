"""Turn a column of the runs into what the tests compare: values, their ties, and failures."""

import dataclasses
import functools
import math
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from jaxde._checks import check_number, match_name
from jaxde._warnings import AccuracyWarning, warn
from jaxde.study import columns, model
from jaxde.study.model import Model, Names
from jaxde.study.results import Study
from jaxde.study.ties import Intervals, Precision, TieRule, is_negligible, worst_for_nan

Runs: TypeAlias = Study | pd.DataFrame

# These already tell how a run failed, so their values stand for an infeasible run too.
_TELLS_OF_FAILURE = ("success", "feasible", "maxcv")


def concatenate(several: list[Intervals]) -> Intervals:
    """Join several arrays of intervals end to end."""
    return Intervals(*(np.concatenate(ends) for ends in zip(*several, strict=True)))


def mean_of(values: np.ndarray) -> float:
    """Return the mean, independent of the values' order and without overflow."""
    if not len(values) or np.isposinf(values).any():
        return np.inf
    return math.fsum(values / len(values))


def successes(runs: pd.DataFrame) -> np.ndarray:
    """Return the column `success`, or refuse a table that lacks it for some run."""
    if "success" not in runs or runs["success"].isna().any():
        raise ValueError("this needs the column success, with True or False for every run.")
    return runs["success"].to_numpy(bool)


def _stated_digits(runs: pd.DataFrame) -> int | None:
    if "digits" not in runs or runs["digits"].isna().all():
        return None
    return int(runs["digits"].min())


def precision_of(study: Runs, own: pd.DataFrame, threshold: float) -> Precision:
    """Return the precision of one contender's errors: from the dtype, or the printed digits."""
    if isinstance(study, Study):
        return Precision.of_dtype(study.info["dtype"])
    stated = _stated_digits(own)
    if stated is not None:
        return Precision(digits=stated)
    curves = own["curve"].dropna().tolist() if "curve" in own else []
    return Precision.shown_by(np.concatenate([own["error"].to_numpy(), *curves]), threshold)


def model_of(study: Runs, by: Names = None, on: str = "error") -> Model:
    """Return the model of a study or a table. A NaN or infeasible run gets an infinite error.

    A table's column `on` is never taken for a label, and can stand in place of its errors.
    """
    if isinstance(study, Study):
        found = study._model
        runs = found.runs
    elif on in ("error", "nfev") or not isinstance(study, pd.DataFrame):
        runs = columns.clean_table(study)
        found = columns.model_of(runs, by)
    else:
        has_errors = any(str(name).strip().lower() == "error" for name in study)
        runs = columns.clean_table(study if has_errors else study.assign(error=0.0))
        if on not in runs:
            raise ValueError(f"the column {on} has no value for any run.")
        found = columns.model_of(runs.drop(columns=on), by)
    errors = np.where(model.has_no_result(runs), np.inf, runs["error"])
    return dataclasses.replace(found, runs=runs.assign(error=errors))


@dataclasses.dataclass(frozen=True)
class Entry:
    """Holds one contender's runs on one problem.

    Attributes:
        rows: Its places in `table`.
        values: What is averaged, with negligible ones as 0, and lower as better. The value of a
            run that failed is infinite, unless it is an `aocc`.
        intervals: What is ranked. A run that failed is always last.
        reached: Which runs reached the target or, if there is none, a known optimum.
        failed: The share of runs that failed. It is ranked before the mean.
        mean: The mean of the finite values or, for evaluations, the expected running time.
    """

    table: pd.DataFrame
    rows: np.ndarray
    rule: TieRule
    values: np.ndarray
    intervals: Intervals
    reached: np.ndarray
    failed: float
    mean: Intervals

    @functools.cached_property
    def runs(self) -> pd.DataFrame:
        """Return the entry's rows of the table."""
        return self.table.iloc[self.rows]

    @property
    def has_result(self) -> bool:
        """Return True unless all runs failed."""
        return bool((self.intervals.low < np.inf).any())

    def widest_intervals(self) -> Intervals:
        """Return the intervals, assuming that the errors were rounded to the digits shown."""
        errors = self.runs["error"].to_numpy()
        precision = Precision.at_worst(errors, self.rule.threshold)
        if precision is None or _stated_digits(self.runs) is not None:
            return self.intervals
        coarse = self.rule._replace(precision=precision).intervals(errors)
        own = self.intervals
        return Intervals(np.minimum(coarse.low, own.low), np.maximum(coarse.high, own.high))


def standings(entries: list[Entry]) -> Intervals:
    """Order entries by their share of failed runs, and then by their means."""
    means = concatenate([entry.mean for entry in entries])
    return means.within(np.array([entry.failed for entry in entries]))


class ProblemInfo(NamedTuple):
    """Holds what the tie rule needs to know of a problem."""

    target: float = -np.inf
    offset: float = 0.0
    knows_optimum: bool = True


def _warn_of_unclear_successes(runs: pd.DataFrame, threshold: float) -> None:
    """Warn if `success` may mean convergence, as in SciPy, and not that a target was reached."""
    if "success" not in runs or "status" in runs:
        return
    errors = runs["error"].to_numpy()[runs["success"].fillna(False).to_numpy(bool)]
    if not is_negligible(errors, threshold).all():
        warn(
            "the table does not say what its successes reached, so their errors are compared as "
            "they are. If they reached a target, pass target=; if not, drop the column success.",
            AccuracyWarning,
        )


def _column_name(study: Runs, on: str) -> str:
    """Return the name that the column `on` has once a table is cleaned."""
    table = study.runs if isinstance(study, Study) else study
    own = list(table.columns) if isinstance(table, pd.DataFrame) else []
    own = [name for name in own if str(name).lower() not in ("problem", "algorithm", "seed")]
    if on == "aocc" and isinstance(study, Study) and on not in own:
        raise ValueError("this study has no column aocc: pass aocc=True to sweep.")
    if on not in own:
        known = [*map(str, own), "error", "nfev"]
        on = match_name("column", "success" if on == "successes" else on, known)
    standard = str(on).strip().lower()
    is_standard = standard in ("error", "fun", "nfev", "nit", "aocc", *_TELLS_OF_FAILURE)
    return standard if is_standard and standard not in own else on


def _evaluations(study: Runs, runs: pd.DataFrame) -> np.ndarray:
    """Return the evaluations to the target. A failed run is last, however early it stopped."""
    if isinstance(study, Study) and study.info["target"] is None:
        raise ValueError("on='nfev' compares the evaluations to a target: give sweep one.")
    if "nfev" not in runs or runs["nfev"].isna().any():
        raise ValueError("on='nfev' needs the column nfev, with a number for every run.")
    return np.where(successes(runs), runs["nfev"].to_numpy(float), np.inf)


def _other_values(runs: pd.DataFrame, on: str, sign: int) -> np.ndarray:
    try:
        values = sign * runs[on].astype("Float64").to_numpy(float, na_value=np.nan)
    except (TypeError, ValueError):
        raise ValueError(f"on={on!r} needs a column of numbers, or of True and False.") from None
    has_failed = (runs["error"].to_numpy() == np.inf) & (on not in _TELLS_OF_FAILURE)
    missing = np.count_nonzero(np.isnan(values) & ~has_failed)
    if missing and on in ("aocc", "success"):
        raise ValueError(f"{missing} runs have no {on}: select those that have.")
    if missing:
        warn(
            f"{missing} runs have no {on}, and count as failed. If it was never measured for "
            "them, select the others.",
            AccuracyWarning,
        )
    return np.where(has_failed, np.inf, worst_for_nan(values))


@dataclasses.dataclass(frozen=True)
class Measure:
    """Holds the compared column of a study or a table, turned so that lower is better."""

    study: Runs
    model: Model
    on: str
    sign: int  # -1 if higher is better
    values: np.ndarray
    threshold: float
    target: float | None

    @classmethod
    def of(
        cls,
        study: Runs,
        labels: Names,
        on: str,
        threshold: float,
        target: float | None,
        higher_is_better: bool | None = None,
    ) -> "Measure":
        """Check the arguments that all tests share. `labels` are some of a table's labels."""
        on = _column_name(study, on)
        threshold = check_number("threshold", threshold, 0)
        sign = -1 if model.higher_is_better(str(on), higher_is_better) else 1
        if sign < 0 and on in ("error", "nfev"):
            raise ValueError(f"with on={on!r} lower is better: leave higher_is_better= out.")
        if target is not None:
            target = check_number("target", target, -math.inf)
        if target is not None and on == "nfev":
            raise ValueError("on='nfev' counts to the runs' own target: leave target= out.")
        if target is not None and on != "error":
            raise ValueError(f"target= is an error, so it does not apply to on={on!r}.")

        found = model_of(study, labels, on)
        if on == "error":
            values = found.runs["error"].to_numpy()
        elif on == "nfev":
            values = _evaluations(study, found.runs)
        else:
            values = _other_values(found.runs, on, sign)
        if on == "error" and target is None:
            _warn_of_unclear_successes(found.runs, threshold)
        return cls(study, found, on, sign, values, threshold, target)

    @property
    def may_be_printed(self) -> bool:
        """Return True for the errors of a table, which may have lost digits."""
        return self.on == "error" and not isinstance(self.study, Study)

    def precision(self, rows: np.ndarray) -> Precision:
        """Return how exactly one contender's values are known."""
        if self.may_be_printed:
            return precision_of(self.study, self.model.runs.iloc[rows], self.threshold)
        if isinstance(self.study, Study) and self.on in ("error", "fun"):
            return Precision.of_dtype(self.study.info["dtype"])
        return Precision()

    def problem_info(self, rows: np.ndarray) -> ProblemInfo:
        """Return the target and the optimum of the one problem that these runs are on."""
        if self.on != "error":
            return ProblemInfo(knows_optimum=False)
        runs = self.model.runs
        target = self.target
        if not isinstance(self.study, Study):
            if target is None and "status" in runs:  # the largest error at the target bounds it
                at_target = runs["status"].iloc[rows].isin(["target"]).to_numpy()
                target = self.values[rows][at_target].max(initial=-np.inf)
            return ProblemInfo(-np.inf if target is None else target)
        if target is None:
            target = self.study.info["target"]
        info = ProblemInfo(-np.inf if target is None else target)
        if self.study._problem_places[runs.index[rows[0]]] < 0:
            return info
        problem = self.study._problem_of(runs.index[rows[0]])
        return info._replace(
            offset=(problem["f_opt"] or 0.0) - problem["bias"],
            knows_optimum=problem["f_opt"] is not None,
        )

    def rule(self, precision: Precision, info: ProblemInfo) -> TieRule:
        """Return the rule for ties. Evaluations are counted exactly."""
        threshold = 0.0 if self.on == "nfev" else self.threshold
        return TieRule(threshold, precision, info.target, info.offset)

    @functools.cached_property
    def has_no_result(self) -> np.ndarray:
        """Return which runs are infeasible, or found no finite value."""
        return self.model.runs["error"].to_numpy() == np.inf

    @functools.cached_property
    def averaged(self) -> np.ndarray:
        """Return the values that means are taken of. A run that failed has an `aocc` too."""
        if self.on != "aocc":
            return self.values
        return self.sign * self.model.runs["aocc"].fillna(0).to_numpy(float)

    @functools.cached_property
    def _spent(self) -> np.ndarray:
        return self.model.runs["nfev"].to_numpy(float)

    def mean(self, rows: np.ndarray) -> float:
        """Return the mean of the finite values, or the expected running time."""
        values = self.averaged[rows]
        counted = values[values < np.inf]
        if self.on == "nfev" and len(counted):
            return float(self._spent[rows].sum() / len(counted))
        return mean_of(np.where(is_negligible(counted, self.threshold), 0.0, counted))

    def median(self, entry: Entry) -> float:
        """Return an entry's median in the column's own sign, with the runs that failed as worst."""
        has_failed = self.values[entry.rows] == np.inf
        return self.in_own_terms(np.median(np.where(has_failed, entry.values.max(), entry.values)))

    def entry(self, rows: np.ndarray, precision: Precision, info: ProblemInfo) -> Entry:
        """Return the entry of the runs at these places, which share a problem and a setting."""
        rule = self.rule(precision, info)
        values = self.values[rows]
        intervals = rule.intervals(values)
        counts = values < np.inf
        if self.on == "nfev":
            # The expected running time counts the failures, unless there is nothing else.
            failed = 0.0 if counts.any() else self.has_no_result[rows].mean()
            mean = rule.intervals(np.array([self.mean(rows)]))
            return Entry(self.model.runs, rows, rule, values, intervals, counts, failed, mean)
        values = self.averaged[rows]
        finite = rule.intervals(values[values < np.inf])
        negligible = is_negligible(values, rule.threshold)
        return Entry(
            table=self.model.runs,
            rows=rows,
            rule=rule,
            values=np.where(negligible, 0.0, values),
            intervals=intervals,
            reached=(values <= rule.target) | (negligible & info.knows_optimum),
            failed=np.count_nonzero(~counts) / len(rows),
            mean=Intervals(*(np.array([mean_of(end)]) for end in finite)),
        )

    def in_own_terms(self, value: float) -> float:
        """Turn a value back to the column's own sign."""
        return float(self.sign * value + 0.0)
