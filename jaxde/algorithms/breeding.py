"""From a mutant to a trial: the steps that all algorithms share."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.algorithms.base import Context, Trials
from jaxde.operators import draws
from jaxde.operators.crossover import CROSSOVERS
from jaxde.operators.repair import REPAIRS


def for_each_member(make: Callable[..., Trials], keys: Array, *rows: Any) -> Trials:
    """Call `make(key, i, *row)` for each member."""
    return jax.vmap(make)(keys, jnp.arange(len(keys), dtype=np.int32), *rows)


def plug_in(role: str, function: Callable[..., Array], like: Array) -> Callable[..., Array]:
    """Give a user's operator a key of its own, and check that it returns one point."""

    def call(key: Array, *arguments: Any) -> Array:
        point = jnp.asarray(function(draws.subkey(key, role), *arguments), like.dtype)
        if point.shape != like.shape:
            raise ValueError(
                f"{role} must return one point of shape {like.shape}, not shape {point.shape}."
            )
        return point

    return call


def breed(
    key: Array,
    target: Array,
    mutant: Array,
    crossover: Any,
    repair: str,
    context: Context,
    **controls: Any,
) -> Trials:
    """Cross one target with its mutant at the rate `controls["CR"]`, and repair the result."""
    cross = CROSSOVERS[crossover] if isinstance(crossover, str) else crossover
    trial = cross(key, target, mutant, controls["CR"])
    # The same draws on zeros and ones show what came from the mutant, even where the two agree.
    zeros = jnp.zeros(target.shape, np.float32)
    mutated = cross(key, zeros, zeros + 1, controls["CR"]).sum().astype(target.dtype) / len(target)
    controls.setdefault("exp_share", crossover in ("exp", "exp-scaled"))
    return Trials(
        x=REPAIRS[repair](key, trial, target, context.lower, context.upper),
        targets=target,
        mutated=mutated,
        controls={name: jnp.asarray(value, target.dtype) for name, value in controls.items()},
    )


def inherit(traits: dict[str, Array], trials: Trials, accepted: Array) -> dict[str, Array]:
    """Let each accepted trial pass on the controls that made it."""
    return {name: jnp.where(accepted, trials.controls[name], old) for name, old in traits.items()}
