"""Define differentiable problems of many variables, and run jaxde and basin hopping on them."""

import contextlib
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.optimize import basinhopping

import jaxde

_CALLS_PER_VARIABLE = 500  # each may bring a gradient
_INPUTS = np.linspace(-1, 1, 64)
_CENTRE = np.random.default_rng(0).uniform(-3, 3, 200)


def _squared_distances(points: Array) -> Array:
    """Return the squared distance between each pair of rows."""
    first, second = np.triu_indices(len(points), 1)
    return jnp.sum((points[first] - points[second]) ** 2, axis=1)


def _lennard_jones(x: Array) -> Array:
    """Return the energy of a cluster of atoms (Wales and Doye 1997)."""
    attraction = _squared_distances(x.reshape(-1, 3)) ** -3
    return 4 * jnp.sum(attraction * (attraction - 1))


def _thomson(x: Array) -> Array:
    """Return the energy of equal charges on a sphere."""
    directions = x.reshape(-1, 3)
    on_sphere = directions / jnp.linalg.norm(directions, axis=1, keepdims=True)
    return jnp.sum(jax.lax.rsqrt(_squared_distances(on_sphere)))


def _rosenbrock(x: Array) -> Array:
    head, tail = x[:-1], x[1:]
    return jnp.sum(100 * (tail - head**2) ** 2 + (head - 1) ** 2)


def _network(x: Array) -> Array:
    """Return the mean squared error with which a layer of tanh units fits a sine."""
    slopes, offsets, weights = jnp.split(x, 3)
    outputs = jnp.tanh(jnp.outer(_INPUTS, slopes) + offsets[None]) @ weights
    return jnp.mean((outputs - np.sin(6 * _INPUTS)) ** 2)


def _rastrigin(x: Array) -> Array:
    shifted = x - _CENTRE
    return jnp.sum(shifted**2 + 10 * (1 - jnp.cos(2 * np.pi * shifted)))


class Case(NamedTuple):
    """Holds a function on a cube around the origin."""

    function: Callable[[Array], Array]
    n: int
    reach: float
    best_known: float = 0.0

    @property
    def bounds(self) -> list[tuple[float, float]]:
        """Return the bounds of each variable."""
        return [(-self.reach, self.reach)] * self.n


CASES = {
    "LJ13": Case(_lennard_jones, 39, 2, -44.326801),
    "LJ26": Case(_lennard_jones, 78, 2.2, -108.315616),
    "Thomson50": Case(_thomson, 150, 1, 1055.182314726),
    "Rosenbrock200": Case(_rosenbrock, 200, 5),
    "network120": Case(_network, 120, 5),
    "Rastrigin200": Case(_rastrigin, 200, 5),
}


def default_error(name: str, seed: int) -> float:
    """Return how far above the best known value `minimize` ends."""
    case = CASES[name]
    budget = _CALLS_PER_VARIABLE * case.n
    result = jaxde.minimize(case.function, case.bounds, max_evals=budget, seed=seed)
    return result.fun - case.best_known


class _Spent(Exception):
    """Signals that the budget is spent."""


def hopping_error(name: str, seed: int) -> float:
    """Return how far above the best known value basin hopping ends, with L-BFGS-B and gradients."""
    case = CASES[name]
    values: list[float] = []
    with_gradient = jax.jit(jax.value_and_grad(case.function))

    def counted(x: np.ndarray) -> tuple[float, np.ndarray]:
        if len(values) == _CALLS_PER_VARIABLE * case.n:
            raise _Spent
        value, gradient = with_gradient(x)
        values.append(float(value))
        return values[-1], np.asarray(gradient)

    start = np.random.default_rng(seed).uniform(-case.reach, case.reach, case.n)
    descent = {"method": "L-BFGS-B", "jac": True, "bounds": case.bounds}
    with jax.enable_x64(True), contextlib.suppress(_Spent):
        basinhopping(counted, start, niter=10**6, minimizer_kwargs=descent, rng=seed)
    return float(np.nanmin(values)) - case.best_known
