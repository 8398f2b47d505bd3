"""Run other libraries' methods on `ioh`'s BBOB functions, with restarts until the budget ends."""

import contextlib
import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize

INSTANCES = (1, 2, 3)
_TARGETS = np.logspace(2, -8, 51)


def share_of_targets(errors: ArrayLike) -> float:
    """Return the mean share of COCO's 51 targets that these final errors reach."""
    return float((np.asarray(errors)[:, None] <= _TARGETS).mean())


class _Done(Exception):
    """Signals that the budget is spent, or that the last target is reached."""


def _stopping_at(f: Any, budget: int) -> Any:
    """Wrap a function to raise at the budget, for methods that cannot stop at an exact count."""

    def counted(x: np.ndarray) -> float:
        if f.state.evaluations >= budget or f.state.final_target_found:
            raise _Done
        return f(x)

    return counted


def _restarted_cma(f: Any, n: int, budget: int, seed: int) -> None:
    import cma

    random, size = np.random.default_rng(seed), 4 + int(3 * np.log(n))
    while f.state.evaluations < budget and not f.state.final_target_found:
        options = {
            "bounds": [-5, 5],
            "popsize": size,
            "verbose": -9,
            "seed": random.integers(1, 2**31),
        }
        strategy = cma.CMAEvolutionStrategy(random.uniform(-4, 4, n), 2, options)
        while not (strategy.stop() or f.state.final_target_found):
            points, left = strategy.ask(), budget - f.state.evaluations
            values = f(np.array(points[:left]))
            if left <= size:
                return
            strategy.tell(points, values)
        size *= 2


def _minionpy_arrde(f: Any, n: int, budget: int, seed: int) -> None:
    import minionpy

    def values(points: Any) -> list[float]:  # it would overrun its budget
        return [f(x) if f.state.evaluations < budget else 1e100 for x in points]

    minionpy.ARRDE(values, [(-5, 5)] * n, maxevals=budget, seed=seed).optimize()


def _surrogate_cma(f: Any, n: int, budget: int, seed: int) -> None:
    """Run lq-CMA-ES (Hansen 2019), which ranks most points by a quadratic model."""
    import cma

    random = np.random.default_rng(seed)
    options = {"bounds": [-5, 5], "verbose": -9, "seed": seed}
    with contextlib.suppress(_Done):
        cma.fmin_lq_surr2(
            _stopping_at(f, budget), lambda: random.uniform(-4, 4, n), 2, options, restarts=9
        )


def _restarted_slsqp(f: Any, n: int, budget: int, seed: int) -> None:
    random, counted = np.random.default_rng(seed), _stopping_at(f, budget)
    options = {"ftol": 1e-15, "maxiter": budget}
    with contextlib.suppress(_Done):
        while True:
            start = random.uniform(-4, 4, n)
            optimize.minimize(counted, start, method="SLSQP", bounds=[(-5, 5)] * n, options=options)


RIVALS = {
    "cma": _restarted_cma,
    "arrde": _minionpy_arrde,
    "lq_cma": _surrogate_cma,
    "slsqp": _restarted_slsqp,
}


def rival_errors(rival: str, function: int, n: int, budget: int) -> list[float]:
    """Return a rival's final error on each instance of one function."""
    import ioh

    errors = []
    for instance in INSTANCES:
        f = ioh.get_problem(function, instance, n)
        with warnings.catch_warnings(action="ignore"):
            RIVALS[rival](f, n, budget, instance)
        errors.append(f.state.current_best.y - f.optimum.y)
    return errors
