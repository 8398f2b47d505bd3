"""What a checkpoint folder was written for, and how another request differs from that."""

import hashlib
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

from jaxde.problems.problem import Problem
from jaxde.study.description import source_digest


def _digest(tree: Any) -> str:
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(tree):
        array = np.asarray(leaf) if hasattr(leaf, "__array__") or np.isscalar(leaf) else None
        if array is None:  # an object's repr may hold its address
            digest.update(type(leaf).__name__.encode())
        elif array.dtype == object:
            digest.update(repr(array.tolist()).encode())
        else:
            digest.update(repr(array.shape).encode() + array.tobytes())
    return digest.hexdigest()[:16]


def probe_points(problem: Problem) -> np.ndarray:
    """Eight fixed points that are spread over the start range."""
    low, high = problem.start_bounds.T
    steps = np.outer(np.arange(1, 9), np.arange(1, problem.dim + 1))
    return low + (steps * 0.6180339887498949 % 1) * (high - low)


def problem_print(problem: Problem, probes: np.ndarray | None) -> dict[str, Any]:
    """A compiled function is known by its values; one that is called from Python, by its source."""
    return {
        "name": problem.name,
        "dimension": problem.dim,
        "bounds": _digest((problem.bounds, problem.start_bounds)),
        "f_opt": problem._floor,
        "data": _digest(problem.args),
        "function": source_digest(problem.fun) if probes is None else probes.tolist(),
    }


def _same(old: Any, new: Any, name: str, tolerance: float) -> bool:
    if name == "function" and isinstance(old, list) and isinstance(new, list):
        return np.allclose(old, new, rtol=tolerance, atol=0, equal_nan=True)
    return bool(old == new)


def _changed(
    what: str, old: Mapping[str, Any], new: Mapping[str, Any], free: set[str], tolerance: float
) -> Iterator[str]:
    for name in [name for name in old if name in new and name not in free]:
        if name == "algorithm":  # the one inside Islands
            yield from _changed(what, old[name], new[name], free, tolerance)
        elif not _same(old[name], new[name], name, tolerance):
            opaque = name in ("bounds", "data", "function") or isinstance(old[name], dict)
            values = "differs" if opaque else f"was {old[name]!r}, and is now {new[name]!r}"
            yield f"{what}{name} {values}"


def differences(old: Mapping[str, Any], new: Mapping[str, Any]) -> list[str]:
    """What stops `new` from carrying on `old`. Grid axes, seeds and further names are free."""
    tolerance = 1e-11 if old["run"]["precision"] == "float64" else 1e-5
    found = list(_changed("", old["run"], new["run"], set(), tolerance))
    if old["run"]["precision"] != new["run"]["precision"]:
        return found
    for kind, free in (("problem", set()), ("algorithm", {*old["axes"], *new["axes"]})):
        shared = [label for label in old[kind] if label in new[kind]]
        if not shared:
            found.append(f"the {kind}s were named {list(old[kind])}, and are now {list(new[kind])}")
        for label in shared:
            what = f"the {kind}'s " if label == "" else f"{kind} {label}: "
            found += _changed(what, old[kind][label], new[kind][label], free, tolerance)
    return found


def merged(old: Mapping[str, Any], new: Mapping[str, Any]) -> dict[str, Any]:
    """A manifest that covers both requests."""
    named = {kind: new[kind] | old[kind] for kind in ("problem", "algorithm")}
    return {"run": old["run"], "axes": sorted({*old["axes"], *new["axes"]}), **named}
