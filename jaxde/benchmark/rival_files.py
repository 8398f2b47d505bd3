"""Find which of a rival's result files holds each function."""

import contextlib
import re
from pathlib import Path
from typing import NamedTuple

from jaxde.benchmark.contest import (
    STAND_IN_MARK,
    Contest,
)
from jaxde.benchmark.matrices import read_matrix
from jaxde.problems.suites import SUITES

_F4_PLATEAU = 58.5616  # the error at which good optimisers stall on CEC 2017's F4 at D = 30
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


class _FileName(NamedTuple):
    """Holds what a result file's name says."""

    path: Path
    who: str
    number: int
    dim: int
    states_dim: bool
    is_plain: bool  # as in 2017, when files had the program's numbers


def _parse_name(path: Path) -> _FileName | None:
    if path.suffix.lower() not in _SUFFIXES or path.name.startswith("."):
        return None
    for pattern in (_LETTERED, _WITH_S, _PLAIN):
        found = pattern.fullmatch(path.stem)
        if found:
            dim = found["dim"] or found.groupdict().get("dim2")
            number = int(found["number"])
            return _FileName(
                path, found["who"], number, int(dim or 30), bool(dim), pattern is _PLAIN
            )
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


def _numbering_shown(files: dict[tuple[int, int], _FileName]) -> str | None:
    """Return the numbering under which F4's plateau is in F4's file, if only one has it there."""
    shown = []
    for numbering, number in (("consecutive", 3), ("program", 4)):
        with contextlib.suppress(KeyError, ValueError):  # a file that is needed is refused later
            errors = read_matrix(files[number, 30].path).numbers
            if (abs(errors - _F4_PLATEAU) < 1e-4).sum() > 1:
                shown.append(numbering)
    return shown[0] if len(shown) == 1 else None


def _choose_numbering(
    contest: Contest, folder: Path, files: dict[tuple[int, int], _FileName], given: str | None
) -> tuple[str, list[str]]:
    """Return how the files number the functions, with a notice if that is a guess or in doubt.

    CEC 2017's are 1 and 3 to 30 in its program, and 1 to 29 in most files since 2024. But files 1
    to 29 can also be the program's, with its withdrawn F2 and without F30.
    """
    if contest.protocol.suite != "cec2017":
        return "program", []
    shown = _numbering_shown(files)
    plateau = f"F4's plateau of {_F4_PLATEAU} is in its file {4 if shown == 'program' else 3}"
    if given is not None and shown not in (None, given):
        return given, [f"is read with --numbering {given}, but {plateau}, as if that were wrong"]
    if given is not None:
        return given, []

    numbers = {number for number, _ in files}
    if 30 in numbers or numbers == {1}:
        return "program", []
    is_whole = len(numbers) == len(SUITES["cec2017"].functions)
    as_in_2017 = contest.name == "cec2017" and any(named.is_plain for named in files.values())
    if shown is not None:
        guess, reason = shown, plateau
    elif is_whole:
        guess, reason = "consecutive", "most such files are, though not those of CEC 2026's winner"
    elif as_in_2017 and 2 not in numbers:
        guess, reason = "program", "its files are named as in 2017"
    else:
        raise ValueError(
            f"the files in {folder} do not show whether they count the functions 1 to 29, or 1 and "
            "3 to 30: pass --numbering consecutive, or --numbering program."
        )
    meaning = "file 4 is F4" if guess == "program" else "file 3 is F4"
    return guess, [f"is read with --numbering {guess} ({meaning}), since {reason}"]


class Files(NamedTuple):
    """Holds a rival's name, its file for each function and dim, and what was assumed of them."""

    name: str
    paths: dict[tuple[int, int], Path]
    notices: list[str]


def find_files(contest: Contest, given: str, numbering: str | None) -> Files:
    """Find the files of the rival at `[NAME=]FOLDER`."""
    name, _, path = given.partition("=")
    if Path(given).is_dir() or not path:
        name, path = "", given
    folder = Path(path).expanduser()
    if not folder.is_dir():
        raise ValueError(f"--rival {given}: there is no folder {folder}.")
    found = _result_files(folder)
    owner = _owner(contest, folder, list(found.values()))

    suite = contest.protocol.suite
    numbering, notices = _choose_numbering(contest, folder, found, numbering)
    files = {}
    for function, dim, _ in contest.problems:
        number = function if numbering == "program" else SUITES[suite].functions.index(function) + 1
        if (number, dim) not in found:
            guesses = "".join(f" It {notice}." for notice in notices)
            raise ValueError(
                f"{folder} has no file for {contest.label(function, dim)}, which it would number "
                f"{number}: leave that out with --functions.{guesses} {_UNDERSTOOD}"
            )
        files[function, dim] = found[number, dim].path
        if not found[number, dim].states_dim and len(contest.protocol.dims) != 1:
            notices.append("is taken to have run at D = 30, since its files' names do not say")
    return Files(name or owner or folder.name, files, notices)
