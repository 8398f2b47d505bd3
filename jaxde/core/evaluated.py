"""Trials and first populations that carry their values and violations.

These are no fields of the tuples, which users unpack and which files hold. And only a method that
asks for them is given them, so all others keep their plain types and their programs.
"""

from collections.abc import Callable, Sequence
from typing import Self, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxde._types import Given, PyTree
from jaxde.parts import Population, Trials
from jaxde.spec.values import Values

Answer = TypeVar("Answer")

_EXTRAS = ("values", "violations")


@jax.tree_util.register_pytree_node_class
class _EvaluatedTrials(Trials):
    values: Array
    violations: Array

    def tree_flatten(self) -> tuple[tuple[PyTree, ...], None]:
        return (*self, self.values, self.violations), None

    @classmethod
    def tree_unflatten(cls, _: None, children: Sequence[PyTree]) -> Self:
        *fields, values, violations = children
        trials = cls(*fields)
        vars(trials).update(values=values, violations=violations)
        return trials

    def _replace(self, **changes: Given) -> Self:
        fields = Trials(*self)._replace(**changes)
        return self.tree_unflatten(None, (*fields, self.values, self.violations))


@jax.tree_util.register_pytree_node_class
class _EvaluatedPopulation(Population):
    values: Array
    violations: Array

    def tree_flatten(self) -> tuple[tuple[PyTree, ...], None]:
        return (*self, self.values, self.violations), None

    @classmethod
    def tree_unflatten(cls, _: None, children: Sequence[PyTree]) -> Self:
        *fields, values, violations = children
        population = cls(*fields)
        vars(population).update(values=values, violations=violations)
        return population

    def _replace(self, **changes: Given) -> Population:  # type: ignore[override]
        return Population(*self)._replace(**changes)  # whose rows may be in another order


def _plain(tree: PyTree) -> PyTree:
    """What a method returned, with the plain types that a state has."""

    def is_evaluated(node: PyTree) -> bool:
        return isinstance(node, _EvaluatedTrials | _EvaluatedPopulation)

    def plain(node: PyTree) -> PyTree:
        if isinstance(node, _EvaluatedTrials):
            return Trials(*node)
        return Population(*node) if is_evaluated(node) else node

    return jax.tree.map(plain, tree, is_leaf=is_evaluated)


def _extras(values: Values, fitness: Array) -> list[Array]:
    """As in the fitness, infinite where the function was NaN, and NaN where it was not called."""
    violations = jnp.zeros_like(fitness) if values.violation is None else values.violation
    return [
        jnp.where(jnp.isnan(fitness), jnp.nan, jnp.where(jnp.isnan(column), jnp.inf, column))
        for column in (values.fun, violations)
    ]


def call(
    method: Callable[[Given], Answer], points: Trials | Population, values: Values, fitness: Array
) -> Answer:
    """`method(points)`; and again with the points' values and violations, if it asks for them."""
    try:
        return method(points)
    except AttributeError as error:
        if error.name not in _EXTRAS or not isinstance(error.obj, Trials | Population):
            raise

    kind = _EvaluatedTrials if isinstance(points, Trials) else _EvaluatedPopulation
    try:
        return _plain(method(kind.tree_unflatten(None, (*points, *_extras(values, fitness)))))
    except AttributeError as error:
        if error.name not in _EXTRAS or not isinstance(error.obj, Trials | Population):
            raise
        raise TypeError(
            "only the population that `init` is given, and the trials that `tell` is given, have "
            f"`{error.name}`. To have the members' later, keep them in the state's `traits`."
        ) from error
