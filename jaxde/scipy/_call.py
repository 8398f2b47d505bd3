"""Define `differential_evolution`, which chooses between SciPy's search and the compiled one.

SciPy always begins. So it checks the arguments itself, and the purity check observes SciPy's own
first call of the function. If SciPy continues, nothing extra has been drawn or evaluated.
"""

import functools
import inspect
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import ParamSpec, TypeAlias

import numpy as np
import scipy.optimize
from numpy.typing import ArrayLike
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeResult

from jaxde._interrupts import interruptible
from jaxde._precision import under_transformation
from jaxde._types import Given
from jaxde._warnings import FallbackWarning, warn
from jaxde.machine.forks import jax_is_lost
from jaxde.objective.compiled import CompiledObjective
from jaxde.objective.faults import Fault
from jaxde.scipy._arguments import Arguments, Settings
from jaxde.scipy._function import Function
from jaxde.scipy._search import CompiledSearch
from jaxde.spec.values import real_numbers
from jaxde.tracing.purity import libraries

Parameters = ParamSpec("Parameters")
Seed: TypeAlias = int | np.random.Generator | np.random.RandomState | np.random.SeedSequence | None
Constraint: TypeAlias = Bounds | LinearConstraint | NonlinearConstraint

# The choice rests on counts alone, so that a seed always repeats its run. A step is one piece of
# work in Python: SciPy making a trial, or JAX dispatching an operation.
_MIN_STEPS = 45_000  # in SciPy's whole search
_MAX_OPERATIONS = 1000  # to compile, for each step of an evaluation
_MAX_NUMBERS = 40_000  # to compute, for each step of an evaluation
_STEPS_OF_A_LOOP = 1000  # outside jit, JAX compiles a loop or a branch again in nearly every call

_CALLS_A_POLISHER = (1, 17)  # the first release of SciPy that does


def _expected_trials(settings: Settings) -> float:
    """Estimate a search's trials at 40 generations a variable. A deferred one counts a quarter."""
    generations = min(settings.maxiter, 40 * len(settings.box))
    trials = settings.algorithm.pop_size * (1 + generations)
    return trials if settings.algorithm.immediate else trials / 4


def _dispatches(settings: Settings, objective: CompiledObjective) -> float:
    """Count the steps that direct calls of a JAX function take for one point."""
    names = [equation.primitive.name for equation in objective.value.code.jaxpr.eqns]
    steps = sum(_STEPS_OF_A_LOOP if name in ("scan", "while", "cond") else 1 for name in names)
    return steps / settings.algorithm.pop_size if settings.vectorized else steps


def _is_worth_compiling(settings: Settings, objective: CompiledObjective, steps: float) -> bool:
    """Return True if the search is long and the function small, given an evaluation's steps."""
    return (
        _expected_trials(settings) * steps >= _MIN_STEPS
        and objective.length <= _MAX_OPERATIONS * steps
        and objective.work <= _MAX_NUMBERS * steps
    )


class _TakeOver(BaseException):
    """Unwinds SciPy's search, past its handlers, with a compiled search or an error to raise."""

    def __init__(self, outcome: CompiledSearch | Exception) -> None:
        self.outcome = outcome


def _refusal(cause: str, kind: type[Exception] = ValueError) -> Exception:
    """Return the error for a `compile=True` that cannot be obeyed."""
    return kind(f"compile=True cannot be obeyed, because {cause}. Leave compile out.")


def _warn_of(fault: Fault) -> None:
    """Warn of a fallback from the user's line, which lies beyond SciPy's frames and ours."""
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


def _compile_if_worthwhile(
    function: Function, settings: Settings
) -> CompiledObjective | Fault | None:
    """Return the compiled function, a fault that forbids it, or None if SciPy should be faster."""
    if not function.written_for_jax and _expected_trials(settings) < _MIN_STEPS:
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
        traced = function.short_trace(_MAX_OPERATIONS)
    if not isinstance(traced, CompiledObjective):
        return traced
    steps = 1 + (_dispatches(settings, traced) if function.written_for_jax else 0)
    return function.compiled() if _is_worth_compiling(settings, traced, steps) else None


class _Interceptor:
    """Replaces the function in SciPy's search, and chooses the search during the first call."""

    def __init__(self, call: Arguments, required: bool) -> None:
        self._call = call
        self._required = required
        self._next: Callable[..., Given] = self._first

    def evaluate(self, x: np.ndarray, *args: Given) -> Given:
        """Evaluate the user's function for SciPy."""
        return self._next(x, *args)

    def _first(self, x: np.ndarray, *args: Given) -> Given:
        func = self._next = self._call.values["func"]
        try:
            settings = Settings.of(self._call)
            function = Function(func, args, settings, self._required)
        except (TypeError, ValueError) as error:
            if self._required:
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
        """Raise `_TakeOver` to compile or to refuse. Return to let SciPy continue."""
        form: CompiledObjective | Fault | None
        if self._required:
            form = function.compiled()
        else:
            form = _compile_if_worthwhile(function, settings)
        if isinstance(form, CompiledObjective):
            raise _TakeOver(CompiledSearch(self._call, settings, function, form, self._required))
        if form is not None and self._required:
            raise _TakeOver(_refusal(form.cause, TypeError))
        if form is not None and function.written_for_jax:
            _warn_of(form)


def _polish_with(
    func: Callable[..., Given], polish: Callable[..., Given], _: object, x: Given, **options: Given
) -> Given:
    """Call the user's polisher with their own function, where SciPy would pass the interceptor."""
    return polish(func, x, **options)


def _reason_not_to_compile(call: Arguments) -> str | None:
    """Return what rules compiling out whatever the function is, or None."""
    if jax_is_lost():
        return "this process was forked from one that had already used JAX, which would hang in it"
    if under_transformation():
        return "the call is made under jit or vmap, where only jaxde.minimize works"
    return call.needs_python()


def _as_searched_by_scipy(call: Arguments, result: OptimizeResult) -> OptimizeResult:
    """Return SciPy's result, and say so if that release has taken a polisher for True."""
    release = np.lib.NumpyVersion(scipy.__version__)
    if callable(call.values["polish"]) and (release.major, release.minor) < _CALLS_A_POLISHER:
        warn(
            f"SciPy {scipy.__version__} made this search, and polished with its own method, since "
            "it takes a function as polish for True. Upgrade SciPy, or pass compile=True.",
            FallbackWarning,
        )
    return result


def _search(call: Arguments, required: bool) -> OptimizeResult:
    """Run the compiled search if it is safe and expected to be faster, and otherwise SciPy's."""
    reason = _reason_not_to_compile(call)
    if reason is not None and required:
        raise _refusal(reason)
    if reason is not None:
        return _as_searched_by_scipy(call, call.call_scipy())

    changes: dict[str, Given] = {"func": _Interceptor(call, required).evaluate}
    polish = call.values["polish"]
    if callable(polish):
        changes["polish"] = functools.partial(_polish_with, call.values["func"], polish)
    try:
        result = call.call_scipy(**changes)
    except _TakeOver as taken:
        outcome = taken.outcome
    else:
        if not required:
            return _as_searched_by_scipy(call, result)
        outcome = _refusal("the function does not return real numbers", TypeError)
    if isinstance(outcome, Exception):
        raise outcome
    return outcome.run()


def _drop_in(
    declared: Callable[Parameters, OptimizeResult],
) -> Callable[Parameters, OptimizeResult]:
    """Implement the declared signature by a function that sees how each argument was passed."""
    signature = inspect.signature(declared)

    @functools.wraps(declared)
    def body(*positional: Given, **named: Given) -> OptimizeResult:
        compile_option = named.pop("compile", None)
        if not isinstance(compile_option, bool | np.bool_ | None):
            raise ValueError(f"compile must be True, False or None, not {compile_option!r}.")
        try:
            call = Arguments.of(signature, positional, named)
        except TypeError:
            if compile_option:
                raise
            call = None  # SciPy words the error, or is a newer release that knows the argument
        if call is None or (compile_option is not None and not compile_option):
            return scipy.optimize.differential_evolution(*positional, **named)
        return _search(call, required=bool(compile_option))

    return body


@interruptible
@_drop_in
def differential_evolution(
    func: Callable[..., ArrayLike],
    bounds: ArrayLike | Bounds,
    args: Sequence[object] = (),
    strategy: str | Callable[..., np.ndarray] = "best1bin",
    maxiter: int | None = 1000,
    popsize: int = 15,
    tol: float = 0.01,
    mutation: float | tuple[float, float] = (0.5, 1),
    recombination: float = 0.7,
    rng: Seed = None,
    callback: Callable[..., object] | None = None,
    disp: bool = False,
    polish: bool | Callable[..., OptimizeResult] = True,
    init: str | ArrayLike = "latinhypercube",
    atol: float = 0,
    updating: str = "immediate",
    workers: int | Callable[..., Iterable[ArrayLike]] = 1,
    constraints: Constraint | Sequence[Constraint] = (),
    x0: ArrayLike | None = None,
    *,
    integrality: ArrayLike | None = None,
    vectorized: bool = False,
    seed: Seed = None,
    compile: bool | None = None,
) -> OptimizeResult:
    """Minimise a function as `scipy.optimize.differential_evolution` does.

    The search is compiled where that is safe and expected to be faster. Any other call is handed to
    SciPy, and gives SciPy's result for its seed. Every argument but `compile` is SciPy's.
    docs/scipy.md says what is compiled, and what differs then.

    Args:
        compile: True compiles the search, or raises an error that says why it cannot. False is
            SciPy's own call.

    Returns:
        SciPy's `OptimizeResult`, with `x`, `fun`, `nfev`, `nit`, `success`, `message`, `population`
        and `population_energies`, and `jac` if polishing improved the result.

    Examples:
        >>> from jaxde.scipy import differential_evolution
        >>> def bowl(x):
        ...     return ((x - 1) ** 2).sum() + 5
        >>> differential_evolution(bowl, [(-5, 5)] * 3, rng=0).x.round(5)
        array([1., 1., 1.])
    """
