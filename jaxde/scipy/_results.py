"""Build SciPy's results, report each generation, and polish the final point."""

import inspect
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import Bounds, OptimizeResult

from jaxde._types import Given
from jaxde.scipy._arguments import Arguments, Settings

CONVERGED = "Optimization terminated successfully."
OUT_OF_GENERATIONS = "Maximum number of iterations has been exceeded."
STOPPED = "callback function requested stop early"

_EPS = np.finfo(float).eps


class Snapshot(NamedTuple):
    """Holds the population after `nit` generations, with its best member first."""

    population: np.ndarray
    energies: np.ndarray
    nit: int
    nfev: int

    @classmethod
    def of(cls, population: np.ndarray, energies: np.ndarray, nit: int, nfev: int) -> "Snapshot":
        """Move the best member to the front. NaN counts as infinity."""
        energies = np.where(np.isnan(energies), np.inf, energies)
        best = int(energies.argmin())
        order = np.arange(len(energies))
        order[[0, best]] = best, 0
        return cls(population[order], energies[order], nit, nfev)

    def result(self, message: str, success: bool) -> OptimizeResult:
        """Return the generation as SciPy's `OptimizeResult`."""
        return OptimizeResult(
            x=self.population[0].copy(),
            fun=self.energies[0],
            nfev=self.nfev,
            nit=self.nit,
            message=message,
            success=success,
            population=self.population.copy(),
            population_energies=self.energies.copy(),
        )


class Reporter:
    """Prints each generation and hands it to the callback.

    Attributes:
        stopped: Whether the callback has asked to stop.
    """

    def __init__(self, call: Arguments) -> None:
        self.stopped = False
        self._callback = call.values["callback"]
        self._disp = call.values["disp"]
        self._tol = call.values["tol"]
        self._takes_result = False
        if self.has_callback:
            parameters = inspect.signature(self._callback).parameters
            self._takes_result = set(parameters) == {"intermediate_result"}

    @property
    def has_callback(self) -> bool:
        """Return True if the user's code runs between generations."""
        return self._callback is not None

    @property
    def is_wanted(self) -> bool:
        """Return True if generations are printed or passed to a callback."""
        return self.has_callback or bool(self._disp)

    def _convergence(self, energies: np.ndarray) -> float:
        """Return SciPy's `convergence`: tol over the relative spread of the values."""
        if not np.isfinite(energies).all():
            return 0.0
        spread = energies.std() / (abs(energies.mean()) + _EPS)
        return self._tol / (spread + _EPS)

    def _call_callback(self, now: Snapshot) -> Given:
        result = now.result("in progress", success=True)
        result.convergence = self._convergence(now.energies)
        if self._takes_result:
            return self._callback(intermediate_result=result)
        return self._callback(result.x, result.convergence)

    def report(self, now: Snapshot) -> None:
        """Print one generation, and pass it to the callback."""
        if self._disp:
            print(f"differential_evolution step {now.nit}: f(x)= {now.energies[0]}")
        if self.has_callback:
            try:
                self.stopped = bool(self._call_callback(now))
            except StopIteration:
                self.stopped = True


def polish(
    result: OptimizeResult, settings: Settings, descend: Callable[..., OptimizeResult]
) -> None:
    """Refine the result in place by `descend(x, bounds=...)`, with the integers held fixed."""
    low, high = np.where(settings.integer, result.x, settings.box.T)
    found = descend(result.x.copy(), bounds=Bounds(low, high))
    if not isinstance(found, OptimizeResult):
        raise ValueError(
            "The result from a user defined polishing function should return an OptimizeResult."
        )
    result.nfev += found.get("nfev", 0)
    if found.fun < result.fun and found.success and np.all((low <= found.x) & (found.x <= high)):
        result.update(x=found.x, fun=found.fun, jac=found.get("jac"))
        result.population[0] = found.x
        result.population_energies[0] = found.fun
