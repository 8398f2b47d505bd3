"""Sharing runs between the processes of `jax.distributed`."""

import jax
import numpy as np
from jax.experimental import multihost_utils


def owners(runs: int) -> np.ndarray:
    """The process that computes each run. Taking turns gives each a like share of every setting."""
    return np.arange(runs) % jax.process_count()


def check_agreement(fingerprint: bytes) -> None:
    """Refuse processes that were asked for different sweeps."""
    if jax.process_count() > 1:
        everyone = multihost_utils.process_allgather(np.frombuffer(fingerprint, np.uint8))
        if (everyone != everyone[0]).any():
            raise ValueError("every process must call sweep with the same arguments.")


def exchange(columns: dict[str, np.ndarray]) -> None:
    """Fill in the rows that other processes computed."""
    count = jax.process_count()
    for column in columns.values() if count > 1 else ():
        own = column[jax.process_index() :: count]
        sent = np.zeros((-(-len(column) // count), *column.shape[1:]), column.dtype)
        sent[: len(own)] = own
        # As bytes, which no precision setting can round.
        received = multihost_utils.process_allgather(sent.ravel().view(np.uint8))
        for process, raw in enumerate(received):
            rows = column[process::count]
            rows[:] = np.array(raw).view(column.dtype).reshape(sent.shape)[: len(rows)]
