"""Provide loops that also work under the caller's mesh and `shard_map`."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from jaxde import _jax_internals, _trees

Carry = TypeVar("Carry")


def varying(tree: Carry) -> Carry:
    """Mark a tree as differing between devices, as a loop's state must from the start."""
    axes = jax.sharding.get_abstract_mesh().manual_axes

    def cast(leaf: Any) -> Any:
        already = _jax_internals.varying_axes(jax.typeof(leaf))
        missing = tuple(axis for axis in axes if axis not in already)
        return lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(cast, tree) if axes else tree


def while_loop(cond: Callable[[Carry], Any], body: Callable[[Carry], Carry], first: Carry) -> Carry:
    """Run `lax.while_loop`."""
    return lax.while_loop(cond, lambda carry: varying(body(carry)), varying(first))


def counted_while_loop(
    cond: Callable[[jax.Array, Carry], jax.Array],
    body: Callable[[jax.Array, Carry], tuple[jax.Array, Carry]],
    first: Carry,
) -> Carry:
    """Run `lax.while_loop` with a counter beside the carry, which the body advances."""
    _, last = lax.while_loop(
        lambda pair: cond(*pair), lambda pair: varying(body(*pair)), varying((jnp.int32(0), first))
    )
    return last


def once_if(condition: jax.Array, body: Callable[[Carry], Carry], first: Carry) -> Carry:
    """Return `body(first)` if the condition holds, and otherwise `first`."""
    return lax.cond(condition, lambda carry: varying(body(carry)), varying, first)


def with_automatic_axes(function: Callable[..., Any], arguments: dict[str, Any]) -> Any:
    """Call `function(**arguments)` with the mesh's explicit axes left to the compiler."""
    leaves, structure = _trees.flatten(arguments)
    traced = {k: leaf for k, leaf in enumerate(leaves) if isinstance(leaf, _jax_internals.Tracer)}

    def call(traced: dict[int, Any]) -> Any:
        return function(**structure.unflatten([traced.get(*pair) for pair in enumerate(leaves)]))

    return jax.sharding.auto_axes(call, out_sharding=jax.sharding.PartitionSpec())(traced)


def stored(tree: Carry) -> Carry:
    """Force the values to be written to memory once.

    XLA would otherwise compute them anew in each kernel that reads them. Those kernels would then
    still read the arrays behind them, which could not be updated in place.
    """
    return lax.optimization_barrier(tree)
