"""A series of sweeps compiles a few programs in all, and each run is that of a plain sweep."""

import os
import subprocess
import sys
import warnings

import jax.numpy as jnp
import numpy as np
import pandas as pd
import psutil
import pytest

import jaxde
from jaxde import DE, Choice, Integer, Problem, parts, problems
from jaxde.files import storage
from jaxde.runtime import binding, sweeping
from jaxde.tuning.series import SweepSeries

BOX = [(-5, 5)] * 2
SPHERES = {number: problems.sphere(2, shift=True, instance=number) for number in range(3)}
OPTIONS = {"max_evals": 60, "aocc": True}
EXAMPLES = [DE(4), DE(10)]
SETTINGS = {0: DE(10), 1: DE(4, F=0.01), 2: DE(7, F=0.9)}


class Counted:
    def __init__(self, shift=0.0):
        self.calls = 0
        self.shift = shift

    def __call__(self, x):
        self.calls += 1
        return ((x - self.shift) ** 2).sum()


def in_python(function, **options):
    return {"own": Problem(function, BOX, host=True, **options)}


def assert_as_a_sweep(series, given, labels, settings, seeds, **options):
    columns = series.run(labels, settings, seeds)
    chosen = {label: given[label] for label in labels}
    with warnings.catch_warnings(action="ignore", category=jaxde.CriticalFWarning):
        runs = jaxde.sweep(chosen, settings, seeds=seeds, **options).runs
    for name in ("error", "aocc", "nfev", "nit"):
        assert columns[name].shape == (len(labels), len(settings), len(seeds))
        np.testing.assert_allclose(columns[name].ravel(), runs[name], rtol=1e-9)


def test_later_sweeps_compile_nothing_and_the_study_has_all_in_order(compilations, tmp_path):
    one = SweepSeries(SPHERES, EXAMPLES, 50, OPTIONS)
    with warnings.catch_warnings(action="error"), one:
        first = one.run([2], {2: SETTINGS[2]}, [5])
        before = compilations()
        second = one.run([1, 2], SETTINGS, [9, 3])
        assert compilations() == before
        with pytest.raises(ValueError, match="setting 2 was DE"):
            one.run([0], {2: DE(8)}, [0])
        study = one.study()

    assert study.runs["problem"].tolist() == [2] + [1] * 6 + [2] * 6
    assert study.runs["algorithm"].tolist() == [2] + [0, 0, 1, 1, 2, 2] * 2
    assert study.runs["seed"].tolist() == [5] + [9, 3] * 6
    assert study.runs["nit"].tolist() == [8] + [5, 5, 14, 14, 8, 8] * 2  # 60 / size - 1, rounded up
    np.testing.assert_array_equal(study.runs["error"], np.append(first["error"], second["error"]))
    study.save(tmp_path / "study.npz")
    loaded = jaxde.load(tmp_path / "study.npz")
    pd.testing.assert_frame_equal(loaded.runs, study.runs)
    assert loaded.settings["pop_size"].tolist() == [7, 10, 4]


def test_check_refuses_for_any_problem_and_knows_equal_settings(compilations):
    given = {dim: problems.sphere(dim) for dim in (2, 40)}
    with SweepSeries(given, EXAMPLES, 50, OPTIONS) as series:
        assert series.check(DE(10)) == series.check(DE(10, CR=0.9)) != series.check(DE(10, CR=0.8))
        with pytest.raises(ValueError, match="below one population of 80"):
            series.check(DE("2n"))
        with pytest.raises(ValueError, match="too small"):
            series.check(DE("1n"))
    assert compilations() == 0


def planned_batches(monkeypatch, runs, blocks, **options):
    """Return the rows, width and stages of a series' batches, and compile nothing."""
    seen = set()

    def note(groups, *_):
        for batch in (batch for batches in groups for batch in batches):
            task = batch.make_task(batch.run_ids, batch.width)
            seen.add((task.algorithm.pop_size, batch.width, batch.launcher.placed.capacities))

    monkeypatch.setattr(sweeping, "_run_groups", note)
    with SweepSeries(SPHERES, [DE(6), DE(200)], runs, {"max_evals": 10_000} | options) as series:
        for sizes in blocks:
            series.run([0, 2], {size: DE(size) for size in sizes}, [0])
    return seen


def test_the_ranges_of_sizes_follow_from_all_runs_and_not_from_one_sweep(monkeypatch):
    blocks = [range(6, 201), [7], [7, 8, 150], [200]]
    assert planned_batches(monkeypatch, 100, blocks) == {(200, 4, (200,))}
    many = planned_batches(monkeypatch, 50_000, blocks)
    assert 3 <= len(many) <= 8
    assert many == planned_batches(monkeypatch, 50_000, blocks[:1])
    assert planned_batches(monkeypatch, 50_000, blocks, batching="wide") == {(200, 512, (200,))}


def test_a_checkpoint_gives_back_its_runs_in_any_order(tmp_path, monkeypatch):
    def series_of(function, **options):
        return SweepSeries(in_python(function), EXAMPLES, 50, OPTIONS | saved | options)

    saved = {"checkpoint": tmp_path}
    with series_of(Counted()) as series:
        errors = [series.run(["own"], SETTINGS, [seed])["error"] for seed in range(6)]

    function = Counted()
    reads = []
    read = storage.read
    with series_of(function) as series:
        series.run(["own"], {7: SETTINGS[2]}, [0])
        series.run(["own"], {7: SETTINGS[2]}, [1])
        checked = function.calls
        monkeypatch.setattr(storage, "read", lambda *given: reads.append(0) or read(*given))
        again = series.run(["own"], {8: SETTINGS[1], 7: SETTINGS[2]}, [4])
        assert (function.calls, len(reads)) == (checked, 1)
        series.run(["own"], {8: SETTINGS[1], 9: DE(5)}, [5])
        assert function.calls == checked + 60
    np.testing.assert_array_equal(again["error"], errors[4][:, 1:])

    for changed in (series_of(Counted(shift=1)), series_of(Counted(), max_evals=61)):
        with pytest.raises(ValueError, match="written for another sweep"), changed:
            changed.run(["own"], SETTINGS, [0])


def test_failures_are_summed_up_once_and_only_a_function_without_any_value_ends_it():
    def fails_on_the_right(x):
        if x[0] > 0:
            raise RuntimeError("no value")
        return (x**2).sum()

    given = in_python(fails_on_the_right, on_error="nan")
    series = SweepSeries(given, EXAMPLES, 50, OPTIONS)
    with pytest.warns(jaxde.EvaluationWarning) as seen, series:
        for seed in range(3):
            series.run(["own"], SETTINGS, [seed])
    assert len(seen) == 1

    given = in_python(lambda x: 1 / 0, on_error="nan")
    with pytest.raises(ZeroDivisionError), SweepSeries(given, EXAMPLES, 50, OPTIONS) as series:
        series.run(["own"], SETTINGS, [0])


@pytest.mark.slow
def test_a_setting_whose_every_call_fails_ranks_without_a_value():
    given = in_python(lambda x: 1 / int(x[0] != 4), on_error="nan")
    stuck = DE(4, start=np.full((4, 2), 4.0))
    series = SweepSeries(given, EXAMPLES, 50, OPTIONS)
    with pytest.warns(jaxde.EvaluationWarning, match="60 calls"), series:
        series.run(["own"], {0: DE(10)}, [0])
        assert series.run(["own"], {1: stuck}, [0])["status"].item() == "all_nan"


@pytest.mark.slow
@pytest.mark.parametrize("batching", ["tiles", "wide"])
def test_runs_are_those_of_a_sweep_also_beyond_the_examples(batching):
    given = {"sphere": problems.sphere(2), "ackley": problems.ackley(2)}
    examples = [DE(4, archive=1.0, adapt_F="jde"), DE(10, mutation="rand/2", final_size=6)]
    settings = {0: DE(5), 1: DE(9, adapt_F="jde", final_size=7), 2: DE(4, start="sobol")}
    if batching == "tiles":
        settings[3] = DE(14, crossover="exp", mutation="current-to-pbest/1", archive=2.0)
    with SweepSeries(given, examples, 50, OPTIONS | {"batching": batching}) as series:
        assert_as_a_sweep(series, given, ["ackley", "sphere"], settings, [4, 1], **OPTIONS)


@pytest.mark.slow
def test_a_tuning_compiles_one_start_and_one_loop(compilations, monkeypatch):
    monkeypatch.setenv("JAXDE_CACHE", "off")
    suite = [problems.sphere(3), problems.ackley(3), problems.rastrigin(3)]
    space = {"pop_size": Integer(6, 20), "F": (0.1, 1), "adapt_CR": Choice([None, "jde"])}
    space |= {"crossover": Choice(["bin", "exp"]), "archive": Choice([None, 1.0])}
    tuned = jaxde.tune(suite[:2], DE(10), space, 600, 100, validate=suite[2])
    assert len(tuned.races) > 5
    assert compilations() == 2


@pytest.mark.slow
def test_a_users_class_and_function_are_traced_once_for_all_races(monkeypatch):
    @parts.algorithm
    class Mine(DE):
        pass

    hashed = []
    with_code_hash = binding.with_code_hash
    monkeypatch.setattr(binding, "with_code_hash", lambda t: hashed.append(0) or with_code_hash(t))
    problem = Problem(lambda x: jnp.sum(x**2) - 1, BOX)
    with pytest.warns(jaxde.AccuracyWarning, match="far below its f_opt") as seen:
        tuned = jaxde.tune(problem, Mine(8), {"F": (0.1, 1), "pop_size": Choice([6, 8])}, 300, 80)
    assert len(tuned.races) > 2
    assert len(hashed) == 2
    assert len(seen) == 1


@pytest.mark.slow
def test_an_interrupted_tuning_carries_on_without_repeating_a_run(tmp_path):
    class Interrupting(Counted):
        def __call__(self, x):
            if self.calls == 6000:
                raise KeyboardInterrupt
            return super().__call__(x)

    def tune(function, **options):
        problem = Problem(function, BOX, host=True, name="own")
        return jaxde.tune(problem, DE(10), {"F": (0.1, 1)}, 200, 60, on="error", **options)

    with pytest.raises(KeyboardInterrupt):
        tune(Interrupting(), checkpoint=tmp_path)
    whole, rest = Counted(), Counted()
    expected, resumed = tune(whole), tune(rest, checkpoint=tmp_path)
    pd.testing.assert_frame_equal(resumed.study.runs, expected.study.runs, rtol=1e-9)
    assert rest.calls <= whole.calls - 6000 + 8 * 60 + 3  # one batch, and the function's check


@pytest.mark.slow
def test_workers_serve_the_whole_series():
    given = {"own": Problem(lambda x: float(os.getpid()), BOX, workers=1)}
    with SweepSeries(given, EXAMPLES, 50, {"max_evals": 10}) as series:
        (worker,) = {series.run(["own"], {0: DE(10)}, [seed])["fun"].item() for seed in range(3)}
    assert worker != os.getpid()
    assert not psutil.pid_exists(int(worker))


TWO_DEVICES = """
import jax, jaxde, pandas as pd
jax.config.update("jax_num_cpu_devices", 2)
tuning = (jaxde.problems.sphere(2), jaxde.DE(8), {"F": (0.1, 1)}, 200, 80)
one, two = (jaxde.tune(*tuning, devices=count).study for count in (1, 2))
assert two.info["device"].startswith("2 x")
pd.testing.assert_frame_equal(one.runs, two.runs, rtol=1e-9)
"""


@pytest.mark.slow
def test_two_devices_give_the_same_tuning():
    subprocess.run([sys.executable, "-c", TWO_DEVICES], check=True, timeout=300)
