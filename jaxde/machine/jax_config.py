"""Switch between the caller's JAX settings and ours."""

import contextlib
import threading
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from jaxde._types import Given

# By the names of their context managers. A later JAX may have dropped one.
_READ_IN_LOWERING = [
    name for name in ("threefry_partitionable", "default_matmul_precision") if hasattr(jax, name)
]


def _setting(name: str) -> object:
    return getattr(jax.config, f"jax_{name}")


class NumpyErrors(NamedTuple):
    """Says what NumPy does on each kind of floating-point error, with its own defaults."""

    divide: Given = "warn"
    over: Given = "warn"
    under: Given = "ignore"
    invalid: Given = "warn"


class JaxConfig(NamedTuple):
    """Holds the settings that a search changes. Each belongs to a thread."""

    x64: bool
    disable_jit: bool = False
    debug_nans: bool = False
    debug_infs: bool = False
    mesh: Mesh | None = None
    numpy_errors: NumpyErrors = NumpyErrors()

    @classmethod
    def current(cls) -> "JaxConfig":
        """Read the settings in force."""
        return cls(
            x64=bool(_setting("enable_x64")),
            disable_jit=bool(_setting("disable_jit")),
            debug_nans=bool(_setting("debug_nans")),
            debug_infs=bool(_setting("debug_infs")),
            mesh=_current_mesh(),
            numpy_errors=NumpyErrors(**np.geterr()),
        )

    def as_flags(self) -> dict[str, bool]:
        """Return those of the settings that are JAX's flags, under JAX's names."""
        return {
            "jax_enable_x64": self.x64,
            "jax_disable_jit": self.disable_jit,
            "jax_debug_nans": self.debug_nans,
            "jax_debug_infs": self.debug_infs,
        }

    @contextlib.contextmanager
    def applied(self) -> Iterator[None]:
        """Put these settings in force."""
        now = self.current()
        with contextlib.ExitStack() as stack:
            if self.x64 != now.x64:
                stack.enter_context(jax.enable_x64(self.x64))
            if self.disable_jit != now.disable_jit:
                stack.enter_context(jax.disable_jit(self.disable_jit))
            if self.debug_nans != now.debug_nans:
                stack.enter_context(jax.debug_nans(self.debug_nans))
            if self.debug_infs != now.debug_infs:
                stack.enter_context(jax.debug_infs(self.debug_infs))
            if self.mesh != now.mesh:
                stack.enter_context(jax.set_mesh(self.mesh))
            if self.numpy_errors != now.numpy_errors:
                stack.enter_context(np.errstate(**self.numpy_errors._asdict()))
            yield


def lowering_settings() -> tuple[object, ...]:
    """Read the settings that change a program, though not the trace of a user's code."""
    return tuple(_setting(name) for name in _READ_IN_LOWERING)


def lowering_as_here() -> Callable[[], contextlib.AbstractContextManager[None]]:
    """Return a context in which another thread has this one's `lowering_settings`."""
    values = lowering_settings()

    @contextlib.contextmanager
    def applied() -> Iterator[None]:
        with contextlib.ExitStack() as stack:
            for name, value in zip(_READ_IN_LOWERING, values, strict=True):
                stack.enter_context(getattr(jax, name)(value))
            yield

    return applied


def _current_mesh() -> Mesh | None:
    if jax.sharding.get_abstract_mesh().empty:
        return None
    try:
        return jax.sharding.get_mesh()
    except ValueError:  # under a transformation, whose mesh is left alone
        return None


def x64_in_other_threads() -> bool:
    """Return True if float64 is on for the whole process, and so in callbacks' threads."""
    seen: list[bool] = []
    reader = threading.Thread(target=lambda: seen.append(JaxConfig.current().x64))
    reader.start()
    reader.join()
    return seen[0]
