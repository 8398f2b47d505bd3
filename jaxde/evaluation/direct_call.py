"""Call a user's function directly, with its arguments."""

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
    """Make JAX keys from their two words each."""
    return jax.random.wrap_key_data(key_data, impl="threefry2x32")


class DirectCall:
    """Calls `fun(x, *args)` with a NumPy x in the user's structure.

    Unless the user has `insisted` on Python, its first call has the purity check. If that call
    needs JAX's arrays, as `x.at[0]` does, it gets those.

    Attributes:
        needs_jax: Whether it is given JAX's arrays.
        written_for_jax: Whether its first call needed or gave one.
        purity_check: The purity check of its first call, once that has been made.
    """

    def __init__(
        self, fun: Callable[..., Given], args: arguments.Arguments, layout: Layout, insisted: bool
    ) -> None:
        self.needs_jax = False
        self.written_for_jax = False
        self.purity_check: PurityCheck | None = None
        self._fun = fun
        self._args = args
        self._layout = layout
        self._settled = insisted
        self._checks_next = False

    @functools.cached_property
    def _jax_args(self) -> arguments.Arguments:
        return arguments.as_jax_arrays(self._args)

    def _inputs(self, x: np.ndarray, key: tuple[jax.Array, ...]) -> arguments.Arguments:
        if self.needs_jax:
            return (self._layout.unflatten(jnp.asarray(x)), *key, *self._jax_args)
        # A copy, because the function may spoil it.
        return (self._layout.unflatten(x.copy()), *key, *self._args)

    def _checked_call(self, x: np.ndarray, key: tuple[jax.Array, ...]) -> Given:
        self.purity_check = PurityCheck()
        return self.purity_check.call(self._fun, *self._inputs(x, key))

    def _first_call(self, x: np.ndarray, key: tuple[jax.Array, ...]) -> Given:
        try:
            return self._checked_call(x, key)
        except (TypeError, AttributeError):
            self.needs_jax = True
            try:
                return self._checked_call(x, key)
            except Exception:
                self.needs_jax = False
            raise  # the first error is the user's own

    def __call__(self, x: np.ndarray, *key: jax.Array) -> Given:
        if self._checks_next:
            self._checks_next = False
            return self._checked_call(x, key)
        if self._settled:
            return self._fun(*self._inputs(x, key))
        answer = self._first_call(x, key)
        self._settled = True
        parts = answer if isinstance(answer, list | tuple) else [answer]
        self.written_for_jax = self.needs_jax or any(isinstance(one, jax.Array) for one in parts)
        return answer

    def on_own_points(self) -> Callable[..., Given]:
        """Return the quickest equal callable, for points that the function is free to spoil."""
        is_plain = self._settled and not (self.needs_jax or self._layout.structured or self._args)
        return self._fun if is_plain and not self._checks_next else self

    def check_again(self) -> None:
        """Run the purity check on the next call too."""
        self._checks_next = True

    def side_effect(self) -> SideEffect | None:
        """Return the side effect that rules tracing out, if there is one."""
        if self.purity_check is None:
            return SideEffect("could not be tried at any point that keep_feasible allows", None)
        return self.purity_check.side_effect(self.written_for_jax)
