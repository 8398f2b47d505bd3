"""Keep a user's algorithm to the bounds and to a true count of its evaluations.

A program cannot raise, so a run that breaks a rule ends with a status, and the host raises. The
tests hold jaxde's own algorithms to the same rules, so their programs carry no guard.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde._types import Numbers
from jaxde.core import stopping
from jaxde.core.stopping import Status
from jaxde.core.task import Task
from jaxde.parts import Algorithm
from jaxde.spec.space import Space

_FAULTS = (Status.OUT_OF_BOUNDS, Status.MISCOUNTED)
_ROUNDINGS = 4  # by which a repaired point may miss a bound


class BrokenRule(ValueError):
    """Reports that an algorithm has left the bounds, or has miscounted."""


def is_unbounded(algorithm: Algorithm) -> bool:
    """Return True if the algorithm was told to leave the bounds, which every table then shows."""
    inner = [one for one in algorithm._settings().values() if isinstance(one, Algorithm)]
    repair = getattr(algorithm, "repair", None)
    return (isinstance(repair, str) and repair == "none") or any(map(is_unbounded, inner))


def outside(space: Space, x: Array) -> Array:
    """Flag the components that lie beyond a bound, by more than rounding."""
    ends = jnp.stack([space.lower, space.upper])
    sizes = jnp.max(jnp.where(jnp.isfinite(ends), abs(ends), 0), axis=0)
    slack = _ROUNDINGS * jnp.finfo(x.dtype).eps * sizes
    return (x < (space.lower - slack)[None]) | (x > (space.upper + slack)[None])


def fault_of_first_points(task: Task, x: Array) -> Array:
    """Return the status for the points of a `start` function: a fault, or `RUNNING`."""
    is_wrong = outside(task.space, x) | ~jnp.isfinite(x)
    return jnp.where(is_wrong.any(), Status.OUT_OF_BOUNDS.value, 0).astype(np.int32)


def fault_of_trials(task: Task, x: Array, evaluated: Array, claimed: Numbers) -> Array:
    """Return the status for a generation with `claimed` evaluations: a fault, or `RUNNING`."""
    fault = jnp.zeros((), np.int32)
    if not is_unbounded(task.algorithm):
        has_left = (outside(task.space, x) & evaluated[:, None]).any()
        fault = jnp.where(has_left, Status.OUT_OF_BOUNDS.value, fault)
    return jnp.where((claimed < 1) | (claimed > len(x)), Status.MISCOUNTED.value, fault)


def refuse_faults(algorithm: Algorithm, status: Numbers) -> None:
    """Raise if any of these runs of the algorithm has broken a rule."""
    for fault in _FAULTS:
        if (np.asarray(status) == fault).any():
            message = stopping.message(fault, success=False, feasible=True)
            raise BrokenRule(f"{type(algorithm).__name__} was stopped. {message}")
