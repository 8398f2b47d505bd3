"""`problem(x)`: the values at given points, of the same function that a search would minimise."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxde._precision import current_float, under_transformation, wants_x64
from jaxde.objective import arguments
from jaxde.objective.caller import Settings
from jaxde.objective.choice import Candidate, choose
from jaxde.objective.compiled import CompiledObjective, compile_objective
from jaxde.objective.host import HostObjective
from jaxde.problems.problem import Problem

_compiled_values = jax.jit(CompiledObjective.__call__)


def _built_in(problem: Problem, points: Any) -> Any:
    args = arguments.as_given(problem.args)
    return jax.vmap(lambda point: problem.fun(point, *args))(jnp.asarray(points, float))


def _on_host(problem: Problem, points: np.ndarray, keys: Any) -> np.ndarray:
    if problem._built_in:
        with Settings(wants_x64(None)).applied():
            return np.asarray(_built_in(problem, points))
    choice = choose([Candidate(problem, Settings.current(), points)], None, quiet=True)
    (objective,) = choice.objectives
    if isinstance(objective, HostObjective):
        return objective(points, problem.noisy and np.asarray(jax.random.key_data(keys))).fun
    with choice.settings.applied():
        return np.asarray(_compiled_values(objective, points.astype(current_float()), keys).fun)


def values_at(problem: Problem, x: Any, key: Any) -> Any:
    """The value at a point, or at each row, with the bias."""
    shape, count = np.shape(x)[:-1], int(np.prod(np.shape(x)[:-1]))
    keys = None if key is None else jax.random.split(key, count)
    if problem.constraints or problem.map:
        problem = dataclasses.replace(problem, constraints=(), map=None)
    if problem.host or not under_transformation():
        points = np.array(x, dtype=float).reshape(count, problem.dim)
        values = _on_host(problem, points, keys) if count else np.zeros(0)
        return (values.reshape(shape) + problem.bias)[()]
    rows = jnp.asarray(x, float).reshape(count, problem.dim)
    if problem._built_in:
        return _built_in(problem, rows).reshape(shape) + problem.bias
    objective = compile_objective(problem, [])
    return jax.vmap(objective.measure)(rows, keys).reshape(shape) + problem.bias
