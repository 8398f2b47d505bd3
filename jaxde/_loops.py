"""Loops that also work under the caller's mesh and `shard_map`."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax

from jaxde import _trees

Carry = TypeVar("Carry")


def varying(tree: Carry) -> Carry:
    """The tree as one that differs between devices, as a loop's state must from its first turn."""
    axes = jax.sharding.get_abstract_mesh().manual_axes

    def cast(leaf: Any) -> Any:
        already = jax.typeof(leaf).manual_axis_type.varying
        missing = tuple(axis for axis in axes if axis not in already)
        return lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(cast, tree) if axes else tree


def while_loop(
    goes_on: Callable[[Carry], Any], turn: Callable[[Carry], Carry], first: Carry
) -> Carry:
    """`lax.while_loop`."""
    return lax.while_loop(goes_on, lambda carry: varying(turn(carry)), varying(first))


def once_if(condition: jax.Array, turn: Callable[[Carry], Carry], first: Carry) -> Carry:
    """`turn(first)` if the condition holds, and otherwise `first`."""
    return lax.cond(condition, lambda carry: varying(turn(carry)), varying, first)


def with_automatic_axes(function: Callable[..., Any], arguments: dict[str, Any]) -> Any:
    """`function(**arguments)`, with the compiler placing what explicit axes would ask about."""
    leaves, structure = _trees.flatten(arguments)
    traced = {k: leaf for k, leaf in enumerate(leaves) if isinstance(leaf, jax.core.Tracer)}

    def call(traced: dict[int, Any]) -> Any:
        return function(**structure.unflatten([traced.get(*pair) for pair in enumerate(leaves)]))

    return jax.sharding.auto_axes(call, out_sharding=jax.sharding.PartitionSpec())(traced)


def stored(tree: Carry) -> Carry:
    """The same values, written to memory once.

    XLA would otherwise compute them anew in each kernel that reads them. Those kernels would then
    still read the arrays behind them, which could not be updated in place.
    """
    return lax.optimization_barrier(tree)
