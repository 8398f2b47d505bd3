"""Choose how functions are evaluated: the fastest way that is known to be safe."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

from jaxde._warnings import FallbackWarning, warn
from jaxde.machine.jax_config import JaxConfig
from jaxde.objective.checking import CheckedFunction
from jaxde.objective.faults import Fault
from jaxde.objective.protocol import Objective

Answer = TypeVar("Answer")

_MAX_MESSAGES = 3  # in one warning


class Choice(NamedTuple):
    """Holds the JAX settings under which a search runs, and each function's objective."""

    config: JaxConfig
    objectives: list[Objective]


def _try_all(functions: list[CheckedFunction], x64: bool) -> list[Objective | Fault]:
    with JaxConfig(x64).applied():
        return [one.python if one.problem.host else one.compiled() for one in functions]


def _any_fault(outcomes: list[Objective | Fault]) -> bool:
    return any(isinstance(outcome, Fault) for outcome in outcomes)


def _python_warning(name: str, fault: Fault) -> str:
    return (
        f"The function {name!r} is called from Python, which is slower, because {fault.cause}. "
        f"{fault.remedy}. To keep it as it is, without this warning, pass host=True (--host)."
    )


def _precision_warning(name: str, fault: Fault, x64: bool) -> str:
    dtype = "float64" if x64 else "float32"
    return (
        f"The function {name!r} is searched in {dtype}, your own JAX precision, because "
        f"{fault.cause}. {fault.remedy}. To keep it as it is, without this warning, pass "
        f"dtype={dtype!r}."
    )


def choose_form(
    functions: list[CheckedFunction], x64: bool, precision_is_fixed: bool, quiet: bool = False
) -> Choice:
    """Trace in the wanted precision, or else in the caller's, or else call from Python.

    All functions of a sweep share a precision, which is changed only if every one then compiles.
    """
    first_tries = outcomes = _try_all(functions, x64)
    callers_x64 = functions[0].caller.x64
    if _any_fault(outcomes) and callers_x64 != x64 and not precision_is_fixed:
        second_tries = _try_all(functions, callers_x64)
        if not _any_fault(second_tries):
            outcomes = second_tries
            x64 = callers_x64

    objectives: list[Objective] = []
    messages = []
    for function, outcome, first_try in zip(functions, outcomes, first_tries, strict=True):
        name = function.problem.name
        if not isinstance(outcome, Fault):
            objectives.append(outcome)
            if isinstance(first_try, Fault):
                messages.append(_precision_warning(name, first_try, x64))
        elif function.problem.host is False:
            raise TypeError(
                f"host=False cannot be obeyed for {name!r}, because {outcome.cause}. "
                "Pass host=True (--host), or leave host out."
            )
        else:
            objectives.append(function.python)
            messages.append(_python_warning(name, outcome))
    if messages and not quiet:
        warn(" ".join(messages[:_MAX_MESSAGES]), FallbackWarning)
    return Choice(JaxConfig(x64), objectives)


def until_confirmed(
    search: Callable[[list[Objective]], Answer | None],
    functions: list[CheckedFunction],
    x64: bool,
    precision_is_fixed: bool,
) -> Answer:
    """Search with the fastest objectives, and again with the next best if a trace proves wrong.

    `search` returns None when a direct call has contradicted a trace, which rules that trace out.
    """
    while True:
        config, objectives = choose_form(functions, x64, precision_is_fixed)
        with config.applied():
            answer = search(objectives)
        if answer is not None:
            return answer
