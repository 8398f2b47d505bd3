"""Direct calls of a user's function, under the caller's own JAX settings."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxde.objective import arguments
from jaxde.objective.caller import Settings
from jaxde.problems.layout import Layout

_FAILED = object()


class Direct:
    """`fun(x, *args)` with a NumPy x in the user's structure. It can be pickled for a pool.

    Unless `settled`, a function whose first call needs JAX's arrays, as `x.at[0]` does, gets those.
    """

    def __init__(
        self, fun: Callable[..., Any], args: tuple[Any, ...], layout: Layout, settled: bool
    ) -> None:
        self._fun, self._args, self._layout, self._settled = fun, args, layout, settled
        self.needs_jax = False

    @functools.cached_property
    def _jax_args(self) -> tuple[Any, ...]:
        return arguments.as_jax_arrays(self._args)

    def _with_jax(self, x: np.ndarray, *key: Any) -> Any:
        return self._fun(self._layout.unflatten(jnp.asarray(x)), *key, *self._jax_args)

    def _second_try(self, x: np.ndarray, *key: Any) -> Any:
        try:
            return _FAILED if self._settled else self._with_jax(x, *key)
        except Exception:  # the first error is the user's own
            return _FAILED

    def __call__(self, x: np.ndarray, *key: Any) -> Any:
        if self.needs_jax:
            return self._with_jax(x, *key)
        try:
            answer = self._fun(self._layout.unflatten(x.copy()), *key, *self._args)
        except (TypeError, AttributeError):
            if (answer := self._second_try(x, *key)) is _FAILED:
                raise
            self.needs_jax = True
        self._settled = True
        return answer


def as_keys(words: Any) -> jax.Array:
    """JAX keys from their words."""
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def call_in_worker(direct: Direct, settings: Settings, job: Any) -> Any:
    """One call in a pool, whose threads and processes lack the caller's settings."""
    with settings.applied():
        return direct(job[0], as_keys(job[1])) if isinstance(job, tuple) else direct(job)
