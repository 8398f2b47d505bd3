"""Define a task, which is all that decides a run: problem data, settings and seed."""

import contextlib
import dataclasses
from collections.abc import Hashable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxde import _limits
from jaxde._checks import check_count
from jaxde._precision import current_float, is_traced, namespace_for
from jaxde._types import Given, Numbers, PyTree
from jaxde.core import checked_calls
from jaxde.core.aocc import Aocc
from jaxde.core.recording import Recorder
from jaxde.core.stopping import EVALS_PER_VARIABLE, Reserve, Stops
from jaxde.objective.compiled import CompiledObjective
from jaxde.objective.protocol import Objective
from jaxde.parts import Algorithm
from jaxde.spec.problem import ProblemSpec
from jaxde.spec.space import Space, check_inside, make_space

_NUMPY_SEEDS = (np.random.Generator, np.random.SeedSequence, np.random.BitGenerator)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class AlgorithmCode:
    """Identifies what a user's algorithm computes, so that no stale program is reused.

    Attributes:
        identity: The hash of its traced methods or, failing that, a unique object.
        state_structure: That of its state, whose classes a program hands back.
        is_lasting: Whether its identity holds in other processes too.
    """

    identity: Hashable
    state_structure: Hashable
    is_lasting: bool = dataclasses.field(default=False, compare=False)

    @property
    def digest(self) -> str | None:
        """Return the hash, if there is one."""
        return self.identity if isinstance(self.identity, str) else None


def inlined(code: AlgorithmCode | None) -> contextlib.AbstractContextManager[object]:
    """Inline the small `jit` that each `jax.numpy` call is, which makes tracing faster.

    That would also unroll a scan. Our algorithms have none, but one with a user's code may.
    """
    if code is None:
        return jax.disable_jit()
    return contextlib.nullcontext()


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class KeptPopulation:
    """Marks a task whose runs must hand back their populations as they ended."""


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class AnswerOnly:
    """Marks a run that becomes no row of a table. Its outcome's `mutated` is not measured."""


class Task(NamedTuple):
    """Describes one run or, with a leading axis on `algorithm` and `key`, a batch of runs."""

    algorithm: Algorithm
    key: Numbers  # the two words of a threefry key
    space: Space
    limits: Stops
    floor: Numbers  # the least value of the objective, from which errors are measured
    bias: Numbers
    objective: CompiledObjective | None = None  # None if it is evaluated between programs
    recorder: Recorder | None = None
    reserve: Reserve | None = None
    code: AlgorithmCode | None = None  # None for jaxde's own algorithms
    kept: KeptPopulation | None = None
    answer_only: AnswerOnly | None = None
    aocc: Aocc | None = None

    @property
    def dim(self) -> int:
        """Return the number of variables, n."""
        return np.shape(self.space.lower)[-1]

    @property
    def budget(self) -> int:
        """Return `max_evals`, with any reserve."""
        return int(self.limits.max_evals) + (self.reserve.evaluations if self.reserve else 0)

    @property
    def is_batch(self) -> bool:
        """Return True if the task has a leading axis of runs."""
        return self.key.ndim > 1

    @property
    def is_mixed(self) -> bool:
        """Return True if the runs are on several problems. Then every field has their axis."""
        return np.ndim(self.floor) > 0

    @property
    def own(self) -> tuple[Algorithm, Numbers]:
        """Return the parts in which the runs of a batch differ."""
        return self.algorithm, self.key

    def with_own(self, own: PyTree) -> "Task":
        """Return the task for other settings and seeds."""
        algorithm, key = own
        return self._replace(algorithm=algorithm, key=key)

    def with_aocc(self, limits: tuple[float, float] | None) -> "Task":
        """Return the task that sums the area over its curve within these limits, if given."""
        if limits is None:
            return self
        return self._replace(aocc=at_present_precision(Aocc.of(limits, self.budget)))

    def with_objective(self, objective: Objective) -> "Task":
        """Return the task with its objective inside, if a program can evaluate that."""
        if isinstance(objective, CompiledObjective):
            return self._replace(objective=objective)
        return self


def run_axes(own: PyTree, shared: PyTree) -> Task:
    """Mark a task's fields as each run's own or as shared, for `vmap` or `shard_map`."""
    all_shared = Task._make(shared for _ in Task._fields)
    return all_shared.with_own((own, own))


def at_present_precision(tree: PyTree) -> PyTree:
    """Convert numbers and arrays to the present float, or to 32-bit integers."""
    dtypes = {"f": current_float(), "i": np.dtype(np.int32)}

    def convert(leaf: Numbers) -> Numbers:
        array = namespace_for(leaf).asarray(leaf)
        with np.errstate(over="ignore"):
            return array.astype(dtypes.get(array.dtype.kind, array.dtype))

    return jax.tree.map(convert, tree)


def _key_from_array(seed: jax.Array) -> Numbers | None:
    """Return the key for one of JAX's arrays, or None if that is a plain number."""
    if jnp.issubdtype(seed.dtype, jax.dtypes.prng_key) and not seed.shape:
        key_data = jax.random.key_data(seed)
        is_threefry = key_data.shape == (2,)
        return key_data if is_threefry else jax.random.bits(seed, (2,), np.uint32)
    if seed.shape == (2,) and seed.dtype == np.uint32:  # a key of the old style
        return seed
    if is_traced(seed) and not seed.shape and jnp.issubdtype(seed.dtype, np.integer):
        return jnp.array([0, 1], np.uint32) * seed.astype(np.uint32)
    if is_traced(seed) or seed.shape:
        raise ValueError(f"seed must be one whole number or key, not {jax.typeof(seed)}.")
    return None


def seed_key(seed: Given) -> Numbers:
    """Return the two words of a seed's key; for a whole number, those of `jax.random.key`."""
    if isinstance(seed, np.random.RandomState):
        return seed.randint(2**32, size=2, dtype=np.uint32)
    if seed is None or isinstance(seed, _NUMPY_SEEDS):
        return np.random.default_rng(seed).integers(2**32, size=2, dtype=np.uint32)
    if isinstance(seed, jax.Array):
        key = _key_from_array(seed)
        if key is not None:
            return key
    return np.array([0, check_count("seed", seed, 0, 2**32 - 1)], np.uint32)


def check_algorithm(algorithm: Given) -> Algorithm:
    """Refuse anything but an algorithm."""
    if not isinstance(algorithm, Algorithm):
        raise ValueError(f"algorithm must be a value such as jaxde.DE(), not {algorithm!r}.")
    return algorithm


def _rounded(problem: ProblemSpec) -> np.ndarray:
    """Flag each variable whose value is its coordinate in the search, rounded."""
    if problem.integrality is None or problem._layout.choices:
        return np.zeros(problem.dim, bool)
    if problem.log_scale is None:
        return problem.integrality
    return problem.integrality & ~problem.log_scale


def bind(algorithm: Given, problem: ProblemSpec, stops: Stops) -> Algorithm:
    """Fill in the algorithm's defaults for this problem and budget."""
    if check_algorithm(algorithm)._takes_gradients and (problem.constraints or problem.noisy):
        raise ValueError("descents take no gradients under constraints or noise: leave jac out.")
    budget = stops.given_budget(problem.dim) or EVALS_PER_VARIABLE * problem.dim
    if problem._layout.choices and isinstance(algorithm.start, np.ndarray):
        raise ValueError("an array as start cannot hold a Choice: pass the points as known=.")
    if not is_traced(problem.bounds):
        algorithm = algorithm._for_bounds(*problem.bounds.T)
    algorithm = algorithm._for_integers(_rounded(problem))
    bound = algorithm._for_dimension(problem._search_dim).for_problem(problem._search_dim, budget)
    _limits.MEMBERS.count("pop_size", bound.pop_size)
    if not callable(bound.start):
        check_inside("start", bound.start, problem.bounds)
    return bound


def _most_trials(algorithm: Algorithm, n: int, stops: Stops) -> int | None:
    """Count a generation's trials, if the budget follows from them and they may not be the size."""
    if stops.max_evals is not None or stops.max_generations is None:
        return None
    if type(algorithm).asks is Algorithm.asks:
        return None
    return max(checked_calls.outline(algorithm, n).rows, algorithm.pop_size)


def make_task(
    problem: ProblemSpec,
    algorithm: Algorithm,
    key: Numbers,
    stops: Stops,
    x0: Given = None,
    recorder: Recorder | None = None,
) -> Task:
    """Build a checked task at the present precision, for an algorithm that `bind` returned."""
    trials = _most_trials(algorithm, problem._search_dim, stops)
    limits = stops.resolved(problem, algorithm.pop_size, trials)
    reserve = None
    if problem.noisy:
        reserve = Reserve.within(limits.max_evals, algorithm.pop_size)
        limits = limits.keeping_back(reserve.evaluations)
    task = Task(
        algorithm=algorithm,
        key=key,
        space=make_space(problem, x0),
        limits=limits,
        floor=problem._floor,
        bias=problem.bias,
        recorder=recorder,
        reserve=reserve,
    )
    return at_present_precision(task)
