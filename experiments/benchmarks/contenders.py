"""Prepare the same job in each library.

Each contender imports only its own library. It returns its seconds of compilation, and a function
that does the runs and returns (evaluations, errors).
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from experiments.benchmarks.timing import timed

REACH, F = 5.12, 0.5
# The grid of the job "operators", which also varies CR.
OPERATORS: dict[str, list[Any]] = {
    "mutation": ["rand/1", "rand/2", "best/1", "current-to-best/1"],
    "crossover": ["bin", "exp"],
    "repair": ["resample", "clip"],
    "pop_size": [20, 30, 50],
    "F": [0.5, 0.8],
}
# pygmo's number for each with exponential crossover. Its "rand-to-best/1" moves the target.
_PYGMO_VARIANTS = {"best/1": 1, "rand/1": 2, "current-to-best/1": 3, "rand/2": 5}
# BBOB's sphere, Rastrigin, Rosenbrock and rotated Rastrigin, as CEC 2013's number and optimum.
_LIKE_BBOB = {1: (1, -1400), 3: (11, -400), 8: (6, -900), 15: (12, -300)}
Prepared = tuple[float, Callable[[], tuple[int, Any]]]


class Work(NamedTuple):
    """Describes a job: DE/rand/1 on Rastrigin's function for each CR and seed, or a variant.

    Attributes:
        n: The number of variables.
        m: The population size.
        kind: "plain", or one of these variants.
            "jnp": the function is the user's, written with jax.numpy.
            "numpy": the function is vectorised NumPy, and is called from Python.
            "pointwise": the function is the sphere, called from Python for each point.
            "table2": the function is shifted, and a run stops at an error of 1e-8.
            "lshade": L-SHADE on a shifted and rotated Rastrigin.
            "suite": L-SRTDE on all of CEC 2017.
            "operators": the grid `OPERATORS`, on four functions of BBOB.
            "minimize": one call of the library's default on Rosenbrock's function.
            "python": the same call, with the function called from Python.
    """

    n: int
    m: int
    evaluations: int
    rates: tuple[float, ...]
    seeds: tuple[int, ...]
    crossover: str = "bin"
    kind: str = "plain"

    @property
    def is_one_call(self) -> bool:
        """Return True if the job is one call of a library's default, and not a sweep."""
        return self.kind in ("minimize", "python")

    @property
    def calls_python(self) -> bool:
        """Return True if every library calls the function from Python."""
        return self.kind in ("python", "numpy", "pointwise")

    @property
    def box(self) -> list[tuple[float, float]]:
        """Return the bounds of each variable."""
        return [(-REACH, REACH)] * self.n

    @property
    def runs(self) -> list[tuple[float, int]]:
        """Return (CR, seed) for each run."""
        return [(CR, seed) for CR in self.rates for seed in self.seeds]

    @property
    def generations(self) -> int:
        """Return the number of generations after the first population."""
        return self.evaluations // self.m - 1


def _rastrigin(x: Any, xp: Any) -> Any:
    return xp.sum(x**2 - 10 * xp.cos(2 * np.pi * x) + 10, axis=0)


def rosenbrock(x: Any) -> Any:
    """Compute Rosenbrock's function in plain arithmetic, for NumPy or JAX."""
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


def _sphere(x: np.ndarray) -> float:
    return float(x @ x)


class _PygmoSphere:
    """Presents `_sphere` as a problem of pygmo's."""

    def __init__(self, n: int) -> None:
        self.n = n

    def fitness(self, x: np.ndarray) -> list[float]:
        return [_sphere(x)]

    def get_bounds(self) -> tuple[list[float], list[float]]:
        return [-REACH] * self.n, [REACH] * self.n


def _minimize(work: Work) -> tuple[int, Any]:
    import jaxde

    host = work.kind == "python" or None
    result = jaxde.minimize(rosenbrock, work.box, max_evals=work.evaluations, tol=0, host=host)
    return result.nfev, [result.fun]


def _sweep(work: Work, **options: Any) -> tuple[int, Any]:
    import jax.numpy as jnp

    import jaxde

    algorithm: Any = jaxde.DE(work.m, F, crossover=work.crossover)
    problem: Any = jaxde.problems.rastrigin(work.n, shift=work.kind == "table2")
    grid: Any = {"CR": work.rates} if work.rates else None
    if work.kind == "jnp":
        problem = jaxde.Problem(lambda x: _rastrigin(x, jnp), problem.bounds)
    elif work.kind == "numpy":
        problem = jaxde.Problem(lambda x: _rastrigin(x.T, np), work.box, host=True, vectorized=True)
    elif work.kind == "pointwise":
        problem = jaxde.Problem(_sphere, work.box, host=True)
    elif work.kind == "lshade":
        problem, algorithm = jaxde.problems.cec2015(4, work.n), jaxde.LSHADE(work.m)
    elif work.kind == "suite":
        problem, algorithm = jaxde.problems.suite("cec2017", work.n), jaxde.LSRTDE(work.m)
    elif work.kind == "operators":
        problem = jaxde.problems.suite("bbob", work.n, functions=list(_LIKE_BBOB))
        grid = OPERATORS | {"CR": list(work.rates)}
    target = 1e-8 if work.kind == "table2" else None
    study = jaxde.sweep(problem, algorithm, grid, work.seeds, work.evaluations, target, **options)
    return study.runs["nfev"].sum(), study.runs["error"]


def jaxde_unprepared(work: Work) -> Prepared:
    """Prepare one call, tables included. A process's first call compiles, or reads the cache."""
    import jaxde

    _ = jaxde.Study  # importing pandas is no part of a call
    return 0.0, functools.partial(_minimize if work.is_one_call else _sweep, work)


def jaxde(work: Work) -> Prepared:
    """Prepare one call, and compile it by a sweep of one generation."""
    _, run = jaxde_unprepared(work)
    return timed(_sweep, work, max_generations=1)[0], run


def _pygmo_operators(work: Work) -> tuple[int, Any]:
    """Run the grid with pygmo's only repair, which resamples, on its functions nearest BBOB's."""
    import pygmo

    axes = [OPERATORS[name] for name in ("mutation", "crossover", "pop_size", "F")]
    axes.append(work.runs)
    evaluations, errors = 0, []
    for number, optimum in _LIKE_BBOB.values():
        problem = pygmo.problem(pygmo.cec2013(number, work.n))
        for mutation, crossover, m, scale, (CR, seed) in itertools.product(*axes):
            variant = _PYGMO_VARIANTS[mutation] + (5 if crossover == "bin" else 0)
            de = pygmo.de(work.evaluations // m - 1, scale, CR, variant, 0, 0, seed)
            final = pygmo.algorithm(de).evolve(pygmo.population(problem, m, seed=seed))
            evaluations += final.problem.get_fevals()
            errors.append(final.champion_f[0] - optimum)
    return evaluations, errors


def pygmo(work: Work) -> Prepared:
    """Prepare pygmo's `de`, on its own Rastrigin in C++ or on the sphere in Python."""
    import pygmo

    if work.kind == "operators":
        return 0.0, functools.partial(_pygmo_operators, work)
    problem = _PygmoSphere(work.n) if work.kind == "pointwise" else pygmo.rastrigin(work.n)

    def run() -> tuple[int, Any]:
        finals = []
        for CR, seed in work.runs:
            variant = 7 if work.crossover == "bin" else 2
            de = pygmo.algorithm(pygmo.de(work.generations, F, CR, variant, 0, 0, seed))
            finals.append(de.evolve(pygmo.population(problem, work.m, seed=seed)))
        return sum(p.problem.get_fevals() for p in finals), [p.champion_f[0] for p in finals]

    return 0.0, run


def scipy(work: Work) -> Prepared:
    """Prepare `differential_evolution`: vectorised for a sweep, and with defaults for one call."""
    from scipy.optimize import differential_evolution

    def one_call() -> tuple[int, Any]:
        options = {"maxiter": work.generations, "tol": 0, "polish": False, "rng": 0}
        result = differential_evolution(rosenbrock, work.box, **options)
        return result.nfev, [result.fun]

    if work.is_one_call:
        return 0.0, one_call

    def run() -> tuple[int, Any]:
        results = [
            differential_evolution(
                _rastrigin,
                work.box,
                (np,),
                strategy=f"rand1{work.crossover}",
                maxiter=work.generations,
                popsize=work.m // work.n,
                tol=0,
                atol=-1,  # so that a population that has collapsed does not end the run
                mutation=F,
                recombination=CR,
                rng=seed,
                polish=False,
                init="random",
                updating="deferred",
                vectorized=True,
            )
            for CR, seed in work.runs
        ]
        return sum((result.nit + 1) * work.m for result in results), [r.fun for r in results]

    return 0.0, run


def _mapped(one_run: Callable[..., Any], work: Work) -> Prepared:
    """Compile a JAX peer's run under `vmap`."""
    import jax

    jax.config.update("jax_enable_x64", True)
    arguments = [np.array(column) for column in zip(*work.runs, strict=True)]
    seconds, compiled = timed(lambda: jax.jit(jax.vmap(one_run)).lower(*arguments).compile())

    def run() -> tuple[int, Any]:
        generations, errors = jax.device_get(compiled(*arguments))
        return (generations + 1).sum() * work.m, errors

    return seconds, run


def evosax(work: Work) -> Prepared:
    """Prepare evosax's DE under `scan` and `vmap`, with trials clipped to the bounds."""
    from jaxde.benchmark import evosax_peer

    run = evosax_peer.one_run(work.m, work.n, work.generations, F)
    return _mapped(lambda CR, seed: (work.generations, run(CR, seed)), work)


def mutax(work: Work) -> Prepared:
    """Prepare mutax's `differential_evolution`, with deferred updating, under `vmap`."""
    import jax
    import jax.numpy as jnp
    from mutax import differential_evolution

    def one_run(CR: Any, seed: Any) -> Any:
        result = differential_evolution(
            lambda x: _rastrigin(x, jnp),
            jnp.array(work.box),
            key=jax.random.key(seed),
            strategy="rand1bin",
            maxiter=work.generations,
            popsize=work.m // work.n,
            tol=0,
            mutation=F,
            recombination=CR,
            polish=False,
            updating="deferred",
        )
        return result.nit - 1, result.fun  # it counts the first population

    return _mapped(one_run, work)


def minionpy(work: Work) -> Prepared:
    """Prepare minionpy's L-SHADE on its CEC 2017 F5, or its L-SRTDE on all 29, all in C++."""
    import minionpy

    solver, numbers, options = minionpy.LSRTDE, [1, *range(3, 31)], {"x_tol": -1.0}
    if work.kind == "lshade":
        solver, numbers = minionpy.LSHADE, [5]
        options |= {"memory_size": 5, "archive_size_ratio": 1.4}

    def run() -> tuple[int, Any]:
        evaluations, errors = 0, []
        for number in numbers:
            function = minionpy.CEC2017Functions(number, work.n)
            for seed in work.seeds:
                result = solver(
                    function.cpp_func,
                    function.bounds,
                    maxevals=work.evaluations,
                    seed=seed,
                    options=options | {"population_size": work.m},
                ).optimize()
                evaluations += result.nfev
                errors.append(result.fun - function.f_opt)
        return evaluations, errors

    return 0.0, run
