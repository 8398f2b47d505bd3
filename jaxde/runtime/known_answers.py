"""Check a known point that is about to be the answer, since the function may have changed."""

import jax
import numpy as np

from jaxde._warnings import EvaluationWarning, warn
from jaxde.core import stopping
from jaxde.core.state import Run
from jaxde.core.task import Task
from jaxde.evaluation.cache import EvaluationCache
from jaxde.evaluation.objective import PythonObjective
from jaxde.objective import agreement
from jaxde.runtime.launching import to_numpy
from jaxde.spec.values import Values, jitted_fitness

# A file or a spreadsheet may have rounded a point and its value.
_SHARE_OF_THE_VALUE = 1e-6
_SHARE_OF_THE_OTHERS = 1e-9  # of the median value, for a value near 0


def _are_same(cache: EvaluationCache, old: np.ndarray, new: np.ndarray) -> bool:
    usual = np.median(agreement.finite_sizes([entry.call.value for entry in cache.counted()]))
    allowance = _SHARE_OF_THE_VALUE * abs(old) + _SHARE_OF_THE_OTHERS * usual
    return bool(agreement.near(old, new, allowance).all())


def _distrust(cache: EvaluationCache, change: str) -> None:
    cache.forget_known()
    warn(
        f"a known point has changed: {change}. So known's values are not trusted any more, and the "
        "answer rests on this run's own calls.",
        EvaluationWarning,
    )


def distrust_if_contradicted(cache: EvaluationCache) -> None:
    """Forget the known evaluations, if a run that resumes had found one of them wrong."""
    pairs = [(known.value, made.value) for known, made in cache.known_and_made()]
    if pairs and not _are_same(cache, *np.transpose(pairs)):
        _distrust(cache, "the checkpoint has another value for it")


def needs_check(objective: PythonObjective, run: Run) -> bool:
    """Return True if a run's best point has only a known value."""
    if objective.noisy or not objective.run_cache.rests_on_known(run.outcome.x):
        return False
    return float(run.outcome.fitness) < np.inf


def _described(task: Task, values: Values) -> str:
    value = f"{values.fun + task.bias:.9g}"
    return value if values.feasible else f"{value} (infeasible by {values.maxcv:.3g})"


def checked(task: Task, objective: PythonObjective, run: Run) -> Run | None:
    """Evaluate the answer, and return the run with that value; None if the value has changed."""
    cache = objective.run_cache
    cache.kept_back = 0
    if not needs_check(objective, run) or cache.room <= 0:  # as in an older run that resumes
        return run
    old = run.outcome.values
    cache.forget_known(run.outcome.x)
    new = jax.tree.map(lambda column: column[0], objective(run.outcome.x[None]))

    def claims(values: Values) -> np.ndarray:
        return np.array([values.fun, values.violation or 0])

    def verdicts(values: Values) -> tuple[bool, bool]:
        return bool(values.feasible), bool(stopping.reached_target(task.limits, values, task.floor))

    if verdicts(old) != verdicts(new) or not _are_same(cache, claims(old), claims(new)):
        _distrust(cache, f"its value was {_described(task, old)}, and is {_described(task, new)}")
        return None
    fitness = to_numpy(jitted_fitness(new))
    outcome = run.outcome._replace(values=new, fitness=fitness, nfev=np.int32(cache.count))
    return run._replace(outcome=outcome)
