"""Test the area over the convergence curve against a count of every evaluation."""

import numpy as np
import pytest
from scipy.optimize import LinearConstraint

import jaxde
from jaxde import DE, Problem, problems

BOX = [(-5, 5)] * 3


def area(errors, budget, low=1e-8, high=1e2):
    best = np.minimum.accumulate(np.nan_to_num(errors, nan=np.inf))
    best = np.pad(best, (0, budget - len(best)), "edge")
    return 1 - np.mean(np.log(np.clip(best, low, high) / low) / np.log(high / low))


def logged_study(algorithm, budget, **options):
    values = []

    def function(x):
        values.append(np.nan if x[0] > 3 else x @ x + 7)
        return values[-1]

    problem = Problem(function, BOX, f_opt=7, host=True)
    return jaxde.sweep(problem, algorithm, None, 1, budget, **options), np.array(values) - 7


@pytest.mark.parametrize(
    ("budget", "target", "limits"), [(333, None, (1e-8, 1e2)), (2000, 1e-3, (1e-6, 5))]
)
def test_it_is_the_mean_over_every_evaluation_of_the_budget(budget, target, limits):
    study, errors = logged_study(DE(10), budget, target=target, aocc=limits)
    assert len(errors) == study.runs["nfev"][0]
    assert (len(errors) < budget) == (target is not None)
    assert study.runs["aocc"][0] == pytest.approx(area(errors, budget, *limits), abs=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("algorithm", "options"),
    [
        (jaxde.LSHADE(20), {}),
        (DE(10), {"batching": "wide", "dtype": "float32", "target": 1e-2}),
    ],
)
def test_a_compiled_sweep_counts_only_feasible_points(algorithm, options):
    half = LinearConstraint(np.eye(3)[:1], 0, np.inf)
    problem = Problem(lambda x: x @ x, BOX, constraints=half)
    counts = range(1, 401)
    study = jaxde.sweep(problem, algorithm, None, 6, 400, aocc=True, record_at=counts, **options)
    errors = study.errors_at(counts)
    assert np.isinf(errors).any()
    np.testing.assert_allclose(study.runs["aocc"], [area(row, 400) for row in errors], atol=1e-6)


@pytest.mark.slow
def test_it_agrees_with_iohinspector_and_is_saved_resumed_and_joined(tmp_path):
    iohinspector = pytest.importorskip("iohinspector")

    def sweep(seeds, aocc=True):
        folder = tmp_path / str(seeds)
        arguments = (problems.sphere(3), DE(10), None, [seeds], 400)
        return jaxde.sweep(*arguments, aocc=aocc, record_at=range(1, 401), checkpoint=folder)

    study = sweep(0)
    study.to_ioh(tmp_path / "logs")
    manager = iohinspector.DataManager()
    manager.add_folder(str(tmp_path / "logs"))
    data = manager.load(monotonic=True, include_columns=["algorithm_name", "function_name"])
    scaled = iohinspector.metrics.transform_fval(data, 1e-8, 1e2)
    theirs = iohinspector.metrics.get_aocc(scaled, 400)["AOCC"].item()
    assert study.runs["aocc"][0] == pytest.approx(theirs, abs=1 / 400)

    study.save(tmp_path / "study.npz")
    assert jaxde.load(tmp_path / "study.npz").runs["aocc"][0] == study.runs["aocc"][0]
    assert sweep(0).runs["aocc"][0] == study.runs["aocc"][0]
    with pytest.raises(ValueError, match="aocc"):
        sweep(0, (1e-8, 1e8))
    with pytest.raises(ValueError, match="aocc"):
        jaxde.Study.concat([study, sweep(1, (1e-8, 1e8))])


def test_values_below_0_without_an_optimum_draw_a_warning():
    problem = Problem(lambda x: float(x @ x) - 50, BOX, f_opt=None, host=True)
    with pytest.warns(jaxde.AccuracyWarning, match="f_opt"):
        jaxde.sweep(problem, DE(10), None, 1, 20, aocc=True)


@pytest.mark.parametrize("limits", [1e-8, (0, 1), (1, 1), (1, np.inf), (1, 2, 3), "no"])
def test_bad_limits_are_refused(limits):
    with pytest.raises(ValueError, match="aocc"):
        jaxde.sweep(problems.sphere(3), aocc=limits)
