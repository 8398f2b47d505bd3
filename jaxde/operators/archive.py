"""Keep an archive of defeated parents, from which a mutation may subtract one."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.operators import draws
from jaxde.operators.population import Population, other_than, take
from jaxde.operators.series import running_sum


class Archive(NamedTuple):
    """Holds defeated parents, in the first `filled` rows of `x` (Zhang and Sanderson 2009)."""

    x: Array
    filled: Array

    @classmethod
    def empty(cls, rows: int, like: Array) -> "Archive":
        """Make room for `rows` points such as `like`; at least one, so that it can be indexed.

        Returns:
            An archive with no entries.
        """
        return cls(jnp.zeros((max(rows, 1), len(like)), like.dtype), jnp.zeros((), np.int32))

    def add(
        self, keys: Array, points: Array, chosen: Array, limit: Array | int, *, favour_new: bool
    ) -> "Archive":
        """Append the chosen points, in order, while there are fewer than `limit`.

        After that, with `favour_new` each overwrites a random entry, as in Tanabe's program.
        Otherwise a uniform subset of old and new survives, as in JADE (by reservoir sampling).

        Returns:
            The new archive.
        """
        arrivals = running_sum(chosen.astype(bool))
        place = self.filled + arrivals - 1
        span = jnp.maximum(jnp.where(favour_new, limit, place + 1), 1)
        drawn = jax.vmap(lambda key, span: draws.below(key, "archive", span))(keys, span)
        slot = jnp.where(place < limit, place, drawn)
        slot = jnp.where(chosen & (slot < limit), slot, len(self.x))
        # The last arrival owns a slot. Scattering rows instead would race on an accelerator.
        members = jnp.arange(len(points), dtype=np.int32)
        owner = jnp.full(len(self.x), -1, np.int32).at[slot].max(members, mode="drop")
        x = jnp.where((owner >= 0)[:, None], take(points, jnp.maximum(owner, 0)), self.x)
        return Archive(x, jnp.minimum(self.filled + arrivals[-1], limit))

    def pick_beside(self, key: Array, population: Population, taken: Sequence[Array]) -> Array:
        """Draw a uniform point of the population or the archive, but no member in `taken`.

        Returns:
            One point.
        """
        index = other_than(key, "r2", population.members + self.filled, taken)
        return self._take_beside(population, index)

    def _take_beside(self, population: Population, index: Array) -> Array:
        """Return a point by its index among the members and, after them, the entries."""
        x, members = population.x, population.members
        return jnp.where(
            index < members,
            take(x, jnp.minimum(index, len(x) - 1)),
            take(self.x, jnp.maximum(index - members, 0)),
        )

    def cut(self, limit: Array | int) -> "Archive":
        """Drop the entries past `limit`.

        Returns:
            The new archive.
        """
        return self._replace(filled=jnp.minimum(self.filled, limit))
