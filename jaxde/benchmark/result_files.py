"""Write result files in the competitions' formats, and read the numbers of anyone's."""

import io
import re
import unicodedata
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.io

from jaxde.benchmark.contest import STAND_IN, STAND_IN_MARK, THRESHOLD, UNBOUNDED, Contest
from jaxde.files import storage
from jaxde.problems.suites.data import decoded

_STATED_BUDGET = re.compile(r"\b(\d+) evaluations a run\b")


def _matrix(contest: Contest, runs: pd.DataFrame) -> np.ndarray:
    protocol = contest.protocol
    errors = np.stack(runs["curve"].tolist(), axis=1)
    if protocol.first_row:
        errors = np.vstack([runs["first"], errors])
    if protocol.floor is not None:
        errors = np.where(errors <= THRESHOLD, protocol.floor, errors)
    if protocol.time_row:
        return np.vstack([errors, runs["nfev"]])
    return errors


def _notice(contest: Contest, dim: int, runs: pd.DataFrame) -> str:
    """Return a header for what the numbers do not show. An official run needs none."""
    lines = []
    if contest.stand_in:
        lines.append(STAND_IN)
    if contest.budget(dim) != contest.protocol.budget(dim):
        lines.append(f"{contest.budget(dim)} evaluations a run, which is not the protocol's budget")
    if "unbounded" in runs and runs["unbounded"].any():
        lines.append(UNBOUNDED)
    return "\n".join(lines)


def write(contest: Contest, table: pd.DataFrame, folder: Path) -> None:
    """Write a file for each algorithm, function and dimension.

    A file has a row for each checkpoint, and a column for each run.
    """
    names = table["algorithm"].unique()
    safe = dict(zip(names, storage.file_names(names), strict=True))
    for (algorithm, function, dim), runs in table.groupby(["algorithm", "function", "dim"]):
        who = f"{STAND_IN_MARK}_{safe[algorithm]}" if contest.stand_in else safe[algorithm]
        name = contest.file_name(who, function, dim)
        matrix = _matrix(contest, runs)
        notice = _notice(contest, dim, runs)
        content = io.BytesIO()
        if name.endswith(".mat"):
            scipy.io.savemat(content, {"Min_EV": matrix} | ({"notice": notice} if notice else {}))
        else:
            np.savetxt(content, matrix, "%.16e", header=notice)
        with storage.atomic(folder / safe[algorithm] / name, overwrite=True) as file:
            file.write(content.getvalue())


class Matrix(NamedTuple):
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


def _from_matlab(path: Path) -> Matrix:
    try:
        variables = scipy.io.loadmat(path)
        arrays = [value for value in variables.values() if getattr(value, "ndim", 0) == 2]
        (matrix,) = (array for array in arrays if array.dtype.kind in "fiu" and array.size > 1)
    except Exception as error:  # SciPy raises many kinds for a damaged file
        raise ValueError(f"it is not a MATLAB file with one matrix ({error})") from None
    return Matrix(np.asarray(matrix, float), str(variables.get("notice", "")))


def _from_text(path: Path) -> Matrix:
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
    return Matrix(np.array(rows), text)


def read_matrix(path: Path) -> Matrix:
    """Read a text or MATLAB file, and refuse NaN."""
    matrix = _from_matlab(path) if path.suffix.lower() == ".mat" else _from_text(path)
    if np.isnan(matrix.numbers).any():
        raise ValueError("it holds NaN")
    return matrix
