"""Everything that decides a run: (problem data, settings, seed)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxde._checks import MAX_COUNT, check_count, check_number
from jaxde._precision import current_float, is_traced
from jaxde.core.recording import Recorder
from jaxde.core.stopping import Limits, Reserve
from jaxde.objective.compiled import CompiledObjective
from jaxde.objective.space import Space, check_inside, make_space
from jaxde.parts import Algorithm
from jaxde.problems.problem import Problem

EVALS_PER_VARIABLE = 10_000


class Task(NamedTuple):
    """One run or, with a leading axis on `algorithm` and `key`, a batch of runs."""

    algorithm: Algorithm
    key: Any  # the two words of a threefry key
    space: Space
    limits: Limits
    floor: ArrayLike  # the least value of the objective, from which errors are measured
    bias: ArrayLike
    objective: CompiledObjective = None  # type: ignore[assignment]  # None: evaluated outside
    recorder: Recorder | None = None
    reserve: Reserve | None = None


def for_each_run(own: Any, shared: Any) -> Any:
    """A task's fields, marked as a run's own or as shared by its batch."""
    return Task(own, own, *[shared] * (len(Task._fields) - 2))


def numbers(tree: Any) -> Any:
    """Python's numbers and NumPy's arrays at the present precision, with 32-bit integers."""

    def convert(leaf: Any) -> Any:
        xp: Any = jnp if is_traced(leaf) else np
        array = xp.asarray(leaf)
        with np.errstate(over="ignore"):
            kinds = {"f": current_float(), "i": np.dtype(np.int32)}
            return array.astype(kinds.get(array.dtype.kind, array.dtype))

    return jax.tree.map(convert, tree)


def seed_key(seed: Any) -> Any:
    """The key words for a whole number, as `jax.random.key` makes them, or for any other seed."""
    if isinstance(seed, np.random.RandomState):
        return seed.randint(2**32, size=2, dtype=np.uint32)
    if isinstance(
        seed, np.random.Generator | np.random.SeedSequence | np.random.BitGenerator | None
    ):
        return np.random.default_rng(seed).integers(2**32, size=2, dtype=np.uint32)
    if isinstance(seed, jax.Array):
        if jnp.issubdtype(seed.dtype, jax.dtypes.prng_key) and not seed.shape:
            words = jax.random.key_data(seed)
            return words if words.shape == (2,) else jax.random.bits(seed, (2,), np.uint32)
        if seed.shape == (2,) and seed.dtype == np.uint32:
            return seed
        if is_traced(seed) and not seed.shape and jnp.issubdtype(seed.dtype, np.integer):
            return jnp.array([0, 1], np.uint32) * seed.astype(np.uint32)
        if is_traced(seed) or seed.shape:
            raise ValueError(f"seed must be one whole number or key, not {jax.typeof(seed)}.")
    return np.array([0, check_count("seed", seed, 0, 2**32 - 1)], np.uint32)


def _budget(max_evals: Any, n: int) -> int | None:
    given = max_evals(n) if callable(max_evals) else max_evals
    return None if max_evals is None else check_count("max_evals", given)


def bind(algorithm: Any, problem: Problem, max_evals: Any) -> Algorithm:
    """The algorithm with its defaults filled in for this problem and budget."""
    if not isinstance(algorithm, Algorithm):
        raise ValueError(f"algorithm must be a value such as jaxde.DE(), not {algorithm!r}.")
    n = problem.dim
    bound = algorithm.for_problem(n, _budget(max_evals, n) or EVALS_PER_VARIABLE * n)
    check_inside("start", bound.start, problem.bounds)
    return bound


def _limits(
    pop_size: int,
    problem: Problem,
    max_evals: Any = None,
    max_generations: Any = None,
    target: Any = None,
    min_variance: Any = None,
    tol: Any = None,
) -> Limits:
    """Checked limits. The default budget is what `max_generations` needs, or else 10,000 n."""

    def optional(name: str, value: Any, low: float) -> Any:
        return value if value is None or is_traced(value) else check_number(name, value, low)

    generations, needed = MAX_COUNT, EVALS_PER_VARIABLE * problem.dim
    if max_generations is not None:
        generations = check_count("max_generations", max_generations, 0)
        needed = pop_size * (generations + 1) + problem.noisy * Reserve.MOST
    budget = _budget(max_evals, problem.dim) or min(needed, MAX_COUNT)
    if budget < pop_size:
        raise ValueError(
            f"max_evals = {budget} is below one population of {pop_size}: "
            "raise max_evals or lower pop_size."
        )
    if problem.noisy and target is not None:
        raise ValueError("one lucky draw would reach a target: with noisy=True, leave it out.")
    target = -np.inf if target is None else optional("target", target, -np.inf)
    # Under a negative target, the caller reads errors as values and expects them below 0.
    known = problem.f_opt is not None and (is_traced(target) or not -np.inf < target < 0)
    return Limits(
        max_evals=budget,
        max_generations=generations,
        target=target,
        least_error=-1e-4 - 1e-3 * abs(problem.f_opt or 0.0) if known else -np.inf,
        min_variance=optional("min_variance", min_variance, 0),
        tol=optional("tol", tol, 0),
    )


def make_task(
    problem: Problem,
    algorithm: Algorithm,
    key: Any,
    x0: Any = None,
    recorder: Recorder | None = None,
    **stops: Any,
) -> Task:
    """A checked task at the present precision, for an algorithm that `bind` returned."""
    limits, reserve = _limits(algorithm.pop_size, problem, **stops), None
    if problem.noisy:
        reserve = Reserve.within(limits.max_evals, algorithm.pop_size)
        limits = limits._replace(max_evals=limits.max_evals - reserve.evaluations)
    fixed = (make_space(problem, x0), limits, problem._floor, problem.bias)
    return numbers(Task(algorithm, key, *fixed, recorder=recorder, reserve=reserve))
