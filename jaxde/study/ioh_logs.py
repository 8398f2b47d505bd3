"""Write a study as IOHanalyzer's logs: a folder an algorithm, and a JSON file a function."""

import json
import re
import sys
from collections.abc import Hashable, Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxde._types import Json, PathLike
from jaxde._warnings import AccuracyWarning, warn
from jaxde.files import storage

if TYPE_CHECKING:
    from jaxde.study.results import Study

_LEAST_PLACEHOLDER = 1e3  # COCO's and IOHanalyzer's usual targets begin at 1e2
_NUMBERED = re.compile(r"(\w+)-f(\d+)(?:-i(\d+))?( \(seeded instance \d+\))?$")


def _identities(problems: list[dict[str, Any]]) -> list[tuple[int, str, int]]:
    """Return each problem's number, name and instance. A single suite keeps its own numbers."""
    found = [_NUMBERED.match(problem["name"]) for problem in problems]
    if all(found) and len({(one[1], one[4]) for one in found if one}) == 1:
        return [(int(m[2]), f"{m[1]}-f{m[2]}{m[4] or ''}", int(m[3] or 1)) for m in found if m]
    names = [str(problem["label"] or problem["name"]) for problem in problems]
    for place, problem in enumerate(problems):
        if problem["seeded"] and problem["name"] not in names[place]:  # its own name says so
            names[place] += " (seeded instance)"
    return [(place, name, 1) for place, name in enumerate(names, start=1)]


class _Point(NamedTuple):
    nfev: int
    error: float


def _improvements(study: "Study", row: int) -> list[_Point]:
    """Return a run's recorded improvements and its final error, leaving out infinite ones."""
    run = study.runs.loc[row]
    recorded = []
    if "best" in study._record:
        pairs = zip(study._record["nfev"][row], study._record["best"][row], strict=True)
        recorded = sorted(_Point(int(nfev), float(error)) for nfev, error in pairs if nfev)
    curve: list[_Point] = []
    for point in recorded:
        is_lower = not curve or point.error < curve[-1].error
        if is_lower and np.isfinite(point.error) and point.nfev < run["nfev"]:
            curve.append(point)
    if np.isfinite(run["error"]):
        curve.append(_Point(int(run["nfev"]), float(run["error"])))
    return curve


def _placeholder(curves: Iterable[list[_Point]]) -> float:
    """Return the error to log where none is known: finite, but above all others and targets."""
    largest = max((abs(point.error) for curve in curves for point in curve), default=0.0)
    return min(max(2 * largest, _LEAST_PLACEHOLDER), sys.float_info.max)


def _complete_curves(study: "Study", functions: Mapping[int, Hashable]) -> dict[int, list[_Point]]:
    """Return each run's curve from evaluation 1, which marks a new run for readers, to its end."""
    curves = {row: _improvements(study, row) for row in functions}
    of_function: dict[Hashable, list[list[_Point]]] = {}
    for row, function in functions.items():
        of_function.setdefault(function, []).append(curves[row])
    placeholders = {function: _placeholder(own) for function, own in of_function.items()}

    empty = [row for row, curve in curves.items() if not curve]
    if empty:
        example = placeholders[functions[empty[0]]]
        warn(
            f"{len(empty)} of {len(curves)} runs have no feasible point with a finite value. The "
            f"logs give them an error above all others, such as {example:g}"
            ", so they reach no target; but a mean of errors that includes them means nothing.",
            AccuracyWarning,
        )
    for row, curve in curves.items():
        if not curve or curve[0].nfev != 1:
            curve.insert(0, _Point(1, placeholders[functions[row]]))
        last = int(study.runs["nfev"][row])
        if curve[-1].nfev != last:
            curve.append(_Point(last, curve[-1].error))
    return curves


def _scenario(
    study: "Study", curves: Mapping[int, list[_Point]], rows: list[tuple[int, int]], dim: int
) -> tuple[str, list[Json]]:
    """Return the text of one data file, and the header's entry for each of its runs."""
    lines = []
    runs = []
    for row, instance in rows:
        curve = curves[row]
        lines += ["evaluations raw_y", *(f"{nfev} {error!r}" for nfev, error in curve)]
        lowest = min(curve, key=lambda point: point.error)
        best = {"evals": lowest.nfev, "y": lowest.error, "x": study.x[row, :dim].tolist()}
        runs.append({"instance": instance, "evals": curve[-1].nfev, "best": best})
    return "\n".join(lines) + "\n", runs


def _algorithm_name(study: "Study", row: int) -> str:
    run = study.runs.loc[row]
    labels = [
        f"{run[axis]}" if axis == "algorithm" else f"{axis}={run[axis]}"
        for axis in study.axes
        if axis != "problem"
    ]
    name = ", ".join(labels) or study.info["settings"][0]["algorithm"]["class"]
    return f"{name} (unbounded)" if run.get("unbounded") else name


def write_logs(study: "Study", folder: PathLike, overwrite: bool) -> None:
    """Write the logs. Values are errors, as IOHanalyzer expects."""
    problems = study.info["problems"]
    identities = _identities(problems)
    logs: dict[str, dict[tuple[int, str], dict[int, list[tuple[int, int]]]]] = {}
    function_of = {}
    for row, place in study._problem_places.items():
        number, name, instance = identities[place]
        dim = problems[place]["dim"]
        by_dimension = logs.setdefault(_algorithm_name(study, row), {}).setdefault(
            (number, name), {}
        )
        by_dimension.setdefault(dim, []).append((row, instance))
        function_of[row] = (number, dim)
    curves = _complete_curves(study, function_of)

    files = {}
    for (algorithm, functions), own in zip(logs.items(), storage.file_names(logs), strict=True):
        for (number, name), by_dimension in functions.items():
            stem = f"f{number}_{storage.file_names([name])[0]}"
            scenarios = []
            for dim, rows in by_dimension.items():
                path = f"data_{stem}/IOHprofiler_f{number}_DIM{dim}.dat"
                files[Path(folder, own, path)], runs = _scenario(study, curves, rows, dim)
                scenarios.append({"dimension": dim, "path": path, "runs": runs})
            header = {
                "version": "0.3.3",
                "suite": "jaxde",
                "function_id": number,
                "function_name": name,
                "maximization": False,
                "algorithm": {"name": algorithm, "info": "jaxde"},
                "attributes": ["evaluations", "raw_y"],
                "scenarios": scenarios,
            }
            files[Path(folder, own, f"IOHprofiler_{stem}.json")] = json.dumps(header)
    for file in files:
        storage.refuse_existing(file, overwrite)
    for file, text in files.items():
        with storage.atomic(file, overwrite) as opened:
            opened.write(text.encode())
