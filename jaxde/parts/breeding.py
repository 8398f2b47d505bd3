"""From a mutant to a trial: the steps that all algorithms share."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxde.operators.crossover import CROSSOVERS, Crossover
from jaxde.operators.repair import REPAIRS
from jaxde.parts.state import Context, Trials


def for_each_member(make: Callable[..., Trials], keys: Array, *rows: Any) -> Trials:
    """Call `make(key, i, *row)` for each member."""
    return jax.vmap(make)(keys, jnp.arange(len(keys), dtype=np.int32), *rows)


def breed(
    key: Array,
    target: Array,
    mutant: Array,
    crossover: str | Crossover,
    repair: str,
    context: Context,
    **controls: ArrayLike,
) -> Trials:
    """One trial: the target crossed with its mutant at the rate `CR=`, and repaired.

    `crossover` is a name or a function, and `repair` a name. All `controls` are kept with the
    trial, so that `tell` can learn from them.
    """
    cross = CROSSOVERS[crossover] if isinstance(crossover, str) else crossover
    trial = cross(key, target, mutant, controls["CR"])
    # The same draws on zeros and ones show what came from the mutant, even where the two agree.
    named = isinstance(crossover, str)
    zeros = jnp.zeros(target.shape, bool if named else np.float32)
    taken = cross(key, zeros, jnp.ones_like(zeros), controls["CR"]).sum(
        dtype=np.int32 if named else None
    )
    mutated = taken.astype(target.dtype) / len(target)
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
