"""Decide what a comparison's names are for: contenders, problems, or settings shown apart."""

from collections.abc import Hashable, Mapping, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd

from jaxde._warnings import warn
from jaxde.study.fields import NOT_APPLICABLE
from jaxde.study.model import Model, Names, group_numbers
from jaxde.study.tables import format_cell

Baseline: TypeAlias = Hashable | Sequence[Hashable] | Mapping[str, Hashable]


def count(model: Model, names: Names) -> int:
    """Count the combinations of these axes, traits or fields that the runs have."""
    return int(group_numbers(model.columns(names)).max()) + 1


def filled(table: pd.DataFrame) -> pd.DataFrame:
    """Write an empty cell of a table's labels as a study writes what does not apply."""
    gaps = table.columns[table.isna().any()]
    return table.astype(dict.fromkeys(gaps, object)).fillna(dict.fromkeys(gaps, NOT_APPLICABLE))


def as_words(labels: Mapping[str, Hashable]) -> str:
    """Write labels for a sentence or a header, without those that do not apply."""
    return ", ".join(
        format_cell(value) if name in ("problem", "algorithm") else f"{name} = {format_cell(value)}"
        for name, value in labels.items()
        if value != NOT_APPLICABLE or len(labels) == 1
    )


def default_names(model: Model) -> list[str]:
    """Return what is compared by default: the algorithm, else the settings, else the problem."""
    if "algorithm" in model.setting_axes:
        return ["algorithm"]
    names = model.varied() or model.setting_axes
    if not names and len(model.problem_axes) > 1:
        raise ValueError(f"say which axis to compare: by= one of {model.problem_axes}.")
    if not names and not model.problem_axes:
        raise ValueError("these runs have one setting, so there is nothing to compare.")
    return names or model.problem_axes


def block_names(model: Model, by: list[str]) -> list[str]:
    """Return what names a problem. If a trait is compared, the other traits do."""
    axes = [axis for axis in model.problem_axes if axis not in by]
    if all(name in model.problem_axes or name not in model.problem_names for name in by):
        return axes
    names: list[str] = []
    for trait in model.problem_names:
        is_free = trait not in (*model.problem_axes, *by)
        if is_free and count(model, [*names, trait]) > count(model, names):
            names.append(trait)
    compared = [name for name in by if name in model.problem_names]
    is_enough = count(model, names + compared) == count(model, model.problem_names)
    return names if is_enough else names + axes


def setting_names(model: Model, by: list[str]) -> tuple[list[str], list[str]]:
    """Return what names a contender, and the other axes of the settings, which are shown apart."""
    axes = [axis for axis in model.setting_axes if axis not in by]
    apart = [axis for axis in axes if model.runs[axis].nunique(dropna=False) == 1]
    apart += model.unchosen(by)
    if "algorithm" in by or "class" in by:
        return by, apart

    # These change only along with `by`, and a row that left them out would hide that they do.
    bound = [axis for axis in model.varied() if axis in axes and axis not in apart]
    lacks_all = filled(model.columns(by)).isin([NOT_APPLICABLE]).all(axis="columns")
    if "algorithm" in bound and lacks_all.any() and set(by) <= set(model.setting_axes):
        bound.remove("algorithm")
        apart.insert(0, "algorithm")
    return by + bound, apart


def baseline_rows(model: Model, by: list[str], baseline: Baseline) -> tuple[list[str], np.ndarray]:
    """Return the compared names, with any that the baseline adds, and the baseline's runs."""
    if isinstance(baseline, Mapping):
        wanted = dict(zip(model.resolve(list(baseline)), baseline.values(), strict=True))
    elif isinstance(baseline, tuple | list) and 1 < len(by) >= len(baseline):
        wanted = dict(zip(by, baseline, strict=False))
    else:
        baseline = tuple(baseline) if isinstance(baseline, list) else baseline
        names = [*by, *({"algorithm"} & {*model.setting_axes})]
        fitting = (name for name in names if model.matching(name, baseline).any())
        wanted = {next(fitting, by[0]): baseline}

    rows = np.ones(len(model.runs), bool)
    for name, value in wanted.items():
        is_lacking = filled(model.columns(name))[name].isin([NOT_APPLICABLE]).to_numpy()
        is_empty = value is None or value != value or value == NOT_APPLICABLE
        rows &= model.matching(name, value) | (is_lacking & is_empty)
    by = [name for name in wanted if name not in by] + by
    known = filled(model.columns(by))
    fits = known[rows].drop_duplicates()
    if fits.empty:
        choices = known.drop_duplicates().head(20).itertuples(index=False, name=None)
        shown = [one if len(by) > 1 else one[0] for one in choices]
        raise ValueError(f"baseline {baseline!r} is not among {', '.join(by)} = {shown}.")
    if len(fits) > 1:
        example = fits.to_dict("records")[0]
        raise ValueError(
            f"baseline {baseline!r} fits {len(fits)} settings: name one, as {example}."
        )
    return by, rows


def with_free_baseline(apart: pd.DataFrame, baseline: np.ndarray) -> pd.DataFrame:
    """Take from the baseline its value on each axis where it has but one, and others differ."""
    for name, column in apart.items():
        own = column[baseline].drop_duplicates()
        if len(own) > 1 or column.isin([*own, NOT_APPLICABLE]).all():
            continue
        apart = apart.assign(**{name: column.astype(object).mask(baseline, NOT_APPLICABLE)})
        if own.iloc[0] != NOT_APPLICABLE:
            label = as_words({name: own.iloc[0]})
            warn(f"the baseline has only {label}, and stands against every {name}.", UserWarning)
    return apart
