"""What a checkpoint folder was written for, and how another request differs from that."""

import hashlib
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import numpy as np

from jaxde._precision import current_float
from jaxde.objective import captured, constraints
from jaxde.objective.agreement import spread_points
from jaxde.objective.choice import Objective
from jaxde.objective.compiled import CompiledObjective
from jaxde.objective.direct import as_keys
from jaxde.parts import Algorithm
from jaxde.problems.problem import Problem
from jaxde.study.description import describe, function_difference, is_users_own, source_digest

_OWN_RULES = ("captured", "program")  # compared by `function_difference`


def _digest(tree: Any) -> str:
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(tree, is_leaf=_has_mixed_keys):
        if isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            leaf = jax.random.key_data(leaf)
        array = np.asarray(leaf) if hasattr(leaf, "__array__") or np.isscalar(leaf) else None
        if array is None:  # an object's repr may hold its address
            digest.update(type(leaf).__name__.encode())
        elif array.dtype == object:
            digest.update(repr(array.tolist()).encode())
        else:
            digest.update(repr(array.shape).encode() + array.tobytes())
    return digest.hexdigest()[:16]


def _has_mixed_keys(node: Any) -> bool:
    """Such a dict cannot be sorted, so only `_captured` looks into it."""
    return isinstance(node, dict) and len({isinstance(key, str) for key in node}) > 1


def _captured(*roots: Any) -> dict[str, str]:
    """A hash for each thing that the roots reach. A whole number is marked with a #."""
    return {
        path: "#" * isinstance(thing, int) + captured.digest(thing)
        for path, thing in captured.reachable(*roots).items()
        if thing is not None
    }


def _options(problem: Problem) -> str | None:
    """Whatever besides its bounds shapes a problem's search."""
    each = [one._replace(fun=None) for one in constraints.parse(problem)]
    flags = {
        "integer": problem.integrality,
        "log": problem.log_scale,
        "noisy": problem.noisy or None,
    }
    given: list[Any] = [[name, value] for name, value in flags.items() if value is not None]
    given += [[each, problem.equality_tol]] * bool(each)
    given += problem._layout.names() or []
    return _digest(given) if given else None


def _functions(problem: Problem) -> list[Any]:
    own = [] if problem._built_in else [problem.fun, problem.args]
    return [*own, *(one[3:5] for one in constraints.parse(problem))]


def _program(objective: CompiledObjective) -> dict[str, Any]:
    codes = [part.code.identity for part in objective.parts]
    provable = all(isinstance(code, str) for code in codes)
    constants = _digest([part.data for part in objective.parts])
    return {"jax": jax.__version__, "code": _digest(codes) if provable else None, "data": constants}


def identity(problem: Problem, objective: Objective) -> dict[str, Any]:
    """What tells a study's problem from another of the same name."""
    known: dict[str, Any] = {"data": _digest(problem.args), "options": _options(problem)}
    if functions := _functions(problem):
        known["captured"] = _captured(*functions)
        if isinstance(objective, CompiledObjective):
            known["program"] = _program(objective)
    return known


@jax.jit
def _values(objective: CompiledObjective, points: jax.Array) -> jax.Array:
    keys = as_keys(np.zeros((len(points), 2), np.uint32)) if objective.noisy else None
    return jax.vmap(objective.measure)(points, keys)[:, 0]


def problem_print(problem: Problem, objective: Objective, portable: bool = False) -> dict[str, Any]:
    """A compiled function is known by its values too; one called from Python, by its source."""
    function: Any = source_digest(problem.fun)
    if isinstance(objective, CompiledObjective) and not portable:
        low, high = problem.start_bounds.T
        points = spread_points(low, high, 8).astype(current_float())
        function = np.asarray(_values(objective, points)).tolist()
    known = identity(problem, objective)
    if portable:  # scratch that differs between processes does no harm to a compiled function
        known.pop("captured" if "program" in known else "program", None)
    return known | {
        "name": problem.name,
        "dimension": problem.dim,
        "bounds": _digest((problem.bounds, problem.start_bounds)),
        "f_opt": problem._floor,
        "function": function,
    }


def algorithm_print(algorithm: Algorithm) -> dict[str, Any]:
    """The description, and what the user's own class and functions reach."""
    inner = getattr(algorithm, "algorithm", None)
    own = [one for one in (algorithm, inner) if isinstance(one, Algorithm)]
    functions = [value for one in own for value in one._settings().values() if callable(value)]
    reached = _captured(functions, [type(one) for one in own if is_users_own(one)])
    return describe(algorithm) | ({"captured": reached} if reached else {})


def _same(old: Any, new: Any, name: str, tolerance: float) -> bool:
    if name == "function" and isinstance(old, list) and isinstance(new, list):
        return np.allclose(old, new, rtol=tolerance, atol=0, equal_nan=True)
    return bool(old == new)


def _changed(
    what: str, old: Mapping[str, Any], new: Mapping[str, Any], free: set[str], tolerance: float
) -> Iterator[str]:
    for name in [name for name in old if name in new and name not in (*free, *_OWN_RULES)]:
        if name == "algorithm":  # the one inside Islands
            yield from _changed(what, old[name], new[name], free, tolerance)
        elif not _same(old[name], new[name], name, tolerance):
            opaque = name in ("bounds", "data", "function", "source", "x0", "seed", "record_at")
            values = f"was {old[name]!r}, and is now {new[name]!r}"
            if name == "options":
                name, values = "constraints, variables or noise", "differ"
            elif opaque or isinstance(old[name], dict):
                values = "differs"
            yield f"{what}{name} {values}"


def differences(
    old: Mapping[str, Any], new: Mapping[str, Any], still_fits: Callable[[str], bool]
) -> list[str]:
    """What stops `new` from carrying on `old`. Grid axes, seeds and further names are free.

    A function that is called from Python may only have new scratch, so if what it reaches has
    changed, `still_fits(label)` decides.
    """
    tolerance = 1e-11 if old["run"]["precision"] == "float64" else 1e-5
    before, now = ({"call": "sweep"} | request["run"] for request in (old, new))
    found = list(_changed("", before, now, set(), tolerance))
    if old["run"]["precision"] != new["run"]["precision"]:
        return found
    for kind, free in (("problem", set()), ("algorithm", {*old["axes"], *new["axes"]})):
        shared = [label for label in old[kind] if label in new[kind]]
        if not shared:
            found.append(f"the {kind}s were named {list(old[kind])}, and are now {list(new[kind])}")
        for label in shared:
            before, now = old[kind][label], new[kind][label]
            what = f"the {kind}'s " if label == "" else f"{kind} {label}: "
            changes = list(_changed(what, before, now, free, tolerance))
            if not (changes or found) and (cause := function_difference(before, now)):
                on_host = kind == "problem" and "program" not in now
                if not (on_host and still_fits(label)):
                    changes = [f"{what}function differs, in {cause}"]
            found += changes
    return found


def merged(old: Mapping[str, Any], new: Mapping[str, Any]) -> dict[str, Any]:
    """A manifest that covers both requests."""
    named = {kind: new[kind] | old[kind] for kind in ("problem", "algorithm")}
    return {"run": old["run"], "axes": sorted({*old["axes"], *new["axes"]}), **named}
