"""Evaluate a point in a worker.

This module imports neither jaxde nor JAX. It is sent whole to our own workers, which then start in
a fraction of the time and the memory.
"""

import contextlib
import copy
import dataclasses
import functools
import importlib
import pickle
import time
import traceback
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import cloudpickle
import numpy as np

Given: TypeAlias = Any  # whatever the user's code takes or returns


class Job(NamedTuple):
    """Holds one point to evaluate."""

    x: Given
    key_data: np.ndarray | None = None  # for a noisy function
    wants_value: bool = True  # or only the constraints' values


class Answer(NamedTuple):
    """Holds what the user's functions returned for a point, unchecked."""

    value: Given = None
    constraints: Sequence[Given] = ()
    seconds: float = np.nan
    error: BaseException | None = None
    skipped: bool = False  # whether the function itself was not to be called


class ConstraintFunction(NamedTuple):
    """Holds a constraint's function, and the limits that `keep_feasible` holds calls to."""

    fun: Callable[..., Given]
    kept: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    def allows(self, answer: Given) -> bool:
        """Return True if the function may be called where the constraint gave this."""
        if not self.kept.any():
            return True
        values = np.ravel(np.asarray(answer, float))
        is_met = (values >= self.lower) & (values <= self.upper)
        return bool(np.all(is_met | ~self.kept))


@dataclasses.dataclass(frozen=True)
class WithArguments:
    """Calls `fun(x, *args)`, for an x that has the user's structure already."""

    fun: Callable[..., Given]
    args: tuple[Given, ...]
    items: Sequence[Given]  # of the choices, which the function must get themselves

    def __call__(self, x: Given, *key: Given) -> Given:
        left_alone = {id(item): item for item in self.items}
        own = copy.deepcopy(x, left_alone)  # the function may spoil its x
        return self.fun(own, *key, *self.args)


def timed_out(timeout: float) -> Answer:
    """Return the answer for a call that took too long."""
    error = TimeoutError(f"the call took longer than timeout = {timeout:g} s")
    return Answer(seconds=timeout, error=error)


def _own_copy(answer: Given) -> Given:
    """Copy an array or a list, which the function may fill again before it has been read."""
    if isinstance(answer, np.ndarray):
        return answer.copy()
    return [*map(_own_copy, answer)] if type(answer) is list else answer


@dataclasses.dataclass(frozen=True)
class Functions:
    """Calls a function and its constraints in a row, so that they can share a cache.

    The `items` of any choices travel with the function, and a job names them by their places. A
    copy that came with a job would not be the object that the function knows.
    """

    fun: Callable[..., Given]
    constraints: Sequence[ConstraintFunction]
    numpy_errors: dict[str, Given]  # the caller's, which other threads and processes lack
    items: Sequence[Given] = ()

    def call(self, job: Job) -> Answer:
        """Answer under the settings in force. The user's error is an answer too."""
        began = time.perf_counter()
        value = None
        of_constraints = []
        is_allowed = job.wants_value
        try:
            for constraint in self.constraints:
                of_constraints.append(_own_copy(constraint.fun(job.x)))
                is_allowed = is_allowed and constraint.allows(of_constraints[-1])
            if is_allowed and job.key_data is None:
                value = self.fun(job.x)
            elif is_allowed:
                random = importlib.import_module("jax.random")
                value = self.fun(job.x, random.wrap_key_data(job.key_data, impl="threefry2x32"))
        except (Exception, SystemExit) as error:
            return Answer(seconds=time.perf_counter() - began, error=error)
        seconds = time.perf_counter() - began
        return Answer(_own_copy(value), of_constraints, seconds, None, not is_allowed)

    def call_as_caller(self, job: Job) -> Answer:
        """Answer under the caller's settings of NumPy."""
        with np.errstate(**self.numpy_errors):
            return self.call(job)


def cached(function: Callable[..., Given], options: dict[str, Given]) -> Callable[..., Given]:
    """Put a function under `functools.lru_cache` again, as it arrives in a worker."""
    return functools.lru_cache(**options)(function)


# Answers between processes


def _rebuilt(kind: type[BaseException], args: Given, attributes: Given) -> BaseException:
    error = kind.__new__(kind)
    error.args = args
    vars(error).update(attributes)
    return error


def _pickled_error(error: BaseException) -> bytes:
    """Pickle a recipe for the error, or for as much of it as survives."""
    kind = type(error)
    text = str(error)
    recipes: list[tuple[Given, ...]] = [
        (copy.copy, error),
        (_rebuilt, kind, error.args, vars(error)),  # its constructor takes other arguments
        (_rebuilt, kind, (text,), {}),  # it holds a lock, or an open file
    ]
    for recipe in recipes:
        with contextlib.suppress(Exception):
            pickled = cloudpickle.dumps(recipe)
            make, *arguments = pickle.loads(pickled)
            if str(make(*arguments)) == text:
                return pickled
    return pickle.dumps((RuntimeError, f"{kind.__name__}: {text}"))


def _as_numpy(answer: Given) -> Given:
    """Convert JAX's arrays, which it would read back in the reader's precision."""
    if type(answer) in (list, tuple):
        return type(answer)(map(_as_numpy, answer))
    if hasattr(answer, "block_until_ready"):
        return np.asarray(answer)
    return answer


def pickle_answer(answer: Answer) -> bytes:
    """Pickle an answer for another process."""
    error = answer.error
    if error is None:
        try:
            returned = _as_numpy([answer.value, answer.constraints])
            return cloudpickle.dumps((*returned, answer.seconds, None, answer.skipped))
        except Exception as unsendable:
            error = unsendable
    with_trace = (_pickled_error(error), "".join(traceback.format_exception(error)))
    return pickle.dumps((None, (), answer.seconds, with_trace, False))


class RemoteTraceback(Exception):
    """Holds the text of a worker's traceback, as the cause of its error."""


def unpickle_answer(pickled: bytes) -> Answer:
    """Read what `pickle_answer` wrote."""
    value, constraints, seconds, with_trace, skipped = pickle.loads(pickled)
    if with_trace is None:
        return Answer(value, constraints, seconds, None, skipped)
    pickled, trace = with_trace
    make, *arguments = pickle.loads(pickled)
    error = make(*arguments)
    BaseException.__setattr__(error, "__cause__", RemoteTraceback(f"in a worker:\n\n{trace}"))
    return Answer(seconds=seconds, error=error)
