"""A user's matrix products keep their digits on a device that would round them."""

import contextlib
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax._src.interpreters import mlir
from scipy.optimize import NonlinearConstraint

import jaxde
from jaxde import pure

MATRIX = np.random.default_rng(1).normal(size=(3, 3)).astype(np.float32)
BOX = [(-5, 5)] * 3


def turned(x):
    return jnp.sum(jnp.dot(x, MATRIX) ** 2)


@jax.custom_jvp
def with_own_rule(x):
    return turned(x)


with_own_rule.defjvp(lambda x, dx: jax.jvp(turned, x, dx))


def nested(x):
    looped, _ = jax.lax.scan(lambda x, _: (x @ MATRIX, None), x, length=2)
    return jax.jit(turned)(jnp.convolve(looped, x, "same"))


def precisions(function, *inputs):
    """List the precision of each product in a program. JAX writes none for the default."""
    text = str(jax.make_jaxpr(function)(*inputs))
    return set(re.findall(r"\bprecision=\(?(?:Precision\.)?(\w+)", text))


@pytest.mark.parametrize(("chosen", "expected"), [(None, "HIGHEST"), ("default", "DEFAULT")])
def test_a_trace_has_full_precision_unless_another_is_chosen(chosen, expected):
    with jax.default_matmul_precision(chosen):
        sweep = pure.sweep(jaxde.Problem(nested, BOX), jaxde.DE(4), None, 1, 8)
        assert precisions(*sweep) == {expected}


def test_gradients_constraints_and_custom_rules_have_full_precision_too():
    def search():
        constraint = NonlinearConstraint(with_own_rule, 1, 1)
        options = {"max_evals": 400, "constraints": constraint, "polish": True}
        return jaxde.minimize(with_own_rule, BOX, jaxde.DE(4), **options).x

    assert precisions(search) == {"HIGHEST"}


@pytest.fixture
def coarse_products(monkeypatch):
    """Make a CPU cut the factors of two matrices to 10 bits, as a GPU does by default."""
    rules = mlir._platform_specific_lowerings["cpu"]
    product = jax.lax.dot_general_p
    usual = rules.get(product) or mlir._lowerings[product]

    def lowering(context, *factors, precision, **others):
        def of_cut_factors(*factors):
            cut = (jax.lax.reduce_precision(one, 8, 10) for one in factors)
            return product.bind(*cut, precision=(jax.lax.Precision.HIGHEST,) * 2, **others)

        if precision is None and all(one.ndim == 2 for one in context.avals_in):
            return mlir.lower_fun(of_cut_factors, multiple_results=False)(context, *factors)
        return usual.rule(context, *factors, precision=precision, **others)

    with contextlib.ExitStack() as stack:
        stack.callback(jax.clear_caches)
        monkeypatch.setitem(rules, product, usual)  # so that the rule is put back afterwards
        mlir.register_lowering(product, lowering, platform="cpu")
        yield


@pytest.mark.slow
def test_a_function_whose_direct_calls_are_coarse_is_compiled_and_exact(coarse_products):
    data = np.random.default_rng(2).normal(size=(5, 3)).astype(np.float32)

    def layer(x):
        return jnp.sum(jnp.dot(data * x, MATRIX) ** 2)

    result = jaxde.minimize(layer, BOX, jaxde.DE(4), max_evals=8, dtype="float32", host=False)
    exact = np.sum((data * result.x.astype(float) @ MATRIX) ** 2)
    assert result.fun == pytest.approx(exact, rel=1e-6)
    assert layer(result.x) != pytest.approx(exact, rel=1e-5)
