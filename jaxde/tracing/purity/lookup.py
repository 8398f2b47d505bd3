"""What a path in a frame's code stands for, found without running any of the user's code."""

import inspect
import types
from types import FrameType

from jaxde.tracing.purity.bytecode import Item, Path, Use

MOST_ITEMS = 200  # that are looked at in one container
C_METHODS = (types.MethodDescriptorType, types.WrapperDescriptorType)

# The fields of a class with slots, and of a named tuple.
_C_FIELDS = (types.MemberDescriptorType, type(vars(Item)["key"]))
_SWITCHES = (types.NoneType, bool, int)
_MISSING = object()


def _items(container: object, key: str | int | None) -> list[object]:
    if isinstance(container, dict):
        if key is not None and dict.__contains__(container, key):
            return [dict.__getitem__(container, key)]
        return list(dict.values(container))[:MOST_ITEMS]
    if isinstance(container, list | tuple):
        if isinstance(key, int) and -len(container) <= key < len(container):
            return [container[key]]
        return list(container[:MOST_ITEMS])
    return [container]


def _attribute(holder: object, name: str) -> object:
    """An attribute, found without running the user's code; or else its holder."""
    if isinstance(holder, types.ModuleType):
        return vars(holder).get(name, holder)
    found = inspect.getattr_static(holder, name, holder)
    if isinstance(holder, type):
        return found
    if isinstance(found, C_METHODS + _C_FIELDS):
        try:
            return found.__get__(holder)
        except (AttributeError, TypeError):  # an empty slot, or no method of the holder's
            return holder
    return holder if inspect.isdatadescriptor(found) else found


def resolve(path: Path, frame: FrameType) -> list[object]:
    """What the path may stand for in this frame. Where it cannot be followed, the last holder."""
    code = frame.f_code
    if path.name in (*code.co_varnames, *code.co_cellvars, *code.co_freevars):
        root = frame.f_locals.get(path.name, _MISSING)
    else:
        root = frame.f_globals.get(path.name, frame.f_builtins.get(path.name, _MISSING))
    found = [] if root is _MISSING else [root]
    for step in path.steps:
        if isinstance(step, Item):
            found = [item for holder in found for item in _items(holder, step.key)][:MOST_ITEMS]
        else:
            found = [_attribute(holder, step) for holder in found]
    return found


def is_switched_off(use: Use, frame: FrameType) -> bool:
    """Whether the line stands under a test such as `if verbose`, which is plainly false."""
    for flag in use.flags:
        values = resolve(flag, frame)
        if len(values) == 1 and type(values[0]) in _SWITCHES and not values[0]:
            return True
    return False
