"""Parse the values of options: lists, ranges, bounds, and problems and algorithms by name."""

import csv
import dataclasses
import importlib.util
import itertools
import re
import sys
from decimal import Decimal, InvalidOperation
from pathlib import Path
from typing import Any

from jaxde import _limits
from jaxde._checks import check_count, match_name
from jaxde._types import Given
from jaxde.algorithms import ALGORITHMS, Islands
from jaxde.core.recording import quantities
from jaxde.operators.crossover import CROSSOVERS
from jaxde.operators.mutation import MUTATIONS
from jaxde.operators.repair import REPAIRS
from jaxde.operators.sampling import STARTS
from jaxde.parts import Algorithm
from jaxde.problems.classic import CLASSIC
from jaxde.problems.problem import Problem
from jaxde.problems.suites import SUITES, member
from jaxde.problems.suites.cec_2015 import DECEMBER, NOVEMBER, suite_name
from jaxde.runtime.design import own_name
from jaxde.runtime.grid import setting_names, with_settings

_WORDS = {"true": True, "false": False, "none": None}

_SUITES = {name: entry.functions for name, entry in SUITES.items()}
_SUITE_MEMBERS: dict[str, tuple[str, int, dict[str, Any]]] = {
    f"{suite}-f{number}": (suite, number, {})
    for suite, numbers in _SUITES.items()
    for number in numbers
} | {"cec2008-f7-symmetric": ("cec2008", 7, {"symmetric": True})}
_SUITES[suite_name(NOVEMBER)] = _SUITES["cec2015"]
_SUITE_MEMBERS |= {
    f"{suite_name(NOVEMBER)}-f{number}": ("cec2015", number, {"release": NOVEMBER})
    for number in _SUITES["cec2015"]
}


# Lists, ranges and bounds


def _scalar(text: str) -> Any:
    """Parse a number, a `low..high` pair or a truth value. Return any other text unchanged."""
    text = text.strip()
    if ".." in text:
        return tuple(_scalar(end) for end in text.split(".."))
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return _WORDS.get(text.lower(), text)


def _range(option: str, text: str) -> list[Any]:
    """Expand an inclusive `start:stop` or `start:stop:step`."""
    # Decimals, so that 0:1:0.1 holds 0.3 and ends at 1.
    parts = text.split(":")
    if len(parts) == 2:
        parts.append("1")
    try:
        start, stop, step = map(Decimal, parts)
        steps = int((stop - start) // step) if (stop - start) / step >= 0 else -1
    except (ValueError, InvalidOperation, ArithmeticError):
        steps = -1
    if not 0 <= steps < _limits.RUNS.most:
        raise ValueError(
            f"{option} {text} is no usable range: write start:stop:step, such as 0:1:0.1, "
            f"with at most {_limits.RUNS.most:,} values."
        )
    return [_scalar(str(start + index * step)) for index in range(steps + 1)]


def items(option: str, text: str) -> list[str]:
    """Split a comma-separated list, and refuse an empty item."""
    parts = [part.strip() for part in text.split(",")]
    if not all(parts):
        raise ValueError(
            f"{option} {text!r} has an empty value: separate values with single commas."
        )
    return parts


def value_list(option: str, text: str) -> list[Any]:
    """Parse comma-separated values and inclusive `start:stop:step` ranges."""
    values = []
    for part in items(option, text):
        if ":" in part:
            values += _range(option, part)
        else:
            values.append(_scalar(part))
    return values


def bounds(option: str, text: str, dim: int | None) -> list[tuple[float, float]]:
    """Parse one `low:high` for all variables, or one for each variable."""
    ends = [pair.split(":") for pair in text.split(",")]
    try:
        pairs = [(float(low), float(high)) for low, high in ends]
    except ValueError:
        raise ValueError(f"{option} must be low:high, as in {option}=-5:5, not {text!r}.") from None
    if len(pairs) == 1 and dim is None:
        raise ValueError(
            f"--dim is needed: {option} {text} does not say how many variables there are."
        )
    if len(pairs) > 1 and dim not in (None, len(pairs)):
        raise ValueError(f"{option} has {len(pairs)} pairs, but --dim is {dim}.")
    return pairs * (dim or 1) if len(pairs) == 1 else pairs


def seeds(text: str) -> int | list[int]:
    """Parse `--seeds`: a single number is a count, and a list or range gives the seeds."""
    values = value_list("--seeds", text)
    return values if "," in text or ":" in text else values[0]


def recorded(text: str | None) -> bool | list[str]:
    """Parse `--record` into the `record` argument of `sweep`."""
    if text is None:
        return False
    return text.lower() == "all" or items("--record", text)


def aocc(is_wanted: bool, limits: str | None) -> bool | tuple[float, float]:
    """Parse `--aocc` and `--aocc-limits` into the `aocc` argument of `sweep`."""
    if limits is None:
        return is_wanted
    try:
        low, high = map(float, limits.split(":"))
    except ValueError:
        raise ValueError(
            f"--aocc-limits must be low:high, as in 1e-8:1e2, not {limits!r}."
        ) from None
    return low, high


# Algorithms and problems


def catalogue() -> dict[str, list[str]]:
    """Return every name that the options accept, by kind."""
    return {
        "problems": [*CLASSIC, *_SUITE_MEMBERS, "FILE.py:FUNCTION"],
        "whole suites": list(_SUITES),
        "algorithms": [*ALGORITHMS, "Islands:ALGORITHM", "FILE.py:CLASS"],
        "mutations": list(MUTATIONS),
        "crossovers": list(CROSSOVERS),
        "repairs": list(REPAIRS),
        "starts": list(STARTS),
        "quantities to record": list(quantities()),
        **{f"settings of {name}": setting_names(family()) for name, family in ALGORITHMS.items()},
    }


def _own_algorithm(name: str) -> Algorithm:
    found = _from_file("--algorithm", name)
    if isinstance(found, type) and issubclass(found, Algorithm):
        return found()
    if not isinstance(found, Algorithm):
        raise ValueError(
            f"--algorithm {name} must be a subclass of jaxde.Algorithm, or a value of one."
        )
    return found


def algorithm(name: str) -> Algorithm:
    """Return a built-in algorithm, one from `FILE.py:CLASS`, or `islands:NAME`."""
    outer, _, inner = name.partition(":")
    if outer.lower() != "islands" and ".py:" in name:
        return _own_algorithm(name)
    if name.endswith(".py"):
        raise ValueError(f"--algorithm {name} needs a class, as in {name}:MyDE.")
    family = ALGORITHMS[match_name("algorithm", re.sub(r"[-_ ]", "", outer), ALGORITHMS)]
    if inner and family is not Islands:
        raise ValueError(f"only Islands takes another algorithm, not {outer!r}.")
    return Islands(algorithm(inner)) if inner else family()


def algorithms(names: str) -> dict[str, Algorithm]:
    """Return the listed algorithms by label. One from a file has its name in that file."""
    chosen: dict[str, Algorithm] = {}
    for name in items("--algorithm", names):
        one = algorithm(name)
        from_file = ".py:" in name and not name.lower().startswith("islands:")
        label = name.rpartition(":")[2] if from_file else own_name(one)
        if chosen.setdefault(label, one) != one:
            raise ValueError(f"--algorithm names two algorithms {label}: rename one of them.")
    return chosen


def _from_file(option: str, name: str) -> Any:
    """Import a user's file, and return the attribute that `FILE.py:NAME` names."""
    file, _, attribute = name.rpartition(":")
    path = Path(file).expanduser()
    spec = importlib.util.spec_from_file_location(f"jaxde_user_{path.stem}", path)
    if not path.is_file() or spec is None or spec.loader is None:
        raise ValueError(f"{option} {name}: there is no Python file {file}.")
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    sys.path.insert(0, str(path.parent))  # as if it were run, so that it finds its neighbours
    try:
        spec.loader.exec_module(module)
    except Exception as error:
        raise ValueError(f"{file} failed to load: {type(error).__name__}: {error}") from error
    if not hasattr(module, attribute):
        known = [key for key, value in vars(module).items() if callable(value)]
        attribute = match_name(f"name in {file}", attribute, known)
    return getattr(module, attribute)


@dataclasses.dataclass(frozen=True)
class ProblemOptions:
    """Holds the options that define a problem, and builds problems from them."""

    shift: bool = False
    rotate: bool = False
    instance: int | None = None
    data_dir: Path | None = None
    bounds: str | None = None
    start_bounds: str | None = None
    f_opt: float | None = None
    host: bool = False
    vectorized: bool = False

    def _refuse(self, name: str, *options: str) -> None:
        for option in options:
            value = getattr(self, option)
            if value not in (None, False) or (option == "f_opt" and value == 0):
                raise ValueError(
                    f"--{option.replace('_', '-')} does not apply to {name}: leave it out."
                )

    def _boxes(self, dim: int | None) -> dict[str, Any]:
        boxes: dict[str, Any] = {}
        if self.bounds is not None:
            boxes = {"bounds": bounds("--bounds", self.bounds, dim), "start_bounds": None}
            dim = len(boxes["bounds"])
        if self.start_bounds is not None:
            boxes["start_bounds"] = bounds("--start-bounds", self.start_bounds, dim)
        return boxes

    def _own(self, name: str, dim: int | None) -> Problem:
        self._refuse(name, "shift", "rotate", "instance", "data_dir")
        fun = _from_file("--problem", name)
        if isinstance(fun, Problem):
            self._refuse(f"the Problem {name}", "f_opt", "host", "vectorized")
            return dataclasses.replace(fun, **self._boxes(fun.dim))
        if self.bounds is None:
            raise ValueError(f"--bounds is needed for {name}, as in --bounds=-5:5.")
        return Problem(
            fun,
            f_opt=self.f_opt,
            host=self.host or None,
            vectorized=self.vectorized,
            **self._boxes(dim),
        )

    def _built_in(self, name: str, dim: int | None) -> Problem:
        self._refuse(name, "f_opt", "host", "vectorized")
        if dim is None:
            raise ValueError(f"--dim is needed for {name}, as in --dim 30.")
        if name in CLASSIC:
            self._refuse(name, "data_dir")
            problem = CLASSIC[name](dim, self.shift, self.rotate, self.instance or 0)
        else:
            self._refuse(name, "shift", "rotate")
            suite, number, options = _SUITE_MEMBERS[name]
            if options:
                problem = SUITES[suite].make(
                    number, dim, self.data_dir, self.instance or 0, **options
                )
            else:
                problem = member(suite, number, dim, self.data_dir, self.instance)
        return dataclasses.replace(problem, **self._boxes(dim))

    def build(
        self, names: str, dims: str | None, instances: str | None = None
    ) -> dict[str, Problem]:
        """Return each named problem at each dimension and in each instance, by label."""
        sizes: list[int | None] = [None]
        if dims is not None:
            sizes = [check_count("--dim", dim) for dim in value_list("--dim", dims)]
        numbers = [self.instance]
        if instances is not None:
            listed = value_list("--instance", instances)
            numbers = [check_count("--instance", number, 0, 2**32 - 1) for number in listed]
        problems = {}
        for name, number, dim in itertools.product(_problem_names(names), numbers, sizes):
            options = dataclasses.replace(self, instance=number)
            if len(numbers) > 1 and name in CLASSIC and not (self.shift or self.rotate):
                raise ValueError(f"all instances of {name} are equal without --shift or --rotate.")
            make = options._own if ".py:" in name else options._built_in
            label = f"{name} i={number}" if len(numbers) > 1 else name
            problems[f"{label} n={dim}" if len(sizes) > 1 else label] = make(name, dim)
        return problems


def _problem_names(names: str) -> list[str]:
    """Return the canonical name of each listed problem, with suites replaced by their members."""
    chosen = []
    for name in items("--problem", names):
        if ".py:" in name:
            chosen.append(name)
            continue
        if name.endswith(".py"):
            raise ValueError(f"--problem {name} needs a function, as in {name}:cost.")
        # The default release may be spelled out.
        name = re.sub(f"^cec2015-{DECEMBER}", "cec2015", name, flags=re.IGNORECASE)
        name = match_name("problem", name.replace(".", "_"), [*CLASSIC, *_SUITE_MEMBERS, *_SUITES])
        if name in _SUITES:
            chosen += [f"{name}-f{number}" for number in _SUITES[name]]
        else:
            chosen.append(name)
    return chosen


def _assignment(text: str) -> tuple[str, str]:
    """Split the value of `--set` into a setting's name and its values."""
    name, equals, values = text.partition("=")
    if not equals:
        raise ValueError(f"--set needs name=values, as in --set gamma=0.5,1; not {text!r}.")
    return name, values


def given_settings(named: dict[str, str | None], others: list[str] | None) -> list[tuple[str, str]]:
    """List the fields that their own options and `--set` give, each with the text of its values."""
    settings = [(name, text) for name, text in named.items() if text is not None]
    return settings + [_assignment(text) for text in others or []]


def _listed_settings(path: Path, known: list[str]) -> list[dict[str, Given]]:
    """Read a CSV file with a column for each field and a row for each setting."""
    try:
        lines = path.read_text("utf-8-sig").splitlines()
    except UnicodeError:
        raise ValueError(f"--grid {path} is not text: save it as CSV in UTF-8.") from None
    delimiter = max(",;\t", key="".join(lines[:1]).count)
    cells = [[cell.strip() for cell in row] for row in csv.reader(lines, delimiter=delimiter)]
    rows = [row for row in cells if any(row)]
    if len(rows) < 2:
        raise ValueError(f"--grid {path} needs a line of names such as F,CR, and a line a setting.")

    settings: list[dict[str, Given]] = [{} for _ in rows[1:]]
    seen = []
    for place, (title, *column) in enumerate(itertools.zip_longest(*rows, fillvalue=""), start=1):
        if not title and any(column):
            raise ValueError(f"column {place} of {path} has no name: name it, or remove it.")
        if not title:
            continue
        name = match_name(f"setting in {path}", title, known)
        if name in seen:
            raise ValueError(f"{path} has two columns for {name}: remove one.")
        seen.append(name)
        for setting, cell in zip(settings, column, strict=True):
            if cell:
                setting[name] = _scalar(cell)
    return settings


def algorithms_and_grid(
    names: str, settings: list[tuple[str, str]], file: Path | None = None
) -> tuple[dict[str, Algorithm], dict[str, list[Given]] | list[dict[str, Given]]]:
    """Return the named algorithms and the grid of a sweep.

    A setting with one value is applied to each algorithm that has it. One with several values
    becomes an axis of the grid, which is crossed with the settings in the file, if there is one.
    """
    chosen = algorithms(names)
    known = list(dict.fromkeys(name for one in chosen.values() for name in setting_names(one)))
    listed = [] if file is None else _listed_settings(file, known)
    fixed = {}
    grid = {}
    for key, text in settings:
        name = match_name(f"setting for {', '.join(chosen)}", key, known)
        if name in fixed or name in grid:
            raise ValueError(f"{name} is given twice: list its values once, separated by commas.")
        if any(name in row for row in listed):
            raise ValueError(f"{name} is given both in {file} and by an option: leave one out.")
        values = value_list(name, text)
        if len(values) == 1:
            fixed[name] = values[0]
        else:
            grid[name] = values
    for label, one in chosen.items():
        own = {name: value for name, value in fixed.items() if name in setting_names(one)}
        chosen[label] = with_settings(one, own)
    if not listed:
        return chosen, grid
    points = [dict(zip(grid, point, strict=True)) for point in itertools.product(*grid.values())]
    return chosen, [row | point for row in listed for point in points]
