"""Check that the recorded best is feasible, also in a file of an earlier release."""

import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint

import jaxde


@pytest.mark.slow
def test_infeasible_points_of_an_earlier_release_are_struck(tmp_path):
    ball = NonlinearConstraint(lambda x: (x**2).sum(), -np.inf, 1)
    problem = jaxde.Problem(lambda x: x.sum(), [(-20, 20)] * 4, f_opt=-2, constraints=ball)
    study = jaxde.sweep(problem, jaxde.DE(20), seeds=2, max_evals=2000, record="best")
    history = study.history
    assert history.groupby("run")["best"].first().tolist() == [np.inf] * 2
    assert np.isfinite(history.groupby("run")["best"].last()).all()

    study.save(tmp_path / "new.npz")
    arrays = dict(np.load(tmp_path / "new.npz"))
    arrays["record/best"] = np.nan_to_num(arrays["record/best"], nan=np.nan, posinf=-7.0)
    np.savez(tmp_path / "old.npz", **arrays)
    assert jaxde.load(tmp_path / "old.npz").history.equals(history)
