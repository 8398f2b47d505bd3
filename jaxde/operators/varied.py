"""Let the runs of one batch have different operators: a name becomes a number that is traced."""

import dataclasses
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxde._types import Numbers


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Varied:
    """Holds each run's choice, as an index into the names that its batch uses."""

    index: Numbers
    names: tuple[str, ...] = dataclasses.field(metadata={"static": True})

    def pick(self, options: Sequence[Numbers]) -> Numbers:
        """Select the run's option, given one for each name."""
        chosen = options[0]
        for place, option in enumerate(options):
            if option is not options[0]:
                chosen = jnp.where(self.index == place, option, chosen)
        return chosen


def of_each_run(given: Sequence[str]) -> str | Varied:
    """Return the name that all runs have, or else each one's choice."""
    names, index = np.unique(given, return_inverse=True)
    if len(names) == 1:
        return given[0]
    return Varied(index.astype(np.int32), tuple(names.tolist()))


def by_name(name: str | Varied, compute: Callable[[str], Numbers]) -> Numbers:
    """Return `compute(name)`. A name that varies costs a call for each name in the batch."""
    if isinstance(name, str):
        return compute(name)
    return name.pick([compute(one) for one in name.names])
