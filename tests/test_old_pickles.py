"""What the release of format 3 pickled still opens, although its classes have moved."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxde


@pytest.fixture
def pickled():
    return pickle.loads((Path(__file__).parent / "fixtures/pickles/v3.pickle").read_bytes())


@pytest.mark.parametrize(
    ("name", "as_released"),
    [
        ("DE", 0.017097253588552457),
        pytest.param("Auto", 8.857495665520573e-164, marks=pytest.mark.slow),
    ],
)
def test_an_optimizer_ends_as_it_would_have(pickled, name, as_released):
    optimizer = pickled[name]
    while not optimizer.done:
        optimizer.tell((optimizer.ask() ** 2).sum(axis=1))
    assert optimizer.result.fun == pytest.approx(as_released)


def test_a_result_has_its_evaluations_and_a_problem_its_values(pickled):
    table = pickled["result"].evaluations
    assert len(table) == pickled["result"].nfev == 15
    assert table.loc[table["feasible"], "value"].min() == pickled["result"].fun
    assert pickled["problem"](np.ones(3)) == pytest.approx(3)


def test_suite_problems_have_their_values_and_a_tables_cells_their_weight():
    path = Path(__file__).parent / "fixtures/pickles/v3_suites_and_cells.pickle"
    pickled = pickle.loads(path.read_bytes())
    assert pickled["fractal"](np.full(10, 0.5)) == pytest.approx(-56.60200238639173)
    assert pickled["levy"](np.full(10, 0.5)) == pytest.approx(5897.727123424174)
    table = pd.DataFrame([pickled["cells"]], dtype=object)
    assert "| 6.5 | **2.5** |" in jaxde.stats.to_markdown(table)
