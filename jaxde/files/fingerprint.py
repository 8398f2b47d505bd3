"""Make and compare fingerprints, which tell one problem or algorithm from another in a file.

Older files hold the same hashes under the same keys, so what goes into each must not change.
"""

import functools
import hashlib
import inspect
import sys
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxde._code_names import nested_code
from jaxde._precision import current_float
from jaxde._types import Json, Numbers, PyTree
from jaxde.compilation import own_code
from jaxde.core.identity import LoweredCode
from jaxde.core.task import AlgorithmCode
from jaxde.evaluation.table import Known
from jaxde.files import built_in_problems, sample_points
from jaxde.files.description import short_hash, sources_in
from jaxde.files.sample_points import Match
from jaxde.objective.checking import CheckedFunction
from jaxde.objective.compiled import CompiledObjective
from jaxde.objective.protocol import Objective
from jaxde.spec.constraints import Constraint
from jaxde.spec.problem import ProblemSpec, given_options
from jaxde.spec.variables import labels_of
from jaxde.tracing.vectorising import has_marked_formula

# The entries of a fingerprint that `compare` judges.
COMPARED = """
    options data plain_data built_in lowered program function witnesses bytecode captured
""".split()
# What a warning says when `compare_algorithms` cannot tell.
CANNOT_COMPARE = (
    "but the two cannot be compared by what they compute, as happens between releases of JAX or "
    "jaxde. So a changed global or helper would go unnoticed"
)

_SAMPLES = 8


def _has_mixed_keys(node: object) -> bool:
    """Return True for a dict that JAX cannot sort, and so cannot look into."""
    return isinstance(node, dict) and len({isinstance(key, str) for key in node}) > 1


def _as_array(leaf: Numbers) -> np.ndarray | None:
    if not (hasattr(leaf, "__array__") or np.isscalar(leaf)):
        return None
    try:
        if isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            leaf = jax.random.key_data(leaf)
        return np.asarray(leaf)
    except Exception:  # a closed file or a donated array, which the function cannot be using
        return None


def _digest(tree: PyTree) -> str:
    """Hash the arrays in a tree, and the types of its other leaves."""
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(tree, is_leaf=_has_mixed_keys):
        array = _as_array(leaf)
        if array is None:  # an object's repr may hold its address
            digest.update(type(leaf).__name__.encode())
        elif array.dtype.hasobject:
            digest.update(repr(array.tolist()).encode())
        else:
            digest.update(repr(array.shape).encode())
            digest.update(array.ravel().view(np.uint8).data)  # as a rule, with no copy
    return digest.hexdigest()[:16]


def _options(problem: ProblemSpec, constraints: list[Constraint]) -> str | None:
    """Hash whatever shapes a problem's search besides its bounds."""
    given: list[object] = []
    for option in given_options(problem):
        if option.saved_as is not None:
            given.append([option.saved_as, option.value])
    if constraints:
        given.append([[one._replace(fun=None) for one in constraints], problem.equality_tol])
    given += problem._layout.names() or []
    given += [labels_of(choice) for choice in problem._layout.choices.values()]
    return _digest(given) if given else None


def _is_plain(argument: object) -> bool:
    """Return True for a number, text, or an array that is in memory."""
    if type(argument) is np.ndarray:
        return not isinstance(argument.base, np.memmap) and not argument.dtype.hasobject
    return bool(np.isscalar(argument))


def _toolchain() -> str:
    """Name all that goes into a trace besides the user's own code."""
    return f"jax {jax.__version__}, jaxde {own_code.source().digest[:16]}"


def _lowered(code: str | None, data: str | None = None) -> Json:
    return {"toolchain": f"{_toolchain()}, {jax.default_backend()}", "code": code, "data": data}


def _combined(hashes: list[str | None]) -> str | None:
    return _digest(hashes) if all(hashes) else None


def _programs(objective: CompiledObjective, is_built_in: bool) -> Json:
    """Hash the lowered text of the user's parts and, for older files, the jaxprs of all parts."""
    parts = objective.parts
    users = parts[1:] if is_built_in else parts
    has_our_formula = any(has_marked_formula(part.code.jaxpr) for part in parts)
    return {
        "lowered": _lowered(
            _combined([part.code.digest for part in users]), _digest([part.data for part in users])
        ),
        "program": {
            "jax": jax.__version__,
            "code": _combined([part.written.digest for part in parts]),
            "data": _digest([part.data[: part.written.data] for part in parts]),
            **({"has_our_formula": True} if has_our_formula else {}),
        },
    }


def _bytecode(function: Callable[..., object]) -> Json | None:
    """Hash the function's own instructions, in which comments and blank lines play no part."""
    while isinstance(function, functools.partial):
        function = function.func
    if not inspect.isroutine(function):
        function = type(function).__call__
    if not hasattr(function, "__code__"):
        return None
    parts = []
    for code in nested_code(function.__code__):
        numbers = [one for one in code.co_consts if isinstance(one, int | float | complex)]
        parts.append((code.co_code, code.co_names, numbers))
    return {"python": sys.implementation.cache_tag, "code": short_hash(repr(parts).encode())}


def built_in_fingerprint(problem: ProblemSpec) -> Json:
    """Return the entries of a fingerprint that identify a built-in function and its arrays."""
    return {"data": _digest(problem.args), "built_in": built_in_problems.describe(problem)}


def function_fingerprint(function: CheckedFunction, objective: Objective) -> Json:
    """Return a function's fingerprint: its data, its first values, and any program's hashes."""
    problem = function.problem
    known: Json = {"options": _options(problem, function.python.constraints)}
    if problem._built_in:
        known |= built_in_fingerprint(problem)
    elif objective.is_compiled:
        known["data"] = _digest(problem.args)
    else:
        known["plain_data"] = _digest(list(filter(_is_plain, problem.args)))
    if function.trusted:
        return known

    known["witnesses"] = sample_points.to_json(function.python.sample_points)
    if isinstance(objective, CompiledObjective):
        return known | _programs(objective, problem._built_in)
    return known | {"bytecode": _bytecode(problem.fun)}


def _compiled_values(
    function: CheckedFunction, objective: CompiledObjective, points: np.ndarray
) -> np.ndarray:
    key_data = np.zeros(2, np.uint32) if objective.noisy else None
    return function.measure(objective, points.astype(current_float()), key_data)[:, 0]


def sampled_values(function: CheckedFunction, objective: CompiledObjective) -> list[float]:
    """Return the values at fixed points, which can be compared between releases and machines."""
    points = sample_points.spread_over(function.problem, _SAMPLES)
    return _compiled_values(function, objective, points).tolist()


def are_same_samples(
    old: list[float], new: list[float], function: CheckedFunction, objective: CompiledObjective
) -> bool:
    """Return True if rounding explains the differences between two lists of `sampled_values`."""
    tolerance = sample_points.relative_tolerance(current_float())
    if np.allclose(old, new, tolerance, 0, equal_nan=True):
        return True
    problem = function.problem
    if not problem._built_in:
        return False
    values_at = functools.partial(_compiled_values, function, objective)
    points = sample_points.spread_over(problem, _SAMPLES)
    allowance = sample_points.rounding_error(values_at, points, problem, current_float())
    return bool(np.isclose(old, new, tolerance, allowance, equal_nan=True).all())


def problem_fingerprint(function: CheckedFunction, objective: Objective) -> Json:
    """Return the fingerprint of a whole problem, as a checkpoint holds it."""
    problem = function.problem
    return {
        "name": problem.name,
        "dimension": problem.dim,
        "bounds": _digest((problem.bounds, problem.start_bounds)),
        "f_opt": problem._floor,
    } | function_fingerprint(function, objective)


def known_fingerprint(known: Known) -> str:
    """Hash the evaluated points that a run began from."""
    values = [np.nan if call is None else call.value for call in known.calls]
    return _digest([known.points, np.array(values)])


def code_fingerprint(code: AlgorithmCode | None, description: Json) -> Json | None:
    """Return the fingerprint of a user's algorithm, or None for one of jaxde's own."""
    if code is None:
        return None
    return {
        "lowered": _lowered(code.digest),
        "trace": code.jaxpr_hash if isinstance(code, LoweredCode) else None,
        "toolchain": _toolchain(),
        "sources": sources_in(description),
    }


# Comparing


class Verdict(NamedTuple):
    """Says whether two functions are the same and, if they differ, in what."""

    match: Match
    cause: str  # "options", "data" or "what they compute"


def _compare_hashes(old: Json | None, new: Json | None, made_with: str) -> Match:
    """Compare two hashes of code. Unequal ones tell only if the same tools made both."""
    if not (old and new and old["code"] and new["code"]):
        return Match.UNKNOWN
    if old["code"] == new["code"] and old.get("data") == new.get("data"):
        return Match.SAME
    return Match.DIFFERENT if old[made_with] == new[made_with] else Match.UNKNOWN


def _differ_in(name: str, old: Json, new: Json) -> bool:
    return name in old and name in new and old[name] != new[name]


def _compare_bytecode(old: Json, new: Json) -> Match:
    """Compare the functions' instructions, of which only a plain difference tells anything."""
    if _compare_hashes(old.get("bytecode"), new.get("bytecode"), "python") is Match.DIFFERENT:
        return Match.DIFFERENT
    if "captured" in old and "captured" in new:  # version 2 hashed all that a function reached
        before = old["captured"]
        now = new["captured"]
        return Match.of(not any(_differ_in(path, before, now) for path in before))
    return Match.UNKNOWN


def _compare_users_code(old: Json, new: Json, evaluate: Callable[[], Match] | None) -> Match:
    by_jaxpr = _compare_hashes(old.get("program"), new.get("program"), "jax")
    # Around a built-in problem, a user's jaxpr also changes when a release rewrites its formulas.
    is_partly_ours = any((one.get("program") or {}).get("has_our_formula") for one in (old, new))
    if by_jaxpr is Match.SAME or (by_jaxpr is Match.DIFFERENT and not is_partly_ours):
        return by_jaxpr
    by_values = sample_points.compare_saved(old, new)
    if by_values is not Match.SAME and evaluate is not None:  # calls also allow for noise
        by_values = evaluate()
    if by_values is not Match.UNKNOWN:
        return by_values
    return _compare_bytecode(old, new)


def compare(old: Json, new: Json, evaluate: Callable[[], Match] | None) -> Verdict:
    """Compare the fingerprints of two functions, by the surest means that both allow.

    Those are, in order: the lowered text, the jaxpr, saved values, new calls, and the bytecode.

    Args:
        old: The fingerprint in a file or a study.
        new: The one to compare with it.
        evaluate: Calls a function that is at hand, and compares its values with the saved ones.
            It has the last word on a built-in problem, whose bits and code may both change.
    """
    if _differ_in("options", old, new):
        return Verdict(Match.DIFFERENT, "options")
    is_built_in = built_in_problems.is_built_in(old) or built_in_problems.is_built_in(new)
    by_data = Match.SAME
    if _differ_in("data", old, new) or _differ_in("plain_data", old, new):
        by_data = built_in_problems.compare_arrays(old, new) if is_built_in else Match.DIFFERENT
    if by_data is Match.DIFFERENT:
        return Verdict(by_data, "data")

    match = _compare_hashes(old.get("lowered"), new.get("lowered"), "toolchain")
    if is_built_in and match is not Match.DIFFERENT:  # that text was only the constraints'
        match = Match.UNKNOWN if evaluate is None else evaluate()
    elif match is Match.UNKNOWN:
        match = _compare_users_code(old, new, evaluate)
    return Verdict(match, "what they compute" if by_data is Match.SAME else "data")


def _code_of(setting: Json) -> Json | None:
    """Return a saved setting's fingerprint of code. Before version 3 that was only its source."""
    if "code" in setting:
        return setting["code"]
    sources = sources_in(setting["algorithm"]) if "algorithm" in setting else None
    return {"trace": None, "sources": sources}


def compare_algorithms(old: Json, new: Json) -> Match:
    """Compare the code of two settings that are described alike: by text, jaxpr, then source."""
    before = _code_of(old)
    now = _code_of(new)
    if before is None or now is None:  # one is known to be jaxde's own
        other = before or now or {}
        return Match.of(not any(other.get(name) for name in ("lowered", "trace", "sources")))

    match = _compare_hashes(before.get("lowered"), now.get("lowered"), "toolchain")
    if match is Match.UNKNOWN:
        jaxprs = [code | {"code": code["trace"]} for code in (before, now)]
        match = _compare_hashes(jaxprs[0], jaxprs[1], "toolchain")
    if match is not Match.UNKNOWN:
        return match
    sources = [before["sources"], now["sources"]]
    if None not in sources and sources[0] != sources[1]:
        return Match.DIFFERENT
    if "code" not in old and "code" not in new and not any(sources):
        return Match.SAME  # two old files of jaxde's own algorithm
    return Match.UNKNOWN
