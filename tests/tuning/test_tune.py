"""Test `tune` from the call to the report."""

import ast
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from mine import TowardsBest
from scipy.optimize import LinearConstraint

import jaxde
from jaxde import DE, Choice, problems

START = DE(10, F=1.5)
SPACE = {"F": (0.3, 1.5), "CR": (0, 1)}
OPTIONS = {"runs": 500, "max_evals": 300}
NAME = "<b>$x$\nimport os"


def tune(**changes):
    arguments = {"problem": {NAME: problems.sphere(3)}, "algorithm": START, "space": SPACE}
    return jaxde.tune(**arguments | OPTIONS | changes)


@pytest.fixture(scope="module")
def tuned():
    with pytest.warns(jaxde.AccuracyWarning, match="1 of the 1 held-out problems.*copies"):
        return tune(validate={NAME: problems.sphere(3)})


def test_a_bad_start_is_beaten_within_the_budget(tuned):
    assert isinstance(tuned, jaxde.Tuning)
    assert tuned.best.F < 1
    assert tuned.validation["set"].tolist() == ["training", "held-out"]
    assert tuned.validation["verdict"].tolist() == ["better", "better"]
    assert 400 < len(tuned.study.runs) <= 500
    assert tuned.races["runs"].iloc[-1] == tuned.study.runs["race"].str.startswith("race").sum()


def test_the_validation_is_a_plain_sweep_on_fresh_seeds(tuned):
    runs = tuned.study.runs
    own = runs[runs["race"] == "validation, held-out"]
    assert not own["seed"].isin(runs.drop(own.index)["seed"]).any()
    assert not own["problem"].isin(runs.drop(own.index)["problem"]).any()
    rivals = {"start": START, "best": tuned.best}
    seeds = own["seed"].unique()
    again = jaxde.sweep(problems.sphere(3), rivals, seeds=seeds, max_evals=300, aocc=True)
    for name, mean in again.runs.groupby("algorithm")["aocc"].mean().items():
        assert tuned.validation[name][1] == pytest.approx(mean)


def test_the_importance_is_that_of_the_first_uniform_sample(tuned):
    first = tuned.study.runs[: tuned.races["runs"][0]]
    sample = tuned.study.select(
        seed=first["seed"].unique(), algorithm=range(1, tuned.races["settings"][0])
    )
    expected = jaxde.stats.importance(sample, on="aocc")
    pd.testing.assert_frame_equal(tuned.importance, expected)
    assert tuned.importance["share"][0] > 0.1


def test_the_printout_is_python_that_builds_the_winner(tuned):
    assert eval(str(tuned), {"jaxde": jaxde}) == tuned.best
    assert "# The winner beats the starting algorithm" in str(tuned)
    assert "about those problems alone" in str(tuned)


def test_the_study_can_be_saved_and_summed_up(tuned, tmp_path):
    tuned.study.save(tmp_path / "study.npz")
    loaded = jaxde.load(tmp_path / "study.npz")
    assert loaded.runs["race"].tolist() == tuned.study.runs["race"].tolist()
    assert loaded.summary()["runs"].sum() == len(loaded.runs)


def test_a_seed_repeats_and_another_has_other_runs():
    first, again, other = (tune(runs=150, seed=seed).study.runs for seed in (1, 1, 2))
    pd.testing.assert_frame_equal(first, again)
    assert not first["seed"].isin(other["seed"]).any()


def test_more_races_compile_nothing_more(compilations):
    tune(runs=100)
    before = compilations()
    assert tune(runs=500, seed=3).races["race"].max() > 2
    assert compilations() == before


def test_a_start_that_wins_is_said_to():
    tuned = tune(algorithm=DE(10, F=0.6), space={"F": Choice([1.8, 2.0])}, on="error")
    assert tuned.best == DE(10, F=0.6)
    assert tuned.validation["verdict"].tolist() == ["same algorithm"]
    assert "# Tuning did not help" in str(tuned)
    assert "aocc" not in tuned.study.runs


def test_final_errors_decide_outside_the_limits_of_aocc(tmp_path):
    with pytest.warns(jaxde.AccuracyWarning, match="aocc cannot tell"):
        tuned = tune(aocc=(1e-30, 1e-29), runs=200)
    assert tuned.study.runs["aocc"].max() == 0
    assert tuned.best.F < 1
    assert len(ast.parse(str(tuned)).body) == 1  # though a note names the problem

    tuned.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert "&lt;b&gt;" in page
    assert "<b>" not in page


def test_the_report_has_its_three_pictures(tuned, tmp_path):
    tuned.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert page.count("<img") == 3
    assert str(tuned).splitlines()[0] in page
    with pytest.raises(FileExistsError):
        tuned.report(tmp_path / "report.html")


def test_warnings_are_kept_and_other_data_is_no_copy():
    def shifted(centre):
        return jaxde.Problem(lambda x: ((x - centre) ** 2).sum() - 1, [(-5, 5)] * 3)

    with pytest.warns(jaxde.AccuracyWarning, match="far below its f_opt"):
        tuned = tune(problem=shifted(1.0), validate=shifted(2.0), on="error", runs=120)
    assert "far below its f_opt" in str(tuned)
    assert "copies" not in str(tuned)


@pytest.mark.slow
def test_a_winner_that_is_never_feasible_is_said_to_be_so_first():
    beyond = LinearConstraint([[1, 1, 1]], 20, np.inf)
    problem = jaxde.Problem(lambda x: (x**2).sum(), [(-5, 5)] * 3, constraints=beyond)
    tuned = tune(problem=problem, on="error", runs=120)
    assert tuned.validation["best_failed"].tolist() == [1]
    assert str(tuned).splitlines()[1].startswith("# The winner ends infeasible")


def test_one_bar_counts_all_runs(capsys):
    tune(runs=100, progress=True)
    shown = [line for line in capsys.readouterr().err.split("\r") if line.strip()]
    assert shown
    assert all("/100 runs" in line for line in shown)


@pytest.mark.slow
def test_an_interrupted_tuning_resumes_to_the_same_result(tmp_path):
    calls = []

    def sphere(x):
        calls.append(x)
        if len(calls) == stop_at:
            raise KeyboardInterrupt
        return float(np.sum(x**2))

    def run(**options):
        calls.clear()
        problem = jaxde.Problem(sphere, [(-5, 5)] * 2, host=True)
        return tune(problem=problem, runs=150, max_evals=50, **options)

    stop_at = None
    whole = run()
    all_calls = len(calls)
    stop_at = 2 * all_calls // 3
    with pytest.raises(KeyboardInterrupt):
        run(checkpoint=tmp_path)
    stop_at = None
    resumed = run(checkpoint=tmp_path)
    assert len(calls) < 0.6 * all_calls
    assert str(resumed) == str(whole)
    pd.testing.assert_frame_equal(resumed.study.runs, whole.study.runs)


@pytest.mark.slow
def test_a_users_class_is_tuned_for_its_evaluations_to_a_target():
    start = TowardsBest(20, F=1.5)
    tuned = tune(algorithm=start, space={"F": (0.3, 1.5)}, max_evals=1000, target=1e-2, on="nfev")
    assert eval(str(tuned)) == tuned.best
    assert tuned.validation["best"][0] < 1000 < tuned.validation["start"][0]
    assert tuned.validation["verdict"][0] == "better"


@pytest.mark.slow
def test_a_feasible_setting_beats_one_with_lower_values():
    corner = LinearConstraint([[1, 1, 1]], 13, np.inf)
    problem = jaxde.Problem(lambda x: x.sum(), [(-5, 5)] * 3, f_opt=None, constraints=corner)
    tuned = tune(problem=problem, algorithm=DE(10, F=0.05), space={"F": (0.05, 1)}, on="fun")
    assert tuned.validation["start"][0] == np.inf
    assert 13 <= tuned.validation["best"][0] < 14
    assert tuned.validation["verdict"][0] == "better"
    assert "ended infeasible" in str(tuned)


@pytest.mark.slow
def test_importing_jaxde_leaves_out_pandas():
    code = "import sys, jaxde; jaxde.tune; assert 'pandas' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)
