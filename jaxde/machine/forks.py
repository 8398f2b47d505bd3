"""Notice a forked child of a process that has used JAX.

JAX's threads do not survive a fork, so in such a child its next computation waits for ever.
"""

import os
import threading

import psutil

from jaxde._jax_internals import backend_has_started


def _forked_before_import() -> bool:
    """Return True if JAX has started, yet has none of its own threads, as after a fork."""
    return backend_has_started() and psutil.Process().num_threads() <= threading.active_count()


def _note_fork() -> None:
    global _jax_is_lost
    _jax_is_lost = backend_has_started()


_jax_is_lost = _forked_before_import()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


def jax_is_lost() -> bool:
    """Return True if this process was forked from one in which JAX had started."""
    return _jax_is_lost


def refuse_if_jax_is_lost() -> None:
    """Raise an error where JAX would hang."""
    if _jax_is_lost:
        raise RuntimeError(
            "this process was forked from one that had already used JAX, and JAX would hang in it. "
            "Start the workers with multiprocessing.get_context('spawn') or 'forkserver'."
        )
