"""When a run ends, and why."""

import dataclasses
import enum
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


class Status(enum.IntEnum):
    """Why a run ended. Tables show the name in lower case."""

    RUNNING = 0
    TARGET = 1
    CONVERGED = 2
    MAX_EVALS = 3
    MAX_GENERATIONS = 4
    MAX_TIME = 5
    CALLBACK = 6
    ALL_NAN = 7
    FLAT = 8
    STALLED = 9
    INTERRUPTED = 10


class Limits(NamedTuple):
    """A rule that is None is not compiled at all."""

    max_evals: Any
    max_generations: Any
    target: Any  # for the error; -inf for none
    least_error: Any  # a lower one shows that f_opt is wrong, and is no success
    min_variance: Any = None
    tol: Any = None


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Reserve:
    """The evaluations that a noisy run keeps back, to choose and to measure its answer."""

    evaluations: int

    FEWEST: ClassVar[int] = 8
    MOST: ClassVar[int] = 512

    @classmethod
    def within(cls, budget: int, pop_size: int) -> "Reserve":
        """A power of two near a tenth of the budget, so that most budgets share a program."""
        if budget < pop_size + cls.FEWEST:
            raise ValueError(f"noisy=True needs max_evals of at least {pop_size + cls.FEWEST}.")
        room = min(max(budget // 8, cls.FEWEST), cls.MOST, budget - pop_size)
        return cls(1 << room.bit_length() - 1)


def first_reason(*reasons: tuple[Any, Status]) -> Array:
    """The status of the first condition that holds."""
    status = jnp.asarray(Status.RUNNING.value, np.int32)
    for holds, reason in reversed(reasons):
        status = jnp.where(holds, np.int32(reason.value), status)
    return status
