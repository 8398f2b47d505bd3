"""SciPy's arguments in jaxde's terms, with the errors and warnings that SciPy gives for them."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from jaxde._warnings import warn
from jaxde.objective.space import Space

_BAD_BOUNDS = (
    "bounds should be a sequence containing finite real valued (min, max) pairs for each value in x"
)
_BAD_MUTATION = (
    "The mutation constant must be a float in U[0, 2), or specified as a tuple(min, max) where "
    "min < max and min, max are in U[0, 2)."
)
_BAD_INIT = (
    "The population initialization method must be one of 'latinhypercube', 'sobol', 'halton' or "
    "'random', or an array of shape (S, N) where N is the number of parameters and S > 4"
)


def generator(rng: Any, seed: Any) -> np.random.Generator | np.random.RandomState:
    """The random numbers. Without a seed they follow `np.random.seed`, as SciPy's do."""
    if seed is not None and rng is not None:
        raise TypeError(
            "differential_evolution() got multiple values for argument now known as `rng`"
        )
    given = seed if rng is None else rng
    if given is None or given is np.random:
        return np.random.RandomState(np.random.randint(2**32, size=4, dtype=np.uint32))
    if isinstance(given, np.random.Generator | np.random.RandomState):
        return given
    if rng is not None:
        return np.random.default_rng(given)
    if not isinstance(given, int | np.integer):
        raise ValueError(f"{given!r} cannot be used to seed a numpy.random.RandomState instance")
    return np.random.RandomState(given)


def box(bounds: Any, integrality: Any) -> tuple[np.ndarray, np.ndarray]:
    """The bounds as an (n, 2) array, and which variables are integers."""
    if hasattr(bounds, "lb"):
        bounds = np.stack(np.broadcast_arrays(bounds.lb, bounds.ub), axis=-1)
    pairs = np.array(bounds, dtype=float)
    if pairs.ndim != 2 or pairs.shape[1] != 2 or not np.isfinite(pairs).all():
        raise ValueError(_BAD_BOUNDS)
    pairs = np.sort(pairs)
    integer = np.broadcast_to(False if integrality is None else integrality, len(pairs))
    if not np.isin(integer, (0, 1)).all():
        raise ValueError("integrality must be True or False for each variable, not their indices.")
    if (integer.astype(bool) & (np.ceil(pairs[:, 0]) > np.floor(pairs[:, 1]))).any():
        raise ValueError(
            "One of the integrality constraints does not have any possible integer values "
            "between the lower/upper bounds."
        )
    return pairs, integer.astype(bool)


def dither(mutation: Any) -> tuple[float, float]:
    """The range from which F is drawn."""
    ends = np.array(mutation, float).ravel()
    if not 1 <= len(ends) <= 2 or not (
        np.isfinite(ends).all() and (ends >= 0).all() and (ends < 2).all()
    ):
        raise ValueError(_BAD_MUTATION)
    return ends.min(), ends.max()


def schedule(updating: str, workers: Any, vectorized: bool) -> tuple[bool, bool]:
    """Whether updating is immediate, and whether the function is vectorized, after overrides."""
    if updating not in ("immediate", "deferred"):
        raise ValueError(f"updating must be 'immediate' or 'deferred', not {updating!r}.")
    immediate, parallel = updating == "immediate", workers != 1
    overridden = "keyword has overridden updating='immediate' to updating='deferred'"
    if parallel and immediate:
        warn(f"differential_evolution: the 'workers' {overridden}", UserWarning)
    if parallel and vectorized:
        warn(
            "differential_evolution: the 'workers' keyword overrides the 'vectorized' keyword",
            UserWarning,
        )
    elif vectorized and immediate:
        warn(f"differential_evolution: the 'vectorized' {overridden}", UserWarning)
    return immediate and not (parallel or vectorized), bool(vectorized) and not parallel


def _unit_points(init: str, size: int, n: int, rng: Any) -> np.ndarray:
    if init == "random":
        return rng.uniform(size=(size, n))
    if init == "latinhypercube":
        return (
            np.argsort(rng.uniform(size=(size, n)), axis=0) + rng.uniform(size=(size, n))
        ) / size
    if init not in ("sobol", "halton"):
        raise ValueError(_BAD_INIT)
    from scipy.stats import qmc  # slow to import

    if init == "sobol":
        return qmc.Sobol(n, seed=rng).random_base2((size - 1).bit_length())
    return qmc.Halton(n, seed=rng).random(size)


def first_population(init: Any, popsize: int, x0: Any, space: Space, rng: Any) -> np.ndarray:
    """The first points, in the search's coordinates."""
    lower, upper = space.lower, space.upper
    if isinstance(init, str):
        size = max(5, popsize * max(1, int(np.sum(upper > lower))))
        points = lower + _unit_points(init, size, len(lower), rng) * (upper - lower)
    else:
        points = np.array(init, dtype=float)
        if points.ndim != 2 or len(points) < 5 or points.shape[1] != len(lower):
            raise ValueError(
                "The population supplied needs to have shape (S, len(x)), where S > 4."
            )
    points = np.clip(points, lower, upper)
    if x0 is not None:
        points[0] = x0
        if not ((points[0] >= lower) & (points[0] <= upper)).all():
            raise ValueError("Some entries in x0 lay outside the specified bounds")
    return points


def with_result(callback: Callable[..., Any]) -> Callable[[OptimizeResult], Any]:
    """Either form of callback, as a function of the result so far."""
    if set(inspect.signature(callback).parameters) == {"intermediate_result"}:
        return lambda result: callback(intermediate_result=result)
    return lambda result: callback(np.copy(result.x), result.convergence)
