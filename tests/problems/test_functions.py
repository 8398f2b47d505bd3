import pickle

import jax
import mpmath
import numpy as np
import pytest
from scipy.optimize import Bounds, rosen

import jaxde
from jaxde import problems
from jaxde.problems import functions

I = np.arange(1, 8)  # noqa: E741
TEXTBOOK = {
    "sphere": lambda x: np.sum(x**2),
    "rastrigin": lambda x: 70 + np.sum(x**2 - 10 * np.cos(2 * np.pi * x)),
    "griewank": lambda x: np.sum(x**2) / 4000 - np.prod(np.cos(x / np.sqrt(I))) + 1,
    "ackley": lambda x: (
        20
        + np.e
        - 20 * np.exp(-0.2 * np.sqrt(np.mean(x**2)))
        - np.exp(np.mean(np.cos(2 * np.pi * x)))
    ),
    "rosenbrock": rosen,
    "schwefel": lambda x: 7 * 418.9828872724338 - np.sum(x * np.sin(np.sqrt(abs(x)))),
    "schwefel_1_2": lambda x: sum(x[:k].sum() ** 2 for k in I),
    "schwefel_2_21": lambda x: abs(x).max(),
    "schwefel_2_22": lambda x: abs(x).sum() + abs(x).prod(),
    "elliptic": lambda x: np.sum(10.0 ** (I - 1) * x**2),
    "cigar": lambda x: np.sum(np.where(I == 1, 1, 1e6) * x**2),
    "discus": lambda x: np.sum(np.where(I == 1, 1e6, 1) * x**2),
    "zakharov": lambda x: x @ x + (I @ x / 2) ** 2 + (I @ x / 2) ** 4,
    "step": lambda x: np.sum(np.round(x) ** 2),
    "salomon": lambda x: 1 - np.cos(2 * np.pi * np.sqrt(x @ x)) + 0.1 * np.sqrt(x @ x),
    "levy": lambda x: (
        np.sin(np.pi * (w := 1 + (x - 1) / 4)[0]) ** 2
        + np.sum((w[:-1] - 1) ** 2 * (1 + 10 * np.sin(np.pi * w[:-1] + 1) ** 2))
        + (w[-1] - 1) ** 2 * (1 + np.sin(2 * np.pi * w[-1]) ** 2)
    ),
    "weierstrass": lambda x: sum(
        0.5**k * (np.cos(2 * np.pi * 3**k * (x + 0.5)) + 1).sum() for k in range(21)
    ),
    "katsuura": lambda x: (
        10
        / 49
        * (
            np.prod(
                (1 + I * sum(abs(2**k * x - np.round(2**k * x)) / 2**k for k in range(1, 33)))
                ** (10 / 7**1.2)
            )
            - 1
        )
    ),
    "schaffer": lambda x: np.sum(
        0.5 + (np.sin(np.sqrt(q := x**2 + np.roll(x, -1) ** 2)) ** 2 - 0.5) / (1 + q / 1000) ** 2
    ),
}


CLASSIC = [name for name in problems.__all__ if not name.startswith(("cec", "bbob", "suite"))]


@pytest.mark.parametrize("name", CLASSIC)
def test_against_the_textbook_formula(name):
    problem = getattr(problems, name)(7)
    points = np.random.default_rng(0).uniform(*problem.bounds.T, (50, 7))
    np.testing.assert_allclose(problem(points), [TEXTBOOK[name](x) for x in points], rtol=1e-11)
    for variant in (
        getattr(problems, name)(1),
        getattr(problems, name)(3, shift=True, rotate=True),
    ):
        assert variant(variant.x_opt) == pytest.approx(0, abs=1e-11)


def test_instances_repeat_and_differ():
    first, again, other = (problems.rastrigin(5, True, True, instance) for instance in (1, 1, 2))
    assert first(np.ones(5)) == again(np.ones(5)) != other(np.ones(5))
    assert pickle.loads(pickle.dumps(first))(np.ones(5)) == first(np.ones(5))
    np.testing.assert_allclose(first.args[1] @ first.args[1].T, np.eye(5), atol=1e-14)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_sine_is_within_a_few_units_in_the_last_place(dtype):
    random = np.random.default_rng(0)
    t = np.concatenate(
        [
            random.uniform(-3, 3, 2000),
            10 ** random.uniform(-12, 6, 500),
            5 + 10 ** random.uniform(-6, 0, 500),
        ]
    ).astype(dtype)
    with mpmath.workprec(120):
        exact = np.array([float(mpmath.sinpi(mpmath.mpf(float(one)))) for one in t])
    with jax.enable_x64(True):
        ours = np.asarray(jax.jit(functions.sin_pi)(t))
    assert (abs(ours - exact) <= 4 * np.spacing(abs(exact).astype(dtype))).all()


def test_rastrigin_is_accurate_near_its_optimum():
    assert problems.rastrigin(1)([1e-10]) == pytest.approx(
        1e-20 * (1 + 20 * np.pi**2), rel=1e-14, abs=0
    )


def test_a_users_problem():
    problem = jaxde.Problem(lambda x, a: a * x.sum(), Bounds([0, 0], 1), args=(2.0,), bias=1)
    assert problem.bounds.tolist() == [[0, 1], [0, 1]]
    assert problem([1, 1e-12]) == 3 + 2e-12
    assert problem(np.ones((3, 2))).tolist() == [5, 5, 5]
    with pytest.raises(ValueError, match=r"shape \(2,\)"):
        problem([1, 2, 3])


@pytest.mark.parametrize(
    ("bounds", "start", "message"),
    [
        ([(0, 1), (5, -5)], None, r"bounds\[1\].*reversed"),
        ([(0, np.nan)], None, "NaN"),
        ([(0, None)], None, "None"),
        ([(0, np.inf)], None, "finite start_bounds"),
        ([(-1e308, 1e308)], None, "finite start_bounds"),
        ([(0, 1)], [(0, 2)], "inside the bounds"),
        ([(0, 1)], [(0, 1)] * 2, "2 pairs"),
        ((-5, 5), None, r"shape \(n, 2\)"),
        ([], None, "pair for each variable"),
        ("wide", None, "pair for each variable"),
    ],
)
def test_bad_bounds(bounds, start, message):
    with pytest.raises(ValueError, match=message):
        jaxde.Problem(sum, bounds, start_bounds=start)
