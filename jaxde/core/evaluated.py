"""Call an algorithm's `init` or `tell` with the values and the violations of its points.

The method gets an ordinary `Population` or `Trials` with the two attached, so that it can map over
that and others of its type together. But `vmap` and `tree.map` rebuild a tuple from its fields
alone. If a rebuilt tuple is asked for either, the method is traced again, with a subclass whose
leaves include the two.
"""

import functools
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxde._types import PyTree
from jaxde.operators.values import HasValues, Source, on_missing
from jaxde.parts import Population, Trials
from jaxde.spec.values import Values

Answer = TypeVar("Answer")
Points = TypeVar("Points", Trials, Population)


class _ValuesAsLeaves(HasValues):
    def tree_flatten(self: PyTree) -> tuple[tuple[PyTree, ...], None]:
        return (*self, self.values, self.violations), None

    @classmethod
    def tree_unflatten(cls: PyTree, _: None, children: Sequence[PyTree]) -> PyTree:
        *fields, values, violations = children
        return cls(*fields)._attach(lambda: (values, violations))


@jax.tree_util.register_pytree_node_class
class _EvaluatedTrials(Trials, _ValuesAsLeaves):
    pass


@jax.tree_util.register_pytree_node_class
class _EvaluatedPopulation(Population, _ValuesAsLeaves):
    def _replace(self, **changes: PyTree) -> Population:  # type: ignore[override]
        return Population(*self)._attach(self._compute_values)._replace(**changes)


class _TraceAgain(BaseException):
    """Ends a trace. It is no `Exception`, so that `getattr` or an `except` cannot hide it."""


def _without_values(tree: PyTree) -> PyTree:
    """Return a method's answer with the plain types that a state has."""

    def plain(node: PyTree) -> PyTree:
        if isinstance(node, _EvaluatedTrials):
            return Trials(*node)
        if isinstance(node, _EvaluatedPopulation):
            return Population(*node)
        return node

    return jax.tree.map(plain, tree, is_leaf=lambda node: isinstance(node, _ValuesAsLeaves))


def _values_and_violations(values: Values, fitness: Array) -> tuple[Array, Array]:
    """Return both as the fitness is: infinite for a NaN, and NaN for a point not evaluated."""

    def marked(column: Array) -> Array:
        return jnp.where(jnp.isnan(fitness), jnp.nan, jnp.where(jnp.isnan(column), jnp.inf, column))

    violations = jnp.zeros_like(fitness) if values.violation is None else values.violation
    return marked(values.fun), marked(violations)


def _call(
    method: Callable[[Points], Answer], points: Points, values: Values, fitness: Array
) -> Answer:
    source: Source = functools.partial(_values_and_violations, values, fitness)
    are_lost = False

    def trace_again(asked: HasValues) -> None:
        nonlocal are_lost
        if type(asked) is type(points):
            are_lost = True
            raise _TraceAgain

    token = on_missing.set(trace_again)
    try:
        answer = method(type(points)(*points)._attach(source))
        if not are_lost:  # a bare `except` may have caught the signal
            return answer
    except (_TraceAgain, Exception):
        if not are_lost:
            raise
    finally:
        on_missing.reset(token)

    kind = _EvaluatedTrials if isinstance(points, Trials) else _EvaluatedPopulation
    evaluated = kind.tree_unflatten(None, (*points, *source()))
    return _without_values(method(evaluated))


def call(
    method: Callable[[Points], Answer], points: Points, values: Values, fitness: Array
) -> Answer:
    """Return `method(points)`, for points that have their `values` and `violations`."""
    try:
        return _call(method, points, values, fitness)
    except AttributeError as error:
        if error.name in ("values", "violations") and isinstance(error.obj, HasValues):
            raise TypeError(str(error)) from error
        raise
