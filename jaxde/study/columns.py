"""Interpret another program's table of runs, whatever the order of its rows and columns."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxde._checks import check_count
from jaxde._warnings import AccuracyWarning, warn
from jaxde.study.fields import known_fields
from jaxde.study.model import Model, Names

_LABELS = ("problem", "algorithm")
# What a run gives, or which repetition it is. These never tell settings apart.
_PER_RUN_COLUMNS = """
    seed error fun nfev nit success status mutated aocc feasible maxcv unbounded curve digits
    run trial rep repeat repetition
""".split()
_STUDY_COLUMNS = """
    seed error fun nfev nit success status mutated feasible maxcv aocc instance unbounded
""".split()
_BOOLEANS = {"true": True, "1": True, "1.0": True, "yes": True}
_BOOLEANS |= {"false": False, "0": False, "0.0": False, "no": False}


def own_columns(runs: pd.DataFrame, axes: list[str]) -> list[str]:
    """List the columns that the user has added to a study's runs."""
    return [name for name in runs if name not in (*axes, *_STUDY_COLUMNS)]


def checked_column(name: str, values: ArrayLike, runs: pd.DataFrame, taken: list[str]) -> pd.Series:
    """Return a column of one's own for these runs, as numbers, flags or texts."""
    if name in (*_LABELS, *_STUDY_COLUMNS, *taken):
        raise ValueError(f"the study has its own {name!r}: give your column another name.")
    if np.shape(values) != (len(runs),):
        raise ValueError(
            f"{name} needs one value for each of the {len(runs):,} runs, not the shape "
            f"{np.shape(values)}."
        )
    if isinstance(values, pd.Series) and not values.index.equals(runs.index):
        if not values.index.sort_values().equals(runs.index.sort_values()):
            raise ValueError(f"{name} has another index than `runs`: pass it as an array.")
        values = values.loc[runs.index]
    if np.asarray(values).dtype.kind in "biuf":
        return pd.Series(np.array(values), runs.index)
    column = pd.Series(np.asarray(values, object), runs.index)
    kind = pd.api.types.infer_dtype(column)
    if kind not in ("integer", "boolean", "floating", "mixed-integer-float", "string", "empty"):
        raise ValueError(f"{name} must hold numbers, or flags, or texts; but it is {kind}.")
    column = column.where(column.notna(), np.nan)
    return column.infer_objects() if kind == "string" else column.astype(float)


def _with_known_names(table: pd.DataFrame) -> pd.DataFrame:
    """Move a named index into the columns, and give the known columns their standard names."""

    def known(name: object) -> object:
        plain = str(name).strip().lower()
        return plain if plain in (*_LABELS, *_PER_RUN_COLUMNS) else name

    in_the_index = [name for name in table.index.names if name is not None and name not in table]
    if in_the_index:
        table = table.reset_index(in_the_index)
    table = table.rename(columns=known)
    twice = table.columns[table.columns.duplicated()]
    if len(twice):
        raise ValueError(f"the table has two columns named {twice[0]!r}: drop or rename one.")
    return table


def _without_empty_lines(table: pd.DataFrame) -> pd.DataFrame:
    """Drop the empty rows and columns that a spreadsheet leaves. A known column is checked."""
    is_empty = table.isna() | table.map(lambda cell: isinstance(cell, str) and not cell.strip())
    is_needed = table.columns.isin(["seed", "error", *_LABELS])
    kept = table.loc[~is_empty.all(axis="columns"), ~is_empty.all(axis="index") | is_needed]
    return kept.reset_index(drop=True)


def _as_numbers(column: pd.Series) -> np.ndarray:
    numbers = pd.to_numeric(column, errors="coerce")
    unread = column[numbers.isna() & column.notna()]
    unread = unread[unread.astype(str).str.strip().str.lower() != "nan"]
    if len(unread):
        raise ValueError(
            f"the column {column.name} holds {unread.iloc[0]!r}, which is no number: correct it, "
            "or read the file with the decimal= and thousands= that it has."
        )
    return numbers.to_numpy(float, na_value=np.nan)


def _as_booleans(column: pd.Series) -> pd.Series:
    """Parse a column as True or False, keeping empty cells as missing."""
    booleans = column.astype(str).str.strip().str.lower().map(_BOOLEANS)
    unread = column[booleans.isna() & column.notna()]
    if len(unread):
        raise ValueError(f"the column {column.name} holds {unread.iloc[0]!r}: use True or False.")
    return booleans.astype("boolean")


def _check_names(column: pd.Series) -> None:
    """Refuse a label column with empty cells, or with one name written in two ways."""
    if column.isna().any():
        raise ValueError(f"{column.isna().sum()} rows have no {column.name}: fill it in each row.")
    spellings: dict[str, object] = {}
    for name in column.unique():
        other = spellings.setdefault(str(name).strip(), name)
        if other != name:
            raise ValueError(
                f"the column {column.name} holds both {other!r} and {name!r}: spell them alike."
            )


def clean_table(table: pd.DataFrame) -> pd.DataFrame:
    """Check a table of runs, and return it with the standard column names and types."""
    if not isinstance(table, pd.DataFrame):
        raise ValueError(f"this needs a Study or a DataFrame of runs, not {type(table).__name__}.")
    table = _without_empty_lines(_with_known_names(table))
    if "seed" not in table or "error" not in table or table.empty:
        raise ValueError(
            "the table needs a row for each run, with the columns seed and error and labels such "
            f"as problem and algorithm. It has {len(table)} rows, and {list(table.columns)}."
        )
    for name in table.columns.intersection(["error", "fun", "nfev", "aocc", "digits"]):
        table[name] = _as_numbers(table[name])
    for name in table.columns.intersection(["success", "feasible", "unbounded"]):
        table[name] = _as_booleans(table[name])
    for name in table.columns.intersection(_LABELS):
        _check_names(table[name])
    if "digits" in table:
        for digits in table["digits"].dropna().unique():
            check_count("each of the column digits", digits)
    if (table["error"] == -np.inf).any():
        warn("an error of -inf beats all others: if that run failed, give it inf.", AccuracyWarning)
    if table["error"].isna().any() and "status" not in table:
        warn(
            f"{table['error'].isna().sum()} rows have no error, and rank worst. If those runs were "
            "never made, drop the rows; if they failed, give them an infinite error.",
            AccuracyWarning,
        )
    return table


def _codes(table: pd.DataFrame) -> pd.DataFrame:
    """Return the seeds and all possible label columns, with each value as an integer code."""
    codes = {}
    for name, column in table.items():
        if name == "seed" or name not in _PER_RUN_COLUMNS:
            try:
                codes[name] = pd.factorize(column, use_na_sentinel=False)[0]
            except TypeError:  # such as a point in each cell
                continue
    return pd.DataFrame(codes)


def _groups(codes: pd.DataFrame, names: list[str]) -> pd.Series:
    """Number the distinct combinations of these columns, and return each row's number."""
    if not names:
        return pd.Series(0, codes.index)
    return codes.groupby(names).ngroup()


def _is_fixed_by(codes: pd.DataFrame, name: str, labels: list[str]) -> bool:
    """Return True if the label columns determine the column `name`."""
    return _groups(codes, [*labels, name]).nunique() == _groups(codes, labels).nunique()


def _runs_of_each_value(codes: pd.DataFrame, name: str, labels: list[str]) -> pd.Series:
    return codes.groupby([_groups(codes, labels), codes[name]]).size()


def _splits_evenly(codes: pd.DataFrame, name: str, labels: list[str]) -> bool:
    """Return True if the column splits each setting into equal groups of several runs."""
    counts = _runs_of_each_value(codes, name, labels)
    return bool(counts.min() > 1 and (counts.groupby(level=0).nunique() == 1).all())


def _repeats(codes: pd.DataFrame, labels: list[str]) -> int:
    """Count the rows whose labels and seed repeat those of an earlier row."""
    return int(codes.duplicated([*labels, "seed"]).sum())


def _warn_of_pooling(codes: pd.DataFrame, labels: list[str], others: list[str]) -> None:
    """Warn if runs that may belong to different settings are pooled; raise if that is ambiguous."""
    doubtful = [name for name in others if not _is_fixed_by(codes, name, labels)]
    if _repeats(codes, labels):
        fault = f"rows with the same {', '.join([*map(str, labels), 'seed'])} occur more than once"
        if doubtful:
            raise ValueError(
                f"{fault}, and it is unclear whether {doubtful} tell them apart. Put what names a "
                "problem in one column, problem, and give each of its runs its own seed."
            )
        warn(f"{fault}, and are pooled. Is a label missing, or a run there twice?", AccuracyWarning)
    for name in doubtful:
        if _runs_of_each_value(codes, name, labels).min() > 1:
            warn(
                f"runs that differ in {name} are pooled. If it tells problems apart, make it a "
                "part of the column problem; if not, drop it.",
                AccuracyWarning,
            )


def label_columns(table: pd.DataFrame, by: Names) -> list[str]:
    """Return the columns that tell settings apart, judged by their contents and not their order."""
    codes = _codes(table)
    listed = by if isinstance(by, Iterable) and not isinstance(by, str) else [by]
    wanted = {str(name).lower() for name in listed} - {"seed"}
    named = [name for name in codes if str(name).lower() in wanted]
    labels = [name for name in dict.fromkeys([*_LABELS, *named]) if name in codes]
    others = [name for name in codes if name not in labels and name != "seed"]

    # The coarsest first, so that a column which merely repeats a finer one cannot hide it.
    found = list(labels)
    for name in sorted(others, key=lambda name: (codes[name].nunique(), str(name))):
        if _is_fixed_by(codes, name, found):
            continue
        is_shared = codes[name].value_counts().min() > 1  # as a run's seconds are not
        tells_seeds_apart = is_shared and _repeats(codes, [*found, name]) < _repeats(codes, found)
        if tells_seeds_apart or _splits_evenly(codes, name, labels):
            found.append(name)

    # Sampled fields may have one run each. And one can tell the settings apart, hiding the others.
    if "algorithm" not in found:
        known = known_fields()
        hidden = [one for one in others if one in known - {*found} and codes[one].nunique() > 1]
        if _repeats(codes, found):
            found += hidden
        else:
            sampled = [name for name in found if name in known]
            found += [name for name in hidden if _is_fixed_by(codes, name, sampled)]
    _warn_of_pooling(codes, found, [name for name in others if name not in found])

    # A column that only describes a problem is shown with it. One that describes a contender, such
    # as its pop_size, would leave each contender alone with itself.
    of_problems = [name for name in found if name not in (named or ["algorithm"])]
    if of_problems != found:
        unplaced = [name for name in others if name not in found and name != "instance"]
        found += [name for name in unplaced if _is_fixed_by(codes, name, of_problems)]
    return [name for name in table.columns if name in found]


def model_of(table: pd.DataFrame, by: Names = None) -> Model:
    """Model a table that `clean_table` has checked. The names in `by` are taken for labels."""
    axes = label_columns(table, by)
    return Model.of_table(table, axes, [one for one in _codes(table) if one not in (*axes, "seed")])
