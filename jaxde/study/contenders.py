"""Group the runs of a study or a table by problem and contender, for the statistics."""

import dataclasses
import math
from collections.abc import Hashable
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from jaxde._checks import check_number, match_name
from jaxde._warnings import AccuracyWarning, warn
from jaxde.study import columns
from jaxde.study.results import Study, group_rows
from jaxde.study.ties import Intervals, Precision, TieRule, is_negligible, worst_for_nan

Runs: TypeAlias = Study | pd.DataFrame
Labels = dict[str, Hashable]


def labelled_runs(study: Runs, by: str | None = None) -> tuple[pd.DataFrame, list[str]]:
    """Return the runs and their label columns. A NaN or infeasible run gets an infinite error."""
    if isinstance(study, Study):
        runs = study.runs
        axes = study.axes
    else:
        runs = columns.clean_table(study)
        axes = columns.label_columns(runs, by)
    errors = worst_for_nan(runs["error"])
    if "feasible" in runs:
        errors[~runs["feasible"].fillna(True).to_numpy(bool)] = np.inf
    return runs.assign(error=errors), axes


def caveats(part: pd.DataFrame, axes: list[str]) -> Labels:
    """Return the `instance` and `unbounded` cells, which every table must show for these runs."""
    found: Labels = {}
    if "instance" in part and "instance" not in axes:
        found["instance"] = part["instance"].iloc[0]
    if "unbounded" in part:
        found["unbounded"] = bool(part["unbounded"].any())
    return found


def successes(runs: pd.DataFrame) -> np.ndarray:
    """Return the column `success`, or refuse a table that lacks it for some run."""
    if "success" not in runs or runs["success"].isna().any():
        raise ValueError("this needs the column success, with True or False for every run.")
    return runs["success"].to_numpy(bool)


def _compared_axis(by: str | None, axes: list[str]) -> str:
    """Return the axis to compare: `by`, else the algorithm, else the only axis."""
    if not axes:
        raise ValueError("these runs have one setting, so there is nothing to compare.")
    if by is None and "algorithm" not in axes and len(axes) != 1:
        raise ValueError(f"say which axis to compare: by= one of {axes}.")
    return match_name("axis", by or ("algorithm" if "algorithm" in axes else axes[0]), axes)


@dataclasses.dataclass(frozen=True)
class Entry:
    """Holds one contender's runs on one problem.

    Attributes:
        values: What is compared: errors, with negligible ones as 0, or evaluations to the target.
        reached: Which runs reached the target or, if there is none, a known optimum.
    """

    runs: pd.DataFrame
    rule: TieRule
    values: np.ndarray
    intervals: Intervals
    reached: np.ndarray
    mean: Intervals  # of one value; for evaluations, the expected running time


class Block(NamedTuple):
    """Holds the contenders' entries for one problem, or one combination of the other axes."""

    labels: Labels
    entries: dict[Hashable, Entry]


def concatenate(several: list[Intervals]) -> Intervals:
    """Join several arrays of intervals end to end."""
    return Intervals(*(np.concatenate(ends) for ends in zip(*several, strict=True)))


def mean_of(values: np.ndarray) -> float:
    """Return the mean, independent of the values' order and without overflow."""
    if np.isposinf(values).any():
        return np.inf
    return math.fsum(values / len(values))


def expected_running_time(runs: pd.DataFrame) -> float:
    """Return all the runs' evaluations over their successes, or infinity if there is none."""
    solved = successes(runs).sum()
    return float(runs["nfev"].to_numpy(float).sum() / solved) if solved else np.inf


def _entry_of_errors(runs: pd.DataFrame, rule: TieRule, knows_optimum: bool) -> Entry:
    errors = runs["error"].to_numpy()
    negligible = is_negligible(errors, rule.threshold)
    intervals = rule.intervals(errors)
    return Entry(
        runs=runs,
        rule=rule,
        values=np.where(negligible, 0.0, errors),
        intervals=intervals,
        reached=(errors <= rule.target) | (negligible & knows_optimum),
        mean=Intervals(np.array([mean_of(intervals.low)]), np.array([mean_of(intervals.high)])),
    )


def _entry_of_evaluations(runs: pd.DataFrame) -> Entry:
    """Return the evaluations to the target. A failed run is last, however early it stopped."""
    if "nfev" not in runs or runs["nfev"].isna().any():
        raise ValueError("on='nfev' needs the column nfev, with a number for every run.")
    reached = successes(runs)
    times = np.where(reached, runs["nfev"].to_numpy(float), np.inf)
    expected = expected_running_time(runs)
    rule = TieRule(threshold=0.0)
    return Entry(
        runs, rule, times, rule.intervals(times), reached, rule.intervals(np.array([expected]))
    )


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


def widest_intervals(entry: Entry) -> Intervals:
    """Return an entry's intervals, assuming that its errors were rounded to the digits shown."""
    errors = entry.runs["error"].to_numpy()
    precision = Precision.at_worst(errors, entry.rule.threshold)
    if precision is None or _stated_digits(entry.runs) is not None:
        return entry.intervals
    coarse = entry.rule._replace(precision=precision).intervals(errors)
    return Intervals(
        np.minimum(coarse.low, entry.intervals.low), np.maximum(coarse.high, entry.intervals.high)
    )


def _target_shown_by(block: pd.DataFrame) -> float:
    """Return a lower bound on a table's target: the largest error with the status "target"."""
    if "status" not in block:
        return -np.inf
    return block["error"].to_numpy()[block["status"].isin(["target"])].max(initial=-np.inf)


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


class _ProblemInfo(NamedTuple):
    """Holds what the tie rule needs to know of a problem."""

    target: float
    offset: float = 0.0
    knows_optimum: bool = True


def _problem_info(study: Runs, block: pd.DataFrame, target: float | None) -> _ProblemInfo:
    if not isinstance(study, Study):
        return _ProblemInfo(_target_shown_by(block) if target is None else target)
    if target is None:
        target = study.info["target"]
    info = _ProblemInfo(-np.inf if target is None else target)
    if study._problem_places[block.index[0]] < 0:
        return info
    problem = study._problem_of(block.index[0])
    return info._replace(
        offset=(problem["f_opt"] or 0.0) - problem["bias"],
        knows_optimum=problem["f_opt"] is not None,
    )


@dataclasses.dataclass(frozen=True)
class Comparison:
    """Holds the entries of all contenders, the values of the axis `by`, on all problems."""

    runs: pd.DataFrame
    axes: list[str]
    by: str
    blocks: list[Block]
    may_be_printed: bool  # as errors from a table may be

    @classmethod
    def of(
        cls, study: Runs, by: str | None, on: str, threshold: float, target: float | None
    ) -> "Comparison":
        """Check the arguments that all tests share, and group the runs into entries."""
        on = match_name("on", on, ("error", "nfev"))
        threshold = check_number("threshold", threshold, 0)
        runs, axes = labelled_runs(study, by)
        by = _compared_axis(by, axes)
        if target is not None:
            target = check_number("target", target, -math.inf)
        if on == "nfev" and target is not None:
            raise ValueError("on='nfev' counts to the runs' own target: leave target= out.")
        if on == "nfev" and isinstance(study, Study) and study.info["target"] is None:
            raise ValueError("on='nfev' compares the evaluations to a target: give sweep one.")
        if on == "error" and target is None:
            _warn_of_unclear_successes(runs, threshold)

        precisions = {}
        for own, part in group_rows(runs, [by]):
            precisions[str(own)] = precision_of(study, part, threshold)

        blocks = []
        for labels, block in group_rows(runs, [axis for axis in axes if axis != by]):
            entries = {}
            for own, part in group_rows(block, [by]):
                if on == "nfev":
                    entries[own[by]] = _entry_of_evaluations(part)
                    continue
                info = _problem_info(study, part if by == "problem" else block, target)
                rule = TieRule(threshold, precisions[str(own)], info.target, info.offset)
                entries[own[by]] = _entry_of_errors(part, rule, info.knows_optimum)
            blocks.append(Block(labels, entries))
        return cls(runs, axes, by, blocks, on == "error" and not isinstance(study, Study))

    @property
    def names(self) -> list[Hashable]:
        """Return the contenders, in their order of appearance."""
        return list(dict.fromkeys(name for block in self.blocks for name in block.entries))

    def check_complete(self) -> None:
        """Raise unless there are two or more contenders, each with runs on every problem."""
        names = self.names
        if len(names) < 2:
            raise ValueError(f"a comparison needs two or more values of {self.by}, not {names}.")
        for block in self.blocks:
            missing = [name for name in names if name not in block.entries]
            if missing:
                raise ValueError(
                    f"every problem needs runs of the same two or more values of {self.by}, but "
                    f"{block.labels} has none of {missing}."
                )

    def check_baseline(self, baseline: Hashable) -> None:
        """Raise unless the baseline has a rival, and has runs on every problem."""
        for block in self.blocks:
            if baseline not in block.entries:
                where = f" for {block.labels}" if block.labels else ""
                raise ValueError(
                    f"baseline {baseline!r} is not among {self.by} = {list(block.entries)}{where}."
                )
        if len(self.names) < 2:
            raise ValueError(
                f"{self.by} has no value but the baseline, so there is nothing to compare."
            )

    def is_unbounded(self, name: Hashable) -> bool:
        """Return True if any of a contender's runs was free to leave the bounds."""
        entries = [block.entries[name] for block in self.blocks if name in block.entries]
        return any(caveats(entry.runs, self.axes).get("unbounded") for entry in entries)

    def with_caveats(self, table: pd.DataFrame) -> pd.DataFrame:
        """Add the column `unbounded`, if the runs have one, to a table with a row a contender."""
        if "unbounded" not in self.runs:
            return table
        return table.assign(unbounded=[self.is_unbounded(name) for name in table[self.by]])

    def shown(self, name: Hashable) -> Hashable:
        """Return a contender's name for a legend or a header, marked if it is unbounded."""
        return f"{name} (unbounded)" if self.is_unbounded(name) else name
