"""Test that a rival's files are compared on equal terms, or refused."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

COMMAND = "benchmark cec2017 --dim 10 --functions 1 --runs 3 --algorithm de --overwrite"
SHORT = f"{COMMAND} --max-evals 2000 --out short"
FALLING = np.geomspace(1e9, 1e-4, 14)[:, None] * np.array([[1, 2, 3]])


def write_rival(matrix, name="STAND-IN_R_1_10.txt"):
    Path("rival").mkdir(exist_ok=True)
    np.savetxt(Path("rival", name), matrix)


def test_a_longer_run_is_cut_to_the_budget(run):
    write_rival(FALLING)
    code, _, err = run(f"{SHORT} --rival rival --rival-evals 1e5")
    assert (code, "R is cut from 100,000 evaluations to 2,000" in err) == (0, True)
    errors = pd.read_csv("short/errors.csv").set_index("algorithm")
    assert errors["median"]["R"] == pytest.approx(FALLING[1, 1])
    assert "is cut from" in Path("short/report.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("options", "remedy"),
    [
        ("--max-evals 2000", "pass --rival-evals"),
        ("--max-evals 2500 --rival-evals 1e5", "pass --max-evals 2000 or 3000"),
        ("--rival-evals 2000", "pass --max-evals 2000"),
    ],
)
def test_a_budget_that_is_unknown_or_cannot_be_met_is_refused(run, options, remedy):
    write_rival(FALLING)
    code, _, err = run(f"{COMMAND} {options} --rival rival --out out")
    assert (code, remedy in err) == (2, True)


def test_a_last_row_of_evaluations_shows_the_budget(run):
    errors = np.geomspace(1e9, 1, 16)[:, None] * np.array([[1, 2, 3]])
    write_rival(np.vstack([errors, [5000] * 3]))
    code, _, err = run("benchmark cec2022 --dim 10 --functions 1 --rival rival --out out")
    assert (code, "counts up to 5,000 evaluations" in err) == (2, True)


def test_a_folder_that_is_not_understood_gets_the_names_that_would_be(run):
    write_rival(FALLING, "first function.txt")
    code, _, err = run(f"{SHORT} --rival rival")
    assert (code, "first function.txt" in err, "X_F#1_D#30" in err) == (2, True, True)


@pytest.mark.slow
def test_values_in_place_of_errors_get_a_note(run):
    write_rival(FALLING + 100)
    assert "look like values" in run(f"{SHORT} --rival rival --rival-evals 2000")[2]


@pytest.mark.slow
def test_a_copy_with_few_digits_ties_with_its_runs_and_says_its_budget(run):
    line = f"{COMMAND} --algorithm jade --functions 1,5 --max-evals 50000 --out own"
    assert run(line)[0] == 0
    shutil.copytree("own/results/JADE", "rival")
    for path in Path("rival").iterdir():
        np.savetxt(path, np.loadtxt(path), "%.5e", header=path.read_text().splitlines()[1])
    assert run(f"{line} --rival Copy=rival")[0] == 0
    assert pd.read_csv("own/errors.csv")["worst"][0] == 0
    assert pd.read_csv("own/scores.csv")["u_score"].tolist() == [9, 9]
    assert pd.read_csv("own/ranks.csv")["mean_rank"].tolist() == [1.5, 1.5]
    assert "--max-evals 50000" in run(f"{COMMAND} --rival Copy=rival --out other")[2]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("plateau", "option", "said", "file_of_f4"),
    [
        (4, None, "--numbering program (file 4 is F4), since F4's plateau", 4),
        (3, None, "--numbering consecutive (file 3 is F4), since F4's plateau", 3),
        (None, None, "--numbering consecutive (file 3 is F4), since most", 3),
        (4, "consecutive", "is in its file 4, as if that were wrong", 3),
    ],
)
def test_the_numbering_of_29_files_is_judged_by_their_numbers_and_said(
    run, plateau, option, said, file_of_f4
):
    last_errors = {number: 58.5616 if number == plateau else number for number in range(1, 30)}
    for number, last in last_errors.items():
        write_rival(np.tile(np.geomspace(1e6, last, 14), (3, 1)), f"STAND-IN_R_F{number}.txt")
    line = COMMAND.replace("--dim 10 --functions 1", "--dim 30 --functions 4 --max-evals 600")
    line += " --rival rival --rival-evals 600 --out out"
    code, _, err = run(f"{line} --numbering {option}" if option else line)
    assert (code, said in err) == (0, True)
    assert ("at D = 30" in err, "a run in each row" in err) == (True, True)
    errors = pd.read_csv("out/errors.csv").set_index("algorithm")
    assert errors["median"]["R"] == pytest.approx(last_errors[file_of_f4])


@pytest.mark.slow
def test_a_spreadsheets_empty_rows_and_columns_are_ignored(run):
    lines = [f",{a:g},,{b:g},{c:g},," for a, b, c in FALLING]
    Path("rival").mkdir()
    Path("rival/STAND-IN_R_1_10.csv").write_text("\r\n".join([",,,", *lines, ",,,,,,", '"",""']))
    assert run(f"{SHORT} --rival rival --rival-evals 2000")[0] == 0
    errors = pd.read_csv("short/errors.csv").set_index("algorithm")
    assert errors["worst"]["R"] == pytest.approx(FALLING[-1, 2])
