"""Choosing how a function is evaluated: the fastest way that gives the values of direct calls."""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxde._precision import current_float, is_traced, wants_x64
from jaxde._warnings import FallbackWarning, warn
from jaxde.objective import agreement, arguments, constraints
from jaxde.objective.caller import Settings, forget_other_precision
from jaxde.objective.compiled import CompiledObjective, compile_objective
from jaxde.objective.host import HostObjective
from jaxde.objective.space import make_space
from jaxde.objective.tracing import same_trace
from jaxde.problems.problem import Problem

Objective = CompiledObjective | HostObjective

_PROBES = 3
_NEVER_TRACES = (jax.errors.JAXTypeError, jax.errors.JAXIndexError)
_TO_GO_FASTER = "To go faster, write it with jax.numpy, using jnp.where for `if`"


class Fault(NamedTuple):
    """Why a traced form cannot stand for the function."""

    cause: str
    remedy: str
    lasting: bool = False  # whether another precision would fail too


def _first_line(error: Exception) -> str:
    return f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0][:160]}".rstrip(".: ")


class Candidate:
    """One problem's function, with the direct calls that its traced forms must match."""

    def __init__(self, problem: Problem, caller: Settings, points: Any = None) -> None:
        self.problem, self.caller, self._given_points = problem, caller, points
        self.each = constraints.parse(problem)
        self.host = HostObjective(problem, self.each, caller)
        self.trusted = problem._built_in and not any(one.fun for one in self.each)
        self._faults: dict[bool, Fault] = {}
        self._known: list[np.ndarray] = []
        self._rough: dict[Any, CompiledObjective | None] = {}

    @functools.cached_property
    def _points(self) -> np.ndarray:
        if self._given_points is not None:
            return self._given_points[:_PROBES]
        with jax.enable_x64(True):
            space = make_space(self.problem)
        spread = agreement.spread_points(space.start_lower, space.start_upper, _PROBES)
        return space.decode(spread, np)

    @property
    def _words(self) -> Any:
        return np.array([0, 1], np.uint32) if self.problem.noisy else None

    def _call(self, x: np.ndarray) -> np.ndarray:
        """A direct call at a point, or at the first of several. Fresh noise is the same noise in
        any precision, so it may use ours."""
        host, points = self.host, np.atleast_2d(x)
        words = self.problem.noisy and np.tile(self._words, (len(points), 1))
        if self.problem.noisy:
            host.caller = self.caller._replace(x64=current_float() == np.float64)
        try:
            with np.errstate(all="ignore"):
                return host.measure(points, words)[0]
        finally:
            host.caller, host.calls, host.latest = self.caller, 0, None

    def _direct(self, count: int) -> list[np.ndarray]:
        """The direct results at the first `count` probes; after the last, the first repeats."""
        # A vectorized function is traced for one row, so see that other rows do not matter.
        points = [*self._points, self._points if self.problem.vectorized else self._points[0]]
        self._known += [self._call(x) for x in points[len(self._known) : count]]
        return self._known

    def _trace(self, as_data: bool) -> CompiledObjective:
        problem = self.problem
        if self.trusted:
            return compile_objective(problem, self.each)
        roots = (problem.fun, problem.args, [(one.fun, one.args) for one in self.each])
        forget_other_precision(roots[0], roots[2], None if as_data else roots[1])
        try:
            return compile_objective(problem, self.each, as_data, as_data or self.host.needs_jax)
        finally:
            with jax.enable_x64(self.caller.x64):
                forget_other_precision(*roots)

    def _in_callers_precision(self, as_data: bool) -> CompiledObjective | None:
        if as_data not in self._rough:
            try:
                with jax.enable_x64(self.caller.x64):
                    self._rough[as_data] = self._trace(as_data)
            except Exception:
                self._rough[as_data] = None
        return self._rough[as_data]

    def _mismatch(
        self, objective: CompiledObjective, x: np.ndarray, direct: np.ndarray, fun: Any = None
    ) -> str | None:
        """How a direct call differs from the traced one, whose value may be known as `fun`."""
        again = functools.partial(agreement.measure, objective, words=self._words)
        traced = np.zeros(1) if fun is not None and objective.rows is None else again(x)
        if fun is not None:
            traced[0] = fun
        if self.each and not self.host.band.allows(direct[None, 1:], np)[0]:
            traced[0] = direct[0]

        def coarser(cloud: np.ndarray) -> np.ndarray | None:
            lower = not (self.caller.x64 or self.problem.noisy) and current_float() == np.float64
            if not lower or (rough := self._in_callers_precision(self._as_data)) is None:
                return None
            with jax.enable_x64(False):
                return np.array([agreement.measure(rough, point) for point in cloud])

        own = max(float(np.finfo(current_float()).eps), *(p.code.eps for p in objective.parts))
        sizes = np.nan_to_num(np.abs(self._known), nan=0, posinf=0)
        integer = self.problem.integrality
        matched = agreement.agrees(
            x.astype(float),
            direct,
            traced,
            eps=max(own, self.host.eps),
            floor=64 * own * np.median(sizes, axis=0),
            movable=np.ones(len(x), bool) if integer is None else ~integer,
            again=again,
            coarser=coarser,
            scale=sizes.min(axis=0),
        )
        if matched.all():
            return None
        place = matched.argmin()
        return (
            f"{'a constraint' if place else 'it'} gives {traced[place]:.9g} in {current_float()} "
            f"at a point where a direct call gives {direct[place]:.9g}"
        )

    def _fault(self, objective: CompiledObjective) -> Fault | None:
        *known, repeat = self._direct(len(self._points) + 1)
        eps = max(self.host.eps, 1e-15)
        rounding = eps**0.6 if self.problem.vectorized else 16 * eps  # a batch may sum otherwise
        if not np.allclose(known[0], repeat, rounding, 0, equal_nan=True):
            return Fault(
                "it gives different values for one point, and tracing would freeze its random "
                "numbers or its state",
                "To go faster, draw its noise with jax.random from the key that noisy=True passes",
                lasting=True,
            )
        widths = [part.code.random_widths for part in objective.parts[self.problem.noisy :]]
        if any(widths) and self.caller.x64 != (current_float() == np.float64):
            rough = self._in_callers_precision(self._as_data)
            if not rough or widths != [p.code.random_widths for p in rough.parts[rough.noisy :]]:
                return Fault(
                    f"jax.random draws other numbers for it in {current_float()}",
                    "To avoid this, draw them once and pass them in args",
                )
        for x, direct in zip(self._points, known, strict=True):
            if mismatch := self._mismatch(objective, x, direct):
                return self._differs(mismatch)
        return None

    @staticmethod
    def _differs(mismatch: str) -> Fault:
        return Fault(
            f"once traced, {mismatch}",
            "To avoid this, look for an index out of range, an overflow, missing values, or "
            "state that changes between calls",
        )

    def _attempts(self) -> Iterator[CompiledObjective | Fault]:
        args = (self.problem.args, *(one.args for one in self.each))
        for self._as_data in (True, False) if arguments.split(args)[0] else (True,):
            try:
                objective = self._trace(self._as_data)
                agreement.measure(objective, self._points[0], self._words)
            except Exception as error:  # a direct call has worked, so tracing is to blame
                lasting = isinstance(error, _NEVER_TRACES)
                remedy = "To avoid this, let its arrays take their type from x"
                yield Fault(
                    f"JAX cannot trace it in {current_float()} ({_first_line(error)})",
                    _TO_GO_FASTER if lasting else remedy,
                    lasting,
                )
            else:
                yield self._fault(objective) or objective

    def compiled(self) -> CompiledObjective | Fault:
        """The function traced at the present precision, or why that is not the same function."""
        if self.trusted:
            return self._trace(as_data=True)
        x64 = current_float() == np.float64
        lasting = [fault for fault in self._faults.values() if fault.lasting]
        if x64 in self._faults or lasting:
            return self._faults.get(x64) or lasting[0]
        if self.problem.noisy:
            self._known = []
        self._direct(1)  # first, so that the user's own errors come as they are
        for attempt in self._attempts():
            if isinstance(attempt, CompiledObjective):
                return attempt
            self._faults[x64] = attempt
        return self._faults[x64]

    def confirms(self, objective: Objective, x: Any, fun: float, saved: Any) -> bool:
        """Whether a direct call bears out a search's answer. If not, that form is ruled out; and if
        the search was `saved` in a checkpoint, which cannot start again, that is an error."""
        if self.trusted or objective.noisy or isinstance(objective, HostObjective):
            return True
        if mismatch := self._mismatch(objective, x, self._call(x), fun):
            self._faults[current_float() == np.float64] = self._differs(mismatch)
            if saved is not None:
                raise ValueError(
                    f"the runs in {saved} are not those of {self.problem.name!r}: once traced, "
                    f"{mismatch}. Pass host=True (--host), with another checkpoint folder."
                )
        return mismatch is None

    def in_place(self) -> CompiledObjective:
        """The function traced under the caller's own transformation, where no fallback exists."""
        if self.trusted:
            return self._trace(as_data=True)
        problem = self.problem
        everything = (problem.bounds, problem.start_bounds)
        everything += tuple((one.lower, one.upper) for one in self.each)
        # With a NumPy x, an index out of range is an error, even if the data is traced.
        x = np.ones(problem.dim) if is_traced(everything) else self._points[0]
        if not problem.noisy:
            jax.eval_shape(lambda: self.host.rehearse(x))
        for as_data in (True, False):
            try:
                first, second = (self._trace(as_data) for _ in range(2))
                break
            except _NEVER_TRACES as error:
                if not as_data:
                    raise TypeError(
                        f"JAX cannot trace the function ({_first_line(error)}), and under jit or "
                        "vmap it cannot be called from Python: write it with jax.numpy."
                    ) from error
        same = all(map(same_trace, first.parts, second.parts))
        cause = None if same else "its random numbers would be frozen"
        if cause is None and not is_traced((first, everything)):
            with jax.core.eval_context():
                self._as_data = as_data
                fault = self._fault(first)
            cause = fault and fault.cause
        if cause:
            raise ValueError(
                f"under jit or vmap the function must be traced, but {cause}. Call minimize or "
                "sweep outside them; or for noise, pass noisy=True and draw from its key."
            )
        return first


class Choice(NamedTuple):
    """A precision, and the form of each function in it."""

    x64: bool
    objectives: list[Objective]

    @property
    def settings(self) -> Settings:
        """The JAX settings under which the search runs."""
        return Settings(self.x64)


def _fallback_message(candidate: Candidate, fault: Fault, on_host: bool, x64: bool) -> str:
    subject = f"The function {candidate.problem.name!r}"
    if on_host:
        return (
            f"{subject} is called from Python, which is slower, because {fault.cause}. "
            f"{fault.remedy}. To keep it as it is, without this warning, pass host=True (--host)."
        )
    dtype = "float64" if x64 else "float32"
    return (
        f"{subject} is searched in {dtype}, your own JAX precision, because {fault.cause}. "
        f"{fault.remedy}. To keep it as it is, without this warning, pass dtype={dtype!r}."
    )


def choose(candidates: list[Candidate], dtype: Any, quiet: bool = False) -> Choice:
    """Trace in float64, or else in the caller's precision, or else call from Python.

    All functions of a sweep share a precision, which is lowered only if every one then compiles.
    """
    usual = wants_x64(dtype)
    precisions = [usual] if dtype is not None else dict.fromkeys([usual, candidates[0].caller.x64])
    tried: dict[bool, list[Any]] = {}
    for x64 in precisions:
        with Settings(x64).applied():
            tried[x64] = [one.host if one.problem.host else one.compiled() for one in candidates]
        if not any(isinstance(form, Fault) for form in tried[x64]):
            break
    else:
        x64 = usual
    objectives, messages = [], []
    for candidate, form, first in zip(candidates, tried[x64], tried[usual], strict=True):
        on_host = isinstance(form, Fault)
        if on_host and candidate.problem.host is False:
            raise TypeError(
                f"host=False cannot be obeyed for {candidate.problem.name!r}, because "
                f"{form.cause}. Pass host=True (--host), or leave host out."
            )
        if isinstance(first, Fault):
            messages.append(_fallback_message(candidate, first, on_host, x64))
        objectives.append(candidate.host if on_host else form)
    if messages and not quiet:
        warn(" ".join(messages[:3]), FallbackWarning)
    return Choice(x64, objectives)
