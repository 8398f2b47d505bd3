"""What every algorithm is: settings, and init / ask / tell on a state."""

import dataclasses
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde._checks import match_name
from jaxde.algorithms.settings import algorithm, count, setting
from jaxde.operators.population import Population
from jaxde.operators.sampling import STARTS


class Context(NamedTuple):
    """What the engine tells an algorithm. In `tell`, nfev includes the trials being told."""

    lower: Array
    upper: Array
    nfev: Array
    max_evals: Array
    generation: Array  # generations finished before this one

    @property
    def progress(self) -> Array:
        """The share of the budget that is spent."""
        return self.nfev.astype(self.lower.dtype) / self.max_evals.astype(self.lower.dtype)


class State(NamedTuple):
    """An algorithm between generations."""

    population: Population
    traits: Any = None  # arrays with a row a member, which travel with it
    memory: Any = None


class Trials(NamedTuple):
    """A generation's proposals, with a row for each row of the population."""

    x: Array
    targets: Array  # the points that they challenge
    mutated: Array  # the share of components from the mutant
    controls: dict[str, Array]  # F, CR and whatever else made them


def _check_start(name: str, value: Any) -> Any:
    if isinstance(value, str):
        return match_name(name, "latin-hypercube" if value.lower() == "lhs" else value, STARTS)
    try:
        points = np.array(value, dtype=float)
    except (TypeError, ValueError):
        points = np.empty(0)
    if points.ndim != 2 or not np.isfinite(points).all():
        raise ValueError(
            f"start must be one of {', '.join(STARTS)}, or finite points of shape (pop_size, n)."
        )
    points.flags.writeable = False
    return points


@algorithm
class Algorithm:
    """The base of all algorithms: an immutable value whose every field can be a grid axis.

    Args:
        pop_size: The (first) population's size. None means the algorithm's own default.
        start: "uniform", "latin-hypercube", "sobol", or the first population itself.

    The methods are the engine's; programs use `jaxde.pure` or `jaxde.Optimizer`. Each of
    `_init`, `_ask` and `_tell` gets a key for each row, and must use a row's key for that row
    alone, so that padding changes no draw. The fitness of a trial that was not evaluated is NaN.
    """

    pop_size: Any = count(None)
    start: Any = setting("uniform", _check_start, traced=True, kw_only=True)

    _smallest: ClassVar[int] = 4

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            value = field.metadata["check"](field.name, getattr(self, field.name))
            object.__setattr__(self, field.name, value)
        if self.pop_size is not None:
            self._check_size()

    def _check_size(self) -> None:
        if self.pop_size < self._smallest:
            raise ValueError(
                f"pop_size = {self.pop_size} is too small for {type(self).__name__}: "
                f"use at least {self._smallest}."
            )

    def _replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)

    def _settings(self) -> dict[str, Any]:
        fields = dataclasses.fields(self)
        return {field.name: getattr(self, field.name) for field in fields}

    def _identity(self) -> tuple[Any, ...]:
        leaves, structure = jax.tree.flatten(self)
        return structure, *((np.shape(leaf), np.asarray(leaf).tobytes()) for leaf in leaves)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Algorithm) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash(self._identity())

    def __repr__(self) -> str:
        shown = (
            f"{name}=" + (f"<array {value.shape}>" if getattr(value, "ndim", 0) else repr(value))
            for name, value in self._settings().items()
            if value is not None
        )
        return f"{type(self).__name__}({', '.join(shown)})"

    def _default_size(self, n: int) -> int:
        return 100

    def _bind(self, n: int) -> Self:
        """These settings with every default that depends on the dimension filled in."""
        if isinstance(self.start, str):
            return self._replace(pop_size=self.pop_size or self._default_size(n))
        size = self.pop_size or len(self.start)
        if self.start.shape != (size, n):
            raise ValueError(
                f"start must have shape (pop_size, n) = {(size, n)}, not {self.start.shape}."
            )
        return self._replace(pop_size=size)

    def _capacities(self) -> tuple[int, ...]:
        """The numbers of rows that the run passes through; more than one if it shrinks."""
        return (self.pop_size,)

    def _fixed_controls(self, n: int) -> dict[str, float]:
        """Those of F, CR, p_m and critical_F that theory knows before the run."""
        return {}

    def _first_points(self, key: Array, lower: Array, upper: Array) -> Array:
        if isinstance(self.start, str):
            return STARTS[self.start](key, self.pop_size, lower, upper)
        return jnp.asarray(self.start, lower.dtype)

    def _init(self, keys: Array, population: Population) -> State:
        return State(population)

    def _ask(self, keys: Array, state: State, context: Context) -> Trials:
        raise NotImplementedError

    def _tell(
        self, keys: Array, state: State, trials: Trials, fitness: Array, context: Context
    ) -> tuple[State, Array]:
        """The next state, and which trials were accepted."""
        raise NotImplementedError

    def _arrange(self, population: Population) -> Population:
        """Restore any order that `_ask` relies on, after members have migrated."""
        return population

    def _trim(self, state: State, capacity: int) -> State:
        """The same state in fewer rows, once the population fits them."""
        x, fitness, size = state.population
        return state._replace(
            population=Population(x[:capacity], fitness[:capacity], jnp.minimum(size, capacity)),  # type: ignore[arg-type]
            traits=jax.tree.map(lambda rows: rows[:capacity], state.traits),
        )
