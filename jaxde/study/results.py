"""Hold, summarise, save and load the results of a sweep."""

import dataclasses
import functools
from collections.abc import Iterable, Mapping
from typing import Any, cast

import jax
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxde import _limits
from jaxde._checks import match_name
from jaxde._types import Json, PathLike
from jaxde.core.recording import column_of, with_values
from jaxde.files import storage
from jaxde.spec.problem import ProblemSpec
from jaxde.study import fields, hashed_labels, ioh_logs, joining, labels, summary, tables
from jaxde.study.columns import checked_column, own_columns
from jaxde.study.corrections import with_corrections
from jaxde.study.model import Model
from jaxde.study.outcomes import outcomes


def group_rows(
    table: pd.DataFrame, columns: list[str]
) -> list[tuple[dict[str, Any], pd.DataFrame]]:
    """Split a table by `columns`, and return (labels, rows) in order of appearance."""
    if not columns:
        return [({}, table)]
    parts = table.groupby(columns, sort=False, dropna=False)
    return [(dict(zip(columns, values, strict=True)), part) for values, part in parts]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Study:
    """Holds the results of a sweep. `sweep` returns one, and `load` reads one.

    | Column of `runs` | Meaning |
    |---|---|
    | the axes, `seed` | Which run it is |
    | `fun`, `error` | The best value, and that less `f_opt`; with `f_opt=None`, the value again |
    | `nfev`, `nit` | The evaluations, and the generations after the first population |
    | `success` | Whether the target was reached |
    | `status` | `target`, `max_evals`, `max_generations`, `converged`, `patience` or `all_nan` |
    | `mutated` | The measured share of components that came from the mutant |
    | `aocc` | If asked for: the area over the convergence curve, from 0 to 1; higher is better |
    | `feasible`, `maxcv` | With constraints: whether they are met, and the largest violation |
    | `instance` | If a CEC problem is a seeded instance: its name, which says so |
    | `unbounded` | If a setting may leave the bounds, as with `repair="none"`: which ones may |

    A study with the column `unbounded` has it in all its tables.

    Attributes:
        runs: A table with a row for each run.
        x: The best point of each row. Among problems of different sizes, NaN pads the smaller.
        info: Every setting, the seeds, the libraries' versions and the device, as JSON values.

    Examples:
        >>> import jaxde
        >>> sphere = jaxde.problems.sphere(2)
        >>> options = {"seeds": 5, "max_evals": 600, "target": 1e-3, "record": "best"}
        >>> study = jaxde.sweep(sphere, jaxde.DE(10), {"F": [0.7, 2.0]}, **options)
        >>> study.axes, len(study.runs), study.x.shape
        (['F'], 10, (10, 2))
        >>> study.summary()[["F", "runs", "successes"]]
             F  runs  successes
        0  0.7     5          5
        1  2.0     5          0
        >>> study.select(F=0.7, seed=[0, 1]).errors_at([100, 300, 600]).shape
        (2, 3)
        >>> len(jaxde.Study.concat([study.select(seed=0), study.select(seed=4)]).runs)
        4
    """

    runs: pd.DataFrame
    x: np.ndarray
    info: dict[str, Any]
    _record: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    # By their places in `info`, this process's problems that are built in or called from Python.
    # `concat` compares them with another study's by calling them.
    _problems: dict[int, ProblemSpec] = dataclasses.field(default_factory=dict)
    # Of shape (runs, members, n), and padded with NaN.
    _populations: np.ndarray | None = None

    def __post_init__(self) -> None:
        vars(self)["info"] = fields.with_traits_and_fields(self.info)

    def __getstate__(self) -> dict[str, Any]:
        state = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return state | {"_problems": {}}  # as in a file, there is no code

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        vars(self).update({"_problems": {}} | attributes)
        self.__post_init__()

    @property
    def axes(self) -> list[str]:
        """Return the names of the columns of `runs` that tell the settings apart."""
        return list(self.info["axes"])

    @functools.cached_property
    def _entries(self) -> pd.Series:
        """Return the index of each run in `info["settings"]`; -1 if it was renamed in `runs`."""
        return pd.Series(fields.entries_of(self.runs, self.info), self.runs.index)

    @functools.cached_property
    def _model(self) -> Model:
        """Return what the study's names mean, for every table, test and plot."""
        return Model.of_study(self.runs, self.info, self._entries, self._problem_places)

    def _per_run(self, name: str) -> np.ndarray:
        """Return, for each run, the number that `info` holds under `name` for the run's setting."""
        known = [setting.get(name) for setting in self.info["settings"]]
        return np.array([*known, None], dtype=float)[self._entries.loc[self.runs.index]]

    @functools.cached_property
    def _problem_places(self) -> pd.Series:
        """Return the index in `info` of each run's problem; -1 if it was renamed in `runs`."""
        settings = self.info["settings"]
        if "problem" not in self.axes:
            return pd.Series(settings[0]["problem"], self.runs.index)
        places = {setting["labels"]["problem"]: setting["problem"] for setting in settings}
        return pd.Series([places.get(label, -1) for label in self.runs["problem"]], self.runs.index)

    def _problem_of(self, row: int) -> Json:
        """Return the record in `info` of a run's problem."""
        place = self._problem_places[row]
        if place < 0:
            raise ValueError(
                "a problem has been renamed in `runs`: name it in sweep's dict instead."
            )
        return self.info["problems"][place]

    @property
    def _noisy(self) -> np.ndarray:
        """Return which runs are on a noisy problem."""
        flags = [problem["noisy"] for problem in self.info["problems"]]
        return np.array([*flags, False])[self._problem_places.loc[self.runs.index]]

    @property
    def traits(self) -> pd.DataFrame:
        """Return the problems' traits, which can stand wherever an axis does.

        Returns:
            A row for each problem. The columns are `problem`, `function`, `dim` and the other
                traits, with "n/a" where a problem lacks one.
        """
        model = self._model.of_rows(~pd.Series(self._model.problem_ids).duplicated().to_numpy())
        table = model.columns(model.problem_names).reset_index(drop=True)
        if "problem" not in table:
            table.insert(0, "problem", self._problem_of(self.runs.index[0])["name"])
        return table

    @property
    def settings(self) -> pd.DataFrame:
        """Return the settings' fields, which can stand wherever an axis does.

        A field that was left out shows the value that the runs had, or "default" if that depends
        on the problem. One that an algorithm lacks shows "n/a".

        Returns:
            A row for each setting. The columns are `setting`, a label that is the same in every
                study; the axes but `problem`; the algorithm's `class`; and all its fields.
        """
        entries = self._entries.loc[self.runs.index]
        model = self._model.of_rows((~entries.duplicated() & (entries >= 0)).to_numpy())
        table = model.columns(model.setting_names)
        used = [self.info["settings"][place] for place in entries.loc[table.index]]
        table.insert(0, "setting", fields.labels_of(used, fields.all_defaults(self.info)))
        return table.drop_duplicates(ignore_index=True)

    @property
    def populations(self) -> list[np.ndarray]:
        """Return each run's final population. This needs `sweep(..., keep_population=True)`.

        Returns:
            An array of shape (members, n) for each row of `runs`. It has no members if the run
                was joined from a study that kept none.
        """
        if self._populations is None:
            raise ValueError("this study kept no populations: pass keep_population=True to sweep.")
        found = []
        for row in self.runs.index:
            padded = self._populations[row, :, : self._problem_of(row)["dim"]]
            found.append(padded[~np.isnan(padded).all(axis=1)])
        return found

    @property
    def history(self) -> pd.DataFrame:
        """Return the quantities that `sweep(..., record=)` recorded during the runs.

        | Name in `record=` | Meaning |
        |---|---|
        | `best` | The best feasible value so far, infinite until there is one; also `best_error` |
        | `mean` | The mean of the feasible members' finite values; also `mean_error` |
        | `variance` | The components' mean variance |
        | `spread` | The mean distance to the centroid |
        | `members` | The population's size |
        | `acceptance` | The share of trials accepted |
        | `attempted_move` | The distance from target to trial, as a share of the box's diagonal |
        | `accepted_move` | The same for accepted trials |
        | `mutated` | The measured p_m |
        | `F`, `CR` | The values that trials were made with, in the columns `F_mean` and `CR_mean` |
        | `F_first`, `CR_first` | The same for the first component alone |
        | `repaired` | The share of components that left the bounds; not in `record=True` |
        | `exp_share` | The share of trials made by exponential crossover |
        | any other | A measure or control of the algorithm's own, which `record=True` leaves out |

        From `acceptance` down, a value is the mean over the trials since the last point. A control
        that is also an axis, as `p_m` may be, has the column `p_m_mean`.

        Returns:
            A row for each run and recorded point. The columns are `run` (its row in `runs`), the
                axes, `seed`, `nfev`, `nit` and the recorded quantities.
        """
        if not self._record:
            raise ValueError("this study recorded nothing: pass record=True to sweep (--record).")
        kept = {name: values[self.runs.index] for name, values in self._record.items()}
        rows, points = np.nonzero(kept["nfev"])
        table = self.runs.iloc[rows][[*self.axes, "seed"]].reset_index(names="run")
        if "unbounded" in self.runs:
            table["unbounded"] = self.runs["unbounded"].to_numpy()[rows]
        f_opt = np.nan_to_num(self._per_run("f_opt"))[rows]
        recorded = {column_of(name, self.axes): one[rows, points] for name, one in kept.items()}
        table = table.assign(**with_values(recorded, f_opt))
        return table.sort_values(["run", "nfev"], kind="stable", ignore_index=True)

    def errors_at(self, counts: Iterable[int], rows: ArrayLike | None = None) -> np.ndarray:
        """Return each run's best error after given numbers of evaluations.

        This is the last recorded error up to each count, so it is exact for the counts of
        `record_at`. A run that has ended keeps its final error.

        Args:
            counts: The numbers of evaluations.
            rows: Which rows of `runs` to use. Default: all.

        Returns:
            An array with a row for each run and a column for each count.
        """
        if "best" not in self._record:
            raise ValueError(
                "this study did not record 'best': pass record_at= or record= to sweep."
            )
        runs = self.runs if rows is None else self.runs.loc[rows]
        wanted = np.array(_limits.POINTS.listed("counts", counts))
        table = np.empty((len(runs), len(wanted)))
        for place, (row, spent, final) in enumerate(
            zip(runs.index, runs["nfev"], runs["error"], strict=True)
        ):
            nfev, best = self._record["nfev"][row], self._record["best"][row]
            order = np.argsort(nfev, kind="stable")[np.count_nonzero(nfev == 0) :]
            so_far = np.concatenate([[np.inf], best[order]])
            known = so_far[np.searchsorted(nfev[order], wanted, "right")]
            table[place] = np.where(wanted >= spent, final, known)
        return table

    def summary(self) -> pd.DataFrame:
        """Summarise the runs of each setting.

        | Column | Meaning |
        |---|---|
        | `runs`, `successes` | The number of runs, and of those that reached the target |
        | `feasible_share` | With constraints: the share of runs that ended feasible |
        | `failed` | If there are any: the runs that found no finite value |
        | `premature`, `slow` | Those that converged short of the target, or ran out of budget |
        | `fun_mean` | The mean of the best values |
        | `error_mean`, `error_median`, `error_std` | A NaN or infeasible run's error is infinite |
        | `error_best`, `error_worst` | The least and the greatest error |
        | `nfev_mean`, `nfev_std` | The evaluations; a failed run enters with what it spent |
        | `ert` | The expected running time: all evaluations over the successes |
        | `p_m_measured` | The mean of `mutated` |
        | `p_m_theory`, `CR_used`, `critical_F` | Known for a fixed CR or p_m |
        | `aocc_mean`, and the like for one's own columns | NaN if a run has no value |

        Returns:
            A row for each setting, with its axes and these columns. Deviations are the sample's.
        """
        known = {name: self._per_run(name) for name in summary.PER_SETTING}
        return summary.summarise(self.runs, self.axes, own_columns(self.runs, self.axes), known)

    def select(self, **labels: object) -> "Study":
        """Select runs by their axes, traits, fields or seeds, or by columns from `assign`.

        A list or a range allows several values.

        Returns:
            A new study of the runs that match every keyword.
        """
        chosen = np.ones(len(self.runs), bool)
        named = [*self._model.problem_names, *self._model.setting_names]
        known = [*named, "seed", *own_columns(self.runs, self.axes)]
        for given, wanted in labels.items():
            name = given if given in known else match_name("axis", given, known)
            column = self._model.columns(name)[name] if name in named else self.runs[name]
            if isinstance(wanted, range):  # which may be too long to list
                found = (one for one in column.unique().tolist() if not isinstance(one, str))
                listed = [one for one in found if one % 1 == 0 and int(one) in wanted]
            elif isinstance(wanted, tuple) and str(wanted) in column.unique().tolist():  # F's range
                listed = [wanted]
            elif pd.api.types.is_list_like(wanted):
                listed = _limits.RUNS.listed(name, cast(Iterable[object], wanted))
            else:
                listed = [wanted]
            if name in named:
                chosen &= self._model.matching(name, *listed)
            else:
                chosen &= column.isin(listed).to_numpy()
        if not chosen.any():
            raise ValueError(f"no run has the labels {labels}.")
        parts = dataclasses.replace(self, runs=self.runs[chosen])._parts()
        return Study(*parts._replace(runs=parts.runs.reset_index(drop=True)))

    def assign(self, **columns: ArrayLike) -> "Study":
        """Add columns of one's own to `runs`, each with a value for every run, in their order.

        They are saved, and kept by `select` and `concat`. `summary` gives their means, the
        tests take them as `on=`, and `select` chooses runs by them.

        Returns:
            A new study with these columns.
        """
        taken = [*self._model.problem_names, *self._model.setting_names]
        added = {name: checked_column(name, one, self.runs, taken) for name, one in columns.items()}
        return dataclasses.replace(self, runs=self.runs.assign(**added))

    def _parts(self) -> joining.Parts:
        """Return the fields, with every array cut to the rows that are still in `runs`."""
        rows = self.runs.index
        record = {name: values[rows] for name, values in self._record.items()}
        populations = None if self._populations is None else self._populations[rows]
        return joining.Parts(
            self.runs, self.x[rows], self.info, record, self._problems, populations
        )

    @staticmethod
    def concat(studies: Iterable["Study"]) -> "Study":
        """Join several studies, so that new runs can be compared with old ones.

        A setting is known by its fields, so more seeds of it join its earlier runs.

        Returns:
            A new study with the runs of all.

        Raises:
            ValueError: If unlike problems or algorithms were given one name; if the budgets,
                targets or precisions differ; or if a run would count twice.
        """
        listed = [] if isinstance(studies, Study) else list(studies)
        if not listed or not all(isinstance(study, Study) for study in listed):
            raise ValueError("concat needs a list of studies, such as [study, jaxde.load(path)].")
        return Study(*joining.join([study._parts() for study in listed]))

    def to_ioh(self, folder: PathLike, *, overwrite: bool = False) -> None:
        """Write logs for IOHanalyzer, with a subfolder for each setting.

        The logs hold each run's recorded and final errors, of feasible points only. Record
        `"best"`, or they know only how each run ended.

        Readers need a finite error at the first evaluation. Unless `record_at` includes 1, the
        logs give it twice the largest error logged for that function, and at least 1,000. That
        stands until the first recorded point, so ignore mean errors before it. A run that never
        finds a feasible point keeps that error to its end, with a warning.
        """
        ioh_logs.write_logs(self, folder, overwrite)

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the study to one `.npz` file. Under `jax.distributed`, only process 0 writes."""
        if jax.distributed.is_initialized() and jax.process_index() != 0:
            return
        parts = self._parts()
        arrays = {"x": parts.x} | {f"record/{k}": v for k, v in parts.record.items()}
        if parts.populations is not None:
            arrays["population"] = parts.populations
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
        """Return the main columns of the summary, for printing."""
        hidden = ["fun_mean", "error_best", "error_worst", "nfev_std", "CR_used", "critical_F"]
        if self.info["min_variance"] is None:
            hidden += ["premature", "slow"]
        if self.info["target"] is None:
            hidden += ["successes", "ert"]
        table = self.summary().drop(columns=hidden).dropna(axis="columns", how="all")
        for name, values in reversed(list(hashed_labels.differences(self._model).items())):
            column = values.reindex(table["algorithm"]).to_numpy()
            table.insert(len(self.axes), name, column, allow_duplicates=True)
        for axis in self.axes:
            if table[axis].map(tables.format_cell).nunique() < table[axis].nunique():
                table[axis] = table[axis].map(str)  # with all its digits
        return table

    def _as_text(self, max_rows: int | None = None) -> str:
        return f"Study of {self._title()}\n{tables.to_text(self._overview(), max_rows)}"

    def __repr__(self) -> str:
        return self._as_text(max_rows=60)

    def _repr_html_(self) -> str:
        return tables.to_html(self._overview(), caption=self._title(), max_rows=60)


def _record_in(arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Return the recorded quantities among a file's or the runner's arrays."""
    return {k.removeprefix("record/"): v for k, v in arrays.items() if k.startswith("record/")}


def load(path: PathLike) -> Study:
    """Read a study that `Study.save` wrote. No code in the file is ever run.

    Returns:
        The study, with its runs, best points, settings and whatever it recorded.
    """
    header, arrays = storage.read(path, "study")
    with storage.expecting_contents(path):
        runs = {}
        for place, column in enumerate(header["columns"]):
            values, levels = arrays[f"runs/{place}"], column["levels"]
            runs[column["name"]] = values if levels is None else [levels[code] for code in values]
        record = _record_in(arrays)
        populations = arrays.get("population")
        if len({len(array) for array in arrays.values()}) > 1:
            raise ValueError(f"{path} is damaged: its arrays differ in their numbers of runs.")
        study = Study(pd.DataFrame(runs), arrays["x"], header["info"], record, {}, populations)
        return with_corrections(study)


def assemble(
    info: dict[str, Any],
    columns: Mapping[str, np.ndarray],
    given: list[ProblemSpec],
    of_setting: np.ndarray,
    seeds: np.ndarray,
) -> Study:
    """Build a study from the runner's columns, and each run's seed and place among the settings."""
    info = labels.labelled_sweep(fields.with_traits_and_fields(info))
    settings = info["settings"]
    problems = [info["problems"][setting["problem"]] for setting in settings]
    of_points = pd.DataFrame([setting["labels"] for setting in settings])
    runs = of_points.iloc[of_setting].reset_index(drop=True)
    runs["seed"] = seeds
    of_problem = np.array([setting["problem"] for setting in settings])[of_setting]
    runs = runs.assign(**outcomes(columns, given, of_problem))
    if any(problem["seeded"] for problem in problems):
        runs["instance"] = np.array([problem["name"] for problem in problems])[of_setting]
    record = _record_in(columns)
    to_call = {
        place: problem
        for place, problem in enumerate(given)
        if info["problems"][place]["identity"].keys() & {"bytecode", "built_in"}
    }
    study = Study(runs, columns["x"], info, record, to_call, columns.get("population"))
    return with_corrections(study)
