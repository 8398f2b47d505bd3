"""Check that `keep_population` gives each run's final members."""

import numpy as np
import pytest

import jaxde
from jaxde import problems

SPHERE = problems.sphere(3)


def test_a_run_that_ends_early_keeps_its_own_population(tmp_path):
    options = {"max_evals": 900, "target": 1e-2, "keep_population": True}
    study = jaxde.sweep(SPHERE, jaxde.LSHADE(20), seeds=4, **options)
    assert study.runs["nfev"].nunique() > 1
    for members, nfev, x in zip(study.populations, study.runs["nfev"], study.x, strict=True):
        assert members.shape == (np.floor(20 - 16 * nfev / 900 + 0.5), 3)
        np.testing.assert_array_equal(members[0], x)

    study.save(tmp_path / "study.npz")
    parts = [jaxde.load(tmp_path / "study.npz").select(seed=seeds) for seeds in ([3], [0, 1, 2])]
    np.testing.assert_array_equal(jaxde.Study.concat(parts).populations[0], study.populations[3])


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"batching": "wide"}, {"host": True}])
def test_they_are_minimizes_in_the_functions_own_variables(options, tmp_path):
    host = options.pop("host", False)
    problem = jaxde.Problem(
        lambda x: (x**2).sum(),
        [(1e-3, 9), (-9, 9)],
        log_scale=[1, 0],
        integrality=[0, 1],
        host=host,
    )
    options |= {"max_evals": 400, "target": 1e-3, "checkpoint": tmp_path}
    grid = {"pop_size": [6, 8]}
    for _ in ("run", "restored"):
        study = jaxde.sweep(problem, jaxde.DE(), grid, 3, keep_population=True, **options)
        for place, seed in enumerate(range(3)):
            alone = jaxde.minimize(
                problem, None, jaxde.DE(6), max_evals=400, target=1e-3, seed=seed
            )
            np.testing.assert_allclose(study.populations[place], alone.population)
    with pytest.raises(ValueError, match="keep_population"):
        jaxde.sweep(problem, jaxde.DE(), grid, 3, **options)


def test_a_study_without_them_says_how_to_keep_them(study):
    with pytest.raises(ValueError, match="keep_population=True"):
        _ = study.populations
