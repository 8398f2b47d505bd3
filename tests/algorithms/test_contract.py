"""What every algorithm promises."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from jaxde import pure
from jaxde.algorithms import ALGORITHMS

VARIANTS = {name: family() for name, family in ALGORITHMS.items()} | {
    "Islands": jaxde.Islands(jaxde.JDE(), 2, interval=3),
    "Islands of SHADE": jaxde.Islands(jaxde.SHADE(), 2, interval=3),
    "halving JDE": jaxde.JDE(halvings=1),
    "F by eq. 21": jaxde.SelfAdaptiveDE(crossover="exp", uniform="p_m", adapt_F=True),
    "F and lambda": jaxde.VarianceDE(adapt="F-lambda"),
}
SMALLEST = {"VarianceDE": 3, "F and lambda": 3, "CompetitiveDE": 5}
SMALLEST |= {"Islands": 8, "Islands of SHADE": 8, "halving JDE": 8}
BOUNDS = np.array([(-1.0, 2.0), (0.5, 0.5), (-3.0, 4.0), (0.1, 0.7)])
BUDGET = 1003

pytestmark = pytest.mark.parametrize("name", VARIANTS)


def bowl(x):
    return ((x - 0.6) ** 2).sum(axis=-1)


def hostile(x):
    """A bowl with regions of NaN, of infinity, and of values whose differences overflow."""
    values = np.where(x[:, 0] < -0.5, np.nan, np.where(x[:, 2] > 3, np.inf, bowl(x)))
    return np.where(x[:, 2] < -2, np.finfo(x.dtype).max, values)


def drive(algorithm, bounds, function, dtype, seed=0, budget=BUDGET):
    optimizer = jaxde.Optimizer(algorithm, bounds, budget, seed, dtype=dtype)
    asked, bests = [], []
    while not optimizer.done:
        asked.append(optimizer.ask())
        optimizer.tell(function(asked[-1]))
        bests.append(optimizer.result.fun)
        search = optimizer._state._run.search
        for leaf in jax.tree.leaves((search.traits, search.memory, search.population.x)):
            assert not np.isnan(leaf).any()
    points = np.concatenate(asked)
    assert points.dtype == dtype
    assert ((points >= bounds[:, 0]) & (points <= bounds[:, 1])).all()
    assert len(points) == optimizer.result.nfev == budget
    assert (np.diff(bests) <= 0).all()
    assert bests[-1] == np.nanmin(function(points)) == function(optimizer.result.x[None])[0]
    return points, bests


def test_a_run_in_float64(name):
    algorithm = VARIANTS[name]._replace(pop_size=20)
    points, bests = drive(algorithm, BOUNDS, hostile, "float64")
    assert bests[-1] < 0.011 + 0.05 * bests[0]  # the least value is 0.01
    np.testing.assert_array_equal(drive(algorithm, BOUNDS, hostile, "float64")[0], points)
    assert not np.array_equal(drive(algorithm, BOUNDS, hostile, "float64", seed=1)[0], points)

    study = jaxde.sweep(jaxde.Problem(bowl, BOUNDS), algorithm, seeds=[5, 9, 2, 7], max_evals=303)
    _, alone = drive(algorithm, BOUNDS, bowl, "float64", seed=9, budget=303)
    assert study.runs["fun"][1] == pytest.approx(alone[-1], rel=1e-6)
    assert (study.runs["nfev"] == 303).all()


def test_float32_with_one_variable_and_the_smallest_population(name):
    def spiky(x):
        return np.where(
            x[:, 0] > 0.65, np.inf, np.where(x[:, 0] < 0.12, np.nan, abs(x[:, 0] - 0.4))
        )

    smallest = SMALLEST.get(name, 4)
    _, bests = drive(
        VARIANTS[name]._replace(pop_size=smallest), BOUNDS[3:], spiky, "float32", budget=301
    )
    assert bests[-1] < bests[0]
    with pytest.raises(ValueError, match="pop_size"):
        pure.init(VARIANTS[name]._replace(pop_size=smallest - 1), BOUNDS)


def test_the_one_call_sweep_lowers_for_accelerators_in_32_bits(name):
    problem = (
        jaxde.problems.cec2015(13, 10) if name == "DE" else jaxde.problems.sphere(3, rotate=True)
    )
    # The budget is large enough for a shrinking population to be run in stages.
    function, inputs = pure.sweep(
        problem, VARIANTS[name]._replace(pop_size=8), seeds=2, max_evals=10**8, record=True
    )
    text = jax.export.export(jax.jit(function), platforms=("cuda", "tpu"))(inputs).mlir_module()
    assert "custom_call" not in text
    assert not any(
        f"{edge}{kind}>" in text_of_operands(text)
        for edge in "<x"
        for kind in ("f64", "i64", "ui64")
    )
    products = [line for line in text.splitlines() if "dot_general %" in line]
    assert products
    assert all("HIGHEST, HIGHEST" in line for line in products)
    assert jax.eval_shape(function, inputs)["fun"].dtype == jnp.float32


def text_of_operands(module):
    """The module without its constant attributes, such as paddings, which are always 64-bit."""
    return re.sub(r"padding = dense<[^>]*> : tensor<[^>]*>", "", module)
