"""Read a matrix of numbers from a text or MATLAB file, however it was saved."""

import re
import unicodedata
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.io

from jaxde.problems.suites.data import decoded

_STATED_BUDGET = re.compile(r"\b(\d+) evaluations a run\b")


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
    numbers = matrix.numbers
    if path.suffix.lower() == ".mat":  # MATLAB reads a spreadsheet's empty cells as NaN
        is_empty = np.isnan(numbers)
        numbers = numbers[~is_empty.all(axis=1)][:, ~is_empty.all(axis=0)]
    if np.isnan(numbers).any() or not numbers.size:
        raise ValueError("it holds NaN")
    return matrix._replace(numbers=numbers)
