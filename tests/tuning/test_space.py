"""Test how a space is read and drawn from, and how a setting is written as Python."""

import functools

import numpy as np
import optax
import pytest
from mine import TowardsBest
from scipy import stats

import jaxde
from jaxde import DE, SHADE, Choice, Integer, Islands
from jaxde.tuning.sampling import Sampler, examples
from jaxde.tuning.source import source_of
from jaxde.tuning.space import Focus, read_space
from jaxde.tuning.surrogate import BlockLosses

SPHERE = jaxde.problems.sphere(2)


def sampler_of(start, space, log_scale=None):
    rng = np.random.default_rng(0)
    return Sampler(start, read_space(start, space, log_scale), lambda one: one, rng)


def drawn(start, space, count=300, log_scale=None):
    sampler = sampler_of(start, space, log_scale)
    return [sampler.settings[number] for number in sampler.draw(count)]


def values(settings, name):
    return [getattr(one, name) for one in settings]


def towards_zero(key, population, i, F):
    return F * population.x[i]


def test_the_first_sample_is_uniform_on_each_scale():
    space = {"f": (0.01, 1), "CR": (0.2, 0.6), "pop_size": (10, 13), "repair": "clip"}
    settings = drawn(DE(), space, 600, log_scale=["f"])
    assert stats.kstest(np.log10(values(settings, "F")), "uniform", (-2, 2)).pvalue > 0.01
    assert stats.kstest(values(settings, "CR"), "uniform", (0.2, 0.4)).pvalue > 0.01
    sizes, counts = np.unique(values(settings, "pop_size"), return_counts=True)
    assert sizes.tolist() == [10, 11, 12, 13]
    assert stats.chisquare(counts).pvalue > 0.01
    assert set(values(settings, "repair")) == {"clip"}
    assert all(float(f"{F:.3g}") == F for F in values(settings, "F"))


def test_a_narrow_range_gets_more_digits():
    rates = values(drawn(DE(), {"CR": (0.9991, 0.9992)}, 30), "CR")
    assert len(set(rates)) == 30
    assert 0.9991 <= min(rates) < max(rates) <= 0.9992


def test_later_draws_lie_near_their_parent():
    sampler = sampler_of(DE(F=0.3, repair="clip"), {"F": (0, 2), "CR": (0, 1), "repair": REPAIRS})
    settings = [sampler.settings[one] for one in sampler.draw(400, [0], Focus(0.02, 0.6))]
    assert np.mean(values(settings, "F")) == pytest.approx(0.3, abs=0.01)
    assert np.std(values(settings, "F")) == pytest.approx(0.04, rel=0.15)
    assert values(settings, "repair").count("clip") / 400 == pytest.approx(0.7, abs=0.07)
    assert np.std(values(settings, "CR")) > 0.25  # which the parent leaves open


REPAIRS = ["clip", "reflect", "midpoint", "wrap"]


@pytest.mark.filterwarnings("ignore:.*which was left out")
def test_invalid_settings_are_drawn_again_and_that_is_said():
    sampler = sampler_of(DE(), {"pop_size": Integer(2, 7), "mutation": ["rand/1", "rand/2", "x"]})
    found = {
        (one.pop_size, one.mutation) for one in map(sampler.settings.__getitem__, sampler.draw(50))
    }
    assert found == {(size, "rand/1") for size in (4, 5, 6, 7)} | {(6, "rand/2"), (7, "rand/2")}
    left_out, drawn_again = sampler.notes()
    assert "'x', which was left out" in left_out
    assert "too small for mutation" in drawn_again


def test_an_unused_field_keeps_the_starts_value():
    settings = drawn(DE(), {"mutation": ["best/1", "current-to-pbest/1"], "p": (0.05, 0.5)}, 30)
    assert [one for one in settings if one.mutation == "best/1"] == [DE(mutation="best/1")]
    assert len(set(values(settings, "p"))) == 30


@pytest.mark.parametrize(
    ("start", "others", "has_ladder"),
    [
        (DE(), {}, False),
        (SHADE(), {}, True),
        (TowardsBest(), {}, True),
        (DE(start="sobol"), {}, True),
        (DE(), {"mutation": Choice(["rand/1", towards_zero])}, True),
    ],
)
def test_a_size_that_costs_a_program_comes_from_a_ladder(start, others, has_ladder):
    space = {"pop_size": Integer(5, 160)} | others
    sizes = set(values(drawn(start, space, 40), "pop_size"))
    assert (sizes == {5, 10, 20, 40, 80, 160}) == has_ladder
    assert any("[5, 10, 20" in note for note in sampler_of(start, space).notes()) == has_ladder


def test_a_list_is_a_choice_unless_it_is_two_numbers():
    space = {"adapt_F": [None, "jde"], "final_size": [None, 4], "F": [0.3, 0.9]}
    settings = drawn(DE(), space, 30)
    assert set(values(settings, "adapt_F")) == {None, "jde"}
    assert set(values(settings, "final_size")) == {None, 4}
    assert len(set(values(settings, "F"))) > 2
    assert "F = [0.3, 0.9] was read as a range" in sampler_of(DE(), space).notes()[0]


def test_a_misspelt_choice_is_named_at_once_and_in_the_refusal():
    with pytest.warns(UserWarning, match="bset"), pytest.raises(ValueError, match="mean 'best/1'"):
        drawn(DE(), {"mutation": ["rand/1", "bset/1"]}, 5)


def test_newcomers_follow_an_effect_that_only_the_pooled_runs_show():
    sampler = sampler_of(DE(), {"F": (0.1, 1), "repair": ["clip", "wrap"]})
    sampler.draw(300)
    truth = np.array([one.F - 0.3 * (one.repair == "wrap") for one in sampler.settings])
    rng = np.random.default_rng(1)
    # The second block is harder, and only the best settings met it.
    everyone, best = list(range(301)), np.argsort(truth)[:100].tolist()
    losses = [
        BlockLosses(met, truth[met] + difficulty + rng.normal(0, 0.4, len(met)), pairs=5)
        for met, difficulty in ((everyone, 0), (best, 10))
    ]
    new = [sampler.settings[one] for one in sampler.draw(40, [0], Focus(1.0, 0.0), losses)]
    assert np.mean(values(new, "F")) < 0.3
    assert values(new, "repair").count("wrap") > 35


def test_several_ladders_are_shorter():
    settings = drawn(SHADE(), {"pop_size": Integer(5, 40), "memory_size": Integer(1, 27)}, 99)
    assert set(values(settings, "pop_size")) == {5, 10, 20, 40}
    assert set(values(settings, "memory_size")) == {1, 3, 9, 27}


def test_the_examples_span_the_space():
    space = {"pop_size": Integer(6, 90), "mutation": ["rand/1", "rand-to-pbest/1"], "p": (0.1, 1)}
    found = examples(DE(), read_space(DE(), space, None), np.random.default_rng(0))
    assert {6, 90} <= set(values(found, "pop_size"))
    assert {0.1, 1} <= set(values(found, "p"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"space": None}, "space must be a dict"),
        ({"space": {"FF": (0, 1)}}, "Did you mean 'F'"),
        ({"space": {"F": (0, 1), "f": (0, 1)}}, "twice"),
        ({"space": {"F": [0.1, 0.5, 0.9]}}, "write jaxde.Choice"),
        ({"space": {"F": (1, 0)}}, "reversed"),
        ({"space": {"F": (0, np.inf)}}, "infinite"),
        ({"space": {"CR": (2, 3)}}, r"no new valid setting.*CR must be a number in \[0, 1\]"),
        ({"space": {"pop_size": Choice(["0.5n", "1n"])}}, "no new valid setting.*too small"),
        ({"space": {"pop_size": (10.2, 10.8)}}, "no whole number"),
        ({"space": {"repair": ["clap"]}}, "no valid setting.*Did you mean 'clip'"),
        ({"space": {"F": 0.5}}, "runs as the starting algorithm does"),
        ({"space": {"F": (0, 1), "p": (0.1, 0.5)}}, "p has no effect"),
        ({"log_scale": "F"}, "positive range"),
        ({"log_scale": "G"}, "log_scale"),
        ({"space": {"repair": REPAIRS}, "log_scale": True}, "has no scale"),
        ({"on": "mutated"}, "Choose from: aocc"),
        ({"on": "nfev"}, "give tune one"),
        ({"aocc": False}, "needs that column"),
        ({"runs": 79}, "give at least 80"),
        ({"runs": 10**9}, "too large"),
        ({"seed": -1}, "seed"),
        ({"algorithm": [DE()]}, "one value"),
        ({"validate": [SPHERE]}, "not held out"),
        ({"validate": []}, "in validate"),
    ],
)
def test_bad_input_is_refused_before_any_run(arguments, message, compilations):
    with pytest.raises(ValueError, match=message):
        jaxde.tune(SPHERE, **{"space": {"F": (0, 1)}} | arguments)
    assert compilations() == 0


@pytest.mark.parametrize(
    "line",
    [
        "jaxde.DE()",
        "jaxde.DE(pop_size='5n', F=(0.5, 1.0), CR=0.123, adapt_CR='jde')",
        "jaxde.DE(mutation=towards_zero)",
        "jaxde.DE(start=jaxde.operators.uniform)",
        "jaxde.DE(start=[[0.0], [1.0], [2.0], [3.5]])",
        "jaxde.Islands(algorithm=jaxde.SHADE(pop_size=10), islands=2)",
        "jaxde.Islands(algorithm=TowardsBest(F=0.25))",
        "jaxde.Auto()",
    ],
)
def test_a_setting_is_written_as_it_would_be_typed(line):
    assert source_of(eval(line), {}) == line


def test_a_function_without_a_name_is_written_as_its_place():
    algorithm = Islands(DE(F=optax.linear_schedule(1, 0, 10)))
    space = {"mutation": Choice([lambda *given: 0, functools.partial(towards_zero)])}
    for setting in drawn(algorithm, space):
        names = {"jaxde": jaxde, "space": space, "algorithm": algorithm}
        assert eval(source_of(setting, space), names) == setting
