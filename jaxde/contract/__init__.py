"""Check that an algorithm does what every algorithm must, as `parts.check`."""

import contextlib
import pickle
import random
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde._code_names import names_in
from jaxde._sweep import sweep
from jaxde._types import Numbers
from jaxde.contract.idle_code import faults_of_the_class, names_in_methods
from jaxde.core import guard, inputs, kernel
from jaxde.core.identity import holds_users_code, with_code_hash
from jaxde.core.state import Run
from jaxde.core.stopping import Stops
from jaxde.core.task import Task, bind, make_task, seed_key
from jaxde.machine.jax_config import JaxConfig
from jaxde.optimizer import Optimizer
from jaxde.parts import Algorithm, Population
from jaxde.problems.problem import Problem
from jaxde.spec.values import Values

_BOUNDS = np.array([(-1.0, 2.0), (0.5, 0.5), (-3.0, 4.0), (0.1, 0.7)])
_VARIABLES = len(_BOUNDS)
_GENERATIONS = 15
_SEED = 9

# A generator or a key that is made from a fixed seed gives the same numbers in every trace.
_GENERATORS = {"default_rng", "RandomState", "Random", "PRNGKey"}
_TRACES = 3


def _shared_generators() -> bytes:
    return pickle.dumps((np.random.get_state(), random.getstate()))


def _mentions_a_generator(algorithm: Algorithm) -> bool:
    names = names_in_methods(type(algorithm))
    for value in algorithm._settings().values():
        if isinstance(value, Algorithm) and _mentions_a_generator(value):
            return True
        names |= names_in(value)
    return bool(names & _GENERATORS) or names >= {"random", "key"}


def _draws_elsewhere(algorithm: Algorithm, problem: Problem, budget: int) -> bool:
    """Return True if a method, or a function among the settings, has its own random source."""
    if not holds_users_code(algorithm):
        return False
    if _mentions_a_generator(algorithm):
        return True
    stops = Stops(max_evals=budget, tol=0.0)
    before = _shared_generators()
    seen = set()
    with JaxConfig(x64=True).applied():
        for _ in range(_TRACES):
            bound = bind(algorithm, problem, stops)
            code = with_code_hash(make_task(problem, bound, seed_key(0), stops)).code
            seen.add((bound._identity()[1:], code and code.digest))
    return len(seen) > 1 or _shared_generators() != before


@jax.jit
def _next_generation(task: Task, run: Run) -> tuple[Array, Array, Population]:
    """Return the trials, how many of them count, and the population that they leave."""
    proposal = kernel.ask(task, run)
    x = proposal.trials.x
    after = kernel.tell(task, run, proposal, Values((x**2).sum(axis=1)))
    return x, inputs.trial_count(task, run), after.search.population


def _live_points(task: Task, run: Run) -> np.ndarray:
    trials, count, population = jax.tree.map(np.asarray, _next_generation(task, run))
    return np.concatenate([trials[:count], population.x[: population.members]])


def _with_other_dropped_rows(task: Task, run: Run) -> Run:
    population = run.search.population
    rows = jnp.arange(run.capacity)[:, None]
    mirrored = (task.space.lower + task.space.upper)[None] - population.x
    x = jnp.where(rows < task.algorithm.rows_needed(run.search), population.x, mirrored)
    return run._replace(search=run.search._replace(population=population._replace(x=x)))


def _dropped_rows_matter(task: Task, run: Run) -> bool:
    needed = int(task.algorithm.rows_needed(run.search))
    others = [_with_other_dropped_rows(task, run)]
    capacity = min(rows for rows in (run.capacity, *task.algorithm.capacities()) if rows >= needed)
    if capacity < run.capacity:
        others.append(run._replace(search=task.algorithm.trim(run.search, capacity)))
    points = _live_points(task, run)
    for other in others:
        changed = _live_points(task, other)
        if changed.shape != points.shape or not np.allclose(changed, points, 1e-6, 1e-9, True):
            return True
    return False


def _uses_dropped_rows(task: Task, trajectory: list[Run]) -> bool:
    """Return True if moving or cutting off the dropped rows changes a generation of this run.

    A large sweep cuts those rows off and a small one does not, so a seed's run would depend on it.
    """
    needed = np.array([int(task.algorithm.rows_needed(run.search)) for run in trajectory])
    shrunk = np.flatnonzero(needed < trajectory[0].capacity)
    if not len(shrunk):
        return False
    # With half gone, many draws would hit a dropped row, and enough trials are left to show it.
    halved = np.flatnonzero(needed <= trajectory[0].capacity // 2)
    return _dropped_rows_matter(task, trajectory[halved[0] if len(halved) else shrunk[-1]])


class _Violation(AssertionError):
    """Reports a promise that the algorithm does not keep."""


class _Trajectory(NamedTuple):
    """Holds a finished run by ask and tell."""

    task: Task
    points: np.ndarray
    runs: list[Run]  # after each generation but the last


def _require(holds: Numbers, otherwise: str) -> None:
    if not holds:
        raise _Violation(otherwise)


def _bowl(x: Numbers) -> Numbers:
    return ((x - 0.6) ** 2).sum(axis=-1)


def _hostile(x: np.ndarray) -> np.ndarray:
    """Evaluate a bowl with regions of NaN, of infinity, and of values near overflow."""
    values = np.where(x[:, 0] < -0.5, np.nan, np.where(x[:, 2] > 3, np.inf, _bowl(x)))
    return np.where(x[:, 2] < -2, np.finfo(x.dtype).max, values)


def _check_no_nan(tree: object, is_hostile: bool) -> None:
    when = " once the function has given NaN or inf" if is_hostile else ""
    _require(
        not any(np.isnan(leaf).any() for leaf in jax.tree.leaves(tree)),
        f"Its state or its trials hold NaN{when}. A fitness may be infinite, and is NaN for a "
        "trial past the budget: use parts.improvement, success_weights and ratio.",
    )


def _check_ask(optimizer: Optimizer, points: np.ndarray, is_hostile: bool) -> None:
    size = optimizer._state._run.search.population.members
    _require(
        1 <= size <= optimizer._algorithm.pop_size,
        f"Its population has {size} live members: keep that from 1 to pop_size.",
    )
    _check_no_nan(points, is_hostile)
    _require(
        ((points >= _BOUNDS[:, 0]) & (points <= _BOUNDS[:, 1])).all(),
        "It asks for points outside the bounds: repair each trial with parts.breed, or with "
        "jnp.clip(trial, context.lower, context.upper).",
    )


def _drive(
    algorithm: Algorithm, function: Callable[..., Numbers], budget: int, dtype: str, seed: int
) -> _Trajectory:
    optimizer = Optimizer(algorithm, _BOUNDS, budget, seed, dtype=dtype)
    asked = []
    runs = []
    while not optimizer.done:
        asked.append(optimizer.ask())
        _check_ask(optimizer, asked[-1], function is _hostile)
        try:
            optimizer.tell(function(asked[-1]))
        except guard.BrokenRule as error:
            raise _Violation(str(error)) from None
        runs.append(optimizer._state._run)
        _check_no_nan(runs[-1].search, function is _hostile)
    points = np.concatenate(asked)
    _require(
        len(points) == optimizer.result.nfev == budget,
        f"It evaluates {len(points)} points for a budget of {budget}.",
    )
    return _Trajectory(optimizer._state._task, points, runs[:-1] or runs)


def _check_batch(algorithm: Algorithm, problem: Problem, points: np.ndarray) -> None:
    # Early in a run, before differently compiled code can have rounded it onto another path.
    early = min(3 * algorithm.pop_size, len(points))
    seeds = [5, _SEED, 2, 7]
    try:
        study = sweep(problem, algorithm, seeds=seeds, max_evals=len(points), record_at=[early])
    except guard.BrokenRule as error:
        raise _Violation(str(error)) from None
    _require(
        np.isclose(study.errors_at([early])[1, 0], _bowl(points[:early]).min(), rtol=1e-6),
        "A run in a batch differs from the same run alone: draw only from the keys that it is "
        "given, and keep nothing outside its state.",
    )


def _check_seeds(algorithm: Algorithm, points: np.ndarray) -> None:
    if isinstance(algorithm.start, np.ndarray):
        return
    size = algorithm.pop_size
    others = _drive(algorithm, _bowl, len(points), "float64", 1).points
    _require(
        not np.array_equal(others[size:], points[size:]),
        "Its runs do not depend on the seed: draw from the keys that it is given.",
    )


def _check_selection(trajectory: _Trajectory) -> None:
    means = []
    for run in trajectory.runs:
        population = jax.tree.map(np.asarray, run.search.population)
        # An infinite fitness marks a row that is dropped, or that waits to be drawn anew.
        known = np.isfinite(population.fitness[: population.members]).nonzero()
        fitness = population.fitness[known]
        _require(
            np.allclose(fitness, _bowl(population.x[known])),
            "Its population's fitness is not that of its points: whenever `tell` moves or reorders "
            "a member, move its fitness too, as operators.select and parts.best_first do.",
        )
        means.append(fitness.mean() if len(fitness) else np.inf)
    _require(
        len(means) < 2 or min(means[1:]) < means[0],
        "Its population never improves on a bowl: `tell` must keep the trials of lower fitness.",
    )


def _check_dropped_rows(trajectory: _Trajectory) -> None:
    with JaxConfig(x64=True).applied():
        _require(
            not _uses_dropped_rows(trajectory.task, trajectory.runs),
            "It uses rows that its population has dropped, so a seed's run depends on the size of "
            "the sweep. Draw donors below population.members, not len(population.x), and pass "
            "where=population.live to a mean or a sum.",
        )


@contextlib.contextmanager
def _collecting(faults: list[str], where: str = "") -> Iterator[None]:
    try:
        yield
    except _Violation as fault:
        if not any(str(fault) in known for known in faults):
            faults.append(where + str(fault))


def _faults_in_runs(algorithm: Algorithm) -> list[str]:
    """Return each promise that the algorithm breaks, with the remedy."""
    bound = algorithm.for_problem(_VARIABLES, 1000)
    budget = _GENERATIONS * bound.pop_size + 3
    problem = Problem(_bowl, _BOUNDS, f_opt=None)
    if _draws_elsewhere(algorithm, problem, budget):  # then no two runs can be compared
        return [
            "It uses NumPy's or Python's random numbers, or a fixed key. Compiling freezes those, "
            "so each generation gets the same ones, and the same seed may give different runs. "
            "Draw from the keys that it is given, with operators.draws or jax.random; make any "
            "fixed numbers outside the class."
        ]

    faults: list[str] = []
    with _collecting(faults):
        trajectory = _drive(bound, _bowl, budget, "float64", _SEED)
        with _collecting(faults):
            _check_selection(trajectory)
        with _collecting(faults):
            _check_dropped_rows(trajectory)
        with _collecting(faults):
            _check_batch(bound, problem, trajectory.points)
        with _collecting(faults):
            _check_seeds(bound, trajectory.points)
    for dtype, where in (("float64", ""), ("float32", "In float32: ")):
        with _collecting(faults, where):
            _drive(bound, _hostile, budget, dtype, 0)
    return faults


def check(algorithm: Algorithm | type[Algorithm]) -> None:
    """Run the contract that the built-in algorithms pass, and raise `AssertionError` if it breaks.

    The algorithm must stay inside the bounds, spend its budget exactly, draw only from its keys,
    make the same run in a batch as alone, ignore the rows that its population has dropped, survive
    NaN and infinity, and work in float32. Its members must keep their true fitness, and improve.
    Each of its methods and settings must be used.
    """
    if isinstance(algorithm, type) and issubclass(algorithm, Algorithm):
        algorithm = algorithm()
    if not isinstance(algorithm, Algorithm):
        raise TypeError(f"check needs an algorithm such as jaxde.DE(), not {algorithm!r}.")
    if algorithm.immediate:
        raise ValueError("check asks for whole generations: use updating='deferred'.")
    faults = [*faults_of_the_class(algorithm, _VARIABLES), *_faults_in_runs(algorithm)]
    if faults:
        listed = "".join(f"\n- {fault}" for fault in faults)
        raise AssertionError(
            f"{type(algorithm).__name__} breaks the contract of an algorithm:{listed}"
        )
