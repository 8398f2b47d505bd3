import jax
import numpy as np
import pytest

import jaxde
from jaxde import DE, Problem, problems, pure


def test_each_quantity_against_a_run_followed_by_hand():
    problem = Problem(lambda x: (x**2).sum(), [(-1, 2), (0, 4)], f_opt=5.0, bias=5.0)
    history = jaxde.sweep(problem, DE(8, CR=0.4), seeds=1, max_generations=3, record=True).history
    optimizer = jaxde.Optimizer(DE(8, CR=0.4), problem.bounds, 32)
    x = optimizer.ask()
    optimizer.tell(problem(x))
    for row in history[1:].itertuples():
        trials = optimizer.ask()
        optimizer.tell(problem(trials))
        won, moves = problem(trials) < problem(x), np.linalg.norm(trials - x, axis=1) / 5
        mutated, x = (trials != x).mean(), np.where(won[:, None], trials, x)
        expected = {
            "best": problem(x).min(),
            "mean_error": problem(x).mean() - 5,
            "variance": x.var(axis=0).mean(),
            "spread": np.linalg.norm(x - x.mean(axis=0), axis=1).mean(),
            "acceptance": won.mean(),
            "attempted_move": moves.mean(),
            "accepted_move": moves[won].mean(),
            "mutated": mutated,
            "CR_mean": 0.4,
            "members": 8,
        }
        assert {name: getattr(row, name) for name in expected} == pytest.approx(expected)
    assert history["nit"].tolist() == [0, 1, 2, 3]


def test_recording_is_bounded_averages_its_windows_and_changes_no_result():
    arguments = (problems.sphere(4), jaxde.LSHADEcom(30), None, 3, 9000, 1e-9)
    plain, study = jaxde.sweep(*arguments), jaxde.sweep(*arguments, record=True, record_points=11)
    np.testing.assert_array_equal(plain.runs["nfev"], study.runs["nfev"])
    for run, history in study.history.groupby("run"):
        final = study.runs.loc[run]
        assert len(history) <= 11
        assert (history["nfev"].iloc[-1], history["best"].iloc[-1]) == (final["nfev"], final["fun"])
        assert np.average(
            history["mutated"][1:], weights=np.diff(history["nfev"])
        ) == pytest.approx(final["mutated"])
        assert history["exp_share"][1:].between(0.1, 0.9).all()


def test_what_is_not_recorded_is_not_computed():
    def program(**options):
        function, inputs = pure.sweep(problems.sphere(4), DE(8), seeds=2, **options)
        return jax.jit(function).lower(inputs).compile().as_text()

    assert " sqrt(" not in program(record="best")
    assert " sqrt(" in program(record="spread")
    with pytest.raises(ValueError, match="record=True"):
        _ = jaxde.sweep(problems.sphere(4), DE(8), seeds=1, max_evals=8).history
