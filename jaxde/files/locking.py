"""Lock a checkpoint folder, where its file system allows that."""

import contextlib
import errno
import sys
import tempfile
from pathlib import Path

import filelock
import jax

from jaxde._warnings import CheckpointWarning, warn


def _has_locks(folder: Path) -> bool:
    """Return True if the file system has locks. filelock takes their lack for a folder in use."""
    if sys.platform == "win32":
        return True
    import fcntl

    with tempfile.TemporaryFile(dir=folder) as probe:
        try:
            fcntl.flock(probe, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:  # nobody else has this file, and each system has its own error number
            return False
    return True


def lock(folder: Path) -> contextlib.AbstractContextManager[object]:
    """Create the folder and take this process's lock on it. A dead process's lock is freed."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if _has_locks(folder):
            path = folder / f"process-{jax.process_index()}.lock"
            return filelock.FileLock(path).acquire(timeout=0)
    except filelock.Timeout:
        raise BlockingIOError(
            f"checkpoint {folder} is in use by another sweep: let it finish, or use another folder."
        ) from None
    except OSError as error:
        if error.errno not in (errno.EACCES, errno.EPERM, errno.EROFS):
            raise OSError(
                error.errno, f"could not use checkpoint {folder}: {error.strerror}"
            ) from None
        raise PermissionError(
            f"checkpoint {folder} is read-only, or lies in a folder that is: use a folder that "
            "you may write to, and copy any saved files there."
        ) from None
    warn(
        f"{folder} is on a file system without locks, so nothing stops a second sweep "
        "from using it at the same time.",
        CheckpointWarning,
    )
    return contextlib.nullcontext()
