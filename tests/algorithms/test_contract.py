"""What every algorithm promises."""

import re

import jax
import jax.numpy as jnp
import pytest

import jaxde
from jaxde import parts, problems, pure
from jaxde.algorithms import ALGORITHMS
from jaxde.algorithms.auto.pooled import Pooled

VARIANTS = {name: family() for name, family in ALGORITHMS.items()} | {
    "Islands": jaxde.Islands(jaxde.JDE(), 2, interval=3),
    "Islands of SHADE": jaxde.Islands(jaxde.SHADE(), 2, interval=3),
    "with workers": Pooled(workers=4),
    "halving JDE": jaxde.JDE(halvings=1),
    "F by eq. 21": jaxde.SelfAdaptiveDE(crossover="exp", uniform="p_m", adapt_F=True),
    "F and lambda": jaxde.VarianceDE(adapt="F-lambda"),
    "donors for each component": jaxde.DE(donors="component"),
    "components": jaxde.DE(
        p_m=1.0,
        mutation="rand-to-pbest/1",
        crossover="exp-shuffled",
        repair="wrap",
        archive=1.5,
        final_size=4,
        adapt_F="cobide",
        adapt_CR="shade",
    ),
    "Polakova's program": jaxde.LSHADEcom(form="polakova-program"),
}
SMALLEST = {"VarianceDE": 3, "F and lambda": 3, "CompetitiveDE": 5}
SMALLEST |= {"Islands": 8, "Islands of SHADE": 8, "halving JDE": 8}

QUICK = ("DE", "LSHADE", "Auto")

pytestmark = pytest.mark.parametrize(
    "name",
    [name if name in QUICK else pytest.param(name, marks=pytest.mark.slow) for name in VARIANTS],
)


def test_the_contract(name):
    assert parts.check(VARIANTS[name]._replace(pop_size=20)) is None


def test_one_variable_and_the_smallest_population(name):
    smallest = SMALLEST.get(name, 4)
    algorithm = VARIANTS[name]._replace(pop_size=smallest)
    optimizer = jaxde.Optimizer(algorithm, [(0.1, 0.7)], 301)
    bests = []
    while not optimizer.done:
        points = optimizer.ask()
        assert ((points >= 0.1) & (points <= 0.7)).all()
        optimizer.tell(abs(points[:, 0] - 0.4))
        bests.append(optimizer.result.fun)
    assert bests[-1] == min(bests) < bests[0]
    assert optimizer.result.nfev == 301
    with pytest.raises(ValueError, match="pop_size"):
        pure.init(VARIANTS[name]._replace(pop_size=smallest - 1), [(0, 1)])


def lowered_for_accelerators(name):
    problem = problems.cec2015(13, 10) if name == "DE" else problems.sphere(3, rotate=True)
    function, inputs = pure.sweep(
        problem, VARIANTS[name]._replace(pop_size=8), seeds=2, max_evals=80, record=True
    )
    exported = jax.export.export(jax.jit(function), platforms=("cuda", "tpu"))(inputs)
    text = exported.mlir_module()
    assert "custom_call" not in text
    products = [line for line in text.splitlines() if "dot_general %" in line]
    assert products
    assert all("HIGHEST, HIGHEST" in line for line in products)
    return text, {aval.dtype for aval in exported.out_avals}


def test_the_one_call_sweep_lowers_for_accelerators_in_32_bits(name):
    text, dtypes = lowered_for_accelerators(name)
    # Constant attributes, such as paddings, are always 64-bit.
    operands = re.sub(r"padding = dense<[^>]*> : tensor<[^>]*>", "", text)
    assert not re.search(r"[<x](f64|i64|ui64)>", operands)
    assert jnp.dtype("float32") in dtypes


def test_it_lowers_for_a_tpu_in_64_bits_without_a_bitcast(x64, name):
    function, inputs = pure.sweep(problems.sphere(3), VARIANTS[name]._replace(pop_size=8), seeds=1)
    text = jax.export.export(jax.jit(function), platforms=("tpu",))(inputs).mlir_module()
    assert "xf64>" in text
    assert not re.search(r"bitcast_convert.*64>", text)
