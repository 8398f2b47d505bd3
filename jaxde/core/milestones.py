"""Record the best error after exact numbers of evaluations, as competitions ask for it."""

import dataclasses
from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxde._checks import check_count
from jaxde._types import Given
from jaxde.core.recording import Moment, Record, Recorder
from jaxde.operators.population import take
from jaxde.operators.series import running_least
from jaxde.parts import choose


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Milestones(Recorder):
    """Records a point for each count, and one for the evaluation that first reached the target."""

    counts: tuple[int, ...] = ()

    @classmethod
    def at(cls, given: Given, n: int) -> "Milestones":
        """Read `record_at=`: the counts, or a function that gives them for n variables."""
        listed = given(n) if callable(given) else given
        if not isinstance(listed, Iterable) or isinstance(listed, str):
            raise ValueError(f"record_at must be a list of numbers of evaluations, not {listed!r}.")
        counts = sorted({check_count("each of record_at", count) for count in listed})
        if not counts:
            raise ValueError(
                "record_at is empty: give it a number of evaluations, or leave it out."
            )
        return cls(("best",), len(counts) + 1, tuple(counts))

    def begin(self, now: Moment) -> Record:
        nothing = jnp.zeros((self.points, 1), now.dtype)
        empty = Record(jnp.zeros((self.points, 2), np.int32), nothing, nothing)
        return self.update(empty, now, now.nfev, jnp.asarray(True))

    def update(self, record: Record, now: Moment, progress: Array, running: Array) -> Record:
        before, errors, hits = now.errors
        best_so_far = running_least(errors)
        first_hit = before + 1 + lax.argmax(hits, 0, np.int32)
        # A count of 0 is never due.
        counts = jnp.append(np.array(self.counts, np.int32), jnp.where(hits.any(), first_hit, 0))
        due = running & (counts > before) & (counts <= now.nfev)

        place_in_batch = jnp.clip(counts - before - 1, 0, len(errors) - 1)
        new = Record(
            clock=jnp.stack([counts, jnp.full_like(counts, now.nit)], axis=1),
            totals=take(best_so_far, place_in_batch)[:, None],
            weights=jnp.ones_like(record.weights),
        )
        return choose(due[:, None], new, record)
