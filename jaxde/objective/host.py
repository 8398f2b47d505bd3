"""A problem's function and constraints, called from Python."""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxde.objective import projection
from jaxde.objective.caller import Settings
from jaxde.objective.constraints import Band, Constraint
from jaxde.objective.direct import Direct, as_keys, call_in_worker
from jaxde.objective.space import Space
from jaxde.objective.values import Values, many_values, one_value
from jaxde.problems.problem import Problem

_JACOBIAN_LIFETIME = 5  # Newton steps; between them, Broyden's updates spare the constraints


class HostObjective:
    """Calls the function once for each point that counts.

    Attributes:
        calls: The points at which the function has been called.
        skipped: Those at which `keep_feasible` forbade that.
        latest: The points of the latest batch and their values, NaN until they are known.
        eps: The rounding of the coarsest floats that the functions have returned.
    """

    def __init__(self, problem: Problem, each: list[Constraint], caller: Settings) -> None:
        self.problem, self.each, self.caller, self.noisy = problem, each, caller, problem.noisy
        direct = functools.partial(Direct, layout=problem._layout, settled=bool(problem.host))
        self._fun = direct(problem.fun, problem.args)
        self._row_functions = [one.fun and direct(one.fun, one.args) for one in each]
        self._orientation_known = False
        self.band: Any = None
        self.latest: tuple[np.ndarray, Values] | None = None
        self.calls, self.skipped, self.eps = 0, 0, 0.0

    @functools.cached_property
    def has_equalities(self) -> bool:
        """Whether trials must be moved onto the constraints."""
        return any(one.is_equality for one in self.each)

    @property
    def needs_jax(self) -> bool:
        """Whether any of the functions works on JAX's arrays only."""
        return any(one and one.needs_jax for one in (self._fun, *self._row_functions))

    @contextlib.contextmanager
    def _as_the_caller(self) -> Iterator[None]:
        try:
            with self.caller.applied():
                yield
        except (TypeError, IndexError) as error:
            if self.problem.integrality is not None and "integer" in str(error):
                error.add_note(
                    "jaxde: a variable with integrality is a whole float. To index with it, "
                    "cast it: x[0].astype(int)."
                )
            raise

    def _noted(self, answer: Any) -> Any:
        dtype = getattr(answer, "dtype", None)
        if dtype is not None and dtype != np.float64 and dtype.kind not in "iub":
            self.eps = max(self.eps, float(jnp.finfo(dtype).eps))
        return answer

    def _all_at_once(self, points: np.ndarray, words: Any) -> np.ndarray:
        count, n = points.shape
        # A square batch would hide a function that takes a point for a column.
        cuts = [1] if count == n > 1 and not self._orientation_known else []
        answers = []
        for rows in np.split(np.arange(count), cuts):
            keys = [as_keys(words[rows])] if self.noisy else []
            answer = many_values(self._fun(points[rows], *keys), (len(rows), n))
            answers.append(self._noted(answer))
        self._orientation_known = True
        return np.concatenate(answers)

    def _answers(self, points: np.ndarray, words: Any) -> Iterator[Any]:
        """The values in order, from a function that takes a whole batch, or from a pool."""
        if self.problem.map is None:
            return iter(self._all_at_once(points, words))
        call = functools.partial(call_in_worker, self._fun, self.caller._replace(mesh=None))
        jobs = list(zip(points, words, strict=True)) if self.noisy else list(points)
        answers = list(self.problem.map(call, jobs))
        if len(answers) != len(points):
            raise ValueError(f"map returned {len(answers)} values for {len(points)} points.")
        return map(one_value, answers)

    def _fill(self, fun: np.ndarray, points: np.ndarray, words: Any, chosen: np.ndarray) -> None:
        batched = len(chosen) and (self.problem.vectorized or self.problem.map is not None)
        with self._as_the_caller():
            answers = batched and self._answers(points[chosen], words[chosen] if self.noisy else 0)
            for place in chosen:  # a plain loop, through which a StopIteration passes unchanged
                if answers:
                    answer = next(answers)
                else:
                    keys = [as_keys(words[place])] if self.noisy else []
                    answer = self._noted(one_value(self._fun(points[place], *keys)))
                fun[place] = answer
                self.calls += 1

    def rows_at(self, points: np.ndarray) -> np.ndarray:
        """The constraints' rows at each point."""
        blocks = []
        with self._as_the_caller():
            for one, function in zip(self.each, self._row_functions, strict=True):
                if function is None:
                    blocks.append(points @ one.matrix.T)
                    one.rows(blocks[-1][0])
                    continue
                try:
                    blocks.append(np.array([self._noted(one.rows(function(x))) for x in points]))
                except IndexError as error:
                    if self.problem.vectorized:
                        error.add_note(
                            f"jaxde: {one.name} gets one point at a time, of shape (n,)."
                        )
                    raise
        if self.band is None:
            sizes = [block.shape[1] for block in blocks]
            self.band = Band.of(self.each, sizes, self.problem.equality_tol, np.float64)
        return np.concatenate(blocks, axis=1, dtype=float)

    def measure(self, points: np.ndarray, words: Any = None) -> np.ndarray:
        """For each point its value, followed by the constraints' rows."""
        table = np.full((len(points), 1), np.nan)
        chosen, extras = np.arange(len(points)), ()
        if self.each:
            rows = self.rows_at(points)
            chosen, extras = chosen[self.band.allows(rows, np)], self.band.violations(rows, np)
            table = np.concatenate([table, rows], axis=1)
        self.latest = points, Values(table[:, 0], *extras)
        self._fill(table[:, 0], points, words, chosen)
        return table

    def __call__(self, points: np.ndarray, words: Any = None) -> Values:
        before = self.calls
        self.measure(points, words)
        self.skipped += len(points) - (self.calls - before)
        assert self.latest is not None
        with np.errstate(over="ignore"):
            return Values(
                *(part.astype(points.dtype) for part in self.latest[1] if part is not None)
            )

    def uncounted(self, x: np.ndarray) -> float:
        """The value at a point, by a call that is no part of a search."""
        calls, value = self.calls, self.measure(x[None])[0, 0]
        self.calls, self.latest = calls, None
        return float(value)

    def rehearse(self, x: np.ndarray) -> None:
        """Call each function once for the errors that it raises, whatever it returns."""
        with self._as_the_caller(), np.errstate(all="ignore"):
            self._fun(np.tile(x, (2, 1)) if self.problem.vectorized else x)
            for function in filter(None, self._row_functions):
                function(x)

    def _rows_in(self, space: Space, x: np.ndarray) -> np.ndarray:
        return self.rows_at(space.decode(x, np))

    def linearised(self, space: Space, x: np.ndarray, rows: Any = None) -> tuple[Any, Any]:
        """The rows at points of the search, and their Jacobians there."""
        rows = self._rows_in(space, x) if rows is None else rows
        if not any(self._row_functions):
            matrix = np.concatenate([one.matrix for one in self.each])
            return rows, matrix[None] * space.stretch(x, np)[:, None]
        rows_at = functools.partial(self._rows_in, space)
        with np.errstate(invalid="ignore"):
            return rows, projection.differences(rows_at, space, x, rows, np)

    def project(self, space: Space, x: np.ndarray) -> np.ndarray:
        """Points of the search, moved onto the constraints as far as that succeeds."""
        x, rows, open_ = x.copy(), self._rows_in(space, x), np.arange(len(x))
        jacobian = np.zeros((*rows.shape, x.shape[1]))
        for count in range(projection.NEWTON_STEPS):
            still = self.band.violations(rows, np)[0] > 0
            open_, rows, jacobian = open_[still], rows[still], jacobian[still]
            if not len(open_):
                break
            before, old_rows = x[open_], rows
            if count % _JACOBIAN_LIFETIME == 0:
                jacobian = self.linearised(space, before, rows)[1]
            with np.errstate(all="ignore"):
                x[open_] = projection.newton_step(self.band, space, before, rows, jacobian, np)
            rows = self._rows_in(space, x[open_])
            with np.errstate(all="ignore"):
                step = (x[open_] - before)[:, None]
                surprise = rows - old_rows - (jacobian * step).sum(axis=2)
                weights = step / (space.start_upper - space.start_lower + 1e-300) ** 2
                weights = np.nan_to_num(weights, nan=0, posinf=0, neginf=0)
                jacobian = (
                    jacobian + surprise[..., None] * weights / (weights * step).sum(2)[..., None]
                )
        return x
