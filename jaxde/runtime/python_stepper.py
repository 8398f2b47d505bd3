"""Advance a batch whose function is called from Python: ask, evaluate and tell."""

import functools
import math
import time
import tracemalloc
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxde import _loops
from jaxde._types import Numbers, PyTree
from jaxde.algorithms import Auto
from jaxde.compilation.background import Pending
from jaxde.core import evaluation, gradients, inputs, kernel, noise, performance
from jaxde.core.state import Proposal, Run
from jaxde.core.task import Task
from jaxde.evaluation.objective import PythonObjective
from jaxde.operators import draws
from jaxde.parts import Trials, choose
from jaxde.runtime.launching import Launcher, to_numpy
from jaxde.spec.values import Values, jitted_fitness

# The function gets the points of as many runs as these allow, and always those of one.
_MOST_POINTS_IN_A_CALL = 2048
_MOST_BYTES_OF_POINTS = 8e6
_MOST_BYTES_IN_A_CALL = 64e6  # that a vectorised function allocates

_MOST_CACHE_HITS_IN_A_ROW = 100  # of points with gradients, which the budget would never end
_SETTLING_SECONDS = 1.0  # for which a noisy answer is still measured when the time has run out


class _Asked(NamedTuple):
    """Holds a generation's trials. JAX passes its typed keys slowly, so these are their words."""

    words: inputs.KeyWords
    trials: Trials
    noise_keys: Array | None
    wanted: Array  # how many of the trials are to be evaluated


class _Told(NamedTuple):
    """Holds what the host has found out about a generation's trials."""

    values: Values
    x: np.ndarray | None  # the points, if the host may have changed them
    nfev: Numbers  # the cache's count, if there is a cache


def _each_run(function: Callable[..., PyTree], tile: int, task: Task, *per_run: PyTree) -> PyTree:
    return performance.in_tiles(functools.partial(kernel.vmap_runs, function), tile, task, *per_run)


def _first_points(task: Task, tile: int) -> tuple[Array, Array | None]:
    def of_one(task: Task) -> tuple[Array, Array | None]:
        keys, x = inputs.first_points(task)
        return x, inputs.noise_key_data(task, keys)

    return _each_run(of_one, tile, task)


def _init(task: Task, told: _Told, tile: int) -> Run:
    def of_one(task: Task, told: _Told) -> Run:
        keys = draws.as_keys(_loops.stored(inputs.key_words(task, 0, task.algorithm.pop_size)))
        return kernel.init(task, keys, jnp.asarray(told.x), told.values, told.nfev)

    return _each_run(of_one, tile, task, told)


def _ask(task: Task, run: Run, cache_hits: Array | None) -> _Asked:
    words = inputs.next_key_words(task, run, cache_hits)
    keys, trials = kernel.ask(task, run, words)
    count = jnp.where(run.outcome.running, inputs.trial_count(task, run), 0).astype(np.int32)
    return _Asked(words, trials, inputs.noise_key_data(task, keys), count)


def _nothing_asked(task: Task, run: Run) -> _Asked:
    """Return zeros in the shapes of a generation."""
    shapes = jax.eval_shape(lambda: kernel.vmap_runs(_ask, task, run, None))
    return jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), shapes)


def _tell_and_ask(
    task: Task,
    run: Run,
    asked: _Asked,
    told: _Told,
    is_told: Array,
    cache_hits: Array | None,
    tile: int,
) -> tuple[Run, _Asked]:
    """Tell one generation and ask for the next, since a call costs more than either's work."""
    runs_may_have_ended = task.is_batch

    def tell(task: Task, run: Run, asked: _Asked, told: _Told) -> Run:
        trials = asked.trials if told.x is None else asked.trials._replace(x=told.x)
        proposal = Proposal(draws.as_keys(asked.words), trials)
        after = kernel.tell(task, run, proposal, told.values, told.nfev)
        if not runs_may_have_ended:
            return after
        # Stored, so that this choice is not fused into sums, and changes no rounding.
        return choose(run.outcome.running, _loops.stored(after), run)

    def of_one(task: Task, run: Run, asked: _Asked, told: _Told) -> tuple[Run, _Asked]:
        run = lax.cond(is_told, lambda: tell(task, run, asked, told), lambda: run)
        return run, _ask(task, run, cache_hits)

    return _each_run(of_one, tile, task, run, asked, told)


def _what_to_measure(task: Task, run: Run, tile: int) -> tuple[Array, Array]:
    return _each_run(noise.what_to_measure, tile, task, run)


def _gradient_point(task: Task, run: Run) -> tuple[Array, Array, Array]:
    """Return whether a gradient is wanted, the search's point for it, and the function's."""
    x = gradients.next_point(task, run)
    return gradients.wanted(task, run), x, task.space.decode(x)


def _transient_bytes(call: Callable[[], None]) -> int:
    """Make a call, and return the most memory that Python and NumPy held only during it."""
    was_tracing = tracemalloc.is_tracing()
    tracemalloc.start()
    try:
        call()
        held, peak = tracemalloc.get_traced_memory()
    finally:
        if not was_tracing:
            tracemalloc.stop()
    return peak - held


class _Generation:
    """Holds a generation's points and values on the host, as (runs, rows), also for one run."""

    def __init__(self, x: np.ndarray, noise_keys: Numbers | None, constrained: bool) -> None:
        self._shape = x.shape[:-1]
        self.x = x.reshape(-1, *x.shape[-2:])
        self.noise_keys = None
        if noise_keys is not None:
            self.noise_keys = np.asarray(noise_keys).reshape(*self.x.shape[:2], 2)
        columns = len(Values._fields) if constrained else 1
        self.values = Values(*np.zeros((columns, *self.x.shape[:2]), x.dtype))

    def told(self, with_points: bool, nfev: np.ndarray | None) -> _Told:
        """Return the values in the shapes that were asked."""
        columns = (column.reshape(self._shape) for column in self.values if column is not None)
        x = self.x.reshape(*self._shape, -1) if with_points else None
        return _Told(Values(*columns), x, nfev)


class PythonStepper:
    """Runs a generation in each segment, and evaluates the trials of all its runs together."""

    def __init__(
        self, launcher: Launcher, objective: PythonObjective, task: Task, runs: int
    ) -> None:
        self.task = launcher.place_task(task)
        self.runs = runs
        self._launcher = launcher
        self._objective = objective
        self._tile = (launcher.placed.tile,)  # the static argument of its programs
        self._space = task.space  # in NumPy
        self._max_evals = int(np.max(task.limits.with_spare))
        self._moves_points = objective.has_equalities or task.algorithm.immediate
        self._asked: _Asked | None = None  # of the run that `advance` last returned

    # What the programs are given

    def _nfev(self) -> np.ndarray | None:
        cache = self._objective.cache
        return None if cache is None else np.asarray(cache.count, np.int32)

    def _cache_hits(self) -> np.ndarray | None:
        cache = self._objective.cache
        return None if cache is None else np.asarray(cache.hits.trials, np.int32)

    def _nothing_told(self, x: Numbers, with_points: bool) -> _Told:
        blank = _Generation(np.zeros(x.shape, x.dtype), None, self._objective.constrained)
        return blank.told(with_points, self._nfev())

    def _only_asking(self, run: Run, asked: _Asked) -> tuple[object, ...]:
        """Return the arguments with which `_tell_and_ask` tells nothing."""
        told = self._nothing_told(asked.trials.x, self._moves_points)
        return run, asked, told, np.False_, self._cache_hits()

    def programs(self) -> Iterator[Pending]:
        launcher = self._launcher
        first_points = launcher.pending(_first_points, self.task, static=self._tile)
        x, _ = first_points.shapes()
        yield first_points
        init = launcher.pending(
            _init, self.task, self._nothing_told(x, with_points=True), static=self._tile
        )
        run = init.shapes()
        yield init
        nothing_asked = launcher.pending(_nothing_asked, self.task, run)
        asked = nothing_asked.shapes()
        yield launcher.pending(
            _tell_and_ask, self.task, *self._only_asking(run, asked), static=self._tile
        )
        yield nothing_asked

    # Evaluating

    def _project(self, generation: _Generation, lanes: slice, wanted: np.ndarray) -> None:
        """Move the wanted points of some runs onto the equalities."""
        parts = [lanes]
        if all(one.fun is None for one in self._objective.constraints):
            # A matrix product rounds by its number of rows, and no run may depend on the others.
            parts = [slice(lane, lane + 1) for lane in range(lanes.start, lanes.stop)]
        for part in parts:
            x = generation.x[part]
            if wanted[part].any():
                x[wanted[part]] = self._objective.project(self._space, x[wanted[part]])

    def _evaluate_at_once(self, generation: _Generation, lanes: slice, wanted: np.ndarray) -> None:
        """Evaluate the wanted points of some runs in one call of the objective."""
        objective = self._objective
        if objective.has_equalities:
            self._project(generation, lanes, wanted)
        wanted = wanted[lanes]
        x = generation.x[lanes][wanted]
        if not len(x):
            return
        keys = None if generation.noise_keys is None else generation.noise_keys[lanes][wanted]
        values = objective(self._space.decode(x, np), keys)
        for column, new in zip(generation.values, values, strict=True):
            if column is not None:
                column[lanes][wanted] = new

    def _measure_memory(self, generation: _Generation, lane: int, wanted: np.ndarray) -> None:
        """Evaluate one run alone, since a vectorised function may hold a data set for each row."""
        run_bytes = _transient_bytes(
            lambda: self._evaluate_at_once(generation, slice(lane, lane + 1), wanted)
        )
        allowed = min(_MOST_BYTES_IN_A_CALL, self._launcher.memory / 2)
        fitting = wanted[lane].sum() * allowed / max(run_bytes, 1)
        # A power of two, so that a few bytes more or less change no call.
        self._launcher.points_per_call = 2 ** int(math.log2(max(fitting, 1)))

    def _evaluate(self, generation: _Generation, lanes: range, wanted: np.ndarray) -> None:
        """Evaluate the wanted points of some runs, in as few calls as memory allows."""
        is_unmeasured = self._launcher.points_per_call is None
        if is_unmeasured and len(lanes) > 1 and self._objective.problem.vectorized:
            first = next(lane for lane in lanes if wanted[lane].any())
            self._measure_memory(generation, first, wanted)
            lanes = range(first + 1, lanes.stop)

        rows, n = generation.x.shape[1:]
        point_bytes = generation.x.itemsize * n
        if self._objective.has_equalities:  # a Jacobian by differences takes n more points
            point_bytes *= n + 1
        points = min(_MOST_POINTS_IN_A_CALL, int(_MOST_BYTES_OF_POINTS / point_bytes))
        points = min(points, self._launcher.points_per_call or points)
        runs = max(points // rows, 1)
        for first in lanes[::runs]:
            self._evaluate_at_once(generation, slice(first, min(first + runs, lanes.stop)), wanted)

    def _evaluate_first_populations(self, first: _Generation, wanted: np.ndarray) -> None:
        """Start only so many runs that a generation ends in time for the next checkpoint."""
        seconds = self._launcher.segment_seconds
        done = self.runs
        if math.isfinite(seconds) and not self._objective.problem.vectorized:
            # At first only enough runs to fill a user's `map`.
            done = min(done, math.ceil((self._objective.workers or 1) / wanted[0].size))
        began = time.monotonic()
        self._evaluate(first, range(done), wanted)
        while done < self.runs and time.monotonic() - began < seconds / 2:
            doubled = min(2 * done, self.runs)
            self._evaluate(first, range(done, doubled), wanted)
            done = doubled
        self.runs = done

    def start(self) -> Run:
        x, noise_keys = self._launcher.call(_first_points, self.task, static=self._tile)
        first = _Generation(np.array(x), noise_keys, self._objective.constrained)
        runs, rows = first.x.shape[:2]
        members = np.broadcast_to(self.task.algorithm._first_members, runs)
        wanted = np.arange(rows) < members[:, None]  # any other rows are padding
        self._evaluate_first_populations(first, wanted)
        return self._launcher.call(
            _init, self.task, first.told(True, self._nfev()), static=self._tile
        )

    def _ask(self, run: Run) -> _Asked:
        like = self._asked or self._launcher.call(_nothing_asked, self.task, run)
        _, asked = self._launcher.call(
            _tell_and_ask, self.task, *self._only_asking(run, like), static=self._tile
        )
        return asked

    def _evaluate_in_turn(
        self, run: Run, trials: Trials, generation: _Generation, wanted: np.ndarray
    ) -> Trials:
        """Evaluate trial i of every run together. After a win, a run's later trials are remade."""
        controls = to_numpy(trials.controls)
        population = to_numpy(run.search.population)
        run = run._replace(search=run.search._replace(population=population))
        # Views with an axis of runs, through which that population is changed.
        members = population.x.reshape(generation.x.shape)
        held = population.fitness.reshape(wanted.shape)
        for i in np.flatnonzero(wanted.any(axis=0)):
            self._evaluate(generation, range(self.runs), wanted & (np.arange(held.shape[1]) == i))
            values = Values(*(one[:, i] for one in generation.values if one is not None))
            challengers = values.fun
            if values.violation is not None or not np.isfinite(challengers).all():
                challengers = np.asarray(jitted_fitness(values))
            won = wanted[:, i] & evaluation.wins(self.task.algorithm, challengers, held[:, i])
            if won.any():
                members[won, i] = generation.x[won, i]
                held[won, i] = challengers[won]
                remade = self._ask(run).trials
                is_later = wanted & won[:, None] & (np.arange(held.shape[1]) > i)
                generation.x[is_later] = np.asarray(remade.x).reshape(members.shape)[is_later]
                rows = is_later.reshape(trials.x.shape[:-1])
                for name, control in controls.items():
                    control[rows] = np.asarray(remade.controls[name])[rows]
        return trials._replace(controls=controls)

    def advance(self, run: Run, min_running: int) -> Run:
        asked = self._asked = self._asked or self._ask(run)
        x = np.array(asked.trials.x) if self._moves_points else np.asarray(asked.trials.x)
        generation = _Generation(x, asked.noise_keys, self._objective.constrained)
        counts = np.asarray(asked.wanted).reshape(-1, 1)
        wanted = np.arange(x.shape[-2]) < counts
        wanted[self.runs :] = False

        cache = self._objective.cache
        before = 0 if cache is None else cache.count
        if self.task.algorithm.immediate:
            trials = self._evaluate_in_turn(run, asked.trials, generation, wanted)
            asked = asked._replace(trials=trials)
        else:
            self._evaluate(generation, range(self.runs), wanted)
        if cache is not None:
            algorithm = self.task.algorithm
            if isinstance(algorithm, Auto) and cache.has_stalled(self._max_evals):
                run = run._replace(search=algorithm._giving_up_descent(run.search))
            cache.note_generation(counts.item(), made=cache.count - before)

        told = generation.told(self._moves_points, self._nfev())
        arguments = (run, asked, told, np.True_, self._cache_hits())
        run, self._asked = self._launcher.call(
            _tell_and_ask, self.task, *arguments, static=self._tile
        )
        if self.task.algorithm._takes_gradients:
            run = self._follow_gradients(run)
        return run

    def _follow_gradients(self, run: Run) -> Run:
        """Make the evaluations with the caller's `jac` that one run wants after a generation."""
        cache = self._objective.cache
        assert cache is not None
        as_asked = run
        hits = 0
        while hits < _MOST_CACHE_HITS_IN_A_ROW:
            is_wanted, x, point = to_numpy(self._launcher.call(_gradient_point, self.task, run))
            if not is_wanted:
                break
            before = cache.count
            values, gradient = self._objective.with_gradient(point)
            if cache.count == before:
                hits += 1
                run = run._replace(outcome=run.outcome._replace(nfev=np.int32(before - 1)))
            else:
                hits = 0
            run = self._launcher.call(gradients.tell, self.task, run, x, values, gradient)
        if run is not as_asked:
            self._asked = self._ask(run)
        return run

    def snapshot(self, run: Run, with_state: bool) -> Run:
        # No program overwrites these arrays, and copying them would take as long as a generation.
        return run._replace(outcome=run.outcome._replace(status=np.asarray(run.outcome.status)))

    def finish(self, run: Run) -> Run:
        if self.task.reserve is None:
            return run
        objective = self._objective
        objective.deadline = max(objective.deadline, time.monotonic() + _SETTLING_SECONDS)
        wanted = self._launcher.call(_what_to_measure, self.task, run, static=self._tile)
        run, wanted = to_numpy((run, wanted))
        if not self.task.is_batch:
            return noise.measure(run, objective, *wanted)

        def settled(lane: int) -> Run:
            one_run, its_wanted = jax.tree.map(lambda rows: rows[lane], (run, wanted))
            return noise.measure(one_run, objective, *its_wanted)

        return jax.tree.map(lambda *leaves: np.stack(leaves), *map(settled, range(self.runs)))
