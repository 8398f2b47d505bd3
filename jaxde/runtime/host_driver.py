"""Running one run at a time, with its objective evaluated in Python."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxde.core import noise, step
from jaxde.core.step import Proposal, Run
from jaxde.core.task import Task
from jaxde.objective.host import HostObjective
from jaxde.objective.values import Values, fitness
from jaxde.runtime.drivers import Driver, for_a_batch, on_host
from jaxde.runtime.hardware import Hardware
from jaxde.runtime.placement import Placement


def _noise_words(task: Task, keys: Array) -> Array | None:
    return jax.random.key_data(step.noise_keys(keys)) if task.reserve else None


def _first(task: Task) -> Any:
    keys, x = step.first_points(task)
    return keys, x, _noise_words(task, keys)


def _ask(task: Task, run: Run) -> Any:
    proposal = step.propose(task, run)
    return proposal, _noise_words(task, proposal.keys), step.trial_count(task, run)


def _ask_again(task: Task, run: Run, x: Array, ranks: Array) -> Array:
    population = run.search.population._replace(x=x, fitness=ranks)
    return step.propose(
        task, run._replace(search=run.search._replace(population=population))
    ).trials.x


_fitness = jax.jit(fitness)


class HostDriver(Driver):
    """A sweep's run is a batch of one, and `minimize`'s has no batch axis."""

    donates = False

    def __init__(self, objective: HostObjective, placed: Placement, hardware: Hardware) -> None:
        super().__init__(placed, dataclasses.replace(hardware, devices=hardware.devices[:1]))
        self._objective = objective
        self._space: Any = None

    def place_task(self, task: Task) -> Task:
        self._space = task.space
        return super().place_task(task)

    def _evaluate(self, x: np.ndarray, words: Any) -> Values:
        """The values of points of the search, which are first moved onto any equalities."""
        if self._objective.has_equalities:
            x[:] = self._objective.project(self._space, x)
        return self._objective(self._space.decode(x, np), words)

    def _in_turn(self, task: Task, run: Run, x: np.ndarray, words: Any) -> Values:
        """Each trial sees the winners before it, so after a win the later ones are made again."""
        members, ranks = on_host(run.search.population[:2])
        flat_members, flat_ranks, told = members.reshape(-1, x.shape[1]), ranks.reshape(-1), []
        for i in range(len(x)):
            told.append(
                values := self._evaluate(x[i : i + 1], None if words is None else words[i:])
            )
            plain = values.violation is None and abs(values.fun[0]) < np.inf
            rank = values.fun[0] if plain else np.asarray(_fitness(values))[0]
            if rank < flat_ranks[i] or (task.algorithm.ties and rank == flat_ranks[i]):
                flat_members[i], flat_ranks[i] = x[i], rank
                later = self.call(for_a_batch(_ask_again), task, run, members, ranks)
                x[i + 1 :] = np.asarray(later).reshape(flat_members.shape)[i + 1 : len(x)]
        return jax.tree.map(lambda *columns: np.concatenate(columns), *told)

    def _told(self, points: Any, words: Any, count: int, evaluate: Any) -> tuple[Any, Values]:
        """The points as evaluated and their values, in the shapes of the batch."""
        x = np.array(points)
        *rows, n = x.shape
        words = None if words is None else np.asarray(words).reshape(-1, 2)[:count]
        values = evaluate(x.reshape(-1, n)[:count], words)
        return x, jax.tree.map(lambda a: np.pad(a, (0, rows[-1] - count)).reshape(rows), values)

    def start(self, task: Task) -> Run:
        keys, x, words = self.call(for_a_batch(_first), task)
        told = self._told(x, words, x.shape[-2], self._evaluate)
        return self.call(for_a_batch(step.begin), task, keys, *told)

    def segment(self, task: Task, run: Run, generations: int | None = None, few: int = 0) -> Run:
        (keys, trials), words, count = self.call(for_a_batch(_ask), task, run)
        evaluate: Any = self._evaluate
        if task.algorithm.immediate:
            evaluate = lambda x, words: self._in_turn(task, run, x, words)  # noqa: E731
        x, values = self._told(trials.x, words, np.asarray(count).item(), evaluate)
        proposal = Proposal(keys, trials._replace(x=x))
        return self.call(for_a_batch(step.absorb), task, run, proposal, values)

    def finish(self, task: Task, run: Run) -> Run:
        if task.reserve is None:
            return run

        def evaluate(points: Array, keys: Array) -> Values:
            return self._objective(np.array(points), np.asarray(jax.random.key_data(keys)))

        if task.key.ndim == 1:
            return noise.settle(task, run, evaluate)
        key, one = jax.tree.map(lambda rows: rows[0], (task.key, run))
        return jax.tree.map(lambda a: a[None], noise.settle(task._replace(key=key), one, evaluate))
