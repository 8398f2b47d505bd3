"""Compute `problem(x)`, with the same function that a search would minimise."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxde._precision import current_float, under_transformation, wants_x64
from jaxde._types import Numbers
from jaxde.compilation import programs
from jaxde.machine.hardware import choose_devices
from jaxde.machine.jax_config import JaxConfig
from jaxde.objective.checking import CheckedFunction
from jaxde.objective.choice import choose_form
from jaxde.objective.compiled import ArgumentForm, CompiledObjective, compile_objective
from jaxde.spec.problem import ProblemSpec
from jaxde.tracing import arguments


def _built_in_values(problem: ProblemSpec, points: Numbers) -> jax.Array:
    args = arguments.as_given(problem.args)
    return jax.vmap(lambda point: problem.fun(point, *args))(jnp.asarray(points, float))


def _concrete_values(
    problem: ProblemSpec, points: np.ndarray, key_data: Numbers | None
) -> np.ndarray:
    if not len(points):
        return np.zeros(0)
    (device,) = choose_devices(1)
    x64 = wants_x64(None, device)
    if problem._built_in:
        with JaxConfig(x64).applied():
            return np.asarray(_built_in_values(problem, points))

    function = CheckedFunction(problem, JaxConfig.current(), device, points)
    config, (objective,) = choose_form([function], x64, precision_is_fixed=False, quiet=True)
    if not objective.is_compiled:
        return objective(points, None if key_data is None else np.asarray(key_data)).fun
    with config.applied():
        inputs = (objective, points.astype(current_float()), key_data)
        return np.asarray(programs.call_on(device, CompiledObjective.function_values, *inputs))


def _traced_values(problem: ProblemSpec, points: jax.Array, key_data: Numbers | None) -> jax.Array:
    if problem._built_in:
        return _built_in_values(problem, points)
    objective = compile_objective(problem, [], ArgumentForm(integers=True))
    return objective.function_values(points, key_data, fast_loops=False)


def _key_data(key: jax.Array | None, count: int) -> jax.Array | None:
    if key is None:
        return None
    keys = jax.random.split(key, count)
    key_data = jax.random.key_data(keys)
    if key_data.shape == (count, 2):
        return key_data
    return jax.random.bits(key, (count, 2), np.uint32)  # it is not of threefry's kind


def values_at(problem: ProblemSpec, x: ArrayLike, key: jax.Array | None) -> Numbers:
    """Compute the value at a point, or at each row, with the bias."""
    shape = np.shape(x)[:-1]
    count = math.prod(shape)
    key_data = _key_data(key, count)
    if problem.constraints or problem.host:
        problem = dataclasses.replace(problem._called_here(), constraints=())

    if under_transformation() and not problem.host:
        points = jnp.asarray(x, float).reshape(count, problem.dim)
        return _traced_values(problem, points, key_data).reshape(shape) + problem.bias
    values = _concrete_values(
        problem, np.array(x, dtype=float).reshape(count, problem.dim), key_data
    )
    return (values.reshape(shape) + problem.bias)[()]  # a scalar for one point
