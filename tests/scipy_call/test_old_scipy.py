import pytest
import scipy

import jaxde
from jaxde.scipy import differential_evolution


@pytest.mark.parametrize("options", [{}, {"workers": map, "updating": "deferred"}])
def test_a_polisher_that_an_old_scipy_would_ignore_draws_a_warning(monkeypatch, options):
    monkeypatch.setattr(scipy, "__version__", "1.15.3")
    with pytest.warns(jaxde.FallbackWarning, match="SciPy 1.15.3 made this search"):
        differential_evolution(
            lambda x: x @ x, [(-1, 1)], maxiter=1, polish=scipy.optimize.minimize, **options
        )
