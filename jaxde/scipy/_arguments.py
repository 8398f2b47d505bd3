"""Record the arguments of a call, and derive the compiled search's settings from them."""

import dataclasses
import inspect
import operator
from typing import NamedTuple

import numpy as np
import scipy.optimize
from numpy.typing import ArrayLike
from scipy.optimize import Bounds, OptimizeResult

from jaxde._checks import MAX_COUNT
from jaxde._types import Given
from jaxde.scipy._strategies import Strategy

_DEFAULT_MAXITER = 1000
_MIN_POP_SIZE = 5


@dataclasses.dataclass(frozen=True)
class Arguments:
    """Holds the arguments as they were passed, by position or by name.

    The way matters, because SciPy seeds one generator for `rng=1`, and another for a positional 1.
    """

    positional: tuple[Given, ...]
    named: dict[str, Given]
    values: dict[str, Given]  # of all, with defaults, in the order of the signature

    @classmethod
    def of(
        cls, signature: inspect.Signature, positional: tuple[Given, ...], named: dict[str, Given]
    ) -> "Arguments":
        """Bind the arguments, and raise TypeError if they do not fit the signature."""
        bound = signature.bind(*positional, **named)
        bound.apply_defaults()
        return cls(positional, named, dict(bound.arguments))

    def call_scipy(self, **changes: Given) -> OptimizeResult:
        """Call SciPy with these arguments, but for the changes, and return its result."""
        names = list(self.values)[: len(self.positional)]
        positional = [changes.pop(name, self.values[name]) for name in names]
        return scipy.optimize.differential_evolution(*positional, **(self.named | changes))

    def needs_python(self) -> str | None:
        """Describe the argument that the compiled search cannot honour, or return None."""
        constraints = self.values["constraints"]
        if not isinstance(constraints, tuple | list) or constraints:
            return "the search has constraints, which only jaxde.minimize compiles"
        if callable(self.values["strategy"]):
            return "the strategy is a Python function"
        if self.values["workers"] != 1:
            return "workers call the function from Python"
        return None

    def generator(self) -> np.random.Generator:
        """Return a generator that follows from the seed, or else from `np.random.seed`."""
        if "rng" in self.named:
            return np.random.default_rng(self.named["rng"])
        seed = self.named.get("seed", self.values["rng"])
        if seed is None or seed is np.random:
            seed = np.random.randint(2**32, size=4, dtype=np.uint32)
        elif isinstance(seed, np.random.RandomState):
            seed = seed.randint(2**32, size=4, dtype=np.uint32)
        return np.random.default_rng(seed)


def _box(bounds: ArrayLike | Bounds) -> np.ndarray:
    if isinstance(bounds, Bounds):
        return np.stack([bounds.lb, bounds.ub], axis=1).astype(float)
    return np.array(bounds, float)


def _pop_size(values: dict[str, Given], box: np.ndarray, integer: np.ndarray) -> int:
    """Return the population size that SciPy would choose."""
    init = values["init"]
    if not isinstance(init, str):
        return len(init)
    free = np.count_nonzero(integer | (box[:, 0] < box[:, 1]))
    members = max(_MIN_POP_SIZE, operator.index(values["popsize"] * max(free, 1)))
    if init == "sobol":
        return 1 << (members - 1).bit_length()
    return members


def _algorithm(values: dict[str, Given], members: int) -> Strategy:
    if values["updating"] not in ("immediate", "deferred"):
        raise ValueError(f"updating is {values['updating']!r}")
    dither = np.ravel(values["mutation"])[:2]
    return Strategy(
        members,
        strategy=values["strategy"],
        F_low=dither.min(),
        F_high=dither.max(),
        CR=min(max(values["recombination"], 0), 1),
        tol=values["tol"],
        atol=values["atol"],
        is_immediate=values["updating"] == "immediate" and not values["vectorized"],
    )


class Settings(NamedTuple):
    """Holds the settings of the search that a call asks for."""

    box: np.ndarray  # a (low, high) row for each variable
    integer: np.ndarray  # a flag for each variable
    algorithm: Strategy
    maxiter: int
    vectorized: bool

    @classmethod
    def of(cls, call: Arguments) -> "Settings":
        """Read a call that has passed SciPy's checks. An error means that it cannot be compiled."""
        values = call.values
        box = np.sort(_box(values["bounds"]))
        integer = np.zeros(len(box), bool)
        if np.any(values["integrality"]):
            integer[:] = values["integrality"]
        for name in ("init", "x0"):
            points = values[name]
            if not isinstance(points, str | None) and np.isnan(np.asarray(points, float)).any():
                raise ValueError(f"{name} holds a NaN")
        maxiter = (
            _DEFAULT_MAXITER if values["maxiter"] is None else operator.index(values["maxiter"])
        )
        return cls(
            box=box,
            integer=integer,
            algorithm=_algorithm(values, _pop_size(values, box, integer)),
            maxiter=min(max(maxiter, 0), MAX_COUNT),
            vectorized=bool(values["vectorized"]),
        )
