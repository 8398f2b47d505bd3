"""A problem's function in the form that the loop evaluates."""

import dataclasses
import functools
import hashlib
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde._precision import current_float, under_transformation
from jaxde.objective import sines
from jaxde.objective.constraints import Constraints
from jaxde.objective.values import Values
from jaxde.problems.problem import Problem

_UNTRACEABLE = (jax.errors.JAXTypeError, jax.errors.JAXIndexError)
_HOST_ADVICE = (
    "Write it with jax.numpy (and jnp.where for `if`), or pass host=True (--host on the command "
    "line) to have it called from Python."
)
_UNKNOWN_COST = 100_000


def _check_values(values: Any, rows: int | None) -> Any:
    """The function's answer as an array: one real number, or one for each of `rows` points."""
    if not isinstance(values, jax.Array):
        listed = isinstance(values, list | tuple) and any(isinstance(v, jax.Array) for v in values)
        values = jnp.asarray(values) if listed else np.asarray(values)
    if values.dtype.kind not in "fiub" or values.size != (rows or 1):
        wanted = "a real scalar" if rows is None else "a real value for each row of x"
        found = f"{values.dtype} of shape {values.shape}" if values.dtype != object else values
        raise ValueError(
            f"fun must return {wanted}, but it returned {found}: reduce it, for example with a sum."
        )
    return values.reshape(() if rows is None else rows)


def _elements(jaxpr: Any) -> tuple[int, int]:
    """How many numbers a program computes in all, and in its largest array."""
    total = largest = 0
    for equation in jaxpr.eqns:
        sizes = [math.prod(getattr(var.aval, "shape", ())) for var in equation.outvars]
        inner = [_elements(sub) for sub in jax.extend.core.jaxprs_in_params(equation.params)]
        turns = equation.params.get("length", 1) if equation.primitive.name == "scan" else 1
        total += sum(sizes) + turns * sum(count for count, _ in inner)
        if equation.primitive.name == "while" or "callback" in equation.primitive.name:
            total += _UNKNOWN_COST
        largest = max([largest, *sizes, *(size for _, size in inner)])
    return total, largest


@dataclasses.dataclass(frozen=True)
class _Code:
    """A traced function, equal to any other that compiles to the same program."""

    identity: Any
    jaxpr: Any = dataclasses.field(compare=False)
    results: Any = dataclasses.field(compare=False)


@functools.partial(jax.tree_util.register_dataclass, data_fields=["data"], meta_fields=["code"])
@dataclasses.dataclass(frozen=True)
class CompiledObjective:
    """A traced function, with its arguments and captured arrays as data.

    It is traced anew for every call of an entry point. So a changed global is seen, and neither a
    new lambda nor new data compiles again.
    """

    code: _Code
    data: tuple[Any, ...]

    def at(self, x: Array) -> Values:
        """The values at one point."""
        count = len(self.code.jaxpr.constvars)
        flat = jax.core.eval_jaxpr(self.code.jaxpr, self.data[:count], x, *self.data[count:])
        return self.code.results.unflatten(flat)

    def __call__(self, points: Array) -> Values:
        code = dataclasses.replace(self.code, jaxpr=sines.vectorise(self.code.jaxpr))
        return jax.vmap(dataclasses.replace(self, code=code).at)(points)

    def size(self) -> tuple[int, int]:
        """The numbers computed for one point: in all, and in the largest array."""
        return _elements(self.code.jaxpr)


def _is_data(leaf: Any, with_integers: bool) -> bool:
    if isinstance(leaf, np.ndarray | np.generic | jax.Array):
        return isinstance(leaf, jax.Array) or leaf.dtype.kind in "fiubc"
    return isinstance(leaf, float) or (with_integers and type(leaf) is int and abs(leaf) < 2**31)


def _trace(problem: Problem, constraints: Constraints, with_integers: bool) -> CompiledObjective:
    structure: Any
    leaves, structure = jax.tree.flatten(problem.args)
    # A pandas column is an array too.
    leaves = [np.asarray(leaf) if hasattr(leaf, "to_frame") else leaf for leaf in leaves]
    is_data = [_is_data(leaf, with_integers) for leaf in leaves]
    data = [leaf for leaf, traced in zip(leaves, is_data, strict=True) if traced]

    def evaluate(x: Array, *data: Array) -> Values:
        given = iter(data)
        args = structure.unflatten(
            next(given) if traced else leaf for leaf, traced in zip(leaves, is_data, strict=True)
        )
        rows = 1 if problem.vectorized else None
        value = _check_values(problem.fun(x[None] if rows else x, *args), rows)
        extras = constraints.violations(x, jnp) if constraints.each else ()
        return Values(*(jnp.asarray(part, x.dtype).reshape(()) for part in (value, *extras)))

    point = jax.ShapeDtypeStruct((problem.dim,), current_float())
    closed, shapes = jax.make_jaxpr(evaluate, return_shape=True)(point, *data)
    code = _Code(object(), closed.jaxpr, jax.tree.structure(shapes))
    constants = (c if isinstance(c, jax.Array) else np.asarray(c) for c in closed.consts)
    objective = CompiledObjective(code, (*constants, *data))
    if under_transformation():
        return objective
    text = jax.jit(CompiledObjective.at, keep_unused=True).lower(objective, point).as_text()
    if "callback" in text:  # the text does not say which Python function is called back
        return objective
    identity = hashlib.sha256(text.encode()).digest()
    return CompiledObjective(dataclasses.replace(code, identity=identity), objective.data)


def compile_objective(problem: Problem, constraints: Constraints) -> CompiledObjective:
    """Trace the function and its constraints at the present precision."""
    try:
        try:
            return _trace(problem, constraints, with_integers=True)
        except (TypeError, IndexError):
            # An integer argument may be a shape or a loop's length.
            if not any(type(leaf) is int for leaf in jax.tree.leaves(problem.args)):
                raise
            return _trace(problem, constraints, with_integers=False)
    except _UNTRACEABLE as error:
        cause = str(error).splitlines()[0]
        raise TypeError(f"JAX cannot trace the function ({cause}). {_HOST_ADVICE}") from error
    except Exception as error:
        if not str(error).startswith(("fun must", "constraints[")):
            error.add_note(f"This arose while JAX traced the function. {_HOST_ADVICE}")
        raise


def _call(fun: Callable[..., Any], args: tuple[Any, ...], x: np.ndarray) -> Any:
    return fun(x, *args)


@dataclasses.dataclass(frozen=True)
class HostObjective:
    """A function that is called from Python, once for each point that counts."""

    problem: Problem
    constraints: Constraints

    def __call__(self, points: np.ndarray) -> Values:
        problem, copies = self.problem, np.array(points)
        if problem.vectorized:
            values = _check_values(problem.fun(copies, *problem.args), len(points))
        else:
            call = functools.partial(_call, problem.fun, problem.args)
            # Not the builtin map, which would take a StopIteration for the end of the points.
            answers = problem.map(call, list(copies)) if problem.map else [call(x) for x in copies]
            values = [_check_values(answer, None) for answer in answers]
            if len(values) != len(points):
                raise ValueError(f"map returned {len(values)} values for {len(points)} points.")
        extras: Any = ()
        if self.constraints.each:
            with np.errstate(invalid="ignore"):
                extras = np.transpose([self.constraints.violations(x, np) for x in points])
        return Values(*(np.asarray(part, points.dtype) for part in (values, *extras)))


def make_objective(problem: Problem, constraints: Constraints) -> CompiledObjective | HostObjective:
    """The form that the problem asks for."""
    return (
        HostObjective(problem, constraints)
        if problem.host
        else compile_objective(problem, constraints)
    )
