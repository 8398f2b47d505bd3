"""Read a rival's runs from a folder of result files, and cut them to the contest's budget."""

import re
import unicodedata
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.io

from jaxde.benchmark.contest import (
    PROTOCOLS,
    STAND_IN_MARK,
    THRESHOLD,
    UNBOUNDED,
    Contest,
    Protocol,
)
from jaxde.problems.suites import SUITES
from jaxde.problems.suites.data import decoded

_OVERSHOOT = 1.1  # by which a program may pass its budget, to finish a generation

_STATED_BUDGET = re.compile(r"\b(\d+) evaluations a run\b")
_SUFFIXES = (".txt", ".csv", ".mat", ".dat")
_LETTERED = re.compile(
    r"(?P<who>.*?)[-_ ]*(?:CEC\d+_SOP_)?(?:D#?(?P<dim>\d+)[-_ ]*)?"
    r"(?<![a-z])F#?(?P<number>\d+)(?:[-_ ]*D#?(?P<dim2>\d+))?(?:_Min_EV)?",
    re.IGNORECASE,
)
_WITH_S = re.compile(r"(?P<who>.*?)[-_ ]*D(?P<dim>\d+)[-_ ]*S(?P<number>\d+)", re.IGNORECASE)
_PLAIN = re.compile(r"(?P<who>.*)_(?P<number>\d+)_(?P<dim>\d+)")
_UNDERSTOOD = (
    "For an algorithm X on function 1 at D = 30, these names are understood: X_1_30, X_F1_D30, "
    "X_D30_F1, X_D30_S1, X_F#1_D#30, X_F1_Min_EV and X_CEC26_SOP_F1, each ending in "
    f"{', '.join(_SUFFIXES)}."
)


class Rival(NamedTuple):
    """Holds a rival's rows of the table of runs, and the warnings that go with them."""

    name: str
    runs: pd.DataFrame
    notices: list[str]


# Finding the files


class _FileName(NamedTuple):
    """Holds what a result file's name says."""

    path: Path
    who: str
    number: int
    dim: int
    is_plain: bool  # as in 2017, when files had the program's numbers


def _parse_name(path: Path) -> _FileName | None:
    if path.suffix.lower() not in _SUFFIXES or path.name.startswith("."):
        return None
    for pattern in (_LETTERED, _WITH_S, _PLAIN):
        found = pattern.fullmatch(path.stem)
        if found:
            dim = int(found["dim"] or found.groupdict().get("dim2") or 30)
            return _FileName(path, found["who"], int(found["number"]), dim, pattern is _PLAIN)
    return None


def _result_files(folder: Path) -> dict[tuple[int, int], _FileName]:
    """Return the folder's result files by the function number and dimension in their names."""
    paths = sorted(folder.iterdir())
    files: dict[tuple[int, int], _FileName] = {}
    for named in filter(None, map(_parse_name, paths)):
        other = files.setdefault((named.number, named.dim), named)
        if other is not named:
            raise ValueError(
                f"{other.path} and {named.path} are for one function: keep one rival to a folder."
            )
    if not files:
        names = [path.name + "/" * path.is_dir() for path in paths[:3]]
        held = f"it holds such as {', '.join(names)}" if names else "it is empty"
        raise ValueError(f"{folder} has no result files: {held}. {_UNDERSTOOD}")
    return files


def _owner(contest: Contest, folder: Path, files: list[_FileName]) -> str:
    """Return the algorithm's name in the files, which must be on the same data as the contest."""
    owners = sorted({named.who for named in files})
    if len(owners) > 1:
        raise ValueError(f"{folder} must hold one algorithm's result files, not those of {owners}.")
    if owners[0].startswith(STAND_IN_MARK) != contest.stand_in:
        kinds = ("the official data", "stand-in data")
        raise ValueError(
            f"the rival in {folder} ran on {kinds[not contest.stand_in]}, and this benchmark is on "
            f"{kinds[contest.stand_in]}: their errors cannot be compared. See --data-dir."
        )
    return owners[0].removeprefix(f"{STAND_IN_MARK}_")


def _infer_numbering(contest: Contest, folder: Path, files: list[_FileName]) -> str:
    """Infer whether the files number CEC 2017's functions 1 and 3 to 30, or 1 to 29."""
    numbers = {named.number for named in files}
    is_whole = len(numbers) == len(SUITES[contest.protocol.suite].functions)
    as_in_2017 = contest.name == "cec2017" and any(named.is_plain for named in files)
    if 30 in numbers or numbers == {1} or (as_in_2017 and not is_whole and 2 not in numbers):
        return "program"
    if is_whole:
        return "consecutive"
    raise ValueError(
        f"the files in {folder} do not show whether they count the functions 1 to 29, or 1 and 3 "
        "to 30: pass --numbering consecutive, or --numbering program."
    )


def _find_files(
    contest: Contest, given: str, numbering: str | None
) -> tuple[str, dict[tuple[int, int], Path]]:
    """Return the name of the rival at `[NAME=]FOLDER`, and its file for each function and dim."""
    name, _, path = given.partition("=")
    if Path(given).is_dir() or not path:
        name, path = "", given
    folder = Path(path).expanduser()
    if not folder.is_dir():
        raise ValueError(f"--rival {given}: there is no folder {folder}.")
    found = _result_files(folder)
    owner = _owner(contest, folder, list(found.values()))

    suite = contest.protocol.suite
    if suite != "cec2017":
        numbering = "program"
    numbering = numbering or _infer_numbering(contest, folder, list(found.values()))
    files = {}
    for function, dim, _ in contest.problems:
        number = function if numbering == "program" else SUITES[suite].functions.index(function) + 1
        if (number, dim) not in found:
            raise ValueError(
                f"{folder} has no file for {contest.label(function, dim)}, which it would number "
                f"{number}. {_UNDERSTOOD}"
            )
        files[function, dim] = found[number, dim].path
    return name or owner or folder.name, files


# Reading the numbers


class _Matrix(NamedTuple):
    """Holds a file's numbers, and any text beside them."""

    numbers: np.ndarray
    text: str

    @property
    def budget(self) -> int | None:
        """Return the evaluations in each run, if the file states them."""
        found = _STATED_BUDGET.search(self.text)
        return int(found[1]) if found else None


def _cells(line: str) -> list[str]:
    """Split a line into cells, allowing for decimal commas and quotes."""
    is_spaced = re.search(r"\d\s+-?\d", line) and "." not in line
    if ";" in line or (re.search(r"\d,\d", line) and is_spaced):
        line = line.replace(",", ".")  # something else separates the cells, so these are decimal
    return [cell.strip("\"'") for cell in re.split(r"[\s,;]+", line) if cell.strip("\"'")]


def _from_matlab(path: Path) -> _Matrix:
    try:
        variables = scipy.io.loadmat(path)
        arrays = [value for value in variables.values() if getattr(value, "ndim", 0) == 2]
        (matrix,) = (array for array in arrays if array.dtype.kind in "fiu" and array.size > 1)
    except Exception as error:  # SciPy raises many kinds for a damaged file
        raise ValueError(f"it is not a MATLAB file with one matrix ({error})") from None
    return _Matrix(np.asarray(matrix, float), str(variables.get("notice", "")))


def _from_text(path: Path) -> _Matrix:
    text = unicodedata.normalize("NFKC", decoded(path))
    rows: list[list[float]] = []
    for number, line in enumerate(text.splitlines(), start=1):
        cells = _cells(re.sub(r"#(?![A-Z]).*", "", line))  # a spreadsheet's #DIV/0! is no comment
        try:
            row = [float(cell) for cell in cells]
        except ValueError:
            numeric = sum(bool(re.match(r"[-+.]?\d", cell)) for cell in cells)
            if rows or 2 * numeric > len(cells):  # mere text above the numbers is a header
                raise ValueError(f"line {number} holds something other than numbers") from None
            continue
        if rows and row and len(row) != len(rows[0]):
            raise ValueError(f"line {number} has {len(row)} numbers, and others {len(rows[0])}")
        if row:
            rows.append(row)
    if not rows:
        raise ValueError("it holds no numbers")
    return _Matrix(np.array(rows), text)


def _read_matrix(path: Path) -> _Matrix:
    """Read a text or MATLAB file, and refuse NaN."""
    matrix = _from_matlab(path) if path.suffix.lower() == ".mat" else _from_text(path)
    if np.isnan(matrix.numbers).any():
        raise ValueError("it holds NaN")
    return matrix


# Reading the runs


class _Curves(NamedTuple):
    """Holds the errors that a result file records."""

    protocol: Protocol  # whose checkpoints it has
    errors: np.ndarray  # a row a checkpoint, and a column a run
    nfev: np.ndarray | None  # each run's evaluations to the threshold, or else all that it made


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
                return _Curves(protocol, errors[-checkpoints:], nfev)
    raise ValueError(
        f"its shape is {matrix.shape}, but {contest.name} needs {len(contest.checkpoints(dim))} "
        "checkpoints for each run, with errors that never rise"
    )


def _budget(
    contest: Contest, dim: int, matrix: _Matrix, recorded: _Curves, given: int | None
) -> int:
    """Return the evaluations in each of the file's runs. Its checkpoints are shares of these."""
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
    if stated is None and not is_confirmed and contest.budget(dim) != official:
        raise ValueError(
            f"it does not say whether a run had the protocol's {official:,} evaluations or your "
            f"{contest.budget(dim):,}: pass --rival-evals with the rival's budget"
        )
    return budget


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
    name, files = _find_files(contest, given, numbering)
    blocks = []
    lowest = {}
    notices = []
    for (function, dim), path in files.items():
        try:
            matrix = _read_matrix(path)
            recorded = _parse_curves(contest, dim, matrix.numbers)
            rival_budget = _budget(contest, dim, matrix, recorded, budget)
            blocks.append(_rows(contest, name, function, dim, recorded, rival_budget))
        except ValueError as error:
            raise ValueError(f"the rival's file {path} cannot be used: {error}.") from None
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
