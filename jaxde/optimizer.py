"""`Optimizer`: ask and tell, for a loop of the user's own."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxde import pure
from jaxde._checks import check_count
from jaxde._precision import current_float, wants_x64
from jaxde.algorithms import Algorithm
from jaxde.algorithms.default import default_algorithm
from jaxde.core import snapshots
from jaxde.core.task import bind
from jaxde.problems.bounds import as_box
from jaxde.result import Result
from jaxde.study import storage
from jaxde.study.description import describe, restore


@jax.jit
def _asked(state: pure.State) -> Any:
    return pure.ask(state), state.count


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
        dtype: Any = None,
    ) -> None:
        box, self._x64 = as_box("bounds", bounds), wants_x64(dtype)
        max_evals = None if max_evals is None else check_count("max_evals", max_evals)
        self._algorithm = bind(
            default_algorithm(len(box), max_evals) if algorithm is None else algorithm, box
        )
        options = {
            "bounds": box,
            "max_evals": max_evals,
            "target": target,
            "tol": tol,
            "x0": x0,
            "start_bounds": None if start_bounds is None else as_box("start_bounds", start_bounds),
            "integrality": integrality,
        }
        with jax.enable_x64(self._x64):
            self._state = pure.init(self._algorithm, seed=seed, **options)
            options["dtype"] = current_float().name
        self._options = {name: np.asarray(value).tolist() for name, value in options.items()}
        self._awaited: int | None = None

    @property
    def done(self) -> bool:
        """Whether the run has ended."""
        return bool(np.asarray(self._state._run.outcome.status))

    @property
    def result(self) -> Result:
        """The best so far."""
        with jax.enable_x64(self._x64):
            return self._state.result

    def ask(self) -> np.ndarray:
        """The points to evaluate, a row each; until `tell`, the same ones again.

        There are fewer as a population shrinks, and when the budget ends within a generation.
        """
        if self.done:
            raise RuntimeError("the run has ended: check `done` before asking, and read `result`.")
        with jax.enable_x64(self._x64):
            points, count = jax.device_get(_asked(self._state))
        self._awaited = int(count)
        return points[: self._awaited].copy()

    def tell(self, values: Any) -> None:
        """Give the value of each asked point, in order. NaN stands for a failed evaluation."""
        if self._awaited is None:
            raise RuntimeError(
                "tell needs an ask before it: call ask, and tell its points' values."
            )
        told = np.asarray(values)
        if told.shape != (self._awaited,) or told.dtype.kind not in "fiub":
            raise ValueError(
                f"values must be {self._awaited} numbers, one for each asked point, "
                f"not {told.dtype} of shape {told.shape}."
            )
        with jax.enable_x64(self._x64):
            padding = (0, self._algorithm.pop_size - len(told))
            self._state = pure.tell(self._state, np.pad(told.astype(current_float()), padding))
        self._awaited = None

    def save(self, path: storage.PathLike, *, overwrite: bool = False) -> None:
        """Write the whole state to an `.npz` file; also between an ask and its tell."""
        header = {
            "algorithm": describe(self._algorithm),
            "options": self._options,
            "awaited": self._awaited,
        }
        with jax.enable_x64(self._x64):
            arrays = snapshots.to_arrays(_saved_parts(self._state))
        storage.write(path, "optimizer", header, arrays, overwrite)

    @classmethod
    def load(cls, path: storage.PathLike, algorithm: Algorithm | None = None) -> "Optimizer":
        """Carry on from a saved state. An `algorithm` that holds functions must be given again."""
        header, arrays = storage.read(path, "optimizer")
        with storage.expecting_contents(path):
            loaded = cls(algorithm or restore(header["algorithm"]), **header["options"])
            now = describe(loaded._algorithm)
            if changed := [
                name for name, value in header["algorithm"].items() if now.get(name) != value
            ]:
                raise ValueError(
                    f"algorithm differs from the one in {path}, in {', '.join(changed)}."
                )
            state = loaded._state
            with jax.enable_x64(loaded._x64):
                saved = snapshots.from_arrays(_saved_parts(state), arrays)
            task = state._task._replace(key=saved["key"])
            loaded._state = dataclasses.replace(
                state, _task=task, _run=saved["run"], _proposal=saved["asked"]
            )
            loaded._awaited = header["awaited"]
        return loaded
