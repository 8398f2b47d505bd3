import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from jaxde import pure, theory

MEMBERS = np.array([-1.0, 0.0, 0.5, 2.0, 3.0, 7.0])
ISLANDS = np.random.default_rng(0).normal(size=(3, 5)) + np.array([[0.0], [2.0], [5.0]])


def test_the_variance_factor_by_hand():
    assert theory.variance_factor(0.5, 0.5, 10) == pytest.approx(0.25 - 0.1 + 0.025 + 1)


@pytest.mark.parametrize("c", [1.0, 1.05])
def test_the_critical_F_gives_the_factor_c(c):
    p_m = np.array([0.01, 0.5, 1.0])
    np.testing.assert_allclose(theory.variance_factor(theory.critical_F(p_m, 50, c), p_m, 50), c)


@jax.jit
def trial_variances(F, p, lam):
    """Return the variance of one generation's trials, for each of many seeds."""
    algorithm = jaxde.VarianceDE(F=F, p=p, lam=lam, repair="none", start=MEMBERS[:, None])

    def trial_variance(seed):
        return pure.ask(pure.tell(pure.init(algorithm, [(-9, 9)], seed=seed), MEMBERS)).var()

    return jax.vmap(trial_variance)(jnp.arange(100_000))


@pytest.mark.parametrize(("F", "p", "lam"), [(0.5, 0.5, 0.0), (0.3, 0.4, 0.7), (0.8, 1.0, 0.5)])
def test_theorem_1_holds_for_the_trials_of_VarianceDE(x64, F, p, lam):
    sample = np.asarray(trial_variances(F, p, lam))
    expected = theory.expected_variance(MEMBERS.var(), F, p, 6, lam, MEMBERS.mean() - MEMBERS[0])
    assert abs(sample.mean() - expected) < 4 * sample.std() / np.sqrt(sample.size)


def simulated_migration(islands, p):
    random = np.random.default_rng(1)
    shape = (100_000, *islands.shape)
    moved = np.where(random.random(shape) < p, random.choice(islands.ravel(), shape), islands)
    return moved.var(axis=2).mean(axis=0)


@pytest.mark.parametrize("p", [0.2, 0.5, 1.0])
def test_the_migration_variance_holds(p):
    np.testing.assert_allclose(
        simulated_migration(ISLANDS, p), theory.migration_variance(ISLANDS, p), 0.02
    )


def test_equation_9_as_printed_fails():
    _, upper = theory.printed_migration_bounds(ISLANDS + 10, 0.5)
    assert (upper < 0).all()
    assert (simulated_migration(ISLANDS + 10, 0.5) > 0).all()
