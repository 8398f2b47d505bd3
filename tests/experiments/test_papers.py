"""Test a few cells of the papers at full size, and the rule that judges them all."""

import numpy as np
import pytest

import jaxde
from experiments.verdict import Count, Error, Formula, Mean
from jaxde import problems

pytestmark = pytest.mark.optimised


def test_table_3_of_2007():
    grid = {"crossover": ["bin", "exp"], "CR": [0.0, 0.1]}
    summary = jaxde.sweep(problems.rastrigin(30), jaxde.DE(50), grid, 30, 250_000, 1e-6).summary()
    assert (summary["successes"] == 30).all()
    np.testing.assert_allclose(summary["nfev_mean"], [45_400, 74_600, 45_500, 46_000], rtol=0.05)


@pytest.mark.parametrize(
    ("function", "algorithm", "published"),
    [
        ("rastrigin", jaxde.DE(100, CR=0.0), 361_676),
        ("griewank", jaxde.DE(100, CR=0.9, crossover="exp"), 316_530),
        ("griewank", jaxde.SelfAdaptiveDE(crossover="exp"), 331_510),
    ],
)
def test_tables_2_5_and_8_of_2009(function, algorithm, published):
    problem = getattr(problems, function)(100, shift=True)
    runs = jaxde.sweep(problem, algorithm, seeds=30, max_evals=500_000, target=1e-8).runs
    assert runs["nfev"].mean() == pytest.approx(published, rel=0.05)


def test_the_rule():
    sample = np.tile([9.0, 11.0], 15)  # the margin is 2.663 sqrt(2 / 29) = 0.70

    def verdict(measure, printed, deviation=""):
        return measure.judge(printed, deviation, 30)["verdict"]

    assert [verdict(Mean(sample), text) for text in ("10.70", "10.72", "11")] == [
        "agrees",
        "differs",
        "agrees",
    ]
    assert verdict(Mean(sample), "12.0", "5") == "agrees"
    assert verdict(Mean(sample[:9]), "99") == "no verdict"
    assert [verdict(Error(np.full(30, value)), "0") for value in (0, 0.5)] == ["agrees", "differs"]
    assert [verdict(Count([True] * 30), text) for text in ("23", "22")] == ["agrees", "differs"]
    assert [verdict(Formula(0.0999), text) for text in ("0.09", "0.098")] == ["agrees", "differs"]
