"""From a mutant to a trial: the steps that all algorithms share."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxde.operators.crossover import CROSSOVERS, Crossover, components_taken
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
    CR = controls["CR"]
    if isinstance(crossover, str):
        trial = CROSSOVERS[crossover](key, target, mutant, CR)
        taken = components_taken(crossover, key, CR, len(target))
    else:
        trial, zeros = crossover(key, target, mutant, CR), jnp.zeros(target.shape, np.float32)
        # The same draws on zeros and ones show what came from the mutant, even where the two agree.
        taken = crossover(key, zeros, jnp.ones_like(zeros), CR).sum()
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
