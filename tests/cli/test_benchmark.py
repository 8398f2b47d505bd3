import html
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.io

MINE = Path(__file__).parents[1] / "parts" / "mine.py"
SMALL = "--dim 30 --functions 1,5 --runs 3 --max-evals 3000"


@pytest.fixture
def first(run, tmp_path):
    """Run a small CEC 2024, and return its result files."""
    assert run(f"benchmark cec2024 {SMALL} --algorithm de --out first")[0] == 0
    return sorted((tmp_path / "first/results/DE").iterdir())


def test_files_tables_and_marks_on_stand_in_data(run, tmp_path, compilations):
    shutil.copy(MINE, tmp_path)
    line = "benchmark cec2022 --dim 10 --functions 1,2 --runs 3 --max-evals 2000 --out cec"
    line += " --algorithm de,mine.py:TowardsBest"
    assert run(line)[0] == 0
    out = tmp_path / "cec"
    matrix = np.loadtxt(out / "results/TowardsBest/STAND-IN_TowardsBest_2_10.txt")
    assert matrix.shape == (17, 3)
    assert (np.diff(matrix[:16], axis=0) <= 0).all()
    assert (matrix[16] == 2000).all()
    errors = pd.read_csv(out / "errors.csv").set_index(["problem", "algorithm"])
    assert errors["mean"]["F2 D10", "TowardsBest"] == pytest.approx(matrix[15].mean())
    assert pd.read_csv(out / "scores.csv")["u_score"].sum() == 2 * 3 * 3
    texts = [path for path in out.rglob("*") if path.suffix in (".csv", ".tex", ".txt", ".html")]
    assert len(texts) == 19
    assert all("STAND-IN" in path.read_text("utf-8") for path in texts)

    assert [path.read_bytes()[:5] for path in out.glob("*.pdf")] == [b"%PDF-"] * 3
    assert "DE(pop_size=100, " in (out / "report.html").read_text("utf-8")

    assert run(line)[0] == 2
    for name in ("boxes-D20.png", "notes.png"):
        (out / name).touch()
    before = compilations()
    assert run(line.replace(",mine.py:TowardsBest", "") + " --overwrite")[0] == 0
    assert compilations() == before
    left = {path.stem for path in out.glob("*.*")}
    assert left == {"study", "report", "errors", "means", "ecdf", "boxes-D10", "notes"}


def test_bbob_writes_logs(run, tmp_path):
    line = "benchmark bbob --dim 2 --functions 1 --runs 2 --max-evals 200 --algorithm de --out b"
    assert run(line)[0] == 0
    assert len(list((tmp_path / "b/results/DE").glob("IOHprofiler_f1_*.json"))) == 1


def as_a_german_spreadsheet(path, matrix):
    lines = (";".join(f"{value:.17g}".replace(".", ",") for value in row) for row in matrix)
    path.write_bytes("\r\n".join(["Lauf 1;Lauf 2;Lauf 3", *lines]).encode("utf-8-sig"))


SPELLINGS = {
    "STAND-IN_R_F{}_D30.txt": lambda path, matrix: np.savetxt(path, matrix[1:]),
    "STAND-IN_R_D30_F{}.txt": lambda path, matrix: np.savetxt(path, matrix.T, delimiter="\t"),
    "STAND-IN_R_CEC26_SOP_F{}.csv": as_a_german_spreadsheet,
    "STAND-IN_R_F{}_Min_EV.mat": lambda path, matrix: scipy.io.savemat(path, {"Min_EV": matrix}),
    "STAND-IN_R_D30_S{}.txt": lambda path, matrix: np.savetxt(path, matrix),
    "STAND-IN_R_F#{}_D#30.mat": lambda path, matrix: scipy.io.savemat(path, {"runs": matrix}),
}


def test_rivals_in_each_spelling_tie_with_the_runs_that_they_copy(run, first, tmp_path):
    line = f"benchmark cec2024 {SMALL} --algorithm de --out first --overwrite --numbering program"
    line += " --rival-evals 3000"
    for place, (name, write) in enumerate(SPELLINGS.items()):
        (folder := tmp_path / f"rival{place}").mkdir()
        for function, source in zip((1, 5), first, strict=True):
            write(folder / name.format(function), np.loadtxt(source))
        line += f" --rival R{place}=rival{place}"
    assert run(line)[0] == 0
    assert pd.read_csv("first/scores.csv")["u_score"].tolist() == [2 * 3 * 18 / 2] * 7

    (tmp_path / "rival0/STAND-IN_R_F5_D30.txt").write_text("1 2 3\n4 5\n")
    code, _, err = run(line)
    assert (code, "line 2 has 2 numbers" in err) == (2, True)
    (tmp_path / "rival0/STAND-IN_R_F5_D30.txt").write_text("#DIV/0! 2 3\n1 1 1\n")
    assert "line 1 holds something other" in run(line)[2]
    assert "--numbering" in run(line.replace(" --numbering program", ""))[2]


def test_a_browser_shows_the_report_with_no_other_file(run, first, tmp_path):
    browser = shutil.which("chromium") or pytest.skip("Chromium is not installed")
    line = f"benchmark cec2024 {SMALL} --algorithm de --out first --overwrite"
    shutil.copytree(first[0].parent, tmp_path / "rival")
    assert run(f"{line} --rival <b>bold</b>&amp=rival --numbering consecutive")[0] == 0
    probe = """<script>onload = () => document.title = JSON.stringify([
        [...document.images].map(image => image.naturalWidth > 0),
        document.querySelectorAll("table").length,
        document.body.innerText.includes("<b>bold</b>&amp"),
        performance.getEntriesByType("resource").length])</script>"""
    page = tmp_path / "alone.html"
    page.write_text((tmp_path / "first/report.html").read_text("utf-8") + probe, "utf-8")
    options = "--headless --no-sandbox --disable-gpu --disable-background-networking --dump-dom"
    command = [browser, *options.split(), f"--user-data-dir={tmp_path / 'profile'}", page.as_uri()]
    shown = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout
    assert (
        html.unescape(re.search("<title>(.*?)</title>", shown)[1]) == "[[true,true,true],9,true,0]"
    )


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("cec2071", "cec2017"),
        ("cec2022 --dim 30", "--dim must be among"),
        ("cec2017 --dim 10 --functions 31", "function"),
        ("cec2017 --dim 10 --runs 0", "--runs"),
        ("cec2017 --dim 10 --algorithm absent.py:Mine", "no Python file"),
        ("cec2017 --dim 10 --rival absent", "no folder"),
        ("cec2017 --dim 10 --max-evals 5", "below one population"),
    ],
)
def test_bad_input_is_refused_before_anything_compiles(run, compilations, line, message):
    code, _, err = run(f"benchmark {line} --out out")
    assert (code, message in err, compilations()) == (2, True, 0)
