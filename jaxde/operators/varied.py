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


def of_each_run(given: Sequence[str], names: tuple[str, ...]) -> str | Varied:
    """Return each run's choice among `names`, or the name itself if there is only one."""
    index = np.array([names.index(name) for name in given], np.int32)
    return names[0] if len(names) == 1 else Varied(index, names)


def names_of(name: str | Varied) -> tuple[str, ...]:
    """Return the names that a batch uses."""
    return (name,) if isinstance(name, str) else name.names


def by_name(name: str | Varied, compute: Callable[[str], Numbers]) -> Numbers:
    """Return `compute(name)`. A name that varies costs a call for each name in the batch."""
    if isinstance(name, str):
        return compute(name)
    return name.pick([compute(one) for one in name.names])
