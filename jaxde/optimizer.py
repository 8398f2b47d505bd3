"""`Optimizer`: ask and tell, for a loop of the user's own."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxde import pure
from jaxde._precision import current_float, wants_x64
from jaxde.algorithms import Auto
from jaxde.core import snapshots
from jaxde.core.task import bind
from jaxde.objective.caller import Settings
from jaxde.objective.values import real_numbers
from jaxde.parts import Algorithm
from jaxde.problems.layout import structured_bounds
from jaxde.result import Result
from jaxde.study import storage
from jaxde.study.description import describe, restore


@jax.jit
def _asked(state: pure.State) -> Any:
    return state._task.space.decode(state._proposal.trials.x), state.count


def _saved_parts(state: pure.State) -> dict[str, Any]:
    return {"key": state._task.key, "run": state._run, "asked": state._proposal}


class Optimizer:
    """A run whose points the caller evaluates. It makes the same draws as `minimize`.

    The arguments are those of `pure.init`, and `dtype`. None means `minimize`'s default algorithm.

    >>> import jaxde
    >>> optimizer = Optimizer(jaxde.DE(20), [(-5, 5)] * 2, max_evals=1000)
    >>> while not optimizer.done:
    ...     optimizer.tell((optimizer.ask() ** 2).sum(axis=1))
    >>> optimizer.result.nfev
    1000
    """

    def __init__(
        self,
        algorithm: Algorithm | None,
        bounds: Any,
        max_evals: int | None = None,
        seed: Any = 0,
        *,
        target: float | None = None,
        tol: float | None = None,
        x0: Any = None,
        start_bounds: Any = None,
        integrality: Any = None,
        log_scale: Any = None,
        dtype: Any = None,
    ) -> None:
        self._settings = Settings(wants_x64(dtype))
        problem = pure._problem(
            bounds, x0, start_bounds, integrality=integrality, log_scale=log_scale
        )
        chosen = Auto() if algorithm is None else algorithm
        self._algorithm = bind(chosen, problem, max_evals)
        options = {
            "max_evals": max_evals,
            "target": target,
            "tol": tol,
            "x0": None if x0 is None else problem._layout.flatten("x0", x0, problem.dim),
            "start_bounds": problem.start_bounds,
            "integrality": problem.integrality,
            "log_scale": problem.log_scale,
        }
        with self._settings.applied():
            shaped = bounds if problem._layout.structured else problem.bounds
            self._state = pure.init(self._algorithm, shaped, seed=seed, **options)
            options |= {"bounds": problem.bounds, "dtype": current_float().name}
        self._options = {name: np.asarray(value).tolist() for name, value in options.items()}
        self._awaited: int | None = None

    @property
    def done(self) -> bool:
        """Whether the run has ended."""
        return bool(np.asarray(self._state._run.outcome.status))

    @property
    def result(self) -> Result:
        """The best so far."""
        with self._settings.applied():
            return self._state.result

    def ask(self) -> Any:
        """The points to evaluate, a row each; until `tell`, the same ones again.

        With a dict of bounds they are a dict of columns.
        There are fewer as a population shrinks, and when the budget ends within a generation.
        """
        if self.done:
            raise RuntimeError("the run has ended: check `done` before asking, and read `result`.")
        with self._settings.applied():
            points, count = map(np.asarray, _asked(self._state))
        self._awaited = int(count)
        return self._state._layout.unflatten(points[: self._awaited].copy())

    def _padded(self, name: str, given: Any, most_axes: int) -> np.ndarray:
        told = real_numbers(list(given) if isinstance(given, Iterator) else given)
        if told is None or told.shape[:1] != (self._awaited,) or told.ndim > most_axes:
            found = "not all numbers" if told is None else f"of shape {told.shape}"
            raise ValueError(
                f"{name} must be {self._awaited} numbers, one for each asked point, "
                f"but they are {found}."
            )
        padding = [(0, self._algorithm.pop_size - len(told)), (0, 0)][: told.ndim]
        return np.pad(told.astype(float), padding)

    def tell(self, values: Any, violations: Any = None) -> None:
        """Give the value of each asked point, in order. NaN stands for a failed evaluation.

        `violations` has a number for each point, or a row with one for each constraint; a
        constraint is met where its number is at most 0.
        """
        if self._awaited is None:
            raise RuntimeError(
                "tell needs an ask before it: call ask, and tell its points' values."
            )
        values = self._padded("values", values, 1)
        if violations is not None:
            violations = self._padded("violations", violations, 2)
        with self._settings.applied(), np.errstate(over="ignore"):
            self._state = pure.tell(self._state, values, violations)
        self._awaited = None

    def save(self, path: storage.PathLike, *, overwrite: bool = False) -> None:
        """Write the whole state to an `.npz` file; also between an ask and its tell."""
        header = {
            "algorithm": describe(self._algorithm),
            "options": self._options,
            "awaited": self._awaited,
            "variables": self._state._layout.describe(),
        }
        with self._settings.applied():
            arrays = snapshots.to_arrays(_saved_parts(self._state))
        storage.write(path, "optimizer", header, arrays, overwrite)

    @classmethod
    def load(cls, path: storage.PathLike, algorithm: Algorithm | None = None) -> "Optimizer":
        """Carry on from a saved state. An `algorithm` that holds functions must be given again."""
        header, arrays = storage.read(path, "optimizer")
        with storage.expecting_contents(path):
            options = dict(header["options"])
            options["bounds"] = structured_bounds(
                header.get("variables"), np.array(options["bounds"])
            )
            if header["version"] == 1 and options["integrality"] is not None:
                options["integrality"] = np.array(options["integrality"]).astype(bool)
            loaded = cls(
                restore(header["algorithm"]) if algorithm is None else algorithm, **options
            )
            now = describe(loaded._algorithm)
            if changed := [
                name for name, value in header["algorithm"].items() if now.get(name) != value
            ]:
                raise ValueError(
                    f"algorithm differs from the one in {path}, in {', '.join(changed)}."
                )
            state = loaded._state
            with loaded._settings.applied():
                if "state/run/outcome/values/violation" in arrays:
                    state = dataclasses.replace(state, _run=snapshots.constrained(state._run))
                saved = snapshots.from_arrays(_saved_parts(state), arrays)
            task = state._task._replace(key=saved["key"])
            loaded._state = dataclasses.replace(
                state, _task=task, _run=saved["run"], _proposal=saved["asked"]
            )
            loaded._awaited = header["awaited"]
        return loaded
