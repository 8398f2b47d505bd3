"""Choosing between SciPy's search and the compiled one.

SciPy always begins. So it checks the arguments itself, and its own first call of the function is
the one that is watched. If it goes on, nothing has been drawn or evaluated behind its back.
"""

import functools
import inspect
import warnings
from collections.abc import Callable

import numpy as np
from scipy.optimize import OptimizeResult

from jaxde._precision import under_transformation
from jaxde._types import Given
from jaxde._warnings import FallbackWarning
from jaxde.machine.forks import jax_is_lost
from jaxde.objective.compiled import CompiledObjective
from jaxde.objective.faults import Fault
from jaxde.scipy import _costs
from jaxde.scipy._arguments import Call, Settings
from jaxde.scipy._function import Function
from jaxde.scipy._search import CompiledSearch
from jaxde.spec.values import real_numbers
from jaxde.tracing.purity import libraries


class _TakeOver(BaseException):
    """Leaves SciPy's search, past its handlers, for the compiled search or for a refusal."""

    def __init__(self, outcome: CompiledSearch | Exception) -> None:
        self.outcome = outcome


def _refusal(cause: str, kind: type[Exception] = ValueError) -> Exception:
    return kind(f"compile=True cannot be obeyed, because {cause}. Leave compile out.")


def _warn_of(fault: Fault) -> None:
    """Warn from the user's line, which lies beyond SciPy's frames as well as ours."""
    level = 1
    frame = inspect.currentframe()
    while frame and libraries.package_of(frame.f_globals.get("__name__")) in ("jaxde", "scipy"):
        level += 1
        frame = frame.f_back
    warnings.warn(
        f"The function is called from Python, by SciPy's own search, because {fault.cause}. "
        f"{fault.remedy}. To keep it as it is, without this warning, pass compile=False.",
        FallbackWarning,
        stacklevel=level,
    )


def _worthwhile_form(function: Function, settings: Settings) -> CompiledObjective | Fault | None:
    """The compiled function, or what is wrong with it, or None if compiling would not pay."""
    if not function.written_for_jax and not _costs.may_pay_for_arithmetic(settings):
        return None
    fault = function.side_effect()
    if fault is not None:
        return fault
    if function.needs_jax:  # it cannot have been written for SciPy's search
        return function.compiled()

    traced: CompiledObjective | Fault | None
    if function.written_for_jax:
        traced = function.trace()
    else:
        traced = function.short_trace(_costs.MOST_PLAIN_OPERATIONS)
    if not isinstance(traced, CompiledObjective):
        return traced
    if not _costs.pays(settings, traced, function.written_for_jax):
        return None
    return function.compiled()


class _Chooser:
    """Stands in for the function in SciPy's search, and chooses during the first call."""

    def __init__(self, call: Call, insist: bool) -> None:
        self._call = call
        self._insist = insist
        self._next: Callable[..., Given] = self._first

    def evaluate(self, x: np.ndarray, *args: Given) -> Given:
        """What SciPy calls."""
        return self._next(x, *args)

    def _first(self, x: np.ndarray, *args: Given) -> Given:
        func = self._next = self._call.values["func"]
        try:
            settings = Settings.of(self._call)
            function = Function(func, args, settings, self._insist)
        except (TypeError, ValueError) as error:
            if self._insist:
                raise _TakeOver(_refusal(str(error).rstrip("."))) from None
            function = None
        if function is None:  # SciPy has its own way with such arguments
            return func(x, *args)

        answer = function.first_call(x)
        self._next = function.for_scipy
        values = real_numbers(answer)
        points = x.shape[1] if settings.vectorized else 1
        if values is not None and values.size == points:  # or else SciPy says what is wrong
            self._choose(function, settings)
        return answer

    def _choose(self, function: Function, settings: Settings) -> None:
        form = function.compiled() if self._insist else _worthwhile_form(function, settings)
        if isinstance(form, CompiledObjective):
            raise _TakeOver(CompiledSearch(self._call, settings, function, form, self._insist))
        if form is not None and self._insist:
            raise _TakeOver(_refusal(form.cause, TypeError))
        if form is not None and function.written_for_jax:
            _warn_of(form)


def _polish_with(
    func: Callable[..., Given], polish: Callable[..., Given], _: object, x: Given, **options: Given
) -> Given:
    """SciPy would give the user's polisher our stand-in."""
    return polish(func, x, **options)


def _obstacle(call: Call) -> str | None:
    """What rules compiling out, whatever the function is."""
    if jax_is_lost():
        return "this process was forked from one that had already used JAX, which would hang in it"
    if under_transformation():
        return "the call is made under jit or vmap, where only jaxde.minimize works"
    return call.needs_python()


def search(call: Call, insist: bool) -> OptimizeResult:
    """The result of the compiled search if that is safe and pays, and else of SciPy's."""
    obstacle = _obstacle(call)
    if obstacle is not None and insist:
        raise _refusal(obstacle)
    if obstacle is not None:
        return call.hand_over()

    changes: dict[str, Given] = {"func": _Chooser(call, insist).evaluate}
    polish = call.values["polish"]
    if callable(polish):
        changes["polish"] = functools.partial(_polish_with, call.values["func"], polish)
    try:
        result = call.hand_over(**changes)
    except _TakeOver as taken:
        outcome = taken.outcome
    else:
        if not insist:
            return result
        outcome = _refusal("the function does not return real numbers", TypeError)
    if isinstance(outcome, Exception):
        raise outcome
    return outcome.run()
