"""A Python function's answer is checked where it can be, and its budget is not wasted."""

import enum
import io
import math
import pickle
import time

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint

import jaxde
from jaxde import Choice, Status
from jaxde.spec.cells import indices_in

BOX = [(-5, 5)] * 2
DE = jaxde.DE(10)


def bowl(x):
    return float((x[0] - 2) ** 2 + (x[1] - 3) ** 2)


def run(function=bowl, calls=None, **options):
    def counted(x):
        if calls is not None:
            calls.append(tuple(x))
        return function(x)

    options = {"algorithm": DE, "max_evals": 200, "host": True} | options
    return jaxde.minimize(counted, BOX, **options)


# Noise

NOISY = {
    "normal": lambda x, rng: bowl(x) + rng.normal(),
    "relative": lambda x, rng: (1 + bowl(x)) * (1 + 0.02 * rng.normal()),
    "counts": lambda x, rng: abs(rng.poisson(30 * abs(x[0])) - 43) + rng.poisson(bowl(x)),
}
DETERMINISTIC = {
    "steep": lambda x: 1e12 * bowl(x),
    "exponential": lambda x: math.exp(10 * (x @ x)),
    "logarithm": lambda x: math.log(bowl(x) + 1e-300),
    "cusp": lambda x: (abs(x - 1.3) ** 0.1).sum(),
    "penalty": lambda x: x.sum() + 1000 * (x @ x > 4),
    "sawtooth": lambda x: (np.floor(3 * abs(x)) - 3 * abs(x) % 1 / 2).sum(),
    "rounded": lambda x: round(bowl(x), 3),
    "fine steps": lambda x: (np.floor(1e6 * (x - 1.3)) ** 2).sum(),
    "float32": lambda x: float((x.astype(np.float32) * (x.astype(np.float32) - 3)).sum()) + 4.5,
}
ALGORITHMS = [DE, pytest.param(None, marks=pytest.mark.slow)]


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_noise_that_was_not_declared_is_named_and_is_no_success(algorithm):
    rng = np.random.default_rng(0)
    for name, function in NOISY.items():
        calls = []
        result = run(lambda x, f=function: f(x, rng), calls, algorithm=algorithm, max_evals=2000)
        assert not result.success, name
        assert "seems noisy" in pickle.loads(pickle.dumps(result)).message, name
        assert len(calls) == result.nfev


@pytest.mark.slow
def test_the_default_notices_noise_of_two_levels():
    rng = np.random.default_rng(0)
    result = run(lambda x: bowl(x) + (rng.random() < 0.5), algorithm=None, max_evals=2000)
    assert not result.success
    assert "seems noisy" in result.message


@pytest.mark.slow
def test_the_default_notices_noise_within_a_hundred_calls():
    rng = np.random.default_rng(0)
    for function in (
        lambda x: bowl(x) * math.exp(0.3 * rng.normal()),
        lambda x: ((rng.poisson(20 * np.exp(x / 3)) / 28 - 1) ** 2).sum(),
    ):
        result = run(function, algorithm=None, max_evals=2000, callback=lambda r: r.nfev >= 100)
        assert "function seems noisy" in result.message


@pytest.mark.slow
@pytest.mark.parametrize("noise", [0, 0.2])
def test_a_noisy_constraint_is_named_and_is_no_success(noise):
    rng = np.random.default_rng(0)
    limit = NonlinearConstraint(lambda x: [x[0] - 9, x.sum() + noise * rng.normal()], -np.inf, 0)
    result = run(constraints=limit, max_evals=4000)
    assert ("constraint seems noisy" in result.message) == (noise > 0)
    assert not (noise and result.success)


@pytest.mark.slow
def test_a_search_that_starts_along_a_jump_sees_no_noise():
    def cliff(x):
        return -x[0] + 20 * (x[0] > 1)

    edge = [[1 - 1e-12, other] for other in range(-4, 5)]
    assert "nois" not in run(cliff, algorithm=None, max_evals=2000, known=edge).message


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_no_deterministic_function_is_called_noisy(algorithm):
    for name, function in DETERMINISTIC.items():
        assert "nois" not in run(function, algorithm=algorithm, max_evals=1000).message, name


# Several minima


@pytest.mark.slow
@pytest.mark.parametrize("host", [False, True])
def test_the_default_says_if_it_has_seen_several_minima(host):
    def wells(x, power):
        return (x[0] ** power - 4) ** 2 + (x[1] - 1) ** 2

    for power in np.array([1, 2]):
        for seed in range(2):
            result = jaxde.minimize(wells, BOX, args=(np.asarray(power),), seed=seed, host=host)
            assert result.success
            assert ("several equally good minima" in result.message) == (power == 2)


@pytest.mark.slow
def test_a_bowl_whose_values_have_few_digits_has_one_minimum():
    for offset in (1e9, 1e11, 1e13):
        result = run(lambda x, c=offset: bowl(x) + c, algorithm=None, max_evals=2000)
        assert "several" not in result.message


# Known points


def test_a_known_answer_is_evaluated_once_within_the_budget():
    calls = []
    result = run(calls=calls, known=([[2, 3]], [1e-30]))
    assert (result.fun, result.nfev, len(calls), calls.count((2, 3))) == (0, 200, 200, 1)
    assert len(result.evaluations) == 200

    calls.clear()
    result = run(calls=calls, known=([[0, 0]], [13]))
    assert (result.nfev, len(calls), calls.count((0, 0))) == (200, 200, 0)


@pytest.mark.parametrize("options", [{}, {"callback": lambda so_far: so_far.nit == 3}])
def test_a_stale_known_value_is_not_the_answer_and_nor_is_the_next(options, tmp_path):
    options = options | {"known": ([[0, 0], [0, 0.01]], [-2, -1]), "checkpoint": tmp_path}
    calls = []
    with pytest.warns(jaxde.EvaluationWarning, match="was -2, and is 13"):
        result = run(calls=calls, **options)
    assert result.fun == bowl(result.x) == min(map(bowl, calls))
    assert result.population_energies.min() == result.fun
    assert result.nfev == len(calls) <= 200
    assert not result.success
    with pytest.warns(jaxde.EvaluationWarning, match="has changed"):
        resumed = run(**options | {"callback": None})
    assert resumed.fun == bowl(resumed.x)


@pytest.mark.slow
def test_a_stale_known_value_leaves_the_history():
    with pytest.warns(jaxde.EvaluationWarning, match="has changed"):
        result = run(known=([[0, 0]], [-2]), record=True)
    so_far = result.evaluations["value"].cummin().to_numpy()
    assert np.array_equal(result.history["best"], so_far[result.history["nfev"] - 1])
    assert np.isnan(result.history["mean"]).all()


def test_a_known_answer_that_time_leaves_unchecked_is_named():
    result = run(known=([[0, 0]], [-2]), max_time=1e-9)
    assert (result.fun, result.success) == (-2, False)
    assert "no time to check" in result.message


@pytest.mark.slow
def test_after_a_stale_known_value_the_search_goes_on(tmp_path):
    options = {"known": ([[0, 0]], [-2]), "target": 1e-3, "max_evals": 2000, "checkpoint": tmp_path}
    calls = []
    with pytest.warns(jaxde.EvaluationWarning, match="has changed"):
        result = run(calls=calls, **options)
    assert result.success
    assert result.fun == bowl(result.x) <= 1e-3
    assert result.nfev == len(calls) == len(set(calls))
    with pytest.warns(jaxde.EvaluationWarning, match="has changed"):
        assert run(**options) == result


# CSV


class Metal(str, enum.Enum):  # noqa: UP042
    TIN = "tin"


def through_csv(items, **options):
    text = pd.DataFrame({"c": pd.Series(items, dtype=object), "w": 0.5}).to_csv(index=False)
    table = pd.read_csv(io.StringIO(text + ",\n"), **options)
    return indices_in("known['c']", Choice(items), table["c"][:-1])


@pytest.mark.parametrize(
    "items",
    [
        ["007", "1.10", "1e3"],
        ["NA", "none", " a, b\n", '"', "=1+1"],
        [None, 0, 1, 2],
        [True, False, None],
        [True, 1, "a", math.nan],
        list(np.logspace(-20, 3, 50)),
        [(1, 2), [1, 2], {"a": 1}, np.eye(2), np.sin, bowl, Metal.TIN, Status.FLAT],
    ],
)
def test_any_items_come_back_from_csv(items):
    assert through_csv(items) == list(range(len(items)))


@pytest.mark.parametrize(
    "items", [["1.1", "1.10"], [None, "NA"], [1, 1.0], ["true", "True"], [1, "1", "a"], [None, ""]]
)
def test_a_cell_that_may_be_either_of_two_items_is_refused(items):
    with pytest.raises(ValueError, match=r"known\['c'\] has .*, which may be"):
        through_csv(items)
    unwritten = pd.Series(items, dtype=object)
    assert indices_in("", Choice(items), unwritten) == list(range(len(items)))


@pytest.mark.parametrize("items", [["1.1", "1.10"], [None, "NA"], [1, 1.0]])
def test_the_remedy_for_such_a_cell_works(items):
    assert through_csv(items, dtype=str, keep_default_na=False) == [0, 1]


def test_blank_rows_of_known_are_skipped_and_half_blank_ones_are_not():
    text = "x0,x1,value,error\n,,,\n2,3,0,\n , , , \n,,,\n"
    for options in ({}, {"dtype": str, "keep_default_na": False}):
        assert run(known=pd.read_csv(io.StringIO(text), **options)).fun == 0
    with pytest.raises(ValueError, match="NaN"):
        run(known=pd.read_csv(io.StringIO(text + "1,,5,\n")))


def test_a_choice_compares_no_pairs_of_items():
    choice = Choice(f"part {number}" for number in range(20_000))  # minutes, if it did
    assert indices_in("", choice, pd.Series(choice.items)) == list(range(20_000))


# Checkpoints


@pytest.mark.parametrize("kept", [slice(120), slice(80, None), slice(0)])
def test_a_journal_that_has_lost_lines_warns(kept, tmp_path):
    run(checkpoint=tmp_path)
    path = tmp_path / "evaluations.log"
    lines = path.read_bytes().splitlines(keepends=True)[kept]
    path.write_bytes(b"".join(lines))
    with pytest.warns(jaxde.CheckpointWarning, match=f"lost {200 - len(lines)} of the run's 200"):
        assert len(run(checkpoint=tmp_path).evaluations) == len(lines)


def test_each_slice_of_time_gets_further(tmp_path, monkeypatch):
    calls = []
    now = time.monotonic()
    monkeypatch.setattr(time, "monotonic", lambda: now + 100 * len(calls))
    counts = [run(calls=calls, checkpoint=tmp_path, max_time=50).nfev for _ in range(13)]
    assert counts == list(range(1, 14))
    assert len(calls) == 13 + 12  # each resume tries one saved point
    assert run(checkpoint=tmp_path) == run()


# The budget


@pytest.mark.slow
def test_a_large_choice_spends_its_budget():
    bounds = [Choice(range(2000)), (0, 1)]
    result = jaxde.minimize(lambda x: (x[0] - 1) ** 2 + x[1], bounds, max_evals=50)
    assert (result.status, result.nfev) == (Status.MAX_EVALS, 50)


@pytest.mark.parametrize("host", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_nan_everywhere_stops_early(host):
    result = jaxde.minimize(lambda x: x.sum() * math.nan, BOX, DE, max_evals=10_000, host=host)
    assert result.status == Status.ALL_NAN
    assert 3000 <= result.nfev < 3010


@pytest.mark.slow
def test_values_in_a_small_part_of_the_box_are_still_found():
    for seed in range(5):
        result = run(
            lambda x: bowl(x) if bowl(x) < 0.15 else math.nan,  # half a percent of the box
            algorithm=None,
            max_evals=None,
            seed=seed,
            callback=lambda so_far: so_far.fun < 1,
        )
        assert result.fun < 0.15


@pytest.mark.slow
@pytest.mark.parametrize("host", [False, True])
def test_a_search_that_has_no_answer_to_test_spends_the_reserve(host):
    options = {"constraints": LinearConstraint([[1, 1]], 1, np.inf), "host": host}
    result = jaxde.minimize(lambda x: x @ x, BOX, jaxde.LSHADE(12), max_evals=150, **options)
    assert (result.status, result.nfev) == (Status.MAX_EVALS, 150)
    assert "is spent" in result.message
    assert len(result.population) == 4
