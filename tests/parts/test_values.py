"""A user's algorithm gets its points' values and violations, however it asks for them."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint

import jaxde
from jaxde import parts, pure

BALL = NonlinearConstraint(lambda x: (x**2).sum(), -np.inf, 1)
IN_A_BALL = jaxde.Problem(lambda x: x.sum(), [(-5, 5)] * 4, f_opt=-2, constraints=BALL)


def by_getattr(points, name):
    return getattr(points, name, jnp.zeros(points.x.shape[:-1]))


def by_hasattr(points, name):
    return getattr(points, name) if hasattr(points, name) else 0 * points.x[..., 0]


def catching_everything(points, name):
    with contextlib.suppress(BaseException):
        return getattr(points, name)
    return 0 * points.x[..., 0]


def in_vmap(read):
    return lambda points, name: jax.vmap(lambda row: read(row, name))(points)


def in_jit(points, name):
    return jax.jit(lambda inner: by_getattr(inner, name))(points)


def reversed_twice(points, name):
    return by_getattr(jax.tree.map(lambda rows: rows[::-1], points), name)[::-1]


def after_replace(points, name):
    changes = {"size": None} if isinstance(points, parts.Population) else {"x": -points.x}
    return by_getattr(points._replace(**changes), name)


def beside_a_plain_tuple(points, name):
    parts.choose(True, points, type(points)(*points))
    jax.lax.cond(True, lambda: points, lambda: jax.tree.map(jnp.zeros_like, points))
    return by_getattr(points, name)


DIRECT = [getattr, by_getattr, by_hasattr, catching_everything, after_replace]
REBUILT = [*map(in_vmap, DIRECT), in_jit, reversed_twice]


def reading(*readers):
    """Return an algorithm that records by how much each reader misses the truth, at worst."""

    def miss(points):
        values, violations = points.x.sum(axis=1), jnp.maximum((points.x**2).sum(axis=1) - 1, 0)
        truths = {"values": values, "violations": violations}
        misses = [read(points, name) - truths[name] for read in readers for name in truths]
        return abs(jnp.stack(misses)).max()

    @parts.algorithm
    class Reading(jaxde.DE):
        def init(self, keys, population):
            x, _, _ = population
            assert isinstance(population, parts.Population) and x is population.x
            return parts.State(population, memory=miss(population))

        def tell(self, keys, state, trials, fitness, context):
            x, _, _, _ = trials
            assert isinstance(trials, parts.Trials) and x is trials.x
            assert not hasattr(state.population, "violations")
            state, won = super().tell(keys, state, trials, fitness, context)
            return state._replace(memory=miss(trials)), won

        def measures(self, state):
            return {"miss": state.memory}

    return Reading(10)


@pytest.mark.parametrize(
    "algorithm",
    [
        reading(*DIRECT, beside_a_plain_tuple),
        reading(in_vmap(catching_everything), *REBUILT),
        jaxde.Islands(reading(by_getattr, *DIRECT, *REBUILT), 2),
    ],
    ids=["directly", "after JAX has rebuilt the tuple", "in islands"],
)
def test_init_and_tell_see_each_points_value_and_violation(algorithm):
    study = jaxde.sweep(IN_A_BALL, algorithm, seeds=1, max_evals=100, record="miss")
    assert study.history["miss"].between(0, 1e-6).all()


def test_a_careful_algorithm_never_sees_them_missing():
    seen = []

    @parts.algorithm
    class Careful(jaxde.DE):
        def tell(self, keys, state, trials, fitness, context):
            seen.append(hasattr(trials, "violations"))
            return super().tell(keys, state, trials, fitness, context)

    function, inputs = pure.sweep(IN_A_BALL, jaxde.Islands(Careful(10), 2), seeds=1)
    jax.eval_shape(function, inputs)
    assert set(seen) == {True}


def test_a_reordered_population_refuses_to_give_values_in_the_old_order():
    @parts.algorithm
    class Sorting(jaxde.DE):
        def init(self, keys, population):
            return parts.State(population, memory=parts.best_first(population).values)

    with pytest.raises(TypeError, match="keep them in the state's `traits`"):
        jaxde.sweep(IN_A_BALL, Sorting(10), seeds=1)
