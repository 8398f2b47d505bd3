"""Tabulate the settings of a study as they were run, with every default filled in."""

import pandas as pd

from jaxde._types import Json
from jaxde.study.results import Study, group_rows


def _format_value(value: object, implied: Json) -> str:
    if isinstance(value, dict):
        return _format_algorithm(value, implied) if "class" in value else value["function"]
    if isinstance(value, list) and value and isinstance(value[0], list):
        return f"<{len(value)} given points>"
    return repr(tuple(value) if isinstance(value, list) else value)


def _format_algorithm(description: Json, implied: Json) -> str:
    """Write an algorithm as a call, leaving out settings that are unused or drawn at random."""
    settings = []
    for name, given in description.items():
        value = implied.get(name) if given is None else given
        if name not in ("class", "source") and value is not None:
            settings.append(f"{name}={_format_value(value, implied)}")
    return f"{description['class']}({', '.join(settings)})"


def settings_as_run(study: Study) -> pd.DataFrame:
    """Return a row for each setting and dimension, since defaults such as pop_size depend on n."""
    present = {tuple(labels.values()) for labels, _ in group_rows(study.runs, study.axes)}
    rows = []
    for setting in study.info["settings"]:
        labels = {axis: setting["labels"][axis] for axis in study.axes}
        if tuple(labels.values()) in present:
            labels.pop("problem", None)
            dim = study.info["problems"][setting["problem"]]["dim"]
            as_run = _format_algorithm(setting["algorithm"], setting.get("implied", {}))
            rows.append(labels | {"n": dim, "as run": as_run})
    return pd.DataFrame(rows).drop_duplicates(ignore_index=True)
