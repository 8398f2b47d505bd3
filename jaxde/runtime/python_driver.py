"""Running one run at a time, with its objective evaluated in Python."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxde._types import Numbers, PyTree
from jaxde.compilation import programs
from jaxde.compilation.background import collecting_later, compiling_meanwhile
from jaxde.core import evaluation, gradients, loop, noise, polish, step
from jaxde.core.polish import PolishState
from jaxde.core.state import Proposal, Run
from jaxde.core.task import Task
from jaxde.evaluation.objective import PythonObjective
from jaxde.machine.hardware import Hardware
from jaxde.objective import protocol
from jaxde.runtime.drivers import Driver
from jaxde.runtime.launching import sealed, to_numpy
from jaxde.runtime.placement import Placement
from jaxde.spec.space import Space
from jaxde.spec.values import Values, fitness

# Takes points of the search, which it may move, and the keys for their noise.
Evaluate = Callable[[np.ndarray, np.ndarray | None], Values]

_MOST_REPEATS_IN_A_ROW = 100  # of points with gradients; they cost no budget, which would end them


class _Asked(NamedTuple):
    proposal: Proposal
    noise_key_data: Array | None
    how_many: Array  # of its trials count


class _Ahead(NamedTuple):
    """A run's next trials, asked for before the run itself is ready, so one wait serves both."""

    run: Run
    asked: _Asked


def _first(task: Task) -> tuple[Array, Array, Array | None]:
    keys, x = step.first_points(task)
    return keys, x, step.noise_key_data(task, keys)


def _ask(task: Task, run: Run, spared: Array | None) -> _Asked:
    proposal = step.propose(task, run, step.next_key_words(task, run, spared))
    return _Asked(proposal, step.noise_key_data(task, proposal.keys), step.trial_count(task, run))


def _ask_again(task: Task, run: Run, spared: Array | None, x: Array, fitnesses: Array) -> Array:
    population = run.search.population._replace(x=x, fitness=fitnesses)
    run = run._replace(search=run.search._replace(population=population))
    return _ask(task, run, spared).proposal.trials.x


def _for_a_gradient(task: Task, run: Run) -> tuple[Array, Array, Array]:
    """Whether a gradient is wanted, at which point of the search, and at which of the function."""
    x = gradients.next_point(task, run)
    return gradients.wanted(task, run), x, task.space.decode(x)


@functools.cache  # programs are kept by their function
def _for_a_batch(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    return functools.partial(loop.batched, function)


_fitness = jax.jit(fitness)


def _next_point(task: Task, state: PolishState, cost: Numbers) -> tuple[Array, Array]:
    return polish.goes_on(task, state, cost), polish.candidate(task, state)


def _fitness_of_one(values: Values) -> Numbers:
    if values.violation is None and np.isfinite(values.fun[0]):  # as a rule, no program is needed
        return values.fun[0]
    return np.asarray(_fitness(values))[0]


class PythonDriver(Driver):
    """A sweep's run is a batch of one, and `minimize`'s has no batch axis."""

    donates = False
    polish_stride = 1
    with_gradient: polish.WithGradient | None = None  # if the caller gave a `jac`

    def __init__(self, objective: PythonObjective, placed: Placement, hardware: Hardware) -> None:
        super().__init__(placed, dataclasses.replace(hardware, devices=hardware.devices[:1]))
        self._objective = objective
        self._space: Space | None = None  # in NumPy
        self._ahead: _Ahead | None = None

    def place_task(self, task: Task) -> Task:
        self._space = task.space
        return super().place_task(task)

    def _evaluations(self) -> int | None:
        """How many a single run has had, if some of its trials may have cost none."""
        return None

    def _spared(self) -> np.ndarray | None:
        """How many trials have cost none."""
        return None

    def _note_generation(self, trials: int, made: int) -> None:
        """Hear how many evaluations a generation's trials cost."""

    def _nfev(self) -> np.ndarray | None:
        evaluations = self._evaluations()
        return None if evaluations is None else np.asarray(evaluations, np.int32)

    def _evaluate(self, x: np.ndarray, key_data: np.ndarray | None) -> Values:
        assert self._space is not None
        x[:], values = protocol.evaluate(self._objective, self._space, x, key_data)
        return values

    def _in_turn(self, task: Task, run: Run, x: np.ndarray, key_data: np.ndarray | None) -> Values:
        """Each trial sees the winners before it, so after a win the later ones are made again."""
        population = to_numpy(run.search.population)
        # Views without the batch's axis, through which the population is changed.
        members = population.x.reshape(-1, task.dim)
        fitnesses = population.fitness.reshape(-1)
        told = []
        for i in range(len(x)):
            own_key = None if key_data is None else key_data[i : i + 1]
            told.append(self._evaluate(x[i : i + 1], own_key))
            challenger = _fitness_of_one(told[-1])
            if evaluation.wins(task.algorithm, challenger, fitnesses[i]):
                members[i] = x[i]
                fitnesses[i] = challenger
                ask_again = _for_a_batch(_ask_again)
                now = (population.x, population.fitness)
                trials = self.call(ask_again, task, run, self._spared(), *now)
                x[i + 1 :] = np.asarray(trials).reshape(members.shape)[i + 1 : len(x)]
        return jax.tree.map(lambda *columns: np.concatenate(columns), *told)

    def _told(
        self, asked: Array, key_data: Numbers | None, count: int, evaluate: Evaluate
    ) -> tuple[np.ndarray, Values]:
        """The points as evaluated and their values, in the shapes that were asked."""
        x = np.array(asked)
        *shape, n = x.shape
        if key_data is not None:
            key_data = np.asarray(key_data).reshape(-1, 2)[:count]
        values = evaluate(x.reshape(-1, n)[:count], key_data)

        def padded(column: np.ndarray) -> np.ndarray:
            whole = np.zeros(shape, column.dtype)
            whole[..., :count] = column
            return whole

        return x, jax.tree.map(padded, values)

    def _compile_generation(
        self, task: Task, keys: Array, x: np.ndarray, values: Values, nfev: np.ndarray | None
    ) -> None:
        """Compile a run's beginning and both halves of its generation side by side."""
        if self._has_compiled_ahead:
            return
        task = sealed(task)
        beginning = (task, keys, x, values, nfev)
        begin = self._program(_for_a_batch(step.begin), *beginning, static=())
        with compiling_meanwhile() as compile_meanwhile:
            with collecting_later():
                run = begin.shapes(*beginning)
                asking = (task, run, self._spared())
                ask = self._program(_for_a_batch(_ask), *asking, static=())
                proposal = ask.shapes(*asking).proposal
                rows = proposal.trials.x.shape[:-1]
                told = jax.tree.map(lambda column: np.zeros(rows, column.dtype), values)
                absorbing = (task, run, proposal, told, nfev)
                absorb = self._program(_for_a_batch(step.absorb), *absorbing, static=())
                if absorb.lower(*absorbing):
                    compile_meanwhile(absorb)
            begin.prepare(*beginning)
            ask.prepare(*asking)
        self._has_compiled_ahead = True

    def start(self, task: Task) -> Run:
        keys, x, key_data = self.call(_for_a_batch(_first), task)
        x, values = self._told(x, key_data, x.shape[-2], self._evaluate)
        first = (keys, x, values, self._nfev())
        self._compile_generation(task, *first)
        return self.call(_for_a_batch(step.begin), task, *first)

    def _asked(self, task: Task, run: Run) -> _Asked:
        if self._ahead is not None and self._ahead.run is run:
            return self._ahead.asked
        return self.call(_for_a_batch(_ask), task, run, self._spared())

    def segment(
        self, task: Task, run: Run, generations: int | None = None, min_running: int = 1
    ) -> Run:
        (keys, trials), key_data, count = self._asked(task, run)
        evaluate: Evaluate = self._evaluate
        if task.algorithm.immediate:
            evaluate = functools.partial(self._in_turn, task, run)
        count = np.asarray(count).item()
        before = self._evaluations()
        x, values = self._told(trials.x, key_data, count, evaluate)
        proposal = Proposal(keys, trials._replace(x=x))  # type: ignore[arg-type]
        nfev = self._nfev()
        run = self.call(_for_a_batch(step.absorb), task, run, proposal, values, nfev)
        if nfev is not None and before is not None:
            self._note_generation(count, int(nfev) - before)
        if task.algorithm._takes_gradients:
            run = self._with_gradients(task, run)
        if not task.is_batch:  # a sweep's threads share the driver
            self._ahead = _Ahead(run, self._asked(task, run))
        return run

    def _with_gradients(self, task: Task, run: Run) -> Run:
        assert self.with_gradient is not None
        repeats = 0
        while repeats < _MOST_REPEATS_IN_A_ROW:
            is_wanted, x, point = to_numpy(self.call(_for_a_gradient, task, run))
            if not is_wanted:
                break
            before = self._evaluations()
            values, gradient = self.with_gradient(point)
            if before is not None and self._evaluations() == before:  # its value was known
                repeats += 1
                run = run._replace(outcome=run.outcome._replace(nfev=np.int32(before - 1)))
            else:
                repeats = 0
            run = self.call(gradients.absorb, task, run, x, values, gradient)
        return run

    def finish(self, task: Task, run: Run) -> Run:
        if task.reserve is None:
            return run
        if not task.is_batch:
            return noise.settle(task, run, self._objective)
        own, only_run = jax.tree.map(lambda rows: rows[0], (task.own, run))
        settled = noise.settle(task.with_own(own), only_run, self._objective)
        return jax.tree.map(lambda leaf: leaf[None], settled)

    def descend(self, task: Task, state: PolishState, steps: int, automatic: bool) -> PolishState:
        task = polish.essentials(task)._replace(space=self._space)  # type: ignore[arg-type]
        device = self.devices[0]
        cost = np.int32(polish.cost_of_a_step(task.dim, automatic))
        worthwhile, x = to_numpy(programs.call(device, _next_point, task, state, cost))
        if not worthwhile:
            return state
        at = polish.read(task, self._objective, x, self.with_gradient)
        band = self._objective.band
        if band is not None and band.kept is not None:  # a neighbour may have been out of reach
            at = at._replace(gradient=np.nan_to_num(at.gradient))

        def in_precision_of_x(array: np.ndarray) -> np.ndarray:
            return array.astype(x.dtype) if array.dtype.kind == "f" else array

        band, at = jax.tree.map(in_precision_of_x, (band, at))
        return programs.call(device, polish.update, task, band, state, at, cost)


def driver_for(
    objective: protocol.Objective, placed: Placement, hardware: Hardware, segment_seconds: float
) -> Driver:
    """The driver that suits the objective's form."""
    if isinstance(objective, PythonObjective):
        return PythonDriver(objective, placed, hardware)
    return Driver(placed, hardware, segment_seconds)
