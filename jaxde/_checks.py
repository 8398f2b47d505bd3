"""Check single arguments, with errors that name the argument and the remedy."""

import difflib
import math
import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np

# Counters are 32-bit, so that float32 programs hold no 64-bit integer.
MAX_COUNT = 2**31 - 1


def match_name(what: str, given: Any, known: Iterable[str]) -> str:
    """Return the known name for `given`, ignoring letter case and `-` against `_`."""

    def plain(name: Any) -> str:
        return str(name).strip().lower().replace("_", "-")

    names = {plain(name): name for name in known}
    if plain(given) in names:
        return names[plain(given)]
    nearest = difflib.get_close_matches(plain(given), names, n=1, cutoff=0.5)
    hint = f" Did you mean {names[nearest[0]]!r}?" if nearest else ""
    raise ValueError(f"unknown {what} {given!r}.{hint} Choose from: {', '.join(names.values())}.")


def _is_real(value: Any) -> bool:
    if hasattr(value, "dtype"):
        return np.ndim(value) == 0 and np.dtype(value.dtype).kind in "iuf"
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def check_number(name: str, value: Any, low: float = -math.inf, high: float = math.inf) -> float:
    """Return `value` as a finite float in [low, high]."""
    if _is_real(value) and math.isfinite(value) and low <= value <= high:
        return float(value)
    if math.isfinite(high):
        wanted = f"a number in [{low:g}, {high:g}]"
    else:
        wanted = "a finite number" + (f" of at least {low:g}" if math.isfinite(low) else "")
    raise ValueError(f"{name} must be {wanted}, not {value!r}.")


def check_count(name: str, value: Any, low: int = 1, high: int = MAX_COUNT) -> int:
    """Return `value` as an int in [low, high]; a whole float such as 1e5 will do."""
    if not (_is_real(value) and math.isfinite(value) and value == int(value) and value >= low):
        raise ValueError(f"{name} must be a whole number of at least {low}, not {value!r}.")
    if value > high:
        raise ValueError(f"{name} must be at most {high:,}, not {int(value):,}.")
    return int(value)


def check_flag(name: str, value: Any) -> bool:
    """Return `value` as a bool."""
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, not {value!r}.")
    return bool(value)
