"""DE's components follow their papers' rules, and share them with the classes."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxde
from jaxde import DE, JADE, JDE, Problem, parts, problems, theory

M, N = 6, 8
BEFORE = np.array([4.0, 9, 2, 7, 5, 8])
AFTER = np.array([3.0, 6, 2, 8, 6, 9])  # the first two win, by 1 and by 3
F = np.array([0.2, 0.8, 0.5, 0.5, 0.5, 0.5])
CR = np.array([0.1, 0.5, 0.9, 0.9, 0.9, 0.9])


def context(nfev=0):
    return parts.Context(jnp.zeros(N), jnp.full(N, 99.0), jnp.int32(nfev), jnp.int32(100), 0)


def keys(count=M):
    return jax.random.split(jax.random.key(0), count)


def first_state(algorithm, fitness=BEFORE):
    x = jnp.broadcast_to(jnp.arange(len(fitness), dtype=float)[:, None], (len(fitness), N))
    return algorithm.init(keys(len(x)), parts.Population(x, jnp.asarray(fitness)))


def told(nfev=0, **settings):
    """Return the state after one generation, in which member i is at i and its trial at 10 + i."""
    algorithm = DE(M, F=0.6, CR=0.4, **settings)

    def generation():
        state = first_state(algorithm)
        trials = parts.Trials(state.population.x + 10, controls={"F": F, "CR": CR})
        return algorithm.tell(keys(), state, trials, jnp.asarray(AFTER), context(nfev))[0]

    return jax.device_get(jax.jit(generation)())


def drawn(has_won=True, **settings):
    """Return the controls of many first trials."""
    algorithm = DE(20_000, **settings).for_problem(N, 100)

    def ask():
        state = first_state(algorithm, np.zeros(algorithm.pop_size))
        if not has_won:
            state.traits["has_won"] = ~state.traits["has_won"]
        return algorithm.ask(keys(algorithm.pop_size), state, context()).controls

    return jax.device_get(jax.jit(ask)())


def follows(values, cdf, low=0.0):
    """Test the law of values that were clipped to [low, 1]."""
    edges = np.array([low + 1e-9, *np.linspace(low, 1, 11)[1:-1], 1 - 1e-9])
    expected = len(values) * np.diff([0, *cdf(edges), 1])
    observed = np.bincount(np.searchsorted(edges, values), minlength=len(expected))
    return np.all(abs(observed - expected) <= 4.5 * np.sqrt(expected) + 1)


def positive_cauchy(centre):
    law = stats.cauchy(centre, 0.1)
    return lambda x: (law.cdf(x) - law.cdf(0)) / law.sf(0)


def test_jade_moves_its_means_and_shade_writes_one_slot(x64):
    memory = told(adapt_F="jade", adapt_CR="shade").memory
    np.testing.assert_allclose(memory.means.F, 0.9 * 0.6 + 0.1 * 0.68 / 1.0, rtol=1e-6)
    np.testing.assert_allclose(memory.means.rate, 0.9 * 0.4 + 0.1 * 0.3, rtol=1e-6)
    np.testing.assert_allclose(memory.ring.F, [1.96 / 2.6, *[0.6] * 5], rtol=1e-6)
    np.testing.assert_allclose(memory.ring.rate, [(0.1 + 3 * 0.5) / 4, *[0.4] * 5], rtol=1e-6)


def test_only_winners_keep_their_parameters(x64):
    traits = told(adapt_F="jde", adapt_CR="cobide").traits
    assert traits["F"].tolist() == [0.2, 0.8, 0.6, 0.6, 0.6, 0.6]
    assert traits["CR"].tolist() == [0.1, 0.5, 0.4, 0.4, 0.4, 0.4]
    assert traits["has_won"].tolist() == [True, True, False, False, False, False]


def test_shrinking_drops_the_worst_and_the_archive_keeps_defeated_parents(x64):
    state = told(nfev=70, final_size=3, archive=0.5, adapt_F="jde", mutation="best/1")
    assert state.population.size == 4  # 6 - 0.7 (6 - 3), rounded
    assert state.population.x[:4, 0].tolist() == [10, 11, 2, 4]
    assert state.population.fitness.tolist() == [3, 6, 2, 5, np.inf, np.inf]
    assert state.traits["F"][:4].tolist() == [0.2, 0.8, 0.6, 0.6]
    archive = state.memory.archive
    assert archive.x[: archive.filled, 0].tolist() == [0, 1]


@pytest.mark.parametrize("method", ["jade", "shade"])
def test_F_is_cauchy_and_CR_normal_around_their_starts(x64, method):
    controls = drawn(F=0.7, CR=0.2, adapt_F=method, adapt_CR=method)
    assert follows(controls["F"], positive_cauchy(0.7))
    assert follows(controls["CR"], stats.norm(0.2, 0.1).cdf)


def test_cobide_keeps_a_winning_pair_and_draws_another_around_two_centres(x64):
    settings = {"F": 0.3, "CR": 0.6, "adapt_F": "cobide", "adapt_CR": "cobide"}
    kept = drawn(**settings)
    assert set(zip(kept["F"], kept["CR"], strict=True)) == {(0.3, 0.6)}
    new = drawn(has_won=False, **settings)
    assert follows(new["F"], lambda x: (positive_cauchy(0.65)(x) + positive_cauchy(1)(x)) / 2)
    cdf = functools.partial(stats.cauchy.cdf, scale=0.1)
    assert follows(new["CR"], lambda x: (cdf(x, 0.1) + cdf(x, 0.95)) / 2)
    assert abs(np.corrcoef(new["F"], new["CR"])[0, 1]) < 0.03


def test_given_p_m_it_is_p_m_that_is_adapted_and_F_stays(x64):
    controls = drawn(F=0.7, p_m=0.55, crossover="exp", adapt_CR="jde")
    assert set(controls["F"]) == {0.7}
    uniform = stats.uniform(1 / N, 1 - 1 / N).cdf
    assert follows(controls["p_m"], lambda x: 0.1 * uniform(x) + 0.9 * (x >= 0.55), low=1 / N)
    reached = theory.mutation_probability("exp", controls["CR"], N)
    np.testing.assert_allclose(reached, controls["p_m"], atol=1e-6)


def test_jde_from_components_is_the_class():
    built = DE(10, F=0.5, CR=0.9, adapt_F="jde", adapt_CR="jde", repair="clip")
    study = jaxde.sweep(problems.sphere(3), {"class": JDE(10), "built": built}, None, 2, 300)
    np.testing.assert_allclose(study.x[:2], study.x[2:], rtol=1e-9)


def test_a_plain_de_has_no_state_but_its_population():
    state = jax.eval_shape(lambda: first_state(DE(M, CR=0.9, archive=0)))
    assert len(jax.tree.leaves(state)) == 2


def test_an_adapted_parameter_is_not_reported_as_fixed():
    assert DE(10, CR=0.9, adapt_F="jde").fixed_controls(5).keys() == {"CR", "p_m"}
    assert DE(10, CR=0.9, adapt_CR="jde").fixed_controls(5).keys() == {"F"}


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"adapt_F": "shad"}, "Did you mean 'shade'"),
        ({"adapt_F": "jde", "F": (0.5, 1)}, "no range"),
        ({"adapt_CR": "jde", "CR": lambda generation: 0.5}, "no range or schedule"),
        ({"archive": 1, "mutation": "ring"}, "nothing from an archive"),
        ({"archive": 1, "donors": "component"}, "whole points"),
        ({"archive": -1}, "archive must be"),
        ({"final_size": 5, "mutation": "rand/2"}, "final_size = 5 is too small"),
        ({"final_size": 30, "pop_size": 20}, "at least final_size = 30"),
    ],
)
def test_what_cannot_be_honoured_is_refused(settings, cause):
    with pytest.raises(ValueError, match=cause):
        DE(**settings)


@pytest.mark.slow
def test_an_algorithm_of_ones_own_can_have_the_components():
    @parts.algorithm
    class Mine(parts.Modular):
        def trial(self, key, i, state, context):
            controls = self.adapt_controls(key, i, state, F=0.5, CR=0.5)
            mutate = self.named_mutation("rand-to-pbest/1", state)
            mutant = mutate(key, state.population, i, controls["F"])
            return parts.breed(
                key, state.population.x[i], mutant, "bin", "clip", context, **controls
            )

    components = {"p": 0.4, "archive": 1, "final_size": 4, "adapt_F": "jde", "adapt_CR": "jade"}
    same = DE(8, CR=0.5, mutation="rand-to-pbest/1", repair="clip", **components)
    study = jaxde.sweep(problems.sphere(3), [Mine(8, **components), same], None, 1, 100)
    np.testing.assert_allclose(study.x[0], study.x[1], rtol=1e-9)


def test_a_subclass_keeps_its_own_use_of_a_components_name():
    @parts.algorithm
    class Older(DE):
        final_size: int = 2
        adapt_F: bool = True

        def archive(self):
            return self.final_size

    @parts.algorithm
    class Child(Older):
        pass

    older = Child(M, 0.7, 0.9)
    assert (older.F, older.CR) == (0.7, 0.9)
    assert (older.archive(), older.adapt_F, older.capacities()) == (2, True, (M,))
    assert len(jax.tree.leaves(jax.eval_shape(lambda: first_state(older)))) == 2


def test_a_subclass_may_give_a_component_a_default_unless_it_replaces_its_code():
    @parts.algorithm
    class Adaptive(DE):
        adapt_F: str = "jde"

    @parts.algorithm
    class Deaf(Adaptive):
        def tell(self, keys, state, trials, fitness, context):
            return state, fitness < 0

    assert "F" in jax.eval_shape(lambda: first_state(Adaptive(M, CR=0.9))).traits
    with pytest.raises(ValueError, match=r"Deaf\.tell replaces the code that honours adapt_F"):
        Deaf()


@pytest.mark.parametrize(
    "algorithm", [DE(8, F=1.5, repair="clip", updating="immediate"), JADE(8, repair="clip")]
)
def test_repaired_is_the_share_of_components_that_left_the_bounds(algorithm):
    points = []

    def far_from_the_bounds(x):
        points.append(x)
        return np.inf if abs(x).max() == 1 else 1 - x.std()  # so no member lies on a bound

    problem = Problem(far_from_the_bounds, [(-1, 1)] * 3, host=True)
    history = jaxde.sweep(problem, algorithm, None, 1, 48, record="repaired").history
    clipped = (abs(np.array(points[8:48])) == 1).reshape(5, -1).mean(axis=1)
    assert clipped.any()
    np.testing.assert_allclose(history["repaired"][1:], clipped)
