"""Compare DE's components on BBOB with the classes that they come from, and with `modde`."""

import pandas as pd

import jaxde
from experiments.benchmarks import modde_peer
from experiments.benchmarks.bbob_blocks import functions, paired_tests, runs_on_bbob, with_mean_aocc
from experiments.benchmarks.modde_peer import Setting
from experiments.lab import Lab
from jaxde import stats

CLASSES = {"jDE": jaxde.JDE(100), "JADE": jaxde.JADE(100), "SHADE": jaxde.SHADE(100)}
_P_BEST: Setting = {"mutation": "current-to-pbest/1", "archive": 1.0, "repair": "midpoint"}
BUILT: dict[str, Setting] = {
    "jDE": {"CR": 0.9, "adapt_F": "jde", "adapt_CR": "jde", "repair": "clip"},
    "JADE": {**_P_BEST, "CR": 0.5, "p": 0.05, "adapt_F": "jade", "adapt_CR": "jade"},
    "SHADE": {**_P_BEST, "CR": 0.5, "adapt_F": "shade", "adapt_CR": "shade", "selection": "ties"},
}

_PLAIN: Setting = {
    "pop_size": 50,
    "F": 0.7,
    "CR": 0.9,
    "mutation": "rand/1",
    "crossover": "bin",
    "repair": "clip",
    "selection": "ties",
}
_CHANGES: dict[str, Setting] = {
    "rand/1/bin, clip": {},
    "best/1": {"mutation": "best/1"},
    "current-to-pbest/1": {"mutation": "current-to-pbest/1"},
    "rand-to-pbest/1": {"mutation": "rand-to-pbest/1"},
    "archive": {"mutation": "current-to-pbest/1", "archive": 1.0},
    "exp": {"crossover": "exp"},
    "wrap": {"repair": "wrap"},
    "resample": {"repair": "resample"},
    "reflect": {"repair": "reflect"},
    "midpoint": {"repair": "midpoint"},
    "shrinking": {"final_size": 4},
}
FIXED = {name: {**_PLAIN, **change} for name, change in _CHANGES.items()}
_FIXED_DIM = 5
_FIXED_SEEDS = 10


def _comparison(runs: pd.DataFrame, baseline: str) -> pd.DataFrame:
    """Test `aocc` over all functions, and count those whose last errors differ by rank sums."""
    rows = []
    for name, part in runs.groupby("algorithm"):
        marks = stats.compare(part, baseline, "side", holm=True)["mark"]
        rows.append((name, sum(marks == "+"), sum(marks == "-")))
    errors = pd.DataFrame(rows, columns=["algorithm", "lower_errors", "higher_errors"])
    tests = paired_tests(runs, "side", baseline, ["algorithm"])
    return with_mean_aocc(tests, runs, "side", ["algorithm"]).merge(errors)


def classes(lab: Lab) -> pd.DataFrame:
    """Compare jDE, JADE and SHADE from components with their classes, on other seeds."""
    built = {name: jaxde.DE(100, F=0.5, **setting) for name, setting in BUILT.items()}
    count, budget = lab.seeds(25), lab.size(100_000, 1000)
    theirs = runs_on_bbob(lab, "class", 10, CLASSES, range(count), budget)
    ours = runs_on_bbob(lab, "built", 10, built, range(count, 2 * count), budget)
    runs = pd.concat([theirs.assign(side="class"), ours.assign(side="components")])
    return _comparison(runs, "class")


def modde_runs(
    reading: str, number: int, function: int, seeds: int, budget: int
) -> list[modde_peer.Outcome]:
    """Run modde with the setting of this number in `FIXED`, on a function's first instance."""
    setting = list(FIXED.values())[number]
    amended = reading == "amended"
    return [
        modde_peer.run(setting, function, 1, _FIXED_DIM, budget, 100 * function + seed, amended)
        for seed in range(seeds)
    ]


def _modde_table(lab: Lab, reading: str, budget: int) -> pd.DataFrame:
    jobs = [
        (reading, number, function, lab.seeds(_FIXED_SEEDS), budget)
        for number in range(len(FIXED))
        for function in functions(lab)
    ]
    rows = [
        (list(FIXED)[number], function, seed, *outcome)
        for (_, number, function, *_), outcomes in zip(
            jobs, lab.cached_map(modde_runs, jobs), strict=True
        )
        for seed, outcome in enumerate(outcomes)
    ]
    return pd.DataFrame(rows, columns=["algorithm", "problem", "seed", "error", "aocc"])


def modde(lab: Lab) -> pd.DataFrame:
    """Compare components with modde's, as it is and with the papers' rules for mutation."""
    budget = lab.size(10_000, 500)
    algorithms = {name: jaxde.DE(**setting) for name, setting in FIXED.items()}
    ours = runs_on_bbob(
        lab, "fixed", _FIXED_DIM, algorithms, range(lab.seeds(_FIXED_SEEDS)), budget
    )
    tables = {}
    for reading in ("released", "amended"):
        theirs = _modde_table(lab, reading, budget)
        runs = pd.concat([ours.assign(side="jaxde"), theirs.assign(side="modde")])
        tables[reading] = _comparison(runs, "modde")
    return pd.concat(tables, names=["reading"]).reset_index(level=0)


ITEMS = {item.__name__: item for item in (classes, modde)}
