"""Say which fields of a study's settings matter, by their shares of the variance."""

import numpy as np
import pandas as pd

from jaxde._warnings import AccuracyWarning, warn
from jaxde.study.anova import Response, Shares, variance_shares
from jaxde.study.best_settings import traits_named
from jaxde.study.contenders import listed, places_of, split_rows
from jaxde.study.fields import NOT_APPLICABLE
from jaxde.study.measures import Measure, Runs
from jaxde.study.model import Model, Names, group_numbers
from jaxde.study.roles import count
from jaxde.study.ties import THRESHOLD

_RANKED = ("error", "fun", "nfev")  # these span many decades, so a few runs would be all variance
_CROSSED = 0.9  # at most this share of the settings is left without a field that is seen to vary
_FEW_ALGORITHMS = 5  # more labels in a table stand for the fields beside them, if those differ


def _with_a_problem(study: Runs) -> Runs:
    """Give a table a column `problem`, so that its other labels are taken for fields."""
    if not isinstance(study, pd.DataFrame):
        return study
    names = [str(name).strip().lower() for name in [*study, *study.index.names]]
    return study if "problem" in names else study.assign(problem="all")


def _varying_fields(measure: Measure, model: Model) -> list[str]:
    """List what the settings differ in. In a table, that is any column which describes them."""
    if not isinstance(measure.study, pd.DataFrame):
        return model.varied()
    table = model.columns(model.setting_names)
    is_fixed = table.groupby(model.setting_ids).nunique(dropna=False).max() == 1
    table = table.loc[:, is_fixed & (table.nunique(dropna=False) > 1)]
    names = [name for name in table if name != "algorithm"]
    if "algorithm" in table and table["algorithm"].nunique() > _FEW_ALGORITHMS:
        is_needed = group_numbers(table[names]).max() < model.setting_ids.max()
        return list(table) if is_needed else names
    return list(table)


def _fitted_fields(measure: Measure, model: Model, over: list[str]) -> list[str]:
    """List all that varies, since a field that was left out would hide the others as noise.

    A name in `over` that is not among those replaces its like, as a field does `algorithm`.
    """

    def are_nested(*names: str) -> bool:
        return count(model, names) == max(count(model, name) for name in names)

    varying = _varying_fields(measure, model)
    added = [name for name in over if name not in varying]
    for new in (name for name in added if count(model, name) > 1):
        varying = [name for name in varying if name in over or not are_nested(name, new)]
    return varying + added


def is_among(term: str, names: list[str]) -> bool:
    """Return True if a term such as "F or CR x pop_size" is one of these fields, or joins some."""
    return all({factor, *factor.split(" or ")} & {*names} for factor in term.split(" x "))


def _scores(measure: Measure, rows: np.ndarray) -> np.ndarray:
    """Return what is analysed of one problem's runs: their ranks, or their values."""
    values = measure.averaged[rows]
    if measure.on in _RANKED:
        rule = measure.rule(measure.precision(rows), measure.problem_info(rows))
        return rule.intervals(values).ranks()
    finite = values[np.isfinite(values)]
    if not finite.size or np.ptp(finite) <= measure.threshold:
        return np.isposinf(values).astype(float)
    return np.clip(values, finite.min(), finite.max())


def _with_gaps(field: pd.Series) -> pd.Series:
    """Return a field with NaN where it does not apply. Among numbers, None means that too."""
    is_numeric = pd.to_numeric(field, errors="coerce").nunique() > 1
    return field.mask(field.isin([NOT_APPLICABLE, "None"] if is_numeric else [NOT_APPLICABLE]))


def _idle_fields(fields: pd.DataFrame, means: np.ndarray) -> list[str]:
    """List the fields that change no result at all, and so only repeat the same runs."""
    results = pd.Series(group_numbers(pd.DataFrame(means).round(9)))
    idle: list[str] = []
    for name in fields:
        others = results.groupby(group_numbers(fields.drop(columns=[*idle, name])))
        is_crossed = others.ngroups <= _CROSSED * len(fields.drop(columns=idle).drop_duplicates())
        if is_crossed and others.nunique().max() == 1:
            idle.append(name)
    return idle


def _response(scores: np.ndarray, settings: np.ndarray, problems: np.ndarray) -> Response:
    """Average the runs of each setting on each problem, and scale each problem's variance to 1."""
    by_problem = pd.Series(scores).groupby(problems)
    scaled = (scores - by_problem.transform("mean")) / by_problem.transform("std", ddof=0)
    cells = scaled.groupby([settings, problems])
    counts = cells.size().unstack().to_numpy()
    squares = (cells.var(ddof=0).unstack().to_numpy() * counts).sum(axis=0)
    freedom = (counts - 1).sum(axis=0)
    scatter = squares / np.maximum(freedom, 1)
    noise = scatter * np.mean(1 / counts, axis=0)
    return Response(cells.mean().unstack().to_numpy(), scatter, noise, int(freedom.min()))


def _shares(measure: Measure, places: np.ndarray, over: list[str]) -> Shares:
    """Return the share of each term in the runs at these places."""
    is_own = np.isin(np.arange(len(measure.values)), places)
    model = measure.model.of_rows(is_own)
    names = _fitted_fields(measure, model, over)
    if not names:
        raise ValueError("these runs have one setting, so no field can matter.")
    shared = model.shared_problems()
    if not shared.kept.any():
        raise ValueError("the settings share no problem: pass per='problem', or select some.")
    if shared.note:
        warn(shared.note, AccuracyWarning)

    groups = [rows for rows in places_of(model.problem_ids) if shared.kept[rows[0]]]
    scores = np.zeros(len(places))
    is_used = np.zeros(len(places), bool)
    for rows in groups:
        scores[rows] = _scores(measure, places[rows])
        is_used[rows] = np.ptp(scores[rows]) > 0  # where all runs tie, there is no variance
    if not is_used.any():
        return Shares(dict.fromkeys(names, 0.0), [])

    def analysed(rows: np.ndarray) -> tuple[pd.DataFrame, np.ndarray, Response]:
        own = model.of_rows(rows)
        fields = own.columns(names).iloc[np.unique(own.setting_ids, return_index=True)[1]]
        fields = fields.apply(_with_gaps).reset_index(drop=True)
        return fields, own.setting_ids, _response(scores[rows], own.setting_ids, own.problem_ids)

    fields, settings, response = analysed(is_used)
    idle = _idle_fields(fields, response.means)
    if len(idle) == len(names):
        return Shares(dict.fromkeys(names, 0.0), [])
    if idle:
        is_used[is_used] = ~fields.drop(columns=idle).duplicated().to_numpy()[settings]
        fields, _, response = analysed(is_used)
    found = variance_shares(fields.drop(columns=idle), response)
    constant = [name for name in names if fields[name].nunique(dropna=False) == 1]
    return Shares(found.of_terms | dict.fromkeys(idle + constant, 0.0), found.doubts)


def importance(
    study: Runs,
    over: Names = None,
    *,
    per: Names = None,
    on: str = "error",
    higher_is_better: bool | None = None,
    threshold: float = THRESHOLD,
    target: float | None = None,
) -> pd.DataFrame:
    """Estimate the share of the runs' variance that each field and each interaction explains.

        share(F) = Var(E[y | F]) / Var(y),   share(F x CR) = Var(E[y | F, CR]) / Var(y) - both

    These are Sobol's (2001) indices, with each field varying as in the study but independently of
    the others. The settings may be a full grid, an uneven one or a random sample. y is the column
    `on`, in which an infeasible or NaN run has the worst value, or its own `aocc`. Errors and
    evaluations enter by their ranks. A share is the mean over the problems that all settings have,
    and on which runs differ.

    A share is 0 if its effect is not significant, at 5% for all terms together. What the shares
    leave of 1 is chance, and effects too fine to be fitted. A warning names the fields that the
    design cannot tell apart. Two that vary together get one row, such as "F or CR".

    Args:
        study: A study, or a table with a row for each run.
        over: The fields that get rows. Default: all that vary. Those are fitted in any case.
        per: The traits or fields that get a table each, such as "dim". Default: none.

    The other arguments are as in `compare`.

    Returns:
        A row for each `field`, each pair such as "F x CR", and each triple that matters, with its
            `share`. The largest is first.

    Examples:
        >>> import jaxde, pandas as pd
        >>> runs = pd.DataFrame(
        ...     {"F": F, "CR": CR, "seed": seed, "y": 2 * F + CR}
        ...     for F in (0, 1) for CR in (0, 1) for seed in range(5)
        ... )
        >>> jaxde.stats.importance(runs, on="y")
            field  share
        0       F    0.8
        1      CR    0.2
        2  F x CR    0.0
    """
    labels = listed(over) + listed(per)
    measure = Measure.of(_with_a_problem(study), labels, on, threshold, target, higher_is_better)
    over = measure.model.resolve(over)
    if traits := [name for name in over if name in measure.model.problem_names]:
        raise ValueError(f"{traits} describe the problems: pass them as per=, for a table each.")
    per = traits_named(measure.model, per)
    rows = []
    doubts: list[str] = []
    for own, places in split_rows(measure.model.columns(per)):
        shares, more_doubts = _shares(measure, places, over)
        doubts += more_doubts
        for field in sorted(shares, key=lambda field: -round(shares[field], 12)):
            if not over or is_among(field, over):
                rows.append(own | {"field": field, "share": shares[field]})
    if doubts:
        warn(
            f"the design cannot tell {', or '.join(dict.fromkeys(doubts))}. Add settings in which "
            "they vary independently.",
            AccuracyWarning,
        )
    return pd.DataFrame(rows, columns=[*per, "field", "share"])
