"""Which floating-point precision a call computes in."""

from typing import Any

import jax
import jax.extend.core
import numpy as np


def is_traced(tree: Any) -> bool:
    """Whether any leaf stands for a value that is not known yet."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def under_transformation() -> bool:
    """Whether the caller is inside its own `jit`, `vmap`, `scan` or the like."""
    here = jax.extend.core.get_opaque_trace_state()
    with jax.core.eval_context():
        return bool(here != jax.extend.core.get_opaque_trace_state())


def current_float() -> np.dtype:
    """The widest float that JAX's present settings allow."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def wants_x64(dtype: Any) -> bool:
    """Decide the precision of an entry point: float64 unless told, or on a TPU."""
    if dtype is None:
        return jax.default_backend() != "tpu"
    try:
        name = np.dtype(dtype).name
    except TypeError:
        name = ""
    if name not in ("float32", "float64"):
        raise ValueError(f"dtype must be 'float32' or 'float64', not {dtype!r}.")
    return name == "float64"
