"""Compare `jaxde.scipy.differential_evolution` with SciPy's own."""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import scipy.optimize
from scipy.optimize import OptimizeResult

import jaxde.scipy
from experiments.benchmarks.contenders import rosenbrock
from experiments.benchmarks.timing import fresh, timed
from experiments.lab import Lab
from jaxde import stats

Numbers: TypeAlias = Any  # NumPy's or JAX's

_LIBRARIES = {"scipy": scipy.optimize, "jaxde": jaxde.scipy}
_STRATEGIES = [
    mutation + crossover
    for mutation in ("best1", "rand1", "best2", "rand2", "currenttobest1", "randtobest1")
    for crossover in ("bin", "exp")
]


def _raised_rastrigin(x: Numbers) -> Numbers:
    """Compute Rastrigin's function with NumPy in a direct call, and with JAX in a trace."""
    return 50 + (x**2 - 10 * x.__array_namespace__().cos(2 * np.pi * x)).sum()


_FUNCTIONS = {
    "bowl at a bound": (lambda x: 1 + ((x - 4.5) ** 2).sum(), [(-5, 5)] * 3),
    "rosenbrock": (lambda x: 5 + rosenbrock(x), [(-2, 2)] * 3),
    "rastrigin": (_raised_rastrigin, [(-5, 5)] * 3),
}


def finals(
    library: str, function: str, strategy: str, updating: str, seeds: int
) -> list[list[float]]:
    """Return each seed's final value and evaluations, from SciPy's search or the compiled one."""
    search = functools.partial(
        _LIBRARIES[library].differential_evolution,
        *_FUNCTIONS[function],
        strategy=strategy,
        updating=updating,
        popsize=4,
        maxiter=60,
        tol=0.03,
        polish=False,
    )
    if library == "jaxde":
        search = functools.partial(search, compile=True)
    results = [search(rng=seed) for seed in range(seeds)]
    return [[float(result.fun), int(result.nfev)] for result in results]


def distribution(lab: Lab) -> pd.DataFrame:
    """Test final values and evaluations by rank sums, with Holm's correction over all."""
    cases = list(
        itertools.product(
            _FUNCTIONS, lab.size(_STRATEGIES, _STRATEGIES[:1]), ("immediate", "deferred")
        )
    )
    found = [
        lab.cached_map(finals, [(library, *case, lab.seeds(100)) for case in cases])
        for library in _LIBRARIES
    ]
    rows = [
        dict(zip(("function", "strategy", "updating"), case, strict=True))
        | {
            "measure": measure,
            "scipy": np.median(a),
            "jaxde": np.median(b),
            "p_value": stats.rank_sum(a, b, threshold=0).p_value,
        }
        for case, theirs, ours in zip(cases, *found, strict=True)
        for measure, a, b in zip(
            ("fun", "nfev"), np.transpose(theirs), np.transpose(ours), strict=True
        )
    ]
    table = pd.DataFrame(rows)
    return table.assign(p_holm=stats.holm_adjust(table["p_value"]))


_TIMES = np.linspace(0, 5, 200)
_DECAY = 3 * np.exp(-0.4 * _TIMES) + 1 + 0.05 * np.random.default_rng(0).normal(size=200)
_DESIGN = np.random.default_rng(1).normal(size=(20_000, 12))
_RESPONSE = _DESIGN.sum(axis=1) + np.random.default_rng(2).normal(size=20_000)


def _himmelblau(x: Numbers) -> Numbers:
    return 1 + (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2


def _decay_fit(x: Numbers) -> Numbers:
    return np.sum((x[0] * np.exp(-x[1] * _TIMES) + x[2] - _DECAY) ** 2)


def _tank(x: Numbers) -> Numbers:
    level = 0.0
    error = 0.0
    for _ in range(1000):
        level += 0.01 * (x[0] - x[1] * level)
        error += (level - 1) ** 2
    return error


def _ackley(x: Numbers) -> Numbers:
    return 30 - 20 * np.exp(-0.2 * np.sqrt(np.mean(x**2))) - np.exp(np.mean(np.cos(2 * np.pi * x)))


def _regression(x: Numbers) -> Numbers:
    return ((_DESIGN @ x - _RESPONSE) ** 2).mean()


def _raised_sphere(x: Numbers) -> Numbers:
    return 100 + (x**2).sum()


def _rastrigin(x: Numbers) -> Numbers:
    return 1 + jnp.sum(x**2 + 10 - 10 * jnp.cos(2 * jnp.pi * x))


def _pendulum(x: Numbers) -> Numbers:
    def step(state: Numbers, _: None) -> tuple[Numbers, Numbers]:
        angle, rate = state
        rate -= 0.025 * (x[0] * jnp.sin(angle) + x[1] * rate)
        return (angle + 0.025 * rate, rate), angle

    _, angles = jax.lax.scan(step, (1.0, 0.0), length=len(_TIMES))
    return jnp.sum((angles - np.exp(-0.3 * _TIMES) * np.cos(2 * _TIMES)) ** 2)


class _Case(NamedTuple):
    name: str
    written_with: str
    function: Callable[[Numbers], Numbers]
    ends: tuple[float, float]
    variables: int
    maxiter: int = 1000
    repeats: int = 1  # a short call needs several, for a steady median


_CASES = [
    _Case("Himmelblau", "arithmetic", _himmelblau, (-5, 5), 2, repeats=3),
    _Case("decay fit", "NumPy", _decay_fit, (0, 5), 3, repeats=3),
    _Case("1,000 Euler steps", "a Python loop", _tank, (0, 5), 2, repeats=3),
    _Case("Ackley", "NumPy", _ackley, (-30, 30), 10),
    _Case("regression on 20,000 rows", "arithmetic", _regression, (-5, 5), 12),
    _Case("sphere + 100", "arithmetic", _raised_sphere, (-5, 5), 10),
    _Case("Rosenbrock", "arithmetic", rosenbrock, (-5, 5), 10),
    _Case("Rosenbrock", "jax.jit", jax.jit(rosenbrock), (-5, 5), 30, maxiter=300),
    _Case("Rastrigin", "jax.numpy", _rastrigin, (-5, 5), 2, repeats=3),
    _Case("Rastrigin", "jax.numpy", _rastrigin, (-5, 5), 10, maxiter=300),
    _Case("pendulum fit", "lax.scan", _pendulum, (0, 5), 2, maxiter=10),
]


def first_call(library: str, index: int, maxiter: int) -> tuple[float, OptimizeResult]:
    """Return the seconds that one case takes, and its result."""
    case = _CASES[index]
    search = _LIBRARIES[library].differential_evolution
    return timed(search, case.function, [case.ends] * case.variables, maxiter=maxiter, rng=0)


def _row(lab: Lab, index: int) -> dict[str, object]:
    case = _CASES[index]
    maxiter = lab.size(case.maxiter, 2)
    seconds: dict[str, list[float]] = {library: [] for library in _LIBRARIES}
    results = {}
    for _, library in itertools.product(range(lab.size(case.repeats, 1)), _LIBRARIES):
        elapsed, results[library] = fresh(first_call, library, index, maxiter)
        seconds[library].append(elapsed)
    theirs = np.median(seconds["scipy"])
    ours = np.median(seconds["jaxde"])
    return {
        "function": case.name,
        "written_with": case.written_with,
        "variables": case.variables,
        "maxiter": maxiter,
        "same_as_scipy": np.array_equal(results["scipy"].population, results["jaxde"].population),
        "scipy": theirs,
        "jaxde": ours,
        "behind": ours - theirs,
        "ratio": ours / theirs,
        "scipy_fun": results["scipy"].fun,
        "jaxde_fun": results["jaxde"].fun,
    }


def speed(lab: Lab) -> pd.DataFrame:
    """Time a first call in a new process, after its imports."""
    return pd.DataFrame([_row(lab, index) for index in range(lab.size(len(_CASES), 1))])


ITEMS = {"distribution": distribution, "speed": speed}
