"""Sum the area over a run's convergence curve, exactly, as its evaluations are made."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde._checks import check_number
from jaxde._types import Given, Numbers
from jaxde.core.recording import Errors
from jaxde.operators.series import running_least

USUAL_LIMITS = (1e-8, 1e2)
_WIDEST = (1e-30, 1e30)  # which float32 can hold


def check_limits(name: str, value: Given) -> tuple[float, float] | None:
    """Read `aocc=`, which is True, False, or the lower and upper limit of the error."""
    if value is None or isinstance(value, bool | np.bool_):
        return USUAL_LIMITS if value else None
    limits = list(value) if isinstance(value, Iterable) and not isinstance(value, str) else []
    if len(limits) != 2:
        raise ValueError(f"{name} must be True or two limits such as (1e-8, 1e2), not {value!r}.")
    low, high = (check_number(f"each limit of {name}", limit, *_WIDEST) for limit in limits)
    if low >= high:
        raise ValueError(f"the lower limit of {name} must be below the upper, not {value!r}.")
    return low, high


class Aocc(NamedTuple):
    """Holds what scales a run's errors and evaluations to the unit square."""

    low: Numbers
    high: Numbers
    log_range: Numbers
    budget: Numbers

    @classmethod
    def of(cls, limits: tuple[float, float], budget: int) -> "Aocc":
        """Make the scales for these limits of the error."""
        low, high = limits
        return cls(low, high, math.log(high) - math.log(low), budget)

    def gain(self, made: Errors) -> Array:
        """Return the area that these evaluations add.

        Each improvement is credited with the whole rest of the budget. So a run that stops early
        needs no last term, and only improvements are rounded into the sum.
        """
        best_so_far = jnp.append(made.best_before, running_least(made.errors))
        logs = jnp.log(jnp.clip(best_so_far, self.low, self.high))
        falls = (logs[:-1] - logs[1:]) / self.log_range
        remaining = self.budget - made.nfev_before - jnp.arange(len(falls), dtype=np.int32)
        shares = jnp.maximum(remaining, 0).astype(falls.dtype) / self.budget.astype(falls.dtype)
        return jnp.sum(falls * shares)
