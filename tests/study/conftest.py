import pytest

import jaxde

AWKWARD = ["=1+1", "<b>$x^$ & |y_|</b>"]


@pytest.fixture(scope="session")
def small_sweep():
    """Return a `sweep` whose shapes are fixed, so that the tests share its compiled programs."""

    def sweep(problem, algorithms, F):
        grid = {"F": F, "CR": [0.1, 0.9]}
        return jaxde.sweep(problem, algorithms, grid, 4, 900, 1e-2, record=True, record_points=12)

    return sweep


@pytest.fixture(scope="session")
def study(small_sweep):
    """Sweep two algorithms with awkward names over F and CR, and record everything."""
    algorithms = dict(zip(AWKWARD, (jaxde.DE(12), jaxde.DE(12, crossover="exp")), strict=True))
    return small_sweep(jaxde.problems.sphere(3), algorithms, F=[0.6, 0.9])
