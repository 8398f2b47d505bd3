import warnings

import jax
import pandas as pd
import pytest

import jaxde
from jaxde.algorithms import ALGORITHMS
from jaxde.cli import parsing
from jaxde.compilation import programs

SMALL = "--pop-size 10 --seeds 2 --max-evals 2e2"


@pytest.mark.optimised
def test_a_sweep_prints_writes_reports_and_keeps_its_output(run, tmp_path):
    line = f"sweep --problem Sphere --dim 3 --crossover BIN,exp --cr 0.2:0.6:0.4 {SMALL} --out out"
    code, out, _ = run(line)
    assert (code, len(out.splitlines())) == (0, 6)
    grid = {"crossover": ["bin", "exp"], "CR": [0.2, 0.6]}
    expected = jaxde.sweep(jaxde.problems.sphere(3), jaxde.DE(10), grid, 2, 200)
    pd.testing.assert_frame_equal(pd.read_csv("out/runs.csv"), expected.runs)
    pd.testing.assert_frame_equal(pd.read_csv("out/summary.csv"), expected.summary())
    assert (tmp_path / "out/sweep.png").read_bytes().startswith(b"\x89PNG")
    code, _, err = run(line)
    assert (code, "--overwrite" in err) == (2, True)
    assert run("report out")[0] == 0
    assert "<h2>Summary</h2>" in (tmp_path / "out/study.html").read_text()


def test_a_users_function(run, tmp_path):
    (tmp_path / "model.py").write_text("import math\ndef cost(x):\n    return math.hypot(*x)\n")
    line = f"sweep --problem model.py:cost --bounds=-5:5,1:2 {SMALL}"
    with warnings.catch_warnings(action="default"):
        code, _, err = run(line)
    assert (code, "--host" in err, "Traceback" in err) == (0, True, False)
    assert run(line + " --host --algorithm de,islands:jde --set islands=2 --out out")[0] == 0
    assert pd.read_csv("out/runs.csv")["fun"].between(1, 1.3).all()


def test_everything_listed_can_be_named(run):
    listed = run("list")[1]
    options = parsing.ProblemOptions(instance=0)
    for name in parsing.catalogue()["problems"][:-1]:
        assert name in listed
        assert options.build(name.upper(), "10")[name].dim == 10
    assert len(options.build("cec2015,schwefel-2.21", "10,30")) == 32
    for name, family in ALGORITHMS.items():
        assert name in listed
        assert parsing.algorithm(name.lower()) == family()
    assert parsing.algorithm("L-SHADE") == jaxde.LSHADE()


@pytest.mark.slow
@pytest.mark.optimised
def test_an_option_that_xla_refuses_leaves_the_cache_on(run, monkeypatch):
    compile_ = jax.stages.Lowered.compile
    refused = "xla_cpu_parallel_codegen_split_count"

    def refusing(lowering, options=None):
        if refused in (options or {}):
            raise jax.errors.JaxRuntimeError(f"No such compile option: {refused}")
        return compile_(lowering, options)

    monkeypatch.setattr(jax.stages.Lowered, "compile", refusing)
    try:
        jaxde.minimize(lambda x: (x**6).sum(), [(-1, 1)] * 2, jaxde.DE(11), max_evals=22)
        assert "JAXDE_CACHE=off turns it off" in run("info")[1]
    finally:
        programs._unknown_options.remove(refused)


def test_info_shows_the_plan_and_runs_nothing(run, compilations):
    assert "precision: float64" in run("info")[1]
    assert "JAXDE_CACHE=off turns it off" in run("info")[1]
    out = run("info --problem cec2008-f1 --dim 1000 --pop-size 1000 --seeds 25 --max-memory 2GB")[1]
    assert "25 runs of up to 10,000,000 evaluations, 1 to a batch" in out
    suite = "info --problem bbob-f1,bbob-f2 --dim 2 --seeds 3 --max-evals 100"
    assert "bbob-f1-i1 and each of 1 more, n = 2" in run(suite)[1]
    assert "bbob-f1-i1 with others, n = 2" in run(f"{suite} --batching wide")[1]
    assert compilations() == 0


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("0:0.3:0.1", [0, 0.1, 0.2, 0.3]),
        ("1:3, 9", [1, 2, 3, 9]),
        ("1:0:-0.5", [1, 0.5, 0]),
        ("0.5..1,0.7", [(0.5, 1), 0.7]),
        ("True", [True]),
    ],
)
def test_lists_and_ranges(text, expected):
    assert parsing.value_list("--x", text) == expected


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("sweep", "--problem is needed"),
        ("sweep --problem rastrign --dim 2", "Did you mean 'rastrigin'"),
        ("sweep --problem sphere", "--dim is needed"),
        ("sweep --problem sphere --dim 2 --CR 2", "CR must be"),
        ("sweep --problem sphere --dim 2 --CR 0.1,,0.2", "empty value"),
        ("sweep --problem sphere --dim 2 --CR 0:1:0", "no usable range"),
        ("sweep --problem sphere --dim 2 --CR 1:0:0.1", "no usable range"),
        ("sweep --problem sphere --dim 2 --CR 0.5 --p-m 0.5", "not both"),
        ("sweep --problem sphere --dim 2 --bounds=5:-5", "reversed"),
        ("sweep --problem sphere --dim 2 --bounds=5", "low:high"),
        ("sweep --problem sphere --dim 2 --algorithm jade --F 0.5", "unknown setting for JADE"),
        ("sweep --problem sphere --dim 2 --set gamma", "name=values"),
        ("sweep --problem sphere --dim 2 --seeds many", "seeds must be"),
        ("sweep --problem cec2015-f1 --dim 7", "dim must be one of"),
        ("sweep --problem cec2015-f1 --dim 10 --shift", "does not apply"),
        ("sweep --problem absent.py:f --bounds=0:1", "no Python file"),
        ("report absent.npz", "absent.npz"),
    ],
)
def test_bad_input_gets_one_line(run, line, message):
    code, out, err = run(line)
    assert (code, out, len(err.splitlines())) == (2, "", 1)
    assert message in err


def test_a_file_of_settings_is_crossed_with_the_other_options(tmp_path):
    file = tmp_path / "settings.csv"
    file.write_bytes("f;Pop-Size;\r\n0.5;5n;\r\n;;\r\n0.4..0.9;;\r\n".encode("utf-8-sig"))
    _, grid = parsing.algorithms_and_grid("de", [("CR", "0,1")], file)
    rows = [{"F": 0.5, "pop_size": "5n"}, {"F": (0.4, 0.9)}]
    assert grid == [row | {"CR": CR} for row in rows for CR in (0, 1)]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("F,CR\n", "a line a setting"),
        (",F\n0,0.5\n", "column 1 of s.csv has no name"),
        ("F,f\n0.5,0.6\n", "two columns for F"),
        ("F,CRR\n0.5,0.6\n", "Did you mean 'CR'"),
        ("F,CR\n0.5,0.6\n0.5,7\n", "CR must be"),
        ("F,crossover\n0.5,exp\n", "both in s.csv and by an option"),
    ],
)
def test_a_bad_file_of_settings_is_named(run, tmp_path, text, message):
    (tmp_path / "s.csv").write_text(text)
    code, _, err = run("sweep --problem sphere --dim 2 --crossover bin --grid s.csv")
    assert (code, message in err) == (2, True)


@pytest.mark.slow
def test_a_sweep_of_listed_settings_with_the_anytime_score(run, tmp_path):
    (tmp_path / "s.csv").write_text("F,CR\n0.5,0.9\n0.8,0.1\n")
    line = "sweep --problem sphere --dim 3 --grid s.csv --pop-size 4n --seeds 5 --max-evals 240"
    assert run(f"{line} --aocc-limits 1e-2:1e4 --out out")[0] == 0
    grid = [{"F": 0.5, "CR": 0.9}, {"F": 0.8, "CR": 0.1}]
    expected = jaxde.sweep(jaxde.problems.sphere(3), jaxde.DE(12), grid, 5, 240, aocc=(1e-2, 1e4))
    assert pd.read_csv("out/runs.csv")["aocc"].tolist() == pytest.approx(expected.runs["aocc"])
    assert run("report out")[0] == 0
    assert "The best by aocc" in (tmp_path / "out/study.html").read_text("utf-8")


def test_a_sweep_sets_the_components_and_none():
    settings = [("adapt_f", "none,JDE"), ("archive", "None,1"), ("final_size", "6"), ("p", "none")]
    algorithms, grid = parsing.algorithms_and_grid("de", settings)
    assert algorithms == {"DE": jaxde.DE(final_size=6)}
    assert grid == {"adapt_F": [None, "JDE"], "archive": [None, 1]}
