"""Refining an answer with L-BFGS, inside the bounds and the budget."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxde.core.step import Outcome, choose, reached_target
from jaxde.core.stopping import Status
from jaxde.core.task import Task
from jaxde.objective.values import Values, fitness

_MOST_FAILURES = 12  # in a row; each shortens the step fourfold


class Descent(NamedTuple):
    """L-BFGS between evaluations. Its own line search would know neither bounds nor budget."""

    outcome: Outcome
    memory: Any
    step: Array
    failures: Array
    started: Array


def _lbfgs() -> Any:
    import optax  # slow to import

    return optax.scale_by_lbfgs()


def is_differentiable(task: Task) -> bool:
    """Whether JAX can take the objective's gradient."""
    try:
        jax.eval_shape(jax.grad(lambda x: task.objective.at(x).fun), task.space.lower)
    except (ValueError, TypeError, NotImplementedError):
        return False
    return True


def stencil(task: Task, x: Array) -> Array:
    """x, and for each variable a point beside it that is still inside the bounds."""
    space = task.space
    scale = jnp.maximum(abs(x), 1e-3 * (space.start_upper - space.start_lower))
    reach = float(jnp.finfo(x.dtype).eps) ** 0.5 * scale
    moved = jnp.where(x + reach <= space.upper, x + reach, jnp.maximum(x - reach, space.lower))
    beside = jnp.where(jnp.eye(len(x), dtype=bool), space.decode(moved)[None], x[None])
    return jnp.concatenate([x[None], beside])


def differences(points: Array, values: Values) -> tuple[Values, Array]:
    """The values and the gradient at the first point of a stencil."""
    gradient = (values.fun[1:] - values.fun[0]) / (jnp.diagonal(points[1:]) - points[0])
    return jax.tree.map(lambda column: column[0], values), gradient


def begin(outcome: Outcome) -> Descent:
    """A descent from a search's answer."""
    zero = jnp.zeros((), np.int32)
    return Descent(outcome, _lbfgs().init(outcome.x), jnp.zeros_like(outcome.x), zero, zero > 0)


def candidate(task: Task, descent: Descent) -> Array:
    """The next point to evaluate."""
    return jnp.clip(descent.outcome.x + descent.step, task.space.lower, task.space.upper)


def goes_on(task: Task, descent: Descent, cost: Any) -> Array:
    """Whether another evaluation is affordable and promising."""
    outcome = descent.outcome
    moves = ~descent.started | jnp.any(candidate(task, descent) != outcome.x)
    affordable = outcome.nfev <= task.limits.max_evals - cost
    hopeful = jnp.isfinite(outcome.values.fun) & (descent.failures < _MOST_FAILURES)
    return moves & affordable & hopeful & (outcome.status != Status.TARGET.value)


def update(task: Task, descent: Descent, values: Values, gradient: Array, cost: Any) -> Descent:
    """Move to the candidate if the feasibility rules prefer it; otherwise shorten the step."""
    space, old, x = task.space, descent.outcome, candidate(task, descent)
    rank = fitness(values)
    pinned = ((x <= space.lower) & (gradient > 0)) | ((x >= space.upper) & (gradient < 0))
    pinned |= ~jnp.isfinite(gradient) | (False if space.integer is None else space.integer)
    gradient = jnp.where(pinned, 0, gradient)
    direction, memory = _lbfgs().update(gradient, descent.memory, x)
    downhill = jnp.sum(direction * gradient) > 0
    direction = jnp.where(downhill & jnp.isfinite(direction).all(), direction, gradient)

    better = rank < old.fitness
    status = jnp.where(reached_target(task, values), Status.TARGET.value, old.status)
    improved = old._replace(x=x, values=values, fitness=rank, status=status)
    outcome = choose(better, improved, old)
    outcome = outcome._replace(nfev=old.nfev + cost)
    started = jnp.asarray(True)
    moved = Descent(
        outcome, memory, jnp.where(pinned, 0, -direction), 0 * descent.failures, started
    )
    stayed = Descent(outcome, descent.memory, descent.step / 4, descent.failures + 1, started)
    return choose(better | ~descent.started, moved, stayed)


def descend(task: Task, descent: Descent, steps: Any, automatic: bool) -> Descent:
    """Up to `steps` steps. An automatic gradient costs one evaluation, differences n + 1."""
    cost = 1 if automatic else len(descent.step) + 1

    def value_first(x: Array) -> tuple[Array, Values]:
        values = task.objective.at(x)
        return values.fun, values

    def turn(carry: tuple[Array, Descent]) -> tuple[Array, Descent]:
        x = candidate(task, carry[1])
        if automatic:
            gradient, values = jax.grad(value_first, has_aux=True)(x)
        else:
            points = stencil(task, x)
            values, gradient = differences(points, task.objective(points))
        return carry[0] + 1, update(task, carry[1], values, gradient, cost)

    def more(carry: tuple[Array, Descent]) -> Array:
        return (carry[0] < steps) & goes_on(task, carry[1], cost)

    return lax.while_loop(more, turn, (jnp.int32(0), descent))[1]


@jax.jit
def _next_stencil(task: Task, descent: Descent) -> tuple[Array, Array]:
    return goes_on(task, descent, len(descent.step) + 1), stencil(task, candidate(task, descent))


@jax.jit
def _absorb_stencil(task: Task, descent: Descent, points: Array, values: Values) -> Descent:
    return update(task, descent, *differences(points, values), len(points))


def step_on_host(task: Task, descent: Descent, evaluate: Callable[[np.ndarray], Values]) -> Descent:
    """One step by differences, for a function that is called from Python."""
    worthwhile, points = _next_stencil(task, descent)
    return (
        _absorb_stencil(task, descent, points, evaluate(np.asarray(points)))
        if worthwhile
        else descent
    )
