import jax
import numpy as np
import pytest
from scipy.io import savemat

import jaxde
from jaxde import problems

SHIFT = np.linspace(-50, 50, 1000)
NAME = "sphere_shift_func_data"


def text(numbers, separator=" "):
    return separator.join(f"{number:.17e}" for number in np.ravel(numbers))


@pytest.mark.parametrize(
    ("separator", "encoding"),
    [
        ("   ", "ascii"),
        ("\t", "utf-8-sig"),
        ("\r\n", "utf-16"),
        ("\r", "ascii"),
        (" \n\n", "ascii"),
    ],
)
def test_any_spacing_and_line_ends(tmp_path, separator, encoding):
    (tmp_path / f"{NAME}.txt").write_bytes((text(SHIFT, separator) + separator).encode(encoding))
    problem = problems.cec2008(1, 7, tmp_path)
    assert (problem.name, problem.x_opt.tolist()) == ("cec2008-f1", SHIFT[:7].tolist())


def test_mat_files_under_a_parent_named_by_the_variable(tmp_path, monkeypatch):
    (tmp_path / "CEC2008" / "matlab").mkdir(parents=True)
    savemat(tmp_path / "CEC2008" / "matlab" / f"{NAME}.mat", {"o": SHIFT[None]})
    monkeypatch.setenv("JAXDE_CEC_DATA", str(tmp_path))
    assert problems.cec2008(1, 7).x_opt.tolist() == SHIFT[:7].tolist()
    assert problems.cec2008(1, 7, instance=2).name == "cec2008-f1 (seeded instance 2)"
    with pytest.raises(FileNotFoundError, match="ackley_shift_func_data"):
        problems.cec2008(6, 7)


def test_surplus_matrices_and_another_years_files_are_ignored(tmp_path):
    for folder, scale in (("cec2014", 3), ("cec15/input_data", 1)):
        (tmp_path / folder).mkdir(parents=True)
        (tmp_path / folder / "shift_data_2.txt").write_text(text(np.zeros(100)))
        (tmp_path / folder / "M_2_D10.txt").write_text(
            text([scale * np.eye(10), np.ones((10, 10))])
        )
    assert problems.cec2015(2, 10, tmp_path)(np.ones(10)) == 200 + 1 + 9e6


@pytest.mark.parametrize(
    ("suffix", "content"),
    [
        (".txt", ""),
        (".txt", text(SHIFT[:999])),
        (".txt", text(SHIFT).replace(".", ",")),
        (".txt", text(SHIFT[1:]) + " nan"),
        (".txt", "<html>Not found</html>"),
        (".mat", "MATLAB 5.0 MAT-file, cut off"),
    ],
    ids=["empty", "short", "commas", "nan", "page", "mat"],
)
def test_a_damaged_file_is_named(tmp_path, suffix, content):
    (tmp_path / (NAME + suffix)).write_text(content)
    with pytest.raises(ValueError, match=f"{NAME}{suffix} is damaged"):
        problems.cec2008(1, 7, tmp_path)


def test_a_garbled_shuffle_two_different_copies_and_a_missing_folder(tmp_path):
    (tmp_path / "shuffle_data_6_D10.txt").write_text("1 1 3 4 5 6 7 8 9 10")
    with pytest.raises(ValueError, match=r"shuffle_data_6_D10.*permutations"):
        problems.cec2015(6, 10, tmp_path)
    (tmp_path / f"{NAME}.txt").write_text(text(SHIFT))
    savemat(tmp_path / f"{NAME}.mat", {"o": -SHIFT})
    with pytest.raises(ValueError, match="differ"):
        problems.cec2008(1, 7, tmp_path)
    with pytest.raises(FileNotFoundError, match="not a folder"):
        problems.cec2008(1, 7, tmp_path / "typo")


def test_the_official_mat_files_give_the_same_problems(cec_data):
    if not (cec_data / "cec2008-mat").is_dir():
        pytest.skip("there is no folder of .mat files")
    for function in range(1, 8):
        both = [
            problems.cec2008(function, 20, cec_data / name) for name in ("cec2008", "cec2008-mat")
        ]
        np.testing.assert_array_equal(both[0].x_opt, both[1].x_opt)


@pytest.mark.parametrize(
    ("suite", "function"),
    [("cec2005", 7), ("cec2005", 10), ("cec2008", 7), *(("cec2015", f) for f in (5, 8, 9, 13, 15))],
)
def test_seeded_instances_reach_their_optimum_in_both_precisions(suite, function):
    problem = getattr(problems, suite)(function, 10)
    assert "seeded instance 0" in problem.name
    points = np.stack([problem.x_opt, problem.start_bounds.mean(axis=1) + 0.1])
    values = problem(points)
    assert values[0] == pytest.approx(problem.f_opt, abs=1e-8)
    assert values[1] > problem.f_opt + 1
    np.testing.assert_allclose(jax.jit(problem)(points), values, rtol=1e-3)


def test_seeded_matrices_have_the_official_structure():
    matrix = problems.cec2015(4, 30).args[1][0]
    assert np.linalg.cond(matrix) == pytest.approx(2)
    assert np.count_nonzero(matrix) == sum(size**2 for size in (2, 3, 4, 5, 7, 9))


def test_every_result_of_a_seeded_instance_says_so():
    problem, algorithm = problems.cec2008(1, 2), jaxde.DE(8)
    study = jaxde.sweep({"first": problem}, algorithm, seeds=3, max_evals=16)
    result = jaxde.minimize(problem, algorithm=algorithm, max_evals=16)
    assert {study.runs["instance"][0], study.summary()["instance"][0], result.problem} == {
        problem.name
    }
