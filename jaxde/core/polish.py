"""Refine an answer with L-BFGS, inside the bounds and the budget, and along the constraints."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde import _loops
from jaxde._types import Namespace, Numbers
from jaxde.core.state import Outcome
from jaxde.core.stopping import Status, reached_target
from jaxde.core.task import Task
from jaxde.objective.protocol import Objective
from jaxde.parts import choose
from jaxde.parts.quasi_newton import Box, QuasiNewton
from jaxde.spec import projection
from jaxde.spec.constraints import ConstraintBounds
from jaxde.spec.space import Space
from jaxde.spec.values import Values, fitness

# Maps one of the function's points to its values and its gradient.
WithGradient = Callable[[Numbers], tuple[Values, Numbers]]

_FAR = 1e-3  # of the start range: a descent that moves this much began at no optimum
_RELEASES = 3  # rounds of letting go of the constraints that pull the wrong way


class PolishState(NamedTuple):
    """Holds a descent between evaluations."""

    outcome: Outcome
    descent: QuasiNewton  # from the outcome's point, in the search's coordinates


class Evaluated(NamedTuple):
    """Holds what is known at a point of the search. The last two are a batch of one, or None."""

    x: Numbers
    values: Values
    gradient: Numbers
    constraint_values: Numbers = None
    jacobian: Numbers = None


class _Slope(NamedTuple):
    """Holds the gradient less what bounds and constraints hold back (Rosen 1960)."""

    gradient: Array
    pinned: Array  # the variables that cannot move
    normals: Array | None  # of the constraints that hold


def _box(space: Space) -> Box:
    return Box(space.lower, space.upper, space.widths)


def essentials(task: Task) -> Task:
    """Drop from a task what only a search needs, so that one program serves every polish."""
    return task.with_own((None, None))._replace(objective=None, recorder=None, code=None)


def cost_of_a_step(n: int, automatic: bool) -> int:
    """Count a step's evaluations: one with an exact gradient, and n more by differences."""
    return 1 if automatic else n + 1


def _by_differences(objective: Objective, space: Space, x: Numbers, xp: Namespace) -> Evaluated:
    beside = projection.difference_points(space, x[None], xp)
    neighbours = xp.where(xp.eye(len(x), dtype=bool), beside, x[None])
    values = objective(space.decode(xp.concatenate([x[None], neighbours]), xp))
    steps = xp.diagonal(neighbours) - x
    with np.errstate(all="ignore"):
        gradient = (values.fun[1:] - values.fun[0]) / xp.where(steps == 0, np.inf, steps)
    return Evaluated(x, jax.tree.map(lambda column: column[0], values), gradient)


def evaluate(task: Task, objective: Objective, x: Numbers, exact: WithGradient | None) -> Evaluated:
    """Move x onto any constraints, and evaluate it with its exact gradient or by differences."""
    space = task.space
    if objective.constrained:
        x = objective.project(space, x[None])[0]
    if exact is not None:
        values, gradient = exact(space.decode(x, objective.xp))
        evaluated = Evaluated(x, values, gradient * space.decode_derivative(x, objective.xp))
    else:
        evaluated = _by_differences(objective, space, x, objective.xp)
    if not objective.constrained:
        return evaluated
    constraint_values, jacobian = objective.linearised(space, x[None])
    return evaluated._replace(constraint_values=constraint_values, jacobian=jacobian)


def begin(task: Task, outcome: Outcome) -> PolishState:
    """Start a descent from a search's answer."""
    if outcome.njev is None:
        outcome = outcome._replace(njev=jnp.zeros((), np.int32))
    return PolishState(outcome, QuasiNewton.begin(task.space.encode(outcome.x), outcome.fitness))


def candidate(task: Task, state: PolishState) -> Array:
    """Return the next point to evaluate, before it is moved onto the constraints."""
    return state.descent.point(_box(task.space))


def _is_hopeful(task: Task, state: PolishState) -> Array:
    """Return True if another step promises anything."""
    outcome = state.outcome
    usable = jnp.isfinite(outcome.values.fun) & ~state.descent.over
    return usable & (outcome.status != Status.TARGET.value)


def goes_on(task: Task, state: PolishState, cost: Numbers) -> Array:
    """Return True if another step is affordable and promising."""
    return _is_hopeful(task, state) & (state.outcome.nfev <= task.limits.max_evals - cost)


def _slope(space: Space, band: ConstraintBounds | None, at: Evaluated) -> _Slope:
    at_lower = at.x <= space.lower
    at_upper = at.x >= space.upper
    fixed = ~jnp.isfinite(at.gradient) | (space.decode_derivative(at.x) == 0)
    gradient = jnp.where(fixed, 0, at.gradient)

    def pinned_by(slope: Array) -> Array:
        return fixed | (at_lower & (slope > 0)) | (at_upper & (slope < 0))

    if band is None:
        pinned = pinned_by(gradient)
        return _Slope(jnp.where(pinned, 0, gradient), pinned, None)

    # A constraint is active if a step of about the differences' length could reach its limit.
    jacobian = jnp.where(jnp.isfinite(at.jacobian), at.jacobian, 0)
    reach = 8 * float(jnp.finfo(at.x.dtype).eps) ** 0.5 * space.widths
    near = (abs(jacobian) * reach[None, None]).sum(axis=2)
    at_low_limit = at.constraint_values - (band.lower - band.slack) <= near
    at_high_limit = band.upper + band.slack - at.constraint_values <= near
    active = at_low_limit | at_high_limit
    pinned = fixed | at_lower | at_upper

    for _ in range(_RELEASES):
        normals = jacobian * active[..., None] * ~pinned[None, None]
        along_normals = (normals * gradient[None, None]).sum(axis=2)
        pulls = projection.least_change(normals, along_normals, jnp).multipliers
        reduced = gradient - (pulls[0, :, None] * jacobian[0]).sum(axis=0)
        slope = _Slope(jnp.where(pinned, 0, reduced), pinned, normals)
        active &= (at_low_limit & (pulls >= 0)) | (at_high_limit & (pulls <= 0))
        pinned = pinned_by(reduced)
    return slope


def _along_constraints(descent: QuasiNewton, slope: _Slope) -> QuasiNewton:
    """Turn the descent's direction so that it leaves the active constraints as they are."""
    if slope.normals is None:
        return descent
    across = (slope.normals * descent.direction[None, None]).sum(axis=2)
    along = descent.direction - projection.least_change(slope.normals, across, jnp).step[0]
    return descent._replace(
        direction=jnp.where(jnp.isfinite(along).all(), along, descent.direction)
    )


def update(
    task: Task, band: ConstraintBounds | None, state: PolishState, at: Evaluated, cost: Numbers
) -> PolishState:
    """Move to the evaluated point if the feasibility rules prefer it; else shorten the step."""
    old = state.outcome
    its_fitness = fitness(at.values)
    better = its_fitness < old.fitness
    on_target = reached_target(task.limits, at.values, task.floor)
    improved = old._replace(
        x=task.space.decode(at.x),
        values=at.values,
        fitness=its_fitness,
        status=jnp.where(on_target, Status.TARGET.value, old.status),
    )
    outcome = choose(better, improved, old)
    # A value by differences costs more than one evaluation.
    outcome = outcome._replace(nfev=old.nfev + cost, njev=old.njev + (cost == 1))

    slope = _slope(task.space, band, at)
    descent = state.descent.told(at.x, its_fitness, slope.gradient, slope.pinned, _box(task.space))
    has_turned = descent.tries == 0
    return PolishState(outcome, choose(has_turned, _along_constraints(descent, slope), descent))


def descend(task: Task, state: PolishState, steps: Numbers, automatic: bool) -> PolishState:
    """Take up to `steps` steps, inside a program."""
    objective = task.objective
    assert objective is not None
    cost = cost_of_a_step(task.dim, automatic)
    exact = objective.with_gradient if automatic else None

    def cond(taken: Array, state: PolishState) -> Array:
        return (taken < steps) & goes_on(task, state, cost)

    def body(taken: Array, state: PolishState) -> tuple[Array, PolishState]:
        at = evaluate(task, objective, candidate(task, state), exact)
        return taken + 1, update(task, objective.band, state, at, cost)

    return _loops.counted_while_loop(cond, body, state)


def conclude(task: Task, found: Outcome, state: PolishState, polishing: bool) -> Outcome:
    """Return the outcome after a descent from what the search `found` under constraints.

    A population can collapse onto a constraint anywhere. If the descent moves far, that was no
    optimum, and only a polish that came to its own end has found one. Without `polishing` the
    descent is only this test, and its point is dropped.
    """
    space = task.space
    end = state.outcome
    distances = abs(space.encode(end.x) - space.encode(found.x))
    rounding = 1e3 * jnp.finfo(distances.dtype).eps * abs(found.fitness)
    went_far = (found.fitness - end.fitness > rounding) & jnp.any(distances > _FAR * space.widths)
    stalled = went_far & (found.status == Status.CONVERGED.value)
    if polishing:
        stalled &= _is_hopeful(task, state)
    else:
        end = found._replace(nfev=end.nfev, njev=end.njev)
    return end._replace(status=jnp.where(stalled, Status.STALLED.value, end.status))
