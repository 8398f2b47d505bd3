"""Convert a run's state to named NumPy arrays, and back."""

import functools
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import KeyPath

from jaxde._types import Numbers, PyTree
from jaxde.core import bookkeeping, inputs, kernel
from jaxde.core.state import Run
from jaxde.core.task import Task
from jaxde.evaluation.direct_call import as_keys
from jaxde.spec.values import Values

_ADDED_LATER = "/runner_up/"  # a point that older files lack, and that is then infinitely bad
_SEARCH = "state/search/"
_POPULATION = _SEARCH + "population/"
_FITNESS = _POPULATION + "fitness"
_SIZE = _POPULATION + "size"


def _is_key(leaf: Numbers) -> bool:
    return jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _name(path: KeyPath) -> str:
    return "state/" + jax.tree_util.keystr(path, simple=True, separator="/")


def to_arrays(state: PyTree) -> dict[str, np.ndarray]:
    """Name each array by its path in the state."""
    arrays = {}
    for path, leaf in jax.tree.leaves_with_path(state):
        if _is_key(leaf):
            leaf = jax.random.key_data(leaf)
        arrays[_name(path)] = np.asarray(leaf)
    return arrays


def from_arrays(template: PyTree, arrays: Mapping[str, np.ndarray]) -> PyTree:
    """Build a state like `template`. An array that is missing or misshapen is a KeyError."""

    def restore(path: KeyPath, like: Numbers) -> Numbers:
        if _name(path) not in arrays and _ADDED_LATER in _name(path):
            return np.full(like.shape, np.inf, like.dtype)
        leaf: Numbers = arrays[_name(path)]
        if _is_key(like):
            leaf = as_keys(leaf)
        if leaf.shape != like.shape or leaf.dtype != like.dtype:
            raise KeyError(_name(path))
        return leaf

    return jax.tree.map_with_path(restore, template)


def unevaluated(task: Task) -> Run:
    """Return one run's state with every value NaN."""
    keys, x = inputs.first_points(task)
    return kernel.init(task, keys, x, Values(jnp.full(len(x), jnp.nan, x.dtype)))


def with_violations(run: Run) -> Run:
    """Give the state the fields that it has under constraints, with no violation so far."""
    values = run.outcome.values
    if values.violation is not None:
        return run
    zero = jnp.zeros_like(values.fun)
    return run._replace(outcome=run.outcome._replace(values=Values(values.fun, zero, zero)))


def _in_shapes_of(template: Run, arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Pad the saved searches or cut their padding, and fill in the parts that only others use."""
    runs, rows = arrays[_FITNESS].shape
    fitted = {_SIZE: np.full(runs, rows, np.int32), **arrays}
    for path, like in jax.tree.leaves_with_path(template):
        name = _name(path)
        if not name.startswith(_SEARCH):
            continue
        if name not in fitted and not name.startswith(_POPULATION):
            fitted[name] = np.zeros(like.shape, like.dtype)
        elif like.ndim > 1 and fitted[name].shape[1] != like.shape[1]:
            kept = fitted[name][:, : like.shape[1]]
            more = [(0, 0)] * kept.ndim
            more[1] = (0, like.shape[1] - kept.shape[1])
            if name == _FITNESS:
                fitted[name] = np.pad(kept, more, constant_values=np.inf)
            else:
                fitted[name] = np.pad(kept, more, "edge")
    return fitted


def restore_runs(task: Task, capacity: int, arrays: Mapping[str, np.ndarray]) -> Run:
    """Build a task's runs from their arrays, in which the populations have `capacity` rows."""
    algorithm = task.algorithm
    # A run's padding depends on the rest of its grid, which may have changed.
    may_be_padded = task.is_batch and algorithm._may_be_padded
    if may_be_padded:
        enough = [rows for rows in algorithm.capacities() if rows >= capacity]
        capacity = min(enough, default=algorithm.pop_size)

    def blank(task: Task) -> Run:
        run = unevaluated(task)
        if capacity < task.algorithm.pop_size:
            run = bookkeeping.trim(task, run, capacity)
        if "state/outcome/values/violation" in arrays:
            run = with_violations(run)
        return run

    template = jax.eval_shape(functools.partial(kernel.vmap_runs, blank), task)
    if may_be_padded:
        arrays = _in_shapes_of(template, arrays)
    return from_arrays(template, arrays)
