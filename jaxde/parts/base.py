"""Define what every algorithm is: settings, and init, ask and tell on a state."""

import dataclasses
import math
from collections.abc import Callable
from fractions import Fraction
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxde._checks import match_name
from jaxde.operators.population import Population, select
from jaxde.operators.sampling import STARTS
from jaxde.parts.settings import algorithm, count, setting
from jaxde.parts.state import Context, State, Trials, for_each_member


def _check_start(name: str, value: Any) -> str | np.ndarray | Callable[..., Array]:
    if type(value) is str and value in STARTS:
        return value
    if isinstance(value, str):
        return match_name(name, "latin-hypercube" if value.lower() == "lhs" else value, STARTS)
    if callable(value):
        return value
    try:
        points = np.array(value, dtype=float)
    except (TypeError, ValueError):
        points = np.empty(0)
    if points.ndim != 2 or not np.isfinite(points).all():
        raise ValueError(
            f"start must be one of {', '.join(STARTS)}, finite points of shape (pop_size, n), or a "
            "function (key, size, lower, upper) that returns them."
        )
    points.flags.writeable = False
    return points


@algorithm
class Algorithm:
    """Defines an algorithm: an immutable value whose every field can be a grid axis.

    Args:
        pop_size: The (first) population's size, or a multiple of the dimension such as "5n", which
            is rounded up. None means the algorithm's own default.
        start: "uniform", "latin-hypercube", "sobol", the first population itself, or a function
            `(key, size, lower, upper)` that draws it, as `operators.uniform` does.

    To write your own, decorate a subclass with `parts.algorithm`, and define `ask` or `trial`.
    Every other method has a default. `init`, `ask` and `tell` get a key for each row, and must use
    a row's key for that row alone, so that padding changes no draw.
    """

    pop_size: int = count(None)  # a run's algorithm has been through `for_problem`
    _: dataclasses.KW_ONLY
    start: str | np.ndarray | Callable[..., Array] = setting("uniform", _check_start, traced=True)

    min_size: ClassVar[int] = 4

    def __post_init__(self) -> None:
        if "__dataclass_fields__" not in vars(type(self)):
            raise TypeError(f"{type(self).__name__} needs the decorator @jaxde.parts.algorithm.")
        for field in dataclasses.fields(self):
            value = field.metadata["check"](field.name, getattr(self, field.name))
            object.__setattr__(self, field.name, value)
        if self.pop_size is not None and not isinstance(self.pop_size, str):
            self.check_size()

    def check_size(self) -> None:
        """Refuse a `pop_size` that cannot work: by default, one below `min_size`."""
        if self.pop_size < self.min_size:
            raise ValueError(
                f"pop_size = {self.pop_size} is too small for {type(self).__name__}: "
                f"use at least {self.min_size}."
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

    def default_size(self, n: int, max_evals: int) -> int:
        """Choose the population's size for n variables and this budget, where none is given.

        Returns:
            The `pop_size`.
        """
        return 100

    def _for_dimension(self, n: int) -> Self:
        """Turn a `pop_size` such as "5n" into a number."""
        given: int | str = self.pop_size
        if not isinstance(given, str):
            return self
        try:
            return self._replace(pop_size=math.ceil(Fraction(given.removesuffix("n")) * n))
        except ValueError as error:
            raise ValueError(f"with pop_size = {given!r} and n = {n}: {error}") from None

    def for_problem(self, n: int, max_evals: int) -> Self:
        """Fill in every default that depends on the problem.

        Returns:
            A copy of the algorithm, with those settings.
        """
        given = self._for_dimension(n).pop_size
        if isinstance(self.start, str) or callable(self.start):
            return self._replace(pop_size=given or self.default_size(n, max_evals))
        size = given or len(self.start)
        if self.start.shape != (size, n):
            raise ValueError(
                f"start must have shape (pop_size, n) = {(size, n)}, not {self.start.shape}."
            )
        return self._replace(pop_size=size)

    def _for_bounds(self, lower: np.ndarray, upper: np.ndarray) -> Self:
        """Fill in the settings that depend on the bounds, before `for_problem`."""
        return self

    def _for_integers(self, rounded: np.ndarray) -> Self:
        """Fill in the settings that depend on which variables the function sees rounded."""
        return self

    def _resumed_from(self, saved: dict[str, Any]) -> Self:
        """Fill in the settings that were left open, as a file's `saved` settings have them."""
        return self

    def _unused_settings(self) -> tuple[str, ...]:
        """Name the settings that were given, but have no effect beside the others."""
        inner = [one for one in vars(self).values() if isinstance(one, Algorithm)]
        return tuple(name for one in inner for name in one._unused_settings())

    def implied_settings(self) -> dict[str, float]:
        """Report the values of the settings that stay None in a run.

        Returns:
            The values by name, for a study's description.
        """
        return {}

    def fixed_controls(self, n: int) -> dict[str, float]:
        """Report those of F, CR, p_m and critical_F that theory knows before the run.

        Returns:
            The values by name, for a study's tables.
        """
        return {}

    def init(self, keys: Array, population: Population) -> State:
        """Make the first state, from the evaluated first population.

        Here the population also has `values` and `violations`, as the trials have in `tell`.

        Returns:
            The state. By default it holds only the population.
        """
        return State(population)

    @property
    def _first_members(self) -> Array | int:
        """Return how many of the first population's rows are members: an array if it is padded."""
        return self.pop_size

    @property
    def _may_be_padded(self) -> bool:
        """Return True if a saved state may have the rows and parts that other runs needed."""
        return False

    def asks(self, state: State) -> tuple[int, Array | int]:
        """Say how many rows the next `ask` has, and how many of the first are evaluated.

        The rows are a Python int, and may be more than the members, given a `tell` of your own. The
        count is from 1 to the rows.

        Returns:
            (rows, count). By default, the population's rows and its live members.
        """
        return len(state.population.x), state.population.members

    def trial(self, key: Array, i: Array, state: State, context: Context) -> Trials:
        """Make trial number i of a generation. As a rule, the trial challenges member i.

        Returns:
            `Trials` for one point, without a leading axis.
        """
        raise TypeError(f"{type(self).__name__} must define ask(keys, state, context).")

    def ask(self, keys: Array, state: State, context: Context) -> Trials:
        """Make a generation's trials. By default, call `trial` for each member.

        Returns:
            `Trials` with a row for each key.
        """
        return for_each_member(lambda key, i: self.trial(key, i, state, context), keys)

    def tell(
        self, keys: Array, state: State, trials: Trials, fitness: Array, context: Context
    ) -> tuple[State, Array]:
        """Select the survivors, and learn from the trials. By default, keep each pair's better.

        Lower fitness is better, and constraints are folded into it. It is infinite where the
        function was NaN, and NaN for a trial that was not evaluated. To weigh the constraints
        otherwise, use `trials.values` and `trials.violations`.

        Returns:
            The next state, and a flag for each trial that was accepted.
        """
        self._check_one_trial_each(state, trials)
        population, accepted = select(state.population, trials.x, fitness, self.ties)
        return state._replace(population=population), accepted

    def _check_one_trial_each(self, state: State, trials: Trials) -> None:
        if len(trials.x) != len(state.population.x):
            raise ValueError(
                f"{type(self).__name__}.asks gives {len(trials.x)} rows for "
                f"{len(state.population.x)} members, but its `tell` pairs each member with one "
                "trial: write a `tell` that says which trials compete for which member."
            )

    def measures(self, state: State) -> dict[str, ArrayLike]:
        """Describe the state in numbers that `record=` can ask for.

        Returns:
            One number for each name.
        """
        return {}

    @property
    def ties(self) -> bool:
        """Return True if a trial that equals its target replaces the target."""
        return False

    @property
    def immediate(self) -> bool:
        """Return True if each `trial` sees earlier winners. That needs the default selection."""
        return False

    def converged(self, state: State, collapsed: Array, context: Context) -> Array:
        """Decide whether a run with a `tol` is over.

        Returns:
            One flag. By default, whether the population has collapsed.
        """
        return collapsed

    def arrange(self, population: Population) -> Population:
        """Restore any order that `ask` relies on, after members have migrated.

        Returns:
            The population in that order.
        """
        return population

    def capacities(self) -> tuple[int, ...]:
        """List the numbers of rows that a run passes through, if its population shrinks.

        Returns:
            Falling numbers, from `pop_size`.
        """
        return (self.pop_size,)

    def rows_needed(self, state: State) -> Array | int:
        """Bound the population's size for the rest of the run.

        Returns:
            The most members that the run can still have.
        """
        return state.population.members

    def trim(self, state: State, capacity: int) -> State:
        """Cut off the rows that the run no longer needs.

        Returns:
            The same state, in `capacity` rows.
        """
        x, fitness, _ = state.population
        size = jnp.minimum(state.population.members, capacity)
        return state._replace(
            population=Population(x[:capacity], fitness[:capacity], size),
            traits=jax.tree.map(lambda rows: rows[:capacity], state.traits),
        )

    # After each generation, an algorithm that takes gradients gets them one at a time, for as long
    # as it wants. These are for jaxde's own algorithms.

    @property
    def _takes_gradients(self) -> bool:
        return False

    def _with_gradients(self, available: bool) -> Self:
        """Set whether the run takes gradients, unless the settings say so themselves."""
        return self

    def _often_asks_one_point(self, n: int) -> bool:
        """Return True if most generations on n variables evaluate a single point."""
        return False

    def _wants_gradient(self, state: State) -> Array:
        raise NotImplementedError

    def _chains_gradients(self, state: State) -> bool:
        """Return True if more than one gradient may be wanted between two generations."""
        return True

    def _rejects_gradient(self, state: State) -> bool:
        return False

    def _gradient_point(self, state: State, context: Context) -> Array:
        raise NotImplementedError

    def _tell_gradient(
        self, state: State, x: Array, fitness: Array, gradient: Array, context: Context
    ) -> State:
        raise NotImplementedError
