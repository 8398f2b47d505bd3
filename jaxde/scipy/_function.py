"""The user's function: called as SciPy calls it, traced, and compared with its trace."""

import contextlib
import copy
import functools
import pickle
import sys
from collections.abc import Callable, Iterator
from types import FrameType

import jax
import numpy as np

from jaxde._precision import wants_x64
from jaxde._types import Given, Numbers
from jaxde.machine.hardware import choose_devices
from jaxde.machine.jax_config import JaxConfig
from jaxde.objective import faults
from jaxde.objective.checking import CheckedFunction
from jaxde.objective.compiled import CompiledObjective
from jaxde.objective.faults import Fault
from jaxde.problems.problem import Compiled, Problem
from jaxde.scipy._arguments import Settings
from jaxde.tracing.purity import check as watching
from jaxde.tracing.purity import libraries
from jaxde.tracing.purity.libraries import Owner
from jaxde.tracing.purity.side_effects import SideEffect

_FLOAT64 = JaxConfig(x64=True)


@contextlib.contextmanager
def in_float64() -> Iterator[None]:
    """SciPy's precision, on a device that has it. This starts JAX's backend."""
    with contextlib.ExitStack() as stack:
        stack.enter_context(_FLOAT64.applied())
        if not wants_x64(None, choose_devices(1)[0]):
            stack.enter_context(jax.default_device(jax.local_devices(backend="cpu")[0]))
        yield


def _is_operation(frame: FrameType) -> bool:
    """Whether the user's code has begun this frame to work on a tracer."""
    caller = frame.f_back
    code = frame.f_code
    if caller is None or not code.co_argcount:
        return False
    if libraries.owner_of(caller) not in (Owner.USER, Owner.INSTALLED):
        return False
    return isinstance(frame.f_locals.get(code.co_varnames[0]), jax.core.Tracer)


@contextlib.contextmanager
def _at_most(operations: int) -> Iterator[None]:
    """Give up a trace that grows too long: unrolling a loop can take longer than the search."""
    count = 0

    def on_event(frame: FrameType, event: str, argument: Given) -> None:
        nonlocal count
        if event == "call" and _is_operation(frame):
            count += 1
            if count > operations:
                raise OverflowError(f"the trace has more than {operations} operations")

    previous = sys.getprofile()
    sys.setprofile(on_event)
    try:
        yield
    finally:
        watching.restore_profile(previous)


def _global_random_state() -> bytes:
    return pickle.dumps(np.random.get_state(legacy=False))


def _by_rows(func: Callable[..., Given], rows: Numbers, *args: Given) -> Given:
    """A vectorized function of SciPy's takes a column for each point, and one of jaxde's a row."""
    return func(rows.T, *args)


class Function:
    """`func(x, *args)`.

    Attributes:
        checked: What decides whether it may be traced, and compares a trace with direct calls.
    """

    def __init__(
        self, func: Callable[..., Given], args: tuple[Given, ...], settings: Settings, insist: bool
    ) -> None:
        self._func = func
        self._vectorized = settings.vectorized
        self._draws = False
        if settings.vectorized:
            func = functools.partial(_by_rows, func)
        elif isinstance(func, Compiled):  # here it is one of the user's functions like any other
            func = functools.partial(func)
        problem = Problem(
            func,
            settings.box,
            args,
            f_opt=None,
            vectorized=settings.vectorized,
            integrality=settings.integer if settings.integer.any() else None,
            host=False if insist else None,
        )
        self.checked = CheckedFunction(problem, JaxConfig.current())
        (self._call,) = self.checked.python.users_functions

    @property
    def written_for_jax(self) -> bool:
        """Whether its first call needed or gave one of JAX's arrays."""
        return self._call.written_for_jax

    @property
    def needs_jax(self) -> bool:
        """Whether it fails on the NumPy arrays that SciPy passes."""
        return self._call.needs_jax

    @property
    def for_scipy(self) -> Callable[..., Given]:
        """What SciPy can call, once the first call has been made."""
        if self.needs_jax:
            return lambda x, *args: self._answer(x)
        return self._func

    def _answer(self, x: np.ndarray) -> Given:
        return self._call(x.T if self._vectorized else x)

    def first_call(self, x: np.ndarray) -> Given:
        """The answer to a call of SciPy's, which is watched."""
        before = _global_random_state()
        answer = self._answer(x)
        # The watch does not see a library draw, and one more call would shift SciPy's numbers.
        self._draws = _global_random_state() != before
        # An array that the function has filled would count as an effect while we hold it.
        if isinstance(answer, np.ndarray | list):
            return copy.copy(answer)
        return answer

    def value(self, x: np.ndarray) -> float:
        """The value at one point, by a direct call."""
        return self.checked.python.measure_apart(x)[0]

    def side_effect(self) -> Fault | None:
        """What the first call has against tracing."""
        finding = self._call.side_effect()
        if finding is None and self._draws:
            finding = SideEffect("draws from NumPy's global random state", None)
        return None if finding is None else faults.unsafe(finding)

    def short_trace(self, most_operations: int) -> CompiledObjective | None:
        """One attempt at a trace, with nothing compiled."""
        try:
            with _FLOAT64.applied(), _at_most(most_operations):
                return self.checked.trace(next(self.checked.forms()))
        except Exception:
            return None

    def trace(self) -> CompiledObjective | Fault:
        """A trace with the arguments in whichever form allows one, and nothing compiled."""
        for form in self.checked.forms():
            try:
                with _FLOAT64.applied():
                    return self.checked.trace(form)
            except Exception as error:
                fault = faults.untraceable(error)
        return fault

    def compiled(self) -> CompiledObjective | Fault:
        """A trace that gives the values of direct calls, or why there is none."""
        try:
            with in_float64():
                return self.checked.compiled()
        except Exception as error:  # SciPy's own search may never come to that point
            return Fault(faults.summary(error), "To avoid this, let it return inf there")
