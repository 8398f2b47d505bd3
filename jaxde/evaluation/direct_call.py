"""Direct calls of a user's function."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxde._types import Given, Numbers
from jaxde.spec.layout import Layout
from jaxde.tracing import arguments
from jaxde.tracing.purity.check import PurityCheck
from jaxde.tracing.purity.side_effects import SideEffect


def as_keys(key_data: Numbers) -> jax.Array:
    """JAX keys from their two words each."""
    return jax.random.wrap_key_data(key_data, impl="threefry2x32")


class DirectCall:
    """`fun(x, *args)` with a NumPy x in the user's structure. It can be pickled for a pool.

    Unless the user has `insisted` on Python, its first call is watched; and if that call needs
    JAX's arrays, as `x.at[0]` does, it gets those.

    Attributes:
        needs_jax: Whether it is given JAX's arrays.
        written_for_jax: Whether its first call needed or gave one.
        watch: What its first call showed, once that has been made.
    """

    def __init__(
        self, fun: Callable[..., Given], args: arguments.Arguments, layout: Layout, insisted: bool
    ) -> None:
        self.needs_jax = False
        self.written_for_jax = False
        self.watch: PurityCheck | None = None
        self._fun = fun
        self._args = args
        self._layout = layout
        self._settled = insisted
        self._watches_next = False

    @functools.cached_property
    def _jax_args(self) -> arguments.Arguments:
        return arguments.as_jax_arrays(self._args)

    def _inputs(self, x: np.ndarray, key: tuple[jax.Array, ...]) -> arguments.Arguments:
        if self.needs_jax:
            return (self._layout.unflatten(jnp.asarray(x)), *key, *self._jax_args)
        # A copy, because the function may spoil it.
        return (self._layout.unflatten(x.copy()), *key, *self._args)

    def _watched(self, x: np.ndarray, key: tuple[jax.Array, ...]) -> Given:
        self.watch = PurityCheck()
        return self.watch.call(self._fun, *self._inputs(x, key))

    def _first_call(self, x: np.ndarray, key: tuple[jax.Array, ...]) -> Given:
        try:
            return self._watched(x, key)
        except (TypeError, AttributeError):
            self.needs_jax = True
            try:
                return self._watched(x, key)
            except Exception:
                self.needs_jax = False
            raise  # the first error is the user's own

    def __call__(self, x: np.ndarray, *key: jax.Array) -> Given:
        if self._watches_next:
            self._watches_next = False
            return self._watched(x, key)
        if self._settled:
            return self._fun(*self._inputs(x, key))
        answer = self._first_call(x, key)
        self._settled = True
        parts = answer if isinstance(answer, list | tuple) else [answer]
        self.written_for_jax = self.needs_jax or any(isinstance(one, jax.Array) for one in parts)
        return answer

    def check_again(self) -> None:
        """Watch the next call too."""
        self._watches_next = True

    def side_effect(self) -> SideEffect | None:
        """What rules tracing it out."""
        if self.watch is None:
            return SideEffect("could not be tried at any point that keep_feasible allows", None)
        return self.watch.side_effect(self.written_for_jax)
