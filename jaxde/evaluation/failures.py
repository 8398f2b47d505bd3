"""Count the calls that fail, and let an error carry what the search knows."""

import collections
import contextlib
import re
import subprocess

from jaxde._warnings import EvaluationWarning, warn
from jaxde.evaluation.cache import Evaluation

TRIAL_CALLS = 40  # if so many fail before any succeeds, the function is taken always to fail

_LONGEST_TEXT = 300
_KINDS_SHOWN = 5
_CUT = " ... "
_WORDS_BESIDE_A_CUT = 8
# Words with a digit, other numbers, and the names that `tempfile` makes up.
_VARYING = re.compile(r"\b(\w*\d\w*|nan|inf|tmp\w{8})\b", re.IGNORECASE)
_COMMAND = re.compile(r"Command '.*' (?=returned|died|timed out)")  # its arguments hold the point


def text_of(error: BaseException) -> str:
    """Return an error's kind and message, cut to a bounded length."""
    text = f"{type(error).__name__}: {error}".removesuffix(": ")
    if isinstance(error, subprocess.CalledProcessError) and error.stderr:  # it has the reason
        said = (
            error.stderr if isinstance(error.stderr, str) else error.stderr.decode(errors="replace")
        )
        text += " " + said.strip().rpartition("\n")[2]
    if len(text) > _LONGEST_TEXT:
        half = _LONGEST_TEXT // 2 - 3
        return f"{text[:half]}{_CUT}{text[-half:]}"
    return text


def _kind_of(text: str) -> tuple[str, ...]:
    """Reduce an error's text to its type and its words, so that numbers set no two apart."""
    error_type, _, message = text.partition(":")
    message = _COMMAND.sub("", message)
    words = re.findall(r"\w+", _VARYING.sub("", message))
    if _CUT in message:  # where it was cut depends on the lengths of its numbers
        words = words[:_WORDS_BESIDE_A_CUT] + words[-_WORDS_BESIDE_A_CUT:]
    return (error_type, *words)


def attach(error: BaseException, **attributes: object) -> None:
    """Give an error these attributes, but for any that it has of its own."""
    with contextlib.suppress(AttributeError):  # it may be frozen
        ours = getattr(error, "_set_by_jaxde", ())  # by a search inside the function, perhaps
        free = [name for name in attributes if name in ours or not hasattr(error, name)]
        for name in free:
            setattr(error, name, attributes[name])
        error._set_by_jaxde = {*ours, *free}  # type: ignore[attr-defined]


def attached(error: BaseException, name: str) -> object:
    """Return what `attach` gave an error under this name, or None."""
    return getattr(error, name) if name in getattr(error, "_set_by_jaxde", ()) else None


def add_note(error: BaseException, note: str) -> None:
    """Add a line to an error's traceback, if it lets us."""
    with contextlib.suppress(AttributeError):
        error.add_note(f"jaxde: {note}")


class Failures:
    """Tracks the calls that were counted as NaN.

    Attributes:
        first: The first error.
        any_success: Whether any call has returned.
    """

    def __init__(self) -> None:
        self.first: BaseException | None = None
        self.any_success = False
        self._counts: collections.Counter[tuple[str, ...]] = collections.Counter()
        self._examples: dict[tuple[str, ...], str] = {}

    @property
    def count(self) -> int:
        """Count the failed calls."""
        return self._counts.total()

    @property
    def any_call(self) -> bool:
        """Return True if any call has ended, either way."""
        return self.any_success or bool(self._counts)

    def note(self, call: Evaluation) -> None:
        """Take in a call's outcome."""
        if call.error is None:
            self.any_success |= not call.skipped
        elif not call.raised:
            kind = _kind_of(call.error)
            self._counts[kind] += 1
            self._examples.setdefault(kind, call.error)

    def raise_if_all(self) -> None:
        """Raise the function's own error, if it has never done anything else."""
        if self.first is not None and not self.any_success:
            add_note(self.first, f"all of the first {self.count} calls failed, so it was stopped.")
            raise self.first

    def sum_up(self, name: str) -> None:
        """Warn of all failed calls at once."""
        if not self.count:
            return
        commonest = self._counts.most_common(_KINDS_SHOWN)
        kinds = "; ".join(f"{count} like {self._examples[kind]!r}" for kind, count in commonest)
        others = self.count - sum(count for _, count in commonest)
        if others:
            kinds += f"; and {others} with other messages"
        calls = "1 call" if self.count == 1 else f"{self.count} calls"
        warn(f"{calls} of {name!r} failed, and counted as NaN: {kinds}.", EvaluationWarning)
