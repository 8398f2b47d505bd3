"""Offer ask and tell, for a loop of the user's own."""

import dataclasses
import json
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from jaxde import pure
from jaxde._precision import current_float, wants_x64
from jaxde._types import Given, Json, Numbers, PathLike, PyTree
from jaxde._warnings import CheckpointWarning, warn
from jaxde.algorithms import Auto
from jaxde.core import guard, snapshots
from jaxde.core.identity import with_code_hash
from jaxde.core.stopping import Stops
from jaxde.core.task import bind, check_algorithm
from jaxde.evaluation.direct_call import as_keys
from jaxde.files import description, storage
from jaxde.files.fingerprint import CANNOT_COMPARE, code_fingerprint, compare_algorithms
from jaxde.files.sample_points import Match
from jaxde.machine.jax_config import JaxConfig
from jaxde.parts import Algorithm
from jaxde.problems.problem import Problem
from jaxde.result import Result
from jaxde.runtime.unused_settings import warn_of_unused_settings
from jaxde.spec.layout import Layout, structured_bounds
from jaxde.spec.problem import given_options
from jaxde.spec.space import check_inside
from jaxde.spec.values import real_numbers


@jax.jit
def _asked(state: pure.State) -> tuple[jax.Array, jax.Array]:
    return state._task.space.decode(state._proposal.trials.x), state.count


def _saved_parts(state: pure.State) -> dict[str, PyTree]:
    return {"key": state._task.key, "run": state._run, "asked": state._proposal}


def _arguments(problem: Problem, stops: Stops, x0: PyTree) -> Json:
    """Return the constructor's arguments as a file holds them, without those at their defaults."""
    given = {"bounds": problem.bounds, "dtype": current_float().name, **stops.described()}
    if x0 is not None:
        given["x0"] = problem._layout.flatten("x0", x0, problem.dim)
    given |= {option.name: option.value for option in given_options(problem)}
    given.pop("host", None)  # a Choice implies it
    return {name: np.asarray(value).tolist() for name, value in given.items() if value is not None}


def _saved_bounds(variables: Json | None, box: np.ndarray, given: PyTree, path: PathLike) -> PyTree:
    if given is None:
        return structured_bounds(variables, box)
    layout = Layout(given)
    described = json.loads(json.dumps(layout.describe()))
    if described != variables or not np.array_equal(layout.box("bounds", given), box):
        raise ValueError(f"bounds differ from those in {path}.")
    return given


class _PickledKeys(NamedTuple):
    key_data: np.ndarray


def _for_pickle(leaf: Numbers) -> np.ndarray | _PickledKeys:
    """Convert a leaf to NumPy. JAX would unpickle its own arrays in the reader's precision."""
    if jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        return _PickledKeys(np.asarray(jax.random.key_data(leaf)))
    return np.asarray(leaf)


def _from_pickle(state: pure.State) -> pure.State:
    def is_keys(node: PyTree) -> bool:
        return isinstance(node, _PickledKeys)

    def restored(leaf: PyTree) -> Numbers:
        return as_keys(leaf.key_data) if is_keys(leaf) else leaf

    return jax.tree.map(restored, state, is_leaf=is_keys)


class Optimizer:
    """Runs a search whose points the caller evaluates. It makes the same draws as `minimize`.

    Args:
        algorithm: The algorithm, or None for the default of `minimize`.
        bounds: As in `minimize`: (low, high) pairs, or a dict of them, of `Integer` and `Choice`.
        max_evals: The budget of evaluations.
        seed: A whole number, a JAX key or one of NumPy's generators.
        target: Stop once a value is at most this.
        tol: As in `minimize`, and so are the remaining arguments.

    Examples:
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
        bounds: PyTree,
        max_evals: int | None = None,
        seed: Given = 0,
        *,
        target: float | None = None,
        tol: float | None = None,
        patience: int | None = None,
        x0: PyTree = None,
        start_bounds: PyTree = None,
        integrality: PyTree = None,
        log_scale: PyTree = None,
        dtype: DTypeLike | None = None,
    ) -> None:
        problem = pure._problem(
            bounds, x0, start_bounds, integrality=integrality, log_scale=log_scale
        )
        stops = Stops(max_evals=max_evals, target=target, tol=tol, patience=patience)
        self._algorithm = bind(Auto() if algorithm is None else algorithm, problem, stops)
        warn_of_unused_settings([self._algorithm])
        self._config = JaxConfig(wants_x64(dtype))
        with self._config.applied():
            self._state = pure._start(problem, self._algorithm, stops, seed, x0, constrained=False)
            stops = dataclasses.replace(stops, max_evals=stops.given_budget(problem.dim))
            self._arguments = _arguments(problem, stops, x0)
        self._awaited: int | None = None  # how many values, once points have been asked

    def __getstate__(self) -> dict[str, object]:
        state = jax.tree.map(_for_pickle, self._state)
        setting = None if self._state._task.code is None else self._setting()
        return vars(self) | {"_state": state, "_pickled_setting": setting}

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        pickled = attributes.pop("_pickled_setting", None)
        state = _from_pickle(attributes["_state"])
        with attributes["_config"].applied():  # a function is pickled by name, and may have changed
            task = with_code_hash(state._task)
        vars(self).update(attributes, _state=dataclasses.replace(state, _task=task))
        if pickled is None:
            return
        match = compare_algorithms(pickled, self._setting())
        if match is Match.DIFFERENT:
            raise ValueError("algorithm differs from the pickled one, in what it computes.")
        if match is Match.UNKNOWN and pickled["code"]["lowered"]["code"]:
            warn(f"the pickle has this algorithm's source, {CANNOT_COMPARE}.", CheckpointWarning)

    @property
    def done(self) -> bool:
        """Return True if the run has ended."""
        return bool(np.asarray(self._state._run.outcome.status))

    @property
    def result(self) -> Result:
        """Return the best point so far, with the run's counts and status."""
        with self._config.applied():
            return self._state.result

    def ask(self) -> PyTree:
        """Return the points to evaluate. Until `tell`, it returns the same ones again.

        There are fewer as a population shrinks, and when the budget ends within a generation.

        Returns:
            An array with a row for each point or, with a dict of bounds, a dict of columns.
            An `Integer` has whole numbers there, and a `Choice` its items.
        """
        if self.done:
            raise RuntimeError("the run has ended: check `done` before asking, and read `result`.")
        with self._config.applied():
            points, count = map(np.asarray, _asked(self._state))
        self._awaited = int(count)
        return self._state._layout.unflatten(points[: self._awaited].copy())

    def _padded(self, name: str, given: object, most_axes: int) -> np.ndarray:
        told = real_numbers(list(given) if isinstance(given, Iterator) else given)
        if told is None or told.shape[:1] != (self._awaited,) or told.ndim > most_axes:
            found = "not all numbers: tell NaN for an evaluation that failed"
            if told is not None:
                found = f"of shape {told.shape}"
            raise ValueError(
                f"{name} must be {self._awaited} numbers, one for each asked point, "
                f"but they are {found}."
            )
        padded = np.zeros((len(self._state._proposal.trials.x), *told.shape[1:]))
        padded[: len(told)] = told
        return padded

    def _with_points(self, given: PyTree) -> pure.State:
        """Return the state as if these points had been asked."""
        state = self._state
        box = np.array(self._arguments["bounds"])
        points = state._layout.flatten_rows("x", given, len(box))
        if len(points) != self._awaited:
            raise ValueError(
                f"x must have {self._awaited} points, one in place of each that was asked, but it "
                f"has {len(points)}. For one that was not evaluated, keep it and tell NaN."
            )
        check_inside("x", points, box)
        space = jax.tree.map(np.asarray, state._task.space)
        if space.integer is not None and (points[:, space.integer] % 1).any():
            raise ValueError("x has a fraction where a variable must be a whole number.")

        # Where a point is as it was asked, the search keeps its own, finer coordinates.
        x: Numbers = np.array(state._proposal.trials.x)
        asked = np.asarray(_asked(state)[0])[: len(points)]
        told = space.encode(points, np).astype(x.dtype)
        is_moved = told != space.encode(asked.astype(float), np).astype(x.dtype)
        if space.scores is not None:  # the scores of one choice go together
            is_moved[:, space.scores] = is_moved[:, space.scores].any(axis=-1, keepdims=True)
        x[: len(points)] = np.where(
            is_moved, np.clip(told, space.lower, space.upper), x[: len(told)]
        )
        proposal = state._proposal._replace(trials=state._proposal.trials._replace(x=x))
        return dataclasses.replace(state, _proposal=proposal)

    def tell(
        self,
        values: ArrayLike | Iterable[float],
        violations: ArrayLike | Iterable[ArrayLike] | None = None,
        *,
        x: PyTree = None,
    ) -> None:
        """Give the results of the asked points, in their order.

        A tell of the wrong size, or without an ask, is refused and changes nothing.

        Args:
            values: A number for each point. NaN stands for a failed evaluation.
            violations: A number for each point, or a row with one for each constraint. A
                constraint is met where its number is at most 0.
            x: The points that were really evaluated, if they differ from the asked ones: one for
                each of those, inside the bounds, in the form of `ask` or as a list.
        """
        if self._awaited is None:
            raise RuntimeError(
                "tell needs an ask before it: call ask, and tell its points' values."
            )
        fun = self._padded("values", values, 1)
        violated = None if violations is None else self._padded("violations", violations, 2)
        with self._config.applied(), np.errstate(over="ignore"):
            state = self._state if x is None else self._with_points(x)
            self._state = pure.tell(state, fun, violated)
        self._awaited = None
        if self._state._task.code is not None:
            guard.refuse_faults(self._algorithm, self._state._run.outcome.status)

    def _setting(self) -> Json:
        """Describe the algorithm and its code, as a file holds them."""
        described = description.describe(self._algorithm)
        return {"algorithm": described, "code": code_fingerprint(self._state._task.code, described)}

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the whole state to an `.npz` file; also between an ask and its tell."""
        header = self._setting() | {
            "options": self._arguments,
            "awaited": self._awaited,
            "variables": self._state._layout.describe(),
        }
        with self._config.applied():
            arrays = snapshots.to_arrays(_saved_parts(self._state))
        storage.write(path, "optimizer", header, arrays, overwrite)

    def _check_algorithm(self, header: Json, path: PathLike) -> None:
        own = self._setting()
        defaults = description.defaults_of([self._algorithm])
        saved = description.settings_of(header["algorithm"], defaults)
        now = description.settings_of(own["algorithm"], defaults)
        changed = [name for name, value in saved.items() if now.get(name) != value]
        match = compare_algorithms(header, own)
        if not changed and match is Match.DIFFERENT:
            changed = ["what it computes"]
        if changed:
            raise ValueError(f"algorithm differs from the one in {path}, in {', '.join(changed)}.")
        if match is Match.UNKNOWN:
            warn(f"{path} has this algorithm's source, {CANNOT_COMPARE}.", CheckpointWarning)

    def _restore(self, arrays: dict[str, np.ndarray]) -> None:
        state = self._state
        with self._config.applied():
            if "state/run/outcome/values/violation" in arrays:
                state = dataclasses.replace(state, _run=snapshots.with_violations(state._run))
            saved = snapshots.from_arrays(_saved_parts(state), arrays)
        task = state._task._replace(key=saved["key"])
        self._state = pure.State(task, saved["run"], saved["asked"], state._layout)

    @classmethod
    def load(
        cls, path: PathLike, algorithm: Algorithm | None = None, *, bounds: PyTree = None
    ) -> "Optimizer":
        """Load a saved optimizer, to carry on with its run.

        An `algorithm` that holds functions must be given again, and so must `bounds` with a
        `Choice` among anything but numbers, texts, None, and tuples, lists and dicts of those.

        Returns:
            The optimizer as it was saved, with any ask still waiting for its tell.
        """
        header, arrays = storage.read(path, "optimizer")
        with storage.expecting_contents(path):
            arguments = dict(header["options"])
            box = np.array(arguments["bounds"])
            arguments["bounds"] = _saved_bounds(header.get("variables"), box, bounds, path)
            if arguments.get("x0") is not None:
                arguments["x0"] = Layout(arguments["bounds"]).unflatten(np.array(arguments["x0"]))
            if algorithm is None:
                algorithm = description.restore(header["algorithm"])
            loaded = cls(check_algorithm(algorithm)._resumed_from(header["algorithm"]), **arguments)
            loaded._check_algorithm(header, path)
            loaded._restore(arrays)
            loaded._awaited = header["awaited"]
        return loaded
