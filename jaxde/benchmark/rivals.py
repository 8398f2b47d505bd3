"""Read a rival's runs from a folder of result files, and cut them to the contest's budget."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxde.benchmark.contest import (
    PROTOCOLS,
    THRESHOLD,
    UNBOUNDED,
    Contest,
    Protocol,
)
from jaxde.benchmark.matrices import Matrix, read_matrix
from jaxde.benchmark.rival_files import find_files

_OVERSHOOT = 1.1  # by which a program may pass its budget, to finish a generation


class Rival(NamedTuple):
    """Holds a rival's rows of the table of runs, and the warnings that go with them."""

    name: str
    runs: pd.DataFrame
    notices: list[str]


class _Curves(NamedTuple):
    """Holds the errors that a result file records."""

    protocol: Protocol  # whose checkpoints it has
    errors: np.ndarray  # a row a checkpoint, and a column a run
    nfev: np.ndarray | None  # each run's evaluations to the threshold, or else all that it made
    notices: list[str]  # of where the file departs from the protocol, and how it was read


def _never_rises(rows: np.ndarray) -> bool:
    floored = np.maximum(rows, THRESHOLD)
    return bool((floored[1:] <= floored[:-1] * (1 + 1e-6)).all())


def _ends_with_counts(protocol: Protocol, rows: np.ndarray, checkpoints: int) -> bool:
    """Return True if the last row holds counts of evaluations, and not errors."""
    last = rows[-1]
    extra = len(rows) - checkpoints
    if extra < 1 or not ((last == np.round(last)) & (last > 0) & np.isfinite(last)).all():
        return False
    return protocol.time_row or extra == 2 or not _never_rises(rows[-2:])


def _parse_curves(contest: Contest, dim: int, matrix: np.ndarray) -> _Curves:
    """Find the protocol and the orientation that fit a file's matrix, and extract its errors."""
    protocols = [contest.protocol]
    if contest.name == "cec2017":  # a file of the later years has all of its checkpoints
        protocols.append(PROTOCOLS["cec2024"])
    for protocol in protocols:
        checkpoints = len(protocol.checkpoints(dim, contest.budget(dim)))
        for rows in (matrix, matrix.T):
            has_counts = _ends_with_counts(protocol, rows, checkpoints)
            errors = rows[:-1] if has_counts else rows
            fits = checkpoints <= len(errors) <= checkpoints + protocol.first_row
            if fits and _never_rises(errors[-checkpoints:]):
                nfev = rows[-1] if has_counts and protocol.time_row else None
                assumed = {
                    "the checkpoints of CEC 2024": protocol is not contest.protocol,
                    "a run in each row": rows is not matrix,
                    "counts of evaluations after the errors": has_counts and not protocol.time_row,
                }
                notices = [f"is read as having {what}" for what, holds in assumed.items() if holds]
                return _Curves(protocol, errors[-checkpoints:], nfev, notices)
    raise ValueError(
        f"its shape is {matrix.shape}, but {contest.name} needs {len(contest.checkpoints(dim))} "
        "checkpoints for each run, with errors that never rise"
    )


def _budget(
    contest: Contest, dim: int, matrix: Matrix, recorded: _Curves, given: int | None
) -> tuple[int, list[str]]:
    """Return the evaluations in each of the file's runs, with a notice if that is assumed."""
    official = contest.protocol.budget(dim)
    if None not in (given, matrix.budget) and given != matrix.budget:
        raise ValueError(f"it says that a run had {matrix.budget:,} evaluations, not {given:,}")
    stated = matrix.budget or given
    budget = stated or official

    is_confirmed = False
    if recorded.nfev is not None:
        spent = recorded.nfev[recorded.errors[-1] > THRESHOLD]
        is_confirmed = len(spent) > 0
        too_few = is_confirmed and spent.max() < budget / _OVERSHOOT
        if too_few or recorded.nfev.max() > budget * _OVERSHOOT:
            raise ValueError(
                f"its last row counts up to {recorded.nfev.max():,.0f} evaluations, which does not "
                f"fit a budget of {budget:,}: give its own as --rival-evals"
            )
    if stated is not None or is_confirmed:
        return budget, []
    if contest.budget(dim) != official:
        raise ValueError(
            f"it does not say whether a run had the protocol's {official:,} evaluations or your "
            f"{contest.budget(dim):,}: pass --rival-evals with the rival's budget"
        )
    return budget, ["is taken to have had the protocol's budget, since its files do not say"]


def _rows(
    contest: Contest, name: str, function: int, dim: int, recorded: _Curves, rival_budget: int
) -> pd.DataFrame:
    """Cut the runs at the contest's budget. An error is held from one checkpoint to the next."""
    budget = contest.budget(dim)
    grid = np.array(recorded.protocol.checkpoints(dim, rival_budget))
    if rival_budget < budget:
        raise ValueError(
            f"its runs had {rival_budget:,} evaluations, and yours have {budget:,}: pass "
            f"--max-evals {rival_budget}"
        )
    if budget not in grid:
        nearest = sorted(grid[np.argsort(abs(grid - budget))[:2]])
        raise ValueError(
            f"its runs had {rival_budget:,} evaluations, and it has no errors after {budget:,}: "
            f"pass --max-evals {nearest[0]} or {nearest[1]}, where it can be cut"
        )

    checkpoints = contest.checkpoints(dim)
    before_any = np.full((1, recorded.errors.shape[1]), np.inf)
    curves = np.vstack([before_any, recorded.errors])[np.searchsorted(grid, checkpoints, "right")].T
    nfev = recorded.nfev
    if nfev is None:
        nfev = np.where(recorded.errors <= THRESHOLD, grid[:, None], budget).min(axis=0)
    rows = contest.rows(name, function, dim, curves, np.minimum(nfev, budget))
    return rows.assign(observed=[np.isin(checkpoints, grid)] * len(rows))


def _notices(contest: Contest, runs: pd.DataFrame, lowest: dict[str, float]) -> Iterator[str]:
    """Yield warnings about implausible files, given the least number in each problem's file."""
    optima = {contest.label(*key[:2]): one.f_opt or 0 for key, one in contest.problems.items()}
    # A value is no lower than the optimum, and a solved function's is the optimum itself.
    above = [label for label, least in lowest.items() if least >= optima[label] - 1e-6]
    exact = [label for label in above if lowest[label] <= optima[label] + 1e-6]
    if len(above) == len(lowest) or (exact and 2 * len(above) > len(lowest)):
        yield (
            "has numbers that look like values and not errors, since none lies below the "
            "function's optimum. If so, subtract the optimum in its files"
        )
    negative = [label for label, least in lowest.items() if least < -1e-6]
    if negative:
        yield f"has errors below 0 on {', '.join(negative)}, which no point of the function gives"
    sizes = runs.groupby("problem").size()
    if (sizes != contest.runs).any():
        counts = " to ".join(map(str, sorted({sizes.min(), sizes.max()})))
        yield f"has {counts} runs, and this benchmark {contest.runs}"


def read_rival(contest: Contest, given: str, numbering: str | None, budget: int | None) -> Rival:
    """Read one algorithm's runs from the result files in FOLDER or NAME=FOLDER."""
    name, files, notices = find_files(contest, given, numbering)
    blocks = []
    lowest = {}
    for (function, dim), path in files.items():
        try:
            matrix = read_matrix(path)
            recorded = _parse_curves(contest, dim, matrix.numbers)
            rival_budget, of_budget = _budget(contest, dim, matrix, recorded, budget)
            blocks.append(_rows(contest, name, function, dim, recorded, rival_budget))
        except ValueError as error:
            raise ValueError(f"the rival's file {path} cannot be used: {error}.") from None
        notices += [*recorded.notices, *of_budget]
        lowest[contest.label(function, dim)] = recorded.errors.min()
        if UNBOUNDED in matrix.text:
            blocks[-1]["unbounded"] = True
            notices.append(f"is {UNBOUNDED}")
        if rival_budget > contest.budget(dim):
            notices.append(
                f"is cut from {rival_budget:,} evaluations to {contest.budget(dim):,}, which "
                "handicaps an algorithm that plans over its budget"
            )
    runs = pd.concat(blocks, ignore_index=True)
    notices += _notices(contest, runs, lowest)
    return Rival(name, runs, [f"The rival {name} {notice}" for notice in dict.fromkeys(notices)])
