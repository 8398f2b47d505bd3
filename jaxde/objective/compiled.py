"""A problem's function and constraints in the form that a compiled loop evaluates."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxde import _loops
from jaxde._precision import current_float
from jaxde.objective import arguments, projection
from jaxde.objective.constraints import Band, Constraint
from jaxde.objective.direct import as_keys
from jaxde.objective.space import Space
from jaxde.objective.tracing import Traced, trace
from jaxde.objective.values import Values, many_values, one_value
from jaxde.problems.functions import rotate
from jaxde.problems.problem import Problem


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=["value", "rows", "band"],
    meta_fields=["noisy", "smooth_rows"],
)
@dataclasses.dataclass(frozen=True)
class CompiledObjective:
    """The traced function and, with constraints, their traced rows."""

    value: Traced
    rows: Traced | None
    band: Band | None
    noisy: bool
    smooth_rows: bool  # whether JAX can differentiate them

    @property
    def parts(self) -> list[Traced]:
        """Every traced function."""
        return [self.value] if self.rows is None else [self.value, self.rows]

    @property
    def work(self) -> int:
        """How many numbers are computed for one point."""
        return sum(part.work for part in self.parts)

    def measure(self, x: Array, key: Array | None) -> Array:
        """The value at one point, followed by the constraints' rows."""
        value = self.value(x, *[key] * self.noisy)[None]
        return value if self.rows is None else jnp.concatenate([value, self.rows(x)])

    def rows_at(self, points: Array) -> Array:
        """The constraints' rows at each point."""
        assert self.rows is not None
        return jax.vmap(self.rows)(points)

    def judged(self, points: Array, fun: Array) -> Values:
        """The function's values at these points, with their violations."""
        if self.band is None:
            return Values(fun)
        rows = self.rows_at(points)
        fun = jnp.where(self.band.allows(rows, jnp), fun, jnp.nan)
        return Values(fun, *self.band.violations(rows, jnp))

    def __call__(self, points: Array, keys: Array | None = None) -> Values:
        value = jax.vmap(functools.partial(self.value, fast_sines=True))
        return self.judged(points, value(points, *[keys] * self.noisy))

    def linearised(self, space: Space, x: Array) -> tuple[Array, Array]:
        """The rows at points of the search, and their Jacobians there."""
        assert self.rows is not None
        rows = self.rows_at(space.decode(x))
        if self.smooth_rows:
            jacobian = jax.vmap(jax.jacrev(self.rows))(space.decode(x))
            return rows, jacobian * space.stretch(x)[:, None]
        return rows, projection.differences(
            lambda x: self.rows_at(space.decode(x)), space, x, rows, jnp
        )

    def project(self, space: Space, x: Array) -> Array:
        """Points of the search, moved onto the constraints as far as that succeeds."""
        band = self.band
        assert band is not None

        def infeasible(x: Array) -> Array:
            return band.violations(self.rows_at(space.decode(x)), jnp)[0] > 0

        def turn(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            count, x, open_ = carry
            moved = projection.newton_step(band, space, x, *self.linearised(space, x), jnp)
            x = lax.select(jnp.broadcast_to(open_[:, None], x.shape), moved, x)
            return count + 1, x, infeasible(x)

        return _loops.while_loop(
            lambda carry: (carry[0] < projection.NEWTON_STEPS) & carry[2].any(),
            turn,
            (jnp.int32(0), x, infeasible(x)),
        )[1]


def _trace(
    call: Callable[..., Any], inputs: tuple[Any, ...], args: tuple[Any, ...], as_data: bool
) -> Traced:
    """`call(*inputs, args)`. Arrays in `args` are traced, or else are seen as they were given."""
    if jax.sharding.get_abstract_mesh().manual_axes:
        inputs = jax.eval_shape(_loops.varying, inputs)
    if not as_data:
        return trace(lambda *inputs: call(*inputs, arguments.as_given(args)), inputs, [])
    data, rebuild = arguments.split(args)
    count = len(inputs)
    return trace(lambda *given: call(*given[:count], rebuild(given[count:])), inputs, data)


def compile_objective(
    problem: Problem, each: list[Constraint], as_data: bool = True, columns: bool = False
) -> CompiledObjective:
    """Trace the function and its constraints at the present precision."""
    layout, dtype = problem._layout, current_float()
    adapt: Any = arguments.with_jax_columns if columns else tuple
    sizes: list[int] = []

    def value(x: Array, *rest: Any) -> Array:
        *key, args = rest
        if problem.vectorized:
            answer = problem.fun(layout.unflatten(x[None]), *(k[None] for k in key), *args)
            return jnp.asarray(many_values(answer, (1, len(x)))[0], dtype)
        return jnp.asarray(one_value(problem.fun(layout.unflatten(x), *key, *args)), dtype)

    def rows(x: Array, all_args: tuple[Any, ...]) -> Array:
        parts = [
            one.rows(
                one.fun(layout.unflatten(x), *args)
                if one.fun
                else rotate(x, jnp.asarray(one.matrix.T, dtype))
            )
            for one, args in zip(each, all_args, strict=True)
        ]
        sizes[:] = map(len, parts)
        return jnp.concatenate([jnp.asarray(part, dtype) for part in parts])

    point = jax.ShapeDtypeStruct((problem.dim,), dtype)
    key = [jax.eval_shape(as_keys, np.zeros(2, np.uint32))] if problem.noisy else []
    traced = _trace(value, (point, *key), adapt(problem.args), as_data)
    if not each:
        return CompiledObjective(traced, None, None, problem.noisy, False)
    traced_rows = _trace(rows, (point,), adapt(tuple(one.args for one in each)), as_data)
    band = Band.of(each, sizes, problem.equality_tol, dtype)
    if band.kept is not None and any(
        name == "while" or "callback" in name for name in traced.code.primitives
    ):
        raise TypeError("keep_feasible cannot hold back a compiled loop or callback")
    smooth = traced_rows.gradient(point) is not None
    return CompiledObjective(traced, traced_rows, band, problem.noisy, smooth)
