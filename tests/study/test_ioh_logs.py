"""Check that IOHanalyzer's own reader gets the study's figures from the logs."""

import numpy as np
import pytest
from scipy.optimize import LinearConstraint

import jaxde

iohinspector = pytest.importorskip("iohinspector")


def loaded(study, folder):
    study.to_ioh(folder)
    manager = iohinspector.DataManager()
    manager.add_folder(str(folder))
    return manager.load(monotonic=True, include_columns=["algorithm_name"])


def test_the_default_analyses_give_the_studys_figures(tmp_path):
    problem = jaxde.problems.sphere(5)
    study = jaxde.sweep(problem, jaxde.DE(20), None, 3, 1000, record="best")
    data = loaded(study, tmp_path)

    means = iohinspector.metrics.aggregate_convergence(data)
    recorded = means[means["evaluations"] >= 20]
    assert np.isfinite(means["mean"]).all()
    expected = study.errors_at(recorded["evaluations"]).mean(axis=0)
    np.testing.assert_allclose(recorded["mean"], expected)

    counts = np.arange(20, 1001, 20)
    errors = study.errors_at(counts)
    times = iohinspector.metrics.aggregate_running_time(data)
    inner = times[times["raw_y"].between(errors[:, -1].max(), errors[:, 0].max())]
    assert len(inner) > 10
    for target, mean in zip(inner["raw_y"], inner["mean"], strict=True):
        assert mean == pytest.approx(counts[(errors <= target).argmax(axis=1)].mean())

    shares = iohinspector.metrics.get_data_ecdf(data)
    shares = shares[shares["evaluations"] >= 20]
    logs = np.log10(study.errors_at(shares["evaluations"]))
    worst, best = np.log10([data["raw_y"].max(), data["raw_y"].min()])
    np.testing.assert_allclose(shares["eaf"], ((worst - logs) / (worst - best)).mean(axis=0))


def test_runs_that_were_never_feasible_reach_no_target(tmp_path):
    corner = LinearConstraint(np.eye(5), 20**0.5, np.inf)
    problem = jaxde.Problem(lambda x: (x**2).sum(), [(-5, 5)] * 5, f_opt=100.0, constraints=corner)
    study = jaxde.sweep(problem, jaxde.DE(20), None, 3, 200, record=["best", "mean"])
    assert (study.history["best"] == np.inf).all()
    assert study.history["mean"].isna().all()
    with pytest.warns(jaxde.AccuracyWarning, match="3 of 3 runs have no feasible point"):
        data = loaded(study, tmp_path)
    times = iohinspector.metrics.aggregate_running_time(data, f_min=1e-8, f_max=1e2)
    assert (times["success_ratio"] == 0).all()
