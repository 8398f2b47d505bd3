"""Decide which floating-point precision a call computes in."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxde._jax_internals import Tracer
from jaxde._jax_internals import under_transformation as under_transformation
from jaxde._types import Device, Given, Namespace, PyTree


def is_traced(tree: PyTree) -> bool:
    """Return True if any leaf stands for a value that is not known yet."""
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def namespace_for(tree: PyTree) -> Namespace:
    """Return NumPy, whose arrays can be checked at once, unless the tree is traced."""
    return jnp if is_traced(tree) else np


def current_float() -> np.dtype:
    """Return the widest float that JAX's present settings allow."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def in_float64() -> bool:
    """Return True if JAX's present settings allow float64."""
    return bool(current_float() == np.float64)


def wants_x64(dtype: Given, device: Device | None = None) -> bool:
    """Decide the precision of an entry point: float64 unless told, or on a TPU."""
    if dtype is None:
        platform = jax.default_backend() if device is None else device.platform
        return bool(platform != "tpu")
    try:
        name = np.dtype(dtype).name
    except TypeError:
        name = ""
    if name not in ("float32", "float64"):
        raise ValueError(f"dtype must be 'float32' or 'float64', not {dtype!r}.")
    return name == "float64"


def rotate(y: jax.Array, matrix: jax.Array) -> jax.Array:
    """Compute y @ matrix at full precision; accelerators otherwise multiply in 10 or 7 bits."""
    return jnp.matmul(y, matrix, precision=jax.lax.Precision.HIGHEST)
