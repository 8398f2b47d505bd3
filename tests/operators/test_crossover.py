import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from jaxde import operators, theory
from jaxde.operators.crossover import CROSSOVERS, binomial, components_taken, crossover_rate

RUNS = 40_000


@functools.cache
def sampler(name, n):
    def mask(key, CR):
        return CROSSOVERS[name](key, jnp.zeros(n), jnp.ones(n), CR) > 0

    return jax.jit(jax.vmap(mask, (0, None)))


def masks(name, CR, n):
    return np.asarray(sampler(name, n)(jax.random.split(jax.random.key(0), RUNS), CR))


@pytest.mark.parametrize("name", CROSSOVERS)
@pytest.mark.parametrize("double", [True, False])
def test_lengths_follow_the_law(name, double):
    for CR in (0.0, 0.29, 0.5, 0.9, 0.99, 1.0):
        with jax.enable_x64(double):
            counts = np.bincount(masks(name, CR, 21).sum(axis=1), minlength=22)
        expected = RUNS * np.append(0, theory.length_distribution(name, CR, 21))
        assert not counts[expected == 0].any()
        # Rare lengths join the most common one, so that the chi-square law applies.
        cell = np.where(expected < 10, expected.argmax(), np.arange(22))
        observed, pooled = (
            np.bincount(cell, column)[np.unique(cell)] for column in (counts, expected)
        )
        assert len(pooled) == 1 or stats.chisquare(observed, pooled).pvalue > 1e-4


@pytest.mark.parametrize("name", CROSSOVERS)
def test_no_component_is_favoured(x64, name):
    p_m = theory.mutation_probability(name, 0.6, 21)
    shares = masks(name, 0.6, 21).mean(axis=0)
    np.testing.assert_allclose(shares, p_m, atol=4.5 * np.sqrt(p_m * (1 - p_m) / RUNS))


@pytest.mark.parametrize(
    "name", [name for name in CROSSOVERS if name not in ("bin", "exp-shuffled")]
)
def test_components_are_consecutive_on_a_circle(x64, name):
    taken = masks(name, 0.6, 21)
    assert (taken != np.roll(taken, 1, axis=1)).sum(axis=1).max() == 2


def test_the_shuffled_crossover_takes_every_subset_of_a_size_equally_often(x64):
    subsets, counts = np.unique(masks("exp-shuffled", 0.7, 5), axis=0, return_counts=True)
    sizes = subsets.sum(axis=1)
    chances = theory.length_distribution("exp", 0.7, 5)[sizes - 1] / special.comb(5, sizes)
    assert len(subsets) == 2**5 - 1
    assert stats.chisquare(counts, RUNS * chances).pvalue > 1e-4


def test_many_shuffled_components_are_as_many_as_exp_takes_and_lie_anywhere(x64):
    taken = masks("exp-shuffled", 0.9, 130)
    np.testing.assert_array_equal(taken.sum(axis=1), masks("exp", 0.9, 130).sum(axis=1))
    neighbours, far_apart = ((taken & np.roll(taken, step, axis=1)).mean() for step in (1, 65))
    assert neighbours == pytest.approx(far_apart, rel=0.05)


@pytest.mark.parametrize("name", CROSSOVERS)
def test_an_adapted_p_m_gets_the_CR_that_gives_it(x64, name):
    p_m = np.linspace(0.025, 0.7, 55)
    CR = jax.jit(crossover_rate, static_argnums=(0, 2))(name, p_m, 40)
    half_a_step = {"segment": 0.0126, "exp-scaled": 0.005}.get(name, 1e-6)
    np.testing.assert_allclose(theory.mutation_probability(name, CR, 40), p_m, atol=half_a_step)


@pytest.mark.parametrize("name", CROSSOVERS)
def test_one_component_always_comes_from_the_mutant(name):
    assert masks(name, 0.0, 1).all()


@pytest.mark.parametrize("double", [True, False])
def test_segment_loses_no_component_to_rounding(double):
    with jax.enable_x64(double):
        assert [masks("segment", k / 100, 101)[0].sum() for k in (29, 57, 58)] == [30, 58, 59]


@pytest.mark.parametrize("n", [2, 30, 1000])
def test_the_compiled_conversions_agree_with_theory(x64, n):
    p_m = np.linspace(1 / n, 1, 777)
    CR = jax.jit(operators.exponential_rate, static_argnums=1)(p_m, n)
    np.testing.assert_allclose(theory.mutation_probability("exp", CR, n), p_m, atol=1e-6)
    compiled = jax.jit(operators.mutation_probability, static_argnums=(0, 2))
    np.testing.assert_allclose(compiled("exp", CR, n), p_m, atol=1e-6)


@pytest.mark.parametrize("n", [3, 16, 30, 100])
def test_the_binomial_count_is_that_of_the_components_taken(n):
    def both(key, CR):
        taken = binomial(key, jnp.zeros(n), jnp.ones(n), CR).sum()
        return taken, components_taken("bin", key, CR, n)

    keys = jax.random.split(jax.random.key(0), 200)
    np.testing.assert_array_equal(*jax.jit(jax.vmap(both))(keys, jnp.linspace(0, 1, 200)))


@pytest.mark.parametrize("n", [5, 24, 30])
def test_each_component_may_have_its_own_rate(n):
    CR = np.resize([0.0, 0.5, 1.0], n)

    def both(key):
        return binomial(key, jnp.zeros(n), jnp.ones(n), CR), components_taken("bin", key, CR, n)

    trials, counts = jax.device_get(jax.jit(jax.vmap(both))(jax.random.split(jax.random.key(0), 5)))
    for trial, count in zip(trials, counts, strict=True):
        assert trial[2::3].all()
        assert trial[::3].sum() <= 1
        assert count == trial.sum()
