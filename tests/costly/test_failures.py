"""Failed calls are tried again, and their messages name the cause."""

import collections
import concurrent.futures
import multiprocessing
import subprocess
import time

import jax
import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint

import jaxde

BOX = [(-2, 2)] * 2
DE = jaxde.DE(8)
COLUMNS = ["x0", "x1", "value", "error"]


def run(function, **options):
    return jaxde.minimize(function, BOX, **{"algorithm": DE, "max_evals": 40} | options)


class Unsteady:
    """A bowl whose first tries at each point with x0 > 0 fail."""

    def __init__(self, failures):
        self.failures = failures
        self.tries = collections.Counter()

    def __call__(self, x):
        self.tries[tuple(x)] += 1
        if x[0] > 0 and self.tries[tuple(x)] <= self.failures:
            raise ConnectionError("no licence")
        return float((x**2).sum())


@pytest.mark.parametrize("on_error", ["raise", "nan"])
@pytest.mark.parametrize("way", ["here", "threads", "map"])
def test_with_enough_retries_the_search_is_that_of_a_steady_function(way, on_error):
    function = Unsteady(2)
    with concurrent.futures.ThreadPoolExecutor(3) as threads:
        ways = {"here": {}, "threads": {"executor": threads}, "map": {"map": map}}
        result = run(function, retries=2, on_error=on_error, **ways[way])
    assert result.evaluations[COLUMNS].equals(run(Unsteady(0), host=True).evaluations[COLUMNS])
    assert len(function.tries) == result.nfev == 40
    assert all(count == (3 if x[0] > 0 else 1) for x, count in function.tries.items())


def test_after_the_last_retry_on_error_applies():
    function = Unsteady(2)
    with pytest.warns(jaxde.EvaluationWarning, match="no licence"):
        table = run(function, retries=1, on_error="nan").evaluations
    assert table["value"].isna().equals(table["x0"] > 0)
    assert max(function.tries.values()) == 2

    function = Unsteady(2)
    with pytest.raises(ConnectionError) as caught:
        run(function, retries=1)
    assert function.tries[tuple(caught.value.x)] == 2


@pytest.mark.slow
def test_a_constraint_is_tried_again_and_so_is_a_sweeps_function():
    limit = NonlinearConstraint(Unsteady(1), 1, 9)
    assert run(Unsteady(0), constraints=limit, retries=1).evaluations["error"].isna().all()
    retried = jaxde.sweep(jaxde.Problem(Unsteady(1), BOX), DE, None, 4, 160, retries=1)
    steady = jaxde.sweep(jaxde.Problem(Unsteady(0), BOX, host=True), DE, None, 4, 160)
    assert retried.runs.equals(steady.runs)


def test_a_checkpoint_without_retries_resumes_with_them(tmp_path):
    with pytest.raises(ConnectionError):
        run(Unsteady(1), host=True, checkpoint=tmp_path, x0=[-1, 0])
    resumed = run(Unsteady(1), retries=1, checkpoint=tmp_path, x0=[-1, 0])
    assert resumed == run(Unsteady(0), host=True, x0=[-1, 0])


def test_no_retry_starts_after_max_time(monkeypatch):
    now = time.monotonic()
    function = Unsteady(100)
    has_failed = lambda: any(x[0] > 0 for x in function.tries)  # noqa: E731
    monkeypatch.setattr(time, "monotonic", lambda: now + 1000 * has_failed())
    result = run(function, retries=100, max_time=500, x0=[-1, 0])
    assert result.status == jaxde.Status.MAX_TIME
    assert set(function.tries.values()) == {1}


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"retries": -1}, "retries must be"),
        ({"retries": True}, "retries must be"),
        ({"retries": 10**9}, "at most 1,000 retries"),
        ({"retries": 1, "vectorized": True}, "retries is about calls at single points"),
        ({"retries": 1, "host": False}, "retries needs"),
    ],
)
def test_retries_that_cannot_be_honoured_are_refused(options, cause):
    with pytest.raises(ValueError, match=cause):
        run(Unsteady(0), **options)


def test_failures_are_grouped_by_their_words_and_not_by_their_numbers():
    calls = iter(range(40))

    def simulate(x):
        call = next(calls)
        if call < 12:
            raise RuntimeError(f"diverged at {x} in run_{call}, residual {10.0 ** (9 - 3 * call)}")
        if call < 19:
            raise RuntimeError("no licence")
        if call < 24:
            raise RuntimeError(f"the solver took {'7' * call} steps {'and more ' * 50}to no avail")
        if call < 28:
            raise subprocess.CalledProcessError(1, ["beam", ("tin", "steel")[call % 2]], "", "thin")
        return 0.0 + call

    with pytest.warns(jaxde.EvaluationWarning) as caught:
        run(simulate, on_error="nan")
    said = str(caught[0].message)
    assert said.count(" like ") == 4
    assert '4 like "CalledProcessError' in said
    for group in ("12 like 'RuntimeError: div", "7 like 'RuntimeError: no lic", "5 like 'Runt"):
        assert group in said


def test_many_kinds_of_failure_are_all_counted():
    words = iter("abcdefgh")

    def simulate(x):
        for word in words:
            raise RuntimeError(word)
        return float(x[0])

    with pytest.warns(jaxde.EvaluationWarning, match="^8 calls .* and 3 with other messages"):
        run(simulate, on_error="nan")


def test_a_solvers_error_is_named_and_not_blamed_on_devices():
    def solve(x):
        if np.ndim(x) > 1:
            raise ArithmeticError("the mesh of the device is too coarse")
        return np.float32(0)

    def misfit(x):
        zero = jax.ShapeDtypeStruct((), np.float32)
        return (x**2).sum() + jax.pure_callback(solve, zero, x, vmap_method="expand_dims")

    with pytest.warns(jaxde.FallbackWarning, match=r"\(ArithmeticError: the mesh of") as caught:
        run(misfit, dtype="float32")
    assert "one device" not in str(caught[0].message)


@pytest.mark.parametrize("option", ["workers", "timeout"])
def test_a_daemon_process_is_told_that_it_can_have_no_workers(option, monkeypatch):
    monkeypatch.setattr(multiprocessing.current_process(), "daemon", True)
    with pytest.raises(RuntimeError, match="this is a daemon process"):
        run(Unsteady(0), on_error="nan", **{option: 2})


def test_an_executor_whose_jobs_are_no_futures_is_refused_and_its_job_cancelled():
    class Queue(list):
        def submit(self, *call):
            self.append(call)
            return self

        cancel = list.clear

    queue = Queue(["one that is cleared with the job"])
    with pytest.raises(TypeError, match=r"executor must give a concurrent\.futures\.Future"):
        run(Unsteady(0), executor=queue, workers=2, on_error="nan")
    assert not queue
