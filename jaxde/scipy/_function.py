"""Call the user's function as SciPy does, trace it, and compare the trace with direct calls."""

import contextlib
import copy
import functools
import pickle
from collections.abc import Callable, Iterator

import jax
import numpy as np

from jaxde._precision import wants_x64
from jaxde._types import Given, Numbers
from jaxde.machine.hardware import default_device
from jaxde.machine.jax_config import JaxConfig
from jaxde.objective import faults
from jaxde.objective.checking import CheckedFunction
from jaxde.objective.compiled import CompiledObjective
from jaxde.objective.faults import Fault
from jaxde.problems.problem import Problem
from jaxde.scipy._arguments import Settings
from jaxde.spec.problem import BuiltInFunction
from jaxde.tracing.purity.side_effects import SideEffect

_FLOAT64 = JaxConfig(x64=True)


@contextlib.contextmanager
def in_float64() -> Iterator[None]:
    """Compute in SciPy's precision, on a device that has it. This starts JAX's backend."""
    with contextlib.ExitStack() as stack:
        stack.enter_context(_FLOAT64.applied())
        if not wants_x64(None, default_device()):
            stack.enter_context(jax.default_device(jax.local_devices(backend="cpu")[0]))
        yield


def _global_random_state() -> bytes:
    return pickle.dumps(np.random.get_state(legacy=False))


def _by_rows(func: Callable[..., Given], rows: Numbers, *args: Given) -> Given:
    """Call a vectorized function with a column for each point, as SciPy does, given rows."""
    return func(rows.T, *args)


class Function:
    """Wraps the user's `func(x, *args)` for direct calls and for tracing."""

    def __init__(
        self,
        func: Callable[..., Given],
        args: tuple[Given, ...],
        settings: Settings,
        required: bool,
    ) -> None:
        self._func = func
        self._vectorized = settings.vectorized
        self._draws = False
        if settings.vectorized:
            func = functools.partial(_by_rows, func)
        elif isinstance(func, BuiltInFunction):  # here it is checked like any user's function
            func = functools.partial(func)
        problem = Problem(
            func,
            settings.box,
            args,
            f_opt=None,
            vectorized=settings.vectorized,
            integrality=settings.integer if settings.integer.any() else None,
            host=False if required else None,
        )
        self.checked = CheckedFunction(problem, JaxConfig.current())
        (self._call,) = self.checked.python.users_functions

    @property
    def written_for_jax(self) -> bool:
        """Return True if the first call needed or returned a JAX array."""
        return self._call.written_for_jax

    @property
    def needs_jax(self) -> bool:
        """Return True if the function fails on the NumPy arrays that SciPy passes."""
        return self._call.needs_jax

    @property
    def for_scipy(self) -> Callable[..., Given]:
        """Return a function that SciPy can call. The first call must have been made."""
        if self.needs_jax:
            return lambda x, *args: self._answer(x)
        return self._func

    def _answer(self, x: np.ndarray) -> Given:
        return self._call(x.T if self._vectorized else x)

    def first_call(self, x: np.ndarray) -> Given:
        """Evaluate SciPy's first call under the purity check."""
        before = _global_random_state()
        answer = self._answer(x)
        # A library may draw unseen, and one more call would shift SciPy's numbers.
        self._draws = _global_random_state() != before
        # An array that the function has filled would count as an effect while we hold it.
        if isinstance(answer, np.ndarray | list):
            return copy.copy(answer)
        return answer

    def value(self, x: np.ndarray) -> float:
        """Return the value at one point, by a direct call."""
        return self.checked.python.measure_apart(x)[0]

    def side_effect(self) -> Fault | None:
        """Return the side effect that the first call showed, or None."""
        finding = self._call.side_effect()
        if finding is None and self._draws:
            finding = SideEffect("draws from NumPy's global random state", None)
        return None if finding is None else faults.has_side_effect(finding)

    def short_trace(self, max_operations: int) -> CompiledObjective | None:
        """Try one trace, without compiling. Return None if it fails or has too many operations."""
        try:
            with _FLOAT64.applied():
                return self.checked.trace(next(self.checked.forms()), max_operations)
        except Exception:
            return None

    def trace(self) -> CompiledObjective | Fault:
        """Trace with the first argument mode that works, without compiling."""
        for form in self.checked.forms():
            try:
                with _FLOAT64.applied():
                    return self.checked.trace(form)
            except Exception as error:
                fault = faults.untraceable(error)
        return fault

    def compiled(self) -> CompiledObjective | Fault:
        """Return a trace that agrees with direct calls, or the reason why there is none."""
        try:
            with in_float64():
                return self.checked.compiled()
        except Exception as error:  # SciPy's own search may never come to that point
            return Fault(faults.summary(error), "To avoid this, let it return inf there")
