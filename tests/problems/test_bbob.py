"""Compare the BBOB functions with the `ioh` package."""

import ioh
import numpy as np
import pytest

from jaxde import problems


@pytest.mark.parametrize("function", range(1, 25))
def test_values_and_optima_agree_with_ioh(function):
    random = np.random.default_rng(function)
    dims = [(2, 1), (7, 104), (70, 3)][function % 3], (10, 15)
    for dim, instance in dims:
        ours, theirs = (
            problems.bbob(function, dim, instance),
            ioh.get_problem(function, instance, dim),
        )
        near = ours.x_opt + 10.0 ** np.arange(-4, 1)[:, None] * random.normal(size=(5, dim))
        points = np.concatenate(
            [random.uniform(-5, 5, (20, dim)), random.uniform(-7, 7, (5, dim)), near]
        )
        np.testing.assert_allclose(ours(points), theirs(points), rtol=1e-9)
        assert ours.f_opt == pytest.approx(theirs.optimum.y, abs=1e-12)
        assert theirs(ours.x_opt) == pytest.approx(ours.f_opt, abs=1e-8)
