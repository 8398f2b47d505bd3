"""A local search of the default computes a costly function for its one point."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde

BOUNDS = [(-3, 3)] * 3


def rosenbrock(x):
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


@pytest.mark.parametrize("vectorized", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_costly_fit_finds_its_exact_answer(vectorized):
    t = np.linspace(0, 5, 4000)
    y = 2 * np.exp(-0.5 * t) + 0.25

    def misfit(x):
        size, rate, floor = (x[..., k, None] for k in range(3))
        return ((size * jnp.exp(-rate * t) + floor - y) ** 2).sum(axis=-1)

    result = jaxde.minimize(misfit, BOUNDS, vectorized=vectorized)
    assert result.success
    np.testing.assert_allclose(result.x, [2, 0.5, 0.25], rtol=1e-6)


def test_a_descents_generation_computes_a_costly_function_for_one_point():
    computed = []

    def counted(x):
        jax.debug.callback(lambda _: computed.append(None), x)
        return rosenbrock(x)

    result = jaxde.minimize(counted, BOUNDS, jaxde.Auto(40), host=False, max_evals=1000, tol=0)
    # Each gradient is followed by a test and by at least one step, of one point each.
    assert result.njev > 10
    assert len(computed) < 40 * (result.nit - result.njev)
