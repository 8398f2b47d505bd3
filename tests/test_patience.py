"""`patience`: a run stops when so many evaluations in a row have brought no better value."""

import numpy as np
import pytest
from typer.testing import CliRunner

import jaxde
from jaxde import DE, Problem, Status, minimize
from jaxde.cli.commands import app

BOX = [(-5, 5)] * 2
SMALL = DE(10)


def steps(x):
    return (x**2).sum(axis=-1) // 1


@pytest.mark.parametrize(("patience", "nfev"), [(6, 10), (7, 30), (26, 40), (27, 50)])
def test_it_counts_from_the_evaluation_that_improved(patience, nfev):
    """Evaluations 4 and 14 improve, and the stop is checked after each ten."""
    values = iter([9, 9, 9, 5, *[9] * 9, 1, *[1] * 100])
    dithered = DE(10, F=(0.4, 0.9))  # so that no trial is a repeat, which would cost no evaluation
    result = minimize(lambda x: next(values), BOX, dithered, host=True, tol=0, patience=patience)
    assert (result.status, result.success, result.nfev) == (Status.PATIENCE, False, nfev)
    assert "patience" in result.message


@pytest.mark.optimised
def test_every_entry_point_stops_the_same_run_at_the_same_place(tmp_path):
    result = minimize(steps, BOX, SMALL, tol=0, patience=45)
    assert result.status == Status.PATIENCE

    runs = jaxde.sweep(Problem(steps, BOX), SMALL, seeds=6, patience=45).runs
    assert (runs["status"] == "patience").all()
    assert runs["nfev"][0] == result.nfev
    assert runs["nfev"].nunique() > 1

    optimizer = jaxde.Optimizer(SMALL, BOX, patience=45)
    while not optimizer.done:
        optimizer.tell(steps(optimizer.ask()))
        optimizer.save(tmp_path / "saved.npz", overwrite=True)
        optimizer = jaxde.Optimizer.load(tmp_path / "saved.npz")
    assert (optimizer.result.status, optimizer.result.nfev) == (Status.PATIENCE, result.nfev)


def test_the_command_line(tmp_path):
    options = "--problem step --dim 2 --pop-size 10 --seeds 2 --patience 1e2 --out"
    assert CliRunner().invoke(app, ["sweep", *options.split(), str(tmp_path)]).exit_code == 0
    study = jaxde.load(tmp_path / "study.npz")
    assert study.info["patience"] == 100
    assert (study.runs["status"] == "patience").all()


def test_it_is_a_part_of_checkpoints_and_joins(tmp_path):
    def run(**options):
        return minimize(steps, BOX, SMALL, tol=0, **{"patience": 45} | options)

    def swept(seeds, **options):
        return jaxde.sweep(Problem(steps, BOX), SMALL, None, seeds, 20, **options)

    run(checkpoint=tmp_path, callback=lambda best: best.nit == 5)
    np.testing.assert_array_equal(run(checkpoint=tmp_path).nfev, run().nfev)
    with pytest.raises(ValueError, match="patience was 45, and is now None"):
        run(checkpoint=tmp_path, patience=None)
    with pytest.raises(ValueError, match="differ in patience"):
        jaxde.Study.concat([swept([0]), swept([1], patience=45)])


@pytest.mark.parametrize("patience", [0, -1, 2.5, "10", True])
def test_bad_values(patience):
    with pytest.raises(ValueError, match="patience must be a whole number"):
        minimize(steps, BOX, patience=patience)
