"""What tells a problem or a user's algorithm from another, in a file that holds no code.

Files of older formats hold the same hashes, so what goes into each must stay as it is.
"""

import functools
import hashlib
import inspect
import sys
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np

from jaxde._precision import current_float
from jaxde._types import Given, Json
from jaxde.core.task import AlgorithmCode
from jaxde.evaluation.evaluator import SamplePoint
from jaxde.evaluation.table import Known
from jaxde.files.description import nested_code, short_hash, sources_in
from jaxde.objective.agreement import spread_points
from jaxde.objective.checking import CheckedFunction
from jaxde.objective.compiled import CompiledObjective
from jaxde.objective.protocol import Objective
from jaxde.spec.constraints import Constraint
from jaxde.spec.problem import ProblemSpec, given_options
from jaxde.spec.variables import labels_of

_SAMPLES = 8


def _has_mixed_keys(node: Given) -> bool:
    """JAX cannot sort such a dict, and so cannot look into it."""
    return isinstance(node, dict) and len({isinstance(key, str) for key in node}) > 1


def _as_array(leaf: Given) -> np.ndarray | None:
    if not (hasattr(leaf, "__array__") or np.isscalar(leaf)):
        return None
    try:
        if isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            leaf = jax.random.key_data(leaf)
        return np.asarray(leaf)
    except Exception:  # a closed file or a donated array, which the function cannot be using
        return None


def _digest(tree: Given) -> str:
    """A hash of the arrays in a tree, and of the types of its other leaves."""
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
    """Whatever besides its bounds shapes a problem's search."""
    given: list[Given] = []
    for option in given_options(problem):
        if option.saved_as is not None:
            given.append([option.saved_as, option.value])
    if constraints:
        given.append([[one._replace(fun=None) for one in constraints], problem.equality_tol])
    given += problem._layout.names() or []
    given += [labels_of(choice) for choice in problem._layout.choices.values()]
    return _digest(given) if given else None


def _is_plain(argument: Given) -> bool:
    """Whether it is a number, text, or an array that is in memory."""
    if type(argument) is np.ndarray:
        return not isinstance(argument.base, np.memmap) and not argument.dtype.hasobject
    return bool(np.isscalar(argument))


def _program(objective: CompiledObjective) -> Json:
    codes = [part.written.digest for part in objective.parts]
    return {
        "jax": jax.__version__,
        "code": _digest(codes) if all(codes) else None,
        "data": _digest([part.data[: part.written.data] for part in objective.parts]),
    }


def _bytecode(function: Callable[..., Given]) -> Json | None:
    """The function's own instructions, in which comments and blank lines play no part."""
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


def describe_witnesses(sample_points: list[SamplePoint]) -> list[Json]:
    """Witnesses as JSON values."""
    return [
        {name: np.asarray(value).tolist() for name, value in sample_point._asdict().items()}
        for sample_point in sample_points
    ]


def restore_witnesses(described: list[Json]) -> list[SamplePoint]:
    """The witnesses that `describe_witnesses` recorded."""
    sample_points = []
    for one in described:
        key_data = None if one["key_data"] is None else np.array(one["key_data"], np.uint32)
        sample_points.append(SamplePoint(np.array(one["x"]), np.array(one["measured"]), key_data))
    return sample_points


def function_fingerprint(function: CheckedFunction, objective: Objective) -> Json:
    """A compiled function is known by its program, and any function by the values that it gave."""
    problem = function.problem
    known: Json = {"options": _options(problem, function.python.constraints)}
    if objective.is_compiled or problem._built_in:
        known["data"] = _digest(problem.args)
    else:
        known["plain_data"] = _digest(list(filter(_is_plain, problem.args)))
    if function.trusted:
        return known

    known["witnesses"] = describe_witnesses(function.python.sample_points)
    if isinstance(objective, CompiledObjective):
        known["program"] = _program(objective)
    else:
        known["bytecode"] = _bytecode(problem.fun)
    return known


def sampled_values(function: CheckedFunction, objective: CompiledObjective) -> list[float]:
    """The values at fixed points, which can be compared between releases of JAX and of jaxde."""
    low, high = function.problem.start_bounds.T
    points = spread_points(low, high, _SAMPLES).astype(current_float())
    key_data = np.zeros(2, np.uint32) if objective.noisy else None
    return function.measure(objective, points, key_data)[:, 0].tolist()


def problem_fingerprint(function: CheckedFunction, objective: Objective) -> Json:
    """What a checkpoint knows a problem by."""
    problem = function.problem
    return {
        "name": problem.name,
        "dimension": problem.dim,
        "bounds": _digest((problem.bounds, problem.start_bounds)),
        "f_opt": problem._floor,
    } | function_fingerprint(function, objective)


def known_fingerprint(known: Known) -> str:
    """What a checkpoint knows the points by that its run began from."""
    values = [np.nan if call is None else call.value for call in known.calls]
    return _digest([known.points, np.array(values)])


@functools.cache
def _toolchain() -> str:
    """All besides the user's own code that goes into the trace of an algorithm."""
    package = Path(__file__).parent.parent
    patterns = ["theory/*.py", "operators/*.py", "parts/*.py", "algorithms/**/*.py", "_loops.py"]
    patterns += ["core/checked_calls.py", "core/evaluated.py", "core/identity.py"]
    files = sorted(file for pattern in patterns for file in package.glob(pattern))
    source = "".join(file.read_text(encoding="utf-8") for file in files)
    return f"jax {jax.__version__}, jaxde {short_hash(source.encode())}"


def code_fingerprint(code: AlgorithmCode | None, description: Json) -> Json | None:
    """What a file knows a user's algorithm by; None for jaxde's own."""
    if code is None:
        return None
    return {"trace": code.digest, "toolchain": _toolchain(), "sources": sources_in(description)}
