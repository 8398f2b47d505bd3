"""The vectorised sines, powers and formulas must be as good as those that they replace."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

import jaxde
from jaxde.compilation import programs
from jaxde.tracing import vectorising

pytestmark = pytest.mark.optimised


def tuned(function, *arguments):
    lowered = jax.jit(function).lower(*arguments)
    return np.asarray(programs._compile(lowered, True, False)(*arguments))


def hard_angles():
    random = np.random.default_rng(0)
    turns = np.concatenate([np.arange(1, 200), random.integers(1, 667_000, 500), [204_551]])
    with mpmath.workdps(40):
        zeros = [float(int(k) * mpmath.pi / 2) for k in turns]
    edges = (turns + 0.5) * np.pi / 2
    spread = [random.uniform(0, 7, 2000), 10 ** random.uniform(-300, 6, 500), [2.0**20]]
    angles = np.concatenate([zeros, np.nextafter(zeros, 0), edges, *spread])
    return angles * random.choice([-1, 1], len(angles))


@pytest.mark.parametrize("name", ["sin", "cos"])
def test_within_one_unit_in_the_last_place_even_next_to_a_zero(x64, name):
    angles = hard_angles()
    values = tuned(getattr(vectorising, name), angles)
    with mpmath.workdps(40):
        exact = map(getattr(mpmath, name), angles)
        errors = [float(abs(right - value)) for right, value in zip(exact, values, strict=True)]
    assert (errors / np.spacing(abs(values))).max() < 1


@pytest.mark.parametrize(("name", "repeats"), [("sin", 1), ("cos", 1), ("sin", 25)])
def test_huge_and_special_angles_in_short_and_long_rows(x64, name, repeats):
    angles = np.tile([[0.0, -0.0, np.nan, 1.0], [1e7, -1e22, 1e308, np.inf]], repeats)
    with np.errstate(invalid="ignore"):
        exact = getattr(np, name)(angles)
    values = tuned(jax.vmap(getattr(vectorising, name)), angles)
    np.testing.assert_allclose(values, exact, rtol=3e-16)
    assert np.signbit(values[0, :2]).tolist() == np.signbit(exact[0, :2]).tolist()


def replacements(function, x):
    equations = vectorising.vectorise(jax.make_jaxpr(function)(x).jaxpr).eqns
    return sum(equation.primitive.name == "jit" for equation in equations)


def test_only_a_few_long_float64_sines_are_replaced(x64):
    x = np.ones(8)
    assert replacements(jax.lax.sin, x) == 1
    assert replacements(jax.lax.sin, x[:2]) == 0
    assert replacements(jax.lax.sin, x.astype(np.float32)) == 0
    assert replacements(lambda x: [jax.lax.cos(k * x) for k in range(9)], x) == 4


def test_an_objective_keeps_its_values_and_its_gradient():
    weights = np.arange(1.0, 11)
    inner = jax.jit(lambda x: jnp.cos(weights * x))

    def fun(x):
        turned = jax.lax.fori_loop(0, 2, lambda _, y: jnp.sin(y), x)
        return jnp.sum(x**2 - inner(x) + turned**2 + jnp.sin(weights))

    result = jaxde.minimize(fun, [(-1, 1)] * 10, jaxde.DE(20), max_evals=2000, polish=True)
    assert result.fun == pytest.approx(np.sin(weights).sum() - 10, abs=1e-9)
    result = jaxde.minimize(fun, [(-1, 1)] * 10, jaxde.DE(20), max_evals=60)
    x = result.x
    exact = np.sum(x**2 - np.cos(weights * x) + np.sin(np.sin(x)) ** 2 + np.sin(weights))
    assert result.fun == pytest.approx(exact, abs=1e-14)


def hard_powers():
    random = np.random.default_rng(1)
    near_one = 1 + random.choice([-1, 1], 500) * 10 ** random.uniform(-15, -1, 500)
    spread = [random.uniform(0.5, 2, 1500), 10 ** random.uniform(-300, 300, 500), near_one]
    bases = np.concatenate([*spread, random.uniform(1.39, 1.44, 500)])
    extreme = random.uniform(-700, 709, len(bases)) / np.log(bases)
    usual = random.uniform(-1, 1, len(bases)) * np.minimum(abs(extreme), 20)
    return np.tile(bases, 2), np.concatenate([usual, extreme])


def test_a_power_is_within_two_units_in_the_last_place_up_to_overflow(x64):
    bases, powers = hard_powers()
    values = tuned(vectorising.power, bases, powers)
    with mpmath.workdps(40):
        cases = zip(bases, powers, values, strict=True)
        errors = [
            float(abs(mpmath.power(x, y) - value) / np.spacing(value)) for x, y, value in cases
        ]
    usual, extreme = np.split(np.array(errors), 2)
    assert usual.max() < 1
    assert extreme.max() < 2


def test_special_and_exact_powers_are_as_in_c(x64):
    largest, least = np.finfo(float).max, np.finfo(float).tiny
    sizes = np.array([0, least, 0.25, 0.5, 1, 2, 3, 4, 10, 1023, 1024, 2**53 + 2, largest, np.inf])
    numbers = np.concatenate([sizes, -sizes, [np.nan]])
    each_base = jax.vmap(vectorising.power, (0, None))
    values = tuned(each_base, numbers, numbers)
    with np.errstate(all="ignore"):
        exact = np.array([[x**y for y in numbers] for x in numbers])
    exact = np.where(abs(exact) < least, np.copysign(0, exact), exact)  # as XLA flushes them
    np.testing.assert_allclose(values, exact, rtol=4e-16)
    assert (np.signbit(values) == np.signbit(exact))[~np.isnan(exact)].all()
    is_whole = (abs(exact) < 2**53) & (exact == np.round(exact))
    np.testing.assert_array_equal(values[is_whole], exact[is_whole])


def test_powers_of_whole_numbers_meet_the_thresholds_that_they_meet_in_a_direct_call(x64):
    # Not the literal 1e-5, which NumPy misses under AVX-512, and so do some releases of XLA.
    bases, powers = (grid.ravel() for grid in np.mgrid[3.0:13, -20.0:0])
    thresholds = np.asarray(jnp.power(bases, powers))

    def missed(x, bases):
        return (jnp.power(bases, x) != thresholds).sum().astype(float)

    algorithm = jaxde.DE(start=np.tile([powers, powers - 1], (2, 1)))
    options = {"args": (bases,), "integrality": True, "max_evals": 4}
    assert jaxde.minimize(missed, [(-21, 0)] * len(powers), algorithm, **options).fun == 0


def test_a_subnormal_base_counts_as_zero(x64):
    values = tuned(vectorising.power, np.full(3, 1e-310), np.array([-1.5, 0, 1.5]))
    assert values.tolist() == [np.inf, 1, 0]


def test_powers_that_xla_computes_cheaply_are_left(x64):
    x = np.ones(8)
    assert replacements(lambda x: jax.lax.pow(x, 1.5), x) == 1
    assert replacements(lambda x: jax.lax.pow(2.0, x), x) == 1
    assert replacements(lambda x: jax.lax.pow(x, 2.0), x) == 0
    assert replacements(lambda x: jax.lax.pow(x, np.arange(8)), x) == 0


def test_a_fit_of_a_power_law_has_its_direct_values():
    t = np.linspace(0, 3, 20)

    def fun(x):
        return jnp.sum((x[0] * t ** x[1] - 2 * t**1.7) ** 2)

    result = jaxde.minimize(fun, [(0.5, 3)] * 2, jaxde.DE(20), max_evals=60)
    exact = [np.sum((a * t**b - 2 * t**1.7) ** 2) for a, b in result.population]
    np.testing.assert_allclose(result.population_energies, exact, rtol=1e-13)
