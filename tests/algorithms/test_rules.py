"""Update rules on small cases worked by hand."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxde
from jaxde import parts, theory
from jaxde.algorithms import lsrtde, rdex, variance
from jaxde.operators import Population
from jaxde.parts import Archive, Context, Trials

pytestmark = pytest.mark.usefixtures("x64")


def approx(value):
    return pytest.approx(value, rel=1e-6)  # a memory keeps 23 bits


@functools.cache
def keys(count, seed=0):
    return jax.random.split(jax.random.key(seed), count)


def context(nfev=0, generation=0, n=1):
    fields = (np.full(n, -1e3), np.full(n, 1e3), *map(np.int32, (nfev, 100, generation)))
    return Context(*jax.device_put(fields))


def first_state(algorithm, n=1):
    """Return a state whose member i is the point (i + 1, ...), with fitness 10 (i + 1)."""
    x = np.arange(1.0, algorithm.pop_size + 1)
    population = Population(np.tile(x[:, None], n), 10 * x)
    return jax.jit(type(algorithm).init)(algorithm, keys(len(x)), population)


def tell(algorithm, fitness, state=None, now=None, x=None, mutated=None, **controls):
    """Tell trials at -1, -2, ... that were made with these controls, and return the state."""
    algorithm = algorithm.for_problem(1, 100)
    state, size = state or first_state(algorithm), len(fitness)
    x = -np.arange(1.0, size + 1) if x is None else np.array(x, float)
    controls = {"exp_share": [0] * size, "rate": controls.get("CR", [0] * size)} | controls
    controls = {name: np.array(values, float) for name, values in controls.items()}
    trials = Trials(x[:, None], state.population.x, np.array(mutated or [1.0] * size), controls)
    arguments = (keys(size), state, trials, np.array(fitness, float), now or context())
    # Each operation on a JAX array would compile, and on NumPy's none does.
    return jax.device_get(jax.jit(type(algorithm).tell)(algorithm, *arguments)[0])


@functools.partial(jax.jit, static_argnums=3)
def ask_repeatedly(algorithm, state, now, rounds):
    def ask(key):
        return algorithm.ask(jax.random.split(key, algorithm.pop_size), state, now)

    return jax.vmap(ask)(jax.random.split(jax.random.key(1), rounds))


def asked(algorithm, state=None, now=None, n=1, rounds=1):
    algorithm = algorithm.for_problem(n, 100)
    state = state or first_state(algorithm, n)
    return jax.device_get(ask_repeatedly(algorithm, state, now or context(n=n), rounds))


# Gains of 1 and 3, a tie and a loss: the weights are 1/4 and 3/4.
GENERATION = {"fitness": [9, 17, 30, 50], "F": [0.4, 0.8, 0.1, 0.1], "CR": [0.2, 0.6, 1.0, 1.0]}
LEHMER_F, LEHMER_CR, MEAN_CR = 0.52 / 0.7, 0.28 / 0.5, 0.5


def test_jade_moves_its_means_a_tenth_of_the_way():
    state = tell(jaxde.JADE(4), **GENERATION)
    assert state.memory.control.F[0] == approx(0.45 + 0.1 * 0.8 / 1.2)
    assert state.memory.control.rate[0] == approx(0.45 + 0.1 * 0.4)
    assert state.population.x[:, 0].tolist() == [-1, -2, 3, 4]


def test_shade_writes_one_slot_and_archives_only_the_defeated():
    state = tell(jaxde.SHADE(4, memory_size=2), **GENERATION)
    ring, archive = state.memory.control, state.memory.archive
    assert ring.F.tolist() == approx([LEHMER_F, 0.5])
    assert ring.rate.tolist() == approx([MEAN_CR, 0.5])
    assert ring.pointer == 1
    assert archive.x[: archive.filled, 0].tolist() == [1, 2]
    assert state.population.x[:, 0].tolist() == [-1, -2, -3, 4]
    again = tell(jaxde.SHADE(4, memory_size=2), **GENERATION | {"fitness": [99] * 4}, state=state)
    assert jax.tree.all(jax.tree.map(np.array_equal, again.memory.control, ring))


@pytest.mark.parametrize(
    ("form", "CR", "slots"), [("tanabe", LEHMER_CR, 5), ("polakova", MEAN_CR, 6)]
)
def test_the_two_forms_of_lshade(form, CR, slots):
    (ring,) = tell(jaxde.LSHADE(4, form=form), **GENERATION).memory.control.rings
    assert (ring.F[0], ring.rate[0], len(ring.F)) == (approx(LEHMER_F), approx(CR), slots)


def test_the_terminal_mark_draws_zero_and_is_not_permanent():
    algorithm = jaxde.LSHADE(4, memory_size=1)
    marked = tell(algorithm, **GENERATION | {"CR": [0, 0, 1, 1]})
    assert not asked(algorithm, marked, rounds=20).controls["CR"].any()
    recovered = tell(algorithm, **GENERATION | {"fitness": [8, 14, 99, 99]}, state=marked)
    assert recovered.memory.control.rings[0].rate[0] == approx(LEHMER_CR)


def test_in_polakovas_program_the_terminal_mark_is_permanent_and_F_still_learns():
    algorithm = jaxde.LSHADE(4, form="polakova-program", memory_size=1)
    (ring,) = tell(algorithm, **GENERATION | {"CR": [0, 0.6, 1, 1]}).memory.control.rings
    assert ring.rate[0] == approx(0.45)
    marked = tell(algorithm, **GENERATION | {"CR": [0, 0, 1, 1]})
    later = tell(algorithm, **GENERATION | {"fitness": [8, 17, 99, 99]}, state=marked)
    assert later.memory.control.rings[0].F[0] == approx(0.4)
    assert not asked(algorithm, later, rounds=20).controls["CR"].any()


def test_polakovas_program_draws_widely_and_forces_a_component_only_if_none_was_drawn():
    trials = asked(jaxde.LSHADEcom(200, form="polakova-program"), n=4, rounds=200)
    binomial = trials.controls["exp_share"] == 0
    CR, p_m = trials.controls["CR"][binomial], trials.controls["rate"][~binomial]
    rate = stats.norm(0.5, np.sqrt(0.1))
    assert (CR == 0).mean() == pytest.approx(rate.cdf(0), abs=0.007)
    assert (p_m.min(), (p_m == 0.25).mean()) == (0.25, pytest.approx(rate.cdf(0.25), abs=0.012))
    taken = 4 * trials.mutated[binomial]
    assert taken.min() == 1
    assert taken.mean() == pytest.approx((4 * CR + (1 - CR) ** 4).mean(), abs=0.025)
    narrow = stats.cauchy(0.5, 0.1)
    assert (trials.controls["F"] == 1).mean() == pytest.approx(
        narrow.sf(1) / narrow.sf(0), abs=0.005
    )


def test_de_with_donors_for_each_component_leaves_the_line_of_its_population():
    def on_the_line(donors):
        x = asked(jaxde.DE(4, F=0.3, CR=1, donors=donors), n=2, rounds=1000).x
        return np.isclose(x[..., 0], x[..., 1]).mean()

    assert on_the_line("trial") == 1
    assert on_the_line("component") == pytest.approx(1 / 6, abs=0.025)  # the same of six triples


@pytest.mark.parametrize("mutation", ["either-or", "trigonometric", jaxde.operators.rand_1])
def test_donors_for_each_component_are_refused_where_they_cannot_be_honoured(mutation):
    with pytest.raises(ValueError, match="donors='component'"):
        jaxde.DE(mutation=mutation, donors="component")


def test_sade_draws_with_its_deviations():
    drawn = asked(jaxde.SaDE(2000, F_deviation=0.6, CR_deviation=0.05)).controls
    law_of_F = stats.truncnorm(-0.5 / 0.6, 1.5 / 0.6, 0.5, 0.6)
    assert stats.kstest(drawn["F"][0], law_of_F.cdf).pvalue > 1e-4
    assert stats.kstest(drawn["CR"][0], stats.norm(0.5, 0.05).cdf).pvalue > 1e-4


def test_dewsacc_has_its_papers_learning_rates():
    rates = [jaxde.DEwSAcc().for_problem(n, 100).tau * n**0.5 for n in (10, 100, 500, 1000)]
    assert rates == approx([0.2, 0.2, 0.2 * 2**0.5, 0.4 * 2**0.5])
    assert jaxde.DEwSAcc(tau=0).for_problem(10, 100).tau == 0


@pytest.mark.parametrize("name", ["first_CR", "first_active_share"])
def test_dewsacc_refuses_a_start_below_its_range(name):
    with pytest.raises(ValueError, match=f"{name} must be at least 1/n = 0.2"):
        jaxde.DEwSAcc(**{name: 0.1}).for_problem(5, 100)


def test_dewsacc_steps_log_normally_and_changes_only_active_components():
    algorithm = jaxde.DEwSAcc(500, tau=0.1, first_F=0.3, first_CR=1, first_active_share=0.25)
    state = first_state(algorithm, n=20)
    state.traits["age"] = jnp.where(jnp.arange(500) < 250, 0.0, 100.0)
    trials = jax.tree.map(lambda rows: rows[0], asked(algorithm, state, n=20))
    assert stats.kstest(np.log(trials.controls["F"] / 0.3) / 0.1, "norm").pvalue > 1e-4
    assert trials.controls["CR"].max() == 1
    active, changed = trials.controls["active"] > 0, trials.x != trials.targets
    assert not changed[~active].any()
    assert changed[active].mean() > 0.9
    kept = active == state.traits["active"]
    assert kept[:250].all()
    assert kept[250:].mean() == pytest.approx(0.25**2 + 0.75**2, abs=0.03)
    assert active[250:].mean() == pytest.approx(0.25, abs=0.025)
    assert trials.controls["age"].tolist() == [1] * 500


def test_dewsacc_mixes_its_three_mutations():
    # Members are unit vectors, so a trial shows their weights. The best member is the target.
    algorithm = jaxde.DEwSAcc(4, tau=0, first_F=0.3, first_CR=1, first_active_share=1)
    state = jax.jit(algorithm.init)(keys(4), Population(np.eye(4), np.arange(4.0)))
    x = asked(algorithm, state, n=4, rounds=5000).x[:, 0]
    from_best = x[:, 0] == 1
    rand = np.isclose(np.sort(x), [-0.3, 0, 0.3, 1]).all(axis=1)
    recombined = np.isclose(np.sort(x), [-0.3, 0, 0.65, 0.65]).all(axis=1)
    shares = [(rand & ~from_best).mean(), recombined.mean(), (rand & from_best).mean()]
    assert shares == pytest.approx([0.5, 0.4, 0.1], abs=0.025)


def test_dewsacc_keeps_the_parameters_of_winners_and_the_active_set_of_all():
    algorithm = jaxde.DEwSAcc(4, first_F=0.5)
    own = {"active_share": [1] * 4, "lifetime": [7] * 4, "age": [3] * 4, "active": [[0]] * 4}
    traits = tell(algorithm, **GENERATION, **own).traits
    assert traits["F"].tolist() == [0.4, 0.8, 0.5, 0.5]
    assert (traits["lifetime"] == 7).tolist() == [True, True, False, False]
    assert (traits["age"].tolist(), traits["active"].any()) == ([3] * 4, False)


def fuzzy_centroid(inputs, input_sets, output_set, highest):
    """Return the centroid, with each label as strong as the strongest rule that concludes it."""

    def degrees(value, centres, deviation):
        return np.exp(-((np.subtract.outer(centres, value) / deviation) ** 2) / 2)

    a, b = (degrees(value, *sets) for value, sets in zip(inputs, input_sets, strict=True))
    strengths = [max(min(a[k], b[: k + 1].max()), min(b[k], a[: k + 1].max())) for k in range(3)]
    y = np.linspace(0, highest, 20_001)
    joined = np.minimum(np.array(strengths)[:, None], degrees(y, *output_set)).max(axis=0)
    return np.trapezoid(y * joined) / np.trapezoid(joined)


@pytest.mark.parametrize(
    ("fitness", "PC", "FC"),
    [
        ([10, 20, 30, 50], 0, 0),
        ([9, 17, 30, np.nan], np.sqrt((2**2 + 4**2) / 4), np.sqrt((1**2 + 3**2) / 4)),
        ([-1e300, 20, 30, 40], 1, 1e3),
    ],
)
def test_fade_takes_the_centroid_of_its_nine_rules(fitness, PC, FC):
    memory = tell(jaxde.FADE(4), fitness).memory
    s = np.array([1 - (1 + t) * np.exp(-t) for t in (PC, FC)])
    F_sets = [([0.05, 0.5, 0.9], 0.25), ([0.01, 0.5, 0.9], 0.35)]
    F = fuzzy_centroid(s, F_sets, ([0.3, 0.6, 0.9], 0.5), 2)
    CR = fuzzy_centroid(2 * s, [([0.1, 0.8, 1.5], 0.5)] * 2, ([0.4, 0.7, 1], 0.35), 1)
    np.testing.assert_allclose([memory.F, memory.CR], [F, CR], atol=1e-4)


def test_lshade_shrinks_by_equation_8_with_halves_rounded_up():
    half = [0.5] * 14  # 14 - 10 * 0.75 = 6.5
    state = tell(jaxde.LSHADE(14), np.arange(9.0, -5, -1), now=context(75), F=half, CR=half)
    assert state.population.size == 7
    assert state.population.fitness.tolist() == [-4, -3, -2, -1, 0, 1, 2] + [np.inf] * 7
    assert state.memory.archive.filled == 9  # floor(1.4 * 7)


def test_lshade_exp_solves_equation_4():
    drawn = asked(jaxde.LSHADEexp(200), n=30).controls
    CR, p_m = drawn["CR"], drawn["rate"]
    np.testing.assert_allclose((1 - CR**30) / (30 * (1 - CR)), p_m, atol=1e-6)
    assert p_m.mean() == pytest.approx(0.5, abs=0.03)


def test_lshade_com_keeps_four_memories_and_resets_at_delta():
    mixed = GENERATION | {"fitness": [9, 17, 29, 50], "exp_share": [0, 0, 1, 1]}
    state = tell(jaxde.LSHADEcom(4), **mixed)
    (binomial, exponential), wins = state.memory.control
    assert (binomial.F[0], binomial.rate[0]) == (approx(LEHMER_F), approx(MEAN_CR))
    assert (exponential.F[0], exponential.rate[0]) == (approx(0.1), approx(1.0))
    assert wins.tolist() == [2, 1]
    share = asked(jaxde.LSHADEcom(4), state, rounds=3000).controls["exp_share"].mean()
    assert share == pytest.approx(1 / 3, abs=0.02)
    assert tell(jaxde.LSHADEcom(4, delta=0.34), **mixed).memory.control.wins.tolist() == [0, 0]


def test_jso_averages_its_slot():
    ring = tell(jaxde.JSO(4), **GENERATION).memory.control
    assert (ring.F[0], ring.rate[0]) == (
        approx((0.3 + LEHMER_F) / 2),
        approx((0.8 + LEHMER_CR) / 2),
    )


@pytest.mark.parametrize(
    ("nfev", "least_CR", "most_F", "pull"),
    [(10, 0.7, 0.7, 0.7), (30, 0.6, 0.7, 0.8), (55, None, 0.7, 1.2), (60, None, 1, 1.2)],
)
def test_jso_limits_by_stage(nfev, least_CR, most_F, pull):
    drawn = asked(jaxde.JSO(2000), now=context(nfev)).controls
    assert drawn["CR"].min() == least_CR if least_CR else drawn["CR"].min() < 0.6
    assert drawn["F"].max() == most_F
    assert jaxde.JSO().pull(context(nfev)) == pull


def test_jso_default_sizes():
    assert [jaxde.JSO().for_problem(n, 100).pop_size for n in (10, 30, 50, 100)] == [
        182,
        466,
        692,
        1151,
    ]


def test_current_to_pbest_uses_the_elite_and_the_archive():
    algorithm = jaxde.JADE(6, p=0.33, repair="none")
    unit = np.eye(8)
    state = jax.jit(algorithm.init)(keys(6), Population(unit[:6], np.arange(6.0)))
    state = state._replace(
        memory=state.memory._replace(archive=Archive(np.tile(unit[6:], (3, 1)), jnp.int32(1)))
    )
    state = state._replace(memory=state.memory._replace(control=parts.History.filled(1, 0.5, 9.0)))
    trials = asked(algorithm, state, n=8, rounds=500)
    weights = np.round((trials.x[:, 5] - np.eye(8)[5]) / trials.controls["F"][:, 5, None], 9)
    assert (weights[:, 5] == -1).all()  # the target is neither r1 nor r2
    assert (weights[:, 7] == 0).all()  # an empty row of the archive is never read
    assert weights.max(axis=0).tolist() == [2, 2, 1, 1, 1, -1, 0, 0]  # only two can be x_pbest
    assert (weights[:, 6] == -1).mean() == pytest.approx(1 / 5, abs=0.06)


@pytest.mark.parametrize(("favour_new", "kept"), [(False, [0.5] * 4), (True, [0.25, 0.25, 0.5, 1])])
def test_who_survives_in_a_full_archive(favour_new, kept):
    def survivors(key):
        points = jnp.arange(4.0)[:, None]
        archive = Archive.empty(2, points[0])
        archive = archive.add(
            jax.random.split(key, 4), points, jnp.ones(4, bool), 2, favour_new=favour_new
        )
        return (archive.x == points.T).any(axis=0)

    shares = np.mean(jax.device_get(jax.jit(jax.vmap(survivors))(keys(10_000))), axis=0)
    np.testing.assert_allclose(shares, kept, atol=0.02)


def test_weights_survive_infinite_and_tiny_gains():
    def weights(before, after):
        before, after = np.array(before), np.array(after)
        return jax.jit(parts.success_weights)(before, after, after < before).tolist()

    assert weights([np.inf, 3.0, 1.0], [1.0, 1.0, np.nan]) == [0, 1, 0]
    assert weights([np.inf, np.inf], [1.0, 2.0]) == [0.5, 0.5]
    assert weights([1.5e308, 1.5e308], [0.0, 0.0]) == approx([0.5, 0.5])
    assert weights([1e-300, 3e-300], [0.0, 0.0]) == approx([0.25, 0.75])


def test_lsrtde_writes_successes_round_its_ring():
    algorithm = jaxde.LSRTDE(6)
    rivals, mutated = [60, 10, 30, 30, 50, 20], [0.2, 1, 0.6, 1, 1, 1]
    state = tell(
        algorithm, [59, 11, 27, 30, 99, 99], now=context(40), rival=rivals, mutated=mutated
    )
    memory = state.memory
    # Trials -1, -3 and -4 replace positions 0 to 2; then floor(6 - 2 * 0.4) = 5 members stay.
    assert memory.recent.x[:5, 0].tolist() == [-1, -3, -4, 4, 5]
    assert memory.order[:5].tolist() == [1, 2, 3, 4, 0]
    assert state.population.fitness.tolist() == [10, 20, 27, 30, 30, np.inf]
    assert (memory.pointer, memory.success_rate) == (3, 0.5)
    assert memory.history.rate[0] == approx((1 + LEHMER_CR) / 2)
    F = asked(algorithm, state, rounds=500).controls["F"]
    assert (F.mean(), F.std()) == pytest.approx((0.4 + 0.25 * np.tanh(2.5), 0.02), abs=0.002)


def test_lsrtde_draws_ranks_by_weight_without_the_one_to_avoid():
    draw = jax.vmap(
        lambda key: lsrtde._weighted_rank(key, jnp.int32(6), jnp.array(3.0), jnp.int32(1))
    )
    counts, weights = (
        np.bincount(jax.jit(draw)(keys(30_000))),
        np.delete(np.exp(-np.arange(6) / 2), 1),
    )
    assert counts[1] == 0
    assert stats.chisquare(np.delete(counts, 1), 30_000 * weights / weights.sum()).pvalue > 1e-4


def test_equations_6_to_8_give_the_wanted_factor():
    c = jnp.array(1.2)
    assert theory.variance_factor(variance.balancing_F(c, jnp.array(0.4), 50), 0.4, 50) == approx(
        1.2
    )
    assert theory.variance_factor(
        0.6, variance.balancing_p(c, jnp.array(0.6), 50, 0.01), 50
    ) == approx(1.2)
    assert theory.expected_variance(1, variance.F_given_lam(c, 0.3, 50), 1, 50, 0.3) == approx(1.2)
    assert theory.expected_variance(1, 0.6, 1, 50, variance.lam_given_F(c, 0.6, 50)) == approx(1.2)
    assert variance.balancing_F(jnp.array([0.1, 99]), jnp.array(0.4), 25).tolist() == [0.2, 2]
    assert variance.balancing_p(jnp.array([0.9, 99]), jnp.array(0.6), 25, 0.01).tolist() == [
        0.01,
        1,
    ]


@pytest.mark.parametrize(
    ("generation", "F", "p"), [(0, np.sqrt(4.75 / 4), 0.5), (1, 1.0, np.sqrt(13) - 3)]
)
def test_VarianceDE_alternates(generation, F, p):
    # The variance falls from 1.25 to 0.3125, so c = 0.5 * 4.
    algorithm = jaxde.VarianceDE(4, gamma=0.5, F=1.0, p=0.5)
    parameters, _ = tell(algorithm, [0] * 4, now=context(0, generation), x=[0.5, 1, 1.5, 2]).memory
    assert (parameters.F[0], parameters.p[0]) == (approx(F), approx(p))


def test_equations_20_and_21():
    algorithm = jaxde.SelfAdaptiveDE(4, adapt_F=True)
    state = tell(algorithm, [4, 3, 1, 2], x=[0.5, 1, 1.5, 2], CR=[0.1, 0.2, 0.3, 0.4])
    drawn = asked(algorithm, state, rounds=2000).controls
    assert (drawn["CR"] == 0.3).mean() == pytest.approx(0.9, abs=0.015)
    np.testing.assert_allclose(drawn["F"], np.sqrt(3 / 2 + 1 / 4 - 1 / 8))  # c = 4 and p_m = 1


def test_equation_19_makes_p_m_uniform():
    algorithm = jaxde.SelfAdaptiveDE(5000, crossover="exp", uniform="p_m", tau=1)
    p_m = theory.mutation_probability("exp", asked(algorithm, n=20).controls["CR"][0], 20)
    assert stats.kstest(p_m, stats.uniform(0.05, 0.95).cdf).pvalue > 1e-4


def test_jde_renews_inherits_and_halves():
    drawn = asked(jaxde.JDE(10_000)).controls
    renewed = drawn["F"][drawn["F"] != 0.5]
    assert (len(renewed) / 10_000, (drawn["CR"] != 0.9).mean()) == pytest.approx(
        (0.1, 0.1), abs=0.015
    )
    assert stats.kstest(renewed, stats.uniform(0.1, 0.9).cdf).pvalue > 1e-4
    fitness = [5, 99, 99, 99, 99, 1, 99, 99]
    state = tell(
        jaxde.JDE(8, halvings=1), fitness, now=context(50), F=np.arange(8) / 10, CR=[0] * 8
    )
    assert state.population.fitness.tolist() == [5, 1, 30, 40] + [np.inf] * 4
    assert state.traits["F"][:4].tolist() == [0, 0.5, 0.5, 0.5]


def test_sde_evolves_F_from_three_members():
    algorithm = jaxde.SDE(4)
    state = first_state(algorithm)
    same = asked(algorithm, state._replace(traits={"F": jnp.full(4, 0.3)}), rounds=2000).controls
    assert (same["F"] == 0.3).all()
    assert (same["CR"].mean(), same["CR"].std()) == pytest.approx((0.5, 0.15), abs=0.01)
    # Half of the pairs differ by 0.02, so the variance is 0.02^2 (3/16 + 0.5^2 / 2).
    mixed = asked(
        algorithm, state._replace(traits={"F": jnp.array([0.3, 0.3, 0.3, 0.32])}), rounds=5000
    )
    assert mixed.controls["F"].var() == pytest.approx(0.02**2 * 5 / 16, rel=0.05)


def test_sade_learns_at_the_end_of_its_periods():
    generation = {"fitness": [9, 17, 29, 50], "CR": [0.2, 0.6, 0.4, 1], "strategy": [0, 0, 1, 1]}
    waiting = tell(jaxde.SaDE(4), **generation).memory
    assert (waiting.rand_share, waiting.CR_centre, waiting.wins.tolist()) == (0.5, 0.5, [2, 1])
    learned = tell(jaxde.SaDE(4), **generation, now=context(0, 49)).memory
    assert (learned.rand_share, learned.CR_centre) == (approx(2 / 3), approx(0.4))
    assert learned.tries.tolist() == [0, 0]


def test_competitive_shares_and_reset():
    wins = tell(
        jaxde.CompetitiveDE(5, pool="der9"), [1, 1, 1, 99, 99], strategy=[2, 2, 7, 0, 0]
    ).memory
    assert (21 * parts.shares(wins, 2.0)).tolist() == approx([2, 2, 4, 2, 2, 2, 2, 3, 2])
    strict = jaxde.CompetitiveDE(5, pool="der9", delta=0.1)
    assert not tell(strict, [1, 1, 1, 99, 99], strategy=[2, 2, 7, 0, 0]).memory.any()


def test_two_regimes_share_by_improvement_and_not_by_successes():
    # The low regime always wins and gains 1 a trial; the high one wins once in two and gains 3.
    generation = {"fitness": [9, 19, 29, 34, 99], "strategy": [0, 0, 0, 1, 1]}
    assert tell(jaxde.TwoRegimeDE(5, period=1), **generation).memory.high_share == approx(0.75)
    assert (
        tell(jaxde.TwoRegimeDE(5, period=1, min_share=0.4), **generation).memory.high_share == 0.6
    )


@pytest.mark.parametrize(("generation", "moved"), [(3, False), (4, True)])
def test_islands_migrate_members_with_their_traits(generation, moved):
    algorithm = jaxde.Islands(jaxde.JDE(4), 3, 1.0, interval=5)
    F = np.arange(1, 13) / 100
    state = tell(algorithm, -np.arange(1, 13), now=context(0, generation), F=F, CR=F)
    x = np.asarray(state.population.x[:, 0])
    assert (x != -np.arange(1, 13)).any() == moved
    np.testing.assert_allclose([state.population.fitness, -100 * state.traits["F"]], [x, x])


def test_islands_take_donors_from_their_own_island_only():
    algorithm = jaxde.Islands(jaxde.DE(4, F=0, CR=1), 2)
    assert (np.ceil(asked(algorithm, rounds=50).x[:, :, 0] / 4) == [1] * 4 + [2] * 4).all()


def test_rdex_learns_the_ordered_mutations_share_of_the_gains():
    controls = {"rival": [10, 20, 30, 40], "strategy": [0, 1, 1, 1], "F": GENERATION["F"]}
    state = tell(
        jaxde.RDEx(4, turns=1), GENERATION["fitness"], mutated=GENERATION["CR"], **controls
    )
    history = state.memory.history
    assert state.memory.ordered_share == approx(0.75)
    assert (history.F[0], history.rate[0]) == approx((LEHMER_F, (1 + LEHMER_CR) / 2))


def test_turns_update_the_ring_at_once_and_learn_when_the_generation_is_whole():
    def turn(part, state=None):
        controls = {"rival": [10, 20, 30, 40], "strategy": [0, 1, 1, 1], "F": GENERATION["F"]}
        controls |= {"mutated": GENERATION["CR"], "x": [-1, -2, -3, -4]}
        chosen = {name: values[part] for name, values in controls.items()}
        algorithm = jaxde.RDEx(4, turns=4 // len(chosen["x"]))
        return tell(algorithm, GENERATION["fitness"][part], state, **chosen)

    half = turn(slice(0, 2))
    assert half.memory.recent.x[:, 0].tolist() == [-1, -2, 3, 4]
    assert (half.population.fitness[0], half.memory.success_rate) == (10, 0.5)
    in_two, at_once = turn(slice(2, 4), half), turn(slice(0, 4))
    assert (in_two.population.fitness[0], in_two.memory.success_rate) == (9, 0.75)
    in_two = in_two._replace(memory=in_two.memory._replace(so_far=None))
    jax.tree.map(np.testing.assert_allclose, in_two, at_once)


def test_turns_share_out_a_generation():
    optimizer, sizes = jaxde.Optimizer(jaxde.LSRTDE(10, 10, turns=4), [(0, 1)], 33), []
    while not optimizer.done:
        sizes.append(len(points := optimizer.ask()))
        optimizer.tell(points[:, 0])
    assert sizes == [10, 3, 3, 3, 1, 3, 3, 3, 1, 3]


@pytest.mark.parametrize(
    ("family", "nfev", "share"), [(jaxde.RDEx, 69, 0), (jaxde.RDEx, 70, 0.7), (jaxde.RDE26, 60, 1)]
)
def test_when_the_ordered_mutation_is_used(family, nfev, share):
    used = asked(family(8), now=context(nfev), rounds=500).controls["strategy"]
    assert used.mean() == pytest.approx(share, abs=0.02)


def test_the_ordered_mutation_subtracts_its_worst_donor():
    # With fitness rising in x, P + Q - W - R is below P - R, and P is at most 2.
    trials = asked(jaxde.RDE26(8, jitter=0.0), now=context(90), rounds=200)
    steps = (trials.x - trials.targets)[..., 0] / trials.controls["F"]
    assert (steps + trials.targets[..., 0] <= 3 + 1e-9).all()


def test_linear_ranks_leave_out_those_to_avoid():
    u, numbers = (jnp.arange(1300) + 0.5) / 1300, map(jnp.int32, (6, 6, 4, 0))
    size, among, *avoided = numbers
    ranks = jax.jit(jax.vmap(lambda u: rdex._linear_rank(u, size, among, *avoided)))(u)
    assert np.bincount(ranks).tolist() == [0, 500, 400, 300, 0, 100]


def test_arrde_restarts_a_converged_population_and_keeps_its_best():
    optimizer, spreads = jaxde.Optimizer(jaxde.ARRDE(12), [(-5, 5)] * 2, 4000), []
    while not optimizer.done:
        points = optimizer.ask()
        spreads.append(points.std(axis=0).max())
        optimizer.tell(1 + (points**2).sum(axis=1))
    assert max(np.diff(np.log(np.array(spreads) + 1e-300))) > np.log(1000)
    assert optimizer.result.fun == pytest.approx(1, abs=1e-8)


@pytest.mark.parametrize("updating", ["deferred", "immediate"])
def test_immediate_updating_shows_each_trial_the_winners_before_it(updating):
    # Every trial wins, and copies the best: at once it is the last winner, else the first best.
    def step_down(key, population, i, F):
        return population.best - 1

    algorithm = jaxde.DE(mutation=step_down, CR=1.0, updating=updating, start=np.zeros((4, 1)))
    for host in (False, True):
        result = jaxde.minimize(sum, [(-9, 9)], algorithm, max_generations=1, tol=0, host=host)
        assert result.population[:, 0].tolist() == (
            [-1] * 4 if updating == "deferred" else [-1, -2, -3, -4]
        )
