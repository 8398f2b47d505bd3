"""A search's view of a function that is called from Python."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from jaxde.evaluation import failures
from jaxde.evaluation.cache import Evaluation, EvaluationCache
from jaxde.evaluation.evaluator import Evaluator, Listener, OutOfTime
from jaxde.spec import projection
from jaxde.spec.space import Space
from jaxde.spec.values import Values

_JACOBIAN_LIFETIME = 5  # Newton steps; between them, Broyden's updates spare the constraints


class PythonObjective(Evaluator):
    """An `Objective` that calls the function once for each point that counts.

    Attributes:
        ledger: Where a single run keeps its evaluations; None in a sweep.
    """

    is_compiled = False
    xp = np
    cache: EvaluationCache | None = None

    def _for_the_search(
        self, points: np.ndarray, key_data: np.ndarray | None, listener: Listener
    ) -> None:
        """As `_call_each`, under the rule of `on_error`."""
        tolerant = self.problem.on_error == "nan"
        first = 0

        def hear(row: int, call: Evaluation) -> None:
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
            self._call_each(points[rows], keys, hear, tolerant)
            if self.failures.count >= failures.TRIAL_CALLS:
                self.failures.raise_if_all()
            first = rows.stop

    def values_of(self, calls: Sequence[Evaluation]) -> Values:
        """The calls' values, with their violations."""
        fun = np.array([call.value for call in calls], float)
        if not self.constrained:
            return Values(fun)
        if self.band is None:  # every call has failed
            return Values(fun, np.full(len(fun), np.inf), np.full(len(fun), np.inf))
        return Values(fun, *self.band.violations(self._constraint_table(calls), np))

    def __call__(self, points: np.ndarray, key_data: np.ndarray | None = None) -> Values:
        if self.cache is None:
            calls = [Evaluation(math.nan)] * len(points)
            self._for_the_search(points, key_data, calls.__setitem__)
        else:
            calls = self.cache.calls_at(points, key_data, self._for_the_search)
        values = self.values_of(calls)
        with np.errstate(over="ignore"):
            return Values(*(part if part is None else part.astype(points.dtype) for part in values))

    # Following the constraints

    def _constraints_in(self, space: Space, x: np.ndarray) -> np.ndarray:
        return self.constraint_values(space.decode(x, np), optional=True)

    def _jacobian(self, space: Space, x: np.ndarray, values: np.ndarray) -> np.ndarray:
        if not self._constraint_calls:  # all are linear
            matrix = np.concatenate([one.matrix for one in self.constraints])
            return space.widened(matrix, np)[None] * space.stretch(x, np)[:, None]
        values_at = functools.partial(self._constraints_in, space)
        with np.errstate(invalid="ignore"):
            return projection.jacobian_by_differences(values_at, space, x, values, np)

    def linearised(self, space: Space, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The constraints' values at points of the search, and their Jacobians there."""
        values = self._constraints_in(space, x)
        return values, self._jacobian(space, x, values)

    def project(self, space: Space, x: np.ndarray) -> np.ndarray:
        """Points of the search, moved onto the constraints as far as that succeeds."""
        try:
            return self._projected(space, x)
        except OutOfTime:  # there may be no value yet, and then one is still to be had
            return x

    def _projected(self, space: Space, x: np.ndarray) -> np.ndarray:
        """Calls are dear. So a point drops out once it is feasible, and Jacobians are updated."""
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
