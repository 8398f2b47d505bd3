"""Find the functions and the names that a piece of code holds."""

import inspect
import types
from collections.abc import Iterator


def nested_code(code: types.CodeType) -> Iterator[types.CodeType]:
    """Yield a code object, and those of the functions which it defines."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from nested_code(constant)


def names_in(member: object) -> set[str]:
    """Return the names that a method's or a property's code mentions."""
    for wrapper in ("fget", "func", "__func__"):
        member = getattr(member, wrapper, member)
    code = getattr(inspect.unwrap(member), "__code__", None) if callable(member) else None
    if code is None:
        return set()
    return {name for inner in nested_code(code) for name in inner.co_names}
