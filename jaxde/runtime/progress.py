"""A progress bar that shows itself only to someone who is watching."""

import sys
import warnings
from typing import Any

import jax

from jaxde._checks import check_flag


def progress_bar(wanted: bool | None, total: int, done: int, unit: str) -> Any:
    """A tqdm bar, or None. By default long work has one on a terminal or in a notebook."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not (watched if wanted is None else check_flag("progress", wanted)) or jax.process_index():
        return None
    with warnings.catch_warnings(action="ignore"):  # a notebook without widgets gets text
        from tqdm.auto import tqdm  # slow to import

    counts = f"{{n:.0f}}/{{total}} {unit}"
    return tqdm(
        total=total,
        initial=done,
        delay=0 if wanted else 1,
        leave=False,
        bar_format=f"{{l_bar}}{{bar}}| {counts} [{{elapsed}}<{{remaining}}{{postfix}}]",
    )
