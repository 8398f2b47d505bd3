import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from jaxde import operators
from jaxde.operators import ranking
from jaxde.operators.sampling import STARTS

REPAIRS = [operators.resample, operators.clip, operators.reflect, operators.midpoint]
REPAIRS += [operators.wrap]


@pytest.mark.parametrize(
    ("repair", "expected"),
    [
        (operators.clip, [0, 3, 10, 10]),
        (operators.midpoint, [2, 3, 7, 7]),
        (operators.reflect, [2, 3, 9, 7]),
        (operators.wrap, [8, 3, 1, 7]),
    ],
)
def test_repairs_by_hand(x64, repair, expected):
    trial, zeros = jnp.array([-2.0, 3, 11, 27]), jnp.zeros(4)
    np.testing.assert_allclose(
        jax.jit(repair)(jax.random.key(0), trial, zeros + 4, zeros, zeros + 10), expected
    )


@given(st.sampled_from(REPAIRS), st.floats())
def test_any_trial_ends_inside_any_bounds(repair, value):
    lower, upper = np.array([-1.0, 2, 0, -np.inf]), np.array([3.0, 2, np.inf, np.inf])
    with jax.enable_x64(True):
        arrays = map(jnp.asarray, (np.full(4, value), np.full(4, 2.0), lower, upper))
        repaired = np.asarray(repair(jax.random.key(0), *arrays))
    assert ((lower <= repaired) & (repaired <= upper)).all()
    assert (repaired[(lower <= value) & (value <= upper)] == value).all()


def test_resample_is_uniform(x64):
    ones = jnp.ones(20_000)
    redrawn = jax.jit(operators.resample)(jax.random.key(0), 9 * ones, ones, -ones, 3 * ones)
    assert stats.kstest(redrawn, stats.uniform(-1, 4).cdf).pvalue > 1e-4


@pytest.mark.parametrize("name", STARTS)
def test_starts_are_uniform_and_differ_by_key(x64, name):
    keys = jax.random.split(jax.random.key(0), 3000)
    points = np.asarray(
        jax.jit(jax.vmap(lambda key: STARTS[name](key, 16, jnp.zeros(3), jnp.full(3, 2.0))))(keys)
    )
    assert stats.kstest(points[:, 5, 1], stats.uniform(0, 2).cdf).pvalue > 1e-4
    if name != "uniform":
        assert (np.sort(np.floor(points * 8), axis=1) == np.arange(16)[:, None]).all()
    if name == "sobol":
        assert len(np.unique(np.floor(points[0, :, :2] * 2), axis=0)) == 16


@pytest.mark.parametrize(("ties", "accepted"), [(False, [1, 0, 0, 0, 1]), (True, [1, 1, 0, 0, 1])])
def test_selection(ties, accepted):
    population = operators.Population(jnp.zeros((5, 1)), jnp.array([2, 2, 2, 2, np.nan]))
    kept, won = operators.select(
        population, jnp.ones((5, 1)), jnp.array([1, 2, 3, np.nan, 9]), ties
    )
    assert won.tolist() == kept.x[:, 0].tolist() == accepted


@pytest.mark.parametrize("base", [0.0, 1e-300, 3.7, -450.0])
def test_ranking_tells_apart_the_last_digits(x64, base):
    close = base + np.random.default_rng(0).permutation(500) * np.spacing(abs(base) or 1e-100)
    values = np.concatenate([[np.nan, 1e300, np.inf], close, close[:5]])
    expected = np.argsort(np.where(np.isnan(values), np.inf, values), kind="stable")
    np.testing.assert_array_equal(jax.jit(ranking)(values), expected)


def test_ranking_spans_all_floats(x64):
    values = np.array([1.0, -np.inf, -1e300, 1e300, -1.0, np.inf])
    assert jax.jit(ranking)(values).tolist() == [1, 2, 4, 0, 3, 5]
