from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad

from experiments.lab import HERE
from jaxde import theory

SIZES = [1, 2, 30, 10_000]
EDGES = [0.0, 1e-300, 1e-9, 0.29, 0.9, 1 - 1e-9, 1 - 2**-53, 1.0]


@pytest.mark.parametrize("crossover", theory.CROSSOVERS)
@pytest.mark.parametrize("n", SIZES)
def test_the_law_sums_to_one_and_has_the_stated_mean(crossover, n):
    law = theory.length_distribution(crossover, EDGES, n)
    np.testing.assert_allclose(law.sum(axis=1), 1, rtol=1e-11)
    mean = law @ np.arange(1, n + 1)
    np.testing.assert_allclose(theory.expected_length(crossover, EDGES, n), mean, rtol=1e-11)
    np.testing.assert_allclose(theory.mutation_probability(crossover, EDGES, n), mean / n, 1e-11)
    assert law[0, 0] == 1


def test_laws_worked_by_hand():
    np.testing.assert_allclose(theory.length_distribution("bin", 0.5, 3), [1 / 4, 1 / 2, 1 / 4])
    np.testing.assert_allclose(theory.length_distribution("exp", 0.5, 3), [1 / 2, 1 / 4, 1 / 4])
    # K = 1, 2, 3 are equally likely, and K + floor(K / 2) is 1, 3, 4.
    np.testing.assert_allclose(theory.length_distribution("exp-scaled", 1, 3), [1 / 3, 0, 2 / 3])
    assert theory.expected_length("segment", 0.29, 101) == 30


@pytest.mark.parametrize("CR", [0.3, 0.999, 1 - 1e-12])
def test_exp_keeps_its_digits_near_one(CR):
    exact = (1 - Fraction(CR) ** 10_000) / (1 - Fraction(CR)) / 10_000
    assert theory.mutation_probability("exp", CR, 10_000) == pytest.approx(float(exact), rel=1e-14)


def test_table_1_of_2009():
    table = pd.read_csv(HERE / "published/zaharie2009/table1.csv")
    for n, crossover, CR, printed in table.itertuples(index=False):
        if crossover == "exp-scaled":
            ours = theory.nominal_scaled_probability(CR, n)
        else:
            ours = theory.mutation_probability(crossover, CR, n)
        assert ours == pytest.approx(printed, abs=1e-3)


def test_the_true_share_of_exp_scaled_has_the_floor_and_the_cap():
    ours = theory.mutation_probability("exp-scaled", [0.5, 0.99], 100)
    np.testing.assert_allclose(ours, [0.0233, 0.661], rtol=2e-3)


@given(st.sampled_from(theory.CROSSOVERS), st.floats(0, 1), st.sampled_from(SIZES))
def test_crossover_rate_inverts(crossover, CR, n):
    p_m = theory.mutation_probability(crossover, CR, n)
    back = theory.mutation_probability(crossover, theory.crossover_rate(crossover, p_m, n), n)
    # exp-scaled is moved 2e-6 clear of its jumps, and its slope reaches about n / 6.
    assert back == pytest.approx(p_m, abs=2e-6 * n if crossover == "exp-scaled" else 1e-11)


@pytest.mark.parametrize(("crossover", "p_m"), [("bin", 0.001), ("exp-scaled", 0.9), ("exp", 1.5)])
def test_an_unreachable_p_m_is_refused(crossover, p_m):
    with pytest.raises(ValueError, match="p_m"):
        theory.crossover_rate(crossover, p_m, 100)


@pytest.mark.parametrize("n", [2, 10, 100])
def test_equations_18_and_19(n):
    x = 0.8
    density = n / (n - 1) * ((1 - x**n) / (n * (1 - x) ** 2) - x ** (n - 1) / (1 - x))
    assert theory.uniform_p_m_density(x, n) == pytest.approx(density)
    assert theory.uniform_p_m_cdf(x, n) == pytest.approx(
        quad(theory.uniform_p_m_density, 0, x, (n,))[0]
    )
    q = np.linspace(0, 1, 11)
    CR = theory.uniform_p_m_quantile(q, n)
    np.testing.assert_allclose(theory.uniform_p_m_cdf(CR, n), q, atol=1e-12)
    np.testing.assert_allclose(theory.mutation_probability("exp", CR, n), np.linspace(1 / n, 1, 11))
    assert theory.uniform_p_m_density(1, n) == pytest.approx(n / 2)
