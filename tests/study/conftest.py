import pytest

import jaxde

AWKWARD = ["=1+1", "<b>$x^$ & |y_|</b>"]


@pytest.fixture(scope="session")
def study():
    """Two algorithms with awkward names, over F and CR, with everything recorded."""
    algorithms = dict(zip(AWKWARD, (jaxde.DE(12), jaxde.DE(12, crossover="exp")), strict=True))
    grid = {"F": [0.6, 0.9], "CR": [0.1, 0.9]}
    return jaxde.sweep(
        jaxde.problems.sphere(3), algorithms, grid, 4, 900, 1e-2, record=True, record_points=12
    )
