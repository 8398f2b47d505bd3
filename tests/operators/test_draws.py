import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxde.operators import draws, running_sum

pytestmark = pytest.mark.usefixtures("x64")
LEVEL = 1e-4


def each(function, count=50_000, seed=0):
    return np.asarray(jax.jit(jax.vmap(function))(jax.random.split(jax.random.key(seed), count)))


def test_the_written_out_threefry_is_jax_s():
    key, numbers = jax.random.key(1234567), jnp.array([0, 1, 77, 2**32 - 1], jnp.uint32)
    ours = jnp.stack(draws.fold_in_each(jax.random.key_data(key), numbers), axis=1)
    theirs = jax.vmap(jax.random.fold_in, (None, 0))(key, numbers)
    np.testing.assert_array_equal(ours, jax.random.key_data(theirs))


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_unit_is_uniform_and_open(dtype):
    sample = each(lambda key: draws.unit(key, "a", (4,), np.dtype(dtype))).ravel()
    assert 0 < sample.min() < sample.max() < 1
    assert stats.kstest(sample, "uniform").pvalue > LEVEL


def test_streams_are_independent():
    pairs = each(lambda key: jnp.stack([draws.below(key, f"donor {k}", 12) for k in (0, 1)]))
    assert stats.chisquare(np.bincount(pairs[:, 0] * 12 + pairs[:, 1])).pvalue > LEVEL


@functools.cache
@jax.jit
def masks_of_a_run():
    numbers = jnp.arange(128 * 128, dtype=jnp.uint32)
    keys = draws.as_keys(draws.fold_in_each(jnp.array([0, 3], jnp.uint32), numbers))
    return jax.vmap(lambda key: draws.chance(key, "crossover", 0.5, (128,)))(keys)


@pytest.mark.parametrize("axis", ["generations", "members", "components"])
@pytest.mark.parametrize("lag", [1, 2, 16])
def test_masks_are_uniform_and_independent(axis, lag):
    masks = np.asarray(masks_of_a_run())
    along = np.moveaxis(
        masks.reshape(128, 128, 128), ["generations", "members", "components"].index(axis), -1
    )
    # Eight entries, `lag` apart, make a byte; no entry is used twice.
    patterns = np.packbits(along.reshape(-1, 8, lag), axis=1).ravel()
    assert stats.chisquare(np.bincount(patterns, minlength=256)).pvalue > LEVEL


def test_normal_and_truncated_cauchy():
    normal = each(lambda key: draws.normal(key, "a", 0.5, 0.1))
    assert stats.kstest(normal, stats.norm(0.5, 0.1).cdf).pvalue > LEVEL
    law = stats.cauchy(0.2, 0.1)
    cauchy = each(lambda key: draws.positive_cauchy(key, "a", jnp.asarray(0.2), 0.1))
    assert stats.kstest(cauchy, lambda x: (law.cdf(x) - law.cdf(0)) / law.sf(0)).pvalue > LEVEL


def test_the_arctangent_is_exact_to_rounding():
    t = np.linspace(0, 12, 1001)
    np.testing.assert_allclose(jax.jit(draws._arctan)(t), np.arctan(t), rtol=2e-15)


def test_category():
    counts = np.bincount(each(lambda key: draws.category(key, "a", jnp.array([0.2, 0.0, 0.8]))))
    assert counts[1] == 0
    assert stats.binomtest(counts[0], counts.sum(), 0.2).pvalue > LEVEL


@pytest.mark.parametrize("size", [1, 31, 32, 33, 540, 4097])
def test_flags_are_counted_as_numpy_counts_them(size):
    flags = np.random.default_rng(size).random((3, size)) < np.array([[0.0], [0.4], [1.0]])
    counts = jax.jit(jax.vmap(running_sum))(flags)
    np.testing.assert_array_equal(counts, flags.cumsum(axis=1))
