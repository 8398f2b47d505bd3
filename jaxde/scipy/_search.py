"""Run SciPy's search in jaxde's compiled loop, with SciPy's reports, polishing and result."""

import dataclasses
import functools
import inspect
from typing import NamedTuple

import numpy as np
import scipy.optimize
from scipy.optimize import Bounds, OptimizeResult

from jaxde._types import Given
from jaxde._warnings import AccuracyWarning, FallbackWarning, warn
from jaxde.core.state import Run
from jaxde.core.stopping import Status, Stops
from jaxde.core.task import Task, make_task, seed_key
from jaxde.machine.hardware import Hardware
from jaxde.objective.compiled import CompiledObjective
from jaxde.problems.problem import Problem
from jaxde.request import Request
from jaxde.runtime.single import SingleRun
from jaxde.scipy._arguments import Arguments, Settings
from jaxde.scipy._function import Function, in_float64
from jaxde.scipy._strategies import UnitCube, has_converged
from jaxde.spec.values import energies

_EPS = np.finfo(float).eps
_CONTRADICTED = (
    "The compiled function gives {traced:.9g} at x, where a direct call gives {direct:.9g}. "
    "So another function was minimised: pass compile=False."
)
_CHANGED = (
    "After generation {nit} the function no longer gives the values of its compiled form, as when "
    "the callback changes what it reads. SciPy's own search carries on from there. To avoid this "
    "warning, pass compile=False."
)
# The arguments that SciPy's search keeps when it carries on from ours.
_KEPT = "args strategy tol atol mutation recombination integrality vectorized".split()


class _Snapshot(NamedTuple):
    """Holds the population after `nit` generations, with its best member first."""

    population: np.ndarray
    energies: np.ndarray
    nit: int
    nfev: int

    @classmethod
    def of(cls, population: np.ndarray, energies: np.ndarray, nit: int, nfev: int) -> "_Snapshot":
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


class _Reporter:
    """Prints each generation and hands it to the callback."""

    def __init__(self, call: Arguments) -> None:
        self.stopped = False  # whether the callback has asked to stop
        self._callback = call.values["callback"]
        self._disp = call.values["disp"]
        self._tol = call.values["tol"]
        self.has_callback = self._callback is not None
        self.is_wanted = self.has_callback or bool(self._disp)
        self._takes_result = False
        if self.has_callback:
            parameters = inspect.signature(self._callback).parameters
            self._takes_result = set(parameters) == {"intermediate_result"}

    def _convergence(self, energies: np.ndarray) -> float:
        """Return SciPy's `convergence`: tol over the relative spread of the values."""
        if not np.isfinite(energies).all():
            return 0.0
        spread = energies.std() / (abs(energies.mean()) + _EPS)
        return self._tol / (spread + _EPS)

    def _call_callback(self, now: _Snapshot) -> Given:
        result = now.result("in progress", success=True)
        result.convergence = self._convergence(now.energies)
        if self._takes_result:
            return self._callback(intermediate_result=result)
        return self._callback(result.x, result.convergence)

    def report(self, now: _Snapshot) -> None:
        """Print one generation, and pass it to the callback."""
        if self._disp:
            print(f"differential_evolution step {now.nit}: f(x)= {now.energies[0]}")
        if self.has_callback:
            try:
                self.stopped = bool(self._call_callback(now))
            except StopIteration:
                self.stopped = True


def _zeros(columns: np.ndarray) -> np.ndarray:
    return np.zeros(columns.shape[1])


class CompiledSearch:
    """Runs one search, for a function whose trace has been compared with direct calls."""

    def __init__(
        self,
        call: Arguments,
        settings: Settings,
        function: Function,
        objective: CompiledObjective,
        required: bool,
    ) -> None:
        self._given = call.values
        self._settings = settings
        self._function = function
        self._objective = objective
        self._expected_to_compile = required or function.written_for_jax
        self._cube = UnitCube.of(settings.box, settings.integer)
        self._rng = call.generator()
        self._reporter = _Reporter(call)
        self._is_outdated = False  # whether the function has changed since it was traced

    # The compiled loop

    def _first_population(self) -> np.ndarray:
        """Have SciPy make the first population, whose integers are not yet rounded."""
        settings = self._settings
        box = settings.box.copy()
        # SciPy gives members to an integer variable even if it has only one value.
        box[settings.integer & (box[:, 0] == box[:, 1]), 1] += 1
        begun = scipy.optimize.differential_evolution(
            _zeros,
            box,
            maxiter=0,
            popsize=self._given["popsize"],
            rng=self._rng,
            polish=False,
            init=self._given["init"],
            updating="deferred",
            x0=self._given["x0"],
            vectorized=True,
        )
        return self._cube.unit_points(begun.population)

    def _task(self) -> Task:
        start = self._first_population()
        algorithm = dataclasses.replace(self._settings.algorithm, pop_size=len(start), start=start)
        in_cube = Problem(self._given["func"], [(0, 1)] * start.shape[1], f_opt=None)
        # Any tol asks the loop to apply the algorithm's own test.
        stops = Stops(max_generations=self._settings.maxiter, tol=1)
        return make_task(in_cube, algorithm, seed_key(self._rng), stops)

    def _generation(self, run: Run) -> _Snapshot:
        population = run.search.population
        nit = int(run.outcome.nit)
        nfev = nit + 1 if self._settings.vectorized else int(run.outcome.nfev)
        values = energies(population.fitness, False, np)
        return _Snapshot.of(self._cube.points(population.x), values, nit, nfev)

    def _is_confirmed(self, x: np.ndarray, fun: float) -> bool:
        """Return True if a direct call confirms a value. An infinite one claims nothing."""
        with in_float64():
            return not np.isfinite(fun) or self._function.checked.confirms(self._objective, x, fun)

    def _between_generations(self, run: Run) -> Status:
        reporter = self._reporter
        if not reporter.is_wanted:
            return Status.RUNNING
        now = self._generation(run)
        checked = self._function.checked
        with checked.caller.applied():
            reporter.report(now)
        if reporter.has_callback:
            # A change may show only near the best point, or only far from it.
            same_at_best = self._is_confirmed(now.population[0], now.energies[0])
            self._is_outdated = not (same_at_best and checked.is_unchanged(self._objective))
        if reporter.stopped or self._is_outdated:
            return Status.CALLBACK
        return Status.RUNNING

    def _run_loop(self) -> Run:
        with in_float64():
            return SingleRun(
                self._task(),
                self._cube.around(self._objective),
                Hardware.for_one_run(),
                Request(),
                monitor=self._between_generations,
                every_generation=self._reporter.is_wanted,
            ).run()

    # The result

    def _ended(self, last: _Snapshot, converged: bool) -> OptimizeResult:
        if self._reporter.stopped:
            return last.result("callback function requested stop early", success=False)
        if converged:
            return last.result("Optimization terminated successfully.", success=True)
        return last.result("Maximum number of iterations has been exceeded.", success=False)

    def _with_direct_values(self, last: _Snapshot) -> _Snapshot:
        values = np.array([self._function.value(x) for x in last.population])
        return _Snapshot.of(last.population, values, last.nit, last.nfev)

    def _concluded(self, run: Run, last: _Snapshot) -> OptimizeResult:
        algorithm = self._settings.algorithm
        converged = run.outcome.status == Status.CONVERGED
        if run.outcome.status == Status.FLAT:  # it hides whether the test was met
            converged = has_converged(last.energies, algorithm.tol, algorithm.atol, np)
        if not self._function.written_for_jax:  # so that `fun` is `func(x)` to the last digit
            last = self._with_direct_values(last)
        return self._ended(last, converged)

    def _contradicted(self, last: _Snapshot) -> OptimizeResult:
        direct = self._function.value(last.population[0])
        message = _CONTRADICTED.format(traced=last.energies[0], direct=direct)
        warn(message, AccuracyWarning)
        return self._with_direct_values(last).result(message, success=False)

    def _carried_on_by_scipy(self, last: _Snapshot) -> OptimizeResult:
        """Let SciPy run the generations that are left, since the function has changed."""
        reporter = self._reporter
        generations_left = 0 if reporter.stopped else self._settings.maxiter - last.nit
        if generations_left and self._expected_to_compile:
            warn(_CHANGED.format(nit=last.nit), FallbackWarning)

        def in_all(since: OptimizeResult) -> _Snapshot:
            nit = last.nit + since.nit
            nfev = last.nfev + since.nfev
            return _Snapshot.of(since.population, since.population_energies, nit, nfev)

        def callback(intermediate_result: OptimizeResult) -> bool:
            reporter.report(in_all(intermediate_result))
            return reporter.stopped

        rest = scipy.optimize.differential_evolution(
            self._function.for_scipy,
            self._settings.box,
            maxiter=generations_left,
            rng=self._rng,
            callback=callback,
            polish=False,
            init=last.population,
            updating="immediate" if self._settings.algorithm.immediate else "deferred",
            **{name: self._given[name] for name in _KEPT},
        )
        # A member keeps the value that it was found with, and the function may have changed again.
        return self._ended(self._with_direct_values(in_all(rest)), rest.success)

    # Polishing

    def _compiled_value(self, x: np.ndarray) -> float:
        with in_float64():
            return self._function.checked.measure(self._objective, x[None])[0, 0]

    def _descend(self, x: np.ndarray, bounds: Bounds) -> OptimizeResult:
        if self._given["disp"]:
            print("Polishing solution with 'L-BFGS-B'")
        descend = functools.partial(scipy.optimize.minimize, method="L-BFGS-B", bounds=bounds)
        if self._is_outdated or not self._function.written_for_jax:
            return descend(self._function.value, x)
        # A direct call may compute in float32, which is too coarse for differences.
        found = descend(self._compiled_value, x)
        found.success = found.success and self._is_confirmed(found.x, found.fun)
        return found

    def _polish(self, result: OptimizeResult) -> None:
        """Refine the result in place, with the integers held fixed."""
        given = self._given
        polish = given["polish"]
        if not polish or self._settings.integer.all():
            return
        descend: Given = self._descend
        if callable(polish):
            descend = functools.partial(polish, given["func"], constraints=given["constraints"])
        low, high = np.where(self._settings.integer, result.x, self._settings.box.T)
        found = descend(result.x.copy(), bounds=Bounds(low, high))
        if not isinstance(found, OptimizeResult):
            raise ValueError(
                "The result from a user defined polishing function should return an OptimizeResult."
            )
        result.nfev += found.get("nfev", 0)
        if (
            found.fun < result.fun
            and found.success
            and np.all((low <= found.x) & (found.x <= high))
        ):
            result.update(x=found.x, fun=found.fun, jac=found.get("jac"))
            result.population[0] = found.x
            result.population_energies[0] = found.fun

    def run(self) -> OptimizeResult:
        """Run the search, and return SciPy's result."""
        run = self._run_loop()
        last = self._generation(run)
        if self._is_outdated:
            result = self._carried_on_by_scipy(last)
        elif self._is_confirmed(last.population[0], last.energies[0]):
            result = self._concluded(run, last)
        else:
            return self._contradicted(last)
        self._polish(result)
        return result
