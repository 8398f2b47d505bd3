"""No evaluation of a Python function is lost or repeated."""

import math
import pickle
import time

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import NonlinearConstraint

import jaxde
from jaxde import Status
from jaxde.evaluation import cache

BOX = [(-5, 5)] * 2
DE = jaxde.DE(10)
RETRIES = 3  # the most saved points at which a resume tries the function


class Counted:
    """A bowl that keeps its points, and raises at the calls whose numbers it is given."""

    __name__ = "counted"

    def __init__(self, fails_at=(), error=RuntimeError):
        self.points = []
        self.fails_at = fails_at
        self.error = error

    def __call__(self, x, *key):
        self.points.append(tuple(x))
        if len(self.points) in self.fails_at:
            raise self.error("no mesh")
        return float((x[0] - 2) ** 2 + (x[1] - 3) ** 2)


def run(function, **options):
    return jaxde.minimize(
        function, BOX, **{"algorithm": DE, "max_evals": 200, "host": True} | options
    )


def points_in(result):
    return [tuple(row) for row in result.evaluations[["x0", "x1"]].to_numpy()]


def test_each_call_is_listed_in_its_order():
    function = Counted()
    result = run(function, polish=True)
    table = result.evaluations
    assert points_in(result) == function.points
    assert len(set(function.points)) == len(function.points) == result.nfev
    assert list(table.columns) == ["x0", "x1", "value", "seconds", "error"]
    assert table["value"].tolist() == [Counted()(x) for x in function.points]
    assert (table["seconds"] > 0).all()
    assert table["error"].isna().all()
    assert pickle.loads(pickle.dumps(result)).evaluations.equals(table)
    assert "evaluations" not in dict(result)


def test_a_callback_sees_the_calls_so_far_and_a_compiled_function_has_no_list():
    results = []
    run(Counted(), max_evals=40, callback=results.append)
    assert [len(result.evaluations) for result in results] == [20, 30, 40]
    assert jaxde.minimize(lambda x: (x**2).sum(), BOX, DE, max_evals=20).evaluations is None


def test_the_list_keeps_to_its_bound_and_says_what_it_lacks(monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 50 * 416)
    function = Counted()
    result = run(function)
    with pytest.warns(jaxde.EvaluationWarning, match="lacks the first 150"):
        assert points_in(result) == function.points[150:]
    assert result.evaluations.index[0] == 150


def test_a_repeat_costs_no_budget():
    function = Counted()
    result = jaxde.minimize(
        function, [(-40, 40)] * 2, DE, max_evals=150, tol=0, integrality=True, host=True
    )
    assert len(set(function.points)) == len(function.points) == result.nfev
    assert result.nit > result.nfev / 10  # so some trials were repeats
    assert result.status == (Status.MAX_EVALS if result.nfev == 150 else Status.NOTHING_NEW)


def test_a_search_that_has_seen_every_point_says_so():
    function = Counted()
    result = jaxde.minimize(function, [(0, 4)] * 2, DE, integrality=True, host=True)
    assert sorted(function.points) == [(i, j) for i in range(5) for j in range(5)]
    assert (result.status, result.success, result.nfev) == (Status.EXHAUSTED, True, 25)
    assert result.x.tolist() == [2, 3]
    assert "Every point" in result.message

    missed = jaxde.minimize(Counted(), [(0, 4)] * 2, DE, target=-1, integrality=True, host=True)
    assert (missed.status, missed.success) == (Status.EXHAUSTED, False)


def test_a_failed_call_leaves_a_finite_space_unproven():
    with pytest.warns(jaxde.EvaluationWarning):
        result = jaxde.minimize(Counted([3]), [(0, 4)] * 2, DE, integrality=True, on_error="nan")
    assert (result.status, result.success, result.nfev) == (Status.NOTHING_NEW, False, 25)


def test_a_noisy_function_is_called_again_at_one_point():
    function = Counted()
    jaxde.minimize(
        function, [(0, 4)] * 2, DE, max_evals=80, integrality=True, noisy=True, host=True
    )
    assert len(function.points) == 80


@pytest.mark.parametrize("kind", [RuntimeError, StopIteration, SystemExit])
@pytest.mark.parametrize("call", [1, 4, 57])
def test_an_error_carries_its_point_and_the_result_so_far(kind, call):
    function = Counted([call], kind)
    with pytest.raises(kind) as caught:
        run(function)
    error = caught.value
    assert error.args == ("no mesh",)
    assert tuple(error.x) == function.points[-1]
    if call == 1:
        assert error.result is None
        return
    assert error.result.fun == min(map(Counted(), function.points[:-1]))
    assert points_in(error.result) == function.points
    assert error.result.evaluations["error"].iloc[-1] == f"{kind.__name__}: no mesh"
    assert not error.result.success


def test_an_error_keeps_its_own_attributes():
    class SolverError(Exception):
        result = "the solver's"
        x = "its own"

    with pytest.raises(SolverError) as caught:
        run(Counted([15], SolverError))
    assert (caught.value.result, caught.value.x) == ("the solver's", "its own")


def test_failures_count_as_nan_and_are_summed_up_once():
    failing = range(1, 200, 3)
    with pytest.warns(jaxde.EvaluationWarning, match="67 calls .*RuntimeError: no mesh") as caught:
        result = run(Counted(failing), on_error="nan")
    table = result.evaluations
    assert len(caught) == 1
    assert np.flatnonzero(table["error"].notna()).tolist() == [call - 1 for call in failing]
    assert table["value"].isna().equals(table["error"].notna())
    assert result.fun == table["value"].min()


@pytest.mark.parametrize(("budget", "calls"), [(5000, 40), (20, 20)])
def test_a_function_that_always_fails_stops_with_its_own_error(budget, calls, tmp_path):
    broken = Counted(range(10_000), KeyError)
    options = {"on_error": "nan", "max_evals": budget, "checkpoint": tmp_path, "target": 1e-3}
    with pytest.raises(KeyError, match="no mesh"):
        run(broken, **options)
    assert len(broken.points) == calls
    assert run(Counted(), **options).evaluations["error"].isna().all()


@pytest.mark.parametrize("call", [4, 57, 184])
@pytest.mark.parametrize("kind", [RuntimeError, KeyboardInterrupt])
def test_a_resume_repeats_nothing_and_ends_as_one_run_does(call, kind, tmp_path):
    straight = run(Counted(), polish=True)
    first, second = Counted([call], kind), Counted()
    with pytest.raises(kind):
        run(first, polish=True, checkpoint=tmp_path)
    resumed = run(second, polish=True, checkpoint=tmp_path)

    assert resumed == straight
    assert points_in(resumed) == points_in(straight)
    retried = len(second.points) - (straight.nfev - call + 1)
    assert 1 <= retried <= RETRIES
    assert first.points[:-1] + second.points[retried:] == points_in(straight)


def test_a_resume_with_repeats_and_constraints_ends_as_one_run_does(tmp_path):
    options = {"integrality": [True, True], "tol": 0, "max_evals": 60}
    options["constraints"] = NonlinearConstraint(lambda x: [x[0], x[0] + x[1]], -np.inf, [4, 3])
    straight = run(Counted(), **options)
    with pytest.raises(RuntimeError):
        run(Counted([straight.nfev - 3]), checkpoint=tmp_path, **options)
    resumed = run(Counted(), checkpoint=tmp_path, **options)
    assert resumed == straight
    columns = ["x0", "x1", "value", "feasible", "constraints[0][1]"]
    assert resumed.evaluations[columns].equals(straight.evaluations[columns])


def test_another_function_is_refused_even_within_the_first_population(tmp_path):
    class Other(Counted):
        def __call__(self, x):
            return super().__call__(x) + 1

    with pytest.raises(RuntimeError):
        run(Counted([5]), checkpoint=tmp_path)
    with pytest.raises(ValueError, match="function differs"):
        run(Other(), checkpoint=tmp_path)


def test_a_damaged_line_is_reported_and_a_cut_off_one_is_not(tmp_path):
    with pytest.raises(RuntimeError):
        run(Counted([8]), checkpoint=tmp_path)
    path = tmp_path / "evaluations.log"
    lines = path.read_bytes().splitlines(keepends=True)
    lines[2] = lines[2].replace(b'"value": ', b'"value": -')
    path.write_bytes(b"".join(lines)[:-9])
    with pytest.warns(jaxde.CheckpointWarning, match="1 damaged line"):
        resumed = run(Counted(), checkpoint=tmp_path)
    assert resumed == run(Counted())
    assert len(path.read_bytes().splitlines()) == 200 + 1


@pytest.mark.parametrize("algorithm", [DE, jaxde.LSHADE(12), None])
def test_a_finished_run_takes_a_larger_budget(algorithm, tmp_path):
    options = {"algorithm": algorithm, "checkpoint": tmp_path, "tol": 0}
    smaller = run(Counted(), max_evals=60, **options)
    function = Counted()
    larger = run(function, max_evals=150, **options)
    assert larger.nfev == len(set(points_in(larger))) == 150
    assert points_in(larger)[:60] == points_in(smaller)
    assert len(function.points) <= 90 + RETRIES
    assert larger.fun <= smaller.fun
    assert larger.nit > smaller.nit

    assert run(Counted(), max_evals=150, **options) == larger
    for budget in (50, 100):
        with pytest.raises(ValueError, match="max_evals"):
            run(Counted(), max_evals=budget, **options)


def test_a_compiled_run_takes_a_larger_budget_too(tmp_path):
    def search(budget):
        bowl = lambda x: (x**2).sum()  # noqa: E731
        return jaxde.minimize(bowl, BOX, DE, max_evals=budget, checkpoint=tmp_path)

    smaller = search(100)
    with pytest.raises(ValueError, match="at least 5 more"):
        search(105)
    larger = search(300)
    assert larger.nfev == 300
    assert larger.fun < smaller.fun


def test_known_evaluations_are_used_and_not_repeated(tmp_path):
    earlier = run(Counted())
    table = earlier.evaluations
    table.to_csv(tmp_path / "known.csv")
    read = pd.read_csv(
        tmp_path / "known.csv", converters=dict.fromkeys(["x0", "x1", "value"], float)
    )
    pair = (table[["x0", "x1"]].to_numpy(), table["value"])

    results = []
    for known in (table, read, pair):
        function = Counted()
        results.append(run(function, known=known, max_evals=50))
        assert len(function.points) == results[-1].nfev == 50
        repeated = set(function.points) & set(points_in(earlier))
        assert repeated == ({tuple(earlier.x)} if results[-1].fun == earlier.fun else set())
    assert results[0] == results[1] == results[2]
    assert results[0].fun <= earlier.fun


def test_known_points_without_values_are_evaluated_first():
    points = [(2.0, 3.0), *((-4.0 + 0.5 * i, -1.0) for i in range(14))]
    function = Counted()
    result = run(function, known=points, max_evals=40)
    assert function.points[:15] == points
    assert (result.fun, result.nfev, len(set(function.points))) == (0, 40, 40)
    with pytest.raises(ValueError, match="raise max_evals"):
        run(Counted(), known=points, max_evals=12)


def test_known_points_that_lie_together_are_no_convergence():
    cluster = np.array([-3.0, -3.0]) + 1e-12 * np.arange(40).reshape(20, 2)
    result = run(Counted(), known=(cluster, [Counted()(x) for x in cluster]), max_evals=2000)
    assert result.fun < 1e-6


def test_known_points_on_a_log_scale_are_not_called_a_rounding_away():
    points = np.random.default_rng(0).uniform(0.1, 5, (10, 2))
    function = Counted()
    known = (points, [function(x) for x in points])
    result = jaxde.minimize(function, [(0.1, 5)] * 2, DE, max_evals=10, known=known, log_scale=True)
    searched = [x for x in function.points[10:] if x != tuple(result.x)]  # which may be checked
    distances = abs(np.array(searched)[:, None] - points).max(axis=2)
    assert distances.min() > 1e-9


def test_known_points_outside_the_bounds_are_left_out_aloud():
    with pytest.warns(jaxde.EvaluationWarning, match="1 of the 2 known points"):
        result = run(Counted(), known=([[9, 9], [2, 3]], [-1, 0]), max_evals=20)
    assert result.fun == 0


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"known": [[1, 2, 3]]}, "known must have shape"),
        ({"known": ([[1, 2]], [1, 2])}, "a number for each"),
        ({"known": [[1, math.nan]]}, "NaN"),
        ({"known": pd.DataFrame({"x0": [1]})}, "lacks the columns"),
        ({"known": pd.DataFrame({"x0": [1], "x1": [1], "cost": [1]})}, "none named 'value'"),
        ({"known": [[1, 2]], "host": False}, "leave out host=False"),
        ({"workers": 0}, "workers must be"),
        ({"workers": map}, "as map="),
        ({"workers": 2, "vectorized": True}, "vectorized"),
        ({"executor": 4}, "executor must be"),
        ({"timeout": 0}, "timeout must be"),
        ({"on_error": "skip"}, "raise, nan"),
        ({"on_error": "nan", "host": False}, "leave out host=False"),
    ],
)
def test_bad_options_are_refused_before_any_call(options, cause):
    function = Counted()
    with pytest.raises(ValueError, match=cause):
        run(function, **options)
    assert not function.points


def test_under_jit_the_options_of_a_python_function_are_refused():
    with pytest.raises(ValueError, match="workers needs Python"):
        jax.jit(lambda: jaxde.minimize(np.sum, BOX, workers=2).fun)()


@pytest.mark.parametrize("calls", [3, 25])
def test_max_time_starts_no_call_after_it(calls, monkeypatch):
    function = Counted()
    now = time.monotonic()
    monkeypatch.setattr(time, "monotonic", lambda: now + 100 * len(function.points))
    result = run(function, max_time=100 * calls - 1)
    assert (result.status, result.nfev, len(function.points)) == (Status.MAX_TIME, calls, calls)
    assert result.fun == min(map(Counted(), function.points))


def test_max_time_holds_while_points_are_moved_onto_an_equality(monkeypatch):
    function, circle = Counted(), Counted()
    now = time.monotonic()
    monkeypatch.setattr(time, "monotonic", lambda: now + 100 * len(circle.points))
    result = run(function, constraints=NonlinearConstraint(circle, 4, 4), max_time=499)
    assert (result.status, result.nfev) == (Status.MAX_TIME, 1)
    assert len(circle.points) == 5 + 1  # the last is for the one point that gets a value


def test_a_map_may_answer_in_any_order():
    def backwards(function, points):
        return map(function, points[::-1])

    assert run(Counted(), map=backwards) == run(Counted())


def test_a_repaired_function_may_have_a_new_name(tmp_path):
    class Repaired(Counted):
        __name__ = "repaired"

    with pytest.raises(RuntimeError):
        run(Counted([57]), checkpoint=tmp_path)
    assert run(Repaired(), checkpoint=tmp_path) == run(Counted())


def test_failed_points_are_tried_again_once_their_rows_are_emptied():
    with pytest.warns(jaxde.EvaluationWarning):
        earlier = run(Counted(range(11, 16)), on_error="nan", max_evals=30)
    table = earlier.evaluations.copy()
    table.loc[table["error"].notna(), ["seconds", "error"]] = None
    function = Counted()
    run(function, known=table, on_error="nan", max_evals=20)
    assert function.points[:5] == points_in(earlier)[10:15]


def test_a_function_and_a_constraint_may_return_one_array_again_and_again():
    value, limited = np.empty(1), np.empty(1)

    def function(x):
        value[0] = Counted()(x)
        return value

    def constraint(x):
        limited[0] = x[0]
        return limited

    def all_at_once(function, points):
        return list(map(function, points))

    options = {"constraints": NonlinearConstraint(constraint, -5, 1)}
    assert run(function, map=all_at_once, **options) == run(function, **options)
