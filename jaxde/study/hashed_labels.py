"""Show what settings differ in, where their labels end in a hash in place of the last fields."""

import re
from collections.abc import Hashable

import pandas as pd

from jaxde.files.description import DEFAULT, NOT_APPLICABLE
from jaxde.study.model import Model
from jaxde.study.tables import format_cell

_HASHED = re.compile(r"(?P<name>[\w:]+)\((\w+=.*, )?(?P<end>#[0-9a-f]{8}\).*)")


def differences(model: Model) -> pd.DataFrame:
    """Return the fields that vary within each class that has a hashed label.

    Returns:
        A row for each algorithm of those classes, with its label as the index. A cell is NaN if
            its field varies only in another class. The table is empty if no hash hides anything.
    """
    if "algorithm" not in model.setting_axes or "class" not in model.setting_names:
        return pd.DataFrame()
    labels = model.runs["algorithm"]
    hashed = [label for label in labels.unique() if _HASHED.fullmatch(str(label))]
    if not hashed:
        return pd.DataFrame()

    classes = model.columns("class")["class"]
    tables = []
    for name in classes[labels.isin(hashed)].unique():
        own = model.of_rows((classes == name).to_numpy())
        fields = [field for field in own.varied() if field not in model.setting_axes]
        table = own.columns(["algorithm", *fields]).astype(object).drop_duplicates()
        # A field that was left out may have another value at each point of a grid.
        varies = table.groupby("algorithm")[fields].transform("nunique") > 1
        table[fields] = table[fields].mask(varies, DEFAULT)
        tables.append(table.drop_duplicates("algorithm").set_index("algorithm"))
    return pd.concat(tables).dropna(how="all")


def for_pictures(model: Model) -> dict[Hashable, str]:
    """Rewrite each hashed label with the fields that differ. It keeps its hash, as in tables."""
    rewritten = {}
    for label, row in differences(model).iterrows():
        if parts := _HASHED.fullmatch(str(label)):
            own = row[row != NOT_APPLICABLE].dropna()
            shown = [f"{field}={format_cell(value)}" for field, value in own.items()]
            rewritten[label] = f"{parts['name']}({', '.join([*shown, parts['end']])}"
    return rewritten
