"""Measure what `jaxde.tune` finds on BBOB, beside other tuners, and how honest it is."""

import os
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from scipy import stats

import jaxde
from experiments.benchmarks import modde_peer, tuners
from experiments.benchmarks.modde_peer import Setting
from experiments.benchmarks.tuners import HELD_OUT, Run, Runs, Task
from experiments.lab import Lab
from jaxde.parts import Algorithm

_RIVALS: dict[str, Callable[[Runs, int], Setting]] = {
    "irace": tuners.by_irace,
    "TPE": lambda runs, seed: tuners.by_optuna(runs, seed, is_random=False),
    "random": lambda runs, seed: tuners.by_optuna(runs, seed, is_random=True),
    "irace, t-test": lambda runs, seed: tuners.by_irace(runs, seed, "t-test"),
}
_REPEATS = 5
_SAMPLED = 20  # one in so many of irace's runs is made again by modde


class Found(NamedTuple):
    """Holds a tuning's winner and its cost, and a sample of a rival's runs."""

    setting: Setting
    runs: int
    seconds: float
    cpu_seconds: float
    sample: list[Run]


def _clocks() -> np.ndarray:
    """Return the wall's seconds, and the CPU's of this process and its children."""
    return np.array([time.perf_counter(), sum(os.times()[:4])])


def search(tuner: str, cache: str, seed: int, *size: int) -> Found:
    """Tune once. With `cache` "cold", every program is compiled."""
    if cache == "cold":
        os.environ["JAXDE_CACHE"] = "off"
    task = Task(*size)
    began = _clocks()
    if tuner == "tune":
        tuned = tuners.by_tune(task, seed)
        setting: Setting = {name: getattr(tuned.best, name) for name in tuners.SPACE}
        spent, sample = len(tuned.study.runs), []
    else:
        with tuners.runs_for(task) as runs:
            setting = _RIVALS[tuner](runs, seed)
        spent, sample = len(runs.made), runs.made[::_SAMPLED]
    wall, cpu = _clocks() - began
    return Found(setting, spent, wall, cpu, sample)


def _found(lab: Lab, tuner: str, task: Task, seed: int, cache: str = "warm") -> Found:
    """Tune in a fresh process, and alone, so that the seconds count."""
    return Found(*lab.cached_map(search, [(tuner, cache, seed, *task)])[0])


def _task(lab: Lab, dim: int, runs: int) -> Task:
    return lab.size(Task(dim, 24, 10_000, runs), Task(dim, 2, 400, 1000))


def _cost_and_setting(found: Found) -> dict[str, Any]:
    cost = {"runs": found.runs, "seconds": found.seconds, "cpu_seconds": found.cpu_seconds}
    return {**cost, **found.setting}


def _held_out(lab: Lab, dim: int, runs: int, seeds: int) -> pd.DataFrame:
    task = _task(lab, dim, runs)
    suite = task.suite(HELD_OUT)

    def scored(name: str, algorithm: Algorithm) -> dict[str, Any]:
        study = lab.sweep(
            f"{name}-n{dim}", suite, algorithm, seeds=lab.seeds(seeds), **task.options
        )
        by_seed = study.runs.groupby("seed")["aocc"].mean()
        return {"algorithm": name, "aocc": by_seed.mean(), "standard_error": by_seed.sem()}

    rows = [scored("DE", jaxde.DE()), scored("SHADE", jaxde.SHADE(15))]
    for seed in range(lab.seeds(_REPEATS)):
        found = _found(lab, "tune", task, seed)
        rows.append(scored(f"tuned-{seed}", jaxde.DE(**found.setting)) | _cost_and_setting(found))
    return pd.DataFrame(rows)


def bbob5(lab: Lab) -> pd.DataFrame:
    """Tune five times at n = 5 on instances 1 to 5, and score each winner on 6 to 15."""
    return _held_out(lab, 5, 50_000, seeds=40)


def bbob30(lab: Lab) -> pd.DataFrame:
    """Do the same at n = 30, with fewer runs."""
    return _held_out(lab, 30, 10_000, seeds=5)


def repeats(lab: Lab) -> pd.DataFrame:
    """Tune several times with each tuner and 5,000 runs, and score each winner as above."""
    task = _task(lab, 5, 5000)
    found = {
        (tuner, seed): _found(lab, tuner, task, seed)
        for tuner in ("tune", *_RIVALS)
        for seed in range(lab.seeds(_REPEATS))
    }
    winners = dict(enumerate(jaxde.DE(**one.setting) for one in found.values()))
    study = lab.sweep("winners", task.suite(HELD_OUT), winners, seeds=lab.seeds(5), **task.options)
    scores = study.runs.groupby("algorithm", observed=True)["aocc"].mean()
    rows = []
    for place, ((tuner, seed), one) in enumerate(found.items()):
        rows.append({"tuner": tuner, "seed": seed, "aocc": scores[place], **_cost_and_setting(one)})
    return pd.DataFrame(rows)


def rivals(lab: Lab) -> pd.DataFrame:
    """Sum up the repeats, with a rank-sum test of each rival's scores against those of `tune`."""
    table = repeats(lab)
    ours = table.loc[table["tuner"] == "tune", "aocc"]
    summary = table.groupby("tuner").agg(
        aocc=("aocc", "mean"),
        least=("aocc", "min"),
        greatest=("aocc", "max"),
        p_value=("aocc", lambda scores: stats.mannwhitneyu(scores, ours).pvalue),
        median_seconds=("seconds", "median"),
        median_cpu_seconds=("cpu_seconds", "median"),
    )
    return summary.reset_index()


def seconds(lab: Lab) -> pd.DataFrame:
    """Time `tune` with no cache, and scale modde's time for a sample of the runs that irace made.

    irace's own time is left out, which favours it.
    """
    task = _task(lab, 5, 5000)
    cold = _found(lab, "tune", task, 0, "cold")
    found = _found(lab, "irace", task, 0)
    began = _clocks()
    for seed, (setting, function, instance) in enumerate(found.sample):
        modde_peer.run(setting, function, instance, task.dim, task.max_evals, seed)
    scaled = (_clocks() - began) * found.runs / len(found.sample)
    rows = [("tune, no cache", cold.seconds, cold.cpu_seconds), ("irace with modde", *scaled)]
    return pd.DataFrame(rows, columns=["tuner", "seconds", "cpu_seconds"])


def white_noise(x: Array) -> Array:
    """Scramble a point into [0, 1). Each new point is a fresh draw, so no search is better."""
    code = jnp.zeros((), np.uint32)
    for cell in jnp.asarray(x * 2**30).astype(np.uint32):
        code += cell
        for _ in range(3):
            code = (code ^ code >> 16) * np.uint32(0x45D9F3B)
    return (code >> 8) / 2**24


def verdicts(first: int, count: int) -> list[str]:
    """Tune on white noise with so many seeds, and return what each validation says."""
    problem = jaxde.Problem(white_noise, [(0, 1)] * 5, f_opt=0)
    space = {"F": (0.3, 1), "CR": (0, 1)}
    options: dict[str, Any] = {"runs": 500, "max_evals": 100}
    return [
        jaxde.tune(problem, jaxde.DE(20), space, seed=seed, **options).validation["verdict"][0]
        for seed in range(first, first + count)
    ]


def null(lab: Lab) -> pd.DataFrame:
    """Count the verdicts of `validation` on a problem where no setting matters."""
    count = lab.size(100, 3)
    found = lab.cached_map(verdicts, [(first, count) for first in range(0, 4 * count, count)])
    table = pd.Series(np.concatenate(found), name="verdict").value_counts().reset_index()
    return table.assign(share=table["count"] / table["count"].sum())


ITEMS = {item.__name__: item for item in (bbob5, bbob30, repeats, rivals, seconds, null)}
