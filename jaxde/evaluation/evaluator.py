"""Call a problem's function and constraints from Python, and check what they return."""

import collections
import contextlib
import functools
import math
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxde._jax_internals import flags
from jaxde._types import Numbers
from jaxde.evaluation import executors, failures
from jaxde.evaluation.cache import Evaluation
from jaxde.evaluation.direct_call import DirectCall, as_keys
from jaxde.evaluation.failures import Failures
from jaxde.evaluation.remote_call import POINT_OF_AN_ERROR, Options
from jaxde.evaluation.worker import (
    Answer,
    ConstraintFunction,
    Functions,
    Job,
    WithArguments,
)
from jaxde.machine.jax_config import JaxConfig
from jaxde.spec.constraints import Constraint, ConstraintBounds, parse_constraints
from jaxde.spec.problem import ProblemSpec
from jaxde.spec.values import InvalidReturnValue, many_values, one_value

_MOST_SAMPLE_POINTS = 3


class SamplePoint(NamedTuple):
    """Holds a point with what was measured there, by which a function is recognised later."""

    x: np.ndarray
    measured: np.ndarray  # the value, followed by any constraints' values
    key_data: Numbers = None  # of a noisy function's key


class OutOfTime(Exception):
    """Says that the deadline has passed, and so a call was not started."""


# Receives a point's row, and what came of it.
Listener = Callable[[int, Evaluation], None]


class _Jobs(Iterator[Job]):
    """Gives jobs from a function. Unlike a generator, it may give more after it has run dry."""

    def __init__(self, next_job: Callable[[], Job]) -> None:
        self._next_job = next_job

    def __next__(self) -> Job:
        return self._next_job()


def _constraint_function(
    constraint: Constraint, fun: Callable[..., Numbers], slack: float
) -> ConstraintFunction:
    kept = np.ravel(constraint.keep_feasible)
    if not kept.any():  # its limits may be traced
        return ConstraintFunction(fun, kept, np.array(-np.inf), np.array(np.inf))
    lower = np.ravel(constraint.lower)
    upper = np.ravel(constraint.upper)
    leeway = np.where(lower == upper, slack, 0)
    return ConstraintFunction(fun, kept, lower - leeway, upper + leeway)


class Evaluator:
    """Makes the calls of one problem, in this thread or in its workers.

    Attributes:
        deadline: The time after which no call is started, once one has ended.
        failures: The calls that were counted as NaN.
        sample_points: The first points at which it returned, for whatever reason it was called.
        eps: The rounding of the coarsest floats that the functions have returned.
    """

    def __init__(self, problem: ProblemSpec, caller: JaxConfig) -> None:
        self.problem = problem
        self.caller = caller
        self.constraints = parse_constraints(problem)
        self.noisy = problem.noisy
        self.workers = problem.workers
        self.constrained = bool(self.constraints)
        self.has_equalities = any(one.is_equality for one in self.constraints)
        self.band: ConstraintBounds | None = None
        self.constraint_sizes: list[int] = []

        self.deadline = math.inf
        self.failures = Failures()
        self.sample_points: list[SamplePoint] = []
        self.eps = 0.0

        prepared = functools.partial(
            DirectCall, layout=problem._layout, insisted=bool(problem.host)
        )
        self._fun = prepared(problem.fun, problem.args)
        self._constraint_calls = {
            one.name: prepared(one.fun, one.args) for one in self.constraints if one.fun is not None
        }
        self._orientation_known = False
        spreads_calls = (problem.map, problem.executor, problem.workers, problem.timeout)
        self._calls_here = all(option is None for option in spreads_calls)
        self._executor: executors.Executor | None = None
        self._lock = threading.Lock()
        # Read now, in the caller's thread, since a search changes some and uses other threads.
        self._flags = flags() | caller.as_flags() if not self._calls_here else {}

    @property
    def users_functions(self) -> list[DirectCall]:
        """List the function, unless it is built in, and those of the constraints."""
        of_constraints = list(self._constraint_calls.values())
        if self.problem._built_in:
            return of_constraints
        return [self._fun, *of_constraints]

    # The executor

    def _functions(self, without_jaxde: bool = False) -> Functions:
        """Bundle the functions, for flat points or, `without_jaxde`, for the user's structure."""
        problem = self.problem
        items = [item for choice in problem._layout.choices.values() for item in choice.items]
        constraints = []
        for one in self.constraints:
            if one.fun is not None:
                call: Callable[..., Numbers] = self._constraint_calls[one.name]
                if without_jaxde:
                    call = WithArguments(one.fun, one.args, items)
                constraints.append(_constraint_function(one, call, problem.equality_tol))

        numpy_errors = self.caller.numpy_errors._asdict()
        if without_jaxde:
            fun = WithArguments(problem.fun, problem.args, items)
            return Functions(fun, constraints, numpy_errors, items)
        return Functions(self._fun, constraints, numpy_errors)

    def _new_executor(self) -> executors.Executor:
        problem = self.problem
        if self._calls_here:
            return executors.InThisThread(self._functions())
        callables = [problem.fun, *(one.fun for one in self.constraints)]
        modules = {getattr(fun, "__module__", "") for fun in callables}
        options = Options(self.workers, problem.timeout, self._flags, modules)
        if problem.map is not None:
            raises = problem.on_error == "raise" and not problem.retries
            return executors.on_map(self._functions(), problem.map, options, raises)
        if problem.executor is not None:
            return executors.on_executor(self._functions(), problem.executor, options)
        functions = self._functions(without_jaxde=True)
        return executors.in_own_processes(functions, options, problem._layout.unflatten)

    def _shared_executor(self) -> executors.Executor:
        with self._lock:  # the runs of a sweep share it
            if self._executor is None:
                self._executor = self._new_executor()
            return self._executor

    def close(self) -> None:
        """End any workers. No call can be made in them afterwards."""
        if self._executor is not None:
            self._executor.close()

    @contextlib.contextmanager
    def working(self, keeps_workers: bool) -> Iterator[None]:
        """End any workers after the block, for good if it fails, and else until the next call."""
        try:
            yield
        except BaseException:
            self.close()
            raise
        if not keeps_workers:
            self.close()
            self._executor = None

    # One point's outcome

    def _noting_precision(self, answer: Numbers) -> Numbers:
        dtype = getattr(answer, "dtype", None)
        if dtype is not None and dtype != np.float64 and dtype.kind not in "iub":
            self.eps = max(self.eps, float(jnp.finfo(dtype).eps))
        return answer

    def _constraint_row(self, x: np.ndarray, answers: Sequence[Numbers]) -> np.ndarray:
        """Join all constraints' values at a point, given what their functions returned."""
        returned = iter(answers)
        blocks = []
        for one in self.constraints:
            answer = one.matrix @ x if one.fun is None else next(returned)
            blocks.append(self._noting_precision(one.as_vector(answer)))
        self.expect_constraints([len(block) for block in blocks])
        return np.concatenate(blocks, dtype=float)

    def expect_constraints(self, sizes: list[int]) -> None:
        """Note how many values each constraint has."""
        if self.band is None:
            self.constraint_sizes = sizes
            self.band = ConstraintBounds.of(
                self.constraints, sizes, self.problem.equality_tol, np.dtype(float)
            )
        if sizes != self.constraint_sizes:
            raise InvalidReturnValue(
                f"the constraints gave {sizes} values, and before that {self.constraint_sizes}."
            )

    def _checked(self, x: np.ndarray, answer: Answer) -> Evaluation:
        if answer.error is not None:
            raise answer.error
        constraints = self._constraint_row(x, answer.constraints) if self.constrained else None
        if answer.skipped:
            return Evaluation(math.nan, constraints, answer.seconds, skipped=True)
        value = answer.value
        if not isinstance(value, float):
            value = self._noting_precision(one_value(value))
        return Evaluation(float(value), constraints, answer.seconds)

    def _explained(self, error: BaseException, x: np.ndarray) -> BaseException:
        """Give the user's error its point, and any hint."""
        problem = self.problem
        failures.attach(error, x=problem._layout.unflatten(x.copy()), result=None)
        has_whole_floats = problem.integrality is not None and not problem._layout.discrete
        if isinstance(error, TypeError | IndexError) and has_whole_floats:
            if "integer" in str(error):
                failures.add_note(
                    error,
                    "a variable with integrality is a whole float. To index with it, cast it: "
                    "x[0].astype(int). Or make it a jaxde.Integer.",
                )
        elif isinstance(error, IndexError) and problem.vectorized:
            failures.add_note(error, "a constraint gets one point at a time, of shape (n,).")
        return error

    # Many points

    def _allowed_by_matrices(self, points: np.ndarray) -> np.ndarray:
        allowed = np.ones(len(points), bool)
        for one in self.constraints:
            if one.fun is None and np.any(one.keep_feasible):
                function = _constraint_function(one, np.asarray, self.problem.equality_tol)
                allowed &= [function.allows(one.matrix @ x) for x in points]
        return allowed

    def _is_late(self, optional: bool = False) -> bool:
        """Return True after the deadline, except for the calls that lead to a first value."""
        return time.monotonic() >= self.deadline and (optional or self.failures.any_call)

    def _one_by_one(
        self,
        points: np.ndarray,
        key_data: np.ndarray | None,
        listener: Listener,
        wants_value: bool = True,
        tolerant: bool = False,
        optional: bool = False,
    ) -> None:
        """Evaluate single points. An error starts no more calls, but awaits those under way."""
        errors: dict[int, BaseException] = {}
        wanted = (self._allowed_by_matrices(points) & wants_value).tolist()
        waiting = collections.deque(range(len(points)))
        started: list[int] = []  # the row of each job
        failed: dict[int, list[float]] = {}  # the seconds of a row's earlier tries

        def next_job() -> Job:
            if not waiting or errors or self._is_late(optional):
                raise StopIteration
            row = waiting.popleft()
            started.append(row)
            return Job(points[row], None if key_data is None else key_data[row], wanted[row])

        def receive(place: int, answer: Answer) -> None:
            row = started[place]
            try:
                call = self._checked(points[row], answer)
            except (Exception, SystemExit) as error:
                if len(failed.setdefault(row, [])) < self.problem.retries:
                    failed[row].append(answer.seconds)
                    waiting.appendleft(row)
                    return
                self._explained(error, points[row])
                call = Evaluation(math.nan, None, answer.seconds, failures.text_of(error))
                if not tolerant:
                    errors[row] = error
                    call = call._replace(raised=True)
                elif self.failures.first is None:
                    self.failures.first = error
            if row in failed:
                call = call._replace(seconds=call.seconds + sum(failed[row]))
            listener(row, call)

        try:
            with self.caller.applied():
                self._shared_executor().run(_Jobs(next_job), receive)
        except Exception as error:
            if POINT_OF_AN_ERROR in vars(error):
                self._explained(error, vars(error).pop(POINT_OF_AN_ERROR))
            raise
        if errors:
            raise errors[min(errors)]
        if waiting:
            raise OutOfTime

    def _vectorized_values(self, points: np.ndarray, key_data: np.ndarray | None) -> np.ndarray:
        count, n = points.shape
        batches = [np.arange(count)]
        if count == n > 1 and not self._orientation_known:
            # A square batch would hide a function that takes a point for a column.
            batches = [np.arange(1), np.arange(1, count)]
        answers = []
        for rows in batches:
            keys = [] if key_data is None else [as_keys(key_data[rows])]
            answer = self._fun(points[rows], *keys)
            answers.append(self._noting_precision(many_values(answer, (len(rows), n))))
        self._orientation_known = True
        return np.concatenate(answers)

    @property
    def _needs_no_records(self) -> bool:
        """Return True if nothing but the values will be read of further calls."""
        raises_at_once = self.problem.on_error == "raise" and not self.problem.retries
        is_plain = self._calls_here and not self.constrained and raises_at_once
        return is_plain and len(self.sample_points) >= _MOST_SAMPLE_POINTS

    def _bare_values(self, points: np.ndarray, key_data: np.ndarray | None) -> np.ndarray:
        """Evaluate points without a record of each, which would cost more than a cheap function."""
        values: list[float] = []
        with self.caller.applied():
            if self.problem.vectorized:
                return self._vectorized_values(points, key_data).astype(float, copy=False)
            function = self._fun.on_own_points()
            keys = None if key_data is None else list(as_keys(key_data))
            try:
                for x in points.copy():  # the function may spoil them
                    value = function(x) if keys is None else function(x, keys[len(values)])
                    values.append(value if isinstance(value, float) else float(one_value(value)))
            except (Exception, SystemExit) as error:
                self._explained(error, points[len(values)])
                raise
        return np.array(values)

    def _all_at_once(
        self, points: np.ndarray, key_data: np.ndarray | None, listener: Listener
    ) -> None:
        if self._is_late():
            raise OutOfTime
        constraints: Sequence[np.ndarray | None] = [None] * len(points)
        allowed = np.ones(len(points), bool)
        if self.constrained:
            table = self.constraint_values(points)
            assert self.band is not None
            constraints = list(table)
            allowed = self.band.allows(table, np)

        values = np.full(len(points), np.nan)
        began = time.perf_counter()
        if allowed.any():
            keys = None if key_data is None else key_data[allowed]
            with self.caller.applied():
                values[allowed] = self._vectorized_values(points[allowed], keys)
        share = (time.perf_counter() - began) / max(allowed.sum(), 1)
        for row, value in enumerate(values.tolist()):
            listener(row, Evaluation(value, constraints[row], share, skipped=not allowed[row]))

    def _call_each(
        self, points: np.ndarray, key_data: np.ndarray | None, listener: Listener, tolerant: bool
    ) -> None:
        """Evaluate the points, and tell the listener of each as it ends."""
        lacking = _MOST_SAMPLE_POINTS - len(self.sample_points)
        returned: dict[int, Evaluation] = {}

        def receive(row: int, call: Evaluation) -> None:
            listener(row, call)
            if call.error is None and not call.skipped:
                returned[row] = call

        receiver = receive if lacking > 0 else listener
        try:
            if self.problem.vectorized:
                self._all_at_once(points, key_data, receiver)
            else:
                self._one_by_one(points, key_data, receiver, tolerant=tolerant)
        finally:
            for row in sorted(returned)[: max(_MOST_SAMPLE_POINTS - len(self.sample_points), 0)]:
                key = None if key_data is None else np.array(key_data[row])
                self.sample_points.append(
                    SamplePoint(points[row].copy(), returned[row].measured, key)
                )

    def _constraint_table(self, calls: Sequence[Evaluation]) -> np.ndarray:
        """Tabulate each call's constraint values, with NaN for one that failed."""
        width = 1 if self.band is None else self.band.lower.shape[1]
        table = np.full((len(calls), width), np.nan)
        for row, call in enumerate(calls):
            if call.constraints is not None:
                table[row] = call.constraints
        return table

    def constraints_at(self, points: np.ndarray, optional: bool = False) -> list[Evaluation]:
        """Call the constraints alone. If `optional`, none starts after the deadline."""
        if not self._constraint_calls:
            return [Evaluation(math.nan, self._constraint_row(x, ())) for x in points]
        calls = [Evaluation(math.nan)] * len(points)
        tolerant = self.problem.on_error == "nan"
        self._one_by_one(
            points, None, calls.__setitem__, wants_value=False, tolerant=tolerant, optional=optional
        )
        for call in calls:
            if call.error is not None:
                self.failures.note(call)
        return calls

    def constraint_values(self, points: np.ndarray, optional: bool = False) -> np.ndarray:
        """Return the values of all constraints at each point."""
        if self._constraint_calls or self.band is None:
            return self._constraint_table(self.constraints_at(points, optional))
        return np.concatenate([points @ one.matrix.T for one in self.constraints], 1, dtype=float)

    def calls_apart(
        self, points: np.ndarray, key_data: np.ndarray | None = None, tolerant: bool = False
    ) -> list[Evaluation]:
        """Make calls that are no part of a search."""
        calls = [Evaluation(math.nan)] * len(points)
        with np.errstate(all="ignore"):
            self._call_each(points, key_data, calls.__setitem__, tolerant)
        return calls

    def measure_apart(self, points: np.ndarray, key_data: np.ndarray | None = None) -> np.ndarray:
        """Measure the first point's value and constraints, by calls outside the search."""
        points = np.atleast_2d(points)
        if key_data is not None:
            key_data = np.tile(key_data, (len(points), 1))
        return self.calls_apart(points, key_data)[0].measured

    def rehearse(self, x: np.ndarray) -> None:
        """Call each function once for the errors that it raises, whatever it returns."""
        with self.caller.applied(), np.errstate(all="ignore"):
            try:
                self._fun(np.tile(x, (2, 1)) if self.problem.vectorized else x)
                for call in self._constraint_calls.values():
                    call(x)
            except (TypeError, IndexError) as error:
                self._explained(error, x)
                raise
