"""Define jaxde's warnings, each of which points at the user's own line."""

import inspect
import warnings
from pathlib import Path

_PACKAGE = str(Path(__file__).parent)


class FallbackWarning(UserWarning):
    """Warns that the work was done in a slower or coarser way than the usual one."""


class AccuracyWarning(UserWarning):
    """Warns that the problem cannot be answered as exactly as it seems to ask."""


class CheckpointWarning(UserWarning):
    """Warns that a piece of a checkpoint is damaged, or cannot be checked."""


class EvaluationWarning(UserWarning):
    """Warns of calls that counted as NaN or are no longer listed, and of a stale known value."""


class CriticalFWarning(UserWarning):
    """Warns that F is so small that the population loses its variance even without selection."""


def warn(message: str, category: type[Warning]) -> None:
    """Warn from the nearest frame outside the package."""
    level, frame = 1, inspect.currentframe()
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)
