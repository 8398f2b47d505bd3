"""What a later release adds must leave today's files usable, as today's leaves older ones."""

import dataclasses
import shutil

import numpy as np
import pytest
from saved_calls import FIXTURES, edit_header, remove_key, version_1_sweep
from scipy.optimize import NonlinearConstraint

import jaxde
from jaxde import DE, CheckpointWarning, Problem, Study, parts, problems
from jaxde.files import built_in_problems, fingerprint

pytestmark = pytest.mark.filterwarnings("error::jaxde.CheckpointWarning")

SPHERE = problems.sphere(2)


def swept(seeds, algorithm=None, problem=SPHERE, **options):
    algorithm = algorithm or DE(8)
    return jaxde.sweep(problem, algorithm, None, seeds, 40, record_points=3, **options)


def test_a_new_recorded_quantity(tmp_path):
    def as_if_those_were_all(record):
        if "records_everything" in record:
            record["records_everything"] = True

    old = swept([0, 1], record=["best", "mean"], checkpoint=tmp_path)
    edit_header(tmp_path / "manifest.npz", as_if_those_were_all)
    with pytest.warns(CheckpointWarning, match="before record=True included .*spread"):
        resumed = swept([0, 1, 2, 3], record=True, checkpoint=tmp_path)
    assert resumed.select(seed=[0, 1]).history.equals(old.history)

    history = Study.concat([old, swept([2, 3], record=True)]).history
    assert history["spread"].notna().tolist() == (history["seed"] > 1).tolist()
    with pytest.raises(ValueError, match="record was"):
        swept([0, 1], record=["best", "spread"], checkpoint=tmp_path)


def test_a_new_stop(tmp_path):
    swept([0, 1], checkpoint=tmp_path / "work").save(tmp_path / "old.npz")
    remove_key("patience", tmp_path / "old.npz", tmp_path / "work" / "manifest.npz")
    old = jaxde.load(tmp_path / "old.npz")
    assert "patience" not in old.info
    resumed = swept([0, 1], checkpoint=tmp_path / "work")
    assert resumed.runs.equals(old.runs)
    assert resumed.info["patience"] is None
    assert len(Study.concat([old, swept([2, 3])]).runs) == 4


@pytest.mark.optimised  # as test_storage.py is, whose programs it shares
def test_patience_is_such_a_stop_for_the_files_of_version_1(tmp_path):
    folder = shutil.copytree(FIXTURES / "v1" / "checkpoint", tmp_path / "checkpoint")
    with pytest.raises(ValueError, match="patience was None, and is now 50"):
        version_1_sweep(checkpoint=folder, patience=50)
    old = jaxde.load(FIXTURES / "v1" / "study.npz").select(seed=0)
    new = version_1_sweep(checkpoint=folder).select(seed=1)
    assert len(Study.concat([old, new]).runs) == 4


def test_a_new_setting_of_an_algorithm(tmp_path):
    def release(**settings):
        fields = {"__annotations__": dict.fromkeys(settings, bool)}
        return parts.algorithm(type("Evolving", (DE,), fields | settings))

    old = swept([0, 1], release()(8), checkpoint=tmp_path)
    pieces = sorted(tmp_path.glob("runs-*"))
    later = release(eager=False)
    np.testing.assert_array_equal(swept([0, 1], later(8), checkpoint=tmp_path).x, old.x)
    assert sorted(tmp_path.glob("runs-*")) == pieces  # nothing was computed again
    assert len(Study.concat([old, swept([2, 3], later(8))]).summary()) == 1
    with pytest.raises(ValueError, match="eager was False"):
        swept([0, 1], later(8, eager=True), checkpoint=tmp_path)
    with pytest.raises(ValueError, match="count twice"):
        Study.concat([old, swept([0, 1], later(8))])


# Built-in problems on another machine

ROTATED = problems.rastrigin(2, shift=True, rotate=True)
OLDER = pytest.mark.parametrize("older", [False, True], ids=["with sketches", "with hashes alone"])


def with_matrix_times(factor, problem=ROTATED):
    *others, matrix = problem.args
    return dataclasses.replace(problem, args=(*others, matrix * factor))


def rounded_otherwise(problem=ROTATED):
    return with_matrix_times(1 + 4e-16, problem)


def saved(study, path, older):
    """Return the study as a file gives it back."""
    study.save(path, overwrite=True)
    if older:
        remove_key("built_in", path)
    return jaxde.load(path)


def begin(folder, problem, older, **options):
    study = swept([0, 1], problem=problem, checkpoint=folder, **options)
    if older:
        remove_key("built_in", folder / "manifest.npz")
        remove_key("lowered", folder / "manifest.npz")
    return study


@OLDER
@pytest.mark.parametrize("host", [None, True])
def test_a_checkpoint_allows_for_the_rounding_of_built_in_arrays(tmp_path, older, host):
    problem = dataclasses.replace(ROTATED, host=host)
    first = begin(tmp_path, problem, older)
    resumed = swept([0, 1], problem=rounded_otherwise(problem), checkpoint=tmp_path)
    assert resumed.runs.equals(first.runs)
    change = 1e-2 if older and host else 1e-8  # then only values in float32 can tell
    with pytest.raises(ValueError, match="data differs"):
        swept([0, 1], problem=with_matrix_times(1 + change, problem), checkpoint=tmp_path)


def test_a_steep_built_in_function_may_magnify_that_rounding(tmp_path):
    steep = problems.bbob(23, 2)
    first = begin(tmp_path, steep, older=True, dtype="float32")
    options = {"checkpoint": tmp_path, "dtype": "float32"}
    resumed = swept([0, 1], problem=with_matrix_times(1 + 2e-7, steep), **options)
    assert resumed.runs.equals(first.runs)
    with pytest.raises(ValueError, match="data differs"):
        swept([0, 1], problem=with_matrix_times(1.001, steep), **options)


@OLDER
def test_a_join_allows_for_that_rounding_too(tmp_path, older):
    def from_file(seeds, problem):
        return saved(swept(seeds, problem=problem), tmp_path / "study.npz", older)

    elsewhere = from_file([0, 1], rounded_otherwise())
    for here in (swept([2, 3], problem=ROTATED), from_file([2, 3], ROTATED)):
        assert len(Study.concat([elsewhere, here]).runs) == 4
    with pytest.raises(ValueError, match="differ in data"):
        Study.concat([elsewhere, from_file([2, 3], with_matrix_times(1 + 1e-6))])


def test_values_at_the_optimum_do_not_prove_a_rotation_the_same(tmp_path):
    at_optimum = dataclasses.replace(ROTATED, start_bounds=ROTATED.x_opt[:, None] + [0, 1e-12])
    old = saved(swept([0, 1], problem=with_matrix_times(2, at_optimum)), tmp_path / "a.npz", True)
    with pytest.warns(CheckpointWarning, match="too little to tell"):
        Study.concat([old, swept([2, 3], problem=at_optimum)])


@OLDER
def test_the_constraints_of_a_built_in_problem_are_still_checked(tmp_path, older):
    def within(radius, problem):
        ball = NonlinearConstraint(lambda x: (x**2).sum() / radius, 0, 1)
        return dataclasses.replace(problem, constraints=ball)

    first = begin(tmp_path / "work", within(20.0, ROTATED), older)
    first = saved(first, tmp_path / "first.npz", older)
    same = swept([2, 3], problem=within(20.0, rounded_otherwise()), checkpoint=tmp_path / "work")
    assert len(Study.concat([first, same]).runs) == 4
    other = within(21.0, ROTATED)
    with pytest.raises(ValueError, match="function differs"):
        swept([2, 3], problem=other, checkpoint=tmp_path / "work")
    with pytest.raises(ValueError, match="what they compute"):
        Study.concat([first, swept([2, 3], problem=other)])


def test_a_built_in_function_is_not_known_by_its_problems_name():
    def disguised(problem):
        return Problem(problem.fun, ROTATED.bounds, ROTATED.args, name=ROTATED.name)

    real = swept([0, 1], problem=ROTATED)
    assert len(Study.concat([real, swept([2, 3], problem=disguised(ROTATED))]).runs) == 4
    with pytest.raises(ValueError, match="what they compute"):
        Study.concat([real, swept([2, 3], problem=disguised(SPHERE))])


def test_hosts_with_unlike_processors_agree_on_a_built_in_problem():
    def agreed(problem):
        return built_in_problems.rounded({"f_opt": 0.0} | fingerprint.built_in_fingerprint(problem))

    assert agreed(ROTATED) == agreed(rounded_otherwise()) != agreed(with_matrix_times(1.001))


def test_every_kind_of_built_in_problem_is_found_by_its_name():
    for problem in [
        SPHERE,
        ROTATED,
        problems.schwefel_1_2(3, rotate=True, instance=2),
        problems.bbob(21, 3, 4),
        problems.cec2005(7, 10),
        problems.cec2008(7, 2, symmetric=True),
        problems.cec2015(3, 10, instance=1, release="2014-11"),
        problems.cec2022(6, 10),
    ]:
        found = built_in_problems.rebuild(problem.name, problem.dim)
        assert fingerprint.built_in_fingerprint(found) == fingerprint.built_in_fingerprint(problem)
