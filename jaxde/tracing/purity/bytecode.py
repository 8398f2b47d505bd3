"""What a function's bytecode names and changes, whether or not a call runs that part.

It follows the interpreter's stack just far enough to know which variable an instruction acts on.
An instruction that it does not know gives an unknown value, so a new Python errs on the safe side.
"""

import collections
import dataclasses
import dis
import functools
from types import CodeType
from typing import NamedTuple

_LOADS = ("LOAD_FAST", "LOAD_DEREF", "LOAD_GLOBAL", "LOAD_NAME")
_EXITS = ("JUMP_FORWARD", "JUMP_BACKWARD", "RETURN_", "RAISE_", "RERAISE")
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
    """A subscript, by its key if that is a constant."""

    key: str | int | None = None


class Path(NamedTuple):
    """A variable, and the attributes and items that are taken of it, as in `model.layers[0]`."""

    name: str
    steps: tuple[str | Item, ...] = ()

    def __str__(self) -> str:
        attributes = [step for step in self.steps if isinstance(step, str)]
        return ".".join([self.name, *attributes])


class Use(NamedTuple):
    """A path on a line. `flags` are the paths that must be true for that line to run."""

    path: Path | None  # None where the object is the result of a computation
    line: int
    flags: tuple[Path, ...]


@dataclasses.dataclass
class Reading:
    """What one code object does."""

    named: list[Use] = dataclasses.field(default_factory=list)
    named_in_handlers: list[Use] = dataclasses.field(default_factory=list)
    changed: list[Use] = dataclasses.field(default_factory=list)
    assigned_globals: list[Use] = dataclasses.field(default_factory=list)
    assigned_nonlocals: list[Use] = dataclasses.field(default_factory=list)
    class_patterns: list[Use] = dataclasses.field(default_factory=list)
    with_blocks: int = 0
    try_lines: list[int] = dataclasses.field(default_factory=list)


_Value = Path | Item | None  # what the stack holds: a constant is an Item, and the unknown None


def _extended(value: _Value, step: str | Item) -> Path | None:
    if isinstance(value, Path):
        return Path(value.name, (*value.steps, step))
    return None


class _Reader:
    def __init__(self, code: CodeType) -> None:
        self.reading = Reading()
        self._code = code
        self._line = code.co_firstlineno
        self._stack: list[_Value] = []
        self._stacks_at: dict[int, list[_Value]] = {}  # as each jump leaves it for its target
        self._flags_until: list[tuple[Path, int]] = []
        self._bindings: dict[str, list[_Value]] = collections.defaultdict(list)
        self._stores: list[Use] = []
        self._handlers = 0  # that the present instruction is inside

    def _pop(self) -> _Value:
        return self._stack.pop() if self._stack else None

    def _peek(self, depth: int) -> _Value:
        return self._stack[-depth] if depth <= len(self._stack) else None

    def _use(self, value: _Value) -> Use:
        flags = tuple(flag for flag, _ in self._flags_until)
        return Use(value if isinstance(value, Path) else None, self._line, flags)

    def _push_named(self, path: Path | None, slots: int = 1) -> None:
        # A callable may take two slots, in an order that depends on the version.
        self._stack += [path] * slots
        if path is not None:
            self.reading.named.append(self._use(path))
            if self._handlers:
                self.reading.named_in_handlers.append(self._use(path))

    def _arrive(self, offset: int, falls_through: bool) -> None:
        """Take in whatever jumps to this instruction."""
        self._flags_until = [(flag, end) for flag, end in self._flags_until if offset < end]
        jumped = self._stacks_at.pop(offset, None)
        if jumped is None:
            return
        if falls_through:
            for depth in range(1, len(jumped) + 1):
                if jumped[-depth] != self._peek(depth):
                    jumped[-depth] = None
        self._stack = jumped

    def _note_jump(self, step: dis.Instruction) -> None:
        tested = self._peek(1)
        if step.opname.startswith("POP_JUMP") and step.opname.endswith("IF_FALSE"):
            # In `if a or b`, an earlier jump enters the block whatever this flag says.
            entered_otherwise = any(target < step.argval for target in self._stacks_at)
            if isinstance(tested, Path) and not entered_otherwise:
                self._flags_until.append((tested, step.argval))
        if step.argval > step.offset:
            effect = dis.stack_effect(step.opcode, step.arg, jump=True)
            kept = self._stack[: max(len(self._stack) + effect, 0)] + [None] * effect
            if self._stacks_at.setdefault(step.argval, kept) != kept:
                self._stacks_at[step.argval] = [None] * len(kept)

    def _note_deed(self, step: dis.Instruction) -> None:
        name = step.opname
        if name in _DEPTH_OF_CHANGED:
            self._stores.append(self._use(self._peek(_DEPTH_OF_CHANGED[name])))
        elif name == "BINARY_OP" and step.argrepr.endswith("="):
            target = self._peek(2)
            # `a += b` changes an array or a list in place. `a[i] += b` also has a store of its own,
            # which must do where i is not known.
            if isinstance(target, Path) and Item() not in target.steps:
                self.reading.changed.append(self._use(target))
        elif name == "MATCH_CLASS":
            self.reading.class_patterns.append(self._use(None))
        elif name in ("STORE_GLOBAL", "DELETE_GLOBAL"):
            self.reading.assigned_globals.append(self._use(Path(step.argval)))
        elif name in ("STORE_DEREF", "DELETE_DEREF") and step.argval in self._code.co_freevars:
            self.reading.assigned_nonlocals.append(self._use(Path(step.argval)))

    def _move_variables(self, step: dis.Instruction, effect: int) -> None:
        """Load or store variables. Since Python 3.13, one instruction can do two of these."""
        if not isinstance(step.argval, tuple):
            actions = [(step.opname, step.argval)]
        else:
            verbs = [word for word in step.opname.split("_") if word in ("LOAD", "STORE")]
            actions = list(zip(verbs, step.argval, strict=True))
            effect = 1
        for verb, name in actions:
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
        elif name in ("LOAD_CONST", "LOAD_SMALL_INT"):
            self._stack.append(Item(step.argval if isinstance(step.argval, str | int) else None))
        elif name in ("LOAD_ATTR", "LOAD_METHOD"):
            self._push_named(_extended(self._pop(), step.argval), slots=1 + effect)
        elif name == "BINARY_SUBSCR" or (name == "BINARY_OP" and step.argrepr == "[]"):
            key = self._pop()
            self._push_named(_extended(self._pop(), key if isinstance(key, Item) else Item()))
        elif name == "BINARY_SLICE":  # of an array, that is a view
            del self._stack[-2:]
            self._push_named(_extended(self._pop(), Item()))
        elif name == "FOR_ITER":
            self._push_named(_extended(self._peek(1), Item()))
        elif name == "COPY":
            self._stack.append(self._peek(step.argval))
        elif name == "SWAP" and step.argval <= len(self._stack):
            stack = self._stack
            stack[-1], stack[-step.argval] = stack[-step.argval], stack[-1]
        elif effect > 0:
            self._stack += [None] * effect
        else:
            for _ in range(-effect):
                self._pop()
            if self._stack and not name.startswith((*_WITHOUT_RESULT, *_KEEPING_THE_TOP)):
                self._stack[-1] = None

    def _with_aliases(self, store: Use) -> list[Use]:
        """A variable that is assigned twice may have stood for something else at the store."""
        if store.path is None or len(self._bindings[store.path.name]) < 2:
            return [store]
        aliases = [one for one in self._bindings[store.path.name] if isinstance(one, Path)]
        paths = [Path(alias.name, alias.steps + store.path.steps) for alias in aliases]
        return [store, *(store._replace(path=path) for path in paths)]

    def _is_steady(self, flag: Path) -> bool:
        """Whether the variable had its last value throughout, as far as this code shows."""
        values = self._bindings[flag.name]
        if not values:
            return True
        count = self._code.co_argcount + self._code.co_kwonlyargcount
        if len(values) > 1 or flag.name in self._code.co_varnames[:count]:
            return False
        if isinstance(values[0], Path):
            return Item() not in values[0].steps  # as for a loop's variable
        return values[0] is not None

    def _keep_steady_flags(self, uses: list[Use]) -> None:
        uses[:] = [use._replace(flags=tuple(filter(self._is_steady, use.flags))) for use in uses]

    def read(self) -> Reading:
        steps = list(dis.get_instructions(self._code))
        falls_through = True
        for place, step in enumerate(steps):
            if step.positions is not None and step.positions.lineno is not None:
                self._line = step.positions.lineno
            self._arrive(step.offset, falls_through)
            self._note_deed(step)
            if step.opcode in dis.hasjrel:
                self._note_jump(step)
            if step.opname == "PUSH_EXC_INFO":  # a handler begins
                self._handlers += 1
                if steps[place + 1].opname == "WITH_EXCEPT_START":
                    self.reading.with_blocks += 1
                else:
                    self.reading.try_lines.append(_line_of(steps[place:], self._line))
            elif step.opname == "POP_EXCEPT" and steps[place - 1].opname == "COPY":  # and ends
                self._handlers -= 1
            self._follow(step)
            falls_through = not step.opname.startswith(_EXITS)
        for store in self._stores:
            self.reading.changed += self._with_aliases(store)
        for uses in (self.reading.named, self.reading.named_in_handlers, self.reading.changed):
            self._keep_steady_flags(uses)
        self._keep_steady_flags(self.reading.assigned_globals)
        self._keep_steady_flags(self.reading.assigned_nonlocals)
        return self.reading


def _line_of(steps: list[dis.Instruction], otherwise: int) -> int:
    lines = (step.positions.lineno for step in steps if step.positions is not None)
    return next((line for line in lines if line is not None), otherwise)


@functools.lru_cache(maxsize=1024)
def read(code: CodeType) -> Reading:
    """What the code names and changes. The functions that it defines are read when they run."""
    return _Reader(code).read()
