"""jaxde shares its process with the user's threads, forks, streams and other programs."""

import contextlib
import copy
import os
import pickle
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from jaxde import DE, problems
from jaxde.files import storage
from jaxde.machine import hardware

BOX = [(-5, 5)] * 2


def run_script(text, **variables):
    subprocess.run(
        [sys.executable, "-c", text], check=True, timeout=600, env=os.environ | variables
    )


@pytest.mark.parametrize("clone", [lambda one: pickle.loads(pickle.dumps(one)), copy.deepcopy])
def test_an_optimizer_survives_pickling_between_an_ask_and_its_tell(clone):
    optimizer = jaxde.Optimizer(DE(12), {"z": (1000, 1001), "a": (0, 1)}, max_evals=60)
    points = optimizer.ask()
    twin = clone(optimizer)
    while not optimizer.done:
        for one in (optimizer, twin):
            one.tell(points["z"] + points["a"])
        if not optimizer.done:
            points = optimizer.ask()
            np.testing.assert_array_equal(twin.ask()["z"], points["z"], strict=True)
    assert twin.result == optimizer.result


def test_stderr_may_be_a_loggers_stand_in():
    written = []

    class ToLog:
        write = written.append

        def flush(self):
            pass

    with contextlib.redirect_stderr(ToLog()):
        jaxde.minimize(sum, BOX, DE(12), max_evals=24)
        assert not written
        jaxde.minimize(sum, BOX, DE(12), max_evals=24, progress=True)
    assert "/24 evaluations" in "".join(written)


def test_every_process_of_a_job_checks_its_own_checkpoint(tmp_path, monkeypatch):
    def fit(centre):
        options = {"max_evals": 24, "host": True, "checkpoint": tmp_path}
        return jaxde.minimize(lambda x: abs(x - centre).sum(), BOX, DE(12), **options)

    monkeypatch.setattr(jax, "process_index", lambda: 1)
    fit(1.0)
    with pytest.raises(ValueError, match="function differs"):
        fit(3.0)


def test_a_float32_sum_over_several_axes_keeps_its_digits():
    volume = np.full((130, 130, 130), 0.1, np.float32)
    result = jaxde.minimize(
        lambda x, data: jnp.sum(data * x[0]), [(1, 1)], DE(4), (volume,), 4, dtype="float32"
    )
    assert result.fun == pytest.approx(0.1 * 130**3, rel=5e-6)


@pytest.mark.parametrize(
    "files",
    [
        {"proc/self/cgroup": "0::/job", "sys/fs/cgroup/job/cpu.max": "50000 100000"},
        {
            "proc/self/cgroup": "3:cpu,cpuacct:/job",
            "sys/fs/cgroup/cpu/job/cpu.cfs_quota_us": "100000",
            "sys/fs/cgroup/cpu/job/cpu.cfs_period_us": "100000",
        },
    ],
)
def test_a_containers_quota_limits_the_cores(monkeypatch, tmp_path, files):
    monkeypatch.setattr(hardware, "_ROOT", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    assert hardware.cores() == 64
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert hardware.cores() == 1


def test_what_windows_refuses(tmp_path, monkeypatch):
    assert not {"aux", "CON", "com1"} & set(storage.file_names(["aux", "CON", "com1"]))
    replace = Path.replace
    refusals = [PermissionError("in use")]

    def busy_once(source, target):
        if refusals:
            raise refusals.pop()
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", busy_once)
    jaxde.sweep(problems.sphere(2), DE(12), None, 1, 24).save(tmp_path / "study.npz")
    assert len(jaxde.load(tmp_path / "study.npz").runs) == 1


THREADS_AND_FORKS = """
import multiprocessing, os, threading, traceback, warnings
from concurrent.futures import ThreadPoolExecutor
import jaxde

sphere, small = jaxde.problems.sphere(2), jaxde.DE(10)
def fit(seed=0, **options):
    return jaxde.minimize(sphere, None, small, (), 20, None, seed, **options)
def swept():
    return jaxde.sweep(sphere, small, None, 2, 20)

fit()
with ThreadPoolExecutor(4) as pool:
    list(pool.map(lambda seed: fit(seed, progress=True), range(4)))
assert ("ignore", None, Warning, None, 0) not in warnings.filters

def refusal(call):
    try:
        call()
    except RuntimeError as error:
        return str(error)

with multiprocessing.get_context("fork").Pool(1) as pool:
    assert all("spawn" in text for text in pool.map_async(refusal, [fit, swept]).get(60))

def after_main():
    threading.main_thread().join()
    try:
        assert fit(record="best").nfev == 20 and len(swept().runs) == 2
    except BaseException:
        traceback.print_exc()
        os._exit(1)

import pandas
threading.Thread(target=after_main).start()
"""


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="needs fork")
def test_threads_a_forked_child_and_a_thread_that_outlives_main():
    run_script(THREADS_AND_FORKS)


MAPPINGS = """
import jaxde
from jaxde.compilation import programs

def mappings():
    with open("/proc/self/maps") as lines:
        return sum(1 for _ in lines)

def fit(k):
    jaxde.minimize(lambda x: (x ** (k + 2)).sum(), [(-5, 5)] * 2, jaxde.DE(10), max_evals=20)
    return mappings()

programs._FEWEST_PROGRAMS = 3
first, second = fit(0), fit(1)
step = second - first
programs._MOST_MAPPINGS = second + 2 * step
assert max(map(fit, range(2, 12))) < second + 5 * step
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs /proc")
def test_programs_are_dropped_before_the_mappings_run_out():
    run_script(MAPPINGS)


FAST_MATH = """
import jax.numpy as jnp, numpy as np, jaxde
result = jaxde.minimize(lambda x: jnp.sin(x).sum(), [(9e5, 1e6)] * 8, jaxde.DE(10), max_evals=10)
np.testing.assert_allclose(result.population_energies, np.sin(result.population).sum(1), atol=1e-12)
"""


@pytest.mark.slow
def test_sines_are_right_under_fast_math():
    run_script(FAST_MATH, XLA_FLAGS="--xla_cpu_enable_fast_math=true")
