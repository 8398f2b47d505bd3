"""Give a whole suite one executable, so that an algorithm is compiled once for all of it."""

import dataclasses
import functools

import jax
import numpy as np
from jax import Array, lax

from jaxde._types import Numbers
from jaxde.objective.compiled import CompiledObjective
from jaxde.tracing.traced import Traced


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class OneOf:
    """Runs one of several traced functions. A batch shares the index, so no other is run."""

    index: Numbers
    branches: tuple[Traced, ...]

    @property
    def work(self) -> int:
        """Return the mean work of a branch, so that all get batches of one shape."""
        return sum(branch.work for branch in self.branches) // len(self.branches)

    @property
    def length(self) -> int:
        """Count the operations of all branches, since all are compiled."""
        return sum(branch.length for branch in self.branches)

    def __call__(self, x: Array, fast_sines: bool = False) -> Array:
        branches = [functools.partial(one, fast_sines=fast_sines) for one in self.branches]
        return lax.switch(self.index, branches, x)


def shared(objectives: list[CompiledObjective]) -> list[CompiledObjective]:
    """Make unconstrained objectives of one dimension differ only in their data."""
    examples = {one.value.code: one.value for one in objectives}
    if len(examples) == 1:
        return objectives

    def as_branch(objective: CompiledObjective) -> CompiledObjective:
        own = objective.value
        # The other branches need data of the right shape, though they never run.
        branches = tuple((examples | {own.code: own}).values())
        index = np.int32(list(examples).index(own.code))
        return dataclasses.replace(objective, value=OneOf(index, branches))  # type: ignore[arg-type]

    return [as_branch(one) for one in objectives]
