"""Give a search the values of a function that is called from Python."""

import functools
import math
from collections.abc import Callable, Sequence

import jax
import numpy as np

from jaxde._types import Given
from jaxde.evaluation import failures
from jaxde.evaluation.cache import Entry, Evaluation, EvaluationCache
from jaxde.evaluation.direct_call import DirectCall
from jaxde.evaluation.evaluator import Evaluator, Listener, OutOfTime
from jaxde.spec import projection
from jaxde.spec.space import Space
from jaxde.spec.values import InvalidReturnValue, Values, real_numbers

_JACOBIAN_LIFETIME = 5  # Newton steps; between them, Broyden's updates spare the constraints


def _cast(column: np.ndarray, dtype: np.dtype) -> np.ndarray:
    if column.dtype == dtype:
        return column
    with np.errstate(over="ignore"):
        return column.astype(dtype)


class PythonObjective(Evaluator):
    """Implements `Objective` by one call of the function for each point that counts.

    Attributes:
        cache: Where a single run keeps its evaluations; None in a sweep.
        jac: The caller's own gradient, if a single run has one.
    """

    is_compiled = False
    xp = np
    cache: EvaluationCache | None = None
    jac: Callable[..., Given] | None = None

    @property
    def run_cache(self) -> EvaluationCache:
        """Return the cache, in code that serves only a single run."""
        assert self.cache is not None
        return self.cache

    def _for_the_search(
        self, points: np.ndarray, key_data: np.ndarray | None, listener: Listener
    ) -> None:
        """Evaluate points under the rule of `on_error`, and tell the listener of each."""
        tolerant = self.problem.on_error == "nan"
        first = 0

        def receive(row: int, call: Evaluation) -> None:
            self.failures.note(call)
            listener(first + row, call)

        while first < len(points):
            rows = slice(first, len(points))
            if tolerant and not self.failures.any_success:
                # A whole number of rounds is tried, so the verdict does not depend on their speed.
                at_once = self.workers or 1
                rounds = math.ceil(max(failures.TRIAL_CALLS - self.failures.count, 1) / at_once)
                rows = slice(first, first + rounds * at_once)
            keys = None if key_data is None else key_data[rows]
            self._call_each(points[rows], keys, receive, tolerant)
            if self.failures.count >= failures.TRIAL_CALLS:
                self.failures.raise_if_all()
            first = rows.stop

    def values_of(self, calls: Sequence[Evaluation], dtype: np.dtype) -> Values:
        """Collect the evaluations' values, with their violations."""
        columns = [np.array([call.value for call in calls], float)]
        if self.band is not None:
            columns += self.band.violations(self._constraint_table(calls), np)
        elif self.constrained:  # every call has failed
            columns += [np.full(len(calls), np.inf)] * 2
        return Values(*(_cast(column, dtype) for column in columns))

    def ranked(self, entries: list[Entry]) -> list[Entry]:
        """Sort the entries that have a value or a violation to go by, the best first."""
        values = self.values_of([entry.call for entry in entries], np.dtype(float))
        violations = np.zeros(len(entries)) if values.violation is None else values.violation
        is_usable = np.where(violations > 0, violations < math.inf, ~np.isnan(values.fun))
        return [entries[row] for row in np.lexsort((values.fun, violations)) if is_usable[row]]

    def __call__(self, points: np.ndarray, key_data: np.ndarray | None = None) -> Values:
        if self.cache is not None:
            calls = self.cache.evaluate(points, key_data, self._for_the_search)
        elif self._needs_no_records:
            return Values(_cast(self._bare_values(points, key_data), points.dtype))
        else:
            calls = [Evaluation(math.nan)] * len(points)
            self._for_the_search(points, key_data, calls.__setitem__)
        return self.values_of(calls, points.dtype)

    # The caller's own gradient

    def _flat_gradient(self, answer: Given) -> np.ndarray:
        problem = self.problem
        if problem._layout.structured:
            try:
                return problem._layout.flatten("the answer of jac", answer, problem.dim)
            except ValueError as error:
                raise InvalidReturnValue(f"jac must return the structure of x: {error}") from None
        gradient = real_numbers(answer)
        if gradient is None or gradient.size != problem.dim or gradient.squeeze().ndim > 1:
            found = repr(answer) if gradient is None else f"shape {gradient.shape}"
            raise InvalidReturnValue(
                f"jac must return a real number for each of the {problem.dim} variables, "
                f"but it returned {found}."
            )
        return gradient.reshape(-1)

    @functools.cached_property
    def _jac_call(self) -> DirectCall:
        assert self.jac is not None
        return DirectCall(self.jac, self.problem.args, self.problem._layout, insisted=False)

    def with_gradient(self, point: np.ndarray) -> tuple[Values, np.ndarray]:
        """Return the values at one point, and the gradient that `jac` gives there."""
        values = jax.tree.map(lambda column: column[0], self(point[None]))
        if not np.isfinite(values.fun):  # then jac may not be defined there
            return values, np.full_like(point, np.nan)
        with self.caller.applied():
            return values, self._flat_gradient(self._jac_call(point)).astype(point.dtype)

    # Following the constraints

    def _constraints_in(self, space: Space, x: np.ndarray) -> np.ndarray:
        return self.constraint_values(space.decode(x, np), optional=True)

    def _jacobian(self, space: Space, x: np.ndarray, values: np.ndarray) -> np.ndarray:
        if not self._constraint_calls:  # all are linear
            matrix = np.concatenate([one.matrix for one in self.constraints])
            return space.widened(matrix, np)[None] * space.decode_derivative(x, np)[:, None]
        values_at = functools.partial(self._constraints_in, space)
        with np.errstate(invalid="ignore"):
            return projection.jacobian_by_differences(values_at, space, x, values, np)

    def linearised(self, space: Space, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the constraints' values and Jacobians at points of the search."""
        values = self._constraints_in(space, x)
        return values, self._jacobian(space, x, values)

    def project(self, space: Space, x: np.ndarray) -> np.ndarray:
        """Move points of the search onto the constraints, as far as that succeeds."""
        try:
            return self._projected(space, x)
        except OutOfTime:  # there may be no value yet, and then one is still to be had
            return x

    def _projected(self, space: Space, x: np.ndarray) -> np.ndarray:
        """Take Newton steps with few calls: feasible points drop out, and Jacobians are updated."""
        x = x.copy()
        moving = np.arange(len(x))
        values = self._constraints_in(space, x)
        jacobian = np.zeros((*values.shape, x.shape[1]))
        if self.band is None:  # every call has failed
            return x
        for count in range(projection.NEWTON_STEPS):
            violated = self.band.is_violated(values, np)
            if not violated.any():
                break
            moving = moving[violated]
            old_x = x[moving]
            old_values = values[violated]
            if count % _JACOBIAN_LIFETIME == 0:
                jacobian = self._jacobian(space, old_x, old_values)
            else:
                jacobian = jacobian[violated]

            with np.errstate(all="ignore"):
                x[moving] = projection.newton_step(
                    self.band, space, old_x, old_values, jacobian, np
                )
            values = self._constraints_in(space, x[moving])
            with np.errstate(all="ignore"):
                step = x[moving] - old_x
                jacobian = projection.broyden_update(space, jacobian, step, values - old_values)
        return x
