"""Declare and check the fields of a problem. Each option is declared here, and nowhere else."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from jaxde import _limits
from jaxde._checks import check_flag, check_number, match_name
from jaxde._precision import current_float, in_float64, is_traced
from jaxde._types import Given, Numbers, PyTree
from jaxde._warnings import AccuracyWarning, warn
from jaxde.compilation.own_code import is_built_in
from jaxde.machine.hardware import cores
from jaxde.spec.layout import Layout, start_box

Check = Callable[["ProblemSpec", str, Given], object]

_PER_POINT_OPTIONS = ("workers", "executor", "timeout", "on_error", "retries")
_LONGEST_WAIT = 1e8  # seconds, or three years; the system's timers overflow on far more


class BuiltInFunction:
    """Serves as a built-in problem's `fun`: a jitted function that, unlike `jit`'s, pickles."""

    __name__ = "Compiled"  # the default name of a problem that wraps one, which files hold

    def __init__(self, function: Callable[..., jax.Array], *leading: object) -> None:
        self._recipe = (function, *leading)
        self._program = jax.jit(functools.partial(function, *leading))

    def __call__(self, *arguments: PyTree) -> jax.Array:
        return self._program(*arguments)

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return BuiltInFunction, self._recipe


def _option(default: object, check: Check, *, saved_as: str | None) -> Any:
    """Declare an option, which `check(problem, name, value)` normalises or refuses.

    One that changes the search goes into the problem's fingerprint under the name `saved_as`,
    unless it has its default. So a new option leaves the fingerprints in old files as they are.
    """
    return dataclasses.field(default=default, metadata={"check": check, "saved_as": saved_as})


def _flag(problem: "ProblemSpec", name: str, value: Given) -> bool:
    return check_flag(name, value)


def _number(problem: "ProblemSpec", name: str, value: Given) -> float:
    return check_number(name, value)


def _tolerance(problem: "ProblemSpec", name: str, value: Given) -> float:
    return check_number(name, value, 0)


def _point(problem: "ProblemSpec", name: str, value: Given) -> Numbers:
    return problem._layout.flatten(name, value, problem.dim).astype(float)


def _box(problem: "ProblemSpec", name: str, value: Given) -> Numbers:
    return problem._layout.box(name, value)


def _flag_for_each_variable(problem: "ProblemSpec", name: str, value: Given) -> np.ndarray | None:
    return problem._layout.flags(name, value, problem.dim)


def _one_or_several(problem: "ProblemSpec", name: str, value: object) -> tuple[object, ...]:
    if isinstance(value, list | tuple):
        return tuple(value)
    return () if value is None else (value,)


def _map(problem: "ProblemSpec", name: str, value: object) -> object:
    if problem.vectorized or not callable(value):
        raise ValueError("map must be a function such as pool.map, without vectorized=True.")
    return value


def _workers(problem: "ProblemSpec", name: str, value: Given) -> int:
    if isinstance(value, int) and value == -1:  # as in SciPy
        return cores()
    if callable(value):
        raise ValueError("workers must be a number: pass a function such as pool.map as map=.")
    limit = _limits.PROCESSES if problem.executor is None else _limits.WORKERS
    return limit.count(name, value)


def _executor(problem: "ProblemSpec", name: str, value: object) -> object:
    if not callable(getattr(value, "submit", None)) or isinstance(value, type):
        raise ValueError(
            f"executor must be a concurrent.futures.Executor or a Dask client, not {value!r}."
        )
    if problem.map is not None:
        raise ValueError("executor and map each spread the calls: give one of them.")
    return value


def _timeout(problem: "ProblemSpec", name: str, value: Given) -> float:
    seconds = check_number(name, value, 0)
    if seconds == 0:
        raise ValueError("timeout must be above 0 seconds, or None for no limit.")
    return min(seconds, _LONGEST_WAIT)


def _on_error(problem: "ProblemSpec", name: str, value: object) -> str:
    if not isinstance(value, str):
        raise ValueError(f"on_error must be 'raise' or 'nan', not {value!r}.")
    return match_name(name, value, ("raise", "nan"))


def _retries(problem: "ProblemSpec", name: str, value: Given) -> int:
    return _limits.RETRIES.count(name, value, 0)


def _as_arguments(fun: Callable[..., Given], args: object, leading: int) -> tuple[object, ...]:
    """Return `args` as a tuple. A list is unpacked only if `fun` cannot take it as one argument."""
    if isinstance(args, tuple):
        return args
    if isinstance(args, list):
        try:
            inspect.signature(fun).bind(*range(leading), args)
        except TypeError:
            return tuple(args)
        except ValueError:  # it has no signature
            pass
    return (args,)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class ProblemSpec:
    """Holds and checks the fields of `Problem`, whose docstring describes them.

    What has a leading underscore is for all of jaxde, but not for its users.
    """

    fun: Callable[..., Any]
    bounds: PyTree
    args: PyTree = ()
    f_opt: float | None = 0.0
    _: dataclasses.KW_ONLY
    x_opt: PyTree = _option(None, _point, saved_as=None)
    name: str = ""
    # A fingerprint holds these two apart from the options, as it does the constraints.
    start_bounds: PyTree = _option(None, _box, saved_as=None)
    bias: float = _option(0.0, _number, saved_as=None)
    host: bool | None = _option(None, _flag, saved_as=None)
    vectorized: bool = _option(False, _flag, saved_as=None)
    map: Callable[..., Iterable[Any]] | None = _option(None, _map, saved_as=None)
    workers: int | None = _option(None, _workers, saved_as=None)
    executor: Executor | Any = _option(None, _executor, saved_as=None)  # or a Dask client
    timeout: float | None = _option(None, _timeout, saved_as=None)
    on_error: str = _option("raise", _on_error, saved_as=None)
    retries: int = _option(0, _retries, saved_as=None)
    constraints: Given = _option((), _one_or_several, saved_as=None)
    equality_tol: float = _option(1e-6, _tolerance, saved_as=None)
    integrality: PyTree = _option(None, _flag_for_each_variable, saved_as="integer")
    log_scale: PyTree = _option(None, _flag_for_each_variable, saved_as="log")
    noisy: bool = _option(False, _flag, saved_as="noisy")
    _layout: Layout = dataclasses.field(default_factory=Layout)
    _seeded: bool = False  # whether its data stands in for a suite's official data

    def __post_init__(self) -> None:
        if not callable(self.fun):
            raise ValueError(f"fun must be a function of one point, not {self.fun!r}.")
        fields = vars(self)  # the class is frozen for everyone else

        # `dataclasses.replace` passes flat bounds, and with them the layout that they had.
        written = Layout(self.bounds)
        if written.structured:
            fields["_layout"] = written
        fields["bounds"] = self._layout.box("bounds", self.bounds)
        if self._layout.structured and self._layout.size != self.dim:
            raise ValueError(
                f"bounds has {self.dim} pairs, but the problem has {self._layout.size} variables."
            )

        for option in _options():
            value = fields[option.name]
            if value is not None or option.default is not None:
                fields[option.name] = option.metadata["check"](self, option.name, value)

        fields["start_bounds"] = start_box(self.bounds, self.start_bounds)
        fields["args"] = _as_arguments(self.fun, self.args, leading=2 if self.noisy else 1)
        fields["name"] = str(self.name or getattr(self.fun, "__name__", type(self.fun).__name__))
        if self.f_opt is not None:
            fields["f_opt"] = check_number("f_opt", self.f_opt)
        self._mark_discrete_as_integer()
        self._resolve_host()

    def _mark_discrete_as_integer(self) -> None:
        columns = list(self._layout.discrete)
        if not columns:
            return
        flags = np.zeros(self.dim, bool) if self.integrality is None else self.integrality.copy()
        flags[columns] = True
        vars(self)["integrality"] = flags

        choices = list(self._layout.choices)
        if self.log_scale is not None and self.log_scale[choices].any():
            raise ValueError("a Choice has no scale: give log_scale a flag for each variable.")

    def _resolve_host(self) -> None:
        """Set `host` if an option needs calls from Python, and refuse options that conflict."""
        for name in (option.name for option in given_options(self)):
            if name in _PER_POINT_OPTIONS and self.vectorized:
                raise ValueError(
                    f"{name} is about calls at single points: leave it out with vectorized=True."
                )
            if name in (*_PER_POINT_OPTIONS, "map"):
                self._require_python(name)
        if self._layout.choices:
            self._require_python("a Choice")

    def _require_python(self, cause: str) -> None:
        if self.host is False:
            raise ValueError(
                f"{cause} needs a function that is called from Python: leave out host=False."
            )
        vars(self)["host"] = True

    def _called_here(self) -> Self:
        """Return a copy without the pool or executor, which may have been closed."""
        return dataclasses.replace(self, map=None, workers=None, executor=None, timeout=None)

    @property
    def _scored_choices(self) -> dict[int, int]:
        """Return the number of items, by column, of each `Choice` that has more than two."""
        sizes = {column: len(one.items) for column, one in self._layout.choices.items()}
        return {column: size for column, size in sizes.items() if size > 2}

    @property
    def _search_dim(self) -> int:
        """Return the number of coordinates that the search works in; see `Space`."""
        return self.dim + sum(size - 1 for size in self._scored_choices.values())

    @property
    def dim(self) -> int:
        """Return the number of variables, n."""
        return len(self.bounds)

    @property
    def _floor(self) -> float:
        """Return `f_opt` less the bias: the value of `fun` from which errors are measured."""
        return (self.f_opt or 0.0) - self.bias

    @property
    def _built_in(self) -> bool:
        """Return True if `fun` is jaxde's own object, and not a user's code in our wrapper."""
        return type(self.fun) is BuiltInFunction and is_built_in(self.fun._recipe[0])


def _options() -> list[dataclasses.Field[Given]]:
    return [field for field in dataclasses.fields(ProblemSpec) if "check" in field.metadata]


class GivenOption(NamedTuple):
    """Holds an option that differs from its default."""

    name: str
    saved_as: str | None
    value: Given


def given_options(problem: ProblemSpec) -> list[GivenOption]:
    """Return the options of a problem that differ from their defaults."""
    given = []
    for option in _options():
        value = getattr(problem, option.name)
        # An array, or anything else of another type, is no default.
        if type(value) is not type(option.default) or value != option.default:
            given.append(GivenOption(option.name, option.metadata["saved_as"], value))
    return given


_FEWEST_VALUES = 1000  # that a range must hold for its variable to count as resolved


def warn_if_unresolved(problem: ProblemSpec) -> None:
    """Warn if a variable's range holds too few numbers of the present precision."""
    if is_traced(problem.start_bounds):
        return
    low, high = problem.start_bounds.T
    gap = np.maximum(abs(low), abs(high)) * float(np.finfo(current_float()).eps)
    coarse = (high > low) & (high - low < _FEWEST_VALUES * gap)
    if problem.integrality is not None:
        coarse = np.where(problem.integrality, gap > 1, coarse)
    if not coarse.any():
        return

    index = coarse.argmax()
    ends = tuple(problem.start_bounds[index].tolist())
    remedy = "subtract the offset from that variable"
    if not in_float64():
        remedy = f"use float64 (dtype=, or under jit or vmap, jax.enable_x64), or {remedy}"
    warn(
        f"{current_float()} cannot resolve bounds[{index}] = {ends}, where its numbers lie about "
        f"{gap[index]:.2g} apart: {remedy}.",
        AccuracyWarning,
    )


def warn_if_below_optimum(problem: ProblemSpec, fun: float, least_error: float) -> None:
    """Warn if `fun`, a value without the bias, lies so far below `f_opt` as to disprove it."""
    if fun - problem._floor < least_error and not problem.noisy:
        warn(
            f"{problem.name!r} reached {fun + problem.bias:.6g}, far below its f_opt of "
            f"{problem.f_opt:g}. So its errors mean little, and such a run is no success: give "
            "the least value as f_opt (--f-opt), or f_opt=None to measure values.",
            AccuracyWarning,
        )
