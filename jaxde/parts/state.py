"""Define an algorithm's state and trials, and the functions that make and update them."""

import functools
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxde import _loops
from jaxde._types import PyTree
from jaxde.operators.crossover import CROSSOVERS, GEOMETRIC, Crossover, components_taken
from jaxde.operators.population import HasValues, Population
from jaxde.operators.repair import REPAIRS, is_inside
from jaxde.operators.varied import Varied, by_name

Memory = TypeVar("Memory")
Tree = TypeVar("Tree")
Controls = dict[str, Array]


class Context(NamedTuple):
    """Holds what the loop tells an algorithm.

    Attributes:
        lower: The lower bounds, of shape (n,).
        upper: The upper bounds.
        nfev: Evaluations so far. In `tell` it includes the trials being told.
        max_evals: The budget.
        generation: Generations finished before this one.
        bias: The constant that a `Problem` adds to every value after the search.
        tol: The caller's tolerance for convergence, if there is one.
    """

    lower: Array
    upper: Array
    nfev: Array
    max_evals: Array
    generation: Array
    bias: Array | float = 0.0
    tol: Array | None = None

    @property
    def progress(self) -> Array:
        """Return the share of the budget that is spent."""
        return self.nfev.astype(self.lower.dtype) / self.max_evals.astype(self.lower.dtype)


class CountingRepairs(Context):
    """Asks `breed` for the control "repaired". It is a type, since users unpack a context."""


class State(NamedTuple, Generic[Memory]):
    """Holds an algorithm between generations. Its arrays keep their shapes and types in a run.

    Attributes:
        population: The members and their fitness.
        traits: Named arrays with a row a member. They travel with a member that migrates.
        memory: Any other pytree of arrays.
    """

    population: Population
    traits: Controls = None  # type: ignore[assignment]
    memory: Memory = None  # type: ignore[assignment]


class _TrialFields(NamedTuple):
    x: Array
    targets: Array = None  # type: ignore[assignment]
    mutated: Array = None  # type: ignore[assignment]
    controls: Controls = None  # type: ignore[assignment]


class Trials(_TrialFields, HasValues):
    """Holds a generation's proposals, with a row for each key that `ask` was given.

    Only `x` is needed. The loop fills in the rest before `tell` sees it.

    Attributes:
        x: The points to evaluate.
        targets: The points that they challenge. Default: the population, row by row; or NaN, if
            there are more trials than members.
        mutated: The share of components from the mutant. Default: the share that differ.
        controls: F, CR and whatever else made each trial, for `tell` and for recording.

    In `tell`, trials also have `values`, the function's own less `context.bias`, and `violations`,
    the total by which each misses the constraints. Like the fitness, both are infinite for a NaN,
    and NaN for a trial that was not evaluated. So has the population in `init`.
    """

    def _replace(self, **changes: PyTree) -> Self:
        return super()._replace(**changes)._attach(self._compute_values)


def for_each_member(make: Callable[..., Trials], keys: Array, *rows: Any) -> Trials:
    """Call `make(key, i, *row)` for each member.

    Returns:
        The trials, stacked with a row for each key.
    """
    return jax.vmap(make)(keys, jnp.arange(len(keys), dtype=np.int32), *rows)


def breed(
    key: Array,
    target: Array,
    mutant: Array,
    crossover: str | Varied | Crossover,
    repair: str | Varied,
    context: Context,
    **controls: ArrayLike,
) -> Trials:
    """Make one trial: cross the target with its mutant at the rate `CR=`, and repair the result.

    `crossover` is a name or a function, and `repair` a name. All `controls` are kept with the
    trial, so that `tell` can learn from them.

    Returns:
        `Trials` for one point, with its target, its mutated share and its controls.
    """
    CR = controls["CR"]
    if isinstance(crossover, str | Varied):
        trial = by_name(crossover, lambda name: CROSSOVERS[name](key, target, mutant, CR))
        taken = by_name(crossover, lambda name: components_taken(name, key, CR, len(target)))
        is_exponential = by_name(crossover, lambda name: name in (*GEOMETRIC, "exp-scaled"))
    else:
        is_exponential = False
        trial = crossover(key, target, mutant, CR)
        zeros = jnp.zeros(target.shape, np.float32)
        # The same draws on zeros and ones show what came from the mutant, even where the two agree.
        taken = crossover(key, zeros, jnp.ones_like(zeros), CR).sum()
    mutated = taken.astype(target.dtype) / len(target)
    controls.setdefault("exp_share", is_exponential)
    box = (context.lower, context.upper)
    if isinstance(context, CountingRepairs):
        controls.setdefault("repaired", jnp.mean(~is_inside(trial, *box), dtype=target.dtype))
    return Trials(
        x=by_name(repair, lambda name: REPAIRS[name](key, trial, target, *box)),
        targets=target,
        mutated=mutated,
        controls={name: jnp.asarray(value, target.dtype) for name, value in controls.items()},
    )


def inherit(traits: dict[str, Array], trials: Trials, accepted: Array) -> dict[str, Array]:
    """Let each accepted trial pass on the controls that made it.

    Returns:
        The new traits, with the names of the old.
    """
    return {name: jnp.where(accepted, trials.controls[name], old) for name, old in traits.items()}


def _either(condition: Array, a: Array, b: Array) -> Array:
    if a is b and isinstance(a, Array) and not jnp.ndim(condition):
        return a  # states have most arrays in common, and each selection takes time to compile
    return jnp.where(condition, a, b)


def choose(condition: Array, if_true: Tree, if_false: Tree) -> Tree:
    """Apply `jnp.where` to whole pytrees.

    As there, a mask lines up with each array's last axis. To choose rows, use `mask[:, None]`.

    Returns:
        A pytree of the structure that both have.

    Examples:
        >>> choose(jnp.array([True, False]), {"F": jnp.ones(2)}, {"F": jnp.zeros(2)})["F"].tolist()
        [1.0, 0.0]
    """
    return jax.tree.map(functools.partial(_either, condition), if_true, if_false)


def rarely(condition: Array, change: Callable[[Tree], Tree], state: Tree) -> Tree:
    """Apply `change` if the condition holds, at no cost in a generation where it holds for no run.

    In a batch, `lax.cond` would compute the change every time. This is a loop of one iteration or
    none.

    Returns:
        `change(state)` or `state`.
    """
    return _loops.while_loop(
        lambda carry: carry[0],
        lambda carry: (carry[0] & False, change(carry[1])),
        (condition, state),
    )[1]
