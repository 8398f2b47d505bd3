"""Word the reasons why a trace cannot stand for a function, each with its remedy."""

import re
from typing import NamedTuple

import jax

from jaxde._precision import current_float
from jaxde.tracing.purity.check import users_location
from jaxde.tracing.purity.side_effects import SideEffect
from jaxde.tracing.traced import TraceTooLong

# A function that raises one of these needs a number where it has a tracer, in any precision.
NEEDS_NUMBERS = (jax.errors.JAXTypeError, jax.errors.JAXIndexError)

# JAX reports a callback's error as either, by whether the program has run before.
_RUN_ERRORS = (RuntimeError, ValueError)

_WRITE_FOR_JAX = "To go faster, write it with jax.numpy, using jnp.where for `if`"


class Fault(NamedTuple):
    """Says what is wrong, and what the user can do about it."""

    cause: str
    remedy: str
    lasting: bool = False  # whether another precision would fail too


# XLA may run a callback on a thread that has not got our precision.
WIDE_CALLBACK = Fault(
    "its callback must return float64, which is not turned on for the whole process",
    "To avoid this, call jax.config.update('jax_enable_x64', True) first",
)
UNREPEATABLE = Fault(
    "it gives different values for one point, and tracing would freeze its random numbers or "
    "its state",
    "To go faster, draw its noise with jax.random from the key that noisy=True passes",
    lasting=True,
)
CHANGED_BY_CALLBACK = Fault(
    "the callback has changed what it computes, which a compiled function would not notice",
    "To go faster, call minimize once for each form of the function",
    lasting=True,
)


class SwallowedError(Exception):
    """Says that the user's code caught an error of tracing, so the trace is its handler's."""


def summary(error: Exception) -> str:
    """Describe an error by its kind, its first line, and the user's line that it comes from."""
    first_line = str(error).strip().partition("\n")[0][:160]
    text = f"{type(error).__name__}: {first_line}".rstrip(".: ")
    return str(SideEffect(f"raises {text}", users_location(error)))


def has_side_effect(effect: SideEffect) -> Fault:
    """Report a side effect, which a trace would lose or would have on a tracer."""
    remedy = "To go faster, let it do nothing but compute its value, with jax.numpy"
    return Fault(str(effect), remedy, lasting=True)


def untraceable(error: Exception) -> Fault:
    """Report an error of tracing, in a function whose direct call has worked."""
    if isinstance(error, SwallowedError):
        return Fault(str(error), _WRITE_FOR_JAX, lasting=True)
    if isinstance(error, TraceTooLong):
        remedy = "To go faster, write its long loops with lax.scan, or with whole arrays"
        return Fault(f"{error}, which are too many to compile", remedy, lasting=True)
    cause = f"JAX cannot trace it in {current_float()} ({summary(error)})"
    if isinstance(error, NEEDS_NUMBERS):
        return Fault(cause, _WRITE_FOR_JAX, lasting=True)
    if re.search(r"dtype|(float|int|complex)\d+", str(error)):  # it mixes precisions
        return Fault(cause, "To avoid this, let its arrays take their type from x")
    return Fault(cause, _WRITE_FOR_JAX)


def unbatchable(error: Exception) -> Fault:
    """Report a function that can be traced, but not as part of the search's executable."""
    text = str(error).strip()
    if re.search(r"callback|equinox", text, re.IGNORECASE) and isinstance(error, _RUN_ERRORS):
        # The text is a whole traceback, in which the solver's own error comes last.
        said = re.findall(r"^\s*[\w.]*(?:Error|Exception)\w*: .*", text, re.MULTILINE)
        reason = (said or text.splitlines())[-1].strip()[:160].rstrip(".")
        return Fault(
            f"it raised an error at one of the points that were tried ({reason})",
            "To go faster, let it return NaN where it fails, as diffrax can with throw=False. To "
            "count its errors as NaN, pass on_error='nan'",
        )
    if re.search(r"device|shard", text):
        return Fault(
            f"JAX cannot run it for many points on one device in {current_float()} "
            f"({summary(error)})",
            "To avoid this, keep it to one device",
        )
    return Fault(
        f"JAX cannot run it for many points at once in {current_float()} ({summary(error)})",
        "To avoid this, let it work under jax.jit and jax.vmap",
    )


def other_random_numbers() -> Fault:
    """Report random draws that depend on the precision, as 64 bits are not 32 with more digits."""
    return Fault(
        f"jax.random draws other numbers for it in {current_float()}",
        "To avoid this, draw them once and pass them in args",
    )


def differs(mismatch: str) -> Fault:
    """Report that the trace and a direct call differ."""
    return Fault(
        f"once traced, {mismatch}",
        "To avoid this, look for an index out of range, an overflow, missing values, or state that "
        "changes between calls",
    )
