"""Find a `Choice`'s items in a table's column, which may have been through CSV.

A file keeps only an item's text, and a reader may take that for a number, a truth value or a gap.
"""

import collections
import io
import math
from typing import TYPE_CHECKING

from jaxde.spec import variables
from jaxde.spec.variables import Choice

if TYPE_CHECKING:
    import pandas as pd

_Readings = dict[tuple[str, str], list[int]]


def _as_parsed(text: str) -> str:
    """Return one spelling for all texts that a reader takes for the same number or truth value."""
    if text.strip().lower() in ("true", "false"):
        return text.strip().lower()
    try:
        return f"{float(text) + 0.0:.12g}"  # readers and spreadsheets round the last digits
    except ValueError:
        return text


def _readings(choice: Choice) -> _Readings:
    """List the items that may stand behind each cell, by its kind and its text."""
    import pandas as pd

    written = pd.Series(variables.items_at(choice, slice(None)), dtype=object, name="item").to_csv()
    texts = pd.read_csv(io.StringIO(written), dtype=str, keep_default_na=False)["item"]
    are_gaps = pd.read_csv(io.StringIO(written), dtype=str)["item"].isna()
    readings = collections.defaultdict(list)
    for place, (item, text, is_gap) in enumerate(zip(choice.items, texts, are_gaps, strict=True)):
        readings["text", text].append(place)
        readings["parsed", "nan" if is_gap else _as_parsed(text)].append(place)
        if not isinstance(item, str):  # a spreadsheet or another process may spell it otherwise
            readings["respelled", _as_parsed(variables.without_addresses(str(item)))].append(place)
    return readings


def _index(name: str, choice: Choice, cell: object, readings: _Readings) -> int:
    places = None
    if isinstance(cell, str):
        respelled = _as_parsed(variables.without_addresses(cell))
        places = readings.get(("text", cell)) or readings.get(("respelled", respelled))
    elif isinstance(cell, int | float):
        places = readings.get(("parsed", _as_parsed(str(cell))))
    if not places:
        return variables.index_of(name, choice, cell)
    if len(places) == 1:
        return places[0]

    items = [choice.items[place] for place in places]
    if not isinstance(cell, str) and set(map(type, items)) == {type(cell)} and cell in items:
        return places[items.index(cell)]  # numbers that differ only in their last digits
    remedy = "Read it as text, with pd.read_csv(..., dtype=str, keep_default_na=False)"
    if isinstance(cell, str):
        remedy = "Their texts are alike, so put the items themselves in that column"
    raise ValueError(f"{name} has {cell!r}, which may be {items[0]!r} or {items[1]!r}. {remedy}.")


def indices_in(name: str, choice: Choice, column: "pd.Series") -> list[int]:
    """Return the index of each cell's item. A cell that could be either of two is refused."""
    import pandas as pd

    cells = [math.nan if cell is pd.NA else cell for cell in column.tolist()]
    exact = [variables.find(choice, cell) for cell in cells]
    # From a file, a column of objects would hold only texts, or truth values and gaps.
    holds_items = column.dtype == object and not all(isinstance(cell, str) for cell in cells)
    if holds_items and None not in exact:
        return [place for place in exact if place is not None]
    readings = _readings(choice)
    return [_index(name, choice, cell, readings) for cell in cells]
