"""Find code in a user's class that nothing uses, so that another algorithm runs than was meant."""

import dataclasses
import difflib
import functools
import inspect
from collections.abc import Iterator

import jax
import numpy as np
from jax import Array

from jaxde import parts
from jaxde._code_names import names_in
from jaxde._precision import current_float
from jaxde._types import Given
from jaxde.compilation.own_code import is_built_in
from jaxde.core import identity
from jaxde.parts import Algorithm, Context
from jaxde.spec.values import Values

# The loop uses these only for some requests, such as one with a `tol`.
_USED_ON_OCCASION = """
    arrange capacities check_size converged default_size fixed_controls for_problem immediate
    implied_settings min_size pop_size rows_needed start trim
""".split()
_PROPERTIES = (property, functools.cached_property)
_BUDGET = 1000  # for each variable


def _users_members(kind: type) -> Iterator[tuple[str, Given]]:
    for owner in kind.__mro__:
        if issubclass(owner, Algorithm) and not is_built_in(owner):
            for name, member in vars(owner).items():
                if not name.startswith("__"):
                    yield name, member


def _inherited(kind: type) -> dict[str, Given]:
    """Return the members that jaxde's own classes define, as the user's class finds them."""
    owners = [owner for owner in reversed(kind.__mro__) if is_built_in(owner)]
    return {name: member for owner in owners for name, member in vars(owner).items()}


def names_in_methods(kind: type) -> set[str]:
    """Return the names that the user's methods mention, but not each one's own name."""
    return {one for name, member in _users_members(kind) for one in names_in(member) - {name}}


def _names_read(algorithm: Algorithm, n: int) -> set[str]:
    """Return the attributes that are read while all of a run's methods are traced."""
    read = set()

    def noting(self: Algorithm, name: str) -> Given:
        read.add(name)
        return object.__getattribute__(self, name)

    bound = algorithm.for_problem(n, _BUDGET * n)
    watcher: type = parts.algorithm(
        type(type(bound).__name__, (type(bound),), {"__getattribute__": noting})
    )
    watched: Algorithm = object.__new__(watcher)
    vars(watched).update(vars(bound))

    def run(x: Array, key_data: Array, count: Array) -> None:
        number = x[0, 0]
        context = Context(x[0], x[0], count, count, count, number)
        identity.every_answer(
            watched, identity.Inputs(key_data, x, number, Values(number), context)
        )

    x = jax.ShapeDtypeStruct((bound.pop_size, n), current_float())
    jax.eval_shape(run, x, np.zeros(2, np.uint32), np.int32(0))
    return read


def _remedy(name: str, inherited: dict[str, Given]) -> str:
    if name in inherited:
        callers = [
            f"`{other}`"
            for other, member in inherited.items()
            if other != name and not other.startswith("_") and name in names_in(member)
        ]
        if name == "trial":
            return (
                "The `ask` that it has makes its trials without it. Override `ask` instead or, in "
                "JADE's family, `mutant`, `crossover_for`, `pbest` or `draw`."
            )
        by = f" by the inherited {' or '.join(callers)}" if callers else ""
        return f"It is used{by} only, and not with these methods and settings: use or delete it."
    public = [other for other in inherited if not other.startswith("__")]
    nearest = difflib.get_close_matches(name, public, n=1, cutoff=0.7)
    if nearest:
        return f"Did you mean `{nearest[0]}`?"
    return "Use it, delete it, or move it out of the class."


def _idle_members(algorithm: Algorithm, n: int) -> list[str]:
    kind = type(algorithm)
    members = dict(_users_members(kind))
    if not members:
        return []
    inherited = _inherited(kind)
    settings = {field.name for field in dataclasses.fields(algorithm)}
    used = {*_USED_ON_OCCASION, *_names_read(algorithm, n), *names_in_methods(kind)}
    if "ask" in members and type(algorithm).immediate is not Algorithm.immediate:
        used.add("trial")  # under another setting

    faults = []
    for name, member in members.items():
        is_code = inspect.isroutine(member) or isinstance(member, _PROPERTIES)
        if name in used or (name in inherited and name in settings):
            continue
        if is_code:
            faults.append(f"Nothing calls its `{name}`. {_remedy(name, inherited)}")
        # Any other constant may serve the class's own definition.
        elif name in settings or difflib.get_close_matches(name, inherited, cutoff=0.85):
            faults.append(f"Nothing reads its `{name}`. {_remedy(name, inherited)}")
    return faults


def faults_of_the_class(algorithm: Algorithm, n: int) -> list[str]:
    """Return the faults that show without a run, also of the algorithm inside Islands."""
    faults = _idle_members(algorithm, n)
    for inner in algorithm._settings().values():
        if isinstance(inner, Algorithm):
            faults += faults_of_the_class(inner, n)
    return faults
