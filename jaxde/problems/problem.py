"""Define `Problem`: a function to minimise, with its bounds, options and traits."""

import dataclasses
import math
import re
from collections.abc import Mapping
from typing import TypeAlias

import jax
import numpy as np

from jaxde._types import Numbers, PyTree
from jaxde.objective.problem_call import values_at
from jaxde.problems import functions
from jaxde.spec.problem import BuiltInFunction, ProblemSpec

Trait: TypeAlias = str | float

CLASSIC_NAME = re.compile(r"(shifted )?(rotated )?(\w+)(?: \(instance (\d+)\))?")
BBOB_NAME = re.compile(r"bbob-f(\d+)-i(\d+)")
CEC_NAME = re.compile(r"(cec\d+)(?:-(\d+-\d+))?-f(\d+)(?: \(seeded instance (\d+)\))?( symmetric)?")

_UNROTATED = re.compile(r"bbob-f([1-5]|8|20)|cec2005-f9|cec2008-.*|cec2017-f6")
_RESERVED = ("problem", "algorithm", "setting", "seed")


def built_in_traits(name: str, dim: int) -> dict[str, Trait]:
    """Return the traits that a built-in problem's name states. Older files hold only the name."""
    instance: Trait
    if found := BBOB_NAME.fullmatch(name):
        function, instance = f"bbob-f{found[1]}", int(found[2])
        shift, rotate = True, not _UNROTATED.fullmatch(function)
    elif found := CEC_NAME.fullmatch(name):
        function = re.sub(r" \(.*\)", "", name)
        instance = int(found[4]) if found[4] else "official"
        shift, rotate = not name.startswith("cec2008-f7"), not _UNROTATED.fullmatch(function)
    elif (found := CLASSIC_NAME.fullmatch(name)) and hasattr(functions, found[3]):
        function, instance = found[3], int(found[4] or 0)
        shift, rotate = bool(found[1]), bool(found[2])
    else:
        return {}
    return {
        "function": function,
        "dim": dim,
        "instance": instance,
        "shift": shift,
        "rotate": rotate,
    }


def own_traits(traits: Mapping[str, Trait]) -> dict[str, Trait]:
    """Return the traits that the user gave, without the dimension or a built-in problem's."""
    built_in = {"function", "dim", "instance", "shift", "rotate"}
    left_out = built_in if traits.keys() >= built_in else {"dim"}
    return {name: value for name, value in traits.items() if name not in left_out}


def _check_traits(given: object) -> dict[str, Trait]:
    """Return the traits as a dict of plain values, which a table and a file can hold."""
    if not isinstance(given, Mapping) or not all(isinstance(name, str) for name in given):
        raise ValueError(f"traits must be a dict such as {{'noise': 0.1}}, not {given!r}.")
    traits = {}
    for name, value in given.items():
        if name in _RESERVED:
            raise ValueError(f"a study has its own column {name!r}: give the trait another name.")
        plain = np.asarray(value).item() if getattr(value, "ndim", None) == 0 else value
        if not isinstance(plain, str | int | float) or (type(plain) is float and math.isnan(plain)):
            raise ValueError(
                f"the trait {name!r} must be a number, a text, True or False; not {value!r}."
            )
        traits[name] = plain
    return traits


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Problem(ProblemSpec):
    """Describes the problem of minimising `fun(x, *args) + bias` inside `bounds`.

    Args:
        fun: Maps one point to a scalar.
        bounds: (low, high) pairs, an (n, 2) array, `scipy.optimize.Bounds`, or a dict or other
            pytree of (low, high), whose structure x then has. An `Integer` or a `Choice` may stand
            for a pair. They are kept as an (n, 2) array.
        args: Further arguments of `fun`. New arrays of the same shape do not compile again.
        f_opt: The least value, from which errors are measured. With None, errors are values.
        x_opt: Where the least value is reached, if known.
        name: What results call the problem. Default: the function's name.
        start_bounds: Where the first population lies. Default: the bounds.
        bias: A constant that is added after the search, so that float32 does not drown in it.
        host: True calls `fun` from Python, and False insists on compiling it. By default `fun`
            is compiled if that is known to be safe.
        vectorized: `fun` maps points of shape (m, n) to m values. It must treat the rows
            independently, since a sweep passes the rows of many runs at once.
        map: Evaluates a population as `map(function, points)`, as a pool's does. Implies `host`.
        workers: How many calls run at once: in a pool of processes, unless `executor` or `map` is
            given. -1 means one for each core. This and the next four imply `host`.
        executor: A `concurrent.futures.Executor` or a Dask client that makes the calls.
        timeout: The seconds that one call may take.
        on_error: "raise", or "nan" to count a call that fails as NaN and go on.
        retries: How often a failed call is tried again before `on_error` applies. A point costs
            one evaluation of the budget, however many tries it takes.
        constraints: SciPy's `LinearConstraint`, `NonlinearConstraint` or dicts, one or a list.
        equality_tol: How far a row with lb = ub may be missed and still count as met.
        integrality: True for each variable that must be a whole number.
        log_scale: True, or True for each variable, to search its logarithm.
        noisy: `fun(x, key, *args)` gets a fresh JAX key for each evaluation.
        traits: Numbers, texts or flags that describe the problem, such as `{"noise": 0.1}`. A study
            can be selected, compared and plotted by them. A built-in problem has `function`, `dim`,
            `instance`, `shift` and `rotate`.

    Examples:
        >>> import jaxde
        >>> problem = jaxde.Problem(lambda x, a: ((x - a) ** 2).sum(), [(-5, 5)] * 2, args=(1.0,))
        >>> problem.dim, float(problem([1, 3]))
        (2, 4.0)
    """

    traits: Mapping[str, Trait] = dataclasses.field(default_factory=dict, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set_traits(self.traits)

    def __setstate__(self, attributes: dict[str, object]) -> None:
        vars(self).update(attributes)
        if "traits" not in attributes:  # pickled by an earlier release
            self._set_traits({})

    def _set_traits(self, given: object) -> None:
        traits = _check_traits({} if given is None else given)
        if traits.get("dim", self.dim) != self.dim:
            if "function" not in traits:
                raise ValueError(
                    f"the trait 'dim' is {traits['dim']!r}, but there are {self.dim} variables."
                )
            traits["dim"] = self.dim  # a built-in problem's copy with other bounds
        own = built_in_traits(self.name, self.dim) if isinstance(self.fun, BuiltInFunction) else {}
        vars(self)["traits"] = own | traits

    def __repr__(self) -> str:
        return f"<Problem {self.name!r}, n = {self.dim}>"

    def __call__(self, x: PyTree, key: jax.Array | None = None) -> Numbers:
        """Evaluate the problem at a point, or at each row of a matrix.

        Args:
            x: A point in the structure of the bounds, or an array of shape (n,) or (m, n).
            key: A JAX key, which a noisy problem needs and no other takes.

        Returns:
            The value with its bias, or m values; in float64, unless under the caller's `jit`.
        """
        if self._layout.structured and not isinstance(x, np.ndarray | jax.Array):
            x = self._layout.flatten("x", x, self.dim)
        if np.shape(x)[-1:] != (self.dim,) or np.ndim(x) > 2:
            raise ValueError(
                f"x must have shape ({self.dim},) or (m, {self.dim}), not {np.shape(x)}."
            )
        if self.noisy == (key is None):
            raise ValueError("a noisy problem is called as problem(x, key), and no other is.")
        return values_at(self, x, key)
