"""The CPU's compiler options must change no value."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special

import jaxde
from jaxde import pure
from jaxde.runtime import programs

FUNCTIONS = {
    "cosine": (jnp.cos, np.cos),
    "erf_inv": (lambda x: jax.lax.erf_inv(x / 8), lambda x: scipy.special.erfinv(x / 8)),
    "exponential": (jnp.exp, np.exp),
    "exponential_minus_one": (jnp.expm1, np.expm1),
    "log": (jnp.log, np.log),
    "log_plus_one": (jnp.log1p, np.log1p),
    "power": (lambda x: x**x, lambda x: x**x),
    "sine": (jnp.sin, np.sin),
    "sqrt": (jnp.sqrt, np.sqrt),
    "tan": (jnp.tan, np.tan),
    "tanh": (jnp.tanh, np.tanh),
    "atan2": (jnp.arctan, np.arctan),
}


@pytest.mark.parametrize("name", sorted({*programs.WIDE_FUNCTIONS, "atan2"}))
def test_functions_are_right_under_the_options(x64, name):
    ours, exact = FUNCTIONS[name]
    random = np.random.default_rng(0)
    shapes = [(540,), (2, 30), (16, 20)]
    arrays = [random.uniform(0, 5, shape).astype(kind) for shape in shapes for kind in "fd"]
    lowered = jax.jit(lambda arrays: [ours(x) for x in arrays]).lower(arrays)
    options = programs.cpu_options(lowered.as_text(), alone=False)
    assert ("xla_cpu_prefer_vector_width" in options) == (name != "atan2")
    for x, value in zip(arrays, programs._compile(lowered, True, False)(arrays), strict=True):
        np.testing.assert_allclose(value, exact(x.astype(float)), rtol=50 * np.finfo(x.dtype).eps)


@pytest.mark.parametrize("algorithm", [jaxde.LSHADEcom(60), jaxde.LSRTDE(60)], ids=type)
def test_tuned_programs_make_the_same_runs_as_plain_ones(x64, algorithm):
    arguments = (jaxde.problems.ackley(19, rotate=True), algorithm, None, 4, 1200)
    function, inputs = pure.sweep(*arguments)
    lowered = jax.jit(function).lower(inputs)
    assert "xla_cpu_prefer_vector_width" in programs.cpu_options(lowered.as_text(), alone=True)
    np.testing.assert_allclose(jaxde.sweep(*arguments).x, lowered.compile()(inputs)["x"], rtol=1e-5)


def test_an_option_that_xla_lacks_costs_no_other(monkeypatch):
    options = {"xla_no_such_option": 1, "xla_disable_hlo_passes": "fusion", "xla_nor_this": 1}
    monkeypatch.setattr(programs, "cpu_options", lambda *_: options)
    lowered = jax.jit(lambda x: jnp.exp(x) * x).lower(np.ones(3, np.float32))
    compiled = programs._compile(lowered, True, True).as_text()
    assert compiled == lowered.compile({"xla_disable_hlo_passes": "fusion"}).as_text()
    assert compiled != lowered.compile().as_text()
