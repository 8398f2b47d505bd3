"""Everything that decides a run: (problem data, settings, seed)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde._checks import MAX_COUNT, check_count, check_number
from jaxde._precision import current_float, is_traced
from jaxde.algorithms import Algorithm
from jaxde.core.stopping import Limits
from jaxde.problems.layout import Layout

EVALS_PER_VARIABLE = 10_000


class Space(NamedTuple):
    """Where the search goes. An integer variable owns half a unit either side of its values."""

    lower: Any
    upper: Any
    start_lower: Any
    start_upper: Any
    x0: Any = None
    integer: Any = None

    def decode(self, x: Array) -> Array:
        """The points that the objective sees."""
        if self.integer is None:
            return x
        whole = jnp.clip(jnp.round(x), self.lower + 0.5, self.upper - 0.5) + 0.0
        return jnp.where(self.integer, whole, x)


class Task(NamedTuple):
    """One run or, with a leading axis on `algorithm` and `key`, a batch of runs."""

    algorithm: Any
    key: Any  # the two words of a threefry key
    space: Any
    limits: Any
    floor: Any  # the least value of the objective, from which errors are measured
    objective: Any = None
    recorder: Any = None


BATCH_AXES = Task(algorithm=0, key=0, space=None, limits=None, floor=None)


def numbers(tree: Any) -> Any:
    """Python's numbers and NumPy's arrays at the present precision, with 32-bit integers."""

    def convert(leaf: Any) -> Any:
        xp: Any = jnp if is_traced(leaf) else np
        array = xp.asarray(leaf)
        with np.errstate(over="ignore"):
            kinds = {"f": current_float(), "i": np.dtype(np.int32)}
            return array.astype(kinds.get(array.dtype.kind, array.dtype))

    return jax.tree.map(convert, tree)


def seed_key(seed: Any) -> Any:
    """The key words of an integer seed, as `jax.random.key` makes them, or of a JAX key."""
    if isinstance(seed, jax.Array):
        if jnp.issubdtype(seed.dtype, jax.dtypes.prng_key):
            seed = jax.random.key_data(seed)
        if seed.shape == (2,) and seed.dtype == np.uint32:
            return seed
        if is_traced(seed):
            return jnp.array([0, 1], np.uint32) * seed.astype(np.uint32)
    return np.array([0, check_count("seed", seed, 0, 2**32 - 1)], np.uint32)


def _inward(name: str, box: Any) -> tuple[Any, Any]:
    """The ends at the present precision, rounded so as to stay inside the given ones."""
    low, high = numbers(box).T
    if is_traced(box):
        return low, high
    with np.errstate(over="ignore", invalid="ignore"):
        if (np.isfinite(box[:, 1] - box[:, 0]) & ~np.isfinite(high - low)).any():
            raise ValueError(f"{name} are too wide for {low.dtype}: use dtype='float64'.")
    inner_low = np.where(low < box[:, 0], np.nextafter(low, np.inf), low)
    inner_high = np.where(high > box[:, 1], np.nextafter(high, -np.inf), high)
    fits = inner_low <= inner_high
    return np.where(fits, inner_low, low), np.where(fits, inner_high, high)


def _widen(box: Any, integer: np.ndarray) -> Any:
    xp: Any = jnp if is_traced(box) else np
    whole = xp.stack([xp.ceil(box[:, 0]) - 0.5, xp.floor(box[:, 1]) + 0.5], axis=1)
    if xp is np and (empty := integer & (whole[:, 0] >= whole[:, 1])).any():
        raise ValueError(
            f"bounds[{empty.argmax()}] holds no integer: widen it, or fix integrality."
        )
    return xp.where(integer[:, None], whole, box)


def check_inside(name: str, points: Any, box: Any) -> None:
    """Refuse given points that lie outside the bounds."""
    if points is not None and not isinstance(points, str) and not is_traced((points, box)):
        outside = ~np.atleast_2d((points >= box[:, 0]) & (points <= box[:, 1])).all(axis=0)
        if outside.any():
            raise ValueError(
                f"{name} must lie inside the bounds; variable {outside.argmax()} does not."
            )


def make_space(
    box: Any, start: Any, x0: Any = None, integer: Any = None, layout: Layout | None = None
) -> Space:
    """The space for checked bounds and start bounds. `x0` and `integer` are in the layout."""
    layout = layout or Layout(None)
    if x0 is not None:
        x0 = layout.flatten("x0", x0, len(box))
        check_inside("x0", x0, box)
        x0 = x0.astype(current_float())
    if integer is not None:
        integer = layout.flatten("integrality", integer, len(box)).astype(bool)
        box, start = _widen(box, integer), _widen(start, integer)
    return Space(*_inward("bounds", box), *_inward("start_bounds", start), x0, integer)


def bind(algorithm: Any, box: Any) -> Algorithm:
    """The algorithm with its defaults filled in for these bounds."""
    if not isinstance(algorithm, Algorithm):
        raise ValueError(f"algorithm must be a value such as jaxde.DE(), not {algorithm!r}.")
    bound = algorithm.for_problem(len(box), 1)
    check_inside("start", bound.start, box)
    return bound


def make_limits(
    pop_size: int,
    n: int,
    max_evals: Any = None,
    max_generations: Any = None,
    target: Any = None,
    min_variance: Any = None,
    tol: Any = None,
) -> Limits:
    """Checked limits. The default budget is what `max_generations` needs, or else 10,000 n."""

    def optional(name: str, value: Any, low: float) -> Any:
        return value if value is None or is_traced(value) else check_number(name, value, low)

    generations = MAX_COUNT
    if max_generations is not None:
        generations = check_count("max_generations", max_generations, 0)
    if max_evals is None:
        needed = EVALS_PER_VARIABLE * n if max_generations is None else pop_size * (generations + 1)
        max_evals = min(needed, MAX_COUNT)
    if check_count("max_evals", max_evals) < pop_size:
        raise ValueError(
            f"max_evals = {int(max_evals)} is below one population of {pop_size}: "
            "raise max_evals or lower pop_size."
        )
    return Limits(
        max_evals=int(max_evals),
        max_generations=generations,
        target=-np.inf if target is None else optional("target", target, -np.inf),
        min_variance=optional("min_variance", min_variance, 0),
        tol=optional("tol", tol, 0),
    )
