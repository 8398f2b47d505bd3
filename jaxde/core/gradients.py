"""Make the evaluations with gradients that an algorithm wants after a generation, one at a time."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxde import _loops
from jaxde._jax_internals import equations
from jaxde._types import Numbers
from jaxde.core import bookkeeping, inputs
from jaxde.core.state import Run
from jaxde.core.task import Task, inlined
from jaxde.objective.compiled import CompiledObjective
from jaxde.objective.protocol import Objective
from jaxde.spec.values import Values, fitness
from jaxde.tracing.traced import Traced, is_callback


def _has_gradient(value: Traced, x: Numbers) -> bool:
    try:
        gradient = value.gradient(x)
    except Exception:  # a library's own rule may refuse with any error
        return False
    if gradient is None:
        return False
    # A callback that only the gradient makes may raise, where the function itself would not.
    own = sum(map(is_callback, value.code.equations))
    return sum(map(is_callback, equations(gradient.jaxpr))) <= own


def is_differentiable(objective: Objective, x: Numbers) -> bool:
    """Return True if JAX gives the function's gradient at points such as x, with no callback."""
    if not isinstance(objective, CompiledObjective) or objective.noisy:
        return False
    findings = objective.value.code.findings
    if findings.is_differentiable is None:
        findings.is_differentiable = _has_gradient(objective.value, x)
    return findings.is_differentiable


def wanted(task: Task, run: Run) -> Array:
    """Return True if the run's next evaluation is one with a gradient."""
    with inlined(task.code):
        return run.outcome.running & task.algorithm._wants_gradient(run.search)


def next_point(task: Task, run: Run) -> Array:
    """Return the point at which a gradient is wanted, in the search's coordinates."""
    with inlined(task.code):
        return task.algorithm._gradient_point(run.search, inputs.context(task, run))


def tell(task: Task, run: Run, x: Array, values: Values, gradient: Array) -> Run:
    """Tell the run a point's values, and the gradient in the function's own variables."""
    its_fitness = fitness(values)
    gradient = jnp.where(
        task.space.decode_derivative(x) == 0, 0, gradient * task.space.decode_derivative(x)
    )
    context = inputs.context(task, run)
    with inlined(task.code):
        search = task.algorithm._tell_gradient(run.search, x, its_fitness, gradient, context)
    outcome = run.outcome._replace(njev=run.outcome.njev + 1)
    values = jax.tree.map(lambda one: one[None], values)
    return bookkeeping.after_one_point(
        task, run._replace(search=search, outcome=outcome), x, values
    )


def follow(task: Task, run: Run) -> Run:
    """Make all evaluations with gradients that the run wants now, inside a program."""
    if not task.algorithm._takes_gradients:
        return run
    objective = task.objective
    assert objective is not None

    def body(run: Run) -> Run:
        x = next_point(task, run)
        return tell(task, run, x, *objective.with_gradient(task.space.decode(x)))

    if task.algorithm._chains_gradients(run.search):
        return _loops.while_loop(lambda run: wanted(task, run), body, run)
    return _loops.once_if(wanted(task, run), body, run)  # which compiles sooner
