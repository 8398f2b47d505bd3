"""Find and read the CEC organisers' data files."""

import codecs
import dataclasses
import os
import re
from pathlib import Path

import numpy as np

from jaxde._checks import check_count

Folder = str | os.PathLike[str] | None

_YEAR = re.compile(r"(?<!\d)20([0-2]\d)(?!\d)|cec\W?([0-2]\d)(?!\d)", re.IGNORECASE)


def decoded(path: Path) -> str:
    """Read a file of numbers as text, in the encoding that its byte-order mark gives."""
    raw = path.read_bytes()
    wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    return raw.decode("utf-16" if wide else "utf-8-sig", errors="replace").rstrip("\x1a")


def _read_text(path: Path) -> np.ndarray:
    numbers = []
    for line, content in enumerate(decoded(path).splitlines(), start=1):
        for word in content.split():
            try:
                numbers.append(float(word))
            except ValueError:
                raise ValueError(f"line {line} holds {word[:30]!r}, which is no number") from None
    return np.array(numbers)


def _read_mat(path: Path) -> np.ndarray:
    from scipy.io import loadmat  # slow to import

    try:
        (array,) = (value for name, value in loadmat(path).items() if not name.startswith("__"))
        return np.asarray(array, dtype=float).ravel()
    except Exception as error:  # SciPy raises many kinds for a damaged file
        raise ValueError(f"it is not a MATLAB file with one numeric array ({error})") from None


@dataclasses.dataclass(frozen=True)
class DataFolder:
    """Reads a suite's files from its own folder, or from a parent of several suites' folders."""

    root: Path
    year: int

    def _find(self, stem: str) -> list[Path]:
        """Return this year's copies of a file. Suites of different years share file names."""
        own, unmarked = [], []
        for depth in range(4):
            for suffix in (".txt", ".mat"):
                for path in sorted(self.root.glob("*/" * depth + stem + suffix)):
                    marks = _YEAR.findall(str(path.parent.relative_to(self.root)))
                    if not marks:
                        unmarked.append(path)
                    elif int("".join(marks[-1])) == self.year % 100:
                        own.append(path)
            if depth == 0 and unmarked:
                break
        if not (own or unmarked):
            raise FileNotFoundError(
                f"the CEC {self.year} file {stem}.txt (or .mat) is not in {self.root} or its "
                "subfolders: point data_dir or JAXDE_CEC_DATA at the organisers' files."
            )
        return own or unmarked

    def damaged(self, stem: str, fault: str) -> ValueError:
        """Return the error to raise for a file whose numbers make no sense."""
        return ValueError(
            f"{self._find(stem)[0]} is damaged: {fault}. Restore the organisers' file."
        )

    def rows(self, stem: str, count: int, width: int) -> np.ndarray:
        """Read the first `count` rows of `width` numbers, however the file breaks its lines."""
        copies = {}
        for path in self._find(stem):
            try:
                numbers = _read_mat(path) if path.suffix == ".mat" else _read_text(path)
                if not np.isfinite(numbers).all():
                    raise ValueError("it holds NaN or infinity")
                if len(numbers) < count * width or len(numbers) % width:
                    raise ValueError(
                        f"it holds {len(numbers)} numbers, not {count} or more sets of {width}"
                    )
            except ValueError as error:
                raise ValueError(
                    f"{path} is damaged: {error}. Restore the organisers' file."
                ) from None
            copies[path] = numbers[: count * width].reshape(count, width)
        (first_path, first), *others = copies.items()
        for path, other in others:
            if not np.allclose(other, first, rtol=1e-6):
                raise ValueError(f"{first_path} and {path} differ: set data_dir to one's folder.")
        return first


def official_data(year: int, data_dir: Folder, instance: int) -> DataFolder | None:
    """Return the folder to read, or None for a seeded instance, as all from 1 are."""
    if check_count("instance", instance, 0):
        if data_dir is not None:
            raise ValueError("give data_dir for the official data or instance for a seeded one.")
        return None
    given = data_dir if data_dir is not None else os.environ.get("JAXDE_CEC_DATA") or None
    if given is None:
        return None
    root = Path(given).expanduser()
    if not root.is_dir():
        source = "JAXDE_CEC_DATA" if data_dir is None else "data_dir"
        raise FileNotFoundError(f"{source} is {str(given)!r}, which is not a folder.")
    return DataFolder(root, year)


def check_member(year: int, what: str, value: int, allowed: tuple[int, ...]) -> int:
    """Return a function's number or a dimension, or refuse one that the suite does not have."""
    if check_count(what, value) not in allowed:
        raise ValueError(f"{what} must be one of {allowed} in CEC {year}, not {value}.")
    return int(value)


def problem_name(year: int, function: int, data: DataFolder | None, instance: int) -> str:
    """Return a problem's name, which says if it is a seeded instance."""
    return f"cec{year}-f{function}" + ("" if data else f" (seeded instance {instance})")
