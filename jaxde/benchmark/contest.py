"""Define each competition's protocol, and run an algorithm under one."""

import dataclasses
import functools
import math
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxde._checks import check_count, match_name
from jaxde._sweep import sweep
from jaxde.core.stopping import Stops
from jaxde.files import storage
from jaxde.parts import Algorithm
from jaxde.problems.problem import Problem
from jaxde.problems.suites import SUITES, member
from jaxde.request import Request
from jaxde.runtime.design import make_design
from jaxde.runtime.plan import Plan
from jaxde.study.results import Study

THRESHOLD = 1e-8
STAND_IN_MARK = "STAND-IN"  # with which the names of such result files begin
STAND_IN = "STAND-IN DATA: seeded instances, which cannot be compared with published results"
UNBOUNDED = "UNBOUNDED: these runs were free to leave the bounds, which the protocol forbids"


class Protocol(NamedTuple):
    """Holds a competition's rules."""

    suite: str
    dims: tuple[int, ...]  # the official ones; BBOB takes any
    runs: int
    budget: Callable[[int], int]
    checkpoints: Callable[[int, int], list[int]]  # for a dimension and a budget
    rule: int  # of the U-score
    file_name: str = "{algorithm}_{function}_{dim}.txt"
    floor: float | None = 0.0  # what an error below the threshold is written as; None: as it is
    first_row: bool = False  # whether a file begins with the first population's error
    time_row: bool = False  # whether it ends with the evaluations to the threshold


def _usual_budget(dim: int) -> int:
    return 10_000 * dim


def _checkpoints_2017(dim: int, budget: int) -> list[int]:
    return [max(budget * percent // 100, 1) for percent in (1, 2, 3, 5, *range(10, 101, 10))]


def _checkpoints_2022(dim: int, budget: int) -> list[int]:
    # The margin keeps a whole product, such as 200, from falling to the number below.
    return [max(math.floor(dim ** (k / 5 - 3) * budget + 1e-6), 1) for k in range(16)]


def _checkpoints_2024(dim: int, budget: int) -> list[int]:
    return [max(budget * k // 1000, 1) for k in range(1, 1001)]


def _checkpoints_bbob(dim: int, budget: int) -> list[int]:
    return np.rint(np.geomspace(1, budget, 200)).astype(int).tolist()


_SINCE_2024 = Protocol("cec2017", (30,), 25, _usual_budget, _checkpoints_2024, 2024, first_row=True)

PROTOCOLS = {
    "cec2017": Protocol("cec2017", (10, 30, 50, 100), 51, _usual_budget, _checkpoints_2017, 2022),
    "cec2022": Protocol(
        "cec2022",
        (10, 20),
        30,
        {10: 200_000, 20: 1_000_000}.__getitem__,
        _checkpoints_2022,
        2022,
        floor=THRESHOLD,
        time_row=True,
    ),
    "cec2024": _SINCE_2024._replace(file_name="{algorithm}_F{place}_D{dim}.txt"),
    "cec2025": _SINCE_2024._replace(file_name="{algorithm}_F{place}_Min_EV.mat", floor=None),
    "cec2026": _SINCE_2024._replace(file_name="{algorithm}_CEC26_SOP_F{place}.txt", rule=2026),
    "bbob": Protocol(
        "bbob", (2, 3, 5, 10, 20), 15, _usual_budget, _checkpoints_bbob, 2022, file_name=""
    ),
}
WEIGHTS_OF_2017 = {10: 0.1, 30: 0.2, 50: 0.3, 100: 0.4}


class Entry(NamedTuple):
    """Holds one algorithm's results in a contest."""

    name: str
    study: Study
    runs: pd.DataFrame  # with each run's errors at the checkpoints
    seconds: float


@dataclasses.dataclass(frozen=True)
class Contest:
    """Holds a protocol with the chosen dimensions, functions, runs and budget.

    In BBOB a function's runs are its instances, and in CEC they are seeds.
    """

    name: str
    dims: tuple[int, ...]
    functions: tuple[int, ...]
    runs: int
    max_evals: int | None
    data_dir: Path | None

    @classmethod
    def of(
        cls,
        name: str,
        dims: Sequence[int] | None,
        functions: Sequence[int] | None,
        runs: int | None,
        max_evals: float | None,
        data_dir: Path | None,
    ) -> "Contest":
        """Check the options, and take the official value for each that is None."""
        name = match_name("benchmark", name.replace("-", "").replace(" ", ""), PROTOCOLS)
        protocol = PROTOCOLS[name]
        dims = tuple(dict.fromkeys(check_count("--dim", dim) for dim in dims or protocol.dims))
        if name != "bbob" and not set(dims) <= set(protocol.dims):
            raise ValueError(f"--dim must be among {protocol.dims} in {name}, not {dims}.")
        numbers = functions or SUITES[protocol.suite].functions
        contest = cls(
            name,
            dims,
            tuple(dict.fromkeys(check_count("--functions", number) for number in numbers)),
            protocol.runs if runs is None else check_count("--runs", runs),
            None if max_evals is None else check_count("--max-evals", max_evals),
            data_dir,
        )
        _ = contest.problems  # so that bad numbers and damaged data are found now
        return contest

    @property
    def protocol(self) -> Protocol:
        """Return the competition's rules."""
        return PROTOCOLS[self.name]

    def budget(self, dim: int) -> int:
        """Return the number of evaluations in a run."""
        return self.max_evals or self.protocol.budget(dim)

    def checkpoints(self, dim: int) -> list[int]:
        """Return the evaluation counts at which a run's error is recorded."""
        return self.protocol.checkpoints(dim, self.budget(dim))

    def label(self, function: int, dim: int) -> str:
        """Return a function's label in the tables."""
        return f"F{function} D{dim}"

    def file_name(self, algorithm: str, function: int, dim: int) -> str:
        """Return the competition's name for a result file."""
        place = SUITES[self.protocol.suite].functions.index(function) + 1
        pattern = self.protocol.file_name
        return pattern.format(algorithm=algorithm, function=function, place=place, dim=dim)

    @functools.cached_property
    def problems(self) -> dict[tuple[int, int, int | None], Problem]:
        """Return each problem by its function, dimension and, in BBOB, instance."""
        instances: Any = range(1, self.runs + 1) if self.name == "bbob" else [None]
        return {
            (function, dim, i): member(self.protocol.suite, function, dim, self.data_dir, i)
            for dim in self.dims
            for function in self.functions
            for i in instances
        }

    @property
    def stand_in(self) -> bool:
        """Return True if seeded instances replace the official data."""
        return any(problem._seeded for problem in self.problems.values())

    @property
    def notices(self) -> list[str]:
        """List the ways in which the contest departs from the official protocol."""
        protocol = self.protocol
        found = [STAND_IN] if self.stand_in else []
        if self.runs != protocol.runs:
            found.append(f"{self.runs} runs, where the protocol has {protocol.runs}")
        if any(self.budget(dim) != protocol.budget(dim) for dim in self.dims):
            found.append(f"{self.max_evals:,} evaluations, which is not the protocol's budget")
        every = len(SUITES[protocol.suite].functions)
        if len(self.functions) < every:
            found.append(f"{len(self.functions)} of the {every} functions")
        return found

    def _labelled_problems(self) -> dict[str, Problem]:
        named = {}
        for (function, dim, instance), problem in self.problems.items():
            suffix = f" i{instance}" if instance else ""
            named[self.label(function, dim) + suffix] = problem
        return named

    def _first_row_nfev(self, algorithm: Algorithm, dim: int) -> int:
        """Return the count for a file's first row: one population, at most the first checkpoint."""
        return min(algorithm.for_problem(dim, self.budget(dim)).pop_size, self.checkpoints(dim)[0])

    def check(self, algorithms: Mapping[str, Algorithm]) -> None:
        """Refuse an algorithm that cannot run in this contest, before any has run."""
        one_each = {dim: problem for (_, dim, _), problem in self.problems.items()}
        Plan.of(make_design(one_each, algorithms, None, 1), Request(Stops(max_evals=self.budget)))

    def run(self, name: str, algorithm: Algorithm, folder: Path, **options: Any) -> Entry:
        """Run one algorithm, resuming from any checkpoint in the folder."""

        def counts(dim: int) -> list[int]:
            if self.protocol.first_row:
                return [self._first_row_nfev(algorithm, dim), *self.checkpoints(dim)]
            return self.checkpoints(dim)

        began = time.monotonic()
        study = sweep(
            self._labelled_problems(),
            {name: algorithm},
            seeds=1 if self.name == "bbob" else self.runs,
            max_evals=self.budget,
            target=None if self.protocol.floor is None else THRESHOLD,
            record_at=counts,
            checkpoint=folder / storage.file_names([name])[0],
            **options,
        )
        return Entry(name, study, self._table(study, algorithm), time.monotonic() - began)

    def _table(self, study: Study, algorithm: Algorithm) -> pd.DataFrame:
        """Return a row for each run of the study, as `rows` does, with its first error."""
        runs = study.runs
        blocks = []
        for (function, dim, instance), label in zip(
            self.problems, self._labelled_problems(), strict=True
        ):
            rows = runs.index[runs["problem"] == label]
            first = study.errors_at([self._first_row_nfev(algorithm, dim)], rows)[:, 0]
            nfev = study._record["nfev"][rows]
            is_solved = (nfev > 0) & (study._record["best"][rows] <= THRESHOLD)
            to_threshold = np.where(is_solved, nfev, self.budget(dim)).min(axis=1)
            curves = study.errors_at(self.checkpoints(dim), rows)
            block = self.rows(runs["algorithm"][0], function, dim, curves, to_threshold)
            if "unbounded" in runs:
                block["unbounded"] = runs["unbounded"][rows].to_numpy()
            blocks.append(block.assign(first=first, seed=instance or runs["seed"][rows].to_numpy()))
        return pd.concat(blocks, ignore_index=True)

    def rows(
        self, algorithm: str, function: int, dim: int, curves: np.ndarray, nfev: np.ndarray
    ) -> pd.DataFrame:
        """Return a row for each of one algorithm's runs on one function.

        `curves` has each run's errors at the checkpoints, and `nfev` its evaluations to the
        threshold.
        """
        if self.protocol.floor is not None:
            curves = np.where(curves <= THRESHOLD, 0, curves)
        labels = {
            "problem": self.label(function, dim),
            "algorithm": algorithm,
            "seed": range(len(curves)),
        }
        found = {"error": curves[:, -1], "nfev": nfev, "function": function, "dim": dim}
        return pd.DataFrame(labels | found | {"curve": list(curves)})
