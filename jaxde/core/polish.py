"""Refining an answer with L-BFGS, inside the bounds and the budget, and along the constraints."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde import _loops
from jaxde.core.step import Outcome, reached_target
from jaxde.core.stopping import Status
from jaxde.core.task import Task
from jaxde.objective import projection
from jaxde.objective.constraints import Band
from jaxde.objective.values import Values, fitness
from jaxde.parts import choose

_MOST_FAILURES = 12  # in a row; each shortens the step fourfold
_FAR = 1e-3  # of the start range: a descent that moves this much began at no optimum


class Descent(NamedTuple):
    """L-BFGS between evaluations. Its own line search would know neither bounds nor budget."""

    outcome: Outcome
    x: Array  # the outcome's point, in the search's coordinates
    memory: Any
    step: Array
    failures: Array
    started: Array


class Reading(NamedTuple):
    """What is known at a point of the search. `rows` and `jacobian` are a batch of one."""

    x: Array
    values: Values
    gradient: Array
    rows: Any = None
    jacobian: Any = None


def _lbfgs() -> Any:
    import optax  # slow to import

    return optax.scale_by_lbfgs()


def stencil(task: Task, x: Any, xp: Any) -> Any:
    """x, and for each variable a point beside it that is still inside the bounds."""
    beside = projection.beside_each(task.space, x[None], xp)
    return xp.concatenate([x[None], xp.where(xp.eye(len(x), dtype=bool), beside, x[None])])


def differences(points: Any, values: Values, xp: Any) -> Reading:
    """The values and the gradient at the first point of a stencil."""
    steps = xp.diagonal(points[1:]) - points[0]
    gradient = (values.fun[1:] - values.fun[0]) / xp.where(steps == 0, np.inf, steps)
    return Reading(points[0], jax.tree.map(lambda column: column[0], values), gradient)


def begin(task: Task, outcome: Outcome) -> Descent:
    """A descent from a search's answer."""
    zero, x = jnp.zeros((), np.int32), task.space.encode(outcome.x)
    return Descent(outcome, x, _lbfgs().init(x), jnp.zeros_like(x), zero, zero > 0)


def candidate(task: Task, descent: Descent) -> Array:
    """The next point to evaluate, before it is moved onto the constraints."""
    return jnp.clip(descent.x + descent.step, task.space.lower, task.space.upper)


def hopeful(task: Task, descent: Descent) -> Array:
    """Whether another step promises anything."""
    outcome = descent.outcome
    moves = ~descent.started | jnp.any(candidate(task, descent) != descent.x)
    usable = jnp.isfinite(outcome.values.fun) & (descent.failures < _MOST_FAILURES)
    return moves & usable & (outcome.status != Status.TARGET.value)


def goes_on(task: Task, descent: Descent, cost: Any) -> Array:
    """Whether another step is affordable and promising."""
    return hopeful(task, descent) & (descent.outcome.nfev <= task.limits.max_evals - cost)


def _free_part(task: Task, band: Band | None, at: Reading) -> tuple[Array, Array, Any]:
    """The gradient less what bounds and constraints hold back (Rosen 1960); the variables that
    are pinned; and the normals of the constraints that hold."""
    space, x = task.space, at.x
    fixed = ~jnp.isfinite(at.gradient) | (space.stretch(x) == 0)
    gradient = reduced = jnp.where(fixed, 0, at.gradient)

    def pinned_by(slope: Array) -> Array:
        return fixed | ((x <= space.lower) & (slope > 0)) | ((x >= space.upper) & (slope < 0))

    if band is None:
        return jnp.where(pinned_by(gradient), 0, gradient), pinned_by(gradient), None
    jacobian = jnp.where(jnp.isfinite(at.jacobian), at.jacobian, 0)
    reach = 8 * float(jnp.finfo(x.dtype).eps) ** 0.5 * (space.start_upper - space.start_lower)
    near = (abs(jacobian) * reach[None, None]).sum(axis=2)
    low = at.rows - (band.lower - band.slack) <= near
    high = band.upper + band.slack - at.rows <= near
    active, pinned = low | high, fixed | (x <= space.lower) | (x >= space.upper)
    for _ in range(3):  # let go of whatever pulls the wrong way
        normals = jacobian * active[..., None] * ~pinned[None, None]
        pulls = projection.least_change(normals, (normals * gradient[None, None]).sum(2), jnp)[1]
        reduced = gradient - (pulls[0, :, None] * jacobian[0]).sum(axis=0)
        held, free = normals, jnp.where(pinned, 0, reduced)
        active &= (low & (pulls >= 0)) | (high & (pulls <= 0))
        was_pinned, pinned = pinned, pinned_by(reduced)
    return free, was_pinned, held


def update(task: Task, band: Band | None, descent: Descent, at: Reading, cost: Any) -> Descent:
    """Move to the point that was read if the feasibility rules prefer it; else shorten the step."""
    old, rank = descent.outcome, fitness(at.values)
    gradient, pinned, normals = _free_part(task, band, at)
    direction, memory = _lbfgs().update(gradient, descent.memory, at.x)
    direction = jnp.where(pinned, 0, direction)
    if normals is not None:
        across = (normals * direction[None, None]).sum(axis=2)
        direction -= projection.least_change(normals, across, jnp)[0][0]
    downhill = jnp.sum(direction * gradient) > 0
    direction = jnp.where(downhill & jnp.isfinite(direction).all(), direction, gradient)

    better, started = rank < old.fitness, jnp.asarray(True)
    status = jnp.where(reached_target(task, at.values), Status.TARGET.value, old.status)
    improved = old._replace(
        x=task.space.decode(at.x), values=at.values, fitness=rank, status=status
    )
    outcome = choose(better, improved, old)._replace(nfev=old.nfev + cost)
    moved = Descent(outcome, at.x, memory, -direction, 0 * descent.failures, started)
    stayed = Descent(
        outcome, descent.x, descent.memory, descent.step / 4, descent.failures + 1, started
    )
    return choose(better | ~descent.started, moved, stayed)


def _read(task: Task, x: Array, automatic: bool) -> Reading:
    objective, space = task.objective, task.space
    if objective.band is not None:
        x = objective.project(space, x[None])[0]
    if automatic:
        fun, gradient = jax.value_and_grad(objective.value)(space.decode(x))
        values = objective.judged(space.decode(x)[None], fun[None])
        at = Reading(x, jax.tree.map(lambda a: a[0], values), gradient * space.stretch(x))
    else:
        points = stencil(task, x, jnp)
        at = differences(points, objective(space.decode(points)), jnp)
    if objective.band is None:
        return at
    rows, jacobian = objective.linearised(space, x[None])
    return at._replace(rows=rows, jacobian=jacobian)


def descend(task: Task, descent: Descent, steps: Any, automatic: bool) -> Descent:
    """Up to `steps` steps. An automatic gradient costs one evaluation, differences n + 1."""
    cost = 1 if automatic else len(descent.step) + 1

    def turn(carry: tuple[Array, Descent]) -> tuple[Array, Descent]:
        at = _read(task, candidate(task, carry[1]), automatic)
        return carry[0] + 1, update(task, task.objective.band, carry[1], at, cost)

    def more(carry: tuple[Array, Descent]) -> Array:
        return (carry[0] < steps) & goes_on(task, carry[1], cost)

    return _loops.while_loop(more, turn, (jnp.int32(0), descent))[1]


def conclude(task: Task, found: Outcome, descent: Descent, polishing: bool) -> Outcome:
    """The outcome after a descent from what the search `found` under constraints.

    A population can collapse onto a constraint anywhere. If the descent moves far, that was no
    optimum, and only a polish that came to its own end has found one. Without `polishing` the
    descent is only this test, and its point is dropped.
    """
    space, end = task.space, descent.outcome
    moved = abs(space.encode(end.x) - space.encode(found.x))
    gained = found.fitness - end.fitness > 1e3 * jnp.finfo(moved.dtype).eps * abs(found.fitness)
    far = gained & jnp.any(moved > _FAR * (space.start_upper - space.start_lower))
    stalled = far & (found.status == Status.CONVERGED.value)
    if polishing:
        stalled &= hopeful(task, descent)
    else:
        end = found._replace(nfev=end.nfev)
    return end._replace(status=jnp.where(stalled, Status.STALLED.value, end.status))
