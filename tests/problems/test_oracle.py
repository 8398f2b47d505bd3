"""Compare the CEC functions with values from the organisers' programs."""

import numpy as np
import pandas as pd
import pytest

from jaxde import problems

CASES = [
    *(("cec2005", function) for function in (7, 9, 10)),
    *(("cec2008", function) for function in range(1, 8)),
    ("cec2008_f7_symmetric", 7),
    *(("cec2015", function) for function in range(1, 16)),
    *(("cec2015_november", function) for function in range(1, 16)),
    *(("cec2017", function) for function in (1, *range(3, 31))),
    *(("cec2022", function) for function in range(1, 13)),
]
OPTIONS = {"cec2008_f7_symmetric": {"symmetric": True}, "cec2015_november": {"release": "2014-11"}}


def point(name, problem):
    low, high = problem.start_bounds[0]

    def u(k):
        return (np.arange(1, problem.dim + 1) * (k + 1)) * 0.6180339887498949 % 1

    if name[0] == "c":
        return problem.args[0][int(name[1:])] + 1e-2 * (high - low) * (u(10 + int(name[1:])) - 0.5)
    return {
        "opt": problem.x_opt,
        "near": problem.x_opt + 1e-3 * (high - low) * (u(0) - 0.5),
        "shift": problem.args[0][0],
        "zero": np.zeros(problem.dim),
        "lo": np.full(problem.dim, low),
        "hi": np.full(problem.dim, high),
        "far": 100 * (low + (high - low) * u(1)),
        **{f"r{k}": low + (high - low) * u(k) for k in (1, 2, 3)},
    }[name]


@pytest.mark.slow
@pytest.mark.parametrize(("suite", "function"), CASES)
def test_every_reference_value_matches(cec_data, suite, function):
    path = cec_data.parent / "oracle" / f"{suite}.csv"
    if not path.exists():
        pytest.skip("there is no oracle folder beside JAXDE_CEC_DATA")
    table = pd.read_csv(path)
    assert set(table["function"]) == {number for name, number in CASES if name == suite}
    options = OPTIONS.get(suite, {})
    for dim, rows in table[table["function"] == function].groupby("dim"):
        problem = getattr(problems, suite[:7])(function, dim, cec_data, **options)
        values = problem(np.array([point(name, problem) for name in rows["point"]]))
        np.testing.assert_allclose(values, rows["value"], rtol=1e-9, atol=0)


@pytest.mark.parametrize(
    ("dim", "minimum"), [(100, -1557.388413167), (500, -7511.996307576), (1000, -14865.590059843)]
)
def test_fast_fractal_minimum(cec_data, dim, minimum):
    problem = problems.cec2008(7, dim, cec_data)
    assert problem.f_opt == pytest.approx(minimum, abs=1e-6)
    assert problem(problem.x_opt) == pytest.approx(minimum, abs=1e-6)
