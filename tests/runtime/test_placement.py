import re

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import jaxde
from jaxde import problems
from jaxde.cli.commands import app
from jaxde.core import performance
from jaxde.machine import hardware
from jaxde.runtime import placement
from jaxde.runtime.steppers import CompiledStepper
from jaxde.spec.values import Values, fitness


@pytest.mark.optimised
@pytest.mark.parametrize(
    "algorithm", [jaxde.LSHADE(30), jaxde.LSRTDE(30), jaxde.JDE(16, halvings=2)], ids=type
)
def test_stages_change_no_run(monkeypatch, algorithm):
    arguments = (problems.rastrigin(4), algorithm, None, 2, 900)
    padded = jaxde.sweep(*arguments).runs
    monkeypatch.setattr(placement, "stages", lambda algorithm, *_: algorithm.capacities()[::2])
    staged = jaxde.sweep(*arguments).runs
    assert staged["nit"].tolist() == padded["nit"].tolist()
    np.testing.assert_allclose(staged["fun"], padded["fun"], rtol=1e-9)


def test_a_larger_job_gets_more_stages():
    def stages_for(seeds):
        words = f"info --problem sphere --dim 30 --algorithm lshade --seeds {seeds}".split()
        shown = CliRunner().invoke(app, [*words, "--max-evals", "300000"]).output
        return int(re.search(r"in (\d+) stages", shown)[1])

    few, some, many = map(stages_for, (2, 30, 3000))
    assert few == 1
    assert 1 < some < many
    assert many == len(jaxde.LSHADE(540).capacities())


UNEVEN = (problems.sphere(4), jaxde.DE(12), {"F": [0.6, 0.9], "CR": [0.2, 0.9]}, 6, 3000, 1e-6)


@pytest.fixture(scope="module")
def tiled():
    return jaxde.sweep(*UNEVEN, record="best")


ADVANCE = CompiledStepper.advance
WATCHERS = []


def watched_advance(stepper, run, min_running):
    for watcher in WATCHERS:
        watcher(stepper, run)
    return ADVANCE(stepper, run, min_running)


@pytest.fixture
def before_each_segment(monkeypatch):
    """Give a function that adds a watcher. The tests make one patch, and so share programs."""
    monkeypatch.setattr(CompiledStepper, "advance", watched_advance)
    yield WATCHERS.append
    WATCHERS.clear()


@pytest.fixture
def widths(before_each_segment):
    """List the width of each segment that is run."""
    found = []
    before_each_segment(lambda stepper, _: found.append(len(stepper.task.key)))
    return found


def assert_same(study, expected):
    pd.testing.assert_frame_equal(study.runs, expected.runs, rtol=1e-6)
    pd.testing.assert_frame_equal(study.history, expected.history, rtol=1e-6)


@pytest.mark.optimised
def test_a_wide_batch_drops_its_finished_runs(monkeypatch, widths, tiled):
    monkeypatch.setattr(placement, "_NARROWING_WORK", 0)
    monkeypatch.setattr(placement, "_NARROWER", (0.5,))
    widths.clear()
    assert_same(jaxde.sweep(*UNEVEN, record="best", batching="wide"), tiled)
    assert (widths[0], widths[-1]) == (24, 12)


@pytest.mark.optimised
@pytest.mark.parametrize("block", [3, 100])
def test_the_blocks_length_changes_no_run(monkeypatch, block, tiled):
    monkeypatch.setattr(performance, "BLOCK", block)
    assert_same(jaxde.sweep(*UNEVEN, record="best", batching="wide"), tiled)


@pytest.mark.optimised
@pytest.mark.parametrize("kind", [jax.errors.JaxRuntimeError, ValueError])
def test_a_batch_that_runs_out_of_memory_is_halved(before_each_segment, tiled, kind):
    def failing(stepper, run):
        if len(stepper.task.key) > 12 and np.max(run.outcome.nit) > 0:
            raise kind("RESOURCE_EXHAUSTED: Out of memory")

    before_each_segment(failing)
    with pytest.warns(jaxde.FallbackWarning, match="batches now hold 12 runs"):
        assert_same(jaxde.sweep(*UNEVEN, record="best", batching="wide"), tiled)


def test_batches_are_held_to_what_xla_says_they_need(widths):
    def hungry(x):
        return jnp.sort(x[0] * jnp.arange(20_000.0))[0]  # a sort cannot be fused away

    problem = jaxde.Problem(hungry, [(0, 1)])
    jaxde.sweep(problem, jaxde.DE(4), None, 8, 8, batching="wide", max_memory="3MB")
    assert 0 < max(widths) * 4 * 20_000 * 8 <= 3e6
    with pytest.raises(ValueError, match="raise max_memory"):
        jaxde.minimize(problem, None, jaxde.DE(4), max_memory="300kB")


def test_a_state_is_donated_to_the_next_segment(before_each_segment):
    given = []
    before_each_segment(lambda _, run: given.append(run))
    jaxde.sweep(*UNEVEN, record="best")
    assert given
    assert all(run.search.population.x.is_deleted() for run in given)


@pytest.mark.parametrize(
    ("files", "variables"),
    [
        ({"proc/self/cgroup": "0::/job/step", "sys/fs/cgroup/job/memory.max": "8000000"}, {}),
        (
            {
                "proc/self/cgroup": "4:memory:/job",
                "sys/fs/cgroup/memory/job/memory.limit_in_bytes": "8000000",
            },
            {},
        ),
        ({}, {"SLURM_MEM_PER_NODE": "8"}),
        ({}, {"SLURM_MEM_PER_CPU": "4", "SLURM_CPUS_ON_NODE": "2"}),
    ],
)
def test_limits_of_containers_and_slurm(monkeypatch, tmp_path, files, variables):
    monkeypatch.setattr(hardware, "_ROOT", tmp_path)
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    with pytest.raises(ValueError, match=r"there is \d+ kB"):
        jaxde.sweep(problems.sphere(1000), jaxde.DE(1000), seeds=1)


@pytest.mark.parametrize(
    ("group", "folder", "limit", "usage", "stat"),
    [
        ("0::/job", "job", "memory.max", "memory.current", "anon 5\ninactive_file 200\n"),
        (
            "4:memory:/job",
            "memory/job",
            "memory.limit_in_bytes",
            "memory.usage_in_bytes",
            "inactive_file 0\ntotal_inactive_file 150\ntotal_active_file 50\n",
        ),
    ],
)
def test_a_limit_counts_all_of_a_containers_processes_but_not_its_file_cache(
    monkeypatch, tmp_path, group, folder, limit, usage, stat
):
    monkeypatch.setattr(hardware, "_ROOT", tmp_path)
    files = {limit: "4000", usage: "3900", "memory.stat": stat}
    files = {f"sys/fs/cgroup/{folder}/{name}": text for name, text in files.items()}
    for name, text in (files | {"proc/self/cgroup": group}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert hardware.host_memory() == 4000 - 3900 + 200


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_fitness_follows_the_feasibility_rules(x64, dtype):
    huge, tiny = np.finfo(dtype).max, np.finfo(dtype).eps
    ascending = [
        (-np.inf, 0),
        (1, 0),
        (1 + tiny, 0),
        (huge / 9, 0),
        (np.inf, 0),
        (9, 1e-9),
        (8, 1),
        (7, 1 + tiny),
        (6, np.inf),
        (np.nan, 0),
    ]
    fun, violation = np.array(ascending, dtype).T
    assert (np.diff(fitness(Values(fun, violation, violation))) > 0).all()
