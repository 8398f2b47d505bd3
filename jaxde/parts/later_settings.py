"""Add settings to a released class, without taking a name that a user's subclass already has."""

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import Any

from jaxde._code_names import names_in

_FIELDS = "__dataclass_fields__"


def added_later(field: Any) -> Any:
    """Mark a setting that the released class lacked."""
    return dataclasses.field(default=field.default, metadata={**field.metadata, "later": True})


def is_later(field: dataclasses.Field | None) -> bool:
    """Return True for a setting that was added later, and False for a subclass's namesake."""
    return field is not None and "later" in field.metadata


def _is_inherited(cls: type, field: dataclasses.Field) -> bool:
    """Return True if the class leaves a setting alone, or only gives it a valid default."""
    name = field.name
    if not is_later(getattr(cls, _FIELDS).get(name)):  # a base has taken the name
        return False
    mixins = [base for base in cls.__mro__[1:] if _FIELDS not in vars(base)]
    if any(name in vars(mixin) for mixin in mixins):
        return False
    if name not in vars(cls):
        return True
    if any(name in names_in(member) for member in vars(cls).values()):
        return False
    try:
        field.metadata["check"](name, vars(cls)[name])
    except ValueError:
        return False
    return True


@contextlib.contextmanager
def leaving_own_names(cls: type) -> Iterator[None]:
    """Hide from a class, while it is declared, the later settings whose names it has a use for.

    `dataclass` has no other way to drop a base's field and its place among the arguments.
    """
    whole = {base: vars(base)[_FIELDS] for base in cls.__mro__[1:] if _FIELDS in vars(base)}
    later = [field for fields in whole.values() for field in fields.values() if is_later(field)]
    hidden = [field for field in later if not _is_inherited(cls, field)]
    try:
        for base, fields in whole.items():
            setattr(base, _FIELDS, {name: one for name, one in fields.items() if one not in hidden})
        yield
    finally:
        for base, fields in whole.items():
            setattr(base, _FIELDS, fields)


def put_last(cls: type) -> None:
    """List the later settings after all others, in tables and in print."""
    fields = getattr(cls, _FIELDS).items()
    setattr(cls, _FIELDS, dict(sorted(fields, key=lambda item: is_later(item[1]))))
