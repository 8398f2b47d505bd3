"""Tune DE on BBOB with `jaxde.tune`, irace, Optuna's TPE or random search, in one space.

The rivals drive jaxde's runs through the private `SweepSeries`, as `tune` does. With a plain
`sweep` for each batch they would compile anew each time, and their seconds would say nothing.
"""

import contextlib
import csv
import itertools
import subprocess
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

import jaxde
from experiments.benchmarks.bbob_blocks import TARGET
from experiments.benchmarks.modde_peer import Setting
from jaxde import Choice, Integer, problems
from jaxde.runtime.grid import Label
from jaxde.tuning.series import SweepSeries

_P_BEST = ("current-to-pbest/1", "rand-to-pbest/1")
_MUTATIONS = ("rand/1", "rand/2", "best/1", "best/2", "current-to-best/1", "current-to-rand/1")
_CONTROLS = Choice([None, "jde", "jade", "shade", "cobide"])
# This was fixed before any run. Every setting in it is valid.
SPACE: dict[str, Integer | Choice | tuple[float, float]] = {
    "pop_size": Integer(6, 200),
    "final_size": Choice([None, 6]),
    "F": (0.1, 1.0),
    "CR": (0.0, 1.0),
    "mutation": Choice([*_MUTATIONS, "rand-to-best/1", *_P_BEST]),
    "p": (0.05, 0.5),
    "archive": Choice([None, 1.0, 2.0]),
    "crossover": Choice(["bin", "exp", "exp-shuffled"]),
    "repair": Choice(["clip", "midpoint", "reflect", "resample", "wrap"]),
    "adapt_F": _CONTROLS,
    "adapt_CR": _CONTROLS,
    "selection": Choice(["strict", "ties"]),
}
TRAINING = range(1, 6)
HELD_OUT = range(6, 16)
_TPE_BATCH = 4


class Task(NamedTuple):
    """Holds what is tuned for, and with how many runs."""

    dim: int
    functions: int  # the first so many
    max_evals: int
    runs: int

    @property
    def options(self) -> dict[str, Any]:
        """Return the options of every run. The limits of `aocc` are IOHxplainer's."""
        limits = (TARGET, 1e2 if self.dim <= 5 else 1e8)
        return {"max_evals": self.max_evals, "target": TARGET, "aocc": limits}

    def suite(self, instances: Sequence[int]) -> dict[Label, jaxde.Problem]:
        """Return these instances of each function."""
        return {
            label_of(function, instance): problems.bbob(function, self.dim, instance)
            for function in range(1, self.functions + 1)
            for instance in instances
        }


class Run(NamedTuple):
    """Holds one run that a rival asked for."""

    setting: Setting
    function: int
    instance: int


def label_of(function: int, instance: int) -> str:
    """Name a problem."""
    return f"f{function}-i{instance}"


def by_tune(task: Task, seed: int) -> jaxde.Tuning:
    """Tune with jaxde, whose runs include those of its validation."""
    train = task.suite(TRAINING)
    return jaxde.tune(
        train, jaxde.DE(), SPACE, task.runs, seed=seed, log_scale="pop_size", **task.options
    )


def _examples() -> list[jaxde.Algorithm]:
    """List settings that span the space."""
    spanning: list[Setting] = [{"pop_size": 6}, {"pop_size": 200}]
    for name, field in SPACE.items():
        if isinstance(field, Choice):
            spanning += [{"pop_size": 50, name: item} for item in field.items]
    return [jaxde.DE(**setting) for setting in spanning]


class Runs:
    """Makes a rival's runs on the training problems, and keeps to the budget."""

    def __init__(self, task: Task, series: SweepSeries) -> None:
        self.task = task
        self.made: list[Run] = []
        self._series = series
        self._numbers: dict[jaxde.Algorithm, int] = {}

    def scores(
        self, settings: Sequence[Setting], block: Sequence[tuple[int, int]], seed: int
    ) -> np.ndarray:
        """Return each setting's mean `aocc` over these pairs of function and instance."""
        self.made += [Run(setting, *pair) for setting in settings for pair in block]
        if len(self.made) > self.task.runs:
            raise ValueError(f"the tuner asked for more than its {self.task.runs} runs.")
        algorithms = [jaxde.DE(**setting) for setting in settings]
        numbers = [self._numbers.setdefault(one, len(self._numbers)) for one in algorithms]
        distinct = dict(zip(numbers, algorithms, strict=True))
        columns = self._series.run([label_of(*pair) for pair in block], distinct, [seed])
        means = dict(zip(distinct, columns["aocc"].mean(axis=(0, 2)), strict=True))
        return np.array([means[number] for number in numbers])


@contextlib.contextmanager
def runs_for(task: Task) -> Iterator[Runs]:
    """Open the runs for one tuning by a rival."""
    with SweepSeries(task.suite(TRAINING), _examples(), task.runs, task.options) as series:
        yield Runs(task, series)


def _blocks(task: Task, rng: np.random.Generator) -> list[list[tuple[int, int]]]:
    """Deal the training problems into blocks that have each function once, in random order."""
    instances = [rng.permutation(TRAINING).tolist() for _ in range(task.functions)]
    return [
        [(f + 1, instances[f][turn]) for f in rng.permutation(task.functions).tolist()]
        for turn in range(len(TRAINING))
    ]


def _suggest(trial: Any) -> Setting:
    setting: dict[str, Any] = {}
    for name, field in SPACE.items():
        if isinstance(field, Integer):
            setting[name] = trial.suggest_int(name, field.low, field.high, log=True)
        elif isinstance(field, Choice):
            setting[name] = trial.suggest_categorical(name, field.items)
        elif name != "p" or setting["mutation"] in _P_BEST:
            setting[name] = trial.suggest_float(name, *field)
    return setting


def by_optuna(runs: Runs, seed: int, is_random: bool) -> Setting:
    """Tune by TPE or at random. Every trial meets the same instance of each function, and seed."""
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    rng = np.random.default_rng(seed)
    block = _blocks(runs.task, rng)[0]
    run_seed = int(rng.integers(2**31))
    count = runs.task.runs // len(block)
    if is_random:
        sampler, batch = optuna.samplers.RandomSampler(seed), count
    else:
        sampler, batch = optuna.samplers.TPESampler(seed=seed, constant_liar=True), _TPE_BATCH
    study = optuna.create_study(direction="maximize", sampler=sampler)
    for first in range(0, count, batch):
        trials = [study.ask() for _ in range(min(batch, count - first))]
        scores = runs.scores([_suggest(trial) for trial in trials], block, run_seed)
        for trial, score in zip(trials, scores, strict=True):
            study.tell(trial, score)
    return study.best_params


def irace_parameters() -> str:
    """Write the space in irace's form. A choice is written as the places of its items."""
    lines = []
    for name, field in SPACE.items():
        if isinstance(field, Integer):
            lines.append(f'{name} "" i,log ({field.low}, {field.high})')
        elif isinstance(field, Choice):
            lines.append(f'{name} "" c ({", ".join(map(str, range(len(field.items))))})')
        else:
            lines.append(f'{name} "" r {field}')
    mutations = SPACE["mutation"]
    assert isinstance(mutations, Choice)
    places = ", ".join(f'"{mutations.items.index(name)}"' for name in _P_BEST)
    lines[list(SPACE).index("p")] += f" | mutation %in% c({places})"
    return "\n".join(lines)


def irace_setting(row: dict[str, str]) -> Setting:
    """Read a row that irace wrote. A field that has no effect there is NA."""
    setting: dict[str, Any] = {}
    for name, field in SPACE.items():
        if isinstance(field, Integer):
            setting[name] = int(row[name])
        elif isinstance(field, Choice):
            setting[name] = field.items[int(row[name])]
        elif row[name] != "NA":
            setting[name] = float(row[name])
    return setting


def _messages(lines: IO[str]) -> Iterator[tuple[str, list[dict[str, str]]]]:
    """Yield each word that irace.R sends, with the rows of its table."""
    for line in lines:
        if line.startswith(("RUN ", "BEST ")):
            word, count = line.split()
            yield word, list(csv.DictReader(itertools.islice(lines, int(count) + 1)))


def by_irace(runs: Runs, seed: int, test: str = "F-test") -> Setting:
    """Tune with the R package and its defaults. It meets every function before any twice."""
    pairs = list(itertools.chain(*_blocks(runs.task, np.random.default_rng(seed))))
    arguments = (irace_parameters(), len(pairs), runs.task.runs, seed + 1, test)
    command = ["Rscript", str(Path(__file__).with_name("irace.R")), *map(str, arguments)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as r:
        assert r.stdin is not None and r.stdout is not None
        for word, rows in _messages(r.stdout):
            settings = [irace_setting(row) for row in rows]
            if word == "BEST":
                return settings[0]
            ((place, run_seed),) = {(int(row["instance"]), int(row["seed"])) for row in rows}
            scores = runs.scores(settings, [pairs[place]], run_seed)
            print(*(1 - scores), sep="\n", file=r.stdin, flush=True)
    raise ValueError("irace stopped without a winner. Is the R package installed?")
