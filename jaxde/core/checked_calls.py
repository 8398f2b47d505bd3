"""Call an algorithm's methods, with errors that say what a user's algorithm must change."""

import contextlib
import functools
import inspect
import numbers
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple, TypeVar

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde._precision import current_float
from jaxde._types import Numbers, PyTree
from jaxde.evaluation.direct_call import as_keys
from jaxde.objective.faults import NEEDS_NUMBERS
from jaxde.operators.population import HasValues, Source, on_missing
from jaxde.parts import Algorithm, Context, Population, State, Trials
from jaxde.spec.values import Values

Answer = TypeVar("Answer")
Points = TypeVar("Points", Trials, Population)


class _ValuesAsLeaves(HasValues):
    def tree_flatten(self: PyTree) -> tuple[tuple[PyTree, ...], None]:
        return (*self, self.values, self.violations), None

    @classmethod
    def tree_unflatten(cls: PyTree, _: None, children: Sequence[PyTree]) -> PyTree:
        *fields, values, violations = children
        return cls(*fields)._attach(lambda: (values, violations))


@jax.tree_util.register_pytree_node_class
class _EvaluatedTrials(Trials, _ValuesAsLeaves):
    pass


@jax.tree_util.register_pytree_node_class
class _EvaluatedPopulation(Population, _ValuesAsLeaves):
    def _replace(self, **changes: PyTree) -> Population:  # type: ignore[override]
        return Population(*self)._attach(self._compute_values)._replace(**changes)


class _TraceAgain(BaseException):
    """Ends a trace. It is no `Exception`, so that `getattr` or an `except` cannot hide it."""


def _without_values(tree: PyTree) -> PyTree:
    """Return a method's answer with the plain types that a state has."""

    def plain(node: PyTree) -> PyTree:
        if isinstance(node, _EvaluatedTrials):
            return Trials(*node)
        if isinstance(node, _EvaluatedPopulation):
            return Population(*node)
        return node

    return jax.tree.map(plain, tree, is_leaf=lambda node: isinstance(node, _ValuesAsLeaves))


def _values_and_violations(values: Values, fitness: Array) -> tuple[Array, Array]:
    """Return both as the fitness is: infinite for a NaN, and NaN for a point not evaluated."""

    def marked(column: Array) -> Array:
        return jnp.where(jnp.isnan(fitness), jnp.nan, jnp.where(jnp.isnan(column), jnp.inf, column))

    violations = jnp.zeros_like(fitness) if values.violation is None else values.violation
    return marked(values.fun), marked(violations)


def _call_with_values(
    method: Callable[[Points], Answer], points: Points, values: Values, fitness: Array
) -> Answer:
    """Return `method(points)`, for points that have their `values` and `violations`.

    The method gets an ordinary `Population` or `Trials` with the two attached, so that it can map
    over that and others of its type together. But `vmap` and `tree.map` rebuild a tuple from its
    fields alone. If a rebuilt tuple is asked for either, the method is traced again, with a
    subclass whose leaves include the two.
    """
    source: Source = functools.partial(_values_and_violations, values, fitness)
    are_lost = False

    def trace_again(asked: HasValues) -> None:
        nonlocal are_lost
        if type(asked) is type(points):
            are_lost = True
            raise _TraceAgain

    token = on_missing.set(trace_again)
    try:
        answer = method(type(points)(*points)._attach(source))
        if not are_lost:  # a bare `except` may have caught the signal
            return answer
    except (_TraceAgain, Exception):
        if not are_lost:
            raise
    finally:
        on_missing.reset(token)

    kind = _EvaluatedTrials if isinstance(points, Trials) else _EvaluatedPopulation
    evaluated = kind.tree_unflatten(None, (*points, *source()))
    return _without_values(method(evaluated))


@contextlib.contextmanager
def _explained(algorithm: Algorithm, method: str) -> Iterator[None]:
    try:
        yield
    except NEEDS_NUMBERS as error:
        raise TypeError(
            f"{type(algorithm).__name__}.{method} uses an array where Python needs a plain value, "
            "as in an `if`, a `range`, a slice or a NumPy call. That may be in an operator or a "
            "schedule that it was given; the error above shows the line. Settings made by "
            "parts.number, the state and the context are arrays there. Use jnp.where and "
            "jax.numpy, or declare the setting with parts.flag, choice, count or "
            "number(..., traced=False)."
        ) from error
    except AttributeError as error:
        lacks_values = error.name in ("values", "violations") and isinstance(error.obj, HasValues)
        if lacks_values and method in ("init", "tell"):
            raise TypeError(str(error)) from error
        raise


@contextlib.contextmanager
def _contract(algorithm: Algorithm, method: str, rule: str) -> Iterator[None]:
    try:
        yield
    except AssertionError as error:
        detail = str(error).rpartition("failed: ")[2].strip()
        raise ValueError(f"{type(algorithm).__name__}.{method} {rule} ({detail})") from None


def _completed(
    algorithm: Algorithm, method: str, trials: object, like: Array, has_targets: bool = True
) -> Trials:
    """Check the trials for the points `like`, and fill in what the algorithm left out."""
    if not isinstance(trials, Trials):
        raise TypeError(
            f"{type(algorithm).__name__}.{method} must return parts.Trials(x), "
            f"not a {type(trials).__name__}."
        )
    rule = f"must return Trials whose x has shape {like.shape}, a trial for each key: use jax.vmap"
    with _contract(algorithm, method, rule):
        chex.assert_shape(jnp.asarray(trials.x), like.shape)
        chex.assert_tree_shape_prefix(trials, like.shape[:-1])
    x = jnp.asarray(trials.x, like.dtype)
    targets = trials.targets
    if targets is None:
        targets = like
    mutated = trials.mutated
    if mutated is None:
        mutated = jnp.mean(x != targets, axis=-1)
        if trials.targets is None and not has_targets:
            mutated = jnp.full_like(mutated, jnp.nan)
    return Trials(x, targets, jnp.asarray(mutated, x.dtype), trials.controls or {})


def start(algorithm: Algorithm, key: Array, lower: Array, upper: Array) -> Array:
    """Return the first points of an algorithm whose `start` is a function."""
    assert callable(algorithm.start)
    shape = (algorithm.pop_size, len(lower))
    rule = f"must be a function (key, size, lower, upper) that returns points of shape {shape}"
    try:
        inspect.signature(algorithm.start).bind(key, shape[0], lower, upper)
    except TypeError:
        raise TypeError(f"{type(algorithm).__name__}.start {rule}.") from None
    with _explained(algorithm, "start"):
        x = jnp.asarray(algorithm.start(key, shape[0], lower, upper), lower.dtype)
    with _contract(algorithm, "start", rule):
        chex.assert_shape(x, shape)
    return x


def init(algorithm: Algorithm, keys: Array, population: Population, values: Values) -> State:
    """Call `algorithm.init`, and make every leaf an array of a definite type."""
    with _explained(algorithm, "init"):
        method = functools.partial(algorithm.init, keys)
        state = _call_with_values(method, population, values, population.fitness)
    if not isinstance(state, State):
        raise TypeError(
            f"{type(algorithm).__name__}.init must return parts.State(population, ...)."
        )
    if state.traits:
        rule = "must give `traits` a row a member: put the rest in `memory`"
        with _contract(algorithm, "init", rule):
            chex.assert_tree_shape_prefix(state.traits, keys.shape)
    # A Python number has a weak type, which would change in the first generation.
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.asarray(leaf).dtype), state)


def asks(algorithm: Algorithm, state: State) -> tuple[int, Numbers]:
    """Call `algorithm.asks`, and refuse plain numbers that cannot be true."""
    with _explained(algorithm, "asks"):
        answer = algorithm.asks(state)
    subject = f"{type(algorithm).__name__}.asks"
    is_pair = isinstance(answer, tuple | list) and len(answer) == 2
    if not is_pair or not isinstance(answer[0], numbers.Integral):
        raise TypeError(
            f"{subject} must return (rows, count), where rows is a Python int, since it fixes a "
            "shape. Only count may be an array."
        )
    rows, count = answer
    if np.shape(count) or not jnp.issubdtype(jnp.result_type(count), np.integer):
        raise TypeError(f"{subject} must give one whole number as its count: use astype(int).")
    if rows < 1 or (isinstance(count, numbers.Integral) and not 1 <= int(count) <= rows):
        raise ValueError(
            f"{subject} counts {count} evaluations for {rows} rows, but each evaluation is one "
            "row: give a count from 1 to the rows. For more trials, give more rows."
        )
    if algorithm.immediate and rows != len(state.population.x):
        raise ValueError(f"{subject} must give a row for each member under immediate updating.")
    return int(rows), count


def measures(algorithm: Algorithm, state: State) -> dict[str, Numbers]:
    """Call `algorithm.measures`, and check that each measure is one number."""
    with _explained(algorithm, "measures"):
        found = algorithm.measures(state)
    subject = f"{type(algorithm).__name__}.measures"
    if not isinstance(found, Mapping) or not all(isinstance(name, str) for name in found):
        raise TypeError(f"{subject} must return a dict of names and numbers.")
    for name, value in found.items():
        if not isinstance(value, numbers.Real | jax.Array | np.generic) or np.shape(value):
            raise ValueError(
                f"{subject} must give one number for {name!r}: reduce it, for example with a mean."
            )
    return dict(found)


def ask(algorithm: Algorithm, keys: Array, state: State, context: Context) -> Trials:
    """Call `algorithm.ask`, and complete the trials."""
    with _explained(algorithm, "ask"):
        trials = algorithm.ask(keys, state, context)
    members = state.population.x
    if len(keys) <= len(members):
        return _completed(algorithm, "ask", trials, members[: len(keys)])
    # Nothing says whom these trials challenge.
    unknown = jnp.full((len(keys), members.shape[1]), jnp.nan, members.dtype)
    return _completed(algorithm, "ask", trials, unknown, has_targets=False)


def trial(algorithm: Algorithm, key: Array, i: Array, state: State, context: Context) -> Trials:
    """Call `algorithm.trial`, and complete the trial."""
    with _explained(algorithm, "trial"):
        made = algorithm.trial(key, i, state, context)
    return _completed(algorithm, "trial", made, state.population.x[i])


def _in_type_of(old: Array, new: Numbers) -> Array:
    """Cast a number to the type that the state has, unless that would drop its fraction."""
    if jax.typeof(old) == jax.typeof(new):
        return new
    if np.can_cast(jnp.asarray(new).dtype, old.dtype, "same_kind"):
        return jnp.asarray(new, old.dtype)
    return jnp.asarray(new)


def tell(
    algorithm: Algorithm,
    keys: Array,
    state: State,
    trials: Trials,
    values: Values,
    fitness: Array,
    context: Context,
) -> tuple[State, Array]:
    """Call `algorithm.tell`, and check that the state keeps its shapes and types."""

    def method(trials: Trials) -> tuple[State, Array]:
        return algorithm.tell(keys, state, trials, fitness, context)

    with _explained(algorithm, "tell"):
        told = _call_with_values(method, trials, values, fitness)
    if isinstance(told, State) or not (isinstance(told, tuple) and isinstance(told[0], State)):
        raise TypeError(f"{type(algorithm).__name__}.tell must return (state, accepted).")
    new_state, accepted, *_ = told

    rule = (
        "changed the state's shape or type, which must stay as `init` made them: start each array "
        "at its full size and final type, and use a mask or parts.resize for what varies"
    )
    with _contract(algorithm, "tell", rule):
        chex.assert_trees_all_equal_structs(state, new_state)
        new_state = jax.tree.map(_in_type_of, state, new_state)
        chex.assert_trees_all_equal_shapes_and_dtypes(state, new_state)
    with _contract(algorithm, "tell", "must return as `accepted` True or False for each trial"):
        chex.assert_shape(jnp.asarray(accepted), keys.shape)
    return new_state, jnp.asarray(accepted, bool)


class Outline(NamedTuple):
    """Holds the rows of an algorithm's asks, and the names of what can be recorded."""

    rows: int
    controls: list[str]
    measures: list[str]


def keys_from(key_data: Array, rows: int) -> Array:
    """Return `rows` copies of the key that has these words."""
    return as_keys(jnp.broadcast_to(key_data, (rows, 2)))


def trials_of(algorithm: Algorithm, keys: Array, state: State, context: Context) -> Trials:
    """Return a generation's trials, by the method that the loop would call."""
    if not algorithm.immediate:
        return ask(algorithm, keys, state, context)

    def trial_for(key: Array, i: Array) -> Trials:
        return trial(algorithm, key, i, state, context)

    return jax.vmap(trial_for)(keys, jnp.arange(len(keys), dtype=np.int32))


def outline(algorithm: Algorithm, n: int) -> Outline:
    """Return the outline of an algorithm that `bind` returned, on n variables."""
    found = []

    def first_generation(algorithm: Algorithm, x: Array, key_data: Array, count: Array) -> None:
        keys = keys_from(key_data, len(x))
        state = init(algorithm, keys, Population(x, x[:, 0]), Values(x[:, 0]))
        rows, _ = asks(algorithm, state)
        context = Context(x[0], x[0], count, count, count, x[0, 0])
        trials = trials_of(algorithm, keys_from(key_data, rows), state, context)
        measured = measures(algorithm, state)
        found.append(Outline(rows, list(trials.controls), list(measured)))

    x = jax.ShapeDtypeStruct((algorithm.pop_size, n), current_float())
    jax.eval_shape(first_generation, algorithm, x, np.zeros(2, np.uint32), np.int32(0))
    return found[0]
