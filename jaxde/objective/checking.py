"""Trace a function when that is known to be safe, and compare the trace with direct calls."""

import contextlib
import functools
from collections.abc import Iterator
from typing import TypeGuard

import jax
import numpy as np

from jaxde._jax_internals import flag, outside_transformations
from jaxde._precision import current_float, in_float64, is_traced, under_transformation
from jaxde._types import Device, PathLike
from jaxde.compilation import programs
from jaxde.evaluation.objective import PythonObjective
from jaxde.machine.hardware import default_device
from jaxde.machine.jax_config import JaxConfig, x64_in_other_threads
from jaxde.objective import agreement, faults
from jaxde.objective.compiled import (
    ArgumentForm,
    CompiledObjective,
    compile_objective,
    with_lifted_literals,
)
from jaxde.objective.faults import Fault
from jaxde.objective.protocol import Objective
from jaxde.spec.problem import ProblemSpec
from jaxde.spec.space import make_space
from jaxde.tracing import arguments, products, shared_arrays
from jaxde.tracing.purity.check import errors_in_users_code
from jaxde.tracing.purity.side_effects import SideEffect
from jaxde.tracing.traced import has_io_callback, has_wide_callback, same_trace

_PROBES = 3
# Tracing so many takes about a second, and compiling them many times that.
_MAX_OPERATIONS = 10_000


def _has_coarse_products(objective: CompiledObjective) -> bool:
    """Return True if the trace may have given matrix products more digits than a direct call."""
    equations = (one for part in objective.parts for one in part.code.equations)
    is_chosen = flag("jax_default_matmul_precision") is not None
    return not is_chosen and any(map(products.terms, equations))


class CheckedFunction:
    """Holds one problem's function, and the direct calls that decide whether it may be traced.

    The first direct call is checked for side effects, and the function sees no tracer unless it has
    none. Then the trace must also give the direct calls' values.

    Attributes:
        python: The form that is called from Python, and that makes the direct calls.
        trusted: Whether all of it is jaxde's own, and so needs no check.
    """

    def __init__(
        self,
        problem: ProblemSpec,
        caller: JaxConfig,
        device: Device | None = None,
        points: np.ndarray | None = None,
    ) -> None:
        """Prepare to check for a search on `device`. Any `points` are where calls may be made."""
        self.problem = problem
        self.caller = caller
        self.python = PythonObjective(problem, caller)
        self.trusted = not self.python.users_functions
        self._given_device = device
        self._given_points = points
        self._key_data = np.array([0, 1], np.uint32) if problem.noisy else None
        self._direct_results: list[np.ndarray] = []  # at the probes, as far as they have been made
        self._faults: dict[np.dtype, Fault] = {}
        self._form = ArgumentForm()  # that of the latest trace
        self._is_in_place = False
        self._coarse_traces: dict[ArgumentForm, CompiledObjective | None] = {}

    # Direct calls

    @functools.cached_property
    def _probes(self) -> np.ndarray:
        if self._given_points is not None:
            return self._given_points[:_PROBES]
        with jax.enable_x64(True):
            space = make_space(self.problem)
        x = agreement.spread_points(space.start_lower, space.start_upper, _PROBES)
        kept = any(np.any(one.keep_feasible) for one in self.python.constraints)
        if kept and not under_transformation():  # there the constraints may hold tracers
            x = self.python.project(space, x)  # elsewhere the function may not be called
        return space.decode(x, np)

    @functools.cached_property
    def _arrays(self) -> list[np.ndarray]:
        functions = [(one.fun, one.args) for one in self.python.constraints]
        return shared_arrays.wide_arrays(self.problem.fun, self.problem.args, functions)

    def _call(self, points: np.ndarray) -> np.ndarray:
        """Call the function directly at a point, or at the first of several."""
        if self.problem.noisy:
            # Fresh noise is as good in any precision, and only in ours is it the trace's noise.
            self.python.caller = self.caller._replace(x64=in_float64())
        try:
            with shared_arrays.undisturbed(self._arrays):
                return self.python.measure_apart(points, self._key_data)
        finally:
            self.python.caller = self.caller
            if self.problem.noisy:
                self.python.sample_points.clear()  # a later call would not draw this noise

    def _direct(self, count: int) -> list[np.ndarray]:
        """Return the direct results at the first `count` probes."""
        for x in self._probes[len(self._direct_results) : count]:
            self._direct_results.append(self._call(x))
        return self._direct_results

    def _repeats(self, probe: int) -> bool:
        """Return True if a second direct call at a probe gives what the first gave."""
        eps = max(self.python.eps, 1e-15)
        if self.problem.vectorized:
            # It is traced for one row, so see that other rows do not matter.
            again = self._call(np.roll(self._probes, -probe, axis=0))
            tolerance = eps**0.6  # a batch may sum in another order
        else:
            again = self._call(self._probes[probe])
            tolerance = 16 * eps
        return np.allclose(self._direct_results[probe], again, tolerance, 0, equal_nan=True)

    def side_effect(self) -> Fault | None:
        """Return what the purity check has against tracing. The user's own errors pass through."""
        self._direct(1)
        if any(call.purity_check is None for call in self.python.users_functions):
            self._direct(_PROBES)  # keep_feasible forbade the first
        for call in self.python.users_functions:
            effect = call.side_effect()
            if effect is not None:
                return faults.has_side_effect(effect)
        return None

    # Traces

    def _listing_swallowed_errors(self) -> contextlib.AbstractContextManager[list[SideEffect]]:
        checks = [call.purity_check for call in self.python.users_functions]
        if all(check is not None and not check.may_swallow for check in checks):
            return contextlib.nullcontext([])
        packages = {name for check in checks if check is not None for name in check.packages}
        return errors_in_users_code(packages)

    def trace(self, form: ArgumentForm, max_operations: int | None = None) -> CompiledObjective:
        """Trace the function at the present precision, and compare or compile nothing.

        Raises:
            TraceTooLong: Beyond `max_operations`. By default there is a limit only where the
                function may be called from Python instead.
        """
        constraints = self.python.constraints
        if self.trusted:
            return compile_objective(self.problem, constraints, form)
        must_compile = self._is_in_place or self.problem.host is False
        if max_operations is None and not must_compile:
            max_operations = _MAX_OPERATIONS
        with (
            shared_arrays.converted_afresh(self._arrays),
            self._listing_swallowed_errors() as swallowed,
        ):
            objective = compile_objective(self.problem, constraints, form, max_operations)
        if swallowed:
            raise faults.SwallowedError(swallowed[0])
        return objective

    def _hashed_trace(self, form: ArgumentForm) -> CompiledObjective:
        """Trace the function, and hash its lowered text. Unlike tracing, that starts a backend."""
        objective = self.trace(form)
        if self.trusted or self._is_in_place:  # the latter becomes a part of the caller's program
            return objective
        return with_lifted_literals(objective, self.problem)

    def forms(self) -> Iterator[ArgumentForm]:
        """Yield the ways to pass the arguments, the one that compiles least often first."""
        yield ArgumentForm(as_data=True, jax_columns=True)
        args = (self.problem.args, *(one.args for one in self.python.constraints))
        if arguments.Split(args).data:  # the function may need their values, as for a shape
            needs_jax = any(call.needs_jax for call in self.python.users_functions)
            yield ArgumentForm(as_data=False, jax_columns=needs_jax)
        # A whole float computes as Python's int does, where JAX's would overflow or round a power.
        # But only an integer can be an index.
        if self.problem._layout.discrete:
            yield ArgumentForm(as_data=True, jax_columns=True, integers=True)

    def _in_callers_precision(self) -> CompiledObjective | None:
        if self._form not in self._coarse_traces:
            try:
                with jax.enable_x64(self.caller.x64):
                    self._coarse_traces[self._form] = self._hashed_trace(self._form)
            except Exception:
                self._coarse_traces[self._form] = None
        return self._coarse_traces[self._form]

    def measure(
        self, objective: CompiledObjective, points: np.ndarray, key_data: np.ndarray | None = None
    ) -> np.ndarray:
        """Compute the traced results at each point, in batches and on the search's device."""
        device = self._given_device or default_device()
        if key_data is None:
            key_data = self._key_data
        if key_data is not None:
            key_data = np.tile(key_data, (_PROBES, 1))
        results = []
        for first in range(0, len(points), _PROBES):
            # Every batch has one size, so one program serves.
            batch = np.resize(points[first : first + _PROBES], (_PROBES, points.shape[1]))
            with np.errstate(over="ignore"):
                batch = batch.astype(current_float())
            measure = CompiledObjective.measure
            results.append(programs.call_on(device, measure, objective, batch, key_data))
        return np.concatenate(results, dtype=float)[: len(points)]

    # The comparison

    def _traces_as_before(self, objective: CompiledObjective) -> bool:
        try:
            again = self._hashed_trace(self._form)
        except Exception:
            return False
        return all(map(same_trace, objective.parts, again.parts))

    def _coarser_at(self, objective: CompiledObjective, points: np.ndarray) -> np.ndarray | None:
        if self.caller.x64 or self.problem.noisy or not in_float64():
            return None
        if self._form not in self._coarse_traces and not self._traces_as_before(objective):
            return None  # the function has changed, and that would pass for rounding
        coarse = self._in_callers_precision()
        if coarse is None:
            return None
        with jax.enable_x64(False):
            return self.measure(coarse, points)

    def _rounding(self, objective: CompiledObjective) -> agreement.Rounding:
        own_eps = max(float(np.finfo(current_float()).eps), *(p.code.eps for p in objective.parts))
        sizes = agreement.finite_sizes(self._direct_results)
        integer = self.problem.integrality
        return agreement.Rounding(
            eps=max(own_eps, self.python.eps),
            floor=64 * own_eps * np.median(sizes, axis=0),
            scale=sizes.min(axis=0),
            movable=np.ones(self.problem.dim, bool) if integer is None else ~integer,
            traced_at=functools.partial(self.measure, objective),
            coarser_at=functools.partial(self._coarser_at, objective),
        )

    def _mismatch(
        self, objective: CompiledObjective, x: np.ndarray, direct: np.ndarray, traced: np.ndarray
    ) -> str | None:
        """Describe how the direct results at x differ from the traced ones, if they do."""
        band = self.python.band
        if band is not None and not band.allows(direct[None, 1:], np).item():
            traced[0] = direct[0]  # the function was not called there
        rounding = self._rounding(objective)
        matched = rounding.matches(x.astype(float), direct, traced)
        if not matched.all() and _has_coarse_products(objective):
            # On an accelerator the direct call has multiplied matrices with fewer digits.
            with jax.default_matmul_precision("highest"):
                finer = self._call(x)
            is_rounding = agreement.near(direct, finer, rounding.coarsest(finer))
            matched |= is_rounding & rounding.matches(x.astype(float), finer, traced)
        if matched.all():
            return None
        column = matched.argmin()
        subject = "it" if column == 0 else "a constraint"
        return (
            f"{subject} gives {traced[column]:.9g} in {current_float()} at a point where a direct "
            f"call gives {direct[column]:.9g}"
        )

    def _draws_other_numbers(self, objective: CompiledObjective) -> bool:
        """Return True if a fixed key gives the function other data in this precision."""

        def widths(one: CompiledObjective) -> list[list[int]]:
            fixed = one.parts[1:] if one.noisy else one.parts  # noise is fresh anyway
            return [part.code.random_widths for part in fixed]

        if self.caller.x64 == in_float64() or not any(widths(objective)):
            return False
        coarse = self._in_callers_precision()
        return coarse is None or widths(coarse) != widths(objective)

    def _compare(self, objective: CompiledObjective) -> Fault | None:
        if any(map(has_wide_callback, objective.parts)) and not x64_in_other_threads():
            return faults.WIDE_CALLBACK
        try:
            traced_results = self.measure(objective, self._probes)
        except Exception as error:
            return faults.unbatchable(error)

        direct_results = self._direct(_PROBES)
        if not self._repeats(0):
            return faults.UNREPEATABLE
        if self._draws_other_numbers(objective):
            return faults.other_random_numbers()
        for x, direct, traced in zip(self._probes, direct_results, traced_results, strict=True):
            mismatch = self._mismatch(objective, x, direct, traced)
            if mismatch is not None:
                return faults.differs(mismatch)
        return None

    def _attempt(self, form: ArgumentForm) -> CompiledObjective | Fault:
        self._form = form
        try:
            objective = self._hashed_trace(form)
        except Exception as error:
            return faults.untraceable(error)
        if any(map(has_io_callback, objective.parts)) and self.problem.host is not False:
            effect = SideEffect("has an io_callback, which is an effect", None)
            return faults.has_side_effect(effect)
        return self._compare(objective) or objective

    def _attempt_each_form(self) -> CompiledObjective | Fault:
        """Return the first trace that passes, or else the last fault."""
        for form in self.forms():
            outcome = self._attempt(form)
            if not isinstance(outcome, Fault):
                break
        return outcome

    # Verdicts

    def _known_fault(self) -> Fault | None:
        lasting = (fault for fault in self._faults.values() if fault.lasting)
        return self._faults.get(current_float()) or next(lasting, None)

    def compiled(self) -> CompiledObjective | Fault:
        """Return the function traced at the present precision, or why no trace can stand for it."""
        if self.trusted:
            return self.trace(ArgumentForm())
        fault = self._known_fault()
        if fault is not None:
            return fault

        if self.problem.noisy:
            self._direct_results = []  # they were made in another precision
        outcome: CompiledObjective | Fault | None = self.side_effect()
        if outcome is None or self.problem.host is False:
            outcome = self._attempt_each_form()
        if isinstance(outcome, Fault):
            self._faults[current_float()] = outcome
        return outcome

    def _needs_confirming(self, objective: Objective) -> TypeGuard[CompiledObjective]:
        return objective.is_compiled and not (self.trusted or objective.noisy)

    def is_unchanged(self, objective: Objective) -> bool:
        """Return True if direct calls give and do what they did, and else rule compiling out."""
        if not self._needs_confirming(objective):
            return True
        for call in self.python.users_functions:
            call.check_again()
        if not all(map(self._repeats, range(len(self._probes)))):
            fault: Fault | None = faults.CHANGED_BY_CALLBACK
        else:
            fault = None if self.problem.host is False else self.side_effect()
        if fault is not None:
            self._faults[current_float()] = fault
        return fault is None

    def confirms(
        self, objective: Objective, x: np.ndarray, fun: float, checkpoint: PathLike | None = None
    ) -> bool:
        """Return True if a direct call bears out a search's answer, and else rule the trace out.

        A search that was saved in a checkpoint cannot start again, so there it is an error.
        """
        if not self._needs_confirming(objective):
            return True
        traced = np.array([fun])
        if objective.constrained:
            traced = np.append(traced, self.measure(objective, x[None])[0, 1:])
        mismatch = self._mismatch(objective, x, self._call(x), traced)
        if mismatch is None:
            return True
        self._faults[current_float()] = faults.differs(mismatch)
        if checkpoint is not None:
            raise ValueError(
                f"the runs in {checkpoint} are not those of {self.problem.name!r}: once traced, "
                f"{mismatch}. Pass host=True (--host), with another checkpoint folder."
            )
        return False

    def _trace_twice(self) -> tuple[CompiledObjective, CompiledObjective]:
        for form in self.forms():
            self._form = form
            try:
                return self.trace(form), self.trace(form)
            except faults.SwallowedError as error:
                failure: Exception = error
                cause = str(error)
            except (TypeError, IndexError) as error:
                may_need_integers = self.problem._layout.discrete and not form.integers
                if not (isinstance(error, faults.NEEDS_NUMBERS) or may_need_integers):
                    raise
                failure = error
                cause = faults.summary(error)
        raise TypeError(
            f"JAX cannot trace the function ({cause}), and under jit or vmap it cannot be called "
            "from Python: write it with jax.numpy."
        ) from failure

    def in_place(self) -> CompiledObjective:
        """Trace the function under the caller's own transformation, where no fallback exists."""
        if self.trusted:
            return self.trace(ArgumentForm())
        self._is_in_place = True
        problem = self.problem
        limits = [(one.lower, one.upper) for one in self.python.constraints]
        probes_are_known = not is_traced((problem.bounds, problem.start_bounds, limits))

        # With a NumPy x, an index out of range is an error, even if the data is traced.
        if not problem.noisy:
            x = self._probes[0] if probes_are_known else np.ones(problem.dim)
            jax.eval_shape(lambda: self.python.rehearse(x))

        objective, again = self._trace_twice()
        fault = None
        if not all(map(same_trace, objective.parts, again.parts)):
            fault = Fault("its random numbers would be frozen", "")
        elif probes_are_known and not is_traced(objective):
            with outside_transformations():
                fault = self._compare(objective)
        if fault is not None:
            raise ValueError(
                f"under jit or vmap the function must be traced, but {fault.cause}. Call minimize "
                "or sweep outside them; or for noise, pass noisy=True and draw from its key."
            )
        return objective
