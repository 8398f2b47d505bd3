"""The caller's JAX settings and ours, and passing from one to the other without a trace."""

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxde.objective.captured import reachable


class Settings(NamedTuple):
    """The settings that a search changes. Each belongs to a thread."""

    x64: bool
    disable_jit: bool = False
    debug_nans: bool = False
    debug_infs: bool = False
    mesh: Any = None

    @classmethod
    def current(cls) -> "Settings":
        """Those in force."""
        values = jax.config.values
        names = ("enable_x64", "disable_jit", "debug_nans", "debug_infs")
        mesh = None if jax.sharding.get_abstract_mesh().empty else _concrete_mesh()
        return cls._make([*(bool(values[f"jax_{name}"]) for name in names), mesh])

    @contextlib.contextmanager
    def applied(self) -> Iterator[None]:
        """Put these in force."""
        now, switches = self.current(), (jax.enable_x64, jax.disable_jit, jax.debug_nans)
        with contextlib.ExitStack() as stack:
            for switch, old, new in zip(
                (*switches, jax.debug_infs, jax.set_mesh), now, self, strict=True
            ):
                if old != new:
                    stack.enter_context(switch(new))  # type: ignore[operator]
            yield


def _concrete_mesh() -> Any:
    try:
        return jax.sharding.get_mesh()
    except ValueError:  # under a transformation, whose mesh is left alone
        return None


def fresh(value: Any) -> Any:
    """A NumPy array as a new object, about which JAX remembers nothing."""
    return value.view() if type(value) is np.ndarray else value


def forget_other_precision(*roots: Any) -> None:
    """Make JAX see the NumPy arrays that the roots reach in the present precision.

    jaxlib remembers an array's converted copy, whatever the precision, for as long as a cached
    trace holds that copy. So such traces are dropped: those of the roots' own jitted functions,
    and if that is not enough, all.
    """
    found = reachable(*roots).values()
    arrays = [a for a in found if type(a) is np.ndarray and a.dtype.name in _WIDE]

    def stale() -> bool:
        seen = jax.eval_shape(lambda: [jnp.asarray(array) for array in arrays])
        wanted = (jax.dtypes.canonicalize_dtype(array.dtype) for array in arrays)
        return any(one.dtype != dtype for one, dtype in zip(seen, wanted, strict=True))

    if arrays and stale():
        for jitted in (one for one in found if hasattr(type(one), "clear_cache")):
            jitted.clear_cache()
        if stale():
            jax.clear_caches()


_WIDE = ("float64", "int64", "uint64", "complex128")
