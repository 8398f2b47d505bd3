"""SciPy's results, the reports during a search, and the polishing after it."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.optimize
from scipy.optimize import Bounds, OptimizeResult

from jaxde._warnings import warn
from jaxde.problems.problem import Problem
from jaxde.scipy._evaluation import Evaluation
from jaxde.scipy._searches import Generation


def make_result(
    last: Generation, evaluation: Evaluation, message: str, success: bool
) -> OptimizeResult:
    """SciPy's fields for a generation."""
    result = OptimizeResult(
        x=last.population[0].copy(), fun=last.energies[0], nfev=last.nfev, nit=last.nit
    )
    result.update(
        message=message,
        success=success,
        population=last.population,
        population_energies=last.energies,
    )
    return _with_violations(result, evaluation)


def _with_violations(result: OptimizeResult, evaluation: Evaluation) -> OptimizeResult:
    if evaluation.each:
        result.constr = [misses[0] for misses in evaluation.violations(result.x[None])]
        result.constr_violation = result.maxcv = np.max(np.concatenate(result.constr))
        result.success = result.success and not result.maxcv > 0
    return result


@dataclasses.dataclass
class Reporter:
    """Prints each generation and hands it to the callback."""

    evaluation: Evaluation
    callback: Callable[[OptimizeResult], Any] | None
    disp: bool
    tol: float
    stopped: bool = False

    def __call__(self, now: Generation) -> bool:
        if self.disp:
            print(f"differential_evolution step {now.nit}: f(x)= {now.energies[0]}")
        if self.callback is not None:
            result, eps = (
                make_result(now, self.evaluation, "in progress", True),
                np.finfo(float).eps,
            )
            spread = np.inf
            if np.isfinite(now.energies).all():
                spread = now.energies.std() / (abs(now.energies.mean()) + eps)
            result.convergence = self.tol / (spread + eps)
            try:
                self.stopped = bool(self.callback(result))
            except StopIteration:
                self.stopped = True
        return self.stopped


def polish(
    result: OptimizeResult,
    how: Any,
    fun: Callable[[np.ndarray], Any],
    problem: Problem,
    evaluation: Evaluation,
    disp: bool,
) -> None:
    """Refine the result by one of SciPy's local methods, or by the user's, keeping the integers."""
    integer = np.zeros(problem.dim, bool) if problem.integrality is None else problem.integrality
    if integer.all():
        return
    bounds = Bounds(*np.where(integer, result.x, problem.bounds.T))
    options = {"bounds": bounds, "constraints": problem.constraints}
    if result.get("maxcv", 0) > 0:
        warn(
            "differential evolution didn't find a solution satisfying the constraints, "
            "attempting to polish from the least infeasible solution",
            UserWarning,
        )
    if not callable(how):
        how, options["method"] = (
            scipy.optimize.minimize,
            "trust-constr" if problem.constraints else "L-BFGS-B",
        )
        if disp:
            print(f"Polishing solution with '{options['method']}'")
    found = how(fun, result.x.copy(), **options)
    if not isinstance(found, OptimizeResult):
        raise ValueError(
            "The result from a user defined polishing function should return an OptimizeResult."
        )
    result.nfev += found.get("nfev", 0)
    inside = np.all((found.x >= bounds.lb) & (found.x <= bounds.ub))
    if found.fun < result.fun and found.success and inside:
        result.update(x=found.x, fun=found.fun, jac=found.get("jac"))
        result.population[0], result.population_energies[0] = found.x, found.fun
        _with_violations(result, evaluation)
