"""One program for a whole suite, so that an algorithm is compiled once for all its functions."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np
from jax import lax

from jaxde.objective.compiled import CompiledObjective
from jaxde.objective.tracing import Traced


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class OneOf:
    """One of several traced functions. All runs of a batch share the index, so only it is run."""

    index: Any
    branches: tuple[Traced, ...]

    @property
    def work(self) -> int:
        """The mean for a branch, so that all of them get batches of one shape."""
        return sum(branch.work for branch in self.branches) // len(self.branches)

    def __call__(self, x: Any, fast_sines: bool = False) -> Any:
        branches = [functools.partial(one, fast_sines=fast_sines) for one in self.branches]
        return lax.switch(self.index, branches, x)


def shared(objectives: list[CompiledObjective]) -> list[CompiledObjective]:
    """The same objectives, of one dimension and unconstrained, differing only in their data."""
    examples = {one.value.code: one.value for one in objectives}
    if len(examples) == 1:
        return objectives

    def as_branch(own: Traced) -> Any:
        branches = tuple((examples | {own.code: own}).values())
        return OneOf(np.int32(list(examples).index(own.code)), branches)

    return [dataclasses.replace(one, value=as_branch(one.value)) for one in objectives]
