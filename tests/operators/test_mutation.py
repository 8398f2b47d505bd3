import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxde import operators, parts
from jaxde.operators import MUTATIONS

pytestmark = pytest.mark.usefixtures("x64")

# Members are unit vectors, so a mutant shows the weight that each member has in it.
M, TARGET, BEST, F, LAM = 9, 2, 4, 0.3, 0.25
FITNESS = np.array([5.0, 3, 9, 7, 1, 2, 8, 6, 4])
KEYS = 20_000


def each(function):
    return np.asarray(jax.jit(jax.vmap(function))(jax.random.split(jax.random.key(0), KEYS)))


def mutants(function, **options):
    population = operators.Population(jnp.eye(M), jnp.asarray(FITNESS))
    return each(lambda key: function(key, population, TARGET, F, **options))


def test_donors_are_distinct_and_every_triple_is_equally_likely():
    drawn = each(lambda key: jnp.stack(operators.donors(key, 6, 3, 2)))
    triples, counts = np.unique(drawn, axis=0, return_counts=True)
    assert set(map(tuple, triples)) == set(itertools.permutations([0, 1, 3, 4, 5], 3))
    assert stats.chisquare(counts).pvalue > 1e-4


@pytest.mark.parametrize(
    ("name", "options", "on_target", "on_best", "on_donors"),
    [
        ("rand/1", {}, 0, 0, [1, F, -F]),
        ("rand/2", {}, 0, 0, [1, F, -F, F, -F]),
        ("best/1", {}, 0, 1, [F, -F]),
        ("best/2", {}, 0, 1, [F, -F, F, -F]),
        ("current-to-best/1", {}, 1 - F, F, [F, -F]),
        ("current-to-best/1", {"lam": LAM}, 1 - LAM, LAM, [F, -F]),
        ("current-to-rand/1", {"lam": LAM}, 1 - LAM, 0, [LAM, F, -F]),
        ("rand-to-best/1", {"lam": LAM}, 0, LAM, [1 - LAM, F, -F]),
        ("either-or", {"rate": 1.0}, 0, 0, [1, F, -F]),
        ("either-or", {"rate": 0.0}, 0, 0, [-F, 0.65, 0.65]),
        ("trigonometric", {"rate": 0.0}, 0, 0, [1, F, -F]),
        ("ring", {}, 0, 0, [1, F, -F]),
        ("rank-based", {}, 0, 0, [1, F, -F]),
    ],
)
def test_each_formula(name, options, on_target, on_best, on_donors):
    weights = mutants(MUTATIONS[name].function, **options)
    weights = weights - on_target * np.eye(M)[TARGET] - on_best * np.eye(M)[BEST]
    expected = np.sort(np.pad(on_donors, (0, M - len(on_donors))))
    np.testing.assert_allclose(
        np.sort(weights), np.broadcast_to(expected, weights.shape), atol=1e-15
    )
    np.testing.assert_allclose(weights[:, TARGET], 0, atol=1e-15)


@pytest.mark.parametrize(("p", "elite"), [(0.0, [4, 5]), (0.3, [1, 4, 5]), (0.5, [0, 1, 4, 5, 8])])
def test_pbest_is_uniform_among_the_best(p, elite):
    # With lam = 1 and no difference, the mutant is x_pbest.
    population = operators.Population(jnp.eye(M), jnp.asarray(FITNESS))
    counts = each(lambda key: operators.current_to_pbest_1(key, population, TARGET, 0, 1, p)).sum(0)
    assert np.flatnonzero(counts).tolist() == elite
    assert stats.chisquare(counts[elite]).pvalue > 1e-4


@pytest.mark.parametrize("name", ["current-to-pbest/1", "rand-to-pbest/1"])
def test_a_pbest_mutation_is_its_best_mutation_with_another_leader(name):
    to_best = mutants(MUTATIONS[name.replace("pbest", "best")].function)
    shift = mutants(MUTATIONS[name].function, p=0.0) - to_best
    to_runner_up = F * (np.eye(M)[5] - np.eye(M)[BEST])
    is_runner_up = shift[:, 5] > F / 2
    np.testing.assert_allclose(shift, is_runner_up[:, None] * to_runner_up[None], atol=1e-15)
    assert stats.binomtest(int(is_runner_up.sum()), KEYS).pvalue > 1e-4


def test_only_the_subtracted_point_comes_from_the_archive_and_uniformly():
    points = jnp.eye(8)
    population = operators.Population(points[:4], jnp.arange(4.0))
    archive = parts.Archive(points[4:], filled=jnp.int32(3))
    step = (
        each(
            lambda key: operators.current_to_pbest_1(key, population, 2, 1, lam=0, archive=archive)
        )
        - np.asarray(points[2])[None]
    )
    pairs, counts = np.unique([step.argmax(1), step.argmin(1)], axis=1, return_counts=True)
    expected = {(r1, r2) for r1 in (0, 1, 3) for r2 in (0, 1, 3, 4, 5, 6) if r1 != r2}
    assert set(zip(*pairs, strict=True)) == expected
    assert stats.chisquare(counts).pvalue > 1e-4


def test_each_component_has_donors_of_its_own():
    # Member k is 10^k in both components, so each triple of donors gives another value.
    values = 10.0 ** np.arange(4)
    population = operators.Population(jnp.tile(values[:, None], 2), jnp.zeros(4))
    drawn = each(lambda key: operators.per_component(key, population, 2, jnp.array([0.5, 0.25])))
    triples = list(itertools.permutations(values[[0, 1, 3]]))
    expected = itertools.product(*([a + F * (b - c) for a, b, c in triples] for F in (0.5, 0.25)))
    pairs, counts = np.unique(drawn, axis=0, return_counts=True)
    assert set(map(tuple, pairs)) == set(expected)
    assert stats.chisquare(counts).pvalue > 1e-4


def test_donors_for_each_component_keep_the_best_member_and_the_law_of_a_component():
    weights = mutants(operators.per_component, mutation=operators.best_1) - np.eye(M)[BEST]
    assert set(weights.round(12).ravel()) == {-F, 0, F}
    shares = np.where(np.arange(M) == TARGET, 0, 1 / (M - 1))
    np.testing.assert_allclose(np.isclose(weights, F).mean(axis=0), shares, atol=0.01)


def test_a_mutation_that_cannot_work_on_one_column_is_refused():
    def scaled(key, population, i, F):
        return population.x[i] * jnp.arange(M)

    with pytest.raises(ValueError, match="one column at a time"):
        mutants(operators.per_component, mutation=scaled)
    with pytest.raises(ValueError, match="must be a function"):
        mutants(operators.per_component, mutation="rand/1")


def test_trigonometric_by_hand():
    # With p = (1/6, 2/6, 3/6), donor k has weight 1/3 + 1 - 3 p_k.
    population = operators.Population(jnp.eye(4), jnp.array([9.0, 1, -2, 3]))
    mutant = jax.jit(operators.trigonometric)(jax.random.key(0), population, 0, F, rate=1.0)
    np.testing.assert_allclose(mutant, [0, 5 / 6, 1 / 3, -1 / 6])
    unknown = population._replace(fitness=jnp.full(4, jnp.inf))
    mutant = jax.jit(operators.trigonometric)(jax.random.key(0), unknown, 0, F, rate=1.0)
    np.testing.assert_allclose(mutant, [0, 1 / 3, 1 / 3, 1 / 3])


def test_ring_donors_are_neighbours():
    assert np.flatnonzero(mutants(operators.ring, radius=3).any(axis=0)).tolist() == [
        0,
        1,
        3,
        4,
        5,
        8,
    ]


def test_rank_based_bases_follow_the_linear_law():
    counts = (mutants(operators.rank_based) == 1).sum(axis=0)[np.argsort(FITNESS)][:-1]
    edges = np.linspace(0, 1, M)
    assert stats.chisquare(counts, KEYS * np.diff(2 * edges - edges**2)).pvalue > 1e-4


def test_migration_is_a_permutation_that_follows_the_swaps():
    orders = each(lambda key: operators.migrate(key, 6, 0.5))
    np.testing.assert_array_equal(np.sort(orders), np.broadcast_to(np.arange(6), orders.shape))
    # Of two members, each swaps with the other with probability p / 2; two swaps undo each other.
    swapped = each(lambda key: operators.migrate(key, 2, 0.5))[:, 0].sum()
    assert stats.binomtest(int(swapped), KEYS, 2 * 0.25 * 0.75).pvalue > 1e-4
    assert (each(lambda key: operators.migrate(key, 6, 1.0, due=False)) == np.arange(6)).all()
