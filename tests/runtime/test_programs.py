"""The CPU's compiler options must change no value."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special

import jaxde
from jaxde import pure
from jaxde.compilation import programs

pytestmark = pytest.mark.optimised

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
    compiled = programs._compile(lowered, True, False)
    for x, value in zip(arrays, compiled(arrays), strict=True):
        np.testing.assert_allclose(value, exact(x.astype(float)), rtol=50 * np.finfo(x.dtype).eps)


@pytest.fixture
def wide(monkeypatch):
    """For each program that is compiled, whether it gets 512-bit vectors."""
    found, compile_ = [], jax.stages.Lowered.compile

    def noting(lowered, options=None, **others):
        compiled = compile_(lowered, options, **others)
        found.append((options or {}).get("xla_cpu_prefer_vector_width") == 512)
        return compiled

    monkeypatch.setattr(jax.stages.Lowered, "compile", noting)
    return found


@pytest.mark.parametrize("algorithm", [jaxde.LSHADEcom(60), jaxde.LSRTDE(60)], ids=type)
@pytest.mark.slow
def test_a_sweep_gets_wide_vectors_and_makes_the_runs_of_a_plain_program(x64, wide, algorithm):
    arguments = (jaxde.problems.ackley(19, rotate=True), algorithm, None, 4, 1200)
    tuned = jaxde.sweep(*arguments).x
    assert wide
    assert all(wide)
    function, inputs = pure.sweep(*arguments)
    np.testing.assert_allclose(tuned, jax.jit(function)(inputs)["x"], rtol=1e-5)


def test_a_function_that_is_wrong_in_wide_vectors_does_not_get_them(wide):
    result = jaxde.minimize(
        lambda x: jnp.arctan(x).sum(), [(0, 5)] * 32, jaxde.DE(16), max_evals=32
    )
    assert wide
    assert not any(wide)
    np.testing.assert_allclose(result.population_energies, np.arctan(result.population).sum(axis=1))


def test_a_suite_shares_its_programs_and_a_second_call_compiles_nothing(wide, compilations):
    suite = jaxde.problems.suite("cec2017", 10, functions=[1, 3, 4, 5, 6, 7, 8, 9, 10, 21])
    study = jaxde.sweep(suite, jaxde.DE(9), seeds=2, max_evals=90)
    assert len(wide) == 2  # the start and the loop
    before = compilations()
    jaxde.sweep(suite, jaxde.DE(9, F=0.6), seeds=2, max_evals=90)
    assert compilations() == before
    for (_, run), x in zip(study.runs.iterrows(), study.x, strict=True):
        assert run["fun"] == pytest.approx(suite[run["problem"]](x), rel=1e-12)


def test_a_small_run_with_gradients_is_right():
    result = jaxde.minimize(lambda x: jnp.cosh(x - 0.25).sum(), [(-2, 2)] * 3)
    assert result.njev > 0
    assert result.success
    np.testing.assert_allclose(result.x, 0.25, atol=1e-6)


def test_an_option_that_xla_lacks_costs_no_other(monkeypatch):
    options = {"xla_no_such_option": 1, "xla_disable_hlo_passes": "fusion", "xla_nor_this": 1}
    monkeypatch.setattr(programs, "cpu_options", lambda *_: options)
    lowered = jax.jit(lambda x: jnp.exp(x) * x).lower(np.ones(3, np.float32))
    compiled = programs._compile(lowered, True, True).as_text()
    assert compiled == lowered.compile({"xla_disable_hlo_passes": "fusion"}).as_text()
    assert compiled != lowered.compile().as_text()


@pytest.mark.slow
def test_a_long_complex_sum_keeps_its_digits():
    signal = np.random.default_rng(0).uniform(1, 2, 2_000_000).astype(np.float32)
    problem = jaxde.Problem(lambda x, s: abs(jnp.sum(s * (x[0] + 1j))), [(1, 2)], (signal,))
    result = jaxde.minimize(problem, None, jaxde.DE(4), max_evals=4, dtype="float32")
    exact = signal.sum(dtype=float) * np.hypot(result.x[0], 1)
    assert result.fun == pytest.approx(exact, rel=5e-6)
