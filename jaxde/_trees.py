"""Flatten pytrees with their dicts in the written order, where JAX would sort the keys."""

import dataclasses
from collections import OrderedDict
from collections.abc import Callable, Iterable
from typing import Any

import jax


class _Written(OrderedDict[Any, Any]):
    """Stands for a plain dict while JAX walks a tree."""


def _plain(keys: Any, values: Any) -> Any:
    return dict(zip(keys, values, strict=True))


jax.tree_util.register_pytree_node(_Written, lambda node: ([*node.values()], tuple(node)), _plain)


@dataclasses.dataclass(frozen=True)
class Structure:
    """Holds the shape of a tree, without its leaves."""

    _definition: Any

    def unflatten(self, leaves: Iterable[Any]) -> Any:
        """Build the tree with these leaves."""
        return self._definition.unflatten(leaves)


def flatten(tree: Any, is_leaf: Callable[[Any], bool] = lambda _: False) -> tuple[list, Structure]:
    """Flatten a tree as `jax.tree.flatten` does, but in the written order."""

    def mark(node: Any) -> Any:
        if type(node) is dict and not is_leaf(node):
            return _Written((key, marked(value)) for key, value in node.items())
        return node

    def marked(tree: Any) -> Any:
        return jax.tree.map(mark, tree, is_leaf=lambda node: type(node) is dict or is_leaf(node))

    leaves, definition = jax.tree.flatten(marked(tree), is_leaf=is_leaf)
    return leaves, Structure(definition)
