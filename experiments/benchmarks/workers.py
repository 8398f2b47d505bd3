"""Measure how well `minimize`'s default uses a pool of workers. This needs the `bench` extra.

Rounds are counted, and nothing sleeps: a batch of m points takes ceil(m / workers) rounds. The
default was tuned on BBOB's instances 6 to 10, and these are instances 1 to 5.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd

import jaxde
from experiments.benchmarks.bbob_rivals import share_of_targets
from experiments.lab import Lab

_INSTANCES = range(1, 6)
_VARIABLES = 10
_ROUNDS = 100
_CONTENDERS = ("default", "SHADE", "CMA-ES")


class _OutOfRounds(Exception):
    """Signals that the pool has done its last round."""


class _Pool:
    """Simulates a pool of workers, and keeps the best value within the allowed rounds."""

    def __init__(self, workers: int) -> None:
        self.workers = workers
        self.rounds = 0
        self.calls = 0
        self.best = math.inf

    def map(
        self, function: Callable[[np.ndarray], float], points: list[np.ndarray]
    ) -> Iterator[float]:
        for place, x in enumerate(points):
            if place % self.workers == 0:
                if self.rounds == _ROUNDS:
                    raise _OutOfRounds
                self.rounds += 1
            self.calls += 1
            value = function(x)
            self.best = min(self.best, value)
            yield value


def _cma(f: Callable[[np.ndarray], float], pool: _Pool, seed: int) -> None:
    import cma

    random = np.random.default_rng(seed)
    options = {"bounds": [-5, 5], "popsize": pool.workers, "verbose": -9}
    while True:
        start = random.uniform(-4, 4, _VARIABLES)
        strategy = cma.CMAEvolutionStrategy(start, 2, options | {"seed": random.integers(1, 2**31)})
        while not strategy.stop():
            points = strategy.ask()
            strategy.tell(points, list(pool.map(f, points)))


def run(contender: str, workers: int, function: int, instance: int) -> dict[str, float]:
    """Return one run's error, and the rounds and calls that it took."""
    import ioh

    f = ioh.get_problem(function, instance, _VARIABLES)
    pool = _Pool(workers)
    try:
        if contender == "CMA-ES":
            _cma(f, pool, instance)
        else:
            jaxde.minimize(
                f,
                [(-5, 5)] * _VARIABLES,
                algorithm=jaxde.SHADE(workers) if contender == "SHADE" else None,
                max_evals=_ROUNDS * workers,
                seed=instance,
                workers=workers,
                map=pool.map,
            )
    except _OutOfRounds:
        pass
    return {"error": float(pool.best - f.optimum.y), "rounds": pool.rounds, "calls": pool.calls}


def rounds(lab: Lab) -> pd.DataFrame:
    """Measure the share of targets that 100 rounds reach, and how busy the workers are."""
    rows = []
    for workers in lab.size((8, 32), (8,)):
        for contender in _CONTENDERS:
            jobs = [
                (contender, workers, function, instance)
                for function in lab.size(range(1, 25), [1])
                for instance in _INSTANCES
            ]
            runs = pd.DataFrame(lab.cached_map(run, jobs))
            filled = runs["calls"] / (runs["rounds"] * workers)
            row = {
                "workers": workers,
                "contender": contender,
                "targets": share_of_targets(runs["error"]),
                "filled": runs["calls"].sum() / (runs["rounds"].sum() * workers),
                "least_filled": filled.min(),
            }
            rows.append(row)
    return pd.DataFrame(rows)


ITEMS = {"rounds": rounds}
