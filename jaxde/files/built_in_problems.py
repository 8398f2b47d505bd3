"""Recognise a built-in problem on another processor, or in another release of NumPy or jaxde.

Its arrays come from QR, products and powers, whose last bits depend on the machine. So a file holds
a sketch of each array, which is compared with a tolerance. An older file has only their hash, and
is compared by the values that it holds.
"""

import math
import re
from typing import Any

import jax
import numpy as np

from jaxde import problems
from jaxde._types import Json
from jaxde.files import sample_points
from jaxde.files.description import short_hash
from jaxde.files.sample_points import Match
from jaxde.objective import agreement
from jaxde.problems.problem import BBOB_NAME, CEC_NAME, CLASSIC_NAME, Problem
from jaxde.spec.problem import BuiltInFunction, ProblemSpec

_TOLERANCE = 1e-12  # relative, for one number; it grows with the root of an array's size
_AGREED_DIGITS = 8  # so few that two machines all but never round a sketch apart
_CANCELLING = 1e4  # roundings for each variable: near its optimum Schwefel's sum cancels 419 n
_TELLING = 100  # a value must be so many allowances above the optimum to say anything


def _weights(count: int) -> np.ndarray:
    """Return two rows of irregular numbers, which are the same in every release."""
    return np.cos(np.outer([1.0, 2.0], np.arange(1.0, count + 1) ** 2))


def _sketch(leaf: object) -> Json | None:
    """Return an array's shape, its norm and four random projections; None for anything else."""
    array = np.asarray(leaf)
    if array.dtype.kind not in "biuf" or not array.size or not np.isfinite(array).all():
        return None
    matrix = np.atleast_2d(array).astype(float, copy=False)
    matrix = matrix.reshape(-1, matrix.shape[-1])
    projections = _weights(len(matrix)) @ matrix @ _weights(matrix.shape[1]).T
    return {
        "shape": list(array.shape),
        "norm": float(np.linalg.norm(matrix)),
        "projections": projections.ravel().tolist(),
    }


def describe(problem: ProblemSpec) -> Json:
    """Return the entry "built_in" of a fingerprint: which function it is, and with what arrays."""
    function = problem.fun
    recipe = function._recipe if isinstance(function, BuiltInFunction) else None
    text = re.sub(r" at 0x[0-9a-fA-F]+", "", repr(recipe))
    sketches = [_sketch(leaf) for leaf in jax.tree.leaves(problem.args)]
    return {"function": short_hash(text.encode()), "arrays": sketches if all(sketches) else None}


def _is_close(one: Json, other: Json) -> bool:
    if one["shape"] != other["shape"]:
        return False
    allowance = _TOLERANCE * math.sqrt(math.prod(one["shape"])) * one["norm"]
    before = [one["norm"], *one["projections"]]
    now = [other["norm"], *other["projections"]]
    return bool(np.allclose(before, now, rtol=0, atol=allowance))


def compare_arrays(old: Json, new: Json) -> Match:
    """Compare the `args` of two fingerprints, of which one at least is a built-in problem's."""
    if old.get("data") == new.get("data"):
        return Match.SAME
    before = old.get("built_in", {}).get("arrays")
    now = new.get("built_in", {}).get("arrays")
    if before is None or now is None:
        return Match.UNKNOWN
    return Match.of(len(before) == len(now) and all(map(_is_close, before, now)))


def is_built_in(fingerprint: Json) -> bool:
    """Return True for a built-in problem's fingerprint. An older one has no trace of any code."""
    of_users_code = {"witnesses", "captured", "function", "plain_data"}
    return "built_in" in fingerprint or not fingerprint.keys() & of_users_code


def is_same(old: Json, new: Json) -> bool:
    """Return True if two fingerprints show one built-in problem, with no need to evaluate it."""
    functions = {one["built_in"]["function"] for one in (old, new) if "built_in" in one}
    if len(functions) > 1 or not (is_built_in(old) and is_built_in(new)):
        return False
    return compare_arrays(old, new) is Match.SAME


def is_same_optimum(old: float | None, new: float | None) -> bool:
    """Compare two values of `f_opt`, which a built-in problem may have computed."""
    if old is None or new is None:
        return old is new
    return math.isclose(old, new, rel_tol=_TOLERANCE)


def rounded(fingerprint: Json) -> Json:
    """Return a built-in problem's fingerprint in a form that is equal on unlike processors."""

    def digits(number: float) -> str:
        return f"{number:.{_AGREED_DIGITS}g}"

    described = fingerprint["built_in"]
    if described["arrays"] is None:
        return fingerprint
    arrays = []
    for one in described["arrays"]:
        # Beside the norm, a projection near 0 keeps no digit that is mere rounding.
        numbers = [4 * one["norm"] + number for number in (0, *one["projections"])]
        arrays.append([one["shape"], *map(digits, numbers)])
    return fingerprint | {
        "built_in": described | {"arrays": arrays},
        "f_opt": digits(fingerprint["f_opt"]),
        "data": None,
        "program": None,
    }


def _construct(name: str, dim: int) -> Problem | None:
    bbob = BBOB_NAME.fullmatch(name)
    if bbob:
        return problems.bbob(int(bbob[1]), dim, int(bbob[2]))
    cec = CEC_NAME.fullmatch(name)
    if cec:
        suite, release, function, instance, symmetric = cec.groups()
        given = {"release": release, "symmetric": bool(symmetric), "instance": int(instance or 0)}
        options: dict[str, Any] = {name: value for name, value in given.items() if value}
        return getattr(problems, suite)(int(function), dim, **options)
    classic = CLASSIC_NAME.fullmatch(name)
    if classic:
        shift, rotate, family, instance = classic.groups()
        return getattr(problems, family)(dim, bool(shift), bool(rotate), int(instance or 0))
    return None


def rebuild(name: str, dim: int) -> Problem | None:
    """Return the built-in problem of this name, if there is one and its data can be had."""
    try:
        problem = _construct(name, dim)
    except (AttributeError, TypeError, ValueError, OSError):
        return None
    return problem if isinstance(problem, Problem) and problem.name == name else None


def _compare_values(
    problem: Problem, points: np.ndarray, saved: np.ndarray, dtype: np.dtype
) -> Match:
    """Check that a built-in problem gives these values, less its bias, at these points.

    Every rotation has the same value at the optimum, so values there prove nothing.
    """

    def values_at(x: np.ndarray) -> np.ndarray:
        return problem(x) - problem.bias

    if not len(points):
        return Match.UNKNOWN
    points = points.astype(float)
    of_bias = 4 * np.finfo(float).eps * abs(problem.bias)
    with np.errstate(over="ignore"):
        if (abs(saved.astype(np.float32) - saved) <= of_bias).all():
            dtype = np.dtype(np.float32)  # a call from Python has the caller's precision
    allowance = of_bias + sample_points.rounding_error(values_at, points, problem, dtype)
    allowance += sample_points.relative_tolerance(dtype) * abs(saved)
    allowance += _CANCELLING * problem.dim * np.finfo(dtype).eps
    if not agreement.near(saved, values_at(points), allowance).all():
        return Match.DIFFERENT
    is_telling = abs(saved - problem._floor) > _TELLING * allowance
    return Match.SAME if is_telling.any() else Match.UNKNOWN


def compare_with_results(
    problem: Problem, fingerprint: Json, points: np.ndarray, saved: np.ndarray, dtype: np.dtype
) -> Match:
    """Check that a built-in problem gives the best values that were saved under a fingerprint.

    Those lie close together, so if the function was the user's, its first values must agree too.
    """
    first = [] if "built_in" in fingerprint else sample_points.saved_in(fingerprint)
    first = [one for one in first if np.isfinite(one.measured[0])]
    first_points = np.array([one.x for one in first])
    first_values = np.array([one.measured[0] for one in first])
    if _compare_values(problem, first_points, first_values, dtype) is Match.DIFFERENT:
        return Match.DIFFERENT
    return _compare_values(problem, points, saved, dtype)
