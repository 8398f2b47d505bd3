"""What passes between an algorithm and the loop that runs it."""

from typing import Generic, NamedTuple, Self, TypeVar

from jax import Array

from jaxde._types import PyTree
from jaxde.operators.population import Population
from jaxde.operators.values import HasValues

Memory = TypeVar("Memory")
Controls = dict[str, Array]


class Context(NamedTuple):
    """What the loop tells an algorithm.

    Attributes:
        lower: The lower bounds, of shape (n,).
        upper: The upper bounds.
        nfev: Evaluations so far. In `tell` it includes the trials being told.
        max_evals: The budget.
        generation: Generations finished before this one.
        bias: The constant that a `Problem` adds to every value after the search.
        tol: The caller's tolerance for convergence, if there is one.
    """

    lower: Array
    upper: Array
    nfev: Array
    max_evals: Array
    generation: Array
    bias: Array | float = 0.0
    tol: Array | None = None

    @property
    def progress(self) -> Array:
        """The share of the budget that is spent."""
        return self.nfev.astype(self.lower.dtype) / self.max_evals.astype(self.lower.dtype)


class State(NamedTuple, Generic[Memory]):
    """An algorithm between generations. Its arrays keep their shapes and types throughout a run.

    Attributes:
        population: The members and their fitness.
        traits: Named arrays with a row a member. They travel with a member that migrates.
        memory: Any other pytree of arrays.
    """

    population: Population
    traits: Controls = None  # type: ignore[assignment]
    memory: Memory = None  # type: ignore[assignment]


class _TrialFields(NamedTuple):
    x: Array
    targets: Array = None  # type: ignore[assignment]
    mutated: Array = None  # type: ignore[assignment]
    controls: Controls = None  # type: ignore[assignment]


class Trials(_TrialFields, HasValues):
    """A generation's proposals, with a row for each key that `ask` was given.

    Only `x` is needed. The loop fills in the rest before `tell` sees it.

    Attributes:
        x: The points to evaluate.
        targets: The points that they challenge. Default: the population, row by row; or NaN, if
            there are more trials than members.
        mutated: The share of components from the mutant. Default: the share that differ.
        controls: F, CR and whatever else made each trial, for `tell` and for recording.

    In `tell`, trials also have `values`, the function's own less `context.bias`, and `violations`,
    the total by which each misses the constraints. Like the fitness, both are infinite for a NaN,
    and NaN for a trial that was not evaluated. So has the population in `init`.
    """

    def _replace(self, **changes: PyTree) -> Self:
        return super()._replace(**changes)._attach(self._source)
