"""Share runs between the processes of `jax.distributed`."""

import math

import jax
import numpy as np

from jaxde._jax_internals import gather_from_processes


def owners(runs: int) -> np.ndarray:
    """Assign each run to a process, in turns, so that each has a like share of every setting."""
    return np.arange(runs) % jax.process_count()


def check_agreement(fingerprint: bytes) -> None:
    """Refuse processes that were asked for different sweeps."""
    everyone = gather_from_processes(np.frombuffer(fingerprint, np.uint8))
    if (everyone != everyone[0]).any():
        raise ValueError("every process must call sweep with the same arguments.")


def exchange(columns: dict[str, np.ndarray]) -> None:
    """Fill in the rows that other processes computed."""
    processes = jax.process_count()
    if processes == 1:
        return
    for column in columns.values():
        own = column[jax.process_index() :: processes]
        # Every process must send equally many rows.
        sent = np.zeros((math.ceil(len(column) / processes), *column.shape[1:]), column.dtype)
        sent[: len(own)] = own
        # As bytes, which no precision setting can round.
        received = gather_from_processes(sent.ravel().view(np.uint8))
        for process, raw in enumerate(received):
            theirs = np.array(raw).view(column.dtype).reshape(sent.shape)
            rows = column[process::processes]
            rows[:] = theirs[: len(rows)]
