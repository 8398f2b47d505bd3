"""Show a progress bar, but only to someone who is watching."""

import importlib.util
import sys
from typing import Protocol

import jax
import numpy as np

from jaxde.runtime.runner import Listener, Report


class Bar(Protocol):
    """Lists what we use of tqdm's bar."""

    n: float
    total: float

    def update(self, n: float) -> object: ...

    def set_postfix_str(self, text: str, refresh: bool) -> None: ...

    def close(self) -> None: ...


def _in_notebook() -> bool:
    return "ipykernel" in sys.modules


def _on_terminal() -> bool:
    try:
        return sys.stderr.isatty()
    except (AttributeError, ValueError):  # it is None, a logger's stand-in, or closed
        return False


def progress_bar(wanted: bool | None, total: int, done: int, unit: str) -> Bar | None:
    """Make a bar, or return None. By default long work has one on a terminal or in a notebook."""
    shown = wanted
    if wanted is None:
        shown = _in_notebook() or _on_terminal()
    if not shown or jax.process_index() != 0:
        return None

    # Without widgets, tqdm.auto would warn; and to silence a warning is not safe among threads.
    has_widgets = _in_notebook() and importlib.util.find_spec("ipywidgets") is not None
    tqdm = importlib.import_module("tqdm.auto" if has_widgets else "tqdm").tqdm  # slow to import
    counts = f"{{n:.0f}}/{{total}} {unit}"
    return tqdm(
        total=total,
        initial=done,
        delay=0 if wanted else 1,
        leave=False,
        bar_format=f"{{l_bar}}{{bar}}| {counts} [{{elapsed}}<{{remaining}}{{postfix}}]",
    )


class SweepProgress(Listener):
    """Moves a sweep's bar. An unfinished run counts for the share of its budget that is spent."""

    def __init__(self, bar: Bar, runs: int) -> None:
        self._bar = bar
        self._shares_done = np.zeros(runs)

    def receive(self, report: Report) -> None:
        batch = report.batch
        outcome = report.run.outcome
        spent = np.asarray(outcome.nfev)[batch.lanes] / batch.max_evals
        shares = np.where(outcome.running[batch.lanes], spent, 1)
        gained = float((shares - self._shares_done[batch.run_ids]).sum())
        bar = self._bar
        bar.update(min(gained, bar.total - bar.n))  # rounding must not take it past its end
        self._shares_done[batch.run_ids] = shares
