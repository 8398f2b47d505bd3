"""Parse and check bounds, in each form that users give them."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np

from jaxde import _trees
from jaxde._precision import is_traced
from jaxde._types import Given, Numbers, PyTree
from jaxde.spec.variables import Choice, Integer, as_variable


def _check_ranges(name: str, box: np.ndarray) -> None:
    low, high = box.T
    faults = {
        "holds NaN or None: give numbers, with inf for no bound": np.isnan(box).any(axis=1),
        "is reversed: give (low, high)": low > high,
        "holds no finite number: give (low, high)": (low == np.inf) | (high == -np.inf),
    }
    for fault, wrong in faults.items():
        if wrong.any():
            index = wrong.argmax()
            raise ValueError(f"{name}[{index}] = {tuple(box[index].tolist())} {fault}.")


def as_box(name: str, bounds: Given) -> Numbers:
    """Convert pairs, an array or `scipy.optimize.Bounds` to a checked array of shape (n, 2)."""
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        bounds = np.stack(np.broadcast_arrays(np.atleast_1d(bounds.lb), bounds.ub), axis=-1)
    if isinstance(bounds, Integer | Choice):
        raise ValueError(f"{name} must be a list or a dict of variables, such as [{bounds}].")
    wanted = f"{name} must be a (low, high) pair for each variable, such as [(-5, 5)] * 3"
    try:
        box = jnp.asarray(bounds, float) if is_traced(bounds) else np.array(bounds, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(f"{wanted}, not {bounds!r}.") from None
    if box.ndim != 2 or box.shape[1] != 2 or not len(box):
        raise ValueError(f"{wanted}: shape (n, 2), not {box.shape}.")
    if isinstance(box, np.ndarray):
        _check_ranges(name, box)
        box.flags.writeable = False
    return box


def start_box(box: Numbers, start_bounds: Numbers | None) -> Numbers:
    """Return the box of the first population, checked to be finite and inside the bounds."""
    name = "bounds" if start_bounds is None else "start_bounds"
    start = box if start_bounds is None else start_bounds
    if start.shape != box.shape:
        raise ValueError(f"start_bounds has {len(start)} pairs, but bounds has {len(box)}.")
    if is_traced((box, start)):
        return start

    with np.errstate(over="ignore"):
        unbounded = ~np.isfinite(start[:, 1] - start[:, 0])
    if unbounded.any():
        raise ValueError(
            f"{name}[{unbounded.argmax()}] is infinite, so no first population can be drawn: "
            "give a finite start_bounds."
        )
    outside = (start[:, 0] < box[:, 0]) | (start[:, 1] > box[:, 1])
    if outside.any():
        raise ValueError(f"start_bounds[{outside.argmax()}] must lie inside the bounds.")
    return start


def _single_range(bounds: Given) -> tuple[Given, Given] | None:
    """Return the ends of (low, high), [(low, high)] or a scalar SciPy `Bounds`; otherwise None."""
    ends = (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else bounds
    if isinstance(ends, list | tuple) and len(ends) == 1:
        ends = ends[0]
    if not isinstance(ends, list | tuple | np.ndarray) or len(ends) != 2:
        return None
    if as_variable(ends) or any(map(as_variable, ends)):
        return None
    if any(isinstance(end, list | tuple | dict) or np.size(end) != 1 for end in ends):
        return None
    low, high = (end[0] if np.ndim(end) else end for end in ends)
    return low, high


def _in_structure_of(x0: PyTree, low: Given, high: Given) -> PyTree:
    """Return bounds in the structure of `x0`, with this range at each leaf."""
    if isinstance(x0, Mapping) and jax.tree_util.all_leaves([x0]):
        x0 = dict(x0)

    def is_vector(node: Given) -> bool:
        return type(node) in (list, tuple) and all(map(np.isscalar, node))

    leaves, structure = _trees.flatten(x0, is_vector)
    return structure.unflatten((low + np.zeros(np.shape(leaf)), high) for leaf in leaves)


def for_each_variable(bounds: Given, x0: Given) -> Given:
    """Repeat a single range for each variable of `x0`. Return any other bounds unchanged."""
    if bounds is None or x0 is None or np.isscalar(x0) or getattr(x0, "ndim", None) == 0:
        return bounds
    x0_is_vector = getattr(x0, "ndim", None) == 1
    if type(x0) in (list, tuple):
        x0_is_vector = not any(isinstance(part, Mapping) or np.ndim(part) for part in x0)
    if isinstance(bounds, Integer | Choice) and x0_is_vector:
        return [bounds] * len(x0)

    ends = _single_range(bounds)
    if ends is None:
        return bounds
    if x0_is_vector:
        return [ends] * len(x0)
    return _in_structure_of(x0, *ends)
