"""The results of a sweep."""

import dataclasses
import functools
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxde._checks import match_name
from jaxde._types import Json, PathLike
from jaxde.core.recording import with_values
from jaxde.core.stopping import Status
from jaxde.files import storage
from jaxde.spec.problem import ProblemSpec
from jaxde.study import ioh_logs, joining, tables

_SLOW = ("max_evals", "max_generations")
_PER_SETTING = ("CR_used", "p_m_theory", "critical_F")


def group_rows(
    table: pd.DataFrame, columns: list[str]
) -> list[tuple[dict[str, Any], pd.DataFrame]]:
    """The table's parts by the values of `columns`, in their order of appearance."""
    if not columns:
        return [({}, table)]
    parts = table.groupby(columns, sort=False, dropna=False)
    return [(dict(zip(columns, values, strict=True)), part) for values, part in parts]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Study:
    """What `sweep` returns and `load` reads.

    Attributes:
        runs: A row a run: the axes, seed, fun, error, nfev, nit, success, status and mutated.
        x: The best point of each row. Among problems of different sizes, NaN pads the smaller.
        info: Every setting, the seeds, the libraries' versions and the device, as JSON values.
    """

    runs: pd.DataFrame
    x: np.ndarray
    info: dict[str, Any]
    _record: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    # By their places in `info`, those problems of this process that are called from Python.
    # `concat` can know them only by calling them.
    _problems: dict[int, ProblemSpec] = dataclasses.field(default_factory=dict)
    # Of shape (runs, members, n), and padded with NaN.
    _populations: np.ndarray | None = None

    def __getstate__(self) -> dict[str, Any]:
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return fields | {"_problems": {}}  # as in a file, there is no code

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        vars(self).update({"_problems": {}} | attributes)

    @property
    def axes(self) -> list[str]:
        """The columns that tell the settings apart."""
        return list(self.info["axes"])

    def _per_run(self, name: str) -> np.ndarray:
        """A number that `info` holds for each setting, for each run."""
        known = {
            tuple(setting["labels"][axis] for axis in self.axes): setting.get(name)
            for setting in self.info["settings"]
        }
        labels = (
            zip(*(self.runs[axis] for axis in self.axes), strict=True)
            if self.axes
            else [()] * len(self.runs)
        )
        return np.array([known.get(key) for key in labels], dtype=float)

    @functools.cached_property
    def _problem_places(self) -> pd.Series:
        """Each run's problem by its place in `info`; -1 if the user has renamed it in `runs`."""
        settings = self.info["settings"]
        if "problem" not in self.axes:
            return pd.Series(settings[0]["problem"], self.runs.index)
        places = {setting["labels"]["problem"]: setting["problem"] for setting in settings}
        return pd.Series([places.get(label, -1) for label in self.runs["problem"]], self.runs.index)

    def _problem_of(self, row: int) -> Json:
        """What `info` holds of a run's problem."""
        place = self._problem_places[row]
        if place < 0:
            raise ValueError(
                "a problem has been renamed in `runs`: name it in sweep's dict instead."
            )
        return self.info["problems"][place]

    @property
    def populations(self) -> list[np.ndarray]:
        """For each row of `runs`, the population as that run ended, of shape (members, n).

        It has no members if the run was joined from a study that kept none.
        """
        if self._populations is None:
            raise ValueError("this study kept no populations: pass keep_population=True to sweep.")
        found = []
        for row in self.runs.index:
            padded = self._populations[row, :, : self._problem_of(row)["dim"]]
            found.append(padded[~np.isnan(padded).all(axis=1)])
        return found

    def _populations_of(self, rows: pd.Index) -> np.ndarray | None:
        return None if self._populations is None else self._populations[rows]

    @property
    def history(self) -> pd.DataFrame:
        """What `record=` asked for: a row for each run and recorded point. `run` is its row."""
        if not self._record:
            raise ValueError("this study recorded nothing: pass record=True to sweep (--record).")
        kept = {name: values[self.runs.index] for name, values in self._record.items()}
        rows, points = np.nonzero(kept["nfev"])
        table = self.runs.iloc[rows][[*self.axes, "seed"]].reset_index(names="run")
        if "unbounded" in self.runs:
            table["unbounded"] = self.runs["unbounded"].to_numpy()[rows]
        f_opt = np.nan_to_num(self._per_run("f_opt"))[rows]
        recorded = {name: values[rows, points] for name, values in kept.items()}
        table = table.assign(**with_values(recorded, f_opt))
        return table.sort_values(["run", "nfev"], kind="stable", ignore_index=True)

    def errors_at(self, counts: Iterable[int], rows: Any = None) -> np.ndarray:
        """Each run's best error after these numbers of evaluations: a row a run, a column a count.

        It is the last recorded error up to each count, so it is exact for the counts of
        `record_at`. A run that has ended keeps its final error. `rows` picks some rows of `runs`.
        """
        if "best" not in self._record:
            raise ValueError(
                "this study did not record 'best': pass record_at= or record= to sweep."
            )
        runs, wanted = self.runs if rows is None else self.runs.loc[rows], np.array(list(counts))
        table = np.empty((len(runs), len(wanted)))
        for place, (row, spent, final) in enumerate(
            zip(runs.index, runs["nfev"], runs["error"], strict=True)
        ):
            nfev, best = self._record["nfev"][row], self._record["best"][row]
            order = np.argsort(nfev, kind="stable")[np.count_nonzero(nfev == 0) :]
            known = np.append(np.inf, best[order])[np.searchsorted(nfev[order], wanted, "right")]
            table[place] = np.where(wanted >= spent, final, known)
        return table

    def summary(self) -> pd.DataFrame:
        """A row a setting.

        `premature` counts runs that converged short of the target, and `slow` those that ran out
        of budget. Failed runs enter `nfev_mean` with what they spent. `ert`, the expected running
        time, is all evaluations over the successes. Deviations are the sample's.
        """
        runs = self.runs.assign(
            _all=0,
            _premature=self.runs["status"] == "converged",
            _slow=self.runs["status"].isin(_SLOW),
            _worst=self.runs["error"].fillna(np.inf),
            **{name: self._per_run(name) for name in _PER_SETTING},
        )
        if "feasible" in runs:
            runs["fun"] = runs["fun"].where(runs["feasible"], np.inf)
        labels = [*self.axes, *(name for name in ("instance", "unbounded") if name in runs)]
        table = runs.groupby(labels or ["_all"], sort=False, dropna=False).agg(
            runs=("seed", "size"),
            successes=("success", "sum"),
            premature=("_premature", "sum"),
            slow=("_slow", "sum"),
            fun_mean=("fun", lambda values: values.mean(skipna=False)),
            error_mean=("_worst", "mean"),
            error_median=("_worst", "median"),
            error_std=("_worst", "std"),
            error_best=("_worst", "min"),
            error_worst=("_worst", "max"),
            nfev_mean=("nfev", "mean"),
            nfev_std=("nfev", "std"),
            ert=("nfev", "sum"),
            p_m_measured=("mutated", "mean"),
            **{name: (name, "first") for name in _PER_SETTING},
        )
        table["ert"] = table["ert"] / table["successes"]
        return table.reset_index(drop=not labels)

    def select(self, **labels: Any) -> "Study":
        """The runs with these labels, or lists of labels: `study.select(crossover="exp")`."""
        chosen = np.ones(len(self.runs), bool)
        for name, wanted in labels.items():
            column = self.runs[match_name("axis", name, [*self.axes, "seed"])]
            chosen &= column.isin(
                wanted if isinstance(wanted, list | tuple | range) else [wanted]
            ).to_numpy()
        if not chosen.any():
            raise ValueError(f"no run has the labels {labels}.")
        rows = self.runs.index[chosen]
        record = {name: values[rows] for name, values in self._record.items()}
        runs = self.runs[chosen].reset_index(drop=True)
        return Study(
            runs, self.x[rows], self.info, record, self._problems, self._populations_of(rows)
        )

    def _parts(self) -> joining.Parts:
        rows = self.runs.index
        record = {name: values[rows] for name, values in self._record.items()}
        populations = self._populations_of(rows)
        return joining.Parts(
            self.runs, self.x[rows], self.info, record, self._problems, populations
        )

    @staticmethod
    def concat(studies: Iterable["Study"]) -> "Study":
        """Several studies as one, so that new runs are compared with old ones.

        It refuses unlike problems or algorithms under one name, unlike budgets, targets or
        precisions, and any run that would count twice.
        """
        listed = [] if isinstance(studies, Study) else list(studies)
        if not listed or not all(isinstance(study, Study) for study in listed):
            raise ValueError("concat needs a list of studies, such as [study, jaxde.load(path)].")
        return Study(*joining.join([study._parts() for study in listed]))

    def to_ioh(self, folder: PathLike, *, overwrite: bool = False) -> None:
        """Write logs for IOHanalyzer, a folder a setting: each run's recorded and final errors."""
        ioh_logs.write_logs(self, folder, overwrite)

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write one `.npz` file. Under `jax.distributed`, only process 0 does."""
        if jax.distributed.is_initialized() and jax.process_index() != 0:
            return
        rows = self.runs.index
        arrays = {"x": self.x[rows]} | {f"record/{k}": v[rows] for k, v in self._record.items()}
        if self._populations is not None:
            arrays["population"] = self._populations[rows]
        columns = []
        for place, (name, column) in enumerate(self.runs.items()):
            values, levels = column.to_numpy(), None
            if values.dtype == object:
                values, found = pd.factorize(column, use_na_sentinel=False)
                levels = [
                    level.item() if isinstance(level, np.generic) else level for level in found
                ]
            columns.append({"name": name, "levels": levels})
            arrays[f"runs/{place}"] = values
        storage.write(path, "study", {"info": self.info, "columns": columns}, arrays, overwrite)

    def _title(self) -> str:
        used = [self.info["problems"][int(place)] for place in np.unique(self._per_run("problem"))]
        names = list(dict.fromkeys(f"{problem['name']}, n = {problem['dim']}" for problem in used))
        shown = "; ".join(names) if len(names) < 4 else f"{len(names)} problems"
        return f"{len(self.runs):,} runs on {shown}"

    def _overview(self) -> pd.DataFrame:
        """The summary's main columns."""
        hidden = ["fun_mean", "error_best", "error_worst", "nfev_std", "CR_used", "critical_F"]
        if self.info["min_variance"] is None:
            hidden += ["premature", "slow"]
        if self.info["target"] is None:
            hidden += ["successes", "ert"]
        return self.summary().drop(columns=hidden).dropna(axis="columns", how="all")

    def _as_text(self, max_rows: int | None = None) -> str:
        return f"Study of {self._title()}\n{tables.to_text(self._overview(), max_rows)}"

    def __repr__(self) -> str:
        return self._as_text(max_rows=60)

    def _repr_html_(self) -> str:
        return tables.to_html(self._overview(), caption=self._title(), max_rows=60)


def _feasible_progress(runs: pd.DataFrame, record: dict[str, np.ndarray]) -> None:
    """Earlier releases recorded infeasible points as best. Strike those that can be told.

    The best feasible error never rises, so all points before a rise were infeasible.
    """
    if "best" not in record or "feasible" not in runs:
        return
    for nfev, best, feasible in zip(record["nfev"], record["best"], runs["feasible"], strict=True):
        points = np.flatnonzero(nfev)[np.argsort(nfev[nfev > 0], kind="stable")]
        rises = np.flatnonzero(best[points[1:]] > best[points[:-1]])
        wrong = rises.max(initial=-1) + 1 if feasible else len(points)
        best[points[:wrong]] = np.inf


def _has_left_the_bounds(study: Study) -> np.ndarray:
    """For each run, whether its answer shows that. Earlier releases had no guard."""
    has_left = np.zeros(len(study.runs), bool)
    places = study._problem_places.to_numpy()
    for place in np.unique(places[places >= 0]):
        low, high = np.array(study.info["problems"][place]["bounds"], float).T
        x = study.x[places == place, : len(low)]
        slack = 1e-6 * np.maximum(abs(x), high - low, where=np.isfinite(high - low), out=abs(x))
        has_left[places == place] = ((x < low - slack) | (x > high + slack)).any(axis=1)
    return has_left


def _with_truths_told(study: Study) -> Study:
    """A new study, with no infeasible progress and with a mark on runs that ignored the bounds."""
    _feasible_progress(study.runs, study._record)
    if "unbounded" in study.runs:
        return study
    unbounded = pd.Series((study._per_run("unbounded") == 1) | _has_left_the_bounds(study))
    if unbounded.any():
        settings = [study.runs[axis] for axis in study.axes] or np.zeros(len(unbounded))
        study.runs["unbounded"] = unbounded.groupby(settings, dropna=False).transform("any")
    return study


def load(path: PathLike) -> Study:
    """Read a saved study. No code in the file is ever run."""
    header, arrays = storage.read(path, "study")
    with storage.expecting_contents(path):
        runs = {}
        for place, column in enumerate(header["columns"]):
            values, levels = arrays[f"runs/{place}"], column["levels"]
            runs[column["name"]] = values if levels is None else [levels[code] for code in values]
        record = {
            k.removeprefix("record/"): v for k, v in arrays.items() if k.startswith("record/")
        }
        populations = arrays.get("population")
        study = Study(pd.DataFrame(runs), arrays["x"], header["info"], record, {}, populations)
        return _with_truths_told(study)


def assemble(
    info: dict[str, Any], columns: Mapping[str, np.ndarray], given: list[ProblemSpec]
) -> Study:
    """A study from the engine's columns, in which `fun` lacks the problem's bias."""
    seeds, settings = info["seeds"], info["settings"]
    of_setting = np.repeat(np.arange(len(settings)), len(seeds))
    problems = [info["problems"][setting["problem"]] for setting in settings]
    labels = pd.DataFrame([setting["labels"] for setting in settings])
    runs = labels.iloc[of_setting].reset_index(drop=True)
    runs["seed"] = np.tile(seeds, len(settings))
    bias = np.array([problem["bias"] for problem in problems])[of_setting]
    f_opt = np.array([problem["f_opt"] or 0.0 for problem in problems])[of_setting]
    runs["fun"], runs["error"] = columns["fun"] + bias, columns["fun"] - (f_opt - bias)
    runs["nfev"], runs["nit"] = columns["nfev"].astype(int), columns["nit"].astype(int)
    status = np.array([one.name.lower() for one in Status])[columns["status"]]
    runs["success"], runs["status"] = status == "target", status
    runs["mutated"] = np.where(columns["nit"] > 0, columns["mutated"], np.nan)
    if "maxcv" in columns:
        runs["feasible"], runs["maxcv"] = columns["violation"] == 0, columns["maxcv"]
        # A value that breaks the constraints must not win a table or a test.
        runs["error"] = runs["error"].where(runs["feasible"], np.inf)
    if any(problem["seeded"] for problem in problems):
        runs["instance"] = np.array([problem["name"] for problem in problems])[of_setting]
    record = {k.removeprefix("record/"): v for k, v in columns.items() if k.startswith("record/")}
    in_python = {
        place: problem
        for place, problem in enumerate(given)
        if "bytecode" in info["problems"][place]["identity"]
    }
    study = Study(runs, columns["x"], info, record, in_python, columns.get("population"))
    return _with_truths_told(study)
