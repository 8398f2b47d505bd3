"""A run's state as named NumPy arrays, and back."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxde.core import loop, step
from jaxde.core.task import Task
from jaxde.objective.direct import as_keys
from jaxde.objective.values import Values


def _is_key(leaf: Any) -> bool:
    return jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _name(path: Any) -> str:
    return "state/" + jax.tree_util.keystr(path, simple=True, separator="/")


def to_arrays(state: Any) -> dict[str, np.ndarray]:
    """Each array under its path in the state."""
    return {
        _name(path): np.asarray(jax.random.key_data(leaf) if _is_key(leaf) else leaf)
        for path, leaf in jax.tree.leaves_with_path(state)
    }


def from_arrays(template: Any, arrays: Mapping[str, np.ndarray]) -> Any:
    """A state like `template`. An array that is missing or misshapen is a KeyError."""

    def restore(path: Any, like: Any) -> Any:
        leaf: Any = arrays[_name(path)]
        if _is_key(like):
            leaf = as_keys(leaf)
        if (leaf.shape, leaf.dtype) != (like.shape, like.dtype):
            raise KeyError(_name(path))
        return leaf

    return jax.tree.map_with_path(restore, template)


def unevaluated(task: Task) -> step.Run:
    """One run's state with every value NaN."""
    keys, x = step.first_points(task)
    return step.begin(task, keys, x, Values(jnp.full(len(x), jnp.nan, x.dtype)))


def blank(task: Task, rows: int) -> step.Run:
    """A batch in the shape that it has with `rows` rows."""
    run = loop.batched(unevaluated, task)
    return loop.trim(task, run, rows) if rows < task.algorithm.pop_size else run


def constrained(run: step.Run) -> step.Run:
    """The state in the form that it has under constraints, none of which was violated so far."""
    values = run.outcome.values
    if values.violation is None:
        zero = (
            values.fun
            if isinstance(values.fun, jax.ShapeDtypeStruct)
            else jnp.zeros_like(values.fun)
        )
        values = Values(values.fun, zero, zero)
    return run._replace(outcome=run.outcome._replace(values=values))
