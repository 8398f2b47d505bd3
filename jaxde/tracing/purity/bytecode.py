"""Find what a function's bytecode names and changes, whether or not a call runs that part.

The reader follows the interpreter's stack just far enough to know which variable an instruction
acts on. Instructions change with each Python, so the tests of this folder run on all of them.
"""

import collections
import dis
import enum
import functools
import inspect
import types
from types import CodeType, FrameType
from typing import NamedTuple

MAX_ITEMS = 200  # that are looked at in one container

_LOADS = ("LOAD_FAST", "LOAD_DEREF", "LOAD_GLOBAL", "LOAD_NAME")
_EXITS = ("JUMP_FORWARD", "JUMP_BACKWARD", "RETURN_VALUE", "RETURN_CONST", "RAISE_", "RERAISE")
_WITHOUT_RESULT = ("STORE_", "DELETE_", "POP_", "JUMP_", "END_FOR", "NOT_TAKEN", "NOP", "KW_NAMES")
_KEEPING_THE_TOP = ("EXTENDED_ARG", "GET_ITER", "TO_BOOL", "PRECALL")
# How far below the top of the stack an instruction finds the object that it changes.
_DEPTH_OF_CHANGED = {
    "STORE_ATTR": 1,
    "DELETE_ATTR": 1,
    "STORE_SUBSCR": 2,
    "DELETE_SUBSCR": 2,
    "STORE_SLICE": 3,
}


class Item(NamedTuple):
    """Stands for a subscript, by its key if that is a constant."""

    key: str | int | None = None


class Path(NamedTuple):
    """Names a variable, and the attributes and items taken of it, as in `model.layers[0]`."""

    name: str
    steps: tuple[str | Item, ...] = ()

    def __str__(self) -> str:
        attributes = [step for step in self.steps if isinstance(step, str)]
        return ".".join([self.name, *attributes])


class Action(enum.Enum):
    """Says what an instruction does."""

    NAME = enum.auto()
    NAME_IN_HANDLER = enum.auto()
    CHANGE = enum.auto()
    ASSIGN_GLOBAL = enum.auto()
    ASSIGN_NONLOCAL = enum.auto()
    MATCH_CLASS = enum.auto()
    TRY = enum.auto()
    WITH = enum.auto()


class Use(NamedTuple):
    """Records an action, and the instruction that takes it."""

    action: Action
    path: Path | None  # None where the object is the result of a computation
    line: int
    offset: int


_Value = Path | Item | None  # what the stack holds: a constant is an Item, and the unknown None


def _extend(value: _Value, step: str | Item) -> Path | None:
    return Path(value.name, (*value.steps, step)) if isinstance(value, Path) else None


class _Reader:
    """Reads one code object. The functions that it defines are read when they run.

    Attributes:
        uses: What its instructions do.
        successors: For each instruction's offset, those that may run next.
        flags: For each test such as `if verbose`, its path and where it leads if that is true.
    """

    def __init__(self, code: CodeType) -> None:
        self.uses: list[Use] = []
        self.successors: dict[int, list[int]] = collections.defaultdict(list)
        self.flags: dict[int, tuple[Path, int]] = {}
        self._code = code
        self._line = code.co_firstlineno
        self._offset = 0
        self._stack: list[_Value] = []
        self._stacks_at: dict[int, list[_Value]] = {}  # as each jump leaves it for its target
        self._bindings: dict[str, list[_Value]] = collections.defaultdict(list)
        self._stores: list[Use] = []
        self._handlers = 0  # that the present instruction is inside
        self._read(dis.Bytecode(code))

    def _pop(self) -> _Value:
        return self._stack.pop() if self._stack else None

    def _peek(self, depth: int) -> _Value:
        return self._stack[-depth] if depth <= len(self._stack) else None

    def _use(self, action: Action, value: _Value = None) -> Use:
        return Use(action, value if isinstance(value, Path) else None, self._line, self._offset)

    def _push_named(self, path: Path | None, slots: int = 1) -> None:
        # A callable may take two slots, in an order that depends on the version.
        self._stack += [path] * slots
        if path is not None:
            self.uses.append(self._use(Action.NAME, path))
            if self._handlers:
                self.uses.append(self._use(Action.NAME_IN_HANDLER, path))

    def _merge_stacks(self, falls_through: bool) -> None:
        """Take in the stack of whatever jumps to this instruction."""
        jumped = self._stacks_at.pop(self._offset, None)
        if jumped is None:
            return
        if falls_through:
            for depth in range(1, len(jumped) + 1):
                if jumped[-depth] != self._peek(depth):
                    jumped[-depth] = None
        self._stack = jumped

    def _note_jump(self, step: dis.Instruction, next_offset: int) -> None:
        self.successors[step.offset].append(step.argval)
        tested = self._peek(1)
        if isinstance(tested, Path) and "IF_TRUE" in step.opname:
            self.flags[step.offset] = (tested, step.argval)
        elif isinstance(tested, Path) and "IF_FALSE" in step.opname:
            self.flags[step.offset] = (tested, next_offset)
        if step.argval > step.offset:
            effect = dis.stack_effect(step.opcode, step.arg, jump=True)
            kept = self._stack[: max(len(self._stack) + effect, 0)] + [None] * effect
            if self._stacks_at.setdefault(step.argval, kept) != kept:
                self._stacks_at[step.argval] = [None] * len(kept)

    def _note_action(self, step: dis.Instruction) -> None:
        name = step.opname
        if name in _DEPTH_OF_CHANGED:
            self._stores.append(self._use(Action.CHANGE, self._peek(_DEPTH_OF_CHANGED[name])))
        elif name == "BINARY_OP" and step.argrepr.endswith("="):
            target = self._peek(2)
            # `a += b` changes an array or a list in place. `a[i] += b` also has a store of its own,
            # which must do where i is not known.
            if isinstance(target, Path) and Item() not in target.steps:
                self.uses.append(self._use(Action.CHANGE, target))
        elif name == "MATCH_CLASS":
            self.uses.append(self._use(Action.MATCH_CLASS))
        elif name in ("STORE_GLOBAL", "DELETE_GLOBAL"):
            self.uses.append(self._use(Action.ASSIGN_GLOBAL, Path(step.argval)))
        elif name in ("STORE_DEREF", "DELETE_DEREF") and step.argval in self._code.co_freevars:
            self.uses.append(self._use(Action.ASSIGN_NONLOCAL, Path(step.argval)))

    def _move_variables(self, step: dis.Instruction, effect: int) -> None:
        """Load or store variables. Since Python 3.13, one instruction can do two of these."""
        if not isinstance(step.argval, tuple):
            moves = [(step.opname, step.argval)]
        else:
            verbs = [word for word in step.opname.split("_") if word in ("LOAD", "STORE")]
            moves = list(zip(verbs, step.argval, strict=True))
            effect = 1
        for verb, name in moves:
            if verb.startswith("STORE"):
                self._bindings[name].append(self._pop())
            else:
                self._push_named(Path(name), slots=effect)

    def _follow(self, step: dis.Instruction) -> None:
        """Do to the stack what the instruction does."""
        name = step.opname
        effect = dis.stack_effect(step.opcode, step.arg, jump=False)
        if name.startswith((*_LOADS, "STORE_FAST", "STORE_DEREF")):
            self._move_variables(step, effect)
        elif name in ("LOAD_CONST", "LOAD_SMALL_INT", "LOAD_COMMON_CONSTANT"):
            self._stack.append(Item(step.argval if isinstance(step.argval, str | int) else None))
        elif name in ("LOAD_ATTR", "LOAD_METHOD"):
            self._push_named(_extend(self._pop(), step.argval), slots=1 + effect)
        elif name == "BINARY_SUBSCR" or (name == "BINARY_OP" and step.argrepr == "[]"):
            key = self._pop()
            self._push_named(_extend(self._pop(), key if isinstance(key, Item) else Item()))
        elif name == "BINARY_SLICE":  # of an array, that is a view
            del self._stack[-2:]
            self._push_named(_extend(self._pop(), Item()))
        elif name == "FOR_ITER":
            self._push_named(_extend(self._peek(1), Item()))
        elif name == "COPY":
            self._stack.append(self._peek(step.argval))
        elif name == "SWAP" and step.argval <= len(self._stack):
            stack = self._stack
            stack[-1], stack[-step.argval] = stack[-step.argval], stack[-1]
        elif name.startswith(_KEEPING_THE_TOP) and effect >= 0:
            self._stack += [self._peek(1)] * effect  # since Python 3.15 an iterator takes two slots
        elif effect > 0:
            self._stack += [None] * effect
        else:
            for _ in range(-effect):
                self._pop()
            if self._stack and not name.startswith((*_WITHOUT_RESULT, *_KEEPING_THE_TOP)):
                self._stack[-1] = None

    def _with_aliases(self, store: Use) -> list[Use]:
        """Add whatever else a variable that is assigned twice may have stood for at the store."""
        if store.path is None or len(self._bindings[store.path.name]) < 2:
            return [store]
        aliases = [one for one in self._bindings[store.path.name] if isinstance(one, Path)]
        paths = [Path(alias.name, alias.steps + store.path.steps) for alias in aliases]
        return [store, *(store._replace(path=path) for path in paths)]

    def _is_constant(self, name: str) -> bool:
        """Return True if a variable had its last value throughout, as far as this code shows."""
        values = self._bindings[name]
        if not values:
            return True
        count = self._code.co_argcount + self._code.co_kwonlyargcount
        if len(values) > 1 or name in self._code.co_varnames[:count]:
            return False
        if isinstance(values[0], Path):
            return Item() not in values[0].steps  # as for a loop's variable
        return values[0] is not None

    def _read(self, bytecode: dis.Bytecode) -> None:
        steps = list(bytecode)
        falls_through = True
        for before, step, after in zip(
            steps[:1] + steps, steps, steps[1:] + steps[:1], strict=False
        ):
            self._offset = step.offset
            self._line = _line_of(step) or _line_of(after) or self._line
            self._merge_stacks(falls_through)
            self._note_action(step)
            if step.opcode in dis.hasjrel:
                self._note_jump(step, after.offset)
            if step.opname == "PUSH_EXC_INFO":  # a handler begins
                self._handlers += 1
                is_with = after.opname == "WITH_EXCEPT_START"
                self.uses.append(self._use(Action.WITH if is_with else Action.TRY))
            elif step.opname == "POP_EXCEPT" and before.opname == "COPY":  # and ends
                self._handlers -= 1
            self._follow(step)
            falls_through = not step.opname.startswith(_EXITS)
            if falls_through:
                self.successors[step.offset].append(after.offset)

        for entry in bytecode.exception_entries:  # type: ignore[attr-defined]
            for offset in range(entry.start, entry.end, 2):
                self.successors[offset].append(entry.target)
        for store in self._stores:
            self.uses += self._with_aliases(store)
        self.flags = {
            at: flag for at, flag in self.flags.items() if self._is_constant(flag[0].name)
        }


def _line_of(step: dis.Instruction) -> int | None:
    return None if step.positions is None else step.positions.lineno


_read = functools.lru_cache(maxsize=1024)(_Reader)


def all_uses(code: CodeType) -> list[Use]:
    """List all that the code does, on any of its branches."""
    return _read(code).uses


@functools.lru_cache(maxsize=1024)
def _reachable_uses(code: CodeType, false_flags: tuple[int, ...]) -> list[Use]:
    reader = _read(code)
    reached = set()
    waiting = [0]
    while waiting:
        offset = waiting.pop()
        if offset not in reached:
            reached.add(offset)
            following = list(reader.successors.get(offset, ()))
            if offset in false_flags:
                following.remove(reader.flags[offset][1])
            waiting += following
    return [use for use in reader.uses if use.offset in reached]


def live_uses(frame: FrameType) -> list[Use]:
    """List what a frame's code does, but for lines that a false `if verbose` switches off."""
    reader = _read(frame.f_code)
    false_flags = []
    for offset, (path, _) in reader.flags.items():
        values = resolve(path, frame)
        if len(values) == 1 and type(values[0]) in (types.NoneType, bool, int) and not values[0]:
            false_flags.append(offset)
    return _reachable_uses(frame.f_code, tuple(false_flags)) if false_flags else reader.uses


# The methods of classes that are written in C, and the fields of slots and of named tuples.
_C_DESCRIPTORS = (
    types.MethodDescriptorType,
    types.WrapperDescriptorType,
    types.MemberDescriptorType,
    type(vars(Item)["key"]),
)
_MISSING = object()


def _items(container: object, key: str | int | None) -> list[object]:
    if isinstance(container, dict):
        if key is not None and dict.__contains__(container, key):
            return [dict.__getitem__(container, key)]
        return list(dict.values(container))[:MAX_ITEMS]
    if isinstance(container, list | tuple):
        if isinstance(key, int) and -len(container) <= key < len(container):
            return [container[key]]
        return list(container[:MAX_ITEMS])
    return [container]


def _attribute(holder: object, name: str) -> object:
    """Return an attribute if that runs none of the user's code, and else its holder."""
    if isinstance(holder, types.ModuleType):
        return vars(holder).get(name, holder)
    found = inspect.getattr_static(holder, name, holder)
    if isinstance(holder, type):
        return found
    if isinstance(found, _C_DESCRIPTORS):
        try:
            return found.__get__(holder)
        except (AttributeError, TypeError):  # an empty slot, or no method of the holder's
            return holder
    return holder if inspect.isdatadescriptor(found) else found


def resolve(path: Path, frame: FrameType) -> list[object]:
    """List what a path may stand for in a frame. Where it cannot be followed, give its holder."""
    code = frame.f_code
    if path.name in (*code.co_varnames, *code.co_cellvars, *code.co_freevars):
        root = frame.f_locals.get(path.name, _MISSING)
    else:
        root = frame.f_globals.get(path.name, frame.f_builtins.get(path.name, _MISSING))
    found = [] if root is _MISSING else [root]
    for step in path.steps:
        if isinstance(step, Item):
            found = [item for holder in found for item in _items(holder, step.key)][:MAX_ITEMS]
        else:
            found = [_attribute(holder, step) for holder in found]
    return found
