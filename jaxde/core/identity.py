"""Identify a user's algorithm, operator or schedule by what it computes.

Its class and its source do not say that: a method may read a global, or call a helper that has
since been edited. So its methods are lowered anew for each request, and the text is hashed.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde._precision import current_float
from jaxde._types import Numbers, PyTree
from jaxde.compilation.own_code import is_built_in
from jaxde.core import checked_calls, guard
from jaxde.core.task import AlgorithmCode, Task
from jaxde.parts import Algorithm, Context, Population, State
from jaxde.spec.values import Values
from jaxde.tracing import hashing, shared_arrays
from jaxde.tracing.traced import is_all_jax


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class LoweredCode(AlgorithmCode):
    """Identifies an algorithm by its lowered text, and also has the hash that older files hold."""

    jaxpr_hash: str | None = dataclasses.field(default=None, compare=False)


def holds_users_code(algorithm: Algorithm) -> bool:
    """Return True if the algorithm's class, or a function among its settings, is not jaxde's."""
    if not is_built_in(type(algorithm)):
        return True
    for value in algorithm._settings().values():
        if isinstance(value, Algorithm):
            if holds_users_code(value):
                return True
        elif callable(value) and not is_built_in(value):
            return True
    return False


class Inputs(NamedTuple):
    """Holds a stand-in for each thing that the loop gives an algorithm."""

    key_data: Array
    x: Array
    fitness: Array
    values: Values
    context: Context

    def told(self, rows: int) -> tuple[Values, Array]:
        """Return the values and the fitness of so many points."""
        return jax.tree.map(lambda one: jnp.broadcast_to(one, rows), (self.values, self.fitness))


def _generation(algorithm: Algorithm, state: State, given: Inputs) -> PyTree:
    """Call every method that the loop calls in one generation, and return the answers."""
    context = given.context
    rows, count = checked_calls.asks(algorithm, state)
    keys = checked_calls.keys_from(given.key_data, rows)
    trials = checked_calls.trials_of(algorithm, keys, state, context)
    told = checked_calls.tell(algorithm, keys, state, trials, *given.told(rows), context)
    over = None
    if context.tol is not None:
        over = algorithm.converged(state, given.fitness > 0, context)
    return trials, told, count, over, algorithm.rows_needed(state)


def every_answer(algorithm: Algorithm, given: Inputs) -> tuple[State, PyTree]:
    """Return the first state, and the answers of every method that a run calls."""
    keys = checked_calls.keys_from(given.key_data, len(given.x))
    values, fitness = given.told(len(given.x))
    first = checked_calls.init(algorithm, keys, Population(given.x, fitness), values)
    answers = [_generation(algorithm, first, given)]

    capacities = algorithm.capacities()
    if len(capacities) > 1:  # the last stage stands for all the smaller ones
        answers.append(_generation(algorithm, algorithm.trim(first, capacities[-1]), given))
    if callable(algorithm.start):
        context = given.context
        answers.append(checked_calls.start(algorithm, keys[0], context.lower, context.upper))
    answers.append(checked_calls.measures(algorithm, first))
    return first, answers


def _abstract(leaf: Numbers) -> jax.ShapeDtypeStruct:
    kind = jax.typeof(leaf)
    return jax.ShapeDtypeStruct(kind.shape, kind.dtype)


def with_code_hash(task: Task) -> Task:
    """Return one run's task with the hash of its algorithm, if any of that is the user's."""
    algorithm = task.algorithm
    if not holds_users_code(algorithm):
        return task

    def methods(algorithm: Algorithm, given: Inputs) -> tuple[State, PyTree]:
        return every_answer(algorithm, given)  # a new function, for which JAX has no old trace

    x = np.empty((algorithm.pop_size, task.dim), current_float())
    number = x[0, 0]
    count: Numbers = np.int32(0)
    space = task.space
    context = Context(space.lower, space.upper, count, count, count, task.bias, task.limits.tol)
    inputs = (algorithm, (np.empty(2, np.uint32), x, number, Values(number, number), context))
    abstract_algorithm, given = jax.tree.map(_abstract, inputs)
    with shared_arrays.converted_afresh(shared_arrays.wide_arrays(algorithm)):
        tracer = jax.make_jaxpr(methods, return_shape=True)
        traced, (state, answers) = tracer(abstract_algorithm, Inputs(*given))

    # A trace holds neither the answers that are plain Python, nor the names of the arrays.
    names = [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path((state, answers))]
    flags = (bool(algorithm.ties), bool(algorithm.immediate), guard.is_unbounded(algorithm))
    plain = (algorithm.capacities(), flags, names)
    jaxpr = traced.jaxpr
    text = hashing.lowered_hash(jaxpr, varying=len(jaxpr.invars), differentiated=False)
    digest = None if text is None else hashing.value_hash(text, traced.consts, plain)
    code = LoweredCode(
        identity=digest or object(),
        state_structure=jax.tree.structure(state),
        is_lasting=is_all_jax(jaxpr),
        jaxpr_hash=hashing.value_hash(traced, plain),
    )
    return task._replace(code=code)
