"""Trace a problem's function and constraints into what a compiled loop evaluates."""

import dataclasses
import functools
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxde import _loops
from jaxde._precision import current_float, rotate
from jaxde._types import Namespace, Numbers, PyTree
from jaxde.evaluation.direct_call import as_keys
from jaxde.spec import projection
from jaxde.spec.constraints import Constraint, ConstraintBounds
from jaxde.spec.problem import ProblemSpec
from jaxde.spec.space import Space
from jaxde.spec.values import Values, many_values, one_value
from jaxde.tracing import arguments, products
from jaxde.tracing.arguments import Arguments
from jaxde.tracing.hashing import has_custom_derivative
from jaxde.tracing.traced import Traced, is_open_ended, lift_and_hash, needs_mapping, trace

_STATIC = {"static": True}


class _Projection(NamedTuple):
    steps: Array
    x: Array
    violated: Array


def _call(traced: Traced, *inputs: Array) -> Array:
    return traced(*inputs)


def _call_with_fast_loops(traced: Traced, *inputs: Array) -> Array:
    return traced(*inputs, fast_loops=True)


def _derivative(transform: Callable[..., PyTree], traced: Traced | None) -> Callable[..., PyTree]:
    """Differentiate `_call` in x. A custom rule is traced only then, with products of its own."""
    derivative = transform(_call, argnums=1)
    if isinstance(traced, Traced) and any(map(has_custom_derivative, traced.code.equations)):
        return products.with_full_precision(derivative)
    return derivative


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class CompiledObjective:
    """Implements `Objective` with the traced function and its traced constraints."""

    value: Traced
    rows: Traced | None  # all constraints' values; the inputs of `pure.sweep` go by this name
    band: ConstraintBounds | None
    noisy: bool = dataclasses.field(metadata=_STATIC)
    smooth_constraints: bool = dataclasses.field(default=False, metadata=_STATIC)
    mapped: bool = dataclasses.field(default=False, metadata=_STATIC)  # a point at a time

    is_compiled: ClassVar[bool] = True
    xp: ClassVar[Namespace] = jnp

    @property
    def constrained(self) -> bool:
        """Return True if there are constraints."""
        return self.band is not None

    @property
    def has_equalities(self) -> bool:
        """Return True if trials must be moved onto the constraints."""
        return self.band is not None and self.band.has_equalities

    @property
    def parts(self) -> list[Traced]:
        """List the traced function, and the traced constraints if there are any."""
        if self.rows is None:
            return [self.value]
        return [self.value, self.rows]

    @property
    def work(self) -> int:
        """Count the numbers that are computed for one point."""
        return sum(part.work for part in self.parts)

    @property
    def cost(self) -> int:
        """Return the work, with the terms of matrix products besides."""
        return sum(part.cost for part in self.parts)

    @property
    def length(self) -> int:
        """Count the operations that there are to compile."""
        return sum(part.length for part in self.parts)

    def _sequential_if_needed(self, function: Callable[..., PyTree]) -> Callable[..., PyTree]:
        """Make a function take one point at a time under any `vmap`, if that is needed."""
        if self.mapped:
            return jax.custom_batching.sequential_vmap(function)
        return function

    def _for_each(
        self, function: Callable[..., PyTree], traced: Traced | None, *batches: Array
    ) -> PyTree:
        """Compute `function(traced, *row)` for each row of the batches."""
        in_axes = (None, *(0 for _ in batches))
        return jax.vmap(self._sequential_if_needed(function), in_axes)(traced, *batches)

    def function_values(
        self, points: Array, key_data: Array | None = None, fast_loops: bool = True
    ) -> Array:
        """Compute the function's value at each point. Fast loops cannot be differentiated."""
        call = _call_with_fast_loops if fast_loops else _call
        if self.noisy:
            return self._for_each(call, self.value, points, as_keys(key_data))
        return self._for_each(call, self.value, points)

    def constraint_values(self, points: Array) -> Array:
        """Compute the values of all constraints at each point."""
        return self._for_each(_call, self.rows, points)

    def measure(self, points: Array, key_data: Array | None) -> Array:
        """Compute for each point its value, followed by the constraints' values."""
        fun = self.function_values(points, key_data)[:, None]
        if not self.constrained:
            return fun
        return jnp.concatenate([fun, self.constraint_values(points)], axis=1)

    def _with_violations(self, points: Array, fun: Array) -> Values:
        """Add their violations to the function's values at these points."""
        if self.band is None:
            return Values(fun)
        of_constraints = self.constraint_values(points)
        fun = jnp.where(self.band.allows(of_constraints, jnp), fun, jnp.nan)
        return Values(fun, *self.band.violations(of_constraints, jnp))

    def __call__(self, points: Array, key_data: Array | None = None) -> Values:
        return self._with_violations(points, self.function_values(points, key_data))

    def with_gradient(self, point: Array) -> tuple[Values, Array]:
        """Compute the values at one point, and JAX's gradient of the function there."""
        derivative = _derivative(jax.value_and_grad, self.value)
        fun, gradient = self._sequential_if_needed(derivative)(self.value, point)
        values = self._with_violations(point[None], fun[None])
        return jax.tree.map(lambda column: column[0], values), gradient

    def linearised(self, space: Space, x: Array) -> tuple[Array, Array]:
        """Compute the constraints' values at points of the search, and their Jacobians there."""

        def values_at(x: Array) -> Array:
            return self.constraint_values(space.decode(x))

        values = values_at(x)
        if not self.smooth_constraints:
            return values, projection.jacobian_by_differences(values_at, space, x, values, jnp)
        jacobian = self._for_each(_derivative(jax.jacrev, self.rows), self.rows, space.decode(x))
        return values, jacobian * space.decode_derivative(x)[:, None]

    def project(self, space: Space, x: Array) -> Array:
        """Move points of the search onto the constraints, as far as that succeeds."""
        band = self.band
        if band is None:
            return x

        def violated(x: Array) -> Array:
            return band.is_violated(self.constraint_values(space.decode(x)), jnp)

        def cond(now: _Projection) -> Array:
            return (now.steps < projection.NEWTON_STEPS) & now.violated.any()

        def body(now: _Projection) -> _Projection:
            values, jacobian = self.linearised(space, now.x)
            moved = projection.newton_step(band, space, now.x, values, jacobian, jnp)
            x = lax.select(jnp.broadcast_to(now.violated[:, None], moved.shape), moved, now.x)
            return _Projection(now.steps + 1, x, violated(x))

        return _loops.while_loop(cond, body, _Projection(jnp.int32(0), x, violated(x))).x


class ArgumentForm(NamedTuple):
    """Says how a function gets its `args` while it is traced."""

    as_data: bool = True  # its arrays are inputs of the program, and not constants
    jax_columns: bool = False  # its pandas objects pass for JAX's arrays
    integers: bool = False  # an `Integer` has an integer type, and is not a whole float


def _trace_call(
    call: Callable[..., Array],
    inputs: tuple[PyTree, ...],
    args: Arguments,
    form: ArgumentForm,
    max_operations: int | None,
) -> Traced:
    """Trace `call(args, *inputs)`."""
    if form.jax_columns:
        args = arguments.with_jax_columns(args)
    if not form.as_data:
        return trace(functools.partial(call, arguments.as_given(args)), inputs, [], max_operations)

    split = arguments.Split(args)

    def with_data(*given: Array) -> Array:
        data = given[len(inputs) :]
        return call(split.with_data(data), *given[: len(inputs)])

    return trace(with_data, inputs, split.data, max_operations)


def _abstract_inputs(problem: ProblemSpec) -> tuple[PyTree, ...]:
    """Return the types of a point and, for a noisy function, of a key."""
    inputs = [jax.ShapeDtypeStruct((problem.dim,), current_float())]
    if problem.noisy:
        inputs.append(jax.eval_shape(as_keys, np.zeros(2, np.uint32)))
    if jax.sharding.get_abstract_mesh().manual_axes:  # under the caller's shard_map
        inputs = jax.eval_shape(_loops.varying, inputs)
    return tuple(inputs)


def _trace_function(
    problem: ProblemSpec, inputs: tuple[PyTree, ...], form: ArgumentForm, max_operations: int | None
) -> Traced:
    unflatten = functools.partial(problem._layout.unflatten, integers=form.integers)

    def value(args: Arguments, x: Array, *key: Array) -> Array:
        if problem.vectorized:  # as a batch of one, which vmap widens again
            answer = problem.fun(unflatten(x[None]), *(one[None] for one in key), *args)
            return jnp.asarray(many_values(answer, (1, len(x)))[0], x.dtype)
        return jnp.asarray(one_value(problem.fun(unflatten(x), *key, *args)), x.dtype)

    return _trace_call(value, inputs, problem.args, form, max_operations)


def _trace_constraints(
    problem: ProblemSpec,
    constraints: list[Constraint],
    point: PyTree,
    form: ArgumentForm,
    max_operations: int | None,
) -> tuple[Traced, ConstraintBounds]:
    sizes: list[int] = []  # they are known only once the functions have answered

    def all_values(args_of_each: Arguments, x: Array) -> Array:
        parts = []
        for constraint, args in zip(constraints, args_of_each, strict=True):
            if constraint.fun is None:
                answer = rotate(x, jnp.asarray(constraint.matrix.T, x.dtype))
            else:
                answer = constraint.fun(problem._layout.unflatten(x, form.integers), *args)
            parts.append(constraint.as_vector(answer))
        sizes[:] = map(len, parts)
        return jnp.concatenate([jnp.asarray(part, x.dtype) for part in parts])

    all_args = tuple(one.args for one in constraints)
    traced = _trace_call(all_values, (point,), all_args, form, max_operations)
    return traced, ConstraintBounds.of(constraints, sizes, problem.equality_tol, current_float())


def with_lifted_literals(objective: CompiledObjective, problem: ProblemSpec) -> CompiledObjective:
    """Make the objective share its executable with any that differ only in a Python number."""
    inputs = 2 if problem.noisy else 1  # a point, and a key
    value = objective.value if problem._built_in else lift_and_hash(objective.value, inputs)
    rows = objective.rows and lift_and_hash(objective.rows, 1)
    return dataclasses.replace(objective, value=value, rows=rows)


def compile_objective(
    problem: ProblemSpec,
    constraints: list[Constraint],
    form: ArgumentForm,
    max_operations: int | None = None,
) -> CompiledObjective:
    """Trace the function and its constraints at the present precision."""
    inputs = _abstract_inputs(problem)
    value = _trace_function(problem, inputs, form, max_operations)
    mapped = not problem._built_in and needs_mapping(value, inputs)
    if not constraints:
        return CompiledObjective(value, None, None, problem.noisy, mapped=mapped)

    point = inputs[0]
    rows, band = _trace_constraints(problem, constraints, point, form, max_operations)
    # A program computes the function at every point, and only discards the forbidden values.
    if band.kept is not None and any(map(is_open_ended, value.code.equations)):
        raise TypeError("keep_feasible cannot hold back a compiled loop or callback")
    return CompiledObjective(
        value,
        rows,
        band,
        problem.noisy,
        smooth_constraints=rows.gradient(point) is not None,
        mapped=mapped or needs_mapping(rows, (point,)),
    )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class OneOf:
    """Runs one of several traced functions. If a batch shares the index, no other is run."""

    index: Numbers
    branches: tuple[Traced, ...]

    @property
    def work(self) -> int:
        """Return the mean work of a branch, so that all get batches of one shape."""
        return sum(branch.work for branch in self.branches) // len(self.branches)

    @property
    def cost(self) -> int:
        """Return the mean cost of a branch."""
        return sum(branch.cost for branch in self.branches) // len(self.branches)

    @property
    def length(self) -> int:
        """Count the operations of all branches, since all are compiled."""
        return sum(branch.length for branch in self.branches)

    def __call__(self, x: Array, fast_loops: bool = False) -> Array:
        branches = [functools.partial(one, fast_loops=fast_loops) for one in self.branches]
        return lax.switch(self.index, branches, x)


def shared(objectives: list[CompiledObjective]) -> list[CompiledObjective]:
    """Make unconstrained objectives of one dimension differ only in their data."""
    examples = {one.value.code: one.value for one in objectives}
    if len(examples) == 1:
        return objectives

    def as_branch(objective: CompiledObjective) -> CompiledObjective:
        own = objective.value
        # The other branches need data of the right shape, though they never run.
        branches = tuple((examples | {own.code: own}).values())
        index = np.int32(list(examples).index(own.code))
        return dataclasses.replace(objective, value=OneOf(index, branches))  # type: ignore[arg-type]

    return [as_branch(one) for one in objectives]
