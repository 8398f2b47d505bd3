import pandas as pd
import pytest

import jaxde
from jaxde.cli.tuning import start_and_space


def test_a_space_is_written_with_the_options_of_a_sweep():
    given = {"f": "0.1:1", "CR": "0:1:0.5", "adapt_cr": "none,jde", "crossover": "exp"}
    start, space = start_and_space("de", list(given.items()))
    assert start == jaxde.DE(crossover="exp")
    assert space.pop("F") == (0.1, 1)
    items = {name: list(choice.items) for name, choice in space.items()}
    assert items == {"CR": [0, 0.5, 1], "adapt_CR": [None, "jde"]}


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--F 0.5", "nothing is to be tuned"),
        ("--F 0.1:1,2", "a range needs its step"),
        ("--F low:high", "one range of numbers"),
        ("--F 0.1:1 --set f=0.5", "given twice"),
        ("--F 0.1:1 --algorithm de,jade", "one --algorithm"),
        ("--F 0.1:1 --validate ackley,sphere", "sphere is a training problem"),
        ("--F 0.1:1 --validate-instance 2", "sphere is a training problem"),
        ("--F 0.1:1 --shift --instance 1:3 --validate-instance 3", "is a training problem"),
        ("--F 0.1:1 --instance 1:3", "without --shift"),
        ("--F 0.1:1 --log-scale CR", "CR"),
        ("--F 0.1:1 --runs 3", "too few"),
    ],
)
def test_bad_input_gets_one_message(run, options, cause):
    code, out, err = run(f"tune --problem sphere --dim 2 {options}")
    assert (code, out) == (2, "")
    assert cause in err


@pytest.mark.slow
def test_it_prints_and_writes_what_tune_returns(run, tmp_path):
    line = (
        "tune --problem sphere --dim 2 --shift --instance 1:2 --validate-instance 3 --pop-size 10 "
        "--F 0.1:1 --log-scale f --runs 2e2 --max-evals 200 --on error --seed 3 --out out"
    )
    code, out, _ = run(line)
    spheres = [jaxde.problems.sphere(2, shift=True, instance=number) for number in (1, 2, 3)]
    options = {"on": "error", "seed": 3, "log_scale": True, "validate": spheres[2]}
    expected = jaxde.tune(spheres[:2], jaxde.DE(10), {"F": (0.1, 1)}, 200, 200, **options)
    assert (code, out) == (0, f"{expected!r}\n")
    assert (tmp_path / "out/best.txt").read_text() == out
    assert jaxde.load("out/study.npz").runs["error"].equals(expected.study.runs["error"])
    assert pd.read_csv("out/validation.csv")["set"].tolist() == ["training", "held-out"]
    assert "jaxde.DE(pop_size=10" in (tmp_path / "out/report.html").read_text()

    code, _, err = run(line)
    assert (code, "--overwrite" in err) == (2, True)
