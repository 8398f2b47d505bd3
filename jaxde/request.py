"""Declare the options of `minimize` and `sweep`, each once.

An entry point hands its arguments to `Request.of`, which sorts them by name. A stop is declared in
`core/stopping.py`, an option of the problem in `spec/problem.py`, and any other option here. So a
new option needs a keyword in its entry point, a declaration, and the code that obeys it.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

from jaxde._checks import check_flag, check_number
from jaxde._precision import in_float64, wants_x64
from jaxde._types import Given, Json, PathLike
from jaxde.core.aocc import check_limits
from jaxde.core.recording import Recorder
from jaxde.core.stopping import Stops
from jaxde.evaluation.executors import size_of
from jaxde.evaluation.table import Known
from jaxde.files.checkpoint import recorder_for
from jaxde.files.fingerprint import known_fingerprint
from jaxde.problems.problem import Problem

_OF_A_PROBLEM = {field.name for field in dataclasses.fields(Problem) if field.kw_only}


def _option(
    default: object = None,
    check: Callable[[str, Given], object] | None = None,
    *,
    under_jit: bool = False,
    saved: Callable[[Given], object] | None = None,
) -> Any:
    """Declare an option.

    Args:
        default: The value that an entry point without this keyword has.
        check: Returns a given value in its standard form, or refuses it.
        under_jit: Whether it works under the caller's `jit`, where the host cannot act.
        saved: Turns the value into JSON for a checkpoint, if it changes the runs. A default is
            not saved, so a new option leaves old checkpoints valid.
    """
    metadata = {"check": check, "under_jit": under_jit, "saved": saved}
    return dataclasses.field(default=default, metadata=metadata)


def _check_callback(name: str, value: Given) -> Given:
    if not callable(value):
        raise ValueError(f"{name} must be a function of the result so far, not {value!r}.")
    return value


def _check_jac(name: str, value: Given) -> Given:
    if value is not False and not callable(value):
        raise ValueError(
            f"{name} must be None, False or a function that gives the gradient, not {value!r}. If "
            "fun returns a value and a gradient, split it into two functions."
        )
    return value


def _check_seconds(name: str, value: Given) -> float:
    return check_number(name, value, 0)


def is_set(value: Given) -> bool:
    """Return False for None and for an empty list or tuple."""
    return not (value is None or (isinstance(value, tuple | list) and not value))


def _refuse_under_jit(name: str, value: Given) -> None:
    if value is not None and value is not False:
        raise ValueError(
            f"{name} needs Python between generations: leave it out under jit or vmap."
        )


@dataclasses.dataclass(frozen=True)
class Request:
    """Holds the checked options of one call. The entry points' docstrings describe them."""

    stops: Stops = dataclasses.field(default_factory=Stops)
    recorder: Recorder | None = None
    problem_options: Mapping[str, Given] = dataclasses.field(default_factory=dict)

    seed: Given = _option(0, under_jit=True)
    x0: Given = _option(under_jit=True)
    dtype: Given = _option(under_jit=True)
    polish: bool = _option(False, check_flag, under_jit=True, saved=bool)
    known: Known | None = _option(saved=known_fingerprint)  # which `minimize` has parsed
    jac: Callable[..., Given] | bool | None = _option(None, _check_jac)
    callback: Callable[..., Given] | None = _option(None, _check_callback)
    max_time: float | None = _option(None, _check_seconds)
    checkpoint: PathLike | None = _option()
    progress: bool | None = _option(None, check_flag)
    max_memory: int | str | None = _option()
    devices: Given = _option()
    batching: str = _option("auto", under_jit=True)
    record_at: Given = _option()
    keep_population: bool = _option(False, check_flag, saved=bool)
    aocc: tuple[float, float] | None = _option(None, check_limits, saved=list)

    @classmethod
    def _options(cls) -> list[dataclasses.Field[Given]]:
        return [field for field in dataclasses.fields(cls) if field.metadata]

    @classmethod
    def of(cls, arguments: Mapping[str, Given]) -> "Request":
        """Check and sort an entry point's arguments, by the names that are declared."""
        options = {}
        for option in cls._options():
            value = arguments.get(option.name, option.default)
            check = option.metadata["check"]
            if check is not None and value is not option.default:
                value = check(option.name, value)
            options[option.name] = value

        stops = Stops(**{name: arguments[name] for name in Stops.names() if name in arguments})
        recorder = Recorder.parse(arguments["record"], arguments["record_points"])
        recorder = recorder_for(options["checkpoint"], recorder)
        problem_options = {
            name: value
            for name, value in arguments.items()
            if name in _OF_A_PROBLEM and is_set(value)
        }
        return cls(stops, recorder, problem_options, **options)

    def saved_options(self) -> Json:
        """Return the options that a checkpoint must be resumed with, apart from the stops."""
        saved = {}
        for option in self._options():
            value = getattr(self, option.name)
            if option.metadata["saved"] is not None and value is not option.default:
                saved[option.name] = option.metadata["saved"](value)
        return saved

    def check_traceable(self, problem: Problem) -> None:
        """Refuse whatever cannot be honoured under the caller's `jit` or `vmap`."""
        for name in ("workers", "executor", "timeout"):
            _refuse_under_jit(name, getattr(problem, name))
        for option in self._options():
            if not option.metadata["under_jit"]:
                _refuse_under_jit(option.name, getattr(self, option.name))
        _refuse_under_jit("host", problem.host)  # last, since several others imply it
        if self.dtype is not None and wants_x64(self.dtype) != in_float64():
            raise ValueError(
                "under jit or vmap the precision is the caller's: set it with jax.enable_x64."
            )


def with_workers_known(problem: Problem) -> Problem:
    """Ask the problem's executor for its size, unless `workers` gives that."""
    if problem.executor is None or problem.workers is not None:
        return problem
    return dataclasses.replace(problem, workers=size_of(problem.executor))
