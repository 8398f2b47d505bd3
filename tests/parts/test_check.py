"""`parts.check` finds the usual mistakes, and says what to do."""

import functools
import random

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from mine import TowardsBest

import jaxde
from jaxde import operators, parts


def subclass(base, **members):
    return parts.algorithm(type("Mine", (base,), members))(20)


def unused(self, *arguments):
    return 0


def never(*_):
    return False


PROPERTIES = [name for name, one in vars(jaxde.Algorithm).items() if isinstance(one, property)]


@pytest.mark.parametrize("name", PROPERTIES)
@pytest.mark.parametrize("wrap", [lambda f: f, staticmethod, classmethod, functools.cache, jax.jit])
def test_a_property_written_as_a_method_is_refused_when_the_class_is_declared(name, wrap):
    members = {name: wrap(never)}
    mixin = type("Mixin", (), members)
    for kind in (type("Mine", (jaxde.DE,), members), type("Mine", (mixin, TowardsBest), {})):
        with pytest.raises(TypeError, match=f"Mine.{name} is written as a method.*@property above"):
            parts.algorithm(kind)


@pytest.mark.parametrize("member", [property(never), functools.cached_property(never), 4])
def test_a_method_written_as_a_property_is_refused_when_the_class_is_declared(member):
    members = {"last_size": member}
    mixin = type("Mixin", (), members)
    for kind in (type("Mine", (jaxde.JADE,), members), type("Mine", (mixin, jaxde.JADE), {})):
        with pytest.raises(TypeError, match=r"Mine.last_size must be a method.*without @property"):
            parts.algorithm(kind)


def test_a_constant_or_a_setting_may_stand_for_a_property():
    assert subclass(TowardsBest, ties=True).ties
    assert subclass(TowardsBest, ties=parts.flag(True), __annotations__={"ties": bool}).ties


@pytest.mark.slow
def test_what_nothing_calls_or_reads_is_named():
    members = {"p_best": unused, "trial": unused, "memory_sise": 9, "_helper": unused}
    members |= {"pull": lambda self, context: 1 + self._helper()}
    with pytest.raises(AssertionError) as raised:
        parts.check(subclass(jaxde.LSHADE, **members))
    _, p_best, trial, memory = str(raised.value).splitlines()
    assert "Did you mean `pbest`" in p_best
    assert "`mutant`" in trial
    assert "Did you mean `memory_size`" in memory


GENERATOR = np.random.default_rng(0)


def drawing_in(method, draw):
    def drawing(self, *arguments):
        answer = getattr(TowardsBest, method)(self, *arguments)
        if method == "init":
            return answer._replace(memory=jnp.asarray(draw()))
        state, accepted = answer
        return state, accepted & (draw() < trials_of(arguments).x[:, 0])

    def trials_of(arguments):
        return arguments[2]

    return subclass(TowardsBest, **{method: drawing})


@pytest.mark.parametrize(
    "make",
    [
        lambda: drawing_in("tell", lambda: GENERATOR.random()),
        lambda: drawing_in("init", lambda: np.random.rand() < 2),
        lambda: drawing_in("tell", random.random),
        lambda: subclass(jaxde.JADE, pull=lambda self, _: jax.random.uniform(jax.random.key(0))),
        lambda: jaxde.DE(20, start=lambda key, size, *_: GENERATOR.random((size, 4))),
        lambda: jaxde.DE(
            20, start=lambda key, size, *_: np.random.default_rng(1).random((size, 4))
        ),
    ],
)
def test_random_numbers_from_elsewhere_are_found_in_any_method(make):
    with pytest.raises(AssertionError, match=r"operators\.draws"):
        parts.check(make())


def from_any_row(self, key, i, target, controls, state, context):
    x = state.population.x
    a, b = operators.donors(key, len(x), 2, exclude=i)
    return target + controls["F"] * (x[a] - x[b])


def towards_the_centre_of_all_rows(self, key, i, target, controls, state, context):
    return target + controls["F"] * (state.population.x.mean(axis=0) - target)


@pytest.mark.slow
@pytest.mark.parametrize("mutant", [from_any_row, towards_the_centre_of_all_rows])
def test_a_use_of_dropped_rows_is_found(mutant):
    with pytest.raises(AssertionError, match=r"population\.members"):
        parts.check(subclass(jaxde.LSHADE, mutant=mutant))


def forgetting_the_fitness(self, keys, state, trials, fitness, context):
    population, won = operators.select(state.population, trials.x, fitness)
    return parts.State(population._replace(fitness=state.population.fitness)), won


def backwards(self, keys, state, trials, fitness, context):
    won = fitness > state.population.fitness
    x = jnp.where(won[:, None], trials.x, state.population.x)
    return parts.State(parts.Population(x, jnp.where(won, fitness, state.population.fitness))), won


@pytest.mark.slow
@pytest.mark.parametrize(
    ("tell", "fault"), [(forgetting_the_fitness, "fitness too"), (backwards, "never improves")]
)
def test_a_faulty_selection_is_found(tell, fault):
    with pytest.raises(AssertionError, match=fault):
        parts.check(subclass(TowardsBest, tell=tell))
